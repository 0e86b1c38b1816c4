"""Imported by the process that `running.Command` forks from, to load the libraries and the kernels once."""

import dask.array  # noqa: F401
import netCDF4  # noqa: F401
import s3fs  # noqa: F401

import chirpflow.cli
import chirpflow.engine.audit
import chirpflow.engine.estimate
import chirpflow.engine.run
from chirpflow.store.manifest import versions
from tests.engine.running import FIT, signals

chirpflow.attributes(chirpflow.fit(chirpflow.detrend(signals(1)), **FIT))
versions()
