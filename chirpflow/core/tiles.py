"""How lines are cut into overlapping tiles, and how the tiles' fits are weighted where they meet.

A tile owns some traces, and is fitted on those and a few of its neighbours'. Each trace records how far its
own tile reaches before and after it. So the tiles can be found again from any part of a result.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np


class Tiling(NamedTuple):
    size: int  # the traces that a tile owns
    overlap: int  # and how many more it is fitted on, at either side

    @property
    def margin(self) -> int:
        """How far from a trace the labels may lie that decide which tile it is in."""
        return 2 * self.size


LINE = Tiling(256, 16)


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

    def weights(self) -> np.ndarray:
        """Its share in each of those. Where two tiles overlap, one fades out as the other fades in."""
        places = np.arange(self.high - self.low) + 0.5
        ends = (places, self.start - self.low), (places[::-1], self.high - self.stop)
        fades = [
            np.sin(np.pi / 2 * np.minimum(at / (2 * overlap), 1)) ** 2 for at, overlap in ends if overlap
        ]
        return np.asarray(np.prod([np.ones(places.size), *fades], axis=0))


def weights_of(tile: Sequence[Span]) -> np.ndarray:
    """The same for a tile that has a span along each of several dims."""
    return np.asarray(reduce(np.multiply.outer, (span.weights() for span in tile)))


def cut_lines(begins: np.ndarray, numbers: np.ndarray, tiling: Tiling) -> list[Span]:
    """The tiles of lines that start where `begins` is true.

    A line is cut where its traces' `numbers` are a multiple of the size, unless that is near one of its ends.

    >>> cut_lines(np.isin(np.arange(20), [0, 15]), np.arange(20), Tiling(8, 1))
    [Span(low=0, start=0, stop=8, high=9), Span(low=7, start=8, stop=15, high=15), Span(low=15, start=15, stop=20, high=20)]
    """  # noqa: E501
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


def span_at(read: Callable[[int, int], np.ndarray], size: int, place: int) -> Span | None:
    """The tile that owns a trace, if all of it is there. `read(start, stop)` gives both `reaches`."""
    before, after = read(place, place + 1)[:, 0]
    if not (0 <= before <= place and 0 <= after < size - place):
        return None
    low, high = int(place - before), int(place + after + 1)
    before, after = read(low, high)
    own = np.flatnonzero((before == np.arange(high - low)) & (after == np.arange(high - low)[::-1]))
    first, last = int(own[0]), int(own[-1]) + 1
    # A neighbour reaches as far into this tile as this one does into it.
    meets = (not first or after[first - 1] == first) and (
        low + last == high or before[last] == high - low - last
    )
    return Span(low, low + first, low + last, high) if meets and own.size == last - first else None
