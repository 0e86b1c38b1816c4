"""The response of a Butterworth filter run forwards and backwards."""

import math
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from chirpflow.errors import InputError
from chirpflow.kernels.conditioning.filtering import SAMPLES_PER_TERM, filter_stretches
from chirpflow.kernels.conditioning.stretches import Read

_POLES = 4
# In cycles a sample, less the rounding of an interval.
_NYQUIST = 0.5 * (1 - 1e-7)
# The impulse response counts as over when it has fallen by e to this power, about 1e-12.
_FOLDS = 28
# Enough for a predictor to follow a coloured background and a few tones.
_ORDER = 32
# A block of a long record is several times the reach, and has to fit in memory.
_FARTHEST = 2**21


@dataclass(frozen=True)
class Bandpass:
    """Keeps what lies between `low` and `high`, in cycles per unit of the interval. None is no edge."""

    low: float | None
    high: float | None

    def reach(self, samples: int, interval: float) -> int:
        for name, edge in (("low", self.low), ("high", self.high)):
            if edge and edge * interval >= _NYQUIST and samples > 1:
                remedy = "Lower it" + (", or leave it out" if name == "high" else "")
                raise InputError(
                    f"bandpass: {name}={edge:g} is not below the Nyquist frequency, {0.5 / interval:.6g}, of "
                    f"samples that are {interval:.6g} apart. {remedy}."
                )
        reach = min(samples, max(_decay(*self._edges(interval)), SAMPLES_PER_TERM * _ORDER))
        if reach > _FARTHEST:
            raise InputError(
                f"bandpass: this filter would ring for more than {_FARTHEST:,} samples, too long to hold. "
                "Move its edges further from zero, Nyquist and each other, or put it after `window`."
            )
        return reach

    def survey(self, read: Read, samples: int, interval: float) -> np.ndarray:
        return np.empty(0)

    def apply(
        self, piece: np.ndarray, start: int, samples: int, interval: float, statistics: np.ndarray
    ) -> np.ndarray:
        edges = self._edges(interval)
        cuts = start > 0, start + piece.size < samples
        return filter_stretches(piece, cuts, partial(_gain, *edges), _decay(*edges), _ORDER)

    def _edges(self, interval: float) -> tuple[float, float]:
        """The edges of the analogue filter that the bilinear transform turns into ours."""
        low = math.tan(math.pi * self.low * interval) if self.low else 0.0
        return low, math.tan(math.pi * self.high * interval) if self.high else math.inf


@lru_cache(maxsize=2)
def _gain(low: float, high: float, length: int) -> np.ndarray:
    w = np.tan(np.pi * np.arange(1, length // 2 + 1) / length)
    x = low / w if high == math.inf else (w - low * high / w) / (high - low)
    with np.errstate(over="ignore"):
        return np.concatenate([[0.0 if low else 1.0], 1 / (1 + x ** (2 * _POLES))])


@lru_cache(maxsize=16)
def _decay(low: float, high: float) -> int:
    """The samples that the slowest pole takes to die away."""
    poles = np.exp(1j * np.pi * (0.5 + (np.arange(_POLES) + 0.5) / _POLES))
    if high == math.inf:
        poles = low / poles
    elif not low:
        poles = high * poles
    else:
        half = poles * (high - low) / 2
        root = np.sqrt(half**2 - low * high)
        poles = np.concatenate([half + root, half - root])
    slowest = -np.log(np.abs((1 + poles) / (1 - poles)).max())
    return math.ceil(_FOLDS / max(slowest, 1e-15))
