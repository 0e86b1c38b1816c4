"""Adjust all chirps together: L-BFGS, in coordinates in which each chirp's own normal matrix is the identity.

Chirps that do not overlap then take Gauss-Newton steps, and the method's memory learns how the others pull
on each other. An iteration costs two passes over each chirp's samples, and nothing for each pair.
"""

import math
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.compiled import inlined, inner
from chirpflow.kernels.refined.chirp import Chirp, Limits, folded, moved, read, walls, write
from chirpflow.kernels.refined.lanes import WIDTH, aligned, filled, load, store
from chirpflow.kernels.refined.newton import backward, by_diagonal, downhill, forward, solve
from chirpflow.kernels.refined.wave import Span, dot, draw, project, self_moments, subtract, subtract_exactly

ENERGY, LEVEL, COLUMNS = 6, 7, 8  # a table of chirps: these follow the six parameters

FAR, CLOSE = 4.6, 3.6  # durations, at which an envelope has fallen to 3e-5 and 2e-3
STRONG = 10.0  # amplitude, over the residual's rms, from which a chirp is drawn FAR
EXACT_BELOW = 1e-6  # share of the signal's energy below which the residual is formed in float64
FLOOR = 1e-14  # share of the signal's energy that is the rounding of its float32 copy
KEPT_WAVES = 2**19  # numbers: any more would have left the cache, and are as quickly drawn again
MEMORY = 8  # steps that L-BFGS remembers
MOST = 400  # iterations
RENEW = 40  # iterations after which the chirps have moved too far for their normal matrices
DAMPING = 0.01
STRIDE = 0.5  # the most that one step changes a chirp, as a share of its norm
# Large chirps that cancel each other lower the residual a little and mean nothing. Where the chirps' energies
# sum to more than ALLOWANCE times the signal's, the residual counts as exp(PENALTY excess^2) times its size.
ALLOWANCE, PENALTY = 1.3, 4.0
# Kept in the unused half of a chirp's matrix: its longest step, and whether a limit cut the last one short.
_STRIDE, _BLOCKED = (0, 5), (1, 5)
_SLOPE, _LAST_SLOPE, _DIRECTION = 2 * MEMORY, 2 * MEMORY + 1, 2 * MEMORY + 2


class Model(NamedTuple):
    """A signal, the chirps fitted to it, what they leave, and room to work."""

    signal: np.ndarray
    residual: np.ndarray
    chirps: np.ndarray
    trial: np.ndarray
    spares: np.ndarray  # three more tables of chirps
    costs: np.ndarray
    wave: np.ndarray  # room to draw one chirp, then the waves that `_rebuild` keeps
    spans: np.ndarray  # for each chirp: its span, and where its wave is kept or 0
    exact: np.ndarray
    matrices: np.ndarray
    vectors: np.ndarray  # MEMORY steps, MEMORY changes of slope, then the three named above
    weights: np.ndarray


