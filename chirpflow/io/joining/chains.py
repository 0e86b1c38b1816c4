"""Pieces of one channel, in any order, as few traces as their times and samples allow."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from chirpflow.core.axis import rounded
from chirpflow.core.lazy import PIECE
from chirpflow.io.contents import Block

_SAME_RATE = 1e-4  # how far a measured rate may be from its channel's, as in libmseed
_MOST_OPEN = 16  # traces that a piece is held against, so that a stuck clock costs no more than that


def merged(pieces: Iterable[Block]) -> list[Block]:
    """The traces of these pieces, by time. Only samples that overlap are read.

    A piece goes on a trace if it begins where that ends, or if it repeats the samples up to there.
    Otherwise it begins a trace of its own, so a gap stays a gap and no sample is lost.
    """
    chains: list[_Chain] = []
    for piece in sorted(pieces, key=lambda piece: piece.start):
        nearest = sorted(chains[-_MOST_OPEN:], key=lambda chain: abs(chain.overlap(piece)))
        if not any(chain.takes(piece) for chain in nearest):
            chains.append(_Chain(piece))
    return [chain.block() for chain in chains]


def _seconds(later: Block, earlier: Block) -> float:
    apart = later.start - earlier.start
    return float(apart / np.timedelta64(1, "s") if isinstance(apart, np.timedelta64) else apart)


class _Chain:
    """Pieces that follow each other, on one even axis that is within half a sample of all their times."""

    def __init__(self, first: Block) -> None:
        self._pieces = [first]
        self._edges = [0, first.samples]  # the first sample that each piece adds, and the total
        self._bounds = self._intervals_for(first, 0)

    def overlap(self, piece: Block) -> int:
        """How many samples before the end the piece begins. Negative after a gap."""
        last = self._pieces[-1]
        return round(last.samples - _seconds(piece, last) / last.interval)

    def takes(self, piece: Block) -> bool:
        """Add the piece, if it belongs here."""
        at = self._edges[-1] - (shared := self.overlap(piece))
        low, high = self._intervals_for(piece, at)
        low, high = max(low, self._bounds[0]), min(high, self._bounds[1])
        if shared < 0 or at < 0 or low > high or not self._repeats(piece, at, min(shared, piece.samples)):
            return False
        if shared < piece.samples:
            self._pieces.append(piece)
            self._edges.append(at + piece.samples)
            self._bounds = low, high
        return True

    def _intervals_for(self, piece: Block, at: int) -> tuple[float, float]:
        """The least and the greatest interval that would suit the piece, if it began at that sample."""
        low, high = piece.interval * (1 - _SAME_RATE), piece.interval * (1 + _SAME_RATE)
        for own in (0, piece.samples - 1):
            if (sample := at + own) > 0:
                time = _seconds(piece, self._pieces[0]) + own * piece.interval
                low = max(low, (time - piece.interval / 2) / sample)
                high = min(high, (time + piece.interval / 2) / sample)
        return low, high

    def _repeats(self, piece: Block, at: int, count: int) -> bool:
        rows = np.arange(piece.traces)
        step = max(PIECE // piece.traces, 1)
        spans = ((low, min(low + step, count)) for low in range(0, count, step))
        return all(
            np.array_equal(self.read(rows, at + low, at + high), piece.read(rows, low, high), equal_nan=True)
            for low, high in spans
        )

    def read(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        parts = []
        for number in range(bisect_right(self._edges, start) - 1, bisect_left(self._edges, stop)):
            piece, first, end = self._pieces[number], *self._edges[number : number + 2]
            at = end - piece.samples
            parts.append(piece.read(rows, max(start, first) - at, min(stop, end) - at))
        return np.hstack(parts)

    def block(self) -> Block:
        if len(self._pieces) == 1:
            return self._pieces[0]
        dtype = np.result_type(*{piece.dtype for piece in self._pieces})
        first, samples = self._pieces[0], self._edges[-1]
        return replace(first, samples=samples, interval=self._interval(), dtype=dtype, read=self.read)

    def _interval(self) -> float:
        """That of the plainest rate among those stated. If the clock has drifted from them, the clock's."""
        stated, last = [piece.interval for piece in self._pieces], self._pieces[-1]
        low, high = max(min(stated), self._bounds[0]), min(max(stated), self._bounds[1])
        if low > high:
            measured = _seconds(last, self._pieces[0]) / max(self._edges[-1] - last.samples, 1)
            return float(np.clip(measured, *self._bounds))
        plain = (1 / rounded(2 / (low + high), digits) for digits in range(1, 16))
        return next((interval for interval in plain if low <= interval <= high), low)
