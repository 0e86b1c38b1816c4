"""How noise moves the chirps that least squares fits to it, to first order.

A small change of a chirp multiplies it by exp(c0 + c1 v + c2 v^2), with v = u / duration. Each channel has
its own c0, and all share c1 and c2. With J the Jacobian in these numbers and N the noise's covariance, theirs
is (J'J)^-1 J'NJ (J'J)^-1. It is held as a square root: a set of changes whose squares add up to it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from chirpflow.kernels.trust.noise import Noise
from chirpflow.kernels.trust.shapes import Shapes

# The cost grows as the cube of the chirps. So any more than TOGETHER are taken OWN at a time, each batch with
# the others that overlap it most.
TOGETHER, OWN = 64, 24
FRAME = 2**13  # samples: a longer span is summed over frames of this many, which overlap by half
RIDGE = 1e-10  # a change that the samples do not show at all gets an error 1e5 times that of one that they do
# Channels that get changes of their own. All the others get two sets between them: one moves the shapes, and
# one each channel's heights. In white noise those two are independent, so only its colour costs accuracy.
APART = 3


class Scatter(NamedTuple):
    chirps: np.ndarray  # which ones this is about
    own: np.ndarray  # (change, channel, chirp): of the height
    shared: np.ndarray  # (change, chirp, 2): c1 and c2
    energy: np.ndarray  # (change, channel, chirp): of the energy in the trace
    whole: np.ndarray  # (channel, chirp): that energy
    strength: np.ndarray  # (channel, chirp): that energy over the variance of the noise under it


def scatter(shapes: Shapes, noise: Noise) -> Iterator[Scatter]:
    """That of all the chirps, in batches."""
    order = np.argsort(shapes.time, kind="stable")
    for own in np.array_split(order, 1 if order.size <= TOGETHER else -(-order.size // OWN)):
        nearness = shapes.take(own).overlaps(shapes).max(axis=0)
        nearness[own] = -1
        others = np.argsort(-nearness, kind="stable")[: TOGETHER - own.size]
        batch = shapes.take(np.concatenate([own, others[nearness[others] > 0]]))
        gram, noises = _sums(batch, noise)
        heights, shared = _changes(batch, gram, noises)
        heights, shared, height = heights[..., : own.size], shared[:, : own.size], batch.height[:, : own.size]
        # Each chirp's sums with its own columns, as (channel, chirp, power), and the noise's in the same way.
        alone, noisy = (_with_itself(height, sums, len(batch)) for sums in (gram[None], noises))
        energy = heights * alone[..., 0] + height * np.einsum("dkp,ckp->dck", shared, alone[..., 1:])
        whole, under = (height * alone[..., 0]).real, np.maximum((height * noisy[..., 0]).real, 1e-300)
        yield Scatter(own, heights, shared, 2 * energy.real, whole, whole**2 / under)


def _with_itself(height: np.ndarray, sums: np.ndarray, count: int) -> np.ndarray:
    """Numbers p such that Re(c p) is the product of a chirp with its own wave times c v^power."""
    blocks = np.einsum("ckibkj->ckibj", sums[:, : 2 * count].reshape(-1, count, 2, 3, count, 2))
    blocks = blocks[:, : height.shape[1]] @ np.array([1, -1j])
    return np.asarray(height.real[..., None] * blocks[:, :, 0] + height.imag[..., None] * blocks[:, :, 1])


def _sums(shapes: Shapes, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """J'J, and J'NJ for each channel, at unit height. The columns are by power of v, chirp and part."""
    size, channels, spans, iq = 6 * len(shapes), len(noise.level), shapes.spans(), shapes.iq
    gram, noises = np.zeros((size, size)), np.zeros((channels, size, size))
    for start, stop, taper in _frames(spans.min(), spans.max()):
        if not (columns := _columns(shapes, np.clip(spans, start, stop), start, taper)).any():
            continue
        gram += _squared(columns)
        length = fft.next_fast_len(stop - start + 1, real=True)
        frequency = (fft.fftfreq if iq else fft.rfftfreq)(length)
        # A complex sample has half of its noise in each part, and a real one's bins stand for their mirrors.
        weight = 0.5 if iq else np.where((frequency == 0) | (frequency == 0.5), 1.0, 2.0)
        for channel in range(channels):
            spectra = (fft.fft if iq else fft.rfft)(columns * noise.level[channel, start:stop], length)
            spectra *= np.sqrt(weight / length * np.interp(frequency, noise.frequency, noise.power[channel]))
            noises[channel] += _squared(spectra)
    ridge = RIDGE * np.diag(np.diag(gram) + RIDGE * max(gram.max(), 1))
    noises += ridge * (noise.power.mean(axis=1)[:, None, None] + 1e-200)
    return gram + ridge, noises


def _columns(shapes: Shapes, spans: np.ndarray, first: int, taper: np.ndarray) -> np.ndarray:
    columns = np.zeros((3, len(shapes), 2, taper.size), complex if shapes.iq else float)
    for chirp, (start, stop) in enumerate(spans):
        (wave, v), own = shapes.wave(chirp, start, stop), slice(start - first, stop - first)
        wave = wave * taper[own]
        parts = np.array([wave, 1j * wave] if shapes.iq else [wave.real, -wave.imag])
        columns[:, chirp, :, own] = parts, parts * v, parts * v**2
    return columns.reshape(-1, taper.size)


def _frames(start: int, stop: int) -> Iterator[tuple[int, int, np.ndarray]]:
    """Spans that cover this one, with tapers whose squares add up to 1."""
    if stop - start <= FRAME:
        yield start, stop, np.ones(stop - start)
        return
    for first in range(start - FRAME // 2, stop, FRAME // 2):
        low, high = max(first, start), min(first + FRAME, stop)
        yield low, high, np.sin(np.pi * (np.arange(low, high) - first + 0.5) / FRAME)


def _squared(rows: np.ndarray) -> np.ndarray:
    real = rows.view(np.float64)
    return np.asarray(real @ real.T)


def _changes(shapes: Shapes, gram: np.ndarray, noises: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve for the columns of a square root of the noise. The channels' own heights are eliminated first."""
    (channels, count), size = shapes.height.shape, len(gram)
    own, rest = slice(0, 2 * count), slice(2 * count, None)
    factor = linalg.cho_factor(gram[own, own])
    follows = linalg.cho_solve(factor, gram[own, rest])  # how the heights make up for a change of shape
    reduced, twice = gram[rest, rest] - gram[rest, own] @ follows, np.tile(shapes.height, 2)

    def times(values: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        return np.asarray((np.ascontiguousarray(values).view(complex) * numbers).view(np.float64))

    sets = channels if channels <= APART else APART + 2
    normal, pulls = np.zeros_like(reduced), np.zeros((sets, size, 4 * count))
    heights = np.zeros((sets, size, channels, 2 * count))
    for channel in range(channels):
        pushes, back = linalg.cholesky(noises[channel]), twice[channel].conj()
        normal += times(times(reduced, back).T, back)
        pull = times(pushes[:, rest] - pushes[:, own] @ follows, back)
        if channel < APART:
            pulls[channel] = pull
        else:
            pulls[-1, : 4 * count] = np.linalg.qr(np.concatenate([pulls[-1], pull]), mode="r")
        heights[min(channel, APART), :, channel] = linalg.cho_solve(factor, pushes[:, own].T).T
    normal[np.diag_indices_from(normal)] += 1e-200  # for a chirp with no height
    if shapes.flat:  # nothing tilts or bends a pulse's top
        normal[np.diag_indices_from(normal)] *= np.tile([1 / RIDGE, 1], 2 * count)
    shared = linalg.cho_solve(linalg.cho_factor(normal), pulls.reshape(-1, 4 * count).T).T
    heights = heights.reshape(-1, channels, 2 * count)
    for channel in range(channels):
        heights[:, channel] -= times(shared, twice[channel]) @ follows.T
    shared = np.ascontiguousarray(shared).view(complex)
    return heights.view(complex), shared.reshape(-1, 2, count).swapaxes(1, 2)
