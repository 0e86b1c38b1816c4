# One machine, with a dask worker process on each core. They listen on loopback only.
# Choose this over threads when there are many cores and each trace is quick to fit.
#   chirpflow run WORKFLOW --config configs/processes.yaml
scheduler: processes
# workers: 16  # by default, every core that the process may use; each takes about 400 MB
