"""From the files of an input to its one Dataset, with an account of what was left out."""

import logging
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any
from uuid import uuid4

import xarray as xr

from chirpflow.core.axis import LONGEST_INDEX
from chirpflow.core.lazy import tight
from chirpflow.core.traces import is_ragged
from chirpflow.io import archive
from chirpflow.io.contents import Block, Contents, Request, source_encoding
from chirpflow.io.decoding import signals_of, without_epochs
from chirpflow.io.formats import read_file
from chirpflow.io.listing import Listing, list_recordings
from chirpflow.io.location import Location, Paths, given_paths
from chirpflow.io.selection import choose_traces, labels_of, numbered
from chirpflow.io.span import EmptySpanError, Moment, Span, has_dates
from chirpflow.io.stated import CARRIER, carrier
from chirpflow.messages import redact

log = logging.getLogger("chirpflow")

_MOST_LOGGED = 20  # the rest of the notes are only stored
# 8 MiB of float64: small enough to spread a survey over workers, large enough to hide dask's overhead.
_CHUNK_SAMPLES = 2**20


def _open_listing(
    listing: Listing, request: Request, span: Span, select: Mapping[str, Any] | None, is_named: bool
) -> xr.Dataset:
    """One file as it is laid out; several files, or a file of segments, as an archive."""
    names, root = listing.names, listing.root
    parts: list[tuple[Location, xr.Dataset | Block]] = []
    files, notes, is_archive = [], [], len(listing.recordings) > 1
    for location in listing.recordings:
        contents, opened, decided = _open(location, request)
        if contents.faults and is_named:
            raise location.error(f"{contents.faults[0]} To use what is sound, give the folder that holds it.")
        parts += [(location, part) for part in opened]
        is_archive |= contents.parts is not None
        files += [location.path, *contents.sidecars]
        said = dict.fromkeys([*contents.faults, *contents.notes, *decided])
        notes += [f"{names[location.path]}: {note}" for note in said]
    folder = (root.path if len(names) > 1 else str(root).rpartition("/")[0]).rstrip("/") + "/"
    for path in sorted(listing.skipped.keys() - set(files)):
        notes.append(f"{redact(path).removeprefix(folder)} is skipped: {listing.skipped[path]}.")
    if not parts:
        raise root.error(" ".join(["it holds no samples.", *notes[:3]]))

    datasets = [part for _, part in parts if isinstance(part, xr.Dataset)]
    if not is_archive:
        (signals,) = datasets
        # A stored archive is put together again if its traces' timing is to change.
        is_archive = (
            archive.has_own_timing(signals) if span else bool(request.sample_interval and is_ragged(signals))
        )
    if is_archive:
        signals = _archive(listing, parts, request, span, select, notes)
    else:
        signals = _selected(root, span.cut(root, signals) if span else signals, select)
    signals = without_epochs(signals, notes)
    if request.carrier_frequency is not None:
        signals = signals.assign_coords({CARRIER: carrier(request.carrier_frequency)})
    signals["signal"].encoding |= {
        "files": [redact(path) for path in dict.fromkeys(files)],
        "in_place": not (is_archive or span or select) and signals["signal"].encoding["in_place"],
    }
    for note in notes[:_MOST_LOGGED]:
        log.warning("%s", note)
    if len(notes) > _MOST_LOGGED:
        log.warning("%d more notes are in the attribute `input_notes`.", len(notes) - _MOST_LOGGED)
    earlier = [str(each.attrs["input_notes"]) for each in datasets if each.attrs.get("input_notes")]
    if earlier or notes:
        signals.attrs["input_notes"] = "\n".join([*earlier, *notes])
    return signals


def _open(location: Location, request: Request) -> tuple[Contents, list[xr.Dataset | Block], list[str]]:
    """What the file holds, its parts, and the notes on what was decided in decoding them."""
    name, contents = read_file(location, request)
    notes: list[str] = []
    with location.failing_as(f"cannot be read as {name}; it may be damaged"):
        parts = [contents] if contents.parts is None else contents.parts
        if any(isinstance(part, Block) for part in parts):
            for key, value, own in (("variable", request.variable, "signal"), ("dim", request.dim, "time")):
                if value not in (None, own):
                    raise location.error(f"{name} has no {key} {value!r}. Leave `{key}` out.")
            if request.iq:
                raise location.error(f"{name} has no pair of channels for I and Q. Leave `iq` out.")
        opened = [
            part if isinstance(part, Block) else signals_of(location, part, request, notes) for part in parts
        ]
        return contents, opened, notes


def _selected(location: Location, signals: xr.Dataset, select: Mapping[str, Any] | None) -> xr.Dataset:
    if not select:
        return signals
    places = choose_traces(str(location), labels_of(signals), select)
    return numbered(signals.isel({dim: tight(at) for dim, at in places.items()}), places)


