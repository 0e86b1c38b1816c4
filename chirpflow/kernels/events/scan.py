"""Where to start events: the peaks of the residual's windowed spectrum, along time and across the traces.

The sixteen lanes of a transform hold frames that follow each other in time.
"""

import math
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.compiled import entry, inlined, inner
from chirpflow.kernels.events.tile import Tile
from chirpflow.kernels.refined.fft import butterfly, fft_tables, finish_fft
from chirpflow.kernels.refined.lanes import (
    WIDTH,
    Pair,
    aligned,
    filled,
    if_greater,
    largest,
    load_pair,
    store_pair,
)

DURATIONS, EXTENTS = 4.5, 4.0  # in a window along time, at the least, and in one across the traces
HOP = 1.6  # durations between windows along time. Across the traces they overlap by half.
AT_ENDS = 0.5  # at zero frequency and Nyquist an event and its mirror add up, and a peak promises too much
WIDEST_GAP = 6  # traces: beyond this, there are too many aliases to try
# The wavenumbers are in radians a trace. `gap` is about the distance from one live trace to the next.
_FIELDS = "gain", "time", "duration", "omega", "x", "width", "kx", "y", "height", "ky", "gap"
PEAK = np.dtype([(name, float) for name in _FIELDS])


class Scan(NamedTuple):
    """The windows, and room for their spectra and peaks."""

    duration: float
    hop: int
    shapes: np.ndarray  # (shape, 2): the windows' sizes in y and x, each 1 or a power of two from 4
    in_time: np.ndarray  # the window along time, whose length is a power of two
    across: np.ndarray  # that of each size n across the traces, from n on
    per_frequency: np.ndarray  # this and the next turn a squared peak into what an event there would gain
    per_window: np.ndarray
    least: np.ndarray  # the smallest such gain that counts, at each frequency
    twiddles: np.ndarray
    order: np.ndarray
    frames: np.ndarray
    spectra: np.ndarray  # (frequency, y, x), of sixteen frames
    lines: np.ndarray  # (y, wavenumber), of one frequency
    buffer: np.ndarray
    best: np.ndarray  # for each window in y: the largest gain, and its bin
    peaks: np.ndarray


def _gaussian(size: int, spread: float) -> np.ndarray:
    return np.exp(-0.5 * ((np.arange(size) - (size - 1) / 2) * spread / size) ** 2).astype(np.float32)


