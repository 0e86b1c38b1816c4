"""The `refined` method: the paper's chirps and hierarchy, run on the whole residual, phase included."""

import math

import numpy as np

from chirpflow.kernels.refined.chirp import Limits
from chirpflow.kernels.refined.effort import EFFORTS, rungs
from chirpflow.kernels.refined.joint import COLUMNS, MEMORY, Model
from chirpflow.kernels.refined.lanes import WIDTH
from chirpflow.kernels.refined.level import Goal, Search
from chirpflow.kernels.refined.pursuit import fit_traces
from chirpflow.kernels.refined.scan import aligned, build_ladder, room_for_peaks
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
    settings = EFFORTS[effort]
    room = max_chirps + int(settings.spare * max_chirps) + settings.least_spare
    limits, in_band = Limits(samples, -math.inf, math.inf), traces
    guesses = (
        np.zeros((number, 0, 6)) if starts is None else starts.astype(np.float32).astype(np.float64, "C")
    )
    ladder = build_ladder(samples, rungs(effort, samples))
    tries = max(int(settings.tries * room) + settings.least_tries, room)
    search = Search(
        ladder, room_for_peaks(ladder), np.zeros((tries, 8)), np.zeros((tries, 6)), np.zeros((6, 6))
    )
    length = WIDTH * (6 * room // WIDTH + 2)
    model = Model(
        signal=aligned(samples + 2 * WIDTH),
        residual=aligned(samples + 2 * WIDTH),
        chirps=np.zeros((room, COLUMNS)),
        trial=np.zeros((room, COLUMNS)),
        wave=aligned(2 * (samples + WIDTH)),
        exact=np.zeros(samples),
        matrices=np.zeros((room, 6, 6)),
        vectors=aligned((2 * MEMORY + 3) * length).reshape(-1, length),
        weights=np.zeros((2, MEMORY)),
    )
    share = 0.0 if target_snr is None else 10 ** (-target_snr / 10)
    goal = Goal(max_chirps, share, 0.0 if false_alarm is None else 36.0, float(samples))
    result = Fit.blank(number, max_chirps)
    fit_traces(
        traces, in_band, guesses, model, search, np.zeros((room, COLUMNS)), limits, settings, goal, result
    )
    return result
