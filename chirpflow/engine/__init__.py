"""From a plan to partitions, through dask, into a store. `run.py` is the way in."""
