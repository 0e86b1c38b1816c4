"""What a step's variables were made from, so that none is stale and none of the user's is overwritten."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, asdict, dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.lazy import Columns
from chirpflow.core.origin import stamp
from chirpflow.core.traces import Signal, Traces
from chirpflow.core.variables import EXTENT, VARIABLES, is_made, names_of
from chirpflow.errors import InputError

# The variable whose attributes say what each step was given.
_DESCRIBED_BY = {
    "detrend": "trend",
    "spectrum": "spectrum",
    "extrema": "extrema_omega",
    "fit": "chirp_alpha",
    "events": "event_amplitude",
}


@dataclass(frozen=True)
class Lineage:
    """The signal that a step's variables were made from. Stored as the attributes `source_*`.

    A field that is added must be optional in `recorded`, or earlier results would seem to have no lineage.
    """

    variable: str
    units: str
    dim: str
    samples: int
    interval: float
    unit: str
    start: str
    iq: int = 0  # 1 for complex samples, and stored only then

    @classmethod
    def of(cls, signal: Signal) -> "Lineage":
        """That of whatever is made from `signal`."""
        axis = signal.axis
        start = stamp(axis.start.values)
        # A store may give whole numbers back as floats.
        text = str(int(start) if isinstance(start, float) and start.is_integer() else start)
        return cls(
            signal.name,
            signal.units,
            axis.dim,
            axis.size,
            axis.interval,
            axis.clock.unit,
            text,
            int(signal.iq),
        )

    @classmethod
    def recorded(cls, ds: xr.Dataset, step: str) -> "Lineage | None":
        """What `step` was given, if its variables are in `ds`."""
        attrs = ds.variables[_DESCRIBED_BY[step]].attrs if _DESCRIBED_BY[step] in ds.variables else {}
        names = [f"source_{field.name}" for field in fields(cls) if field.default is MISSING]
        if not all(name in attrs for name in names):
            return None
        return replace(cls(*(attrs[name] for name in names)), iq=int(attrs.get("source_iq", 0)))

    @property
    def dtype(self) -> np.dtype:
        """That in which the samples are worked."""
        return np.dtype(complex if self.iq else float)

    def require_real(self, what: str, remedy: str) -> None:
        if self.iq:
            raise InputError(
                f"{what} cannot take complex samples, and {self.variable!r} is complex. {remedy}"
            )

    @property
    def ragged(self) -> bool:
        """Whether each trace has its own length and interval."""
        return bool(self.samples == 0 and self.start != "")

    @property
    def labels(self) -> tuple[str, ...]:
        """Those that give each trace's length and interval, if it has its own."""
        return EXTENT if self.ragged else ()

    def extents(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """The length and interval of each row, of columns that have the parameters and `labels`."""
        own = [columns[name] for name in self.labels] or (self.samples, self.interval)
        samples, interval = (np.broadcast_to(values, len(columns["chirp_alpha"])) for values in own)
        return samples.astype(np.int64), interval.astype(np.float64)

    def suits(self, samples: int) -> bool:
        """Whether a signal of that many samples could be the one."""
        return self.ragged or samples == self.samples

    def traces(self, ds: xr.Dataset, sizes: dict[str, int]) -> Traces:
        """The traces along `sizes`, with the extents that they had. `ds` need not hold their samples."""
        if self.ragged:
            return Traces.labelled(ds, sizes, self.dim)
        return Traces.even(sizes, self.dim, self.samples, self.interval)

    def __str__(self) -> str:
        units = ", complex," * self.iq + ("" if self.units == "1" else f" in {self.units}")
        if self.ragged:
            return f"{self.variable!r}{units} along {self.dim!r} (a ragged archive)"
        unit = "" if self.unit == "1" else f" {self.unit}"
        return (
            f"{self.variable!r}{units} along {self.dim!r} "
            f"({self.samples} samples, {self.interval}{unit} apart, from {self.start})"
        )


def conditioning_of(attrs: Mapping[Any, Any]) -> list[Any]:
    """The steps that a signal has been through, each as {name: options}. Other text there comes first."""
    text = attrs.get("conditioning", "[]")
    try:
        steps = json.loads(text)
    except (TypeError, ValueError):
        steps = None
    return steps if isinstance(steps, list) else [str(text)]


def steps_of(attrs: Mapping[Any, Any]) -> list[str]:
    """The names of those steps."""
    return [name for step in conditioning_of(attrs) if isinstance(step, dict) for name in step]


def noted(attrs: Mapping[Any, Any], step: str, options: Mapping[str, Any]) -> dict[Any, Any]:
    """A signal's attributes once it has been through `step`."""
    return {**attrs, "conditioning": json.dumps([*conditioning_of(attrs), {step: dict(options)}])}


def _is_ours(ds: xr.Dataset, name: str) -> bool:
    return name in ds.variables and is_made(name, ds.variables[name].attrs)


def has_current(ds: xr.Dataset, step: str, lineage: Lineage) -> bool:
    """Whether `ds` holds the variables of `step`. They are refused unless they were made from `lineage`."""
    names = [name for name in names_of(step) if name != "omega"]
    there = [name for name in names if name in ds.variables]
    if not there:
        return False
    recorded = Lineage.recorded(ds, step)
    if there != names and all(_is_ours(ds, name) for name in there):
        missing = ", ".join(repr(name) for name in names if name not in there)
        raise InputError(f"{there[0]!r} is there without {missing}; run `{step}` again, or drop it too")
    if recorded is None:
        raise InputError(f"{there[0]!r} was not made by chirpflow's `{step}`; rename it or drop it")
    if recorded != lineage:
        remedy = "Drop it first" if step == "detrend" else f"Run `{step}` again"
        raise InputError(f"{there[0]!r} was made from {recorded}, but the signal is now {lineage}. {remedy}.")
    return True


def without(ds: xr.Dataset, *steps: str) -> xr.Dataset:
    """`ds` without what `steps` added to it."""
    names = [name for name, variable in VARIABLES.items() if variable.step in steps and _is_ours(ds, name)]
    # Such a coordinate stays if the user has put variables of their own along it.
    in_use = {dim for name, variable in ds.variables.items() if name not in names for dim in variable.dims}
    return ds.drop_vars([name for name in names if name not in in_use])


def without_fit(ds: xr.Dataset, *steps: str) -> xr.Dataset:
    """`ds` without a fit of either kind, all that was made from it, and what `steps` added."""
    return without(ds, "fit", "attributes", "uncertainty", "events", "bands", *steps)


def without_stale_trend(ds: xr.Dataset, signal: Signal) -> xr.Dataset:
    """`ds` without a `trend` that its signal still has in it, as where results lie in the input's store."""
    recorded = Lineage.recorded(ds, "detrend")
    stale = recorded and recorded.variable == signal.name and "detrend" not in steps_of(signal.samples.attrs)
    return without(ds, "detrend") if stale else ds


def make_room(
    ds: xr.Dataset, step: str, *, shared: str | None = None, more: Iterable[str] = ()
) -> xr.Dataset:
    """`ds` without the earlier output of `step`.

    Anything else under its names, or under `more` that it makes for this input, is refused, but for `shared`.
    """
    ds = without(ds, step)
    names = [*names_of(step), *more]
    dims = [dim for name in names for dim in VARIABLES[name].dims if dim != "time"]
    for name in dict.fromkeys(names + dims):
        if name != shared and name in ds.dims:
            users = ", ".join(repr(key) for key, variable in ds.variables.items() if name in variable.dims)
            raise InputError(f"`{step}` needs the name {name!r}, which is a dimension of {users}; rename it")
        if name != shared and name in ds.variables:
            raise InputError(f"`{step}` needs the name {name!r}, which one of your variables has; rename it")
    return ds


def labelled(
    values: Mapping[str, xr.Variable], lineage: Lineage, distance: str = "1"
) -> dict[str, xr.Variable]:
    """The variables with their declared attributes and no others."""
    result = {}
    for name, value in values.items():
        attrs: dict[str, Any] = VARIABLES[name].attrs(lineage.units, lineage.unit, distance)
        if name in _DESCRIBED_BY.values():
            attrs |= {f"source_{key}": item for key, item in asdict(lineage).items() if key != "iq" or item}
        result[name] = value.to_base_variable()  # which leaves a lazily indexed one unread
        result[name].attrs, result[name].encoding = attrs, {}
    return result
