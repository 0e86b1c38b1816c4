"""netCDF files, classic and HDF5-based. No handle outlives a read, so threads and processes can share one."""

import itertools
import json
import math
import mmap
import os
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from chirpflow.core.internals import XARRAY_NETCDF_LOCK
from chirpflow.core.lazy import Key, lazy_variable
from chirpflow.io.contents import Contents, Request
from chirpflow.io.decoding.pairs import part_names
from chirpflow.io.encoding import stored_dtype
from chirpflow.io.formats.hdf5 import is_hdf5, opened
from chirpflow.io.formats.tiepoints import interpolated
from chirpflow.io.labelled import Array, arrays, root_attributes
from chirpflow.io.location import Location
from chirpflow.io.recording import Recording

# The netCDF and HDF5 libraries crash when two threads enter them, even for different files.
# Hold this around every use of them. It is re-entrant, so its holder may read an input.
NETCDF_LOCK = threading.RLock()

_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_CLASSIC_ITEM_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))
# The names that netCDF allows a variable.
NETCDF_NAME = re.compile(r"(\w|[^\x00-\x7f])[^\x00-\x1f\x7f/]*(?<! )")


def is_netcdf(location: Location, head: bytes) -> bool:
    """Whether the file is classic netCDF, or HDF5 with netCDF-4's marks."""
    if not is_hdf5(location, head):
        return head.startswith(_CLASSIC)
    if b"_NCProperties" in head:
        return True
    with opened(location) as root:
        # Files from before netCDF 4.4 have no mark but that every array is labelled.
        arrays = [item for item in map(root.get, root) if getattr(item, "shape", None)]
        labelled = [array.is_scale or "DIMENSION_LIST" in array.attrs for array in arrays]
        return "_NCProperties" in root.attrs or (bool(arrays) and all(labelled))


def is_result(location: Location) -> bool:
    """Whether this is a netCDF file that chirpflow wrote."""
    if not is_hdf5(location, location.read(0, 8)):
        return False
    with _opened(location) as root:
        return "chirpflow_format" in root.ncattrs()


def read_netcdf(location: Location, request: Request) -> Contents:
    """The variables of the root group, or of the group that `variable` names as `group/name`."""
    if location.is_remote:
        raise location.error("netCDF cannot be read by URL. Download the file, or convert it to zarr.")
    if location.read(0, 4) in _CLASSIC:
        _check_length(location)
    with _opened(location) as root:
        groups = [root]
        for name in (request.variable or "").strip("/").split("/")[:-1]:
            if name not in groups[-1].groups:
                groups = [root]
                break
            groups.append(groups[-1].groups[name])
        # A group sees the coordinates of those above it.
        variables = {
            name: _variable(location, stored)
            for group in groups
            for name, stored in group.variables.items()
            if group is groups[-1] or stored.dimensions == (name,)
        }
        attrs = {name: group.getncattr(name) for group in groups for name in group.ncattrs()}
        elsewhere = [path for group in root.groups.values() for path in _paths(group)]
        contents = Contents(variables, attrs, elsewhere, groups[-1].path[1:])
    return interpolated(contents)


def complex_type(dtype: np.dtype) -> np.dtype:
    """The complex type of a pair of floats named as its parts are. Any other type stays as it is.

    netCDF4's `auto_complex` does this too, but also takes a dim of two, such as `comp`, for the parts.
    """
    names = dtype.names or ()
    if part_names(names) == names and dtype[0] == dtype[1] and dtype[0].kind == "f":
        return np.dtype(f"{dtype[0].str[0]}c{dtype.itemsize}")
    return dtype


def as_complex(values: Any) -> Any:
    """Values as the library read them, with pairs as complex numbers."""
    is_pairs = isinstance(values, np.ndarray | np.void) and values.dtype.names
    return values.view(complex_type(values.dtype)) if is_pairs else values


@contextmanager
def _in_library() -> Iterator[None]:
    # xarray's own lock as well: the caller may be saving a lazy result with `to_netcdf`.
    with NETCDF_LOCK, XARRAY_NETCDF_LOCK:
        yield


@contextmanager
def open_netcdf(path: str | Path) -> Iterator[Any]:
    """The root group, whose values come as they are stored."""
    import netCDF4

    with _in_library(), netCDF4.Dataset(path, memory=_mapped(path)) as root:
        root.set_auto_maskandscale(False)
        yield root


