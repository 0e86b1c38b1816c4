"""The events of one tile: several fits, whose mean is steadier than any one of them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from chirpflow.kernels.events.event import AMPLITUDE, NUMBERS
from chirpflow.kernels.events.level import subtract_all
from chirpflow.kernels.events.noise import BINS, like_noise, threshold, unmuted, wiener
from chirpflow.kernels.events.pursuit import Effort, Goal, Pursued, pursue
from chirpflow.kernels.events.scan import empty_scan
from chirpflow.kernels.events.tile import Tile, empty_tile
from chirpflow.kernels.refined.chirp import Limits
from chirpflow.kernels.result import Status, screened

# A longer event spans several reflectors, and blurs the maps. So by default its duration is at most this
# many of its own periods, and of the tile's dominant one.
CYCLES, LONGEST_PERIODS = 0.65, 1.5
# The repeats start their events with durations that are spread over such a range, in dominant periods. Long
# starts fit better and see further through noise. But they may settle across two reflectors, all over a tile.
LONG_STARTS, SHORT_STARTS = (0.58, 0.2), (0.32, 0.2)
# An event has one frequency all along, so a wide one hides how that changes along its reflector. For maps,
# all repeats but the first keep within these extents in turn. So narrow, a drift would pass for a dip.
WIDEST = 16.0, 8.0, 12.0, 6.0
# A lone fit is adjusted for as long as that pays. Among several, the mean is better if they stay unlike.
ALONE = Effort(sweeps=3, last_sweeps=16, spare=0.2, worthwhile=1e-3)
AMONG_SEVERAL = Effort(sweeps=1, last_sweeps=2, spare=0.0, worthwhile=3e-3)
# Where there are n events, the next is no surprise, and its threshold is lower by FAMILIAR ln(n).
FAMILIAR = 1.5
SPLIT = 0.5  # the noise that is added to one copy, over the signal's own
LEAST_SHARE = 0.45  # with less, the filter gains half a dB at most, and a few clear events would become many
PILOTS = 3  # fits that the filter is made from
WEAKEST = 2.0  # the least gain of an event in the filtered signal, over the noise's variance
# The sizes in y and x of the windows that events start from. The repeats take these sets in turn.
LINE_WINDOWS = [(1, 4), (1, 16), (1, 64)], [(1, 8), (1, 32)]
CUBE_WINDOWS = [(4, 4), (16, 16), (1, 16), (16, 1)], [(8, 8), (1, 8), (8, 1)]


class Wanted(NamedTuple):
    """The options of the step, in samples."""

    most: int  # events in one repeat
    repeats: int
    target_snr: float | None
    false_alarm: float | None
    longest: float | None


class TileFit(NamedTuple):
    events: list[np.ndarray]  # of each repeat: (event, NUMBERS + 1), with its energy last
    snr: np.ndarray  # (y, x), of the repeats' mean
    status: np.ndarray  # (y, x)


def fit_tile(traces: np.ndarray, wanted: Wanted) -> TileFit:
    """The events of (y, x, time)."""
    status = screened(traces)
    live, samples = status == Status.NOT_COMPUTED, traces.shape[-1]
    snr = np.full(live.shape, np.nan)
    if not live.any():
        return TileFit([np.empty((0, NUMBERS + 1))] * wanted.repeats, snr, status)
    signal = np.where(live[..., None], traces, 0).astype(np.float64)
    # The search sees only this float32 copy, which is the same for any multiple of the traces.
    peak = np.abs(signal).max()
    signal = (signal / peak).astype(np.float32)
    period = dominant_period(signal[live])
    longest = wanted.longest or LONGEST_PERIODS * period
    limits = Limits(samples, 0.0, math.pi, longest)
    tile = empty_tile(live, limits, math.inf if wanted.longest else CYCLES)
    search = _Search(tile, ALONE if wanted.repeats == 1 else AMONG_SEVERAL, period)
    target = 10 ** (-wanted.target_snr / 10) * _energies(signal).sum() if wanted.target_snr else 0.0
    goal = Goal(wanted.most, float(target), 0.0, np.zeros(BINS))
    if wanted.false_alarm:
        fits = search.above_noise(signal, goal, wanted.false_alarm, wanted.repeats)
    else:
        fits = search.fits(signal, goal, wanted.repeats)

    tile.residual[:] = 0
    found = [np.column_stack([fit.table[:, :NUMBERS], -subtract_all(tile, fit.table, 0.0)]) for fit in fits]
    left = _left_by(tile, signal, fits)
    with np.errstate(divide="ignore"):
        snr[live] = 10 * np.log10(_energies(signal[live]) / _energies(left[live]))
    status[live] = max((fit.status for fit in fits), key=lambda each: (each == Status.LIMIT_REACHED, each))
    for events in found:
        events[:, AMPLITUDE] *= peak
        events[:, -1] *= float(peak) * float(peak)  # which may be infinite, without a warning
    return TileFit(found, snr, status)


@dataclass(frozen=True)
class _Search:
    tile: Tile
    effort: Effort
    period: float

    def fits(self, signal: np.ndarray, goal: Goal, count: int) -> list[Pursued]:
        found, samples = [], signal.shape[-1]
        for_maps = count > 1 and not goal.threshold
        first, last = SHORT_STARTS if for_maps else LONG_STARTS
        for repeat in range(count):
            periods = first * (last / first) ** (repeat / count)
            duration = min(periods * self.period, self.tile.limits.longest, samples / 4)
            narrow = self.tile._replace(widest=WIDEST[repeat % len(WIDEST)], drifting=False)
            windows = LINE_WINDOWS if len(signal) == 1 else CUBE_WINDOWS
            scan = empty_scan(self.tile, duration, windows[repeat % len(windows)])
            self.tile.residual[..., : signal.shape[-1]] = signal
            found.append(
                pursue(narrow if repeat and for_maps else self.tile, scan, goal, self.effort, repeat / count)
            )
        return found

    def above_noise(self, signal: np.ndarray, goal: Goal, false_alarm: float, count: int) -> list[Pursued]:
        """The events that stand out from the noise, and the weaker ones beside them if there are such.

        A real section has far more reflectors than stand out one by one. The weak lie as the strong do, so a
        Wiener filter that is made from the strong lets them through, and its output is fitted instead.
        """
        size, kind = unmuted(signal[self.tile.live]), "line" if len(signal) == 1 else "cube"
        goal = goal._replace(threshold=threshold(false_alarm, size, kind))
        (first,) = self.fits(signal, goal, 1)
        if not len(first.table):  # each repeat would be a new chance of a false alarm
            return [first] * count
        lower = goal.threshold - FAMILIAR * math.log(len(first.table))
        goal = goal._replace(noise=first.noise, threshold=max(lower, WEAKEST))
        share = self._weak_share(signal, goal) if first.status == Status.NOTHING_ABOVE_NOISE else 0.0
        if share < LEAST_SHARE:
            return self.fits(signal, goal, count)
        fitted, added = self._filtered(signal, goal, PILOTS)
        return self.fits(fitted + share * added, goal._replace(target=0.0, threshold=WEAKEST), count)

    def _weak_share(self, signal: np.ndarray, goal: Goal) -> float:
        """The share of what the filter adds that is signal.

        With other noise added and taken away, the signal makes two copies whose noise is independent. One is
        filtered, and the other shows how much of the result is true.
        """
        other = like_noise(goal.noise, self.tile.live, signal.shape[-1])
        louder = 1 + SPLIT**2
        fitted, added = self._filtered(signal + SPLIT * other, goal._replace(noise=louder * goal.noise), 1)
        true = np.sum((signal - other / SPLIT - fitted) * added, dtype=float)
        return min(float(louder * true / (_energies(added).sum() + 1e-30)), 1.0)

    def _filtered(self, signal: np.ndarray, goal: Goal, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean of some fits, and what the Wiener filter adds to it."""
        live, fits = self.tile.live[..., None], self.fits(signal, goal, count)
        # A dead trace is filled in, or the filter would take it for a sudden loss of the reflectors.
        fitted = -_left_by(self.tile._replace(live=np.ones_like(self.tile.live)), 0 * signal, fits)
        added = wiener(np.where(live, signal, fitted), fitted, goal.noise, self.period) - fitted
        return fitted * live, added * live


def _left_by(tile: Tile, signal: np.ndarray, fits: list[Pursued]) -> np.ndarray:
    """The signal less the mean of the fits. It lies in the tile, until that is next used."""
    left = tile.residual[..., : signal.shape[-1]]
    left[:] = signal
    for fit in fits:
        subtract_all(tile, fit.table, 1 / len(fits))
    return left


def _energies(traces: np.ndarray) -> np.ndarray:
    return np.square(traces, dtype=np.float64).sum(axis=-1)


def dominant_period(traces: np.ndarray) -> float:
    """In samples: that of the mean frequency, weighted by the square of the power above its median."""
    samples = traces.shape[1]
    power = np.square(np.abs(scipy.fft.rfft(traces)), dtype=np.float64).mean(axis=0)[1:]
    power = uniform_filter1d(power, 1 + samples // 128)
    weight = np.maximum(power - np.median(power), 0) ** 2
    cycles = np.average(np.arange(1, weight.size + 1), weights=weight if weight.any() else None)
    return float(samples / cycles)
