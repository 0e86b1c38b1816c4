"""The `refined` method: the paper's chirps and hierarchy, run on the whole residual, phase included."""

import math

import numpy as np

from chirpflow.kernels.refined.effort import effort_for
from chirpflow.kernels.refined.goal import make_goal
from chirpflow.kernels.refined.joint import empty_model
from chirpflow.kernels.refined.level import empty_search
from chirpflow.kernels.refined.pursuit import fit_traces
from chirpflow.kernels.refined.scan import build_ladder
from chirpflow.kernels.result import Fit


def fit_refined(
    traces: np.ndarray,
    *,
    max_chirps: int,
    target_snr: float | None,
    effort: str,
    false_alarm: float | None,
    band: tuple[float, float] | None = None,
    starts: np.ndarray | None = None,
) -> Fit:
    """Fit each row of `traces`.

    `band` is the range of frequencies to fit, in radians a sample. `starts`, (trace, k, 6) in the paper's
    parameters with NaN in unused slots, is where the first level starts its chirps.
    """
    traces = np.require(traces, np.float64, ["C", "A", "W"])
    number, samples = traces.shape
    low, high = band or (0.0, math.pi)
    band = float(_rounded(low)[0]), math.pi if high >= math.pi else float(_rounded(high)[0])
    in_band = traces if band == (0.0, math.pi) else _in_band(traces, band)
    guesses = np.zeros((number, 0, 6)) if starts is None else _rounded(starts)

    settings = effort_for(effort, samples, max_chirps, fits_noise=false_alarm is None)
    room = min(max_chirps, samples) + settings.spare
    search = empty_search(build_ladder(samples, settings), settings, room)
    goal = make_goal(samples, band, max_chirps, target_snr, false_alarm, effort)
    result = Fit.blank(number, max_chirps)
    fit_traces(traces, in_band, guesses, empty_model(samples, room), search, settings, goal, result)
    return result


def _rounded(values: np.ndarray | float) -> np.ndarray:
    """Keep 20 bits. A greedy search magnifies the last bits, which a change of unit or scale alters."""
    mantissa, exponent = np.frexp(np.asarray(values, np.float64))
    return np.ascontiguousarray(np.ldexp(np.round(mantissa * 2**20), exponent - 20))


def _in_band(traces: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    """Each trace with all outside the band removed; padded, so that its ends do not wrap."""
    samples = traces.shape[1]
    omega = np.linspace(0, math.pi, samples + 1)
    slack = math.pi / samples / 2
    inside = (band[0] - slack <= omega) & (omega <= band[1] + slack)
    kept = np.zeros_like(traces)
    for row, trace in zip(kept, traces, strict=True):
        if np.isfinite(trace).all():
            row[:] = np.fft.irfft(np.fft.rfft(trace, 2 * samples) * inside)[:samples]
    return kept
