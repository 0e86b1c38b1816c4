"""The formats: their readers, tried in order on a file's content, and their writers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from chirpflow.io.contents import Contents, Request
from chirpflow.io.formats.asdf import is_asdf, read_asdf
from chirpflow.io.formats.audio import is_flac, is_wav, read_audio, write_wav
from chirpflow.io.formats.bundle import is_bundle, read_bundle
from chirpflow.io.formats.csv.read import is_csv, read_csv
from chirpflow.io.formats.csv.write import write_csv
from chirpflow.io.formats.das import is_das, read_das
from chirpflow.io.formats.gprmax import is_gprmax, read_gprmax
from chirpflow.io.formats.hdf5 import is_hdf5, read_hdf5, user_block
from chirpflow.io.formats.mat import is_mat, read_mat
from chirpflow.io.formats.mseed.read import read_mseed
from chirpflow.io.formats.mseed.records import is_mseed
from chirpflow.io.formats.mseed.write import write_mseed
from chirpflow.io.formats.netcdf import is_netcdf, read_netcdf, write_netcdf
from chirpflow.io.formats.npy import is_npy, read_npy
from chirpflow.io.formats.radar import (
    beside,
    is_dt1,
    is_dzt,
    is_iprb,
    is_rd3,
    read_dt1,
    read_dzt,
    read_iprb,
    read_rd3,
)
from chirpflow.io.formats.raw import is_raw, read_raw
from chirpflow.io.formats.sac import is_sac, read_sac
from chirpflow.io.formats.segy.read import is_segy, read_segy
from chirpflow.io.formats.segy.unix import is_su, read_su
from chirpflow.io.formats.segy.write import write_segy
from chirpflow.io.formats.sigmf import DATA, is_sigmf, meta_of, read_sigmf, write_sigmf
from chirpflow.io.formats.through_obspy import is_for_obspy, is_marked_for_obspy, read_with_obspy
from chirpflow.io.formats.zarr import is_zarr, read_zarr, write_zarr
from chirpflow.io.location import Location
from chirpflow.io.packed import unpacked
from chirpflow.io.recording import Recording

_HEAD_BYTES = 4096  # enough for every format's signature


class Format(NamedTuple):
    """How to tell a format from a file's first bytes, and how to open it."""

    matches: Callable[[Location, bytes], bool]
    read: Callable[[Location, Request], Contents]


FORMATS = {
    "zarr": Format(is_zarr, read_zarr),
    "SigMF": Format(is_sigmf, read_sigmf),
    "MAT": Format(is_mat, read_mat),
    "netCDF": Format(is_netcdf, read_netcdf),
    "gprMax": Format(is_gprmax, read_gprmax),
    "ASDF": Format(is_asdf, read_asdf),
    "DAS": Format(is_das, read_das),
    "HDF5": Format(is_hdf5, read_hdf5),
    "NumPy": Format(is_npy, read_npy),
    "WAV": Format(is_wav, read_audio),
    "FLAC": Format(is_flac, read_audio),
    "miniSEED": Format(is_mseed, read_mseed),
    "SAC": Format(is_sac, read_sac),
    # These have no signature, so the order matters. The zeros of UTF-16 text can pass for a binary header.
    "CSV": Format(is_csv, read_csv),
    "DZT": Format(is_dzt, read_dzt),
    "SEG-Y": Format(is_segy, read_segy),
    "DT1": Format(is_dt1, read_dt1),
    "RD3": Format(is_rd3, read_rd3),
    "ImpulseRadar": Format(is_iprb, read_iprb),
    "raw": Format(is_raw, read_raw),
    "Seismic Unix": Format(is_su, read_su),
    "ObsPy's formats": Format(is_for_obspy, read_with_obspy),
}
# By the ending of the output's name. Each refuses what its format cannot hold before it asks for a sample.
WRITERS: dict[str, Callable[[Recording, Path], None]] = {
    ".zarr": write_zarr,
    ".nc": write_netcdf,
    **dict.fromkeys((".mseed", ".miniseed"), write_mseed),
    ".wav": write_wav,
    ".sigmf": write_sigmf,
    ".csv": write_csv,
    **dict.fromkeys((".sgy", ".segy"), write_segy),
}
_FIRST_UNSIGNED = "CSV"
_FIRST_WEAK = "miniSEED"  # from here on, raw samples could pass for a format
# A quiet radar trace can pass for a format with no signature. The header beside it settles it.
_PAIRS = {".dt1": ("DT1", "hd"), ".rd3": ("RD3", "rad"), ".rd7": ("RD3", "rad")}
_PAIRS[".iprb"] = ("ImpulseRadar", "iprh")
_BUNDLE = "tar or zip"


