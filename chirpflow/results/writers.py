"""The formats that a reconstruction is written in, by the ending of its name."""

from collections.abc import Callable
from pathlib import Path

from chirpflow.io.formats.audio import write_wav
from chirpflow.io.formats.mseed.write import write_mseed
from chirpflow.io.formats.segy.write import write_segy
from chirpflow.io.recording import Recording
from chirpflow.results.netcdf_writer import write_netcdf
from chirpflow.results.zarr_writer import write_zarr

# Each refuses what its format cannot hold before it asks for a sample.
WRITERS: dict[str, Callable[[Recording, Path], None]] = {
    ".zarr": write_zarr,
    ".nc": write_netcdf,
    **dict.fromkeys((".mseed", ".miniseed"), write_mseed),
    ".wav": write_wav,
    **dict.fromkeys((".sgy", ".segy"), write_segy),
}
