"""A chirp in time: the closed form of section 2.3, and the numbers that describe it.

These hold in any unit of time.
"""

import math

import numpy as np

from chirpflow.kernels.compiled import entry, kernel
from chirpflow.kernels.paper.phase import wrap
from chirpflow.kernels.result import ALPHA, DELAY, GAMMA, KAPPA, OMEGA, SIGMA

DESCRIPTION = ("frequency", "rate", "duration", "bandwidth", "amplitude", "phase", "energy")

# This many durations from its centre, a chirp is below the rounding of its own peak.
_REACH = 9.0


def synthesize(chirps: np.ndarray, time: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """(trace, time): the sum of each trace's chirps at `time` less its origin. One with a NaN is skipped."""
    signals = np.zeros((len(chirps), time.size))
    _synthesize_each(chirps, time, origins, signals)
    return signals


def describe(chirps: np.ndarray) -> np.ndarray:
    """(7, chirp): the quantities of DESCRIPTION for a (chirp, 6) array."""
    description = np.empty((len(DESCRIPTION), len(chirps)))
    _describe_each(chirps, description)
    return description


@kernel
def _shape(chirp: np.ndarray) -> tuple[float, float, float, float]:
    """As amplitude exp(-u^2 / (2 duration^2)) cos(phase + omega u + rate u^2 / 2), u = t - delay."""
    sigma = chirp[SIGMA]
    sweep = chirp[KAPPA] * sigma
    spread = 1 + sweep * sweep
    amplitude = chirp[ALPHA] * np.sqrt(2 * sigma / np.pi / np.sqrt(spread))
    phase = chirp[OMEGA] * chirp[DELAY] - chirp[GAMMA] - math.atan(sweep) / 2
    return amplitude, np.sqrt(spread / sigma), phase, sweep * sigma / spread


@kernel
def add_chirp(chirp: np.ndarray, time: np.ndarray, origin: float, signal: np.ndarray) -> None:
    """Add the chirp, at `time` less `origin`, to `signal`."""
    amplitude, duration, phase, rate = _shape(chirp)
    if math.isnan(amplitude + phase):
        return
    for i in range(time.size):
        u = (time[i] - origin) - chirp[DELAY]
        if not abs(u) > _REACH * duration:
            x = u / duration
            signal[i] += (
                amplitude * math.exp(-x * x / 2) * math.cos(phase + u * (chirp[OMEGA] + rate * u / 2))
            )


@entry
def _synthesize_each(chirps: np.ndarray, time: np.ndarray, origins: np.ndarray, signals: np.ndarray) -> None:
    for row in range(chirps.shape[0]):
        for k in range(chirps.shape[1]):
            add_chirp(chirps[row, k], time, origins[row], signals[row])


@entry
def _describe_each(chirps: np.ndarray, description: np.ndarray) -> None:
    for k in range(chirps.shape[0]):
        amplitude, duration, phase, rate = _shape(chirps[k])
        omega, sigma = chirps[k, OMEGA], chirps[k, SIGMA]
        sweep = chirps[k, KAPPA] * sigma
        # By Parseval: each Gaussian of the spectrum with itself, and with its mirror image, which counts
        # near zero frequency.
        mirror = math.exp(-omega * omega / sigma) / np.sqrt(np.sqrt(1 + sweep * sweep))
        mirror *= math.cos(2 * phase - sweep * omega * omega / sigma + math.atan(sweep) / 2)
        description[0, k] = omega / (2 * np.pi)
        description[1, k] = rate / (2 * np.pi)
        description[2, k] = duration
        description[3, k] = np.sqrt(sigma) / (2 * np.pi)
        description[4, k] = abs(amplitude)
        description[5, k] = wrap(phase + np.pi if amplitude < 0 else phase)
        description[6, k] = amplitude * amplitude * duration * np.sqrt(np.pi) * (1 + mirror) / 2
