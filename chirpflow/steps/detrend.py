"""The `detrend` step."""

from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from chirpflow.core.conditioning import condition
from chirpflow.core.step import checked
from chirpflow.core.traces import is_ragged, require_dataset


@checked
def detrend(
    ds: xr.Dataset, *, degree: Annotated[int, Field(ge=0)] = 1, variable: str = "signal", dim: str = "time"
) -> xr.Dataset:
    """Subtract the least-squares polynomial from each trace.

    Gaps stay NaN, and one polynomial is fitted across them. See docs/conditioning.md.

    Parameters
    ----------
    ds : xarray.Dataset
        The traces, as `open_signals` gives them.
    degree : int
        The degree of the polynomial. 0 removes the mean, and 1 a straight line.
    variable : str
        The variable that holds the signal.
    dim : str
        The dim along which the signal is sampled.

    Returns
    -------
    xarray.Dataset
        `ds` with the detrended signal, in float64, and `trend`. That holds the Legendre coefficients of all
        that has been removed, on an axis that runs from -1 at the earliest sample to 1 at the latest. Any
        spectrum, extrema and chirps are left out, since they describe the old signal.

    Examples
    --------
    >>> import xarray as xr
    >>> import chirpflow
    >>> out = chirpflow.detrend(xr.Dataset({"signal": ("time", [1.0, 3.0, 5.0])}))
    >>> out.signal.values, out.trend.values.round(12)
    (array([0., 0., 0.]), array([3., 2.]))
    """
    from chirpflow.kernels.conditioning.trend import Detrend

    require_dataset(ds)
    rounded = variable in ds.data_vars and ds.variables[variable].dtype.kind in "fc"
    precision = float(np.finfo(ds.variables[variable].dtype).eps) if rounded else 0.0
    # A scrap of a few samples between two gaps must not hold up a whole archive.
    operation = Detrend(degree, precision, lenient=is_ragged(ds, dim))
    return condition(
        ds,
        "detrend",
        operation,
        {"degree": degree},
        variable=variable,
        dim=dim,
        trend=degree + 1,
        by_parts=True,
    )
