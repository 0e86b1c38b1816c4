"""Traces that lie side by side: the dim along them, where one line ends, and how far apart they are."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.traces import is_ragged, is_windowed, per_trace, read_signal
from chirpflow.errors import InputError
from chirpflow.messages import suggest

log = logging.getLogger(__name__)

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
_LOOKED_AT = 4096


def settle_lines(ds: xr.Dataset, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `events`, with `along`, `gather` and `spacing` as the first traces show them to be."""
    variable, dim = options["variable"], options["dim"]
    signal = read_signal(ds, variable, dim)
    if is_ragged(ds, dim):
        raise InputError(
            "`events` needs traces of one length and rate, and these differ. Read only files that are alike, "
            "or fit each trace on its own with `fit`."
        )
    dims = [name for name in signal.traces.sizes if name != "window" or not is_windowed(ds)]
    along = options["along"] or (dims[0] if len(dims) == 1 else None)
    if not dims:
        raise InputError(f"`events` follows chirps across traces, and {variable!r} is one trace. Use `fit`.")
    if along not in dims:
        cause = (
            f"{variable!r} has no traces along {along!r}" if along else "the traces lie along several dims"
        )
        raise InputError(f"{cause}; set `along` to one of: {', '.join(map(repr, dims))}")
    first = ds.isel({along: slice(_LOOKED_AT)})
    gather = (
        _found_gather(first, along) if options["gather"] is None else _labels(ds, along, "gather", options)
    )
    begins = line_starts(first, along, gather)
    if begins.size > 2 and begins.all():
        cause = "a file" if "file" in ds.variables else "a time_origin"
        raise InputError(
            f"each trace along {along!r} has {' or '.join([*gather, cause])} of its own, so none has a neighbour "
            "on its line. Give `events` traces that share one time axis, or use `fit`."
        )
    spacing = options["spacing"]
    if spacing is None:
        spacing = _found_positions(first, along, begins)
    elif isinstance(spacing, str | list):
        spacing = _labels(ds, along, "spacing", options)
    return {**options, "along": along, "gather": gather, "spacing": spacing}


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


def distance_unit(ds: xr.Dataset, spacing: float | Sequence[str]) -> str:
    """Metres, or the unit of the labels if it is no length that we know, or traces."""
    if not isinstance(spacing, Sequence) or (spacing and _metres(ds, spacing[0])):
        return "m"
    return str(ds.variables[spacing[0]].attrs.get("units", "1")) if spacing else "trace"


def _metres(ds: xr.Dataset, name: str) -> float | None:
    return METRES.get(str(ds.variables[name].attrs.get("units", "")).strip().lower())


def _is_label(ds: xr.Dataset, along: str, name: str) -> bool:
    return name in ds.variables and ds.variables[name].dims == (along,)


def _labels(ds: xr.Dataset, along: str, option: str, options: Mapping[str, Any]) -> list[str]:
    names = [options[option]] if isinstance(options[option], str) else list(options[option])
    known = [str(name) for name, label in ds.variables.items() if label.dims == (along,)]
    known = [name for name in known if option == "gather" or ds.variables[name].dtype.kind in "iuf"]
    for name in (name for name in names if name not in known):
        advice = suggest(name, known) if known else "They have none."
        raise InputError(f"`{option}`: the traces along {along!r} have no such label as {name!r}. {advice}")
    return names


def _found_gather(ds: xr.Dataset, along: str) -> list[str]:
    for name, partner in _GATHERS:
        if _is_label(ds, along, name) and _is_label(ds, along, partner):
            changes = line_starts(ds, along, [name])[1:] & ~line_starts(ds, along, [])[1:]
            moves = np.diff(per_trace(ds, partner, {along: ds.sizes[along]}).astype(float))
            if 0 < _LEAST_GATHER * changes.sum() <= changes.size and (moves[~changes] != 0).mean() > 0.5:
                onward = np.sign(moves[changes]) == np.sign(np.median(moves[~changes]))
                if name in ("inline", "crossline") or onward.mean() < 0.5:
                    log.info("A line of traces ends wherever %r changes. `gather` names another label.", name)
                    return [name]
    return []


def _found_positions(ds: xr.Dataset, along: str, begins: np.ndarray) -> list[str]:
    for names in ([along], *map(str.split, _POSITIONS)):
        if all(_is_label(ds, along, name) and _metres(ds, name) for name in names):
            steps = steps_between(ds, along, names)[~begins[1:]]
            # A stack's offsets are zero, or whatever its first trace had, which does not rise evenly.
            if usual_step(steps) > 0 and (names != ["offset"] or np.median(steps) > 0.5 * steps.mean()):
                return names
    return []
