"""A tile's events in the variables that hold them, and back in the kernel's samples and traces.

They lie in the slots of the traces that the tile owns, each as near to its centre as there is room. A line
runs along x. A cube has x along the last of its two dims, and y along the first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chirpflow.core.lazy import Columns
from chirpflow.core.tiles import Span

SLOTS = ("repeat", "event")
# The coordinates along x, and then those along y, that say where the tiles lie.
TILE_NAMES = (
    ("tile_before", "tile_after", "trace_spacing"),
    ("tile_before_y", "tile_after_y", "trace_spacing_y"),
)
# All are coordinates, so that `Dataset.where` leaves them as they are.
PLACING_NAMES = ["fit_status", *TILE_NAMES[0], *TILE_NAMES[1]]


class _Number(NamedTuple):
    """One of the kernel's numbers, and the powers in its unit of a sample, of a cycle, and of x and y."""

    name: str
    samples: int = 0
    cycles: int = 0
    x: int = 0
    y: int = 0


_OF_CHIRP = {
    "event_amplitude": _Number("amplitude"),
    "event_time": _Number("time", 1),
    "event_frequency": _Number("omega", -1, 1),
    "event_rate": _Number("rate", -2, 1),
    "event_duration": _Number("duration", 1),
    "event_phase": _Number("phase"),
}
_ALONG_X = {
    "event_centre": _Number("x", x=1),
    "event_extent": _Number("extent_x", x=1),
    "event_dip": _Number("dip_x", 1, x=-1),
    "event_curvature": _Number("bend_xx", 1, x=-2),
    "event_drift": _Number("drift_x", x=-1),
}
_OF_CUBE = {
    **{f"{name}_x": number for name, number in _ALONG_X.items()},
    "event_centre_y": _Number("y", y=1),
    "event_extent_y": _Number("extent_y", y=1),
    "event_dip_y": _Number("dip_y", 1, y=-1),
    "event_curvature_y": _Number("bend_yy", 1, y=-2),
    "event_drift_y": _Number("drift_y", y=-1),
    "event_skew": _Number("skew"),
    "event_curvature_xy": _Number("bend_xy", 1, x=-1, y=-1),
}
_NUMBERS = {1: _OF_CHIRP | _ALONG_X, 2: _OF_CHIRP | _OF_CUBE}  # by the number of dims


def shape_names(dims: int) -> list[str]:
    """The variables that give an event's samples, on a line or in a cube."""
    return list(_NUMBERS[dims])


def event_names(dims: int) -> list[str]:
    """Those, and the ones that follow from them."""
    return [*shape_names(dims), "event_energy", *(("event_dip", "event_azimuth") if dims == 2 else ())]


def centre_names(dims: int) -> list[str]:
    """The distance from the trace that holds an event to its centre, along each dim."""
    return ["event_centre"] if dims == 1 else ["event_centre_y", "event_centre_x"]


def _scale(number: _Number, interval: float, spacings: Sequence[float]) -> float:
    lateral = spacings[-1] ** number.x * spacings[0] ** number.y
    return float(interval**number.samples * lateral / (2 * np.pi) ** number.cycles)


def into_slots(
    events: np.ndarray, tile: Sequence[Span], slots: int, interval: float, spacings: Sequence[float]
) -> Columns:
    """(trace, event) of each variable, for the kernel's events of one repeat. Times count from the origin."""
    from chirpflow.kernels.events.event import Event

    numbers = dict(zip((*Event._fields, "energy"), events.T, strict=True))
    axes, shape = "yx"[-len(tile) :], tuple(span.stop - span.start for span in tile)
    places = np.array([numbers[axis] - span.own.start for axis, span in zip(axes, tile, strict=True)])
    nearest = np.ravel_multi_index(tuple(np.rint(places).astype(int)), shape, "clip")
    order, rank, room = (
        np.argsort(nearest, kind="stable"),
        np.arange(len(events)),
        int(np.prod(shape)) * slots,
    )
    slot = np.empty(len(events), np.int64)
    slot[order] = np.maximum.accumulate(nearest[order] * slots - rank).clip(0, room - len(events)) + rank
    numbers |= dict(zip(axes, places - np.unravel_index(slot // slots, shape), strict=True))
    numbers |= {"extent_x": numbers["xx"] ** -0.5, "extent_y": numbers["yy"] ** -0.5}
    numbers["skew"] = -numbers["xy"] * numbers["extent_x"] * numbers["extent_y"]
    numbers["phase"] = np.remainder(numbers["phase"] + np.pi, 2 * np.pi) - np.pi
    values = {
        name: numbers[n.name] * _scale(n, interval, spacings) for name, n in _NUMBERS[len(tile)].items()
    }
    held = np.full((len(values) + 1, room), np.nan)
    held[:, slot] = [*values.values(), numbers["energy"] * interval]
    return dict(zip([*values, "event_energy"], held.reshape(len(held), -1, slots), strict=True))


def dip_and_azimuth(columns: Columns, azimuths: Sequence[float]) -> Columns:
    """The steepest dip, and the direction in which it goes down, given the directions of y and x."""
    angles = np.radians(azimuths)
    axes = np.column_stack([np.sin(angles), np.cos(angles)])
    east, north = np.tensordot(np.linalg.inv(axes), [columns["event_dip_y"], columns["event_dip_x"]], 1)
    return {"event_dip": np.hypot(east, north), "event_azimuth": np.degrees(np.arctan2(east, north)) % 360}


def from_slots(
    columns: Columns, kept: np.ndarray, tile: Sequence[Span], interval: float, spacings: Sequence[float]
) -> np.ndarray:
    """The kernel's events, from the `kept` slots of a tile's (trace, slot). Times count from the origin."""
    from chirpflow.kernels.events.event import Event

    kept = kept & np.isfinite(sum(columns[name] for name in _NUMBERS[len(tile)]))
    blank = np.zeros(np.count_nonzero(kept))
    numbers = {"extent_y": blank + 1, "skew": blank}
    numbers |= {
        n.name: columns[name][kept] / _scale(n, interval, spacings) for name, n in _NUMBERS[len(tile)].items()
    }
    holders = np.unravel_index(np.nonzero(kept)[0], [span.stop - span.start for span in tile])
    for axis, span, holder in zip("yx"[-len(tile) :], tile, holders, strict=True):
        numbers[axis] += holder + span.own.start
    numbers |= {"xx": numbers["extent_x"] ** -2, "yy": numbers["extent_y"] ** -2}
    numbers["xy"] = -numbers["skew"] / (numbers["extent_x"] * numbers["extent_y"])
    return np.stack([numbers.get(name, blank) for name in Event._fields], axis=1)
