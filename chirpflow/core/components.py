"""Traces that share their chirps: those along a dim, or the components of each station in an archive."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from chirpflow.core.clock import Clock, in_seconds, sample_times
from chirpflow.core.lazy import Reader, chunks_of, held_like, lazy_rows, with_coords
from chirpflow.core.lineage import without_fit
from chirpflow.core.origin import with_origin
from chirpflow.core.traces import Signal, is_windowed, per_trace, read_signal
from chirpflow.core.variables import INSTRUMENT, TIMING, VARIABLES
from chirpflow.errors import InputError
from chirpflow.messages import counted

log = logging.getLogger(__name__)

_BY_STATION = ("component", "channel", "station")  # each means that, where it is not a dim
_IN_STEP = 0.05  # samples by which traces may be out of step: 4.5 degrees at half the Nyquist frequency
# A span that lacks a component is kept if it is this long, or this share of a trace that it is cut from.
_WORTH_SAMPLES, _WORTH_SHARE = 2**14, 0.1


class _Span(NamedTuple):
    """A time in which a station has the same components throughout."""

    traces: dict[str, tuple[int, int]]  # for each component: its trace, and the sample of that where it opens
    samples: int


def settle_shared(ds: xr.Dataset, options: Mapping[str, Any]) -> tuple[xr.Dataset, dict[str, Any]]:
    """The traces, laid out by station if they are an archive, and `shared` as the name of a dim."""
    if (shared := options["shared"]) is None:
        return ds, dict(options)
    signal = read_signal(ds, options["variable"], options["dim"])
    dims = [dim for dim in signal.traces.sizes if dim != "window" or not is_windowed(ds)]
    if shared in dims:
        _check_in_step(ds, signal, shared)
        return ds, dict(options)
    if shared in _BY_STATION and (own := [dim for dim in dims if dim in _BY_STATION[:2]]):
        if shared != "station":
            return settle_shared(ds, {**options, "shared": own[0]})
    elif shared in _BY_STATION and "channel" in ds.variables and ds.variables["channel"].ndim == 1:
        return _by_station(ds, signal), {**options, "shared": "component"}
    there = f"Its traces lie along {', '.join(map(repr, dims))}" if dims else "It is one trace"
    raise InputError(
        f"`shared` must be a dim of {signal.name!r}, or `component` for an archive whose traces have a "
        f"`station` and a `channel`, and not {shared!r}. {there}."
    )


def codes_of(ds: xr.Dataset, shared: str) -> xr.Variable | None:
    """The last letters of the names of the traces along `shared`, if any, as numbers for a kernel."""
    for label in (ds.variables[name] for name in (shared, "channel") if name in ds.variables):
        if label.dtype.kind in "OUT" and shared in label.dims:
            codes = [ord(str(name)[-1:].upper()[:1] or " ") for name in label.values.ravel()]
            return xr.Variable(label.dims, np.reshape(codes, label.shape))
    return None


def letters_in(codes: np.ndarray) -> np.ndarray:
    return codes.astype(np.uint32).view("U1")


def _check_in_step(ds: xr.Dataset, signal: Signal, shared: str) -> None:
    interval = signal.axis.interval or float(signal.traces.interval.min())
    for name in (name for name in TIMING if name in ds.variables and shared in ds.variables[name].dims):
        label = ds.variables[name].to_base_variable().compute().transpose(shared, ...)
        if name == "time_origin":
            apart = np.abs(Clock.of(label).between(label.values[:1], label.values)) > _IN_STEP * interval
        else:
            apart = label.values != label.values[:1]
        if apart.any():
            remedy = (
                "`shared: component` groups them by station" if "channel" in ds.variables else "Align them"
            )
            raise InputError(
                f"the traces along {shared!r} differ in {name}, so they can share no chirp. {remedy}."
            )


def _by_station(ds: xr.Dataset, signal: Signal) -> xr.Dataset:
    """`ds` along `component`, and along its own dim with one place for each span of each station."""
    listed, dim = str(ds.variables["channel"].dims[0]), signal.axis.dim
    sizes, traces = {listed: ds.sizes[listed]}, signal.traces
    if list(traces.sizes) != [listed, *["window"] * (is_windowed(ds) and listed != "window")]:
        raise InputError(f"{signal.name!r} must lie along {listed!r} alone, to be grouped by station")
    ds = with_origin(without_fit(ds, "spectrum", "extrema"), signal.axis, traces.sizes)
    origin, each = ds.variables["time_origin"].to_base_variable(), traces.count // sizes[listed]
    first = per_trace(ds, "time_origin", traces.sizes)[::each]
    lengths, intervals = traces.extents(np.arange(sizes[listed]) * each)
    spans = list(_spans(ds, sizes, Clock.of(origin).between(first.min(), first), lengths, intervals))
    letters = sorted(
        {letter for span in spans for letter in span.traces}, key=lambda c: ("ENZ".find(c) * -1, c)
    )
    if is_windowed(ds) and (short := sum(len(span.traces) < min(len(letters), 3) for span in spans)):
        log.warning(
            "A component is missing in %s. If it only begins at another time, use `chirpflow.run`: a "
            "workflow groups the stations before it cuts the windows.",
            counted(short, "window"),
        )
    if max((len(span.traces) for span in spans), default=0) < 2:
        raise InputError("no station has two components at one time and rate, so none can share a chirp")

    # A component that a span lacks has no samples, and the labels of one that it has.
    held = np.array([[letter in span.traces for span in spans] for letter in letters])
    places = [[span.traces.get(letter, min(span.traces.values())) for span in spans] for letter in letters]
    (index, skips), samples = np.moveaxis(np.array(places), -1, 0), np.array([span.samples for span in spans])
    lead = held.argmax(axis=0), np.arange(len(spans))  # each span's first component
    is_cut = bool((samples != lengths[index]).any())  # the spans have their own lengths
    labels = ds.drop_vars([signal.name, *["trend"] * is_cut], errors="ignore")
    data, coords = _regrouped(labels, xr.Variable(("component", listed), index), index[lead], held)
    coords["component"] = xr.Variable(
        "component", np.array(letters, object), VARIABLES["component"].attrs("", "")
    )
    if is_cut:
        opened = in_seconds(xr.Variable(listed, first[index[lead]], origin.attrs))
        coords |= _timing(opened, intervals[index[lead]], skips[lead], samples, listed, dim)

    given = ds.variables[signal.name]
    shape = {
        "component": len(letters),
        **traces.sizes,
        listed: len(spans),
        dim: int(samples.max()) if is_cut else given.sizes[dim],
    }
    cuts = np.stack(np.broadcast_arrays(index, skips, samples * held), axis=-1).reshape(-1, 3)
    kind = np.result_type(given.dtype, np.float32)
    values = lazy_rows(partial(_samples, Reader(given, dim), cuts, each, kind), shape, kind)
    if given.chunks is not None or not traces.ragged:  # ragged samples are mostly padding
        values = held_like(given, values, {**chunks_of(shape), "component": -1})
    values.attrs, values.encoding = given.attrs, {**given.encoding, "in_place": False, "preferred_chunks": {}}
    rest = ds.drop_dims([listed, dim] if is_cut else listed)
    return with_coords(rest.assign({signal.name: values, **data}), coords)


def _regrouped(
    ds: xr.Dataset, index: xr.Variable, leaders: np.ndarray, held: np.ndarray
) -> tuple[dict[str, xr.Variable], dict[str, xr.Variable]]:
    """The data variables and the labels of the traces at `index`, which is (component, span)."""
    listed, data, coords = str(index.dims[1]), dict[str, xr.Variable](), dict[str, xr.Variable]()
    for name, variable in ds.variables.items():
        if listed in variable.dims:
            wanted = xr.Variable(listed, leaders) if name in (listed, *INSTRUMENT, *TIMING) else index
            made = (
                variable.to_base_variable() if name in ds.data_vars else variable.to_base_variable().compute()
            )
            (data if name in ds.data_vars else coords)[str(name)] = made.isel({listed: wanted})
    for name, blank in (("channel", ""), ("trace_in_file", -1)):
        if name in coords:
            coords[name] = coords[name].copy(data=np.where(held, coords[name].values, blank))
    if listed == "window":
        coords["window"] = coords["window"].copy(data=np.arange(leaders.size))
    return data, coords


def _timing(
    opened: np.ndarray, intervals: np.ndarray, skips: np.ndarray, samples: np.ndarray, listed: str, dim: str
) -> dict[str, xr.Variable]:
    """The coordinates of ragged spans, each `skips` samples into a trace that `opened` then."""
    began = sample_times(opened, intervals, skips)
    units = {} if began.dtype.kind == "M" else {"units": "s"}
    return {
        "time_origin": xr.Variable(listed, began, {"long_name": VARIABLES["time_origin"].meaning, **units}),
        "n_samples": xr.Variable(listed, samples, {"long_name": "number of samples in the trace"}),
        "sample_interval": xr.Variable(listed, intervals, {"units": "s"}),
        dim: xr.Variable(dim, np.arange(samples.max()), {"units": "sample"}),
    }


def _spans(
    ds: xr.Dataset, sizes: dict[str, int], starts: np.ndarray, lengths: np.ndarray, intervals: np.ndarray
) -> Iterator[_Span]:
    """Each instrument's time, cut wherever one of its components begins or ends. Windows are never cut."""
    codes = [per_trace(ds, name, sizes) for name in INSTRUMENT if name in ds.variables]
    channels, instruments = per_trace(ds, "channel", sizes).astype(str), defaultdict(list)
    for trace, channel in enumerate(channels):
        place = (round(starts[trace] / intervals[trace]), lengths[trace]) if is_windowed(ds) else ()
        instruments[*(code[trace] for code in codes), channel[:-1], f"{intervals[trace]:.5g}", place].append(
            trace
        )
    left_out, worst = 0, 0.0
    for own in map(np.array, instruments.values()):
        wanted = len({channel[-1:] for channel in channels[own]})
        places = (starts[own] - starts[own].min()) / intervals[own]
        # Traces that touch are counted from the first of them, since the clock may have slipped in a gap.
        order = np.argsort(places, kind="stable")
        ends = np.maximum.accumulate((places + lengths[own])[order])
        for run in np.split(order, np.flatnonzero(places[order][1:] > ends[:-1] - 0.5) + 1):
            exact, traces = places[run] - places[run[0]], own[run]
            first = np.rint(exact).astype(np.int64)
            for low, high in pairwise(np.unique([first, first + lengths[traces]]).tolist()):
                within = np.flatnonzero((first <= low) & (high <= first + lengths[traces]))[::-1]
                span = _Span(
                    {channels[traces[k]][-1:]: (traces[k], low - first[k]) for k in within}, high - low
                )
                worst = max(worst, np.ptp((exact - first)[within]))
                least = min(_WORTH_SAMPLES, _WORTH_SHARE * lengths[traces[within]].min())
                kept = len(span.traces) == wanted or span.samples >= least
                left_out += span.samples * (within.size - kept * len(span.traces))
                if kept:
                    yield span
    if left_out:
        log.warning(
            "Left out: %s, in scraps that another component lacks or that one has twice.",
            counted(int(left_out), "sample"),
        )
    if worst > _IN_STEP:
        log.warning(
            "A station's components are up to %.2f samples out of step, which shifts their phases.", worst
        )


def _samples(
    read: Reader, cuts: np.ndarray, each: int, kind: np.dtype, rows: np.ndarray, start: int, stop: int
) -> np.ndarray:
    """`cuts` has a row for every `each` of these: the trace, its first sample, and how many it gives."""
    values, (traces, skips, samples) = np.full((rows.size, stop - start), np.nan, kind), cuts[rows // each].T
    for skip, end in np.unique([skips, np.minimum(samples, stop)], axis=1).T.tolist():
        if end > start:
            like = (skips == skip) & (np.minimum(samples, stop) == end)
            values[like, : end - start] = read(
                traces[like] * each + rows[like] % each, skip + start, skip + end
            )
    return values
