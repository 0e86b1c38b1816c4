"""The spectra that pictures show, on the conventions of the fit: H = A exp(-j phase)."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from chirpflow.core.rows import Columns
from chirpflow.results.fitted import Fitted

# Padding makes the curves smooth, and keeps the phase's steps well under pi so that it can be unwrapped.
_PAD, _LEAST_BINS = 4, 2**12
# For memory, a longer trace is transformed in float32 and not padded, and so its phase is not drawn.
LONGEST_PHASE = 2**19
# Below this share of the spectrum's peak, the phase is that of noise or of leakage.
PHASE_FLOOR = 0.02
# The band that is drawn reaches this far past the frequency below which this share of the energy lies.
_MARGIN, _SHARE = 1.4, 0.995
_WEAK = 1e-3  # it also takes in every chirp with this share of the strongest one's energy
_COLUMNS, _ROWS = 480, 240  # of a spectrogram, at most


@dataclass(frozen=True)
class Spectrum:
    """H at multiples of `step` cycles in a unit of time, with t counted from the first sample."""

    values: np.ndarray
    step: float

    @classmethod
    def of(cls, samples: np.ndarray, interval: float) -> "Spectrum":
        """Missing samples count as zero."""
        long = samples.size > LONGEST_PHASE
        size = 2 * fft.next_fast_len(
            max(-(-samples.size * (1 if long else _PAD) // 2), _LEAST_BINS), real=True
        )
        padded = np.zeros(size, np.float32 if long else np.float64)
        np.copyto(padded[: samples.size], samples, "same_kind", np.isfinite(samples))
        values = fft.rfft(padded)
        values *= interval
        return cls(values, 1 / (size * interval))

    def band(self, chirps: Columns) -> float:
        """The highest frequency worth drawing."""
        nyquist = self.step * (self.values.size - 1)
        energy = np.cumsum(np.square(np.abs(self.values), dtype=np.float64))
        if not energy[-1] > 0:
            return nyquist
        reach = chirps["frequency"] + np.sqrt(chirps["sigma"]) / (2 * np.pi)
        reach = reach[chirps["energy"] >= _WEAK * chirps["energy"].max(initial=0)]
        own = _MARGIN * self.step * (np.searchsorted(energy, _SHARE * energy[-1]) + _PAD)
        return float(min(nyquist, max(own, 1.05 * reach.max(initial=0))))

    def up_to(self, top: float) -> "Spectrum":
        return Spectrum(self.values[: int(top / self.step) + 2].copy(), self.step)

    @property
    def frequency(self) -> np.ndarray:
        return self.step * np.arange(self.values.size)

    def phase(self, about: float, floor: float, near: np.ndarray | None = None) -> np.ndarray:
        """With t counted from `about`, and NaN where the amplitude is not above `floor`.

        It is unwrapped outwards from the peak, or else lies on the turn that is nearest to `near`.
        """
        amplitude = np.abs(self.values)
        kept = amplitude > floor
        wrapped = -np.angle(self.values * np.exp(2j * np.pi * self.frequency * about))
        if near is not None:
            return np.where(kept, near + wrap(wrapped - near), np.nan)
        phase = np.full(kept.size, np.nan)
        phase[kept] = np.unwrap(wrapped[kept])
        return np.asarray(phase - (phase - wrapped)[amplitude.argmax()])


def wrap(phase: np.ndarray) -> np.ndarray:
    return np.asarray((phase + np.pi) % (2 * np.pi) - np.pi)


def sum_of_gaussians(chirps: Columns, frequency: np.ndarray) -> np.ndarray:
    """The paper's approximation of the amplitude: each Gaussian with its mirror image."""
    total = np.zeros(frequency.size)
    for alpha, omega, sigma in zip(chirps["alpha"], chirps["omega"], chirps["sigma"], strict=True):
        for centre in (omega, -omega):
            total += alpha * np.exp(-((2 * np.pi * frequency - centre) ** 2) / (2 * sigma))
    return total


def fits_amplitude(fitted: Fitted) -> bool:
    """Whether the result records one of the paper's methods, which fit the amplitude and not the waveform."""
    steps = (fitted.provenance.workflow or {}).get("steps", ())
    methods = [
        (step["fit"] or {}).get("method") for step in steps if isinstance(step, dict) and "fit" in step
    ]
    return bool(methods) and methods[-1] in ("pointwise", "l2")


def spectrogram(samples: np.ndarray, top: float) -> tuple[np.ndarray, tuple[float, float, float, float]]:
    """(frequency, time): the power up to `top` cycles a sample, and its extent in those and in samples.

    The window is a Gaussian that blurs the picture about as much across as up. Every sample counts: a cell
    is the mean of the frames and the bins in it.
    """
    spread = max(0.6 * np.sqrt(samples.size / (2 * np.pi * top)), 1.0)
    reach, width = int(4 * spread), -(-samples.size // _COLUMNS)
    frames = -(-width // int(spread))  # in a column
    size = fft.next_fast_len(max(2 * reach + 1, min(int(_ROWS / top), 2**15)), real=True)
    bins = min(int(top * size) + 2, size // 2 + 1)
    tall = max(1, bins // _ROWS)
    window = np.exp(-((np.arange(-reach, reach + 1) / spread) ** 2) / 2)
    padded = np.pad(samples, (reach, reach + width))
    padded[np.isnan(padded)] = 0
    cuts, within = sliding_window_view(padded, window.size), (np.arange(frames) + 0.5) * width // frames
    starts = np.arange(0, bins, tall)
    columns = []
    for first in range(0, samples.size, width):
        power = np.abs(fft.rfft(cuts[first + within.astype(int)] * window, size)[:, :bins]) ** 2
        columns.append(np.add.reduceat(power.mean(axis=0), starts))
    return np.array(columns).T, (
        -0.5,
        len(columns) * width - 0.5,
        -0.5 / size,
        (starts.size * tall - 0.5) / size,
    )
