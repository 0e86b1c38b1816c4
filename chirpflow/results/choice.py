"""Which chirps or events a user asks for."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from chirpflow.core.clock import SECONDS, Clock
from chirpflow.core.lines import METRES
from chirpflow.core.quantities import HERTZ, in_unit
from chirpflow.errors import InputError
from chirpflow.io.span import Moment, moment

Quantity: TypeAlias = float | str | None
# Pictures and the report call a chirp well supported from here on.
WELL_SUPPORTED = 0.9

_LIMITS = {
    "time": ("start", "end"),
    "frequency": ("min_frequency", "max_frequency"),
    "energy": ("min_energy", "max_energy"),
    "dip": ("min_dip", "max_dip"),
    "support": ("min_support", "max_support"),
}


@dataclass(frozen=True)
class Choice:
    """Limits on time, frequency and energy, on a chirp's support, and on the size of an event's dip.

    Both ends are included.
    """

    start: Any = None  # each a float, in the clock's unit, or a datetime64
    end: Any = None
    min_frequency: float | None = None
    max_frequency: float | None = None
    min_energy: float | None = None
    max_energy: float | None = None
    min_dip: float | None = None
    max_dip: float | None = None
    min_support: float | None = None
    max_support: float | None = None
    scale: float = 1.0  # the clock's unit in one of the axis's own numbers

    @classmethod
    def of(cls, origin: xr.Variable, distance: str | None = None, **limits: Moment | Quantity) -> "Choice":
        """The limits as a user gives them, for a fit with that `time_origin` and that unit of `distance`."""
        clock = Clock.of(origin)
        lengths = METRES if distance == "m" else {str(distance): 1.0}
        dips = {f"{time}/{length}": s / m for time, s in SECONDS.items() for length, m in lengths.items()}
        units = {"frequency": HERTZ, "dip": dips} if clock.unit == "s" else {}
        found: dict[str, Any] = {}
        for name, value in ((name, value) for name, value in limits.items() if value is not None):
            quantity = next(quantity for quantity, ends in _LIMITS.items() if name in ends)
            if quantity == "dip" and distance is None:
                raise InputError(f"`{name}` needs the result of `events`: the chirps of `fit` have no dip.")
            timed = quantity == "time"
            found[name] = (
                time_of(origin, name, value) if timed else in_unit(name, value, units.get(quantity, {}))
            )
            if quantity == "dip" and found[name] < 0:
                raise InputError(f"`{name}` limits the size of the dip, whatever its sign. Give it above 0.")
            if quantity == "support" and not 0 <= found[name] <= 1:
                raise InputError(f"`{name}` must be from 0 to 1, as `chirp_support` is, not {value}.")
        for low, high in _LIMITS.values():
            if low in found and high in found and (least := found[low]) > (most := found[high]):
                raise InputError(f"`{low}` ({least}) is above `{high}` ({most}), which leaves nothing.")
        return cls(**found, scale=clock.scale)

    def names(self, noun: str) -> dict[str, str]:
        """The variables that `keeps` looks at, of a "chirp" or an "event", each with its quantity."""
        return {
            f"{noun}_{quantity}": quantity for quantity, ends in _LIMITS.items() if self.given().keys() & ends
        }

    def given(self) -> dict[str, Any]:
        """The limits that are set."""
        return {name: limit for name, limit in vars(self).items() if name != "scale" and limit is not None}

    def keeps(self, columns: Mapping[str, np.ndarray], noun: str) -> np.ndarray:
        """Which of them are within the limits, by the variables in `names`."""
        kept = np.array(True)
        for name, quantity in self.names(noun).items():
            values = self.comparable(columns[name]) if quantity == "time" else columns[name]
            values = np.abs(values) if quantity == "dip" else values
            least, most = (getattr(self, limit) for limit in _LIMITS[quantity])
            kept = (
                kept
                & (True if least is None else values >= least)
                & (True if most is None else values <= most)
            )
        return kept

    def comparable(self, times: np.ndarray) -> np.ndarray:
        """Times of the axis, as `start` and `end` are held."""
        if times.dtype.kind == "M":
            return times
        return np.asarray(times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times * self.scale)


def time_of(origin: xr.Variable, name: str, value: Any) -> Any:
    """A time as a user gives it, for a fit with that `time_origin`: a date, or in its clock's unit."""
    if origin.dtype.kind != "M":
        return in_unit(name, value, SECONDS if Clock.of(origin).unit == "s" else {})
    with suppress(InputError):
        if isinstance(found := moment(name, value), np.datetime64):
            return found
    raise InputError(
        f"`{name}` must be a date, as these times are, such as 2008-08-29T10:30:00. It is {value!r}."
    )
