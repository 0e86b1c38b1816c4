"""The sum of the chirps where traces are windows of a record, or have lengths and rates of their own."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial.legendre import legval

from chirpflow.core.chirps import Chirps
from chirpflow.core.clock import widen
from chirpflow.core.internals import in_memory
from chirpflow.core.lazy import PIECE, chunked, chunks_of, lazy_label, lazy_rows
from chirpflow.core.origin import axis_start, is_windowed
from chirpflow.core.ragged import per_trace, read_extents, sample_times
from chirpflow.core.rows import Reader
from chirpflow.core.spacing import LONGEST_INDEX, Spacing
from chirpflow.core.variables import VARIABLES
from chirpflow.core.windows import starts
from chirpflow.errors import InputError
from chirpflow.kernels.result import PARAMETERS, Status

FITTED = [status for status in Status if status not in (Status.NOT_COMPUTED, Status.MISSING_SAMPLES)]

# A larger result is lazy even if the chirps are in memory: 256 MiB of float64.
_MOST_LOADED = 2**25
_CHUNK_SAMPLES = 2**18
_CHUNK_WINDOWS = 2**10
# So that a time at the very edge of the only window that holds it still has a mean.
_LEAST_WEIGHT = 1e-12


@dataclass(frozen=True)
class Windows:
    """The fitted windows of one record, or of several that have the same, in order of time."""

    rows: np.ndarray  # in the table of fits, counted from the record's own first row
    starts: np.ndarray
    length: int
    interval: float
    samples: int  # of the record


@dataclass(frozen=True)
class _Joiner:
    """Any part of the reconstruction, from the windows that it needs."""

    table: Reader  # a row a window: the chirps' parameters, the status, the trend, the record's trend
    edges: list[int]  # where each of the last three begins, and the row ends
    windows: list[Windows]  # one for all records, or one each
    stride: int  # rows from one record to the next, if there is one for all
    blend: bool
    elapsed: np.ndarray | None  # the times wanted, if they are not the samples' own
    offsets: np.ndarray  # each record's first sample on that clock

    def __call__(self, records: np.ndarray, start: int, stop: int) -> np.ndarray:
        values = np.full((records.size, stop - start), np.nan)
        keys = self.offsets[records] if self.stride else records
        for key in np.unique(keys[np.isfinite(keys)]):
            alike = np.flatnonzero(keys == key)
            own = self.windows[0 if self.stride else key]
            if self.elapsed is None:
                places = np.arange(start, max(start, min(stop, own.samples)), dtype=float)
            else:
                places = (self.elapsed[start:stop] - self.offsets[records[alike[0]]]) / own.interval
            order = np.argsort(places, kind="stable")[: np.count_nonzero(~np.isnan(places))]
            values[np.ix_(alike, order)] = self._join(own, records[alike] * self.stride, places[order])
        return values

    def _join(self, own: Windows, firsts: np.ndarray, places: np.ndarray) -> np.ndarray:
        """At rising `places`, in samples from the record's first."""
        total, weights = np.zeros((2, firsts.size, places.size))
        reach = (-0.5, own.length - 0.5) if self.blend else (-np.inf, np.inf)
        low, high = (np.searchsorted(places, own.starts + edge) for edge in reach)
        needed, most = np.flatnonzero(high > low), max(1, PIECE // (firsts.size * self.edges[-1]))
        for batch in (needed[at : at + most] for at in range(0, needed.size, most)):
            fits = self.table((own.rows[batch, None] + firsts).ravel(), 0, self.edges[-1])
            for k, fit in zip(batch, fits.reshape(batch.size, firsts.size, -1), strict=True):
                part, fitted = slice(low[k], high[k]), np.isin(fit[:, self.edges[0]], FITTED)
                within = places[part] - own.starts[k]
                weight = blend_weights(within, own.length) if self.blend else 1.0
                total[fitted, part] += weight * self._one(own, fit[fitted], within, places[part])
                weights[fitted, part] += weight
        return np.asarray(np.divide(total, weights, out=np.full_like(total, np.nan), where=weights > 0))

    def _one(self, own: Windows, fits: np.ndarray, within: np.ndarray, places: np.ndarray) -> np.ndarray:
        from chirpflow.kernels.paper.waveform import synthesize

        chirps, _, trend, record_trend = np.split(fits, self.edges[:-1], axis=1)
        chirps = chirps.reshape(len(fits), len(PARAMETERS), self.edges[0] // len(PARAMETERS))
        values = synthesize(chirps.transpose(0, 2, 1).copy(), within * own.interval, np.zeros(len(fits)))
        for terms, at, samples in ((trend, within, own.length), (record_trend, places, own.samples)):
            if terms.size:
                values += trend_at(terms, at, samples)
        return values


def blend_weights(within: np.ndarray, length: int) -> np.ndarray:
    """How much a window counts at these of its samples."""
    return np.asarray(np.sin(np.pi * (within + 0.5) / length) ** 2 + _LEAST_WEIGHT)


def trend_at(terms: np.ndarray, places: np.ndarray, samples: int) -> np.ndarray:
    """The polynomial of each row of Legendre coefficients, at these samples of a trace of that many."""
    return np.asarray(legval(2 * places / max(samples - 1, 1) - 1, terms.T))


def unloaded_as_dask(ds: xr.Dataset) -> xr.Dataset:
    """`ds` such that a few windows can be read without the rest, even if it was opened without dask."""
    if not is_windowed(ds):
        return ds
    names = [name for name in VARIABLES if name in ds.data_vars and "window" in ds.variables[name].dims]
    unread = [
        name for name in names if ds.variables[name].chunks is None and not in_memory(ds.variables[name])
    ]
    stored = ds.variables["chirp_alpha"].encoding.get("preferred_chunks", {}) if "chirp_alpha" in ds else {}
    chunks = {"window": _CHUNK_WINDOWS, **stored}
    return ds.assign({name: chunked(ds.variables[name], chunks) for name in unread})


def join(
    ds: xr.Dataset,
    chirps: Chirps,
    status: xr.Variable,
    trends: dict[str, xr.Variable],
    times: xr.Variable | None,
) -> xr.DataArray:
    """The reconstruction of each record, at `times` or on its own axis."""
    dim = chirps.source.dim
    sizes = {str(name): size for name, size in chirps.parameters[0].sizes.items() if name != "chirp"}
    if is_windowed(ds):
        sizes["window"] = sizes.pop("window", 1)
    if not math.prod(sizes.values()):
        raise InputError("there are no traces or windows to reconstruct")
    table, edges = _table(
        [*chirps.parameters, status, trends.get("trend"), trends.get("record_trend")], sizes
    )
    records, windows, origins, coords = describe_records(ds, chirps, sizes, times is None)
    elapsed, offsets = None, np.zeros(math.prod(records.values()))
    if times is not None:
        assert origins is not None
        coords = {name: v for name, v in coords.items() if name not in ("n_samples", "sample_interval")}
        elapsed, offsets = (chirps.clock.between(origins[0], v) for v in (times.values, origins))
        coords[dim] = times
    stride = 0 if chirps.source.ragged else sizes["window"]
    joiner = _Joiner(Reader(table, "column"), edges, windows, stride, is_windowed(ds), elapsed, offsets)
    size = coords[dim].size
    values = lazy_rows(joiner, {**records, dim: size}, np.float64)
    if table.chunks is not None or values.size > _MOST_LOADED:
        values = chunked(values, chunks_of(values.sizes, _CHUNK_SAMPLES))
    result = xr.DataArray(values if values.chunks is not None else values.load())
    short = {name: v for name, v in coords.items() if v.dims == (name,) and v.chunks is None}
    others = {name: v for name, v in coords.items() if name not in short}
    result = result.assign_coords(short).assign_coords(xr.Coordinates(others, indexes={}))
    falling = times is None and is_windowed(ds) and ds.variables["window"].attrs.get("record_descending")
    return result.isel({dim: slice(None, None, -1)}) if falling else result


def _table(parts: list[xr.Variable | None], sizes: dict[str, int]) -> tuple[xr.Variable, list[int]]:
    """All that is needed of each window as one row, so that a lazy fit is computed once."""
    columns = []
    for part in filter(lambda part: part is not None, parts):
        assert part is not None
        own = {name: size for name, size in part.sizes.items() if name not in sizes} or {"column": 1}
        columns.append(part.to_base_variable().set_dims({**sizes, **own}).data.astype(np.float64))
    table = xr.Variable([*sizes, "column"], np.concatenate(columns, axis=-1))
    widths = iter(column.shape[-1] for column in columns)
    edges = np.cumsum([0 if part is None else next(widths) for part in parts])[len(PARAMETERS) - 1 :]
    return table if table.chunks is None else table.chunk({"column": -1}), edges.tolist()


# The sizes of the records' dims, their windows, the time of each one's first sample, and their coordinates.
_Records = tuple[dict[str, int], list[Windows], np.ndarray | None, dict[str, xr.Variable]]


def describe_records(ds: xr.Dataset, chirps: Chirps, sizes: dict[str, int], own_axis: bool) -> _Records:
    """The records that windows were cut from, or the traces of a ragged archive."""
    return (_ragged_records if chirps.source.ragged else _records)(ds, chirps, sizes, own_axis)


def _records(ds: xr.Dataset, chirps: Chirps, sizes: dict[str, int], own_axis: bool) -> _Records:
    """Records that share an axis."""
    attrs, interval, origin = ds.variables["window"].attrs, chirps.source.interval, chirps.origin
    samples, length = int(attrs["record_samples"]), int(attrs["samples"])
    begin = starts(per_trace(ds, "window", {"window": sizes["window"]}), samples, length, int(attrs["hop"]))
    order = np.argsort(begin, kind="stable")
    records = {name: size for name, size in sizes.items() if name != "window"}
    coords = {
        str(name): v.to_base_variable()
        for name, v in ds.coords.variables.items()
        if set(v.dims) <= set(records) and name not in ("chirp", "window", "time_origin", chirps.source.dim)
    }
    if (first := axis_start(origin)) is None:
        raise InputError("'time_origin' has lost the attribute `axis_start`, which places the windows")
    spacing = Spacing(first, attrs["record_step"], attrs["record_divisor"])
    if first.dtype.kind in "mM" and "axis_units" in origin.attrs:  # numbers that xarray has decoded
        spacing = Spacing(first, interval * 1e9)
    # One window of each record says where that began.
    units = {key: origin.attrs[key] for key in ("units", "calendar") if key in origin.attrs}
    began = origin.isel(window=order[0], missing_dims="ignore") - spacing.since_first(begin[order[0]])
    coords["time_origin"] = xr.Variable(began.dims, began.data, units)
    firsts = None if own_axis else widen(per_trace(xr.Dataset({"began": began}), "began", records))
    if own_axis:
        kept = ds.variables.get("record_time")
        time = _axis(spacing, chirps.source.dim, samples) if kept is None else kept
        coords[chirps.source.dim] = xr.Variable(chirps.source.dim, time.data, units)
    return records, [Windows(order, begin[order], length, interval, samples)], firsts, coords


def _ragged_records(ds: xr.Dataset, chirps: Chirps, sizes: dict[str, int], own_axis: bool) -> _Records:
    """The traces of a ragged archive. One that was fitted whole is its own single window."""
    extents, label = read_extents(ds, sizes), partial(per_trace, ds, sizes=sizes)
    rows = np.arange(extents.samples.size)
    record, begin, samples = rows, np.zeros_like(rows), extents.samples
    if is_windowed(ds):
        record, begin, samples = (label(name) for name in ("record", "first_sample", "record_samples"))
        if not samples.all():
            raise InputError("this result is unfinished, and some windows have no labels yet; finish the run")
    order = np.lexsort((begin, record))
    groups = np.split(order, np.flatnonzero(np.diff(record[order])) + 1)
    heads = np.array([group[0] for group in groups])
    windows = [
        Windows(group, begin[group], int(extents.samples[at]), float(extents.interval[at]), int(samples[at]))
        for group, at in zip(groups, heads, strict=True)
    ]
    records = {"trace": heads.size} if is_windowed(ds) else sizes
    firsts = sample_times(widen(label("time_origin"))[heads], extents.interval[heads], -begin[heads])
    values: dict[str, Any] = {
        str(name): label(str(name))[heads]
        for name, v in ds.variables.items()
        if v.dims and set(v.dims) <= set(sizes) and name not in VARIABLES
    }
    values |= {"n_samples": samples[heads], "time_origin": firsts}
    values.setdefault("sample_interval", label("sample_interval")[heads])
    shape, dim = tuple(records.values()), chirps.source.dim
    coords = {
        name: xr.Variable(list(records), value.reshape(shape), ds.variables[name].attrs)
        for name, value in values.items()
        if name not in records or len(records) == 1
    }
    if own_axis:
        coords[dim] = _axis(Spacing(np.zeros((), np.int64), 1), dim, int(samples.max()))
        coords[dim].attrs["units"] = "sample"
    return records, windows, firsts, coords


def _axis(spacing: Spacing, dim: str, samples: int) -> xr.Variable:
    dtype = spacing.times(np.zeros(1, np.int64)).dtype
    time = lazy_label(spacing.times, {dim: samples}, dtype)
    return time.load() if samples <= LONGEST_INDEX else chunked(time, {dim: _CHUNK_SAMPLES})
