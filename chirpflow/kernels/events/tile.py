"""The residual of a tile's traces, and the one pass over an event's samples that all else is made of."""

import math
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.compiled import entry, inlined, inner
from chirpflow.kernels.events.event import NUMBERS, Event, columns_within, delay, fading, rows_within
from chirpflow.kernels.refined.chirp import Limits, wrapped
from chirpflow.kernels.refined.lanes import (
    WIDTH,
    Lanes,
    aligned,
    filled,
    if_greater,
    load,
    ramp,
    store,
    total,
)
from chirpflow.kernels.refined.wave import LEAST_EXPONENT, dot, exponential


class Tile(NamedTuple):
    """Some traces, what the events leave of them, and room to work."""

    residual: np.ndarray  # (y, x, time), with at least WIDTH zeros after each trace
    live: np.ndarray  # (y, x): the traces that take part
    limits: Limits
    widest: float  # the most extent
    drifting: bool  # whether an event may have a drift
    cycles: float  # an event grows until its duration is this many of its own periods
    slopes: np.ndarray  # [i, j, k]: the sum of the residual times the event's k-th change, times x^i y^j
    powers: np.ndarray  # [i, j]: the sum of the complex event's squared size, times x^i y^j
    changes: np.ndarray  # the normal matrix of those changes on one trace
    matrix: np.ndarray
    vectors: np.ndarray


def empty_tile(live: np.ndarray, limits: Limits, cycles: float) -> Tile:
    # An odd number of blocks keeps neighbouring traces from competing for one set of the processor's cache.
    stride = WIDTH * ((limits.samples // WIDTH + 2) | 1)
    residual = aligned(live.size * stride).reshape(*live.shape, stride)
    room = ((3, 3, 7), (5, 5), (7, 7), (NUMBERS, NUMBERS), (3, NUMBERS))
    return Tile(residual, live, limits, math.inf, True, cycles, *map(np.zeros, room))


@entry
def energy_left(tile: Tile) -> float:
    return dot(tile.residual, tile.residual, tile.residual.size)


@inlined
def _add_powers(sums: Lanes, term: Lanes, x: Lanes, square: Lanes) -> Lanes:
    return sums[0] + term, sums[1] + term * x, sums[2] + term * square


@inlined
def _visit(tile: Tile, event: Event, reach: float, own: float, added: float, order: int) -> float:
    """Add `added` times the event to the residual, and return what the event takes from it.

    `own` is 1 if the event has been subtracted already, and else 0. From `order` 1 the constant terms of the
    tile's `slopes` and `powers` are summed, and at 2 all of them. What an order leaves out costs nothing.
    """
    rows, columns, stride = tile.residual.shape
    residual, samples, lane, zero = tile.residual, tile.limits.samples, ramp(), filled(0.0)
    length = WIDTH * math.ceil(2 * reach * event.duration / WIDTH)
    per, level = 1 / event.duration, math.log(event.amplitude)
    turn, sweep = filled(event.omega * event.duration), filled(0.5 * event.rate * event.duration**2)
    across, onward, gain = lane * per, filled(WIDTH * per), zero
    if order:
        tile.slopes[:] = 0.0
        tile.powers[:] = 0.0
    for row in rows_within(event, reach, rows):
        y = row - event.y
        phase = wrapped(event.phase + event.drift_y * y)
        re0 = im0 = re1 = im1 = power = (zero, zero, zero)
        re2 = im2 = cubic = quartic = zero
        for column in columns_within(event, reach, y, columns):
            x = column - event.x
            time = event.time + delay(event, x, y)
            if not (tile.live[row, column] and -length < time < samples + length):
                continue
            start = int(time + (1.5 * length + 1)) - 2 * length
            start, stop = max(start, 0), min(start + length, samples)
            height, angle = filled(level - 0.5 * fading(event, x, y)), filled(phase + event.drift_x * x)
            v, trace = across + (start - time) * per, (row * columns + column) * stride
            a = b = c = d = size = zero
            for at in range(start, stop, WIDTH):
                exponent = height - 0.5 * v * v
                if at + WIDTH > samples:
                    exponent = if_greater(samples - at, lane, exponent, LEAST_EXPONENT)
                re, im = exponential(exponent, angle + v * (turn + v * sweep))
                found = load(residual, trace + at)
                if added:
                    store(residual, trace + at, found + added * re)
                left = found if own else found - re
                gain += re * (left + left + re)
                size += re * re + im * im
                re, im = left * re, left * im
                a, b, c, d = a + re, b + im, c + re * v, d + im * v
                re2, im2 = re2 + re * (v * v), im2 + im * (v * v)
                v += onward
            place = filled(x)
            square = place * place
            re0, im0 = _add_powers(re0, a, place, square), _add_powers(im0, b, place, square)
            re1, im1 = _add_powers(re1, c, place, square), _add_powers(im1, d, place, square)
            power = _add_powers(power, size, place, square)
            cubic, quartic = cubic + size * square * place, quartic + size * square * square
        if order == 1:
            tile.slopes[0, 0, 0] += total(re0[0])
            tile.slopes[0, 0, 1] -= total(im0[0])
            tile.powers[0, 0] += total(power[0])
        elif order == 2:
            tile.slopes[0, 0, 4] += total(re2)
            tile.slopes[0, 0, 5] -= total(im2)
            _add_row(tile.slopes, 0, y, total(re0[0]), total(re0[1]), total(re0[2]))
            _add_row(tile.slopes, 1, y, -total(im0[0]), -total(im0[1]), -total(im0[2]))
            _add_row(tile.slopes, 2, y, total(re1[0]), total(re1[1]), total(re1[2]))
            _add_row(tile.slopes, 3, y, -total(im1[0]), -total(im1[1]), -total(im1[2]))
            sums = total(power[0]), total(power[1]), total(power[2]), total(cubic), total(quartic)
            for i in range(5):
                term = sums[i]
                for j in range(5 - i):
                    tile.powers[i, j] += term
                    term *= y
    return total(gain)


@inlined
def _add_row(slopes: np.ndarray, k: int, y: float, constant: float, linear: float, square: float) -> None:
    slopes[0, 0, k] += constant
    slopes[0, 1, k] += constant * y
    slopes[0, 2, k] += constant * y * y
    slopes[1, 0, k] += linear
    slopes[1, 1, k] += linear * y
    slopes[2, 0, k] += square


@inner
def subtract(tile: Tile, event: Event, reach: float, times: float) -> float:
    """Take `times` the event from the residual. If that is once, this returns the energy that is gained."""
    return _visit(tile, event, reach, 0.0, -times, 0)


@inner
def project(tile: Tile, event: Event, reach: float) -> tuple[complex, float]:
    """About the factor that fits the event best to the residual, and what it would then gain."""
    _visit(tile, event, reach, 1.0, 0.0, 1)
    slope, per = complex(tile.slopes[0, 0, 0], tile.slopes[0, 0, 1]), 2 / (tile.powers[0, 0] + 1e-20)
    return complex(per * slope.real, per * slope.imag), per * (slope.real**2 + slope.imag**2)


@inner
def try_out(tile: Tile, event: Event, reach: float) -> float:
    """What the event would gain. The sums for a step from it are left in the tile."""
    return _visit(tile, event, reach, 0.0, 0.0, 2)


@inner
def put_back(tile: Tile, event: Event, reach: float) -> float:
    """The same for an event that has been subtracted, which is added to the residual again."""
    return _visit(tile, event, reach, 1.0, 1.0, 2)
