# dask workers in PBS jobs. Needs the `cluster` extra. Start it where qsub works, and leave it running.
#   chirpflow run WORKFLOW --config configs/pbs.yaml
scheduler: pbs
workers: 32  # cores in all: here, four jobs
jobqueue:
  cores: 8  # for each job
  memory: 8GB  # for each job; --dry-run says what a worker needs
  walltime: "04:00:00"  # if the jobs end first, run the command again
  job_extra_directives: [-V]  # the jobs get this shell's environment
  # queue: workq
  # account: my-project
  # interface: ib0  # a network that both this machine and the compute nodes are on
  # log_directory: logs
