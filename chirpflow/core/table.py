"""Reading the same rows of several variables at once."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.lazy import Columns, Reader, outer, unravel


class Table:
    """Several variables, read together by rows, so that a lazy fit is computed once for all of them."""

    def __init__(self, variables: Mapping[str, xr.Variable], sizes: Mapping[str, int]) -> None:
        self._variables = {name: variable.to_base_variable() for name, variable in variables.items()}
        self._sizes = dict(sizes)
        self._widths = [
            math.prod(n for dim, n in v.sizes.items() if dim not in sizes) * (2 if v.dtype.kind == "c" else 1)
            for v in variables.values()
        ]
        self.lazy = any(variable.chunks is not None for variable in variables.values())
        self._read = Reader(self._packed({}).chunk({"column": -1}), "column") if self.lazy else None

    def __call__(self, rows: np.ndarray) -> Columns:
        """(row, value) of each variable, as floats, complex numbers or dates."""
        if self._read:
            table = self._read(rows, 0, sum(self._widths))
        else:
            index, back = outer(unravel(rows, self._sizes))
            table = self._packed(index).values[back].reshape(-1, sum(self._widths))
        parts = zip(
            self._variables.items(), np.split(table, np.cumsum(self._widths)[:-1], axis=1), strict=True
        )
        return {name: part.view(_widest(v.dtype)) for (name, v), part in parts}

    def _packed(self, index: Mapping[str, Any]) -> xr.Variable:
        sizes = {
            dim: np.arange(size)[index[dim]].size if index else size for dim, size in self._sizes.items()
        }
        parts = []
        for variable in self._variables.values():
            own = {dim: size for dim, size in sorted(variable.sizes.items()) if dim not in sizes}
            part = variable.isel(index, missing_dims="ignore").set_dims({**sizes, **own}).data
            part = part.astype(_widest(part.dtype)).reshape((*sizes.values(), math.prod(own.values())))
            parts.append((part.copy() if part.dtype.kind == "c" else part).view(float))
        return xr.Variable([*sizes, "column"], np.concatenate(parts, axis=-1))


def _widest(dtype: np.dtype) -> np.dtype:
    """The type that holds such values, and whose bits can be held as float64."""
    return dtype if dtype.kind in "mM" else np.dtype(complex if dtype.kind == "c" else float)
