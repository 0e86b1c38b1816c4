"""One level of the pursuit: grow events from the residual's peaks, and go back over those that are there."""

import math
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.compiled import entry, inlined, inner
from chirpflow.kernels.events.event import (
    DAMPING,
    GAIN,
    NARROWEST,
    PROGRESS,
    REACH,
    REACH_DRAWN,
    WIDEST,
    Event,
    read,
    write,
)
from chirpflow.kernels.events.newton import FIRST_DAMPING, grow, improve
from chirpflow.kernels.events.scan import (
    PEAK_DURATION,
    PEAK_GAIN,
    PEAK_HEIGHT,
    PEAK_KX,
    PEAK_KY,
    PEAK_OMEGA,
    PEAK_TIME,
    PEAK_WIDTH,
    PEAK_X,
    PEAK_Y,
    in_band,
)
from chirpflow.kernels.events.tile import Tile, project, subtract
from chirpflow.kernels.refined.chirp import clip, confined, wrapped

SHORT_REACH, LONG_REACH = 2.8, 5.5  # durations and extents, at which an envelope has fallen to 2e-2 and 3e-7
LOST = 0.05  # of the residual's rms: an event is followed until it is this small
START_REACH = 2.4


class Level(NamedTuple):
    """What a level takes, and how hard it tries."""

    noise: float  # the residual's rms
    ridge: float  # share of its whole energy that an event's gain is less
    enough: float  # the level ends when its events have gained this much
    steps: int
    tolerance: float
    grow_stride: float
    stride: float
    keep: float


@inlined
def _reach(event: Event, noise: float) -> float:
    return clip(math.sqrt(2 * math.log(1 + event.amplitude / (LOST * noise))), SHORT_REACH, LONG_REACH)


@inlined
def _start(tile: Tile, peak: np.ndarray, factor: complex, dip_x: float, dip_y: float) -> Event:
    """The event with the peak's wavenumbers: its drift makes up what these dips do not give."""
    rows, columns = tile.live.shape
    c = confined(peak[PEAK_TIME], peak[PEAK_DURATION], peak[PEAK_OMEGA], 0.0, tile.limits)
    width = clip(peak[PEAK_WIDTH], NARROWEST, WIDEST * columns)
    height = clip(peak[PEAK_HEIGHT], NARROWEST, WIDEST * rows)
    return Event(
        abs(factor), math.atan2(factor.imag, factor.real), c.time, c.duration, c.omega, 0.0,
        peak[PEAK_X], 1 / width**2, wrapped(peak[PEAK_KX] + c.omega * dip_x), dip_x, 0.0,
        peak[PEAK_Y], 1 / height**2, wrapped(peak[PEAK_KY] + c.omega * dip_y), dip_y, 0.0,
        0.0, 0.0,
    )  # fmt: skip


@inner
def _best_start(tile: Tile, peak: np.ndarray, least: float) -> tuple[Event, float]:
    """A wavenumber is a drift, a dip, or the alias of a steeper dip the other way. Try each."""
    factor, gain = project(tile, _start(tile, peak, 1 + 0j, 0.0, 0.0), START_REACH)
    best, kx, ky = _start(tile, peak, factor, 0.0, 0.0), peak[PEAK_KX], peak[PEAK_KY]
    if gain > least and peak[PEAK_OMEGA] > 0 and (kx or ky):
        for alias in range(2 if max(abs(kx), abs(ky)) > 1 else 1):
            if alias and abs(kx) >= abs(ky):
                kx -= math.copysign(2 * math.pi, kx)
            elif alias:
                ky -= math.copysign(2 * math.pi, ky)
            dip_x, dip_y = -kx / peak[PEAK_OMEGA], -ky / peak[PEAK_OMEGA]
            factor, found = project(tile, _start(tile, peak, 1 + 0j, dip_x, dip_y), START_REACH)
            if found > gain:
                best, gain = _start(tile, peak, factor, dip_x, dip_y), found
    return best, gain


@entry
def add_events(
    tile: Tile,
    table: np.ndarray,
    count: int,
    peaks: np.ndarray,
    floor: float,
    least_gain: np.ndarray,
    level: Level,
) -> int:
    """Grow an event from each peak that the earlier ones have left standing. Returns the new count."""
    gained = 0.0
    for row in range(len(peaks)):
        if count == len(table) or gained > level.enough:
            break
        peak = peaks[row]
        least = max(0.8 * floor, level.keep * peak[PEAK_GAIN])
        start, gain = _best_start(tile, peak, least)
        if not gain > least:
            continue
        reach = _reach(start, level.noise)
        event, gain = grow(tile, start, reach, level.ridge, level.steps, level.tolerance, level.grow_stride)
        if gain > in_band(
            least_gain, event.omega, math.hypot(1 / event.duration, event.rate * event.duration)
        ):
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
                improve(tile, table, row, _reach(read(table, row), level.noise), level.ridge, level.stride)
            else:
                table[row, PROGRESS] += 0.15 * worthwhile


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
