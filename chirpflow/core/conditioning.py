"""The one mechanism behind the conditioning steps: an operation on one trace, run on any Dataset."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import product, takewhile
from typing import Any, Protocol
from uuid import uuid4

import numpy as np
import xarray as xr

from chirpflow.core.internals import in_memory
from chirpflow.core.lazy import Cache, Reader, chunked, chunks_of, held_like, lazy_rows
from chirpflow.core.lineage import (
    Lineage,
    has_current,
    labelled,
    make_room,
    noted,
    steps_of,
    without,
    without_fit,
    without_stale_trend,
)
from chirpflow.core.mapping import contiguous, map_rows
from chirpflow.core.traces import LONGEST_WHOLE, Signal, Traces, read_signal

_Read = Callable[[int, int], np.ndarray]

# These describe the samples as they were stored, not what is left of them.
RANGE_ATTRS = ("valid_min", "valid_max", "valid_range", "actual_range")
# Samples in a block of a long trace. The last digits of a result depend on it.
_BLOCK = 2**18
# Neighbouring partitions share blocks, and a survey is a pass over the whole trace.
_RESULTS, _TRENDS, _SURVEYS = Cache(24 * 2**20), Cache(8 * 2**20), Cache(256 * 2**20)


class Operation(Protocol):
    """Work on one trace of `samples` samples, `interval` apart (in seconds, on an axis of time).

    It must pickle: a frozen dataclass of the step's options will do. Samples come as contiguous float64 or
    complex128 in rising order of time, and must not be changed. NaN marks a gap, which stays NaN and never
    spreads.

    An operation may also have `whole(traces, interval)`, which takes short traces as the rows of an array
    and returns their results and their statistics, a row each. It then serves all traces that are held whole.
    """

    def reach(self, samples: int, interval: float) -> int:
        """How far an output sample looks to either side.

        Called before any sample is read, so this is the place to raise InputError for an unsuitable trace.
        """

    def survey(self, read: _Read, samples: int, interval: float) -> np.ndarray:
        """The trace's statistics, from `read(start, stop)` in pieces of bounded size."""

    def apply(
        self, piece: np.ndarray, start: int, samples: int, interval: float, statistics: np.ndarray
    ) -> np.ndarray:
        """The result for the samples from `start` on: right everywhere but within `reach` of a cut."""


@dataclass(frozen=True)
class _ByParts:
    """An operation on real samples, applied to each part of complex ones."""

    operation: Operation

    def reach(self, samples: int, interval: float) -> int:
        return self.operation.reach(samples, interval)

    def survey(self, read: _Read, samples: int, interval: float) -> np.ndarray:
        real, imaginary = (
            self.operation.survey(partial(_read_part, read, part), samples, interval) for part in range(2)
        )
        return np.asarray(real + 1j * imaginary)

    def apply(
        self, piece: np.ndarray, start: int, samples: int, interval: float, statistics: np.ndarray
    ) -> np.ndarray:
        each = zip(_parts(piece), (statistics.real, statistics.imag), strict=True)
        real, imaginary = (self.operation.apply(part, start, samples, interval, own) for part, own in each)
        return np.asarray(real + 1j * imaginary)


def _parts(values: np.ndarray) -> list[np.ndarray]:
    return [np.where(np.isfinite(values), part, np.nan) for part in (values.real, values.imag)]


def _read_part(read: _Read, part: int, start: int, stop: int) -> np.ndarray:
    return _parts(read(start, stop))[part]


