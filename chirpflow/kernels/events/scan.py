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

DURATIONS, EXTENTS = 5.0, 4.0  # in a window along time, and in one across the traces
HOPS = 3  # in a window along time. Across the traces there are two.
AT_ENDS = 0.5  # at zero frequency and Nyquist an event and its mirror add up, and a peak promises too much
# A row of the table of peaks. The wavenumbers are in radians a trace.
PEAK_GAIN, PEAK_TIME, PEAK_DURATION, PEAK_OMEGA, PEAK_X, PEAK_WIDTH, PEAK_KX, PEAK_Y, PEAK_HEIGHT, PEAK_KY = (
    range(10)
)


class Scan(NamedTuple):
    """The windows, and room for their spectra and peaks."""

    lengths: np.ndarray  # of the windows along time: powers of two
    shapes: np.ndarray  # (shape, 2): their sizes in y and x, each 1 or a power of two from 4
    in_time: np.ndarray  # the Gaussian of each size n, from n on
    across: np.ndarray
    twiddles: np.ndarray
    order: np.ndarray
    frames: np.ndarray
    spectra: np.ndarray  # (frequency, y, x), of sixteen frames
    lines: np.ndarray  # (y, wavenumber), of one frequency
    buffer: np.ndarray
    best: np.ndarray  # for each window in y: the largest power, and its bin
    peaks: np.ndarray


