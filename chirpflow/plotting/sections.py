"""Records that may differ in delay, length and rate, on one grid of times."""

from dataclasses import dataclass

import numpy as np

from chirpflow.core.lazy import PIECE
from chirpflow.plotting.excerpt import Excerpt
from chirpflow.plotting.scales import TimeScale

# A grid has a cell for each sample up to this many. Past that it has about one for each pixel.
_MOST_CELLS = 2048
_REACH = 3.5  # durations from its centre, within which a chirp has all but a millionth of its energy


@dataclass(frozen=True)
class Grid:
    excerpt: Excerpt
    scale: TimeScale
    offsets: np.ndarray  # of each record's first sample
    low: float
    high: float
    cells: int
    coarse: bool  # whether a cell stands for several samples

    @classmethod
    def of(cls, excerpt: Excerpt, pixels: int) -> "Grid":
        scale, offsets, low, high = excerpt.timeline()
        cells = round((high - low) / excerpt.interval.min())
        coarse = cells > _MOST_CELLS
        return cls(excerpt, scale, offsets, low, high, pixels if coarse else cells, coarse)

    @property
    def step(self) -> float:
        return (self.high - self.low) / self.cells

    def times(self, at: int | np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Of samples of the records at those places, counted from each record's first."""
        return np.asarray(self.offsets[at] + samples * self.excerpt.interval[at])

    def column(self, at: int, values: np.ndarray) -> np.ndarray:
        """A record's excerpt: in each cell its largest swing, or else the nearest sample. NaN outside it."""
        edges = self.low + self.step * np.arange(self.cells + 1) - self.offsets[at]
        edges = edges / self.excerpt.interval[at] - self.excerpt.start[at]
        nearest = np.rint((edges[:-1] + edges[1:]) / 2).astype(np.int64)
        inside = (nearest >= 0) & (nearest < values.size)
        column = np.where(inside, values[nearest.clip(0, values.size - 1)], np.nan)
        if self.coarse:
            firsts = np.ceil(edges).clip(0, values.size).astype(np.int64)
            if (full := np.diff(firsts) > 0).any():
                least, most = (extreme.reduceat(values, firsts[:-1][full]) for extreme in (np.fmin, np.fmax))
                column[full] = np.where(most >= -least, most, least)
        return column

    def frequencies(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(record, cell): the chirps' power, their mean frequency by that weight, and each record's count.

        A chirp that is shorter than a cell is spread over it, so that none is missed.
        """
        size = self.excerpt.numbers.size
        power, moment = np.zeros((2, size * self.cells))
        counts = np.zeros(size, np.int64)
        for chirps in self.excerpt.chirps():
            at = chirps["at"]
            counts += np.bincount(at[chirps["shown"]], minlength=size)
            centre, first, last = (
                (self.times(at, samples) - self.low) / self.step - 0.5
                for samples in (chirps["time"], chirps["first"] - 0.5, chirps["last"] - 0.5)
            )
            spread = np.maximum(chirps["duration"] / self.step, 0.5)
            height = chirps["amplitude"] ** 2 * chirps["duration"] / self.step / spread
            sweep = chirps["rate"] * chirps["duration"] / spread  # in a cell
            start = (
                np.rint(np.maximum(centre - _REACH * spread, first + 1e-6)).clip(0, self.cells).astype(int)
            )
            stop = (np.rint(np.minimum(centre + _REACH * spread, last - 1e-6)) + 1).clip(start, self.cells)
            lengths = stop.astype(int) - start
            cuts = np.searchsorted(np.cumsum(lengths), np.arange(PIECE, lengths.sum(), PIECE))
            for some in np.split(np.arange(at.size), cuts):
                k = np.repeat(some, lengths[some])
                cell = start[k] + np.arange(k.size) - np.searchsorted(k, k)
                weight = height[k] * np.exp(-(((cell - centre[k]) / spread[k]) ** 2))
                # A sweep that passes zero or Nyquist goes on as its mirror image.
                cycles = (chirps["frequency"][k] + sweep[k] * (cell - centre[k])) * self.excerpt.interval[
                    at[k]
                ]
                frequency = np.abs(cycles - np.rint(cycles)) / self.excerpt.interval[at[k]]
                power += np.bincount(at[k] * self.cells + cell, weight, power.size)
                moment += np.bincount(at[k] * self.cells + cell, weight * frequency, power.size)
        mean = np.divide(moment, power, out=np.full_like(power, np.nan), where=power > 0)
        return power.reshape(size, -1), mean.reshape(size, -1), counts
