"""What a set of traces is. They are even, ragged or windows, and `Traces` serves all three alike.

Even traces share one axis. In a ragged archive each has its own length and interval, and is padded with NaN.
Windows are traces of either kind that were cut from longer records. Traces are numbered in C order.
"""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from chirpflow.core.axis import Axis, read_axis, times_along
from chirpflow.core.clock import Clock, sample_times, widen
from chirpflow.core.lazy import PIECE, Reader, chunks_of, computed, in_pieces
from chirpflow.core.mapping import Input, contiguous, map_rows
from chirpflow.core.variables import EXTENT
from chirpflow.errors import InputError

# The most samples that are fitted, or conditioned, as one piece.
LONGEST_WHOLE = 2**20


class Extent(NamedTuple):
    """A trace's number of samples, and their interval in the clock's unit."""

    samples: int
    interval: float


def is_ragged(ds: xr.Dataset, dim: str = "time") -> bool:
    """Whether `dim` only counts samples, and `n_samples` and `sample_interval` describe each trace."""
    counts = dim not in ds.variables or ds.variables[dim].attrs.get("units") == "sample"
    return counts and "n_samples" in ds.variables and "sample_interval" in ds.variables


def is_windowed(ds: xr.Dataset) -> bool:
    """Whether the traces are windows: they have what places them in their records."""
    return "window" in ds.variables and (
        "hop" in ds.variables["window"].attrs or "first_sample" in ds.variables
    )


def per_trace(ds: xr.Dataset, name: str, sizes: dict[str, int]) -> np.ndarray:
    """A label's value for each of the traces along `sizes`, in C order."""
    if name not in ds.variables or not set(ds.variables[name].dims) <= set(sizes):
        raise InputError(f"these traces need the coordinate {name!r}, along {tuple(sizes)}")
    label = ds.variables[name].to_base_variable()
    label = label.compute() if label.chunks is None else label.copy(data=computed(label.data))
    return label.set_dims(sizes).values.ravel()


