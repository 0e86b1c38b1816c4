"""The power of a trace's noise, from short periodograms and unmoved by events, and whitening by it."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from chirpflow.errors import InputError
from chirpflow.kernels.conditioning.filters import SAMPLES_PER_TERM, filter_stretches, transforms
from chirpflow.kernels.conditioning.stretches import PIECE, ROUNDING, SURVEYED, Read, excerpts, without_line

# Unless it is given, a segment is at most this part of the trace, and within these numbers of samples.
_PARTS = 16
_USUAL = (64, 8192)
# Sixteen segments are held at once.
_LONGEST = 2**20
# With fewer segments than this, an event in one could not be told from the noise in the others.
_FEWEST_SEGMENTS = 7
# A predictor needs about as long a memory as the filter to carry narrow lines on. This bounds its cost.
_HIGHEST_ORDER = 2048
# A line has this many times the median power of so many bins around it.
_LINE = 3.0
_NEIGHBOURS = 9
# Power this far below the strongest is the rounding of float64, and is raised no further.
_FLOOR = 1e-26

_SHORTEST = 8  # samples in a segment

# Noise passes this many times its mean power in one periodogram of 400. More than that is taken for an event.
_OUTLIER = 6.0
_MEAN_OF_THE_REST = 1 - _OUTLIER / math.expm1(_OUTLIER)

# White noise is measured in cells of time and frequency: so many neighbouring bins of a segment so long.
_CELL = (12, 128)
# The share of the cells that is trusted to hold nothing else. An anti-alias filter empties fewer than this.
_QUIET = 0.25


@dataclass(frozen=True)
class Whiten:
    """Gives the noise a flat spectrum and a variance of 1. `segment` is in the unit of the interval."""

    segment: float | None

    def length(self, samples: int, interval: float) -> int:
        """The samples in a segment, and in the filter."""
        if self.segment is not None:
            return max(_SHORTEST, 2 * math.ceil(min(self.segment / interval, samples) / 2 - 1e-3))
        return min(1 << (max(samples // _PARTS, _USUAL[0]).bit_length() - 1), _USUAL[1])

    def reach(self, samples: int, interval: float) -> int:
        length = self.length(samples, interval)
        if self.segment is not None and self.segment / interval < _SHORTEST - 0.5:
            raise InputError(
                f"whiten: segment={self.segment:g} is less than {_SHORTEST} samples, which are "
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
        length = self.length(samples, interval)
        parts = excerpts(read, samples, max(PIECE, 4 * length), max(SURVEYED, _PARTS * length))
        if not parts:
            return np.zeros(length // 2)
        taps = np.zeros(length // 2, parts[0].dtype)
        peak = max(np.abs(part).max() for part in parts)
        parts = [part / peak for part in parts]
        powers = _periodograms(parts, length, _FEWEST_SEGMENTS)
        if len(powers):
            gain = _flattening(_noise_power(powers))
            gain[0] = 0  # a segment has lost its line, so it says nothing of slower changes
        elif max(map(len, parts)) < 2 * _SHORTEST:
            # Too short for a spectrum: all that can be known is the level.
            gain = np.full(
                _SHORTEST if np.iscomplexobj(taps) else _SHORTEST // 2 + 1,
                1 / np.concatenate([p - p.mean() for p in parts]).std(),
            )
        else:
            return taps
        response = transforms(taps)[1](gain)
        half = response.size // 2
        window = _hann(2 * half)[half:]
        response = response[:half] * window
        # The window lets a little of zero frequency back in, and an offset can be any size.
        response -= window * (2 * response.sum() - response[0]).real / (2 * window.sum() - window[0])
        taps[:half] = response / peak
        return taps

    def apply(
        self, piece: np.ndarray, start: int, samples: int, interval: float, statistics: np.ndarray
    ) -> np.ndarray:
        half = self.length(samples, interval) // 2
        cuts = start > 0, start + piece.size < samples
        return filter_stretches(
            piece, cuts, partial(_gain, statistics[:half].astype(piece.dtype)), half, _order(2 * half)
        )


def _flattening(power: np.ndarray) -> np.ndarray:
    """The gain for noise of this spectrum, with its narrow lines pushed below the rest.

    A steady tone that was only brought level would still add up from segment to segment, and be found.
    """
    power = np.maximum(power, _FLOOR * power.max())
    excess = power / ndimage.median_filter(power, _NEIGHBOURS, mode="nearest")
    return power**-0.5 / np.maximum(excess / _LINE, 1)


def _order(length: int) -> int:
    return min(max(length // 2, 16), _HIGHEST_ORDER)


def _gain(taps: np.ndarray, length: int) -> np.ndarray:
    wrapped = np.pad(taps, (0, -taps.size % length)).reshape(-1, length).sum(axis=0)
    gain = 2 * transforms(taps)[0](wrapped).real - taps[0].real
    gain[0] = 0
    return gain


def _periodograms(parts: list[np.ndarray], length: int, fewest: int) -> np.ndarray:
    """A row for each half-overlapping segment of `parts`, in which white noise has its variance as mean.

    Segments have `length` samples, an even number. It is halved until there are `fewest` segments, which
    hold at least half of the samples. Each loses its line, and one with nothing else in it is left out.
    """
    sizes = np.array([part.size for part in parts])
    while length >= 2 * _SHORTEST:
        long = sizes[sizes >= length]
        if (long // (length // 2) - 1).sum() >= fewest and 2 * long.sum() >= sizes.sum():
            break
        length = length // 4 * 2
    segments = np.concatenate(
        [np.empty((0, length), parts[0].dtype)]
        + [sliding_window_view(part, length)[:: length // 2] for part in parts if part.size >= length]
    )
    rest = without_line(segments)[0]
    live = np.abs(rest).max(axis=1) > ROUNDING * np.abs(segments).max(axis=1)
    window = _hann(length)
    spectra = transforms(rest)[0](rest[live] * window)
    return (spectra.real**2 + spectra.imag**2) / (window**2).sum()


def _hann(length: int) -> np.ndarray:
    """The periodic Hann window."""
    return np.sin(np.pi * np.arange(length) / length) ** 2


def _noise_power(powers: np.ndarray) -> np.ndarray:
    """The mean of each column without its outliers, which are found from the median.

    The median alone scatters twice as much, and where it fell short, whitening would leave a false tone.
    """
    level = np.median(powers, axis=0) / math.log(2)
    for _ in range(3):
        usual = powers <= _OUTLIER * level
        level = (powers * usual).sum(axis=0) / usual.sum(axis=0) / _MEAN_OF_THE_REST
    return level


def white_power(parts: list[np.ndarray]) -> float:
    """The variance of the white noise in `parts`, from their quieter cells, or 0 if they are too short."""
    # The lowest two bins lost power with the segment's line, and the last is real.
    powers = _periodograms(parts, _CELL[1], 3)[:, 2:-1]
    if not powers.size:
        return 0.0
    bins = min(_CELL[0], powers.shape[1])
    cells = sliding_window_view(powers, bins, axis=1)[:, :: max(bins // 2, 1)].mean(axis=-1)
    # A cell's power has nearly a gamma law. Under a Hann window, bins one and two apart correlate.
    shape = bins**2 / (bins + 2 * (bins - 1) * 4 / 9 + 2 * (bins - 2) / 36)
    return float(np.quantile(cells, _QUIET) * shape / special.gammaincinv(shape, _QUIET))
