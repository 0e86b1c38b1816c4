"""The input as a run sees it: regions read into memory, and the means to notice that it has changed."""

import hashlib
import itertools
import math
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.workflow.encoding import digest, encode, plain
from chirpflow.workflow.folder import local_path
from chirpflow.workflow.layout import PARTITION_BYTES, Layout, Region, count, select
from chirpflow.workflow.plan import Plan

# A coordinate with more values is read a partition at a time, since each of a SEG-Y file's is a pass over the
# file. A dim's own is stored whole for longer, so that a half-done result can be indexed.
_SMALL_COORDINATE = 2**14
_SMALL_INDEX = 2**20
# Looking at this many files takes well under a second.
_STAMPED_FILES = 20_000
_HASH_MODULUS = 2**128


class Source:
    """An open input. Any thread may read from it."""

    def __init__(self, plan: Plan) -> None:
        dataset = plan.input.open()
        self.encoding = dataset.signal.encoding
        self.name = self.encoding["source"] if plan.input.path else f"example: {plan.input.example}"
        self.local = local_path(self.name) if plan.input.path else None
        self.sizes = {str(dim): size for dim, size in dataset.signal.sizes.items() if dim != "time"}
        self.samples = dataset.sizes["time"]
        self.chunks: dict[str, int] = self.encoding.get("preferred_chunks", {})
        self.large = [
            str(name)
            for name, coordinate in dataset.coords.items()
            if coordinate.size > (_SMALL_INDEX if name in self.sizes else _SMALL_COORDINATE)
            and set(coordinate.dims) & set(self.sizes)
        ]
        self.stamp = self.stamp_now()
        for name in dataset.coords.keys() - set(self.large):
            dataset.variables[name].load()
        self.dataset = dataset
        self._bands: dict[int, _Band] = {}
        self._lock = threading.Lock()

    @property
    def trace_bytes(self) -> int:
        return self.samples * self.dataset.signal.dtype.itemsize

    def labels(self, region: Region) -> xr.Dataset:
        """The input that an output region needs, with its samples still unread."""
        return self.dataset.isel(region)

    def read(self, region: Region, *, once: bool = False) -> xr.Dataset:
        """The input that an output region needs, in memory. With `once`, no neighbour will be read."""
        part = self.labels(region)
        band = Layout(tuple(self.sizes), tuple(self.sizes.values()), self._band_shape())
        traces = math.prod(band.chunks)
        size = traces * self.trace_bytes
        wasteful = size > PARTITION_BYTES and traces > 2 * count(region)
        if (
            wasteful
            and not once
            and (self._bands or shutil.disk_usage(tempfile.gettempdir()).free > 3 * size)
        ):
            part["signal"] = part.signal.variable.copy(data=self._read_through_bands(region, band))
        elif wasteful and "time" in self.chunks:
            # One chunk at a time, where zarr would unpack ten at once.
            pieces = [part.signal.variable[..., times].values for times in self._time_slices()]
            part["signal"] = part.signal.variable.copy(data=np.concatenate(pieces, axis=-1))
        return part.load()

    def _band_shape(self) -> tuple[int, ...]:
        return tuple(min(self.chunks.get(dim, 1), size) for dim, size in self.sizes.items())

    def _time_slices(self) -> list[slice]:
        step = self.chunks.get("time", self.samples)
        return [slice(start, start + step) for start in range(0, self.samples, step)]

    def _read_through_bands(self, region: Region, bands: Layout) -> np.ndarray:
        signal = self.dataset.signal.variable
        values = np.empty([*(part.stop - part.start for part in region.values()), self.samples], signal.dtype)
        spans = [
            range(part.start // chunk, (part.stop - 1) // chunk + 1)
            for part, chunk in zip(region.values(), bands.chunks, strict=True)
        ]
        for place in itertools.product(*spans):
            index = int(np.ravel_multi_index(place, bands.grid))
            whole = bands.region(index)
            with self._lock:
                if index not in self._bands:
                    # Partitions come in order, so bands more than a row away are finished with.
                    row = math.prod(bands.grid[1:])
                    self._bands = {key: band for key, band in self._bands.items() if abs(key - index) <= row}
                    self._bands[index] = _Band(signal[select(whole, bands.dims)], self._time_slices())
                band = self._bands[index]
            shared = {
                dim: slice(max(part.start, whole[dim].start), min(part.stop, whole[dim].stop))
                for dim, part in region.items()
            }
            band.copy(_within(shared, whole), values[_within(shared, region)])
        return values

    def describe(self) -> dict[str, Any]:
        """All that can be known of the input without reading its samples."""
        signal = self.dataset.signal
        return {
            "variable": self.encoding.get("source_variable", "signal"),
            "sizes": plain(signal.sizes),
            "dtype": signal.dtype.name,
            "checksums": {
                str(name): digest(
                    variable.dims,
                    variable.attrs,
                    None if name in (*self.large, "signal") else _encoded(variable),
                )
                for name, variable in self.dataset.variables.items()
            },
        }

    def digest(self, region: Region, part: xr.Dataset) -> dict[str, str]:
        """Checksums of what `read` gave.

        That of the samples is a sum over traces, so the whole input's does not depend on the partitions.
        """
        traces = part.signal.values.reshape(-1, self.samples)
        traces = np.ascontiguousarray(traces, traces.dtype.newbyteorder("<"))
        places = np.ix_(*(np.arange(span.start, span.stop) for span in region.values()))
        numbers = np.ravel_multi_index(places, tuple(self.sizes.values())).ravel().tolist() if region else [0]
        hashes = (
            hashlib.sha256(number.to_bytes(8, "little") + trace.tobytes()).hexdigest()[:32]
            for number, trace in zip(numbers, traces, strict=True)
        )
        large = {name: digest(_encoded(part.variables[name])) for name in self.large}
        return {"signal": add_digests(hashes), **large}

    def files(self) -> list[Path]:
        """The files or folders that hold what `read` reads; none unless they are on a file system."""
        if not self.local:
            return []
        signal = self.local / self.encoding.get("source_variable", "signal")
        return [signal, *(signal.with_name(name) for name in self.large)] if signal.is_dir() else [self.local]

    def stamp_now(self) -> str | None:
        """A checksum of the names, sizes and times of those files."""
        found = [file for path in self.files() for file in itertools.islice(_files(path), _STAMPED_FILES)]
        return digest(sorted(found)) if found else None


class _Band:
    """The traces of one row of input chunks, unpacked once into a temporary file.

    When a chunk spans many partitions, each of them would otherwise unpack all of it again. The file has no
    name, so even a killed process leaves nothing behind.
    """

    def __init__(self, signal: xr.Variable, time_slices: list[slice]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._pieces = []
        for times in time_slices:
            values = np.ascontiguousarray(signal[..., times].values)
            self._pieces.append((times, self._file.tell(), values.dtype, values.shape))
            try:
                self._file.write(values.data)
                self._file.flush()
            except OSError as error:
                raise OSError(
                    f"{error.strerror} in {tempfile.gettempdir()}; point TMPDIR elsewhere"
                ) from None
            del values
        self._lock = threading.Lock()

    def copy(self, index: tuple[slice, ...], into: np.ndarray) -> None:
        for times, offset, dtype, shape in self._pieces:
            with self._lock:  # memmap moves the file's position
                piece = np.memmap(self._file, dtype, "r", offset, shape)
            into[..., times] = piece[index]


def add_digests(digests: Iterable[str]) -> str:
    return f"{sum(int(text, 16) for text in digests) % _HASH_MODULUS:032x}"


def _encoded(variable: xr.Variable) -> np.ndarray:
    return encode(variable.values, variable.dtype.str)


def _within(part: Region, whole: Region) -> tuple[slice, ...]:
    return tuple(
        slice(span.start - whole[dim].start, span.stop - whole[dim].start) for dim, span in part.items()
    )


def _files(path: str | Path) -> Iterator[tuple[str, int, int, int]]:
    try:
        with os.scandir(path) as entries:
            for entry in entries:
                yield from _files(entry.path)
    except NotADirectoryError:
        status = Path(path).stat()
        yield str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns
    except OSError:  # reading it will fail too, and say why
        return
