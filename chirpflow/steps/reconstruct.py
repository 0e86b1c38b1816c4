"""The signal that the chirps add up to."""

import math
import os
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.axis import LONGEST_INDEX, times_along
from chirpflow.core.chirps import as_fitted, trends_of, waveforms
from chirpflow.core.clock import Clock, same_kind, units_of, widen
from chirpflow.core.events import Events
from chirpflow.core.fits import Fit, read_fit
from chirpflow.core.internals import in_memory
from chirpflow.core.lazy import Columns, chunked, chunks_of, in_pieces, lazy_rows, with_coords
from chirpflow.core.lineage import Lineage
from chirpflow.core.origin import axis_start
from chirpflow.core.records import OfRows, Records
from chirpflow.core.table import Table
from chirpflow.core.traces import Extent, Traces, is_windowed, per_trace
from chirpflow.core.variables import VARIABLES, forms_of
from chirpflow.errors import InputError

# The axis is the one that was fitted if each of its times is within this many intervals of its sample.
_SAME_SAMPLE = 0.4
# A larger result is lazy even if the chirps are in memory: 256 MiB of float64.
_MOST_LOADED = 2**25
_CHUNK_SAMPLES = 2**18
_CHUNK_WINDOWS = 2**10


def reconstruct(
    ds: xr.Dataset,
    time: Any = None,
    *,
    trend: bool = False,
    fill: bool = False,
    min_support: float | None = None,
) -> xr.DataArray:
    """Add up the chirps or events of each trace, which gives the fitted signal.

    A chirp with a NaN parameter is left out, so masking chirps filters the signal. Events are summed on each
    trace, and the mean is taken over their repeats. Windows are joined into their record: each time is a
    weighted mean over the fitted windows that hold it, and NaN if there is none.

    Parameters
    ----------
    ds : xarray.Dataset
        A result of `fit` or `events`. It need not hold the signal, so it may be a stored result.
    time : array_like, optional
        The times to give values at, evenly spaced or not. They are of the same kind as `chirp_time`: dates
        for an axis of dates, or numbers in the axis's unit. By default they are the signal's own.
    trend : bool
        Add back what `detrend` removed. This is refused if no trend was removed from the fitted samples, or
        if `whiten` has changed their scale since.
    fill : bool
        Give a trace that is constant or has missing samples the events of its neighbours. It stays NaN if
        none reaches it. Only for a result of `events`.
    min_support : float, optional
        Leave out the chirps whose `chirp_support` is below this, from 0 to 1. It needs `uncertainty`.

    Returns
    -------
    xarray.DataArray
        The sum, in the signal's unit. It is lazy if the chirps are. A trace that has missing samples, or that
        a run has not come to, is NaN. A constant trace is zeros after `fit`, and NaN after `events`.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import chirpflow
    >>> t = np.arange(256) / 100
    >>> wave = np.exp(-((t - 1) ** 2) / 0.02) * np.cos(2 * np.pi * 20 * t)
    >>> ds = xr.Dataset({"signal": ("time", wave)}, {"time": t})
    >>> chirps = chirpflow.fit(ds)
    >>> bool(abs(ds.signal - chirpflow.reconstruct(chirps)).max() < 0.001)
    True
    >>> chirpflow.reconstruct(chirps, time=[1.0, 1.025]).values.round(2)
    array([ 1.  , -0.97])
    """
    if isinstance(ds, str | os.PathLike):
        raise InputError(
            "`reconstruct` takes a Dataset: open the result with xarray, or use `write_reconstruction`"
        )
    ds = _unloaded_as_dask(as_fitted(ds))
    ds = ds if min_support is None else _supported(ds, min_support)
    fit = read_fit(ds, "reconstruct")
    times = None if time is None else _read_time(time, fit)
    trends = trends_of(ds) if trend else {}
    if isinstance(fit, Events):
        result = _of_records(ds, fit, partial(fit.map, fill=fill), trends, times)
    elif fill:
        raise InputError("`fill` takes a trace from its neighbours, which needs the result of `events`")
    elif is_windowed(ds) or fit.lineage.ragged:
        # Windows make records of another shape, and the padding of ragged traces must not take memory.
        result = _of_records(ds, fit, fit.map, trends, times)
    else:
        result = _of_traces(ds, fit, fit.variables | trends, times)
    signal = ds.variables.get(fit.lineage.variable)
    if signal is not None and set(signal.dims) == set(result.dims):
        result = result.transpose(*signal.dims)
    result = result.rename("reconstruction")
    result.attrs = {
        "long_name": ("sum of the events" if isinstance(fit, Events) else "sum of the chirps")
        + " and the trend" * trend,
        "units": fit.lineage.units,
    }
    if time is None:
        return result
    result = result.drop_vars(fit.lineage.labels, errors="ignore")
    result = result.assign_coords({fit.lineage.dim: times})
    return result.squeeze(fit.lineage.dim) if np.ndim(time) == 0 else result


