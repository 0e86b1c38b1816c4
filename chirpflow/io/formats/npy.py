"""NumPy's .npy files and .npz bundles. Nothing is ever unpickled."""

import io
import math
import warnings
import zipfile
from dataclasses import dataclass
from typing import IO

import numpy as np
from numpy.lib import format as npy

from chirpflow.core.lazy import Key, lazy_variable
from chirpflow.io.contents import Contents, Request, bundle_dims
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
    size = location.info()["size"]
    with location.open() as file:
        if location.read(0, 2) != b"PK":
            arrays = {request.variable or "signal": _Array.of(location, file, size, None)}
        else:
            arrays = {}
            with zipfile.ZipFile(file) as bundle:
                for entry in bundle.infolist():
                    most = min(entry.file_size, _MOST_COMPRESSION * size)
                    with bundle.open(entry) as member:
                        name = entry.filename.removesuffix(".npy")
                        arrays[name] = _Array.of(location, member, most, entry.filename)
    # Mapped, the bytes of pickled objects would be taken for pointers.
    numeric = {name: array for name, array in arrays.items() if not array.dtype.hasobject}
    if not numeric or request.variable in arrays.keys() - numeric.keys():
        raise location.error("it holds pickled Python objects, not numbers. Save a numeric array.")
    dims, notes = bundle_dims({name: array.shape for name, array in numeric.items()}, request)
    variables = {}
    for name, array in numeric.items():
        # A member of a bundle is unpacked whole, like one chunk.
        chunks = dict(zip(dims[name], array.shape, strict=True)) if array.member else {}
        dtype = array.dtype.newbyteorder("=")
        variables[name] = lazy_variable(
            dims[name], array.shape, dtype, array.read, {}, {"preferred_chunks": chunks}
        )
    return Contents(variables, notes=notes)


@dataclass(frozen=True)
class _Array:
    location: Location
    member: str | None
    offset: int
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype

    @classmethod
    def of(cls, location: Location, file: IO[bytes], size: int, member: str | None) -> "_Array":
        # NumPy would make room for a header of whatever length the file claims.
        head = io.BytesIO(file.read(_LONGEST_HEADER))
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that Python 2 wrote the header
            shape, is_fortran, dtype = read_header(head)
        if dtype.names and member is None:
            raise location.error("it holds rows with named fields. Save the one field that is the signal.")
        needed, held = math.prod(shape) * dtype.itemsize, size - head.tell()
        if not dtype.hasobject and (needed != held or min(shape, default=0) < 0):
            raise location.error(
                f"{'truncated' if needed > held else 'damaged'}: its header describes {needed:,} bytes of "
                f"samples, and it holds {held:,}."
            )
        return cls(location, member, head.tell(), shape, is_fortran, dtype)

    def read(self, key: Key) -> np.ndarray:
        if self.member:
            with zipfile.ZipFile(self.location.path) as bundle, bundle.open(self.member) as member:
                values = npy.read_array(member, allow_pickle=False)
        else:
            order = "F" if self.is_fortran else "C"
            values = np.memmap(self.location.path, self.dtype, "r", self.offset, self.shape, order)  # type: ignore[call-overload]
        # The slices first, since indices copy.
        values = values[tuple(index if isinstance(index, slice) else slice(None) for index in key)]
        for axis, index in enumerate(key):
            if not isinstance(index, slice):
                values = values[(slice(None),) * axis + (index,)]
        return np.array(values)
