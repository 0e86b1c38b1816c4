"""The `denoise` step."""

from typing import Annotated

import xarray as xr
from pydantic import Field

from chirpflow.core.conditioning import condition
from chirpflow.core.step import checked
from chirpflow.core.traces import read_signal


@checked
def denoise(
    ds: xr.Dataset,
    *,
    noise_level: Annotated[float, Field(ge=0)] | None = None,
    variable: str = "signal",
    dim: str = "time",
) -> xr.Dataset:
    """Remove white noise from each trace by basis pursuit.

    It prepares a trace for the methods `pointwise` and `l2`. The default method does not need it. The two
    parts of complex samples are denoised separately. See docs/conditioning.md.

    Parameters
    ----------
    ds : xarray.Dataset
        The traces, as `open_signals` gives them.
    noise_level : float, optional
        The standard deviation of the noise, in the signal's unit. By default it is estimated for each trace.
    variable : str
        The variable that holds the signal.
    dim : str
        The dim along which the signal is sampled.

    Returns
    -------
    xarray.Dataset
        `ds` with the denoised signal, in float64.

    Notes
    -----
    With x the trace less its mean and F a union of five local cosine bases, the result is that mean plus F c
    for the c that minimises

        |x - F c|^2 / 2 + 2.5 noise_level |c|_1

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import chirpflow
    >>> n = np.arange(-1024, 1024)
    >>> wave = np.exp(-((n / 200) ** 2)) * np.cos(0.3 * n)
    >>> noisy = wave + 0.2 * np.random.default_rng(0).standard_normal(n.size)
    >>> out = chirpflow.denoise(xr.Dataset({"signal": ("time", noisy)}))
    >>> bool((out.signal - wave).std() < 0.1)
    True
    """
    from chirpflow.kernels.conditioning.denoise import Denoise

    options = {"noise_level": noise_level}
    a_part = noise_level and noise_level / (2**0.5 if read_signal(ds, variable, dim).iq else 1)
    return condition(ds, "denoise", Denoise(a_part), options, variable=variable, dim=dim, by_parts=True)
