"""The input as a run sees it: regions read into memory, and the means to notice that it has changed."""

import hashlib
import itertools
import math
import os
import shutil
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.config.plan import Plan
from chirpflow.core.layout import Layout, Region, count, select
from chirpflow.core.ragged import lengths_in, padded, unpadded
from chirpflow.core.traces import LONGEST_WHOLE, is_ragged
from chirpflow.engine import partitions as records
from chirpflow.engine.band import Band
from chirpflow.engine.partitions import PARTITION_BYTES
from chirpflow.io.encoding import digest, encoded, plain
from chirpflow.io.location import local_path

# A coordinate with more values is read a partition at a time, since each of a SEG-Y file's is a pass over the
# file. A dim's own is stored whole for longer, so that a half-done result can be indexed.
# The input's checksums depend on both, so they are part of the stored format.
_SMALL_COORDINATE = 2**14
_SMALL_INDEX = 2**20
# Looking at this many files takes well under a second.
_STAMPED_FILES = 20_000
_HASH_MODULUS = 2**128


class Source:
    """An open input. Any thread may read from it.

    Its `dataset` has been through the plan's first `applied` steps, lazily: after `window`, the windows are
    the traces. `opened` is the input as it is, which the plans of a sweep share.
    """

    def __init__(self, plan: Plan, opened: xr.Dataset | None = None) -> None:
        self.opened = opened = open_input(plan) if opened is None else opened
        self.encoding = opened.signal.encoding
        self.name = self.encoding["source"] if plan.input.path else f"example: {plan.input.example}"
        self.local = local_path(self.name) if plan.input.path else None
        self._plan, self._unloaded = plan, _large(opened, opened.sizes["time"] > LONGEST_WHOLE)
        self.stamp = self.stamp_now()
        for name in opened.coords.keys() - set(self._unloaded):
            opened.variables[name].load()
        with records.naming(self.name):
            self.applied, self.along_time = records.leading_steps(plan, opened)
            self.dataset = dataset = self._derive()
        self.windowed = self.applied > 0 and not self.along_time
        self.ragged = is_ragged(dataset)
        self.sizes = {
            str(d): size for d, size in dataset.signal.sizes.items() if d != "time" or self.along_time
        }
        self.samples = dataset.sizes["time"]
        self.large = _large(dataset, self.along_time)
        # Unless they are windows, ragged traces are held and stored without their padding.
        self.lengths = lengths_in(dataset, {}) if self.ragged and not self.windowed else None
        self.chunks = self._chunks()
        self._bands: dict[int, Band] = {}
        self._lock = threading.Lock()

    def _derive(self) -> xr.Dataset:
        dataset = self._plan.apply(self.opened, 0, self.applied)
        # A ragged archive's axis only counts, and is as long as its longest trace.
        counts = is_ragged(dataset) and dataset.sizes["time"] > LONGEST_WHOLE
        return dataset.drop_vars("time", errors="ignore") if counts else dataset

    def forget(self) -> None:
        """Let go of all that was worked out from the samples, which may have changed."""
        self.dataset = self._derive()

    def _chunks(self) -> dict[str, int]:
        """What is best read together."""
        stored = dict(self.encoding.get("preferred_chunks", {}))
        if not self.applied:
            return stored
        if self.ragged or (self.surveyed and self.opened.sizes["time"] > LONGEST_WHOLE):
            return {}
        if self.windowed and (samples := stored.pop("time", None)):
            stored["window"] = max(1, samples // self.dataset["window"].attrs["hop"])
        return stored

    @property
    def surveyed(self) -> bool:
        """Whether whole traces are conditioned before they are cut."""
        return self.applied > self.windowed

    @property
    def mean_samples(self) -> int:
        return self.samples if self.lengths is None else math.ceil(self.lengths.mean())

    @property
    def trace_bytes(self) -> int:
        return self.mean_samples * self.dataset.signal.dtype.itemsize

    def partition_bytes(self, layout: Layout) -> int:
        """The samples of a usual partition."""
        shape = dict(zip(layout.dims, layout.chunks, strict=True))
        samples = min(shape.pop("time", self.samples), self.mean_samples)
        return math.prod(shape.values()) * samples * self.dataset.signal.dtype.itemsize

    def traces(self, part: xr.Dataset, region: Region) -> Sequence[np.ndarray] | np.ndarray:
        """The samples of a region's traces, in C order."""
        if self.lengths is None:
            return part.signal.values.reshape(-1, part.sizes["time"])
        return unpadded(part.signal.variable, lengths_in(part, region))

    def labels(self, region: Region) -> xr.Dataset:
        """The input that an output region needs, with its samples still unread."""
        return self.dataset.isel(region)

    def read(self, region: Region, *, once: bool = False) -> xr.Dataset:
        """The input that an output region needs, in memory. With `once`, no neighbour will be read."""
        part = self.labels(region)
        if self.lengths is not None:
            signal = padded(list(self.traces(part, region)), part.signal.variable)
            return part.drop_vars("signal").load().assign(signal=signal)
        if self.applied or self.along_time:
            part.variables["signal"].load()  # first, as what else the steps make then comes with it
            return part.load()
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
                    self._bands[index] = Band(signal[select(whole, bands.dims)], self._time_slices())
                band = self._bands[index]
            shared = {
                dim: slice(max(part.start, whole[dim].start), min(part.stop, whole[dim].stop))
                for dim, part in region.items()
            }
            band.copy(_within(shared, whole), values[_within(shared, region)])
        return values

    def describe(self) -> dict[str, Any]:
        """All that can be known of the input without reading its samples."""
        signal, variables = self.opened.signal, {str(name): v for name, v in self.opened.variables.items()}
        return {
            "variable": self.encoding.get("source_variable", "signal"),
            "sizes": plain(signal.sizes),
            "dtype": signal.dtype.name,
            "checksums": {
                name: digest(variable.dims, variable.attrs.get("units"), self._known(name, variable))
                for name, variable in variables.items()
            },
            # Apart, so that a later reader that describes more can still tell that the values are the same.
            "attributes": {name: digest(variable.attrs) for name, variable in variables.items()},
        }

    def _known(self, name: str, variable: xr.Variable) -> np.ndarray | None:
        if name == "time" and name in self._unloaded:  # what lies between is even, or is read in partitions
            return np.concatenate([encoded(variable[:1]), encoded(variable[-1:])])
        return None if name in (*self._unloaded, "signal") else encoded(variable)

    def digest(self, region: Region, part: xr.Dataset) -> dict[str, str]:
        """Checksums of what `read` gave.

        That of the samples is a sum over traces, so the whole input's does not depend on the partitions.
        """
        # A long trace counts as pieces, each numbered by its first sample's place in the whole input.
        step = records.TIME_UNIT if self.along_time else self.samples
        starts = {**region, "time": slice(at := region["time"].start, at + 1)} if self.along_time else region
        places = np.ix_(*(np.arange(span.start, span.stop) for span in starts.values()))
        numbers = np.ravel_multi_index(places, tuple(self.sizes.values())).ravel().tolist() if region else [0]
        stored = part.signal.dtype.newbyteorder("<")
        hashes = (
            hashlib.sha256(
                (number + at).to_bytes(8, "little")
                + trace[at : at + step].astype(stored, copy=False).tobytes()
            ).hexdigest()[:32]
            for number, trace in zip(numbers, self.traces(part, region), strict=True)
            for at in range(0, trace.size, step)
        )
        others = [*self.large, *(str(name) for name in part.data_vars if name != "signal")]
        large = {name: digest(encoded(part.variables[name])) for name in others}
        return {"signal": add_digests(hashes), **large}

    def files(self) -> list[Path]:
        """The files or folders that hold what `read` reads; none unless they are on a file system."""
        found = []
        for path in filter(None, map(local_path, self.recordings)):
            signal = path / self.encoding.get("source_variable", "signal")
            found += [signal, *map(signal.with_name, self._unloaded)] if signal.is_dir() else [path]
        return found

    @property
    def recordings(self) -> list[str]:
        """The path or URL of each file and store that is read."""
        return list(self.encoding.get("files", [self.name])) if self._plan.input.path else []

    def stamp_now(self) -> str | None:
        """A checksum of the names, sizes and times of those files."""
        found = [file for path in self.files() for file in itertools.islice(_files(path), _STAMPED_FILES)]
        return digest(sorted(found)) if found else None


def open_input(plan: Plan) -> xr.Dataset:
    """The input. The run's own store is no part of it, even one in its folder that is barely begun."""
    stores = [local_path(plan.output.path + ending) for ending in ("", ".partial")]
    return plan.input.open(
        exclude=[str(store) for store in stores if store and (store / "_chirpflow").is_dir()]
    )


def _large(dataset: xr.Dataset, along_time: bool) -> list[str]:
    """The coordinates that are read a partition at a time."""
    dims = {dim for dim in dataset.signal.dims if dim != "time" or along_time}
    return [
        str(name)
        for name, coordinate in dataset.coords.variables.items()
        if coordinate.size > (_SMALL_INDEX if name in dims else _SMALL_COORDINATE)
        and set(coordinate.dims) & dims
    ]


def add_digests(digests: Iterable[str]) -> str:
    return f"{sum(int(text, 16) for text in digests) % _HASH_MODULUS:032x}"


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
