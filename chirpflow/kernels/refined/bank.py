"""The windows that the scan tries: their sizes, their sweeps and where their frames lie."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.refined.chirp import Limits
from chirpflow.kernels.refined.effort import Effort
from chirpflow.kernels.refined.fft import fft_tables
from chirpflow.kernels.refined.lanes import WIDTH, aligned

DURATIONS = 5.5  # in a window: it is cut where it has fallen to 2%
LONGEST_WINDOW = 2**14  # a longer chirp is started from a part of it
SAMPLES_A_RATE = 64  # a short window has room for few distinct sweeps, and only gentle ones
BAND = 32  # bins that offer one peak between them
SWEPT_FROM = 256  # samples: a shorter window is not worth trying at every rate
FLAT = 0.7  # share of a window: a flat pulse any shorter suits the next smaller window better
SIZE, HOP, RATES, GROUPS, CENTRE, WINDOW, PASSES = range(7)


class WindowBank(NamedTuple):
    """All that the scan of a record needs and that does not depend on its samples."""

    scales: np.ndarray  # (scale, 7): the columns named above
    rates: np.ndarray  # (scale, lane), in the first pass
    advances: np.ndarray  # (scale,): what each further pass adds to them
    windows: np.ndarray  # each scale's, from its WINDOW on, laid out as a transform's buffer
    turns: np.ndarray  # for each of their points, the factor that takes it to the next pass
    weights: np.ndarray  # (group, lane): turns a squared peak into the energy that a chirp there would take
    cells: np.ndarray  # (cell, 2): the scale and the group of frames of each band of bins
    twiddles: np.ndarray
    order: np.ndarray


def _scales(limits: Limits, effort: Effort) -> Iterator[tuple[int, int, int, np.ndarray]]:
    """Each window's size, hop and frames, and its rates times its squared duration."""
    samples, size = limits.samples, effort.shortest_window
    longest = min((2.8 if effort.every_rate else 2) * samples, 2 * DURATIONS * limits.longest, LONGEST_WINDOW)
    while size == effort.shortest_window or size <= longest:
        hop, rates = size // effort.hops, max(1, min(effort.most_rates, size // SAMPLES_A_RATE))
        if min(size, samples) > 1.4 * effort.usual_length:
            hop, rates = size // 2, 1
        frames = -(-samples // hop)
        while 2 * rates * frames <= WIDTH:  # lanes that no frame needs come free
            rates *= 2
        spacing = effort.rate_spacing * min(1, 4 * size / SAMPLES_A_RATE / rates)
        if effort.every_rate and size >= SWEPT_FROM:
            # Up to the rate that crosses the whole band. A record that cuts the window blurs the rates.
            steepest = math.pi * limits.parts / min(FLAT * size, samples) * (size / DURATIONS) ** 2
            spacing = effort.rate_spacing * max(1, FLAT * size / samples) ** 2
            rates, frames = (
                WIDTH * math.ceil(steepest / spacing / WIDTH),
                1 if FLAT * size > samples else frames,
            )
        yield size, hop, frames, spacing * (np.arange(rates) + 0.5)
        size *= 2 if effort.every_rate and 2 * size >= SWEPT_FROM else 4


@lru_cache(maxsize=8)
def window_bank(limits: Limits, effort: Effort) -> WindowBank:
    rows, rates, advances, windows, turns, weights, cells = [], [], [], [], [], [], []
    samples, offset = limits.samples, 0
    for number, (size, hop, frames, skews) in enumerate(_scales(limits, effort)):
        passes, skews, duration = -(-len(skews) // WIDTH), skews[:WIDTH], size / DURATIONS
        together = WIDTH // len(skews)
        groups, centre = -(-frames // together), (samples - 1 - (frames - 1) * hop) // 2
        rows.append((size, hop, len(skews), groups, centre, offset, passes))
        offset += size
        rates.append(np.tile(skews, together) / duration**2)
        advances.append(2 * WIDTH * skews[0] / duration**2)
        u = np.arange(size)[:, None] - size // 2
        window = np.exp(-0.5 * u**2 * (1 / duration**2 + 1j * skews / duration**2)).astype(np.complex64)
        windows.append(np.tile(np.stack([window.real, window.imag], axis=1), together).ravel())
        turns.append(np.exp(-0.5j * advances[-1] * u[:, 0] ** 2).astype(np.complex64))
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
    return WindowBank(
        np.array(rows),
        np.array(rates),
        np.array(advances),
        packed,
        np.concatenate(turns),
        np.concatenate(weights),
        np.concatenate(cells),
        *fft_tables(size),
    )
