"""The `attributes` step."""

from functools import partial

import numpy as np
import xarray as xr

from chirpflow.core.chirps import as_fitted, read_chirps
from chirpflow.core.clock import units_of
from chirpflow.core.components import codes_of, letters_in
from chirpflow.core.lineage import labelled, make_room
from chirpflow.core.mapping import map_rows
from chirpflow.core.origin import time_type
from chirpflow.core.step import checked
from chirpflow.core.traces import Extent, is_windowed
from chirpflow.core.variables import CARRIER, POLARISATION, forms_of, names_of
from chirpflow.errors import InputError
from chirpflow.kernels.result import DELAY, PULSE_DURATIONS, parts_of

_EDGE_DOUBT = 0.02  # of a pulse's length


@checked
def attributes(ds: xr.Dataset, *, variable: str = "signal", dim: str = "time") -> xr.Dataset:
    """Add the time, frequency, rate, duration, bandwidth, amplitude, phase and energy of each chirp.

    Parameters
    ----------
    ds : xarray.Dataset
        A result of `fit`. It need not hold the signal.
    variable : str
        The variable that holds the signal.
    dim : str
        The dim along which the signal is sampled.

    Returns
    -------
    xarray.Dataset
        `ds` with `chirp_time`, `chirp_frequency` and so on along `chirp`. `chirp_time` is on the input's own
        axis, in its unit or as dates. The others are in seconds and Hz if that axis is one of time.
        `chirp_inside` is false for a chirp that is centred beyond an end of its trace, so that only its flank
        was seen, and for a pulse that reaches an end.

    Notes
    -----
    With u the time since `chirp_time`, a chirp is

        amplitude exp(-u^2 / (2 duration^2)) cos(phase + 2 pi frequency u + pi rate u^2)

    After `window`, `chirp_owned` marks the chirps that are centred in their window's own span. Among those,
    an arrival that two windows have fitted is there once.

    With a `carrier_frequency` there is also `chirp_true_frequency`, and the method `pulses` gives
    `chirp_length`. Chirps that a station's components share have `chirp_azimuth`, `chirp_incidence` and
    `chirp_ellipticity`.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import chirpflow
    >>> t = np.arange(256) / 100
    >>> wave = np.exp(-((t - 1) ** 2) / 0.02) * np.cos(2 * np.pi * 20 * t)
    >>> ds = xr.Dataset({"signal": ("time", wave)}, {"time": t})
    >>> first = chirpflow.attributes(chirpflow.fit(ds)).isel(chirp=0)
    >>> print(f"{first.chirp_time:.2f} s, {first.chirp_frequency:.1f} Hz, height {first.chirp_amplitude:.2f}")
    1.00 s, 20.0 Hz, height 1.00
    """
    fitted = as_fitted(ds)
    chirps = read_chirps(fitted, "attributes", variable, dim)
    names = [name for name in names_of("attributes") if name != "chirp_time"]
    delay, origin = chirps.parameters[DELAY], chirps.origin
    inputs = [(parameter, "chirp") for parameter in chirps.parameters]
    traces, fit = chirps.lineage.traces(fitted, chirps.sizes), fitted.variables["chirp_alpha"].attrs
    flat = fit.get("method") == "pulses"
    values = traces.map(
        partial(_attributes, chirps.lineage.iq, flat),
        inputs,
        forms_of(names),
        {"chirp": delay.sizes["chirp"]},
    )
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
    made = {"chirp_time": time, **dict(zip(names, values, strict=True))}
    if is_windowed(ds) and {"own_start", "own_stop"} <= set(ds.variables):
        owned = (delay >= ds.variables["own_start"]) & (delay < ds.variables["own_stop"])
        made["chirp_owned"] = owned
    if CARRIER in fitted.variables and chirps.clock.unit == "s":
        made["chirp_true_frequency"] = made["chirp_frequency"] + _carrier(fitted, chirps.sizes)
    if flat:
        made["chirp_length"] = PULSE_DURATIONS * made["chirp_duration"]
    if fit.get("shared") in chirps.sizes and not chirps.lineage.iq:
        made |= _polarised(fitted, made, fit["shared"])
    ds = make_room(ds, "attributes", shared="chirp", more=made)
    made = {name: value.transpose(*values[0].dims) for name, value in made.items()}
    if "chirp" not in ds.dims:
        made = {name: value.squeeze("chirp") for name, value in made.items()}
    made = labelled(made, chirps.lineage)
    del made["chirp_time"].attrs["units"]
    if not dated:
        made["chirp_time"].attrs |= units_of(origin)
    return ds.assign(made)


def _attributes(iq: int, flat: bool, extent: Extent, *parameters: np.ndarray) -> list[np.ndarray]:
    from chirpflow.kernels.paper.waveform import describe

    chirps = np.stack(parameters, axis=-1).reshape(-1, len(parameters))
    (*described, energy), *others = (describe(part, *extent) for part in parts_of(chirps, iq))
    # Chirps that were written by hand have no trace to be outside.
    reach = extent.samples * extent.interval / 2 or np.inf
    if flat:  # noise may draw the edge of a pulse that is cut off a little way in
        length = PULSE_DURATIONS * described[2]
        reach = reach - (0.5 + _EDGE_DOUBT) * length - extent.interval / 2
    inside = np.abs(chirps[:, DELAY] - (extent.samples - 1) * extent.interval / 2) <= reach
    values = *described, energy + sum(other[-1] for other in others), inside
    return [each.reshape(parameters[0].shape) for each in values]


def _carrier(ds: xr.Dataset, sizes: dict[str, int]) -> xr.Variable:
    carrier = ds.variables[CARRIER].to_base_variable()
    if (
        carrier.attrs.get("units", "Hz") != "Hz"
        or carrier.dtype.kind not in "iuf"
        or set(carrier.dims) - {*sizes}
    ):
        raise InputError("'carrier_frequency' must be in Hz, with one value for all traces or one for each")
    return carrier


def _polarised(ds: xr.Dataset, made: dict[str, xr.Variable], shared: str) -> dict[str, xr.Variable]:
    """The polarisation, if the traces along `shared` are named as components are."""
    if (codes := codes_of(ds, shared)) is None:
        return {}
    inputs = [(made["chirp_amplitude"], "chirp"), (made["chirp_phase"], "chirp"), (codes, None)]
    sizes, kernel = {"chirp": made["chirp_phase"].sizes["chirp"]}, partial(_polarisation, ds.sizes[shared])
    return dict(
        zip(POLARISATION, map_rows(kernel, inputs, forms_of(POLARISATION), sizes, shared), strict=True)
    )


def _polarisation(
    components: int, amplitude: np.ndarray, phase: np.ndarray, codes: np.ndarray
) -> list[np.ndarray]:
    from chirpflow.kernels.polarisation import polarisation

    motion = (amplitude * np.exp(1j * phase)).reshape(-1, components, phase.shape[1])
    angles = polarisation(motion, letters_in(codes).reshape(-1, components))
    return [np.where(np.isnan(phase), np.nan, each.repeat(components, axis=0)) for each in angles]
