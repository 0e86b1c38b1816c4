"""What a format's reader hands back: variables that are read only when their values are asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from xarray.backends import BackendArray
from xarray.core import indexing

# One entry a dimension: a slice with a positive step, or sorted indices.
Key: TypeAlias = tuple[slice | np.ndarray, ...]


@dataclass(frozen=True)
class Contents:
    """A file's variables as stored, before CF decoding. `coordinates` attributes mark the coordinates."""

    variables: dict[str, xr.Variable]
    attrs: dict[str, Any] = field(default_factory=dict)
    elsewhere: Sequence[str] = ()  # what the file holds in other groups, for error messages
    group: str = ""  # the group that `variables` come from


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
