"""The `attributes` step."""

from functools import partial

import numpy as np
import xarray as xr

from chirpflow.core.chirps import as_fitted, read_chirps
from chirpflow.core.clock import units_of
from chirpflow.core.lineage import labelled, layout, make_room, names_of
from chirpflow.core.origin import axis_start, is_windowed
from chirpflow.core.ragged import Extents, read_extents
from chirpflow.core.step import Dim, Variable, checked
from chirpflow.core.traces import map_traces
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
    inputs: list[tuple[xr.Variable, str | None]] = [(parameter, "chirp") for parameter in chirps.parameters]
    describe = partial(_attributes, samples=chirps.source.samples, interval=chirps.source.interval)
    if chirps.source.ragged:
        sizes = {str(name): size for name, size in delay.sizes.items() if name != "chirp"}
        extents = read_extents(fitted, sizes)
        rows = xr.Variable(list(sizes), np.arange(extents.samples.size).reshape(tuple(sizes.values())))
        describe, inputs = partial(_ragged_attributes, extents), [*inputs, (rows, None)]
    values = map_traces(describe, inputs, layout(names), {"chirp": delay.sizes["chirp"]})
    dated = origin.dtype.kind in "mM"
    if dated:
        start = axis_start(origin)
        origin = origin.astype(f"{origin.dtype.kind}8[ns]" if start is None else start.dtype)
    time = xr.apply_ufunc(
        chirps.clock.after,
        origin,
        delay,
        dask="parallelized",
        output_dtypes=[origin.dtype if dated else np.float64],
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
    made = labelled(made, chirps.source)
    del made["chirp_time"].attrs["units"]
    if not dated:
        made["chirp_time"].attrs |= units_of(origin)
    return ds.assign(made)


def _ragged_attributes(extents: Extents, *arrays: np.ndarray) -> list[np.ndarray]:
    *parameters, rows = arrays
    described = np.empty((len(names_of("attributes")) - 1, *parameters[0].shape))
    for places, samples, interval in extents.groups(rows.astype(np.int64)):
        made = _attributes(*(values[places] for values in parameters), samples=samples, interval=interval)
        described[:, places] = np.reshape(made, (len(made), places.size, -1))
    return list(described)


def _attributes(*parameters: np.ndarray, samples: int, interval: float) -> list[np.ndarray]:
    from chirpflow.kernels.paper.waveform import describe

    return list(describe(np.stack(parameters, axis=-1).reshape(-1, len(parameters)), samples, interval))
