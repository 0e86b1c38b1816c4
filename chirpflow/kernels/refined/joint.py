"""Adjust all chirps together: L-BFGS, in coordinates in which each chirp's own normal matrix is the identity.

Chirps that do not overlap then take Gauss-Newton steps, and the method's memory learns how the others pull
on each other. An iteration costs two passes over each chirp's samples, and nothing for each pair.
"""

import math

import numpy as np

from chirpflow.kernels.compiled import inlined, inner
from chirpflow.kernels.refined.chirp import Limits, active_bounds, moved, read, write
from chirpflow.kernels.refined.lanes import WIDTH, filled, load, store
from chirpflow.kernels.refined.model import (
    LONG_REACH,
    MEMORY,
    SHARES,
    Model,
    copy_row,
    copy_rows,
    energy_of,
    fold,
    normalise,
    rebuild,
    share_of,
    unknowns,
)
from chirpflow.kernels.refined.newton import backward, by_diagonal, combine, forward, minus_gradient, solve
from chirpflow.kernels.refined.wave import NO_MOMENTS, Span, dot, evaluate, project, self_moments

FLOOR = 1e-14  # share of the signal's energy that is the rounding of its float32 copy
MOST_ITERATIONS = 400
RESTART = 40  # iterations after which the chirps have moved too far for their normal matrices
DAMPING = 0.01
TRUST_RADIUS = 0.5  # the most that one step changes a chirp, as a share of its norm
# Large chirps that cancel each other lower the residual a little and mean nothing. Where the chirps' energies
# sum to more than ALLOWANCE times the signal's, the residual counts as exp(PENALTY excess^2) times its size.
ALLOWANCE, PENALTY = 1.3, 4.0
# Kept in the unused half of a chirp's matrix: its longest step, whether a limit cut the last one short, and
# the scale of the steps of its shares.
_RADIUS, _BLOCKED, _OF_SHARES = (0, 5), (1, 5), (2, 5)
_GRADIENT, _LAST_GRADIENT, _DIRECTION = 2 * MEMORY, 2 * MEMORY + 1, 2 * MEMORY + 2


@inner
def _rebuild(model: Model, table: np.ndarray, count: int, energy: float, noise: float) -> tuple[float, float]:
    """The energy of the residual, and the chirps' excess over the allowance."""
    left, summed = rebuild(model, table, count, energy, noise)
    return left, max(summed / energy - ALLOWANCE, 0.0)


@inlined
def _penalised(left: float, excess: float) -> float:
    return left * math.exp(PENALTY * excess * excess)


@inner
def _scaled_gradient(model: Model, count: int, limits: Limits, shrink: float, restart: bool) -> None:
    """Write minus the gradient in the scaled coordinates, which are set anew if `restart`."""
    channels = len(model.signal)
    for row in range(count):
        chirp, matrix = read(model.chirps, row), model.matrices[row]
        span, at = Span(model.spans[row, 0], model.spans[row, 1]), model.spans[row, 2]
        wave = model.wave[at:]
        if at == 0:
            span = evaluate(chirp, LONG_REACH, limits.samples, wave)
        own, sums, squared = model.vectors[_GRADIENT, unknowns(channels) * row :], NO_MOMENTS, 0j
        for channel in range(channels):
            share = share_of(model.chirps, row, channel)
            part = project(model.residual[channel], -shrink * chirp.amplitude * share, chirp, span, wave)
            sums, squared = combine(1.0, sums, share, part), squared + share * share
            if channels > 1:
                own[6 + 2 * channel], own[7 + 2 * channel] = part[0].real, -part[0].imag
        gradient = minus_gradient(sums, chirp.amplitude)
        if restart or matrix[_BLOCKED]:
            power, square = self_moments(chirp, limits, span, wave)
            square = combine(0.0, NO_MOMENTS, squared, square)
            bounds = active_bounds(chirp, limits)
            usable = solve(matrix, power, square, DAMPING, gradient, bounds)[1] < math.inf
            size = 0.5 * chirp.amplitude * chirp.amplitude
            matrix[_RADIUS], matrix[_BLOCKED] = TRUST_RADIUS * math.sqrt(size * power[0].real), 0.0
            for i in range(6):
                matrix[i, i] = math.sqrt(matrix[i, i] / size) if usable and size > 0 else 0.0
            if channels > 1:  # the shares stand in for the common amplitude and phase
                matrix[0, 0] = matrix[1, 1] = 0.0
                matrix[_OF_SHARES] = math.sqrt(2 / (power[0].real + abs(square[0])))
        gradient = by_diagonal(matrix, forward(matrix, gradient), 1.0)
        for i in range(6):
            own[i] = gradient[i]
        for i in range(6, unknowns(channels)):
            own[i] *= matrix[_OF_SHARES]


