"""Blocks of traces, from any number of files, as one Dataset along (trace, time)."""

import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.lazy import Key, in_ranges, lazy_variable, positions
from chirpflow.core.spacing import regular_axis
from chirpflow.io.contents import Block
from chirpflow.io.location import Location
from chirpflow.io.span import Span, outside

# Intervals count as one if the longest trace's end moves by less than this many samples.
_SAME_INTERVAL = 1e-4


def cut(
    whole: Location, blocks: Sequence[Block], span: Span, done: Container[str], notes: list[str]
) -> list[Block]:
    """The part of each block that lies in the span. Those of the paths in `done` are cut already."""
    _check_clocks(blocks)
    kept = []
    for block in blocks:
        if block.location.path in done:
            kept.append(block)
        elif within := span.select(block.location, block.samples, block.time_of):
            read = partial(_later, block.read, within.start)
            kept.append(replace(block, samples=len(within), start=block.time_of(within.start), read=read))
    if not kept:
        first, last = min(b.time_of(0) for b in blocks), max(b.time_of(b.samples - 1) for b in blocks)
        raise outside(whole, first, last)
    if lost := sum(block.traces for block in blocks) - sum(block.traces for block in kept):
        notes.append(f"Traces left out, as they have no sample between `start` and `end`: {lost:,}.")
    return kept


def join(blocks: Sequence[Block], names: dict[str, str], notes: list[str]) -> xr.Dataset:
    """The archive. `names` gives each path's label in the coordinate `file`."""
    _check_clocks(blocks)
    first, longest = blocks[0], max(block.samples for block in blocks)
    edges = np.cumsum([0, *(block.traces for block in blocks)])
    dtype = np.result_type(*{block.dtype for block in blocks})
    stack, count = _Stack(tuple(blocks), edges, dtype, longest), int(edges[-1])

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
    coords["time_origin"] = lazy_variable(["trace"], [count], first.start.dtype, stack.origins, origin)
    signal = lazy_variable(["trace", "time"], [count, longest], stack.dtype, stack.samples)
    return xr.Dataset({"signal": signal}, xr.Coordinates({**coords, "time": time}, indexes={}))


def _check_clocks(blocks: Sequence[Block]) -> None:
    def clock(block: Block) -> str:
        if isinstance(block.start, np.datetime64):
            return "has dates"
        return "counts seconds, with no date" if block.unit == "s" else f"has an axis in {block.unit!r}"

    for block in blocks:
        if clock(block) != clock(blocks[0]):
            raise block.location.error(
                f"it {clock(block)}, and {blocks[0].location} {clock(blocks[0])}, so their times cannot "
                "be stored together. Read them separately."
            )


def _same_axis(one: Block, other: Block) -> bool:
    return one.samples == other.samples and math.isclose(
        one.interval, other.interval, rel_tol=min(1e-9, _SAME_INTERVAL / one.samples)
    )


def _later(read: Any, skipped: int, rows: np.ndarray, times: slice) -> np.ndarray:
    return np.asarray(read(rows, slice(times.start + skipped, times.stop + skipped)))


def _shares(edges: np.ndarray, rows: np.ndarray) -> Iterator[tuple[int, slice, np.ndarray]]:
    """Each block that has some of the sorted `rows`: its number, their place, and their numbers in it."""
    owners = np.searchsorted(edges, rows, "right") - 1
    for first, stop in pairwise([0, *(np.flatnonzero(np.diff(owners)) + 1), len(rows)]):
        yield int(owners[first]), slice(first, stop), rows[first:stop] - edges[owners[first]]


@dataclass(frozen=True, eq=False)
class _Stack:
    blocks: tuple[Block, ...]
    edges: np.ndarray  # the number of each block's first trace, and the total
    dtype: np.dtype
    longest: int

    def samples(self, key: Key) -> np.ndarray:
        return in_ranges(partial(self._range, positions(key[0], self.edges[-1])), key[1], self.longest)

    def _range(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        values = np.full((len(rows), stop - start), np.nan, self.dtype)
        for number, place, own in _shares(self.edges, rows):
            block = self.blocks[number]
            if (end := min(stop, block.samples)) > start:
                with block.location.failing_as("part of it cannot be read; it may be damaged"):
                    values[place, : end - start] = block.read(own, slice(start, end))
        return values

    def origins(self, key: Key) -> np.ndarray:
        rows = positions(key[0], self.edges[-1])
        values = np.empty(len(rows), self.blocks[0].start.dtype)
        for number, place, own in _shares(self.edges, rows):
            block = self.blocks[number]
            values[place] = block.start if block.delays is None else block.start + block.delays[own].values
        return values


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
    return lazy_variable(["trace"], [int(edges[-1])], dtype, read, {**shared(described), **attrs})


def _read_column(edges: np.ndarray, labels: Sequence[Any], dtype: np.dtype, key: Key) -> np.ndarray:
    rows = positions(key[0], edges[-1])
    values = np.empty(len(rows), dtype)
    for number, place, own in _shares(edges, rows):
        label = labels[number]
        if isinstance(label, xr.Variable):
            label = (label[own] if label.ndim else label).values
        values[place] = np.asarray(label).astype(str) if dtype.kind == "O" else label
    return values


def shared(attributes: Sequence[dict[Any, Any]]) -> dict[Any, Any]:
    """The attributes on which all agree."""
    return {
        name: value
        for name, value in (attributes[0] if attributes else {}).items()
        if all(name in other and np.array_equal(other[name], value) for other in attributes[1:])
    }
