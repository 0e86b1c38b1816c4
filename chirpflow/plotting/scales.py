"""The units and words in which people read times, frequencies and amplitudes. They follow from the values."""

import math
from dataclasses import dataclass
from datetime import UTC
from typing import Any

import numpy as np
from matplotlib.dates import date2num, num2date

from chirpflow.core.clock import Clock
from chirpflow.messages import redact
from chirpflow.results.fitted import Fitted

UNSCALED = Clock("s", 1.0)  # for times that are dates, or already in the unit of the fit's clock
_DAY = 86400.0
_YEAR = 365.25 * _DAY
# A unit's name and size, and the value below which it serves. The limits are habits: reflection seismic
# counts thousands of ms, and ground radar thousands of ns and MHz.
_LADDERS = {
    "s": (
        ("ps", 1e-12, 1e-9),
        ("ns", 1e-9, 1e-5),
        ("\N{MICRO SIGN}s", 1e-6, 1e-3),
        ("ms", 1e-3, 10.0),
        ("s", 1.0, 7200.0),
        ("h", 3600.0, 3 * _DAY),
        ("days", _DAY, 20 * _YEAR),
        ("years", _YEAR, math.inf),
    ),
    "Hz": (
        ("cycles per year", 1 / _YEAR, 0.1 / _DAY),
        ("cycles per day", 1 / _DAY, 1e-3),
        ("mHz", 1e-3, 0.1),
        ("Hz", 1.0, 2500.0),
        ("kHz", 1e3, 2e6),
        ("MHz", 1e6, 1e10),
        ("GHz", 1e9, math.inf),
    ),
}
# Less time than this is counted from a date, as the ticks of a clock would differ only in their decimals.
_CLOCKED_SECONDS = 5.0
# Numbers this many times their range, such as GPS seconds, are counted from a round one.
_FAR = 1e4
_DRAWN_DATES = np.array(["0002", "9998"], "M8[s]")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Unit:
    """Divide a value by `size` to have it in this unit."""

    name: str
    size: float = 1.0

    def label(self, quantity: str) -> str:
        return f"{quantity} ({self.name})" if self.name else quantity

    def text(self, value: float, digits: int = 4) -> str:
        times = "\N{MULTIPLICATION SIGN} " * self.name.startswith("10")
        return f"{float(f'{value / self.size:.{digits}g}'):.{max(digits, 6)}g} {times}{self.name}".strip()


def display_unit(largest: float, units: str) -> Unit:
    """The unit for values up to `largest`. Any `units` but "s" and "Hz" are kept.

    >>> [display_unit(*each).name for each in [(6, "s"), (48e-9, "s"), (4e8, "Hz"), (9, "m"), (9, "1")]]
    ['ms', 'ns', 'MHz', 'm', '']
    """
    if units not in _LADDERS or not 0 < abs(largest) < math.inf:
        return Unit("" if units == "1" else units)
    return next(Unit(name, size) for name, size, limit in _LADDERS[units] if abs(largest) < limit)


def amplitude_unit(largest: float, units: str) -> Unit:
    """`units`, times a power of ten if the values would need many zeros.

    >>> amplitude_unit(3e-21, "1").name, amplitude_unit(2e7, "m/s").name, amplitude_unit(1500, "Pa").name
    ('10⁻²¹', '10⁶ m/s', 'Pa')
    """
    name = "" if units == "1" else units
    if not 1e-300 < largest < math.inf or 1e-2 <= largest < 1e5:
        return Unit(name)
    power = 3 * math.floor(math.log10(largest) / 3)
    return Unit(f"{power_of_ten(power)} {name}".strip(), 10.0**power)


def power_of_ten(power: int) -> str:
    return "10" + str(power).translate(_SUPERSCRIPTS)


def sampled_unit(fitted: Fitted) -> str:
    """The unit of the fit's clock. Rows of a table that are dated a day apart are days."""
    unit, dates = fitted.clock.unit, dates_along(fitted)
    if unit != "sample" or dates is None:
        return unit
    steps = np.diff(dates) / np.timedelta64(1, "D")
    if (steps == 1).all():
        return "day"
    return "trading day" if np.median(steps) == 1 and np.is_busday(dates.astype("M8[D]")).all() else unit


def plural(sampled: str) -> str:
    """That unit, as it stands after a number."""
    return sampled + "s" * (sampled in ("sample", "day", "trading day"))


