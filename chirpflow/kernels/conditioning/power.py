"""The power of a trace's noise, from short periodograms and unmoved by the events among them."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from chirpflow.kernels.conditioning.stretches import ROUNDING, centred, line

SHORTEST = 8  # samples in a segment

# Noise passes this many times its mean power in one periodogram of 400. More than that is taken for an event.
_OUTLIER = 6.0
_MEAN_OF_THE_REST = 1 - _OUTLIER / math.expm1(_OUTLIER)

# White noise is measured in cells of time and frequency: so many neighbouring bins of a segment so long.
_CELL = (12, 128)
# The share of the cells that is trusted to hold nothing else. An anti-alias filter empties fewer than this.
_QUIET = 0.25


def periodograms(parts: list[np.ndarray], length: int, fewest: int) -> np.ndarray:
    """A row for each half-overlapping segment of `parts`, in which white noise has its variance as mean.

    Segments have `length` samples, an even number. It is halved until there are `fewest` segments, which
    hold at least half of the samples. Each loses its line, and one with nothing else in it is left out.
    """
    from scipy import fft

    sizes = np.array([part.size for part in parts])
    while length >= 2 * SHORTEST:
        long = sizes[sizes >= length]
        if (long // (length // 2) - 1).sum() >= fewest and 2 * long.sum() >= sizes.sum():
            break
        length = length // 4 * 2
    segments = np.concatenate(
        [np.empty((0, length))]
        + [sliding_window_view(part, length)[:: length // 2] for part in parts if part.size >= length]
    )
    middle, slope = line(segments)
    rest = segments - middle - slope * centred(length)
    live = np.abs(rest).max(axis=1) > ROUNDING * np.abs(segments).max(axis=1)
    window = hann(length)
    spectra = fft.rfft(rest[live] * window)
    return (spectra.real**2 + spectra.imag**2) / (window**2).sum()


def hann(length: int) -> np.ndarray:
    """The periodic Hann window."""
    return np.sin(np.pi * np.arange(length) / length) ** 2


def noise_power(powers: np.ndarray) -> np.ndarray:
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
    from scipy.special import gammaincinv

    # The lowest two bins lost power with the segment's line, and the last is real.
    powers = periodograms(parts, _CELL[1], 3)[:, 2:-1]
    if not powers.size:
        return 0.0
    bins = min(_CELL[0], powers.shape[1])
    cells = sliding_window_view(powers, bins, axis=1)[:, :: max(bins // 2, 1)].mean(axis=-1)
    # A cell's power has nearly a gamma law. Under a Hann window, bins one and two apart correlate.
    shape = bins**2 / (bins + 2 * (bins - 1) * 4 / 9 + 2 * (bins - 2) / 36)
    return float(np.quantile(cells, _QUIET) * shape / gammaincinv(shape, _QUIET))
