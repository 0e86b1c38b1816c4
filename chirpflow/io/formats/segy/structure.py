"""Where the traces of a SEG-Y file lie. Headers often disagree, so each claim is held against the file."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from chirpflow.io.formats.segy import fields
from chirpflow.io.formats.segy.fields import (
    CODES,
    FILE_HEADER_BYTES,
    FIXED_POINT_WITH_GAIN,
    LONGEST,
    LONGEST_SIGNED,
    TEXT_BYTES,
    TRACE_HEADER_BYTES,
    FileHeader,
)
from chirpflow.io.formats.segy.places import Structure, Varied, extension, marks, walk
from chirpflow.io.location import Location

_MOST_TEXT_HEADERS = 1000  # searched for the end of a variable number of them
_ALWAYS_WALKED = 2**20  # bytes: in a small file, traces of several lengths can pass for those of one


def find_structure(location: Location, head: FileHeader) -> Structure:
    """The reading of the headers that fills the file with whole traces, or else as much as is sound."""
    if head["format"] == FIXED_POINT_WITH_GAIN:
        raise location.error("its samples are in SEG-Y format 4, which is obsolete. Convert them to floats.")
    size = location.info()["size"]
    plain = Structure(head.order, head["format"], FILE_HEADER_BYTES, size, head["samples"])
    structure = settled(location, list(dict.fromkeys(_claims(location, head, plain))))
    promised = head["traces"] if head.revision == 2 else 0
    if structure.traces < promised < 2**32 and not structure.fault:  # beyond that it is junk
        fault = f"truncated: its header lists {promised:,} traces, and it holds {structure.traces:,}."
        return replace(structure, fault=fault)
    return structure


def settled(location: Location, claimed: list[Structure]) -> Structure:
    """The claim that the file bears out. They come likeliest first."""
    counted = [replace(claim, samples=marks(location, claim.start, claim.order)[0]) for claim in claimed]
    # A size can divide by chance, so the trace headers must be found where it puts them.
    confirmed = [each for each in claimed + counted if each.traces and lines_up(location, each)]
    # If two fit, one of them steps over real trace headers.
    whole = max((each for each in confirmed if each.is_whole), key=lambda each: each.traces, default=None)
    if whole and whole.end > _ALWAYS_WALKED:
        return whole
    # One trace bears nothing out, unless both headers give its length.
    cut = [each for each in confirmed if each.traces > 1 or (each in claimed and each in counted)]
    walks = [] if cut and cut[0].end > _ALWAYS_WALKED else [walk(location, claim) for claim in claimed]
    walked = max(filter(None, walks), key=lambda each: each.traces, default=None)
    if isinstance(walked, Varied) and not walked.fault:
        return walked
    # If only the size fits, a wrong header is likelier than chance, unless the lengths are seen to vary.
    if whole is None and not (isinstance(walked, Varied) and np.ptp(walked.lengths[:-1])):
        whole = next((claim for claim in claimed if claim.is_whole), None)
    if whole:
        return whole
    if walked and (walked.traces > 1 or cut):
        return walked
    first = claimed[0] if claimed[0].samples else counted[0]
    if first.traces and lines_up(location, first, blank=True):
        cut.append(first)
    if not cut:
        raise location.error(_why_not(first))
    return replace(cut[0], end=cut[0].place(cut[0].traces), fault=cut[0].cut_in(cut[0].traces))


def lines_up(location: Location, structure: Structure, *, blank: bool = False) -> bool:
    """Whether the second and last trace headers are where `structure` puts them. Some files' are `blank`."""
    first = marks(location, structure.start, structure.order)
    others = {structure.place(min(1, structure.traces - 1)), structure.place(structure.traces - 1)}
    return any(first) != blank and all(marks(location, place, structure.order) == first for place in others)


