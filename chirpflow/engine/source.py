"""The input as a run sees it: regions read into memory, and the means to notice that it has changed."""

import copy
import hashlib
import itertools
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.config.plan import Plan
from chirpflow.core.layout import Layout, Region, within
from chirpflow.core.lazy import Cache
from chirpflow.core.ragged import lengths_in, padded, unpadded
from chirpflow.core.traces import LONGEST_WHOLE, is_ragged
from chirpflow.engine.chain import Chain, leading_steps
from chirpflow.engine.spool import WideChunks
from chirpflow.errors import InputError
from chirpflow.io.archive.dataset import log as notes_log
from chirpflow.io.encoding import add_checksums, add_digests, digest, encoded, plain
from chirpflow.io.faults import merged_faults
from chirpflow.io.location import local_path
from chirpflow.progress import muted

# A coordinate with more values is read a partition at a time, since each of a SEG-Y file's is a pass over the
# file. A dim's own is stored whole for longer, so that a half-done result can be indexed.
# The input's checksums depend on both, so they are part of the stored format.
_SMALL_COORDINATE = 2**14
_SMALL_INDEX = 2**20
# Looking at this many files takes well under a second.
_STAMPED_FILES = 20_000
# Partitions along time begin at multiples of this many samples, and so do the checksums of the input.
# That makes it part of the stored format.
TIME_UNIT = 2**14
# The most that a worker holds of samples and results at a time.
PARTITION_BYTES = 32 * 2**20
# And of the tiles that it has fitted, which the next partition may need too.
_KEPT_BYTES = 16 * 2**20


class Source:
    """An open input. Any thread may read from it.

    Its `dataset` has been through the plan's first `applied` steps, lazily: after `window`, the windows are
    the traces. `opened` is the input as it is, which the plans of a sweep share.
    """

    def __init__(self, plan: Plan, opened: xr.Dataset | None = None) -> None:
        opened = open_input(plan) if opened is None else opened
        self.name = opened.signal.encoding["source"] if plan.input.path else f"example: {plan.input.example}"
        with self.naming():
            given, (opened, plan) = opened, plan.settled(opened)
        self._is_as_given = opened is given
        self.opened, self.encoding, self._kept = opened, opened.signal.encoding, Cache(_KEPT_BYTES)
        self.local = local_path(self.name) if plan.input.path else None
        self.plan, self._unloaded = plan, _large(opened, opened.sizes["time"] > LONGEST_WHOLE)
        self.stamp = self.stamp_now()
        for name in opened.coords.keys() - set(self._unloaded):
            opened.variables[name].load()
        # The bad files that opening found, with any damage in those labels or where files overlap.
        self.faults = merged_faults(self.encoding.get("faults", {}), self.faults_met)
        with self.naming():
            self.applied, self.along_time = leading_steps(plan, opened)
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
        self._wide = (
            None if self.applied or self.along_time else WideChunks(opened.signal.variable, self.chunks)
        )

    def for_plan(self, plan: Plan) -> "Source | None":
        """The same for another plan, if that agrees on the steps that the input has been through."""
        if plan.steps[: self.applied] != self.plan.steps[: self.applied] or not self._is_as_given:
            return None
        shared = copy.copy(self)
        with self.naming():
            opened, shared.plan = plan.settled(self.opened)
        shared._kept = Cache(_KEPT_BYTES)
        return shared if opened is self.opened else None

    @property
    def chain(self) -> Chain:
        """The steps that are left."""
        return Chain(self.plan, self.applied, len(self.plan.steps), self.sizes, self._kept)

    @contextmanager
    def naming(self) -> Iterator[None]:
        """Have a step's refusal say which input it is of."""
        try:
            yield
        except InputError as error:
            raise (error if self.name in str(error) else InputError(f"{self.name}: {error}")) from None

    def _derive(self) -> xr.Dataset:
        dataset = self.plan.apply(self.opened, 0, self.applied)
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
    def extent(self) -> str:
        """The traces' length, as a message gives it."""
        return f"{'up to ' * self.ragged}{self.samples:,} samples"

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

    def read(self, region: Region, *, once: bool = False) -> xr.Dataset:
        """A region of the traces, in memory. With `once`, no neighbour will be read."""
        part = self.dataset.isel(region)
        if self.lengths is not None:
            signal = padded(list(self.traces(part, region)), part.signal.variable)
            return part.drop_vars("signal").load().assign(signal=signal)
        if self._wide and self._wide.are_wider_than(region, PARTITION_BYTES):
            part["signal"] = part.signal.variable.copy(data=self._wide.read(region, once=once))
        part.variables["signal"].load()  # first, as what else the steps make then comes with it
        return part.load()

    def read_for(self, region: Region) -> tuple[xr.Dataset, Region, dict[str, str]]:
        """All that a region of the result depends on: the traces, where they lie, and their checksums."""
        held = self.chain.reads(region)
        signals = self.read(held)
        if held == region:
            return signals, held, self._checksums(region, signals)
        # Apart, since the input's fingerprint adds up those of each trace once.
        own = self._checksums(region, signals.isel(within(region, held)))
        return signals, held, {**own, "/margin": digest(self._checksums(held, signals))}

    def checksums(self, pieces: Iterable[Region]) -> dict[str, str]:
        """What a partition of these pieces would find in the input now."""
        return add_checksums(self.read_for(piece)[2] for piece in pieces)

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

    def _checksums(self, region: Region, part: xr.Dataset) -> dict[str, str]:
        """Checksums of what `read` gave.

        That of the samples is a sum over traces, so the whole input's does not depend on the partitions.
        """
        # A long trace counts as pieces, each numbered by its first sample's place in the whole input.
        step = TIME_UNIT if self.along_time else self.samples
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
        return list(self.encoding.get("files", [self.name])) if self.plan.input.path else []

    @property
    def faults_met(self) -> dict[str, str]:
        """The damage that this process has met so far, in reading samples and labels."""
        return dict(self.encoding.get("faults_met", {}))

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


def reopened(plan: Plan) -> Source:
    """The input of a run that has told the reader's notes already, and stored them."""
    with muted(notes_log):
        return Source(plan)


def _large(dataset: xr.Dataset, along_time: bool) -> list[str]:
    """The coordinates that are read a partition at a time."""
    dims = {dim for dim in dataset.signal.dims if dim != "time" or along_time}
    return [
        str(name)
        for name, coordinate in dataset.coords.variables.items()
        if coordinate.size > (_SMALL_INDEX if name in dims else _SMALL_COORDINATE)
        and set(coordinate.dims) & dims
    ]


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
