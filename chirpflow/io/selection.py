"""Which traces a user asks for, by their labels."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from chirpflow.core.clock import SECONDS
from chirpflow.core.cubes import NUMBERED
from chirpflow.core.lazy import lazy_label
from chirpflow.core.quantities import in_unit
from chirpflow.core.traces import sizes_without
from chirpflow.errors import InputError
from chirpflow.io.span import moment
from chirpflow.messages import suggest, text_of

# A label that is typed as it was printed has at least this many true digits.
_PRINTED = 1e-7
_VALUES_SHOWN = 8


def labels_of(signals: xr.Dataset) -> dict[str, xr.Variable]:
    """What the traces can be selected by: their coordinates, and their numbers along a dim that has none."""
    sizes = sizes_without(signals.variables["signal"], "time")
    numbers = {dim: lazy_label(np.asarray, {dim: size}, np.int64) for dim, size in sizes.items()}
    coords = signals.coords.variables.items()
    return numbers | {str(name): v for name, v in coords if set(v.dims) <= set(sizes)}


def numbered(chosen: xr.Dataset, places: Mapping[str, np.ndarray]) -> xr.Dataset:
    """The traces that were taken from these `places`, with the numbers that they had there."""
    numbers = {
        dim: xr.Variable(dim, at, {"long_name": NUMBERED})
        for dim, at in places.items()
        if dim not in chosen.coords
    }
    return chosen.assign_coords(xr.Coordinates(numbers, indexes={}))


def choose_traces(
    result: str, labels: Mapping[str, xr.Variable], wanted: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """The positions along each dim at which every wanted label has its value.

    A value is one label, a list, or a slice with both ends included. As text these are `A,B` and `A..B`.
    """
    if not isinstance(wanted, Mapping):
        raise InputError(f"`select` must map labels to values, as {{'channel': 'EHZ'}} does, not {wanted!r}.")
    masks: dict[str, np.ndarray] = {}
    for name, value in wanted.items():
        if name not in labels:
            advice = suggest(name, list(labels)) if labels else "It has one trace, and no labels."
            raise InputError(f"{result} has no label {name!r} to select by. {advice}")
        label = labels[name]
        uneven = InputError(f"{name!r} varies along {' and '.join(map(str, label.dims))}: select by those.")
        if label.ndim > 1 and "component" not in label.dims:
            raise uneven
        values = np.ravel(label.values)
        if values.dtype.kind not in "iufmM":
            values = np.array([text_of(item) for item in values.tolist()])
        mask = _matches(name, values, value).reshape(label.shape)
        sides = [
            np.moveaxis(mask, axis, 0).reshape(size, -1).any(axis=1) for axis, size in enumerate(mask.shape)
        ]
        # Where stations' components lie along a dim, a channel is a part of that grid, but for those absent.
        if label.ndim > 1 and not (mask | (values == "").reshape(mask.shape))[np.ix_(*sides)].all():
            raise uneven
        for dim, side in zip(map(str, label.dims), sides, strict=True):
            masks[dim] = np.asarray(masks.get(dim, True) & side)
            if not masks[dim].any():
                asked = " and ".join(f"{key}={item}" for key, item in wanted.items())
                raise InputError(f"No trace of {result} has {asked} together.")
    return {dim: np.flatnonzero(mask) for dim, mask in masks.items()}


def _matches(name: str, values: np.ndarray, wanted: Any) -> np.ndarray:
    if isinstance(wanted, bytes):
        wanted = text_of(wanted)
    if isinstance(wanted, str) and not (values.dtype.kind == "U" and wanted in values):
        low, dots, high = wanted.partition("..")
        if "," in wanted:
            wanted = wanted.split(",")
        elif dots:
            wanted = slice(low or None, high or None)
    if isinstance(wanted, xr.DataArray | np.ndarray):
        wanted = np.ravel(wanted)
    if isinstance(wanted, Iterable) and not isinstance(wanted, str):
        if masks := [_matches(name, values, item) for item in wanted]:
            return np.asarray(np.any(masks, axis=0))
        wanted = None
    if wanted is None:
        raise InputError(f"No value is given for {name!r}. To take every trace, leave it out of `select`.")
    if isinstance(wanted, slice) and wanted.step is not None:
        raise InputError(f"A range of {name!r} takes no step. Give a list.")
    low, high = (wanted.start, wanted.stop) if isinstance(wanted, slice) else (wanted, wanted)
    mask = np.ones(values.shape, bool)
    with suppress(ValueError, TypeError, InputError):
        if low is not None:
            mask &= values >= _like(values, low, "start")
        if high is not None:
            mask &= values <= _like(values, high, "end")
        if mask.any():
            return mask
        if values.dtype.kind == "f" and not isinstance(wanted, slice):
            off = np.abs(values - float(wanted))
            if (near := off <= _PRINTED * np.abs(values)).any():
                return np.asarray(off == off[near].min())
    known = np.unique(values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values)
    there = f"are {', '.join(map(str, known))}"
    if known.size > _VALUES_SHOWN:
        there = f"run from {known[0]} to {known[-1]}"
    asked = wanted
    if isinstance(wanted, slice):
        asked = "..".join("" if end is None else str(end) for end in (low, high))
    raise InputError(f"No trace has {name}={asked}. Its values {there}.")


def _like(values: np.ndarray, value: Any, end: str) -> Any:
    """A limit, of the labels' own kind."""
    kind = values.dtype.kind
    if kind == "M":
        return moment(end, str(value))
    if kind == "m":
        if isinstance(value, np.timedelta64 | timedelta):
            return pd.Timedelta(value).to_timedelta64()
        return np.timedelta64(round(in_unit(end, value, SECONDS) * 1e9), "ns")
    if kind in "iu":
        with suppress(ValueError):
            return int(str(value))
    return str(value) if kind == "U" else float(value)
