"""A result on disk: its arrays, its ledger and its checks. Nothing here knows of running."""
