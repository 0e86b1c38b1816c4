"""Reading miniSEED. Each gap-free segment is a trace.

pymseed parses the records. They are joined here, since its trace list lets a drifting clock move times by
any amount.
"""

import itertools
import logging
import re
import struct
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from pymseed import DataEncoding, MiniSEEDError, MS3Record, get_error_messages, sourceid2nslc

from chirpflow.errors import InputError
from chirpflow.io.contents import Block, Contents, Request
from chirpflow.io.formats.binary import BLOCK_BYTES
from chirpflow.io.formats.mseed import FIRST, LAST, YEARS, Codes
from chirpflow.io.location import Location

log = logging.getLogger(__name__)

_RUN_BYTES = 2**16  # neighbouring records are indexed, and decoded, this much at a time
_SINGLE_PRECISION = (1, 4, 32)  # the encodings whose samples a float32 holds
_FLOATS = (4, 5, 12, 13, 14)  # integer encodings may alternate within a segment, but not these
_GAP_MARK = -(2**31)  # what ObsPy and Earthworm leave in a gap that was merged over
_VERSION_3 = b"MS\x03"
_RECORD_START = re.compile(rb"[0-9 \0]{6}([DRQM][ \0]|[VAST][ *])")
_VOLUME = re.compile(rb"0(?:05|08|10)[ \d]{4}[ \d]\d\.\d([ \d]\d)")  # the blockette with the record length
_FILLER = re.compile(rb"[0-9 \0]{6}[ \0\n]*")
_GRAVE = re.compile("next blockette|integrity")
_SHORTEST, _LONGEST = 2**7, 2**20  # bytes in a record
_TICK = 100_000  # nanoseconds


def is_mseed(location: Location, head: bytes) -> bool:
    """Whether the file starts with a data record, or with a SEED volume's header."""
    while head and _FILLER.fullmatch(head[:_SHORTEST]):
        head = head[_SHORTEST:]
    if not _RECORD_START.match(head):
        return head.startswith(_VERSION_3)
    if head[6:7] == b"V":
        return head[8:11].isdigit()
    return head[6:7] in b"DRQM" and _byte_order(head) is not None


def _byte_order(head: bytes) -> str | None:
    """The order in which the date of a record of version 2 makes sense, if there is one."""
    for order in "><":
        year, day = struct.unpack_from(order + "HH", head.ljust(24, b"\0"), 20)
        if YEARS[0] <= year <= YEARS[1] and 1 <= day <= 366:
            return order
    return None


def read_mseed(location: Location, request: Request) -> Contents:
    """The segments, by channel and then by time."""
    segments: list[_Segment] = []
    latest: dict[tuple[object, ...], _Segment] = {}
    streams: dict[tuple[object, ...], tuple[Codes, float]] = {}
    logs = set()
    for offset, head, record, start in _records(location, 0, location.info()["size"]):
        count, encoding = record.samplecnt, record.encoding
        # Steim-2, the densest encoding, packs seven samples in four bytes.
        if 4 * count > 7 * record.datalength:
            raise _damaged(location, offset, "claims more samples than it can hold")
        if not FIRST <= start < LAST:
            raise _damaged(location, offset, "has an impossible date")
        # Records come by the million, so what they share is worked out once.
        stated = record.sourceid if head.startswith(_VERSION_3) else head[8:20] + head[32:36]
        if (alike := (stated, record.samprate, encoding)) not in streams:
            streams[alike] = _stream(location, offset, head, record)
        codes, rate = streams[alike]
        if count and (encoding == DataEncoding.TEXT or not rate):
            logs.add(str(codes))
        elif count:
            key = codes, record.pubversion, rate, encoding if encoding in _FLOATS else None
            segment = latest.get(key)
            if segment is None or not segment.is_continued_at(start):
                segment = latest[key] = _Segment(location, codes, start, 1e9 / rate, 1 / rate)
                segments.append(segment)
            segment.add(offset, record.reclen, start, count, encoding)
    segments.sort(key=lambda segment: (segment.codes, segment.start))
    notes = [f"{name} is left out: it is a log, or has a rate of 0 Hz." for name in sorted(logs)]
    blocks = [segment.block(request.sample_interval) for segment in segments]
    return Contents({}, notes=[*notes, *_breaks(segments)], parts=blocks)


def _records(location: Location, offset: int, end: int) -> Iterator[tuple[int, bytes, MS3Record, int]]:
    """Each data record between two places, with its offset, its first bytes and its start in nanoseconds.

    A record is valid only until the next. Padding and a full volume's control records are stepped over.
    """
    record, rest, control = MS3Record(), memoryview(b""), 0
    while offset < end:
        if len(rest) < min(end - offset, _LONGEST):
            rest = memoryview(location.read_exactly(offset, min(end - offset, BLOCK_BYTES)))
        head = bytes(rest[:_SHORTEST])
        if _FILLER.fullmatch(head) if len(head) == _SHORTEST else not head.strip(b" \0\r\n"):
            length = len(head)
        elif head[6:7] in b"VAST" and _RECORD_START.match(head):
            if head[6:8] == b"V " and (volume := _VOLUME.search(rest[:_LONGEST])):
                control = 2 ** int(volume[1])
            if not _SHORTEST <= (length := control) <= min(len(rest), _LONGEST):
                raise _damaged(location, offset, "is truncated, or states no usable length")
        else:
            try:
                start = _parse(record, rest)
            except MiniSEEDError as error:
                fault = "is truncated" if error.status_code > 0 else "cannot be read"
                raise _damaged(location, offset, f"{fault} ({error})") from None
            yield offset, head, record, start
            length = record.reclen
        offset, rest = offset + length, rest[length:]


