"""How a run's traces are cut into partitions."""

import math
from collections.abc import Mapping

import numpy as np

from chirpflow.core.layout import Layout
from chirpflow.core.traces import LONGEST_WHOLE
from chirpflow.engine.source import PARTITION_BYTES, TIME_UNIT, Source
from chirpflow.engine.workers import worker_count
from chirpflow.store.template import Template

# So that a kill costs a worker seconds, however short the traces are.
MOST_TRACES = 4096
# Clusters ration files. Beyond this many, a partition is several pieces, each of which a kill leaves whole.
MOST_FILES = 220_000
# With fewer samples than this, writing a partition takes longer than fitting it.
_FEWEST_SAMPLES = 2**14
# Traces differ in cost; with several partitions each, workers finish at about the same time.
_PARTITIONS_A_WORKER = 4
# The most that one worker's traces may be, over an even share.
_UNEVEN = 1.02


def choose_partitions(source: Source, template: Template, tasks: int = 1) -> tuple[Layout, Layout]:
    """The partitions of a new store, and the pieces that they are worked in. Mostly the two are the same."""
    asked, sizes = source.plan.execution.partition_size, source.sizes
    sample_bytes = source.dataset.signal.dtype.itemsize + template.sample_bytes
    trace_bytes, fitting = source.samples * sample_bytes + template.trace_bytes, None
    if source.lengths is not None:
        fitting = _traces_that_fit(source.lengths, sample_bytes, template.trace_bytes)
        trace_bytes = PARTITION_BYTES // fitting
    if source.along_time:
        return (_along_time(sizes, source.chunks, fitting and min(fitting, asked or fitting)),) * 2
    workers = worker_count(source.plan.execution) * tasks
    pieces = even_shares(
        sizes, source.chunks, samples=source.mean_samples, trace_bytes=trace_bytes, workers=workers
    )
    pieces = source.chain.aligned(pieces)
    traces = math.prod(pieces.chunks)
    if asked:
        layout = source.chain.aligned(Layout.cut(sizes, asked))
        # It is the most that a partition holds, and no reason to leave a worker idle.
        if len(layout) < min(workers, len(pieces)) and traces <= asked:
            return pieces, pieces
        fewest = math.ceil(asked / _most_traces(trace_bytes))
        if fewest <= 2 or template.ragged_chunk:
            return layout, layout
        together = next((count for count in range(fewest, 2 * fewest) if asked % count == 0), fewest)
        pieces = source.chain.aligned(Layout.cut(sizes, asked // together))
        return pieces.grouped(together), pieces
    # Each partition is a file for every variable and a receipt, and is written a variable at a time.
    wanted = math.ceil(len(pieces) * (len(template.parts) + 1) / MOST_FILES)
    room = 1 if template.ragged_chunk else PARTITION_BYTES // (traces * template.widest_bytes)
    return pieces.grouped(min(wanted, room)), pieces


def _most_traces(trace_bytes: int) -> int:
    return max(1, min(MOST_TRACES, PARTITION_BYTES // trace_bytes))


def _traces_that_fit(lengths: np.ndarray, sample_bytes: int, trace_bytes: int) -> int:
    """How many neighbouring traces of a ragged archive a partition can hold, wherever the long ones lie."""
    before = np.cumsum([0, *(np.minimum(lengths, LONGEST_WHOLE) * sample_bytes + trace_bytes)])
    count = min(MOST_TRACES, lengths.size)
    while count > 1 and (before[count:] - before[:-count]).max() > PARTITION_BYTES:
        count = count * 3 // 4
    return count


def _along_time(sizes: Mapping[str, int], preferred: Mapping[str, int], ragged: int | None) -> Layout:
    """Partitions of long traces. Those of a ragged archive hold `ragged` traces, most of them short."""
    labels = {dim: size for dim, size in sizes.items() if dim != "time"}
    # Traces that share the input's chunks are best read together.
    together = min(LONGEST_WHOLE // TIME_UNIT, math.prod(preferred.get(dim, 1) for dim in labels))
    chunks = Layout.cut(labels, ragged or together, None if ragged else preferred).chunks
    time = LONGEST_WHOLE if ragged else LONGEST_WHOLE // math.prod(chunks) // TIME_UNIT * TIME_UNIT
    return Layout((*labels, "time"), (*labels.values(), sizes["time"]), (*chunks, time))


def even_shares(
    sizes: Mapping[str, int], preferred: Mapping[str, int], *, samples: int, trace_bytes: int, workers: int
) -> Layout:
    """Partitions that fit in memory, keep `workers` busy and are no more numerous than that needs."""
    total = math.prod(sizes.values())
    most = _most_traces(trace_bytes)
    rounds = max(_PARTITIONS_A_WORKER, math.ceil(total / most / workers))
    traces = max(math.ceil(total / rounds / workers), min(most, _FEWEST_SAMPLES // samples), 1)
    layout = Layout.cut(sizes, traces, preferred)
    # Whole chunks of the input may leave one worker with more to do. Then read those at the borders twice.
    busiest = math.ceil(len(layout) / workers) * math.prod(layout.chunks)
    if len(sizes) == 1 and busiest > _UNEVEN * rounds * traces and len(layout) >= workers:
        return Layout.cut(sizes, traces)
    return layout
