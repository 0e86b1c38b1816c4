"""The chirps that some channels share, as functions of time."""

from dataclasses import dataclass, replace

import numpy as np

from chirpflow.kernels.compiled import entry, inner
from chirpflow.kernels.pulses import FLAT_HEIGHT
from chirpflow.kernels.refined.chirp import overlap, read
from chirpflow.kernels.result import ALPHA, DELAY, GAMMA, KAPPA, OMEGA, PULSE_DURATIONS, SIGMA

REACH = 4.5  # durations, beyond which lies less than 1e-5 of the energy of a chirp or of its derivatives


@dataclass(frozen=True)
class Shapes:
    """Re(height w), where w = exp(-u^2 / (2 duration^2) + j (omega u + rate u^2 / 2)) and u = t - time.

    All are in samples. `height` is (channel, chirp), and the others are (chirp,).
    """

    height: np.ndarray
    time: np.ndarray
    duration: np.ndarray
    omega: np.ndarray
    rate: np.ndarray
    samples: int  # in the trace
    iq: bool  # the samples are height w itself
    flat: bool  # they stand for flat pulses, and w has that envelope

    @classmethod
    def of(cls, parameters: np.ndarray, samples: int, iq: bool, flat: bool) -> "Shapes":
        """From the paper's parameters, (channel, chirp, 6): `shape_in_time`, for whole arrays."""
        omega, sigma, delay, kappa = (parameters[0, :, column] for column in (OMEGA, SIGMA, DELAY, KAPPA))
        spread = 1 + (kappa * sigma) ** 2
        amplitude = parameters[..., ALPHA] * np.sqrt(2 * sigma / np.pi / np.sqrt(spread))
        phase = omega * delay - parameters[..., GAMMA] - np.arctan(kappa * sigma) / 2
        height, rate = amplitude * np.exp(1j * phase), kappa * sigma**2 / spread
        return cls(height, delay, np.sqrt(spread / sigma), omega, rate, samples, iq, flat)

    def __len__(self) -> int:
        return self.time.size

    def take(self, chosen: np.ndarray) -> "Shapes":
        own = ("height", "time", "duration", "omega", "rate")
        return replace(self, **{name: getattr(self, name)[..., chosen] for name in own})

    @property
    def seen(self) -> np.ndarray:
        """Each one's duration, as far as the trace shows it."""
        return np.minimum(self.duration, self.samples / 4)

    def spans(self) -> np.ndarray:
        """(chirp, 2): the first sample that each reaches, and the one after its last."""
        reach = (PULSE_DURATIONS / 2 if self.flat else REACH) * self.duration
        return np.clip(np.ceil([self.time - reach, self.time + reach]).T, 0, self.samples).astype(int)

    def wave(self, chirp: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """w and u / duration, at samples within a chirp's span."""
        u = np.arange(start, stop) - self.time[chirp]
        v, turn = u / self.duration[chirp], np.exp(1j * u * (self.omega[chirp] + self.rate[chirp] / 2 * u))
        return turn * (1 / FLAT_HEIGHT if self.flat else np.exp(-(v**2) / 2)), v

    def summed(self) -> np.ndarray:
        """(channel, sample)."""
        total = np.zeros((len(self.height), self.samples), complex)
        for chirp, (start, stop) in enumerate(self.spans()):
            total[:, start:stop] += self.height[:, [chirp]] * self.wave(chirp, start, stop)[0]
        return total if self.iq else total.real

    def overlaps(self, other: "Shapes") -> np.ndarray:
        """(chirp, other chirp): roughly the share of one's energy that the other could take."""
        shares = np.empty((len(self), len(other)))
        _overlaps(self._table(), other._table(), shares)
        return shares

    def _table(self) -> np.ndarray:
        time = np.where(self.seen < self.duration, self.samples / 2, self.time)
        omega = self.omega + self.rate * (time - self.time)
        return np.stack(np.broadcast_arrays(1.0, 0.0, time, self.seen, omega, self.rate), axis=1).copy()


@entry
def _overlaps(one: np.ndarray, other: np.ndarray, shares: np.ndarray) -> None:
    for row in range(len(one)):
        for column in range(len(other)):
            shares[row, column] = _overlap(one, row, other, column)


@inner
def _overlap(one: np.ndarray, row: int, other: np.ndarray, column: int) -> float:
    return overlap(read(one, row), read(other, column))
