"""How lines are cut into overlapping tiles, and how the tiles' fits are weighted where they meet.

A tile owns some traces, and is fitted on those and a few of its neighbours'. Each trace records how far its
own tile reaches before and after it. So the tiles can be found again from any part of a result.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from chirpflow.core.lazy import Reader

_REMEMBERED = 64  # tiles: a line of a large cube has about this many


class Tiling(NamedTuple):
    size: int  # the traces that a tile owns
    overlap: int  # and how many more it is fitted on, at either side


LINE, CUBE = Tiling(256, 16), Tiling(48, 4)


class Span(NamedTuple):
    """A tile along one dim. It owns the traces from `start` up to `stop`, of those from `low` to `high`."""

    low: int
    start: int
    stop: int
    high: int

    @property
    def own(self) -> slice:
        """Among the traces that it is fitted on."""
        return slice(self.start - self.low, self.stop - self.low)

    def weights(self, places: np.ndarray) -> np.ndarray:
        """Its share in these traces. Where two tiles overlap, one fades out as the other fades in."""
        ends = (
            (places + 0.5 - self.low, self.start - self.low),
            (self.high - 0.5 - places, self.high - self.stop),
        )
        fades = [np.sin(np.pi / 2 * np.clip(at / max(2 * overlap, 0.5), 0, 1)) ** 2 for at, overlap in ends]
        return np.asarray(fades[0] * fades[1])


def cut_lines(begins: np.ndarray, numbers: np.ndarray, tiling: Tiling) -> list[Span]:
    """The tiles of lines that start where `begins` is true.

    A line is cut where its traces' `numbers` are a multiple of the size, unless that is near one of its ends.

    >>> [tuple(span) for span in cut_lines(np.isin(np.arange(20), [0, 15]), np.arange(20), Tiling(8, 1))]
    [(0, 0, 8, 9), (7, 8, 15, 15), (15, 15, 20, 20)]
    """
    ends = np.append(np.flatnonzero(begins), begins.size)
    cuts = np.flatnonzero(numbers % tiling.size == 0)
    line = np.searchsorted(ends, cuts, "right")
    cuts = cuts[2 * np.minimum(cuts - ends[line - 1], ends[line] - cuts) >= tiling.size]
    edges = np.union1d(ends, cuts)
    reach = tiling.overlap * np.isin(edges, cuts)
    spans = zip(edges[:-1] - reach[:-1], edges[:-1], edges[1:], edges[1:] + reach[1:], strict=True)
    return [Span(*map(int, span)) for span in spans]


def reaches(spans: Sequence[Span]) -> tuple[np.ndarray, np.ndarray]:
    """For each trace, how many traces its tile has before it and after it."""
    low, start, stop, high = np.array(spans, np.int64).reshape(-1, 4).T
    places = np.arange(stop[-1] if spans else 0)
    return places - np.repeat(low, stop - start), np.repeat(high, stop - start) - 1 - places


class StoredSpans:
    """The tiles along one dim of a result, found from its `reaches` as they are needed."""

    def __init__(self, before: xr.Variable, after: xr.Variable) -> None:
        self._readers = [Reader(each.to_base_variable(), each.dims[0]) for each in (before, after)]
        self._size = before.size
        self._found: list[Span] = []

    def at(self, place: int) -> Span | None:
        """The one that owns a trace, if all of it is there."""
        span = next((span for span in self._found if span.start <= place < span.stop), None)
        if not span and (span := self._find(place)):
            self._found = [span, *self._found[:_REMEMBERED]]
        return span

    def reaching(self, places: np.ndarray, overlapping: bool) -> list[Span]:
        """Those that own these rising places, and with `overlapping` those that only reach them."""
        found = []
        while places.size:
            span = self.at(int(places[0]))
            count = (
                int(np.searchsorted(places, span.stop))
                if span
                else int(np.searchsorted(places, places[0], "right"))
            )
            if span and overlapping and places[0] < 2 * span.start - span.low:
                found.append(self.at(span.start - 1))
            found.append(span)
            if span and overlapping and places[count - 1] >= 2 * span.stop - span.high:
                found.append(self.at(span.stop))
            places = places[count:]
        return list(dict.fromkeys(filter(None, found)))

    def _read(self, start: int, stop: int) -> np.ndarray:
        return np.concatenate([read(np.zeros(1, np.int64), start, stop) for read in self._readers])

    def _find(self, place: int) -> Span | None:
        before, after = self._read(place, place + 1)[:, 0]
        if not (0 <= before <= place and 0 <= after < self._size - place):
            return None
        low, high = int(place - before), int(place + after + 1)
        before, after = self._read(low, high)
        own = np.flatnonzero((before == np.arange(high - low)) & (after == np.arange(high - low)[::-1]))
        start, stop = int(own[0]), int(own[-1]) + 1
        # A neighbour reaches as far into this tile as this one does into it.
        meets = (not start or after[start - 1] == start) and (
            low + stop == high or before[stop] == high - low - stop
        )
        return Span(low, low + start, low + stop, high) if meets and own.size == stop - start else None