@dataclass(frozen=True)
class Traces:
    """The dims that label some traces, and the extent of each along `dim`."""

    sizes: dict[str, int]
    dim: str
    samples: np.ndarray  # one value for all, or one for each
    interval: np.ndarray

    @classmethod
    def even(cls, sizes: dict[str, int], dim: str, samples: int, interval: float) -> "Traces":
        return cls(sizes, dim, np.asarray(samples), np.asarray(interval))

    @classmethod
    def labelled(cls, ds: xr.Dataset, sizes: dict[str, int], dim: str) -> "Traces":
        """Those of a ragged archive.

        An interval is worked out from the times of the first and last sample, as that of an even trace is.
        The two then agree to the last bit.
        """
        samples, interval = (per_trace(ds, name, sizes) for name in EXTENT)
        sound = (samples >= 1) & (samples == np.floor(samples)) & (interval > 0) & (interval < np.inf)
        for row in np.flatnonzero(~sound)[:1]:
            raise InputError(
                f"{_name_of(ds, sizes, row)} has {samples[row]} samples, {interval[row]} s apart"
            )
        samples, interval = samples.astype(np.int64), interval.astype(np.float64)
        first = np.zeros(samples.size) if is_windowed(ds) else widen(per_trace(ds, "time_origin", sizes))
        span = Clock("s", 1.0).between(first, sample_times(first, interval, samples - 1))
        return cls(sizes, dim, samples, np.where(span > 0, span / np.maximum(samples - 1, 1), interval))

    @property
    def count(self) -> int:
        return math.prod(self.sizes.values())

    @property
    def ragged(self) -> bool:
        return self.samples.ndim > 0

    def extents(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The length and the interval of each of these traces."""
        samples, interval = (
            np.broadcast_to(each, self.count)[rows] for each in (self.samples, self.interval)
        )
        return samples, interval

    def groups(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Extent]]:
        """Batches of like traces: their places in `rows`, and their extent."""
        return alike(*self.extents(rows))

    def check(self, ds: xr.Dataset, check: Callable[[int, float], object]) -> None:
        """Call `check` with each length and interval that occurs, and name the trace that it refuses."""
        if not self.ragged:
            check(int(self.samples), float(self.interval))
            return
        for places, extent in self.groups(np.arange(self.count)):
            try:
                check(*extent)
            except InputError as error:
                raise InputError(f"{_name_of(ds, self.sizes, places[0])}: {error}") from None

    def map(
        self,
        kernel: Callable[..., Sequence[np.ndarray]],
        inputs: Sequence[Input],
        outputs: Sequence[tuple[str | None, str]],
        sizes: Mapping[str, int],
        together: str | None = None,
    ) -> tuple[xr.Variable, ...]:
        """As `map_rows`, but `kernel` gets batches of like traces without padding, and first their extent."""
        if not self.ragged:
            extent = Extent(int(self.samples), float(self.interval))
            return map_rows(partial(kernel, extent), inputs, outputs, sizes, together)
        # Chunks of the samples would be mostly padding, so the task reads what it needs by the rows' numbers.
        readers = {at: Reader(variable, dim) for at, (variable, dim) in enumerate(inputs) if dim == self.dim}
        rows = xr.Variable(list(self.sizes), np.arange(self.count).reshape(tuple(self.sizes.values())))
        if any(inputs[at][0].chunks is not None for at in readers):
            rows = rows.chunk(chunks_of(self.sizes, PIECE * self.count // max(1, int(self.samples.sum()))))
        others = [each for at, each in enumerate(inputs) if at not in readers]
        work = partial(self._by_groups, kernel, readers, self.sizes[together] if together else 1)
        return map_rows(work, [(rows, None), *others], outputs, sizes, together)

    def _by_groups(
        self,
        kernel: Callable[..., Sequence[np.ndarray]],
        readers: Mapping[int, Reader],
        together: int,
        numbers: np.ndarray,
        *others: np.ndarray,
    ) -> list[np.ndarray]:
        rows = numbers.astype(np.int64)
        results: list[np.ndarray] = []
        for firsts, extent in self.groups(rows[::together]):
            places = (together * firsts[:, None] + np.arange(together)).ravel()
            given = [other[places] for other in others]
            for at, read in readers.items():
                given.insert(at, contiguous(read(rows[places], 0, extent.samples)))
            made = kernel(extent, *given)
            results = results or [np.empty((rows.size, *part.shape[1:]), part.dtype) for part in made]
            for result, part in zip(results, made, strict=True):
                result[places] = part
        return results


def alike(samples: np.ndarray, interval: np.ndarray) -> Iterator[tuple[np.ndarray, Extent]]:
    """The places of equal lengths and intervals, in batches that take little memory."""
    order = np.lexsort((interval, samples))
    changes = (np.diff(samples[order]) != 0) | (np.diff(interval[order]) != 0)
    for places in np.split(order, np.flatnonzero(changes) + 1) if order.size else ():
        extent = Extent(int(samples[places[0]]), float(interval[places[0]]))
        for batch in in_pieces(places, extent.samples):
            yield batch, extent


def _name_of(ds: xr.Dataset, sizes: dict[str, int], row: Any) -> str:
    """A trace as a message names it: by its place, and its file and channel if it has them."""
    place = dict(zip(sizes, map(int, np.unravel_index(row, tuple(sizes.values()))), strict=True))
    labels = [ds.variables[name] for name in ("file", "station", "channel") if name in ds.variables]
    known = [str(v.isel(place, missing_dims="ignore").values) for v in labels if set(v.dims) <= set(sizes)]
    where = ", ".join(f"{dim} {at}" for dim, at in place.items()) or "the trace"
    return f"{where} ({' '.join(filter(None, known))})" if any(known) else where


@dataclass(frozen=True)
class Signal:
    """Real or complex samples, checked but not loaded."""

    name: str
    samples: xr.Variable  # in rising order of time
    axis: Axis
    traces: Traces

    @property
    def iq(self) -> bool:
        """Whether the samples are complex."""
        return self.samples.dtype.kind == "c"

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
    """The signal in `ds`. With `whole`, one that is too long to fit is refused."""
    require_dataset(ds)
    if variable not in ds.data_vars:
        there = ", ".join(map(repr, ds.data_vars)) or "none"
        raise InputError(f"there is no variable {variable!r}; set `variable` to one of: {there}")
    samples = ds.variables[variable]
    if dim not in samples.dims:
        there = ", ".join(map(repr, samples.dims)) or "none"
        raise InputError(f"{variable!r} has no dimension {dim!r}; set `dim` to one of: {there}")
    if samples.dtype.kind not in "iufc":
        hint = ". Give xarray `auto_complex=True` for complex ones" * (samples.dtype.names == ("r", "i"))
        raise InputError(f"{variable!r} holds {samples.dtype} values, and samples must be numbers{hint}")
    sizes, short = sizes_without(samples, dim), partial(_check_short, windowed=is_windowed(ds))
    if is_ragged(ds, dim):
        traces = Traces.labelled(ds, sizes, dim)
        longest, times = int(traces.samples.max(initial=1)), times_along(ds, dim)
        if longest > samples.sizes[dim] or times[0].values != 0 or times[longest - 1].values != longest - 1:
            raise InputError(
                f"this archive's traces have their own lengths and rates, and it has been cut along "
                f"{dim!r}, so `n_samples` and `time_origin` are no longer true. Select whole traces, "
                "or use `window`."
            )
        if whole:
            traces.check(ds, short)
        return Signal(
            variable, samples, Axis(dim, 0, 0.0, False, Clock("s", 1.0), xr.Variable((), 0)), traces
        )
    if whole:
        short(samples.sizes[dim], 0.0)
    try:
        axis = read_axis(ds, dim)
    except InputError as error:
        if str(samples.encoding.get("source", "")).lower().endswith((".csv", ".tsv")):
            raise InputError(f"{error} Or set the input's `dim: row`, to take the rows as even.") from None
        raise
    rising = samples.isel({dim: slice(None, None, -1)}) if axis.descending else samples
    return Signal(variable, rising, axis, Traces.even(sizes, dim, axis.size, axis.interval))


def sizes_without(variable: xr.Variable, dim: str | None) -> dict[str, int]:
    """The sizes of the dims that label the traces, of a variable whose own dim is `dim`."""
    return {str(name): size for name, size in variable.sizes.items() if name != dim}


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
