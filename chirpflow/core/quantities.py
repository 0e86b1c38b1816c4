"""Numbers as people type them, with or without a unit."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np

from chirpflow.errors import InputError

HERTZ = {"mHz": 1e-3, "Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
_LOOSE_HERTZ = {"hz": 1.0, "hertz": 1.0, "s-1": 1.0, "1/s": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_HINTS = {
    "Hz": ", in Hz or with a unit such as 400MHz",
    "s": ", in seconds or with a unit such as 40ms",
    "s/m": ", in s/m or with a unit such as 2ms/m",
    "s/trace": ", in s/trace or with a unit such as 2ms/trace, since these traces have no positions",
}


def is_number(value: Any) -> bool:
    """Whether it is a finite number. Python counts True as one, and NumPy a timedelta."""
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64) and math.isfinite(value)


def is_count(value: Any) -> bool:
    """Whether it is a whole number above 0."""
    return isinstance(value, Integral) and not isinstance(value, bool | np.timedelta64) and int(value) > 0


def hertz_per(unit: str) -> float | None:
    """The Hz in a unit as a file spells it. Case counts only in "mHz", since many headers ignore it."""
    return HERTZ.get(unit) or _LOOSE_HERTZ.get(unit.lower())


def in_unit(name: str, value: Any, units: Mapping[str, float]) -> float:
    """A number, or text that may end in one of these units.

    >>> in_unit("max_frequency", "1.5 kHz", HERTZ)
    1500.0
    """
    with suppress(ValueError, KeyError, TypeError):
        if isinstance(value, str):
            digits, unit = re.fullmatch(r"(.*?)\s*((?:[^\W\d]|/)*)", value.strip()).groups()  # type: ignore[union-attr]
            number = float(digits) * (units[unit] if unit else 1)
        else:
            number = float(value) if is_number(value) else math.nan
        if math.isfinite(number):
            return number
    hint = next((text for unit, text in _HINTS.items() if unit in units), "")
    raise InputError(f"`{name}` must be a number{hint}, not {value!r}.")


def has_unit(value: Any) -> bool:
    """Whether it is text of a number and then a word.

    >>> has_unit("1e3 ms"), has_unit("1e3"), has_unit("2008-08-29T10:30:00Z")
    (True, False, False)
    """
    return isinstance(value, str) and bool(
        re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?\s*[^\W\d]+", value.strip())
    )
