"""From a file's variables to a Dataset with `signal` along `time`, decoded and still unread."""

import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr
from xarray.coders import CFDatetimeCoder, CFTimedeltaCoder
from xarray.conventions import decode_cf_variable

from chirpflow.core.lazy import Key, lazy_variable
from chirpflow.core.variables import VARIABLES
from chirpflow.io.contents import Contents, Request
from chirpflow.io.location import Location
from chirpflow.io.time_axis import time_axis
from chirpflow.messages import listed, nearest

CLOCK_NAMES = ("time", "times", "t", "twt", "twtt")
_COUNTER_NAMES = ("sample", "samples")
_BOOKKEEPING = "_chirpflow/"  # the group in which a run keeps its records
# pandas takes the unsigned offset in "since 2020-02-05 10:08:25 0:00" for the time of day.
_UTC_OFFSET = re.compile(r"(\d:\d\d(?::\d\d(?:\.\d*)?)?)(?:\s+|\s*([+-]))(\d\d?)(?::?(\d\d))?\s*$")


def signals_of(location: Location, contents: Contents, request: Request) -> xr.Dataset:
    """Choose the variable and its time dimension, and give them their standard names."""
    variable, dim, sample_interval = request.variable, request.dim, request.sample_interval
    labels = _coordinate_names(contents)
    name = _choose_variable(location, contents, labels, variable, dim)
    stored = contents.variables[name]
    dim = _choose_dim(location, name, stored, dim)
    samples = _decode(name, stored, times=False)
    _check_samples(location, name, samples)

    coords = {}
    for label in labels:
        coordinate = contents.variables[label]
        is_text = coordinate.dtype == "S1" and bool(set(coordinate.dims[-1:]) - set(stored.dims))
        if label != name and set(coordinate.dims[: -1 if is_text else None]) <= set(stored.dims):
            coords[label] = _decode(label, coordinate, times=True, join_characters=is_text)
    clock = _clock(coords, dim)
    axis = coords.pop(clock, None)
    if axis is not None and axis.size != stored.sizes[dim] and not sample_interval:
        raise location.error(
            f"{clock!r} has {axis.size:,} times, and {name!r}, whose shape is {stored.shape}, has "
            f"{stored.sizes[dim]:,} samples along {dim!r}. Set `dim` to the right axis, such as `dim_0`, "
            "or set `sample_interval`."
        )
    time = time_axis(location, axis, contents.variables.get(clock), stored.sizes[dim], sample_interval)
    if dim != "time" and "time" in stored.dims:
        coords.pop("time_origin", None)  # it describes the other axis

    # With `dim: range`, a radar file's own `time` has to make way.
    aside: dict[Hashable, str] = {"time": "trace_time", "signal": "source_signal"}
    names = {**aside, dim: "time"}
    view = partial(_view, location, dim=dim, names=names)
    signal = view(samples, np.result_type(samples.dtype, np.float32))
    signal.attrs.pop("coordinates", None)
    chunks = stored.encoding.get("preferred_chunks", {})
    signal.encoding = {
        "source": str(location),
        "source_variable": variable if variable and "/" in variable else name,
        "source_dim": dim,
        "source_dims": {names.get(d, d): d for d in stored.dims},
        "preferred_chunks": {names.get(d, d): size for d, size in chunks.items()},
    }
    renamed = {
        # Text from zarr 3 has NumPy's StringDType, which netCDF cannot store.
        aside.get(label, label): view(v, np.dtype(object) if v.dtype.kind == "T" else v.dtype)
        for label, v in coords.items()
    }
    # What a result says of its own run would be false of the next one.
    attrs = {k: v for k, v in contents.attrs.items() if k != "coordinates" and not k.startswith("chirpflow_")}
    return xr.Dataset({"signal": signal}, xr.Coordinates({**renamed, "time": time}, indexes={}), attrs)


def _coordinate_names(contents: Contents) -> list[str]:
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


def _clock(coords: dict[str, xr.Variable], dim: str) -> str:
    """The coordinate that holds the times, or "". `sample` only counts, so a `time` beside it wins."""
    along = [name for name, coordinate in coords.items() if coordinate.dims == (dim,)]
    times = [name for name in along if name.lower() in CLOCK_NAMES]
    if len(times) == 1 and (dim not in along or dim.lower() in _COUNTER_NAMES):
        return times[0]
    return dim if dim in along else ""


