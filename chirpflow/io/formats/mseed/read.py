"""miniSEED and full SEED. Each gap-free segment is a trace, and ObsPy decodes only the records asked for."""

import io
import logging
import re
import struct
import threading
import warnings
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby, repeat
from typing import TypeAlias

import numpy as np

from chirpflow.io.contents import Block, Contents, Request
from chirpflow.io.formats.binary import BLOCK_BYTES, view
from chirpflow.io.location import Location

log = logging.getLogger(__name__)

_RUN_BYTES = 2**16  # neighbouring records are indexed, and decoded, this much at a time
_RUNS_AT_ONCE = 32
_SINGLE_PRECISION = (1, 4, 32)  # the encodings whose samples a float32 holds
_GAP_MARK = -(2**31)  # what ObsPy and Earthworm leave in a gap that was merged over
# libmseed keeps its message handlers in globals.
LIBMSEED_LOCK = threading.Lock()
_RECORD_START = re.compile(rb"[0-9 \0]{6}([DRQM][ \0]|[VAST][ *])")
_VOLUME = re.compile(rb"0(?:05|08|10)[ \d]{4}[ \d]\d\.\d([ \d]\d)")  # the blockette with the record length
_FILLER = re.compile(rb"[0-9 \0]{6}[ \0\n]*")
_SHORTEST, _LONGEST = 2**7, 2**20  # bytes in a record
_FIXED_BYTES = 48
_FIXED = {
    "quality": (6, "S1"),
    "name": (8, "V12"),
    "year": (20, "u2"),
    "day": (22, "u2"),
    "hour": (24, "u1"),
    "minute": (25, "u1"),
    "second": (26, "u1"),
    "ticks": (28, "u2"),
    "count": (30, "u2"),
    "factor": (32, "i2"),
    "multiplier": (34, "i2"),
    "activity": (36, "u1"),
    "correction": (40, "i4"),
    "data": (44, "u2"),
}
_OPTIONAL = {"rate": (100, 4, "f4"), "microseconds": (1001, 5, "i1")}  # each with its blockette first
_FORMAT = 1000  # the blockette with the encoding and the length
_TICK = 100_000  # nanoseconds
_CORRECTED = 2  # the activity flag for a time that includes its correction
_YEARS = range(1900, 2101)
_TEXT = 0
# A record's offset, length, encoding, codes as stored, quality, start in nanoseconds, samples and rate.
_Record: TypeAlias = tuple[int, int, int, bytes, bytes, int, int, float]
# The fewest bits that a sample takes, by encoding. Steim-2 packs seven in a word.
_BITS = {_TEXT: 8, 3: 32, 4: 32, 5: 64, 10: 8, 11: 32 / 7, 12: 24} | dict.fromkeys(
    (1, 13, 14, 16, 30, 32), 16
)


def is_mseed(location: Location, head: bytes) -> bool:
    """Whether the file starts with a data record, or with a SEED volume's header."""
    if head.startswith(b"MS\x03"):
        raise location.error("it is miniSEED 3, which ObsPy cannot decode. Convert it to miniSEED 2.")
    while head and _FILLER.fullmatch(head[:128]):
        head = head[128:]
    if not _RECORD_START.match(head):
        return False
    if head[6:7] == b"V":
        return head[8:11].isdigit()
    return head[6:7] in b"DRQM" and _byte_order(head) is not None


def read_mseed(location: Location, request: Request) -> Contents:
    """The segments, by channel and then by time."""
    segments: list[_Segment] = []
    latest: dict[tuple[bytes, bytes, float, int], _Segment] = {}
    logs = set()
    for offset, length, encoding, name, quality, start, count, rate in _scan(location):
        if count and (encoding == _TEXT or not rate):
            logs.add(".".join(_codes(name)))
        elif count:
            # Integer encodings may alternate within a channel, and ObsPy gives them all as int32.
            key = name, quality, rate, encoding if encoding in (4, 5, 12, 13, 14) else 0
            segment = latest.get(key)
            if segment is None or not segment.is_continued_at(start):
                segment = latest[key] = _Segment(location, _codes(name), start, 1e9 / rate, 1 / rate)
                segments.append(segment)
            segment.add(offset, length, start, count, encoding)
    segments.sort(key=lambda segment: (segment.codes, segment.start))
    notes = [f"{name} is left out: it is a log, or has a rate of 0 Hz." for name in sorted(logs)]
    blocks = [segment.block(request.sample_interval) for segment in segments]
    return Contents({}, notes=[*notes, *_breaks(segments)], parts=blocks)


