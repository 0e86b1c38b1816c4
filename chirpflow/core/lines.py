"""Traces that lie side by side on a line: where one line ends, and how far apart they are."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from chirpflow.core.traces import per_trace

METRES = {
    spelling: metres
    for metres, spellings in (
        (1e-3, "mm"),
        (1e-2, "cm"),
        (1.0, "m metre metres meter meters"),
        (1e3, "km"),
        (0.3048, "ft foot feet"),
    )
    for spelling in spellings.split()
}
# Within a gather the first label stands still and the second runs, and then starts again.
_GATHERS = (("inline", "crossline"), ("crossline", "inline"), ("field_record", "offset"), ("cdp", "offset"))
_LEAST_GATHER = 4
# In a gather of many offsets, it is the offset along which arrivals dip.
_POSITIONS = ("position", "distance", "offset", "cdp_x cdp_y", "receiver_x receiver_y", "source_x source_y")
# Each of a SEG-Y file's labels is a pass over the file, so only this many traces are looked at.
LOOKED_AT = 4096


def line_starts(ds: xr.Dataset, along: str, gather: Sequence[str]) -> np.ndarray:
    """Whether each trace is the first of a line: of a gather, of a file, or with another start in time."""
    sizes = {along: ds.sizes[along]}
    begins = np.arange(sizes[along]) == 0
    for name in dict.fromkeys([*gather, "file", "time_origin"]):
        if name in ds.variables and along in (label := ds.variables[name]).dims:
            own = xr.Dataset({name: label.isel({dim: 0 for dim in label.dims if dim != along})})
            values = per_trace(own, name, sizes)
            begins[1:] |= (values[1:] != values[:-1]) & (
                (values[1:] == values[1:]) | (values[:-1] == values[:-1])
            )
    return begins


def steps_between(ds: xr.Dataset, along: str, names: Sequence[str]) -> np.ndarray:
    """The distance from each trace to the next, by the labels that hold their positions."""
    sizes = {along: ds.sizes[along]}
    moves = (np.diff(per_trace(ds, name, sizes).astype(float)) * (_metres(ds, name) or 1) for name in names)
    return np.sqrt(sum(move**2 for move in moves))


def usual_step(steps: np.ndarray) -> float:
    """Their mean, since positions are often rounded, but without a jump such as the gap in a split spread."""
    steps = steps[np.isfinite(steps)]
    return float(steps[steps <= 3 * np.median(steps[steps > 0])].mean()) if steps.any() else np.nan


def distance_unit(ds: xr.Dataset, spacing: float | Sequence[str | float]) -> str:
    """Metres, or the unit of the labels if it is no length that we know, or traces."""
    first = next(iter(spacing), None) if isinstance(spacing, Sequence) else spacing
    if isinstance(first, str) and not _metres(ds, first):
        return str(ds.variables[first].attrs.get("units", "1"))
    return "m" if first else "trace"


def _metres(ds: xr.Dataset, name: str) -> float | None:
    return METRES.get(str(ds.variables[name].attrs.get("units", "")).strip().lower())


def _is_label(ds: xr.Dataset, along: str, name: str) -> bool:
    return name in ds.variables and ds.variables[name].dims == (along,)


def find_gather(ds: xr.Dataset, along: str) -> list[str]:
    """The label that tells one line or shot from the next, if the traces show one."""
    for name, partner in _GATHERS:
        if _is_label(ds, along, name) and _is_label(ds, along, partner):
            changes = line_starts(ds, along, [name])[1:] & ~line_starts(ds, along, [])[1:]
            moves = np.diff(per_trace(ds, partner, {along: ds.sizes[along]}).astype(float))
            if 0 < _LEAST_GATHER * changes.sum() <= changes.size and (moves[~changes] != 0).mean() > 0.5:
                onward = np.sign(moves[changes]) == np.sign(np.median(moves[~changes]))
                if name in ("inline", "crossline") or onward.mean() < 0.5:
                    return [name]
    return []


def find_positions(ds: xr.Dataset, along: str, begins: np.ndarray) -> list[str]:
    """The labels that place the traces in a unit of length, if any do."""
    for names in ([along], *map(str.split, _POSITIONS)):
        if all(_is_label(ds, along, name) and _metres(ds, name) for name in names):
            onward = np.sign(np.diff(per_trace(ds, names[0], {along: begins.size}).astype(float)))[
                ~begins[1:]
            ]
            # A stack's offsets are zero, or those of some trace of each gather, which do not run one way.
            runs = (
                names != ["offset"]
                or 2 * np.count_nonzero(onward[1:] * onward[:-1] > 0) > 1.6 * onward.size - 3
            )
            if runs and usual_step(steps_between(ds, along, names)[~begins[1:]]) > 0:
                return names
    return []


def lengths_of(ds: xr.Dataset, names: Sequence[str], dims: Sequence[str]) -> np.ndarray | None:
    """Those labels in metres, each over all of `dims`, if they are there and in a unit of length."""
    if not all(
        name in ds.variables and set(ds.variables[name].dims) <= set(dims) and _metres(ds, name)
        for name in names
    ):
        return None
    sizes = {dim: ds.sizes[dim] for dim in dims}
    values = [per_trace(ds, name, sizes).astype(float) * _metres(ds, name) for name in names]
    return np.reshape(values, (len(names), *sizes.values()))
