"""One level of the pursuit: grow events from the residual's peaks, and go back over those that are there."""

import math
from typing import Any, NamedTuple

import numpy as np

from chirpflow.kernels.compiled import entry, inlined, inner
from chirpflow.kernels.events.event import (
    DAMPING,
    GAIN,
    MOST_DRIFT,
    NARROWEST,
    PROGRESS,
    REACH,
    REACH_DRAWN,
    Event,
    read,
    write,
)
from chirpflow.kernels.events.newton import FIRST_DAMPING, grow, improve
from chirpflow.kernels.events.scan import in_band
from chirpflow.kernels.events.tile import Tile, project, subtract
from chirpflow.kernels.refined.chirp import clip, confined

SHORT_REACH, LONG_REACH = 2.8, 5.5  # durations and extents, at which an envelope has fallen to 2e-2 and 3e-7
LOST = 0.05  # of the residual's rms: an event is followed until it is this small
START_REACH = 2.4  # enough to compare starts
STANDING = 0.6  # the share of a peak's gain that the level's earlier events must have left
STEEPEST_START = 5.3  # radians a trace
LONGEST_REST = 7  # sweeps
GENTLE = 0.04  # a start's handicap, for each squared radian that it turns from one live trace to the next


class Level(NamedTuple):
    """What the events of one level share."""

    noise: float  # the residual's rms
    ridge: float  # share of its whole energy that an event's gain is less
    enough: float  # the level ends when its events have gained this much


@inlined
def _reach(event: Event, noise: float) -> float:
    return clip(math.sqrt(2 * math.log(1 + event.amplitude / (LOST * noise))), SHORT_REACH, LONG_REACH)


@inlined
def _start(tile: Tile, peak: Any, kx: float, ky: float, dipping: bool) -> tuple[Event, float]:
    """The event at a peak that has these wavenumbers, by its dip or by its drift, and its gain."""
    rows, columns = tile.live.shape
    c = confined(peak.time, peak.duration, peak.omega, 0.0, tile.limits)
    xx = clip(peak.width, NARROWEST, min(columns, tile.widest)) ** -2
    yy = clip(peak.height, NARROWEST, min(rows, tile.widest)) ** -2
    dip, drift = (-1 / c.omega, 0.0) if dipping else (0.0, 1.0)
    shape = (
        c.time, c.duration, c.omega, 0.0,
        peak.x, xx, drift * kx, dip * kx, 0.0,
        peak.y, yy, drift * ky, dip * ky, 0.0,
        0.0, 0.0,
    )  # fmt: skip
    factor, gain = project(tile, Event(1.0, 0.0, *shape), START_REACH)
    return Event(abs(factor), math.atan2(factor.imag, factor.real), *shape), gain


@inner
def _best_start(tile: Tile, peak: Any, least: float) -> tuple[Event, float]:
    """A wavenumber may be a drift, a dip, or the alias of another dip. The gentlest that fits is taken."""
    kx, ky = peak.kx, peak.ky
    best, gain = _start(tile, peak, kx, ky, False)
    if not gain > least:
        return best, 0.0
    gap, turning = int(peak.gap), math.hypot(kx, ky)
    score = gain / (1 + GENTLE * (gap * turning) ** 2) if turning <= MOST_DRIFT * tile.drifting else 0.0
    if gap > 1 and turning:  # a few scattered traces suit many wavenumbers alike
        flat, found = _start(tile, peak, 0.0, 0.0, False)
        if found > score:
            best, gain, score = flat, found, found
    for alias in range(-2 * gap, 2 * gap + 1):
        turn = 2 * math.pi * alias / gap
        for axis in range(2 if alias and len(tile.live) > 1 else 1):
            x, y = (kx, ky + turn) if axis else (kx + turn, ky)
            if peak.omega > 0 and 0 < math.hypot(x, y) < STEEPEST_START:
                start, found = _start(tile, peak, x, y, True)
                handicap = 1 + GENTLE * gap * gap * (x * x + y * y)
                if found > score * handicap:
                    best, gain, score = start, found, found / handicap
    return best, gain


@entry
def add_events(
    tile: Tile, table: np.ndarray, count: int, peaks: np.ndarray, least_gain: np.ndarray, level: Level
) -> int:
    """Grow an event from each peak that the earlier ones have left standing. Returns the new count."""
    gained = 0.0
    for row in range(len(peaks)):
        if count == len(table) or gained > level.enough:
            break
        peak = peaks[row]
        start, gain = _best_start(tile, peak, STANDING * peak.gain)
        if not gain:
            continue
        reach = _reach(start, level.noise)
        event, gain = grow(tile, start, reach, level.ridge)
        bandwidth = math.hypot(1 / event.duration, event.rate * event.duration)
        if gain > in_band(least_gain, event.omega, bandwidth):
            gained += subtract(tile, event, reach, 1.0)
            write(table, count, event)
            table[count, GAIN], table[count, REACH] = gain, reach
            table[count, DAMPING], table[count, PROGRESS] = FIRST_DAMPING, gain
            count += 1
    return count


@entry
def improve_events(tile: Tile, table: np.ndarray, sweeps: int, worthwhile: float, level: Level) -> None:
    """Give each event a step in turn. One whose last step gained little waits the longer for its next."""
    for _ in range(sweeps):
        for row in range(len(table)):
            if table[row, PROGRESS] > worthwhile:
                improve(tile, table, row, _reach(read(table, row), level.noise), level.ridge)
            else:
                table[row, PROGRESS] += worthwhile / LONGEST_REST


@entry
def remove_events(tile: Tile, table: np.ndarray) -> None:
    for row in range(len(table)):
        subtract(tile, read(table, row), table[row, REACH], -1.0)


@entry
def subtract_all(tile: Tile, table: np.ndarray, share: float) -> np.ndarray:
    """Take that share of each event from the residual. Returns what each would gain, if it were all taken."""
    energies = np.empty(len(table))
    for row in range(len(table)):
        energies[row] = subtract(tile, read(table, row), REACH_DRAWN, share)
    return energies
