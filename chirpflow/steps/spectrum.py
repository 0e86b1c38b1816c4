"""The `spectrum` step."""

from typing import Annotated

import xarray as xr
from pydantic import AfterValidator, Field
from pydantic_core import PydanticCustomError

from chirpflow.core.lineage import Lineage, make_room, without, without_fit
from chirpflow.core.spectra import with_spectrum
from chirpflow.core.step import Pair, checked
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
    pad: Annotated[int, Field(ge=1, le=1024)] = PAD,
    band: Annotated[Pair | None, AfterValidator(_rising)] = None,
    variable: str = "signal",
    dim: str = "time",
) -> xr.Dataset:
    """Add the Fourier transform of each trace.

    `fit` does not need this step. Use it to look at the spectrum, or to keep the chirps within a band.

    Parameters
    ----------
    ds : xarray.Dataset
        The traces, as `open_signals` gives them.
    pad : int
        Each trace is padded with zeros to this many times its length, from 1 to 1024.
    band : list of two floats, optional
        The lowest and highest frequency in Hz, or in cycles per unit of an axis that is not time. A later
        `fit` centres its chirps inside this band. By default it runs up to the Nyquist frequency.
    variable : str
        The variable that holds the signal.
    dim : str
        The dim along which the signal is sampled.

    Returns
    -------
    xarray.Dataset
        `ds` with `spectrum` along `omega`, which is in radians per unit of time. Complex samples have
        negative frequencies too.

    Notes
    -----
    `spectrum` is H(omega), the integral of f(t) exp(-j omega t) dt, with t counted from `time_origin`.

    The traces of a ragged archive share no frequencies. There `spectrum` is empty and only holds the options,
    with which `extrema` and `fit` take each trace's own transform.

    Examples
    --------
    >>> import xarray as xr
    >>> import chirpflow
    >>> ds = xr.Dataset({"signal": ("time", [2.0, 0.0, 0.0, 0.0])}, {"time": [0.0, 0.5, 1.0, 1.5]})
    >>> abs(chirpflow.spectrum(ds, pad=1).spectrum).values
    array([1., 1., 1.])
    """
    signal = read_signal(ds, variable, dim)
    current = Lineage.of(signal) in (Lineage.recorded(ds, step) for step in ("fit", "events"))
    ds = without(ds, "extrema") if current else without_fit(ds, "extrema")
    return with_spectrum(make_room(ds, "spectrum"), signal, pad, band)
