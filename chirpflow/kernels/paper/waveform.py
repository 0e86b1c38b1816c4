"""A chirp in time: the closed form of section 2.3, and the numbers that describe it.

These hold in any unit of time.
"""

import cmath
import math

import numpy as np

from chirpflow.kernels.compiled import entry, inner, kernel
from chirpflow.kernels.paper.phase import wrap
from chirpflow.kernels.result import ALPHA, DELAY, GAMMA, KAPPA, OMEGA, SIGMA, parts_of

DESCRIPTION = ("frequency", "rate", "duration", "bandwidth", "amplitude", "phase", "energy")

# This many durations from its centre, a chirp is below the rounding of its own peak.
_REACH = 9.0
# And this many, its square is.
_ENERGY_REACH = 6.0
# Samples for which two products advance a chirp before their rounding matters.
_RUN = 128
_LANES = 16
_LANES_RUN = 32 * _LANES


def synthesize(chirps: np.ndarray, samples: np.ndarray, interval: np.ndarray) -> np.ndarray:
    """(trace, sample): the sum of each trace's chirps at its own samples, and NaN past its last.

    A chirp with a NaN is skipped. The error is about 1e-13 of each chirp's amplitude.
    """
    signals = np.empty((len(chirps), samples.max(initial=0)))
    _synthesize_each(chirps, np.array(samples, np.int64), np.array(interval, np.float64), signals)
    return signals


