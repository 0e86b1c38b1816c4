"""Damped Gauss-Newton steps for one event, against what all the others leave.

An event is a chirp times an envelope across the traces, so its normal matrix is the product of a chirp's,
which has a closed form, and of that envelope's moments. Only the gradient is summed over the samples.
"""

import cmath
import math

import numpy as np

from chirpflow.kernels.compiled import inlined, inner
from chirpflow.kernels.events.event import (
    AMPLITUDE,
    DAMPING,
    GAIN,
    NUMBERS,
    ON_A_LINE,
    PROGRESS,
    REACH,
    XX,
    XY,
    YY,
    Event,
    find_bounds,
    read,
    stepped,
    write,
)
from chirpflow.kernels.events.tile import Tile, put_back, subtract, try_out
from chirpflow.kernels.refined.chirp import Limits

SHIFT = 6  # after the six changes of a chirp's step: a delay, which is a mix of them
# For each part of an event's step: its change of the chirp, and the powers of x and of y that it goes with.
_CHANGE = np.array([0, 1, 2, 3, 4, 5, 0, 0, 1, SHIFT, SHIFT, 0, 0, 1, SHIFT, SHIFT, 0, SHIFT])
_OF_X = np.array([0, 0, 0, 0, 0, 0, 1, 2, 1, 1, 2, 0, 0, 0, 0, 0, 1, 1])
_OF_Y = np.array([0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 2, 1, 1, 2, 1, 1])
_DRIFTS = 1 << Event._fields.index("drift_x") | 1 << Event._fields.index("drift_y")
_GRADIENT, _STEP, _BOUNDS = range(3)  # of the tile's vectors

LEAST_DAMPING, FIRST_DAMPING, MOST_DAMPING = 3e-3, 0.05, 30.0
# Neighbours give way to each other, and noise flattens the optimum, so a step gains by being too long.
STRIDE = 1.35
MOST_STEPS, TOLERANCE = 8, 0.01  # a start grows until a step would add less than this share of its gain
# An event on one trace says nothing of the next, so its steps are damped as if this much of it lay there.
LONE = 0.01
TRUST = 0.3  # the most that a step changes an event, as a share of its energy
MIRROR = 0.9  # below 1, so that a chirp near zero frequency keeps a normal matrix that can be solved


@inlined
def _penalty(tile: Tile, event: Event, ridge: float) -> tuple[float, float, float, float]:
    """`ridge` times about the energy of the whole event, and its logarithm's slope by x^2, y^2 and xy."""
    rows, columns = tile.live.shape
    xx, yy, xy = event.xx + math.pi / columns**2, event.yy + math.pi / rows**2, event.xy
    per = 1 / (xx * yy - xy * xy)
    energy = 0.5 * math.pi**1.5 * event.amplitude**2 * event.duration * math.sqrt(per)
    return ridge * energy, yy * per, xx * per, -xy * per


@inner
def _chirp_matrix(event: Event, changes: np.ndarray) -> None:
    """The normal matrix of a chirp's changes, over its energy. Its mirror image fades with the drift."""
    cycles, per = event.omega * event.duration, 1 / complex(1.0, -event.rate * event.duration**2)
    blur = event.drift_x**2 / event.xx + event.drift_y**2 / event.yy
    size = MIRROR * cmath.sqrt(per) * cmath.exp(complex(-blur, 2 * event.phase) - cycles * cycles * per)
    mean, spread = 1j * cycles * per, 0.5 * per
    first = size * mean
    second = mean * first + spread * size
    third = mean * second + 2 * spread * first
    mirror = size, first, second, third, mean * third + 3 * spread * second
    for k in range(3):
        for m in range(3):
            own, image = (1.0, 0.0, 0.5, 0.0, 0.75)[k + m], mirror[k + m]
            changes[2 * k, 2 * m], changes[2 * k + 1, 2 * m + 1] = own + image.real, own - image.real
            changes[2 * k + 1, 2 * m] = changes[2 * k, 2 * m + 1] = -image.imag
    for k in range(SHIFT + 1):
        changes[k, SHIFT] = changes[SHIFT, k] = _delayed(event, changes[k])


@inlined
def _delayed(event: Event, by_change: np.ndarray) -> float:
    """Whatever is linear in a chirp's changes, for a delay of one sample."""
    envelope = by_change[2] / event.duration
    return envelope - event.omega * by_change[1] - event.rate * event.duration * by_change[3]