@inner
def _axpby(target: np.ndarray, a: float, x: np.ndarray, b: float, y: np.ndarray, length: int) -> None:
    for index in range(0, length, WIDTH):
        store(target, index, a * load(x, index) + b * load(y, index))


@inner
def _choose_direction(
    vectors: np.ndarray, weights: np.ndarray, learnt: int, scale: float, length: int
) -> None:
    """The two-loop recursion over the last MEMORY of `learnt` steps."""
    direction, oldest = vectors[_DIRECTION], max(learnt - MEMORY, 0)
    _axpby(direction, 1.0, vectors[_GRADIENT], 0.0, vectors[_GRADIENT], length)
    for age in range(learnt - 1, oldest - 1, -1):
        slot = age % MEMORY
        weights[1, slot] = weights[0, slot] * dot(vectors[slot], direction, length)
        _axpby(direction, 1.0, direction, -weights[1, slot], vectors[MEMORY + slot], length)
    _axpby(direction, scale, direction, 0.0, direction, length)
    for age in range(oldest, learnt):
        slot = age % MEMORY
        back = weights[0, slot] * dot(vectors[MEMORY + slot], direction, length)
        _axpby(direction, 1.0, direction, weights[1, slot] - back, vectors[slot], length)


@inner
def _take_step(model: Model, count: int, limits: Limits, share: float) -> None:
    """Shorten the direction to `share` of itself and to each chirp's radius, and write the trial chirps."""
    size, trial = unknowns(len(model.signal)), model.trial
    for row in range(count):
        matrix, d, norm = model.matrices[row], model.vectors[_DIRECTION, size * row :], 1e-60
        for i in range(size):
            norm += float(d[i]) * d[i]
        cut = min(share, matrix[_RADIUS] / math.sqrt(norm))
        step = backward(matrix, by_diagonal(matrix, (d[0], d[1], d[2], d[3], d[4], d[5]), cut))
        chirp, allowed = moved(read(model.chirps, row), step, limits)
        for i in range(size):
            d[i] *= cut * allowed
        matrix[_BLOCKED] += allowed < 1
        copy_row(model.chirps, row, trial, row)
        write(trial, row, chirp)
        if size > 6 and chirp.amplitude > 0:
            for i in range(6, size):
                trial[row, SHARES + i - 6] += d[i] * matrix[_OF_SHARES] / chirp.amplitude
            normalise(trial, row)


@inner
def refit(
    model: Model, count: int, limits: Limits, energy: float, iterations: int, min_progress: float
) -> float:
    """Adjust the first `count` chirps, and return the energy of the residual that they then leave.

    Runs `iterations` times unless progress ends, and on while each takes `min_progress` of the residual.
    """
    vectors, weights, length = model.vectors, model.weights, unknowns(len(model.signal)) * count
    for row in range(len(vectors)):
        store(vectors[row], length, filled(0.0))
    noise = math.sqrt(energy_of(model.residual) / (limits.samples * limits.parts))
    left, excess = _rebuild(model, model.chirps, count, energy, noise)
    learnt = age = 0
    scale, progress = 1.0, 0.0
    for iteration in range(MOST_ITERATIONS):
        if left < FLOOR * energy or (
            iteration > 0 and progress < (min_progress if iteration >= iterations else 1e-5)
        ):
            break
        if age == 0:
            learnt, scale = 0, 1.0
        _scaled_gradient(model, count, limits, 2 * PENALTY * excess * left / energy, age == 0)
        gradient, last, direction = vectors[_GRADIENT], vectors[_LAST_GRADIENT], vectors[_DIRECTION]
        if age > 0:
            _axpby(last, 1.0, last, -1.0, gradient, length)
            along, change = dot(direction, last, length), dot(last, last, length)
            if along > 1e-3 * change > 0:
                slot = learnt % MEMORY
                _axpby(vectors[slot], 1.0, direction, 0.0, direction, length)
                _axpby(vectors[MEMORY + slot], 1.0, last, 0.0, last, length)
                weights[0, slot], scale, learnt = 1 / along, along / change, learnt + 1
        _axpby(last, 1.0, gradient, 0.0, gradient, length)
        _choose_direction(vectors, weights, learnt, scale, length)
        before, taken = _penalised(left, excess), 0.0
        for attempt in range(4):
            _take_step(model, count, limits, 0.3 if attempt else 1.0)
            trial_left, trial_excess = _rebuild(model, model.trial, count, energy, noise)
            taken = 1 - _penalised(trial_left, trial_excess) / before
            if taken > 0:
                copy_rows(model.trial, model.chirps, count)
                left, excess = trial_left, trial_excess
                break
        if taken > 0:
            progress = taken if iteration == 0 else 0.75 * progress + 0.25 * taken
            age = (age + 1) % RESTART
        else:
            _rebuild(model, model.chirps, count, energy, noise)
            if age == 0:
                break
            age = 0
    for row in range(count):
        fold(model.chirps, row, limits.parts)
    return left
