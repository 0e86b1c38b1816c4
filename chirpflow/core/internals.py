"""All that chirpflow takes from the private parts of xarray and dask. A test says when one has moved."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
from xarray.core import indexing

# xarray holds this while it is in the netCDF library.
XARRAY_NETCDF_LOCK = NETCDF4_PYTHON_LOCK


def lazily_indexed(shape: tuple[int, ...], dtype: np.dtype, read: Callable[[Any], np.ndarray]) -> Any:
    """Data for a Variable, of which xarray calls `read` for only the part that is used."""
    return indexing.LazilyIndexedArray(_Backend(shape, dtype, read))


class _Backend(BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, read: Callable[[Any], np.ndarray]) -> None:
        self.shape, self.dtype, self.read = shape, dtype, read

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._get)

    def _get(self, key: tuple[Any, ...]) -> np.ndarray:
        kept = tuple(k if isinstance(k, slice | np.ndarray) else slice(k, k + 1) for k in key)
        shape = [
            len(range(size)[k]) if isinstance(k, slice) else len(k)
            for k, size in zip(kept, self.shape, strict=True)
        ]
        values = np.asarray(self.read(kept), self.dtype) if all(shape) else np.empty(shape, self.dtype)
        return values.squeeze(tuple(i for i, k in enumerate(key) if not isinstance(k, slice | np.ndarray)))


def in_memory(variable: xr.Variable) -> bool:
    """Whether the values are a NumPy array already."""
    return bool(variable._in_memory)


def without_dask(variable: xr.Variable) -> xr.Variable:
    """The lazily indexed variable that dask has only cut into chunks. Any other is returned as it is."""
    layers = getattr(getattr(variable._data, "dask", None), "layers", {})
    name = getattr(variable._data, "name", "")
    if set(layers) == {name, f"original-{name}"}:
        source = layers[f"original-{name}"].get(f"original-{name}")
        if isinstance(source, indexing.ImplicitToExplicitIndexingAdapter) and source.shape == variable.shape:
            return xr.Variable(variable.dims, source.array, encoding=variable.encoding)
    return variable


def backing(variable: xr.Variable) -> tuple[Any, str] | None:
    """The array behind an unloaded variable, and as text the slices of it that the variable is."""
    key = getattr(getattr(variable._data, "key", None), "tuple", ())
    if in_memory(variable) or not all(isinstance(part, slice) for part in key):
        return None
    return getattr(variable._data, "array", variable._data), repr(key)


def reader_behind(variable: xr.Variable) -> Callable[[Any], np.ndarray] | None:
    """The `read` that was given to `lazily_indexed`, if the variable is only slices of what it reads."""
    data: Any = without_dask(variable)._data
    while isinstance(data, indexing.ExplicitlyIndexed) and not isinstance(data, _Backend):
        if not all(isinstance(part, slice) for part in getattr(getattr(data, "key", None), "tuple", ())):
            return None
        data = getattr(data, "array", None)
    return data.read if isinstance(data, _Backend) else None


def core_count() -> int:
    """The cores that this process may use, which on a cluster's node are those of its job."""
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)


def memory_limit() -> int:
    """The bytes of memory that it may use."""
    from distributed.system import MEMORY_LIMIT

    return int(MEMORY_LIMIT)


def mark_failed(job: Any) -> None:
    """Tell dask-jobqueue that a job was never submitted, or closing its cluster fails."""
    from distributed.core import Status

    job.status = Status.failed


def decode_fill_value(value: Any, dtype: np.dtype) -> Any:
    """The attribute `_FillValue`, from the form in which xarray writes it to zarr's format 3."""
    from xarray.backends.zarr import FillValueCoder

    return FillValueCoder.decode(value, dtype)
