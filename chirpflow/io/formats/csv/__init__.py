"""Text tables of samples, and tables of chirps as CSV or Parquet."""

TABLE = "CSV"  # any text may pass for one, so beside other recordings it is likely a list or a log
