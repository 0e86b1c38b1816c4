"""The pursuit for each trace: add levels, adjust all chirps together, and drop those that are not needed."""

import math

import numpy as np

from chirpflow.kernels.compiled import entry, inner
from chirpflow.kernels.conditioning.filters import transforms
from chirpflow.kernels.refined.bank import window_bank
from chirpflow.kernels.refined.chirp import overlap, read, to_paper
from chirpflow.kernels.refined.effort import Effort, effort_for
from chirpflow.kernels.refined.goal import Goal, is_noise, make_goal
from chirpflow.kernels.refined.joint import refit
from chirpflow.kernels.refined.level import Search, empty_search, start_at_guesses, start_at_peaks, take_best
from chirpflow.kernels.refined.model import (
    ENERGY,
    LEVEL,
    Model,
    copy_row,
    copy_rows,
    empty_model,
    energy_of,
    in_channel,
)
from chirpflow.kernels.refined.wave import subtract_exactly
from chirpflow.kernels.result import Fit, Status, members_of

GUESS_SHARE = 0.25  # of the best gain: the caller chose these starts, so the first level takes more of them
TINY = 1e-12  # of the peak: smaller samples are taken as zero, as their squares would be subnormal and slow

# A few chirps that fit a long trace almost exactly suggest that it is a sum of fewer still, of which the
# greedy search has broken some in pieces where they cross. Such a fit is taken apart past its first loss.
CLEAN_DB, CLEAN_DB_A_CHIRP, CLEAN_SAMPLES_A_CHIRP = 50.0, 2.5, 12
GIVE_UP = 0.05  # share of the energy left at which that ends
TRIAL_ITERATIONS = 8  # for the others to find out that they can take a chirp's place
TRIM_BY_TRIAL = 8  # chirps: among more, the trials would cost more than the rest of the fit
_BEFORE, _BEST, _KEPT = range(3)  # of the model's spare tables


def fit_refined(
    traces: np.ndarray,
    *,
    max_chirps: int,
    target_snr: float | None,
    effort: str,
    false_alarm: float | None,
    longest: float = math.inf,
    groups: np.ndarray | None = None,
    band: tuple[float, float] | None = None,
    starts: np.ndarray | None = None,
) -> Fit:
    """Fit each row of `traces`, real or complex, with chirps whose duration is at most `longest`.

    Rows with the same number in `groups` share their chirps' shapes. `band` is the range of
    frequencies to fit, in radians a sample. `starts`, (trace, k, 6) in the paper's parameters with NaN in
    unused slots, is where the first level starts its chirps.
    """
    result, (number, samples) = Fit.screened(traces, max_chirps), traces.shape
    whole, all_of_it = _in_parts(traces), (-math.pi if np.iscomplexobj(traces) else 0.0, math.pi)
    low, high = (edge if abs(edge) == math.pi else float(_rounded(edge)[0]) for edge in band or all_of_it)
    in_band = whole if (band := (low, high)) == all_of_it else _in_parts(within(traces, band))
    guesses = np.zeros((number, 0, 6)) if starts is None else _rounded(starts)
    longest = float(_rounded(longest * (1 - 2**-19))[0])  # never upwards

    settings = effort_for(effort, samples, max_chirps, fits_noise=false_alarm is None)
    capacity = min(max_chirps, samples) + settings.spare
    for members in members_of(np.flatnonzero(result.status == Status.NOT_COMPUTED), groups):
        shape = members.shape[1], whole.shape[1], samples
        goal = make_goal(shape, band, longest, max_chirps, target_snr, false_alarm, effort)
        model = empty_model(shape[0], goal.limits, capacity)
        search = empty_search(window_bank(goal.limits, settings), settings, capacity, model)
        fit_traces(whole, in_band, members, guesses, model, search, settings, goal, result)
    return result


def _in_parts(traces: np.ndarray) -> np.ndarray:
    parts = np.stack([traces.real, traces.imag], axis=1) if np.iscomplexobj(traces) else traces[:, None]
    return np.require(parts, np.float64, ["C", "A", "W"])


def _rounded(values: np.ndarray | float) -> np.ndarray:
    """Keep 20 bits. A greedy search magnifies the last bits, which a change of unit or scale alters."""
    mantissa, exponent = np.frexp(np.asarray(values, np.float64))
    return np.ascontiguousarray(np.ldexp(np.round(mantissa * 2**20), exponent - 20))


