"""A file's Dataset as blocks of traces, which is how it enters an archive."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.axis import JITTER
from chirpflow.core.clock import in_seconds, seconds_in
from chirpflow.core.lazy import Key, lazy_variable, positions, values_at
from chirpflow.core.spacing import LONGEST_INDEX
from chirpflow.io.contents import Block
from chirpflow.io.location import Location
from chirpflow.io.time_axis import units_and_calendar

# The coordinates that say when each trace's samples were taken.
TIMING = ("time_origin", "n_samples", "sample_interval")


def is_ragged(signals: xr.Dataset) -> bool:
    """Whether each trace has its own length and interval."""
    along = all(name in signals.coords and signals[name].dims == ("trace",) for name in TIMING)
    return along and signals["signal"].dims == ("trace", "time")


def has_own_dates(signals: xr.Dataset) -> bool:
    """Whether each trace has its own date, as in a store that `ingest` made of seismic files."""
    origin = signals.variables.get("time_origin")
    return origin is not None and origin.ndim > 0 and origin.dtype.kind == "M"


def blocks_of(location: Location, signals: xr.Dataset, sample_interval: float | None) -> Iterator[Block]:
    """Every trace, in the order of the file."""
    signal = signals["signal"].variable
    sizes = {dim: size for dim, size in signal.sizes.items() if dim != "time"}
    count = signal.size // signal.shape[-1]
    labels = _labels(signals, sizes, count)
    origins = _along_traces(signals["time_origin"].variable, sizes) if "time_origin" in signals else None

    if is_ragged(signals):
        lengths = signals["n_samples"].values.astype(np.int64)
        intervals = np.full(count, sample_interval) if sample_interval else signals["sample_interval"].values
        if not np.all((lengths > 0) & (lengths <= signal.shape[-1]) & (intervals > 0)):
            raise location.error("its `n_samples` or `sample_interval` is damaged, or was never written.")
        starts, unit = in_seconds(signals["time_origin"].variable), "s"
    else:
        axis = signals.variables["time"]
        step = axis.encoding.get("interval") or _interval(location, axis)
        if step < 0:
            signal, axis = signal[..., ::-1], axis[::-1]
        start = in_seconds(axis[0])[()]
        unit = _unit(axis)
        read = partial(_read, signal, 0)
        whole = Block(location, count, axis.size, start, abs(step), signal.dtype, read, labels, unit)
        if origins is None or not origins.ndim:
            yield whole
            return
        began = origins.attrs.get("axis_start")
        if not has_own_dates(signals):  # left unread: a SEG-Y file's delays take a pass over it
            shift = 0.0 if began is None else start - float(began) * (seconds_in(axis) or 1)
            delays = lazy_variable(["trace"], [count], "f8", partial(_delays, origins, start - shift))
            yield replace(whole, delays=delays)
            return
        starts = in_seconds(origins) + (start - np.datetime64(str(began or start), "ns"))
        lengths, intervals = np.full(count, axis.size), np.full(count, abs(step))

    labels = {name: label.compute() for name, label in labels.items()}  # once, and not for each trace
    changes = np.any([values[1:] != values[:-1] for values in (starts, lengths, intervals)], axis=0)
    for first, stop in pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), count]):
        own = {name: label[first:stop] if label.ndim else label for name, label in labels.items()}
        timing = int(lengths[first]), starts[first], float(intervals[first])
        yield Block(location, stop - first, *timing, signal.dtype, partial(_read, signal, first), own, unit)


def _unit(axis: xr.Variable) -> str:
    """The unit of what `in_seconds` makes of the axis."""
    units = str(axis.attrs.get("units", "1"))
    if not seconds_in(axis):
        return units
    _, since, epoch = units_and_calendar(axis).partition(" since ")
    return f"seconds since {epoch}" if since else "s"


def _labels(signals: xr.Dataset, sizes: dict[Any, int], count: int) -> dict[str, xr.Variable]:
    labels = {
        "source_trace" if name == "trace" else str(name): _along_traces(coordinate, sizes)
        for name, coordinate in signals.coords.variables.items()
        if name not in TIMING and "time" not in coordinate.dims
    }
    if "file" not in labels:
        attrs = {"long_name": "number of the trace within its file, from 0"}
        labels["trace_in_file"] = lazy_variable(["trace"], [count], "i8", partial(_numbers, count), attrs)
    return labels


def _along_traces(coordinate: xr.Variable, sizes: dict[Any, int]) -> xr.Variable:
    if not coordinate.ndim:
        return coordinate
    if len(sizes) == 1:
        read = partial(values_at, coordinate)
        return lazy_variable(["trace"], coordinate.shape, coordinate.dtype, read, coordinate.attrs)
    return xr.Variable("trace", coordinate.compute().set_dims(sizes).values.ravel(), coordinate.attrs)


def _interval(location: Location, axis: xr.Variable) -> float:
    """The step of an axis, which must be even."""
    first = in_seconds(axis[0])

    def elapsed(index: Any) -> np.ndarray:
        since = in_seconds(axis[index]) - first
        return since / np.timedelta64(1, "s") if since.dtype.kind == "m" else since

    if axis.size == 1:
        return 1.0
    step = float(elapsed(-1)) / (axis.size - 1)
    rounding = 0.0
    if axis.dtype.kind == "f":
        rounding = 2 * float(np.spacing(np.abs(axis[[0, -1]].values).max())) * (seconds_in(axis) or 1)
    allowed = max(JITTER * abs(step), min(rounding, 0.4 * abs(step)))
    for start in range(0, axis.size, LONGEST_INDEX):
        times = elapsed(slice(start, start + LONGEST_INDEX + 1))
        if not (step and np.all(np.abs(times - step * (start + np.arange(times.size))) <= allowed)):
            steps = np.diff(times)
            place = start + int(np.argmax(np.abs(steps - np.median(steps))))
            raise location.error(
                f"it is not evenly sampled: see sample {place} ({axis[place].values}) and the next. "
                "Set `sample_interval` if its times are wrong or, for a table, `dim: row`."
            )
    return step


def _numbers(count: int, key: Key) -> np.ndarray:
    return positions(key[0], count)


def _delays(origins: xr.Variable, began: float, key: Key) -> np.ndarray:
    return in_seconds(origins[key]) - began


def _read(signal: xr.Variable, first: int, rows: np.ndarray, times: slice) -> np.ndarray:
    if signal.ndim == 1:
        return signal[times].values[None]
    lines, places = np.divmod(rows + first, signal.shape[-2])
    parts = []
    for line in np.unique(lines):
        outer = np.unravel_index(line, signal.shape[:-2]) if signal.ndim > 2 else ()
        inner: Any = places[lines == line]
        if np.all(np.diff(inner) == 1):
            inner = slice(int(inner[0]), int(inner[-1]) + 1)
        parts.append(signal[(*map(int, outer), inner, times)].values)
    return np.concatenate(parts)
