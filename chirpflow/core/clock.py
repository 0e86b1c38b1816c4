"""Units of time, and arithmetic on times that may be numbers, dates or timedeltas."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

SECONDS = {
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
# The megasecond and the petasecond, which must not pass for "ms" and "ps".
_OTHER_SYMBOLS = ("Ms", "Ps")
SECOND = np.timedelta64(1, "s")


def unit_name(units: str) -> str:
    """The unit without its epoch: "days" of "days since 2000-01-01"."""
    return units.partition(" since ")[0].strip()


def seconds_per(units: str) -> float | None:
    """The seconds in a unit, if it is one of time. Case is ignored, since many headers are in capitals.

    >>> seconds_per("MS"), seconds_per("days since 2000-01-01"), seconds_per("m")
    (0.001, 86400.0, None)
    """
    name = unit_name(units)
    return None if name in _OTHER_SYMBOLS else SECONDS.get(name.lower())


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
            return np.asarray((last - first) / SECOND + ((end - last) - (start - first)) / SECOND)
        # Integers are subtracted first, as counts of nanoseconds do not fit a float.
        return np.asarray(np.subtract(widen(end), widen(start)) * self.scale)

    def after(self, start: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """The times `elapsed` after `start`. A date has the type of `start`, or is NaT if out of range."""
        if start.dtype.kind not in "mM":
            return start + elapsed / self.scale
        tick = tick_of(start.dtype)
        ticks = np.rint(elapsed * (SECOND / tick))
        held = (np.abs(ticks) < 2.0**63) & (np.abs(ticks + start.astype(np.int64)) < 2.0**63)
        return start + np.where(held, ticks, np.nan).astype(tick.dtype)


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


def tick_of(dtype: np.dtype) -> np.ndarray:
    """The resolution of a datetime64 or timedelta64."""
    return np.ones((), dtype.str.replace("M8", "m8"))


def units_of(times: xr.Variable) -> dict[str, Any]:
    """The attributes that give numbers their meaning as times."""
    return {key: times.attrs[key] for key in ("units", "calendar") if key in times.attrs}


def seconds_in(times: xr.Variable) -> float | None:
    """The seconds in the unit of `times`. Dates and durations count as seconds."""
    return 1.0 if times.dtype.kind in "mM" else seconds_per(str(times.attrs.get("units", "")))


def in_seconds(times: xr.Variable) -> np.ndarray:
    """Dates as datetime64[ns]; other times in seconds or, if it is not one of time, their own unit."""
    values = np.asarray(times.values)
    if values.dtype.kind == "M":
        return values.astype("M8[ns]")
    if values.dtype.kind == "m":
        return np.asarray(values / np.timedelta64(1, "s"))
    return np.asarray(values.astype(float) * (seconds_in(times) or 1.0))


def same_kind(one: xr.Variable | np.ndarray, other: xr.Variable | np.ndarray) -> bool:
    """Whether both hold dates, or both timedeltas, or both numbers."""
    kinds = {one.dtype.kind, other.dtype.kind}
    return kinds <= set("iuf") or kinds in ({"M"}, {"m"})


def sample_times(first: np.ndarray, interval: np.ndarray, number: np.ndarray) -> np.ndarray:
    """The time of each trace's sample of that number: a date, or seconds."""
    if first.dtype.kind in "mM":
        return np.asarray(first + np.rint(interval * 1e9 * number).astype("m8[ns]"))
    return np.asarray(first + interval * number)
