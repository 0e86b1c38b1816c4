"""The `bandpass` step."""

from typing import Annotated

import xarray as xr
from pydantic import AfterValidator, Field, ValidationInfo
from pydantic_core import PydanticCustomError

from chirpflow.core.conditioning import condition
from chirpflow.core.step import checked
from chirpflow.core.traces import read_signal


def _makes_a_band(high: float | None, info: ValidationInfo) -> float | None:
    if "low" not in info.data:  # it has been refused already
        return high
    low = info.data["low"]
    if not (high or low):
        raise PydanticCustomError("band", "Input should have an edge: a high or a low that is not 0")
    if high is not None and low is not None and low >= high:
        raise PydanticCustomError("band", f"Input should be greater than low, which is {low:g}")
    return high


@checked
def bandpass(
    ds: xr.Dataset,
    *,
    low: float | None = None,
    high: Annotated[float | None, AfterValidator(_makes_a_band), Field(validate_default=True)] = None,
    variable: str = "signal",
    dim: str = "time",
) -> xr.Dataset:
    """Keep the frequencies between two edges, without shifting anything in time.

    The response is that of a fourth-order Butterworth filter run forwards and backwards. It halves the
    amplitude at each edge, and falls by 48 dB an octave beyond. See docs/conditioning.md.

    On complex samples the two edges are signed: `low=-3, high=5` keeps -3 to 5 Hz. One edge alone acts on
    both sides of zero.

    Parameters
    ----------
    ds : xarray.Dataset
        The traces, as `open_signals` gives them.
    low : float, optional
        The lower edge in Hz, or in cycles per unit of an axis that is not time. Leave it out, or give 0, for
        a low-pass filter.
    high : float, optional
        The upper edge, in the same unit and below the Nyquist frequency. Leave it out for a high-pass filter.
        At least one edge is needed.
    variable : str
        The variable that holds the signal.
    dim : str
        The dim along which the signal is sampled.

    Returns
    -------
    xarray.Dataset
        `ds` with the filtered signal, in float64.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import chirpflow
    >>> t = np.arange(1000) / 100
    >>> slow, fast = np.sin(2 * np.pi * t), np.sin(2 * np.pi * 20 * t)
    >>> out = chirpflow.bandpass(xr.Dataset({"signal": ("time", slow + fast)}, {"time": t}), low=5)
    >>> bool(abs(out.signal - fast).max() < 0.01)
    True
    """
    from chirpflow.kernels.conditioning.filters import Bandpass

    options = {"low": low, "high": high}
    operation = Bandpass(low, high, read_signal(ds, variable, dim).iq)
    return condition(ds, "bandpass", operation, options, variable=variable, dim=dim)
