"""Where to start chirps: the peaks of the residual's short-time spectra, over a bank of windows.

A window carries a sweep, so that the positive frequencies of its transform show rising chirps and the
negative ones falling chirps. The sixteen lanes of a transform hold neighbouring frames, at one or more rates.
More than sixteen rates take several passes. The transforms of a complex signal's two parts are added for
the rising chirps, and subtracted for the falling ones.
"""

import math
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.compiled import inlined, inner
from chirpflow.kernels.refined.bank import (
    BAND,
    CENTRE,
    DURATIONS,
    GROUPS,
    HOP,
    PASSES,
    RATES,
    SIZE,
    WINDOW,
    WindowBank,
)
from chirpflow.kernels.refined.chirp import Chirp, folded
from chirpflow.kernels.refined.fft import butterfly, finish_fft
from chirpflow.kernels.refined.lanes import (
    WIDTH,
    Pair,
    aligned,
    filled,
    if_greater,
    largest,
    load,
    load_pair,
    store,
    store_pair,
    times,
)

AT_ENDS = 0.75  # at zero frequency and Nyquist a chirp and its mirror add up, and a peak promises too much
_SUMS, _SWEPT = 2, 3  # of the buffers, after one for each part


class Peaks(NamedTuple):
    """The largest peak of each cell in each lane, and room to find them."""

    gain: np.ndarray
    bin: np.ndarray  # counted on through the passes, and from -1 down for the mirror of a complex chirp
    heap: np.ndarray
    frames: np.ndarray  # (channel, part, ...)
    buffers: np.ndarray