def condition(
    ds: xr.Dataset,
    step: str,
    operation: Operation,
    options: Mapping[str, Any],
    *,
    variable: str,
    dim: str,
    trend: int = 0,
    units: str | None = None,
    by_parts: bool = False,
) -> xr.Dataset:
    """`ds` with `operation` applied to each trace of the signal, in double precision, lazily if it is lazy.

    `step` and `options` are appended to the signal's attribute `conditioning`. If `trend` is not 0, the
    statistics begin with that many Legendre coefficients, which are added to the variable `trend`. `units`
    replaces the signal's own. Any spectrum, extrema and chirps describe the old signal, and are left out.
    With `by_parts`, the operation is given the two parts of complex samples in turn.
    """
    signal = read_signal(ds, variable, dim)
    axis, samples, kind = signal.axis, signal.samples, Lineage.of(signal).dtype
    operation = _ByParts(operation) if by_parts and signal.iq else operation
    signal.traces.check(ds, operation.reach)
    ds = without_fit(ds, "spectrum", "extrema")
    if trend:
        make_room(ds, "detrend")  # refuses a name that is taken, before any work
    unread = samples.chunks is None and not in_memory(samples)
    if signal.traces.ragged or axis.size > LONGEST_WHOLE or unread:
        work = _Conditioned(operation, Reader(samples, dim), signal.traces, trend, kind)
        rest = lazy_rows(work.samples, {**signal.traces.sizes, dim: samples.sizes[dim]}, kind)
        # xarray transposes a lazily indexed array by listing the index of every sample.
        chunks, turned = chunks_of(rest.sizes), unread and rest.dims != samples.dims
        rest = chunked(rest, chunks) if turned else held_like(samples, rest, chunks)
        terms = lazy_rows(work.terms, {**signal.traces.sizes, "degree": trend}, kind)
        terms = held_like(samples, terms, chunks) if trend else terms
    else:
        rest, *others = map_rows(
            partial(_condition, operation=operation, interval=axis.interval, trend=trend),
            [(samples, dim)],
            [(dim, kind.name), ("degree", kind.name)][: 2 if trend else 1],
            {dim: axis.size, "degree": trend} if trend else {dim: axis.size},
        )
        terms = others[0] if trend else rest
    if trend:
        ds = _with_trend(ds, terms, signal)
    rest = rest.isel({dim: slice(None, None, -1)}) if axis.descending else rest
    rest = rest.transpose(*samples.dims)
    rest.attrs = noted({k: v for k, v in samples.attrs.items() if k not in RANGE_ATTRS}, step, options)
    if units is not None:
        rest.attrs["units"] = units
    return ds.assign({variable: rest})


def _with_trend(ds: xr.Dataset, trend: xr.Variable, signal: Signal) -> xr.Dataset:
    """`ds` with `trend` added to what was removed before."""
    ds, lineage = without_stale_trend(ds, signal), Lineage.of(signal)
    since = takewhile(lambda name: name != "detrend", reversed(steps_of(signal.samples.attrs)))
    if Lineage.recorded(ds, "detrend") and "whiten" in since:
        ds = without(ds, "detrend")  # on another scale, so the two have no sum
    if has_current(ds, "detrend", lineage):
        parts = (trend, ds.variables["trend"].transpose(*trend.dims))
        size = max(part.sizes["degree"] for part in parts)
        if trend.chunks is None and not in_memory(trend):
            readers = [(Reader(part, "degree"), part.sizes["degree"]) for part in parts]
            trend = lazy_rows(partial(_sum, readers, size), {**trend.sizes, "degree": size}, trend.dtype)
        else:
            new, old = (v.pad(degree=(0, size - v.sizes["degree"]), constant_values=0) for v in parts)
            trend = new + old
    return make_room(ds, "detrend").assign(labelled({"trend": trend}, lineage))


