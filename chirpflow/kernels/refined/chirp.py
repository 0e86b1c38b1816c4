"""One chirp as the search holds it, the limits on it, and the way to and from the paper's parameters."""

import math
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.compiled import inlined, inner

SHORTEST = 0.35  # samples: at this duration a chirp is a single spike
LONGEST = 300.0  # records: at this duration a chirp is a steady tone to 125 dB
# Rate times duration: any more, and a chirp sweeps all frequencies within one duration. Complex samples have
# twice the frequencies, and twice this limit.
STEEPEST = 1.5
FURTHEST_DURATIONS, FURTHEST_RECORDS = 1.0, 0.25  # how far a centre may lie outside the record
SWEEPING = 16.0  # rate times the square of the duration that is seen, from which a chirp is plainly a sweep
NEAR = 0.03  # share of a limit within which a chirp counts as standing at it


class Chirp(NamedTuple):
    """amplitude exp(-u^2 / (2 duration^2)) cos(phase + omega u + rate u^2 / 2), with u = t - time.

    On complex samples, exp(j ...) stands for the cosine.
    """

    amplitude: float
    phase: float
    time: float
    duration: float
    omega: float
    rate: float


class Limits(NamedTuple):
    """The record's length, the frequencies between which a chirp's centre stays, and its most duration."""

    samples: int
    low: float
    high: float
    longest: float
    parts: int = 1  # of a sample: 2 if it is complex


# A step multiplies the complex chirp by exp(sum of (x_k + j y_k) v^k), where v = u / duration, and is held
# as (x_0, y_0, x_1, y_1, x_2, y_2): changes of amplitude, phase, time, frequency, duration and rate.
Step = tuple[float, float, float, float, float, float]


@inlined
def read(table: np.ndarray, row: int) -> Chirp:
    """The chirp in the first six columns of a row."""
    return Chirp(table[row, 0], table[row, 1], table[row, 2], table[row, 3], table[row, 4], table[row, 5])


@inlined
def write(table: np.ndarray, row: int, chirp: Chirp) -> None:
    for column in range(6):
        table[row, column] = chirp[column]


@inlined
def clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


@inlined
def wrapped(angle: float) -> float:
    """The same angle between -pi and pi."""
    return angle - 2 * math.pi * np.rint(angle * (0.5 / math.pi))


@inlined
def scaled(chirp: Chirp, amplitude: complex) -> Chirp:
    """Re(amplitude w), where w is the complex chirp of unit amplitude."""
    phase = chirp.phase + math.atan2(amplitude.imag, amplitude.real)
    return Chirp(abs(amplitude), phase, chirp.time, chirp.duration, chirp.omega, chirp.rate)


@inlined
def folded(chirp: Chirp, parts: int) -> Chirp:
    """The chirp with the same samples whose frequency is within Nyquist, and positive if they are real."""
    omega = wrapped(chirp.omega)
    phase = wrapped(chirp.phase + (omega - chirp.omega) * chirp.time)
    sign = -1.0 if omega < 0 and parts == 1 else 1.0
    return Chirp(chirp.amplitude, sign * phase, chirp.time, chirp.duration, sign * omega, sign * chirp.rate)


@inlined
def _seen(duration: float, limits: Limits) -> float:
    """A longer chirp shows no more of its sweep, so a steady sweep across the record can be one chirp."""
    return min(duration, 0.25 * limits.samples)


@inlined
def _steepest(duration: float, limits: Limits) -> float:
    return STEEPEST * limits.parts / _seen(duration, limits)


@inlined
def _outside(time: float, limits: Limits) -> float:
    return max(-time, time - (limits.samples - 1))


@inlined
def _furthest(time: float, duration: float, omega: float, rate: float, limits: Limits) -> float:
    """How far outside the record the centre may lie.

    A real sweep stays short of where it turns back. Past that, its rate would have the wrong sign.
    """
    furthest = FURTHEST_RECORDS * limits.samples
    if limits.parts == 2 or abs(rate) * _seen(duration, limits) ** 2 < SWEEPING:
        return furthest
    outwards = rate if time > 0 else -rate
    at_end = omega - outwards * _outside(time, limits)
    return min(furthest, (-at_end if outwards > 0 else at_end) % math.pi / abs(rate))


