"""The sampling rate and the carrier that a file states beside its samples, under their usual names."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.clock import seconds_per
from chirpflow.core.quantities import hertz_per
from chirpflow.core.variables import CARRIER
from chirpflow.io.location import Location

# Without case or underscores. The group is a unit at the end of the name, as in `fs_MHz`.
_RATE = re.compile(r"(?:fs|sr|srate|fsamp(?:le)?|samp(?:le|ling)?(?:rate|freq(?:uency)?))([kmg]?hz)?")
_INTERVAL = re.compile(r"(?:dt|ts|deltat|xdelta|tinterval|sampl(?:e|ing)(?:interval|period))([munp]?s)?")
_CARRIER = re.compile(
    r"(?:fc|carrier|f(?:carrier|center|centre)|(?:carrier|center|centre)freq(?:uency)?|inputcenter)([kmg]?hz)?"
)
_AGREEMENT = 1e-4  # between two statements of the interval, of which one may have been typed


def _spelled(pattern: re.Pattern[str], name: str) -> re.Match[str] | None:
    return pattern.fullmatch(re.sub(r"[_ ()\[\]]", "", name.rpartition("/")[2].lower()))


def is_carrier(name: str) -> bool:
    return bool(_spelled(_CARRIER, name))


def is_statement(name: str, size: int) -> bool:
    """Whether an array of this name and size gives a rate, an interval or a carrier."""
    return is_carrier(name) or (size == 1 and any(_spelled(each, name) for each in (_RATE, _INTERVAL)))


def carrier(hertz: Any, dims: Any = ()) -> xr.Variable:
    """The coordinate `carrier_frequency`."""
    return xr.Variable(dims, np.asarray(hertz, np.float64), {"long_name": "carrier frequency", "units": "Hz"})


def capture_time(date: np.datetime64) -> xr.Variable:
    """The coordinate that dates a trace whose axis counts from 0."""
    return xr.Variable((), date, {"long_name": "date of the first sample"})


def _numbers(
    pattern: re.Pattern[str], named: Mapping[str, Any], dims: Collection[Any] = ()
) -> Iterator[tuple[str, xr.Variable, str]]:
    """The name, values and unit of each that is a single number, or lies along some of `dims`."""
    for name, value in named.items():
        if not (match := _spelled(pattern, str(name))):
            continue
        if not isinstance(value, xr.Variable):
            value = xr.Variable((), np.ravel(value)[0]) if np.size(value) == 1 else None
        if value is None or value.dtype.kind not in "iuf":
            continue
        if (is_along := set(value.dims) <= set(dims)) or value.size == 1:
            unit = str(value.attrs.get("units") or match[1] or "")
            yield name, (value if is_along else value.squeeze()).compute().astype(float), unit


def stated_interval(named: Mapping[str, Any]) -> dict[str, float]:
    """The seconds between samples, by the name of each of these variables and attributes that gives them."""
    found = {}
    for name, value, unit in _numbers(_RATE, named):
        if (hertz := float(value) * (hertz_per(unit or "Hz") or 0)) > 0:
            found[name] = 1 / hertz
    for name, value, unit in _numbers(_INTERVAL, named):
        found[name] = float(value) * (seconds_per(unit or "s") or 0)
    return {name: seconds for name, seconds in found.items() if 0 < seconds < math.inf}


def agreed_interval(location: Location, stated: Mapping[str, float]) -> float:
    """The first of them, if they all say the same."""
    first, *others = stated.values()
    if not all(math.isclose(first, other, rel_tol=_AGREEMENT) for other in others):
        each = ", ".join(f"`{name}` gives {seconds:.7g} s" for name, seconds in stated.items())
        raise location.error(f"it disagrees on the time between samples: {each}. Set `sample_interval`.")
    return first


def stated_carrier(
    location: Location, named: Mapping[str, Any], dims: Collection[Any], notes: list[str]
) -> xr.Variable | None:
    """The carrier that these variables and attributes give: one, or one for each trace along `dims`."""
    found = {}
    for name, value, unit in _numbers(_CARRIER, named, dims):
        if scale := hertz_per(unit or "Hz"):
            found[name] = carrier(value.values * scale, value.dims)
            if not unit:
                notes.append(f"`{name}` is taken as the carrier, in Hz: {value.values.flat[0]:.12g}.")
    if CARRIER in found:
        return found[CARRIER]
    first, others = next(iter(found.values()), None), list(found.values())[1:]
    if first is None and (unread := [name for name in named if is_carrier(str(name))]):
        notes.append(f"`{unread[0]}` is not one frequency for each trace. Set `{CARRIER}` if there is one.")
    if first is not None and not all(first.broadcast_equals(other) for other in others):
        raise location.error(f"{' and '.join(found)} give different carriers. Set `{CARRIER}`.")
    return first
