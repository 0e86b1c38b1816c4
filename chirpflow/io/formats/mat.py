"""MATLAB's MAT-files: version 5 (which `-v6` and `-v7` write too) through SciPy, and 7.3, which is HDF5."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.io.contents import CLOCK_NAMES, Contents, Request, dims_along
from chirpflow.io.decoding.pairs import is_complex, passed_over
from chirpflow.io.decoding.stated import agreed_interval, is_statement, stated_interval
from chirpflow.io.formats.hdf5 import choose_arrays, is_hdf5, opened, statements, variable_of
from chirpflow.io.location import Location

_HEADER_BYTES = 128
_VERSIONS = {b"\x00\x01IM": 5, b"\x01\x00MI": 5, b"\x00\x02IM": 7.3, b"\x02\x00MI": 7.3}
_NUMERIC = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_NO_SAMPLES = {"char", "logical", "string", "function", "function_handle"}
_FEWEST_SAMPLES = 32  # columns that are shorter than this, and than the rows, are channels


def _version(header: bytes) -> float | None:
    return _VERSIONS.get(header[124:_HEADER_BYTES]) if header[:4].isascii() and all(header[:4]) else None


def is_mat(location: Location, head: bytes) -> bool:
    """Whether the file starts with MATLAB's header. In version 7.3 that is HDF5's user block."""
    return bool(_version(location.read(0, _HEADER_BYTES) if is_hdf5(location, head) else head))


def read_mat(location: Location, request: Request) -> Contents:
    """One matrix, with the times, the rate and the carrier that are stored beside it."""
    if _version(location.read(0, _HEADER_BYTES)) == 5:
        return _contents(location, request, dict(_loaded(location, request)), _held, 1)
    with opened(location) as root:
        return _contents(location, request, dict(_stored(root)), partial(variable_of, location), -1)


def _loaded(location: Location, request: Request) -> Iterator[tuple[str, Any]]:
    """Each numeric array by its path, and None for whatever else might hold samples."""
    from scipy.io import loadmat, whosmat

    wanted = (request.variable or "").replace(".", "/").strip("/")
    with location.open() as file, warnings.catch_warnings(action="ignore"):
        classes = {name: kind for name, _, kind in whosmat(file) if kind not in _NO_SAMPLES}
        names = [name for name, kind in classes.items() if kind in (*_NUMERIC, "struct")]
        if classes.get(wanted) in _NUMERIC:  # the other matrices need not be unpacked
            names = [
                name
                for name in names
                if name == wanted
                or name.lower() in CLOCK_NAMES
                or is_statement(name, 1)
                or classes[name] == "struct"
            ]
        values = loadmat(file, variable_names=names)
    for name in classes:
        if not name.startswith("__"):
            yield from _flattened(name, values.get(name))


def _flattened(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, np.ndarray):
        yield path, None
    elif value.dtype.names and value.size == 1:
        for name in value.dtype.names:
            yield from _flattened(f"{path}/{name}", value[name].flat[0])
    elif value.size and value.dtype.kind != "U":
        yield path, value if value.dtype.kind in "iufc" else None


def _held(values: np.ndarray, dims: list[str]) -> xr.Variable:
    if values.dtype.kind == "c":  # SciPy widens complex integers
        with np.errstate(over="ignore"):
            values = single if np.array_equal(single := values.astype("c8"), values) else values
    return xr.Variable(dims, values.astype(values.dtype.newbyteorder("="), copy=False))


def _stored(group: Any) -> Iterator[tuple[str, Any]]:
    """As `_loaded`, and unread."""
    for name, item in group.items():
        kind = item.attrs.get("MATLAB_class", "double" if hasattr(item, "dtype") else "struct")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if name.startswith("#") or kind in _NO_SAMPLES or "MATLAB_empty" in item.attrs:
            continue
        if kind == "struct":
            yield from _stored(item)
        else:
            is_numeric = kind in _NUMERIC and hasattr(item, "dtype") and item.dtype.kind != "O"
            yield item.name[1:], item if is_numeric else None


def _contents(
    location: Location,
    request: Request,
    found: Mapping[str, Any],
    variable: Callable[[Any, list[str]], xr.Variable],
    order: int,
) -> Contents:
    """`order` is -1 if the arrays' axes are the reverse of MATLAB's."""
    arrays = {path: array for path, array in found.items() if array is not None}
    unread, wanted = [path for path in found if path not in arrays], request.variable
    wanted = wanted and wanted.replace(".", "/").strip("/")
    if wanted in unread or (unread and all(array.size == 1 for array in arrays.values())):
        raise location.error(
            f"{wanted if wanted in unread else unread[0]!r} is a cell, an object, a sparse matrix or an "
            "array of structs. Save its samples as a plain matrix."
        )
    paths = choose_arrays(location, arrays, wanted, request.iq)
    (group, _, name), array = paths[0].rpartition("/"), arrays[paths[0]]
    clocks = {
        path: times
        for path, times in arrays.items()
        if path not in paths and path.lower() in (f"{group.lower()}/{own}".lstrip("/") for own in CLOCK_NAMES)
        if 1 < times.size == max(times.shape)
    }
    clock = min(clocks, key=lambda path: clocks[path].size not in array.shape, default="")
    notes = passed_over(arrays, paths[0], wanted)
    axis = _time_axis(name, array, clocks[clock].size if clock else 0, request, order, notes)
    dims = dims_along(array.ndim, axis, request.dim)

    variables = statements(arrays, paths[0], dict(zip(dims, array.shape, strict=True)), dims[axis])
    stated = stated_interval(variables)
    if clock and (clocks[clock].size == array.shape[axis] or not (stated or request.sample_interval)):
        times = np.ravel(clocks[clock][()])
        if not request.sample_interval and times.dtype.kind in "iuf":
            agreed_interval(
                location, {clock: abs(float(times[-1]) - float(times[0])) / (times.size - 1), **stated}
            )
            notes += [] if stated else [f"`{clock}` is taken to be in seconds."]
        variables[dims[axis]] = xr.Variable(dims[axis], times, {"units": "s"})
    names = [path.rpartition("/")[2] for path in paths] if len(paths) > 1 else [request.variable or name]
    variables |= {own: variable(arrays[path], dims) for own, path in zip(names, paths, strict=True)}
    return Contents(variables, elsewhere=unread, group=group, notes=notes, states_rate=True)


def _time_axis(name: str, array: Any, times: int, request: Request, order: int, notes: list[str]) -> int:
    """The axis that `dim` names, or that is as long as the times, or that runs down MATLAB's columns."""
    shape, named = array.shape, [f"dim_{axis}" for axis in range(array.ndim)]
    if request.dim in named:
        return named.index(request.dim)
    least = 3 if request.iq and not is_complex(array.dtype) else 2
    axes = [axis for axis in range(array.ndim)[::order] if shape[axis] >= least] or [0]
    axis = axes[0] if shape[axes[0]] >= _FEWEST_SAMPLES else max(axes, key=lambda each: shape[each])
    axis = next((each for each in axes if shape[each] == times), axis)
    if len(axes) > 1:
        others = " or ".join(
            f"`dim: dim_{each}` for the one of {shape[each]:,}" for each in axes if each != axis
        )
        notes.append(
            f"`{name}` is {' x '.join(map(str, shape[::order]))}, and its axis of {shape[axis]:,} is "
            f"taken as time. If that is wrong, set {others}."
        )
    return int(axis)
