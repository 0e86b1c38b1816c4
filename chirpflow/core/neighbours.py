"""What the input says of how its traces lie: the options of `events` that are left to be found."""

import logging
from collections.abc import Mapping
from typing import Any

import xarray as xr

from chirpflow.core.cubes import measure_grid, on_grid, spans_grid
from chirpflow.core.lineage import Lineage
from chirpflow.core.lines import LOOKED_AT, find_gather, find_positions, line_starts
from chirpflow.core.traces import is_ragged, is_windowed, read_signal
from chirpflow.errors import InputError
from chirpflow.messages import suggest

log = logging.getLogger(__name__)

_CUBE = ["inline", "crossline"]


def settle_neighbours(ds: xr.Dataset, options: Mapping[str, Any]) -> tuple[xr.Dataset, dict[str, Any]]:
    """The traces, on a grid if they are a cube, and the options with nothing left to be found."""
    variable, dim = options["variable"], options["dim"]
    signal = read_signal(ds, variable, dim)
    Lineage.of(signal).require_real("`events`", "Use `fit`.")
    sizes = signal.traces.sizes
    if is_ragged(ds, dim):
        raise InputError(
            "`events` needs traces of one length and rate, and these differ. Read only files that are alike, "
            "or fit each trace on its own with `fit`."
        )
    dims = [name for name in sizes if name != "window" or not is_windowed(ds)]
    if not dims:
        raise InputError(f"`events` follows chirps across traces, and {variable!r} is one trace. Use `fit`.")
    along = _listed(options["along"]) or _find_along(ds, dims, options)
    if len(along) == 2 and len(dims) == 1 and along[0] != along[1] and not set(along) & set(dims):
        ds, dims = on_grid(ds, _labels(ds, dims[0], "along", along), variable, dim), along
    if len(along) > 2 or len(set(along) & set(dims)) < len(along):
        raise InputError(
            f"`along` must be one dim of {variable!r}, or two for a cube, and not {options['along']!r}. "
            f"Its traces lie along {', '.join(map(repr, dims))}."
        )
    found = _of_line(ds, along[0], options) if len(along) == 1 else _of_cube(ds, along, options)
    return ds, {**options, **found}


def _listed(value: Any) -> list[Any]:
    return [] if value is None else value if isinstance(value, list) else [value]


def _find_along(ds: xr.Dataset, dims: list[str], options: Mapping[str, Any]) -> list[str]:
    listed = len(dims) == 1 and options["gather"] is None
    if listed and set(find_gather(ds.isel({dims[0]: slice(LOOKED_AT)}), dims[0])) & set(_CUBE):
        log.info("The traces make a cube. To fit them line by line, set `along` to %r.", dims[0])
        return _CUBE
    if len(dims) > 1 and set(dims) != set(_CUBE):
        raise InputError(
            f"the traces lie along {', '.join(map(repr, dims))}. Set `along` to one, or two for a cube."
        )
    return dims if len(dims) == 1 else _CUBE


def _labels(ds: xr.Dataset, along: str, option: str, names: list[Any]) -> list[str]:
    known = [str(name) for name, label in ds.variables.items() if label.dims == (along,)]
    known = [name for name in known if option != "spacing" or ds.variables[name].dtype.kind in "iuf"]
    for name in (name for name in names if name not in known):
        advice = suggest(str(name), known) if known else "They have none."
        raise InputError(f"`{option}`: the traces along {along!r} have no such label as {name!r}. {advice}")
    return names


def _of_line(ds: xr.Dataset, along: str, options: Mapping[str, Any]) -> dict[str, Any]:
    if options["azimuths"] is not None:
        raise InputError("`azimuths` is for a cube, and these events lie along one dim")
    first = ds.isel({along: slice(LOOKED_AT)})
    gather = _labels(ds, along, "gather", _listed(options["gather"]))
    if options["gather"] is None and (gather := find_gather(first, along)):
        log.info("A line of traces ends wherever %r changes. `gather` names another label.", *gather)
    begins = line_starts(first, along, gather)
    if begins.size > 2 and begins.all():
        own = " or ".join([*gather, "file" if "file" in ds.variables else "time_origin"])
        raise InputError(
            f"each trace along {along!r} has its own {own}, so none has a neighbour on its line. "
            "Give `events` traces that share one time axis, or use `fit`."
        )
    if (spacing := options["spacing"]) is None:
        spacing = find_positions(first, along, begins)
    elif isinstance(spacing, str | list):
        spacing = _labels(ds, along, "spacing", _listed(spacing))
    return {"along": along, "gather": gather, "spacing": spacing}


def _of_cube(ds: xr.Dataset, along: list[str], options: Mapping[str, Any]) -> dict[str, Any]:
    spacing, azimuths = options["spacing"], options["azimuths"]
    if options["gather"]:
        raise InputError("`gather` ends the lines along one dim, and does not go with a cube")
    if spacing is None or azimuths is None:
        measured = measure_grid(ds, along)
        spacing, azimuths = measured[0] if spacing is None else spacing, azimuths or measured[1]
    spacing = _listed(spacing) * (1 if isinstance(spacing, list) else 2)
    if len(spacing) not in (0, 2) or any(isinstance(each, str) for each in spacing):
        raise InputError(
            "`spacing` in a cube is the metres between traces along each dim, such as [25, 12.5]"
        )
    if not spans_grid(azimuths):
        raise InputError(f"`azimuths` {azimuths} lie along nearly one line, and so span no grid")
    return {"along": along, "gather": [], "spacing": spacing, "azimuths": azimuths}
