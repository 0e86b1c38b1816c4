"""What every fitting kernel returns."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

PARAMETERS = ("alpha", "omega", "sigma", "gamma", "delay", "kappa")
ALPHA, OMEGA, SIGMA, GAMMA, DELAY, KAPPA = range(len(PARAMETERS))
# The Gaussian nearest to a flat pulse has this many of its durations in the pulse's length.
PULSE_DURATIONS = 2.8


class Status(IntEnum):
    """Why the fit of a trace ended. The numbers are stored, so they never change."""

    NOT_COMPUTED = 0
    TARGET_REACHED = 1
    LIMIT_REACHED = 2
    NOTHING_ABOVE_NOISE = 3
    EMPTY_TRACE = 4
    MISSING_SAMPLES = 5
    DID_NOT_CONVERGE = 6


def scales_of(interval: float) -> np.ndarray:
    """What each parameter is multiplied by, from samples to the unit of their interval."""
    return np.array([interval, 1 / interval, 1 / interval**2, 1.0, interval, interval**2])


def parts_of(parameters: np.ndarray, iq: int) -> list[np.ndarray]:
    """Real chirps as they are. For complex ones, the real chirps that are their two parts."""
    return [parameters, parameters + np.pi / 2 * np.eye(len(PARAMETERS))[GAMMA]] if iq else [parameters]


def screened(traces: np.ndarray) -> np.ndarray:
    """The status of each trace that cannot be fitted, and NOT_COMPUTED for the others."""
    status = np.full(traces.shape[:-1], Status.NOT_COMPUTED, np.int8)
    status[(traces == traces[..., :1]).all(axis=-1)] = Status.EMPTY_TRACE
    status[~np.isfinite(traces).all(axis=-1)] = Status.MISSING_SAMPLES
    return status


def members_of(rows: np.ndarray, groups: np.ndarray | None) -> list[np.ndarray]:
    """Those rows as (group, member), in one array for each size of group. `groups` has every row's.

    >>> members_of(np.array([0, 1, 2, 4]), np.array([7, 5, 7, 5, 9]))
    [array([[1],
           [4]]), array([[0, 2]])]
    """
    labels = rows if groups is None else groups[rows]
    _, sizes = np.unique(labels, return_counts=True)
    rows, each = rows[np.argsort(labels, kind="stable")], np.repeat(sizes, sizes)
    return [rows[each == size].reshape(-1, size) for size in np.unique(sizes)]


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
