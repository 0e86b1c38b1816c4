"""How the traces are cut into partitions. A partition is one chunk of every stored variable."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

Region = dict[str, slice]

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


@dataclass(frozen=True)
class Layout:
    """A regular grid over the trace dims, numbered in C order. With no such dims there is one partition.

    Where long traces are stored and not fitted, `time` is the grid's last dim.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(-(-size // chunk) for size, chunk in zip(self.shape, self.chunks, strict=True))

    @property
    def traces(self) -> int:
        return math.prod(size for dim, size in zip(self.dims, self.shape, strict=True) if dim != "time")

    @property
    def unit(self) -> str:
        """What messages call the traces."""
        return "window" if "window" in self.dims else "trace"

    def count(self, index: int) -> int:
        """The number of traces that end in a partition."""
        region = self.region(index)
        time = region.pop("time", None)
        return count(region) if time is None or time.stop == self.shape[-1] else 0

    def __len__(self) -> int:
        return math.prod(self.grid)

    def __iter__(self) -> Iterator[Region]:
        return map(self.region, range(len(self)))

    def region(self, index: int) -> Region:
        region = {}
        for dim, size, chunk, count in reversed(
            list(zip(self.dims, self.shape, self.chunks, self.grid, strict=True))
        ):
            index, place = divmod(index, count)
            region[dim] = slice(place * chunk, min((place + 1) * chunk, size))
        return {dim: region[dim] for dim in self.dims}

    def trace(self, number: int) -> Region:
        """The region of one trace, counting in C order."""
        return Layout(self.dims, self.shape, (1,) * len(self.dims)).region(number)

    def describe(self, index: int) -> str:
        where = describe(self.region(index))
        return f"partition {index} ({where})" if where else f"partition {index}"

    @classmethod
    def cut(
        cls, sizes: Mapping[str, int], traces: int, preferred: Mapping[str, int] | None = None
    ) -> "Layout":
        """Partitions of at most `traces` traces, which follow the `preferred` chunks where they can."""
        chunks = dict.fromkeys(sizes, 1)
        # First grow to one of the input's chunks, then to several.
        for limits in [preferred, sizes] if preferred else [sizes]:
            for dim in reversed(list(sizes)):
                limit = min(limits.get(dim, 1), sizes[dim])
                room = traces // math.prod(chunks.values()) * chunks[dim]
                if room >= limit:
                    chunks[dim] = limit
                elif limits is preferred:
                    chunks[dim] = -(-limit // -(-limit // room))
                else:
                    chunks[dim] = room
        return cls(tuple(sizes), tuple(sizes.values()), tuple(chunks.values()))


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


def count(region: Region) -> int:
    """The number of traces in a region."""
    return math.prod(part.stop - part.start for part in region.values())


def describe(region: Region) -> str:
    return ", ".join(
        f"{dim} {part.start}" + (f" to {part.stop - 1}" if part.stop > part.start + 1 else "")
        for dim, part in region.items()
    )


def select(region: Region, dims: tuple[str, ...]) -> tuple[slice, ...]:
    """The index of a region in an array with these dims."""
    return tuple(region.get(dim, slice(None)) for dim in dims)


def owns(region: Region, dims: tuple[str, ...]) -> bool:
    """Whether this region writes a variable. Of those that share its chunk, only the first does."""
    return all(part.start == 0 for dim, part in region.items() if dim not in dims)


def spread(total: int, wanted: int) -> list[int]:
    """Up to `wanted` numbers below `total`, evenly spaced, with both ends among them."""
    return sorted({int(number) for number in np.linspace(0, total - 1, min(wanted, total)).round()})


def ranges(numbers: list[int], most: int = 8) -> str:
    """Sorted numbers in short.

    >>> ranges([0, 1, 2, 7])
    '0-2, 7'
    """
    runs = [[n for _, n in run] for _, run in itertools.groupby(enumerate(numbers), lambda at: at[1] - at[0])]
    texts = [f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs]
    return ", ".join(texts[:most] + ["..."] * (len(texts) > most))