def empty_peaks(bank: WindowBank, channels: int, parts: int) -> Peaks:
    size, hop, rates, groups = bank.scales.T[:4]
    entries, length = WIDTH * len(bank.cells), WIDTH * ((hop * groups + size * rates // WIDTH).max() + 2)
    # The odd lengths keep the buffers' points in different sets of the cache.
    points = 2 * WIDTH * (size.max() + 9)
    return Peaks(
        aligned(entries),
        aligned(entries),
        np.zeros(entries, np.int64),
        aligned(channels * parts * length).reshape(channels, parts, length),
        aligned(4 * points).reshape(4, points),
    )


@inner
def _polyphase(signal: np.ndarray, samples: int, scale: np.ndarray, frames: np.ndarray) -> int:
    """Deal the samples into HOP rows, once for each rate, so that one load spans neighbouring frames."""
    hop, rates = scale[HOP], scale[RATES]
    width = WIDTH * scale[GROUPS] + (scale[SIZE] // hop - 1) * rates
    for row in range(hop):
        at = scale[CENTRE] - scale[SIZE] // 2 + row
        for column in range(row * width, (row + 1) * width, rates):
            # The next store overwrites the lanes that are too many.
            store(frames, column, filled(signal[at] if 0 <= at < samples else 0.0))
            at += hop
    return width


@inlined
def _windowed(frames: np.ndarray, at: int, windows: np.ndarray, point: int) -> Pair:
    x = load(frames, at)
    re, im = load_pair(windows, point)
    return x * re, x * im


@inner
def _transform(
    bank: WindowBank,
    scale: np.ndarray,
    windows: np.ndarray,
    frames: np.ndarray,
    width: int,
    buffer: np.ndarray,
) -> None:
    size, hop, rates = scale[SIZE], scale[HOP], scale[RATES]
    quarter, skip = size // 4, len(bank.order) // size
    # A quarter of a window on is the same row some frames later or, for a hop of half a window, another row.
    on = (quarter % hop) * width + quarter // hop * rates
    half = 2 * quarter // hop * rates
    row = column = 0
    for n in range(quarter):
        at = row * width + column
        a = _windowed(frames, at, windows, n)
        b = _windowed(frames, at + on, windows, n + quarter)
        c = _windowed(frames, at + half, windows, n + 2 * quarter)
        d = _windowed(frames, at + half + on, windows, n + 3 * quarter)
        butterfly(buffer, bank.order[n * skip], 1, a, b, c, d)
        row, column = (row + 1, column) if row + 1 < hop else (0, column + rates)
    finish_fft(buffer, size, bank.twiddles)


@inlined
def _powers(buffers: np.ndarray, k: int, parts: int, summed: bool) -> Pair:
    """A bin's power, and what a complex signal's rising chirps have above that and its falling ones below."""
    re, im = load_pair(buffers, k)
    power, lean = re * re + im * im, filled(0.0)
    if parts == 2:
        other_re, other_im = load_pair(buffers[1], k)
        power, lean = power + other_re * other_re + other_im * other_im, 2 * (im * other_re - re * other_im)
    if summed:
        earlier_power, earlier_lean = load_pair(buffers[_SUMS], k)
        power, lean = power + earlier_power, lean + earlier_lean
    return power, lean


@inner
def _transform_all(
    bank: WindowBank, scale: np.ndarray, windows: np.ndarray, group: int, width: int, peaks: Peaks
) -> None:
    """Leave the last channel's transforms in the buffers, beside the sums of the others' powers."""
    (channels, parts, _), buffers = peaks.frames.shape, peaks.buffers
    for channel in range(channels):
        for part in range(parts):
            _transform(
                bank, scale, windows, peaks.frames[channel, part, WIDTH * group :], width, buffers[part]
            )
        for end in range(0, scale[SIZE] if parts == 1 else 0, scale[SIZE] // 2):
            re, im = load_pair(buffers, end)
            store_pair(buffers, end, AT_ENDS * re, AT_ENDS * im)
        for k in range(scale[SIZE] if channel < channels - 1 else 0):
            power, lean = _powers(buffers, k, parts, channel > 0)
            store_pair(buffers[_SUMS], k, power, lean)


@inner
def _keep_peaks(peaks: Peaks, size: int, sweep: int, weights: np.ndarray, entry: int) -> int:
    """Write each band's peak from `entry` on, unless an earlier pass had a larger. Return the next entry."""
    (channels, parts, _), band = peaks.frames.shape, min(BAND, size // 2)
    for first in range(0, size, band):
        best = where = filled(0.0)
        here = filled(first + sweep * size)
        for k in range(first, first + band):
            (power, lean), at = _powers(peaks.buffers, k, parts, channels > 1), here
            if parts == 2:
                power, at = if_greater(lean, 0, power + lean, power - lean), if_greater(lean, 0, at, -1 - at)
            best, where = if_greater(power, best, power, best), if_greater(power, best, at, where)
            here += 1
        best *= load(weights, 0)
        if sweep:
            before, there = load(peaks.gain, entry), load(peaks.bin, entry)
            best, where = if_greater(best, before, best, before), if_greater(best, before, where, there)
        store(peaks.gain, entry, best)
        store(peaks.bin, entry, where)
        entry += WIDTH
    return entry


@inner
def _next_rates(windows: np.ndarray, turns: np.ndarray, size: int, turned: np.ndarray) -> np.ndarray:
    for point in range(size):
        re, im = load_pair(windows, point)
        re, im = times(re, im, turns[point].real, turns[point].imag)
        store_pair(turned, point, re, im)
    return turned


@inner
def scan(signals: np.ndarray, samples: int, bank: WindowBank, peaks: Peaks, share: float) -> int:
    """Find the peaks, put those within `share` of the largest on the heap, and return their number."""
    entry = weight = width = 0
    for number in range(len(bank.scales)):
        scale, first = bank.scales[number], entry
        for channel in range(signals.shape[0]):
            for part in range(signals.shape[1]):
                width = _polyphase(signals[channel, part], samples, scale, peaks.frames[channel, part])
        windows = bank.windows[2 * WIDTH * scale[WINDOW] :]
        for sweep in range(scale[PASSES]):
            if sweep:
                windows = _next_rates(
                    windows, bank.turns[scale[WINDOW] :], scale[SIZE], peaks.buffers[_SWEPT]
                )
            entry = first
            for group in range(scale[GROUPS]):
                _transform_all(bank, scale, windows, group, width, peaks)
                entry = _keep_peaks(peaks, scale[SIZE], sweep, bank.weights[weight + WIDTH * group :], entry)
        weight += WIDTH * scale[GROUPS]
    top = filled(0.0)
    for index in range(0, entry, WIDTH):
        top = if_greater(load(peaks.gain, index), top, load(peaks.gain, index), top)
    least, count = share * largest(top), 0
    for index in range(entry):
        peaks.heap[count] = index
        count += peaks.gain[index] > least
    for parent in range(count // 2 - 1, -1, -1):
        _sift_down(peaks.heap, peaks.gain, parent, count)
    return count


@inlined
def _sift_down(heap: np.ndarray, gain: np.ndarray, place: int, count: int) -> None:
    entry = heap[place]
    while 2 * place + 1 < count:
        child = 2 * place + 1
        child += child + 1 < count and gain[heap[child + 1]] > gain[heap[child]]
        if gain[heap[child]] <= gain[entry]:
            break
        heap[place], place = heap[child], child
    heap[place] = entry


@inner
def pop(bank: WindowBank, peaks: Peaks, count: int, parts: int) -> Chirp:
    """Take the largest of the `count` peaks off the heap, as a chirp of unit amplitude."""
    entry = peaks.heap[0]
    peaks.heap[0] = peaks.heap[count - 1]
    _sift_down(peaks.heap, peaks.gain, 0, count - 1)
    number, group, lane = bank.cells[entry // WIDTH, 0], bank.cells[entry // WIDTH, 1], entry % WIDTH
    scale = bank.scales[number]
    time = float(scale[CENTRE] + scale[HOP] * ((WIDTH * group + lane) // scale[RATES]))
    code = int(peaks.bin[entry])
    sign, (sweep, k) = -1 if code < 0 else 1, divmod(max(code, -1 - code), scale[SIZE])
    omega, rate = 2 * math.pi * k / scale[SIZE], bank.rates[number, lane] + sweep * bank.advances[number]
    return folded(Chirp(1.0, 0.0, time, scale[SIZE] / DURATIONS, sign * omega, sign * rate), parts)
