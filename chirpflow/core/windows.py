"""Cutting records into windows: where they lie, their samples, and the span that each answers for."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from chirpflow.core.axis import Spacing, find_spacing, rounded
from chirpflow.core.clock import sample_times, widen
from chirpflow.core.lazy import (
    PIECE,
    Cache,
    Reader,
    chunked,
    chunks_of,
    held_like,
    lazy_label,
    lazy_rows,
    with_coords,
)
from chirpflow.core.lineage import Lineage, labelled, noted
from chirpflow.core.origin import with_origin
from chirpflow.core.traces import Signal, per_trace
from chirpflow.core.variables import VARIABLES, is_made
from chirpflow.errors import InputError

# Two windows' spans meet this many samples past the middle of their overlap. An event at a round time then
# lies clearly on one side, whatever the rounding of its two fits.
_OFF_CENTRE = 0.25
# Spans fall out of reading the samples, and are asked for right after them.
_SPANS = Cache(8 * 2**20)
log = logging.getLogger(__name__)
# An interval that is worked out from two times has this many digits free of their rounding.
_INTERVAL_DIGITS = 14


@dataclass(frozen=True)
class Cuts:
    """The windows of some records, in samples. They are numbered through, one record after another."""

    samples: np.ndarray  # of each record
    length: np.ndarray  # of its windows
    hop: np.ndarray
    interval: np.ndarray
    firsts: np.ndarray  # the number of each record's first window, and then the number of windows

    @classmethod
    def of(cls, samples: np.ndarray, length: np.ndarray, hop: np.ndarray, interval: np.ndarray) -> "Cuts":
        """The last window ends at the last sample, and a record shorter than `length` is one window."""
        length = np.minimum(length, samples)
        return cls(samples, length, hop, interval, np.cumsum([0, *(1 - (length - samples) // hop)]))

    def record(self, windows: np.ndarray) -> np.ndarray:
        """The record that each window is of."""
        return np.searchsorted(self.firsts, windows, "right") - 1

    def start(self, windows: np.ndarray) -> np.ndarray:
        """Each window's first sample in its record."""
        at = self.record(windows)
        return np.asarray(starts(windows - self.firsts[at], self.samples[at], self.length[at], self.hop[at]))


def starts(number: np.ndarray, samples: Any, length: Any, hop: Any) -> np.ndarray:
    """The first samples of a record's windows with these numbers.

    >>> starts(np.arange(3), samples=11, length=6, hop=3)
    array([0, 3, 5])
    """
    return np.asarray(np.minimum(number * hop, samples - length))