def find_interval(location: Location, head: FileHeader, structure: Structure) -> float:
    """The sample interval in microseconds."""
    binary, exact = head["interval"], head["exact_interval"]
    if (own := extension(location, structure)) is not None and 1e-9 < own["interval"] < 1e12:
        return float(own["interval"])
    if head.revision == 2:
        # It is there for what 16 bits cannot hold. Anything else in its place is junk.
        # Radar files round it to picoseconds in the short field.
        agrees = any(math.isclose(value, binary, abs_tol=1) for value in (exact, exact * 1e6))
        if 1e-9 < exact < 1e12 and (not binary or exact > LONGEST or agrees):
            return exact
    trace = marks(location, structure.start, structure.order)[1]
    stated = {binary, trace} - {0}
    if not stated:
        raise location.error("the sample interval is 0 in its headers. Set `sample_interval`, in seconds.")
    # Of two that differ, one that was meant as a negative number is no rival.
    if len(stated) > 1 and not min(stated) <= LONGEST_SIGNED < max(stated):
        raise location.error(
            f"the sample interval is {binary} microseconds in the binary header and {trace} in the first "
            "trace's. Set `sample_interval` to the right one, in seconds."
        )
    return min(stated)


def has_time_scalars(location: Location, head: FileHeader, structure: Structure) -> bool:
    """Revision 0 left their bytes free, so there they count only if the first traces all have divisors."""
    if head.revision:
        return True
    headers = structure.rows(location).read(structure.first, lambda rows, _: rows[:, :TRACE_HEADER_BYTES])
    scalars = set(fields.headers_of(headers, structure.order)["time_scalar"].tolist()) - {0, 1}
    return bool(scalars) and scalars <= fields.DIVISORS


def _claims(location: Location, head: FileHeader, plain: Structure) -> Iterator[Structure]:
    """What the binary header may mean, likeliest first. Older files have junk in later revisions' fields."""
    texts = _count_text_headers(location) if head["text_headers"] == -1 else head["text_headers"]
    extended = replace(plain, start=FILE_HEADER_BYTES + TEXT_BYTES * max(texts, 0))
    if extended.start >= plain.end:
        extended = plain
    long_samples = head["long_samples"]
    if head.revision == 2:
        # Revision 2.1 cut this count from four bytes to two, and writers of either use both.
        extras = [head["extra_headers"], head["extra_headers_2_1"]]
        for extra in extras[::-1] if head["minor"] == 1 else extras:
            full = replace(
                plain,
                start=head["first_trace"] or extended.start,
                end=plain.end - TEXT_BYTES * max(head["trailers"], 0),
                samples=long_samples or plain.samples,
                header_bytes=TRACE_HEADER_BYTES * (1 + extra),
            )
            if FILE_HEADER_BYTES <= full.start < full.end - full.header_bytes:
                yield full
    is_extended = extended != plain and (head.revision or _is_text(location.read(plain.start, TEXT_BYTES)))
    yield from (extended, plain) if is_extended else (plain, extended)
    if long_samples > LONGEST and plain.samples in (0, long_samples & LONGEST):
        yield replace(extended, samples=long_samples)


def _is_text(block: bytes) -> bool:
    readings = (block.decode(code) for code in CODES)
    return any(np.mean([c.isprintable() or c in "\0\t\r\n" for c in text]) > 0.98 for text in readings)


def _count_text_headers(location: Location) -> int:
    for count in range(_MOST_TEXT_HEADERS):
        block = location.read(FILE_HEADER_BYTES + count * TEXT_BYTES, TEXT_BYTES)
        if any("endtext))" in block.decode(code).lower().replace(" ", "") for code in CODES):
            return count + 1
        if not block or (bytes(4) in block and not _is_text(block)):
            break
    return 0


def _why_not(structure: Structure) -> str:
    if structure.end <= structure.start:
        return "it has SEG-Y file headers and no traces. It may be truncated."
    if not structure.samples:
        return "the number of samples a trace is 0 in both SEG-Y headers. Mend the binary header."
    over = (structure.end - structure.start) % structure.trace_bytes
    return (
        f"truncated, or its headers are wrong: after {structure.traces:,} traces of {structure.samples:,} "
        f"samples there are {over:,} bytes, and a trace takes {structure.trace_bytes:,}. Copy the file again."
    )
