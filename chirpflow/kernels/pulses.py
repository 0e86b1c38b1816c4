"""Pulses with a flat top and a linear sweep, as one chirp each.

Left to itself, the pursuit would spend a dozen chirps on one pulse's edges. Here it only finds the strongest
pulse that is left. That is measured as the flat pulse that it is, and taken out before the next search.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from chirpflow.kernels.paper.waveform import shape_in_time, snr_of
from chirpflow.kernels.refined.chirp import Chirp, folded, to_paper
from chirpflow.kernels.refined.fit import fit_refined
from chirpflow.kernels.refined.goal import Goal, is_noise, make_goal
from chirpflow.kernels.result import DELAY, OMEGA, PULSE_DURATIONS, Fit, Status

FLAT_HEIGHT = math.sqrt(2) * math.erf(PULSE_DURATIONS / math.sqrt(8))  # of the Gaussian nearest to a flat top
_ROUNDS = 6  # of placing the edges and adjusting the sweep, each of which helps the other
# What touches a pulse, and has less than this share of its energy, is its ripple or its ringing.
_OWN_SHARE = 0.1
_MARGIN = 0.1  # share of a pulse's length, beyond either end, within which another touches it
# A hole that is long enough parts two pulses if it has this likelihood statistic, or this share of the power.
_SURE_HOLE, _SHORTEST_HOLE, _QUIET = 40.0, 12, 0.1


@dataclass
class _Pulse:
    chirp: Chirp
    energy: float
    start: int  # of the samples that it answers for
    stop: int


def fit_pulses(traces: np.ndarray, *, max_chirps: int, target_snr: float | None, **search: Any) -> Fit:
    """Each row's pulses, strongest first. `search` has the effort, the false alarms and the longest chirp."""
    result, samples, iq = Fit.screened(traces, max_chirps), traces.shape[1], np.iscomplexobj(traces)
    shape, band = (1, 1 + iq, samples), (-math.pi * iq, math.pi)
    goal = make_goal(shape, band, math.inf, max_chirps, target_snr, search["false_alarm"], search["effort"])
    for row in np.flatnonzero(result.status == Status.NOT_COMPUTED):
        trace = traces[row] / (peak := np.abs(traces[row]).max())
        pulses, result.status[row] = _pursue(trace.copy(), goal, search)
        for slot, pulse in enumerate(sorted(pulses, key=lambda pulse: -pulse.energy)):
            result.parameters[row, slot], result.level[row, slot] = to_paper(pulse.chirp, peak), 1
        result.snr[row] = snr_of(traces[[row]], result.parameters[[row]])[0]
    return result


def _energy(values: np.ndarray) -> float:
    return float((values.real**2 + values.imag**2).sum())


def _pursue(rest: np.ndarray, goal: Goal, search: dict[str, Any]) -> tuple[list[_Pulse], Status]:
    pulses, kept, enough = list[_Pulse](), np.ones(rest.size, bool), goal.enough * _energy(rest)
    while len(pulses) < goal.max_chirps:
        if _energy(rest) <= enough:
            return pulses, Status.TARGET_REACHED if goal.target else Status.NOTHING_ABOVE_NOISE
        found = fit_refined(rest[None], max_chirps=1, target_snr=None, **search)
        of_kept = goal._replace(freedom=goal.freedom * kept.mean())  # blank samples hold no noise
        if not found.level[0, 0] or is_noise(of_kept, 1, 10 ** (found.snr[0] / 10), 1.0):
            return pulses, Status.NOTHING_ABOVE_NOISE
        new, wave = _measure(rest, found.parameters[0, 0], search["longest"])
        for old in pulses:
            touches = new.start < old.stop and old.start < new.stop
            is_tone = PULSE_DURATIONS * old.chirp.duration > (1 - _MARGIN) * rest.size
            if touches and new.energy < _OWN_SHARE * old.energy and not is_tone:
                old.start, old.stop = min(old.start, new.start), max(old.stop, new.stop)
                if not kept[old.start : old.stop].any():
                    return pulses, Status.NOTHING_ABOVE_NOISE
                rest[old.start : old.stop], kept[old.start : old.stop] = 0, False
                break
        else:
            rest -= wave * kept
            pulses.append(new)
    return pulses, Status.LIMIT_REACHED


