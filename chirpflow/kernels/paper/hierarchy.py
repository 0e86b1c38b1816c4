"""One level of the hierarchy of section 4.2, and its stopping rules."""

import numpy as np

from chirpflow.kernels.compiled import kernel
from chirpflow.kernels.paper.extrema import CURVATURE, POSITION, VALUE, locate
from chirpflow.kernels.paper.gaussians import Span, confine, copy_row, squared_norm, subtract
from chirpflow.kernels.paper.l2 import select_l2
from chirpflow.kernels.paper.pointwise import select_pointwise
from chirpflow.kernels.paper.spectrum import Grid
from chirpflow.kernels.result import ALPHA, OMEGA, SIGMA

# An extremum that stands out by less than this fraction of the residual's peak waits for a later level.
_PROMINENCE = 1e-3
# In an amplitude whose peak is 1, anything smaller is rounding.
_ROUNDING = 1e-12
# This much would narrow even a top whose curvature is all rounding.
_MOST_NARROWING = 1e20


@kernel
def size_of(amplitude: np.ndarray, span: Span, l2: bool) -> float:
    """What the stopping rule measures: the norm for the L2 procedure, the peak for the pointwise one."""
    return np.sqrt(squared_norm(amplitude, span)) if l2 else _peak(amplitude)


@kernel
def _peak(amplitude: np.ndarray) -> float:
    peak = 0.0
    for i in range(amplitude.size):
        peak = abs(amplitude[i]) if abs(amplitude[i]) > peak else peak
    return peak


@kernel
def residual_extrema(residual: np.ndarray, span: Span, most: int) -> np.ndarray:
    """The `most` strongest positive maxima and negative minima."""
    least = _PROMINENCE * _peak(residual) + _ROUNDING
    table = np.empty((most, 3))
    return table[: locate(residual, Grid(span.first, 1.0), least, table)]


@kernel
def add_level(residual: np.ndarray, span: Span, extrema: np.ndarray, l2: bool) -> tuple[np.ndarray, bool]:
    """Fit Gaussians at the extrema, which come strongest first, and take them from `residual`.

    Returns them, in order of frequency, and whether the procedure converged. If they would leave more than
    there was, the weaker half of the extrema is left out and the rest tried again. If even the strongest
    alone does harm, its top is too flat to tell its width, and it is narrowed until it helps.
    """
    before = squared_norm(residual, span)
    left = np.empty(residual.size)
    count, narrowing = extrema.shape[0], 1.0
    while count > 0 and narrowing < _MOST_NARROWING:
        chosen = _in_order(extrema[:count], np.int64(POSITION), np.int64(VALUE))
        chosen[0, CURVATURE] *= narrowing
        gaussians = _first_guesses(chosen, span)
        converged = select_l2(residual, span, gaussians) if l2 else select_pointwise(chosen, span, gaussians)
        gaussians = _in_order(gaussians, np.int64(OMEGA), np.int64(ALPHA))
        copy_row(residual, left)
        subtract(gaussians, span, left)
        if squared_norm(left, span) < before:
            copy_row(left, residual)
            return gaussians, converged and narrowing == 1
        if count > 1:
            count //= 2
        else:
            narrowing *= 4
    return np.empty((0, 3)), False


@kernel
def _first_guesses(extrema: np.ndarray, span: Span) -> np.ndarray:
    gaussians = np.empty(extrema.shape)
    for k in range(extrema.shape[0]):
        value = extrema[k, VALUE]
        gaussians[k, ALPHA] = value / 2 if extrema[k, POSITION] == 0 else value
        gaussians[k, OMEGA] = extrema[k, POSITION]
        gaussians[k, SIGMA] = -value / extrema[k, CURVATURE]
        confine(gaussians[k], span)
    return gaussians


@kernel
def _in_order(table: np.ndarray, key: np.int64, height: np.int64) -> np.ndarray:
    """The rows whose column `height` is not zero, in rising order of the column `key`.

    The columns are np.int64 because numba compiles a function anew for each literal that it is given.
    """
    rows = np.empty(table.shape)
    count = 0
    for k in range(table.shape[0]):
        if table[k, height] != 0:
            j = count
            while j > 0 and rows[j - 1, key] > table[k, key]:
                copy_row(rows[j - 1], rows[j])
                j -= 1
            copy_row(table[k], rows[j])
            count += 1
    return rows[:count]
