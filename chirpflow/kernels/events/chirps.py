"""Events as the paper's chirps that they are on each trace."""

import math
from collections.abc import Sequence

import numpy as np

from chirpflow.kernels.compiled import entry
from chirpflow.kernels.events.event import REACH_DRAWN, X, Y, columns_within, delay, fading, read, rows_within
from chirpflow.kernels.refined.chirp import Chirp, to_paper


@entry
def add_chirps(
    events: np.ndarray, lines: np.ndarray, weights: np.ndarray, counts: np.ndarray, chirps: np.ndarray
) -> None:
    """Append each event's chirp on the trace (y, x), times `weights[y, x]`, to the row `lines[y, x]`.

    `chirps` is (row, slot, 6), and `counts` says how many slots of each row are used. Chirps for which there
    is no slot are only counted. A trace whose row is negative is passed over.
    """
    rows, columns = lines.shape
    for number in range(len(events)):
        e = read(events, number)
        for row in rows_within(e, REACH_DRAWN, rows):
            y = row - e.y
            for column in columns_within(e, REACH_DRAWN, y, columns):
                line, x = lines[row, column], column - e.x
                if line < 0:
                    continue
                if counts[line] < chirps.shape[1]:
                    amplitude = e.amplitude * math.exp(-0.5 * fading(e, x, y))
                    phase = e.phase + e.drift_x * x + e.drift_y * y
                    chirp = Chirp(amplitude, phase, e.time + delay(e, x, y), e.duration, e.omega, e.rate)
                    for k, value in enumerate(to_paper(chirp, weights[row, column])):
                        chirps[line, counts[line], k] = value
                counts[line] += 1


def chirps_on(tiles: Sequence[tuple[np.ndarray, ...]], count: int) -> np.ndarray:
    """(row, chirp, 6) for `count` traces, with NaN in unused slots.

    Each tile is its events, the (y, x) of some traces in it, their rows, and their weights.
    """
    grids = []
    for events, places, rows, weights in tiles:
        corner = places.min(axis=1)
        at, shape = tuple(places - corner[:, None]), np.ptp(places, axis=1) + 1
        lines, shares, moved = np.full(shape, -1), np.zeros(shape), events.copy()
        lines[at], shares[at] = rows, weights
        moved[:, [Y, X]] -= corner
        grids.append((moved, lines, shares))
    counts = np.zeros(count, np.int64)
    for _ in ("count", "fill"):
        chirps, counts = np.full((count, max(counts.max(), 1), 6), np.nan), np.zeros_like(counts)
        for grid in grids:
            add_chirps(*grid, counts, chirps)
    return chirps