def _measure(samples: np.ndarray, chirp: np.ndarray, longest: float) -> tuple[_Pulse, np.ndarray]:
    """The flat pulse that is nearest to the samples, starting from one of their chirps, and its samples."""
    _, duration, _, rate = shape_in_time(chirp)
    size, iq, u = samples.size, np.iscomplexobj(samples), np.arange(samples.size) - chirp[DELAY]
    start = int(np.clip(chirp[DELAY] - duration, 0, size - 1))
    stop = int(np.clip(chirp[DELAY] + duration + 1, start + 1, size))
    omega, gain = chirp[OMEGA], 1 if iq else 2
    for number in range(_ROUNDS + 1):
        wave = np.exp(1j * u * (omega + rate * u / 2))
        steady = gain * samples * wave.conj()
        start, stop = _edges(steady, start, stop, PULSE_DURATIONS * longest)
        height = steady[start:stop].mean()
        if not iq:  # the mirror image ripples `steady`, and has drawn the edges to its crests
            start, stop = _nearest_edges(
                samples, (height * wave).real, start, stop, PULSE_DURATIONS * longest
            )
        middle = u[start:stop].mean()
        flat = height * wave[start:stop] if iq else (height * wave[start:stop]).real
        if number < _ROUNDS and stop - start > 3 and height:
            # One Gauss-Newton step, in polynomials that are orthogonal over the pulse.
            late = (gain * (samples[start:stop] - flat) / (height * wave[start:stop])).imag
            v = u[start:stop] - middle
            slope, bend = ((late * each).sum() / _energy(each) for each in (v, (v**2 - (v**2).mean()) / 2))
            omega, rate = omega + slope - bend * middle, rate + bend
    phase = np.angle(height) + middle * (omega + rate * middle / 2)
    time, length = (start + stop - 1) / 2, stop - start
    fitted = Chirp(
        FLAT_HEIGHT * abs(height), phase, time, length / PULSE_DURATIONS, omega + rate * middle, rate
    )
    margin = math.ceil(_MARGIN * length) + 2
    pulse = _Pulse(folded(fitted, 1 + iq), _energy(flat), max(start - margin, 0), stop + margin)
    return pulse, np.pad(flat, (start, size - stop))


def _edges(steady: np.ndarray, start: int, stop: int, longest: float) -> tuple[int, int]:
    """The span near this one over which a constant takes the most energy, and that has no hole."""
    sums, most = np.concatenate([[0], np.cumsum(steady)]), int(max(min(longest, steady.size), 1))

    def taken(first: Any, end: Any) -> Any:
        return np.abs(sums[end] - sums[first]) ** 2 / np.maximum(end - first, 1)

    for _ in range(2):
        stop = start + 1 + int(taken(start, np.arange(start + 1, min(start + most + 1, sums.size))).argmax())
        start = max(stop - most, 0) + int(taken(np.arange(max(stop - most, 0), stop), stop).argmax())
    while hole := _hole(steady[start:stop]):
        start, stop = max((start, start + hole[0]), (start + hole[1], stop), key=lambda span: taken(*span))
    return start, stop


def _nearest_edges(
    samples: np.ndarray, wave: np.ndarray, start: int, stop: int, longest: float
) -> tuple[int, int]:
    """The edges near these between which the wave, as it is, takes the most energy."""
    taken = np.concatenate([[0], np.cumsum(wave * (2 * samples - wave))])
    reach = min((stop - start - 1) // 2, _SHORTEST_HOLE)
    first = max(start - reach, 0) + int(taken[max(start - reach, 0) : start + reach + 1].argmin())
    end = stop - reach + int(taken[stop - reach : stop + reach + 1].argmax())
    return (first, end) if end - first <= longest else (start, stop)


def _hole(steady: np.ndarray) -> tuple[int, int] | None:
    """The stretch that is most surely without the pulse. A train of unswept pulses can pass for one."""
    if not (height := steady.mean()):
        return None
    sums = np.concatenate([[0], np.cumsum((steady / height).real - 0.5)])
    falls = np.maximum.accumulate(sums) - sums
    stop = int(falls.argmax())
    start = int(sums[: stop + 1].argmax())
    sure = 2 * abs(height) ** 2 * falls[stop] * steady.size > _SURE_HOLE * _energy(steady - height)
    quiet = _energy(steady[start:stop]) * steady.size < _QUIET * _energy(steady) * (stop - start)
    return (start, stop) if stop - start >= _SHORTEST_HOLE and (sure or quiet) else None
