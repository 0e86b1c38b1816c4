"""The stretch of time that `start`, `end` and `samples` ask for."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from chirpflow.core.axis import falls, regular_axis
from chirpflow.core.clock import SECONDS, Clock, in_seconds, seconds_per
from chirpflow.core.quantities import has_unit, in_unit, is_count, is_number
from chirpflow.errors import InputError
from chirpflow.io.location import Location

Moment: TypeAlias = float | str | date | np.datetime64

# In sampling intervals: 0.3 s names the sample that is stored as 0.30000000000000004.
_ROUNDING = 1e-3
_MOST_DATE_ROUNDING = np.timedelta64(1000, "ns")  # a float64 holds seconds since 1970 to a quarter of this
_NANOSECONDS = re.compile(r"[.,]\d{6}(\d{1,3})")  # the digits that a datetime drops
_YEARS = range(1678, 2262)  # that datetime64[ns] holds


class EmptySpanError(InputError):
    """A file has no sample in the span, which an archive can do without."""


@dataclass(frozen=True)
class Span:
    """Both ends are included. Each is a float or a datetime64[ns]."""

    start: Any = None
    end: Any = None
    samples: int | None = None
    in_time: bool = False  # whether an end was given with a unit of time

    @classmethod
    def of(cls, start: Moment | None, end: Moment | None, samples: int | None) -> "Span":
        if samples is not None and not is_count(samples):
            raise InputError(f"`samples` must be a whole number above 0, not {samples!r}.")
        if start is not None and end is not None and samples is not None:
            raise InputError("Give at most two of `start`, `end` and `samples`.")
        span = cls(_limit("start", start), _limit("end", end), samples, has_unit(start) or has_unit(end))
        if start is not None and end is not None:
            if isinstance(span.start, float) != isinstance(span.end, float):
                raise InputError("`start` and `end` must both be dates, or both numbers.")
            if span.start > span.end:
                raise InputError(f"`start` ({start}) is after `end` ({end}).")
        return span

    def __bool__(self) -> bool:
        return self.start is not None or self.end is not None or self.samples is not None

    @property
    def is_dated(self) -> bool:
        return any(isinstance(limit, np.datetime64) for limit in (self.start, self.end))

    def check_unit(self, location: Location, unit: str) -> None:
        """Refuse a unit of time on an axis whose `unit` is none."""
        if self.in_time and not seconds_per(unit):
            raise location.error(
                f"its axis is not in time (its unit is {unit!r}), so give `start` and `end` as plain "
                "numbers, or set `sample_interval`."
            )

    def select(self, location: Location, length: int, time_of: Callable[[int], Any]) -> range:
        """The samples within the span, of `length` whose times rise. It may be empty."""
        first, last = time_of(0), time_of(length - 1)
        dated = isinstance(first, np.datetime64)
        if dated != self.is_dated and (self.start is not None or self.end is not None):
            raise location.error(
                f"its times run from {_shown(first)} to {_shown(last)}, so `start` and `end` must be "
                f"{'dates, such as 2008-08-29 or 2008-08-29T10:30:00' if dated else 'numbers'}."
            )
        slack = _ROUNDING * abs(time_of(min(1, length - 1)) - first)
        slack = min(slack, _MOST_DATE_ROUNDING) if dated else slack
        every = range(length)
        low = 0 if self.start is None else bisect_left(every, self.start - slack, key=time_of)
        if _ends_a_day(self.end):  # midnight belongs to the next
            slack = 0 * slack
        high = length if self.end is None else bisect_right(every, self.end + slack, key=time_of)
        within = every[low:high]
        if self.samples is None or not within:
            return within
        if len(within) < self.samples:
            raise location.error(
                f"`samples` is {self.samples:,}, but there are only {len(within):,}, "
                f"from {_shown(time_of(within[0]))} to {_shown(time_of(within[-1]))}."
            )
        return within[: self.samples] if self.end is None else within[-self.samples :]

    def cut(self, location: Location, signals: xr.Dataset) -> xr.Dataset:
        """The span of a Dataset whose traces share an axis."""
        axis = signals.variables["date" if self.is_dated and has_dates(signals) else "time"]
        self.check_unit(location, Clock.of(axis).unit)
        length = axis.size
        descending = falls(axis)

        def time_of(index: int) -> Any:
            return in_seconds(axis[length - 1 - index if descending else index])[()]

        kept = self.select(location, length, time_of)
        if not kept:
            raise outside(location, time_of(0), time_of(length - 1))
        low, high = (length - kept.stop, length - kept.start) if descending else (kept.start, kept.stop)
        signals = signals.isel(time=slice(low, high))
        if signals["signal"].encoding["source_dim"] == "row" and signals["time"].attrs == {"units": "sample"}:
            rows = regular_axis(np.float64(0), 1.0, len(kept), {"units": "sample"})
            signals = signals.assign_coords(xr.Coordinates({"time": rows}, indexes={}))
        elif (
            has_dates(signals)
            and signals["time"].dtype.kind == "M"
            and (step := signals["time"].encoding.get("interval"))
        ):
            # Dates that `sample_interval` replaced would by now be far from the true ones.
            first: Any = in_seconds(signals.variables["date"][0])[()]
            even = regular_axis(first, step * 1e9, len(kept), {})
            signals = signals.assign_coords(xr.Coordinates({"time": even}, indexes={}))
        return signals


def _limit(name: str, value: Moment | None) -> Any:
    return in_unit(name, value, SECONDS) if has_unit(value) else moment(name, value)


def moment(name: str, value: Any) -> Any:
    """`start` or `end` as a float or a datetime64 in UTC. A day ends at its last instant."""
    if value is None:
        return None
    if is_number(value):
        return float(value)
    with suppress(ValueError, OverflowError):
        when = datetime.fromisoformat(str(value))
        when = when.astimezone(UTC).replace(tzinfo=None) if when.tzinfo else when
        if when.year in _YEARS:
            is_day = len(str(value)) <= len("2008-08-29")
            finer = _NANOSECONDS.search(str(value))
            rest = int(finer[1].ljust(3, "0")) if finer else 0
            if is_day and name == "end":
                rest = 86_400 * 10**9 - 1
            return np.datetime64(when, "ns") + np.timedelta64(rest, "ns")
    raise InputError(
        f"`{name}` must be a time such as 1.5 or 40ms, or a date such as 2008-08-29 or "
        f"2008-08-29T10:30:00, not {value!r}."
    )


def _ends_a_day(end: Any) -> bool:
    return isinstance(end, np.datetime64) and end.astype("M8[D]") != (end + np.timedelta64(1, "ns")).astype(
        "M8[D]"
    )


def has_dates(signals: xr.Dataset) -> bool:
    """Whether `date` lies along `time`, as in a table whose rows were taken as evenly spaced."""
    dates = signals.variables.get("date")
    return dates is not None and dates.dims == ("time",) and dates.dtype.kind == "M"


def outside(location: Location, first: Any, last: Any) -> EmptySpanError:
    """The error for a span that holds nothing."""
    return EmptySpanError(
        f"{location}: no sample lies between `start` and `end`. "
        f"Its times run from {_shown(first)} to {_shown(last)}."
    )


def _shown(time: Any) -> str:
    return str(np.datetime_as_string(time, "auto")) if isinstance(time, np.datetime64) else f"{time:.15g}"
