"""Text tables of samples, and tables of chirps as CSV or Parquet."""
