"""Ragged archives, whose traces each have their own length and sampling interval."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from chirpflow.core.clock import Clock, widen
from chirpflow.core.lazy import PIECE
from chirpflow.core.origin import is_windowed
from chirpflow.core.rows import computed
from chirpflow.errors import InputError


@dataclass(frozen=True)
class Extents:
    """The length and the interval of each trace, in C order."""

    samples: np.ndarray
    interval: np.ndarray

    def groups(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, int, float]]:
        """Batches of like traces: their places in `rows`, their length and their interval."""
        samples, interval = self.samples[rows], self.interval[rows]
        order = np.lexsort((interval, samples))
        changes = (np.diff(samples[order]) != 0) | (np.diff(interval[order]) != 0)
        for alike in np.split(order, np.flatnonzero(changes) + 1) if rows.size else ():
            length = int(samples[alike[0]])
            most = max(1, PIECE // length)
            for first in range(0, alike.size, most):
                yield alike[first : first + most], length, float(interval[alike[0]])


def is_ragged(ds: xr.Dataset, dim: str = "time") -> bool:
    """Whether `dim` only counts samples, and `n_samples` and `sample_interval` describe each trace."""
    counts = dim not in ds.variables or ds.variables[dim].attrs.get("units") == "sample"
    return counts and "n_samples" in ds.variables and "sample_interval" in ds.variables


def per_trace(ds: xr.Dataset, name: str, sizes: dict[str, int]) -> np.ndarray:
    """A label's value for each of the traces along `sizes`, in C order."""
    if name not in ds.variables or not set(ds.variables[name].dims) <= set(sizes):
        raise InputError(f"these traces need the coordinate {name!r}, along {tuple(sizes)}")
    label = ds.variables[name].to_base_variable()
    label = label.compute() if label.chunks is None else label.copy(data=computed(label.data))
    return label.set_dims(sizes).values.ravel()


def read_extents(ds: xr.Dataset, sizes: dict[str, int]) -> Extents:
    """The extents of a ragged archive's traces.

    An interval is worked out from the times of the first and last sample, as that of a trace with an axis of
    its own is. The two then agree to the last bit.
    """
    samples, interval = (per_trace(ds, name, sizes) for name in ("n_samples", "sample_interval"))
    sound = (samples >= 1) & (samples == np.floor(samples)) & (interval > 0) & (interval < np.inf)
    if not sound.all():
        row = int(np.argmin(sound))
        raise InputError(f"{_name_of(ds, sizes, row)} has {samples[row]} samples, {interval[row]} s apart")
    samples, interval = samples.astype(np.int64), interval.astype(np.float64)
    first = np.zeros(samples.size) if is_windowed(ds) else widen(per_trace(ds, "time_origin", sizes))
    span = Clock("s", 1.0).between(first, sample_times(first, interval, samples - 1))
    return Extents(samples, np.where(span > 0, span / np.maximum(samples - 1, 1), interval))


def sample_times(first: np.ndarray, interval: np.ndarray, number: np.ndarray) -> np.ndarray:
    """The time of each trace's sample of that number: a date, or seconds."""
    if first.dtype.kind in "mM":
        return np.asarray(first + np.rint(interval * 1e9 * number).astype("m8[ns]"))
    return np.asarray(first + interval * number)


def _name_of(ds: xr.Dataset, sizes: dict[str, int], row: int) -> str:
    """A trace as a message names it: by its place, and its file and channel if it has them."""
    place = dict(zip(sizes, map(int, np.unravel_index(row, tuple(sizes.values()))), strict=True))
    labels = [ds.variables[name] for name in ("file", "station", "channel") if name in ds.variables]
    known = [str(v.isel(place, missing_dims="ignore").values) for v in labels if set(v.dims) <= set(sizes)]
    where = ", ".join(f"{dim} {at}" for dim, at in place.items()) or "the trace"
    return f"{where} ({' '.join(filter(None, known))})" if any(known) else where


def check_each(
    ds: xr.Dataset, sizes: dict[str, int], extents: Extents, check: Callable[[int, float], object]
) -> None:
    """Call `check` with each length and interval, and name the trace that it refuses."""
    for places, samples, interval in extents.groups(np.arange(extents.samples.size)):
        try:
            check(samples, interval)
        except InputError as error:
            raise InputError(f"{_name_of(ds, sizes, int(places[0]))}: {error}") from None
