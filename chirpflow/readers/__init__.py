"""File in, lazy Dataset out: the samples in `signal`, with `time` as their last dimension."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from chirpflow.errors import InputError
from chirpflow.readers.blocks import TIMING, has_own_dates, is_ragged
from chirpflow.readers.contents import Request
from chirpflow.readers.examples import open_example
from chirpflow.readers.listing import list_recordings
from chirpflow.readers.location import Source
from chirpflow.readers.netcdf import NETCDF_LOCK
from chirpflow.readers.opening import open_listing
from chirpflow.readers.span import Moment, Span
from chirpflow.readers.time_axis import LONGEST_LOADED

__all__ = ["NETCDF_LOCK", "open_example", "open_signals", "open_source"]

# 8 MiB of float64: small enough to spread a survey over workers, large enough to hide dask's overhead.
_CHUNK_SAMPLES = 2**20


def open_signals(
    source: Source,
    *,
    variable: str | None = None,
    dim: str | None = None,
    sample_interval: float | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    samples: int | None = None,
    header_bytes: Mapping[str, int] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open recordings lazily, as a dask-backed Dataset with `signal` along `time`.

    Parameters
    ----------
    source
        A path, URL, glob or folder, or a list of them. Formats are told by content. Several files, or a
        seismic file's segments, become one archive along `trace`.
    variable
        The array of samples, as `name` or `group/name`, or a column. Needed only if several could be meant.
    dim
        The dimension along which it is sampled. Needed only if its name does not show it.
        For a table, the column of times, or `row` to take the rows as evenly spaced.
    sample_interval
        Replaces the file's own spacing. In seconds, unless the axis has a unit that is not time.
    start, end
        The first and last time to read: seconds on the file's own axis, or dates if it has dates.
    samples
        How many samples to read, from `start` or up to `end`.
    header_bytes
        For SEG-Y, the first byte of each coordinate that is not in its usual place: `{"inline": 9}`.
    storage_options
        Passed to fsspec for a URL.

    Returns
    -------
    The samples as floats, with the file's coordinates and attributes.
    """
    signals = open_source(
        source,
        variable=variable,
        dim=dim,
        sample_interval=sample_interval,
        start=start,
        end=end,
        samples=samples,
        header_bytes=header_bytes,
        storage_options=storage_options,
    )
    for name in signals["signal"].dims[:-1]:
        signals = _indexed(signals, name)
    # A fresh token: the same path may hold other samples than when it was last opened.
    chunked = signals.chunk(_chunks(signals["signal"]), token=uuid4().hex)
    # xarray warns when it saves dask-backed text, and the steps plan their work by an archive's timing.
    timing = TIMING if is_ragged(signals) or has_own_dates(signals) else ()
    plain = {
        name: v.compute() if name in timing else v
        for name, v in signals.coords.variables.items()
        if (v.dtype == object or name in timing) and name not in signals.xindexes
    }
    return chunked.assign_coords(xr.Coordinates(plain, indexes={}))


def open_source(
    source: Source,
    *,
    variable: str | None = None,
    dim: str | None = None,
    sample_interval: float | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    samples: int | None = None,
    header_bytes: Mapping[str, int] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    exclude: Sequence[str | os.PathLike[str]] = (),
) -> xr.Dataset:
    """`open_signals` without dask or indexes on the traces, so that its cost does not grow with the file.

    `signal.encoding` has `source`, the file's own names as `source_variable`, `source_dim` and
    `source_dims` (each dim's), and `preferred_chunks`, its chunk size along each dim that is chunked.
    `files` lists all that was read, and `in_place` says whether the signal is the whole of one stored array.
    `undated` names a coordinate whose epoch was dropped, if there is one.
    A folder or glob passes over the paths in `exclude`, and all below them.
    """
    if sample_interval is not None and (
        isinstance(sample_interval, bool | np.timedelta64)  # both count as numbers
        or not isinstance(sample_interval, Real)
        or not 0 < float(sample_interval) < math.inf
    ):
        raise InputError(f"sample_interval must be a positive number of seconds, not {sample_interval!r}.")
    span = Span.of(start, end, samples)
    request = Request(variable, dim, sample_interval and float(sample_interval), header_bytes or {})
    listing = list_recordings(source, storage_options, exclude)
    signals = open_listing(listing, request, span)
    with listing.root.blamed("its times cannot be read; it may be damaged"):
        return _indexed(signals, "time")


def _indexed(signals: xr.Dataset, dim: Hashable) -> xr.Dataset:
    if dim in signals.coords and signals[dim].dims == (dim,) and signals.sizes[dim] <= LONGEST_LOADED:
        return signals.set_xindex([dim])
    return signals


def _chunks(signal: xr.DataArray) -> dict[Hashable, int]:
    """Whole traces, in whole chunks of the file as far as they fit. A long record is cut along time."""
    stored = signal.encoding["preferred_chunks"]
    chunks: dict[Hashable, int] = {"time": min(signal.sizes["time"], _CHUNK_SAMPLES)}
    room = max(1, _CHUNK_SAMPLES // signal.sizes["time"])
    for dim in reversed(signal.dims[:-1]):
        unit = stored.get(dim, 1)
        # A stored chunk is decompressed whole, so splitting one pays only when it is far too large.
        size = max(unit, room // unit * unit) if unit <= 16 * room else 16 * room
        chunks[dim] = min(size, signal.sizes[dim])
        room = max(1, room // chunks[dim])
    return chunks
