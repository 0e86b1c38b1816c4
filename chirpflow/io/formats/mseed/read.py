"""Reading miniSEED. Each gap-free segment is a trace.

One pass over the records finds the pieces that are in order, and `merged` joins those. pymseed's own trace
list would let a drifting clock move times by any amount.
"""

import itertools
import logging
import re
import struct
from array import array
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from pymseed import DataEncoding, MS3Record, sourceid2nslc

from chirpflow.io.contents import Block, Contents, Request
from chirpflow.io.formats.mseed import Codes
from chirpflow.io.formats.mseed.records import VERSION_3, byte_order, lacks_blockette_1000, records
from chirpflow.io.formats.through_obspy import read_as
from chirpflow.io.joining.chains import merged
from chirpflow.io.location import Location

log = logging.getLogger(__name__)

_RUN_BYTES = 2**16  # neighbouring records are indexed, and decoded, this much at a time
_SINGLE_PRECISION = (1, 4, 32)  # the encodings whose samples a float32 holds
_FLOATS = (4, 5, 12, 13, 14)  # integer encodings may alternate within a segment, but not these
_GAP_MARK = -(2**31)  # what ObsPy and Earthworm leave in a gap that was merged over
_FDSN = re.compile("FDSN:[^_]*(_[^_]*){5}")
_ON_TIME = 0.05  # of a sample: how far a record may start from its place in a piece
_MOST_TOLD = 3  # of a file's damaged records


def read_mseed(location: Location, request: Request) -> Contents:
    """The segments, by channel and then by time."""
    if lacks_blockette_1000(location.read(0, 4096)):
        return read_as("MSEED", location, request)
    pieces: dict[tuple[Codes, int], list[_Piece]] = defaultdict(list)
    latest: dict[tuple[object, ...], _Piece] = {}
    streams: dict[tuple[object, ...], tuple[Codes, float]] = {}
    logs, damage = set(), list[str]()
    for offset, head, record, start in records(location, 0, location.info()["size"], damage):
        count, encoding = record.samplecnt, record.encoding
        # Records come by the million, so what they share is worked out once.
        stated = record.sourceid if head.startswith(VERSION_3) else head[8:20] + head[32:36]
        if (alike := (stated, record.samprate)) not in streams:
            streams[alike] = _stream(head, record)
        codes, rate = streams[alike]
        if count and (encoding == DataEncoding.TEXT or not rate):
            logs.add(str(codes))
        elif count:
            channel = codes, encoding if encoding in _FLOATS else 0
            piece = latest.get(key := (channel, record.pubversion))
            if piece is None or not piece.is_continued(start, rate):
                piece = latest[key] = _Piece(location, codes, start, rate)
                pieces[channel].append(piece)
            piece.add(offset, record.reclen, count, encoding)

    blocks = [block for own in pieces.values() for block in merged(map(_Piece.block, own))]
    blocks.sort(key=lambda block: (Codes(**block.labels), block.start))
    notes = [f"{name} is left out: it is a log, or has a rate of 0 Hz." for name in sorted(logs)]
    if not request.join:  # which tells of the breaks that other files do not close
        notes += _breaks(blocks)
    faults = [f"damaged: {each}." for each in damage[:_MOST_TOLD]]
    if len(damage) > _MOST_TOLD:
        faults.append(f"damaged in {len(damage):,} places in all.")
    blocks = [replace(block, interval=request.sample_interval or block.interval) for block in blocks]
    return Contents({}, notes=notes, faults=faults, parts=blocks)


def _stream(head: bytes, record: MS3Record) -> tuple[Codes, float]:
    """A record's codes, and its rate in Hz."""
    rate = record.samprate
    if record.formatversion == 3:  # whose identifier may be any URI
        name = record.sourceid
        return Codes(*sourceid2nslc(name)) if _FDSN.fullmatch(name) else Codes("", name, "", ""), rate
    # A source identifier garbles a code that is short, or has a space or an underscore.
    text = re.sub(rb"[^ -~]", b" ", head[8:20]).decode()
    codes = Codes(*(code.strip() for code in (text[10:], text[:5], text[5:7], text[7:10])))
    # libmseed prefers a float32 of the rate to the exact ratio, where a negative number divides.
    factor, multiplier = struct.unpack_from(f"{byte_order(head) or '>'}hh", head, 32)
    ratio = (1 if factor < 0 else factor) * max(multiplier, 1) / (max(-factor, 1) * max(-multiplier, 1))
    return codes, ratio if not rate or np.float32(ratio) == np.float32(rate) else rate


@dataclass(eq=False)
class _Piece:
    """Records that follow each other in the file and in time, indexed as runs of neighbours."""

    location: Location
    codes: Codes
    start: int  # nanoseconds since 1970
    rate: float
    dtype: str = "f4"
    offsets: array = field(default_factory=lambda: array("q"))
    lengths: array = field(default_factory=lambda: array("q"))
    edges: array = field(default_factory=lambda: array("q", [0]))  # each run's first sample, and the total

    def is_continued(self, start: int, rate: float) -> bool:
        return rate == self.rate and abs((start - self.start) * rate / 1e9 - self.edges[-1]) <= _ON_TIME

    def add(self, offset: int, length: int, count: int, encoding: int) -> None:
        if encoding not in _SINGLE_PRECISION:
            self.dtype = "f8"
        if self.offsets and offset - self.offsets[-1] == self.lengths[-1] < _RUN_BYTES:
            self.lengths[-1] += length
            self.edges[-1] += count
        else:
            self.offsets.append(offset)
            self.lengths.append(length)
            self.edges.append(self.edges[-1] + count)

    def block(self) -> Block:
        timing = self.edges[-1], np.datetime64(self.start, "ns"), 1 / self.rate
        return Block(self.location, 1, *timing, np.dtype(self.dtype), self.read, self.codes._asdict())

    def read(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        values = np.empty(stop - start, self.dtype)
        for run in range(bisect_right(self.edges, start) - 1, bisect_left(self.edges, stop)):
            first = self.edges[run]
            low, high = max(start, first), min(stop, self.edges[run + 1])
            values[low - start : high - start] = self._decode(run)[low - first : high - first]
        if (marked := values == _GAP_MARK).any():
            log.warning("%s: %s has samples of %d, taken as a gap.", self.location, self.codes, _GAP_MARK)
            values[marked] = np.nan
        return values[None]

    def _decode(self, run: int) -> np.ndarray:
        begin = self.offsets[run]
        found = records(self.location, begin, begin + self.lengths[run], [])
        parts = [record.np_datasamples.copy() for _, _, record, _ in found]
        if sum(map(len, parts)) != self.edges[run + 1] - self.edges[run]:
            raise self.location.error(f"the records from byte {begin:,} have changed since it was opened.")
        return np.concatenate(parts)


def _breaks(blocks: list[Block]) -> Iterator[str]:
    for name, group in itertools.groupby(blocks, lambda block: Codes(**block.labels)):
        if len(own := list(group)) > 1:
            ends = np.maximum.accumulate([each.time_of(each.samples - 1) for each in own])
            overlaps = sum(each.start <= end for each, end in zip(own[1:], ends, strict=False))
            yield (
                f"{name} comes in {len(own):,} segments, each a trace of its own "
                f"(gaps or changes of rate: {len(own) - 1 - overlaps:,}, overlaps: {overlaps:,})."
            )
