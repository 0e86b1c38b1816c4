"""The hierarchy for one trace: add levels, adjust all chirps together, and drop those that are not needed."""

import math

import numpy as np

from chirpflow.kernels.compiled import entry
from chirpflow.kernels.refined.chirp import Limits, overlap, read, to_paper
from chirpflow.kernels.refined.effort import Effort
from chirpflow.kernels.refined.joint import COLUMNS, ENERGY, LEVEL, Model, copy_rows, polish, rebuild
from chirpflow.kernels.refined.lanes import inner
from chirpflow.kernels.refined.level import (
    Goal,
    Search,
    is_noise,
    start_at_guesses,
    start_at_peaks,
    take_best,
)
from chirpflow.kernels.refined.wave import dot, subtract_exactly
from chirpflow.kernels.result import Fit, Status
from chirpflow.kernels.screen import screen

FINEST = 1e-13  # share of the energy, 130 dB, below which a residual is rounding
MOST_POLISH = 400
TINY = 1e-12  # of the peak: smaller samples are taken as zero, as their squares would be subnormal and slow
TARGET_REACHED, LIMIT_REACHED = int(Status.TARGET_REACHED), int(Status.LIMIT_REACHED)
NOTHING_ABOVE_NOISE = int(Status.NOTHING_ABOVE_NOISE)


@inner
def _drop_weakest(table: np.ndarray, count: int, number: int, cost: np.ndarray) -> None:
    """Drop the `number` chirps that would be missed least: a chirp that another overlaps is missed less."""
    for row in range(count):
        chirp, shared = read(table, row), 0.0
        for other in range(count):
            if table[other, ENERGY] > table[row, ENERGY]:
                shared = max(shared, overlap(chirp, read(table, other)))
        cost[row] = table[row, ENERGY] * (1 - shared)
    for last in range(count - 1, count - 1 - number, -1):
        weakest = last
        for row in range(last):
            if cost[row] < cost[weakest]:
                weakest = row
        cost[weakest] = cost[last]
        for column in range(COLUMNS):
            table[weakest, column] = table[last, column]


@inner
def _pursue(
    model: Model,
    search: Search,
    kept: np.ndarray,
    limits: Limits,
    effort: Effort,
    goal: Goal,
    guesses: np.ndarray,
) -> int:
    """Fit the model's signal, and return the number of chirps."""
    chirps, cost = model.chirps, model.exact
    energy = dot(model.signal, model.signal, limits.samples)
    enough, room = max(goal.share, FINEST) * energy, len(chirps)
    left, _ = rebuild(model, chirps, 0, energy)
    count = level = best_count = 0
    best = math.inf
    for turn in range(effort.rounds):
        guessing = turn == 0 and len(guesses) > 0
        while count < room and left > enough:
            if guessing:
                found = start_at_guesses(model, search, limits, effort, guesses)
            else:
                found = start_at_peaks(model, search, limits, effort, room - count)
            grown = take_best(
                model, search, limits, effort, goal, found, count, room, level + 1, left, enough
            )
            if grown > count:
                count, level = grown, level + 1
                if effort.level_polish:
                    left = polish(model, count, limits, energy, effort.level_polish, effort.pace, MOST_POLISH)
                else:
                    left = dot(model.residual, model.residual, limits.samples)
            elif not guessing:
                break
            guessing = False
        while count > goal.max_chirps:
            number = (count - goal.max_chirps + 1) // 2
            _drop_weakest(chirps, count, number, search.origins[:, 0])
            count -= number
            left = polish(model, count, limits, energy, effort.level_polish, effort.pace, MOST_POLISH)
        last = turn == effort.rounds - 1 or left <= enough or count < goal.max_chirps
        if left < best:
            best, best_count = left, count
            copy_rows(chirps, kept, count)
        elif last:
            count = best_count
            copy_rows(kept, chirps, count)
        if last:
            break
    if count:
        left = polish(model, count, limits, energy, effort.last_polish, effort.pace, MOST_POLISH)
    number = 1
    while count > 1 and (left <= enough or goal.threshold > 0):
        copy_rows(chirps, kept, count)
        _drop_weakest(chirps, count, number, search.origins[:, 0])
        without = polish(model, count - number, limits, energy, effort.last_polish, effort.pace, MOST_POLISH)
        if without <= enough or is_noise(goal, count, without, left):
            count, left = count - number, without
            number = max(min(2 * number, count // 4), 1)
        else:
            copy_rows(kept, chirps, count)
            if number == 1:
                break
            number = 1
    return count


@entry
def fit_traces(
    traces: np.ndarray,
    in_band: np.ndarray,
    guesses: np.ndarray,
    model: Model,
    search: Search,
    kept: np.ndarray,
    limits: Limits,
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
        for index in range(limits.samples):
            value = in_band[trace, index] / peak
            model.signal[index] = value if abs(value) > TINY else 0.0
        count = _pursue(model, search, kept, limits, effort, goal, guesses[trace]) if peak else 0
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
    if left <= goal.share * energy:
        result.status[trace] = TARGET_REACHED
    else:
        result.status[trace] = LIMIT_REACHED if count == goal.max_chirps else NOTHING_ABOVE_NOISE