def within(traces: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    """Each trace with all outside the band removed; padded, so that its ends do not wrap."""
    samples = traces.shape[1]
    omega = 2 * math.pi * (np.fft.fftfreq if np.iscomplexobj(traces) else np.fft.rfftfreq)(2 * samples)
    forward, back = transforms(traces)
    slack = math.pi / samples / 2
    inside = (band[0] - slack <= omega) & (omega <= band[1] + slack)
    kept = np.zeros_like(traces)
    for row, trace in zip(kept, traces, strict=True):
        if np.isfinite(trace).all():
            row[:] = back(forward(trace, 2 * samples) * inside)[:samples]
    return kept


@inner
def _pursue(model: Model, search: Search, effort: Effort, goal: Goal, guesses: np.ndarray) -> int:
    """Fit the model's signal, and return the number of chirps."""
    limits, capacity = goal.limits, len(model.chirps)
    left = energy = energy_of(model.signal)
    count = level = 0
    enough, guessing = goal.enough * energy, len(guesses) > 0
    while count < capacity and left > enough:
        if guessing:
            found = start_at_guesses(model, search, limits, effort, guesses)
        else:
            found = start_at_peaks(model, search, limits, effort, capacity - count)
        share = GUESS_SHARE if guessing else effort.gain_share
        grown = take_best(model, search, effort, goal, found, count, level + 1, share, left, enough)
        if grown > count:
            count, level = grown, level + 1
            left = refit(model, count, limits, energy, effort.level_iterations, effort.min_progress)
        elif not guessing:
            break
        guessing = False
    count = _trim(model, count, goal, effort, energy)
    left = refit(model, count, limits, energy, effort.last_iterations, effort.min_progress)
    return _simplify(model, count, left, goal, effort, energy)


@entry
def fit_traces(
    traces: np.ndarray,
    in_band: np.ndarray,
    members: np.ndarray,
    guesses: np.ndarray,
    model: Model,
    search: Search,
    effort: Effort,
    goal: Goal,
    result: Fit,
) -> None:
    """Fit the part `in_band` of each row of `members` together, and measure the fit against the whole."""
    for group in members:
        # The search sees only this float32 copy, which is the same for any multiple of the traces.
        peak = 0.0
        for trace in group:
            for value in in_band[trace].flat:
                peak = value if abs(value) > abs(peak) else peak
        for channel, trace in enumerate(group):
            for part in range(goal.limits.parts):
                signal, residual = model.signal[channel, part], model.residual[channel, part]
                for index, value in enumerate(in_band[trace, part]):
                    signal[index] = residual[index] = value / peak if abs(value / peak) > TINY else 0.0
        count = _pursue(model, search, effort, goal, guesses[group[0]]) if peak else 0
        _report(traces, group, peak, model, count, goal, result)


@inner
def _report(
    traces: np.ndarray, group: np.ndarray, peak: float, model: Model, count: int, goal: Goal, result: Fit
) -> None:
    """Write the chirps, strongest first, and their SNR as measured in float64."""
    table, exact, all_energy, all_left = model.trial, model.exact, 0.0, 0.0
    for slot in range(count):
        row = 0
        for other in range(count):
            row = other if model.chirps[other, ENERGY] > model.chirps[row, ENERGY] else row
        copy_row(model.chirps, row, table, slot)
        model.chirps[row, ENERGY] = -1.0
    for channel, trace in enumerate(group):
        energy = left = 0.0
        for part in range(len(exact)):
            for index in range(exact.shape[1]):
                exact[part, index] = value = traces[trace, part, index] / peak if peak else 1.0
                energy += value * value
        for slot in range(count):
            chirp = in_channel(table, slot, channel)
            subtract_exactly(exact, chirp)
            parameters = to_paper(chirp, peak)
            for column in range(6):
                result.parameters[trace, slot, column] = parameters[column]
            result.level[trace, slot] = table[slot, LEVEL]
        for value in exact.flat:
            left += value * value
        result.snr[trace] = 10 * math.log10(energy / max(left, 1e-30 * energy))
        all_energy, all_left = all_energy + energy, all_left + left
    for trace in group:
        if all_left <= goal.target * all_energy:
            result.status[trace] = Status.TARGET_REACHED
        elif count == goal.max_chirps:
            result.status[trace] = Status.LIMIT_REACHED
        else:
            result.status[trace] = Status.NOTHING_ABOVE_NOISE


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
        left = refit(model, count - 1, goal.limits, energy, TRIAL_ITERATIONS, effort.min_progress)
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
def _trim(model: Model, count: int, goal: Goal, effort: Effort, energy: float) -> int:
    """Come down to `max_chirps`, by halves, so that the others can take over from those that go."""
    while count > goal.max_chirps:
        number = (count - goal.max_chirps + 1) // 2
        _drop(model, count, number, count <= TRIM_BY_TRIAL, goal, effort, energy)
        count -= number
        if count > goal.max_chirps:
            refit(model, count, goal.limits, energy, effort.level_iterations, effort.min_progress)
    return count


@inner
def _simplify(model: Model, count: int, left: float, goal: Goal, effort: Effort, energy: float) -> int:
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
        without = refit(model, count, goal.limits, energy, effort.last_iterations, effort.min_progress)
        if without <= max(enough, left) or is_noise(goal, kept_count, without, left):
            kept_count, left, number = count, without, max(min(2 * number, count // 8), 1)
            copy_rows(model.chirps, kept, count)
        elif number > 1:
            count, number = kept_count, 1
            copy_rows(kept, model.chirps, count)
        elif not clean or without > GIVE_UP * energy:
            break
    copy_rows(kept, model.chirps, kept_count)
    return kept_count
