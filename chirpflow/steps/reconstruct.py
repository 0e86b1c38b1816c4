"""The signal that the chirps add up to."""

import os
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.axis import times_along
from chirpflow.core.chirps import Chirps, as_fitted, read_chirps
from chirpflow.core.clock import Clock, same_kind, widen
from chirpflow.core.lineage import Lineage, steps_of
from chirpflow.core.origin import axis_start, is_windowed
from chirpflow.core.records import FITTED, join, unloaded_as_dask
from chirpflow.core.traces import contiguous, map_traces
from chirpflow.errors import InputError
from chirpflow.kernels.result import PARAMETERS, Status

# The axis is the one that was fitted if each of its times is within this many intervals of its sample.
_SAME_SAMPLE = 0.4


def reconstruct(ds: xr.Dataset, time: Any = None, *, trend: bool = False) -> xr.DataArray:
    """The sum of each trace's chirps, at the signal's own samples or at `time`.

    `time` is any list of times, even or not, of the same kind as `chirp_time`: dates for an axis of dates, or
    numbers in the axis's unit. The signal is not needed, and the result is lazy if the chirps are. A chirp
    with a NaN parameter is left out. A trace that was not fitted comes back as NaN.

    Windows are joined into their record: each time is a weighted mean over the fitted windows that hold it,
    and NaN if there is none. With `trend`, what `detrend` removed is added back.
    """
    if isinstance(ds, str | os.PathLike):
        raise InputError(
            "`reconstruct` takes a Dataset: open the result with xarray, or use `write_reconstruction`"
        )
    ds = unloaded_as_dask(as_fitted(ds))
    chirps = read_chirps(ds, "reconstruct")
    source = chirps.source
    dim = source.dim
    times = None if time is None else _read_time(time, chirps)
    trends = trends_of(ds) if trend else {}
    status = ds.variables.get("fit_status", xr.Variable((), Status.LIMIT_REACHED.value))
    if "chirp" in status.dims:  # as after Dataset.where
        status = status.fillna(0).max("chirp")
    attrs = {"long_name": "sum of the chirps" + " and the trend" * trend, "units": source.units}
    if source.ragged or is_windowed(ds):
        result = join(ds, chirps, status, trends, times).rename("reconstruction").assign_attrs(attrs)
        return result.squeeze(dim) if time is not None and np.ndim(time) == 0 else result
    elapsed, offset = _own_samples(ds, chirps) if times is None else _since_origin(times, chirps)
    inputs = [*((parameter, "chirp") for parameter in chirps.parameters), (offset, None), (status, None)]
    (values,) = map_traces(
        partial(_reconstruct, elapsed=elapsed, span=(source.samples - 1) * source.interval),
        [*inputs, *((terms, "degree") for terms in trends.values())],
        [(dim, "float64")],
        {dim: elapsed.size},
    )
    signal = ds.variables.get(source.variable)
    if signal is not None and set(signal.dims) == set(values.dims):
        values = values.transpose(*signal.dims)
    replaced = {"chirp"} if time is None else {"chirp", dim}
    dims = set(values.dims) - replaced
    labels = {name for name, coord in ds.coords.items() if set(coord.dims) <= dims} - replaced
    result = xr.DataArray(values, name="reconstruction", attrs=attrs)
    result = result.assign_coords(ds.drop_vars(set(ds.variables) - labels).coords)
    if time is None:
        return result
    result = result.assign_coords({dim: times})
    return result.squeeze(dim) if np.ndim(time) == 0 else result


def trends_of(ds: xr.Dataset) -> dict[str, xr.Variable]:
    """The Legendre coefficients of all that was removed, from windows and from their record."""
    found = {name: ds.variables[name] for name in ("trend", "record_trend") if name in ds.variables}
    if not found:
        raise InputError("there is no trend to add back: `detrend` was not run, or its `trend` was dropped")
    names = steps_of(ds.variables["chirp_alpha"].attrs)
    if "detrend" not in names and Lineage.recorded(ds, "fit"):
        raise InputError(
            "the trend cannot be added back: it was not removed from the samples that were fitted"
        )
    if "detrend" in names and "whiten" in names[names.index("detrend") :]:
        raise InputError("the trend cannot be added back: `whiten` has changed the signal's scale since")
    return found