def empty_scan(tile: Tile, lengths: list[int], shapes: list[tuple[int, int]]) -> Scan:
    rows, columns = tile.live.shape
    size = max(*lengths, *map(max, shapes))
    sizes = [1 << power for power in range(size.bit_length())]
    in_time, across = (
        np.concatenate(
            [[0], *(np.exp(-0.5 * ((np.arange(n) - (n - 1) / 2) * spread / n) ** 2) for n in sizes)]
        )
        for spread in (DURATIONS, EXTENTS)
    )
    frames = sum(-(-tile.limits.samples // (length // HOPS)) for length in lengths)
    places = sum((rows // _hop(height) + 1) * (columns // _hop(width) + 1) for height, width in shapes)
    points = (size, (max(lengths) // 2 + 1) * rows * columns, rows * size, size, rows + 1)
    return Scan(
        np.array(lengths),
        np.array(shapes),
        in_time.astype(np.float32),
        across.astype(np.float32),
        *fft_tables(size),
        *(aligned(2 * WIDTH * count) for count in points),
        np.empty((frames * places, PEAK_KY + 1)),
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
def _along_time(tile: Tile, scan: Scan, length: int, start: int) -> None:
    """Fill `spectra` for the sixteen frames from the sample `start` on."""
    rows, columns = tile.live.shape
    hop, samples, traces = length // HOPS, tile.limits.samples, rows * columns
    for trace in range(traces):
        values = tile.residual[trace // columns, trace % columns]
        for lane in range(WIDTH):
            first = start + lane * hop
            low, high = min(max(-first, 0), length), max(min(samples - first, length), 0)
            if trace == 0:
                for n in range(length):
                    scan.frames[2 * WIDTH * n + lane] = 0.0
            for n in range(np.uint64(low), np.uint64(high)):
                scan.frames[np.uint64(2 * WIDTH * n + lane)] = values[np.uint64(first + n)]
        _transform(scan, scan.frames, 0, 1, length, 0, scan.in_time[length : 2 * length], scan.buffer)
        for k in range(length // 2 + 1):
            re, im = load_pair(scan.buffer, k)
            store_pair(scan.spectra, k * traces + trace, re, im)


@inlined
def _keep_best(
    best: np.ndarray, place: int, spectrum: np.ndarray, size: int, weight: float, bin: int
) -> None:
    most, where = load_pair(best, place)
    here = filled(bin)
    for k in range(size):
        re, im = load_pair(spectrum, k)
        power = weight * (re * re + im * im)
        most, where = if_greater(power, most, power, most), if_greater(power, most, here, where)
        here += 1
    store_pair(best, place, most, where)


@inner
def _across(tile: Tile, scan: Scan, length: int, height: int, width: int, top: int, left: int) -> None:
    """Fill `best` for the windows that begin at the column `left`, and at the row `top` or a hop below."""
    rows, columns = tile.live.shape
    along_x, along_y = scan.across[width : 2 * width], scan.across[height : 2 * height]
    scan.best[:] = 0.0
    for k in range(length // 2 + 1):
        weight = 1.0 if 0 < k < length // 2 else AT_ENDS
        for row in range(rows):
            into = scan.lines[2 * WIDTH * row * width :]
            _transform(scan, scan.spectra, (k * rows + row) * columns, 1, columns, left, along_x, into)
            if height == 1:
                _keep_best(scan.best, row, into, width, weight, k * width)
        if height > 1:
            for place, start in enumerate(range(top, rows - height // 2, _hop(height))):
                for kx in range(width):
                    _transform(scan, scan.lines, kx, width, rows, start, along_y, scan.buffer)
                    _keep_best(scan.best, place, scan.buffer, height, weight, (k * width + kx) * height)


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
def _first(size: int, hop: int, shift: float, count: int) -> int:
    """Where the first window begins: its middle lies that share of a hop into the `count` points."""
    return int(shift * min(hop, count)) - size // 2


@inlined
def _wavenumber(bin: int, size: int) -> float:
    return 2 * math.pi * ((bin + size // 2) % size - size // 2) / size


@entry
def find_peaks(tile: Tile, scan: Scan, shift: float, share: float, least: float) -> int:
    """List the peak of each window, if it may be above `least` and within `share` of the largest.

    `shift`, from 0 to 1, moves all windows by that share of a hop. Returns the number of peaks.
    """
    rows, columns = tile.live.shape
    count, samples, floor = 0, tile.limits.samples, 0.0
    for length in scan.lengths:
        hop, duration = length // HOPS, length / DURATIONS
        for start in range(_first(length, hop, shift, samples), samples - length // 2, WIDTH * hop):
            _along_time(tile, scan, length, start)
            frames = min(WIDTH, -((start + length // 2 - samples) // hop))
            for shape in range(len(scan.shapes)):
                height, width = scan.shapes[shape, 0], scan.shapes[shape, 1]
                first = _first(height, _hop(height), shift, rows)
                for left in range(
                    _first(width, _hop(width), shift, columns), columns - width // 2, _hop(width)
                ):
                    _across(tile, scan, length, height, width, first, left)
                    for place, top in enumerate(range(first, rows - height // 2, _hop(height))):
                        per = 2 / (
                            math.sqrt(math.pi) * duration * _covered(tile, scan, height, width, top, left)
                        )
                        worth = tile.worth[top + height // 2, left + width // 2]
                        if not per * largest(load_pair(scan.best, place)[0]) > max(least, floor / worth):
                            continue
                        for lane in range(frames):
                            gain = per * scan.best[2 * WIDTH * place + lane]
                            if gain > max(least, floor / worth):
                                bin, peak = (
                                    int(scan.best[2 * WIDTH * place + WIDTH + lane]),
                                    scan.peaks[count],
                                )
                                peak[PEAK_GAIN], peak[PEAK_TIME] = (
                                    worth * gain,
                                    start + lane * hop + (length - 1) / 2,
                                )
                                peak[PEAK_DURATION] = duration
                                peak[PEAK_OMEGA] = 2 * math.pi * (bin // (height * width)) / length
                                peak[PEAK_X], peak[PEAK_WIDTH] = (
                                    max(left + (width - 1) / 2, 0),
                                    width / EXTENTS,
                                )
                                peak[PEAK_Y], peak[PEAK_HEIGHT] = (
                                    max(top + (height - 1) / 2, 0),
                                    height / EXTENTS,
                                )
                                peak[PEAK_KX] = _wavenumber(bin // height, width)
                                peak[PEAK_KY] = _wavenumber(bin, height)
                                count, floor = count + 1, max(floor, share * worth * gain)
    return count
