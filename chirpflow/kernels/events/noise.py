"""Noise in a tile: its spectrum, the events that stand out from it, and the weaker signal beside them.

Noise is whatever differs at random from trace to trace. It may have any spectrum along time.
"""

import itertools
import math

import numpy as np
import scipy.fft
from scipy.ndimage import correlate1d

BINS = 65  # frequencies, from zero to Nyquist, at which the noise is known
POOLED = 150  # values in each estimate of its power, at the least
COLOURED = 0.05  # where that power varies, an event finds its way to more than its band's mean, by this share
FLOOR = (
    0.2  # of the mean power. Where there is less noise, it is the events' own errors that would be fitted.
)

# In one of a hundred tiles of noise with USUAL_SIZE samples, an event gains ONE_PERCENT times the variance.
# That depends on how hard the search looks, so it is measured: `python -m tests.benchmarks.events alarms`.
USUAL_SIZE, ONE_PERCENT = 2**15, {"line": 52.3, "cube": 62.5}
GUMBEL_SCALE = 2.75  # the gain rises by this much as its chance falls by e

WINDOWS = ((128, 8), (48, 5), (16, 2))  # of the Wiener filter: traces, and dominant periods
TRUST = 4.0  # the signal's power, over that of the events which stand out
BLUR = 0.15  # the share of that power which goes to each neighbouring wavenumber and frequency


def unmuted(traces: np.ndarray) -> int:
    """The samples of (trace, time), but for the zeros at either end of each, which hold no noise."""
    return int(traces.size - (traces != 0).argmax(axis=1).sum() - (traces[:, ::-1] != 0).argmax(axis=1).sum())


def noise_power(residual: np.ndarray, recorded: int) -> np.ndarray:
    """The variance of the white noise that has as much power in `recorded` samples, at BINS frequencies.

    It is a median over the wavenumbers, of which a reflector fills only a few.
    """
    spectrum = scipy.fft.rfftn(residual)[..., 1:]
    power = (spectrum.real**2 + spectrum.imag**2).reshape(-1, spectrum.shape[-1]).T
    parts = np.array_split(power, np.clip(recorded // (2 * POOLED), 1, min(BINS, len(power))))
    levels = np.array([np.median(part) for part in parts]) + 1e-30
    if np.log(levels).std() < 2.5 * math.sqrt(2 * len(parts) / recorded):  # no more than white noise's would
        levels[:] = np.median(power)
    levels /= math.log(2) * recorded
    middles = [part.mean() for part in np.array_split(np.fft.rfftfreq(residual.shape[-1])[1:], len(parts))]
    found = np.interp(np.linspace(0, 0.5, BINS), middles, levels)
    return np.maximum(found, FLOOR * found.mean())


def with_margin(noise: np.ndarray) -> np.ndarray:
    """The power that an event's gain is held against."""
    return noise * (1 + COLOURED * min(noise.std() / noise.mean(), 1)) if noise.any() else noise


def threshold(false_alarm: float, size: int, kind: str) -> float:
    """The gain, over the noise's variance, that noise of that many samples reaches with this chance."""
    chances = size / USUAL_SIZE * math.log1p(-0.01) / math.log1p(-false_alarm)
    return max(ONE_PERCENT[kind] + GUMBEL_SCALE * math.log(chances), 1.0)


def like_noise(noise: np.ndarray, live: np.ndarray, samples: int) -> np.ndarray:
    """Other noise of that power on the live traces. It is the same for every tile, so results repeat."""
    white = np.random.default_rng(0).standard_normal((*live.shape, samples), np.float32) * live[..., None]
    return np.asarray(scipy.fft.irfft(scipy.fft.rfft(white) * np.sqrt(_at_bins(noise, samples)), samples))


def wiener(signal: np.ndarray, fitted: np.ndarray, noise: np.ndarray, period: float) -> np.ndarray:
    """The signal, with as much of each local frequency and wavenumber as `fitted` shows to be no noise."""
    filtered = np.zeros_like(signal)
    for traces, periods in WINDOWS:
        wanted = zip((traces, traces, max(periods * period, 32)), signal.shape, strict=True)
        sizes = [
            1 if n == 1 else 2 * scipy.fft.next_fast_len(math.ceil(min(size / 2, n))) for size, n in wanted
        ]
        window = math.prod(np.ix_(*(np.sin(np.pi * (np.arange(n, dtype="f4") + 0.5) / n) for n in sizes)))
        # Windows overlap by half, so they fall into sets that each cover the tile once.
        for before in itertools.product(*(sorted({0, n // 2}) for n in sizes)):
            own, known, inside = (
                _blocks(v, sizes, before) * window for v in (signal, fitted, np.ones_like(signal))
            )
            variance = _at_bins(noise, sizes[-1]) * np.square(inside).sum(axis=_WITHIN, keepdims=True)
            power = TRUST * np.abs(scipy.fft.rfftn(known, axes=_WITHIN)) ** 2
            for axis in _WITHIN:
                power = correlate1d(
                    power, [BLUR, 1 - 2 * BLUR, BLUR], axis, mode="mirror" if axis == -1 else "wrap"
                )
            kept = scipy.fft.rfftn(own, axes=_WITHIN) * (power / (power + variance))
            filtered += _joined(scipy.fft.irfftn(kept, sizes, axes=_WITHIN) * window, signal.shape, before)
    return filtered / len(WINDOWS)


def _at_bins(noise: np.ndarray, samples: int) -> np.ndarray:
    return np.interp(np.fft.rfftfreq(samples), np.linspace(0, 0.5, BINS), noise).astype(np.float32)


_WITHIN = (-3, -2, -1)  # the axes of one block


def _blocks(values: np.ndarray, sizes: list[int], before: tuple[int, ...]) -> np.ndarray:
    padded = np.pad(
        values, [(b, -(b + n) % size) for b, n, size in zip(before, values.shape, sizes, strict=True)]
    )
    split = [part for n, size in zip(padded.shape, sizes, strict=True) for part in (n // size, size)]
    return padded.reshape(split).transpose(0, 2, 4, 1, 3, 5)


def _joined(blocks: np.ndarray, shape: tuple[int, ...], before: tuple[int, ...]) -> np.ndarray:
    padded = blocks.transpose(0, 3, 1, 4, 2, 5).reshape(np.multiply(blocks.shape[:3], blocks.shape[3:]))
    return padded[tuple(slice(b, b + n) for b, n in zip(before, shape, strict=True))]
