"""The even Gaussians that the amplitude is made of (section 2.3).

Here frequency is in bins: sample i of an amplitude lies at `first` + i. A table of Gaussians has the columns
ALPHA, OMEGA and SIGMA. The term at zero frequency is one with omega = 0, and so half of the paper's alpha_0.
"""

import math
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.compiled import kernel
from chirpflow.kernels.result import ALPHA, OMEGA, SIGMA

# This many standard deviations from its centre, a Gaussian is 1e-14 of its height.
REACH = 8.0
# The grid cannot resolve a smaller variance, and sums over it would no longer stand for integrals.
NARROWEST = 0.5


class Span(NamedTuple):
    """The first and last bin of an amplitude. Gaussians are centred between them, and are no wider."""

    first: float
    last: float


@kernel
def confine(gaussian: np.ndarray, span: Span) -> None:
    """Bring a Gaussian's centre and variance within bounds."""
    omega, sigma = abs(gaussian[OMEGA]), gaussian[SIGMA]
    widest = span.last * span.last
    gaussian[OMEGA] = span.first if omega < span.first else span.last if omega > span.last else omega
    gaussian[SIGMA] = NARROWEST if sigma < NARROWEST else widest if sigma > widest else sigma


@kernel
def support(gaussian: np.ndarray, span: Span) -> tuple[int, int]:
    """The range of bins that the Gaussian about +omega reaches. Negative ones stand for its mirror image."""
    reach = REACH * np.sqrt(gaussian[SIGMA])
    low, high = gaussian[OMEGA] - reach, gaussian[OMEGA] + reach
    start = math.ceil(low if low > -span.last else -span.last)
    return start, int(high if high < span.last else span.last) + 1


@kernel
def subtract(gaussians: np.ndarray, span: Span, amplitude: np.ndarray) -> None:
    """Take the Gaussians, with their mirror images, from `amplitude`."""
    first = int(span.first)
    for k in range(gaussians.shape[0]):
        alpha, omega, sigma = gaussians[k, ALPHA], gaussians[k, OMEGA], gaussians[k, SIGMA]
        low, high = support(gaussians[k], span)
        for i in range(low, high):
            if abs(i) >= first:
                height = alpha * math.exp(-(i - omega) * (i - omega) / (2 * sigma))
                amplitude[abs(i) - first] -= 2 * height if i == 0 else height


@kernel
def squared_norm(amplitude: np.ndarray, span: Span) -> float:
    """The integral of the amplitude's square over positive frequencies."""
    total = 0.0
    for i in range(amplitude.size):
        total += amplitude[i] * amplitude[i]
    return total - amplitude[0] * amplitude[0] / 2 if span.first == 0 else total


@kernel
def copy_row(source: np.ndarray, target: np.ndarray) -> None:
    """As `target[:] = source`, which takes numba seconds to compile."""
    for i in range(source.size):
        target[i] = source[i]