@inlined
def _solve(tile: Tile, parts: int, damping: float, held: int) -> float:
    """The step, less the parts that have a bit in `held`. Returns its product with the gradient."""
    matrix, gradient, step = tile.matrix, tile.vectors[_GRADIENT], tile.vectors[_STEP]
    predicted = 0.0
    for i in range(parts):
        step[i] = gradient[i]
        pivot = 0.0
        for j in range(i + 1):
            change = tile.changes[_CHANGE[i], _CHANGE[j]]
            value = change * tile.powers[_OF_X[i] + _OF_X[j], _OF_Y[i] + _OF_Y[j]]
            if i == j:
                value += damping * value + (i > 5) * LONE * tile.powers[0, 0] * change
            for k in range(j):
                value -= matrix[i, k] * matrix[k, j]
            pivot = value
            if j < i:
                matrix[i, j], matrix[j, i] = value, value * matrix[j, j]
                step[i] -= matrix[j, i] * step[j]
        matrix[i, i] = 0.0 if held >> i & 1 or not pivot > 0 else 1 / pivot
        predicted += step[i] * step[i] * matrix[i, i]
    for i in range(parts - 1, -1, -1):
        step[i] *= matrix[i, i]
        for j in range(i + 1, parts):
            step[i] -= matrix[i, j] * step[j]
    return predicted


@inner
def _propose(tile: Tile, event: Event, ridge: float, damping: float, stride: float) -> tuple[Event, float]:
    """From the sums in the tile: the event after `stride` times its step, and the gain predicted for once."""
    rows, columns = tile.live.shape
    gradient, step, bounds = tile.vectors[_GRADIENT], tile.vectors[_STEP], tile.vectors[_BOUNDS]
    parts = ON_A_LINE if rows == 1 else NUMBERS
    for part in range(parts):
        sums = tile.slopes[_OF_X[part], _OF_Y[part]]
        gradient[part] = 2 * (_delayed(event, sums) if _CHANGE[part] == SHIFT else sums[_CHANGE[part]])
    penalty, by_xx, by_yy, by_xy = _penalty(tile, event, ridge)
    for part, slope in ((AMPLITUDE, 2.0), (4, 1.0), (XX, by_xx), (YY, by_yy), (XY, by_xy)):
        gradient[part] -= penalty * slope
    _chirp_matrix(event, tile.changes)
    damping += 2 * penalty / tile.powers[0, 0]
    longest = min(max(2 * math.pi * tile.cycles / event.omega, 1.001 * event.duration), tile.limits.longest)
    limits = Limits(tile.limits.samples, tile.limits.low, tile.limits.high, longest, 1)
    find_bounds(event, limits, rows, columns, tile.widest, bounds)
    held, predicted, pushing = 0 if tile.drifting else _DRIFTS, 0.0, gradient
    for attempt in range(3):
        before = held
        for part in range(parts):
            held |= (pushing[part] * bounds[part] > 0) << part
        if attempt and held == before:
            break
        if rows == 1:  # each with its size as a constant, for which the compiler unrolls it
            predicted = _solve(tile, ON_A_LINE, damping, held)
        else:
            predicted = _solve(tile, NUMBERS, damping, held)
        pushing = step
    if not 0 < predicted < math.inf:
        return event, 0.0
    share = min(stride, math.sqrt(TRUST * tile.powers[0, 0] / predicted))
    return stepped(event, step, share, limits, rows, columns, tile.widest), 0.5 * predicted


@inner
def grow(tile: Tile, start: Event, reach: float, ridge: float) -> tuple[Event, float]:
    """The event near `start` that takes the most from the residual, and how much."""
    best = trial = start
    gain, damping, longer = -math.inf, FIRST_DAMPING, 1.0
    for _ in range(MOST_STEPS):
        found = try_out(tile, trial, reach) - _penalty(tile, trial, ridge)[0]
        if found > gain:
            best, gain, damping = trial, found, max(0.5 * damping, LEAST_DAMPING)
        else:
            damping, longer = 6 * damping + 0.2, 1.0
            try_out(tile, best, reach)
        trial, predicted = _propose(tile, best, ridge, damping, longer)
        longer = STRIDE
        if not predicted > TOLERANCE * gain:
            break
    return best, gain


@inner
def improve(tile: Tile, table: np.ndarray, row: int, reach: float, ridge: float) -> None:
    """One step for an event that is in the model. A step that loses is taken back."""
    event, damping = read(table, row), table[row, DAMPING]
    gain = put_back(tile, event, table[row, REACH]) - _penalty(tile, event, ridge)[0]
    trial, predicted = _propose(tile, event, ridge, damping, STRIDE)
    found = subtract(tile, trial, reach, 1.0) - _penalty(tile, trial, ridge)[0]
    if found > gain:
        write(table, row, trial)
        table[row, GAIN], table[row, REACH], table[row, PROGRESS] = found, reach, found - gain
        table[row, DAMPING] = max(0.5 * damping, LEAST_DAMPING)
    else:
        subtract(tile, trial, reach, -1.0)
        subtract(tile, event, table[row, REACH], 1.0)
        table[row, GAIN], table[row, PROGRESS] = gain, 0.25 * predicted
        table[row, DAMPING] = min(6 * damping + 0.1, MOST_DAMPING)
