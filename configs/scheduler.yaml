# A dask scheduler that is running already. It and its workers need this version of chirpflow,
# and the workers must see the input and the output at the same paths or URLs.
#   chirpflow run WORKFLOW --config configs/scheduler.yaml
scheduler: tcp://127.0.0.1:8786
# workers: 32  # use no more cores than this; by default, all that the cluster has
