"""Adjust one chirp to a signal by damped Newton steps, with its amplitude and phase solved at each."""

import math

import numpy as np

from chirpflow.kernels.compiled import inlined, inner
from chirpflow.kernels.refined.chirp import Chirp, Limits, Step, active_bounds, folded, moved
from chirpflow.kernels.refined.wave import NO_MOMENTS, Moments, evaluate, project, self_moments

REACH = 3.2  # durations: enough to compare starts, as 6e-6 of a chirp's energy lies beyond
# Near zero frequency the sine part of a chirp vanishes, and its amplitude would have no bound.
RIDGE = 2e-3
MOST_STEPS = 24  # most starts take four; a long sweep that is started from a short window takes many
LEAST_DAMPING, FIRST_DAMPING, MOST_DAMPING = 1e-3, 0.15, 1e3


@inlined
def best_amplitude(projection: complex, power: float, square: complex) -> tuple[complex, float]:
    """The a that brings Re(a w) nearest to x, and its gain, from the sums of x w, |w|^2 and w^2."""
    mirror = square.real * square.real + square.imag * square.imag
    power += RIDGE * math.sqrt(mirror)
    amplitude = (power * projection.conjugate() - square.conjugate() * projection) * (
        2 / (power * power - mirror)
    )
    return amplitude, (amplitude * projection).real


@inner
def _factorise(matrix: np.ndarray, power: Moments, bend: Moments, damping: float, held: int) -> bool:
    """Write L and 1/D of the Hessian's L D L^T, if it is positive, less the parts with a bit in `held`."""
    for k in range(3):
        for m in range(k + 1):
            size, skew = (1 + damping) * power[k + m].real, bend[k + m]
            matrix[2 * k, 2 * m], matrix[2 * k + 1, 2 * m + 1] = size + skew.real, size - skew.real
            matrix[2 * k + 1, 2 * m] = matrix[2 * k, 2 * m + 1] = -skew.imag
    for i in range(6):
        pivot = matrix[i, i] * (1 + 1e-5)  # above the rounding of float32 sums
        if not (held >> i & 1 or pivot > 0):
            return False
        matrix[i, i] = inverse = 0.0 if held >> i & 1 else 1 / pivot
        for row in range(5, i, -1):
            factor = matrix[row, i] * inverse
            for column in range(i + 1, row + 1):
                matrix[row, column] -= factor * matrix[column, i]
            matrix[row, i] = factor
    return True


@inlined
def forward(ldl: np.ndarray, b: Step) -> Step:
    """Solve L x = b."""
    x1 = b[1] - ldl[1, 0] * b[0]
    x2 = b[2] - ldl[2, 0] * b[0] - ldl[2, 1] * x1
    x3 = b[3] - ldl[3, 0] * b[0] - ldl[3, 1] * x1 - ldl[3, 2] * x2
    x4 = b[4] - ldl[4, 0] * b[0] - ldl[4, 1] * x1 - ldl[4, 2] * x2 - ldl[4, 3] * x3
    x5 = b[5] - ldl[5, 0] * b[0] - ldl[5, 1] * x1 - ldl[5, 2] * x2 - ldl[5, 3] * x3 - ldl[5, 4] * x4
    return b[0], x1, x2, x3, x4, x5


@inlined
def backward(ldl: np.ndarray, b: Step) -> Step:
    """Solve L^T x = b."""
    x4 = b[4] - ldl[5, 4] * b[5]
    x3 = b[3] - ldl[5, 3] * b[5] - ldl[4, 3] * x4
    x2 = b[2] - ldl[5, 2] * b[5] - ldl[4, 2] * x4 - ldl[3, 2] * x3
    x1 = b[1] - ldl[5, 1] * b[5] - ldl[4, 1] * x4 - ldl[3, 1] * x3 - ldl[2, 1] * x2
    x0 = b[0] - ldl[5, 0] * b[5] - ldl[4, 0] * x4 - ldl[3, 0] * x3 - ldl[2, 0] * x2 - ldl[1, 0] * x1
    return x0, x1, x2, x3, x4, b[5]


