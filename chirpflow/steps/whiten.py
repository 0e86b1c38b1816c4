"""The `whiten` step."""

from typing import Annotated

import xarray as xr
from pydantic import Field

from chirpflow.core.conditioning import condition
from chirpflow.core.step import Dim, Variable, checked


@checked
def whiten(
    ds: xr.Dataset,
    *,
    segment: Annotated[
        Annotated[float, Field(gt=0)] | None,
        Field(
            description="Seconds in each segment of the spectrum's estimate. null to choose from the trace."
        ),
    ] = None,
    variable: Variable = "signal",
    dim: Dim = "time",
) -> xr.Dataset:
    """Flatten the spectrum of each trace's noise, without shifting anything in time.

    The spectrum is the trace's own, averaged over segments with the events left out. The signal is replaced,
    in float64 and without a unit: its noise has a standard deviation of 1.

    >>> import numpy as np
    >>> walk = 1e-21 * np.random.default_rng(0).standard_normal(20000).cumsum()
    >>> print(f"{whiten(xr.Dataset({'signal': ('time', walk)})).signal.std():.1f}")
    1.0
    """
    from chirpflow.kernels.conditioning.noise import Whiten

    return condition(
        ds, "whiten", Whiten(segment), {"segment": segment}, variable=variable, dim=dim, units="1"
    )
