"""The `denoise` step."""

from typing import Annotated

import xarray as xr
from pydantic import Field

from chirpflow.core.conditioning import condition
from chirpflow.core.step import Dim, Variable, checked
from chirpflow.core.traces import read_signal


@checked
def denoise(
    ds: xr.Dataset,
    *,
    noise_level: Annotated[
        Annotated[float, Field(ge=0)] | None,
        Field(description="Standard deviation of the noise, in the signal's unit. null to estimate it."),
    ] = None,
    variable: Variable = "signal",
    dim: Dim = "time",
) -> xr.Dataset:
    """Remove white noise from each trace by basis pursuit.

    The signal is replaced, in float64. The two parts of complex samples are denoised separately.

    Notes
    -----
    With x the trace less its mean and F a union of five local cosine bases, the result is that mean plus F c
    for the c that minimises

        |x - F c|^2 / 2 + 2.5 noise_level |c|_1

    Examples
    --------
    >>> import numpy as np
    >>> n = np.arange(-1024, 1024)
    >>> pulse = np.exp(-((n / 200) ** 2)) * np.cos(0.3 * n)
    >>> noisy = pulse + 0.2 * np.random.default_rng(0).standard_normal(n.size)
    >>> bool((denoise(xr.Dataset({"signal": ("time", noisy)})).signal - pulse).std() < 0.1)
    True
    """
    from chirpflow.kernels.conditioning.denoise import Denoise

    options = {"noise_level": noise_level}
    a_part = noise_level and noise_level / (2**0.5 if read_signal(ds, variable, dim).iq else 1)
    return condition(ds, "denoise", Denoise(a_part), options, variable=variable, dim=dim, by_parts=True)
