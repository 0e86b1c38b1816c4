"""When a fit is finished: at a target, at a limit, or where what is left could be white noise."""

import math
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.compiled import inlined
from chirpflow.kernels.refined.chirp import LONGEST, Limits

FINEST = 1e-13  # share of the energy, 130 dB, below which a residual is the rounding of float32
MARGIN = 0.998  # the search measures its residual in float32, and aims this much below the target

# The statistic of `is_noise` that the best chirp found in white noise exceeds once in a hundred traces. It
# depends on how hard the search looks, so it is measured: `python -m tests.benchmarks --only thresholds`.
SAMPLES = (8, 32, 64, 128, 256, 512, 1024, 2048, 4096, 16384, 65536)
ONE_PERCENT = {
    "thorough": (10.8, 24.5, 28.5, 31.7, 34.9, 37.9, 40.8, 43.5, 45.9, 49.8, 51.9),
    "fast": (10.4, 24.1, 28.0, 31.8, 34.6, 36.4, 38.7, 40.5, 41.8, 45.1, 48.1),
    "deep": (10.8, 24.5, 28.6, 31.9, 35.2, 38.7, 42.1, 45.3, 48.2, 54.5, 58.0),
}
THRESHOLD_MARGIN = 0.3  # for lengths between those measured
GUMBEL_SCALE = 2.5  # of that maximum's Gumbel law: the statistic rises by this much as its chance falls by e


class Goal(NamedTuple):
    limits: Limits
    max_chirps: int
    target: float  # share of the signal's energy that the residual may keep
    enough: float  # the share at which the search stops
    threshold: float  # for `is_noise`; 0 if noise is to be fitted too
    freedom: float  # the number of independent numbers in the band
    unknowns: int  # of a chirp


def make_goal(
    shape: tuple[int, int, int],
    band: tuple[float, float],
    longest: float,
    max_chirps: int,
    target_snr: float | None,
    false_alarm: float | None,
    effort: str,
) -> Goal:
    """For signals of that `shape`, (channel, part, sample), and chirps no longer than `longest`."""
    (channels, parts, samples), (low, high) = shape, band
    target = 0.0 if target_snr is None else 10 ** (-target_snr / 10)
    # A chirp may pass through zero frequency or Nyquist, where it turns into its mirror image.
    lowest = low if low > 0 else -high if high < math.pi else -math.inf
    highest = high if high < math.pi else 2 * math.pi - low if low > 0 else math.inf
    if parts == 2:  # it only comes round again
        lowest, highest = band if high - low < 2 * math.pi else (-math.inf, math.inf)
    freedom = samples * (high - low) / math.pi  # complex noise has the chirps of twice as much real noise
    threshold = 0.0 if false_alarm is None else noise_threshold(false_alarm, freedom, effort, channels)
    limits = Limits(samples, lowest, highest, min(LONGEST * samples, longest), parts)
    enough = max(MARGIN * target, FINEST)
    return Goal(limits, max_chirps, target, enough, threshold, freedom * channels, 4 + 2 * channels)


def noise_threshold(false_alarm: float, freedom: float, effort: str, channels: int) -> float:
    """The energy, over the noise's variance, that the best chirp in white noise exceeds with that chance."""
    usual = float(np.interp(math.log(max(freedom, 1)), np.log(SAMPLES), ONE_PERCENT[effort]))
    chances = max(freedom / SAMPLES[-1], 1) * math.log1p(-0.01) / math.log1p(-false_alarm)
    alone = max(usual + THRESHOLD_MARGIN + GUMBEL_SCALE * math.log(chances), 4.0)
    return alone if channels == 1 else _for_channels(alone, channels)


def _for_channels(alone: float, channels: int) -> float:
    """The level that the sum over channels passes as rarely as one channel passes `alone`.

    That sum is a chi-squared field over the four numbers of a shape, so its peaks above a high level are as
    many as its tail there, times the fourth power of its slope.
    """
    from scipy import optimize, special

    def peaks(level: float, channels: int) -> float:
        slope = (level - 2 * channels + 2) / math.sqrt(level)
        return float(special.gammaincc(channels, level / 2)) * slope**4

    least = alone + 2 * channels - 2
    return float(optimize.brentq(lambda u: peaks(u, channels) - peaks(alone, 1), least, 3 * least + 50))


@inlined
def is_noise(goal: Goal, count: int, before: float, after: float) -> bool:
    """Whether a `count`th chirp, which lowers the residual from `before` to `after`, could be white noise.

    This is the likelihood ratio with the noise level unknown, so the residual itself stands for that level.
    """
    return (
        goal.threshold > 0
        and after * math.exp(goal.threshold / max(goal.freedom - goal.unknowns * count, 1.0)) >= before
    )
