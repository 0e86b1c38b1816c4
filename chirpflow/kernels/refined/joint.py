"""Adjust all chirps together: L-BFGS, in coordinates in which each chirp's own normal matrix is the identity.

Chirps that do not overlap then take Gauss-Newton steps, and the method's memory learns how the others pull
on each other. An iteration costs two passes over each chirp's samples, and nothing for each pair.
"""

import math
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.compiled import inlined, inner
from chirpflow.kernels.refined.chirp import Chirp, Limits, active_bounds, folded, moved, read, write
from chirpflow.kernels.refined.lanes import WIDTH, aligned, filled, load, store
from chirpflow.kernels.refined.newton import backward, by_diagonal, forward, minus_gradient, solve
from chirpflow.kernels.refined.wave import (
    Span,
    dot,
    evaluate,
    project,
    self_moments,
    subtract,
    subtract_exactly,
)

ENERGY, LEVEL, COLUMNS = 6, 7, 8  # a table of chirps: these follow the six parameters

LONG_REACH, SHORT_REACH = 4.6, 3.6  # durations, at which an envelope has fallen to 3e-5 and 2e-3
STRONG = 10.0  # amplitude, over the residual's rms, from which a chirp gets the LONG_REACH
EXACT_BELOW = 1e-6  # share of the signal's energy below which the residual is formed in float64
FLOOR = 1e-14  # share of the signal's energy that is the rounding of its float32 copy
KEPT_WAVES = 2**19  # numbers: any more would have left the cache, and are as quickly evaluated again
MEMORY = 8  # steps that L-BFGS remembers
MOST_ITERATIONS = 400
RESTART = 40  # iterations after which the chirps have moved too far for their normal matrices
DAMPING = 0.01
TRUST_RADIUS = 0.5  # the most that one step changes a chirp, as a share of its norm
# Large chirps that cancel each other lower the residual a little and mean nothing. Where the chirps' energies
# sum to more than ALLOWANCE times the signal's, the residual counts as exp(PENALTY excess^2) times its size.
ALLOWANCE, PENALTY = 1.3, 4.0
# Kept in the unused half of a chirp's matrix: its longest step, and whether a limit cut the last one short.
_RADIUS, _BLOCKED = (0, 5), (1, 5)
_GRADIENT, _LAST_GRADIENT, _DIRECTION = 2 * MEMORY, 2 * MEMORY + 1, 2 * MEMORY + 2


class Model(NamedTuple):
    """A signal, the chirps fitted to it, what they leave, and room to work."""

    signal: np.ndarray
    residual: np.ndarray
    chirps: np.ndarray
    trial: np.ndarray
    spares: np.ndarray  # three more tables of chirps
    costs: np.ndarray
    wave: np.ndarray  # room to evaluate one chirp, then the waves that `_rebuild` keeps
    spans: np.ndarray  # for each chirp: its span, and where its wave is kept or 0
    exact: np.ndarray
    matrices: np.ndarray
    vectors: np.ndarray  # MEMORY steps, MEMORY changes of gradient, then the three named above
    weights: np.ndarray


