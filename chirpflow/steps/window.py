"""The `window` step."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import AfterValidator, Field, ValidationInfo
from pydantic_core import PydanticCustomError

from chirpflow.core.clock import widen
from chirpflow.core.lazy import PIECE, chunked, chunks_of, held_like, lazy_label, lazy_rows
from chirpflow.core.lineage import Lineage, has_current, labelled, noted, without, without_stale_trend
from chirpflow.core.origin import is_windowed, with_origin
from chirpflow.core.ragged import per_trace, sample_times
from chirpflow.core.rows import Reader
from chirpflow.core.spacing import Spacing, find_spacing, rounded
from chirpflow.core.step import Dim, Variable, checked
from chirpflow.core.traces import Signal, read_signal
from chirpflow.core.variables import VARIABLES
from chirpflow.core.windows import Cuts, Cutter
from chirpflow.errors import InputError

log = logging.getLogger(__name__)

# An interval that is worked out from two times has this many digits free of their rounding.
_INTERVAL_DIGITS = 14


def _below_length(overlap: float, info: ValidationInfo) -> float:
    if overlap >= info.data.get("length", np.inf):
        raise PydanticCustomError("overlap", "Input should be less than length, and in the same unit")
    return overlap


@checked
def window(
    ds: xr.Dataset,
    *,
    length: Annotated[
        float,
        Field(gt=0, description="Length of a window: in seconds, or the unit of an axis that is not time."),
    ],
    overlap: Annotated[
        float,
        Field(ge=0, description="How much of it the next window shares, in the same unit."),
        AfterValidator(_below_length),
    ] = 0.0,
    variable: Variable = "signal",
    dim: Dim = "time",
) -> xr.Dataset:
    """Cut each trace into windows along a new dim `window`, which later steps treat as traces.

    `dim` then counts from each window's first sample, whose own time is `time_origin`. The last window ends
    at the last sample, and a trace shorter than `length` is one window. `own_start` and `own_stop` share the
    record out among the windows that have no gap. In a ragged archive, `window` replaces the traces' dim, and
    each window has the labels of its trace. Nothing is read until it is needed, but for the time axis.

    >>> out = window(xr.Dataset({"signal": ("time", np.arange(9))}), length=4, overlap=1)
    >>> out.signal.values.tolist(), out.time_origin.values.tolist()
    ([[0, 1, 2, 3], [3, 4, 5, 6], [5, 6, 7, 8]], [0, 3, 5])
    """
    signal = read_signal(ds, variable, dim)
    if is_windowed(ds):
        raise InputError("the signal has been cut into windows already")
    for name, declared in VARIABLES.items():
        if declared.step == "window" and (taken := {name, *declared.dims} & {*ds.variables, *ds.dims}):
            raise InputError(f"`window` needs the name {min(taken)!r}, which the input has; rename it")
    source = Lineage.of(signal)
    signal.check(ds, partial(_in_samples, length, overlap, source.unit))
    ds = without_stale_trend(without(ds, "spectrum", "extrema", "fit", "attributes"), signal)
    # The trend keeps the units that the signal had then, which `whiten` may have changed.
    before = replace(source, units=(Lineage.recorded(ds, "detrend") or source).units)
    if has_current(ds, "detrend", before):
        trend = labelled({"record_trend": ds.variables["trend"]}, before)
        ds = ds.drop_vars("trend").assign(trend).rename_dims(degree="record_degree")

    cuts = _cuts(signal, length, overlap)
    along = [str(name) for name, other in ds.variables.items() if dim in other.dims]
    if lost := [name for name in along if name not in (variable, dim)]:
        log.warning("`window` leaves out %s, along %r.", ", ".join(map(repr, lost)), dim)
    if signal.ragged:
        sizes, labels = {"window": int(cuts.firsts[-1])}, _flat_labels(ds.drop_vars(along), signal, cuts)
    else:
        sizes = {**signal.sizes, "window": int(cuts.firsts[1])}
        labels = _labels(with_origin(ds, signal.axis, signal.traces), along, signal, cuts)

    samples, longest = signal.samples, int(cuts.length.max())
    cutter = Cutter(
        cuts, Reader(samples, dim), np.result_type(samples.dtype, "f4" if signal.ragged else bool)
    )
    chunks = chunks_of(sizes, PIECE // longest)
    cut = held_like(samples, lazy_rows(cutter.samples, {**sizes, dim: longest}, cutter.dtype), chunks)
    cut.attrs = noted(samples.attrs, "window", {"length": length, "overlap": overlap})
    spans = {
        name: held_like(samples, lazy_label(partial(cutter.span, end), sizes, np.float64), chunks)
        for end, name in enumerate(["own_start", "own_stop"])
    }
    return labels.assign({variable: cut, **labelled(spans, source)})


def _in_samples(length: float, overlap: float, unit: str, samples: int, interval: float) -> tuple[int, int]:
    """The length of a window and the hop to the next."""
    # Halves round up, even if the interval's last digit makes them fall short.
    size, hop = (int(min(span / interval, 2.0**60) + 0.500001) for span in (length, length - overlap))
    apart = f"the samples are {interval:.6g}{'' if unit == '1' else ' ' + unit} apart"
    if size < 2 <= samples:
        raise InputError(f"window: length={length:g} holds fewer than two samples: {apart}")
    if hop < 1 and size < samples:
        raise InputError(f"window: overlap={overlap:g} leaves no sample between two windows: {apart}")
    return max(size, 1), max(hop, 1)


def _cuts(signal: Signal, length: float, overlap: float) -> Cuts:
    extents = signal.extents
    if not extents.samples.size:
        raise InputError(f"there are no traces in {signal.name!r} to cut into windows")
    size, hop, interval = (np.empty(extents.samples.size, kind) for kind in ("i8", "i8", "f8"))
    for places, samples, own in extents.groups(np.arange(size.size)):
        size[places], hop[places] = _in_samples(length, overlap, "", samples, own)
        interval[places] = rounded(own, _INTERVAL_DIGITS)
    return Cuts.of(extents.samples, size, hop, interval)


def _labels(ds: xr.Dataset, along: list[str], signal: Signal, cuts: Cuts) -> xr.Dataset:
    """All but the samples, where every trace has the same windows."""
    axis, count, length = signal.axis, int(cuts.firsts[1]), int(cuts.length[0])
    spacing, times = find_spacing(ds, axis)
    own = ds.variables["time_origin"]
    sizes = {dim: size for dim, size in signal.sizes.items() if dim in own.dims}
    firsts = widen(per_trace(ds, "time_origin", sizes))
    origin = _label(partial(_origins, firsts, spacing, cuts, count), {**sizes, "window": count}, signal)
    origin.attrs = dict(own.attrs)
    numbers = _label(np.asarray, {"window": count}, signal)
    numbers.attrs = VARIABLES["window"].attrs("", "") | {
        "samples": length,
        "hop": int(cuts.hop[0]),
        "record_samples": axis.size,
        "record_step": spacing.step,
        "record_divisor": spacing.divisor,
        "record_descending": int(axis.descending),
    }
    time = xr.Variable(axis.dim, np.arange(length) * cuts.interval[0], {"units": axis.clock.unit})
    time.attrs["long_name"] = "time since the window's first sample"
    coords = {"window": numbers, axis.dim: time, "time_origin": origin}
    if times is not None:
        attrs = {**axis.start.attrs, "long_name": VARIABLES["record_time"].meaning}
        coords["record_time"] = xr.Variable("record_time", times, attrs)
    return _with_coords(ds.drop_vars([*along, "time_origin"]), coords)


def _origins(firsts: np.ndarray, spacing: Spacing, cuts: Cuts, count: int, rows: np.ndarray) -> np.ndarray:
    return np.asarray(firsts[rows // count] + spacing.since_first(cuts.start(rows % count)))


def _flat_labels(ds: xr.Dataset, signal: Signal, cuts: Cuts) -> xr.Dataset:
    """All but the samples, for a ragged archive: each window has what its trace had."""
    sizes, dim = {"window": int(cuts.firsts[-1])}, signal.axis.dim
    own = {str(name): v for name, v in ds.variables.items() if set(v.dims) & set(signal.traces)}
    made = {}
    for name, variable in own.items():
        if name == "record_trend":
            read = partial(_repeated_terms, Reader(variable, "record_degree"), cuts)
            terms = lazy_rows(read, {**sizes, "record_degree": variable.sizes["record_degree"]}, np.float64)
            made[name] = held_like(variable, terms, {"window": PIECE // terms.shape[1]})
        elif set(variable.dims) <= set(signal.traces):
            made[name] = _label(partial(_repeated, per_trace(ds, name, signal.sizes), cuts), sizes, signal)
        else:
            log.warning("`window` leaves out %r, along %s.", name, variable.dims)
            continue
        made[name].attrs = dict(variable.attrs)
    first, interval = (per_trace(ds, name, signal.sizes) for name in ("time_origin", "sample_interval"))
    labels: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "window": np.asarray,
        "record": cuts.record,
        "record_samples": partial(_repeated, cuts.samples, cuts),
        "first_sample": cuts.start,
        "n_samples": partial(_repeated, cuts.length, cuts),
        "sample_interval": partial(_repeated, cuts.interval, cuts),
        "time_origin": partial(_flat_origins, widen(first), interval, cuts),
    }
    for name, label in labels.items():
        made[name] = _label(label, sizes, signal)
        made[name].attrs = dict(ds[name].attrs) if name in ds.variables else VARIABLES[name].attrs("", "")
    made[dim] = xr.Variable(dim, np.arange(cuts.length.max()), {"units": "sample"})
    data = {name: made.pop(name) for name in list(made) if name in ds.data_vars and name not in labels}
    return _with_coords(ds.drop_vars({*own, *labels} & set(ds.variables)).assign(data), made)


def _repeated(values: np.ndarray, cuts: Cuts, windows: np.ndarray) -> np.ndarray:
    return np.asarray(values[cuts.record(windows)])


def _repeated_terms(read: Reader, cuts: Cuts, windows: np.ndarray, start: int, stop: int) -> np.ndarray:
    return read(cuts.record(windows), start, stop)


def _flat_origins(first: np.ndarray, interval: np.ndarray, cuts: Cuts, windows: np.ndarray) -> np.ndarray:
    at = cuts.record(windows)
    return sample_times(first[at], interval[at], cuts.start(windows))


def _label(values: Callable[[np.ndarray], np.ndarray], sizes: dict[str, int], signal: Signal) -> xr.Variable:
    """A value for each window, by its number. A long list of them is left to be worked out on demand."""
    label = lazy_label(values, sizes, values(np.zeros(1, np.int64)).dtype)
    if label.size <= PIECE:
        return label.load()
    return label if signal.samples.chunks is None else chunked(label, chunks_of(sizes))


def _with_coords(ds: xr.Dataset, coords: dict[str, xr.Variable]) -> xr.Dataset:
    """An index is held in memory, so only a short dim gets one."""
    short = {
        name: v for name, v in coords.items() if v.dims == (name,) and (name != "window" or v.size <= PIECE)
    }
    others = {name: variable for name, variable in coords.items() if name not in short}
    return ds.assign_coords(short).assign_coords(xr.Coordinates(others, indexes={}))
