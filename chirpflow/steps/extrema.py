"""The `extrema` step."""

from functools import partial
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from chirpflow.core.lineage import Lineage, has_current, labelled, layout, make_room, names_of
from chirpflow.core.step import Dim, Variable, checked
from chirpflow.core.traces import map_signal, map_traces, read_signal, require_dataset
from chirpflow.errors import InputError
from chirpflow.kernels.paper.spectrum import Grid
from chirpflow.steps.spectrum import Transform, own_spectra, read_grid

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
    source = Lineage.recorded(ds, "spectrum")
    # A stored spectrum is enough: the signal is only read to see that it is still the same one.
    if source is None or variable != source.variable or dim != source.dim or variable in ds.data_vars:
        source = Lineage.of(read_signal(ds, variable, dim))
    if not has_current(ds, "spectrum", source):
        raise InputError("`extrema` needs the spectrum; run `spectrum` first")
    ds = make_room(ds, "extrema")
    names = names_of("extrema")
    if source.ragged:
        find = partial(_own_extrema, transform=own_spectra(ds), prominence=prominence, count=count)
        values = map_signal(find, read_signal(ds, variable, dim), [], layout(names), {"extremum": count})
    else:
        grid = read_grid(ds, source)
        find = partial(_extrema, grid=grid, interval=source.interval, prominence=prominence, count=count)
        values = map_traces(find, [(ds.variables["spectrum"], "omega")], layout(names), {"extremum": count})
    return ds.assign(labelled(dict(zip(names, values, strict=True)), source))


def _own_extrema(
    traces: np.ndarray, transform: Transform, interval: float, prominence: float, count: int
) -> list[np.ndarray]:
    return _extrema(*transform(traces, interval), interval, prominence, count)


def _extrema(
    spectra: np.ndarray, grid: Grid, interval: float, prominence: float, count: int
) -> list[np.ndarray]:
    from chirpflow.kernels.paper.extrema import find_extrema

    position, value, curvature = np.moveaxis(find_extrema(spectra, grid, prominence, count), -1, 0)
    return [position / interval, value.copy(), curvature * interval**2]
