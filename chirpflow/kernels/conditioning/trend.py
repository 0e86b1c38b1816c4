"""The least-squares polynomial of a trace (section 5.2)."""

from dataclasses import dataclass
from functools import lru_cache, partial
from math import isqrt

import numpy as np
from numpy.polynomial.legendre import legval, legvander

from chirpflow.errors import InputError
from chirpflow.kernels.compiled import entry
from chirpflow.kernels.conditioning.stretches import ROUNDING, Read

# Samples times terms that are held at once, and the most for which a whole trace's basis is kept.
_BLOCK = 2**17
_KEPT_BASIS = 2**22
# Coefficients this much larger than the samples would leave fewer than eight digits of their polynomial.
_LARGEST = 1e8


def highest_degree(samples: int) -> int:
    """The highest degree whose Legendre coefficients still give the polynomial to about eight digits.

    On evenly spaced samples their condition number grows as exp(degree^2 / (2 samples)).
    """
    return min(samples - 1, isqrt(36 * samples))


@dataclass(frozen=True)
class Detrend:
    """Subtracts the polynomial that fits the samples that exist.

    `precision` is the relative rounding of the samples. A trace that is a polynomial to within it becomes
    exactly zero. The statistics are the Legendre coefficients on [-1, 1], then 1 for such a trace.
    """

    degree: int
    precision: float
    lenient: bool = False  # whether a trace that is too short gets a lower degree, rather than a refusal

    def reach(self, samples: int, interval: float) -> int:
        if self.degree > highest_degree(samples) and not self.lenient:
            raise InputError(
                f"detrend: {samples} samples do not determine a polynomial of degree {self.degree}; "
                f"the most they allow is {highest_degree(samples)}"
            )
        return 0

    def survey(self, read: Read, samples: int, interval: float) -> np.ndarray:
        """Least squares by a QR factorisation that takes in a block of samples at a time."""
        terms = self.degree + 1
        triangle = np.zeros((terms + 1, terms + 1))
        offset, peak, count = np.nan, 0.0, 0
        block = max(_BLOCK // terms, 8 * terms)
        for start in range(0, samples, block):
            values = read(start, min(start + block, samples))
            known = np.flatnonzero(np.isfinite(values))
            if not known.size:
                continue
            values = values[known]
            if not count:
                offset = values[0]  # taken out first, so that its rounding does not swamp the rest
            peak, count = max(peak, np.abs(values).max()), count + known.size
            basis = legvander(_abscissa(start + known, samples), self.degree)
            triangle = _triangle(np.hstack([triangle.T, np.vstack([basis.T, values - offset])]))
        if not count:
            return np.append(np.full(terms, np.nan), 0)
        # Where gaps leave too little to pin down the higher terms, those are left at zero.
        for used in range(min(terms, highest_degree(count) + 1), 0, -1):
            coefficients = _solve(triangle, used)
            if np.abs(coefficients).sum() <= _LARGEST * peak:
                break
        coefficients[0] += offset
        left = np.hypot.reduce(triangle[used:, -1], initial=0)
        return np.append(coefficients, left <= np.sqrt(count) * peak * max(self.precision, ROUNDING))

    def apply(
        self, piece: np.ndarray, start: int, samples: int, interval: float, statistics: np.ndarray
    ) -> np.ndarray:
        known = np.isfinite(piece)
        if statistics[-1]:
            return np.where(known, 0.0, np.nan)
        x = _abscissa(np.arange(start, start + piece.size), samples)
        return np.where(known, piece - statistics[0] - legval(x, [0, *statistics[1:-1]]), np.nan)

    def whole(self, traces: np.ndarray, interval: float) -> tuple[np.ndarray, np.ndarray]:
        """The results and the coefficients of many traces. Those without gaps share one basis."""
        samples = traces.shape[1]
        rest = traces.copy()
        coefficients = np.zeros((len(traces), self.degree + 1))
        if samples * (self.degree + 1) <= _KEPT_BASIS and self.degree <= highest_degree(samples):
            _project_out(rest, coefficients, *_basis(samples, self.degree), max(self.precision, ROUNDING))
        else:
            coefficients[:] = np.nan
        for row in np.flatnonzero(np.isnan(coefficients[:, 0])):
            statistics = self.survey(partial(_cut, traces[row]), samples, interval)
            rest[row] = self.apply(traces[row], 0, samples, interval, statistics)
            coefficients[row] = statistics[:-1]
        return rest, coefficients


def _cut(trace: np.ndarray, start: int, stop: int) -> np.ndarray:
    return trace[start:stop]


def _abscissa(index: np.ndarray, samples: int) -> np.ndarray:
    return index * (2 / max(samples - 1, 1)) - 1


def _triangle(columns: np.ndarray) -> np.ndarray:
    """R of the matrix whose columns are the rows given, by modified Gram-Schmidt and without BLAS."""
    triangle = np.zeros((len(columns), len(columns)))
    for k, column in enumerate(columns):
        if size := np.abs(column).max():
            column /= size
            norm = np.sqrt((column**2).sum())
            column /= norm
            triangle[k, k] = size * norm
            triangle[k, k + 1 :] = (columns[k + 1 :] * column).sum(axis=1)
            columns[k + 1 :] -= triangle[k, k + 1 :, None] * column
    return triangle


def _solve(triangle: np.ndarray, used: int) -> np.ndarray:
    """The best coefficients of the first `used` terms, by back substitution."""
    coefficients = np.zeros(len(triangle) - 1)
    with np.errstate(all="ignore"):
        for k in reversed(range(used)):
            coefficients[k] = (triangle[k, -1] - (triangle[k, :-1] * coefficients).sum()) / triangle[k, k]
    return coefficients


@lru_cache(maxsize=4)
def _basis(samples: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Polynomials orthonormal on the samples, one a row, and the Legendre coefficients of each.

    Gram-Schmidt is done twice, and without BLAS, whose bits depend on the number of threads.
    """
    basis = legvander(np.linspace(-1, 1, samples), degree).T.copy()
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
    """A trace with missing samples is left as it is, and its coefficients become NaN."""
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
