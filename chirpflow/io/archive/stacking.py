"""Archives: each file's traces as blocks, and the blocks of any number of files as one Dataset."""

import math
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.axis import regular_axis, unevenness
from chirpflow.core.clock import in_seconds, seconds_in
from chirpflow.core.lazy import Reader, ReadRows, lazy_label, lazy_rows
from chirpflow.core.traces import is_ragged, per_trace
from chirpflow.core.variables import EXTENT, TIMING
from chirpflow.io.contents import Block
from chirpflow.io.decoding.signals import units_and_calendar
from chirpflow.io.location import Location
from chirpflow.io.span import Span, outside

# Intervals count as one if the longest trace's end moves by less than this many samples.
_SAME_INTERVAL = 1e-4


def has_own_timing(signals: xr.Dataset) -> bool:
    """Whether the traces differ in their dates or are ragged, as in a store that `ingest` made."""
    origin = signals.variables.get("time_origin")
    return is_ragged(signals) or (origin is not None and origin.ndim > 0 and origin.dtype.kind == "M")


def blocks_of(location: Location, signals: xr.Dataset, sample_interval: float | None) -> Iterator[Block]:
    """Every trace of a file's Dataset, in the order of the file."""
    signal, axis = signals.variables["signal"], signals.variables["time"]
    sizes = {str(dim): size for dim, size in signal.sizes.items() if dim != "time"}
    count, unit = math.prod(sizes.values()), "s"
    labels = _labels(signals, sizes)
    # Traces with no start of their own count from 0.
    origins = _along_traces(signals.variables.get("time_origin", xr.Variable((), 0.0)), sizes)

    if is_ragged(signals):
        lengths, intervals = (per_trace(signals, name, sizes) for name in EXTENT)
        intervals = np.full(count, sample_interval) if sample_interval else intervals
        if not np.all((lengths >= 1) & (lengths <= axis.size) & (intervals > 0)):
            raise location.error("its `n_samples` or `sample_interval` is damaged, or was never written.")
        starts, read = np.broadcast_to(in_seconds(origins), count), Reader(signal, "time")
    else:
        if (step := axis.encoding.get("interval") or _interval(location, axis)) < 0:
            signal, axis = signal[..., ::-1], axis[::-1]
        start, unit, read = in_seconds(axis[0])[()], _unit(axis), Reader(signal, "time")
        began, delays = origins.attrs.get("axis_start"), None
        if not origins.ndim or origins.dtype.kind != "M":
            if origins.ndim:  # left unread: a SEG-Y file's delays take a pass over it
                shift = 0.0 if began is None else start - float(began) * (seconds_in(axis) or 1)
                delays = partial(_delays, origins, start - shift)
            yield Block(
                location, count, axis.size, start, abs(step), signal.dtype, read, labels, unit, delays
            )
            return
        starts = in_seconds(origins) + (start - np.datetime64(str(began or start), "ns"))
        lengths, intervals = np.full(count, axis.size), np.full(count, abs(step))

    labels = {name: label.compute() for name, label in labels.items()}  # once, and not for each trace
    changes = np.any([values[1:] != values[:-1] for values in (starts, lengths, intervals)], axis=0)
    for first, stop in pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), count]):
        own = {name: label[first:stop] if label.ndim else label for name, label in labels.items()}
        timing = int(lengths[first]), starts[first], float(intervals[first])
        yield Block(location, stop - first, *timing, signal.dtype, partial(_past, read, first, 0), own, unit)


def _interval(location: Location, axis: xr.Variable) -> float:
    """The step of an axis, which must be even."""
    if fault := unevenness(axis):
        raise location.error(
            f"{fault.removesuffix('.')}. Set `sample_interval` if its times are wrong or, for a table, "
            "`dim: row`."
        )
    span = in_seconds(axis[-1]) - in_seconds(axis[0])
    seconds = float(span / np.timedelta64(1, "s") if span.dtype.kind == "m" else span)
    return seconds / (axis.size - 1) if axis.size > 1 else 1.0


def _unit(axis: xr.Variable) -> str:
    """The unit of what `in_seconds` makes of the axis."""
    units = str(axis.attrs.get("units", "1"))
    if not seconds_in(axis):
        return units
    _, since, epoch = units_and_calendar(axis).partition(" since ")
    return f"seconds since {epoch}" if since else "s"


def _labels(signals: xr.Dataset, sizes: dict[str, int]) -> dict[str, xr.Variable]:
    labels = {
        "source_trace" if name == "trace" else str(name): _along_traces(coordinate, sizes)
        for name, coordinate in signals.coords.variables.items()
        if name not in TIMING and "time" not in coordinate.dims
    }
    if "file" not in labels:
        attrs = {"long_name": "number of the trace within its file, from 0"}
        labels["trace_in_file"] = lazy_label(np.asarray, {"trace": math.prod(sizes.values())}, "i8", attrs)
    return labels


