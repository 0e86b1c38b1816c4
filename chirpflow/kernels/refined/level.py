"""One level of the hierarchy: start chirps at the residual's peaks, adjust each, and take the best."""

import math
from typing import NamedTuple

import numpy as np

from chirpflow.kernels.compiled import inner
from chirpflow.kernels.refined.bank import WindowBank
from chirpflow.kernels.refined.chirp import Chirp, Limits, confined, overlap, read, shape_of, write
from chirpflow.kernels.refined.effort import Effort
from chirpflow.kernels.refined.goal import Goal, is_noise
from chirpflow.kernels.refined.model import ENERGY, LEVEL, LONG_REACH, SHARES, Model, normalise
from chirpflow.kernels.refined.newton import adjust, best_amplitude
from chirpflow.kernels.refined.scan import Peaks, empty_peaks, pop, scan
from chirpflow.kernels.refined.wave import evaluate, project, self_moments, subtract
from chirpflow.kernels.result import DELAY, KAPPA, OMEGA, SIGMA

GAIN, STALE = 6, 7  # a table of candidates: these follow the six parameters
DISTURBED = 0.002  # overlap with a chirp just taken, above which a candidate is adjusted again
SAME = 0.9  # overlap above which two candidates are one


class Search(NamedTuple):
    """Room for the candidates of a level."""

    bank: WindowBank
    peaks: Peaks
    candidates: np.ndarray
    origins: np.ndarray  # where each start was before it was adjusted
    matrix: np.ndarray


def empty_search(bank: WindowBank, effort: Effort, capacity: int, model: Model) -> Search:
    rows = max(int(effort.tries * capacity) + effort.least_tries, capacity)
    peaks = empty_peaks(bank, *model.signal.shape[:2])
    return Search(bank, peaks, np.zeros((rows, 8)), np.zeros((rows, 6)), np.zeros((6, 6)))


@inner
def start_at_peaks(model: Model, search: Search, limits: Limits, effort: Effort, wanted: int) -> int:
    """Fill the candidates from the scan, and return their number."""
    candidates, origins = search.candidates, search.origins
    peaks = scan(model.residual, limits.samples, search.bank, search.peaks, effort.peak_share)
    found, most = 0, min(int(effort.tries * wanted) + effort.least_tries, len(candidates))
    while peaks > 0 and found < most:
        start = pop(search.bank, search.peaks, peaks, limits.parts)
        peaks -= 1
        for row in range(found):
            if (
                overlap(start, read(candidates, row)) > effort.max_overlap
                or overlap(start, read(origins, row)) > effort.max_overlap
            ):
                break
        else:
            write(origins, found, start)
            write(candidates, found, confined(start.time, start.duration, start.omega, start.rate, limits))
            _refresh(model, search, limits, effort, found)
            found += 1
    return found


@inner
def start_at_guesses(
    model: Model, search: Search, limits: Limits, effort: Effort, guesses: np.ndarray
) -> int:
    """Fill the candidates from rows of the paper's parameters, and return their number."""
    found = 0
    for row in range(len(guesses)):
        omega, sigma = guesses[row, OMEGA], guesses[row, SIGMA]
        delay, kappa = guesses[row, DELAY], guesses[row, KAPPA]
        if found < len(search.candidates) and sigma > 0 and math.isfinite(omega + sigma + delay + kappa):
            write(search.candidates, found, shape_of(omega, sigma, delay, kappa, limits))
            _refresh(model, search, limits, effort, found)
            found += 1
    return found


@inner
def _refresh(model: Model, search: Search, limits: Limits, effort: Effort, row: int) -> None:
    table, tolerance = search.candidates, effort.newton_tolerance
    chirp, gain = adjust(model.residual, read(table, row), limits, tolerance, model.wave, search.matrix)
    write(table, row, chirp)
    table[row, GAIN], table[row, STALE] = gain, 0.0


@inner
def _take(model: Model, row: int, shape: Chirp, level: int, limits: Limits) -> float:
    """Put a shape of unit amplitude into the model at each channel's best amplitude, and return its gain."""
    table, gain = model.chirps, 0.0
    span = evaluate(shape, LONG_REACH, limits.samples, model.wave)
    power, square = self_moments(shape, limits, span, model.wave)
    write(table, row, shape)
    table[row, 0], table[row, ENERGY], table[row, LEVEL] = 1.0, 0.0, level
    for channel in range(len(model.residual)):
        projection = project(model.residual[channel], 0j, shape, span, model.wave)[0]
        amplitude, own_gain = best_amplitude(projection, power[0].real, square[0])
        table[row, ENERGY] += subtract(model.residual[channel], amplitude, span, model.wave)
        table[row, SHARES + 2 * channel], table[row, SHARES + 2 * channel + 1] = (
            amplitude.real,
            amplitude.imag,
        )
        gain += own_gain
    normalise(table, row)
    return gain


@inner
def take_best(
    model: Model,
    search: Search,
    effort: Effort,
    goal: Goal,
    found: int,
    count: int,
    level: int,
    share: float,
    left: float,
    enough: float,
) -> int:
    """Move the best candidates into the model, down to `share` of the best, and return its count."""
    table, limits, least = search.candidates, goal.limits, 0.0
    while count < len(model.chirps) and left > enough:
        best, gain = -1, least
        for row in range(found):
            if table[row, GAIN] > gain:
                best, gain = row, table[row, GAIN]
        if best < 0:
            break
        if table[best, STALE]:
            _refresh(model, search, limits, effort, best)
            continue
        if is_noise(goal, count + 1, left, left - gain):
            break
        least, table[best, GAIN] = max(least, share * gain), 0.0
        chirp = read(table, best)
        count, left = count + 1, left - _take(model, count, chirp, level, limits)
        for row in range(found):
            if table[row, GAIN] > least:
                shared = overlap(chirp, read(table, row))
                if shared > SAME:
                    table[row, GAIN] = 0.0
                elif shared > DISTURBED:
                    table[row, STALE] = 1.0
    return count
