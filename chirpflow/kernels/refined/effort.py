"""What `fast` and `thorough` spend their time on."""

from typing import NamedTuple


class Rung(NamedTuple):
    """One window of the scan."""

    size: int  # samples, a power of two
    hop: int  # a power of two, at most half the size
    skews: tuple[
        float, ...
    ]  # rate times squared duration, each tried with both signs; 1, 2, 4, 8 or 16 of them


class Effort(NamedTuple):
    """The settings of the pursuit."""

    peak_share: float  # peaks down to this share of the largest may start a chirp
    gain_share: float  # a level takes chirps down to this share of its best
    alike: float  # a peak that overlaps an earlier start by more is passed over
    tries: float  # starts a level for each chirp still wanted ...
    least_tries: int  # ... and beyond those
    newton_steps: int
    newton_tolerance: float
    level_polish: int  # joint iterations after each level ...
    last_polish: int  # ... and at the end
    pace: float  # more follow while each takes this share of the residual
    spare: float  # share of max_chirps that is fitted beyond it, before the weakest are dropped
    least_spare: int
    by_trial: int  # with no more chirps than this, the one to drop is found by trying each


EFFORTS = {
    "thorough": Effort(0.35, 0.55, 0.4, 0.7, 8, 12, 2e-3, 6, 40, 0.01, 0.15, 3, 12),
    "fast": Effort(0.25, 0.25, 0.1, 1.0, 1, 4, 2e-2, 1, 3, 0.1, 0.0, 0, 0),
}
LADDER = {"thorough": (8, 2, 4, 4, 1.5), "fast": (16, 4, 4, 1, 1.5)}


def rungs(effort: str, samples: int) -> tuple[Rung, ...]:
    size, factor, hops, most, spacing = LADDER[effort]
    found = []
    while not found or size <= min(2 * samples, 2**15):
        frames = -(-samples * hops // size)
        count = max(1, min(most, size // 64))
        while count * frames * 2 <= 16:
            count *= 2
        found.append(Rung(size, size // hops, tuple(spacing * (k + 0.5) for k in range(count))))
        size *= factor
    return tuple(found)
