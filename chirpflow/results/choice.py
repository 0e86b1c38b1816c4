"""Which chirps a user asks for."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from chirpflow.core.clock import SECONDS, Clock
from chirpflow.errors import InputError
from chirpflow.io.span import Moment, moment

Quantity: TypeAlias = float | str | None

_HERTZ = {"mHz": 1e-3, "Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
_LIMITS = {
    "chirp_time": ("start", "end"),
    "chirp_frequency": ("min_frequency", "max_frequency"),
    "chirp_energy": ("min_energy", "max_energy"),
}


@dataclass(frozen=True)
class Choice:
    """Limits on a chirp's time, frequency and energy. Both ends are included."""

    start: Any = None  # each a float, in the clock's unit, or a datetime64
    end: Any = None
    min_frequency: float | None = None
    max_frequency: float | None = None
    min_energy: float | None = None
    max_energy: float | None = None
    scale: float = 1.0  # the clock's unit in one of the axis's own numbers

    @classmethod
    def of(cls, origin: xr.Variable, **limits: Moment | Quantity) -> "Choice":
        """The limits as a user gives them, for chirps whose `time_origin` is `origin`."""
        clock = Clock.of(origin)
        units = {"chirp_time": SECONDS, "chirp_frequency": _HERTZ} if clock.unit == "s" else {}
        found: dict[str, Any] = {}
        for name, value in limits.items():
            if value is not None:
                variable = next(variable for variable, ends in _LIMITS.items() if name in ends)
                dated = variable == "chirp_time" and origin.dtype.kind == "M"
                found[name] = _date(name, value) if dated else in_unit(name, value, units.get(variable, {}))
        for low, high in _LIMITS.values():
            if low in found and high in found and (least := found[low]) > (most := found[high]):
                raise InputError(f"`{low}` ({least}) is above `{high}` ({most}), which leaves nothing.")
        return cls(**found, scale=clock.scale)

    @property
    def names(self) -> list[str]:
        """The variables that `keeps` looks at."""
        return [name for name, ends in _LIMITS.items() if self.given().keys() & ends]

    def given(self) -> dict[str, Any]:
        """The limits that are set."""
        return {name: limit for name, limit in vars(self).items() if name != "scale" and limit is not None}

    def keeps(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """(row, chirp): the chirps within the limits, from `chirp_alpha` and the variables in `names`."""
        kept = np.isfinite(columns["chirp_alpha"])
        for name in self.names:
            values = self.comparable(columns[name]) if name == "chirp_time" else columns[name]
            least, most = (getattr(self, limit) for limit in _LIMITS[name])
            kept &= (True if least is None else values >= least) & (True if most is None else values <= most)
        return kept

    def comparable(self, times: np.ndarray) -> np.ndarray:
        """Times of the axis, as `start` and `end` are held."""
        if times.dtype.kind == "M":
            return times
        return np.asarray(times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times * self.scale)


def in_unit(name: str, value: Any, units: Mapping[str, float]) -> float:
    """A number, or text that may end in one of these units.

    >>> in_unit("max_frequency", "1.5 kHz", _HERTZ)
    1500.0
    """
    with suppress(ValueError, KeyError, TypeError):
        if isinstance(value, str):
            digits, unit = re.fullmatch(r"(.*?)\s*([^\W\d]*)", value.strip()).groups()  # type: ignore[union-attr]
            number = float(digits) * (units[unit] if unit else 1)
        else:
            number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
        if math.isfinite(number):
            return number
    example = {"Hz": ", in Hz or with a unit such as 400MHz", "s": ", in seconds or with a unit such as 40ms"}
    hint = next((text for unit, text in example.items() if unit in units), "")
    raise InputError(f"`{name}` must be a number{hint}, not {value!r}.")


def _date(name: str, value: Any) -> np.datetime64:
    with suppress(InputError):
        if isinstance(found := moment(name, value), np.datetime64):
            return found
    raise InputError(
        f"`{name}` must be a date, as these times are, such as 2008-08-29T10:30:00. It is {value!r}."
    )
