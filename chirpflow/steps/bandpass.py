"""The `bandpass` step."""

from typing import Annotated

import xarray as xr
from pydantic import AfterValidator, Field, ValidationInfo
from pydantic_core import PydanticCustomError

from chirpflow.core.conditioning import condition
from chirpflow.core.step import Dim, Variable, checked


def _makes_a_band(high: float | None, info: ValidationInfo) -> float | None:
    if "low" not in info.data:  # it has been refused already
        return high
    low = info.data["low"]
    if high is None and not low:
        raise PydanticCustomError("band", "Input should have an edge: high, or a low above 0")
    if high is not None and low is not None and low >= high:
        raise PydanticCustomError("band", f"Input should be greater than low, which is {low:g}")
    return high


@checked
def bandpass(
    ds: xr.Dataset,
    *,
    low: Annotated[
        Annotated[float, Field(ge=0)] | None,
        Field(
            description="Lower edge in Hz, or cycles per unit of the axis. null or 0 for a low-pass filter."
        ),
    ] = None,
    high: Annotated[
        Annotated[float, Field(gt=0)] | None,
        AfterValidator(_makes_a_band),
        Field(validate_default=True, description="Upper edge, below Nyquist. null for a high-pass filter."),
    ] = None,
    variable: Variable = "signal",
    dim: Dim = "time",
) -> xr.Dataset:
    """Keep the frequencies between two edges, without shifting anything in time.

    The response is that of a fourth-order Butterworth filter run forwards and backwards: no phase, half the
    amplitude at each edge, and 48 dB less for each octave beyond. The signal is replaced, in float64.

    >>> import numpy as np
    >>> t = np.arange(1000) / 100
    >>> slow, fast = np.sin(2 * np.pi * t), np.sin(2 * np.pi * 20 * t)
    >>> out = bandpass(xr.Dataset({"signal": ("time", slow + fast)}, {"time": t}), low=5)
    >>> bool(abs(out.signal - fast).max() < 0.01)
    True
    """
    from chirpflow.kernels.conditioning.filters import Bandpass

    options = {"low": low, "high": high}
    return condition(ds, "bandpass", Bandpass(low, high), options, variable=variable, dim=dim)
