"""The hierarchy (4.2): levels of Gaussians for the amplitude, and a parabola for each one's phase."""

import math

import numpy as np

from chirpflow.kernels.compiled import entry, kernel
from chirpflow.kernels.paper.extrema import (
    CURVATURE,
    POSITION,
    VALUE,
    is_usable,
    locate,
    match_extremum,
    unit_amplitude,
)
from chirpflow.kernels.paper.gaussians import Span, confine, copy_row, squared_norm, subtract
from chirpflow.kernels.paper.l2 import select_l2
from chirpflow.kernels.paper.phase import read_phase
from chirpflow.kernels.paper.pointwise import select_pointwise
from chirpflow.kernels.paper.spectrum import FEWEST_BINS, Grid
from chirpflow.kernels.paper.waveform import add_chirp
from chirpflow.kernels.result import ALPHA, OMEGA, SIGMA, Fit, Status

# The least residual that float64 can show, as a fraction of the energy. It keeps the SNR finite.
_LEAST_RESIDUAL = 1e-32
# Far above the rounding of an amplitude whose peak is 1, and far below anything that a fit can use.
_QUANTUM = 2.0**-30

# An amplitude that ends below this fraction of its peak has reached the edge of its band.
_VANISHED = 0.01

# An extremum that stands out by less than this fraction of the residual's peak waits for a later level.
_PROMINENCE = 1e-3
# In an amplitude whose peak is 1, anything smaller is rounding.
_ROUNDING = 1e-12
# This much would narrow even a top whose curvature is all rounding.
_MOST_NARROWING = 1e20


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
    fit = Fit.screened(traces, max_chirps)
    target = np.inf if target_snr is None else float(target_snr)
    _fit_each(traces, spectra, grid, extrema, (scale, method == "l2", target, levels, float(tolerance)), fit)
    return fit


_Settings = tuple[float, bool, float, int, float]  # scale, l2, target, levels, tolerance


@entry
def _fit_each(
    traces: np.ndarray, spectra: np.ndarray, grid: Grid, extrema: np.ndarray, settings: _Settings, fit: Fit
) -> None:
    for row in range(traces.shape[0]):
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
) -> tuple[float, Status]:
    """Fill `chirps` and `chirp_levels`, and return the SNR and the status."""
    scale, l2, target, levels, tolerance = settings
    residual = np.empty(spectrum.size)
    peak = unit_amplitude(spectrum, residual)
    if peak == 0 or spectrum.size < FEWEST_BINS:
        return 0.0, Status.NOTHING_ABOVE_NOISE
    span = Span(grid.first, grid.first + spectrum.size - 1)
    enough = tolerance * _size_of(residual, span, l2)
    time, model = np.empty(trace.size), np.empty(trace.size)
    for i in range(trace.size):
        time[i], model[i] = i, 0.0
    extrema = _in_bins(given, grid, spectrum.size, peak)[: chirps.shape[0]]
    if l2:
        _round(residual, extrema)
    used, snr, converged, status = 0, 0.0, True, Status.NOTHING_ABOVE_NOISE
    for level in range(1, levels + 1):
        if extrema.shape[0] == 0:
            break
        gaussians, settled = _add_level(residual, span, extrema, l2)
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
            return snr, Status.TARGET_REACHED
        if gaussians.shape[0] == 0 or _size_of(residual, span, l2) <= enough:
            break
        if used == chirps.shape[0] or level == levels:
            status = Status.LIMIT_REACHED
            break
        extrema = residual_extrema(residual, span, chirps.shape[0] - used)
    return snr, status if converged else Status.DID_NOT_CONVERGE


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
    peak, energy, error = _peak(trace), 0.0, 0.0
    for i in range(trace.size):
        sample, miss = trace[i] / peak, (trace[i] - model[i]) / peak
        energy += sample * sample
        error += miss * miss
    return 10 * math.log10(energy / (error + _LEAST_RESIDUAL * energy))