def _codes(name: bytes) -> tuple[str, ...]:
    """Network, station, location and channel."""
    text = name.decode("ascii", errors="replace").replace("\0", " ")
    return tuple(code.strip() for code in (text[10:], text[:5], text[5:7], text[7:10]))


@dataclass(eq=False)
class _Segment:
    """Records that follow each other in time, indexed as runs of neighbours in the file."""

    location: Location
    codes: tuple[str, ...]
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
        labels = dict(zip(("network", "station", "location", "channel"), self.codes, strict=True))
        timing = self.edges[-1], np.datetime64(self.start, "ns"), sample_interval or self.interval
        return Block(self.location, 1, *timing, np.dtype(self.dtype), self.read, labels)

    def read(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        values = np.empty(stop - start, self.dtype)
        runs = range(bisect_right(self.edges, start) - 1, bisect_left(self.edges, stop))
        for some in (runs[i : i + _RUNS_AT_ONCE] for i in range(0, len(runs), _RUNS_AT_ONCE)):
            first = self.edges[some.start]
            low, high = max(start, first), min(stop, self.edges[some.stop])
            values[low - start : high - start] = self._decode(some)[low - first : high - first]
        if (marked := values == _GAP_MARK).any():
            log.warning("%s: %s has samples of %d, taken as a gap.", self.location, self.name, _GAP_MARK)
            values[marked] = np.nan
        return values[None]

    @property
    def name(self) -> str:
        return ".".join(self.codes)

    def _decode(self, runs: range) -> np.ndarray:
        data = b"".join(self.location.read_exactly(self.offsets[run], self.lengths[run]) for run in runs)
        place = f"the records of {self.name} from byte {self.offsets[runs.start]:,}"
        with (
            LIBMSEED_LOCK,
            self.location.failing_as(f"{place} are damaged"),
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always")
            import obspy

            traces = obspy.read(io.BytesIO(data), format="MSEED", check_compression=False)
        # libmseed only warns when a record's samples fail their own check.
        for warning in caught:
            if "integrity" in str(warning.message):
                raise self.location.error(f"{place} are damaged: {warning.message}")
        if sum(len(trace) for trace in traces) != self.edges[runs.stop] - self.edges[runs.start]:
            raise self.location.error(f"{place} are damaged, or have changed since the file was opened.")
        return np.concatenate([trace.data for trace in traces])


def _breaks(segments: list[_Segment]) -> Iterator[str]:
    for name, group in groupby(segments, lambda segment: segment.name):
        if len(own := list(group)) > 1:
            ends = np.maximum.accumulate([each.start + (each.edges[-1] - 0.5) * each.step for each in own])
            overlaps = sum(each.start < end for each, end in zip(own[1:], ends, strict=False))
            yield (
                f"{name} comes in {len(own):,} segments, each a trace of its own "
                f"(gaps or changes of rate: {len(own) - 1 - overlaps:,}, overlaps: {overlaps:,})."
            )


def _byte_order(header: bytes) -> str | None:
    """The order in which a data record's date makes sense, if there is one."""
    for order in "><" if len(header) >= _FIXED_BYTES else "":
        year, day = struct.unpack_from(order + "HH", header, 20)
        if year in _YEARS and 1 <= day <= 366:
            return order
    return None


def _scan(location: Location) -> Iterator[_Record]:
    """Every data record's header, in one pass. A full volume's control records are stepped over."""
    size = location.info()["size"]
    offset, base, data, control, batch = 0, 0, b"", 0, 16
    while offset < size:
        if base + len(data) < min(size, offset + _LONGEST):
            base, data = offset, location.read(offset, BLOCK_BYTES)
        rest = memoryview(data)[offset - base :]
        head = bytes(rest[:_SHORTEST])
        if len(head) < _SHORTEST and (not head or head.strip(b" \0\r\n")):
            raise location.error(f"truncated: it ends {len(head)} bytes into the record at byte {offset:,}.")
        if _FILLER.fullmatch(head) or len(head) < _SHORTEST:
            offset += _SHORTEST
        elif not _RECORD_START.match(head):
            raise location.error(f"damaged: there is no SEED record at byte {offset:,}.")
        elif head[6] in b"VAST":
            if head[6:8] == b"V " and (volume := _VOLUME.search(rest[:_LONGEST])):
                control = 2 ** int(volume[1])
            _check_length(location, offset, control, len(rest))
            offset += control
        else:
            records = _like_the_first(location, offset, rest, batch)
            yield from records
            offset = sum(records[-1][:2])  # where the last one ends
            batch = 2 * len(records) + 16


def _check_length(location: Location, offset: int, length: int, left: int) -> None:
    if not _SHORTEST <= length <= _LONGEST:
        raise location.error(f"damaged: the record at byte {offset:,} states no usable length.")
    if length > left:
        raise location.error(
            f"truncated: the record at byte {offset:,} takes {length:,} bytes, and {left:,} are left."
        )


def _like_the_first(location: Location, offset: int, data: memoryview, most: int) -> list[_Record]:
    """Up to `most` records, as long as they are laid out as the first is."""
    order = _byte_order(bytes(data[:_FIXED_BYTES]))
    if order is None:
        raise location.error(f"damaged: the record at byte {offset:,} has an impossible date.")
    blockettes, layout = {}, [46, 47]
    previous, place = _FIXED_BYTES - 4, struct.unpack_from(order + "H", data, 46)[0]
    while previous + 4 <= place <= len(data) - 8:
        kind, following = struct.unpack_from(order + "HH", data, place)
        blockettes[kind] = place
        layout += range(place, place + 4)
        previous, place = place, following
    if _FORMAT not in blockettes:
        raise location.error(
            f"the record at byte {offset:,} has no blockette 1000 to give its encoding. "
            "It is damaged, or older than SEED 2.3: write it again with ObsPy."
        )
    encoding, _, power = data[blockettes[_FORMAT] + 4 : blockettes[_FORMAT] + 7]
    length = 2**power
    _check_length(location, offset, length, len(data))
    if previous + 8 > length or encoding not in _BITS:
        raise location.error(
            f"the record at byte {offset:,} is damaged, or its encoding ({encoding}) cannot be read."
        )
    layout += range(blockettes[_FORMAT] + 4, blockettes[_FORMAT] + 7)

    count = min(most, len(data) // length)
    raw = np.frombuffer(data, np.uint8, count * length).reshape(count, length)
    alike = (raw[:, layout] == raw[0, layout]).all(axis=1) & np.isin(raw[:, 6], list(b"DRQM"))
    raw = raw[: count if alike.all() else int(np.argmin(alike))]

    table = dict(_FIXED)
    for name, (blockette, place, kind) in _OPTIONAL.items():
        if blockette in blockettes:
            table[name] = blockettes[blockette] + place, kind
    stored = view(raw, table, order)
    fields = {
        name: stored[name].astype("i8" if kind[0] in "iu" else kind) for name, (_, kind) in table.items()
    }
    rates = _rates(fields["factor"], fields["multiplier"])
    if (stated := fields.get("rate")) is not None:
        with np.errstate(invalid="ignore"):
            rates = np.where((stated == 0) | (stated == rates.astype("f4")), rates, stated)
    room = np.where(fields["data"] >= _FIXED_BYTES, length - fields["data"], 0)
    faults = {
        "has an impossible date": ~np.isin(fields["year"], _YEARS)
        | (fields["day"] < 1)
        | (fields["day"] > 366)
        | (fields["hour"] > 23)
        | (fields["minute"] > 59)
        | (fields["second"] > 60),
        # ObsPy would lose libmseed's complaints about such a record, since they quote its codes.
        "has codes that are not ASCII": (raw[:, :20] > 127).any(axis=1),
        "has an impossible sample rate": ~((rates == 0) | ((rates > 1e-7) & (rates < 1e10))),
        "claims more samples than it can hold": fields["count"] * _BITS[encoding] > 8 * room,
    }
    for fault, where in faults.items():
        if where.any():
            raise location.error(f"damaged: the record at byte {offset + where.argmax() * length:,} {fault}.")
    columns = fields["name"], fields["quality"], _starts(fields), fields["count"], rates
    offsets = range(offset, offset + len(raw) * length, length)
    return list(zip(offsets, repeat(length), repeat(encoding), *(values.tolist() for values in columns)))


def _rates(factor: np.ndarray, multiplier: np.ndarray) -> np.ndarray:
    """Of either number, a positive one multiplies and a negative one divides."""
    above = np.where(factor < 0, 1, factor) * np.maximum(multiplier, 1)
    return above / (np.maximum(-factor, 1) * np.maximum(-multiplier, 1))


def _starts(fields: dict[str, np.ndarray]) -> np.ndarray:
    days = (fields["year"] - 1970).astype("M8[Y]").astype("M8[D]").astype(np.int64) + fields["day"] - 1
    seconds = ((days * 24 + fields["hour"]) * 60 + fields["minute"]) * 60 + fields["second"]
    ticks = fields["ticks"] + np.where(fields["activity"] & _CORRECTED, 0, fields["correction"])
    return seconds * 10**9 + ticks * _TICK + 1000 * fields.get("microseconds", 0)