def dates_along(fitted: Fitted) -> np.ndarray | None:
    """A date for each sample, where the axis itself has none."""
    for name, label in fitted.ds.coords.variables.items():
        if name != "time" and label.dims == ("time",) and label.dtype.kind == "M" and label.size > 1:
            return None if np.isnat(dates := label.values).any() else np.sort(dates)
    return None


def frequency_unit(largest: float, fitted: Fitted) -> Unit:
    """For frequencies up to `largest`, in cycles for each unit of the fit's clock."""
    if (sampled := sampled_unit(fitted)) == "s":
        return display_unit(largest, "Hz")
    return Unit(f"cycles per {'unit' if sampled == '1' else sampled}")


def rate_unit(frequency: Unit, duration: float, fitted: Fitted) -> Unit:
    """For the rates of chirps of about that duration, whose frequencies are in that unit."""
    per = display_unit(duration, sampled_unit(fitted))
    per = {"Hz": Unit("s"), "kHz": Unit("ms", 1e-3)}.get(frequency.name, per)
    return Unit(
        f"{frequency.name} per {per.name.replace('days', 'day') or 'unit'}", frequency.size / per.size
    )


@dataclass(frozen=True)
class TimeScale:
    """Where a time is drawn, given how long after some origin it is."""

    label: str
    unit: Unit
    offset: float  # the origin's place
    dated: bool = False  # whether places are matplotlib's numbers for dates

    @classmethod
    def of(cls, fitted: Fitted, origin: Any, low: float, high: float) -> "TimeScale":
        """For `low` to `high` after `origin`: a date, a number, or None for each trace's own start."""
        sampled = sampled_unit(fitted)
        units = plural(sampled)
        axis = fitted.ds.variables.get("time")
        named = str(axis.attrs.get("long_name", "")) if axis is not None and not fitted.windowed else ""
        quantity = "Time" if sampled == "s" or units != sampled else redact(named)[:40] or "Position"
        if origin is None:
            unit = display_unit(high, units)
            return cls(unit.label(f"{quantity} from each trace's first sample"), unit, 0.0)
        if np.asarray(origin).dtype.kind == "M":
            ends = UNSCALED.after(np.asarray(origin), np.array([low, high])).astype("M8[s]")
            if high - low >= _CLOCKED_SECONDS and _DRAWN_DATES[0] < ends[0] and ends[1] < _DRAWN_DATES[1]:
                day = f" from {ends[0].astype('M8[D]')}" if high - low < 2 * _DAY else ""
                return cls(f"Time (UTC){day}", Unit("days", _DAY), float(date2num(origin)), True)
            offset = float(UNSCALED.between(ends[0], np.asarray(origin)))
            since = f" after {str(ends[0]).replace('T', ' ')} UTC"
        else:
            offset, since = float(origin), ""
            if abs(offset + low) > _FAR * (high - low):
                whole = math.floor(offset + low)
                offset, since = offset - whole, f" after {whole} {units}".removesuffix(" 1") * bool(whole)
            if epoch := str(fitted.origin.attrs.get("units", "")).partition(" since ")[2]:
                since += f" since {epoch}"
        unit = display_unit(max(abs(offset + low), abs(offset + high)), units)
        return cls(unit.label(quantity) + since, unit, offset / unit.size)

    def at(self, elapsed: Any) -> Any:
        return self.offset + elapsed / self.unit.size

    def text(self, elapsed: float) -> str:
        """One time, as the axis would show it."""
        if self.dated:
            date = num2date(self.at(elapsed), UTC)
            return f"{date:%Y-%m-%d}" if elapsed > 2 * _DAY else f"{date:%H:%M:%S.%f}"[:-4]
        return f"{self.at(elapsed):.6g} {self.unit.name}".strip()


def label_text(value: Any) -> str:
    """A label's value, without the digits that tell nothing."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value.astype("M8[ms]"), "auto")).replace("T", " ")
    return f"{value:.8g}" if isinstance(value, float | np.floating) else redact(str(value))


def decibels(values: Any, name: str = "SNR") -> str:
    """An SNR, or the median of several."""
    known = np.extract(~np.isnan(values), values)
    if not known.size:
        return f"no {name}"
    return f"{'median ' * (np.size(values) > 1)}{name} {np.sort(known)[(known.size - 1) // 2]:.1f} dB"
