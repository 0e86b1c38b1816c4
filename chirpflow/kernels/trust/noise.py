"""The noise under some chirps, judged from what they left: a smooth spectrum times a smooth level in time."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from chirpflow.kernels.trust.shapes import Shapes

# Independent numbers that a value of the spectrum, and of the level, is the mean of. With more, a standard
# error is itself surer, but it follows the noise's colour and its bursts less closely.
IN_SPECTRUM, IN_LEVEL = 40, 100
TAKEN = 6  # numbers that a chirp takes out of the noise around it
PICKED = 15  # and those that it takes if it is itself noise, which the search picked for its size
LEAST_LEFT = 0.1  # share of the noise that is taken to be left, where chirps crowd
TAPER = 0.05  # share of the trace at each end, so that strong low frequencies do not leak into weak ones


class Noise(NamedTuple):
    level: np.ndarray  # (channel, sample): its size there, over its size in the whole trace
    power: np.ndarray  # (channel, frequency): its variance in a sample, if it were white at that strength
    frequency: np.ndarray  # cycles a sample, rising
    doubt: np.ndarray  # (chirp,): how many times stronger it is under each, if the chirps around it are noise


def estimate(residual: np.ndarray, shapes: Shapes) -> Noise:
    """From the (channel, sample) that the chirps left."""
    (channels, samples), iq = residual.shape, shapes.iq
    taken, parts = 2 + (TAKEN - 2) / channels, 1 + iq  # the channels share a chirp's shape
    frequency = fft.fftshift(fft.fftfreq(samples)) if iq else fft.rfftfreq(samples)
    ends = np.minimum(np.arange(samples) + 0.5, samples - 0.5 - np.arange(samples)) / (TAPER * samples)
    taper = np.sin(np.pi / 2 * np.minimum(ends, 1))
    spectrum = fft.fftshift(fft.fft(residual * taper), axes=1) if iq else fft.rfft(residual * taper)
    width = np.hypot(1 / shapes.seen, shapes.rate * shapes.seen) / (2 * np.pi) * samples
    centre = (shapes.omega / (2 * np.pi) - frequency[0]) * samples
    left = _left(frequency.size, centre, width, taken / 2)
    power = _smoothed(np.abs(spectrum) ** 2 / (taper**2).sum(), left, IN_SPECTRUM / 2)
    least = _left(frequency.size, centre, width, (taken + PICKED - TAKEN) / 2)
    around = np.clip(centre, 0, left.size - 1) + np.outer([-1, 1], width + IN_SPECTRUM / 4)
    bands = [slice(*ends) for ends in np.maximum(around.T, 0).astype(int)]
    doubt = np.array([left[band].sum() / least[band].sum() for band in bands])
    # Noise in a narrow band has fewer independent numbers than it has samples.
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.nan_to_num(power.mean(axis=1) ** 2 / (power**2).mean(axis=1), nan=1.0).mean()
        left = _left(samples, shapes.time, shapes.seen, taken / parts)
        level = _smoothed(np.abs(residual) ** 2, left, IN_LEVEL / parts / share)
        level = np.nan_to_num(level / level.mean(axis=1, keepdims=True), nan=1.0)
    return Noise(np.sqrt(level), power, frequency, doubt)


def _left(size: int, centres: np.ndarray, widths: np.ndarray, taken: float) -> np.ndarray:
    """The share of the noise that the chirps leave in each of `size` cells, if each takes `taken` of them."""
    gone = np.zeros(size)
    # A chirp and its two derivatives lie, together, 1.5 times as wide in variance as its envelope.
    for centre, width in zip(np.clip(centres, 0, size - 1), np.maximum(1.22 * widths, 1), strict=True):
        cells = np.arange(max(int(centre - 3 * width), 0), min(int(centre + 3 * width) + 1, size))
        bell = np.exp(-(((cells - centre) / width) ** 2) / 2)
        gone[cells] += taken * bell / bell.sum()
    return np.maximum(1 - gone, LEAST_LEFT)


def _smoothed(squares: np.ndarray, left: np.ndarray, cells: float) -> np.ndarray:
    """Each row's running mean, over as many cells as have the noise of `cells` whole ones left in them."""
    edges = np.concatenate([[0], np.cumsum(left)])
    cells = min(cells, edges[-1])
    low = np.clip(edges[1:] - (left + cells) / 2, 0, edges[-1] - cells)
    start = np.searchsorted(edges, low, "right") - 1
    stop = np.clip(np.searchsorted(edges, low + cells), start + 1, left.size)
    sums = np.pad(np.cumsum(squares, axis=1), ((0, 0), (1, 0)))
    return np.asarray((sums[:, stop] - sums[:, start]) / (edges[stop] - edges[start]))