def synthesize_at(chirps: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(trace, time): the same sum at each trace's row of `times`, which need not be even. Much slower."""
    signals = np.zeros(times.shape)
    _synthesize_each_at(chirps, np.array(times, np.float64, order="C"), signals)
    return signals


def sum_of(chirps: np.ndarray, samples: int, iq: bool) -> np.ndarray:
    """As `synthesize`, real or complex, for chirps in samples and traces of one length."""
    extents = np.full(len(chirps), samples), np.ones(len(chirps))
    real, *imaginary = (synthesize(np.ascontiguousarray(part), *extents) for part in parts_of(chirps, iq))
    return real + 1j * imaginary[0] if iq else real


def snr_of(traces: np.ndarray, chirps: np.ndarray) -> np.ndarray:
    """Each trace's energy over what its chirps leave, in dB."""
    left = traces - sum_of(chirps, traces.shape[1], np.iscomplexobj(traces))
    whole, rest = (np.abs(each / np.abs(traces).max(axis=1, keepdims=True)) ** 2 for each in (traces, left))
    return np.asarray(10 * np.log10(whole.sum(axis=1) / rest.sum(axis=1)))


def describe(chirps: np.ndarray, samples: int, interval: float) -> np.ndarray:
    """(7, chirp): the quantities of DESCRIPTION for a (chirp, 6) array, in a trace of `samples`."""
    description = np.empty((len(DESCRIPTION), len(chirps)))
    _describe_each(chirps, int(samples), float(interval), description)
    return description


@kernel
def shape_in_time(chirp: np.ndarray) -> tuple[float, float, float, float]:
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
    amplitude, duration, phase, rate = shape_in_time(chirp)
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
def _synthesize_each_at(chirps: np.ndarray, times: np.ndarray, signals: np.ndarray) -> None:
    for row in range(chirps.shape[0]):
        for k in range(chirps.shape[1]):
            add_chirp(chirps[row, k], times[row], 0.0, signals[row])


@inner
def _advance(value: complex, ratio: complex, bend: complex) -> tuple[complex, complex]:
    """A chirp's next sample, and the ratio to the one after. Its exponent is quadratic, so this is exact."""
    return value * ratio, ratio * bend


@inner
def _add_run(
    signal: np.ndarray, height: complex, u: float, slope: complex, curve: complex, work: np.ndarray
) -> None:
    """Add Re(height exp(slope v + curve v^2)) for v = u, u + 1, ...

    The first _LANES samples come one from another. Each later one comes from that _LANES before it, so that
    the processor can work on several at once.
    """
    re, im, ratio_re, ratio_im = work[0], work[1], work[2], work[3]
    value, ratio = height * cmath.exp(u * (slope + u * curve)), cmath.exp(slope + (2 * u + 1) * curve)
    bend = cmath.exp(2 * curve)
    for i in range(min(signal.size, _LANES)):
        re[i], im[i] = value.real, value.imag
        value, ratio = _advance(value, ratio, bend)
    if signal.size > _LANES:
        ratio, bend = cmath.exp(_LANES * (slope + (2 * u + _LANES) * curve)), cmath.exp(2 * _LANES * curve)
        for i in range(_LANES):
            ratio_re[i], ratio_im[i], ratio = ratio.real, ratio.imag, ratio * bend
        bend = cmath.exp(2 * _LANES * _LANES * curve)
        for i in range(signal.size - _LANES):
            value, ratio = _advance(complex(re[i], im[i]), complex(ratio_re[i], ratio_im[i]), bend)
            re[i + _LANES], im[i + _LANES] = value.real, value.imag
            ratio_re[i + _LANES], ratio_im[i + _LANES] = ratio.real, ratio.imag
    for i in range(signal.size):
        signal[i] += re[i]


@entry
def _synthesize_each(
    chirps: np.ndarray, samples: np.ndarray, intervals: np.ndarray, signals: np.ndarray
) -> None:
    work = np.empty((4, _LANES_RUN))
    for row in range(chirps.shape[0]):
        signal, size, interval = signals[row], samples[row], intervals[row]
        signal[:size], signal[size:] = 0.0, np.nan
        for chirp in chirps[row]:
            amplitude, duration, phase, rate = shape_in_time(chirp)
            if math.isnan(amplitude + phase + duration) or size == 0:
                continue
            centre, reach = chirp[DELAY] / interval, _REACH * duration / interval
            start = int(min(max(np.ceil(centre - reach), 0.0), size))
            stop = int(min(max(np.floor(centre + reach) + 1, 0.0), size))
            height, slope = cmath.rect(amplitude, phase), 1j * chirp[OMEGA] * interval
            curve = complex(-0.5 * (interval / duration) ** 2, 0.5 * rate * interval**2)
            for first in range(start, stop, _LANES_RUN):
                _add_run(
                    signal[first : min(first + _LANES_RUN, stop)], height, first - centre, slope, curve, work
                )


@kernel
def _energy(chirp: np.ndarray, samples: int, interval: float) -> float:
    """Within the trace: a steady tone is a chirp hundreds of traces long, nearly all of it unobserved."""
    amplitude, duration, phase, rate = shape_in_time(chirp)
    if not math.isfinite(amplitude + phase + duration):
        return np.nan
    if samples == 0:
        # Chirps written by hand have no trace. By Parseval, over all time: each Gaussian of the spectrum
        # with itself, and with its mirror image, which counts near zero frequency.
        sweep, apart = chirp[KAPPA] * chirp[SIGMA], chirp[OMEGA] * chirp[OMEGA] / chirp[SIGMA]
        mirror = math.exp(-apart) / np.sqrt(np.sqrt(1 + sweep * sweep))
        mirror *= math.cos(2 * phase - sweep * apart + math.atan(sweep) / 2)
        return amplitude * amplitude * duration * np.sqrt(np.pi) * (1 + mirror) / 2
    centre, reach = chirp[DELAY] / interval, _ENERGY_REACH * duration / interval
    start, stop = min(max(centre - reach + 1, 0.0), samples), min(max(centre + reach + 1, 0.0), samples)
    slope, curve = 1j * chirp[OMEGA] * interval, complex(-0.5 / duration**2, 0.5 * rate) * interval**2
    bend, total = cmath.exp(2 * curve), 0.0
    for first in range(int(start), int(stop), _RUN):
        u = first - centre
        value, ratio = cmath.exp(1j * phase + u * (slope + u * curve)), cmath.exp(slope + (2 * u + 1) * curve)
        for _ in range(min(_RUN, int(stop) - first)):
            total += value.real * value.real
            value, ratio = _advance(value, ratio, bend)
    return amplitude * amplitude * total * interval


@entry
def _describe_each(chirps: np.ndarray, samples: int, interval: float, description: np.ndarray) -> None:
    for k in range(chirps.shape[0]):
        amplitude, duration, phase, rate = shape_in_time(chirps[k])
        omega, sigma = chirps[k, OMEGA], chirps[k, SIGMA]
        description[0, k] = omega / (2 * np.pi)
        description[1, k] = rate / (2 * np.pi)
        description[2, k] = duration
        description[3, k] = np.sqrt(sigma) / (2 * np.pi)
        description[4, k] = abs(amplitude)
        description[5, k] = wrap(phase + np.pi if amplitude < 0 else phase)
        description[6, k] = _energy(chirps[k], samples, interval)