def fit_gaussians(
    amplitude: np.ndarray, *, method: str, levels: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussians, in bins, and their levels for an amplitude alone (section 4), sampled from zero on."""
    l2 = method == "l2"
    peak = np.abs(amplitude).max() or 1.0
    residual = amplitude / peak
    if abs(residual[-1]) <= _VANISHED:
        # The Gaussians' tails go on past the band, and later levels must be able to cancel them there.
        residual = np.concatenate([residual, np.zeros(residual.size)])
    span = Span(0.0, residual.size - 1.0)
    tables, numbers, enough = [np.empty((0, 3))], [], 0.0
    for level in range(1, levels + 1):
        gaussians, before, after = _add_whole_level(residual, span, l2)
        if level == 1:
            enough = tolerance * before
        tables.append(gaussians * [peak, 1, 1])
        numbers += [level] * len(gaussians)
        if not len(gaussians) or after <= enough:
            break
    return np.concatenate(tables), np.array(numbers, np.int32)


@entry
def _add_whole_level(residual: np.ndarray, span: Span, l2: bool) -> tuple[np.ndarray, float, float]:
    """A Gaussian for every extremum, and the residual's size before and after."""
    before = _size_of(residual, span, l2)
    gaussians = _add_level(residual, span, residual_extrema(residual, span, residual.size), l2)[0]
    return gaussians, before, _size_of(residual, span, l2)


@kernel
def _size_of(amplitude: np.ndarray, span: Span, l2: bool) -> float:
    """What the stopping rule measures: the norm for the L2 procedure, the peak for the pointwise one."""
    return np.sqrt(squared_norm(amplitude, span)) if l2 else _peak(amplitude)


@kernel
def _peak(amplitude: np.ndarray) -> float:
    peak = 0.0
    for i in range(amplitude.size):
        peak = abs(amplitude[i]) if abs(amplitude[i]) > peak else peak
    return peak


@kernel
def residual_extrema(residual: np.ndarray, span: Span, most: int) -> np.ndarray:
    """The `most` strongest positive maxima and negative minima."""
    least = _PROMINENCE * _peak(residual) + _ROUNDING
    table = np.empty((most, 3))
    return table[: locate(residual, Grid(span.first, 1.0), least, table)]


@kernel
def _add_level(residual: np.ndarray, span: Span, extrema: np.ndarray, l2: bool) -> tuple[np.ndarray, bool]:
    """Fit Gaussians at the extrema, which come strongest first, and take them from `residual`.

    Returns them, in order of frequency, and whether the procedure converged. If they would leave more than
    there was, the weaker half of the extrema is left out and the rest tried again. If even the strongest
    alone does harm, its top is too flat to tell its width, and it is narrowed until it helps.
    """
    before = squared_norm(residual, span)
    left = np.empty(residual.size)
    count, narrowing = extrema.shape[0], 1.0
    while count > 0 and narrowing < _MOST_NARROWING:
        chosen = _in_order(extrema[:count], np.int64(POSITION), np.int64(VALUE))
        chosen[0, CURVATURE] *= narrowing
        gaussians = np.empty(chosen.shape)
        for k in range(chosen.shape[0]):
            match_extremum(chosen[k], gaussians[k])
            confine(gaussians[k], span)
        converged = select_l2(residual, span, gaussians) if l2 else select_pointwise(chosen, span, gaussians)
        gaussians = _in_order(gaussians, np.int64(OMEGA), np.int64(ALPHA))
        copy_row(residual, left)
        subtract(gaussians, span, left)
        if squared_norm(left, span) < before:
            copy_row(left, residual)
            return gaussians, converged and narrowing == 1
        if count > 1:
            count //= 2
        else:
            narrowing *= 4
    return np.empty((0, 3)), False


@kernel
def _in_order(table: np.ndarray, key: np.int64, height: np.int64) -> np.ndarray:
    """The rows whose column `height` is not zero, in rising order of the column `key`.

    The columns are np.int64 because numba compiles a function anew for each literal that it is given.
    """
    rows = np.empty(table.shape)
    count = 0
    for k in range(table.shape[0]):
        if table[k, height] != 0:
            j = count
            while j > 0 and rows[j - 1, key] > table[k, key]:
                copy_row(rows[j - 1], rows[j])
                j -= 1
            copy_row(table[k], rows[j])
            count += 1
    return rows[:count]
