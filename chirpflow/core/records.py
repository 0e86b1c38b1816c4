"""The records that fitted traces stand for, and the one way in which windows are joined into them."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.axis import Spacing, falls
from chirpflow.core.clock import sample_times, units_of, widen
from chirpflow.core.layout import Layout, sizes_of
from chirpflow.core.lazy import PIECE, Columns, in_pieces, lazy_label, read_rows, unravel
from chirpflow.core.lineage import Lineage
from chirpflow.core.origin import axis_start
from chirpflow.core.slots import PLACING_NAMES
from chirpflow.core.traces import LONGEST_WHOLE, Extent, is_windowed, per_trace
from chirpflow.core.variables import is_made
from chirpflow.core.windows import starts
from chirpflow.errors import InputError

# (row, time): the values of some fitted traces. They are given by their `row`, with their `first_sample` in
# their record and its `record_samples`. The times are their own samples, unless `elapsed` has others.
OfRows = Callable[[Columns], np.ndarray]

# So that a time at the very edge of the only window that holds it still has a mean.
_LEAST_WEIGHT = 1e-12


@dataclass(frozen=True)
class _Windows:
    """The fitted windows of one record, or of several that have the same, in order of time."""

    rows: np.ndarray  # among the fitted traces, counted from the record's own first if several share them
    starts: np.ndarray
    length: int
    interval: float
    samples: int  # of the record


class Records:
    """Records are numbered in C order. Their samples are in rising order of time, and NaN past their end.

    A trace that was fitted whole is a record with a single window.
    """

    sizes: dict[str, int]
    labels: dict[str, xr.Variable]  # along `sizes`, and perhaps unread
    time: xr.Variable  # rising and perhaps unread; it only counts samples if the records are ragged

    def __init__(self, ds: xr.Dataset, lineage: Lineage, sizes: dict[str, int]) -> None:
        """`sizes` are those of the fitted traces, with `window` last."""
        self.ragged, self.windowed, self.falling = lineage.ragged, is_windowed(ds), False
        self.piece = PIECE  # the most samples in a block
        self.dtype = lineage.dtype
        self._along_time: dict[str, xr.Variable] = {}
        read = self._read_ragged if self.ragged else self._read_windows if self.windowed else self._read_even
        self._windows = read(ds, lineage, sizes)
        self.count, self.samples = math.prod(self.sizes.values()), self.time.size

    def read_labels(self, records: np.ndarray, names: Collection[str] | None = None) -> Columns:
        wanted = {name: label for name, label in self.labels.items() if names is None or name in names}
        return read_rows(wanted, unravel(records, self.sizes))

    def time_coords(self) -> dict[str, xr.Variable]:
        """The coordinates along time, in the input's own direction."""
        if self.ragged and self.samples > LONGEST_WHOLE:  # such an axis only counts
            return {}
        return {str(self.time.dims[0]): self.time[::-1] if self.falling else self.time} | self._along_time

    def extent(self, record: int) -> Extent:
        own = self._of(record)
        return Extent(own.samples, own.interval)

    def extents(self) -> list[Extent]:
        """Each one that occurs."""
        return list(dict.fromkeys(Extent(own.samples, own.interval) for own in self._windows))

    def lengths(self, records: np.ndarray) -> np.ndarray:
        if not self.ragged:
            return np.full(records.size, self.samples)
        return np.array([self._of(record).samples for record in records.tolist()])

    def held(self, records: np.ndarray) -> tuple[np.ndarray, ...]:
        """Of each: the sample at which its first window begins, the one after its last, and its interval."""
        each = map(self._of, records.tolist()) if self.ragged else self._windows
        found = zip(
            *((own.starts[0], own.starts[-1] + own.length, own.interval) for own in each), strict=True
        )
        return tuple(np.broadcast_to(values, records.shape) for values in found)

    def windows(self, record: int, start: float, stop: float) -> tuple[np.ndarray, np.ndarray]:
        """The fitted traces that hold any of these samples, and the sample at which each begins."""
        own = self._of(record)
        low, high = np.searchsorted(own.starts, [start - own.length + 1, stop])
        first = 0 if self.ragged else record * own.rows.size
        return first + own.rows[low:high], own.starts[low:high]

    def rows(self, records: np.ndarray, start: int, stop: int, most: int | None = None) -> np.ndarray:
        """Those fitted traces for several records, up to `most` of each."""
        if not self.windowed:
            return records
        return np.concatenate([self.windows(record, start, stop)[0][:most] for record in records.tolist()])

    def blocks(self) -> Iterator[tuple[np.ndarray, int, int]]:
        """Every sample in C order, as (records, start, stop): several whole records, or a part of one."""
        first = 0
        for count in self._batches():
            numbers, first = np.arange(first, first + count), first + count
            for start in range(0, longest := int(self.lengths(numbers).max()), self.piece):
                yield numbers, start, min(start + self.piece, longest)

    def block_shape(self) -> list[int] | None:
        """That of the blocks, if they lie on a regular grid of the samples in their own direction."""
        if self.ragged or (self.falling and self.samples > self.piece):
            return None
        return [*self._boxes().chunks, min(self.samples, self.piece)]

    def _boxes(self) -> Layout:
        return Layout.cut(self.sizes, max(1, self.piece // self.samples))

    def _batches(self) -> Iterator[int]:
        """How many records to take at a time. Even ones then make a box along their dims."""
        if not self.ragged:
            yield from (math.prod(sizes_of(box).values()) for box in self._boxes())
            return
        count = longest = 0
        for own in self._windows:
            if count and (count + 1) * max(longest, own.samples) > self.piece:
                yield count
                count = longest = 0
            count, longest = count + 1, max(longest, own.samples)
        yield count

    def join(self, of_rows: OfRows, records: np.ndarray, start: int, stop: int) -> np.ndarray:
        """(record, sample): where windows overlap, the weighted mean of those that have a value."""
        if self.windowed:
            return self.join_at(of_rows, records, np.arange(start, stop))
        batches = in_pieces(np.arange(records.size), longest := self.lengths(records).max())
        if len(batches) == 1 and stop <= longest:  # as it mostly is, and a copy takes as long as the sum
            return of_rows({"row": records})[:, start:stop]
        values = np.full((records.size, stop - start), np.nan, self.dtype)
        for batch in batches:
            own = of_rows({"row": records[batch]})[:, start:stop]
            values[batch[0] : batch[-1] + 1, : own.shape[1]] = own
        return values

    def join_at(self, of_rows: OfRows, records: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The same of windows at rising `places`: a range of samples, or as floats any between them."""
        found = [self.windows(record, places[0] - 1, places[-1] + 1) for record in records.tolist()]
        rows, begins = (np.concatenate(part) for part in zip(*found, strict=True))
        lines = np.repeat(np.arange(records.size), [own.size for own, _ in found])
        lengths, samples, interval = (
            np.array([getattr(self._of(record), name) for record in records.tolist()])[lines]
            for name in ("length", "samples", "interval")
        )
        low, high = np.searchsorted(places, [begins - 0.5, begins + lengths - 0.5])
        total, weights = (np.zeros((records.size, places.size), kind) for kind in (self.dtype, float))
        between = places.dtype.kind == "f"
        for batch in in_pieces(np.flatnonzero(high > low), np.maximum(lengths, high - low).max(initial=1)):
            asked = {"row": rows[batch], "first_sample": begins[batch], "record_samples": samples[batch]}
            if between:
                at = np.minimum(low[batch, None] + np.arange((high - low)[batch].max()), places.size - 1)
                asked["elapsed"] = (places[at] - begins[batch, None]) * interval[batch, None]
            values = of_rows(asked)
            # Windows that lie alike in their records are added together, in order of time.
            order = np.lexsort((lengths[batch], begins[batch]))
            steps = np.diff([begins[batch][order], lengths[batch][order], lines[batch][order]])
            changes = steps[:2].any(axis=0) | (steps[2] == 0)  # a window may have been selected twice
            for same in np.split(order, np.flatnonzero(changes) + 1):
                k = batch[same[0]]
                within, into = (
                    places[low[k] : high[k]] - begins[k],
                    (lines[batch[same]], slice(low[k], high[k])),
                )
                first = 0 if between else within[0]
                own = values[same, first : first + within.size]
                weight = np.isfinite(own) * (np.sin(np.pi * (within + 0.5) / lengths[k]) ** 2 + _LEAST_WEIGHT)
                total[into] += weight * np.where(weight, own, 0)
                weights[into] += weight
        return np.asarray(np.divide(total, weights, out=np.full_like(total, np.nan), where=weights > 0))

    def _of(self, record: int) -> _Windows:
        return self._windows[record if self.ragged else 0]

    def _read_even(self, ds: xr.Dataset, lineage: Lineage, sizes: dict[str, int]) -> list[_Windows]:
        dim, samples, zero = lineage.dim, int(lineage.samples), np.zeros(1, np.int64)
        self.sizes, self.labels = sizes, _labels_along(ds, sizes)
        if dim not in ds.variables and lineage.unit == "sample":
            self.time = xr.Variable(dim, np.arange(samples), {"units": "sample"})
        elif dim not in ds.variables or ds.variables[dim].shape != (samples,):
            raise InputError(
                f"The result no longer has the {samples:,} times that were fitted. Give it whole along time."
            )
        else:
            self.falling = falls(ds.variables[dim])
            self.time = ds.variables[dim].to_base_variable()[:: -1 if self.falling else 1]
        coords = ds.coords.variables.items()
        self._along_time = {
            str(name): v for name, v in coords if dim in v.dims and set(v.dims) <= {*sizes, dim}
        }
        return [_Windows(zero, zero, samples, lineage.interval, samples)]

    def _read_windows(self, ds: xr.Dataset, lineage: Lineage, sizes: dict[str, int]) -> list[_Windows]:
        attrs, origin = ds.variables["window"].attrs, ds.variables["time_origin"].to_base_variable()
        samples, length = int(attrs["record_samples"]), int(attrs["samples"])
        begin = starts(
            per_trace(ds, "window", {"window": sizes["window"]}), samples, length, int(attrs["hop"])
        )
        order = np.argsort(begin, kind="stable")
        if (first := axis_start(origin)) is None:
            raise InputError("'time_origin' has lost the attribute `axis_start`, which places the windows")
        spacing = Spacing(first, attrs["record_step"], attrs["record_divisor"])
        if first.dtype.kind in "mM" and "axis_units" in origin.attrs:  # numbers that xarray has decoded
            spacing = Spacing(first, lineage.interval * 1e9)
        self.sizes = {name: size for name, size in sizes.items() if name != "window"}
        self.labels = _labels_along(
            ds.drop_vars(["chirp", "window", lineage.dim], errors="ignore"), self.sizes
        )
        # One window of each record says where that began.
        began = origin.isel(window=order[0], missing_dims="ignore") - spacing.since_first(begin[order[0]])
        self.labels["time_origin"] = xr.Variable(began.dims, began.data, units_of(origin))
        self.time = spacing.axis(lineage.dim, samples)
        if "record_time" in ds.variables:
            self.time = xr.Variable(lineage.dim, ds.variables["record_time"].data)
        self.time.attrs, self.falling = units_of(origin), bool(attrs.get("record_descending"))
        return [_Windows(order, begin[order], length, lineage.interval, samples)]

    def _read_ragged(self, ds: xr.Dataset, lineage: Lineage, sizes: dict[str, int]) -> list[_Windows]:
        traces, label = lineage.traces(ds, sizes), partial(per_trace, ds, sizes=sizes)
        record, begin, samples = np.arange(traces.count), np.zeros(traces.count, np.int64), traces.samples
        if self.windowed:
            record, begin, samples = (label(name) for name in ("record", "first_sample", "record_samples"))
            if not samples.all():
                raise InputError(
                    "this result is unfinished, and some windows have no labels yet; finish the run"
                )
        order = np.lexsort((begin, record))
        if by_station := self.windowed and "component" in sizes and "channel" in ds.variables:
            held = label("channel")[order] != ""  # a component that its station lacks is no record
            order = order[held] if held.any() else order
        groups = np.split(order, np.flatnonzero(np.diff(record[order])) + 1)
        if by_station:
            groups.sort(key=lambda rows: rows[0] % sizes["window"])
        heads = np.array([group[0] for group in groups])
        values: dict[str, Any] = {
            str(name): label(str(name))[heads]
            for name, v in ds.variables.items()
            if v.dims and set(v.dims) <= set(sizes) and name != "window" and not is_made(name, v.attrs)
        }
        firsts = sample_times(widen(label("time_origin"))[heads], traces.interval[heads], -begin[heads])
        values |= {"n_samples": samples[heads], "time_origin": firsts}
        values.setdefault("sample_interval", label("sample_interval")[heads])
        self.sizes = {"trace": heads.size} if self.windowed else sizes
        self.labels = {
            name: xr.Variable(
                list(self.sizes), v.reshape(tuple(self.sizes.values())), ds.variables[name].attrs
            )
            for name, v in values.items()
            if name not in self.sizes or len(self.sizes) == 1
        }
        self.time = lazy_label(np.asarray, {lineage.dim: int(samples.max())}, np.int64, {"units": "sample"})
        return [
            _Windows(rows, begin[rows], int(traces.samples[at]), float(traces.interval[at]), int(samples[at]))
            for rows, at in zip(groups, heads, strict=True)
        ]


def _labels_along(ds: xr.Dataset, sizes: dict[str, int]) -> dict[str, xr.Variable]:
    """The dims' own coordinates, and then the others that have one value for a record."""
    own = [name for name, v in ds.coords.variables.items() if set(v.dims) <= set(sizes)]
    own = [name for name in own if not (name in PLACING_NAMES and is_made(name, ds.variables[name].attrs))]
    return {str(name): ds.variables[name].to_base_variable() for name in (*sizes, *own) if name in own}
