"""Imported by the process that `running.Command` forks from, to load the libraries and the kernels once."""

import dask.array  # noqa: F401
import netCDF4  # noqa: F401
import s3fs  # noqa: F401

import chirpflow.cli
import chirpflow.workflow.audit
import chirpflow.workflow.estimate
import chirpflow.workflow.run
from chirpflow.workflow.manifest import versions
from tests.workflow.running import FIT, signals

chirpflow.attributes(chirpflow.fit(chirpflow.detrend(signals(1)), **FIT))
versions()
