"""The paper's method from end to end: Gaussians for the amplitude, and a parabola for the phase of each."""

import math

import numpy as np

from chirpflow.kernels.compiled import entry, kernel
from chirpflow.kernels.paper.extrema import CURVATURE, POSITION, VALUE, unit_amplitude
from chirpflow.kernels.paper.gaussians import Span
from chirpflow.kernels.paper.hierarchy import add_level, residual_extrema, size_of
from chirpflow.kernels.paper.phase import is_usable, read_phase
from chirpflow.kernels.paper.spectrum import FEWEST_BINS, Grid
from chirpflow.kernels.paper.waveform import add_chirp
from chirpflow.kernels.result import ALPHA, OMEGA, SIGMA, Fit, Status
from chirpflow.kernels.screen import screen

_TARGET_REACHED = Status.TARGET_REACHED.value
_LIMIT_REACHED = Status.LIMIT_REACHED.value
_NOTHING_LEFT = Status.NOTHING_ABOVE_NOISE.value
_DID_NOT_CONVERGE = Status.DID_NOT_CONVERGE.value
# The least residual that float64 can show, as a fraction of the energy. It keeps the SNR finite.
_LEAST_RESIDUAL = 1e-32
# Far above the rounding of an amplitude whose peak is 1, and far below anything that a fit can use.
_QUANTUM = 2.0**-30


def fit_paper(
    traces: np.ndarray,
    spectra: np.ndarray,
    grid: Grid,
    extrema: np.ndarray,
    *,
    scale: float,
    method: str,
    max_chirps: int,
    target_snr: float | None,
    levels: int,
    tolerance: float,
) -> Fit:
    """Fit each trace by the "pointwise" or "l2" procedure, with `extrema` as those of the first level.

    `spectra` and the heights of `extrema` are `scale` times those of `traces`.
    """
    fit = Fit.blank(len(traces), max_chirps)
    target = np.inf if target_snr is None else float(target_snr)
    _fit_each(traces, spectra, grid, extrema, (scale, method == "l2", target, levels, float(tolerance)), fit)
    return fit


_Settings = tuple[float, bool, float, int, float]


@entry
def _fit_each(
    traces: np.ndarray, spectra: np.ndarray, grid: Grid, extrema: np.ndarray, settings: _Settings, fit: Fit
) -> None:
    for row in range(traces.shape[0]):
        fit.status[row] = screen(traces[row])
        if not fit.status[row]:
            fit.snr[row], fit.status[row] = _fit_trace(
                traces[row], spectra[row], grid, extrema[row], settings, fit.parameters[row], fit.level[row]
            )


@kernel
def _fit_trace(
    trace: np.ndarray,
    spectrum: np.ndarray,
    grid: Grid,
    given: np.ndarray,
    settings: _Settings,
    chirps: np.ndarray,
    chirp_levels: np.ndarray,
) -> tuple[float, int]:
    """Fill `chirps` and `chirp_levels`, and return the SNR and the status."""
    scale, l2, target, levels, tolerance = settings
    residual = np.empty(spectrum.size)
    peak = unit_amplitude(spectrum, residual)
    if peak == 0 or spectrum.size < FEWEST_BINS:
        return 0.0, _NOTHING_LEFT
    span = Span(grid.first, grid.first + spectrum.size - 1)
    enough = tolerance * size_of(residual, span, l2)
    time, model = np.empty(trace.size), np.empty(trace.size)
    for i in range(trace.size):
        time[i], model[i] = i, 0.0
    extrema = _in_bins(given, grid, spectrum.size, peak)[: chirps.shape[0]]
    if l2:
        _round(residual, extrema)
    used, snr, converged, status = 0, 0.0, True, _NOTHING_LEFT
    for level in range(1, levels + 1):
        if extrema.shape[0] == 0:
            break
        gaussians, settled = add_level(residual, span, extrema, l2)
        converged &= settled
        for k in range(gaussians.shape[0]):
            chirp = chirps[used]
            chirp[ALPHA] = gaussians[k, ALPHA] * peak / scale
            chirp[OMEGA] = gaussians[k, OMEGA] * grid.step
            chirp[SIGMA] = gaussians[k, SIGMA] * grid.step * grid.step
            read_phase(spectrum, grid, trace.size, chirp)
            add_chirp(chirp, time, 0.0, model)
            chirp_levels[used] = level
            used += 1
        snr = _snr(trace, model)
        if snr >= target:
            return snr, _TARGET_REACHED
        if gaussians.shape[0] == 0 or size_of(residual, span, l2) <= enough:
            break
        if used == chirps.shape[0] or level == levels:
            status = _LIMIT_REACHED
            break
        extrema = residual_extrema(residual, span, chirps.shape[0] - used)
    return snr, status if converged else _DID_NOT_CONVERGE


@kernel
def _in_bins(extrema: np.ndarray, grid: Grid, bins: int, peak: float) -> np.ndarray:
    """The usable extrema, for the amplitude over its peak and with frequency in bins."""
    table = np.empty(extrema.shape)
    count = 0
    for k in range(extrema.shape[0]):
        if is_usable(extrema[k], grid, bins):
            table[count, POSITION] = extrema[k, POSITION] / grid.step
            table[count, VALUE] = extrema[k, VALUE] / peak
            table[count, CURVATURE] = extrema[k, CURVATURE] / peak * grid.step * grid.step
            count += 1
    return table[:count]


@kernel
def _round(amplitude: np.ndarray, extrema: np.ndarray) -> None:
    """Drop the last bits, which depend on the signal's units: a long climb of Q would magnify them."""
    for i in range(amplitude.size):
        amplitude[i] = np.rint(amplitude[i] / _QUANTUM) * _QUANTUM
    for k in range(extrema.shape[0]):
        for column in range(extrema.shape[1]):
            extrema[k, column] = np.float32(extrema[k, column])


@kernel
def _snr(trace: np.ndarray, model: np.ndarray) -> float:
    peak = 0.0
    for i in range(trace.size):
        peak = abs(trace[i]) if abs(trace[i]) > peak else peak
    energy, error = 0.0, 0.0
    for i in range(trace.size):
        sample, miss = trace[i] / peak, (trace[i] - model[i]) / peak
        energy += sample * sample
        error += miss * miss
    return 10 * math.log10(energy / (error + _LEAST_RESIDUAL * energy))
