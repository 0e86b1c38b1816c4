"""The sampled axis: its unit, interval and direction, and arithmetic on its times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.errors import InputError

_SECOND = np.timedelta64(1, "s")
_SECONDS = {
    spelling: seconds
    for seconds, symbols, words in (
        (1e-15, "fs", "femtosecond"),
        (1e-12, "ps", "picosecond psec"),
        (1e-9, "ns", "nanosecond nanosec nsec"),
        (1e-6, "us \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s", "microsecond microsec usec"),
        (1e-3, "ms", "millisecond millisec msec"),
        (1.0, "s", "second sec"),
        (60.0, "", "minute min"),
        (3600.0, "h", "hour hr"),
        (86400.0, "d", "day"),
        (604800.0, "", "week"),
    )
    for spelling in (*symbols.split(), *words.split(), *(word + "s" for word in words.split()))
}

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
        units = str(times.attrs.get("units", "")).strip()
        name = units.partition(" since ")[0].strip()
        seconds = _SECONDS.get(name.lower() if len(name) > 2 else name)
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
    size: int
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


def read_times(ds: xr.Dataset, dim: str) -> xr.Variable:
    """The times along `dim`, loaded: its coordinate, or the numbers of the samples if it has none."""
    if dim not in ds.variables:
        return xr.Variable(dim, np.arange(ds.sizes[dim]), {"units": "sample"})
    times = ds.variables[dim]
    if times.dims != (dim,):
        raise InputError(f"the coordinate {dim!r} must lie along {dim!r} alone, not {times.dims}")
    zoned = getattr(times.dtype, "tz", None) is not None
    values = times.to_index().tz_convert(None).to_numpy() if zoned else times.values
    if values.dtype.kind not in "iufmM":
        raise InputError(
            f"the coordinate {dim!r} holds {values.dtype} values; give it numbers, datetime64 or timedelta64"
        )
    return xr.Variable(
        dim, values, {key: times.attrs[key] for key in ("units", "calendar") if key in times.attrs}
    )


def read_axis(ds: xr.Dataset, dim: str) -> Axis:
    """The axis along `dim`. One that is not evenly sampled is refused."""
    times = read_times(ds, dim)
    values, clock = times.values, Clock.of(times)
    if values.size == 0:
        raise InputError(f"there are no samples along {dim!r}")
    missing = np.flatnonzero(~np.isfinite(values))
    if missing.size:
        raise InputError(f"the coordinate {dim!r} is {values[missing[0]]} at sample {missing[0]}")
    elapsed = clock.between(values[0], values)
    # A single sample has no interval, and nothing depends on it.
    interval = float(elapsed[-1]) / (values.size - 1) if values.size > 1 else 1.0
    _check_even(dim, values, elapsed, interval, clock)
    attrs = {} if values.dtype.kind in "mM" else times.attrs
    start = xr.Variable((), widen(values[-1 if interval < 0 else 0]), attrs)
    return Axis(dim, values.size, abs(interval), interval < 0, clock, start)


def _check_even(dim: str, values: np.ndarray, elapsed: np.ndarray, interval: float, clock: Clock) -> None:
    if values.dtype.kind == "f":
        rounding, most = 2 * float(np.spacing(np.abs(values[[0, -1]]).max())) * clock.scale, _FLOAT_JITTER
    elif values.dtype.kind in "mM":
        rounding, most = float(_tick(values.dtype) / _SECOND), _TICK_JITTER
    else:
        rounding, most = clock.scale, _TICK_JITTER
    allowed = max(_JITTER * abs(interval), min(rounding, most * abs(interval)))
    if interval != 0 and np.abs(elapsed - interval * np.arange(values.size)).max() <= allowed:
        return
    steps = np.diff(elapsed)
    usual = np.sort(steps)[(steps.size - 1) // 2]
    error = np.abs(steps - usual)
    i = int(np.argmax(error >= error.max() / 2))
    unit = "" if clock.unit == "1" else f" {clock.unit}"
    remedy = "Resample the signal, or split it where it has gaps"
    if values.dtype.kind == "f" and error[i] <= rounding and rounding > most * abs(interval):
        remedy = f"{values.dtype} is too coarse for these times: count them from the start of the record"
    raise InputError(
        f"{dim!r} is not evenly sampled: from sample {i} ({values[i]}) to sample {i + 1} ({values[i + 1]}) "
        f"it moves by {steps[i]:.6g}{unit}, and usually by {usual:.6g}{unit}. {remedy}."
    )
