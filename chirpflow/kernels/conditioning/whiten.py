"""Division by the amplitude spectrum of a trace's own noise."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from chirpflow.errors import InputError
from chirpflow.kernels.conditioning.filtering import SAMPLES_PER_TERM, filter_stretches
from chirpflow.kernels.conditioning.power import SHORTEST, hann, noise_power, periodograms
from chirpflow.kernels.conditioning.stretches import PIECE, SURVEYED, Read, excerpts

# Unless it is given, a segment is at most this part of the trace, and within these numbers of samples.
_PARTS = 16
_USUAL = (64, 8192)
# Sixteen segments are held at once.
_LONGEST = 2**20
# With fewer segments than this, an event in one could not be told from the noise in the others.
FEWEST_SEGMENTS = 7
# A predictor needs about as long a memory as the filter to carry narrow lines on. This bounds its cost.
_HIGHEST_ORDER = 2048
# A line has this many times the median power of so many bins around it.
_LINE = 3.0
_NEIGHBOURS = 9
# Power this far below the strongest is the rounding of float64, and is raised no further.
_FLOOR = 1e-26


@dataclass(frozen=True)
class Whiten:
    """Gives the noise a flat spectrum and a variance of 1. `segment` is in the unit of the interval."""

    segment: float | None

    def length(self, samples: int, interval: float) -> int:
        """The samples in a segment, and in the filter."""
        if self.segment is not None:
            return max(SHORTEST, 2 * math.ceil(min(self.segment / interval, samples) / 2 - 1e-3))
        return min(1 << (max(samples // _PARTS, _USUAL[0]).bit_length() - 1), _USUAL[1])

    def reach(self, samples: int, interval: float) -> int:
        length = self.length(samples, interval)
        if self.segment is not None and self.segment / interval < SHORTEST - 0.5:
            raise InputError(
                f"whiten: segment={self.segment:g} is less than {SHORTEST} samples, which are "
                f"{interval:.6g} apart; lengthen it or leave it out"
            )
        if length > _LONGEST:
            raise InputError(
                f"whiten: segment={self.segment:g} is more than {_LONGEST:,} samples, which are "
                f"{interval:.6g} apart; shorten it or leave it out"
            )
        return min(samples, max(length // 2, SAMPLES_PER_TERM * _order(length)))

    def survey(self, read: Read, samples: int, interval: float) -> np.ndarray:
        """The filter's impulse response, from its centre on."""
        from scipy import fft

        length = self.length(samples, interval)
        taps = np.zeros(length // 2)
        parts = excerpts(read, samples, max(PIECE, 4 * length), max(SURVEYED, _PARTS * length))
        if not parts:
            return taps
        peak = max(np.abs(part).max() for part in parts)
        parts = [part / peak for part in parts]
        powers = periodograms(parts, length, FEWEST_SEGMENTS)
        if len(powers):
            gain = _flattening(noise_power(powers))
            gain[0] = 0  # a segment has lost its line, so it says nothing of slower changes
        elif max(map(len, parts)) < 2 * SHORTEST:
            # Too short for a spectrum: all that can be known is the level.
            gain = np.full(SHORTEST // 2 + 1, 1 / np.concatenate([p - p.mean() for p in parts]).std())
        else:
            return taps
        half = gain.size - 1
        window = hann(2 * half)[half:]
        response = fft.irfft(gain)[:half] * window
        # The window lets a little of zero frequency back in, and an offset can be any size.
        response -= window * (2 * response.sum() - response[0]) / (2 * window.sum() - window[0])
        taps[:half] = response / peak
        return taps

    def apply(
        self, piece: np.ndarray, start: int, samples: int, interval: float, statistics: np.ndarray
    ) -> np.ndarray:
        half = self.length(samples, interval) // 2
        cuts = start > 0, start + piece.size < samples
        return filter_stretches(piece, cuts, partial(_gain, statistics[:half]), half, _order(2 * half))


def _flattening(power: np.ndarray) -> np.ndarray:
    """The gain for noise of this spectrum, with its narrow lines pushed below the rest.

    A steady tone that was only brought level would still add up from segment to segment, and be found.
    """
    from scipy.ndimage import median_filter

    power = np.maximum(power, _FLOOR * power.max())
    excess = power / median_filter(power, _NEIGHBOURS, mode="nearest")
    return power**-0.5 / np.maximum(excess / _LINE, 1)


def _order(length: int) -> int:
    return min(max(length // 2, 16), _HIGHEST_ORDER)


def _gain(taps: np.ndarray, length: int) -> np.ndarray:
    from scipy import fft

    wrapped = np.bincount(np.arange(taps.size) % length, taps, length)
    gain = 2 * fft.rfft(wrapped).real - taps[0]
    gain[0] = 0
    return gain
