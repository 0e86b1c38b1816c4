"""Basis pursuit denoising (section 5.2) in a union of local cosine bases.

It minimises |x - F c|^2 / 2 + THRESHOLD level |c|_1 over the coefficients c, and gives F c. The first term
counts only the samples that exist, so nothing is assumed about gaps or about what lies past the ends.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from chirpflow.kernels.compiled import entry
from chirpflow.kernels.conditioning.noise import white_power
from chirpflow.kernels.conditioning.stretches import Read, excerpts

# The hop of each orthonormal basis, in samples. Its atoms are twice as long.
HOPS = (2, 8, 32, 128, 512)
# In noise levels. The usual sqrt(2 log atoms), 4 and more, shrinks the signal by more than it gains in noise,
# and would treat a record and its windows differently.
THRESHOLD = 2.5
# Overlapping atoms hand an influence on without end, but over this many samples it falls below TOLERANCE.
_REACH = 4 * HOPS[-1]
# Solved this many samples at a time, so that a quiet part neither waits for an event nor hides its error.
_TILE = 2**14
# The search ends when the result is proved to be this close to the minimum's, as an RMS in noise levels.
TOLERANCE = 0.05
_CHECK_EVERY = 10
_MOST_ITERATIONS = 500
# These two set the pace of the search, and not where it ends.
_PENALTY = 2.0
_RELAXATION = 1.8
# Noise this far below the peak is not worth a search, which would also be at its slowest.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Denoise:
    """Removes white noise whose standard deviation is `noise_level`, or is estimated."""

    noise_level: float | None

    def reach(self, samples: int, interval: float) -> int:
        return min(samples, _REACH)

    def survey(self, read: Read, samples: int, interval: float) -> np.ndarray:
        """The noise level, and the mean, which the cosines would have to spend coefficients on."""
        parts = excerpts(read, samples)
        if not parts:
            return np.zeros(2)
        peak = max(np.abs(part).max() for part in parts)
        parts = [part / peak for part in parts]
        level = peak * math.sqrt(white_power(parts)) if self.noise_level is None else self.noise_level
        return np.array([level, peak * np.concatenate(parts).mean()])

    def apply(
        self, piece: np.ndarray, start: int, samples: int, interval: float, statistics: np.ndarray
    ) -> np.ndarray:
        level, mean = statistics[:2]
        result = np.empty(piece.size)
        for edge in range(-(start % _TILE), piece.size, _TILE):
            first, stop, low = max(edge, 0), edge + _TILE, max(edge - _REACH, 0)
            tile = _denoised(piece[low : stop + _REACH], start + low, level, mean)
            result[first:stop] = tile[first - low : stop - low]
        return result


def _denoised(piece: np.ndarray, start: int, level: float, mean: float) -> np.ndarray:
    known = np.isfinite(piece)
    result = np.where(known, piece, np.nan)
    if not level > _NEGLIGIBLE * np.abs(result - mean).max(where=known, initial=0) > 0:
        return result
    # The atoms lie on a grid from the trace's first sample, with room for those that cross the ends.
    hop = HOPS[-1]
    first = hop + start % hop
    places = first + np.flatnonzero(known)
    x, mask = np.zeros((2, hop * (-(-(first + piece.size) // hop) + 1)))
    x[places], mask[places] = (piece[known] - mean) / level, 1
    result[known] = mean + level * synthesise(pursue(x, mask))[places]
    return result


def pursue(x: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The coefficients, a row for each basis, for `x` in noise of level 1 and known where `mask` is 1.

    This is the alternating direction method of multipliers. The frame is tight, so that its least-squares
    step is a division.
    """
    split = analyse(x)
    if np.abs(split).max() <= THRESHOLD:
        return np.zeros_like(split)
    allowed = TOLERANCE**2 * mask.sum() / 2
    penalty = _PENALTY * THRESHOLD / np.abs(split)[np.abs(split) > THRESHOLD].mean()
    split /= len(HOPS)
    for iteration in range(1, _MOST_ITERATIONS + 1):
        excess = np.clip(split, -THRESHOLD / penalty, THRESHOLD / penalty)
        sparse = split - excess
        if iteration % _CHECK_EVERY == 0 and _duality_gap(x, mask, sparse) <= allowed:
            return sparse
        step = analyse(mask * (x - synthesise(sparse - excess)) / (penalty + len(HOPS))) - excess
        split += _RELAXATION * step
    # Only very weak noise takes this long. The least-squares step errs on the side of the samples.
    return sparse + step


def _duality_gap(x: np.ndarray, mask: np.ndarray, sparse: np.ndarray) -> float:
    """A bound on half the squared distance from the signal of `sparse` to that of the minimum."""
    residual = mask * (x - synthesise(sparse))
    overlaps = analyse(residual)
    shrink = THRESHOLD / max(np.abs(overlaps).max(), THRESHOLD)
    slack = (THRESHOLD * np.abs(sparse) - shrink * overlaps * sparse).sum()
    return float(slack + (1 - shrink) ** 2 * (residual**2).sum() / 2)


def analyse(x: np.ndarray) -> np.ndarray:
    """The inner products of `x` with the atoms, a row for each basis: its MDCT with the Vorbis window."""
    rows = np.tile(x, (len(HOPS), 1))
    for row, hop in zip(rows, HOPS, strict=True):
        _fold(row, hop, 1.0)
        row[:] = fft.dct(row.reshape(-1, hop), 4, norm="ortho").ravel()
    return rows


def synthesise(coefficients: np.ndarray) -> np.ndarray:
    """The sum of the atoms."""
    x = np.zeros(coefficients.shape[1])
    for row, hop in zip(coefficients, HOPS, strict=True):
        part = fft.dct(row.reshape(-1, hop), 4, norm="ortho").ravel()
        _fold(part, hop, -1.0)
        x += part
    return x


@entry
def _fold(x: np.ndarray, hop: int, direction: float) -> None:
    """Rotate the pairs of samples about each multiple of `hop`, which overlaps the blocks' cosines."""
    for i in range(hop // 2):
        angle = math.pi / 4 * (1 - math.sin(math.pi / 2 * (2 * i + 1) / hop))
        cos, sin = math.cos(angle), direction * math.sin(angle)
        for edge in range(hop, x.size, hop):
            after, before = x[edge + i], x[edge - 1 - i]
            x[edge + i], x[edge - 1 - i] = cos * after + sin * before, cos * before - sin * after
