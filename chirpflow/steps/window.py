"""The `window` step."""

from dataclasses import replace
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import AfterValidator, Field, ValidationInfo
from pydantic_core import PydanticCustomError

from chirpflow.core.lineage import Lineage, has_current, labelled, without_fit, without_stale_trend
from chirpflow.core.step import Positive, checked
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
    length: Positive,
    overlap: Annotated[float, Field(ge=0), AfterValidator(_below_length)] = 0.0,
    variable: str = "signal",
    dim: str = "time",
) -> xr.Dataset:
    """Cut a long record into windows, which later steps treat as traces.

    The last window ends at the last sample, and a record shorter than `length` is one window. Only the time
    axis is read at once. See docs/records.md.

    Parameters
    ----------
    ds : xarray.Dataset
        The records, as `open_signals` gives them.
    length : float
        The length of a window in seconds, or in the unit of an axis that is not time. It is rounded to whole
        samples.
    overlap : float
        How much of a window the next one shares, in the same unit. It must be less than `length`. Make it
        longer than an arrival or a pulse, so that some window holds each one whole.
    variable : str
        The variable that holds the signal.
    dim : str
        The dim along which the signal is sampled.

    Returns
    -------
    xarray.Dataset
        The signal along a new dim `window`. Its time counts from each window's first sample, whose place in
        the record is `time_origin`. `own_start` and `own_stop` share the record out among the windows that
        have no gap. In a ragged archive, `window` replaces the dim of the records, and each window has the
        labels of its record.

    Examples
    --------
    >>> import xarray as xr
    >>> import chirpflow
    >>> out = chirpflow.window(xr.Dataset({"signal": ("time", range(9))}), length=4, overlap=1)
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
