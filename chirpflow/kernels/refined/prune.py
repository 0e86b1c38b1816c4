"""Take chirps away: those beyond `max_chirps`, and those that the goal can do without."""

import math

import numpy as np

from chirpflow.kernels.compiled import inner
from chirpflow.kernels.refined.chirp import overlap, read
from chirpflow.kernels.refined.effort import Effort
from chirpflow.kernels.refined.goal import Goal, is_noise
from chirpflow.kernels.refined.joint import ENERGY, Model, copy_row, copy_rows, polish

# A few chirps that fit a long trace almost exactly suggest that it is a sum of fewer still, of which the
# greedy search has broken some in pieces where they cross. Such a fit is taken apart past its first loss.
CLEAN_DB, CLEAN_DB_A_CHIRP, CLEAN_SAMPLES_A_CHIRP = 50.0, 2.5, 12
RUINED = 0.05  # share of the energy left at which that ends
TRIAL_POLISH = 8  # iterations, for the others to find out that they can take a chirp's place
TRIM_BY_TRIAL = 8  # chirps: among more, the trials would cost more than the rest of the fit
_BEFORE, _BEST, _KEPT = range(3)  # of the model's spare tables


@inner
def _drop_weakest(table: np.ndarray, count: int, number: int, cost: np.ndarray) -> None:
    """Drop the `number` chirps that would be missed least: one that a stronger overlaps is missed less."""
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
        copy_row(table, last, table, weakest)


@inner
def _drop_by_trial(model: Model, count: int, goal: Goal, effort: Effort, energy: float) -> None:
    """Drop the one chirp without which the others, adjusted again, leave the least."""
    before, best, least = model.spares[_BEFORE], model.spares[_BEST], math.inf
    copy_rows(model.chirps, before, count)
    for row in range(count):
        copy_rows(before, model.chirps, count)
        copy_row(before, count - 1, model.chirps, row)
        left = polish(model, count - 1, goal.limits, energy, TRIAL_POLISH, effort.pace)
        if left < least:
            least = left
            copy_rows(model.chirps, best, count - 1)
    copy_rows(best, model.chirps, count - 1)


@inner
def _drop(
    model: Model, count: int, number: int, by_trial: bool, goal: Goal, effort: Effort, energy: float
) -> None:
    if by_trial and number == 1 and count <= effort.by_trial:
        _drop_by_trial(model, count, goal, effort, energy)
    else:
        _drop_weakest(model.chirps, count, number, model.costs)


@inner
def trim(model: Model, count: int, goal: Goal, effort: Effort, energy: float) -> int:
    """Come down to `max_chirps`, by halves, so that the others can take over from those that go."""
    while count > goal.max_chirps:
        number = (count - goal.max_chirps + 1) // 2
        _drop(model, count, number, count <= TRIM_BY_TRIAL, goal, effort, energy)
        count -= number
        if count > goal.max_chirps:
            polish(model, count, goal.limits, energy, effort.level_polish, effort.pace)
    return count


@inner
def simplify(model: Model, count: int, left: float, goal: Goal, effort: Effort, energy: float) -> int:
    """Drop chirps while the target holds, or while what is lost could be noise. Return how many stay."""
    kept, kept_count, enough, number = model.spares[_KEPT], count, goal.enough * energy, 1
    clean = effort.by_trial > 0 and CLEAN_SAMPLES_A_CHIRP * count <= goal.limits.samples
    clean = clean and 10 * math.log10(energy / left) > max(CLEAN_DB, CLEAN_DB_A_CHIRP * count)
    if not (clean or left <= enough or goal.threshold > 0):
        return count
    copy_rows(model.chirps, kept, count)
    while count > 1:
        _drop(model, count, number, clean or goal.threshold > 0, goal, effort, energy)
        count -= number
        without = polish(model, count, goal.limits, energy, effort.last_polish, effort.pace)
        if without <= max(enough, left) or is_noise(goal, kept_count, without, left):
            kept_count, left, number = count, without, max(min(2 * number, count // 8), 1)
            copy_rows(model.chirps, kept, count)
        elif number > 1:
            count, number = kept_count, 1
            copy_rows(kept, model.chirps, count)
        elif not clean or without > RUINED * energy:
            break
    copy_rows(kept, model.chirps, kept_count)
    return kept_count
