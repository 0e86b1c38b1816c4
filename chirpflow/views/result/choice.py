"""Which traces and which chirps a user asks for."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from chirpflow.errors import InputError
from chirpflow.readers.span import Moment, moment
from chirpflow.steps.axis import Clock
from chirpflow.units import SECONDS
from chirpflow.workflow.document import suggest

Quantity: TypeAlias = float | str | None

_HERTZ = {"mHz": 1e-3, "Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
# A label that is typed as it was printed has at least this many true digits.
_PRINTED = 1e-7
_VALUES_SHOWN = 8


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
    def of(
        cls,
        origin: xr.Variable,
        *,
        start: Moment | None = None,
        end: Moment | None = None,
        min_frequency: Quantity = None,
        max_frequency: Quantity = None,
        min_energy: Quantity = None,
        max_energy: Quantity = None,
    ) -> "Choice":
        """The limits as a user gives them, for chirps whose `time_origin` is `origin`."""
        clock = Clock.of(origin)
        seconds, hertz = (SECONDS, _HERTZ) if clock.unit == "s" else ({}, {})
        choice = cls(
            _time("start", start, origin, seconds),
            _time("end", end, origin, seconds),
            _number("min_frequency", min_frequency, hertz),
            _number("max_frequency", max_frequency, hertz),
            _number("min_energy", min_energy, {}),
            _number("max_energy", max_energy, {}),
            clock.scale,
        )
        for low, high in choice._pairs().values():
            if None not in (least := getattr(choice, low), most := getattr(choice, high)) and least > most:
                raise InputError(f"`{low}` ({least}) is above `{high}` ({most}), which leaves nothing.")
        return choice

    @property
    def names(self) -> list[str]:
        """The variables that `keeps` looks at."""
        given = self.given()
        return [name for name, limits in self._pairs().items() if set(limits) & set(given)]

    def given(self) -> dict[str, Any]:
        """The limits that are set."""
        limits = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "scale"}
        return {name: limit for name, limit in limits.items() if limit is not None}

    def keeps(self, table: Mapping[str, np.ndarray]) -> np.ndarray:
        """(row, chirp): the chirps within the limits, of a table with `chirp_alpha` and `names`."""
        kept = np.isfinite(table["chirp_alpha"])
        for name in self.names:
            values = self.comparable(table[name]) if name == "chirp_time" else table[name]
            least, most = (getattr(self, limit) for limit in self._pairs()[name])
            kept &= (True if least is None else values >= least) & (True if most is None else values <= most)
        return kept

    def comparable(self, times: np.ndarray) -> np.ndarray:
        """Times of the axis, as `start` and `end` are held."""
        if times.dtype.kind == "M":
            return times
        return np.asarray(times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times * self.scale)

    @staticmethod
    def _pairs() -> dict[str, tuple[str, str]]:
        return {
            "chirp_time": ("start", "end"),
            "chirp_frequency": ("min_frequency", "max_frequency"),
            "chirp_energy": ("min_energy", "max_energy"),
        }


def _number(name: str, value: Any, units: Mapping[str, float]) -> float | None:
    """
    >>> _number("max_frequency", "1.5 kHz", _HERTZ)
    1500.0
    """
    if value is None:
        return None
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


def _time(name: str, value: Any, origin: xr.Variable, seconds: Mapping[str, float]) -> Any:
    if value is None or origin.dtype.kind != "M":
        return _number(name, value, seconds)
    with suppress(InputError):
        if isinstance(found := moment(name, value), np.datetime64):
            return found
    raise InputError(
        f"`{name}` must be a date, as these times are, such as 2008-08-29T10:30:00. It is {value!r}."
    )


def choose_traces(
    result: str, labels: Mapping[str, xr.Variable], wanted: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """The positions along each dim at which every wanted label has its value.

    A value is one label, a list, or a slice with both ends included. As text these are `A,B` and `A..B`.
    """
    if not isinstance(wanted, Mapping):
        raise InputError(f"`select` must map labels to values, as {{'channel': 'EHZ'}} does, not {wanted!r}.")
    masks: dict[str, np.ndarray] = {}
    for name, value in wanted.items():
        if name not in labels:
            advice = suggest(name, list(labels)) if labels else "It has one trace, and no labels."
            raise InputError(f"{result} has no label {name!r} to select by. {advice}")
        label = labels[name]
        if label.ndim > 1:
            raise InputError(f"{name!r} varies along {' and '.join(map(str, label.dims))}: select by those.")
        values = np.atleast_1d(label.values)
        mask = _matches(name, values, value)
        for dim in map(str, label.dims):
            masks[dim] = masks.get(dim, True) & mask
            if not masks[dim].any():
                asked = " and ".join(f"{key}={item}" for key, item in wanted.items())
                raise InputError(f"No trace of {result} has {asked} together.")
    return {dim: np.flatnonzero(mask) for dim, mask in masks.items()}


def _matches(name: str, values: np.ndarray, wanted: Any) -> np.ndarray:
    if values.dtype.kind not in "iufmM":
        values = values.astype(object).astype(str)
    if isinstance(wanted, str) and not (values.dtype.kind == "U" and wanted in values):
        low, dots, high = wanted.partition("..")
        wanted = slice(low or None, high or None) if dots and "," not in wanted else wanted.split(",")
    if isinstance(wanted, list | tuple | range | np.ndarray) and len(wanted) > 1:
        return np.asarray(np.any([_matches(name, values, item) for item in wanted], axis=0))
    if isinstance(wanted, list | tuple | range | np.ndarray) and len(wanted):
        wanted = wanted[0]
    if isinstance(wanted, slice) and wanted.step is not None:
        raise InputError(f"A range of {name!r} takes no step. Give a list.")
    low, high = (wanted.start, wanted.stop) if isinstance(wanted, slice) else (wanted, wanted)
    mask = np.ones(values.shape, bool)
    with suppress(ValueError, TypeError, InputError):
        if low is not None:
            mask &= values >= _like(values, low, "start")
        if high is not None:
            mask &= values <= _like(values, high, "end")
        if mask.any():
            return mask
        if values.dtype.kind == "f" and not isinstance(wanted, slice):
            off = np.abs(values - float(wanted))
            if (near := off <= _PRINTED * np.abs(values)).any():
                return np.asarray(off == off[near].min())
    known = np.unique(values)
    there = f"are {', '.join(map(str, known))}"
    if known.size > _VALUES_SHOWN:
        there = f"run from {known[0]} to {known[-1]}"
    asked = "..".join("" if end is None else str(end) for end in dict.fromkeys([low, high]))
    raise InputError(f"No trace has {name}={asked}. Its values {there}.")


def _like(values: np.ndarray, value: Any, end: str) -> Any:
    """A limit, of the labels' own kind."""
    kind = values.dtype.kind
    if kind == "M":
        return moment(end, str(value))
    if kind == "m":
        return value if isinstance(value, np.timedelta64) else np.timedelta64(round(float(value) * 1e9), "ns")
    if kind in "iu":
        with suppress(ValueError):
            return int(str(value))
    return str(value) if kind == "U" else float(value)
