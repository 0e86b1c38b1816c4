"""The `spectrum` step."""

from typing import Annotated

import xarray as xr
from pydantic import AfterValidator, Field
from pydantic_core import PydanticCustomError

from chirpflow.core.lineage import Lineage, make_room, without, without_fit
from chirpflow.core.spectra import with_spectrum
from chirpflow.core.step import Dim, Variable, checked
from chirpflow.core.traces import read_signal

# Four bins to each independent frequency are enough to difference the amplitude and the phase.
PAD = 4


def _rising(band: list[float] | None) -> list[float] | None:
    if band is not None and band[0] >= band[1]:
        raise PydanticCustomError("band", "Input should be [low, high], with low below high")
    return band


@checked
def spectrum(
    ds: xr.Dataset,
    *,
    pad: Annotated[
        int, Field(ge=1, le=1024, description="Pad each trace with zeros to this many times its length.")
    ] = PAD,
    band: Annotated[
        Annotated[list[float], Field(min_length=2, max_length=2)] | None,
        AfterValidator(_rising),
        Field(description="[low, high] in Hz, or cycles per unit of the axis. Chirps are centred inside it."),
    ] = None,
    variable: Variable = "signal",
    dim: Dim = "time",
) -> xr.Dataset:
    """Add the Fourier transform of each trace.

    `spectrum` is H(omega), the integral of f(t) exp(-j omega t) dt with t counted from `time_origin`. It lies
    along `omega`, in radians per unit of time, from zero to the Nyquist frequency or across `band`.
    That of complex samples has the negative frequencies too.

    The traces of a ragged archive share no frequencies. There `spectrum` is empty and only holds the options,
    with which `extrema` and `fit` take each trace's own transform.

    >>> ds = xr.Dataset({"signal": ("time", [2.0, 0.0, 0.0, 0.0])}, {"time": [0.0, 0.5, 1.0, 1.5]})
    >>> abs(spectrum(ds, pad=1).spectrum).values
    array([1., 1., 1.])
    """
    signal = read_signal(ds, variable, dim)
    current = Lineage.of(signal) in (Lineage.recorded(ds, step) for step in ("fit", "events"))
    ds = without(ds, "extrema") if current else without_fit(ds, "extrema")
    return with_spectrum(make_room(ds, "spectrum"), signal, pad, band)
