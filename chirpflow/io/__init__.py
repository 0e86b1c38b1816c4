"""Files: finding them, opening them as a lazy Dataset, and writing recordings."""
