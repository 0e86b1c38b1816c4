"""One fit of a tile: levels of ever weaker events, with all of them adjusted after each."""

import math
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.events.event import COLUMNS, GAIN, TIME
from chirpflow.kernels.events.level import Level, add_events, improve_events, remove_events
from chirpflow.kernels.events.noise import noise_power, unmuted, with_margin
from chirpflow.kernels.events.scan import Scan, find_peaks
from chirpflow.kernels.events.tile import Tile, energy_left
from chirpflow.kernels.result import Status

PEAK_SHARE = 0.5  # peaks down to this share of the largest may start an event
LEAST_SHARE = 1e-3  # or down to this, if none of them does
UNGROWN = 0.4  # a peak may have this share of the least gain, since an event gains more as it is adjusted
RIDGE = 0.04  # times the share of the energy that is left
PROGRESS, MOST_SWEEPS = 0.1, 30  # sweeps go on for as long as they take this share of the residual
FINEST = 1e-10  # share of the energy below which a residual is the rounding of float32
GOLDEN = (math.sqrt(5) - 1) / 2  # each level moves the windows on by this share of a hop, so that none recurs


class Effort(NamedTuple):
    sweeps: int  # over all events, after each level ...
    last_sweeps: int  # ... and at the end
    spare: float  # share of events fitted beyond the limit, after which the weakest are dropped
    worthwhile: float  # share of a weak event's gain: one whose last step gained less rests for a while


class Goal(NamedTuple):
    most: int
    target: float  # the energy that the residual may keep
    threshold: float  # the least gain of an event, over the noise's variance; 0 if noise is to be fitted too
    noise: np.ndarray  # its power, or zeros to take it from the residual


class Pursued(NamedTuple):
    table: np.ndarray
    status: Status
    noise: np.ndarray


def pursue(tile: Tile, scan: Scan, goal: Goal, effort: Effort, shift: float) -> Pursued:
    """Fit the tile's residual. `shift` places the windows, and so sends each repeat its own way."""
    samples, energy = tile.limits.samples, energy_left(tile) or 1.0
    size, enough = int(tile.live.sum()) * samples, max(goal.target, FINEST * energy)
    recorded = unmuted(tile.residual[tile.live][:, :samples]) if goal.threshold else size
    table, count = np.zeros((int(goal.most * (1 + effort.spare)), COLUMNS)), 0
    noise = goal.noise

    def level() -> Level:
        left = energy_left(tile)
        return Level(math.sqrt(left / size) + 1e-15, RIDGE * left / energy, left - enough)

    def sweep(sweeps: int) -> None:
        # In order of time, so that a long tile's samples are still in the cache for the next event.
        table[:count] = table[np.argsort(table[:count, TIME], kind="stable")]
        weak = np.sort(table[:count, GAIN])[count // 4] if count else 0.0
        # Where a few events explain nearly all, their errors must not be taken for more events.
        for _ in range(MOST_SWEEPS // sweeps):
            left = energy_left(tile)
            improve_events(tile, table[:count], sweeps, effort.worthwhile * min(float(weak), left), level())
            if not enough < energy_left(tile) < (1 - PROGRESS) * left:
                break

    share = PEAK_SHARE
    while count < len(table) and (now := level()).enough > 0:
        if goal.threshold and not goal.noise.any():
            noise = noise_power(tile.residual[..., :samples], recorded)
        least, shift = goal.threshold * with_margin(noise), (shift + GOLDEN) % 1
        peaks = scan.peaks[: find_peaks(tile, scan, shift, share, UNGROWN * least)]
        floor = share * peaks["gain"].max(initial=0)
        peaks = peaks[peaks["gain"] >= floor]
        peaks = peaks[np.argsort(-peaks["gain"], kind="stable")]
        before, count = count, add_events(tile, table, count, peaks, least, now)
        if count > before:
            share = PEAK_SHARE
            sweep(effort.sweeps)
        elif floor > UNGROWN * least.min() and share > LEAST_SHARE:  # a weaker peak may still hold an event
            share /= 4
        else:
            break
    while count > goal.most:
        kept = max(goal.most, count - (len(table) - goal.most + 1) // 2)
        table[:count] = table[np.argsort(-table[:count, GAIN], kind="stable")]
        remove_events(tile, table[kept:count])
        count = kept
        sweep(effort.sweeps)
    sweep(effort.last_sweeps)
    status = Status.LIMIT_REACHED if count == goal.most else Status.NOTHING_ABOVE_NOISE
    reached = energy_left(tile) <= goal.target
    return Pursued(table[:count], Status.TARGET_REACHED if reached else status, noise)