def _along_traces(coordinate: xr.Variable, sizes: dict[str, int]) -> xr.Variable:
    """A coordinate as one value, or with one for each trace in C order."""
    if not coordinate.ndim or len(sizes) == 1:
        return coordinate
    return xr.Variable("trace", coordinate.compute().set_dims(sizes).values.ravel(), coordinate.attrs)


def _delays(origins: xr.Variable, began: float, rows: np.ndarray) -> np.ndarray:
    return in_seconds(origins[rows]) - began


def _past(read: ReadRows, traces: int, samples: int, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    """What `read` gives, past that many traces and samples."""
    return read(rows + traces, start + samples, stop + samples)


def cut(
    whole: Location, blocks: Sequence[Block], span: Span, done: Container[str], notes: list[str]
) -> list[Block]:
    """The part of each block that lies in the span. Those of the paths in `done` are cut already."""
    span.check_unit(blocks[0].location, blocks[0].unit)
    kept = []
    for block in blocks:
        if block.location.path in done:
            kept.append(block)
        elif within := span.select(block.location, block.samples, block.time_of):
            read = partial(_past, block.read, 0, within.start)
            kept.append(replace(block, samples=len(within), start=block.time_of(within.start), read=read))
    if not kept:
        first, last = min(b.time_of(0) for b in blocks), max(b.time_of(b.samples - 1) for b in blocks)
        raise outside(whole, first, last)
    if lost := sum(block.traces for block in blocks) - sum(block.traces for block in kept):
        notes.append(f"Traces left out, as they have no sample between `start` and `end`: {lost:,}.")
    return kept


def taken(blocks: Sequence[Block], rows: np.ndarray) -> list[Block]:
    """Only the traces with these rising numbers."""
    edges, kept = np.cumsum([0, *(block.traces for block in blocks)]), []
    for block, _, own in _shares(edges, blocks, rows):
        labels = {
            name: label[own] if isinstance(label, xr.Variable) and label.ndim else label
            for name, label in block.labels.items()
        }
        read, delays = (each and partial(_among, each, own) for each in (block.read, block.delays))
        kept.append(replace(block, traces=own.size, read=read, labels=labels, delays=delays))
    return kept


def _among(read: Callable[..., np.ndarray], kept: np.ndarray, rows: np.ndarray, *span: int) -> np.ndarray:
    return read(kept[rows], *span)


def stacked(blocks: Sequence[Block], names: dict[str, str], notes: list[str]) -> xr.Dataset:
    """The archive. `names` gives each path's label in the coordinate `file`."""
    first, longest = blocks[0], max(block.samples for block in blocks)
    edges = np.cumsum([0, *(block.traces for block in blocks)])
    dtype, traces = np.result_type(*{block.dtype for block in blocks}), {"trace": int(edges[-1])}

    def column(name: str, values: Sequence[Any], **attrs: str) -> xr.Variable:
        return _column(name, edges, values, attrs, notes)

    files = [block.labels.get("file", names[block.location.path]) for block in blocks]
    coords = {"file": column("file", files, long_name="file that holds the trace")}
    for name in dict.fromkeys(name for block in blocks for name in block.labels if name != "file"):
        coords[name] = column(name, [block.labels.get(name) for block in blocks])

    dated = isinstance(first.start, np.datetime64)
    units = {} if dated else {"units": first.unit}
    origin: dict[str, Any] = {"long_name": "time of the trace's first sample", **units}
    odd = next((block for block in blocks if not _same_axis(first, block)), None)
    if odd is None:
        origin["axis_start"] = str(first.start) if dated else float(first.start)
        time = regular_axis(first.start, first.interval * (1e9 if dated else 1), longest, units)
    elif first.unit != "s":
        raise odd.location.error(
            f"its traces differ in length or interval from those of {first.location}, and its axis is not "
            "in a unit of time. Set `sample_interval`, or `samples` to give them one length."
        )
    else:
        time = regular_axis(np.float64(0), 1.0, longest, {"units": "sample"})
        lengths, intervals = [np.int64(b.samples) for b in blocks], [float(b.interval) for b in blocks]
        coords["n_samples"] = column("n_samples", lengths, long_name="number of samples in the trace")
        coords["sample_interval"] = column(
            "sample_interval", intervals, long_name="time between the trace's samples", units="s"
        )
    coords["time_origin"] = lazy_label(
        partial(_read_origins, edges, blocks), traces, first.start.dtype, origin
    )
    signal = lazy_rows(partial(_read_samples, edges, blocks, dtype), {**traces, "time": longest}, dtype)
    return xr.Dataset({"signal": signal}, xr.Coordinates({**coords, "time": time}, indexes={}))


def _clock(block: Block) -> str:
    if isinstance(block.start, np.datetime64):
        return "has dates"
    return "counts seconds, with no date" if block.unit == "s" else f"has an axis in {block.unit!r}"


def kind_of(block: Block) -> str:
    """What all blocks of an archive must agree on, in words."""
    times = "dates" if isinstance(block.start, np.datetime64) else f"times in {block.unit!r} with no date"
    return f"{'complex' if block.dtype.kind == 'c' else 'real'} samples and {times}"


def check_alike(blocks: Sequence[Block]) -> None:
    """Refuse blocks that cannot be in one archive."""
    for block in blocks:
        if (block.dtype.kind == "c") != (blocks[0].dtype.kind == "c"):
            own, other = ("complex", "real") if block.dtype.kind == "c" else ("real", "complex")
            raise block.location.error(
                f"its samples are {own}, and those of {blocks[0].location} are {other}. Read them separately."
            )
        if _clock(block) != _clock(blocks[0]):
            raise block.location.error(
                f"it {_clock(block)}, and {blocks[0].location} {_clock(blocks[0])}, so their times cannot "
                "be stored together. Read them separately."
            )


def _same_axis(one: Block, other: Block) -> bool:
    return one.samples == other.samples and math.isclose(
        one.interval, other.interval, rel_tol=min(1e-9, _SAME_INTERVAL / one.samples)
    )


def _column(
    name: str, edges: np.ndarray, labels: Sequence[Any], attrs: dict[str, Any], notes: list[str]
) -> xr.Variable:
    """A coordinate from each block's label: a value, a Variable, or None if it has none."""
    given = [label for label in labels if label is not None]
    dtypes = {label.dtype if hasattr(label, "dtype") else np.asarray(label).dtype for label in given}
    kinds = {dtype.kind for dtype in dtypes}
    dtype: np.dtype = np.dtype(object)
    blank: Any = ""
    if kinds <= set("iufb"):
        dtype, blank = np.result_type(*dtypes, *([float] if len(given) < len(labels) else [])), np.nan
    elif kinds in ({"M"}, {"m"}):
        dtype, blank = np.result_type(*dtypes), "NaT"
    described = [label.attrs for label in given if isinstance(label, xr.Variable)]
    if len(units := {str(each["units"]) for each in described if "units" in each}) > 1:
        notes.append(f"The files give `{name}` in different units ({', '.join(sorted(units))}), unconverted.")
    read = partial(_read_column, edges, [blank if label is None else label for label in labels], dtype)
    return lazy_label(read, {"trace": int(edges[-1])}, dtype, {**shared(described), **attrs})


def _shares(
    edges: np.ndarray, parts: Sequence[Any], rows: np.ndarray
) -> Iterator[tuple[Any, slice, np.ndarray]]:
    """The part of each block that has some of the rising `rows`, their place, and their numbers in it.

    `edges` has the number of each block's first trace, and the total.
    """
    owners = np.searchsorted(edges, rows, "right") - 1
    for first, stop in pairwise([0, *(np.flatnonzero(np.diff(owners)) + 1), len(rows)]):
        yield parts[owners[first]], slice(first, stop), rows[first:stop] - edges[owners[first]]


def _read_samples(
    edges: np.ndarray, blocks: Sequence[Block], dtype: np.dtype, rows: np.ndarray, start: int, stop: int
) -> np.ndarray:
    values = np.full((len(rows), stop - start), np.nan, dtype)
    for block, place, own in _shares(edges, blocks, rows):
        if (end := min(stop, block.samples)) > start:
            with block.location.reading():
                values[place, : end - start] = block.read(own, start, end)
    return values


def _read_origins(edges: np.ndarray, blocks: Sequence[Block], rows: np.ndarray) -> np.ndarray:
    values = np.empty(len(rows), blocks[0].start.dtype)
    for block, place, own in _shares(edges, blocks, rows):
        values[place] = block.start + block.delays(own) if block.delays else block.start
    return values


def _read_column(edges: np.ndarray, labels: Sequence[Any], dtype: np.dtype, rows: np.ndarray) -> np.ndarray:
    values = np.empty(len(rows), dtype)
    for label, place, own in _shares(edges, labels, rows):
        value = (label[own] if label.ndim else label).values if isinstance(label, xr.Variable) else label
        values[place] = np.asarray(value).astype(str) if dtype.kind == "O" else value
    return values


def shared(attributes: Sequence[dict[Any, Any]]) -> dict[Any, Any]:
    """The attributes on which all agree."""
    return {
        name: value
        for name, value in (attributes[0] if attributes else {}).items()
        if all(name in other and np.array_equal(other[name], value) for other in attributes[1:])
    }
