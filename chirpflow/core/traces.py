"""From a labelled signal to batches of traces for a kernel, and back."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.axis import Axis, read_axis, times_along
from chirpflow.core.clock import Clock
from chirpflow.core.lazy import PIECE, chunks_of
from chirpflow.core.origin import is_windowed
from chirpflow.core.ragged import Extents, check_each, is_ragged, read_extents
from chirpflow.core.rows import Reader
from chirpflow.errors import InputError

# Where we choose the chunks, each holds about this many values: 32 MiB of float64.
_CHUNK_VALUES = 2**22
# The most samples that are fitted, or conditioned, as one piece.
LONGEST_WHOLE = 2**20


@dataclass(frozen=True)
class Signal:
    """A real signal on an even axis, or the traces of a ragged archive."""

    name: str
    samples: xr.Variable  # in rising order of time
    axis: Axis
    ragged: Extents | None = None

    @property
    def sizes(self) -> dict[str, int]:
        """The sizes of the dims that label the traces."""
        return {dim: self.samples.sizes[dim] for dim in self.traces}

    @property
    def extents(self) -> Extents:
        """The length and interval of each trace."""
        count = math.prod(self.sizes.values())
        return self.ragged or Extents(
            *(np.broadcast_to(v, count) for v in (self.axis.size, self.axis.interval))
        )

    def check(self, ds: xr.Dataset, check: Callable[[int, float], object]) -> None:
        """Call `check` with each length and interval that occurs."""
        if self.ragged:
            check_each(ds, self.sizes, self.ragged, check)
        else:
            check(self.axis.size, self.axis.interval)

    @property
    def traces(self) -> tuple[str, ...]:
        """The dims that label the traces."""
        return tuple(str(dim) for dim in self.samples.dims if dim != self.axis.dim)

    @property
    def units(self) -> str:
        """The unit of the samples, or "1" if they have none."""
        return str(self.samples.attrs.get("units", "")).strip() or "1"


def require_dataset(ds: Any) -> None:
    """Refuse anything but a Dataset."""
    if not isinstance(ds, xr.Dataset):
        remedy = "xr.Dataset({'signal': ('time', samples)}, {'time': ('time', seconds, {'units': 's'})})"
        if isinstance(ds, xr.DataArray):
            remedy = "array.to_dataset(name='signal')"
        elif isinstance(ds, str | os.PathLike):
            remedy = "chirpflow.open_signals"
        raise InputError(f"expected an xarray Dataset, not {type(ds).__name__}; make one with {remedy}")


def read_signal(ds: xr.Dataset, variable: str, dim: str, *, whole: bool = False) -> Signal:
    """The signal in `ds`, checked but not loaded. With `whole`, one that is too long to fit is refused."""
    require_dataset(ds)
    if variable not in ds.data_vars:
        there = ", ".join(map(repr, ds.data_vars)) or "none"
        raise InputError(f"there is no variable {variable!r}; set `variable` to one of: {there}")
    samples = ds.variables[variable]
    if dim not in samples.dims:
        there = ", ".join(map(repr, samples.dims)) or "none"
        raise InputError(f"{variable!r} has no dimension {dim!r}; set `dim` to one of: {there}")
    if samples.dtype.kind == "c":
        raise InputError(f"{variable!r} is complex, and the method is for real signals; pass its real part")
    if samples.dtype.kind not in "iuf":
        raise InputError(f"{variable!r} holds {samples.dtype} values, and samples must be real numbers")
    short = partial(_check_short, windowed=is_windowed(ds))
    if is_ragged(ds, dim):
        signal = _ragged_signal(ds, variable, dim)
        if whole:
            signal.check(ds, short)
        return signal
    if whole:
        short(samples.sizes[dim], 0.0)
    try:
        axis = read_axis(ds, dim)
    except InputError as error:
        if str(samples.encoding.get("source", "")).lower().endswith((".csv", ".tsv")):
            raise InputError(f"{error} Or set the input's `dim: row`, to take the rows as even.") from None
        raise
    return Signal(variable, samples.isel({dim: slice(None, None, -1)}) if axis.descending else samples, axis)


def _check_short(samples: int, interval: float, windowed: bool) -> None:
    if samples > LONGEST_WHOLE:
        what = "trace"
        remedy = "Cut it first, with the step `window: {length: ..., overlap: ...}` or with `fit --window`"
        if windowed:
            what, remedy = "window", "Give `window` a smaller `length`"
        raise InputError(
            f"a {what} of {samples:,} samples is too long to fit whole; the most is {LONGEST_WHOLE:,}. "
            f"{remedy}."
        )


def _ragged_signal(ds: xr.Dataset, variable: str, dim: str) -> Signal:
    samples = ds.variables[variable]
    extents = read_extents(ds, {str(name): size for name, size in samples.sizes.items() if name != dim})
    longest, times = int(extents.samples.max(initial=1)), times_along(ds, dim)
    if longest > samples.sizes[dim] or times[0].values != 0 or times[longest - 1].values != longest - 1:
        raise InputError(
            f"this archive's traces have their own lengths and rates, and it has been cut along {dim!r}, so "
            "`n_samples` and `time_origin` are no longer true. Select whole traces, or use `window`."
        )
    return Signal(variable, samples, Axis(dim, 0, 0.0, False, Clock("s", 1.0), xr.Variable((), 0)), extents)


def map_signal(
    function: Callable[..., Sequence[np.ndarray]],
    signal: Signal,
    others: Sequence[tuple[xr.Variable, str | None]],
    outputs: Sequence[tuple[str | None, str]],
    sizes: Mapping[str, int],
) -> tuple[xr.Variable, ...]:
    """As `map_traces`, with the signal as the first input. `function` also takes the keyword `interval`.

    The traces of a ragged archive come in batches of one length and interval, without their padding.
    """
    dim = signal.axis.dim
    if not signal.ragged:
        inputs = [(signal.samples, dim), *others]
        return map_traces(partial(function, interval=signal.axis.interval), inputs, outputs, sizes)
    lengths = signal.ragged.samples
    rows = xr.Variable(signal.traces, np.arange(lengths.size).reshape(tuple(signal.sizes.values())))
    if signal.samples.chunks is not None:
        rows = rows.chunk(chunks_of(signal.sizes, PIECE * lengths.size // max(1, int(lengths.sum()))))
    each = partial(_in_groups, function, Reader(signal.samples, dim), signal.ragged)
    return map_traces(each, [(rows, None), *others], outputs, sizes)


def _in_groups(
    function: Callable[..., Sequence[np.ndarray]],
    read: Reader,
    extents: Extents,
    numbers: np.ndarray,
    *others: np.ndarray,
) -> list[np.ndarray]:
    rows = numbers.astype(np.int64)
    results: list[np.ndarray] = []
    for places, samples, interval in extents.groups(rows):
        traces = contiguous(read(rows[places], 0, samples))
        made = function(traces, *(other[places] for other in others), interval=interval)
        results = results or [np.empty((rows.size, *part.shape[1:]), part.dtype) for part in made]
        for result, part in zip(results, made, strict=True):
            result[places] = part
    return results


def map_traces(
    function: Callable[..., Sequence[np.ndarray]],
    inputs: Sequence[tuple[xr.Variable, str | None]],
    outputs: Sequence[tuple[str | None, str]],
    sizes: Mapping[str, int],
) -> tuple[xr.Variable, ...]:
    """Apply `function` to all traces, lazily if any input is lazy, with one call for each chunk.

    Each input is a variable and the dim that runs within a trace, if any; the first has all the dims that
    label the traces. Each output is such a dim and a dtype, and `sizes` gives the lengths of those dims.
    `function` takes C-ordered float64 or complex128 arrays, a row a trace, and must not change them.
    """
    first, own = inputs[0]
    labels = {dim: size for dim, size in first.sizes.items() if dim != own}
    variables = []
    for variable, dim in inputs:
        wanted = {**labels, dim: variable.sizes[dim]} if dim else labels
        variables.append(variable if dict(variable.sizes) == wanted else variable.set_dims(wanted))
    dims = [dim for _, dim in inputs]
    if any(variable.chunks is not None for variable in variables):
        variables = _whole_traces(variables, dims, max(sizes.values(), default=1))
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
    return results if isinstance(results, tuple) else (results,)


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


def _whole_traces(variables: list[xr.Variable], dims: list[str | None], made: int) -> list[xr.Variable]:
    """The variables chunked alike, with each trace in one chunk.

    Chunks along the other dims stay as they are, unless joining the pieces of a trace, or making `made`
    values of each from far fewer, would leave them too large.
    """
    model, own = next((v, dim) for v, dim in zip(variables, dims, strict=True) if v.chunks is not None)
    chunks: dict[Any, Any] = {dim: sizes for dim, sizes in model.chunksizes.items() if dim != own}
    held = max(model.chunksizes[own]) if own else 1
    needed = max(model.sizes[own] if own else 1, made)
    if (own and len(model.chunksizes[own]) > 1) or needed > 8 * held:
        room = max(1, _CHUNK_VALUES // needed)
        for dim in reversed(list(chunks)):
            if max(chunks[dim]) > room:
                chunks[dim] = tuple(
                    min(room, size - at) for size in chunks[dim] for at in range(0, size, room)
                )
            room = max(1, room // max(1, *chunks[dim]))
    return [v.chunk({**chunks, **({dim: -1} if dim else {})}) for v, dim in zip(variables, dims, strict=True)]