@inlined
def by_diagonal(matrix: np.ndarray, b: Step, factor: float) -> Step:
    return (
        b[0] * matrix[0, 0] * factor,
        b[1] * matrix[1, 1] * factor,
        b[2] * matrix[2, 2] * factor,
        b[3] * matrix[3, 3] * factor,
        b[4] * matrix[4, 4] * factor,
        b[5] * matrix[5, 5] * factor,
    )


@inner
def solve(
    matrix: np.ndarray, power: Moments, bend: Moments, damping: float, gradient: Step, bounds: Step
) -> tuple[Step, float]:
    """The step for the Hessian (1 + damping) |s|^2 power + Re(s^2 bend), where s is a step's polynomial.

    A part that would push against a bound is held still. Returns the step and its product with the gradient,
    which is infinite if the Hessian is not positive. The factors are left in `matrix`.
    """
    held, step = 0, gradient
    for attempt in range(6):
        before = held
        for i in range(2, 6):
            held |= (step[i] * bounds[i] > 0) << i
        if attempt and held == before:
            break
        if not _factorise(matrix, power, bend, damping, held):
            return step, math.inf
        step = backward(matrix, by_diagonal(matrix, forward(matrix, gradient), 1.0))
    predicted = 0.0
    for i in range(6):
        predicted += gradient[i] * step[i]
    return step, predicted


@inlined
def minus_gradient(sums: Moments, scale: float) -> Step:
    """Minus the gradient of half the squared residual, from the sums of residual times chirp times v^m."""
    a, b, c = sums[0], sums[1], sums[2]
    return scale * a.real, -scale * a.imag, scale * b.real, -scale * b.imag, scale * c.real, -scale * c.imag


@inlined
def combine(a: float, x: Moments, b: complex, y: Moments) -> Moments:
    """a x + b y."""
    return (
        _plus(a, x[0], b * y[0]),
        _plus(a, x[1], b * y[1]),
        _plus(a, x[2], b * y[2]),
        _plus(a, x[3], b * y[3]),
        _plus(a, x[4], b * y[4]),
    )


@inlined
def _plus(a: float, x: complex, y: complex) -> complex:
    return complex(a * x.real + y.real, a * x.imag + y.imag)


@inner
def adjust(
    signals: np.ndarray, start: Chirp, limits: Limits, tolerance: float, wave: np.ndarray, matrix: np.ndarray
) -> tuple[Chirp, float]:
    """The shape near `start` that takes the most energy from all the channels, and that energy.

    In noise the residual is as large as the chirp and Gauss-Newton crawls, so this is the full Hessian.
    """
    best = trial = start
    gain, damping = 0.0, FIRST_DAMPING
    power = bend = NO_MOMENTS
    gradient = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for iteration in range(MOST_STEPS + 1):
        span = evaluate(trial, REACH, limits.samples, wave)
        trial_power, square = self_moments(trial, limits, span, wave)
        trial_gain, size, squared, pull = 0.0, 0.0, 0j, NO_MOMENTS
        for channel in range(len(signals)):
            sums = project(signals[channel], 0j, trial, span, wave)
            a, own_gain = best_amplitude(sums[0], trial_power[0].real, square[0])
            trial_gain, size = trial_gain + own_gain, size + a.real * a.real + a.imag * a.imag
            squared, pull = squared + a * a, combine(1.0, pull, a, sums)
        if trial_gain > gain:
            best, gain, power = trial, trial_gain, trial_power
            # All in units of |a|^2 / 2, in which the sums of |w|^2 are the normal matrix as they stand.
            unit = 1 / size
            beside = combine(2 * unit, pull, -1 + 0j, power)
            gradient = minus_gradient(combine(1.0, beside, -unit * squared, square), 1.0)
            bend = combine(-1.0, beside, 2 * unit * squared, square)
            damping = max(damping * 0.4, LEAST_DAMPING) if iteration else damping
        else:
            damping = 4 * damping + 0.3
        if iteration == MOST_STEPS or gain == 0.0:
            break
        bounds, predicted, step = active_bounds(best, limits), math.inf, gradient
        while damping < MOST_DAMPING:
            step, predicted = solve(matrix, power, bend, damping, gradient, bounds)
            if predicted < power[0].real:  # the step is not predicted to double the gain
                break
            damping = 2 * damping + 0.2
        if not tolerance * power[0].real < predicted < power[0].real:
            break
        trial, _ = moved(best, step, limits)
    return folded(best, limits.parts), gain