def empty_scan(tile: Tile, duration: float, shapes: list[tuple[int, int]]) -> Scan:
    rows, columns = tile.live.shape
    length, hop = max(1 << math.ceil(math.log2(DURATIONS * duration)), 8), max(round(HOP * duration), 1)
    widest, frequencies = max(map(max, shapes)), length // 2 + 1
    in_time, size = _gaussian(length, length / duration), max(length, widest)
    across = np.concatenate(
        [_gaussian(1 << max(power, 0), EXTENTS) for power in range(-1, widest.bit_length())]
    )
    per_frequency = np.full(frequencies, 2 / np.square(in_time, dtype=float).sum())
    per_frequency[[0, -1]] *= AT_ENDS
    places = sum((rows // _hop(height) + 1) * (columns // _hop(width) + 1) for height, width in shapes)
    points = (length, frequencies * rows * columns, rows * widest, size, rows + 1)
    frames, spectra, lines, buffer, best = (aligned(2 * WIDTH * count) for count in points)
    return Scan(
        duration,
        hop,
        np.array(shapes),
        in_time,
        across,
        per_frequency,
        np.zeros(rows + 1),
        np.zeros(frequencies),
        *fft_tables(size),
        frames,
        spectra,
        lines,
        buffer,
        best,
        np.empty((tile.limits.samples // hop + 1) * places, PEAK),
    )


@inlined
def _hop(size: int) -> int:
    return max(size // 2, 1)


@inlined
def _point(source: np.ndarray, first: int, step: int, at: int, count: int, weight: float) -> Pair:
    if not 0 <= at < count:
        return filled(0.0), filled(0.0)
    re, im = load_pair(source, first + at * step)
    return weight * re, weight * im


@inner
def _transform(
    scan: Scan,
    source: np.ndarray,
    first: int,
    step: int,
    count: int,
    start: int,
    window: np.ndarray,
    into: np.ndarray,
) -> None:
    """The spectrum of a window from `start` on, over `count` points that lie `step` apart from `first`."""
    size = len(window)
    if size == 1:
        re, im = _point(source, first, step, start, count, 1.0)
        store_pair(into, 0, re, im)
        return
    quarter, skip = size // 4, len(scan.order) // size
    for n in range(quarter):
        a = _point(source, first, step, start + n, count, window[n])
        b = _point(source, first, step, start + n + quarter, count, window[n + quarter])
        c = _point(source, first, step, start + n + 2 * quarter, count, window[n + 2 * quarter])
        d = _point(source, first, step, start + n + 3 * quarter, count, window[n + 3 * quarter])
        butterfly(into, scan.order[n * skip], 1, a, b, c, d)
    finish_fft(into, size, scan.twiddles)


@inner
def _along_time(tile: Tile, scan: Scan, start: int) -> None:
    """Fill `spectra` for the sixteen frames from the sample `start` on."""
    rows, columns = tile.live.shape
    length, samples, traces = len(scan.in_time), tile.limits.samples, rows * columns
    scan.frames[:] = 0.0
    for trace in range(traces):
        values = tile.residual[trace // columns, trace % columns]
        for lane in range(WIDTH):
            first = start + lane * scan.hop
            low, high = min(max(-first, 0), length), max(min(samples - first, length), 0)
            for n in range(np.uint64(low), np.uint64(high)):
                scan.frames[np.uint64(2 * WIDTH * n + lane)] = values[np.uint64(first + n)]
        _transform(scan, scan.frames, 0, 1, length, 0, scan.in_time, scan.buffer)
        for k in range(length // 2 + 1):
            re, im = load_pair(scan.buffer, k)
            store_pair(scan.spectra, k * traces + trace, re, im)


@inner
def in_band(spectrum: np.ndarray, omega: float, bandwidth: float) -> float:
    """The mean of a power that is known from zero to Nyquist, as a chirp of that bandwidth sees it."""
    step = math.pi / (len(spectrum) - 1)
    per, mean = 1 / max(bandwidth, step), 0.0
    weights = 0.0
    for k in range(len(spectrum) if spectrum[0] else 0):
        weight = math.exp(-(((k * step - omega) * per) ** 2))
        mean, weights = mean + weight * spectrum[k], weights + weight
    return mean / weights if weights else 0.0


@inlined
def _keep_best(scan: Scan, place: int, spectrum: np.ndarray, size: int, k: int, bin: int) -> None:
    """Note the largest gain across the traces at the `k`th frequency, if it is large enough."""
    most, where = load_pair(scan.best, place)
    here, weight, least = filled(bin), scan.per_window[place] * scan.per_frequency[k], filled(scan.least[k])
    top, at = if_greater(most, least, most, least), where
    for n in range(size):
        re, im = load_pair(spectrum, n)
        gain = weight * (re * re + im * im)
        top, at = if_greater(gain, top, gain, top), if_greater(gain, top, here, at)
        here += 1
    store_pair(scan.best, place, if_greater(top, least, top, most), at)


@inner
def _across(tile: Tile, scan: Scan, height: int, width: int, top: int, left: int) -> None:
    """Fill `best` for the windows that begin at the column `left`, and at the row `top` or hops below it."""
    rows, columns = tile.live.shape
    along_x, along_y = scan.across[width : 2 * width], scan.across[height : 2 * height]
    tops = range(top, rows - height // 2, _hop(height))
    scan.best[:] = 0.0
    for place, start in enumerate(tops):
        scan.per_window[place] = 1 / _covered(tile, scan, height, width, start, left)
    for k in range(len(scan.least)):
        for row in range(rows):
            into = scan.lines[2 * WIDTH * row * width :]
            _transform(scan, scan.spectra, (k * rows + row) * columns, 1, columns, left, along_x, into)
            if height == 1:
                _keep_best(scan, row, into, width, k, k * width)
        if height > 1:
            for place, start in enumerate(tops):
                for kx in range(width):
                    _transform(scan, scan.lines, kx, width, rows, start, along_y, scan.buffer)
                    _keep_best(scan, place, scan.buffer, height, k, (k * width + kx) * height)


@inlined
def _covered(tile: Tile, scan: Scan, height: int, width: int, top: int, left: int) -> float:
    """The sum of a window's squares over the live traces, or as much as one trace at its middle gives."""
    rows, columns = tile.live.shape
    covered = 0.0
    for row in range(max(top, 0), min(top + height, rows)):
        for column in range(max(left, 0), min(left + width, columns)):
            weight = scan.across[height + row - top] * scan.across[width + column - left]
            covered += tile.live[row, column] * weight * weight
    return max(covered, 1.0)


@inlined
def _gap(tile: Tile, height: int, width: int, top: int, left: int) -> int:
    rows, columns = tile.live.shape
    live = every = 0
    for row in range(max(top, 0), min(top + height, rows)):
        for column in range(max(left, 0), min(left + width, columns)):
            live, every = live + tile.live[row, column], every + 1
    return min(int(every / max(live, 1) + 0.5), WIDEST_GAP)


@inlined
def _first(size: int, hop: int, shift: float, count: int) -> int:
    """Where the first window begins: its middle lies that share of a hop into the `count` points."""
    return int(shift * min(hop, count)) - size // 2


@inlined
def _wavenumber(bin: int, size: int) -> float:
    return 2 * math.pi * ((bin + size // 2) % size - size // 2) / size


@inner
def _list_peaks(
    tile: Tile,
    scan: Scan,
    start: int,
    height: int,
    width: int,
    first: int,
    left: int,
    floor: float,
    count: int,
) -> int:
    """Add the peaks in `best` that are above `floor` to the `count` that are listed."""
    rows, length = tile.live.shape[0], len(scan.in_time)
    hop = scan.hop
    frames = min(WIDTH, -((start + length // 2 - tile.limits.samples) // hop))
    for place, top in enumerate(range(first, rows - height // 2, _hop(height))):
        for lane in range(frames if largest(load_pair(scan.best, place)[0]) > floor else 0):
            gain, bin = (
                scan.best[2 * WIDTH * place + lane],
                int(scan.best[(2 * place + 1) * WIDTH + lane]),
            )
            if gain > floor:
                peak, count = scan.peaks[count], count + 1
                peak.gain, peak.omega = gain, 2 * math.pi * (bin // (height * width)) / length
                peak.time, peak.duration = start + lane * hop + (length - 1) / 2, scan.duration
                peak.x, peak.width = max(left + (width - 1) / 2, 0), width / EXTENTS
                peak.y, peak.height = max(top + (height - 1) / 2, 0), height / EXTENTS
                peak.gap = _gap(tile, height, width, top, left)
                peak.kx, peak.ky = _wavenumber(bin // height, width), _wavenumber(bin, height)
    return count


@entry
def find_peaks(tile: Tile, scan: Scan, shift: float, share: float, least: np.ndarray) -> int:
    """List each window's peak, if it is above the spectrum `least` and may be within `share` of the best.

    `shift`, from 0 to 1, moves all windows by that share of a hop. Returns the number of peaks.
    """
    rows, columns = tile.live.shape
    count, samples, floor, length = 0, tile.limits.samples, 0.0, len(scan.in_time)
    for k in range(len(scan.least)):
        scan.least[k] = in_band(least, 2 * math.pi * k / length, 1 / scan.duration)
    hop = scan.hop
    for start in range(_first(length, hop, shift, samples), samples - length // 2, WIDTH * hop):
        _along_time(tile, scan, start)
        for shape in range(len(scan.shapes)):
            height, width = scan.shapes[shape, 0], scan.shapes[shape, 1]
            top = _first(height, _hop(height), shift, rows)
            for left in range(_first(width, _hop(width), shift, columns), columns - width // 2, _hop(width)):
                _across(tile, scan, height, width, top, left)
                before, count = count, _list_peaks(tile, scan, start, height, width, top, left, floor, count)
                for row in range(before, count):
                    floor = max(floor, share * scan.peaks[row].gain)
    return count
