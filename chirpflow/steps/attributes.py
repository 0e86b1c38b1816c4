"""The `attributes` step."""

from functools import partial

import numpy as np
import xarray as xr

from chirpflow.kernels.result import DELAY
from chirpflow.steps.chirps import read_chirps
from chirpflow.steps.declaration import Dim, Variable, checked
from chirpflow.steps.origin import axis_start
from chirpflow.steps.outputs import labelled, layout, make_room, names_of
from chirpflow.steps.traces import map_traces


@checked
def attributes(ds: xr.Dataset, *, variable: Variable = "signal", dim: Dim = "time") -> xr.Dataset:
    """Add the time, frequency, rate, duration, bandwidth, amplitude, phase and energy of each chirp.

    Needs `fit`, but not the signal. `chirp_time` is on the input's own axis, in its unit or as dates. The
    others are in seconds and Hz where that axis is one of time.

    Notes
    -----
    With u the time since `chirp_time`, a chirp is

        amplitude exp(-u^2 / (2 duration^2)) cos(phase + 2 pi frequency u + pi rate u^2)
    """
    chirps = read_chirps(ds, "attributes", variable, dim)
    ds = make_room(ds, "attributes", shared="chirp")
    names = [name for name in names_of("attributes") if name != "chirp_time"]
    delay, origin = chirps.parameters[DELAY], chirps.origin
    values = map_traces(
        partial(_attributes, samples=chirps.source.samples, interval=chirps.source.interval),
        [(parameter, "chirp") for parameter in chirps.parameters],
        layout(names),
        {"chirp": delay.sizes["chirp"]},
    )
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
    if "chirp" not in ds.dims:
        made = {name: value.squeeze("chirp") for name, value in made.items()}
    made = labelled(made, chirps.source)
    del made["chirp_time"].attrs["units"]
    if not dated:
        made["chirp_time"].attrs |= {
            key: origin.attrs[key] for key in ("units", "calendar") if key in origin.attrs
        }
    return ds.assign(made)


def _attributes(*parameters: np.ndarray, samples: int, interval: float) -> list[np.ndarray]:
    from chirpflow.kernels.paper.waveform import describe

    return list(describe(np.stack(parameters, axis=-1).reshape(-1, len(parameters)), samples, interval))
