"""The hierarchy for one trace: add levels, adjust all chirps together, and drop those that are not needed."""

import math

import numpy as np

from chirpflow.kernels.compiled import entry, inner
from chirpflow.kernels.refined.chirp import read, to_paper
from chirpflow.kernels.refined.effort import Effort
from chirpflow.kernels.refined.goal import Goal
from chirpflow.kernels.refined.joint import ENERGY, LEVEL, Model, polish
from chirpflow.kernels.refined.level import Search, start_at_guesses, start_at_peaks, take_best
from chirpflow.kernels.refined.prune import simplify, trim
from chirpflow.kernels.refined.wave import dot, subtract_exactly
from chirpflow.kernels.result import Fit, Status
from chirpflow.kernels.screen import screen

GUESS_SHARE = 0.25  # of the best gain: the caller chose these starts, so the first level takes more of them
TINY = 1e-12  # of the peak: smaller samples are taken as zero, as their squares would be subnormal and slow
TARGET_REACHED, LIMIT_REACHED = Status.TARGET_REACHED.value, Status.LIMIT_REACHED.value
NOTHING_ABOVE_NOISE = Status.NOTHING_ABOVE_NOISE.value


@inner
def _pursue(model: Model, search: Search, effort: Effort, goal: Goal, guesses: np.ndarray) -> int:
    """Fit the model's signal, and return the number of chirps."""
    limits, room = goal.limits, len(model.chirps)
    left = energy = dot(model.signal, model.signal, limits.samples)
    count = level = 0
    enough, guessing = goal.enough * energy, len(guesses) > 0
    while count < room and left > enough:
        if guessing:
            found = start_at_guesses(model, search, limits, effort, guesses)
        else:
            found = start_at_peaks(model, search, limits, effort, room - count)
        share = GUESS_SHARE if guessing else effort.gain_share
        grown = take_best(model, search, effort, goal, found, count, level + 1, share, left, enough)
        if grown > count:
            count, level = grown, level + 1
            left = polish(model, count, limits, energy, effort.level_polish, effort.pace)
        elif not guessing:
            break
        guessing = False
    count = trim(model, count, goal, effort, energy)
    left = polish(model, count, limits, energy, effort.last_polish, effort.pace)
    return simplify(model, count, left, goal, effort, energy)


@entry
def fit_traces(
    traces: np.ndarray,
    in_band: np.ndarray,
    guesses: np.ndarray,
    model: Model,
    search: Search,
    effort: Effort,
    goal: Goal,
    result: Fit,
) -> None:
    """Fit the part `in_band` of each trace that has no status yet, and measure the fit against the whole."""
    for trace in range(len(traces)):
        result.status[trace] = screen(traces[trace])
        if result.status[trace]:
            continue
        # The search sees only this float32 copy, which is the same for any multiple of the trace.
        peak = 0.0
        for value in in_band[trace]:
            peak = value if abs(value) > abs(peak) else peak
        for index in range(goal.limits.samples):
            value = in_band[trace, index] / peak
            model.signal[index] = model.residual[index] = value if abs(value) > TINY else 0.0
        count = _pursue(model, search, effort, goal, guesses[trace]) if peak else 0
        _report(traces[trace], peak, model, count, goal, result, trace)


@inner
def _report(
    signal: np.ndarray, peak: float, model: Model, count: int, goal: Goal, result: Fit, trace: int
) -> None:
    """Write the chirps, strongest first, and their SNR as measured in float64."""
    table, exact, energy, left = model.chirps, model.exact, 0.0, 0.0
    for index in range(len(exact)):
        exact[index] = signal[index] / peak if peak else 1.0
        energy += exact[index] * exact[index]
    for slot in range(count):
        row = 0
        for other in range(count):
            row = other if table[other, ENERGY] > table[row, ENERGY] else row
        table[row, ENERGY] = -1.0
        subtract_exactly(exact, read(table, row))
        parameters = to_paper(read(table, row), peak)
        for column in range(6):
            result.parameters[trace, slot, column] = parameters[column]
        result.level[trace, slot] = table[row, LEVEL]
    for value in exact:
        left += value * value
    result.snr[trace] = 10 * math.log10(energy / max(left, 1e-30 * energy))
    if left <= goal.target * energy:
        result.status[trace] = TARGET_REACHED
    else:
        result.status[trace] = LIMIT_REACHED if count == goal.max_chirps else NOTHING_ABOVE_NOISE
