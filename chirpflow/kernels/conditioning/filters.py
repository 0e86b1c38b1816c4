"""The band-pass and the taper, and zero-phase filtering of the stretches between gaps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy import fft

from chirpflow.errors import InputError
from chirpflow.kernels.compiled import entry, vector_kernel
from chirpflow.kernels.conditioning.stretches import ROUNDING, Read, stretches, without_line

_POLES = 4
# In cycles a sample, less the rounding of an interval.
_NYQUIST = 0.5 * (1 - 1e-7)
# The impulse response counts as over when it has fallen by e to this power, about 1e-12.
_E_FOLDINGS = 28
# Enough for a predictor to follow a coloured background and a few tones.
_ORDER = 32
# A block of a long record is several times the reach, and has to fit in memory.
_FARTHEST = 2**21

# A share of a long record can be days, which one missing sample should not cost.
LONGEST_AT_A_GAP = 4096

# A predictor learns from SAMPLES_PER_TERM samples for each of its coefficients if it can, and needs _FEWEST.
SAMPLES_PER_TERM = 16
_FEWEST = 4
# With less than this share of the energy unexplained, further coefficients would describe rounding.
_EXPLAINED = 1e-14


@dataclass(frozen=True)
class Bandpass:
    """A Butterworth filter run both ways. Its edges are in cycles per unit of the interval, or None.

    On complex samples two edges are signed, and the filter is a low-pass that is moved to their middle.
    """

    low: float | None
    high: float | None
    iq: bool = False

    def reach(self, samples: int, interval: float) -> int:
        for name, edge in (("low", self.low), ("high", self.high)):
            if edge and edge < 0 and not self._is_signed:
                remedy = (
                    "Give both `low` and `high`" if self.iq else "Only complex samples have such frequencies"
                )
                raise InputError(f"bandpass: {name}={edge:g} is negative. {remedy}.")
            if edge and abs(edge) * interval >= _NYQUIST and samples > 1:
                remedy = "Bring it nearer to zero" if self.iq else "Lower it"
                remedy += ", or leave it out" * (name == "high" and not self.iq)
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
        middle = ((self.low or 0) + (self.high or 0)) / 2 * interval if self._is_signed else 0.0
        return filter_stretches(piece, cuts, partial(_gain, *edges, middle, self.iq), _decay(*edges), _ORDER)

    @property
    def _is_signed(self) -> bool:
        return self.iq and None not in (self.low, self.high)

    def _edges(self, interval: float) -> tuple[float, float]:
        """The edges of the analogue filter that the bilinear transform turns into ours."""
        if self._is_signed:
            return 0.0, math.tan(math.pi * ((self.high or 0) - (self.low or 0)) / 2 * interval)
        low = math.tan(math.pi * self.low * interval) if self.low else 0.0
        return low, math.tan(math.pi * self.high * interval) if self.high else math.inf


@lru_cache(maxsize=2)
def _gain(low: float, high: float, middle: float, iq: bool, length: int) -> np.ndarray:
    w = np.tan(np.pi * (np.arange(length if iq else length // 2 + 1) / length - middle))
    with np.errstate(over="ignore", divide="ignore"):
        x = low / w if high == math.inf else (w - (low * high / w if low else 0)) / (high - low)
        return np.asarray(1 / (1 + x ** (2 * _POLES)))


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
    return math.ceil(_E_FOLDINGS / max(slowest, 1e-15))


@dataclass(frozen=True)
class Taper:
    """A Tukey window whose ramps each cover `fraction` of the trace, with ramps beside its gaps too."""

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


def transforms(values: np.ndarray) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
    """The FFT for such samples, and its inverse."""
    return (fft.fft, fft.ifft) if np.iscomplexobj(values) else (fft.rfft, fft.irfft)


def filter_stretches(
    piece: np.ndarray, cuts: tuple[bool, bool], gain: Callable[[int], np.ndarray], decay: int, order: int
) -> np.ndarray:
    """`piece` through a filter whose impulse response ends `decay` samples to either side.

    Each stretch is continued past its ends by linear prediction. Zeros or a mirror image would put a step or
    a kink there, through which whatever is strong and meant to be filtered out would leak like an event.

    `gain(length)` is the response at the frequencies of the samples' FFT, real or complex, of that length.
    `cuts` tells whether the trace goes on before and after the piece. `order` is the most coefficients that a
    predictor may have.
    """
    # A slow filter needs a line that holds over its own time scale, and not the slope of the last swing.
    span = max(SAMPLES_PER_TERM * order, decay // 2)
    result, iq = np.full_like(piece, np.nan), np.iscomplexobj(piece)
    forward, back = transforms(piece)
    for start, stop in stretches(piece):
        stretch = piece[start:stop]
        if stretch.min() == stretch.max():
            result[start:stop] = stretch * gain(2)[0] + 0.0
            continue
        peak = np.abs(stretch).max()
        stretch = stretch / peak
        margin = min(decay, 4 * stretch.size)
        before = _continued(stretch[:span][::-1], 0 if cuts[0] and start == 0 else margin, order)[::-1]
        after = _continued(stretch[-span:], 0 if cuts[1] and stop == piece.size else margin, order)
        whole = np.concatenate([before, stretch, after])
        # Less its chord, the stretch meets itself where the FFT wraps round. A zero-phase filter only scales
        # a straight line.
        chord = np.linspace(whole[0], whole[-1], whole.size)
        length = fft.next_fast_len(whole.size, real=True)
        response = gain(length)
        filtered = back(forward(whole - chord, length) * response, length)
        kept = slice(before.size, before.size + stretch.size)
        filtered = filtered[kept] + response[0] * chord[kept]
        if iq:  # unless its gain differs to either side of zero frequency
            filtered -= 1j * (chord[1] - chord[0]) * (response[1] - response[-1]) * length / (4 * np.pi)
        rounding = np.abs(filtered).max() <= ROUNDING * np.abs(response).max()
        result[start:stop] = 0.0 if rounding else peak * filtered
    return result


def _continued(recent: np.ndarray, count: int, order: int) -> np.ndarray:
    """The `count` samples to expect after `recent`: its line, and a prediction of the rest that fades out."""
    if np.iscomplexobj(recent):
        return _continued(recent.real, count, order) + 1j * _continued(recent.imag, count, order)
    future = np.zeros(count)
    if not count:
        return future
    rest, middle, slope = without_line(recent)
    if np.abs(rest).max() > ROUNDING:
        _predict(rest, min(order, recent.size // _FEWEST), future)
        fading = future[(count + 1) // 2 :]
        fading *= np.cos(np.linspace(0, np.pi / 2, fading.size)) ** 2
    return future + middle + slope * (np.arange(count) + (recent.size + 1) / 2)


@entry
def _predict(past: np.ndarray, order: int, future: np.ndarray) -> None:
    """Burg's method. The predictor runs as a lattice, which stays stable at any order."""
    size = past.size
    forward, backward = past.copy(), past.copy()
    reflection, state = np.zeros(order), np.zeros(order + 1)
    floor = _EXPLAINED * _products(forward, backward)[1]
    for m in range(order):
        state[m] = backward[size - 1 - m]
        ahead, behind = forward[m + 1 :], backward[: size - 1 - m]
        cross, energy = _products(ahead, behind)
        if energy <= floor:
            order = m
            break
        k = reflection[m] = -2 * cross / energy
        for i in range(ahead.size):
            ahead[i], behind[i] = ahead[i] + k * behind[i], behind[i] + k * ahead[i]
    for i in range(future.size):
        value = 0.0
        for m in range(order - 1, -1, -1):
            value -= reflection[m] * state[m]
            state[m + 1] = state[m] + reflection[m] * value
        # Left to decay into subnormal numbers, the state would slow the loop a hundredfold.
        future[i] = state[0] = value if abs(value) > 1e-100 else 0.0


@vector_kernel
def _products(one: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    cross = energy = 0.0
    for i in range(one.size):
        cross += one[i] * other[i]
        energy += one[i] * one[i] + other[i] * other[i]
    return cross, energy