def _own_samples(ds: xr.Dataset, chirps: Chirps) -> tuple[np.ndarray, xr.Variable]:
    """The signal's own axis, or what is left of it, as times from each trace's first sample."""
    source, zero = chirps.source, xr.Variable((), 0.0)
    grid = np.arange(source.samples) * source.interval
    if source.dim not in ds.variables:
        if source.unit == "sample" and ds.sizes.get(source.dim, source.samples) == source.samples:
            return grid, zero
        raise InputError(f"there is no coordinate {source.dim!r} to reconstruct on; pass `time`")
    if ds.variables[source.dim].ndim == 0:
        raise InputError(f"{source.dim!r} is a single time; pass it as `time`")
    times, start = times_along(ds, source.dim).to_base_variable().compute(), axis_start(chirps.origin)
    if not same_kind(times, chirps.origin) or Clock.of(times) != chirps.clock:
        raise InputError(
            f"{source.dim!r} has changed its type or unit since the fit; fit again, or pass `time`"
        )
    if start is None:
        return _since_origin(times, chirps)
    elapsed = chirps.clock.between(start, times.values)
    # The fit took the samples as evenly spaced, whatever the rounding of their times.
    for even in (grid, grid[::-1].copy()):
        if even.size == elapsed.size and (np.abs(elapsed - even) <= _SAME_SAMPLE * source.interval).all():
            return even, zero
    return elapsed, zero


def _read_time(time: Any, chirps: Chirps) -> xr.Variable:
    origin = chirps.origin
    values = np.atleast_1d(np.asarray(time))
    if origin.dtype.kind in "mM" and values.dtype.kind in "OU":
        import pandas as pd

        try:
            parsed = pd.to_datetime(values, utc=True).tz_convert(None) if origin.dtype.kind == "M" else None
            values = (pd.to_timedelta(values) if parsed is None else parsed).to_numpy()
        except (TypeError, ValueError) as error:
            raise InputError(f"`time` cannot be read as {origin.dtype}: {error}") from None
    if values.ndim != 1:
        raise InputError(f"`time` must have one dimension, not the shape {values.shape}")
    if not same_kind(values, origin):
        kind = {"M": "dates", "m": "timedeltas"}.get(origin.dtype.kind, "numbers")
        raise InputError(f"`time` must hold {kind}, as the fitted axis does, not {values.dtype}")
    attrs = {key: origin.attrs[key] for key in ("units", "calendar") if key in origin.attrs}
    units = getattr(time, "attrs", {}).get("units", attrs.get("units"))
    times = xr.Variable(chirps.source.dim, values, attrs if units is None else {**attrs, "units": units})
    epochs = {str(unit).partition(" since ")[2] for unit in (units, attrs.get("units"))}
    if Clock.of(times) != chirps.clock or len(epochs) > 1:
        raise InputError(f"`time` is in {units}, and the fitted axis in {attrs.get('units')}; convert it")
    return times


def _since_origin(times: xr.Variable, chirps: Chirps) -> tuple[np.ndarray, xr.Variable]:
    """`times` and the origins, counted from one nearby time so that floats hold them well."""
    known = times.values[np.isfinite(times.values)]
    start = axis_start(chirps.origin)
    if start is None:
        start = widen(known[0] if known.size else np.zeros((), times.dtype))
    since = partial(chirps.clock.between, start)
    offset = xr.apply_ufunc(
        since, chirps.origin, dask="parallelized", output_dtypes=[float], keep_attrs=False
    )
    return since(times.values), offset


def _reconstruct(*arrays: np.ndarray, elapsed: np.ndarray, span: float) -> list[np.ndarray]:
    from chirpflow.kernels.paper.waveform import synthesize

    parameters, (offset, status, *trends) = arrays[: len(PARAMETERS)], arrays[len(PARAMETERS) :]
    signals = synthesize(np.stack(parameters, axis=-1), contiguous(elapsed), offset)
    for terms in trends:
        place = 2 * (elapsed - offset[:, None]) / (span or 1.0) - 1
        signals += np.polynomial.legendre.legval(place, terms.T[..., None], tensor=False)
    signals[~np.isin(status, FITTED)] = np.nan
    return [signals]
