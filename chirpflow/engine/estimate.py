"""A dry run: what a run would do and what it would cost, found without writing anything."""

import math
import time
from dataclasses import replace

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from chirpflow.core.layout import Layout, count, spread, within
from chirpflow.core.ragged import lengths_in
from chirpflow.core.traces import LONGEST_WHOLE
from chirpflow.engine.job import batch_size
from chirpflow.engine.source import Source
from chirpflow.engine.stages import Run
from chirpflow.engine.trial import made_up_trace
from chirpflow.engine.workers import worker_count
from chirpflow.errors import InputError
from chirpflow.kernels.result import Status, screened
from chirpflow.messages import counted, duration, size

# Python with the libraries and the kernels loaded.
_PROCESS_BYTES = 300 * 2**20
# The steps hold intermediate arrays beside their results.
_WORKING_COPIES = 3
_BLOCK_COPIES = 20
# The samples that windows are cut from, and the conditioned blocks that are kept for the next partition.
_RECORD_BYTES = 64 * 2**20
_PLACES_TRIED = 5
_TRACES_A_PLACE = 16
_TRIAL_SECONDS = 1.0
# Reading one trace unpacks every chunk that it lies in, and a dry run has only a second or two for that.
_MOST_UNPACKED = 2**30


def dry_run(run: Run, overwrite: bool) -> str:
    found = run.check(overwrite)
    source, template, execution = run.source, run.template, run.plan.execution
    with run.output.failing_as("cannot be read"):
        resumed = None if overwrite else found
        layout, pieces = run.partitions()
        if resumed:
            layout = resumed.manifest.layout
            pieces = replace(layout, chunks=resumed.manifest.piece or layout.chunks)
        done = resumed.done() if resumed else set()
    traces, at_once = (
        math.prod(each.chunks[: -1 if source.along_time else None]) for each in (layout, pieces)
    )
    left = layout.traces - sum(layout.count(index) for index in done)
    workers = max(1, min(worker_count(execution), len(layout) - len(done)))

    batch = min(at_once, batch_size(source, template))
    held = source.partition_bytes(pieces) // source.dataset.signal.dtype.itemsize
    memory = source.partition_bytes(pieces) + held * template.sample_bytes + at_once * template.trace_bytes
    memory += _WORKING_COPIES * traces * template.widest_bytes * (traces > at_once)
    memory += 2 * _chunk_bytes(source) + _RECORD_BYTES * bool(source.applied or source.ragged)
    if source.chain.looks_across:  # the margin, and a block's copies in the kernel
        around = source.chain.reads(pieces.region(len(pieces) // 2))
        block = math.prod(source.chain.aligned(Layout.cut(source.sizes, 1)).chunks)
        memory += (_WORKING_COPIES * count(around) + _BLOCK_COPIES * block) * source.trace_bytes
    memory += _WORKING_COPIES * batch * template.working_bytes
    stored = layout.traces * (template.trace_bytes + source.mean_samples * template.sample_bytes) + sum(
        variable.nbytes for variable in template.whole.values()
    )
    files = 1 if run.output.netcdf else len(layout) * (len(template.parts) + 1)
    action = "added to the input" if run.in_place else "new"
    if found:
        action = "to be overwritten" if overwrite else f"{counted(len(done), 'partition')} done already"

    unit, opened = layout.unit, source.opened.signal
    if source.along_time:
        cost = "unknown: it takes a pass over the whole record"
    elif math.prod(source.chunks.get(dim, 1) for dim in source.sizes) * source.trace_bytes > _MOST_UNPACKED:
        cost = "unknown: the input's chunks span too many traces to try a few"
    elif (seconds := _seconds_a_trace(run)) is None:
        cost = "unknown: no samples to try were found"
    else:
        cost = (
            f"about {duration(seconds * left)} ({seconds * 1e3:.2f} ms a {unit}), "
            f"or {duration(seconds * left / workers)} on {counted(workers, 'worker')}"
        )
        cost += ", and the conditioning before `window`" * source.surveyed
    most = "up to " * source.ragged
    samples = lengths_in(source.opened, {}).sum() if source.ragged else opened.size
    windows = {"Windows": f"{layout.traces:,} of {source.extent}"} if source.windowed else {}
    lines = {
        "Input": f"{source.name}: {counted(math.prod(opened.shape[:-1]), 'trace')} of "
        f"{most}{opened.shape[-1]:,} samples, {size(int(samples) * opened.dtype.itemsize)}",
        **windows,
        "Steps": ", ".join(step.name for step in run.plan.steps),
        "Output": f"{run.output.name} ({action})",
        "Partitions": f"{len(layout):,} of up to {counted(traces, unit)}"
        + f", saved in pieces of {at_once:,}" * (traces > at_once),
        "Workers": f"{workers} ({execution.scheduler})",
        "Memory a worker": f"about {size(memory)}, plus {size(_PROCESS_BYTES)} a process",
        "Output size": f"{size(stored)} before compression, in about {counted(files, 'file')}",
        "CPU time": cost,
    }
    return "\n".join(f"{name + ':':<17}{text}" for name, text in lines.items())


def _chunk_bytes(source: Source) -> int:
    samples = math.prod(source.encoding.get("preferred_chunks", {}).values())
    return samples * source.opened.signal.dtype.itemsize


def _seconds_a_trace(run: Run) -> float | None:
    """Time a few traces from several places. Empty ones cost nothing to fit, so they do not count."""
    source = run.source
    if source.surveyed and source.opened.sizes["time"] > LONGEST_WHOLE:  # that would read all of a record
        source = Source(replace(run.plan, steps=run.plan.steps[source.applied - 1 :]), source.opened)
    if source.chain.looks_across:
        return _seconds_across(source)
    places = Layout.cut(source.sizes, _TRACES_A_PLACE)
    seconds, traces, spent, overhead = 0.0, 0, 0.0, None
    for index in spread(len(places), _PLACES_TRIED):
        start = time.monotonic()
        try:
            signals = source.read(places.region(index), once=True)
        except InputError:
            continue
        samples = source.traces(signals, {})
        spent += time.monotonic() - start
        if any(np.isfinite(trace).all() and (trace != trace[0]).any() for trace in samples):
            if overhead is None:
                overhead = _overhead(run, made_up_trace(source))
            # One trace first, since sixteen long ones could take minutes.
            first = signals.isel(dict.fromkeys(source.sizes, slice(0, 1)))
            taken, tried = _time(run, first), 1
            if (taken - overhead) * _TRACES_A_PLACE < _TRIAL_SECONDS:
                spent += taken
                taken, tried = _time(run, signals), len(samples)
            seconds, traces, spent = seconds + max(taken - overhead, 0), traces + tried, spent + taken
        if spent > _TRIAL_SECONDS:
            break
    return seconds / traces if traces else None


def _seconds_across(source: Source) -> float | None:
    """Steps that look across traces are timed on one block, near the middle and not mostly empty."""
    chain = source.chain
    blocks = chain.aligned(Layout.cut(source.sizes, 1))
    source.plan.apply(made_up_trace(source), source.applied).load()  # loads the kernels
    middle = int(np.ravel_multi_index([(size - 1) // 2 for size in blocks.grid], blocks.grid))
    for region in map(blocks.region, dict.fromkeys([middle, *spread(len(blocks), _PLACES_TRIED)])):
        try:
            signals, held, _ = source.read_for(region)
        except InputError:
            continue
        if (screened(signals.signal.isel(within(region, held)).values) == Status.NOT_COMPUTED).mean() > 0.3:
            # What follows such a step needs the blocks around too, which a whole run has anyway.
            last = max(number for number, step in enumerate(source.plan.steps) if step.footprint.dims)
            with threadpool_limits(1):
                start = time.thread_time()
                replace(chain, stop=last + 1).apply(signals, held, region).load()
                return (time.thread_time() - start) / count(region)
    return None


def _overhead(run: Run, trace: xr.Dataset) -> float:
    """What a call costs whatever its size, once the kernels are loaded."""
    _time(run, trace)
    return _time(run, trace.assign(signal=trace.signal.copy(data=0 * trace.signal.values)))


def _time(run: Run, signals: xr.Dataset) -> float:
    with threadpool_limits(1):
        start = time.thread_time()
        run.plan.apply(signals, run.source.applied)
        return time.thread_time() - start
