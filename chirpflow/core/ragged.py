"""The traces of a ragged archive as they are held and stored: without their padding."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.layout import Region
from chirpflow.core.lazy import Reader, lazy_rows
from chirpflow.core.traces import LONGEST_WHOLE, alike, sizes_without


def lengths_in(part: xr.Dataset, region: Region) -> np.ndarray:
    """How many of each trace's samples lie in the region of a ragged archive that `part` is."""
    sizes = sizes_without(part.variables["signal"], "time")
    lengths = part.variables["n_samples"].set_dims(sizes).values.ravel().astype(np.int64)
    return np.clip(lengths - region.get("time", slice(0, 0)).start, 0, part.sizes["time"])


def unpadded(signal: xr.Variable, lengths: np.ndarray) -> list[np.ndarray]:
    """The traces, each at its own length."""
    read, rows = Reader(signal, "time"), np.flatnonzero(lengths)
    traces = [np.empty(0, signal.dtype)] * lengths.size
    for places, (samples, _) in alike(lengths[rows], np.zeros(rows.size)):
        for row, trace in zip(rows[places], read(rows[places], 0, samples), strict=True):
            traces[row] = trace
    return traces


def padded(traces: list[np.ndarray], like: xr.Variable) -> xr.Variable:
    """The traces as a variable, whose padding takes no memory."""
    variable = lazy_rows(partial(_pad, traces), like.sizes, like.dtype)
    variable.attrs = like.attrs
    return variable


def _pad(traces: list[np.ndarray], rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    values = np.full((rows.size, stop - start), np.nan, np.result_type(traces[0].dtype, np.float32))
    for line, row in zip(values, rows, strict=True):
        own = traces[row][start:stop]
        line[: own.size] = own
    return values


def trace_places(region: Region, lengths: Sequence[int]) -> list[tuple[Any, ...]]:
    """The index in the stored signal of each trace that has samples in a region, without its padding."""
    start = region.get("time", slice(0, 0)).start
    rows = itertools.product(*(range(span.start, span.stop) for dim, span in region.items() if dim != "time"))
    return [(*row, slice(start, start + length)) for row, length in zip(rows, lengths, strict=True) if length]


def ragged_chunk(lengths: np.ndarray) -> int:
    """Samples in a stored chunk of one trace: few files for the longest, and little padding for the rest."""
    wanted = max(float(np.median(lengths)), lengths.max() / 256)
    return min(LONGEST_WHOLE, 2 ** math.ceil(math.log2(wanted)))
