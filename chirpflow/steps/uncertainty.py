"""The `uncertainty` step."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from chirpflow.core.chirps import Chirps, as_fitted, read_chirps
from chirpflow.core.clock import unit_name
from chirpflow.core.components import codes_of, letters_in
from chirpflow.core.lineage import Lineage, conditioning_of, labelled, make_room, steps_of
from chirpflow.core.search import Search
from chirpflow.core.step import checked
from chirpflow.core.traces import Extent, Signal, read_signal
from chirpflow.core.variables import POLARISATION, forms_of, names_of
from chirpflow.errors import InputError
from chirpflow.kernels.result import ALPHA, PULSE_DURATIONS, scales_of

_SNR_APART = 0.1  # dB: any more, and these are not the samples that were fitted


@checked
def uncertainty(
    ds: xr.Dataset,
    *,
    refits: Annotated[int, Field(ge=1, le=1000)] = 8,
    variable: str = "signal",
    dim: str = "time",
) -> xr.Dataset:
    """Add a standard error for each attribute of each chirp, and how surely it would be found again.

    All that the chirps leave of the signal counts as noise. The errors allow for chirps that overlap, and for
    noise that is coloured or comes in bursts. See docs/uncertainty.md.

    Parameters
    ----------
    ds : xarray.Dataset
        A result of `fit` by the method `refined` or `pulses`, with the signal that was fitted.
    refits : int
        How many times each trace is fitted again with added noise, to judge `chirp_support`.
    variable : str
        The variable that holds the signal.
    dim : str
        The dim along which the signal is sampled.

    Returns
    -------
    xarray.Dataset
        `ds` with `chirp_time_error`, `chirp_frequency_error` and so on, each in the unit of its attribute, or
        in seconds for dates. `chirp_support`, from 0 to 1, says how surely another recording would have the
        same chirp. Where it is low, the chirp is noise or the trace can be cut into chirps in other ways, and
        the errors mean little.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import chirpflow
    >>> t = np.arange(400) / 100
    >>> wave = np.exp(-((t - 2) ** 2) / 0.18) * np.cos(2 * np.pi * 20 * t)
    >>> noisy = wave + 0.1 * np.random.RandomState(0).standard_normal(400)
    >>> ds = xr.Dataset({"signal": ("time", noisy)}, {"time": t})
    >>> out = chirpflow.uncertainty(chirpflow.fit(ds, max_chirps=2))
    >>> print(f"{out.chirp_frequency_error[0]:.2f} Hz", out.chirp_support.values > 0.9)
    0.01 Hz [ True False]
    """
    fitted = as_fitted(ds)
    chirps = read_chirps(fitted, "uncertainty", variable, dim)
    attrs, signal = fitted.variables["chirp_alpha"].attrs, _fitted_signal(fitted, chirps)
    search, shared = Search.recorded(attrs), attrs.get("shared")
    if shared and signal.traces.sizes.get(shared) != attrs["shared_by"]:
        raise InputError(
            f"`uncertainty` needs all the traces along {shared!r}, since they share their chirps"
        )
    inputs = [(signal.samples, signal.axis.dim), (fitted.variables["fit_snr"], None)]
    inputs += [(parameter, "chirp") for parameter in chirps.parameters]
    names = names_of("uncertainty")
    if shared and not signal.iq and (codes := codes_of(fitted, shared)) is not None:
        inputs, names = [*inputs, (codes, None)], [*names, *(f"{name}_error" for name in POLARISATION)]
    work = _Assessor(search, attrs.get("shared_by", 1), refits, len(names))
    values = signal.traces.map(
        work.uncertainty, inputs, forms_of(names), {"chirp": ds.sizes["chirp"]}, shared
    )
    made = dict(zip(names, values, strict=True))
    made["chirp_time_error"] = made["chirp_time_error"] / chirps.clock.scale
    if search.method == "pulses":
        made["chirp_length_error"] = PULSE_DURATIONS * made["chirp_duration_error"]
    made = labelled(made, chirps.lineage)
    if chirps.clock.scale != 1:
        made["chirp_time_error"].attrs["units"] = unit_name(chirps.origin.attrs["units"])
    return make_room(ds, "uncertainty", shared="chirp", more=made).assign(made)


def _fitted_signal(ds: xr.Dataset, chirps: Chirps) -> Signal:
    attrs, lineage = ds.variables["chirp_alpha"].attrs, chirps.lineage
    if attrs.get("method") not in ("refined", "pulses") or "chirp" not in ds.dims or "fit_snr" not in ds:
        raise InputError(
            "`uncertainty` needs the whole result of a `fit` by the method refined or pulses, which are fits "
            "by least squares. Run that fit first."
        )
    if "denoise" in steps_of(attrs):
        raise InputError(
            "`uncertainty` measures the noise, which `denoise` has removed. Leave one of them out."
        )
    if lineage.variable not in ds.data_vars:
        raise InputError(
            f"`uncertainty` needs {lineage.variable!r} as it was fitted. Put the step in the workflow, after "
            "`fit`, or store the signal with `keep: [signal]`."
        )
    signal = read_signal(ds, lineage.variable, lineage.dim)
    if Lineage.of(signal) != lineage or conditioning_of(signal.samples.attrs) != conditioning_of(attrs):
        raise InputError(f"{signal.name!r} has been cut or conditioned since it was fitted. Run `fit` again.")
    return signal


@dataclass(frozen=True)
class _Assessor:
    search: Search
    channels: int  # consecutive traces that share their chirps
    refits: int
    quantities: int

    def uncertainty(
        self, extent: Extent, traces: np.ndarray, snr: np.ndarray, *given: np.ndarray
    ) -> list[np.ndarray]:
        """The variables of the step. `given` is the six parameters, and perhaps the components' codes."""
        from chirpflow.kernels.trust.assess import assess

        dt = extent.interval
        chirps = np.stack(given[:6], axis=-1) / scales_of(dt)
        _check_snr(traces, chirps, snr)
        values, used = np.full((self.quantities, *chirps.shape[:2]), np.nan), ~np.isnan(chirps[..., ALPHA])
        for group in np.arange(len(traces)).reshape(-1, self.channels):
            if (rows := group[used[group].any(axis=1)]).size:
                slots = np.flatnonzero(used[rows[0]])
                values[:, rows[:, None], slots] = assess(
                    traces[rows],
                    chirps[rows[:, None], slots],
                    self.search.method == "pulses",
                    letters_in(given[6][rows]) if given[6:] else None,
                    self.search.radians(dt),
                    lambda noisy: self.search.fit(noisy, dt, len(noisy)).parameters,
                    self.refits,
                )
        powers = [0, 1, -1, -2, 1, -1, 0, 0, 1, 0, 0, 0]  # of the unit of time, in each quantity
        return [value * dt**power for value, power in zip(values, powers, strict=False)]


def _check_snr(traces: np.ndarray, chirps: np.ndarray, snr: np.ndarray) -> None:
    from chirpflow.kernels.paper.waveform import snr_of

    with np.errstate(all="ignore"):
        found = np.minimum(snr_of(traces, chirps), 100)  # beyond that lies the rounding of a stored copy
    if (
        np.isfinite(snr)
        & ~(np.abs(found - np.minimum(snr, 100)) < _SNR_APART)
        & ~np.isnan(chirps[:, 0, ALPHA])
    ).any():
        raise InputError(
            "the chirps do not give `fit_snr` on this signal: one of them has been changed since the fit, or "
            "some chirps have been dropped. Run `uncertainty` straight after `fit`."
        )
