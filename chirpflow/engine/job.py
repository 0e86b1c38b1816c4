"""One partition, from input to store. Every task of a run does this and nothing else."""

import logging
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import chirpflow
from chirpflow.config.plan import Plan
from chirpflow.core.layout import Layout, Region, count, owns, select, sizes_of, split, within
from chirpflow.engine.changes import input_differences
from chirpflow.engine.source import Source, reopened
from chirpflow.engine.spool import Spool
from chirpflow.engine.trial import made_up_trace
from chirpflow.errors import ChirpflowError, InputError, RunError
from chirpflow.io.encoding import add_checksums, encode
from chirpflow.io.faults import Faults
from chirpflow.io.salvage import watching
from chirpflow.store.manifest import Manifest
from chirpflow.store.output import Output
from chirpflow.store.template import Template
from chirpflow.store.zarr import Piece, Store

log = logging.getLogger(__name__)

# The steps get this much at a time: their spectra and copies are many times the size of the input.
BATCH_SAMPLES = 2**19
_BATCH_BYTES = 2**26

# A worker keeps its input open from one partition to the next.
_jobs: dict[str, "Job"] = {}


def batch_size(source: Source, template: Template) -> int:
    """How many traces go through the steps together."""
    return max(1, min(BATCH_SAMPLES // source.mean_samples, _BATCH_BYTES // max(template.working_bytes, 1)))


class Job:
    """Call it with a partition's number. It returns None, or why that partition failed."""

    def __init__(
        self, plan: Plan, manifest: Manifest, stamp: str | None, batch: int, source: Source | None = None
    ) -> None:
        self.plan, self.manifest, self.stamp, self.batch = plan, manifest, stamp, batch
        self.stopped = False
        self._source = source
        self._opened: tuple[Source, Output, Store] | None = None
        self._limited: set[int] = set()
        self._told: set[str] = set()  # the bad files that some receipt names
        self._token = uuid.uuid4().hex
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _revive, (self._token, self.plan, self.manifest, self.stamp, self.batch)

    def __repr__(self) -> str:
        return "chirpflow"

    def __call__(self, index: int) -> str | None:
        source, output, store = self._open()
        if threading.get_ident() not in self._limited:  # MKL and OpenMP keep a limit for each thread
            self._limited.add(threading.get_ident())
            threadpool_limits(1)
        try:
            self._do(index, source, output, store)
        except InputError as error:
            return str(error)
        except ChirpflowError:  # which the other partitions would meet too
            raise
        except MemoryError as error:
            return f"there is not enough memory ({error}). Use fewer workers, or a smaller `partition_size`."
        except Exception as error:
            log.debug("partition %d failed", index, exc_info=error)
            return f"{type(error).__name__}: {error}"
        return None

    def _do(self, index: int, source: Source, output: Output, store: Store) -> None:
        regions = self.manifest.pieces(index)
        spool = Spool() if len(regions) > 1 else None
        pieces, faults = [], Faults()
        for number, region in enumerate(regions):
            with output.writing():
                if store.receipt(index):  # by another run
                    return
                piece = spool and store.saved_piece(index, number)
            with watching() as met:
                signals, held, checksums = source.read_for(region)
            faults |= met
            if not piece or piece.input != checksums:
                start = time.thread_time()
                piece = Piece(
                    self.compute(source, signals, held, region), checksums, time.thread_time() - start
                )
                if spool:
                    with output.writing():
                        store.save_piece(index, number, piece)
            if spool:
                piece = piece._replace(arrays={name: spool.keep(v) for name, v in piece.arrays.items()})
            pieces.append(piece)
            del signals
        arrays = self._joined(index, pieces) if spool else pieces[0].arrays.items()
        checksums, seconds = (
            add_checksums(each.input for each in pieces),
            sum(each.seconds for each in pieces),
        )
        if source.surveyed:  # its conditioned samples may have been kept from another read
            faults |= {name: fault for name, fault in source.faults_met.items() if name not in self._told}
        with output.writing():
            store.write(index, arrays, checksums, self.stamp, seconds, faults)
        self._told.update(faults)

    def compute(self, source: Source, signals: xr.Dataset, held: Region, region: Region) -> dict[str, Any]:
        """A region's share of each variable, as it is stored. `signals` are the input's region `held`."""
        chain, parts = source.chain, self.manifest.parts
        # Each batch would need its margin, which may have to be fitted.
        whole = source.along_time or chain.looks_across
        batches = Layout.cut(sizes_of(region), count(region) if whole else self.batch)
        arrays: dict[str, Any] = {}
        for batch in split(region, batches.chunks):
            if self.stopped:
                raise RunError("The run was stopped.")
            result = chain.apply(signals, held, batch)
            for name, part in parts.items():
                if part.ragged:
                    traces = source.traces(result, region)
                    arrays.setdefault(name, []).extend(encode(trace, part.dtype) for trace in traces)
                elif owns(region, part.dims):
                    made = result.variables[
                        name if name in result.variables else name.removeprefix("window_")
                    ]
                    values = encode(made.transpose(*part.dims).values, part.dtype)
                    arrays[name] = _placed(arrays.get(name), region, values, batch, part.dims)
        return arrays

    def _joined(self, index: int, pieces: list[Piece]) -> Iterator[tuple[str, np.ndarray]]:
        """Each variable of a partition in turn, from pieces that wait in a spool."""
        whole = self.manifest.layout.region(index)
        for name, part in self.manifest.parts.items():
            joined = None
            for region, piece in zip(self.manifest.pieces(index), pieces, strict=True):
                if name in piece.arrays:
                    joined = _placed(joined, whole, piece.arrays[name](), region, part.dims)
            if joined is not None:
                yield name, joined

    def _open(self) -> tuple[Source, Output, Store]:
        with self._lock:
            if not self._opened:
                output = Output(self.plan.output.path, self.plan.output.storage_options)
                source = self._source or self._open_on_worker()
                self._opened = source, output, Store(output.folder, self.manifest)
            return self._opened

    def _open_on_worker(self) -> Source:
        if chirpflow.__version__ != (wanted := self.manifest.versions["chirpflow"]):
            raise RunError(f"A worker has chirpflow {chirpflow.__version__}, and this run needs {wanted}.")
        try:
            source = reopened(self.plan)
        except InputError as error:
            raise RunError(f"A worker cannot open the input. {error}") from None
        if changes := input_differences(self.manifest.input, source.describe()):
            raise RunError(f"A worker sees another input at {source.name}: {changes[0]}.")
        # A library's threads can be limited only once it is loaded.
        self.plan.apply(made_up_trace(source), source.applied)
        return source


def _placed(
    array: np.ndarray | None, whole: Region, values: np.ndarray, part: Region, dims: tuple[str, ...]
) -> np.ndarray:
    """The array of the region `whole`, made if need be, with `values` put in at `part`."""
    if array is None:
        shape = [sizes_of(whole).get(dim, size) for dim, size in zip(dims, values.shape, strict=True)]
        array = np.empty(shape, values.dtype)
    array[select(within(part, whole), dims) or ...] = values
    return array


def _revive(token: str, *arguments: Any) -> Job:
    if not (job := _jobs.get(token)):
        _jobs.clear()
        job = _jobs.setdefault(token, Job(*arguments))
    return job
