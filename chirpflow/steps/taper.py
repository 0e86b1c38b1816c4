"""The `taper` step."""

from typing import Annotated

import xarray as xr
from pydantic import Field

from chirpflow.core.conditioning import condition
from chirpflow.core.step import checked


@checked
def taper(
    ds: xr.Dataset,
    *,
    fraction: Annotated[float, Field(gt=0, le=0.5)] = 0.05,
    variable: str = "signal",
    dim: str = "time",
) -> xr.Dataset:
    """Fade each trace to zero at its ends and beside its gaps.

    The ramps are half a cosine, which makes a Tukey window. Use `detrend` first: an offset is faded too, and
    then looks like a signal. See docs/conditioning.md.

    Parameters
    ----------
    ds : xarray.Dataset
        The traces, as `open_signals` gives them.
    fraction : float
        The share of the trace that is faded at each end, up to 0.5.
    variable : str
        The variable that holds the signal.
    dim : str
        The dim along which the signal is sampled.

    Returns
    -------
    xarray.Dataset
        `ds` with the tapered signal, in float64.

    Examples
    --------
    >>> import xarray as xr
    >>> import chirpflow
    >>> out = chirpflow.taper(xr.Dataset({"signal": ("time", [1, 2, 3, 4, 5])}), fraction=0.5)
    >>> out.signal.values.round(12)
    array([0., 1., 3., 2., 0.])
    """
    from chirpflow.kernels.conditioning.filters import Taper

    return condition(ds, "taper", Taper(fraction), {"fraction": fraction}, variable=variable, dim=dim)
