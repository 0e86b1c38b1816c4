"""The stretches of a trace between its gaps, and a bounded sample of them for its statistics."""

from collections.abc import Callable

import numpy as np

Read = Callable[[int, int], np.ndarray]

# What a few dozen roundings of float64 come to, relative to the largest sample.
ROUNDING = 64 * float(np.finfo(np.float64).eps)

# A long record's statistics come from this many of its samples, read so many at a time.
SURVEYED = 2**21
PIECE = 2**16


def stretches(piece: np.ndarray) -> list[tuple[int, int]]:
    """The start and stop of each run of finite samples.

    >>> stretches(np.array([1, 2, np.nan, np.inf, 3]))
    [(0, 2), (4, 5)]
    """
    edges = np.flatnonzero(np.diff(np.isfinite(piece), prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def excerpts(read: Read, samples: int, piece: int = PIECE, wanted: int = SURVEYED) -> list[np.ndarray]:
    """The stretches that are not constant: all of them, or `wanted` samples from all over a long record."""
    if samples <= wanted:
        piece = max(samples, 1)
    found: list[np.ndarray] = []
    # With its bits reversed, a count is evenly spread wherever it stops.
    for index in sorted(range(-(-samples // piece)), key=lambda index: f"{index:064b}"[::-1]):
        values = read(index * piece, min((index + 1) * piece, samples))
        live = [values[a:b] for a, b in stretches(values) if values[a:b].min() < values[a:b].max()]
        found += live
        wanted -= sum(map(len, live))
        if wanted <= 0:
            break
    return found


def without_line(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`values` less the least-squares line along the last axis, its value in the middle, and its slope."""
    size = values.shape[-1]
    x, middle = np.arange(size) - (size - 1) / 2, values.mean(axis=-1, keepdims=True)
    slope = ((values - middle) * x).sum(axis=-1, keepdims=True) / max(size * (size**2 - 1) / 12, 0.5)
    return values - middle - slope * x, middle, slope
