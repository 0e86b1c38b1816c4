"""The sampled axis: its unit, interval and direction, and arithmetic on its times."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.errors import InputError
from chirpflow.steps.lazy import PIECE, Reader, in_memory
from chirpflow.units import seconds_per, unit_name

_SECOND = np.timedelta64(1, "s")

# How far a time may lie from its place on an even grid, in sampling intervals. Times that were printed or
# converted are always allowed the first. The rounding of their own type is allowed up to the others, which
# stay under the half interval that one missing sample makes.
_JITTER = 0.01
_TICK_JITTER = 0.1
_FLOAT_JITTER = 0.4


@dataclass(frozen=True)
class Clock:
    """How the values of an axis relate to the unit that the chirps are given in."""

    unit: str  # "s" for dates and for any known unit of time
    scale: float  # that many of `unit` in one of the axis's own numbers

    @classmethod
    def of(cls, times: xr.Variable) -> "Clock":
        """The clock of a coordinate, or of `time_origin`."""
        if times.dtype.kind in "mM":
            return cls("s", 1.0)
        name = unit_name(str(times.attrs.get("units", "")))
        seconds = seconds_per(name)
        return cls("s", seconds) if seconds else cls(name or "1", 1.0)

    def between(self, start: Any, end: Any) -> np.ndarray:
        """From `start` to `end`, in `unit`."""
        if np.asarray(end).dtype.kind in "mM":
            # Whole seconds apart from their fractions, as nanoseconds overflow in 292 years.
            first, last = (time.astype(f"{time.dtype.kind}8[s]") for time in (start, end))
            return np.asarray((last - first) / _SECOND + ((end - last) - (start - first)) / _SECOND)
        # Integers are subtracted first, as counts of nanoseconds do not fit a float.
        return np.asarray(np.subtract(widen(end), widen(start)) * self.scale)

    def after(self, start: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """The times `elapsed` after `start`. A date has the type of `start`, or is NaT if out of range."""
        if start.dtype.kind not in "mM":
            return start + elapsed / self.scale
        tick = _tick(start.dtype)
        ticks = np.rint(elapsed * (_SECOND / tick))
        held = (np.abs(ticks) < 2.0**63) & (np.abs(ticks + start.astype(np.int64)) < 2.0**63)
        return start + np.where(held, ticks, np.nan).astype(tick.dtype)


@dataclass(frozen=True)
class Axis:
    """An evenly sampled axis. Kernels see its samples in rising order."""

    dim: str
    size: int  # 0 for a ragged archive, whose traces have their own lengths and intervals
    interval: float  # positive, in `clock.unit`
    descending: bool
    clock: Clock
    start: xr.Variable  # the earliest time, with the attributes that give it meaning


def widen(times: Any) -> np.ndarray:
    """The same times as int64, float64 or, for any date between 1678 and 2262, nanoseconds."""
    times = np.asarray(times)
    if times.dtype.kind not in "mM":
        return times.astype(np.float64 if times.dtype.kind == "f" else np.int64, copy=False)
    if np.datetime_data(times.dtype)[0] == "ns":
        return times
    coarse = times.astype(f"{times.dtype.kind}8[us]")
    fits = np.isnat(coarse) | (np.abs(coarse.astype(np.int64)) < 2**63 // 1000)
    return times.astype(f"{times.dtype.kind}8[ns]") if fits.all() else coarse


def _tick(dtype: np.dtype) -> np.ndarray:
    """The resolution of a datetime64 or timedelta64."""
    return np.ones((), dtype.str.replace("M8", "m8"))


def units_of(times: xr.Variable) -> dict[str, Any]:
    """The attributes that give numbers their meaning as times."""
    return {key: times.attrs[key] for key in ("units", "calendar") if key in times.attrs}


def _units_along(ds: xr.Dataset, dim: str) -> dict[str, Any]:
    return units_of(ds.variables[dim]) if dim in ds.variables else {"units": "sample"}


def read_times(ds: xr.Dataset, dim: str) -> xr.Variable:
    """The times along `dim`, loaded: its coordinate, or the numbers of the samples if it has none."""
    return xr.Variable(dim, time_reader(ds, dim)(0, ds.sizes.get(dim, 0)), _units_along(ds, dim))


def time_reader(ds: xr.Dataset, dim: str) -> Callable[[int, int], np.ndarray]:
    """A function that gives the times along `dim` from one sample up to another."""
    if dim not in ds.variables:
        return np.arange
    times = ds.variables[dim]
    if times.dims != (dim,):
        raise InputError(f"the coordinate {dim!r} must lie along {dim!r} alone, not {times.dims}")
    if getattr(times.dtype, "tz", None) is not None:
        return lambda start, stop: times[start:stop].to_index().tz_convert(None).to_numpy()
    if times.dtype.kind not in "iufmM":
        raise InputError(
            f"the coordinate {dim!r} holds {times.dtype} values; give it numbers, datetime64 or timedelta64"
        )
    if times.chunks is None:
        return lambda start, stop: times[start:stop].values
    reader = Reader(times, dim)
    return lambda start, stop: reader(np.zeros(1, np.int64), start, stop)[0]


def read_axis(ds: xr.Dataset, dim: str) -> Axis:
    """The axis along `dim`, read a piece at a time. One that is not evenly sampled is refused."""
    size, read = ds.sizes[dim], time_reader(ds, dim)
    if size == 0:
        raise InputError(f"there are no samples along {dim!r}")
    attrs = _units_along(ds, dim)
    ends = np.concatenate([read(0, 1), read(size - 1, size)])
    clock = Clock.of(xr.Variable(dim, ends, attrs))
    _check_finite(dim, ends[:1], 0)
    # A single sample has no interval, and nothing depends on it.
    known = size > 1 and np.isfinite(ends[1])
    interval = float(clock.between(ends[0], ends)[1]) / (size - 1) if known else 1.0
    if dim in ds.variables and (seen := _identity(ds.variables[dim])) not in _even:
        _check_even(dim, read, size, ends, interval, clock)
        _remember(ds.variables[dim], seen)
    start = xr.Variable((), widen(ends[-1 if interval < 0 else 0]), {} if ends.dtype.kind in "mM" else attrs)
    return Axis(dim, size, abs(interval), interval < 0, clock, start)


# The long, unloaded axes that have been found even, so that each step does not read one again.
_even: set[tuple[int, str] | None] = set()


def _identity(times: xr.Variable) -> tuple[int, str] | None:
    key = getattr(getattr(times._data, "key", None), "tuple", ())
    if times.size <= PIECE or in_memory(times) or not all(isinstance(part, slice) for part in key):
        return None
    return id(getattr(times._data, "array", times._data)), repr(key)


def _remember(times: xr.Variable, identity: tuple[int, str] | None) -> None:
    if identity:
        with suppress(TypeError):  # not every kind of array can be watched
            weakref.finalize(getattr(times._data, "array", times._data), _even.discard, identity)
            _even.add(identity)


def _check_finite(dim: str, values: np.ndarray, start: int) -> None:
    if not (finite := np.isfinite(values)).all():
        at = int(np.argmin(finite))
        raise InputError(f"the coordinate {dim!r} is {values[at]} at sample {start + at}")


def _check_even(
    dim: str, read: Callable[[int, int], np.ndarray], size: int, ends: np.ndarray, step: float, clock: Clock
) -> None:
    if ends.dtype.kind == "f":
        rounding, most = 2 * float(np.spacing(np.abs(ends[np.isfinite(ends)]).max())), _FLOAT_JITTER
        rounding *= clock.scale
    elif ends.dtype.kind in "mM":
        rounding, most = float(_tick(ends.dtype) / _SECOND), _TICK_JITTER
    else:
        rounding, most = clock.scale, _TICK_JITTER
    allowed = max(_JITTER * abs(step), min(rounding, most * abs(step)))
    # Plain subtraction is several times faster, and cannot overflow within a century.
    brief = ends.dtype.kind in "mM" and abs(step) * size < 3e9
    even, worst, place = step != 0, -1.0, 0
    for start in range(0, max(size - 1, 1), PIECE):
        values = read(start, min(start + PIECE + 1, size))
        _check_finite(dim, values, start)
        off = (values - ends[0]) / _SECOND if brief else clock.between(ends[0], values)
        off -= step * np.arange(start, start + values.size)
        if np.abs(off).max() > allowed:
            even = False
            # One gap puts nearly every time off the line, so the piece with the largest jump is wanted.
            if (jump := np.abs(np.diff(off)).max(initial=0)) > worst:
                worst, place = jump, start
    if even:
        return
    values = read(max(place - 2, 0), min(place + PIECE + 1, size))
    steps = np.diff(clock.between(values[0], values))
    usual = np.sort(steps)[(steps.size - 1) // 2]
    error = np.abs(steps - usual)
    i = int(np.argmax(error >= error.max() / 2))
    at, unit = max(place - 2, 0) + i, "" if clock.unit == "1" else f" {clock.unit}"
    remedy = "Resample the signal, or split it where it has gaps"
    if values.dtype.kind == "f" and error[i] <= rounding and rounding > most * abs(step):
        remedy = f"{values.dtype} is too coarse for these times: count them from the start of the record"
    raise InputError(
        f"{dim!r} is not evenly sampled: from sample {at} ({values[i]}) to sample {at + 1} ({values[i + 1]}) "
        f"it moves by {steps[i]:.6g}{unit}, and usually by {usual:.6g}{unit}. {remedy}."
    )
