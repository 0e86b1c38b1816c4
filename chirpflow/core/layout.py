"""A regular grid of regions over the traces: a run's partitions, or any other work in parts."""

import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

Region = dict[str, slice]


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

    def grouped(self, count: int) -> "Layout":
        """A coarser grid, each of whose regions is up to `count` of these."""
        groups = Layout.cut(dict(zip(self.dims, self.grid, strict=True)), max(count, 1)).chunks
        return Layout(self.dims, self.shape, tuple(map(operator.mul, self.chunks, groups)))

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


def count(region: Region) -> int:
    """The number of traces in a region."""
    return math.prod(sizes_of(region).values())


def split(region: Region, chunks: Sequence[int]) -> list[Region]:
    """A region in parts of that shape, in C order."""
    sides = (
        [slice(start, min(start + chunk, span.stop)) for start in range(span.start, span.stop, chunk)]
        for span, chunk in zip(region.values(), chunks, strict=True)
    )
    return [dict(zip(region, part, strict=True)) for part in itertools.product(*sides)]


def within(part: Region, whole: Region) -> Region:
    """Where one region lies in another."""
    return {dim: slice(at.start - whole[dim].start, at.stop - whole[dim].start) for dim, at in part.items()}


def sizes_of(region: Region) -> dict[str, int]:
    return {dim: span.stop - span.start for dim, span in region.items()}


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
