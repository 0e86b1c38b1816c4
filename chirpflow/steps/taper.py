"""The `taper` step."""

from typing import Annotated

import xarray as xr
from pydantic import Field

from chirpflow.core.conditioning import condition
from chirpflow.core.step import Dim, Variable, checked


@checked
def taper(
    ds: xr.Dataset,
    *,
    fraction: Annotated[
        float, Field(gt=0, le=0.5, description="Share of the trace that is faded at each end.")
    ] = 0.05,
    variable: Variable = "signal",
    dim: Dim = "time",
) -> xr.Dataset:
    """Fade each trace to zero at its ends and beside its gaps.

    The ramps are half a cosine, which makes a Tukey window. The signal is replaced, in float64. An offset
    is faded too, and so becomes a signal: `detrend` first.

    >>> taper(xr.Dataset({"signal": ("time", [1, 2, 3, 4, 5])}), fraction=0.5).signal.values.round(12)
    array([0., 1., 3., 2., 0.])
    """
    from chirpflow.kernels.conditioning.filters import Taper

    return condition(ds, "taper", Taper(fraction), {"fraction": fraction}, variable=variable, dim=dim)
