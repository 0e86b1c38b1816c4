"""Variables whose values are read, or worked out, only when they are asked for."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar
from uuid import uuid4

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from chirpflow.core.internals import in_memory, lazily_indexed

# Samples `start` to `stop` of the traces with these numbers, counted in C order: an array with a row each.
ReadRows = Callable[[np.ndarray, int, int], np.ndarray]

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)

# Values in one piece of work: 8 MiB of float64.
PIECE = 2**20
# One entry a dimension: a slice with a positive step, or sorted indices.
Key: TypeAlias = tuple[slice | np.ndarray, ...]


def held_like(model: xr.Variable, variable: xr.Variable, chunks: Mapping[Any, Any]) -> xr.Variable:
    """A lazily indexed `variable`, loaded if `model` is and cut into `chunks` if that is dask-backed."""
    if model.chunks is not None:
        return chunked(variable, chunks)
    return variable.load() if in_memory(model) else variable


def chunked(variable: xr.Variable, chunks: Mapping[Any, Any]) -> xr.Variable:
    """A lazily indexed `variable` as a dask array, which is named without looking into it."""
    return variable.chunk({dim: chunks.get(dim, -1) for dim in variable.dims}, name=f"cut-{uuid4().hex}")


def chunks_of(sizes: Mapping[Any, int], values: int = PIECE) -> dict[Any, int]:
    """Chunks of at most about that many values, filled from the last dim."""
    chunks = {}
    for dim in reversed(list(sizes)):
        chunks[dim] = max(1, min(sizes[dim], values))
        values //= chunks[dim]
    return chunks


def positions(index: slice | np.ndarray, length: int) -> np.ndarray:
    """One entry of a key, as indices."""
    return np.arange(*index.indices(length)) if isinstance(index, slice) else index.astype(np.int64)


def values_at(variable: xr.Variable, key: Key) -> np.ndarray:
    """Part of a variable, as the `read` of a lazy one."""
    return variable[key].values


def in_ranges(read: Callable[[int, int], np.ndarray], index: slice | np.ndarray, length: int) -> np.ndarray:
    """`index` along the last axis of what `read(start, stop)` gives, reading little more than that."""
    if isinstance(index, slice) and index.step in (None, 1):
        return read(*index.indices(length)[:2])
    wanted = positions(index, length)
    groups = np.split(wanted, np.flatnonzero(np.diff(wanted // PIECE)) + 1)
    return np.concatenate([read(int(g[0]), int(g[-1]) + 1)[..., g - g[0]] for g in groups], axis=-1)


def lazy_variable(
    dims: Sequence[Hashable],
    shape: Sequence[int],
    dtype: DTypeLike,
    read: Callable[[Key], np.ndarray],
    attrs: dict[str, Any] | None = None,
    encoding: dict[str, Any] | None = None,
) -> xr.Variable:
    """A variable whose values come from `read`, which must pickle, when they are asked for."""
    return xr.Variable(tuple(dims), lazily_indexed(tuple(shape), np.dtype(dtype), read), attrs, encoding)


def lazy_rows(read: ReadRows, sizes: Mapping[Any, int], dtype: DTypeLike) -> xr.Variable:
    """A lazy variable that is read by rows. They lie along the last dim of `sizes`."""
    shape = tuple(sizes.values())
    return lazy_variable(list(sizes), shape, dtype, partial(_by_rows, read, shape))


def lazy_label(
    values: Callable[[np.ndarray], np.ndarray],
    sizes: Mapping[Any, int],
    dtype: DTypeLike,
    attrs: dict[str, Any] | None = None,
) -> xr.Variable:
    """A lazy variable whose `values` follow from the numbers of its places, counted in C order."""
    shape = tuple(sizes.values())
    return lazy_variable(list(sizes), shape, dtype, partial(_by_numbers, values, shape), attrs)


def _by_rows(read: ReadRows, shape: tuple[int, ...], key: Key) -> np.ndarray:
    return _by_numbers(lambda rows: in_ranges(partial(read, rows), key[-1], shape[-1]), shape[:-1], key[:-1])


def _by_numbers(read: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], key: Key) -> np.ndarray:
    places = list(map(positions, key, shape))
    if len(shape) == 1:
        return read(places[0])
    values = read(np.ravel_multi_index(np.ix_(*places), shape).ravel() if shape else np.zeros(1, np.int64))
    return values.reshape((*map(len, places), *values.shape[1:]))


def with_coords(labelled: _Labelled, coords: Mapping[str, xr.Variable]) -> _Labelled:
    """A Dataset or DataArray with these coordinates. Only those that are loaded already become indexes."""
    indexed = {name: v for name, v in coords.items() if v.dims == (name,) and in_memory(v)}
    others = {name: v for name, v in coords.items() if name not in indexed}
    return labelled.assign_coords(indexed).assign_coords(xr.Coordinates(others, indexes={}))