@inlined
def _one_wave(samples: int) -> int:
    return 2 * WIDTH * (samples // WIDTH + 1)


def empty_model(samples: int, capacity: int) -> Model:
    """A model for up to `capacity` chirps."""
    length = WIDTH * (6 * capacity // WIDTH + 2)
    return Model(
        signal=aligned(samples + 2 * WIDTH),
        residual=aligned(samples + 2 * WIDTH),
        chirps=np.zeros((capacity, COLUMNS)),
        trial=np.zeros((capacity, COLUMNS)),
        spares=np.zeros((3, capacity, COLUMNS)),
        costs=np.zeros(capacity),
        wave=aligned(_one_wave(samples) + min(capacity * _one_wave(samples), KEPT_WAVES)),
        spans=np.zeros((capacity, 3), np.int64),
        exact=np.zeros(samples),
        matrices=np.zeros((capacity, 6, 6)),
        vectors=aligned((_DIRECTION + 1) * length).reshape(-1, length),
        weights=np.zeros((2, MEMORY)),
    )


@inlined
def copy_row(source: np.ndarray, row: int, target: np.ndarray, place: int) -> None:
    for column in range(COLUMNS):
        target[place, column] = source[row, column]


@inner
def copy_rows(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for row in range(count):
        copy_row(source, row, target, row)


@inlined
def _reach(chirp: Chirp, noise: float) -> float:
    """The durations beyond which a chirp is lost in a residual whose rms is `noise`."""
    return LONG_REACH if chirp.amplitude > STRONG * noise else SHORT_REACH


@inner
def _rebuild(model: Model, table: np.ndarray, count: int, energy: float, noise: float) -> tuple[float, float]:
    """Form the residual of a table's chirps. Return its energy, and their excess over the allowance."""
    signal, residual, exact = model.signal, model.residual, model.exact
    samples, summed = len(exact), 0.0
    for index in range(0, samples, WIDTH):
        store(residual, index, load(signal, index))
    free = _one_wave(samples)
    for row in range(count):
        chirp, at = read(table, row), free if free + _one_wave(samples) <= len(model.wave) else 0
        span = evaluate(chirp, _reach(chirp, noise), samples, model.wave[at:])
        model.spans[row, 0], model.spans[row, 1], model.spans[row, 2] = (span.start, span.blocks, at)
        free += 2 * WIDTH * span.blocks
        table[row, ENERGY] = subtract(residual, chirp.amplitude, span, model.wave[at:])
        summed += table[row, ENERGY]
    left = dot(residual, residual, samples)
    if left < EXACT_BELOW * energy:
        for index in range(samples):
            exact[index] = signal[index]
        for row in range(count):
            subtract_exactly(exact, read(table, row))
        for index in range(samples):
            residual[index] = exact[index] if abs(exact[index]) > 1e-12 else 0.0
        left = dot(residual, residual, samples)
    return left, max(summed / energy - ALLOWANCE, 0.0)


@inlined
def _penalised(left: float, excess: float) -> float:
    return left * math.exp(PENALTY * excess * excess)


@inner
def _scaled_gradient(model: Model, count: int, limits: Limits, shrink: float, restart: bool) -> None:
    """Write minus the gradient in the scaled coordinates, which are set anew if `restart`."""
    for row in range(count):
        chirp, matrix = read(model.chirps, row), model.matrices[row]
        span, at = Span(model.spans[row, 0], model.spans[row, 1]), model.spans[row, 2]
        wave = model.wave[at:]
        if at == 0:
            span = evaluate(chirp, LONG_REACH, limits.samples, wave)
        sums = project(model.residual, -shrink * chirp.amplitude, chirp, span, wave)
        gradient = minus_gradient(sums, chirp.amplitude)
        if restart or matrix[_BLOCKED]:
            power, square = self_moments(chirp, limits.samples, span, wave)
            bounds = active_bounds(chirp, limits)
            usable = solve(matrix, power, square, DAMPING, gradient, bounds)[1] < math.inf
            size = 0.5 * chirp.amplitude * chirp.amplitude
            matrix[_RADIUS], matrix[_BLOCKED] = TRUST_RADIUS * math.sqrt(size * power[0].real), 0.0
            for i in range(6):
                matrix[i, i] = math.sqrt(matrix[i, i] / size) if usable and size > 0 else 0.0
        gradient = by_diagonal(matrix, forward(matrix, gradient), 1.0)
        for i in range(6):
            model.vectors[_GRADIENT, 6 * row + i] = gradient[i]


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
    direction = model.vectors[_DIRECTION]
    for row in range(count):
        matrix, at, norm = model.matrices[row], 6 * row, 1e-60
        for i in range(at, at + 6):
            norm += float(direction[i]) * direction[i]
        cut = min(share, matrix[_RADIUS] / math.sqrt(norm))
        d = direction[at:]
        step = backward(matrix, by_diagonal(matrix, (d[0], d[1], d[2], d[3], d[4], d[5]), cut))
        chirp, allowed = moved(read(model.chirps, row), step, limits)
        for i in range(6):
            d[i] *= cut * allowed
        matrix[_BLOCKED] += allowed < 1
        write(model.trial, row, chirp)
        model.trial[row, LEVEL] = model.chirps[row, LEVEL]


@inner
def refit(
    model: Model, count: int, limits: Limits, energy: float, iterations: int, min_progress: float
) -> float:
    """Adjust the first `count` chirps, and return the energy of the residual that they then leave.

    Runs `iterations` times unless progress ends, and on while each takes `min_progress` of the residual.
    """
    vectors, weights, length = model.vectors, model.weights, 6 * count
    for row in range(len(vectors)):
        store(vectors[row], length, filled(0.0))
    noise = math.sqrt(dot(model.residual, model.residual, limits.samples) / limits.samples)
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
        write(model.chirps, row, folded(read(model.chirps, row)))
    return left
