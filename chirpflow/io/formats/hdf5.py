"""Any array in an HDF5 file, by name."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.axis import regular_axis
from chirpflow.core.clock import seconds_per
from chirpflow.core.lazy import Key, lazy_variable
from chirpflow.io.contents import CLOCK_NAMES, Contents, Request, unnamed_dims
from chirpflow.io.decoding.pairs import iq_hint, is_complex, is_pair, part_names, passed_over
from chirpflow.io.decoding.stated import is_statement
from chirpflow.io.location import Location
from chirpflow.messages import install, listed, nearest

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LEAST_USER_BLOCK = 512  # bytes; any other is twice, four times, ... as long
# The attributes for the interval, the first time and their unit: GWOSC's, then GWpy's.
_AXIS_ATTRIBUTES = (("Xspacing", "Xstart", "Xunits"), ("dx", "x0", "xunit"))
_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", "coordinates")
_CLOCKS = (*CLOCK_NAMES, "timestamp", "timestamps")
_DISTANCE = "distance"  # along a fibre
_LONGEST_ATTRIBUTE = 1024  # values
NO_DASCORE = f"If it is a DAS file, {install('das')}"


def is_hdf5(location: Location, head: bytes) -> bool:
    """Whether the file, past any user block, starts with HDF5's signature."""
    return head.startswith(_SIGNATURE)


def user_block(location: Location, head: bytes, size: int) -> int:
    """How many bytes, which may be anything, come before HDF5's signature. 0 for any other file."""
    place = _LEAST_USER_BLOCK
    while place < size and not is_hdf5(location, head):
        if (head[place:] or location.read(place, len(_SIGNATURE))).startswith(_SIGNATURE):
            return place
        place *= 2
    return 0


@contextmanager
def opened(location: Location) -> Iterator[Any]:
    """The root group. No handle outlives a read."""
    import h5py

    with (
        location.failing_as("cannot be read as HDF5; it may be damaged or truncated"),
        nullcontext(location.path) if location.is_plain else location.open() as file,
        h5py.File(file, "r") as root,
    ):
        yield root


def read_hdf5(location: Location, request: Request) -> Contents:
    """The array that `variable` names, or the only one, with whatever the file says of its axes."""
    with opened(location) as root:
        wanted = request.variable and request.variable.strip("/")
        named = root[wanted] if wanted and getattr(root.get(wanted), "shape", None) else None
        # A file of many arrays takes long to list, and real samples need nothing from the others.
        arrays = _arrays(root) if named is None or request.iq or is_complex(named.dtype) else {}
        arrays |= {} if named is None else {str(wanted): named}
        paths = choose_arrays(
            location, arrays, wanted, request.iq, "" if find_spec("dascore") else f" {NO_DASCORE}"
        )
        array, (group, _, name) = arrays[paths[0]], paths[0].rpartition("/")
        dims, scales, notes = _dims(array, request)
        notes += passed_over(arrays, paths[0], wanted)
        sizes = dict(zip(dims, array.shape + array.dtype.shape, strict=True))
        variables = statements(arrays, paths[0], sizes, request.dim or "time")
        variables |= {dim: variable_of(location, scale, [dim]) for dim, scale in scales.items()}
        variables |= {path.rpartition("/")[2]: variable_of(location, arrays[path], dims) for path in paths}
        signal = variables[name]
        across = [dim for dim in dims if dim != (request.dim or "time")]
        distance = array.parent.get(_DISTANCE)
        if len(across) == 1 < array.ndim and getattr(distance, "shape", None) == (sizes[across[0]],):
            variables.setdefault(_DISTANCE, variable_of(location, distance, across))
            signal.attrs["coordinates"] = _DISTANCE
        for spacing, start, unit in _AXIS_ATTRIBUTES:
            if spacing in signal.attrs and array.ndim == 1 and not scales:
                step, first = float(signal.attrs[spacing]), float(signal.attrs.get(start, 0))
                if not (0 < step < math.inf or request.sample_interval) or not math.isfinite(first):
                    raise location.error(f"its {spacing} is {step}, from {first}. Set `sample_interval`.")
                stated = str(signal.attrs.get(unit) or "s")
                units = {"units": "s" if stated.isalpha() and seconds_per(stated) == 1 else stated}
                variables[dims[0]] = regular_axis(np.float64(first), step or 1.0, array.size, units)
        if is_asdf_root(root) and array.ndim == 1 and {"starttime", "sampling_rate"} <= set(array.attrs):
            began = np.datetime64(int(signal.attrs.pop("starttime")), "ns")
            variables[dims[0]] = regular_axis(began, 1e9 / signal.attrs["sampling_rate"], array.size, {})
        above = attributes_of(array.parent).items()
        attrs = attributes_of(root) | {
            key: value for key, value in above if is_statement(key, np.size(value))
        }
        return Contents(variables, attrs, group=group, notes=notes)


