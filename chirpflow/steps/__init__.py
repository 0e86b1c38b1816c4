"""Dataset in, Dataset out. Labels and units live here."""
