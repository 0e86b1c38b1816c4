"""The hierarchy on an amplitude alone (section 4)."""

import numpy as np

from chirpflow.kernels.compiled import entry
from chirpflow.kernels.paper.gaussians import Span
from chirpflow.kernels.paper.hierarchy import add_level, residual_extrema, size_of

# An amplitude that ends below this fraction of its peak has reached the edge of its band.
_VANISHED = 0.01


def fit_gaussians(
    amplitude: np.ndarray, *, method: str, levels: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """A table of Gaussians, in bins, for an amplitude sampled from zero frequency, and the level of each."""
    l2 = method == "l2"
    peak = np.abs(amplitude).max() or 1.0
    residual = amplitude / peak
    if abs(residual[-1]) <= _VANISHED:
        # The Gaussians' tails go on past the band, and later levels must be able to cancel them there.
        residual = np.concatenate([residual, np.zeros(residual.size)])
    span = Span(0.0, residual.size - 1.0)
    enough = tolerance * _size_of(residual, span, l2)
    tables, numbers = [np.empty((0, 3))], []
    for level in range(1, levels + 1):
        gaussians = _add_whole_level(residual, span, l2)
        tables.append(gaussians * [peak, 1, 1])
        numbers += [level] * len(gaussians)
        if not len(gaussians) or _size_of(residual, span, l2) <= enough:
            break
    return np.concatenate(tables), np.array(numbers, np.int32)


@entry
def _size_of(amplitude: np.ndarray, span: Span, l2: bool) -> float:
    return size_of(amplitude, span, l2)


@entry
def _add_whole_level(residual: np.ndarray, span: Span, l2: bool) -> np.ndarray:
    return add_level(residual, span, residual_extrema(residual, span, residual.size), l2)[0]
