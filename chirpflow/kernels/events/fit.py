"""The pursuit of a tile's events, and its repeats."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from chirpflow.kernels.events.event import AMPLITUDE, COLUMNS, GAIN, NUMBERS, ON_A_LINE, TIME
from chirpflow.kernels.events.level import Level, add_events, improve_events, subtract_mean
from chirpflow.kernels.events.scan import DURATIONS, PEAK_GAIN, Scan, empty_scan, find_peaks
from chirpflow.kernels.events.tile import Tile, empty_tile
from chirpflow.kernels.events.wiener import wiener
from chirpflow.kernels.refined.chirp import SHORTEST, Limits
from chirpflow.kernels.result import Status, screened

LONGEST_PERIODS = 0.55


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


def fit_tile(traces: np.ndarray, worth: np.ndarray, wanted: Wanted) -> TileFit:
    """The events of (y, x, time). Where not all can be had, those with more `worth` at their centre win."""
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
    longest = max(wanted.longest or LONGEST_PERIODS * period, 2 * SHORTEST)
    tile = empty_tile(live, np.ascontiguousarray(worth, np.float64), Limits(samples, 0.0, math.pi, longest))
    length = max(8, 2 ** round(math.log2(DURATIONS * min(longest, period))))
    scan = empty_scan(tile, [length], [(1, 4), (1, 16), (1, 64)])
    pursuit = _Pursuit(tile, scan, wanted, signal)
    tables = [pursuit.run(repeat, signal) for repeat in range(wanted.repeats)]
    if wanted.false_alarm and any(map(len, tables)):
        pursuit.leave_mean(tables)
        pilot = signal - tile.residual[..., :samples]
        if (filtered := wiener(signal, pilot, live, pursuit.variance, period)) is not None:
            tables = [
                pursuit.run(repeat, filtered, 2.5 * pursuit.variance) for repeat in range(wanted.repeats)
            ]
    energies = pursuit.leave_mean(tables)
    with np.errstate(divide="ignore", invalid="ignore"):
        snr[live] = 10 * np.log10(_energies(signal) / _energies(tile.residual))[live]
    status[live] = pursuit.status
    found = [np.column_stack([table[:, :NUMBERS], energy]) for table, energy in zip(tables, energies)]
    for events in found:
        events[:, AMPLITUDE] *= peak
        events[:, -1] *= peak**2
    return TileFit(found, snr, status)


def _energies(traces: np.ndarray) -> np.ndarray:
    return np.square(traces, dtype=np.float64).sum(axis=-1)


def dominant_period(traces: np.ndarray) -> float:
    """In samples: that of the mean frequency, weighted by the square of the power above its median."""
    samples = traces.shape[1]
    power = np.square(np.abs(scipy.fft.rfft(traces)), dtype=np.float64).mean(axis=0)[1:]
    power = uniform_filter1d(power, 1 + samples // 128)
    weight = np.maximum(power - np.median(power), 0) ** 2
    return (
        float(samples * weight.sum() / (weight * np.arange(1, weight.size + 1)).sum())
        if weight.any()
        else 4.0
    )


@dataclass
class _Pursuit:
    tile: Tile
    scan: Scan
    wanted: Wanted
    signal: np.ndarray
    status: Status = Status.NOTHING_ABOVE_NOISE
    variance: float = 0.0

    def leave_mean(self, tables: list[np.ndarray]) -> list[np.ndarray]:
        self.tile.residual[:] = 0
        energies = [subtract_mean(self.tile, table, 0.0) for table in tables]
        self.tile.residual[..., : self.signal.shape[-1]] = self.signal
        for table in tables:
            subtract_mean(self.tile, table, 1 / len(tables))
        return energies

    def run(self, repeat: int, signal: np.ndarray, least: float = 0.0) -> np.ndarray:
        tile, wanted = self.tile, self.wanted
        tile.residual[..., : signal.shape[-1]] = signal
        size = int(tile.live.sum()) * signal.shape[-1]
        energy, table, count = float(_energies(signal).sum()), np.zeros((wanted.most, COLUMNS)), 0
        enough = energy * 10 ** (-(wanted.target_snr or 100) / 10)
        number = 0

        def level() -> Level:
            left = float(_energies(tile.residual).sum()) + 1e-30
            if not least:
                self.variance = left / max(size - 2 * ON_A_LINE * count, size / 4)
            threshold = least or (48 * self.variance if wanted.false_alarm else 0.0)
            return Level(
                math.sqrt(left / size),
                0.15 * left / energy,
                0.0,
                threshold,
                left - enough,
                8,
                0.01,
                1.3,
                1.4,
                0.6,
            )

        def sweep(sweeps: int) -> None:
            if count:
                table[:count] = table[np.argsort(table[:count, TIME], kind="stable")]
                improve_events(
                    tile,
                    table[:count],
                    sweeps,
                    0.003 * float(np.quantile(table[:count, GAIN], 0.25)),
                    level(),
                )

        self.status = Status.LIMIT_REACHED
        while count < wanted.most:
            now, number = level(), number + 1
            if now.enough <= 0:
                self.status = Status.TARGET_REACHED
                break
            shift = ((repeat + 0.5) / wanted.repeats + 0.382 * number) % 1
            peaks = self.scan.peaks[: find_peaks(tile, self.scan, shift, 0.5, 0.4 * now.least_gain)]
            peaks = peaks[np.argsort(-peaks[:, PEAK_GAIN], kind="stable")]
            floor = 0.5 * peaks[:, PEAK_GAIN].max(initial=0)
            grown = add_events(
                tile, table, count, peaks[peaks[:, PEAK_GAIN] >= floor], now._replace(least_peak=0.8 * floor)
            )
            if grown == count:
                self.status = Status.NOTHING_ABOVE_NOISE
                break
            count = grown
            sweep(2)
        sweep(6)
        return table[:count]