def _mapped(path: str | Path) -> mmap.mmap | None:
    """A netCDF-4 file as memory, which HDF5 takes for a file of its own.

    By its path, it would share its state with any handle that the caller holds. Closing ours would then leave
    the file's strings pointing at freed memory, and the next read of one would crash the process.
    """
    with Path(path).open("rb") as file, suppress(OSError):  # not every file system can map
        if file.read(4) == b"\x89HDF":
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return None


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    failing = location.failing_as("cannot be read as netCDF; it may be damaged or truncated")
    with failing, location.on_disk() as path, open_netcdf(path) as root:
        yield root


def _paths(group: Any) -> Iterator[str]:
    yield from (f"{group.path[1:]}/{name}" for name in group.variables)
    for child in group.groups.values():
        yield from _paths(child)


def _variable(location: Location, stored: Any) -> xr.Variable:
    import netCDF4

    attrs = {name: stored.getncattr(name) for name in stored.ncattrs()}
    ragged = stored.dtype is str or isinstance(stored.datatype, netCDF4.VLType)
    dtype = np.dtype(object) if ragged else complex_type(stored.dtype).newbyteorder("=")
    # Values that were never written hold the default of their type, with no attribute to say so.
    unwritten = {}
    if dtype.kind == "f":
        attrs.setdefault("_FillValue", dtype.type(netCDF4.default_fillvals[dtype.str[1:]]))
    elif dtype.kind in "iu" and _has_default_fill(stored):  # only as samples, since labels stay integers
        unwritten["_FillValue"] = dtype.type(netCDF4.default_fillvals[dtype.str[1:]])
    chunks = stored.chunking()
    sizes = dict(zip(stored.dimensions, chunks, strict=False)) if isinstance(chunks, list) else {}
    read = partial(_read, location, f"{stored.group().path.rstrip('/')}/{stored.name}")
    encoding = {"preferred_chunks": sizes, "sample_attrs": unwritten}
    return lazy_variable(stored.dimensions, stored.shape, dtype, read, attrs, encoding)


def _has_default_fill(integers: Any) -> bool:
    """Not bytes, which have no value to spare, nor a type whose `_Unsigned` puts the default in mid-range."""
    is_recast = getattr(integers, "_Unsigned", None) == ("true" if integers.dtype.kind == "i" else "false")
    return integers.dtype.itemsize > 1 and not is_recast and integers.get_fill_value() is not None


def _read(location: Location, name: str, key: Key) -> np.ndarray:
    with _opened(location) as root:
        stored = root[name]
        stored.set_auto_chartostring(False)
        return as_complex(stored[key or ...])


def _check_length(location: Location) -> None:
    """Refuse a short classic file, for which the library would make up the missing samples."""
    size = location.info()["size"]
    try:
        with location.open() as file:
            needed = _classic_length(file)
    except (EOFError, LookupError, OverflowError, ValueError):
        raise location.error("the netCDF header is damaged or truncated.") from None
    if size < needed:
        raise location.error(f"truncated: its header describes {needed:,} bytes, and it has {size:,}.")


def _classic_length(file: IO[bytes]) -> int:
    """Where the last value of a classic file ends, by its header."""
    version = file.read(4)[3]
    count_bytes, offset_bytes = (8 if version == 5 else 4), (4 if version == 1 else 8)

    def number(width: int = count_bytes) -> int:
        if len(data := file.read(width)) < width:
            raise EOFError
        return int.from_bytes(data, "big")

    def skip(item_bytes: int = 1) -> None:
        file.seek(_padded(number() * item_bytes), os.SEEK_CUR)

    def named_entries() -> Iterator[None]:
        number(4)  # the list's tag
        for _ in range(number()):
            skip()
            yield

    def skip_attributes() -> None:
        for _ in named_entries():
            skip(_CLASSIC_ITEM_BYTES[number(4)])

    steps = number()
    dims = [number() for _ in named_entries()]
    skip_attributes()
    ends, unlimited = [0], []
    for _ in named_entries():
        shape = [dims[number()] for _ in range(number())]
        skip_attributes()
        length = _CLASSIC_ITEM_BYTES[number(4)] * math.prod(size or 1 for size in shape)
        number()  # the same length, but it overflows for large variables
        end = number(offset_bytes) + length
        if shape and shape[0] == 0:  # along the unlimited dimension
            unlimited.append((end, length))
        else:
            ends.append(end)
    if unlimited and 0 < steps < 256**count_bytes - 1:  # all ones: a stream, of unknown length
        stride = unlimited[0][1] if len(unlimited) == 1 else sum(_padded(length) for _, length in unlimited)
        ends += [end + (steps - 1) * stride for end, _ in unlimited]
    return max(ends)


