"""NumPy's .npy files and .npz bundles. Nothing is ever unpickled."""

import io
import math
import warnings
import zipfile
from functools import partial
from typing import IO

import numpy as np
import xarray as xr
from numpy.lib import format as npy

from chirpflow.core.lazy import Key, lazy_variable
from chirpflow.io.contents import Contents, Request, bundle_dims
from chirpflow.io.decoding.pairs import is_pair
from chirpflow.io.location import Location

_LONGEST_HEADER = 2**14  # bytes, more than NumPy accepts
_MOST_COMPRESSION = 1100  # deflate cannot pass 1032 to 1


def is_npy(location: Location, head: bytes) -> bool:
    """Whether the file has NumPy's signature, or is a zip whose first member is a .npy file."""
    if head.startswith(b"PK\x03\x04"):
        return head[30 : 30 + int.from_bytes(head[26:28], "little")].endswith(b".npy")
    return head.startswith(npy.MAGIC_PREFIX)


def read_npy(location: Location, request: Request) -> Contents:
    """The one array as `signal`, or a bundle's arrays by name."""
    if location.is_remote:
        raise location.error("NumPy files cannot be read by URL. Download the file, or convert it to zarr.")
    size, is_bundle = location.info()["size"], location.read(0, 2) == b"PK"
    headers = {}
    if is_bundle:
        with location.open() as file, zipfile.ZipFile(file) as bundle:
            for entry in bundle.infolist():
                with bundle.open(entry) as member:
                    most = min(entry.file_size, _MOST_COMPRESSION * size)
                    headers[entry.filename.removesuffix(".npy")] = _header(location, member, most)
    else:
        with location.open() as file:
            _, dtype = headers[request.variable or "signal"] = _header(location, file, size)
        if dtype.names and not is_pair(dtype):
            raise location.error("it holds rows with named fields. Save the one field that is the signal.")
    shapes = {name: shape for name, (shape, dtype) in headers.items() if not dtype.hasobject}
    if not shapes or request.variable in headers.keys() - shapes.keys():
        raise location.error("it holds pickled Python objects, not numbers. Save a numeric array.")
    dims, notes = bundle_dims(shapes, request)
    variables = {}
    for name, shape in shapes.items():
        # A member of a bundle is unpacked whole, like one chunk.
        encoding = {"preferred_chunks": dict(zip(dims[name], shape, strict=True)) if is_bundle else {}}
        dtype, read = headers[name][1].newbyteorder("="), partial(_read, location, name, dims[name])
        variables[name] = lazy_variable(dims[name], shape, dtype, read, {}, encoding)
    return Contents(variables, notes=notes)


def _header(location: Location, file: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type of an array that must take `size` bytes."""
    # NumPy would make room for a header of whatever length the file claims.
    head = io.BytesIO(file.read(_LONGEST_HEADER))
    read = npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):  # that Python 2 wrote the header
        shape, _, dtype = read(head)
    needed, held = math.prod(shape) * dtype.itemsize, size - head.tell()
    if not dtype.hasobject and (needed != held or min(shape, default=0) < 0):
        raise location.error(
            f"{'truncated' if needed > held else 'damaged'}: its header describes {needed:,} bytes of "
            f"samples, and it holds {held:,}."
        )
    return shape, dtype


def _read(location: Location, name: str, dims: list[str], key: Key) -> np.ndarray:
    with location.on_disk() as path:
        values = np.load(path, mmap_mode="r")
    if isinstance(values, np.lib.npyio.NpzFile):
        with values as bundle:
            values = bundle[name]
    return np.array(xr.Variable(dims, values)[key])
