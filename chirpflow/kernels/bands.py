"""Maps of time and frequency: each chirp's complex waveform times its amplitude spectrum, summed."""

import math

import numpy as np

from chirpflow.kernels.compiled import entry, inlined, inner
from chirpflow.kernels.paper.waveform import shape_in_time
from chirpflow.kernels.refined.chirp import Chirp
from chirpflow.kernels.refined.lanes import WIDTH, Lanes, aligned, filled, load, load_pair, store
from chirpflow.kernels.refined.wave import Span, evaluate, exponential
from chirpflow.kernels.result import DELAY, OMEGA, SIGMA

REACH = 4.8  # durations and bandwidths: a chirp is below 1e-5 beyond
# The peak is sought among frequencies that lie this far apart, as a ratio, and then between them.
PEAK_RATIO = 1.2
PEAK_REACH = 3.2  # enough to find it
LOWEST_PEAK = 1e-3  # radians a sample


def band_amplitudes(chirps: np.ndarray, samples: int, interval: float, frequencies: np.ndarray) -> np.ndarray:
    """(trace, time, frequency) for (trace, chirp, 6). A chirp's spectrum has unit area over frequency."""
    omega = 2 * np.pi * interval * np.asarray(frequencies, float)
    return _maps(chirps, samples, interval, omega, 0.0).transpose(0, 2, 1)


def band_peaks(chirps: np.ndarray, samples: int, interval: float) -> np.ndarray:
    """(trace, time, 2): the frequency at which that map is largest, or NaN, and its value there."""
    lowest = max(LOWEST_PEAK, 1 / samples)
    grid = np.pi * PEAK_RATIO ** np.arange(-math.ceil(math.log(np.pi / lowest, PEAK_RATIO)), 2)
    found = np.empty((len(chirps), samples, 2))
    for trace, own in zip(found, chirps[:, None], strict=True):
        # A narrow spectrum is widened, or it could lie between two frequencies unseen.
        sizes = _maps(own, samples, interval, grid, (PEAK_RATIO - 1) / 2)[0]
        best = sizes.argmax(axis=0).clip(1, grid.size - 2) + np.arange(-1, 2)[:, None]
        (x0, x1, x2), (y0, y1, y2) = grid[best], np.log(np.take_along_axis(sizes, best, 0) + 1e-300)
        # The logarithm of one chirp's spectrum is a parabola, so for that this is exact.
        rise, fall = (y1 - y0) / (x1 - x0), (y2 - y1) / (x2 - x1)
        top = (x0 + x1 + (x2 - x0) * rise / np.maximum(rise - fall, 1e-9)) / 2
        omega = top.clip(np.where(x0 > grid[0], x0, 0), np.minimum(x2, np.pi))
        trace[:, 1] = _maps(own, samples, interval, np.zeros(1), 0.0, omega)[0, 0]
        trace[:, 0] = np.where(trace[:, 1] > 0, omega / (2 * np.pi * interval), np.nan)
    return found


def _maps(
    chirps: np.ndarray,
    samples: int,
    interval: float,
    omega: np.ndarray,
    blur: float,
    varying: np.ndarray | None = None,
) -> np.ndarray:
    """(trace, frequency, time). With `varying`, each time has its own frequency."""
    stride = WIDTH * ((samples // WIDTH + 2) | 1)
    each = aligned(stride if varying is not None else 0)
    each[:samples] = 0 if varying is None else varying
    maps = np.empty((len(chirps), omega.size, samples))
    sums = aligned(2 * omega.size * stride).reshape(omega.size, 2, stride)
    chirps = np.ascontiguousarray(chirps, np.float64)
    _map_each(chirps, float(interval), omega, blur, each, aligned(2 * stride), sums, maps)
    return maps


@inlined
def _add(sums: np.ndarray, at: int, stride: int, re: Lanes, im: Lanes) -> None:
    store(sums, at, load(sums, at) + re)
    store(sums, at + stride, load(sums, at + stride) + im)


@inner
def _add_chirp(
    wave: np.ndarray,
    span: Span,
    centre: float,
    width: float,
    reach: float,
    omega: np.ndarray,
    each: np.ndarray,
    sums: np.ndarray,
) -> None:
    stride = sums.shape[2]
    for band in range(len(omega)):
        apart = (omega[band] - centre) / width
        if abs(apart) > reach and not len(each):
            continue
        weight = filled(math.exp(-0.5 * apart * apart) / width)
        for block in range(span.blocks):
            at = span.start + WIDTH * block
            if len(each):
                v = (load(each, at) - centre) * (1 / width)
                weight = exponential(-0.5 * v * v, filled(0.0))[0] * (1 / width)
            re, im = load_pair(wave, block)
            _add(sums, 2 * band * stride + at, stride, weight * re, weight * im)


@entry
def _map_each(
    chirps: np.ndarray,
    interval: float,
    omega: np.ndarray,
    blur: float,
    each: np.ndarray,
    wave: np.ndarray,
    sums: np.ndarray,
    maps: np.ndarray,
) -> None:
    reach = PEAK_REACH if blur else REACH
    samples, shapes = maps.shape[2], np.empty((chirps.shape[1], 4))
    for trace in range(len(chirps)):
        # The sums are in float32, and so in units of the largest chirp.
        sums[:], unit = 0.0, 0.0
        for slot in range(len(shapes)):
            shapes[slot] = shape_in_time(chirps[trace, slot])
            unit = abs(shapes[slot, 0]) if abs(shapes[slot, 0]) > unit else unit
        for slot in range(len(shapes)):
            amplitude, duration, phase, rate = shapes[slot]
            own = chirps[trace, slot]
            time, duration, centre = own[DELAY] / interval, duration / interval, own[OMEGA] * interval
            if not (
                abs(amplitude) > 1e-9 * unit and abs(2 * time - samples) < samples + 2 * REACH * duration
            ):
                continue
            chirp = Chirp(1.0, phase, time, duration, centre, rate * interval * interval)
            span = evaluate(chirp, reach, samples, wave)
            wave[: 2 * WIDTH * span.blocks] *= np.float32(amplitude / unit)
            width = max(math.sqrt(own[SIGMA]) * interval, blur * centre)
            _add_chirp(wave, span, centre, width, reach, omega, each, sums)
        scale = unit * interval * math.sqrt(2 * math.pi)
        for band in range(len(omega)):
            for at in range(samples):
                re, im = float(sums[band, 0, at]), float(sums[band, 1, at])
                maps[trace, band, at] = scale * math.sqrt(re * re + im * im)
