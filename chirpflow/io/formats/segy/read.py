"""SEG-Y, revisions 0 to 2, as a list of traces with their headers as coordinates.

The bytes are decoded here because segyio misreads 24-bit samples, guesses at intervals, and takes no URL.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from numbers import Integral
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
from segyio import BinField, TraceField

from chirpflow.core.lazy import Key, lazy_variable, positions
from chirpflow.core.spacing import regular_axis
from chirpflow.errors import InputError
from chirpflow.io.contents import Contents, Request
from chirpflow.io.formats.segy.structure import (
    CODES,
    FILE_HEADER_BYTES,
    IBM_FLOAT,
    SAMPLE_FORMATS,
    TEXT_BYTES,
    TRACE_HEADER_BYTES,
    Structure,
    byte_order,
    field,
    find_interval,
    find_structure,
    lines_up,
    revision,
)
from chirpflow.io.location import Location


class _Header(NamedTuple):
    byte: int
    meaning: str
    is_position: bool = False


COORDINATES = {
    "field_record": _Header(TraceField.FieldRecord, "field record number"),
    "cdp": _Header(TraceField.CDP, "ensemble (CDP) number"),
    "offset": _Header(TraceField.offset, "distance from source to receiver"),
    "inline": _Header(TraceField.INLINE_3D, "inline number"),
    "crossline": _Header(TraceField.CROSSLINE_3D, "crossline number"),
    "cdp_x": _Header(TraceField.CDP_X, "x of the CDP", True),
    "cdp_y": _Header(TraceField.CDP_Y, "y of the CDP", True),
    "source_x": _Header(TraceField.SourceX, "x of the source", True),
    "source_y": _Header(TraceField.SourceY, "y of the source", True),
    "receiver_x": _Header(TraceField.GroupX, "x of the receiver group", True),
    "receiver_y": _Header(TraceField.GroupY, "y of the receiver group", True),
}
_FIELDS = {
    **{name: (header.byte, "i4") for name, header in COORDINATES.items()},
    "position_scalar": (TraceField.SourceGroupScalar, "i2"),
    "position_units": (TraceField.CoordinateUnits, "i2"),
    "delay": (TraceField.DelayRecordingTime, "i2"),
    "count": (TraceField.TRACE_SAMPLE_COUNT, "u2"),
    "interval": (TraceField.TRACE_SAMPLE_INTERVAL, "u2"),
    "time_scalar": (TraceField.ScalarTraceHeader, "i2"),
}
_PACKED = np.dtype([(name, kind) for name, (_, kind) in _FIELDS.items()])
# Where the standard has a field of two bytes. Past 180 revision 0 was free, and its users wrote four.
_SHORT_FIELDS = frozenset((*range(29, 37, 2), 69, 71, *range(89, 181, 2)))
_LAST_FIELD = TRACE_HEADER_BYTES - 3
_LENGTH_UNITS = {1: "m", 2: "ft"}
_ANGLE_UNITS = {2: "arcsecond", 3: "degree", 4: "DDDMMSS"}
SCALARS = (1, 10, 100, 1000, 10000)  # the magnitudes that the standard allows

_BLOCK_BYTES = 2**22  # read at a time, so that a request costs little more memory than its answer
_GAP_BYTES = 2**16  # a shorter gap between wanted traces is cheaper to read than to skip
_CACHED_TRACES = 2**15  # the headers of a region up to this size are read once for all coordinates


def is_segy(location: Location, head: bytes) -> bool:
    """Whether the headers make sense. SEG-Y has no signature, so it is tried after those that do."""
    order = byte_order(head)
    if order is None:
        return False
    # Two bytes can match by chance, so there must also be text before them or trace headers after.
    text = head[:TEXT_BYTES]
    if any(sum(c == "\0" or " " <= c <= "~" for c in text.decode(code)) > 0.9 * len(text) for code in CODES):
        return True
    try:
        return lines_up(location, find_structure(location, head, order))
    except InputError:
        return False


def read_segy(location: Location, request: Request) -> Contents:
    """`signal` along (trace, time). Only a few headers are read, however long the file."""
    sample_interval, fields = request.sample_interval, _fields(request.header_bytes)
    head = location.read(0, FILE_HEADER_BYTES)
    order = byte_order(head) or ">"
    structure = find_structure(location, head, order)
    interval = sample_interval or find_interval(location, head, structure) / 1e6
    first = _unpack(location.read(structure.start, TRACE_HEADER_BYTES), order, TRACE_HEADER_BYTES, fields)[0]
    traces = _Traces(
        location,
        structure,
        fields,
        revision(head, order),
        count=int(first["count"]),
        interval=int(first["interval"]) or field(head, BinField.Interval, "H", order),
        check_interval=sample_interval is None,
        token=uuid4().hex,
    )
    # What is wrong with the first traces is told now, and not in the middle of a run.
    start = float(traces.origins((slice(0, max(2, _GAP_BYTES // structure.trace_bytes)),))[0])

    length = _LENGTH_UNITS.get(field(head, BinField.MeasurementSystem, "H", order))
    position = _ANGLE_UNITS.get(int(first["position_units"]), length)
    variables = {}
    for name, header in COORDINATES.items():
        units = position if header.is_position else length if name == "offset" else None
        attrs = {"long_name": header.meaning} | ({"units": units} if units else {})
        dtype = "f8" if header.is_position else "i4"
        variables[name] = lazy_variable(
            ["trace"], [structure.traces], dtype, partial(traces.header, name), attrs
        )
    origin = {"long_name": "time of the trace's first sample", "units": "s", "axis_start": start}
    variables["time_origin"] = lazy_variable(["trace"], [structure.traces], "f8", traces.origins, origin)
    labels = {"coordinates": " ".join(variables)}
    variables["time"] = regular_axis(np.float64(start), interval, structure.samples, {"units": "s"})
    shape = (structure.traces, structure.samples)
    variables["signal"] = lazy_variable(["trace", "time"], shape, traces.dtype, traces.samples, labels)
    return Contents(variables, {"segy_text_header": _text(head[:TEXT_BYTES])})


def _fields(header_bytes: Mapping[str, int]) -> dict[str, tuple[int, str]]:
    """The header's fields, with the coordinates that the user moved."""
    check_header_bytes(header_bytes)
    return _FIELDS | {
        name: (int(byte), "i2" if byte in _SHORT_FIELDS else "i4") for name, byte in header_bytes.items()
    }