def _sum(parts: list[tuple[Reader, int]], size: int, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    new, old = (np.pad(read(rows, 0, terms), [(0, 0), (0, size - terms)]) for read, terms in parts)
    return np.asarray(new + old)[:, start:stop]


def _condition(traces: np.ndarray, operation: Operation, interval: float, trend: int) -> list[np.ndarray]:
    """Whole traces, and with `trend` that many of their statistics."""
    if isinstance(operation, _ByParts):
        each = (_condition(part, operation.operation, interval, trend) for part in _parts(traces))
        return [real + 1j * imaginary for real, imaginary in zip(*each, strict=True)]
    if hasattr(operation, "whole"):
        rest, statistics = operation.whole(traces, interval)
        return [rest, statistics[:, :trend]] if trend else [rest]
    samples = traces.shape[1]
    rest, kept = np.empty_like(traces), np.empty((len(traces), trend))
    for row, trace in enumerate(traces):
        statistics = operation.survey(partial(_cut, trace), samples, interval)
        rest[row] = operation.apply(trace, 0, samples, interval, statistics)
        if trend:
            kept[row] = statistics[:trend]
    return [rest, kept] if trend else [rest]


def _cut(trace: np.ndarray, start: int, stop: int) -> np.ndarray:
    return trace[start:stop]


@dataclass(frozen=True)
class _Conditioned:
    """Any part of the result. A long trace is worked in blocks on a grid from its first sample."""

    operation: Operation
    read: Reader
    traces: Traces
    trend: int
    dtype: np.dtype
    token: str = field(default_factory=lambda: uuid4().hex)

    def samples(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        values = np.full((rows.size, stop - start), np.nan, self.dtype)
        for places, (samples, interval) in self.traces.groups(rows):
            if (end := min(stop, samples)) <= start:
                continue
            if samples <= LONGEST_WHOLE:
                for place, trace in zip(places, self._whole(rows[places], samples, interval, 0), strict=True):
                    values[place, : end - start] = trace[start:end]
                continue
            size = max(_BLOCK, 4 * self.operation.reach(samples, interval))
            for place, first in product(places, range(start // size * size, end, size)):
                row, low, high = int(rows[place]), max(start, first), min(end, first + size)
                make = partial(self._block, row, first, min(first + size, samples), samples, interval)
                block = _RESULTS.get((self.token, row, first), make)
                values[place, low - start : high - start] = block[low - first : high - first]
        return values

    def terms(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        values = np.empty((rows.size, self.trend), self.dtype)
        for places, (samples, interval) in self.traces.groups(rows):
            if samples <= LONGEST_WHOLE:
                values[places] = self._whole(rows[places], samples, interval, 1)
            else:
                values[places] = [self._survey(int(r), samples, interval)[: self.trend] for r in rows[places]]
        return values[:, start:stop]

    def _whole(self, rows: np.ndarray, samples: int, interval: float, which: int) -> list[Any]:
        """The results (0) or the trends (1) of short traces."""
        caches = (_RESULTS, _TRENDS)
        found = {row: caches[which].find((self.token, row)) for row in rows.tolist()}
        if missing := [row for row, values in found.items() if values is None]:
            traces = contiguous(self.read(np.array(missing), 0, samples))
            made = _condition(traces, self.operation, interval, self.trend)
            for cache, part in zip(caches, made, strict=False):
                for row, values in zip(missing, part, strict=True):
                    cache.keep((self.token, row), values)
            found |= dict(zip(missing, made[which], strict=True))
        return [found[row] for row in rows.tolist()]

    def _piece(self, row: int, start: int, stop: int) -> np.ndarray:
        stop = min(stop, int(self.traces.extents(np.array(row))[0]))
        return contiguous(self.read(np.array([row]), start, stop)[0])

    def _survey(self, row: int, samples: int, interval: float) -> np.ndarray:
        make = partial(self.operation.survey, partial(self._piece, row), samples, interval)
        return _SURVEYS.get((self.token, row), make)

    def _block(self, row: int, start: int, stop: int, samples: int, interval: float) -> np.ndarray:
        statistics, reach = self._survey(row, samples, interval), self.operation.reach(samples, interval)
        low = max(0, start - reach)
        result = self.operation.apply(self._piece(row, low, stop + reach), low, samples, interval, statistics)
        return result[start - low : stop - low].copy()