def _padded(length: int) -> int:
    return -(-length // 4) * 4


def write_netcdf(recording: Recording, path: Path) -> None:
    write_arrays(path, root_attributes(recording), arrays(recording, NETCDF_NAME.fullmatch))


def write_arrays(
    path: Path,
    attributes: Mapping[str, Any],
    contents: Mapping[str, Array],
    finish: Callable[[Any], None] = lambda root: None,
) -> None:
    """A new netCDF-4 file. `finish` may add to its root group."""
    import netCDF4

    with _writing():
        root = netCDF4.Dataset(path, "w")
    try:
        with _writing():
            _set_attributes(root, attributes)
            variables = {name: _create(root, name, array) for name, array in contents.items()}
        for name, array in contents.items():
            # The library's lock is let go while the values are made: they may come from netCDF too.
            targets = itertools.cycle(variables[each] for each in (name, *array.followers))
            for target, (place, values) in zip(
                targets, itertools.chain.from_iterable(array.parts), strict=False
            ):
                with _writing():
                    pairs = values.dtype.kind == "c"
                    target[place or ...] = values.view(target.dtype) if pairs else values
        with _writing():
            finish(root)
    finally:
        with _writing():
            root.close()


@contextmanager
def _writing() -> Iterator[None]:
    try:
        with _in_library():
            yield
    except RuntimeError as error:  # the library's only word for a failed write
        raise OSError(f"{error}; the disk may be full") from None


def _create(root: Any, name: str, array: Array) -> Any:
    dtype, dims = stored_dtype(array.dtype), tuple(array.sizes)
    for dim in [dim for dim in dims if dim not in root.dimensions]:
        root.createDimension(dim, array.sizes[dim])
    # Padding is in chunks, so that it takes no room, and filled, so that it reads as NaN.
    root.set_fill_on() if array.padded or dtype.kind == "O" else root.set_fill_off()
    variable = root.createVariable(
        name,
        _pairs(root, dtype) if dtype.kind == "c" else str if dtype.kind == "O" else dtype,
        dims,
        fill_value=dtype.type(np.nan) if dtype.kind == "f" and dims != (name,) else None,
        chunksizes=list(map(min, array.chunks, array.sizes.values())) if array.padded else None,
    )
    variable.set_auto_maskandscale(False)
    _set_attributes(variable, array.attributes)
    return variable


def _set_attributes(target: Any, attributes: Mapping[str, Any]) -> None:
    """What netCDF has no type for is stored as JSON text, and a name that it rejects gets a prefix."""
    for name, value in attributes.items():
        items = value if isinstance(value, list) else [value]
        kinds = {type(item) for item in items}
        numbers = kinds <= {int, float} and np.asarray(items).dtype.kind != "O"
        if not items or not (numbers or kinds == {str}):
            value = json.dumps(value)
        elif name == "flag_values" and numbers:  # CF wants the variable's own type
            value = np.asarray(value, getattr(target, "dtype", None))
        try:
            target.setncattr(name, value)
        except AttributeError:
            target.setncattr("input_" + "".join(c if c.isalnum() else "_" for c in name)[:200], value)


def _pairs(root: Any, dtype: np.dtype) -> Any:
    """The type that netCDF4's `auto_complex` would write. See `complex_type` for why that is not used."""
    name, part = (
        f"_PFNC_{'DOUBLE' if dtype.itemsize == 16 else 'FLOAT'}_COMPLEX_TYPE",
        f"f{dtype.itemsize // 2}",
    )
    return root.cmptypes.get(name) or root.createCompoundType(np.dtype([("r", part), ("i", part)]), name)