def read_file(location: Location, request: Request) -> tuple[str, Contents]:
    """The name of the file's format, and what it holds. A packed file is read as if it were unpacked."""
    name, location = _identified(location, request.variable is not None, request.sample_type is not None)
    if name == _BUNDLE:
        identify = partial(format_of, by_name=bool(request.variable), raw=bool(request.sample_type))
        return name, read_bundle(location, identify, lambda member: read_file(member, request)[1])
    if request.sample_type is not None and name != "raw":
        raise location.error(f"`sample_type` is for raw files, and this is {name}. Leave it out.")
    if request.header_bytes and name not in ("SEG-Y", "Seismic Unix"):
        raise location.error(f"`header_bytes` is for SEG-Y, and this is {name}.")
    with location.failing_as(f"cannot be read as {name}; it may be damaged"):
        contents = FORMATS[name].read(location, request)
    return name, replace(contents, faults=[*location.faults, *contents.faults])


def format_of(location: Location, *, by_name: bool = False, raw: bool = False) -> str:
    """The name of the format that the content shows, whatever the extension says."""
    return _identified(location, by_name, raw)[0]


def _identified(location: Location, by_name: bool, raw: bool) -> tuple[str, Location]:
    """The format, and the bytes that are in it.

    With `by_name` the user has named an array, so a DAS or ASDF file is taken as plain HDF5.
    With `raw` they have given a sample type, and only a sure signature overrules that.
    """
    with location.failing_as("cannot be opened"):
        if is_zarr(location, b""):  # first, because not every server can describe a folder
            return "zarr", location
        try:
            info = location.info()
        except FileNotFoundError:
            raise location.error("no such file or store. Check the path.") from None
        except PermissionError as denial:
            if not location.is_remote:
                raise
            raise location.error(
                f"cannot be opened: {denial}. Check the path and the credentials. Where the bucket may not "
                "be listed, name each file, and not a folder."
            ) from None
        if info["type"] != "file":
            raise location.error("it is neither a file nor a zarr store.")
        head = location.read(0, _HEAD_BYTES) if info["size"] != 0 else b""
        if (inner := unpacked(location, head)) is not location:
            location, info, head = inner, inner.info(), inner.read(0, _HEAD_BYTES)
        if not head:
            raise location.error("the file is empty.")
        if is_bundle(location, head):  # whose first member could pass for HDF5 behind a user block
            return _BUNDLE, location
        if start := user_block(location, head, info["size"] or 0):
            head = location.read(start, _HEAD_BYTES)
        paired, sidecar = _PAIRS.get(Path(location.name).suffix.lower(), ("", ""))
        if raw and location.path.endswith(DATA) and not meta_of(location):
            return "raw", location
        for name, candidate in FORMATS.items():
            if name == _FIRST_WEAK and raw:
                return "raw", location
            if name == _FIRST_UNSIGNED and meta_of(location):
                return "SigMF", location
            if name == _FIRST_UNSIGNED and paired and beside(location, sidecar):
                return paired, location
            if name == _FIRST_UNSIGNED and is_marked_for_obspy(location, head):
                return "ObsPy's formats", location
            if not (by_name and name in ("ASDF", "DAS")) and candidate.matches(location, head):
                return name, location
    raise location.error(
        f"its content ({info['size']:,} bytes) is none of the formats that chirpflow reads "
        f"({', '.join(FORMATS)}), or its header is damaged or truncated. "
        "For raw samples, set `sample_type` and `sample_interval`. "
        "To leave a file out of a folder, name the others with a pattern such as *.sgy."
    )