def _supported(ds: xr.Dataset, least: float) -> xr.Dataset:
    if not isinstance(least, Real) or not 0 <= least <= 1:
        raise InputError(f"`min_support` must be from 0 to 1, as `chirp_support` is, not {least!r}")
    if not {"chirp_alpha", "chirp_support"} <= ds.variables.keys():
        raise InputError("`min_support` needs `chirp_support`. Add the step `uncertainty` after `fit`.")
    alpha = ds.variables["chirp_alpha"]
    return ds.assign(chirp_alpha=alpha.copy(data=alpha.where(ds.variables["chirp_support"] >= least).data))


def _of_traces(
    ds: xr.Dataset, fit: Fit, needed: dict[str, xr.Variable], times: xr.Variable | None
) -> xr.DataArray:
    lineage, dim = fit.lineage, fit.lineage.dim
    elapsed, offset = _own_samples(ds, fit) if times is None else _since_origin(times, fit)
    inputs = [(variable, form[0]) for variable, form in zip(needed.values(), forms_of(needed), strict=True)]
    (values,) = lineage.traces(ds, fit.sizes).map(
        partial(_reconstruct, lineage, list(needed), elapsed),
        [*inputs, (offset, None)],
        [(dim, lineage.dtype.name)],
        {dim: lineage.samples if isinstance(elapsed, slice) else elapsed.size},
    )
    replaced = {"chirp"} if times is None else {"chirp", dim}
    dims = set(values.dims) - replaced
    labels = {name for name, coord in ds.coords.items() if set(coord.dims) <= dims} - replaced
    return xr.DataArray(values).assign_coords(ds.drop_vars(set(ds.variables) - labels).coords)


def _reconstruct(
    lineage: Lineage, names: list[str], elapsed: np.ndarray | slice, extent: Extent, *arrays: np.ndarray
) -> list[np.ndarray]:
    *given, offset = arrays
    values = np.empty(
        (offset.size, extent.samples if isinstance(elapsed, slice) else elapsed.size), lineage.dtype
    )
    for rows in in_pieces(np.arange(offset.size), values.shape[1]):
        columns = {name: array[rows] for name, array in zip(names, given, strict=True)}
        samples, interval = (np.full(rows.size, value) for value in extent)
        if isinstance(elapsed, slice):
            values[rows] = waveforms(lineage, columns, samples, interval)[:, elapsed]
        else:
            values[rows] = waveforms(lineage, columns, samples, interval, elapsed - offset[rows, None])
    return [values]


def _of_records(
    ds: xr.Dataset,
    fit: Fit,
    mapped: Callable[..., np.ndarray],
    trends: dict[str, xr.Variable],
    times: xr.Variable | None,
) -> xr.DataArray:
    sizes, dim = fit.sizes, fit.lineage.dim
    if not math.prod(sizes.values()):
        raise InputError("there are no traces or windows to reconstruct")
    records, lazy = Records(ds, fit.lineage, sizes), fit.lazy
    of_rows = partial(
        _of_rows, fit.lineage, mapped, Table(trends, sizes) if trends else None, fit.lineage.traces(ds, sizes)
    )

    coords = dict(records.labels)
    if times is None:
        short = records.samples <= LONGEST_INDEX
        coords[dim] = records.time.compute() if short else chunked(records.time, {dim: _CHUNK_SAMPLES})
        values = lazy_rows(
            partial(records.join, of_rows), {**records.sizes, dim: records.samples}, records.dtype
        )
    else:
        origins = widen(per_trace(xr.Dataset({"began": coords["time_origin"]}), "began", records.sizes))
        elapsed, offsets = (fit.clock.between(origins[0], each) for each in (times.values, origins))
        at_times = partial(_at_times, records, of_rows, elapsed, offsets)
        values = lazy_rows(at_times, {**records.sizes, dim: times.size}, records.dtype)
    lazy |= values.size > _MOST_LOADED
    values = chunked(values, chunks_of(values.sizes, _CHUNK_SAMPLES)) if lazy else values.load()
    result = with_coords(xr.DataArray(values), coords)
    return result.isel({dim: slice(None, None, -1)}) if times is None and records.falling else result


def _of_rows(
    lineage: Lineage, mapped: Callable[..., np.ndarray], trends: Table | None, traces: Traces, asked: Columns
) -> np.ndarray:
    asked = asked | (trends(asked["row"]) if trends else {})

    def summed(chirps: Columns) -> np.ndarray:
        own = {name: values[chirps["at"]] for name, values in asked.items()}
        return waveforms(lineage, chirps | own, *traces.extents(own["row"]), own.get("elapsed"))

    return mapped(summed, asked["row"])


