"""Lazy samples: variables that are made on demand, and reading some rows of any kind of variable."""

import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar
from uuid import uuid4

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from chirpflow.core.internals import in_memory, lazily_indexed, without_dask
from chirpflow.core.layout import Layout, Region

# Samples `start` to `stop` of the traces with these numbers, counted in C order: an array with a row each.
ReadRows = Callable[[np.ndarray, int, int], np.ndarray]

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)

# Values in one piece of work: 8 MiB of float64.
PIECE = 2**20
# One entry a dimension: a slice with a positive step, or sorted indices.
Key: TypeAlias = tuple[slice | np.ndarray, ...]
# A file's chunks along a trace are kept unpacked if their length is in this range, as pieces are shorter.
_KEPT_CHUNKS = range(2**18 + 1, 2**25)
# Each variable's values for some traces: a row a trace, and a column for each chirp if it has that dim.
Columns = dict[str, np.ndarray]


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
    some = {dim: max(size, 1) for dim, size in sizes.items()}
    return dict(zip(sizes, Layout.cut(some, max(values, 1)).chunks, strict=True))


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
    return lazy_variable(list(sizes), shape, dtype, partial(by_numbers, values, shape), attrs)


def _by_rows(read: ReadRows, shape: tuple[int, ...], key: Key) -> np.ndarray:
    return by_numbers(lambda rows: in_ranges(partial(read, rows), key[-1], shape[-1]), shape[:-1], key[:-1])


def by_numbers(read: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], key: Key) -> np.ndarray:
    """What `read` gives for the rows in `key`, with their axes in place of its first."""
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


def outer(positions: Mapping[str, np.ndarray]) -> tuple[dict[str, Any], tuple[np.ndarray, ...]]:
    """The least block that holds some rows, as an index along each dim, and their places within it."""
    found = {dim: np.unique(at, return_inverse=True) for dim, at in positions.items()}
    return {dim: tight(kept) for dim, (kept, _) in found.items()}, tuple(back for _, back in found.values())


def unravel(rows: np.ndarray, sizes: Mapping[str, int]) -> dict[str, np.ndarray]:
    """Where the rows with these numbers lie along each dim."""
    return dict(zip(sizes, np.unravel_index(rows, tuple(sizes.values())), strict=True)) if sizes else {}


def read_rows(
    variables: Mapping[str, xr.Variable],
    places: Mapping[str, np.ndarray],
    derive: Callable[[xr.Dataset], xr.Dataset] | None = None,
) -> Columns:
    """The variables at some places. `derive` may add others to the least block that holds those."""
    index, back = outer(places)
    cut = {name: v.to_base_variable().isel(index, missing_dims="ignore") for name, v in variables.items()}
    # In one go, since a lazy fit would run again for each variable.
    block = xr.Dataset(coords=xr.Coordinates(cut, indexes={})).compute()
    block = derive(block) if derive else block
    sizes = {dim: int(at.max()) + 1 for dim, at in zip(places, back, strict=True)}
    columns = {}
    for name, variable in block.variables.items():
        values = variable.to_base_variable().set_dims({**sizes, **variable.sizes}).values
        columns[str(name)] = np.asarray(values[back] if sizes else values[None])
    return columns


def in_pieces(rows: np.ndarray, samples: int) -> list[np.ndarray]:
    """Rows of that many samples, in batches that take little memory."""
    step = max(1, PIECE // max(samples, 1))
    return [rows[first : first + step] for first in range(0, rows.size, step)]


def rows_of(region: Region, sizes: Mapping[str, int], order: Sequence[str]) -> np.ndarray:
    """The numbers of a region's rows, in C order of the dims in `order`. It is 1 wide along the others."""
    dims = [*(dim for dim in sizes if dim not in order), *order]
    places = dict(
        zip(dims, np.ix_(*(np.arange(region[dim].start, region[dim].stop) for dim in dims)), strict=True)
    )
    return np.ravel_multi_index(tuple(places[dim] for dim in sizes), tuple(sizes.values())).ravel()


def tight(places: np.ndarray) -> slice | np.ndarray:
    """A slice if that is the same, since it is much faster to read."""
    return slice(int(places[0]), int(places[-1]) + 1) if places[-1] - places[0] < places.size else places


class Cache:
    """The arrays that this process used last, up to `size` bytes and at least two."""

    def __init__(self, size: int) -> None:
        self._size = self._room = size
        self._held: OrderedDict[Hashable, np.ndarray] = OrderedDict()
        self._making: dict[Hashable, threading.Lock] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._size,)

    def find(self, key: Hashable) -> np.ndarray | None:
        """The array, if it is still held."""
        with self._lock:
            if key in self._held:
                self._held.move_to_end(key)
            return self._held.get(key)

    def keep(self, key: Hashable, values: np.ndarray) -> np.ndarray:
        """Hold `values`, which nobody may change from now on."""
        with self._lock:
            if key not in self._held:
                self._held[key] = values
                self._room -= self._cost(values)
            while self._room < 0 and len(self._held) > 2:
                self._room += self._cost(self._held.popitem(last=False)[1])
        return values

    def get(self, key: Hashable, make: Callable[[], np.ndarray]) -> np.ndarray:
        """The array, made if need be. Threads that want the same one wait for the first."""
        with self._lock:
            turn = self._making.setdefault(key, threading.Lock())
        try:
            with turn:
                found = self.find(key)
                return self.keep(key, make()) if found is None else found
        finally:
            with self._lock:
                self._making.pop(key, None)

    @staticmethod
    def _cost(values: np.ndarray) -> int:
        return values.nbytes + 512  # with its key and header