@dataclass(frozen=True)
class Cutter:
    """Reads windows from their records."""

    cuts: Cuts
    read: Reader
    dtype: np.dtype
    token: str = field(default_factory=lambda: uuid4().hex)

    def samples(self, windows: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Those samples of each window, with NaN past the end of a short one."""
        values = np.full((windows.size, stop - start), np.nan if self.dtype.kind in "fc" else 0, self.dtype)
        _SPANS.keep((self.token, windows.tobytes()), self._cut(windows, values, start))
        return values

    def span(self, end: int, windows: np.ndarray) -> np.ndarray:
        """The start (0) or the end (1) of each window's own span."""
        spans = _SPANS.get((self.token, windows.tobytes()), lambda: self._cut(windows, None, 0))
        return spans[:, end].copy()

    def _cut(self, windows: np.ndarray, values: np.ndarray | None, start: int) -> np.ndarray:
        cuts, spans = self.cuts, np.empty((windows.size, 2))
        for (samples, length, hop, first, count), runs in self._runs(windows).items():
            # The windows that touch those wanted are looked at too, since a gap may have spoilt them.
            beside, total = length // hop + 1, 1 - (length - samples) // hop
            numbers = np.arange(max(0, first - beside), min(total, first + count + beside))
            begin = starts(numbers, samples, length, hop)
            wanted = slice(first - numbers[0], first - numbers[0] + count)
            places = np.array(runs)[:, None] + np.arange(count)
            records = cuts.record(windows[runs])
            block = self.read(records, int(begin[0]), int(begin[-1]) + length)
            begin = begin - begin[0]
            if values is not None and start < length:
                cut = sliding_window_view(block, length, axis=1)[..., start : start + values.shape[1]]
                values[places, : cut.shape[-1]] = cut[:, begin[wanted]]
            own = _own_spans(block, begin, length)[:, wanted]
            spans[places] = own * cuts.interval[records, None, None]
        return spans

    def _runs(self, windows: np.ndarray) -> dict[tuple[int, ...], list[int]]:
        """Where runs of consecutive windows begin, by their shape, so that like runs are read at once."""
        cuts, runs = self.cuts, defaultdict(list)
        records = cuts.record(windows)
        # A long run is read in pieces, as its samples are copied on their way into the windows.
        pieces = (windows - cuts.firsts[records]) // np.maximum(PIECE // cuts.length[records], 1)
        apart = (np.diff(records, prepend=-1) != 0) | (np.diff(pieces, prepend=-1) != 0)
        opens = np.flatnonzero(apart | (np.diff(windows, prepend=-2) != 1))
        at = records[opens]
        number, count = windows[opens] - cuts.firsts[at], np.diff(opens, append=windows.size)
        shapes = np.stack([cuts.samples[at], cuts.length[at], cuts.hop[at], number, count], axis=1)
        for shape, place in zip(shapes.tolist(), opens.tolist(), strict=True):
            runs[tuple(shape)].append(place)
        return runs


def _own_spans(block: np.ndarray, begin: np.ndarray, length: int) -> np.ndarray:
    """(record, window, 2): the times nearer to its centre than to that of any sound window that it touches.

    In samples from the window's first. A side with no such neighbour is open, and a spoilt window has NaN.
    """
    sound = np.ones((len(block), begin.size), bool)
    missing = ~np.isfinite(block)
    for row in np.flatnonzero(missing.any(axis=1)):
        holes = np.flatnonzero(missing[row])
        sound[row] = np.searchsorted(holes, begin) == np.searchsorted(holes, begin + length)
    before, after = np.full(sound.shape, -np.inf), np.full(sound.shape, np.inf)
    before[:, 1:] = np.maximum.accumulate(np.where(sound, begin, -np.inf), axis=1)[:, :-1]
    after[:, -2::-1] = np.minimum.accumulate(np.where(sound, begin, np.inf)[:, ::-1], axis=1)[:, :-1]
    apart = np.stack([before - begin, after - begin], axis=-1)
    spans = np.where(np.abs(apart) <= length, (apart + length - 1) / 2 + _OFF_CENTRE, [-np.inf, np.inf])
    return np.where(sound[..., None], spans, np.nan)


def in_windows(ds: xr.Dataset, signal: Signal, length: float, overlap: float) -> xr.Dataset:
    """`ds` with its signal cut. In a ragged archive the windows of all traces lie along one dim."""
    variable, dim, lineage = signal.name, signal.axis.dim, Lineage.of(signal)
    signal.traces.check(ds, partial(_in_samples, length, overlap, lineage.unit))
    cuts = _cuts(signal, length, overlap)
    along = [str(name) for name, other in ds.variables.items() if dim in other.dims]
    if lost := [name for name in along if name not in (variable, dim)]:
        log.warning("`window` leaves out %s, along %r.", ", ".join(map(repr, lost)), dim)
    if signal.traces.ragged:
        # A station's components come first and have the same windows, so they keep their dim.
        sizes = {
            name: ds.sizes[name]
            for name in list(signal.traces.sizes)[:1]
            if name in ds.variables and is_made(name, ds[name].attrs)
        }
        sizes["window"] = int(cuts.firsts[-1]) // math.prod(sizes.values())
        labels = _flat_labels(ds.drop_vars(along), signal, cuts, sizes)
    else:
        sizes = {**signal.traces.sizes, "window": int(cuts.firsts[1])}
        labels = _labels(with_origin(ds, signal.axis, signal.traces.sizes), along, signal, cuts)

    samples, longest = signal.samples, int(cuts.length.max())
    cutter = Cutter(
        cuts, Reader(samples, dim), np.result_type(samples.dtype, "f4" if signal.traces.ragged else bool)
    )
    chunks = chunks_of(sizes, PIECE // longest)
    cut = held_like(samples, lazy_rows(cutter.samples, {**sizes, dim: longest}, cutter.dtype), chunks)
    cut.attrs = noted(samples.attrs, "window", {"length": length, "overlap": overlap})
    spans = {
        name: held_like(samples, lazy_label(partial(cutter.span, end), sizes, np.float64), chunks)
        for end, name in enumerate(["own_start", "own_stop"])
    }
    return labels.assign({variable: cut, **labelled(spans, lineage)})


def _in_samples(length: float, overlap: float, unit: str, samples: int, interval: float) -> tuple[int, int]:
    """The length of a window and the hop to the next."""
    # Halves round up, even if the interval's last digit makes them fall short.
    size, hop = (int(min(span / interval, 2.0**60) + 0.500001) for span in (length, length - overlap))
    apart = f"the samples are {interval:.6g}{'' if unit == '1' else ' ' + unit} apart"
    if size < 2 <= samples:
        raise InputError(f"window: length={length:g} holds fewer than two samples: {apart}")
    if hop < 1 and size < samples:
        raise InputError(f"window: overlap={overlap:g} leaves no sample between two windows: {apart}")
    return max(size, 1), max(hop, 1)


def _cuts(signal: Signal, length: float, overlap: float) -> Cuts:
    if not (rows := np.arange(signal.traces.count)).size:
        raise InputError(f"there are no traces in {signal.name!r} to cut into windows")
    size, hop, interval = (np.empty(rows.size, kind) for kind in ("i8", "i8", "f8"))
    for places, extent in signal.traces.groups(rows):
        size[places], hop[places] = _in_samples(length, overlap, "", *extent)
        interval[places] = rounded(extent.interval, _INTERVAL_DIGITS)
    return Cuts.of(signal.traces.extents(rows)[0], size, hop, interval)


def _labels(ds: xr.Dataset, along: list[str], signal: Signal, cuts: Cuts) -> xr.Dataset:
    """All but the samples, where every trace has the same windows."""
    axis, count, length = signal.axis, int(cuts.firsts[1]), int(cuts.length[0])
    spacing, times = find_spacing(ds, axis)
    own = ds.variables["time_origin"]
    sizes = {dim: size for dim, size in signal.traces.sizes.items() if dim in own.dims}
    firsts = widen(per_trace(ds, "time_origin", sizes))
    origin = _label(partial(_origins, firsts, spacing, cuts, count), {**sizes, "window": count}, signal)
    origin.attrs = dict(own.attrs)
    numbers = _label(np.asarray, {"window": count}, signal)
    numbers.attrs = VARIABLES["window"].attrs("", "") | {
        "samples": length,
        "hop": int(cuts.hop[0]),
        "record_samples": axis.size,
        "record_step": spacing.step,
        "record_divisor": spacing.divisor,
        "record_descending": int(axis.descending),
    }
    time = xr.Variable(axis.dim, np.arange(length) * cuts.interval[0], {"units": axis.clock.unit})
    time.attrs["long_name"] = "time since the window's first sample"
    coords = {"window": numbers, axis.dim: time, "time_origin": origin}
    if times is not None:
        attrs = {**axis.start.attrs, "long_name": VARIABLES["record_time"].meaning}
        coords["record_time"] = xr.Variable("record_time", times, attrs)
    return with_coords(ds.drop_vars([*along, "time_origin"]), coords)


def _origins(firsts: np.ndarray, spacing: Spacing, cuts: Cuts, count: int, rows: np.ndarray) -> np.ndarray:
    return np.asarray(firsts[rows // count] + spacing.since_first(cuts.start(rows % count)))


def _flat_labels(ds: xr.Dataset, signal: Signal, cuts: Cuts, sizes: dict[str, int]) -> xr.Dataset:
    """All but the samples, for a ragged archive: each window has what its trace had."""
    dim, flattened = signal.axis.dim, signal.traces.sizes.keys() - sizes.keys()
    own = {str(name): v for name, v in ds.variables.items() if set(v.dims) & flattened}
    made = {}
    for name, variable in own.items():
        if name == "record_trend":
            read = partial(_repeated_terms, Reader(variable, "record_degree"), cuts)
            terms = lazy_rows(
                read, {**sizes, "record_degree": variable.sizes["record_degree"]}, variable.dtype
            )
            made[name] = held_like(variable, terms, {"window": PIECE // terms.shape[1]})
        elif set(variable.dims) <= set(signal.traces.sizes):
            made[name] = _label(
                partial(_repeated, per_trace(ds, name, signal.traces.sizes), cuts), sizes, signal
            )
        else:
            log.warning("`window` leaves out %r, along %s.", name, variable.dims)
            continue
        made[name].attrs = dict(variable.attrs)
    first, interval = (
        per_trace(ds, name, signal.traces.sizes) for name in ("time_origin", "sample_interval")
    )
    labels: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "window": np.asarray,
        "record": cuts.record,
        "record_samples": partial(_repeated, cuts.samples, cuts),
        "first_sample": cuts.start,
        "n_samples": partial(_repeated, cuts.length, cuts),
        "sample_interval": partial(_repeated, cuts.interval, cuts),
        "time_origin": partial(_flat_origins, widen(first), interval, cuts),
    }
    for name, label in labels.items():
        made[name] = _label(label, {name: sizes[name]} if name == "window" else sizes, signal)
        made[name].attrs = dict(ds[name].attrs) if name in ds.variables else VARIABLES[name].attrs("", "")
    made[dim] = xr.Variable(dim, np.arange(cuts.length.max()), {"units": "sample"})
    data = {name: made.pop(name) for name in list(made) if name in ds.data_vars and name not in labels}
    return with_coords(ds.drop_vars({*own, *labels} & set(ds.variables)).assign(data), made)


def _repeated(values: np.ndarray, cuts: Cuts, windows: np.ndarray) -> np.ndarray:
    return np.asarray(values[cuts.record(windows)])


def _repeated_terms(read: Reader, cuts: Cuts, windows: np.ndarray, start: int, stop: int) -> np.ndarray:
    return read(cuts.record(windows), start, stop)


def _flat_origins(first: np.ndarray, interval: np.ndarray, cuts: Cuts, windows: np.ndarray) -> np.ndarray:
    at = cuts.record(windows)
    return sample_times(first[at], interval[at], cuts.start(windows))


def _label(values: Callable[[np.ndarray], np.ndarray], sizes: dict[str, int], signal: Signal) -> xr.Variable:
    """A value for each window, by its number. A long list of them is left to be worked out on demand."""
    label = lazy_label(values, sizes, values(np.zeros(1, np.int64)).dtype)
    if label.size <= PIECE:
        return label.load()
    return label if signal.samples.chunks is None else chunked(label, chunks_of(sizes))
