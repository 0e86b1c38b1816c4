"""Where to start chirps: the peaks of the residual's short-time spectra, over a bank of windows.

A window carries a sweep, so that the positive frequencies of its transform show rising chirps and the
negative ones falling chirps. The sixteen lanes of a transform hold neighbouring frames, at one or more rates.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.compiled import inlined, inner
from chirpflow.kernels.refined.chirp import Chirp, folded
from chirpflow.kernels.refined.effort import Effort
from chirpflow.kernels.refined.fft import butterfly, fft_tables, finish_fft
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
)

DURATIONS = 5.5  # in a window: it is cut where it has fallen to 2%
LONGEST_WINDOW = 2**14  # a longer chirp is started from a part of it
SAMPLES_A_RATE = 64  # a short window has room for few distinct sweeps, and only gentle ones
BAND = 32  # bins that offer one peak between them
AT_ENDS = 0.75  # at zero frequency and Nyquist a chirp and its mirror add up, and a peak promises too much
SIZE, HOP, RATES, GROUPS, CENTRE, WINDOW = range(6)


class WindowBank(NamedTuple):
    """All that the scan of a record needs and that depends on its length alone."""

    scales: np.ndarray  # (scale, 6): the columns named above
    rates: np.ndarray  # (scale, lane)
    windows: np.ndarray  # each scale's, from its WINDOW on, laid out as a transform's buffer
    weights: np.ndarray  # (group, lane): turns a squared peak into the energy that a chirp there would take
    cells: np.ndarray  # (cell, 2): the scale and the group of frames of each band of bins
    twiddles: np.ndarray
    order: np.ndarray


class Peaks(NamedTuple):
    """The largest peak of each cell in each lane, and room to find them."""

    gain: np.ndarray
    bin: np.ndarray
    heap: np.ndarray
    frames: np.ndarray
    buffer: np.ndarray


def _scales(samples: int, effort: Effort) -> Iterator[tuple[int, int, np.ndarray]]:
    """Each window's size and hop, and its rates times its squared duration."""
    size = effort.shortest_window
    while size == effort.shortest_window or size <= min(2 * samples, LONGEST_WINDOW):
        hop, rates = size // effort.hops, max(1, min(effort.most_rates, size // SAMPLES_A_RATE))
        if min(size, samples) > 1.4 * effort.usual_length:
            hop, rates = size // 2, 1
        while 2 * rates * -(-samples // hop) <= WIDTH:  # lanes that no frame needs come free
            rates *= 2
        skews = effort.rate_spacing * (np.arange(rates) + 0.5) * min(1, 4 * size / SAMPLES_A_RATE / rates)
        yield size, hop, skews
        size *= 4


@lru_cache(maxsize=8)
def window_bank(samples: int, effort: Effort) -> WindowBank:
    rows, rates, windows, weights, cells = [], [], [], [], []
    offset = 0
    for number, (size, hop, skews) in enumerate(_scales(samples, effort)):
        frames, together, duration = -(-samples // hop), WIDTH // len(skews), size / DURATIONS
        groups, centre = -(-frames // together), (samples - 1 - (frames - 1) * hop) // 2
        rows.append((size, hop, len(skews), groups, centre, offset))
        offset += size
        rates.append(np.tile(skews, together) / duration**2)
        u = np.arange(size)[:, None] - size // 2
        window = np.exp(-0.5 * u**2 * (1 / duration**2 + 1j * skews / duration**2)).astype(np.complex64)
        windows.append(np.tile(np.stack([window.real, window.imag], axis=1), together).ravel())
        before = np.concatenate([[0], np.cumsum(np.exp(-((u / duration) ** 2)))])
        first = centre + hop * np.arange(frames) - size // 2
        weight = np.zeros(groups * together, np.float32)
        weight[:frames] = 2 / (before[np.clip(samples - first, 0, size)] - before[np.clip(-first, 0, size)])
        # A true chirp's peak grows as fast as the window, so the root of that still lets it win.
        weight *= min(1, effort.usual_length / min(1.3 * size, samples)) ** 0.5
        weights.append(np.repeat(weight, len(skews)))
        group = np.repeat(np.arange(groups), size // min(BAND, size // 2))
        cells.append(np.stack([np.full_like(group, number), group], axis=1))
    packed = aligned(2 * WIDTH * offset)
    np.concatenate(windows, out=packed)
    tables = np.array(rows), np.array(rates), packed, np.concatenate(weights), np.concatenate(cells)
    return WindowBank(*tables, *fft_tables(size))


def empty_peaks(bank: WindowBank) -> Peaks:
    size, hop, rates, groups = bank.scales.T[:4]
    entries = WIDTH * len(bank.cells)
    return Peaks(
        aligned(entries),
        aligned(entries),
        np.zeros(entries, np.int64),
        aligned((hop * WIDTH * groups + size * rates).max() + WIDTH),
        aligned(2 * WIDTH * size.max()),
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
def _transform(bank: WindowBank, scale: np.ndarray, group: int, width: int, peaks: Peaks) -> None:
    size, hop, rates, frames, windows = scale[SIZE], scale[HOP], scale[RATES], peaks.frames, bank.windows
    quarter, skip, point = size // 4, len(bank.order) // size, scale[WINDOW]
    # A quarter of a window on is the same row some frames later or, for a hop of half a window, another row.
    on = (quarter % hop) * width + quarter // hop * rates
    half = 2 * quarter // hop * rates
    row = column = 0
    for n in range(quarter):
        at = row * width + column + WIDTH * group
        a = _windowed(frames, at, windows, point + n)
        b = _windowed(frames, at + on, windows, point + n + quarter)
        c = _windowed(frames, at + half, windows, point + n + 2 * quarter)
        d = _windowed(frames, at + half + on, windows, point + n + 3 * quarter)
        butterfly(peaks.buffer, bank.order[n * skip], 1, a, b, c, d)
        row, column = (row + 1, column) if row + 1 < hop else (0, column + rates)
    finish_fft(peaks.buffer, size, bank.twiddles)
    for end in (0, size // 2):
        re, im = load_pair(peaks.buffer, end)
        store_pair(peaks.buffer, end, AT_ENDS * re, AT_ENDS * im)


@inner
def scan(signal: np.ndarray, samples: int, bank: WindowBank, peaks: Peaks, share: float) -> int:
    """Find the peaks, put those within `share` of the largest on the heap, and return their number."""
    entry = weight = 0
    top = filled(0.0)
    for number in range(len(bank.scales)):
        scale = bank.scales[number]
        width, band = _polyphase(signal, samples, scale, peaks.frames), min(BAND, scale[SIZE] // 2)
        for group in range(scale[GROUPS]):
            _transform(bank, scale, group, width, peaks)
            for first in range(0, scale[SIZE], band):
                best = where = filled(0.0)
                here = filled(first)
                for k in range(first, first + band):
                    re, im = load_pair(peaks.buffer, k)
                    power = re * re + im * im
                    best, where = if_greater(power, best, power, best), if_greater(power, best, here, where)
                    here += 1
                best *= load(bank.weights, weight)
                store(peaks.gain, entry, best)
                store(peaks.bin, entry, where)
                top, entry = if_greater(best, top, best, top), entry + WIDTH
            weight += WIDTH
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
def pop(bank: WindowBank, peaks: Peaks, count: int) -> Chirp:
    """Take the largest of the `count` peaks off the heap, as a chirp of unit amplitude."""
    entry = peaks.heap[0]
    peaks.heap[0] = peaks.heap[count - 1]
    _sift_down(peaks.heap, peaks.gain, 0, count - 1)
    number, group, lane = bank.cells[entry // WIDTH, 0], bank.cells[entry // WIDTH, 1], entry % WIDTH
    scale = bank.scales[number]
    time = float(scale[CENTRE] + scale[HOP] * ((WIDTH * group + lane) // scale[RATES]))
    omega = 2 * math.pi * peaks.bin[entry] / scale[SIZE]
    return folded(Chirp(1.0, 0.0, time, scale[SIZE] / DURATIONS, omega, bank.rates[number, lane]))
