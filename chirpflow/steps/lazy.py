"""Parts of traces on demand: reading them from any kind of array, and offering them as a lazy variable."""

import math
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from xarray.backends import BackendArray
from xarray.core import indexing

# Samples `start` to `stop` of the traces with these numbers, counted in C order: an array with a row each.
ReadRows = Callable[[np.ndarray, int, int], np.ndarray]

# Values in one piece of work: 8 MiB of float64.
PIECE = 2**20
# A file's chunks along a trace are kept unpacked if their length is in this range, as pieces are shorter.
_KEPT_CHUNKS = range(2**18 + 1, 2**25)


class Cache:
    """The arrays that this process used last, up to `size` bytes and at least two."""

    def __init__(self, size: int) -> None:
        self._room = size
        self._held: OrderedDict[Hashable, np.ndarray] = OrderedDict()
        self._making: dict[Hashable, threading.Lock] = {}
        self._lock = threading.Lock()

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
        variable = _unwrapped(variable)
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
        from dask.local import get_sync
        from dask.optimization import cull

        array = self._variable.data
        if self._graph is None:
            self._graph = dict(array.dask)
        key = (array.name, *map(int, index))
        return np.asarray(get_sync(cull(self._graph, [key])[0], key))

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_graph": None}


def _unwrapped(variable: xr.Variable) -> xr.Variable:
    """The variable in the form that is best read from within a task."""
    if variable.chunks is not None and _on_cluster(variable.data):
        return variable.compute()  # a task that waited for the cluster could wait for itself
    # A dask array that only cuts a lazily indexed one into chunks cannot read less than a chunk.
    layers = getattr(getattr(variable._data, "dask", None), "layers", {})
    name = getattr(variable._data, "name", "")
    if set(layers) == {name, f"original-{name}"}:
        source = layers[f"original-{name}"].get(f"original-{name}")
        if isinstance(source, indexing.ImplicitToExplicitIndexingAdapter) and source.shape == variable.shape:
            return xr.Variable(variable.dims, source.array, encoding=variable.encoding)
    return variable


def _on_cluster(array: Any) -> bool:
    return "distributed" in sys.modules and bool(sys.modules["distributed"].futures_of(array))


def computed(array: Any) -> np.ndarray:
    """A dask array's values, worked out in this thread unless a cluster holds them."""
    return np.asarray(array.compute(scheduler=None if _on_cluster(array) else "synchronous"))


def in_memory(variable: xr.Variable) -> bool:
    """Whether the values are a NumPy array already."""
    return bool(variable._in_memory)


def on_demand(
    read: ReadRows, traces: Mapping[Any, int], own: tuple[Hashable, int] | None, dtype: DTypeLike
) -> xr.Variable:
    """A lazily indexed variable along `traces` and then the dim `own`. With none, rows have one value."""
    array = _OnDemand(read, tuple(traces.values()), own[1] if own else None, np.dtype(dtype))
    return xr.Variable([*traces, *(own or ())[:1]], indexing.LazilyIndexedArray(array))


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


class _OnDemand(BackendArray):
    def __init__(self, read: ReadRows, traces: tuple[int, ...], width: int | None, dtype: np.dtype) -> None:
        self.read, self.traces, self.width, self.dtype = read, traces, width, dtype
        self.shape = traces if width is None else (*traces, width)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._get)

    def _get(self, key: tuple[Any, ...]) -> np.ndarray:
        spans = [
            range(size)[k] if isinstance(k, slice) else np.atleast_1d(k)
            for k, size in zip(key, self.shape, strict=True)
        ]
        shape = [len(span) for span, k in zip(spans, key, strict=True) if isinstance(k, slice) or np.ndim(k)]
        if not math.prod(shape):
            return np.empty(shape, self.dtype)
        columns = range(1) if self.width is None else spans.pop()
        places = np.ix_(*map(_numbers, spans))
        rows = np.ravel_multi_index(places, self.traces).ravel() if spans else np.zeros(1, np.int64)
        if isinstance(columns, range) and columns.step == 1:
            values = self.read(rows, columns.start, columns.stop)
        else:
            wanted = _numbers(columns)
            pieces = np.split(wanted, np.flatnonzero(np.diff(wanted // PIECE)) + 1)
            values = np.hstack([self.read(rows, int(p[0]), int(p[-1]) + 1)[:, p - p[0]] for p in pieces])
        return np.asarray(values, self.dtype).reshape(shape)


def _numbers(span: range | np.ndarray) -> np.ndarray:
    return np.arange(span.start, span.stop, span.step) if isinstance(span, range) else span
