"""The least-squares polynomial of a trace (section 5.2)."""

from functools import lru_cache
from math import isqrt

import numpy as np

from chirpflow.kernels.compiled import entry

# Evaluating a polynomial in float64 and projecting it out again leaves a few dozen roundings.
_FLOAT64_NOISE = 64 * float(np.finfo(np.float64).eps)


def highest_degree(samples: int) -> int:
    """The highest degree whose Legendre coefficients still give the polynomial to about eight digits.

    On evenly spaced samples their condition number grows as exp(degree^2 / (2 samples)).
    """
    return min(samples - 1, isqrt(36 * samples))


def remove_trend(traces: np.ndarray, degree: int, precision: float) -> tuple[np.ndarray, np.ndarray]:
    """Each trace less its polynomial, and the polynomial's Legendre coefficients on [-1, 1].

    `precision` is the relative rounding of the samples. A trace that is a polynomial to within it becomes
    exactly zero. A trace with missing samples is left as it is, and its coefficients are NaN.
    """
    rest = traces.copy()
    coefficients = np.zeros((len(traces), degree + 1))
    _project_out(rest, coefficients, *_basis(traces.shape[1], degree), max(precision, _FLOAT64_NOISE))
    return rest, coefficients


@lru_cache(maxsize=4)
def _basis(samples: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Polynomials orthonormal on the samples, one a row, and the Legendre coefficients of each.

    Gram-Schmidt is done twice, and without BLAS, whose bits depend on the number of threads.
    """
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, samples), degree).T.copy()
    legendre = np.eye(degree + 1)
    for k in range(degree + 1):
        for _ in range(2):
            overlap = (basis[:k] * basis[k]).sum(axis=1, keepdims=True)
            basis[k] -= (overlap * basis[:k]).sum(axis=0)
            legendre[k] -= (overlap * legendre[:k]).sum(axis=0)
        norm = np.sqrt((basis[k] ** 2).sum())
        basis[k] /= norm
        legendre[k] /= norm
    return basis, legendre


@entry
def _project_out(
    traces: np.ndarray, coefficients: np.ndarray, basis: np.ndarray, legendre: np.ndarray, noise: float
) -> None:
    terms, samples = basis.shape
    for row in range(traces.shape[0]):
        trace = traces[row]
        peak = 0.0
        for i in range(samples):
            size = abs(trace[i])
            if not size <= peak:
                peak = size if size < np.inf else np.inf
        if peak == np.inf:
            for k in range(terms):
                coefficients[row, k] = np.nan
            continue
        # The second pass takes out the rounding of the first, which under a large offset is not small.
        for _ in range(2):
            for k in range(terms):
                weight = 0.0
                for i in range(samples):
                    weight += basis[k, i] * trace[i]
                for i in range(samples):
                    trace[i] -= weight * basis[k, i]
                for j in range(k + 1):
                    coefficients[row, j] += weight * legendre[k, j]
        left = 0.0
        for i in range(samples):
            relative = trace[i] / peak
            left += relative * relative
        if left <= samples * noise * noise:
            for i in range(samples):
                trace[i] = 0.0
