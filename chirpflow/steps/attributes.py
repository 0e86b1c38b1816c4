"""The `attributes` step."""

import numpy as np
import xarray as xr

from chirpflow.core.chirps import as_fitted, read_chirps
from chirpflow.core.clock import units_of
from chirpflow.core.lineage import labelled, make_room
from chirpflow.core.origin import time_type
from chirpflow.core.step import Dim, Variable, checked
from chirpflow.core.traces import Extent, is_windowed
from chirpflow.core.variables import forms_of, names_of
from chirpflow.errors import InputError
from chirpflow.kernels.result import DELAY


@checked
def attributes(ds: xr.Dataset, *, variable: Variable = "signal", dim: Dim = "time") -> xr.Dataset:
    """Add the time, frequency, rate, duration, bandwidth, amplitude, phase and energy of each chirp.

    Needs `fit`, but not the signal. `chirp_time` is on the input's own axis, in its unit or as dates. The
    others are in seconds and Hz where that axis is one of time.

    After `window`, `chirp_owned` marks the chirps that are centred in their window's own span. Among those,
    an event that two windows have fitted is there once.

    Notes
    -----
    With u the time since `chirp_time`, a chirp is

        amplitude exp(-u^2 / (2 duration^2)) cos(phase + 2 pi frequency u + pi rate u^2)
    """
    fitted = as_fitted(ds)
    chirps = read_chirps(fitted, "attributes", variable, dim)
    ds = make_room(ds, "attributes", shared="chirp")
    names = [name for name in names_of("attributes") if name != "chirp_time"]
    delay, origin = chirps.parameters[DELAY], chirps.origin
    inputs = [(parameter, "chirp") for parameter in chirps.parameters]
    traces = chirps.lineage.traces(fitted, chirps.sizes)
    values = traces.map(_attributes, inputs, forms_of(names), {"chirp": delay.sizes["chirp"]})
    dated = origin.dtype.kind in "mM"
    if dated:
        origin = origin.astype(time_type(origin))
    time = xr.apply_ufunc(
        chirps.clock.after,
        origin,
        delay,
        dask="parallelized",
        output_dtypes=[time_type(chirps.origin)],
        keep_attrs=False,
    )
    made = {"chirp_time": time.transpose(*values[0].dims), **dict(zip(names, values, strict=True))}
    if is_windowed(ds) and {"own_start", "own_stop"} <= set(ds.variables):
        if "chirp_owned" in ds.variables:
            raise InputError("`attributes` needs the name 'chirp_owned', which one of yours has; rename it")
        owned = (delay >= ds.variables["own_start"]) & (delay < ds.variables["own_stop"])
        made["chirp_owned"] = owned.transpose(*values[0].dims)
    if "chirp" not in ds.dims:
        made = {name: value.squeeze("chirp") for name, value in made.items()}
    made = labelled(made, chirps.lineage)
    del made["chirp_time"].attrs["units"]
    if not dated:
        made["chirp_time"].attrs |= units_of(origin)
    return ds.assign(made)


def _attributes(extent: Extent, *parameters: np.ndarray) -> list[np.ndarray]:
    from chirpflow.kernels.paper.waveform import describe

    described = describe(np.stack(parameters, axis=-1).reshape(-1, len(parameters)), *extent)
    return [values.reshape(parameters[0].shape) for values in described]
