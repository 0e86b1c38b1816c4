"""The formats that a reconstruction is written in, by the ending of its name."""

from collections.abc import Callable
from pathlib import Path

from chirpflow.views.writers.mseed import write_mseed
from chirpflow.views.writers.netcdf import write_netcdf
from chirpflow.views.writers.recording import Recording
from chirpflow.views.writers.segy import write_segy
from chirpflow.views.writers.wav import write_wav
from chirpflow.views.writers.zarr import write_zarr

# Each refuses what its format cannot hold before it asks for a sample.
WRITERS: dict[str, Callable[[Recording, Path], None]] = {
    ".zarr": write_zarr,
    ".nc": write_netcdf,
    **dict.fromkeys((".mseed", ".miniseed"), write_mseed),
    ".wav": write_wav,
    **dict.fromkeys((".sgy", ".segy"), write_segy),
}
