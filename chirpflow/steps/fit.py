"""The `fit` step."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr
from pydantic import AfterValidator, Field, ValidationInfo
from pydantic_core import PydanticCustomError

from chirpflow.core.components import settle_shared
from chirpflow.core.lazy import in_pieces
from chirpflow.core.lineage import Lineage, has_current, labelled, make_room, without_fit
from chirpflow.core.mapping import Input
from chirpflow.core.origin import with_origin
from chirpflow.core.search import Search
from chirpflow.core.spectra import Spectra, band_of, read_spectra
from chirpflow.core.step import Chance, Positive, checked
from chirpflow.core.traces import Extent, read_signal
from chirpflow.core.variables import forms_of, names_of
from chirpflow.errors import InputError
from chirpflow.kernels.paper.spectrum import Grid, transform
from chirpflow.kernels.result import ALPHA, Fit, scales_of
from chirpflow.steps.extrema import COUNT, PROMINENCE
from chirpflow.steps.spectrum import PAD

TOLERANCE = 1e-6
_OF_THE_PAPER = ("pointwise", "l2")
Levels = Annotated[int, Field(ge=1, le=1000)]
Tolerance = Annotated[float, Field(ge=0, lt=1)]


def _only_for(*methods: str, default: Any) -> AfterValidator:
    """Refuse an option that the method would ignore. Defaults pass, as a recorded workflow has them all."""

    def check(value: Any, info: ValidationInfo) -> Any:
        method = info.data.get("method", methods[0])
        if value != default and method not in methods:
            message = f"{info.field_name} applies to method {' or '.join(methods)}, not to {method}"
            raise PydanticCustomError("other_method", message)
        return value

    return AfterValidator(check)


@checked
def fit(
    ds: xr.Dataset,
    *,
    method: Literal["refined", "pulses", "pointwise", "l2"] = "refined",
    max_chirps: Annotated[int, Field(ge=1, le=10**6)] = 32,
    target_snr: Positive | None = 60.0,
    levels: Annotated[Levels | None, _only_for("pointwise", "l2", default=None)] = None,
    tolerance: Annotated[Tolerance, _only_for("pointwise", "l2", default=TOLERANCE)] = TOLERANCE,
    effort: Annotated[
        Literal["thorough", "fast", "deep"], _only_for("refined", "pulses", default="thorough")
    ] = "thorough",
    false_alarm: Annotated[Chance | None, _only_for("refined", "pulses", default=None)] = None,
    max_duration: Annotated[Positive | None, _only_for("refined", "pulses", default=None)] = None,
    shared: Annotated[str | None, _only_for("refined", default=None)] = None,
    variable: str = "signal",
    dim: str = "time",
) -> xr.Dataset:
    """Approximate each trace by a sum of Gaussian chirps.

    Chirps are added until the fit has `max_chirps` of them or reaches `target_snr`. It starts from the
    results of `spectrum` and `extrema` if there are any. A trace of more than 1,048,576 samples needs
    `window` first. An option that the chosen method would ignore is refused, unless it has its default value.
    See docs/method.md.

    Parameters
    ----------
    ds : xarray.Dataset
        The traces, as `open_signals` gives them.
    method : {"refined", "pulses", "pointwise", "l2"}
        `refined` fits the waveform. `pulses` gives each flat pulse of a radar one chirp: see docs/radar.md.
        `pointwise` and `l2` are the paper's methods, which fit the amplitude spectrum of real samples.
    max_chirps : int
        The most chirps in a trace. It is also the length of the dim `chirp`.
    target_snr : float or None
        Stop when the trace has this much more energy than the residual, in dB. `None` sets no target.
    levels : int, optional
        The most levels of the paper's hierarchy, each of which fits what the earlier ones left. By default
        there is no limit. Only for `pointwise` and `l2`.
    tolerance : float
        Stop when the residual of the amplitude spectrum is this fraction of that spectrum. `pointwise`
        compares their peaks, and `l2` their norms. Only for those two methods.
    effort : {"thorough", "fast", "deep"}
        How hard to search. `fast` gives up some accuracy for speed. `deep` also finds long sweeps that are
        weaker than the noise. Only for `refined` and `pulses`.
    false_alarm : float, optional
        Stop when the next chirp could be noise. The value is the chance that a trace of white noise gets a
        chirp, such as 0.01. By default the noise is fitted too. Only for `refined` and `pulses`.
    max_duration : float, optional
        The longest `chirp_duration` in seconds, or in the unit of an axis that is not time. Only for
        `refined` and `pulses`.
    shared : str, optional
        A dim whose traces share their chirps, or `component` for the channels of each station in an archive.
        A chirp then has the same time, frequency, rate and duration on all of them, and its own amplitude and
        phase on each. `target_snr` and `false_alarm` count for them together. Only for `refined`. See
        docs/components.md.
    variable : str
        The variable that holds the signal.
    dim : str
        The dim along which the signal is sampled.

    Returns
    -------
    xarray.Dataset
        `ds` with the six parameters of each chirp and `chirp_level` along `chirp`, and with `n_chirps`,
        `fit_snr` (in dB) and `fit_status` for each trace. They replace an earlier fit and its attributes.
        `attributes` turns the parameters into times and frequencies.

    Notes
    -----
    With t counted from `time_origin`, u = t - delay and D = 1 + (kappa sigma)^2, a chirp is

        alpha sqrt(2 sigma / pi) D^(-1/4) exp(-sigma u^2 / (2 D))
            cos(kappa sigma^2 u^2 / (2 D) + omega t - gamma - atan(kappa sigma) / 2)

    On complex samples, exp(j ...) stands for the cosine, and omega has a sign.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import chirpflow
    >>> t = np.arange(256) / 100
    >>> wave = np.exp(-((t - 1) ** 2) / 0.02) * np.cos(2 * np.pi * 20 * t)
    >>> ds = xr.Dataset({"signal": ("time", wave)}, {"time": t})
    >>> out = chirpflow.fit(ds, max_chirps=4)
    >>> print(f"{out.n_chirps:d} at {out.chirp_delay[0]:.3f} s, {out.chirp_omega[0] / (2 * np.pi):.3f} Hz")
    1 at 1.000 s, 20.000 Hz
    """
    ds, settled = settle_shared(ds, {"shared": shared, "variable": variable, "dim": dim})
    signal, shared = read_signal(ds, variable, dim, whole=True), settled["shared"]
    lineage = Lineage.of(signal)
    if method in _OF_THE_PAPER:
        lineage.require_real(f"The method {method}", "Use refined.")
    if max_duration:
        signal.traces.check(ds, partial(_check_duration, max_duration))
    inputs: list[Input] = [(signal.samples, dim)]
    spectra = band = None
    if has_current(ds, "spectrum", lineage):
        if method == "pulses":
            raise InputError("the method pulses takes no `spectrum`. To choose a band, use `bandpass`.")
        given, spectra = read_spectra(ds, lineage)
        band = band_of(ds)
        inputs.append(given)
    if has_current(ds, "extrema", lineage):
        found = (ds.variables[name] for name in names_of("extrema"))
        inputs += [
            (v if "extremum" in v.dims else v.set_dims(("extremum", *v.dims)), "extremum") for v in found
        ]
    ds = with_origin(make_room(without_fit(ds), "fit"), signal.axis, signal.traces.sizes)
    search = Search(method, max_chirps, target_snr, effort, false_alarm, max_duration, band)
    fitter = _Fitter(search, levels, tolerance, spectra, signal.traces.sizes[shared] if shared else 1)
    names = names_of("fit")
    values = signal.traces.map(fitter.fit, inputs, forms_of(names), {"chirp": max_chirps}, shared)
    made = labelled(dict(zip(names, values, strict=True)), lineage)
    if "conditioning" in signal.samples.attrs:
        made["chirp_alpha"].attrs["conditioning"] = signal.samples.attrs["conditioning"]
    made["chirp_alpha"].attrs |= search.attrs() | (
        {"shared": shared, "shared_by": fitter.channels} if shared else {}
    )
    return ds.assign(made)


def _check_duration(max_duration: float, samples: int, interval: float) -> None:
    if max_duration < interval / 2:
        raise InputError(f"`max_duration` is {max_duration:g}, and the samples are {interval:g} apart")


@dataclass(frozen=True)
class _Fitter:
    """The fit of a batch of traces: into samples, through a kernel, and back."""

    search: Search
    levels: int | None
    tolerance: float
    spectra: Spectra | None  # if they are given
    channels: int  # consecutive traces that share their chirps

    def fit(self, extent: Extent, traces: np.ndarray, *given: np.ndarray) -> list[np.ndarray]:
        """The variables of the step. `given` is the spectra, the three arrays of extrema, both or neither."""
        dt = extent.interval
        extrema = None
        if len(given) >= 3:
            position, value, curvature = given[-3:]
            extrema = np.stack([position * dt, value, curvature / dt**2], axis=-1)
        if self.spectra:
            result = self._from_spectra(traces, *self.spectra(extent, given[0]), extrema, dt, dt)
        elif extrema is None and self.search.method not in _OF_THE_PAPER:
            result = self.search.fit(traces, dt, self.channels)
        else:
            result = self._from_own_spectra(traces, None if extrema is None else extrema / [1, dt, dt], dt)
        parameters = [result.parameters[..., k] * scale for k, scale in enumerate(scales_of(dt))]
        return [*parameters, result.level, np.count_nonzero(result.level, axis=1), result.snr, result.status]

    def _from_own_spectra(self, traces: np.ndarray, extrema: np.ndarray | None, dt: float) -> Fit:
        length = PAD * traces.shape[1]
        grid, parts = Grid(0.0, 2 * np.pi / length), []
        for block in in_pieces(np.arange(len(traces)).reshape(-1, self.channels), length * self.channels):
            block = block.ravel()
            spectra = transform(traces[block], length, 0, length // 2 + 1)
            own = None if extrema is None else extrema[block]
            parts.append(self._from_spectra(traces[block], spectra, grid, own, 1.0, dt))
        return Fit(*map(np.concatenate, zip(*parts, strict=True)))

    def _from_spectra(
        self,
        traces: np.ndarray,
        spectra: np.ndarray,
        grid: Grid,
        extrema: np.ndarray | None,
        scale: float,
        dt: float,
    ) -> Fit:
        """`spectra` and the heights of `extrema` are `scale` times those in samples, to save a copy."""
        from chirpflow.kernels.paper.extrema import find_extrema
        from chirpflow.kernels.paper.phase import first_guesses

        last = grid.first + spectra.shape[1] - 1
        # The bins may stop short of the Nyquist frequency, which is no reason to stay within it.
        low = -np.pi if grid.first < min(0, 1.25 - np.pi / grid.step) else grid.first * grid.step
        band = low, np.pi if (last + 0.75) * grid.step > np.pi else last * grid.step
        if np.iscomplexobj(traces):  # the paper's guesses are for real signals
            return self.search.fit(traces, dt, self.channels, band=band)
        if extrema is None:
            extrema = find_extrema(spectra, grid, PROMINENCE, max(COUNT, self.search.max_chirps))
        if self.search.method == "refined":
            starts = first_guesses(spectra, grid, traces.shape[1], extrema)
            starts[..., ALPHA] /= scale
            return self.search.fit(traces, dt, self.channels, band=band, starts=starts)

        from chirpflow.kernels.paper.fit import fit_paper

        return fit_paper(
            traces,
            spectra,
            grid,
            extrema,
            scale=scale,
            method=self.search.method,
            max_chirps=self.search.max_chirps,
            target_snr=self.search.target_snr,
            levels=self.levels or self.search.max_chirps,  # each level adds at least one chirp
            tolerance=self.tolerance,
        )