_CHUNKS = Cache(32 * 2**20)


class Reader:
    """A `ReadRows` on a variable that is in memory, lazily indexed or dask-backed."""

    def __init__(self, variable: xr.Variable, dim: Hashable) -> None:
        if variable.chunks is not None and _on_cluster(variable.data):
            variable = variable.compute()  # a task that waited for the cluster could wait for itself
        variable = without_dask(variable)  # which cannot read less than a chunk
        self._graph: dict[Any, Any] | None = None
        self._dims = [*(name for name in variable.dims if name != dim), dim]
        self._shape = tuple(variable.sizes[name] for name in self._dims[:-1])
        self._variable = variable if variable.chunks is None else variable.transpose(*self._dims)
        self._stored = int(variable.encoding.get("preferred_chunks", {}).get(dim, 0))
        self._token = uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    def __call__(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        """A new array, of the variable's type."""
        places = np.unravel_index(rows, self._shape) if self._shape else ()
        if self._variable.chunks is not None:
            return self._from_chunks(places, len(rows), start, stop)
        size = self._stored
        if len(rows) > 1 or size not in _KEPT_CHUNKS or start >= stop or in_memory(self._variable):
            return self._read(places, len(rows), start, stop)
        pieces = []
        for first in range(start // size * size, stop, size):
            make = partial(self._read, places, 1, first, first + size)
            chunk = _CHUNKS.get((self._token, int(rows[0]), first), make)
            pieces.append(chunk[:, max(start - first, 0) : stop - first])
        return np.hstack(pieces)

    def _read(self, places: tuple[np.ndarray, ...], count: int, start: int, stop: int) -> np.ndarray:
        wanted = [np.unique(place, return_inverse=True) for place in places]
        key = [slice(u[0], u[-1] + 1) if u[-1] - u[0] < u.size else u for u, _ in wanted]
        part = self._variable.isel(dict(zip(self._dims, [*key, slice(start, stop)], strict=True)))
        values = part.compute().transpose(*self._dims).values
        return values[tuple(back for _, back in wanted)] if places else np.tile(values, (count, 1))

    def _from_chunks(self, places: tuple[np.ndarray, ...], count: int, start: int, stop: int) -> np.ndarray:
        *edges, times = (np.cumsum([0, *sizes]) for sizes in self._variable.data.chunks)
        blocks = np.zeros((count, len(places)), np.int64)
        for axis, (edge, place) in enumerate(zip(edges, places, strict=True)):
            blocks[:, axis] = np.searchsorted(edge, place, "right") - 1
        values = np.empty((count, stop - start), self._variable.dtype)
        for block in dict.fromkeys(map(tuple, blocks.tolist())):
            rows = (blocks == block).all(axis=1)
            within = [place[rows] - edge[at] for place, edge, at in zip(places, edges, block, strict=True)]
            for at in range(np.searchsorted(times, start, "right") - 1, np.searchsorted(times, stop)):
                low, high = max(start, times[at]), min(stop, times[at + 1])
                columns = slice(low - times[at], high - times[at])
                values[rows, low - start : high - start] = self._chunk((*block, at))[(*within, columns)]
        return values

    def _chunk(self, index: tuple[int, ...]) -> np.ndarray:
        return _CHUNKS.get((self._token, index), partial(self._compute, index))

    def _compute(self, index: tuple[int, ...]) -> np.ndarray:
        """One chunk, at a cost that does not grow with the number of the others."""
        import dask
        from dask.optimization import cull

        array = self._variable.data
        if self._graph is None:
            self._graph = dict(array.__dask_graph__())
        key = (array.name, *map(int, index))
        return np.asarray(dask.get(cull(self._graph, [key])[0], key))

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_graph": None}


def _on_cluster(array: Any) -> bool:
    return "distributed" in sys.modules and bool(sys.modules["distributed"].futures_of(array))


def computed(array: Any) -> np.ndarray:
    """A dask array's values, worked out in this thread unless a cluster holds them."""
    return np.asarray(array.compute(scheduler=None if _on_cluster(array) else "synchronous"))
