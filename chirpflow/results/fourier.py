"""The maps of a short-time Fourier transform of the signal, to set beside those of its fit."""

import math

import numpy as np
from scipy.signal import oaconvolve

from chirpflow.core.lazy import Columns
from chirpflow.errors import InputError
from chirpflow.results.bands import BandRecords

_REACH = 4  # standard deviations, beyond which the window is cut off
_SAMPLED = 32  # records, by which the window is chosen
_STEPS = 32  # durations are counted in this many steps to the octave


class FourierRecords(BandRecords):
    """The same layers by a Gaussian window, whose standard deviation is `width`.

    That is the fit's usual duration on some of the records in `shown`. No window gives a sharper map of a
    chirp than the one that is as long as the chirp.
    """

    def __init__(self, bands: BandRecords, shown: np.ndarray) -> None:
        super().__init__(bands.fitted, bands.frequencies, peak=False)
        self._interval, self._length = self.fitted.lineage.interval, int(self.fitted.lineage.samples)
        records = shown[:: math.ceil(shown.size / _SAMPLED)]
        rows = self.rows(records, 0, self.samples)
        below = np.cumsum(self.mapper(self._durations, rows[:: math.ceil(rows.size / _SAMPLED)]).sum(axis=0))
        if not below[-1] > 0:
            raise InputError(
                f"`stft` takes its window from the {self.fitted.noun}s, and these traces have none."
            )
        self.width = self._interval * 2 ** (np.searchsorted(below, below[-1] / 2) / _STEPS)

    def maps(self, records: np.ndarray, start: int, stop: int) -> np.ndarray:
        reach = math.ceil(_REACH * self.width / self._interval)
        low, high = max(start - reach, 0), min(stop + reach, self.samples)
        signal = self.signal(records, low, high)[..., None]
        windows = self._tapers(np.arange(-reach, reach + 1)[None] * self._interval)
        spectra = oaconvolve(np.nan_to_num(signal), windows, axes=1)[:, reach:-reach]
        return np.where(np.isnan(signal), np.nan, np.abs(spectra))[:, start - low : stop - low]

    def at(self, records: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        reach, nearest = math.ceil(_REACH * self.width / self._interval), np.rint(elapsed / self._interval)
        low, high = max(int(nearest.min()) - reach, 0), min(int(nearest.max()) + reach + 1, self.samples)
        signal = np.pad(self.signal(records, low, high), [(0, 0), (reach + 1, reach + 1)])
        near = nearest.astype(int)[:, None] + np.arange(-reach, reach + 1)
        signal = np.take_along_axis(signal, near - low + reach + 1, axis=1)[..., None]
        return np.abs((signal * self._tapers(near * self._interval - elapsed[:, None])).sum(axis=1))

    def _tapers(self, times: np.ndarray) -> np.ndarray:
        """With the frequency as a last axis."""
        times = times[..., None]
        return np.exp(-0.5 * (times / self.width) ** 2 + 2j * np.pi * times * self.frequencies)

    def _durations(self, chirps: Columns) -> np.ndarray:
        """For each row, the root of its chirps' energy by their duration, from a sample to a whole trace."""
        at, slots = np.nonzero(np.isfinite(chirps["chirp_alpha"]))
        alpha, sigma, kappa = (chirps[f"chirp_{name}"][at, slots] for name in ("alpha", "sigma", "kappa"))
        duration = np.sqrt(1 / sigma + kappa**2 * sigma)
        steps = np.rint(_STEPS * np.log2(np.clip(duration / self._interval, 1, self._length))).astype(int)
        totals = np.zeros((chirps["at"].size, round(_STEPS * math.log2(self._length)) + 1))
        np.add.at(totals, (at, steps), np.abs(alpha) * sigma**0.25)
        return totals
