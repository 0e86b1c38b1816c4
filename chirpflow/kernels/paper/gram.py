"""The inner products of section 3.2, over positive frequencies, and the linear systems that they make.

With x = (frequency - omega) / sqrt(sigma), a Gaussian G has the derivatives x G / sqrt(sigma) by omega and
x^2 G / 2 by log(sigma). So all that is needed are the products of G, x G and x^2 G, its three "modes".

Gaussians that do not overlap have no product. A matrix is therefore held as its lower triangle, each row from
its first overlap on, which keeps hundreds of Gaussians cheap: entry (i, j) is values[base[i] + j].
"""

import math
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.compiled import kernel
from chirpflow.kernels.paper.gaussians import Span, support
from chirpflow.kernels.result import OMEGA, SIGMA

MODES = 3
# Two Gaussians that are both this many standard deviations from where they meet have a product under 1e-13.
_OVERLAP = 5.5


class Matrix(NamedTuple):
    """A symmetric matrix, or its Cholesky factor."""

    values: np.ndarray
    base: np.ndarray
    first: np.ndarray  # the first column that each row holds


@kernel
def upper_end(gaussian: np.ndarray) -> float:
    """Where the Gaussian ends. In this order, a wide one makes only its own rows of a matrix long."""
    return gaussian[OMEGA] + _OVERLAP * np.sqrt(gaussian[SIGMA])


@kernel
def project(amplitude: np.ndarray, span: Span, gaussian: np.ndarray, products: np.ndarray) -> None:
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
def pair(one: np.ndarray, other: np.ndarray, block: np.ndarray) -> None:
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
    """The products of the first `modes` modes of all Gaussians, which must be in order of `upper_end`.

    The products of a Gaussian with itself are raised by the fraction `ridge`.
    """
    count = gaussians.shape[0]
    first, base = np.empty(count * modes, np.int64), np.empty(count * modes, np.int64)
    size = 0
    for k in range(count):
        lower_end = 2 * gaussians[k, OMEGA] - upper_end(gaussians[k])
        j = k
        while j > 0 and upper_end(gaussians[j - 1]) > lower_end:
            j -= 1
        for row in range(k * modes, (k + 1) * modes):
            first[row], base[row] = j * modes, size - j * modes
            size += int((k + 1 - j) * modes)
    values, block = np.empty(size), np.empty((MODES, MODES))
    for k in range(count):
        for j in range(first[k * modes] // modes, k + 1):
            pair(gaussians[k], gaussians[j], block)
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
