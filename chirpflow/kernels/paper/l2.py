"""The L2 selection procedure (section 3.2): choose the centres and widths that maximise Q = f' G^-1 f.

Inner products are over positive frequencies. With x = (frequency - omega) / sqrt(sigma), a Gaussian G has the
derivatives x G / sqrt(sigma) by omega and x^2 G / 2 by log(sigma). So all that is needed are the products of
G, x G and x^2 G, its three "modes".
"""

import math
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.compiled import kernel
from chirpflow.kernels.paper.gaussians import NARROWEST, Span, confine, copy_row, support
from chirpflow.kernels.result import ALPHA, OMEGA, SIGMA

_MOST_STEPS = 200
# Settled: a step raised Q by less than this fraction. The parameters are then good to its square root.
_SETTLED = 1e-13
# Still rising by more than this fraction at the last step, it has not converged.
_CONVERGED = 1e-5
# Added to the diagonal of G, in proportion, so that two Gaussians that meet do not make it singular.
_RIDGE = 1e-10
# With both signs, Q can rise for ever as two Gaussians merge and grow, each cancelling the other. Their
# chirps would not cancel. This larger ridge gives Q a top.
_SIGNED_RIDGE = 1e-4
# A centre this close to zero, in standard deviations, only widens the Gaussian there, so it is put at zero.
_MERGED = 0.25
# Levenberg-Marquardt damping: where it starts, and the range beyond which it has no more effect.
_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1.0, 1e-9, 1e9
# A step moves a centre by at most this many standard deviations, and log(sigma) by as much.
_LONGEST_STEP = 1.0

MODES = 3
# Two Gaussians that are both this many standard deviations from where they meet have a product under 1e-13.
_OVERLAP = 5.5


class Matrix(NamedTuple):
    """A symmetric matrix, or its Cholesky factor, in skyline storage: entry (i, j) is values[base[i] + j].

    Gaussians far apart have no product, so a row of the lower triangle starts at its first overlap.
    """

    values: np.ndarray
    base: np.ndarray
    first: np.ndarray  # the first column that each row holds


@kernel
def select_l2(amplitude: np.ndarray, span: Span, gaussians: np.ndarray) -> bool:
    """Climb Q from the first guesses in `gaussians`, which are updated. One that is dropped gets alpha = 0.

    Returns whether the climb converged.
    """
    trial = np.empty(gaussians.shape)
    products, trial_products = np.empty(gaussians.shape), np.empty(gaussians.shape)
    ridge = _RIDGE
    for k in range(gaussians.shape[0]):
        ridge = _SIGNED_RIDGE if gaussians[k, ALPHA] * gaussians[0, ALPHA] < 0 else ridge
    q, count = least_squares(amplitude, span, ridge, gaussians, products)
    damping, gain = _DAMPING, 0.0
    for _ in range(_MOST_STEPS):
        if count == 0 or damping > _MOST_DAMPING:
            return True
        trial_q, trial_count = 0.0, 0
        predicted = _step(gaussians[:count], products, span, ridge, damping, trial)
        if predicted >= 0:
            trial_q, trial_count = least_squares(amplitude, span, ridge, trial[:count], trial_products)
        if abs(trial_q - q) <= _SETTLED * q:
            return True
        if trial_q > q:
            for k in range(count):
                copy_row(trial[k], gaussians[k])
                copy_row(trial_products[k], products[k])
            q, count, gain = trial_q, trial_count, trial_q - q
            # A step that gains little of what was predicted has overshot the top.
            if gain < predicted / 2:
                damping *= 2
            elif damping > _LEAST_DAMPING:
                damping /= 3
        else:
            damping *= 4
    return gain <= _CONVERGED * q


@kernel
def least_squares(
    amplitude: np.ndarray, span: Span, ridge: float, gaussians: np.ndarray, products: np.ndarray
) -> tuple[float, int]:
    """Solve G alpha = f, and return Q and the number of Gaussians kept, which are sorted and come first.

    The paper's alphas and betas are positive, so a Gaussian whose height would change sign is dropped.
    `products` receives the amplitude's products with each Gaussian's modes.
    """
    count = gaussians.shape[0]
    _sort(gaussians)
    for k in range(count):
        _project(amplitude, span, gaussians[k], products[k])
    while True:
        matrix, alpha = gram(gaussians[:count], np.int64(1), ridge), np.empty(count)
        for k in range(count):
            alpha[k] = products[k, 0]
        solved = solve(matrix, alpha)
        kept = 0
        for k in range(count):
            if solved and alpha[k] * gaussians[k, ALPHA] > 0:
                copy_row(gaussians[k], gaussians[kept])
                copy_row(products[k], products[kept])
                kept += 1
        if kept == count:
            break
        count = kept
    q = 0.0
    for k in range(count):
        gaussians[k, ALPHA] = alpha[k]
        q += alpha[k] * products[k, 0]
    for k in range(count, gaussians.shape[0]):
        gaussians[k, ALPHA] = 0.0
    return q, count


