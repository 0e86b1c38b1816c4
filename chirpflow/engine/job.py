"""One partition, from input to store. Threads, dask workers and array tasks all do this and nothing else."""

import threading
import time
import uuid
from collections import Counter
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import chirpflow
from chirpflow.config.plan import Plan
from chirpflow.core.layout import Layout, Region, count, owns, select
from chirpflow.engine.source import Source
from chirpflow.engine.template import made_up_trace
from chirpflow.errors import InputError, RunError
from chirpflow.io.encoding import checksum, encode, stored_dtype
from chirpflow.store.manifest import Manifest, Receipt, input_differences
from chirpflow.store.output import Output
from chirpflow.store.zarr import Store

# The steps get this many samples at a time: their spectra and copies are many times the size of the input.
BATCH_SAMPLES = 2**19

# A worker keeps its input open from one partition to the next.
_jobs: dict[str, "Job"] = {}


class Job:
    """Call it with a partition's number. It returns None, or why that partition's input could not be used."""

    def __init__(
        self, plan: Plan, manifest: Manifest, stamp: str | None, source: Source | None = None
    ) -> None:
        self.plan = plan
        self.manifest = manifest
        self.stamp = stamp
        self.stopped = False
        self._source = source
        self._opened: tuple[Source, Output, Store] | None = None
        self._limited: set[int] = set()
        self._token = uuid.uuid4().hex
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _revive, (self._token, self.plan, self.manifest, self.stamp)

    def __repr__(self) -> str:
        return "chirpflow"

    def __call__(self, index: int) -> str | None:
        source, output, store = self._open()
        if threading.get_ident() not in self._limited:  # MKL and OpenMP keep a limit for each thread
            self._limited.add(threading.get_ident())
            threadpool_limits(1)
        with output.writing():
            if store.record(index):  # by another run
                return None
        region = self.manifest.layout.region(index)
        try:
            signals = source.read(region)
            start = time.thread_time()
            arrays = self.compute(source, signals, region)
        except InputError as error:
            return str(error)
        record = Receipt(
            seconds=time.thread_time() - start,
            input=source.digest(region, signals),
            stamp=self.stamp,
            output={name: checksum(values) for name, values in arrays.items()},
            lengths=[
                len(trace) for values in arrays.values() if isinstance(values, list) for trace in values
            ],
            statuses=Counter(np.ravel(arrays.get("fit_status", ())).tolist()),
            chirps=int(np.sum(arrays.get("n_chirps", 0))),
        )
        del signals
        with output.writing():
            store.write(index, arrays, record)
        return None

    def compute(self, source: Source, signals: xr.Dataset, region: Region) -> dict[str, Any]:
        """The region's share of each variable, as it is stored: an array, or a list of ragged traces."""
        sizes = {dim: part.stop - part.start for dim, part in region.items()}
        arrays: dict[str, Any] = {}
        traces = count(region) if source.along_time else max(1, BATCH_SAMPLES // source.mean_samples)
        for batch in Layout.cut(sizes, traces):
            if self.stopped:
                raise RunError("The run was stopped.")
            result = self.plan.apply(signals.isel(batch), source.applied)
            for name, part in self.manifest.parts.items():
                if part.ragged:
                    arrays.setdefault(name, []).extend(
                        encode(v, part.dtype) for v in source.traces(result, region)
                    )
                    continue
                made = name if name in result.variables else name.removeprefix("window_")
                values = result.variables[made].transpose(*part.dims).values
                if name not in arrays:
                    shape = [sizes.get(dim, size) for dim, size in zip(part.dims, values.shape, strict=True)]
                    arrays[name] = np.empty(shape, stored_dtype(part.dtype))
                arrays[name][select(batch, part.dims) or ...] = encode(values, part.dtype)
        return {
            name: values for name, values in arrays.items() if owns(region, self.manifest.parts[name].dims)
        }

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
            source = Source(self.plan)
        except InputError as error:
            raise RunError(f"A worker cannot open the input. {error}") from None
        if changes := input_differences(self.manifest.input, source.describe()):
            raise RunError(f"A worker sees another input at {source.name}: {changes[0]}.")
        # A library's threads can be limited only once it is loaded.
        self.plan.apply(made_up_trace(source), source.applied)
        return source


def _revive(token: str, plan: Plan, manifest: Manifest, stamp: str | None) -> Job:
    if not (job := _jobs.get(token)):
        _jobs.clear()
        job = _jobs.setdefault(token, Job(plan, manifest, stamp))
    return job