def is_asdf_root(root: Any) -> bool:
    return bool(attributes_of(root).get("file_format") == "ASDF")


def _arrays(root: Any) -> dict[str, Any]:
    """Every array and number that could be samples or describe them, by its path."""
    import h5py

    arrays = {}

    def visit(name: str, item: Any) -> None:
        is_array = isinstance(item, h5py.Dataset) and item.shape is not None
        if is_array and (item.dtype.kind in "iufc" or item.dtype.subdtype or is_pair(item.dtype)):
            arrays[name] = item

    root.visititems(visit)
    return arrays


def choose_arrays(
    location: Location, arrays: Mapping[str, Any], wanted: str | None, iq: bool | None, hint: str = ""
) -> list[str]:
    """The path of the array of samples, or those of its two parts."""
    arrays = {path: array for path, array in arrays.items() if array.shape}
    holds = listed(f"{path} {array.shape}" for path, array in arrays.items()) or "no array"
    if wanted is not None:
        alike = [path for path in arrays if path.rpartition("/")[2] == wanted]
        if wanted in arrays or len(alike) == 1:
            return [wanted] if wanted in arrays else alike
        raise location.error(f"there is no array {wanted!r}.{nearest(wanted, arrays)} It holds: {holds}.")
    candidates = [path for path, array in arrays.items() if not _describes(path, array)]
    candidates = candidates or [path for path in arrays if path.rpartition("/")[2] == _DISTANCE]
    candidates = [path for path in candidates if arrays[path].size > 1] or candidates
    names = {path.rpartition("/")[2]: path for path in candidates}
    if iq and len(names) == len(candidates) and (parts := part_names(names)):
        return [names[name] for name in parts]
    if "signal" in arrays or len(candidates) == 1:
        return ["signal"] if "signal" in arrays else candidates
    raise location.error(f"set `variable` to the array of samples. It holds: {holds}.{iq_hint(names)}{hint}")


def _describes(path: str, array: Any) -> bool:
    """Whether it is a scale, times, distances, a rate or a carrier. Complex samples never are."""
    is_axis = array.size == max(array.shape) and path.rpartition("/")[2].lower() in (*_CLOCKS, _DISTANCE)
    is_label = is_axis or getattr(array, "is_scale", False) or is_statement(path, array.size)
    return is_label and not is_complex(array.dtype)


def statements(arrays: Mapping[str, Any], signal: str, sizes: Mapping[str, int], dim: str) -> dict[str, Any]:
    """The rates and carriers among `arrays`: those nearest to `signal`, which is sampled along `dim`."""
    found: dict[str, Any] = {}
    folders = [f"{folder}/" for folder in PurePosixPath(signal).parents]
    for path in sorted(arrays, key=lambda path: (-sum(map(path.startswith, folders)), len(path))):
        array, (group, _, name) = arrays[path], path.rpartition("/")
        if path == signal or name in found or not is_statement(name, array.size):
            continue
        # Beside other samples, it describes those.
        if f"{signal}/".startswith(f"{group}/".lstrip("/")) or not any(
            other.size > 1 and not _describes(at, other)
            for at, other in arrays.items()
            if at.startswith(f"{group}/")
        ):
            along = [own for own, size in sizes.items() if size == array.size and own != dim][:1]
            dims = [] if array.size == 1 else along or [f"{name}_values"]
            attrs = attributes_of(array) if hasattr(array, "attrs") else {}
            found[name] = xr.Variable(dims, np.reshape(array[()], [-1] * len(dims)), attrs)
    return found