def _parse(record: MS3Record, data: memoryview) -> int:
    """Fill `record` from the first in `data`, and return its start."""
    try:
        return record.parse_into(data).starttime
    except MiniSEEDError:
        if (order := _byte_order(bytes(data[:_SHORTEST]))) is None or len(data) < _SHORTEST:
            raise
    # Some loggers round a second's ticks up to 10,000, which libmseed refuses.
    mended = bytearray(data[:_LONGEST])
    mended[28:30] = bytes(2)
    return record.parse_into(mended).starttime + _TICK * struct.unpack_from(order + "H", data, 28)[0]


def _stream(location: Location, offset: int, head: bytes, record: MS3Record) -> tuple[Codes, float]:
    """A record's codes, and its rate in Hz."""
    rate = record.samprate
    if record.encoding not in set(DataEncoding):
        raise location.error(
            f"the record at byte {offset:,} has no blockette 1000 with an encoding that can be read. "
            "It is damaged, or older than SEED 2.3: write it again with ObsPy."
        )
    if rate and not 1e-7 < rate < 1e10:
        raise _damaged(location, offset, "has an impossible sample rate")
    if record.formatversion == 3:
        return Codes(*sourceid2nslc(record.sourceid)), rate
    if not head[:20].isascii():
        raise _damaged(location, offset, "has codes that are not ASCII")
    # A source identifier garbles a code that is short, or has a space or an underscore.
    text = head[8:20].decode().replace("\0", " ")
    codes = Codes(*(code.strip() for code in (text[10:], text[:5], text[5:7], text[7:10])))
    # libmseed prefers a float32 of the rate to the exact ratio, where a negative number divides.
    factor, multiplier = struct.unpack_from(f"{_byte_order(head) or '>'}hh", head, 32)
    ratio = (1 if factor < 0 else factor) * max(multiplier, 1) / (max(-factor, 1) * max(-multiplier, 1))
    return codes, ratio if not rate or np.float32(ratio) == np.float32(rate) else rate


def _damaged(location: Location, offset: int, fault: str) -> InputError:
    return location.error(f"damaged: the record at byte {offset:,} {fault}.")


@dataclass(eq=False)
class _Segment:
    """Records that follow each other in time, indexed as runs of neighbours in the file."""

    location: Location
    codes: Codes
    start: int  # nanoseconds since 1970
    step: float  # nanoseconds
    interval: float  # seconds
    lag: float = 0.0  # of the latest record's own time behind the even axis
    dtype: str = "f4"
    offsets: array = field(default_factory=lambda: array("q"))
    lengths: array = field(default_factory=lambda: array("q"))
    edges: array = field(default_factory=lambda: array("q", [0]))  # each run's first sample, and the total

    def lag_at(self, start: int) -> float:
        return start - self.start - self.edges[-1] * self.step

    def is_continued_at(self, start: int) -> bool:
        """Within half a sample of the last record, and of the axis too, so that no drift builds up."""
        lag = self.lag_at(start)
        return abs(lag) <= self.step / 2 and abs(lag - self.lag) <= self.step / 2

    def add(self, offset: int, length: int, start: int, count: int, encoding: int) -> None:
        self.lag = self.lag_at(start)
        if encoding not in _SINGLE_PRECISION:
            self.dtype = "f8"
        if self.offsets and offset - self.offsets[-1] == self.lengths[-1] < _RUN_BYTES:
            self.lengths[-1] += length
            self.edges[-1] += count
        else:
            self.offsets.append(offset)
            self.lengths.append(length)
            self.edges.append(self.edges[-1] + count)

    def block(self, sample_interval: float | None) -> Block:
        timing = self.edges[-1], np.datetime64(self.start, "ns"), sample_interval or self.interval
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
        begin, parts = self.offsets[run], []
        damaged = f"the records of {self.codes} from byte {begin:,} are damaged"
        with self.location.failing_as(damaged):
            for _, _, record, _ in _records(self.location, begin, begin + self.lengths[run]):
                # libmseed only warns of a broken chain of blockettes, and of samples that fail their check.
                warned = get_error_messages()
                record.unpack_data()
                for warning in filter(_GRAVE.search, warned + get_error_messages()):
                    raise self.location.error(f"{damaged}: {warning}")
                parts.append(record.np_datasamples.copy())
        if sum(map(len, parts)) != self.edges[run + 1] - self.edges[run]:
            raise self.location.error(f"{damaged}, or have changed since the file was opened.")
        return np.concatenate(parts)


def _breaks(segments: list[_Segment]) -> Iterator[str]:
    for name, group in itertools.groupby(segments, lambda segment: segment.codes):
        if len(own := list(group)) > 1:
            ends = np.maximum.accumulate([each.start + (each.edges[-1] - 0.5) * each.step for each in own])
            overlaps = sum(each.start < end for each, end in zip(own[1:], ends, strict=False))
            yield (
                f"{name} comes in {len(own):,} segments, each a trace of its own "
                f"(gaps or changes of rate: {len(own) - 1 - overlaps:,}, overlaps: {overlaps:,})."
            )
