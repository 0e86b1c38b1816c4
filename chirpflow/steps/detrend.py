"""The `detrend` step."""

from functools import partial
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from chirpflow.errors import InputError
from chirpflow.steps.declaration import Dim, Variable, checked
from chirpflow.steps.outputs import Source, has_current, labelled, layout, make_room, without
from chirpflow.steps.traces import map_traces, read_signal

# These describe the samples as they were stored, not what is left of them.
_RANGE_ATTRS = ("valid_min", "valid_max", "valid_range", "actual_range")


@checked
def detrend(
    ds: xr.Dataset,
    *,
    degree: Annotated[int, Field(ge=0, description="Degree of the polynomial: 0 removes the mean.")] = 1,
    variable: Variable = "signal",
    dim: Dim = "time",
) -> xr.Dataset:
    """Subtract the least-squares polynomial from each trace.

    The signal is replaced, in float64. `trend` holds the Legendre coefficients of all that has been removed,
    on an axis that runs from -1 at the earliest sample to 1 at the latest. Any spectrum, extrema and chirps
    describe the old signal, and are left out of the result.

    >>> ds = xr.Dataset({"signal": ("time", [1.0, 3.0, 5.0])})
    >>> out = detrend(ds)
    >>> out.signal.values, out.trend.values.round(12)
    (array([0., 0., 0.]), array([3., 2.]))
    """
    from chirpflow.kernels.conditioning.trend import highest_degree, remove_trend

    signal = read_signal(ds, variable, dim)
    axis, source = signal.axis, Source.of(signal)
    if degree > highest_degree(axis.size):
        raise InputError(
            f"detrend: {axis.size} samples do not determine a polynomial of degree {degree}; "
            f"the most they allow is {highest_degree(axis.size)}"
        )
    earlier = ds.variables["trend"] if has_current(ds, "detrend", source) else None
    ds = make_room(without(ds, "spectrum", "extrema", "fit", "attributes"), "detrend")
    dtype = signal.samples.dtype
    rest, trend = map_traces(
        partial(
            remove_trend, degree=degree, precision=float(np.finfo(dtype).eps) if dtype.kind == "f" else 0
        ),
        [(signal.samples, dim)],
        [(dim, "float64"), *layout(["trend"])],
        {dim: axis.size, "degree": degree + 1},
    )
    if earlier is not None:
        terms = max(degree + 1, earlier.sizes["degree"])
        new, old = (
            part.pad(degree=(0, terms - part.sizes["degree"]), constant_values=0) for part in (trend, earlier)
        )
        trend = new + old
    rest = rest.isel({dim: slice(None, None, -1 if axis.descending else 1)}).transpose(*signal.samples.dims)
    rest.attrs = {key: value for key, value in signal.samples.attrs.items() if key not in _RANGE_ATTRS}
    return ds.assign({variable: rest, **labelled({"trend": trend}, source)})
