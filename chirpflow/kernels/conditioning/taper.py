"""Cosine ramps at the ends of a trace and beside its gaps."""

import math
from dataclasses import dataclass

import numpy as np

from chirpflow.kernels.conditioning.stretches import Read, stretches

# A share of a long record can be days, which one missing sample should not cost.
LONGEST_AT_A_GAP = 4096


@dataclass(frozen=True)
class Taper:
    """A Tukey window whose ramps each cover `fraction` of the trace."""

    fraction: float

    def reach(self, samples: int, interval: float) -> int:
        return min(math.ceil(self.fraction * samples), LONGEST_AT_A_GAP) + 1

    def survey(self, read: Read, samples: int, interval: float) -> np.ndarray:
        return np.zeros(0)

    def apply(
        self, piece: np.ndarray, start: int, samples: int, interval: float, statistics: np.ndarray
    ) -> np.ndarray:
        result = np.where(np.isfinite(piece), piece, np.nan)
        ramp = self.fraction * max(samples - 1, 1)
        at_a_gap = min(ramp, LONGEST_AT_A_GAP)
        for first, stop in stretches(piece):
            index = np.arange(start + first, start + stop)
            risen = np.minimum(np.minimum(index, samples - 1 - index), ramp) / ramp
            if first > 0:
                risen = np.minimum(risen, np.minimum(index - index[0], at_a_gap) / at_a_gap)
            if stop < piece.size:
                risen = np.minimum(risen, np.minimum(index[-1] - index, at_a_gap) / at_a_gap)
            rising = np.flatnonzero(risen < 1)
            result[first + rising] *= np.sin(np.pi / 2 * risen[rising]) ** 2
        return result
