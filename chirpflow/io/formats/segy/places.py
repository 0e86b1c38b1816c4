"""The places of traces in a file: evenly spaced, or each where the one before it ends."""

import struct
from array import array
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from chirpflow.io.formats.binary import BLOCK_BYTES, GAP_BYTES, Rows
from chirpflow.io.formats.segy.fields import (
    EXTENSION_FIELDS,
    EXTENSION_NAMES,
    SAMPLE_FORMATS,
    TRACE_HEADER_BYTES,
    headers_of,
)
from chirpflow.io.location import Location

_MARKS = 114  # the place of the sample count in a trace header, which the interval follows


@dataclass(frozen=True)
class Structure:
    """Traces of equal length, one after another."""

    order: str  # ">" or "<"
    code: int  # of the sample format
    start: int  # of the first trace
    end: int  # of the last
    samples: int
    header_bytes: int = TRACE_HEADER_BYTES
    fault: str = ""  # why no more traces follow, if the file is damaged

    @property
    def trace_bytes(self) -> int:
        return self.header_bytes + self.samples * SAMPLE_FORMATS[self.code][1]

    @property
    def traces(self) -> int:
        return max(self.end - self.start, 0) // self.trace_bytes if self.samples else 0

    @property
    def is_whole(self) -> bool:
        return self.traces > 0 and (self.end - self.start) % self.trace_bytes == 0

    @property
    def first(self) -> np.ndarray:
        """The numbers of the few traces by which a file is judged when it is opened."""
        return np.arange(min(self.traces, max(2, GAP_BYTES // self.trace_bytes)))

    def place(self, trace: int) -> int:
        return self.start + trace * self.trace_bytes

    def rows(self, location: Location) -> "Rows | _PaddedRows":
        return Rows(location, self.start, self.trace_bytes, self.traces)

    @staticmethod
    def cut_in(trace: int) -> str:
        return f"truncated: it ends within trace {trace:,}."


@dataclass(frozen=True)
class Varied(Structure):
    """Traces of several lengths. `samples` is the longest."""

    # A row for each: the place of its header, that of its samples, their count and their interval.
    table: Any = field(default=None, compare=False)

    @property
    def traces(self) -> int:
        return len(self.table)

    @property
    def lengths(self) -> np.ndarray:
        return self.table[:, 2]

    @property
    def intervals(self) -> np.ndarray:
        return self.table[:, 3]

    def rows(self, location: Location) -> "_PaddedRows":
        return _PaddedRows(location, self)


@dataclass(frozen=True)
class _PaddedRows:
    """As `Rows`, with zeros past the end of each trace."""

    location: Location
    structure: Varied

    def read(self, numbers: np.ndarray, pick: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        breaks = np.diff(numbers // max(1, BLOCK_BYTES // self.structure.trace_bytes)) != 0
        edges = pairwise([0, *(np.flatnonzero(breaks) + 1), len(numbers)])
        return np.concatenate([pick(self._bytes(numbers[a:b]), numbers[a:b]) for a, b in edges])

    def _bytes(self, numbers: np.ndarray) -> np.ndarray:
        structure, size = self.structure, SAMPLE_FORMATS[self.structure.code][1]
        table, width = structure.table[numbers].tolist(), structure.header_bytes
        begin, end = table[0][0], table[-1][1] + size * table[-1][2]
        data = self.location.read_exactly(begin, end - begin)
        rows = (
            data[header - begin : first - begin][:width].ljust(width, b"\0")
            + data[first - begin : first - begin + size * count].ljust(size * structure.samples, b"\0")
            for header, first, count, _ in table
        )
        return np.frombuffer(b"".join(rows), np.uint8).reshape(len(table), -1)


def marks(location: Location, place: int, order: str) -> Any:
    """The sample count and the interval in the trace header that would begin at `place`."""
    return struct.unpack(order + "HH", location.read(place + _MARKS, 4).ljust(4, b"\0"))


def extension(location: Location, structure: Structure) -> Any:
    """The fields of the first trace's first extra header, if that is the standard's."""
    data = location.read(structure.start + TRACE_HEADER_BYTES, TRACE_HEADER_BYTES)
    if structure.header_bytes == TRACE_HEADER_BYTES or not data.endswith(EXTENSION_NAMES):
        return None
    return headers_of(np.frombuffer(data, np.uint8)[None], structure.order, EXTENSION_FIELDS)[0]


def walk(location: Location, claim: Structure) -> Structure | None:
    """Go from each trace header to the next by its own count, for as long as they make sense."""
    steps, place, data, begin = array("q"), claim.start, b"", claim.start
    fault, size = "", SAMPLE_FORMATS[claim.code][1]
    while place < claim.end and not fault:
        if place + 2 * TRACE_HEADER_BYTES > begin + len(data):
            data, begin = location.read(place, BLOCK_BYTES if steps else GAP_BYTES), place
        headers = data[place - begin : place - begin + 2 * TRACE_HEADER_BYTES]
        width, count, interval = _stated(headers.ljust(2 * TRACE_HEADER_BYTES, b"\0"), claim)
        if (end := place + width + size * count) > claim.end:
            fault = claim.cut_in(len(steps) // 4)
        elif count:
            steps.extend((place, place + width, count, interval))
            place = end
        else:
            fault = "no header"
    table = np.array(steps).reshape(-1, 4)
    if fault and len(table):
        # Only a walk that comes out at the end shows that every header was one.
        sound = int(np.append(table[:, 3] != table[0, 3], True).argmax())
        cut_header = place + claim.header_bytes > claim.end
        if sound < len(table) or not (cut_header or (count and interval == table[0, 3])):
            table = table[: sound - 1]  # bytes were lost or added within the last, or it has a wrong count
            fault = f"damaged: no trace header follows trace {sound - 1:,}, so the rest cannot be placed."
    if not len(table):
        return None
    end = int(table[-1, 1] + size * table[-1, 2])
    even = replace(claim, end=end, samples=int(table[:, 2].max()), fault=fault)
    is_even = (table[:, 2] == even.samples).all() and (table[:, 1] - table[:, 0] == even.header_bytes).all()
    return even if is_even else Varied(**vars(even), table=table)


def _stated(headers: bytes, claim: Structure) -> tuple[int, int, int]:
    """The bytes of a trace's headers, its count and its interval. Revision 2 may give the first two anew."""
    count, interval = struct.unpack_from(claim.order + "HH", headers, _MARKS)
    if claim.header_bytes == TRACE_HEADER_BYTES or not headers.endswith(EXTENSION_NAMES):
        return claim.header_bytes, count, interval
    second = np.frombuffer(headers, np.uint8)[None, TRACE_HEADER_BYTES:]
    longer, extra = headers_of(second, claim.order, EXTENSION_FIELDS)[["samples", "headers"]].item()
    return TRACE_HEADER_BYTES * (1 + extra) if extra else claim.header_bytes, longer or count, interval
