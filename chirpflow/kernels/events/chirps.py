"""Events as the paper's chirps that they are on each trace."""

import math
from collections.abc import Sequence

import numpy as np

from chirpflow.kernels.compiled import entry
from chirpflow.kernels.events.event import REACH_DRAWN, columns_within, delay, fading, read
from chirpflow.kernels.refined.chirp import Chirp, to_paper


def chirps_on(
    tiles: Sequence[tuple[np.ndarray, int, np.ndarray, np.ndarray, np.ndarray]], near: np.ndarray
) -> np.ndarray:
    """(row, chirp, 6) of some traces, NaN in unused slots. Where `near` is a time, those that reach it.

    Each tile is its events, the y of one of its lines, and the rising x, rows and weights of traces on that.
    """
    counts = np.zeros(near.size, np.int64)
    for _ in ("count", "fill"):
        chirps, counts = np.full((near.size, max(counts.max(), 1), 6), np.nan), np.zeros_like(counts)
        for events, y, x, rows, weights in tiles:
            _add_chirps(events, int(y), x, rows, weights, np.array(near, np.float64), counts, chirps)
    return chirps


@entry
def _add_chirps(
    events: np.ndarray,
    line: int,
    columns: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    near: np.ndarray,
    counts: np.ndarray,
    chirps: np.ndarray,
) -> None:
    """`counts` says how many slots of each row are used. A chirp for which there is none is only counted."""
    first = np.searchsorted(columns, np.arange(columns[-1] + 2))
    for number in range(len(events)):
        e = read(events, number)
        y = line - e.y
        reached = columns_within(e, REACH_DRAWN, y, columns[-1] + 1)
        for trace in range(first[reached.start], first[reached.stop]):
            row, x = rows[trace], columns[trace] - e.x
            time = e.time + delay(e, x, y)
            if abs(time - near[row]) > REACH_DRAWN * e.duration:
                continue
            if counts[row] < chirps.shape[1]:
                amplitude = e.amplitude * math.exp(-0.5 * fading(e, x, y))
                phase = e.phase + e.drift_x * x + e.drift_y * y
                chirp = Chirp(amplitude, phase, time, e.duration, e.omega, e.rate)
                for k, value in enumerate(to_paper(chirp, weights[trace])):
                    chirps[row, counts[row], k] = value
            counts[row] += 1