def _dims(array: Any, request: Request) -> tuple[list[str], dict[str, Any], list[str]]:
    """The dims' names, the array that labels each, and any note."""
    import h5py

    wanted = request.dim
    scales = {axis: dim[0] for axis, dim in enumerate(array.dims) if len(dim)}
    stated = array.attrs.get("Dimensions", ())  # PRODML's
    stated = [_plain(name) for name in stated] if np.shape(stated) == (array.ndim,) else [""] * array.ndim
    names = [
        str(dim.label or (scales[axis].name.rpartition("/")[2] if axis in scales else stated[axis]))
        for axis, dim in enumerate(array.dims)
    ]
    clocks = [
        item
        for name in array.parent
        if name.lower() in _CLOCKS
        and isinstance(item := array.parent.get(name), h5py.Dataset)
        and item.ndim == 1
        and item != array
    ]
    clocks = [item for item in clocks if "timestamp" not in item.name.rpartition("/")[2].lower()] or clocks
    along = [axis for axis, name in enumerate(names) if name.lower() in CLOCK_NAMES]
    if not along and len(clocks) == 1 and wanted in (None, "time") and array.shape.count(clocks[0].size) == 1:
        along = [array.shape.index(clocks[0].size)]
        names[along[0]] = names[along[0]] or "time"
    notes: list[str] = []
    if not any(names):
        names, notes = unnamed_dims(
            array.shape, replace(request, iq=request.iq and array.dtype.kind in "iuf")
        )
        along = [axis for axis, name in enumerate(names) if name == (wanted or "time")]
    names = [name or ("trace" if array.ndim == 2 else f"dim_{axis}") for axis, name in enumerate(names)]
    if along and len(clocks) == 1:
        scales.setdefault(along[0], clocks[0])
    labels = {names[i]: scale for i, scale in scales.items() if scale.shape == (array.shape[i],)}
    return names + [f"part_{axis}" for axis in range(array.dtype.ndim)], labels, notes


def variable_of(location: Location, array: Any, dims: list[str]) -> xr.Variable:
    """Unread. If each value is itself an array, its axes come last."""
    chunks = {"preferred_chunks": dict(zip(dims, array.chunks or (), strict=False))}
    shape, dtype = array.shape + array.dtype.shape, array.dtype.base.newbyteorder("=")
    return lazy_variable(
        dims, shape, dtype, partial(_read, location, array.name), attributes_of(array), chunks
    )


def attributes_of(item: Any) -> dict[str, Any]:
    """Those that a result can store: text and numbers."""
    values = {name: _plain(item.attrs[name]) for name in item.attrs if name not in _BOOKKEEPING}
    return {name: value for name, value in values.items() if value is not None}


def _plain(value: Any) -> Any:
    if isinstance(value, bytes | str):
        text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        return text.replace("\0", "").encode(errors="replace").decode()
    values = np.asarray(value)
    if values.dtype.kind in "iuf" and values.ndim < 2 and 0 < values.size <= _LONGEST_ATTRIBUTE:
        return values.flat[0] if values.size == 1 else values
    return None


def _read(location: Location, name: str, key: Key) -> np.ndarray:
    # h5py takes one list of indices, with no repeats, so the other axes are read as ranges.
    lists = [axis for axis, index in enumerate(key) if not isinstance(index, slice)]
    wide: list[Any] = [i if isinstance(i, slice) else slice(int(i[0]), int(i[-1]) + 1) for i in key]
    if lists:
        wide[lists[0]] = np.unique(np.asarray(key[lists[0]]))
    with opened(location) as root:
        array = root[name]
        values = array[tuple(wide[: array.ndim])][(..., *wide[array.ndim :])]
    for axis in lists:
        index = np.asarray(key[axis])
        values = values.take(
            np.searchsorted(wide[axis], index) if axis == lists[0] else index - index[0], axis
        )
    return np.asarray(values)
