"""Any array in an HDF5 file, by name."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.axis import regular_axis
from chirpflow.core.clock import seconds_per
from chirpflow.core.lazy import Key, lazy_variable
from chirpflow.io.contents import CLOCK_NAMES, Contents, Request, unnamed_dims
from chirpflow.io.location import Location
from chirpflow.messages import install, listed, nearest

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LEAST_USER_BLOCK = 512  # bytes; any other is twice, four times, ... as long
# The attributes for the interval, the first time and their unit: GWOSC's, then GWpy's.
_AXIS_ATTRIBUTES = (("Xspacing", "Xstart", "Xunits"), ("dx", "x0", "xunit"))
_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", "coordinates")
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
        location.open() if location.is_remote else nullcontext(location.path) as file,
        h5py.File(file, "r") as root,
    ):
        yield root


def read_hdf5(location: Location, request: Request) -> Contents:
    """The array that `variable` names, or the only one, with whatever the file says of its axes."""
    with opened(location) as root:
        array = _choose(location, root, request.variable)
        group, _, name = array.name.lstrip("/").rpartition("/")
        dims, scales, notes = _dims(array, request.dim)
        variables = {dim: _variable(location, scale, [dim]) for dim, scale in scales.items()}
        variables[name] = signal = _variable(location, array, dims)
        for spacing, start, unit in _AXIS_ATTRIBUTES:
            if spacing in signal.attrs and array.ndim == 1 and not scales:
                step, first = float(signal.attrs[spacing]), float(signal.attrs.get(start, 0))
                if not (0 < step < math.inf or request.sample_interval) or not math.isfinite(first):
                    raise location.error(f"its {spacing} is {step}, from {first}. Set `sample_interval`.")
                stated = str(signal.attrs.get(unit) or "s")
                units = {"units": "s" if stated.isalpha() and seconds_per(stated) == 1 else stated}
                variables[dims[0]] = regular_axis(np.float64(first), step or 1.0, array.size, units)
        return Contents(variables, _attributes(root), group=group, notes=notes)


def _choose(location: Location, root: Any, wanted: str | None) -> Any:
    import h5py

    if wanted is not None and isinstance(found := root.get(wanted), h5py.Dataset) and found.shape:
        return found
    arrays = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "iufc":
            arrays[name] = item

    root.visititems(visit)
    holds = listed(f"{name} {array.shape}" for name, array in arrays.items())
    if wanted is not None:
        alike = [name for name in arrays if name.rpartition("/")[2] == wanted]
        if len(alike) == 1:
            return arrays[alike[0]]
        raise location.error(f"there is no array {wanted!r}.{nearest(wanted, arrays)} It holds: {holds}.")
    candidates = [array for name, array in arrays.items() if not (array.is_scale or _is_clock(name, array))]
    if "signal" in arrays or len(candidates) == 1:
        return arrays.get("signal", candidates[0])
    hint = "" if find_spec("dascore") else f" {NO_DASCORE}"
    raise location.error(f"set `variable` to the array of samples. It holds: {holds}.{hint}")


def _is_clock(name: str, array: Any) -> bool:
    return bool(array.ndim == 1 and name.rpartition("/")[2].lower() in CLOCK_NAMES)


def _dims(array: Any, wanted: str | None) -> tuple[list[str], dict[str, Any], list[str]]:
    """The dims' names, the array that labels each, and any note."""
    import h5py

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
        if name.lower() in CLOCK_NAMES
        and isinstance(item := array.parent.get(name), h5py.Dataset)
        and item.ndim == 1
        and item != array
    ]
    along = [axis for axis, name in enumerate(names) if name.lower() in CLOCK_NAMES]
    if not along and len(clocks) == 1 and wanted in (None, "time") and array.shape.count(clocks[0].size) == 1:
        along = [array.shape.index(clocks[0].size)]
        names[along[0]] = names[along[0]] or "time"
    notes: list[str] = []
    if not any(names):
        names, notes = unnamed_dims(array.shape, wanted)
        along = [axis for axis, name in enumerate(names) if name == (wanted or "time")]
    names = [name or ("trace" if array.ndim == 2 else f"dim_{axis}") for axis, name in enumerate(names)]
    if along and len(clocks) == 1:
        scales.setdefault(along[0], clocks[0])
    return names, {names[i]: scale for i, scale in scales.items() if scale.shape == (array.shape[i],)}, notes


def _variable(location: Location, array: Any, dims: list[str]) -> xr.Variable:
    chunks = {"preferred_chunks": dict(zip(dims, array.chunks or (), strict=False))}
    read = partial(_read, location, array.name)
    return lazy_variable(dims, array.shape, array.dtype.newbyteorder("="), read, _attributes(array), chunks)


def _attributes(item: Any) -> dict[str, Any]:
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
        values = root[name][tuple(wide)]
    for axis in lists:
        index = np.asarray(key[axis])
        values = values.take(
            np.searchsorted(wide[axis], index) if axis == lists[0] else index - index[0], axis
        )
    return np.asarray(values)
