"""`open_signals`: recordings of any format, one or many, as a lazy Dataset."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any
from uuid import uuid4

import xarray as xr

from chirpflow.core.axis import LONGEST_INDEX
from chirpflow.core.variables import TIMING
from chirpflow.errors import InputError
from chirpflow.io.archive import stacking
from chirpflow.io.archive.dataset import assembled
from chirpflow.io.archive.files import Gatherer
from chirpflow.io.archive.listing import list_recordings
from chirpflow.io.contents import Request
from chirpflow.io.joining.channels import Channels
from chirpflow.io.location import Paths
from chirpflow.io.span import Moment, Span

# 8 MiB of float64: small enough to spread a survey over workers, large enough to hide dask's overhead.
_CHUNK_SAMPLES = 2**20


def open_signals(
    source: Paths,
    *,
    variable: str | None = None,
    dim: str | None = None,
    sample_interval: float | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    samples: int | None = None,
    select: Mapping[str, Any] | None = None,
    join: bool = False,
    strict: bool | None = None,
    header_bytes: Mapping[str, int] | None = None,
    iq: bool | None = None,
    sample_type: str | None = None,
    carrier_frequency: float | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open recordings as a Dataset with `signal` along `time`, without reading the samples yet.

    The format is told from each file's content. See docs/inputs.md and docs/files.md.

    Parameters
    ----------
    source : path or list of paths
        A file, store, folder, URL or glob, or a list of them. Several files, or a seismic file's segments,
        become one archive along `trace`.
    variable : str, optional
        The array of samples, as `name` or `group/name`, or a table's column. It is needed only if several
        could be meant.
    dim : str, optional
        The dim along which the signal is sampled, if its name does not show that. For a table it is the
        column of times, or `row` to take the rows as evenly spaced.
    sample_interval : float, optional
        The time between samples, in place of what the file says. It is in seconds, unless the axis has a unit
        that is not time.
    start : float or str or date, optional
        The first time to read: seconds on the file's own axis, text such as `40ms`, or a date if the axis has
        dates.
    end : float or str or date, optional
        The last time to read, given as `start` is.
    samples : int, optional
        How many samples to read, from `start` or up to `end`.
    select : dict, optional
        Read only the traces with these labels. Each label has a value, a list, or a range with both ends
        included, as in `{"cdp": "101..200"}`. In Python a range may be a slice.
    join : bool
        Make one record of a channel's consecutive files. A gap begins a new trace.
    strict : bool, optional
        Whether an empty, foreign, cut or corrupt file is an error. Otherwise it is skipped, or used as far as
        it is sound, and named in the attribute `input_faults`. By default it is an error only for a file that
        is named alone.
    header_bytes : dict, optional
        For SEG-Y, the first byte of each coordinate that is not in its usual place, as in `{"inline": 9}`.
    iq : bool, optional
        Whether the two channels or columns are I and Q, which then make one complex trace.
    sample_type : str, optional
        For raw files, the type of a sample as SigMF spells it, such as `ci16_le`. It needs `sample_interval`.
    carrier_frequency : float, optional
        The frequency in Hz that the receiver was tuned to, in place of what the file says.
    storage_options : dict, optional
        What fsspec needs for a URL, such as an endpoint or keys. It is never stored or shown.

    Returns
    -------
    xarray.Dataset
        The samples as a dask array of real or complex floats, with the file's coordinates and attributes.

    Examples
    --------
    >>> import numpy as np
    >>> import chirpflow
    >>> np.save("line.npy", np.ones((5, 500)))
    >>> ds = chirpflow.open_signals("line.npy", sample_interval=0.004, end="100ms")
    >>> ds.signal.shape, ds.time.values[:3].tolist()
    ((5, 26), [0.0, 0.004, 0.008])
    """
    signals = open_source(
        source,
        variable=variable,
        dim=dim,
        sample_interval=sample_interval,
        start=start,
        end=end,
        samples=samples,
        select=select,
        join=join,
        strict=strict,
        header_bytes=header_bytes,
        iq=iq,
        sample_type=sample_type,
        carrier_frequency=carrier_frequency,
        storage_options=storage_options,
    )
    for name in signals["signal"].dims[:-1]:
        signals = _indexed(signals, name)
    # A fresh token: the same path may hold other samples than when it was last opened.
    chunked = signals.chunk(_chunks(signals["signal"]), token=uuid4().hex)
    # xarray warns when it saves dask-backed text, and the steps plan their work by an archive's timing.
    timing = TIMING if stacking.has_own_timing(signals) else ()
    plain = {
        name: v.compute() if name in timing else v
        for name, v in signals.coords.variables.items()
        if (v.dtype == object or name in timing) and name not in signals.xindexes
    }
    return chunked.assign_coords(xr.Coordinates(plain, indexes={}))


def open_source(
    source: Paths,
    *,
    start: Moment | None = None,
    end: Moment | None = None,
    samples: int | None = None,
    select: Mapping[str, Any] | None = None,
    join: bool = False,
    strict: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    exclude: Sequence[str | os.PathLike[str]] = (),
    **options: Any,
) -> xr.Dataset:
    """`open_signals` without dask or indexes on the traces, so that its cost does not grow with the file.

    `signal.encoding` has `source`, the file's own names as `source_variable`, `source_dim` and
    `source_dims` (each dim's), and `preferred_chunks`, its chunk size along each dim that is chunked.
    `files` lists all that was read, and `in_place` says whether the signal is the whole of one stored array.
    `faults` are those that opening found, and `faults_met` gains those that reading meets.
    `undated` names a coordinate whose units xarray cannot make dates of, if there is one.
    A folder or glob passes over the paths in `exclude`, and all below them. `options` make a `Request`.
    """
    for name, value in (("join", join), ("strict", strict)):
        if not isinstance(value, bool | None):
            raise InputError(f"{name} must be true or false, not {value!r}.")
    request, span = Request(join=join, **options), Span.of(start, end, samples)
    listing = list_recordings(source, storage_options, exclude)
    if strict is None:
        strict = listing.named == {listing.recordings[0].path} and len(listing.recordings) == 1
    signals = assembled(Gatherer(listing, request, span, strict, Channels() if join else None), select)
    with listing.root.reading("its times"):
        return _indexed(signals, "time")


def _indexed(signals: xr.Dataset, dim: Hashable) -> xr.Dataset:
    if dim in signals.coords and signals[dim].dims == (dim,) and signals.sizes[dim] <= LONGEST_INDEX:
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
