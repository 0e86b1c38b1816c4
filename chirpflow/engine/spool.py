"""Arrays that wait on disk, where holding them all would take too much memory."""

import itertools
import math
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.layout import Layout, Region, count, sizes_of, within
from chirpflow.core.traces import sizes_without


class Spool:
    """A temporary file with no name, so that even a killed process leaves nothing behind."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock = threading.Lock()  # memmap moves the file's position
        weakref.finalize(self, self._file.close)

    def keep(self, values: np.ndarray) -> Callable[[], np.ndarray]:
        """A function that gives the values back, unread."""
        if values.dtype.hasobject or not values.size:
            return lambda: values
        with self._lock:
            place = (values.dtype, "r", self._file.seek(0, os.SEEK_END), values.shape)
            try:
                self._file.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
                self._file.flush()
            except OSError as error:
                raise OSError(
                    f"{error.strerror} in {tempfile.gettempdir()}; point TMPDIR elsewhere"
                ) from None
        return partial(self._mapped, *place)

    def _mapped(self, *place: Any) -> np.ndarray:
        with self._lock:
            return np.memmap(self._file, *place)


class WideChunks:
    """Reads a signal whose chunks span many partitions, each of which would unpack all of them again."""

    def __init__(self, signal: xr.Variable, chunks: Mapping[str, int]) -> None:
        self._signal, sizes = signal, sizes_without(signal, "time")
        shape = (min(chunks.get(dim, 1), size) for dim, size in sizes.items())
        self._rows = Layout(tuple(sizes), tuple(sizes.values()), tuple(shape))  # of chunks, along time
        self._bytes = math.prod(self._rows.chunks) * signal.shape[-1] * signal.dtype.itemsize
        step = chunks.get("time", signal.shape[-1])
        self._times = [slice(start, start + step) for start in range(0, signal.shape[-1], step)]
        self._unpacked: dict[int, list[Callable[[], np.ndarray]]] = {}
        self._lock = threading.Lock()

    def are_wider_than(self, region: Region, most_bytes: int) -> bool:
        return self._bytes > most_bytes and math.prod(self._rows.chunks) > 2 * count(region)

    def read(self, region: Region, *, once: bool) -> np.ndarray:
        """With `once`, no neighbour will be read."""
        rows, signal = self._rows, self._signal
        if once or not (self._unpacked or shutil.disk_usage(tempfile.gettempdir()).free > 3 * self._bytes):
            # One chunk at a time, where zarr would unpack ten at once.
            return np.concatenate(
                [signal.isel({**region, "time": times}).values for times in self._times], axis=-1
            )
        values = np.empty([*sizes_of(region).values(), signal.shape[-1]], signal.dtype)
        spans = [
            range(part.start // chunk, (part.stop - 1) // chunk + 1)
            for part, chunk in zip(region.values(), rows.chunks, strict=True)
        ]
        for place in itertools.product(*spans):
            whole = rows.region(index := int(np.ravel_multi_index(place, rows.grid)))
            shared = {
                dim: slice(max(part.start, whole[dim].start), min(part.stop, whole[dim].stop))
                for dim, part in region.items()
            }
            into, out_of = (tuple(within(shared, each).values()) for each in (region, whole))
            for times, chunk in zip(self._times, self._row(index), strict=True):
                values[(*into, times)] = chunk()[out_of]
        return values

    def _row(self, index: int) -> list[Callable[[], np.ndarray]]:
        with self._lock:
            if index not in self._unpacked:
                # Partitions come in order, so what lies further back than a neighbour is finished with.
                near = math.prod(self._rows.grid[1:])
                self._unpacked = {at: row for at, row in self._unpacked.items() if abs(at - index) <= near}
                spool, signal = Spool(), self._signal.isel(self._rows.region(index))
                self._unpacked[index] = [spool.keep(signal[..., times].values) for times in self._times]
            return self._unpacked[index]
