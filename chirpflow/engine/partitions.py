"""What a run does differently for long records and ragged archives."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import xarray as xr

from chirpflow.config.plan import Plan
from chirpflow.core.layout import Layout
from chirpflow.core.step import Stage
from chirpflow.core.traces import LONGEST_WHOLE, read_signal
from chirpflow.errors import InputError
from chirpflow.steps import STEPS

# Partitions along time begin at multiples of this many samples, and so do the checksums of the input.
# That makes it part of the stored format.
TIME_UNIT = 2**14
# A worker holds one partition's samples and results at a time.
PARTITION_BYTES = 32 * 2**20
# So that a kill costs a worker seconds, however short the traces are.
MOST_TRACES = 4096
# With fewer samples than this, writing a partition takes longer than fitting it.
_FEWEST_SAMPLES = 2**14
# Traces differ in cost; with several partitions each, workers finish at about the same time.
_PARTITIONS_A_WORKER = 4
# The most that one worker's traces may be, over an even share.
_UNEVEN = 1.02


@contextmanager
def naming(source: str) -> Iterator[None]:
    """Have a step's refusal say which input it is of."""
    try:
        yield
    except InputError as error:
        raise (error if source in str(error) else InputError(f"{source}: {error}")) from None


def leading_steps(plan: Plan, signals: xr.Dataset) -> tuple[int, bool]:
    """How many steps are applied lazily to the whole input, and whether partitions then cut along time.

    These are the steps that need more of a trace than a partition holds.
    """
    names = [step.name for step in plan.steps]
    if "window" in names:
        return names.index("window") + 1, False
    if signals.sizes["time"] <= LONGEST_WHOLE:
        return 0, False
    if all(STEPS[name].stage is Stage.CONDITION for name in names):
        return len(names), True
    read_signal(signals, "signal", "time", whole=True)  # refuses a long trace, and names it
    return 0, False


def check_ragged(plan: Plan, signals: xr.Dataset, applied: int) -> None:
    """Refuse now what some trace of a ragged archive would refuse later. No sample is read."""
    for step in plan.steps[applied:]:
        if STEPS[step.name].stage <= Stage.SPECTRUM:
            signals = STEPS[step.name].function(signals, **step.options)
        elif step.name == "fit":
            read_signal(signals, "signal", "time", whole=True)


def traces_that_fit(lengths: np.ndarray, sample_bytes: int, trace_bytes: int) -> int:
    """How many neighbouring traces of a ragged archive a partition can hold, wherever the long ones lie."""
    before = np.cumsum([0, *(np.minimum(lengths, LONGEST_WHOLE) * sample_bytes + trace_bytes)])
    count = min(MOST_TRACES, lengths.size)
    while count > 1 and (before[count:] - before[:-count]).max() > PARTITION_BYTES:
        count = count * 3 // 4
    return count


def layout_along_time(sizes: Mapping[str, int], preferred: Mapping[str, int], ragged: int | None) -> Layout:
    """Partitions of long traces. Those of a ragged archive hold `ragged` traces, most of them short."""
    labels = {dim: size for dim, size in sizes.items() if dim != "time"}
    # Traces that share the input's chunks are best read together.
    together = min(LONGEST_WHOLE // TIME_UNIT, math.prod(preferred.get(dim, 1) for dim in labels))
    chunks = Layout.cut(labels, ragged or together, None if ragged else preferred).chunks
    time = LONGEST_WHOLE if ragged else LONGEST_WHOLE // math.prod(chunks) // TIME_UNIT * TIME_UNIT
    return Layout((*labels, "time"), (*labels.values(), sizes["time"]), (*chunks, time))


def choose_layout(
    sizes: Mapping[str, int], preferred: Mapping[str, int], *, samples: int, trace_bytes: int, workers: int
) -> Layout:
    """Partitions that fit in memory, keep `workers` busy and are no more numerous than that needs."""
    total = math.prod(sizes.values())
    most = max(1, min(MOST_TRACES, PARTITION_BYTES // trace_bytes))
    rounds = max(_PARTITIONS_A_WORKER, math.ceil(total / most / workers))
    traces = max(math.ceil(total / rounds / workers), min(most, _FEWEST_SAMPLES // samples), 1)
    layout = Layout.cut(sizes, traces, preferred)
    # Whole chunks of the input may leave one worker with more to do. Then read those at the borders twice.
    busiest = math.ceil(len(layout) / workers) * math.prod(layout.chunks)
    if len(sizes) == 1 and busiest > _UNEVEN * rounds * traces and len(layout) >= workers:
        return Layout.cut(sizes, traces)
    return layout