def _archive(
    listing: Listing,
    parts: Sequence[tuple[Location, xr.Dataset | Block]],
    request: Request,
    span: Span,
    select: Mapping[str, Any] | None,
    notes: list[str],
) -> xr.Dataset:
    datasets = [part for _, part in parts if isinstance(part, xr.Dataset)]
    along_time = {
        str(name) for each in datasets for name, label in each.coords.items() if "time" in label.dims
    } - {"time"}
    if along_time:
        notes.append(f"An archive keeps no coordinate along time. Left out: {', '.join(sorted(along_time))}.")
    blocks = _blocks(listing, parts, request, span, notes)
    places = {}
    if select:  # and then put together again, as the traces that are left may share an axis
        places = choose_traces(str(listing.root), labels_of(archive.join(blocks, listing.names, [])), select)
        blocks = archive.taken(blocks, places["trace"])
    signals = numbered(archive.join(blocks, listing.names, notes), places)

    described = [each["signal"].attrs for each in datasets]
    if len(units := {str(attrs["units"]) for attrs in described if "units" in attrs}) > 1:
        notes.append(f"The files' samples are in different units ({', '.join(sorted(units))}), unconverted.")
    if len(datasets) == len(parts):
        signals.attrs = archive.shared([each.attrs for each in datasets])
        signals["signal"].attrs = archive.shared(described)
    names = {
        key: each["signal"].encoding[key]
        for each in datasets[:1]
        for key in ("source_variable", "source_dim")
    }
    signals["signal"].encoding = source_encoding(listing.root, {"trace": "trace", "time": "time"}, **names)
    return signals


def _blocks(
    listing: Listing,
    parts: Sequence[tuple[Location, xr.Dataset | Block]],
    request: Request,
    span: Span,
    notes: list[str],
) -> list[Block]:
    """Every trace, in the order of the files, as far as it lies in the span."""
    blocks, is_cut, refusals = [], set(), []
    names = listing.names
    for location, part in parts:
        if isinstance(part, Block):
            blocks.append(part)
        elif span and has_dates(part):  # which a block does not keep, and only they can place the span
            try:
                blocks += archive.blocks_of(location, span.cut(location, part), request.sample_interval)
                is_cut.add(location.path)
            except EmptySpanError as error:
                refusals.append(error)
                notes.append(f"{names[location.path]} is left out: it has no sample in the span.")
        else:
            blocks += archive.blocks_of(location, part, request.sample_interval)
    if not blocks:
        raise refusals[0]
    return archive.cut(listing.root, blocks, span, is_cut, notes) if span else blocks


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
    header_bytes: Mapping[str, int] | None = None,
    iq: bool | None = None,
    sample_type: str | None = None,
    carrier_frequency: float | None = None,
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
        The first and last time to read: seconds on the file's own axis, text such as ``"40ms"``, or dates
        if it has dates.
    samples
        How many samples to read, from `start` or up to `end`.
    select
        Only the traces with these labels, as the views take them: ``{"cdp": slice(101, 200)}``.
    header_bytes
        For SEG-Y, the first byte of each coordinate that is not in its usual place: `{"inline": 9}`.
    iq
        Whether the two channels or columns are I and Q, which then make one complex trace.
    sample_type
        For raw files, the type of a sample as SigMF spells it, such as `ci16_le`. Needs `sample_interval`.
    carrier_frequency
        The frequency in Hz that the receiver was tuned to. Replaces the file's own.
    storage_options
        Passed to fsspec for a URL.

    Returns
    -------
    The samples as real or complex floats, with the file's coordinates and attributes.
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
    timing = archive.TIMING if archive.has_own_timing(signals) else ()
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
    storage_options: Mapping[str, Any] | None = None,
    exclude: Sequence[str | os.PathLike[str]] = (),
    **options: Any,
) -> xr.Dataset:
    """`open_signals` without dask or indexes on the traces, so that its cost does not grow with the file.

    `signal.encoding` has `source`, the file's own names as `source_variable`, `source_dim` and
    `source_dims` (each dim's), and `preferred_chunks`, its chunk size along each dim that is chunked.
    `files` lists all that was read, and `in_place` says whether the signal is the whole of one stored array.
    `undated` names a coordinate whose units xarray cannot make dates of, if there is one.
    A folder or glob passes over the paths in `exclude`, and all below them. `options` make a `Request`.
    """
    request, span = Request(**options), Span.of(start, end, samples)
    listing = list_recordings(source, storage_options, exclude)
    signals = _open_listing(listing, request, span, select, given_paths(source) == [listing.root.path])
    with listing.root.failing_as("its times cannot be read; it may be damaged"):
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
