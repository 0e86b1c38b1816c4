# One machine, with threads. This is what a workflow does unless told otherwise.
#   chirpflow run WORKFLOW --config configs/local.yaml
scheduler: threads
# workers: 4            # by default, every core that the process may use
# partition_size: 4096  # traces; by default, chosen from the data's size
