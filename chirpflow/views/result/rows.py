"""Reading scattered rows out of arrays that have any number of dims."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.steps.lazy import PIECE


def outer(positions: Mapping[str, np.ndarray]) -> tuple[dict[str, Any], tuple[np.ndarray, ...]]:
    """The least block that holds some rows, as an index along each dim, and their places within it."""
    found = {dim: np.unique(at, return_inverse=True) for dim, at in positions.items()}
    return {dim: tight(kept) for dim, (kept, _) in found.items()}, tuple(back for _, back in found.values())


def flat(variable: xr.Variable, sizes: Mapping[str, int], back: tuple[np.ndarray, ...]) -> np.ndarray:
    """A variable of such a block, with a row for each of those places."""
    own = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
    values = variable.to_base_variable().compute().set_dims({**sizes, **own}).values
    return np.asarray(values[back] if sizes else values[None])


def in_pieces(rows: np.ndarray, samples: int) -> list[np.ndarray]:
    """Rows of that many samples, in batches that take little memory."""
    step = max(1, PIECE // max(samples, 1))
    return [rows[first : first + step] for first in range(0, rows.size, step)]


def tight(places: np.ndarray) -> slice | np.ndarray:
    """A slice if that is the same, since it is much faster to read."""
    return slice(int(places[0]), int(places[-1]) + 1) if places[-1] - places[0] < places.size else places
