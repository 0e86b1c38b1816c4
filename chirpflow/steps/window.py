"""The `window` step."""

from dataclasses import replace
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import AfterValidator, Field, ValidationInfo
from pydantic_core import PydanticCustomError

from chirpflow.core.lineage import Lineage, has_current, labelled, without_fit, without_stale_trend
from chirpflow.core.step import Dim, Variable, checked
from chirpflow.core.traces import is_windowed, read_signal
from chirpflow.core.variables import VARIABLES
from chirpflow.core.windows import in_windows
from chirpflow.errors import InputError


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
    lineage = Lineage.of(signal)
    ds = without_stale_trend(without_fit(ds, "spectrum", "extrema"), signal)
    # The trend keeps the units that the signal had then, which `whiten` may have changed.
    before = replace(lineage, units=(Lineage.recorded(ds, "detrend") or lineage).units)
    if has_current(ds, "detrend", before):
        trend = labelled({"record_trend": ds.variables["trend"]}, before)
        ds = ds.drop_vars("trend").assign(trend).rename_dims(degree="record_degree")
    return in_windows(ds, signal, length, overlap)
