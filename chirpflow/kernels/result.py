"""What every fitting kernel returns."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

PARAMETERS = ("alpha", "omega", "sigma", "gamma", "delay", "kappa")
ALPHA, OMEGA, SIGMA, GAMMA, DELAY, KAPPA = range(len(PARAMETERS))


class Status(IntEnum):
    """Why the fit of a trace ended. The numbers are stored, so they never change."""

    NOT_COMPUTED = 0
    TARGET_REACHED = 1
    LIMIT_REACHED = 2
    NOTHING_ABOVE_NOISE = 3
    EMPTY_TRACE = 4
    MISSING_SAMPLES = 5
    DID_NOT_CONVERGE = 6


def screened(traces: np.ndarray) -> np.ndarray:
    """The status of each trace that cannot be fitted, and NOT_COMPUTED for the others."""
    status = np.full(traces.shape[:-1], Status.NOT_COMPUTED, np.int8)
    status[(traces == traces[..., :1]).all(axis=-1)] = Status.EMPTY_TRACE
    status[~np.isfinite(traces).all(axis=-1)] = Status.MISSING_SAMPLES
    return status


class Fit(NamedTuple):
    """The chirps of a batch of traces. Used slots come first."""

    parameters: np.ndarray  # (trace, chirp, 6) float64, in the order of PARAMETERS; NaN in unused slots
    level: np.ndarray  # (trace, chirp) int32, from 1; 0 in unused slots
    snr: np.ndarray  # (trace,) float64, dB; NaN for a trace that could not be fitted
    status: np.ndarray  # (trace,) int8

    @classmethod
    def screened(cls, traces: np.ndarray, max_chirps: int) -> "Fit":
        """A result with no chirps, for a kernel to fill. A trace that cannot be fitted has its status."""
        slots = len(traces), max_chirps
        parameters = np.full((*slots, len(PARAMETERS)), np.nan)
        return cls(parameters, np.zeros(slots, np.int32), np.full(len(traces), np.nan), screened(traces))
