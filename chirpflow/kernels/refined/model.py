"""Some signals, the table of chirps that they share, and the residual.

The signals are (channel, part, sample). A chirp's amplitude is the norm over the channels, and each channel
has its share of it: a complex number, kept in the chirp's row. A trace on its own is one channel.
"""

import math
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.compiled import inlined, inner
from chirpflow.kernels.refined.chirp import Chirp, Limits, folded, read, scaled, wrapped, write
from chirpflow.kernels.refined.lanes import WIDTH, aligned, load, store
from chirpflow.kernels.refined.wave import dot, evaluate, subtract, subtract_exactly

ENERGY, LEVEL, SHARES = 6, 7, 8  # a table of chirps: these follow the six parameters

LONG_REACH, SHORT_REACH = 4.6, 3.6  # durations, at which an envelope has fallen to 3e-5 and 2e-3
STRONG = 10.0  # amplitude, over the residual's rms, from which a chirp gets the LONG_REACH
EXACT_BELOW = 1e-6  # share of the signal's energy below which the residual is formed in float64
KEPT_WAVES = 2**19  # numbers: any more would have left the cache, and are as quickly evaluated again
MEMORY = 8  # steps that L-BFGS remembers


class Model(NamedTuple):
    """The signals, the chirps fitted to them, what those leave, and room to work."""

    signal: np.ndarray
    residual: np.ndarray
    chirps: np.ndarray
    trial: np.ndarray
    spares: np.ndarray  # three more tables of chirps
    costs: np.ndarray
    wave: np.ndarray  # room to evaluate one chirp, then the waves that `rebuild` keeps
    spans: np.ndarray  # for each chirp: its span, and where its wave is kept or 0
    exact: np.ndarray
    matrices: np.ndarray
    vectors: np.ndarray  # MEMORY steps, MEMORY changes of gradient, two gradients and a direction
    weights: np.ndarray


@inlined
def _one_wave(samples: int) -> int:
    return 2 * WIDTH * (samples // WIDTH + 1)


@inlined
def unknowns(channels: int) -> int:
    """The numbers in one chirp's step: its own six, and each channel's share if there are several."""
    return 6 if channels == 1 else 6 + 2 * channels


def empty_model(channels: int, limits: Limits, capacity: int) -> Model:
    """A model for up to `capacity` chirps."""
    samples, columns = limits.samples, SHARES + 2 * channels
    length = WIDTH * (unknowns(channels) * capacity // WIDTH + 2)
    shape = channels, limits.parts, WIDTH * (samples // WIDTH + 2)
    return Model(
        signal=aligned(math.prod(shape)).reshape(shape),
        residual=aligned(math.prod(shape)).reshape(shape),
        chirps=np.zeros((capacity, columns)),
        trial=np.zeros((capacity, columns)),
        spares=np.zeros((3, capacity, columns)),
        costs=np.zeros(capacity),
        wave=aligned(_one_wave(samples) + min(capacity * _one_wave(samples), KEPT_WAVES)),
        spans=np.zeros((capacity, 3), np.int64),
        exact=np.zeros((limits.parts, samples)),
        matrices=np.zeros((capacity, 6, 6)),
        vectors=aligned((2 * MEMORY + 3) * length).reshape(-1, length),
        weights=np.zeros((2, MEMORY)),
    )


@inlined
def copy_row(source: np.ndarray, row: int, target: np.ndarray, place: int) -> None:
    for column in range(source.shape[1]):
        target[place, column] = source[row, column]


@inner
def copy_rows(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for row in range(count):
        copy_row(source, row, target, row)


@inlined
def share_of(table: np.ndarray, row: int, channel: int) -> complex:
    return complex(table[row, SHARES + 2 * channel], table[row, SHARES + 2 * channel + 1])


@inlined
def normalise(table: np.ndarray, row: int) -> None:
    """Move the norm of a chirp's shares into its amplitude."""
    norm = 1e-300
    for column in range(SHARES, table.shape[1]):
        norm += table[row, column] * table[row, column]
    norm = math.sqrt(norm)
    table[row, 0] *= norm
    for column in range(SHARES, table.shape[1]):
        table[row, column] /= norm


@inlined
def fold(table: np.ndarray, row: int, parts: int) -> None:
    """Write the chirp `folded`. Its mirror image has the conjugate shares."""
    chirp = read(table, row)
    write(table, row, folded(chirp, parts))
    if table[row, 4] != wrapped(chirp.omega):
        for column in range(SHARES + 1, table.shape[1], 2):
            table[row, column] = -table[row, column]


@inner
def in_channel(table: np.ndarray, row: int, channel: int) -> Chirp:
    """The chirp with that channel's own amplitude and phase."""
    return scaled(read(table, row), table[row, 0] * share_of(table, row, channel))


@inlined
def energy_of(signals: np.ndarray) -> float:
    return dot(signals, signals, signals.size)


@inner
def rebuild(model: Model, table: np.ndarray, count: int, energy: float, noise: float) -> tuple[float, float]:
    """Form the residual of a table's chirps. Return its energy, and the sum of theirs.

    Each chirp is followed until it is lost in a residual whose rms is `noise`.
    """
    signal, residual, samples, summed = model.signal, model.residual, model.exact.shape[1], 0.0
    for index in range(0, signal.size, WIDTH):
        store(residual, index, load(signal, index))
    free = _one_wave(samples)
    for row in range(count):
        chirp, at = read(table, row), free if free + _one_wave(samples) <= len(model.wave) else 0
        reach = LONG_REACH if chirp.amplitude > STRONG * noise else SHORT_REACH
        span = evaluate(chirp, reach, samples, model.wave[at:])
        model.spans[row, 0], model.spans[row, 1], model.spans[row, 2] = (span.start, span.blocks, at)
        free += 2 * WIDTH * span.blocks
        table[row, ENERGY] = 0.0
        for channel in range(len(signal)):
            amplitude = chirp.amplitude * share_of(table, row, channel)
            table[row, ENERGY] += subtract(residual[channel], amplitude, span, model.wave[at:])
        summed += table[row, ENERGY]
    left = energy_of(residual)
    if left < EXACT_BELOW * energy:
        _rebuild_exactly(model, table, count)
        left = energy_of(residual)
    return left, summed


@inner
def _rebuild_exactly(model: Model, table: np.ndarray, count: int) -> None:
    exact = model.exact
    for channel in range(len(model.signal)):
        for part in range(len(exact)):
            for index in range(exact.shape[1]):
                exact[part, index] = model.signal[channel, part, index]
        for row in range(count):
            subtract_exactly(exact, in_channel(table, row, channel))
        for part in range(len(exact)):
            for index in range(exact.shape[1]):
                value = exact[part, index]
                model.residual[channel, part, index] = value if abs(value) > 1e-12 else 0.0
