"""What a format's reader hands back: variables that are read only when their values are asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from xarray.backends import BackendArray
from xarray.core import indexing

from chirpflow.readers.location import Location

# One entry a dimension: a slice with a positive step, or sorted indices.
Key: TypeAlias = tuple[slice | np.ndarray, ...]

_RANGE = 2**20  # scattered samples are picked from ranges of at most this many


@dataclass(frozen=True)
class Request:
    """What the user said about how to read the files."""

    variable: str | None = None
    dim: str | None = None
    sample_interval: float | None = None
    header_bytes: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Block:
    """Traces of one file that share an even axis: the unit of an archive."""

    location: Location
    traces: int
    samples: int
    start: Any  # a datetime64[ns], or a float64 in `unit`
    interval: float
    dtype: np.dtype
    read: Callable[[np.ndarray, slice], np.ndarray]  # given sorted rows and a range of samples
    labels: Mapping[str, Any]  # each one value, or a Variable along `trace`
    unit: str = "s"
    delays: xr.Variable | None = None  # of each trace's own start behind `start`

    def time_of(self, sample: int) -> Any:
        if isinstance(self.start, np.datetime64):
            return self.start + np.timedelta64(round(sample * self.interval * 1e9), "ns")
        return self.start + sample * self.interval


@dataclass(frozen=True)
class Contents:
    """A file's variables as stored, before CF decoding. `coordinates` attributes mark the coordinates."""

    variables: dict[str, xr.Variable]
    attrs: dict[str, Any] = field(default_factory=dict)
    elsewhere: Sequence[str] = ()  # what the file holds in other groups, for error messages
    group: str = ""  # the group that `variables` come from
    notes: Sequence[str] = ()  # what the reader left out or decided
    sidecars: Sequence[str] = ()  # the other files that it read
    parts: "Sequence[Contents | Block] | None" = None  # in place of `variables`, if they share no axis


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
    groups = np.split(wanted, np.flatnonzero(np.diff(wanted // _RANGE)) + 1)
    return np.concatenate([read(int(g[0]), int(g[-1]) + 1)[..., g - g[0]] for g in groups], axis=-1)


def lazy_variable(
    dims: Sequence[str],
    shape: Sequence[int],
    dtype: DTypeLike,
    read: Callable[[Key], np.ndarray],
    attrs: dict[str, Any] | None = None,
    encoding: dict[str, Any] | None = None,
) -> xr.Variable:
    """A variable whose values come from `read`, which must be picklable."""
    array = _OnDemand(tuple(shape), np.dtype(dtype), read)
    return xr.Variable(tuple(dims), indexing.LazilyIndexedArray(array), attrs, encoding)


class _OnDemand(BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, read: Callable[[Key], np.ndarray]) -> None:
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
