"""`time_origin`: the time from which each trace's t is counted.

Its attribute `axis_start`, in `axis_units`, is where the axis began when it was set. That is how a trace's
own start follows a later cut along the axis.
"""

from collections.abc import Collection

import numpy as np
import xarray as xr

from chirpflow.core.axis import Axis
from chirpflow.core.clock import Clock, same_kind, widen
from chirpflow.core.traces import is_windowed
from chirpflow.core.variables import VARIABLES
from chirpflow.errors import InputError


def stamp(time: np.ndarray) -> str | int | float:
    """A time as an attribute that every format can store: a date as text, a timedelta in seconds."""
    if time.dtype.kind == "M":
        return str(time)
    return float(time / np.timedelta64(1, "s")) if time.dtype.kind == "m" else time.item()


def origin_of(ds: xr.Dataset, dim: str) -> xr.Variable:
    """`time_origin`, unread, with the unit of the axis along `dim` if it has none of its own."""
    origin = ds.variables["time_origin"].to_base_variable()
    if "units" not in origin.attrs and origin.dtype.kind not in "mM" and dim in ds.variables:
        origin.attrs = {**origin.attrs, "units": ds.variables[dim].attrs.get("units", "1")}
    return origin


def axis_start(origin: xr.Variable) -> np.ndarray | None:
    """Where the axis began when `origin` was set, if that is recorded."""
    start = origin.attrs.get("axis_start")
    if start is None:
        return None
    if origin.dtype.kind not in "mM":
        return widen(start)
    if isinstance(start, str):
        return widen(np.datetime64(start))
    # Seconds, or else a number in units that xarray decoded when it opened a stored result.
    number = xr.Variable((), start, {"units": origin.attrs.get("axis_units", "s")})
    if origin.dtype.kind == "M":
        return widen(xr.coders.CFDatetimeCoder().decode(number).values)
    return widen(np.timedelta64(round(start * Clock.of(number).scale * 1e9), "ns"))


def with_origin(ds: xr.Dataset, axis: Axis, traces: Collection[str]) -> xr.Dataset:
    """`ds` with the coordinate `time_origin`: the traces' own if they have one, or else the axis's start."""
    if not axis.size:  # a ragged archive has its own
        return ds
    if is_windowed(ds):
        if axis.start.values != 0 or axis.size != ds.variables["window"].attrs.get("samples"):
            raise InputError(f"the windows have been cut along {axis.dim!r}; select before `window` instead")
        return ds
    attrs = {
        "long_name": VARIABLES["time_origin"].meaning,
        **axis.start.attrs,
        "axis_start": stamp(axis.start.values),
    }
    if axis.start.dtype.kind not in "mM":
        attrs["axis_units"] = attrs.setdefault("units", "1")
    own = ds.variables.get("time_origin")
    if own is None or _repeats_axis(own):
        return ds.assign_coords(time_origin=xr.Variable((), axis.start.values, attrs))
    if (
        not set(own.dims) <= set(traces)
        or not same_kind(own, axis.start)
        or ("units" in own.attrs and Clock.of(own) != axis.clock)
    ):
        raise InputError(
            f"'time_origin' must give each trace's start in the type and unit of {axis.dim!r}, but it is "
            f"{own.dtype} {own.attrs.get('units', '')} along {own.dims}. Convert it, rename it or drop it."
        )
    began = axis_start(own)
    if began is not None and began != axis.start.values:
        own = own + xr.Variable((), axis.start.values - began)
    own = own.copy(deep=False)
    own.attrs = {key: value for key, value in ds["time_origin"].attrs.items() if key != "axis_units"} | attrs
    return ds.drop_vars("time_origin").assign_coords(time_origin=own)


def _repeats_axis(origin: xr.Variable) -> bool:
    """Whether `origin` says no more than the axis that it was taken from."""
    began = axis_start(origin)
    return began is not None and origin.ndim == 0 and origin.chunks is None and bool(origin.values == began)


def time_type(origin: xr.Variable) -> np.dtype:
    """That of times that are counted from `origin`."""
    if origin.dtype.kind not in "mM":
        return np.dtype(np.float64)
    return np.dtype(f"{origin.dtype.kind}8[ns]") if (start := axis_start(origin)) is None else start.dtype
