"""Where the traces of a SEG-Y file lie. Headers often disagree, so each claim is held against the file."""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace

from segyio import BinField, TraceField

from chirpflow.io.location import Location

TEXT_BYTES = 3200
FILE_HEADER_BYTES = 3600
TRACE_HEADER_BYTES = 240
CODES = ("cp037", "latin-1")  # text is EBCDIC or ASCII

IBM_FLOAT = 1
# Each sample format's code, and its NumPy kind and size.
SAMPLE_FORMATS = {
    IBM_FLOAT: ("u", 4),
    2: ("i", 4),
    3: ("i", 2),
    5: ("f", 4),
    6: ("f", 8),
    7: ("i", 3),
    8: ("i", 1),
    9: ("i", 8),
    10: ("u", 4),
    11: ("u", 2),
    12: ("u", 8),
    15: ("u", 3),
    16: ("u", 1),
}
_FIXED_POINT_WITH_GAIN = 4  # obsolete

# Revision 2's fields, by their first byte, counted from 1 as in the standard.
LONG_SAMPLES, LONG_INTERVAL, REVISION = 3269, 3273, 3501
EXTRA_TRACE_HEADERS, TRACES, FIRST_TRACE, TRAILERS = 3507, 3513, 3521, 3529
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


def field(header: bytes, byte: int, kind: str, order: str) -> int:
    """The number at `byte`, counted from 1, of the `struct` type `kind`."""
    return struct.unpack_from(order + kind, header, byte - 1)[0]


def byte_order(head: bytes) -> str | None:
    """The order in which the sample format's code makes sense, if there is one."""
    if len(head) < FILE_HEADER_BYTES:
        return None
    codes = (*SAMPLE_FORMATS, _FIXED_POINT_WITH_GAIN)
    return next((order for order in "><" if field(head, BinField.Format, "H", order) in codes), None)


def revision(head: bytes, order: str) -> int:
    """The major revision, or 0 if the field holds junk. Some little-endian writers swap its two bytes."""
    major, minor = head[REVISION - 1 : REVISION + 1]
    major = minor if order == "<" and major == 0 else major
    return major if major <= 2 and minor <= 2 else 0


def find_structure(location: Location, head: bytes, order: str) -> Structure:
    """The reading of the headers that fills the file with whole traces."""
    code = field(head, BinField.Format, "H", order)
    if code == _FIXED_POINT_WITH_GAIN:
        raise location.error("its samples are in SEG-Y format 4, which is obsolete. Convert them to floats.")
    size = location.info()["size"]
    plain = Structure(order, code, FILE_HEADER_BYTES, size, field(head, BinField.Samples, "H", order))
    claimed = list(dict.fromkeys(_claims(location, head, plain)))
    counted = [replace(claim, samples=_marks(location, claim, 0)[0]) for claim in claimed]
    # A size can divide by chance, so the trace headers must be found where it puts them.
    confirmed = (
        structure for structure in claimed + counted if structure.is_whole and lines_up(location, structure)
    )
    # If two fit, one of them steps over real trace headers.
    structure = max(confirmed, key=lambda structure: structure.traces, default=None)
    structure = structure or next((claim for claim in claimed if claim.is_whole), None)
    if structure is None:
        raise location.error(_why_not(location, claimed[0] if claimed[0].samples else counted[0]))
    promised = field(head, TRACES, "Q", order) if revision(head, order) == 2 else 0
    if structure.traces < promised < 2**32:  # beyond that it is junk
        raise location.error(
            f"truncated: its header lists {promised:,} traces, and it holds {structure.traces:,}."
        )
    return structure


def find_interval(location: Location, head: bytes, structure: Structure) -> float:
    """The sample interval in microseconds."""
    binary = field(head, BinField.Interval, "H", structure.order)
    if revision(head, structure.order) == 2:
        exact = field(head, LONG_INTERVAL, "d", structure.order)
        # It is there for what 16 bits cannot hold. Anything else in its place is junk.
        # Radar files round it to picoseconds in the short field.
        agrees = any(math.isclose(value, binary, abs_tol=1) for value in (exact, exact * 1e6))
        if 1e-9 < exact < 1e12 and (not binary or exact > 0xFFFF or agrees):
            return exact
    trace = _marks(location, structure, 0)[1]
    if binary and trace and binary != trace:
        raise location.error(
            f"the sample interval is {binary} microseconds in the binary header and {trace} in the first "
            "trace's. Set `sample_interval` to the right one, in seconds."
        )
    if not binary and not trace:
        raise location.error("the sample interval is 0 in both headers. Set `sample_interval`, in seconds.")
    return binary or trace


def _claims(location: Location, head: bytes, plain: Structure) -> Iterator[Structure]:
    """What the binary header may mean, likeliest first. Older files have junk in later revisions' fields."""
    order, major = plain.order, revision(head, plain.order)
    texts = field(head, BinField.ExtendedHeaders, "h", order)
    if texts == -1:
        texts = _count_text_headers(location)
    extended = replace(plain, start=FILE_HEADER_BYTES + TEXT_BYTES * max(texts, 0))
    if extended.start >= plain.end:
        extended = plain
    long_samples = field(head, LONG_SAMPLES, "I", order)
    if major == 2:
        # Four bytes in revision 2.0; in 2.1, two and then another field.
        extra = field(head, EXTRA_TRACE_HEADERS, "H" if head[REVISION] == 1 else "I", order)
        full = replace(
            plain,
            start=field(head, FIRST_TRACE, "Q", order) or extended.start,
            end=plain.end - TEXT_BYTES * max(field(head, TRAILERS, "i", order), 0),
            samples=long_samples or plain.samples,
            header_bytes=TRACE_HEADER_BYTES * (1 + extra),
        )
        if FILE_HEADER_BYTES <= full.start < full.end:
            yield full
    yield from (extended, plain) if major else (plain, extended)
    if long_samples > 0xFFFF and plain.samples in (0, long_samples & 0xFFFF):
        yield replace(extended, samples=long_samples)


def _count_text_headers(location: Location) -> int:
    for count in range(_MOST_TEXT_HEADERS):
        block = location.read(FILE_HEADER_BYTES + count * TEXT_BYTES, TEXT_BYTES)
        if any("endtext))" in block.decode(code).lower() for code in CODES):
            return count + 1
        if b"\0\0\0\0" in block or not block:  # no longer text
            break
    return 0


def _marks(location: Location, structure: Structure, trace: int) -> tuple[int, int]:
    """The sample count and the interval in a trace's header."""
    header = location.read(structure.start + trace * structure.trace_bytes, TRACE_HEADER_BYTES)
    header = header.ljust(TRACE_HEADER_BYTES, b"\0")
    return (
        field(header, TraceField.TRACE_SAMPLE_COUNT, "H", structure.order),
        field(header, TraceField.TRACE_SAMPLE_INTERVAL, "H", structure.order),
    )


def lines_up(location: Location, structure: Structure) -> bool:
    """Whether the second and last trace headers are where `structure` puts them."""
    first = _marks(location, structure, 0)
    others = {min(1, structure.traces - 1), structure.traces - 1}
    return any(first) and all(_marks(location, structure, trace) == first for trace in others)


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