def check_header_bytes(header_bytes: Mapping[str, int]) -> None:
    """Refuse a name that is no coordinate, and a place outside the trace header."""
    if not isinstance(header_bytes, Mapping):
        raise InputError("`header_bytes` must be a mapping, such as {inline: 9, crossline: 21}.")
    for name, byte in header_bytes.items():
        if name not in COORDINATES:
            raise InputError(f"`header_bytes` has no {name!r}. It can move: {', '.join(COORDINATES)}.")
        if isinstance(byte, bool) or not isinstance(byte, Integral) or not 1 <= int(byte) <= _LAST_FIELD:
            raise InputError(
                f"`header_bytes`: {name} must start at a byte from 1 to {_LAST_FIELD}, not {byte!r}."
            )


@dataclass(frozen=True)
class _Traces:
    """Reads traces by number. It holds no handle, so it can be sent to any worker."""

    location: Location
    structure: Structure
    fields: dict[str, tuple[int, str]]
    revision: int
    count: int  # as the first trace's header has them
    interval: int
    check_interval: bool
    token: str  # of this opening, so that a file written anew is not served from the cache

    def __hash__(self) -> int:
        return hash(self.token)

    @property
    def dtype(self) -> np.dtype:
        """The smaller float that holds every sample exactly."""
        kind, size = SAMPLE_FORMATS[self.structure.code]
        return np.dtype(
            "f4" if size < 4 or (size == 4 and (kind == "f" or self.structure.code == IBM_FLOAT)) else "f8"
        )

    def samples(self, key: Key) -> np.ndarray:
        numbers = positions(key[0], self.structure.traces)
        values = np.empty((len(numbers), len(positions(key[1], self.structure.samples))), self.dtype)
        for rows, records in self._records(numbers):
            self._checked_headers(records, numbers[rows])
            stored = records[:, self.structure.header_bytes :].reshape(
                len(records), self.structure.samples, -1
            )
            values[rows] = _decode(np.ascontiguousarray(stored[:, key[1]]), self.structure)
        return values

    def header(self, name: str, key: Key) -> np.ndarray:
        parts = [
            scaled(headers[name], headers["position_scalar"])
            if COORDINATES[name].is_position
            else headers[name].copy()
            for headers in self._headers(key[0])
        ]
        return np.concatenate(parts)

    def origins(self, key: Key) -> np.ndarray:
        parts = []
        for headers in self._headers(key[0]):
            scalar = headers["time_scalar"]
            if self.revision == 0:  # which left these bytes free for any use
                scalar = np.where(np.isin(np.abs(scalar), SCALARS), scalar, 1)
            parts.append(scaled(headers["delay"], scalar) / 1000)
        return np.concatenate(parts)

    def read_headers(self, numbers: np.ndarray) -> np.ndarray:
        headers = np.empty(len(numbers), _PACKED)
        for rows, records in self._records(numbers):
            headers[rows] = self._checked_headers(records, numbers[rows])
        return headers

    def _headers(self, index: slice | np.ndarray) -> Iterator[np.ndarray]:
        numbers = positions(index, self.structure.traces)
        for start in range(0, len(numbers), _CACHED_TRACES):
            yield _cached_headers(self, numbers[start : start + _CACHED_TRACES].tobytes())

    def _records(self, numbers: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """The bytes of the traces, a row each, in blocks. `numbers` is sorted."""
        size = self.structure.trace_bytes
        breaks = np.diff(numbers // max(1, _BLOCK_BYTES // size)) != 0
        breaks |= (np.diff(numbers) - 1) * size > _GAP_BYTES
        edges = [0, *(np.flatnonzero(breaks) + 1), len(numbers)]
        for rows in map(slice, edges, edges[1:]):
            wanted = numbers[rows]
            first, span = int(wanted[0]), int(wanted[-1] - wanted[0]) + 1
            data = self.location.read(self.structure.start + first * size, span * size)
            if len(data) < span * size:
                raise self.location.error(
                    f"truncated since it was opened: trace {first + len(data) // size} is cut off."
                )
            records = np.frombuffer(data, np.uint8).reshape(span, size)
            yield rows, records if np.all(np.diff(wanted) == 1) else records[wanted - first]

    def _checked_headers(self, records: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        headers = _unpack(records, self.structure.order, self.structure.trace_bytes, self.fields)
        # Counts are often just wrong. One is believed only if the next header is where it says.
        for row in np.flatnonzero(~np.isin(headers["count"], (0, self.count, self.structure.samples)))[:1]:
            self._check_length(int(numbers[row]), int(headers["count"][row]))
        if self.check_interval and self.interval:
            for row in np.flatnonzero(~np.isin(headers["interval"], (0, self.interval)))[:1]:
                raise self.location.error(
                    f"trace {numbers[row]} has a sample interval of {headers['interval'][row]} microseconds, "
                    f"and the first has {self.interval}. If the traces do differ in interval or length, "
                    "split the file. If that header is just wrong, set `sample_interval`."
                )
        return headers

    def _check_length(self, number: int, count: int) -> None:
        start = self.structure.start + number * self.structure.trace_bytes
        intervals = [
            self.location.read(start + offset + TraceField.TRACE_SAMPLE_INTERVAL - 1, 2)
            for offset in (0, self.structure.trace_bytes, replace(self.structure, samples=count).trace_bytes)
        ]
        own, if_fixed, if_counted = intervals
        if any(own) and own == if_counted != if_fixed:
            raise self.location.error(
                f"its traces differ in length: trace {number} has {count} samples, "
                f"not {self.structure.samples}. Pad them to one length, or split the file."
            )


@lru_cache(maxsize=8)
def _cached_headers(traces: _Traces, numbers: bytes) -> np.ndarray:
    return traces.read_headers(np.frombuffer(numbers, np.int64))


def _unpack(records: Any, order: str, stride: int, fields: dict[str, tuple[int, str]]) -> np.ndarray:
    """The fields that we use, from headers `stride` bytes apart."""
    structure = {
        "names": list(fields),
        "formats": [order + kind for _, kind in fields.values()],
        "offsets": [byte - 1 for byte, _ in fields.values()],
        "itemsize": stride,
    }
    return np.frombuffer(records, np.dtype(structure))  # type: ignore[call-overload]


def scaled(values: np.ndarray, scalar: np.ndarray) -> np.ndarray:
    """A positive scalar multiplies, a negative one divides, and 0 means 1."""
    scalar = scalar.astype(float)
    return values * np.maximum(scalar, 1) / np.maximum(-scalar, 1)


def _decode(stored: np.ndarray, structure: Structure) -> np.ndarray:
    """Numbers from bytes, which lie along the last axis."""
    kind, size = SAMPLE_FORMATS[structure.code]
    if size == 3:  # as the top bytes of four, so that the shift keeps the sign
        padded = np.pad(stored, [(0, 0), (0, 0), (0, 1) if structure.order == ">" else (1, 0)])
        return padded.view(f"{structure.order}{kind}4")[..., 0] >> 8
    values = stored.view(f"{structure.order}{kind}{size}")[..., 0]
    if structure.code != IBM_FLOAT:
        return values
    # A sign, a power of 16 in excess 64, and a 24-bit fraction.
    exponent = 4 * (((values >> 24) & 0x7F).astype(np.int32) - 64) - 24
    with np.errstate(over="ignore", under="ignore"):  # past 3e38 is infinite, which the fit reports
        magnitude = np.ldexp((values & 0xFFFFFF).astype(np.float32), exponent)
    return np.where(values >> 31, -magnitude, magnitude)


def _text(raw: bytes) -> str:
    """The 40 lines of the text header, from EBCDIC or ASCII."""
    readings = (raw.decode(code) for code in CODES)
    text = max(readings, key=lambda text: sum(c == " " or (c.isascii() and c.isalnum()) for c in text))
    text = "".join(c if c.isprintable() else " " for c in text)
    return "\n".join(text[start : start + 80].rstrip() for start in range(0, len(text), 80)).rstrip()