@kernel
def residual_products(gaussians: np.ndarray, products: np.ndarray, matrix: Matrix) -> np.ndarray:
    """The products of the residual with each mode, from the closed-form `matrix` of all modes.

    These are the paper's gradient: for Gaussian k, dQ/d(omega) is 2 alpha / sqrt(sigma) times its second, and
    dQ/d(log sigma) is alpha times its third.
    """
    result = np.empty(MODES * gaussians.shape[0])
    for i in range(result.size):
        result[i] = products[i // MODES, i % MODES]
    for i in range(result.size):
        k = i // MODES
        for j in range(matrix.first[i] // MODES, k + 1):
            result[i] -= matrix.values[matrix.base[i] + MODES * j] * gaussians[j, ALPHA]
        if i % MODES == 0:
            for j in range(matrix.first[i], i):
                result[j] -= matrix.values[matrix.base[i] + j] * gaussians[k, ALPHA]
    return result


@kernel
def _step(
    gaussians: np.ndarray, products: np.ndarray, span: Span, ridge: float, damping: float, moved: np.ndarray
) -> float:
    """Move along the gradient of Q, scaled by the inverse of the damped Gauss-Newton matrix.

    Returns the rise in Q that the matrix predicts, or -1 if it is singular.
    """
    matrix = gram(gaussians, np.int64(MODES), ridge)
    step = residual_products(gaussians, products, matrix)
    for k in range(gaussians.shape[0]):
        i, omega, sigma = MODES * k, gaussians[k, OMEGA], gaussians[k, SIGMA]
        own = matrix.values[matrix.base[i] + i]
        up, wider = step[i + 1] * gaussians[k, ALPHA] > 0, step[i + 2] * gaussians[k, ALPHA] > 0
        # A parameter that presses on its bound is held there, and so is the centre at zero frequency.
        held = omega == 0 or omega == (span.last if up else span.first)
        matrix.values[matrix.base[i + 1] + i + 1] += np.inf if held else own * damping
        held = sigma == (span.last * span.last if wider else NARROWEST)
        matrix.values[matrix.base[i + 2] + i + 2] += np.inf if held else own * damping
    gradient = np.empty(step.size)
    copy_row(step, gradient)
    if not solve(matrix, step):
        return -1.0
    predicted = 0.0
    for i in range(step.size):
        predicted += step[i] * gradient[i]
    for k in range(gaussians.shape[0]):
        alpha, sigma = gaussians[k, ALPHA], gaussians[k, SIGMA]
        moved[k, ALPHA] = alpha
        moved[k, OMEGA] = gaussians[k, OMEGA] + np.sqrt(sigma) * _shorten(step[MODES * k + 1] / alpha)
        moved[k, SIGMA] = sigma * math.exp(_shorten(2 * step[MODES * k + 2] / alpha))
        if moved[k, OMEGA] * moved[k, OMEGA] < _MERGED * _MERGED * moved[k, SIGMA]:
            moved[k, OMEGA] = 0.0
        confine(moved[k], span)
    return abs(predicted)


@kernel
def _shorten(step: float) -> float:
    return step if abs(step) < _LONGEST_STEP else math.copysign(_LONGEST_STEP, step)


@kernel
def _sort(gaussians: np.ndarray) -> None:
    """By insertion, as a step hardly changes the order."""
    for k in range(1, gaussians.shape[0]):
        j = k
        while j > 0 and _upper_end(gaussians[j - 1]) > _upper_end(gaussians[j]):
            for c in range(gaussians.shape[1]):
                gaussians[j - 1, c], gaussians[j, c] = gaussians[j, c], gaussians[j - 1, c]
            j -= 1


@kernel
def _upper_end(gaussian: np.ndarray) -> float:
    """Where the Gaussian ends. In this order, a wide one makes only its own rows of a matrix long."""
    return gaussian[OMEGA] + _OVERLAP * np.sqrt(gaussian[SIGMA])


@kernel
def _project(amplitude: np.ndarray, span: Span, gaussian: np.ndarray, products: np.ndarray) -> None:
    """The products of the amplitude with the Gaussian's modes, by the trapezoidal rule. The first is f_k."""
    first = int(span.first)
    low, high = support(gaussian, span)
    scale = 1 / np.sqrt(gaussian[SIGMA])
    m0, m1, m2 = 0.0, 0.0, 0.0
    for i in range(low, high):
        if abs(i) >= first:
            x = (i - gaussian[OMEGA]) * scale
            term = amplitude[abs(i) - first] * math.exp(-x * x / 2)
            m0 += term
            m1 += term * x
            m2 += term * x * x
    products[0], products[1], products[2] = m0, m1, m2


@kernel
def _pair(one: np.ndarray, other: np.ndarray, block: np.ndarray) -> None:
    """The products of two Gaussians' modes, in closed form. block[0, 0] is half the paper's <G_i, G_j>."""
    for p in range(MODES):
        for q in range(MODES):
            block[p, q] = 0.0
    total = one[SIGMA] + other[SIGMA]
    root, other_root = np.sqrt(one[SIGMA] / total), np.sqrt(other[SIGMA] / total)
    for side in range(-1, 2, 2):
        gap = (side * other[OMEGA] - one[OMEGA]) / np.sqrt(total)
        if abs(gap) > 2 * _OVERLAP:
            continue
        # The product is a normal density in z, in which the two x are a + b z and c + d z.
        area = root * other_root * np.sqrt(2 * np.pi * total) * math.exp(-gap * gap / 2)
        a, b, c, d = gap * root, other_root, -side * gap * other_root, side * root
        square, other_square = a * a + b * b, c * c + d * d
        block[0, 0] += area
        block[0, 1] += area * c
        block[0, 2] += area * other_square
        block[1, 0] += area * a
        block[1, 1] += area * (a * c + b * d)
        block[1, 2] += area * (a * other_square + 2 * b * c * d)
        block[2, 0] += area * square
        block[2, 1] += area * (c * square + 2 * a * b * d)
        block[2, 2] += area * (square * other_square + 2 * b * d * (2 * a * c + b * d))


@kernel
def gram(gaussians: np.ndarray, modes: int | np.int64, ridge: float) -> Matrix:
    """The products of the first `modes` modes of all Gaussians, which must be in order of `_upper_end`.

    The products of a Gaussian with itself are raised by the fraction `ridge`.
    """
    count = gaussians.shape[0]
    first, base = np.empty(count * modes, np.int64), np.empty(count * modes, np.int64)
    size = 0
    for k in range(count):
        lower_end = 2 * gaussians[k, OMEGA] - _upper_end(gaussians[k])
        j = k
        while j > 0 and _upper_end(gaussians[j - 1]) > lower_end:
            j -= 1
        for row in range(k * modes, (k + 1) * modes):
            first[row], base[row] = j * modes, size - j * modes
            size += int((k + 1 - j) * modes)
    values, block = np.empty(size), np.empty((MODES, MODES))
    for k in range(count):
        for j in range(first[k * modes] // modes, k + 1):
            _pair(gaussians[k], gaussians[j], block)
            weight = 1 + ridge if j == k else 1.0
            for p in range(modes):
                for q in range(modes):
                    values[base[k * modes + p] + j * modes + q] = block[p, q] * weight
    return Matrix(values, base, first)


@kernel
def solve(matrix: Matrix, vector: np.ndarray) -> bool:
    """Replace `vector` by the solution, and the matrix by its factor. False if it is singular."""
    values, base, first = matrix
    for i in range(vector.size):
        for j in range(first[i], i + 1):
            total = values[base[i] + j]
            for k in range(first[i] if first[i] > first[j] else first[j], j):
                total -= values[base[i] + k] * values[base[j] + k]
            if j == i and not total > 0:
                return False
            values[base[i] + j] = np.sqrt(total) if j == i else total / values[base[j] + j]
        for j in range(first[i], i):
            vector[i] -= values[base[i] + j] * vector[j]
        vector[i] /= values[base[i] + i]
    for i in range(vector.size - 1, -1, -1):
        vector[i] /= values[base[i] + i]
        for j in range(first[i], i):
            vector[j] -= values[base[i] + j] * vector[i]
    return True
