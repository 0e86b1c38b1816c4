# dask workers in SLURM jobs. Needs the `cluster` extra. Start it where sbatch works, and leave it running.
#   chirpflow run WORKFLOW --config configs/slurm.yaml
# For a run that needs no process to stay up, see workflows/array.sbatch.
scheduler: slurm
workers: 32  # cores in all: here, four jobs
jobqueue:
  cores: 8  # for each job
  memory: 8GB  # for each job; --dry-run says what a worker needs
  walltime: "04:00:00"  # if the jobs end first, run the command again
  # queue: compute
  # account: my-project
  # interface: ib0  # a network that both this machine and the compute nodes are on
  # log_directory: logs
  # job_extra_directives: [--qos=long]
