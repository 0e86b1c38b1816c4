"""miniSEED and full SEED. Each gap-free segment is a trace, and ObsPy decodes only the records asked for."""

import io
import logging
import threading
import warnings
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from chirpflow.io.contents import Block, Contents, Request
from chirpflow.io.formats.mseed.records import FILLER, RECORD_START, TEXT, byte_order, scan
from chirpflow.io.location import Location

log = logging.getLogger(__name__)

_RUN_BYTES = 2**16  # neighbouring records are indexed, and decoded, this much at a time
_RUNS_AT_ONCE = 32
_SINGLE_PRECISION = (1, 4, 32)  # the encodings whose samples a float32 holds
_GAP_MARK = -(2**31)  # what ObsPy and Earthworm leave in a gap that was merged over
# libmseed keeps its message handlers in globals.
LIBMSEED_LOCK = threading.Lock()


def is_mseed(location: Location, head: bytes) -> bool:
    """Whether the file starts with a data record, or with a SEED volume's header."""
    if head.startswith(b"MS\x03"):
        raise location.error("it is miniSEED 3, which ObsPy cannot decode. Convert it to miniSEED 2.")
    while head and FILLER.fullmatch(head[:128]):
        head = head[128:]
    if not RECORD_START.match(head):
        return False
    if head[6:7] == b"V":
        return head[8:11].isdigit()
    return head[6:7] in b"DRQM" and byte_order(head) is not None


def read_mseed(location: Location, request: Request) -> Contents:
    """The segments, by channel and then by time."""
    segments: list[_Segment] = []
    latest: dict[tuple[bytes, bytes, float, int], _Segment] = {}
    logs = set()
    for records in scan(location):
        offset, length, encoding = records.offset, records.length, records.encoding
        columns = records.names, records.qualities, records.starts, records.counts, records.rates
        for name, quality, start, count, rate in zip(*columns, strict=True):
            if count and (encoding == TEXT or not rate):
                logs.add(".".join(_codes(name)))
            elif count:
                # Integer encodings may alternate within a channel, and ObsPy gives them all as int32.
                key = name, quality, rate, encoding if encoding in (4, 5, 12, 13, 14) else 0
                segment = latest.get(key)
                if segment is None or not segment.is_continued_at(start):
                    segment = latest[key] = _Segment(location, _codes(name), start, 1e9 / rate, 1 / rate)
                    segments.append(segment)
                segment.add(offset, length, start, count, encoding)
            offset += length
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
