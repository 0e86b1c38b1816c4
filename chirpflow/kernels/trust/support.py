"""Whether chirps come back when their trace is fitted again with a little more noise."""

from collections.abc import Callable

import numpy as np
from scipy import special

from chirpflow.kernels.paper.waveform import sum_of
from chirpflow.kernels.refined.goal import noise_threshold
from chirpflow.kernels.result import ALPHA
from chirpflow.kernels.trust.shapes import Shapes

ADDED = 0.5  # of the residual's size
# A refit counts for nothing up to the first correlation, and in full from the second. To count it in part
# tells more from a few refits than a plain yes or no would.
LOST, BACK = 0.75, 0.95
_AT_ONCE = 2**22  # samples of single chirps

Refit = Callable[[np.ndarray], np.ndarray]  # from (channel, sample) to (channel, chirp, 6)


def recurrence(
    traces: np.ndarray, chirps: np.ndarray, residual: np.ndarray, refit: Refit, refits: int
) -> np.ndarray:
    """For each of `chirps`, (channel, chirp, 6), the share of the refits that find it again."""
    iq, samples, random = np.iscomplexobj(traces), traces.shape[1], np.random.RandomState(0)
    shapes, found = Shapes.of(chirps, samples, iq, False), np.zeros(chirps.shape[1])
    fits = (refit(traces + ADDED * residual * random.choice([-1, 1], residual.shape)) for _ in range(refits))
    used = (each[:, ~np.isnan(each[0, :, ALPHA])] for each in fits)
    refitted = [(again, Shapes.of(again, samples, iq, False)) for again in used if again.size]
    batches = min(len(shapes), traces.size * len(shapes) // _AT_ONCE + 1)
    for own in np.array_split(np.arange(len(shapes)), batches):
        batch, waves = shapes.take(own), _unit_waves(chirps[:, own], samples, iq)
        for again, others in refitted:
            nearest = _unit_waves(again[:, batch.overlaps(others).argmax(axis=1)], samples, iq)
            found[own] += np.clip(((waves * nearest).sum(axis=1) - LOST) / (BACK - LOST), 0, 1)
    return found / refits


def _unit_waves(chirps: np.ndarray, samples: int, iq: bool) -> np.ndarray:
    """(chirp, all the channels' samples)."""
    waves = (
        sum_of(chirps.swapaxes(0, 1).reshape(-1, 1, 6), samples, iq).view(float).reshape(chirps.shape[1], -1)
    )
    return np.asarray(waves / np.sqrt((waves**2).sum(axis=1, keepdims=True) + 1e-300))


def above_noise(strength: np.ndarray, numbers: int) -> np.ndarray:
    """The chance that each chirp would again stand out from the best that noise alone offers.

    Refits cannot tell that: they keep this recording's own noise, and with it any chirp that is made of it.
    """
    threshold = noise_threshold(0.01, numbers, "thorough", len(strength))
    return np.asarray(special.ndtr(np.sqrt(strength.sum(axis=0)) - np.sqrt(threshold)))
