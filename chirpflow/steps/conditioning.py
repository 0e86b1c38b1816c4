"""The one mechanism behind the conditioning steps: an operation on one trace, run on any Dataset."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol

import numpy as np
import xarray as xr

from chirpflow.steps.outputs import Source, has_current, labelled, make_room, without
from chirpflow.steps.traces import map_traces, read_signal

Read = Callable[[int, int], np.ndarray]

# These describe the samples as they were stored, not what is left of them.
_RANGE_ATTRS = ("valid_min", "valid_max", "valid_range", "actual_range")


class Operation(Protocol):
    """Work on one trace of `samples` samples, `interval` apart (in seconds, on an axis of time).

    It must pickle: a frozen dataclass of the step's options will do. Samples come as contiguous float64 in
    rising order of time, and must not be changed. NaN marks a gap, which stays NaN and never spreads.

    An operation may also have `whole(traces, interval)`, which takes short traces as the rows of an array
    and returns their results and their statistics, a row each. It then serves all traces that are held whole.
    """

    def reach(self, samples: int, interval: float) -> int:
        """How far an output sample looks to either side.

        Called before any sample is read, so this is the place to raise InputError for an unsuitable trace.
        """

    def survey(self, read: Read, samples: int, interval: float) -> np.ndarray:
        """The trace's statistics, from `read(start, stop)` in pieces of bounded size."""

    def apply(
        self, piece: np.ndarray, start: int, samples: int, interval: float, statistics: np.ndarray
    ) -> np.ndarray:
        """The result for the samples from `start` on: right everywhere but within `reach` of a cut."""


def condition(
    ds: xr.Dataset,
    step: str,
    operation: Operation,
    options: Mapping[str, Any],
    *,
    variable: str,
    dim: str,
    trend: int = 0,
    units: str | None = None,
) -> xr.Dataset:
    """`ds` with `operation` applied to each trace of the signal, in float64, and lazily if that is lazy.

    `step` and `options` are appended to the signal's attribute `conditioning`. If `trend` is not 0, the
    statistics are that many Legendre coefficients, which are added to the variable `trend`. `units` replaces
    the signal's own. Any spectrum, extrema and chirps describe the old signal, and are left out.
    """
    signal = read_signal(ds, variable, dim)
    axis, source = signal.axis, Source.of(signal)
    operation.reach(axis.size, axis.interval)
    ds = without(ds, "spectrum", "extrema", "fit", "attributes")
    rest, *statistics = map_traces(
        partial(_condition, operation=operation, interval=axis.interval, trend=trend),
        [(signal.samples, dim)],
        [(dim, "float64"), ("degree", "float64")][: 2 if trend else 1],
        {dim: axis.size, "degree": trend} if trend else {dim: axis.size},
    )
    if trend:
        ds = _with_trend(ds, statistics[0], source)
    rest = rest.isel({dim: slice(None, None, -1 if axis.descending else 1)}).transpose(*signal.samples.dims)
    rest.attrs = {key: value for key, value in signal.samples.attrs.items() if key not in _RANGE_ATTRS}
    rest.attrs["conditioning"] = json.dumps(
        [*json.loads(rest.attrs.get("conditioning", "[]")), {step: dict(options)}]
    )
    if units is not None:
        rest.attrs["units"] = units
    return ds.assign({variable: rest})


def _with_trend(ds: xr.Dataset, trend: xr.Variable, source: Source) -> xr.Dataset:
    if has_current(ds, "detrend", source):
        earlier = ds.variables["trend"]
        terms = max(trend.sizes["degree"], earlier.sizes["degree"])
        new, old = (
            part.pad(degree=(0, terms - part.sizes["degree"]), constant_values=0) for part in (trend, earlier)
        )
        trend = new + old
    return make_room(ds, "detrend").assign(labelled({"trend": trend}, source))


def _condition(traces: np.ndarray, operation: Operation, interval: float, trend: int) -> list[np.ndarray]:
    if hasattr(operation, "whole"):
        return list(operation.whole(traces, interval))[: 2 if trend else 1]
    samples = traces.shape[1]
    rest, kept = np.empty_like(traces), np.empty((len(traces), trend))
    for row, trace in enumerate(traces):
        statistics = operation.survey(partial(_cut, trace), samples, interval)
        rest[row] = operation.apply(trace, 0, samples, interval, statistics)
        if trend:
            kept[row] = statistics
    return [rest, kept] if trend else [rest]


def _cut(trace: np.ndarray, start: int, stop: int) -> np.ndarray:
    return trace[start:stop]
