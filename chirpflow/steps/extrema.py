"""The `extrema` step."""

from functools import partial
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from chirpflow.core.lineage import Lineage, has_current, labelled, make_room
from chirpflow.core.spectra import Spectra, read_spectra
from chirpflow.core.step import checked
from chirpflow.core.traces import Extent, read_signal, require_dataset, sizes_without
from chirpflow.core.variables import forms_of, names_of
from chirpflow.errors import InputError

PROMINENCE = 0.01
COUNT = 64


@checked
def extrema(
    ds: xr.Dataset,
    *,
    prominence: Annotated[float, Field(ge=0, le=1)] = PROMINENCE,
    count: Annotated[int, Field(ge=1, le=10**6)] = COUNT,
    variable: str = "signal",
    dim: str = "time",
) -> xr.Dataset:
    """Add the maxima of each trace's amplitude spectrum, from which a later fit starts.

    Parameters
    ----------
    ds : xarray.Dataset
        A result of `spectrum`, of real samples.
    prominence : float
        How far a maximum must stand out, as a fraction of the highest one.
    count : int
        The most maxima to keep for each trace, strongest first.
    variable : str
        The variable that holds the signal.
    dim : str
        The dim along which the signal is sampled.

    Returns
    -------
    xarray.Dataset
        `ds` with three variables along `extremum`: the position `extrema_omega`, in radians per unit of time,
        the amplitude `extrema_value`, and its second derivative `extrema_curvature`. The maxima are located
        between the spectrum's samples. Unused slots are NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import chirpflow
    >>> t = np.arange(256) / 100
    >>> wave = np.exp(-((t - 1) ** 2) / 0.02) * np.cos(2 * np.pi * 20 * t)
    >>> ds = xr.Dataset({"signal": ("time", wave)}, {"time": t})
    >>> out = chirpflow.extrema(chirpflow.spectrum(ds))
    >>> print(f"{out.extrema_omega[0] / (2 * np.pi):.1f} Hz")
    20.0 Hz
    """
    require_dataset(ds)
    lineage = Lineage.recorded(ds, "spectrum")
    # A stored spectrum is enough: the signal is only read to see that it is still the same one.
    if lineage is None or variable != lineage.variable or dim != lineage.dim or variable in ds.data_vars:
        lineage = Lineage.of(read_signal(ds, variable, dim))
    lineage.require_real("`extrema`", "Leave it out: `fit` does not need it.")
    if not has_current(ds, "spectrum", lineage):
        raise InputError("`extrema` needs the spectrum; run `spectrum` first")
    ds, names = make_room(ds, "extrema"), names_of("extrema")
    given, spectra = read_spectra(ds, lineage)
    find = partial(_extrema, spectra, prominence, count)
    values = lineage.traces(ds, sizes_without(*given)).map(
        find, [given], forms_of(names), {"extremum": count}
    )
    return ds.assign(labelled(dict(zip(names, values, strict=True)), lineage))


def _extrema(
    spectra: Spectra, prominence: float, count: int, extent: Extent, given: np.ndarray
) -> list[np.ndarray]:
    from chirpflow.kernels.paper.extrema import find_extrema

    position, value, curvature = np.moveaxis(find_extrema(*spectra(extent, given), prominence, count), -1, 0)
    return [position / extent.interval, value.copy(), curvature * extent.interval**2]