def _choose_variable(
    location: Location, contents: Contents, labels: Sequence[str], wanted: str | None, dim: str | None
) -> str:
    variables = contents.variables
    bounds = {str(v.attrs.get("bounds")) for v in variables.values()}
    data = [name for name in variables if name not in labels and name not in bounds]
    holds = listed(name for name in (*data, *contents.elsewhere) if name != _BOOKKEEPING)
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
    if "chirpflow_format" in contents.attrs or "fit_status" in data or _BOOKKEEPING in contents.elsewhere:
        data = [name for name in data if name not in VARIABLES]
        if not data:
            raise location.error(
                "this is a chirpflow result with no signal in it. Name the original recording, "
                "or make the result with `keep: [signal]`."
            )
    numeric = [name for name in data if variables[name].ndim and variables[name].dtype.kind in "iufcbV"]
    along = [name for name in numeric if _time_dims(variables[name].dims, dim)]
    candidates = along or numeric
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        raise location.error(
            f"several variables could be the signal. Set `variable` to one of: {listed(candidates)}."
        )
    if contents.elsewhere:
        raise location.error(f"its samples are in groups. Set `variable` to group/name. It holds: {holds}.")
    raise location.error(f"it has no array of samples. It holds: {listed(variables)}.")


def _time_dims(dims: Sequence[Hashable], wanted: str | None) -> list[str]:
    if wanted is not None or "time" in dims:
        return [str(dim) for dim in dims if dim == (wanted or "time")]
    return [str(dim) for dim in dims if str(dim).lower() in CLOCK_NAMES + _COUNTER_NAMES]


def _choose_dim(location: Location, name: str, stored: xr.Variable, wanted: str | None) -> str:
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


def _check_samples(location: Location, name: str, samples: xr.Variable) -> None:
    if samples.dtype.kind == "c":
        raise location.error(
            f"{name!r} holds complex samples, and chirpflow fits real signals. "
            "Store the real part, or the real and imaginary parts as separate traces."
        )
    if samples.dtype.kind not in "iuf":
        raise location.error(
            f"{name!r} holds {samples.dtype} values, not numbers. Choose another `variable`."
        )
    for dim, size in samples.sizes.items():
        if size == 0:
            raise location.error(f"{name!r} has no samples: its dimension {dim!r} is empty.")


def _decode(name: str, stored: xr.Variable, *, times: bool, join_characters: bool = False) -> xr.Variable:
    """Unpack, mask and, for a coordinate, turn into dates."""
    stored = stored.copy(deep=False)
    if " since " in str(stored.attrs.get("units")):
        stored.attrs["units"] = _UTC_OFFSET.sub(
            lambda m: f"{m[1]}{m[2] or '+'}{int(m[3]):02}:{m[4] or '00'}", stored.attrs["units"]
        )
    decode = partial(decode_cf_variable, name, stored, concat_characters=join_characters)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        if times:
            try:
                return decode(
                    decode_times=CFDatetimeCoder(use_cftime=False),
                    decode_timedelta=CFTimedeltaCoder(decode_via_units=False),
                )
            except (ValueError, OverflowError):
                pass  # A calendar or an epoch that datetime64 lacks: the numbers are kept.
        return decode(decode_times=False, decode_timedelta=False)


def _view(
    location: Location, source: xr.Variable, dtype: np.dtype, *, dim: str, names: dict[Hashable, str]
) -> xr.Variable:
    """`source` with time last. xarray's own lazy transpose would build an index per sample."""
    order = sorted(source.dims, key=lambda d: d == dim)
    dims = [names.get(d, str(d)) for d in order]
    read = partial(_read, location, source, order)
    return lazy_variable(dims, [source.sizes[d] for d in order], dtype, read, dict(source.attrs))


def _read(location: Location, source: xr.Variable, order: Sequence[Hashable], key: Key) -> np.ndarray:
    with location.failing_as("part of it cannot be read; it may be damaged"):
        return source.isel(dict(zip(order, key, strict=True))).compute().transpose(*order).values


def unnamed_dims(shape: Sequence[int], dim: str | None) -> tuple[list[str], list[str]]:
    """The names, and any note. Time is last, unless `dim` is another of dim_0, dim_1, ..."""
    dims = [f"dim_{axis}" for axis in range(len(shape))]
    if not dims or dim not in (None, "time", *dims):
        return dims, []
    along = dims.index(dim) if dim in dims else len(dims) - 1
    if len(dims) == 2:
        dims[1 - along] = "trace"
    dims[along] = dim or "time"
    notes = []
    if dim is None and shape[-1] < max(shape):
        notes.append(
            f"The array's shape is {tuple(shape)}, and its last axis is taken as time. "
            f"If that is wrong, set `dim`, such as `dim: dim_{list(shape).index(max(shape))}`."
        )
    return dims, notes


def bundle_dims(
    shapes: Mapping[str, Sequence[int]], request: Request
) -> tuple[dict[str, list[str]], list[str]]:
    """The dims of arrays that are stored side by side, and the notes on those that may be the signal."""
    wanted = (request.variable or "signal").rpartition("/")[2]
    dims, notes = {}, []
    for name, shape in shapes.items():
        if len(shape) == 1 and name.lower() in CLOCK_NAMES and name != wanted:
            dims[name] = [request.dim or "time"]
            continue
        dims[name], doubts = unnamed_dims(shape, request.dim)
        if name == wanted or (request.variable is None and wanted not in shapes):
            notes += doubts
    return dims, notes
