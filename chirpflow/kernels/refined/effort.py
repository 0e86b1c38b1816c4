"""What each effort spends its time on.

Near these values accuracy is bought at about 0.3 dB for half as much time again, whichever one is turned.
"""

import math
from typing import NamedTuple


class Effort(NamedTuple):
    """The settings of the pursuit."""

    shortest_window: int  # of the scan, in samples; each next one is four times as long
    hops: int  # in a window: 2 or 4
    most_rates: int  # that a long window is tried at, each with both signs: a power of two, up to 16
    rate_spacing: float  # between those, times the window's squared duration
    peak_share: float  # peaks down to this share of the largest may start a chirp
    gain_share: float  # a level takes chirps down to this share of its best
    max_overlap: float  # a peak that overlaps an earlier start by more than this is passed over
    tries: float  # starts a level for each chirp still wanted ...
    least_tries: int  # ... and beyond those
    newton_tolerance: float  # a start is adjusted until a step would add less than this share of its gain
    level_iterations: int  # joint iterations after each level ...
    last_iterations: int  # ... and at the end
    min_progress: float  # more follow for as long as each takes this share of the residual
    spare: int  # chirps fitted beyond max_chirps, after which the least useful are dropped
    by_trial: int  # among no more chirps than this, the one to drop is found by trying each
    usual_length: float = math.inf  # samples: a longer window needs a larger peak to start a chirp
    every_rate: bool = False  # long windows are twice as many, and are tried at every rate within the band


EFFORTS = {
    "thorough": Effort(
        shortest_window=8,
        hops=4,
        most_rates=8,
        rate_spacing=4.0,
        peak_share=0.55,
        gain_share=0.75,
        max_overlap=0.15,
        tries=0.5,
        least_tries=6,
        newton_tolerance=5e-3,
        level_iterations=2,
        last_iterations=30,
        min_progress=0.01,
        spare=2,
        by_trial=12,
    ),
    "fast": Effort(
        shortest_window=16,
        hops=2,
        most_rates=1,
        rate_spacing=1.5,
        peak_share=0.25,
        gain_share=0.3,
        max_overlap=0.1,
        tries=0.7,
        least_tries=2,
        newton_tolerance=2e-2,
        level_iterations=1,
        last_iterations=3,
        min_progress=0.07,
        spare=0,
        by_trial=0,
    ),
}
EFFORTS["deep"] = EFFORTS["thorough"]._replace(every_rate=True)

# Left alone, a fit of many chirps to a long trace costs far more than in proportion: its levels multiply, and
# where the signal is noise-like its chirps grow as long as the trace for almost no gain. So beyond these
# sizes a level takes more, the adjustment ends sooner, and a long chirp has to earn its length.
FEW_CHIRPS, FEW_SAMPLES = 40, 2048
SIZE_EXPONENT = 0.15  # the power of the number of chirps by which those settings change
NOISE_TRIES = 24
LEAST_USUAL_LENGTH = 256  # samples: a chirp any shorter costs no less


def effort_for(name: str, samples: int, max_chirps: int, *, fits_noise: bool) -> Effort:
    """A fit that stops at the noise searches as it did when its threshold was measured, at any size."""
    effort, excess = EFFORTS[name], max_chirps / FEW_CHIRPS
    if not fits_noise:
        effort = effort._replace(least_tries=NOISE_TRIES)
    if excess <= 1 or samples <= FEW_SAMPLES:
        return effort
    factor, short = min(excess, 20) ** SIZE_EXPONENT, fits_noise and not effort.every_rate
    return effort._replace(
        peak_share=effort.peak_share / factor,
        gain_share=effort.gain_share / factor,
        last_iterations=math.ceil(effort.last_iterations / factor),
        min_progress=effort.min_progress * factor,
        usual_length=float(max(samples / excess / factor, LEAST_USUAL_LENGTH)) if short else math.inf,
    )
