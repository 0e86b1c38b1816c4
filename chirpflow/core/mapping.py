"""Running a kernel over labelled arrays with `xr.apply_ufunc`, a row a trace."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

# Where we choose the chunks, each holds about this many values: 32 MiB of float64.
_CHUNK_VALUES = 2**22

Input = tuple[xr.Variable, str | None]  # a variable, and the dim that runs within a trace, if any


def map_rows(
    function: Callable[..., Sequence[np.ndarray]],
    inputs: Sequence[Input],
    outputs: Sequence[tuple[str | None, str]],
    sizes: Mapping[str, int],
    together: str | None = None,
) -> tuple[xr.Variable, ...]:
    """Apply `function` to all traces, lazily if any input is lazy, with one call for each chunk.

    The first input has all the dims that label the traces. Each output is its own dim, if any, and a dtype;
    `sizes` gives the lengths of those dims.
    `function` takes C-ordered float64 or complex128 arrays, a row a trace, and must not change them.
    The traces along the dim `together` come in one call, as consecutive rows.
    """
    first, own = inputs[0]
    labels = {dim: size for dim, size in first.sizes.items() if dim != own}
    order, variables = list(labels), []
    if together:
        labels[together] = labels.pop(together)
    for variable, dim in inputs:
        wanted = {**labels, dim: variable.sizes[dim]} if dim else labels
        variables.append(
            variable if dict(variable.sizes) == wanted and not together else variable.set_dims(wanted)
        )
    dims = [dim for _, dim in inputs]
    if any(variable.chunks is not None for variable in variables):
        variables = _whole_traces(variables, dims, max(sizes.values(), default=1), together)
    tails = [(sizes[dim],) if dim else () for dim, _ in outputs]
    meta = tuple(np.empty(0, dtype) for _, dtype in outputs)
    results = xr.apply_ufunc(
        _Batched(function, len(labels), tails, [dtype for _, dtype in outputs]),
        *variables,
        input_core_dims=[[dim] if dim else [] for dim in dims],
        output_core_dims=[[dim] if dim else [] for dim, _ in outputs],
        dask="parallelized",
        dask_gufunc_kwargs={
            "output_sizes": {dim: size for dim, size in sizes.items() if dim not in dims},
            # Given dtypes alone, dask would cast the input to them, and warn if it is complex.
            "meta": meta if len(meta) > 1 else meta[0],
        },
        keep_attrs=False,
    )
    results = results if isinstance(results, tuple) else (results,)
    return tuple(result.transpose(*order, ...) for result in results) if together else results


def contiguous(array: np.ndarray) -> np.ndarray:
    """The array in the one form that the kernels are compiled for, copied only if need be."""
    return np.require(array, np.complex128 if np.iscomplexobj(array) else np.float64, ["C", "A", "W", "E"])


@dataclass(frozen=True)
class _Batched:
    """`function` for blocks with any number of leading axes."""

    function: Callable[..., Sequence[np.ndarray]]
    leading: int
    tails: Sequence[tuple[int, ...]]
    dtypes: list[str]

    @property
    def __name__(self) -> str:
        """What dask calls the tasks."""
        return str(getattr(self.function, "func", self.function).__name__).lstrip("_")

    def __call__(self, *blocks: np.ndarray) -> np.ndarray | tuple[np.ndarray, ...]:
        shape = np.shape(blocks[0])[: self.leading]
        count = math.prod(shape)
        rows = (contiguous(block).reshape(count, *np.shape(block)[self.leading :]) for block in blocks)
        results = self.function(*rows) if count else [np.empty(0)] * len(self.tails)
        shaped = tuple(
            result.astype(dtype, copy=False).reshape(shape + tail)
            for result, tail, dtype in zip(results, self.tails, self.dtypes, strict=True)
        )
        return shaped if len(shaped) > 1 else shaped[0]


def _whole_traces(
    variables: list[xr.Variable], dims: list[str | None], made: int, together: str | None
) -> list[xr.Variable]:
    """The variables chunked alike, with each trace in one chunk.

    Chunks along the other dims stay as they are, unless joining the pieces of a trace, or making `made`
    values of each from far fewer, would leave them too large.
    """
    model, own = next((v, dim) for v, dim in zip(variables, dims, strict=True) if v.chunks is not None)
    chunks: dict[Any, Any] = {dim: sizes for dim, sizes in model.chunksizes.items() if dim != own}
    held = max(model.chunksizes[own]) if own else 1
    needed = max(model.sizes[own] if own else 1, made)
    if (own and len(model.chunksizes[own]) > 1) or needed > 8 * held:
        room = max(1, _CHUNK_VALUES // needed // (model.sizes[together] if together else 1))
        for dim in (dim for dim in reversed(list(chunks)) if dim != together):
            if max(chunks[dim]) > room:
                chunks[dim] = tuple(
                    min(room, size - at) for size in chunks[dim] for at in range(0, size, room)
                )
            room = max(1, room // max(1, *chunks[dim]))
    chunks |= {together: -1} if together else {}
    return [v.chunk({**chunks, **({dim: -1} if dim else {})}) for v, dim in zip(variables, dims, strict=True)]