@inner
def moved(chirp: Chirp, step: Step, limits: Limits) -> tuple[Chirp, float]:
    """The chirp after as much of a step as the limits allow, and that share of the step.

    The parts of a step make up for each other, so to cut only the part that crosses a limit would spoil it.
    """
    old, per, share = chirp.duration, 1 / chirp.duration, 1.0
    while share > 1e-4:
        x0, y0, x1, y1 = share * step[0], share * step[1], share * step[2], share * step[3]
        x2, y2 = share * step[4], share * step[5]
        if x2 < 0.42:  # at 0.5 the envelope would be flat
            stretch = 1 / (1 - 2 * x2)
            duration, shift = old * math.sqrt(stretch), old * x1 * stretch
            omega, rate = chirp.omega + y1 * per, chirp.rate + 2 * y2 * per * per
            growth = x0 + 0.5 * x1 * x1 * stretch
            if (
                abs(growth) < 1.2
                and SHORTEST <= duration <= limits.longest
                and abs(rate) <= _steepest(duration, limits)
                and limits.low <= omega + rate * shift <= limits.high
                and _outside(chirp.time + shift, limits)
                <= min(
                    FURTHEST_DURATIONS * duration,
                    _furthest(chirp.time + shift, duration, omega + rate * shift, rate, limits),
                )
            ):
                amplitude = chirp.amplitude * (2 + growth) / (2 - growth)  # exp(growth) to second order
                phase = chirp.phase + y0 + shift * (omega + 0.5 * rate * shift)
                return Chirp(
                    amplitude, phase, chirp.time + shift, duration, omega + rate * shift, rate
                ), share
        share *= 0.5
    return chirp, 0.0


@inner
def active_bounds(chirp: Chirp, limits: Limits) -> Step:
    """For each part of a step, +1 or -1 if the chirp is NEAR a limit in that direction, else 0."""
    duration, outside = chirp.duration, _outside(chirp.time, limits)
    tail = outside > (1 - NEAR) * FURTHEST_DURATIONS * duration
    far = tail or outside > (1 - NEAR) * _furthest(chirp.time, duration, chirp.omega, chirp.rate, limits)
    steep = abs(chirp.rate) > (1 - NEAR) * _steepest(duration, limits)
    short, long = (1 - NEAR) * duration < SHORTEST, duration > (1 - NEAR) * limits.longest
    slack = NEAR / min(duration, limits.samples)
    return (
        0.0,
        0.0,
        math.copysign(1.0, chirp.time) if far else 0.0,
        -1.0 if chirp.omega < limits.low + slack else 1.0 if chirp.omega > limits.high - slack else 0.0,
        -1.0 if short or tail else 1.0 if long or (steep and duration == _seen(duration, limits)) else 0.0,
        math.copysign(1.0, chirp.rate) if steep else 0.0,
    )


@inner
def confined(time: float, duration: float, omega: float, rate: float, limits: Limits) -> Chirp:
    """The nearest chirp of unit amplitude that is within the limits and the record."""
    duration = clip(duration, SHORTEST, min(limits.longest, limits.samples))
    steepest = (1 - NEAR) * _steepest(duration, limits)
    time, omega = clip(time, 0.0, limits.samples - 1.0), clip(omega, limits.low, limits.high)
    return Chirp(1.0, 0.0, time, duration, omega, clip(rate, -steepest, steepest))


@inlined
def overlap(a: Chirp, b: Chirp) -> float:
    """The share of one chirp's energy that the other can take, on an endless record and without mirrors."""
    apart = b.time - a.time
    if apart * apart > 9 * (a.duration * a.duration + b.duration * b.duration):
        return 0.0
    per_a, per_b = 1 / a.duration, 1 / b.duration
    curve = complex(per_a * per_a + per_b * per_b, b.rate - a.rate)
    slope = complex(apart * per_b * per_b, wrapped(a.omega - b.omega + b.rate * apart))
    size = curve.real * curve.real + curve.imag * curve.imag
    exponent = (slope * slope * curve.conjugate()).real / size - apart * slope.real
    return 2 * per_a * per_b * math.exp(exponent) / math.sqrt(size) if exponent > -9 else 0.0


@inner
def to_paper(chirp: Chirp, scale: float) -> Step:
    """alpha, omega, sigma, gamma, delay and kappa of `scale` times the chirp."""
    skew = chirp.rate * chirp.duration * chirp.duration  # kappa sigma
    spread = 1 + skew * skew  # D
    sigma = spread / (chirp.duration * chirp.duration)
    alpha = abs(scale) * chirp.amplitude * math.sqrt(math.sqrt(spread) * math.pi / (2 * sigma))
    gamma = chirp.omega * chirp.time - chirp.phase - math.atan(skew) / 2 + (math.pi if scale < 0 else 0.0)
    return alpha, chirp.omega, sigma, wrapped(gamma), chirp.time, skew / sigma


@inner
def shape_of(omega: float, sigma: float, delay: float, kappa: float, limits: Limits) -> Chirp:
    """The chirp of unit amplitude within the limits that is nearest to these parameters of the paper."""
    spread = 1 + (kappa * sigma) * (kappa * sigma)
    return confined(delay, math.sqrt(spread / sigma), omega, kappa * sigma * sigma / spread, limits)