def _at_times(
    records: Records,
    of_rows: OfRows,
    elapsed: np.ndarray,
    offsets: np.ndarray,
    numbers: np.ndarray,
    start: int,
    stop: int,
) -> np.ndarray:
    """`elapsed` are the times that are wanted, and `offsets` each record's first sample, on one clock."""
    values = np.full((numbers.size, stop - start), np.nan, records.dtype)
    order = np.argsort(wanted := elapsed[start:stop])[: np.count_nonzero(~np.isnan(wanted))]
    clocks, lines = np.stack([offsets[numbers], records.held(numbers)[2]], axis=1), np.arange(numbers.size)
    for offset, interval in np.unique(clocks[np.isfinite(clocks[:, 0])], axis=0) if order.size else ():
        for like in in_pieces(lines[(clocks == (offset, interval)).all(axis=1)], order.size):
            since = wanted[order] - offset
            if records.windowed:
                found = records.join_at(of_rows, numbers[like], since / interval)
            else:
                found = of_rows({"row": numbers[like], "elapsed": np.tile(since, (like.size, 1))})
            values[np.ix_(like, order)] = found
    return values


def _unloaded_as_dask(ds: xr.Dataset) -> xr.Dataset:
    """`ds` such that a few windows can be read without the rest, even if it was opened without dask."""
    if not is_windowed(ds):
        return ds
    ours = {name: ds.variables[name] for name in VARIABLES if name in ds.data_vars}
    unread = {
        name: v for name, v in ours.items() if "window" in v.dims and v.chunks is None and not in_memory(v)
    }
    stored = ours["chirp_alpha"].encoding.get("preferred_chunks", {}) if "chirp_alpha" in ours else {}
    return ds.assign({name: chunked(v, {"window": _CHUNK_WINDOWS, **stored}) for name, v in unread.items()})


def _own_samples(ds: xr.Dataset, fit: Fit) -> tuple[np.ndarray | slice, xr.Variable]:
    """The order of the fitted samples on the signal's axis, or else its times from each trace's first."""
    lineage, zero = fit.lineage, xr.Variable((), 0.0)
    grid = np.arange(lineage.samples) * lineage.interval
    if lineage.dim not in ds.variables:
        if lineage.unit == "sample" and ds.sizes.get(lineage.dim, lineage.samples) == lineage.samples:
            return slice(None), zero
        raise InputError(f"there is no coordinate {lineage.dim!r} to reconstruct on; pass `time`")
    if ds.variables[lineage.dim].ndim == 0:
        raise InputError(f"{lineage.dim!r} is a single time; pass it as `time`")
    times, start = times_along(ds, lineage.dim).to_base_variable().compute(), axis_start(fit.origin)
    if not same_kind(times, fit.origin) or Clock.of(times) != fit.clock:
        raise InputError(
            f"{lineage.dim!r} has changed its type or unit since the fit; fit again, or pass `time`"
        )
    if start is None:
        return _since_origin(times, fit)
    elapsed = fit.clock.between(start, times.values)
    # The fit took the samples as evenly spaced, whatever the rounding of their times.
    for order in (slice(None), slice(None, None, -1)) if grid.size == elapsed.size else ():
        if (np.abs(elapsed - grid[order]) <= _SAME_SAMPLE * lineage.interval).all():
            return order, zero
    return elapsed, zero


def _read_time(time: Any, fit: Fit) -> xr.Variable:
    origin = fit.origin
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
    attrs = units_of(origin)
    units = getattr(time, "attrs", {}).get("units", attrs.get("units"))
    times = xr.Variable(fit.lineage.dim, values, attrs if units is None else {**attrs, "units": units})
    epochs = {str(unit).partition(" since ")[2] for unit in (units, attrs.get("units"))}
    if Clock.of(times) != fit.clock or len(epochs) > 1:
        raise InputError(f"`time` is in {units}, and the fitted axis in {attrs.get('units')}; convert it")
    return times


def _since_origin(times: xr.Variable, fit: Fit) -> tuple[np.ndarray, xr.Variable]:
    """`times` and the origins, counted from one nearby time so that floats hold them well."""
    known = times.values[np.isfinite(times.values)]
    start = axis_start(fit.origin)
    if start is None:
        start = widen(known[0] if known.size else np.zeros((), times.dtype))
    since = partial(fit.clock.between, start)
    offset = xr.apply_ufunc(since, fit.origin, dask="parallelized", output_dtypes=[float], keep_attrs=False)
    return since(times.values), offset
