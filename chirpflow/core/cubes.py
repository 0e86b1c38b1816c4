"""Traces on a grid: a list of them laid out by two labels, and the grid's spacing and directions."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.lazy import (
    Key,
    Reader,
    ReadRows,
    chunks_of,
    held_like,
    lazy_rows,
    lazy_variable,
    with_coords,
)
from chirpflow.core.lines import lengths_of
from chirpflow.core.traces import per_trace
from chirpflow.errors import InputError

# A grid with fewer of its places filled is no cube, or its labels are not what they are taken for.
LEAST_FILLED = 0.05
NUMBERED = "number in the whole input, from 0"  # the long name of a dim that was selected from
_MAP_POSITIONS = (("cdp_x", "cdp_y"), ("source_x", "source_y"), ("receiver_x", "receiver_y"))
# The grid is measured on this many lines each way, about its middle.
_MEASURED = 64
_STRAIGHT = 15.0  # degrees: two directions that are nearer than this span no grid


def on_grid(ds: xr.Dataset, labels: Sequence[str], variable: str, dim: str) -> xr.Dataset:
    """`ds` with its dim of traces laid out along two of their labels. Places without a trace are NaN.

    The grid keeps the traces' order where it can: the label that changes least often comes first, and each
    runs the way that it does among the traces. `trace_in_file` numbers the traces, and is -1 in a hole.
    If it is one of the two labels, `trace` does that.
    """
    listed = str(ds.variables[labels[0]].dims[0])
    values = {name: per_trace(ds, name, {listed: ds.sizes[listed]}) for name in labels}
    names = sorted(labels, key=lambda name: np.count_nonzero(values[name][1:] != values[name][:-1]))
    lines, places = zip(*(_lines(name, values[name]) for name in names), strict=True)
    sizes = {name: line.size for name, line in zip(names, lines, strict=True)}
    if ds.sizes[listed] < LEAST_FILLED * lines[0].size * lines[1].size:
        raise InputError(
            f"{' and '.join(labels)} make a grid of {lines[0].size:,} by {lines[1].size:,}, of which the "
            f"{ds.sizes[listed]:,} traces fill too little. Check these labels, or fit along {listed!r}."
        )
    index = np.full(tuple(sizes.values()), -1)
    index[places] = np.arange(ds.sizes[listed])
    for twice in np.flatnonzero(index[places] != np.arange(ds.sizes[listed]))[:1]:
        where = ", ".join(f"{name} {values[name][twice]}" for name in labels)
        raise InputError(
            f"several traces have {where}, and a cube has one in each place. For gathers, or if these labels "
            f"are not set, fit along {listed!r}."
        )
    signal = ds.variables[variable]
    if set(signal.dims) != {listed, dim}:
        raise InputError(
            f"{variable!r} must lie along {listed!r} and {dim!r} alone, to be laid out as a cube"
        )
    kind, shape = np.result_type(signal.dtype, np.float32), {**sizes, dim: signal.sizes[dim]}
    samples = lazy_rows(partial(_samples, Reader(signal, dim), index.ravel(), kind), shape, kind)
    samples = held_like(signal, samples, {**chunks_of(sizes, 2**22 // shape[dim]), dim: -1})
    samples.attrs, samples.encoding = (
        signal.attrs,
        {**signal.encoding, "in_place": False, "preferred_chunks": {}},
    )
    coords = {
        name: xr.Variable(name, line, ds.variables[name].attrs)
        for name, line in zip(names, lines, strict=True)
    }
    for name, label in ds.coords.variables.items():
        if label.dims == (listed,) and name not in (*names, listed):
            read = partial(_labels, label.to_base_variable(), index, name == "trace_in_file")
            coords[str(name)] = lazy_variable(names, index.shape, label.dtype, read, label.attrs)
    # Traces that were selected have kept the numbers that they had in their file.
    is_numbered = listed in ds.variables and ds.variables[listed].attrs.get("long_name") == NUMBERED
    in_file = np.where(index < 0, -1, ds.variables[listed].values[index]) if is_numbered else index
    numbers = xr.Variable(names, in_file, {"long_name": "number of the trace within its file, from 0"})
    coords.setdefault("trace_in_file", numbers)
    if "trace_in_file" in names:
        coords["trace"] = xr.Variable(names, index, {"long_name": "number of the trace in the input, from 0"})
    return with_coords(ds.drop_dims(listed).assign({variable: samples}), coords)


def numbering_of(labels: Mapping[Any, xr.Variable]) -> str | None:
    """The label by which `on_grid` has numbered the traces, if it has. It is -1 in a hole."""
    if (own := labels.get("trace_in_file")) is None:
        return None
    name = "trace" if own.dims == ("trace_in_file",) else "trace_in_file"
    return name if name in labels and labels[name].ndim == 2 else None


def holes_among(
    labels: Mapping[Any, xr.Variable], read: Callable[[list[str]], Mapping[str, np.ndarray]], count: int
) -> np.ndarray:
    """Whether the input has no trace for each of `count` places, whose labels `read` gives by their names.

    Such a place is a hole in a cube's grid, or a component that its station lacks.
    """
    if "channel" in labels and "component" in labels["channel"].dims:
        return np.asarray(read(["channel"])["channel"] == "")
    name = numbering_of(labels)
    return read([name])[name] < 0 if name else np.zeros(count, bool)


def _lines(name: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The label of each line of the grid, and the line of each trace. Whole numbers may leave lines empty."""
    known, first, back = np.unique(values, return_index=True, return_inverse=True)
    if values.dtype.kind == "f" and not np.isfinite(known).all():
        raise InputError(f"some traces have no {name!r}, so they have no place in a cube")
    if values.dtype.kind not in "iuf":
        order = np.argsort(first)
        if (np.diff(first) > 0).all():  # a folder lists line10 before line2
            order = np.array(
                sorted(order, key=lambda at: re.sub(r"\d+", lambda n: n[0].zfill(20), str(known[at])))
            )
        return known[order], np.argsort(order)[back]
    if known.size > 1 and (known == np.round(known)).all():
        step = int(np.gcd.reduce(np.diff(known.astype(np.int64))))
        if (count := (int(known[-1]) - int(known[0])) // step + 1) < values.size / LEAST_FILLED:
            back = (values.astype(np.int64) - int(known[0])) // step
            known = (int(known[0]) + step * np.arange(count)).astype(values.dtype)
    falls = np.sign(np.diff(back)).sum() < 0
    return (known[::-1], known.size - 1 - back) if falls else (known, back)


def _samples(
    read: ReadRows, index: np.ndarray, kind: np.dtype, rows: np.ndarray, start: int, stop: int
) -> np.ndarray:
    values, held = np.full((rows.size, stop - start), np.nan, kind), index[rows] >= 0
    if held.any():
        values[held] = read(index[rows][held], start, stop)
    return values


def _labels(label: xr.Variable, index: np.ndarray, numbering: bool, key: Key) -> np.ndarray:
    """In a hole a position is NaN, and any other label is that of the first trace."""
    traces = index[key[0]][:, key[1]]
    wanted, back = np.unique(np.maximum(traces, 0), return_inverse=True)
    values = np.array(label[wanted].values[back].reshape(traces.shape))
    if numbering or (label.dtype.kind == "f" and "axis_start" not in label.attrs):
        values[traces < 0] = -1 if numbering else np.nan
    return values


def measure_grid(ds: xr.Dataset, along: Sequence[str]) -> tuple[list[float], list[float]]:
    """The metres from one line to the next along each dim, or none; and the direction in which each runs."""
    middle = ds.isel(
        {
            dim: slice(max((ds.sizes[dim] - _MEASURED) // 2, 0), (ds.sizes[dim] + _MEASURED) // 2)
            for dim in along
        }
    )
    for names in _MAP_POSITIONS:
        if (positions := lengths_of(middle, names, along)) is not None:
            moves = np.array([[_usual(np.diff(each, axis=axis)) for each in positions] for axis in range(2)])
            azimuths = np.degrees(np.arctan2(*moves.T)) % 360
            if (np.hypot(*moves.T) > 0).all() and spans_grid(azimuths):
                return _rounded(np.hypot(*moves.T)), _rounded(azimuths)
    own = [lengths_of(middle, [dim], along) for dim in along]
    steps = [np.nan if at is None else abs(_usual(np.diff(at[0], axis=axis))) for axis, at in enumerate(own)]
    return _rounded(steps) if all(step > 0 for step in steps) else [], [0.0, 90.0]


def spans_grid(azimuths: Sequence[float] | np.ndarray) -> bool:
    return bool(_STRAIGHT < (azimuths[1] - azimuths[0]) % 180 < 180 - _STRAIGHT)


def _usual(moves: np.ndarray) -> float:
    return float(moves[np.isfinite(moves)].mean()) if np.isfinite(moves).any() else np.nan


def _rounded(values: Sequence[float] | np.ndarray) -> list[float]:
    """They go in the recorded workflow, where people read them."""
    return [float(f"{value:.6g}") for value in values]
