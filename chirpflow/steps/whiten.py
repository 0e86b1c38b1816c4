"""The `whiten` step."""

import xarray as xr

from chirpflow.core.conditioning import condition
from chirpflow.core.step import Positive, checked


@checked
def whiten(
    ds: xr.Dataset, *, segment: Positive | None = None, variable: str = "signal", dim: str = "time"
) -> xr.Dataset:
    """Flatten the spectrum of each trace's noise, without shifting anything in time.

    The noise's spectrum is estimated from the trace itself, as a mean over segments that leaves the loud ones
    out. See docs/conditioning.md.

    Parameters
    ----------
    ds : xarray.Dataset
        The traces, as `open_signals` gives them.
    segment : float, optional
        The length of a segment in seconds, or in the unit of an axis that is not time. A longer one resolves
        narrower spectral lines. By default it is chosen from the trace's length.
    variable : str
        The variable that holds the signal.
    dim : str
        The dim along which the signal is sampled.

    Returns
    -------
    xarray.Dataset
        `ds` with the whitened signal, in float64. It has no unit: its noise has a standard deviation of 1.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import chirpflow
    >>> walk = 1e-21 * np.random.default_rng(0).standard_normal(20000).cumsum()
    >>> out = chirpflow.whiten(xr.Dataset({"signal": ("time", walk)}))
    >>> print(f"{out.signal.std():.1f}")
    1.0
    """
    from chirpflow.kernels.conditioning.noise import Whiten

    return condition(
        ds, "whiten", Whiten(segment), {"segment": segment}, variable=variable, dim=dim, units="1"
    )
