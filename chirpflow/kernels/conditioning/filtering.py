"""Zero-phase filtering of the stretches between gaps, each continued past its ends by linear prediction.

Zeros or a mirror image would put a step or a kink at each end. Whatever is strong and meant to be filtered
out would leak through it, and look like an event.
"""

from collections.abc import Callable

import numpy as np

from chirpflow.kernels.compiled import entry, vector_kernel
from chirpflow.kernels.conditioning.stretches import ROUNDING, centred, line, stretches

# A predictor learns from SAMPLES_PER_TERM samples for each of its coefficients if it can, and needs _FEWEST.
SAMPLES_PER_TERM = 16
_FEWEST = 4
# With less than this share of the energy unexplained, further coefficients would describe rounding.
_EXPLAINED = 1e-14


def filter_stretches(
    piece: np.ndarray, cuts: tuple[bool, bool], gain: Callable[[int], np.ndarray], decay: int, order: int
) -> np.ndarray:
    """`piece` through a filter whose impulse response ends `decay` samples to either side.

    `gain(length)` is the response at the frequencies of a real FFT of that length. `cuts` tells whether the
    trace goes on before and after the piece. `order` is the most coefficients that a predictor may have.
    """
    from scipy import fft

    # A slow filter needs a line that holds over its own time scale, and not the slope of the last swing.
    span = max(SAMPLES_PER_TERM * order, decay // 2)
    result = np.full(piece.size, np.nan)
    for start, stop in stretches(piece):
        stretch = piece[start:stop]
        if stretch.min() == stretch.max():
            result[start:stop] = stretch if gain(2)[0] else 0.0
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
        filtered = fft.irfft(fft.rfft(whole - chord, length) * response, length)
        kept = slice(before.size, before.size + stretch.size)
        filtered = filtered[kept] + response[0] * chord[kept]
        rounding = np.abs(filtered).max() <= ROUNDING * np.abs(response).max()
        result[start:stop] = 0.0 if rounding else peak * filtered
    return result


def _continued(recent: np.ndarray, count: int, order: int) -> np.ndarray:
    """The `count` samples to expect after `recent`: its line, and a prediction of the rest that fades out."""
    future = np.zeros(count)
    if not count:
        return future
    middle, slope = line(recent)
    rest = recent - middle - slope * centred(recent.size)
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
