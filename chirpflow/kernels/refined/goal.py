"""When a fit is finished: at a target, at a limit, or where what is left could be white noise."""

import math
from typing import NamedTuple

from chirpflow.kernels.refined.chirp import Limits
from chirpflow.kernels.refined.lanes import inlined

FINEST = 1e-13  # share of the energy, 130 dB, below which a residual is the rounding of float32
MARGIN = 0.998  # the search measures its residual in float32, and aims this much below the target


class Goal(NamedTuple):
    limits: Limits
    max_chirps: int
    target: float  # share of the signal's energy that the residual may keep
    enough: float  # the share at which the search stops
    threshold: float  # for `is_noise`; 0 if noise is to be fitted too
    freedom: float  # the number of independent samples in the band


def make_goal(
    samples: int, band: tuple[float, float], max_chirps: int, target_snr: float | None, threshold: float
) -> Goal:
    low, high = band
    target = 0.0 if target_snr is None else 10 ** (-target_snr / 10)
    # A chirp may pass through zero frequency or Nyquist, where it turns into its mirror image.
    lowest = low if low > 0 else -high if high < math.pi else -math.inf
    highest = high if high < math.pi else 2 * math.pi - low if low > 0 else math.inf
    freedom = samples * (high - low) / math.pi
    limits = Limits(samples, lowest, highest)
    return Goal(limits, max_chirps, target, max(MARGIN * target, FINEST), threshold, freedom)


@inlined
def is_noise(goal: Goal, count: int, before: float, after: float) -> bool:
    """Whether a `count`th chirp, which lowers the residual from `before` to `after`, could be white noise.

    This is the likelihood ratio with the noise level unknown, so the residual itself stands for that level.
    """
    return (
        goal.threshold > 0 and after * math.exp(goal.threshold / max(goal.freedom - 6 * count, 1.0)) >= before
    )
