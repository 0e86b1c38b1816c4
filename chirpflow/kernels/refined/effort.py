"""What `fast` and `thorough` spend their time on.

Near these values accuracy is bought at about 0.3 dB for half as much time again, whichever one is turned.
"""

from typing import NamedTuple


class Effort(NamedTuple):
    """The settings of the pursuit."""

    shortest_window: int  # of the scan, in samples; each next one is four times as long
    hops: int  # in a window: 2 or 4
    most_rates: int  # that a long window is tried at, each with both signs: a power of two, up to 16
    rate_spacing: float  # between those, times the window's squared duration
    peak_share: float  # peaks down to this share of the largest may start a chirp
    gain_share: float  # a level takes chirps down to this share of its best
    alike: float  # a peak that overlaps an earlier start by more than this is passed over
    tries: float  # starts a level for each chirp still wanted ...
    least_tries: int  # ... and beyond those
    newton_tolerance: float  # a start is adjusted until a step promises less than this share of its gain
    level_polish: int  # joint iterations after each level ...
    last_polish: int  # ... and at the end
    pace: float  # more follow for as long as each takes this share of the residual
    spare: int  # chirps fitted beyond max_chirps, after which the least useful are dropped
    by_trial: int  # among no more chirps than this, the one to drop is found by trying each


EFFORTS = {
    "thorough": Effort(
        shortest_window=8,
        hops=4,
        most_rates=8,
        rate_spacing=4.0,
        peak_share=0.55,
        gain_share=0.75,
        alike=0.15,
        tries=0.5,
        least_tries=6,
        newton_tolerance=5e-3,
        level_polish=2,
        last_polish=30,
        pace=0.01,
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
        alike=0.1,
        tries=0.7,
        least_tries=2,
        newton_tolerance=2e-2,
        level_polish=1,
        last_polish=3,
        pace=0.07,
        spare=0,
        by_trial=0,
    ),
}
