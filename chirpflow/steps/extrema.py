"""The `extrema` step."""

from functools import partial
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from chirpflow.core.lineage import Lineage, has_current, labelled, make_room
from chirpflow.core.spectra import Spectra, read_spectra
from chirpflow.core.step import Dim, Variable, checked
from chirpflow.core.traces import Extent, read_signal, require_dataset, sizes_without
from chirpflow.core.variables import forms_of, names_of
from chirpflow.errors import InputError

PROMINENCE = 0.01
COUNT = 64


@checked
def extrema(
    ds: xr.Dataset,
    *,
    prominence: Annotated[
        float,
        Field(ge=0, le=1, description="How far a maximum must stand out, as a fraction of the highest."),
    ] = PROMINENCE,
    count: Annotated[
        int, Field(ge=1, le=10**6, description="Keep at most this many, strongest first.")
    ] = COUNT,
    variable: Variable = "signal",
    dim: Dim = "time",
) -> xr.Dataset:
    """Add the maxima of each trace's amplitude spectrum, from which the fit starts.

    Needs `spectrum`. `extrema_omega`, `extrema_value` and `extrema_curvature` are the position, the amplitude
    and its second derivative, located between the spectrum's samples. Unused slots are NaN.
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
