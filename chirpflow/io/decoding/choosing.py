"""Which of a file's variables is the signal, which dim is its time, and which are its labels."""

from collections.abc import Hashable, Sequence

import xarray as xr

from chirpflow.core.variables import VARIABLES
from chirpflow.io.contents import CLOCK_NAMES, LEDGER, Contents
from chirpflow.io.decoding.pairs import iq_hint, is_complex
from chirpflow.io.decoding.stated import is_statement
from chirpflow.io.location import Location
from chirpflow.messages import listed, nearest

_COUNTER_NAMES = ("sample", "samples")


def coordinate_names(contents: Contents) -> list[str]:
    holders = [contents.attrs, *(variable.attrs for variable in contents.variables.values())]
    named = {name for attrs in holders for name in str(attrs.get("coordinates", "")).split()}

    def is_clock(name: str, variable: xr.Variable) -> bool:
        if name.lower() not in CLOCK_NAMES or variable.ndim != 1:
            return False
        # Along an axis that has its own times, T is a temperature.
        dim = str(variable.dims[0])
        return name != "T" or dim not in contents.variables or dim.lower() in _COUNTER_NAMES

    return [
        name
        for name, variable in contents.variables.items()
        if name in named or name in variable.dims or is_clock(name, variable)
    ]


def choose_clock(coords: dict[str, xr.Variable], dim: str) -> str:
    """The coordinate that holds the times, or "". `sample` only counts, so a `time` beside it wins."""
    along = [name for name, coordinate in coords.items() if coordinate.dims == (dim,)]
    times = [name for name in along if name.lower() in CLOCK_NAMES]
    if len(times) == 1 and (dim not in along or dim.lower() in _COUNTER_NAMES):
        return times[0]
    return dim if dim in along else ""


def choose_variable(
    location: Location, contents: Contents, labels: Sequence[str], wanted: str | None, dim: str | None
) -> str:
    variables = contents.variables
    bounds = {str(v.attrs.get("bounds")) for v in variables.values()}
    data = [name for name in variables if name not in labels and name not in bounds]
    holds = listed(name for name in (*data, *contents.elsewhere) if name != LEDGER)
    if wanted is not None:
        if wanted in variables:  # a column's name may have a slash
            return wanted
        folder, _, name = wanted.strip("/").rpartition("/")
        if name in variables and folder in ("", contents.group):
            return name
        hint = nearest(wanted, [*data, *contents.elsewhere])
        raise location.error(f"there is no variable {wanted!r}.{hint} It holds: {holds}.")
    if "signal" in data:
        return "signal"
    if "chirpflow_format" in contents.attrs or "fit_status" in data or LEDGER in contents.elsewhere:
        data = [name for name in data if name not in VARIABLES]
        if not data:
            raise location.error(
                "this is a chirpflow result with no signal in it. Name the original recording, "
                "or make the result with `keep: [signal]`."
            )
    numeric = [name for name in data if variables[name].ndim and variables[name].dtype.kind in "iufcbV"]
    along = [name for name in numeric if _time_dims(variables[name].dims, dim)]
    # Complex samples may be meant whatever their dims are called, as echoes along `range` are.
    echoes = [name for name in numeric if dim is None and is_complex(variables[name].dtype)]
    candidates = [name for name in numeric if name in along or name in echoes or not along]
    candidates = [name for name in candidates if not is_statement(name, variables[name].size)] or candidates
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        raise location.error(
            f"several variables could be the signal. Set `variable` to one of: {listed(candidates)}."
            + iq_hint(candidates)
        )
    if contents.elsewhere:
        raise location.error(f"its samples are in groups. Set `variable` to group/name. It holds: {holds}.")
    raise location.error(f"it has no array of samples. It holds: {listed(variables)}.")


def _time_dims(dims: Sequence[Hashable], wanted: str | None) -> list[str]:
    if wanted is not None or "time" in dims:
        return [str(dim) for dim in dims if dim == (wanted or "time")]
    return [str(dim) for dim in dims if str(dim).lower() in CLOCK_NAMES + _COUNTER_NAMES]


def choose_dim(location: Location, name: str, stored: xr.Variable, wanted: str | None) -> str:
    found = _time_dims(stored.dims, wanted)
    if len(found) == 1:
        return found[0]
    if wanted is None and stored.ndim == 1:
        return str(stored.dims[0])
    dims = [str(dim) for dim in stored.dims]
    if wanted is None:
        raise location.error(f"{name!r} has no dimension `time`. Set `dim` to one of: {listed(dims)}.")
    raise location.error(
        f"{name!r} has no dimension {wanted!r}.{nearest(wanted, dims)} It has: {listed(dims)}."
    )
