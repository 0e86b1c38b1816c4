"""The pointwise selection procedure (section 3.1)."""

import math

import numpy as np

from chirpflow.kernels.compiled import kernel
from chirpflow.kernels.paper.extrema import CURVATURE, POSITION, VALUE
from chirpflow.kernels.paper.gaussians import REACH, Span, confine
from chirpflow.kernels.result import ALPHA, OMEGA, SIGMA

# The paper's example settles in a dozen sweeps; strongly overlapping Gaussians take hundreds.
_MOST_SWEEPS = 500
# Settled: no parameter moved by more than this, relative to the Gaussian's own height or width.
_SETTLED = 1e-11
# Still moving by more than this after the last sweep, it has not converged.
_CONVERGED = 1e-4


@kernel
def select_pointwise(extrema: np.ndarray, span: Span, gaussians: np.ndarray) -> bool:
    """Sweep until the Gaussians have the value, slope and curvature of the amplitude at every extremum.

    `gaussians` holds the first guess for each extremum, and is updated. One that is dropped gets alpha = 0.
    Returns whether the sweeps converged.
    """
    change = 0.0
    for _ in range(_MOST_SWEEPS):
        change = 0.0
        for j in range(gaussians.shape[0]):
            if gaussians[j, ALPHA] != 0:
                moved = _update(extrema[j], span, gaussians, j)
                change = change if moved <= change else moved
        if change <= _SETTLED:
            break
    return change <= _CONVERGED


@kernel
def _update(extremum: np.ndarray, span: Span, gaussians: np.ndarray, j: int) -> float:
    """Give Gaussian j what the others and its own mirror image leave at its extremum. Returns its move."""
    at = extremum[POSITION]
    a, b, c = extremum[VALUE], 0.0, extremum[CURVATURE]
    for k in range(gaussians.shape[0]):
        alpha, sigma = gaussians[k, ALPHA], gaussians[k, SIGMA]
        for side in range(-1, 2, 2):
            # The term at zero frequency is its own mirror image, and both halves are solved for at once.
            if k == j and (side == 1 or at == 0):
                continue
            x = at - side * gaussians[k, OMEGA]
            if x * x < REACH * REACH * sigma:
                g = alpha * math.exp(-x * x / (2 * sigma))
                a -= g
                b -= g * x / sigma
                c -= g * (x * x / sigma - 1) / sigma
    own = gaussians[j]
    alpha, omega, sigma = own[ALPHA], own[OMEGA], own[SIGMA]
    # The paper's condition A > 0 and C < 0, with the signs turned for a minimum.
    if not (a * extremum[VALUE] > 0 and c * extremum[VALUE] < 0):
        own[ALPHA] = 0.0
        return 1.0
    d = 0.0 if at == 0 else b / a
    own[SIGMA] = a / (a * d * d - c)
    own[OMEGA] = at - own[SIGMA] * d
    own[ALPHA] = a / 2 if at == 0 else a * math.exp(own[SIGMA] * d * d / 2)
    confine(own, span)
    return (
        abs(own[ALPHA] / alpha - 1) + abs(own[OMEGA] - omega) / np.sqrt(sigma) + abs(own[SIGMA] / sigma - 1)
    )
