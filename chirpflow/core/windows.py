"""Where a record's windows lie, their samples, and the span of time that each answers for."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from chirpflow.core.lazy import PIECE
from chirpflow.core.rows import Cache, Reader

# Two windows' spans meet this many samples past the middle of their overlap. An event at a round time then
# lies clearly on one side, whatever the rounding of its two fits.
_OFF_CENTRE = 0.25
# Spans fall out of reading the samples, and are asked for right after them.
_SPANS = Cache(8 * 2**20)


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
        values = np.full((windows.size, stop - start), np.nan if self.dtype.kind == "f" else 0, self.dtype)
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