@inlined
def _one_wave(samples: int) -> int:
    return 2 * WIDTH * (samples // WIDTH + 1)


def empty_model(samples: int, room: int) -> Model:
    """A model for up to `room` chirps."""
    length = WIDTH * (6 * room // WIDTH + 2)
    return Model(
        signal=aligned(samples + 2 * WIDTH),
        residual=aligned(samples + 2 * WIDTH),
        chirps=np.zeros((room, COLUMNS)),
        trial=np.zeros((room, COLUMNS)),
        spares=np.zeros((3, room, COLUMNS)),
        costs=np.zeros(room),
        wave=aligned(_one_wave(samples) + min(room * _one_wave(samples), KEPT_WAVES)),
        spans=np.zeros((room, 3), np.int64),
        exact=np.zeros(samples),
        matrices=np.zeros((room, 6, 6)),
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
    return FAR if chirp.amplitude > STRONG * noise else CLOSE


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
        span = draw(chirp, _reach(chirp, noise), samples, model.wave[at:])
        model.spans[row, 0], model.spans[row, 1], model.spans[row, 2] = span.start, span.blocks, at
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
def penalised(left: float, excess: float) -> float:
    return left * math.exp(PENALTY * excess * excess)


@inner
def _measure_slope(model: Model, count: int, limits: Limits, shrink: float, renew: bool) -> None:
    """Write the downhill direction in the scaled coordinates, which are set anew if `renew`."""
    for row in range(count):
        chirp, matrix = read(model.chirps, row), model.matrices[row]
        span, at = Span(model.spans[row, 0], model.spans[row, 1]), model.spans[row, 2]
        wave = model.wave[at:]
        if at == 0:
            span = draw(chirp, FAR, limits.samples, wave)
        sums = project(model.residual, -shrink * chirp.amplitude, chirp, span, wave)
        slope = downhill(sums, chirp.amplitude)
        if renew or matrix[_BLOCKED]:
            power, square = self_moments(chirp, limits.samples, span, wave)
            usable = solve(matrix, power, square, DAMPING, slope, walls(chirp, limits))[1] < math.inf
            size = 0.5 * chirp.amplitude * chirp.amplitude
            matrix[_STRIDE], matrix[_BLOCKED] = STRIDE * math.sqrt(size * power[0].real), 0.0
            for i in range(6):
                matrix[i, i] = math.sqrt(matrix[i, i] / size) if usable and size > 0 else 0.0
        slope = by_diagonal(matrix, forward(matrix, slope), 1.0)
        for i in range(6):
            model.vectors[_SLOPE, 6 * row + i] = slope[i]


@inner
def _mix(target: np.ndarray, a: float, x: np.ndarray, b: float, y: np.ndarray, length: int) -> None:
    for index in range(0, length, WIDTH):
        store(target, index, a * load(x, index) + b * load(y, index))


@inner
def _choose_direction(
    vectors: np.ndarray, weights: np.ndarray, learnt: int, scale: float, length: int
) -> None:
    """The two-loop recursion over the last MEMORY of `learnt` steps."""
    direction, oldest = vectors[_DIRECTION], max(learnt - MEMORY, 0)
    _mix(direction, 1.0, vectors[_SLOPE], 0.0, vectors[_SLOPE], length)
    for age in range(learnt - 1, oldest - 1, -1):
        slot = age % MEMORY
        weights[1, slot] = weights[0, slot] * dot(vectors[slot], direction, length)
        _mix(direction, 1.0, direction, -weights[1, slot], vectors[MEMORY + slot], length)
    _mix(direction, scale, direction, 0.0, direction, length)
    for age in range(oldest, learnt):
        slot = age % MEMORY
        back = weights[0, slot] * dot(vectors[MEMORY + slot], direction, length)
        _mix(direction, 1.0, direction, weights[1, slot] - back, vectors[slot], length)


@inner
def _take_step(model: Model, count: int, limits: Limits, share: float) -> None:
    """Shorten the direction to `share` of itself and to each chirp's stride, and write the trial chirps."""
    direction = model.vectors[_DIRECTION]
    for row in range(count):
        matrix, at, norm = model.matrices[row], 6 * row, 1e-60
        for i in range(at, at + 6):
            norm += float(direction[i]) * direction[i]
        cut = min(share, matrix[_STRIDE] / math.sqrt(norm))
        d = direction[at:]
        step = backward(matrix, by_diagonal(matrix, (d[0], d[1], d[2], d[3], d[4], d[5]), cut))
        chirp, allowed = moved(read(model.chirps, row), step, limits)
        for i in range(6):
            d[i] *= cut * allowed
        matrix[_BLOCKED] += allowed < 1
        write(model.trial, row, chirp)
        model.trial[row, LEVEL] = model.chirps[row, LEVEL]


@inner
def polish(model: Model, count: int, limits: Limits, energy: float, iterations: int, pace: float) -> float:
    """Adjust the first `count` chirps, and return the energy of the residual that they then leave.

    Runs `iterations` times unless progress ends, and on for as long as each takes `pace` of the residual.
    """
    vectors, weights, length = model.vectors, model.weights, 6 * count
    for row in range(len(vectors)):
        store(vectors[row], length, filled(0.0))
    noise = math.sqrt(dot(model.residual, model.residual, limits.samples) / limits.samples)
    left, excess = _rebuild(model, model.chirps, count, energy, noise)
    learnt = age = 0
    scale, progress = 1.0, 0.0
    for iteration in range(MOST):
        if left < FLOOR * energy or (
            iteration > 0 and progress < (pace if iteration >= iterations else 1e-5)
        ):
            break
        if age == 0:
            learnt, scale = 0, 1.0
        _measure_slope(model, count, limits, 2 * PENALTY * excess * left / energy, age == 0)
        slope, last, direction = vectors[_SLOPE], vectors[_LAST_SLOPE], vectors[_DIRECTION]
        if age > 0:
            _mix(last, 1.0, last, -1.0, slope, length)
            along, change = dot(direction, last, length), dot(last, last, length)
            if along > 1e-3 * change > 0:
                slot = learnt % MEMORY
                _mix(vectors[slot], 1.0, direction, 0.0, direction, length)
                _mix(vectors[MEMORY + slot], 1.0, last, 0.0, last, length)
                weights[0, slot], scale, learnt = 1 / along, along / change, learnt + 1
        _mix(last, 1.0, slope, 0.0, slope, length)
        _choose_direction(vectors, weights, learnt, scale, length)
        before, taken = penalised(left, excess), 0.0
        for attempt in range(4):
            _take_step(model, count, limits, 0.3 if attempt else 1.0)
            trial_left, trial_excess = _rebuild(model, model.trial, count, energy, noise)
            taken = 1 - penalised(trial_left, trial_excess) / before
            if taken > 0:
                copy_rows(model.trial, model.chirps, count)
                left, excess = trial_left, trial_excess
                break
        if taken > 0:
            progress = taken if iteration == 0 else 0.75 * progress + 0.25 * taken
            age = (age + 1) % RENEW
        else:
            _rebuild(model, model.chirps, count, energy, noise)
            if age == 0:
                break
            age = 0
    for row in range(count):
        write(model.chirps, row, folded(read(model.chirps, row)))
    return left
