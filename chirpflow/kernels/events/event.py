"""One event as the search holds it, the limits on it, and a step from one event to a better."""

import math
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.compiled import inlined, inner
from chirpflow.kernels.refined.chirp import NEAR, Chirp, Limits, active_bounds, clip, moved

NARROWEST = 0.4  # traces: at this extent an event's neighbours have 4% of its amplitude
MOST_SKEW = 0.95  # of x and y, at which an event is six times as long as wide
# Radians a trace. With more, an event could differ from another only on the traces that are missing.
MOST_DRIFT = 0.7
MOST_CHANGE = 3.0  # the factor by which one step may change `xx` or `yy`
REACH_DRAWN = 4.8  # extents: a finished event ends here, where its envelope is 1e-5


class Event(NamedTuple):
    """A chirp on every trace. A line has only x, and a cube has lines along x that lie side by side in y.

    With x and y counted from the centre, the chirp there is that of the first six numbers, but

        its amplitude is multiplied by   exp(-(xx x^2 + 2 xy x y + yy y^2) / 2),
        its time is later by             dip_x x + dip_y y + (bend_xx x^2 + 2 bend_xy x y + bend_yy y^2) / 2,
        and its phase is ahead by        drift_x x + drift_y y.
    """

    amplitude: float
    phase: float
    time: float
    duration: float
    omega: float
    rate: float
    x: float
    xx: float
    drift_x: float
    dip_x: float
    bend_xx: float
    y: float
    yy: float
    drift_y: float
    dip_y: float
    bend_yy: float
    xy: float
    bend_xy: float


# A step has one part for each of an event's numbers, in the same order. The first six are those of a chirp's
# step. Each of the others adds a power of x and y to the logarithm of the amplitude, the phase or the time.
NUMBERS, ON_A_LINE = len(Event._fields), 11
AMPLITUDE, TIME, X, XX, Y, YY, XY = map(
    Event._fields.index, ("amplitude", "time", "x", "xx", "y", "yy", "xy")
)
GAIN, REACH, DAMPING, PROGRESS, COLUMNS = range(NUMBERS, NUMBERS + 5)  # a table: these follow the numbers


@inlined
def read(table: np.ndarray, row: int) -> Event:
    e = table[row]
    return Event(
        e[0], e[1], e[2], e[3], e[4], e[5],
        e[6], e[7], e[8], e[9], e[10],
        e[11], e[12], e[13], e[14], e[15],
        e[16], e[17],
    )  # fmt: skip


@inlined
def write(table: np.ndarray, row: int, event: Event) -> None:
    for column in range(NUMBERS):
        table[row, column] = event[column]


@inlined
def central(event: Event) -> Chirp:
    """The chirp at the centre."""
    return Chirp(event.amplitude, event.phase, event.time, event.duration, event.omega, event.rate)


@inlined
def delay(event: Event, x: float, y: float) -> float:
    """How much later the chirp is at this distance from the centre."""
    along = event.dip_x + event.bend_xy * y + 0.5 * event.bend_xx * x
    return x * along + y * (event.dip_y + 0.5 * event.bend_yy * y)


@inlined
def fading(event: Event, x: float, y: float) -> float:
    """That distance squared, in extents."""
    return x * (event.xx * x + 2 * event.xy * y) + event.yy * y * y


@inlined
def rows_within(event: Event, reach: float, rows: int) -> range:
    """The range of y that lies within `reach` extents."""
    return _range(event.y, reach * math.sqrt(event.xx / (event.xx * event.yy - event.xy * event.xy)), rows)


@inlined
def columns_within(event: Event, reach: float, y: float, columns: int) -> range:
    """The same of x, at this distance `y` from the centre."""
    middle = -y * event.xy / event.xx
    room = max(reach * reach - fading(event, middle, y), 0.0)
    return _range(event.x + middle, math.sqrt(room / event.xx), columns)


@inlined
def _range(middle: float, half: float, size: int) -> range:
    return range(int(clip(middle - half + 1, 0.0, size + 0.0)), int(clip(middle + half + 1, 0.0, size + 0.0)))


@inlined
def _loosest(size: float) -> float:
    return 1 / size**2


@inlined
def _tightened(old: float, step: float, size: float) -> float:
    new = clip(old - 2 * step, old / MOST_CHANGE, old * MOST_CHANGE)
    return clip(new, _loosest(size), 1 / NARROWEST**2)


@inner
def stepped(
    event: Event, step: np.ndarray, share: float, limits: Limits, rows: int, columns: int, widest: float
) -> Event:
    """The event after that share of a step, as far as the limits allow. Its centre stays on the traces."""
    e, s = event, step
    # Most events end at the longest duration, so a step stops there instead of being halved.
    stretch = min(share * s[4], 0.499 * (1 - (e.duration / limits.longest) ** 2))
    own = share * s[0], share * s[1], share * s[2], share * s[3], stretch, share * s[5]
    chirp, taken = moved(central(e), own, limits)
    share *= taken
    xx, yy = (
        _tightened(e.xx, share * s[7], min(columns, widest)),
        _tightened(e.yy, share * s[12], min(rows, widest)),
    )
    most = MOST_SKEW * math.sqrt(xx * yy)
    xy = clip(e.xy - share * s[16], -most, most)
    per = share / (xx * yy - xy * xy)
    x = clip(e.x + per * (yy * s[6] - xy * s[11]), 0.0, columns - 1.0) - e.x
    y = clip(e.y + per * (xx * s[11] - xy * s[6]), 0.0, rows - 1.0) - e.y
    e = Event(
        chirp.amplitude, chirp.phase, chirp.time, chirp.duration, chirp.omega, chirp.rate,
        e.x, xx, clip(e.drift_x + share * s[8], -MOST_DRIFT, MOST_DRIFT),
        e.dip_x + share * s[9], e.bend_xx + 2 * share * s[10],
        e.y, yy, clip(e.drift_y + share * s[13], -MOST_DRIFT, MOST_DRIFT),
        e.dip_y + share * s[14], e.bend_yy + 2 * share * s[15],
        xy, e.bend_xy + share * s[17],
    )  # fmt: skip
    if not 0 <= e.time + delay(e, x, y) <= limits.samples - 1:
        x = y = 0.0
    return Event(
        e.amplitude * math.exp(min(0.5 * fading(e, x, y), 2.0)), e.phase + e.drift_x * x + e.drift_y * y,
        e.time + delay(e, x, y), e.duration, e.omega, e.rate,
        e.x + x, xx, e.drift_x, e.dip_x + e.bend_xx * x + e.bend_xy * y, e.bend_xx,
        e.y + y, yy, e.drift_y, e.dip_y + e.bend_xy * x + e.bend_yy * y, e.bend_yy,
        xy, e.bend_xy,
    )  # fmt: skip


@inner
def find_bounds(
    event: Event, limits: Limits, rows: int, columns: int, widest: float, bounds: np.ndarray
) -> None:
    """For each part of a step, +1 or -1 if the event is at a limit in that direction, else 0."""
    for part, bound in enumerate(active_bounds(central(event), limits)):
        bounds[part] = bound
    for part, size in ((X, columns), (Y, rows)):
        place, tightness = event[part], event[part + 1]
        bounds[part + 2] = (event[part + 2] >= MOST_DRIFT) - (event[part + 2] <= -MOST_DRIFT)
        bounds[part] = (place >= size - 1) - (place <= 0)
        bounds[part + 1] = ((1 - NEAR) * tightness < _loosest(min(size, widest))) - (
            tightness * NARROWEST**2 > 1 - NEAR
        )
