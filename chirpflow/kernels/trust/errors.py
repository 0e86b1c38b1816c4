"""The standard errors of the attributes of some chirps, from the changes that noise makes to them."""

import numpy as np

from chirpflow.kernels.polarisation import polarisation
from chirpflow.kernels.result import PULSE_DURATIONS
from chirpflow.kernels.trust.scatter import Scatter
from chirpflow.kernels.trust.shapes import Shapes

EDGE = (
    26.0  # the variance of a step's place, in samples, over the square of the noise's variance to the step's
)
SMALL = 1e-4  # share of a change that the polarisation follows in a straight line


def errors(shapes: Shapes, scatter: Scatter, letters: np.ndarray | None) -> list[np.ndarray]:
    """Those of the time and then of each quantity of `describe`, in samples, as (chirp,) or (channel, chirp).

    With the channels' `letters`, those of the polarisation follow.
    """
    own, (c1, c2), energy = scatter.own, np.moveaxis(scatter.shared, -1, 0), scatter.energy
    duration, rate, height = shapes.duration, shapes.rate, shapes.height
    if shapes.flat:  # its two edges are two more changes
        length = PULSE_DURATIONS * duration
        edge = np.sqrt(EDGE * (length / scatter.strength[0]) ** 2 + 1 / 12) / length
        none = np.zeros_like(edge)
        c1 = np.concatenate([c1, [edge * PULSE_DURATIONS / 2] * 2])
        c2, own = np.concatenate([c2, [edge, -edge]]), np.concatenate([own, [[none]] * 2])
        whole = np.abs(height) ** 2 * duration * np.sqrt(np.pi) / (2 - shapes.iq)
        energy = np.concatenate([energy * whole / scatter.whole, [whole * edge] * 2])
    time, longer, steeper = duration * c1.real, duration * c2.real, 2 * c2.imag / duration**2
    width = np.hypot(1 / duration, rate * duration)
    wider = ((rate**2 * duration - duration**-3) * longer + rate * duration**2 * steeper) / width
    with np.errstate(invalid="ignore", divide="ignore"):
        growth = own / height
    changes = [
        time,
        (c1.imag / duration + rate * time) / (2 * np.pi),
        steeper / (2 * np.pi),
        longer,
        wider / (2 * np.pi),
        (own * np.exp(-1j * np.angle(height))).real,
        growth.imag + (shapes.omega * time)[:, None],
        energy,
    ]
    if letters is not None:
        motion = np.concatenate([height[None], height + SMALL * own])
        azimuth, *others = polarisation(motion, np.broadcast_to(letters, motion.shape[:2]))
        turns = (azimuth[1:] - azimuth[0] + 90) % 180 - 90  # it may just flip to its opposite
        changes += [each / SMALL for each in (turns, *(other[1:] - other[0] for other in others))]
    return [np.sqrt((each**2).sum(axis=0)) for each in changes]
