"""Where the traces of a SEG-Y file lie. Headers often disagree, so each claim is held against the file."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chirpflow.io.formats.binary import Rows
from chirpflow.io.formats.segy.fields import (
    CODES,
    FILE_HEADER_BYTES,
    FIXED_POINT_WITH_GAIN,
    LONGEST,
    SAMPLE_FORMATS,
    TEXT_BYTES,
    TRACE_HEADER_BYTES,
    FileHeader,
    headers_of,
)
from chirpflow.io.location import Location

_MOST_TEXT_HEADERS = 1000  # searched for the end of a variable number of them


@dataclass(frozen=True)
class Structure:
    """Traces of equal length, one after another."""

    order: str  # ">" or "<"
    code: int  # of the sample format
    start: int  # of the first trace
    end: int  # of the last
    samples: int
    header_bytes: int = TRACE_HEADER_BYTES

    @property
    def trace_bytes(self) -> int:
        return self.header_bytes + self.samples * SAMPLE_FORMATS[self.code][1]

    @property
    def traces(self) -> int:
        return (self.end - self.start) // self.trace_bytes

    @property
    def is_whole(self) -> bool:
        return self.samples > 0 and self.traces > 0 and (self.end - self.start) % self.trace_bytes == 0

    def place(self, trace: int) -> int:
        return self.start + trace * self.trace_bytes

    def rows(self, location: Location) -> Rows:
        return Rows(location, self.start, self.trace_bytes, self.traces)


def find_structure(location: Location, head: FileHeader) -> Structure:
    """The reading of the headers that fills the file with whole traces."""
    if head["format"] == FIXED_POINT_WITH_GAIN:
        raise location.error("its samples are in SEG-Y format 4, which is obsolete. Convert them to floats.")
    size = location.info()["size"]
    plain = Structure(head.order, head["format"], FILE_HEADER_BYTES, size, head["samples"])
    claimed = list(dict.fromkeys(_claims(location, head, plain)))
    counted = [replace(claim, samples=marks(location, claim.start, claim.order)[0]) for claim in claimed]
    # A size can divide by chance, so the trace headers must be found where it puts them.
    confirmed = (
        structure for structure in claimed + counted if structure.is_whole and lines_up(location, structure)
    )
    # If two fit, one of them steps over real trace headers.
    structure = max(confirmed, key=lambda structure: structure.traces, default=None)
    structure = structure or next((claim for claim in claimed if claim.is_whole), None)
    if structure is None:
        raise location.error(_why_not(location, claimed[0] if claimed[0].samples else counted[0]))
    promised = head["traces"] if head.revision == 2 else 0
    if structure.traces < promised < 2**32:  # beyond that it is junk
        raise location.error(
            f"truncated: its header lists {promised:,} traces, and it holds {structure.traces:,}."
        )
    return structure


def find_interval(location: Location, head: FileHeader, structure: Structure) -> float:
    """The sample interval in microseconds."""
    binary, exact = head["interval"], head["exact_interval"]
    if head.revision == 2:
        # It is there for what 16 bits cannot hold. Anything else in its place is junk.
        # Radar files round it to picoseconds in the short field.
        agrees = any(math.isclose(value, binary, abs_tol=1) for value in (exact, exact * 1e6))
        if 1e-9 < exact < 1e12 and (not binary or exact > LONGEST or agrees):
            return exact
    trace = marks(location, structure.start, structure.order)[1]
    if binary and trace and binary != trace:
        raise location.error(
            f"the sample interval is {binary} microseconds in the binary header and {trace} in the first "
            "trace's. Set `sample_interval` to the right one, in seconds."
        )
    if not binary and not trace:
        raise location.error("the sample interval is 0 in both headers. Set `sample_interval`, in seconds.")
    return binary or trace


def _claims(location: Location, head: FileHeader, plain: Structure) -> Iterator[Structure]:
    """What the binary header may mean, likeliest first. Older files have junk in later revisions' fields."""
    texts = _count_text_headers(location) if head["text_headers"] == -1 else head["text_headers"]
    extended = replace(plain, start=FILE_HEADER_BYTES + TEXT_BYTES * max(texts, 0))
    if extended.start >= plain.end:
        extended = plain
    long_samples = head["long_samples"]
    if head.revision == 2:
        extra = head["extra_headers_2_1" if head["minor"] == 1 else "extra_headers"]
        full = replace(
            plain,
            start=head["first_trace"] or extended.start,
            end=plain.end - TEXT_BYTES * max(head["trailers"], 0),
            samples=long_samples or plain.samples,
            header_bytes=TRACE_HEADER_BYTES * (1 + extra),
        )
        if FILE_HEADER_BYTES <= full.start < full.end:
            yield full
    yield from (extended, plain) if head.revision else (plain, extended)
    if long_samples > LONGEST and plain.samples in (0, long_samples & LONGEST):
        yield replace(extended, samples=long_samples)


def _count_text_headers(location: Location) -> int:
    for count in range(_MOST_TEXT_HEADERS):
        block = location.read(FILE_HEADER_BYTES + count * TEXT_BYTES, TEXT_BYTES)
        if any("endtext))" in block.decode(code).lower() for code in CODES):
            return count + 1
        if b"\0\0\0\0" in block or not block:  # no longer text
            break
    return 0


def marks(location: Location, place: int, order: str) -> Any:
    """The sample count and the interval in the trace header that would begin at `place`."""
    data = location.read(place, TRACE_HEADER_BYTES).ljust(TRACE_HEADER_BYTES, b"\0")
    return headers_of(np.frombuffer(data, np.uint8)[None], order)[["samples", "interval"]].item()


def lines_up(location: Location, structure: Structure) -> bool:
    """Whether the second and last trace headers are where `structure` puts them."""
    first = marks(location, structure.start, structure.order)
    others = {structure.place(min(1, structure.traces - 1)), structure.place(structure.traces - 1)}
    return any(first) and all(marks(location, place, structure.order) == first for place in others)


def _why_not(location: Location, structure: Structure) -> str:
    if structure.end <= structure.start:
        return "it has SEG-Y file headers and no traces. It may be truncated."
    if not structure.samples:
        return "the number of samples a trace is 0 in both SEG-Y headers. Mend the binary header."
    over = (structure.end - structure.start) % structure.trace_bytes
    return (
        f"truncated, or its traces differ in length: after {structure.traces:,} traces of "
        f"{structure.samples:,} samples there are {over:,} bytes, and a trace takes "
        f"{structure.trace_bytes:,}. Copy the file again, or pad its traces to one length."
    )
