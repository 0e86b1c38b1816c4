"""A chirp's samples, and the sums over them that the optimisers need.

`evaluate` writes the complex chirp w of unit amplitude into a buffer, and the other functions read it from
there. A signal is (part, sample): one row, or the real and the imaginary one, with WIDTH zeros after its end.
A real signal holds Re(a w), and a complex one a w.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.compiled import inlined, inner
from chirpflow.kernels.refined.chirp import Chirp, Limits, clip, wrapped
from chirpflow.kernels.refined.lanes import (
    WIDTH,
    Lanes,
    Pair,
    filled,
    if_greater,
    load,
    load_pair,
    nearest,
    ramp,
    store,
    store_pair,
    times,
    total,
    two_to,
)

RUN = 32  # blocks that the float32 recurrence advances before it starts afresh: its error stays below 1e-4
SHORTEST_RECURRENCE = 4.0  # samples: a shorter chirp changes too much in one block for the recurrence
LEAST_EXPONENT = -30.0  # exponent at which an envelope is held, so that no product becomes subnormal and slow
EXACT_REACH = 7.5  # durations: the envelope is below 1e-12 beyond
EXACT_RUN = 128  # as RUN, in samples, for float64

Moments = tuple[complex, complex, complex, complex, complex]
NO_MOMENTS = (0j, 0j, 0j, 0j, 0j)


class Span(NamedTuple):
    """Where an evaluated chirp lies: its first sample, and its length in blocks."""

    start: int
    blocks: int


@inlined
def exponential(exponent: Lanes, angle: Lanes) -> Pair:
    """exp(exponent + j angle), by Taylor series on a reduced range."""
    exponent = if_greater(exponent, LEAST_EXPONENT, exponent, LEAST_EXPONENT)
    whole = nearest(exponent * (1 / math.log(2)))
    x = exponent - whole * math.log(2)
    size = two_to(whole) * (
        1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    )
    half = 0.5 * angle - math.pi * nearest(angle * (0.5 / math.pi))
    h = half * half
    sine = half * (1 - h * (1 / 6 - h * (1 / 120 - h * (1 / 5040 - h * (1 / 362880 - h * (1 / 39916800))))))
    cosine = 1 - h * (
        1 / 2 - h * (1 / 24 - h * (1 / 720 - h * (1 / 40320 - h * (1 / 3628800 - h * (1 / 479001600)))))
    )
    twice = 2 * size * sine
    return size - twice * sine, twice * cosine


@inlined
def _extent(chirp: Chirp, reach: float, samples: int) -> tuple[int, int]:
    start = int(clip(chirp.time - reach * chirp.duration + 1, 0.0, samples - 1.0))
    return start, int(clip(chirp.time + reach * chirp.duration + 1, start + 1.0, float(samples)))


@inner
def evaluate(chirp: Chirp, reach: float, samples: int, wave: np.ndarray) -> Span:
    """Write w for `reach` durations either side of the centre.

    The exponent is quadratic, so the ratio of one block to the last changes by a constant factor, and two
    complex products advance the chirp.
    """
    start, stop = _extent(chirp, reach, samples)
    blocks = (stop - start + WIDTH - 1) // WIDTH
    curve, rate, lane = -0.5 / (chirp.duration * chirp.duration), chirp.rate, ramp()
    run = 1 if chirp.duration < SHORTEST_RECURRENCE else RUN
    re = im = filled(0.0)
    first = 0
    while first < blocks:
        u = start + first * WIDTH - chirp.time
        phase = wrapped(chirp.phase + u * (chirp.omega + 0.5 * rate * u))
        omega = wrapped(chirp.omega + rate * u)
        re, im = exponential(curve * (lane + u) * (lane + u), phase + lane * (omega + 0.5 * rate * lane))
        store_pair(wave, first, re, im)
        last = min(first + run, blocks)
        if last > first + 1:
            turn = wrapped(WIDTH * (omega + 0.5 * WIDTH * rate))
            ratio_re, ratio_im = exponential(
                2 * WIDTH * curve * (lane + (u + WIDTH / 2)), turn + WIDTH * rate * lane
            )
            bend_re, bend_im = exponential(
                filled(2 * WIDTH * WIDTH * curve), filled(wrapped(WIDTH * WIDTH * rate))
            )
            for block in range(first + 1, last):
                re, im = times(re, im, ratio_re, ratio_im)
                ratio_re, ratio_im = times(ratio_re, ratio_im, bend_re, bend_im)
                store_pair(wave, block, re, im)
        first = last
    inside = samples - start - (blocks - 1) * WIDTH
    store_pair(wave, blocks - 1, if_greater(inside, lane, re, 0.0), if_greater(inside, lane, im, 0.0))
    return Span(start, blocks)


@inlined
def _position(chirp: Chirp, span: Span) -> tuple[Lanes, Lanes]:
    """v = (t - time) / duration in the first block, and its change from one block to the next."""
    per = 1 / chirp.duration
    return (ramp() + (span.start - chirp.time)) * per, filled(WIDTH * per)


@inlined
def _accumulate(sums: Lanes, term: Lanes, v: Lanes) -> Lanes:
    square = v * v
    high = term * square
    return sums[0] + term, sums[1] + term * v, sums[2] + high, sums[3] + high * v, sums[4] + high * square


@inlined
def _zeros() -> Lanes:
    zero = filled(0.0)
    return zero, zero, zero, zero, zero


@inlined
def _totals(re: Lanes, im: Lanes) -> Moments:
    return (
        complex(total(re[0]), total(im[0])),
        complex(total(re[1]), total(im[1])),
        complex(total(re[2]), total(im[2])),
        complex(total(re[3]), total(im[3])),
        complex(total(re[4]), total(im[4])),
    )


@inlined
def project(signal: np.ndarray, own: complex, chirp: Chirp, span: Span, wave: np.ndarray) -> Moments:
    """The sums of conj(signal + own w) w v^m for m = 0 to 4. Those that the caller leaves cost nothing."""
    v, stride = _position(chirp, span)
    sums_re = sums_im = _zeros()
    for block in range(span.blocks):
        re, im = load_pair(wave, block)
        index = span.start + WIDTH * block
        x = load(signal, index) + own.real * re - own.imag * im
        term_re, term_im = x * re, x * im
        if len(signal) == 2:
            y = load(signal, index + signal.shape[1]) + own.real * im + own.imag * re
            term_re, term_im = term_re + y * im, term_im - y * re
        sums_re, sums_im = _accumulate(sums_re, term_re, v), _accumulate(sums_im, term_im, v)
        v += stride
    return _totals(sums_re, sums_im)


@inner
def self_moments(chirp: Chirp, limits: Limits, span: Span, wave: np.ndarray) -> tuple[Moments, Moments]:
    """The sums of |w|^2 v^m and of w^2 v^m, which make up the normal matrix.

    The two parts of a complex signal double the first, and cancel in the second.
    """
    duration, skew = chirp.duration, chirp.rate * chirp.duration * chirp.duration
    to_mirror = 0.5 * wrapped(2 * chirp.omega) * duration  # distance from zero frequency or Nyquist
    apart = to_mirror * to_mirror > 10 * (1 + skew * skew) if limits.parts == 1 else duration > 1.2
    if apart and 3 * duration < chirp.time < limits.samples - 1 - 3 * duration:
        size = complex(limits.parts * math.sqrt(math.pi) * duration)  # Gaussian integrals
        return (size, 0j, 0.5 * size, 0j, 0.75 * size), NO_MOMENTS
    v, stride = _position(chirp, span)
    power = square_re = square_im = _zeros()
    for block in range(span.blocks):
        re, im = load_pair(wave, block)
        power = _accumulate(power, limits.parts * (re * re + im * im), v)
        if limits.parts == 1:
            square_re = _accumulate(square_re, re * re - im * im, v)
            square_im = _accumulate(square_im, (re + re) * im, v)
        v += stride
    return _totals(power, _zeros()), _totals(square_re, square_im)


@inlined
def subtract(signal: np.ndarray, amplitude: complex, span: Span, wave: np.ndarray) -> float:
    """Take `amplitude` times w from the signal, and return the energy of what was taken."""
    taken = filled(0.0)
    for block in range(span.blocks):
        re, im = load_pair(wave, block)
        value, index = amplitude.real * re - amplitude.imag * im, span.start + WIDTH * block
        store(signal, index, load(signal, index) - value)
        taken += value * value
        if len(signal) == 2:
            value, index = amplitude.real * im + amplitude.imag * re, index + signal.shape[1]
            store(signal, index, load(signal, index) - value)
            taken += value * value
    return total(taken)


@inner
def dot(a: np.ndarray, b: np.ndarray, length: int) -> float:
    """The inner product over the blocks that hold the first `length` numbers."""
    result = 0.0
    for first in range(0, length, RUN * WIDTH):
        part = filled(0.0)
        for index in range(first, min(first + RUN * WIDTH, length), WIDTH):
            part += load(a, index) * load(b, index)
        result += total(part)
    return result


@inner
def subtract_exactly(signal: np.ndarray, chirp: Chirp) -> None:
    """Take the chirp from a float64 signal, to about 1e-12 of its amplitude."""
    start, stop = _extent(chirp, EXACT_REACH, signal.shape[1])
    slope = complex(0.0, chirp.omega)
    curve = complex(-0.5 / (chirp.duration * chirp.duration), 0.5 * chirp.rate)
    bend = cmath.exp(2 * curve)
    for first in range(start, stop, EXACT_RUN):
        u = first - chirp.time
        value = chirp.amplitude * cmath.exp(complex(0.0, chirp.phase) + u * (slope + u * curve))
        ratio = cmath.exp(slope + (2 * u + 1) * curve)
        for index in range(first, min(first + EXACT_RUN, stop)):
            signal[0, index] -= value.real
            if len(signal) == 2:
                signal[1, index] -= value.imag
            value *= ratio
            ratio *= bend
