"""SEG-Y, revisions 0 to 2, as a list of traces with their headers as coordinates.

The bytes are decoded here because segyio misreads 24-bit samples, guesses at intervals, and takes no URL.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from chirpflow.core.axis import regular_axis
from chirpflow.core.lazy import lazy_label
from chirpflow.core.quantities import is_count
from chirpflow.errors import InputError
from chirpflow.io.contents import Contents, Request, sampled
from chirpflow.io.formats.binary import BLOCK_BYTES, Fields
from chirpflow.io.formats.segy import doubts, fields
from chirpflow.io.formats.segy.fields import (
    CODES,
    COORDINATES,
    LINE,
    OVERRIDING,
    POSITIONS,
    TEXT_BYTES,
    FileHeader,
)
from chirpflow.io.formats.segy.places import Structure, Varied, extension, marks
from chirpflow.io.formats.segy.structure import find_interval, find_structure, has_time_scalars, lines_up
from chirpflow.io.location import Location

_LAST_FIELD = fields.TRACE_HEADER_BYTES - 3
_CACHED_TRACES = 2**15  # the headers of a region up to this size are read once for all coordinates
_CACHED_FIELDS = [
    *COORDINATES,
    *("position_scalar", "position_unit", "delay", "time_scalar", "date", "identification", "weight"),
]
_PROBED_TRACES = 5


def is_segy(location: Location, head: bytes) -> bool:
    """Whether the headers make sense. SEG-Y has no signature, so it is tried after those that do."""
    if len(head) < fields.FILE_HEADER_BYTES or not (header := FileHeader.of(head)).has_format:
        return False
    # Two bytes can match by chance, so there must also be text before them or trace headers after.
    text = head[:TEXT_BYTES]
    if any(sum(c == "\0" or " " <= c <= "~" for c in text.decode(code)) > 0.9 * len(text) for code in CODES):
        return True
    try:
        structure = find_structure(location, header)
        return isinstance(structure, Varied) or lines_up(location, structure)
    except InputError:
        return False


def read_segy(location: Location, request: Request) -> Contents:
    """`signal` along (trace, time). If the traces have one length, only a few headers are read."""
    head = FileHeader.of(location.read(0, fields.FILE_HEADER_BYTES))
    return read_traces(location, request, head, find_structure(location, head), list(COORDINATES))


def read_traces(
    location: Location, request: Request, head: FileHeader, structure: Structure, names: list[str]
) -> Contents:
    """The traces, with the coordinates in `names` and those that the user placed."""
    check_header_bytes(moved := request.header_bytes or {})
    interval = request.sample_interval or find_interval(location, head, structure) / 1e6
    count, stated = marks(location, structure.start, structure.order)
    expected = 0 if request.sample_interval else stated or head["interval"]
    is_scaled = head.has_format and has_time_scalars(location, head, structure)
    notes: list[str] = []
    if structure.code == fields.IBM_FLOAT:
        is_ieee, notes = doubts.about_ibm_floats(_some_words(location, structure, structure.first))
        structure = replace(structure, code=fields.IEEE_FLOAT) if is_ieee else structure
    elif structure.code == fields.IEEE_FLOAT and head.has_format:
        notes += doubts.about_ieee_floats(_some_words(location, structure, structure.first[:1]))
    table = fields.trace_fields(moved)
    if extension(location, structure) is not None:
        table = {**table, **fields.overriding_fields(moved)}
    traces = _Traces(location, structure, table, is_scaled, count, expected)
    # What is wrong with the first traces is told now, and not in the middle of a run.
    first = next(traces.headers(structure.first))
    text = _text(bytes(head.data[:TEXT_BYTES]))
    notes += doubts.about_the_axis(
        text, first["identification"], None if request.sample_interval else interval
    )
    if (extended := structure.start - fields.FILE_HEADER_BYTES) > 0:
        texts = location.read(fields.FILE_HEADER_BYTES, min(extended, BLOCK_BYTES))
        notes += doubts.about_the_layout(texts, moved)
    kind, size = fields.SAMPLE_FORMATS[structure.code]
    is_float = kind == "f" or structure.code == fields.IBM_FLOAT
    notes += doubts.about_the_headers(first, is_scaled, not is_float)
    if expected and head["interval"] not in (0, expected):
        notes.append(f"Its headers give intervals of {head['interval']} and {stated}. The smaller is used.")

    labels = _labels(traces, head, first, [name for name in COORDINATES if name in (*names, *moved)])
    is_single = size < 4 or (size == 4 and is_float)
    start = float(traces.origins(structure.first)[0])
    if is_ragged := isinstance(structure, Varied) and structure.lengths.min() < structure.samples:
        labels |= _timing(structure, interval, expected)
    else:
        labels["time_origin"].attrs["axis_start"] = start
    sizes = {"trace": structure.traces, "time": structure.samples}
    variables = sampled(traces.samples, sizes, "f4" if is_single else "f8", interval, labels, start)
    if is_ragged:
        variables["time"] = regular_axis(np.float64(0), 1.0, structure.samples, {"units": "sample"})
    attrs = {"segy_text_header": text} if head.has_format else {}
    return Contents(variables, attrs, notes=notes, faults=[structure.fault] * bool(structure.fault))


def _labels(
    traces: "_Traces", head: FileHeader, first: np.ndarray, names: list[str]
) -> dict[str, xr.Variable]:
    length = fields.LENGTH_UNITS.get(head["length_unit"])
    position = fields.ANGLE_UNITS.get(int(first["position_unit"][0]), length)
    sizes, labels = {"trace": traces.structure.traces}, {}
    for name in names:
        units = position if name in POSITIONS else length if name == "offset" else None
        attrs = {"long_name": COORDINATES[name][1]} | ({"units": units} if units else {})
        _, dtype = traces.table.get(OVERRIDING + name, (0, "f8" if name in POSITIONS else "i4"))
        labels[name] = lazy_label(partial(traces.label, name), sizes, dtype, attrs)
    origin = {"long_name": "time of the trace's first sample", "units": "s"}
    labels["time_origin"] = lazy_label(traces.origins, sizes, "f8", origin)
    if not np.isnat(fields.dates(first["date"])).all():
        recorded = {"long_name": "date and time in the trace's header"}
        labels["trace_time"] = lazy_label(traces.dates, sizes, "M8[ns]", recorded)
    return labels


def _timing(structure: Any, interval: float, expected: int) -> dict[str, xr.Variable]:
    """Each trace's own length and interval."""
    is_own = ~np.isin(structure.intervals, (0, expected)) & bool(expected)
    intervals = np.where(is_own, structure.intervals / 1e6, interval)
    return {
        "n_samples": xr.Variable("trace", structure.lengths, {"long_name": "number of samples in the trace"}),
        "sample_interval": xr.Variable(
            "trace", intervals, {"long_name": "time between the trace's samples", "units": "s"}
        ),
    }


def _some_words(location: Location, structure: Structure, first: np.ndarray) -> np.ndarray:
    """The samples of the `first` traces, and of some from all over the file, as those are often dead."""
    numbers = np.union1d(first, np.linspace(0, structure.traces - 1, _PROBED_TRACES, dtype=int))
    stored = structure.rows(location).read(numbers, lambda rows, _: rows[:, structure.header_bytes :])
    return stored.view(f"{structure.order}u4").ravel()


def check_header_bytes(header_bytes: Mapping[str, int]) -> None:
    """Refuse a name that is no coordinate, and a place outside the trace header."""
    if not isinstance(header_bytes, Mapping):
        raise InputError("`header_bytes` must be a mapping, such as {inline: 9, crossline: 21}.")
    for name, byte in header_bytes.items():
        if name not in COORDINATES:
            raise InputError(f"`header_bytes` has no {name!r}. It can move: {', '.join(COORDINATES)}.")
        if not is_count(byte) or byte > _LAST_FIELD:
            raise InputError(
                f"`header_bytes`: {name} must start at a byte from 1 to {_LAST_FIELD}, not {byte!r}."
            )


@dataclass(frozen=True)
class _Traces:
    """Reads traces by number. It holds no handle, so it can be sent to any worker."""

    location: Location
    structure: Structure
    table: Fields
    is_scaled: bool  # whether the field for the scalar of times holds one
    count: int  # of samples, as the first trace's header has it
    interval: int  # that every trace must have, unless it is 0
    # Of this opening, so that a file written anew is not served from the cache.
    token: str = field(default_factory=lambda: uuid4().hex)

    def __hash__(self) -> int:
        return hash(self.token)

    def samples(self, numbers: np.ndarray, start: int, stop: int) -> np.ndarray:
        structure = self.structure

        def pick(rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
            self.checked_headers(rows, numbers)
            stored = rows[:, structure.header_bytes :].reshape(len(rows), structure.samples, -1)
            return _decode(np.ascontiguousarray(stored[:, start:stop]), structure)

        values = structure.rows(self.location).read(numbers, pick)
        if isinstance(structure, Varied):
            return np.where(np.arange(start, stop) < structure.lengths[numbers, None], values, np.nan)
        return values

    def label(self, name: str, numbers: np.ndarray) -> np.ndarray:
        parts = []
        for each in self.headers(numbers):
            values = fields.scaled(each[name], each["position_scalar"]) if name in POSITIONS else each[name]
            if OVERRIDING + name in self.table:
                values = np.where(each[OVERRIDING + name] != 0, each[OVERRIDING + name], values)
            parts.append(values)
        return np.concatenate(parts)

    def origins(self, numbers: np.ndarray) -> np.ndarray:
        parts = [
            fields.scaled(each["delay"], each["time_scalar"] * self.is_scaled) / 1000
            for each in self.headers(numbers)
        ]
        return np.concatenate(parts)

    def dates(self, numbers: np.ndarray) -> np.ndarray:
        return np.concatenate([fields.dates(each["date"]) for each in self.headers(numbers)])

    def headers(self, numbers: np.ndarray) -> Iterator[np.ndarray]:
        for start in range(0, len(numbers), _CACHED_TRACES):
            yield _cached_headers(self, numbers[start : start + _CACHED_TRACES].tobytes())

    def checked_headers(self, rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        headers = fields.headers_of(rows, self.structure.order, self.table)
        if isinstance(self.structure, Varied):  # every header was looked at
            return headers
        # Counts are often just wrong. One is believed only if the next header is where it says.
        for row in np.flatnonzero(~np.isin(headers["samples"], (0, self.count, self.structure.samples)))[:1]:
            self._check_length(int(numbers[row]), int(headers["samples"][row]))
        if self.interval:
            for row in np.flatnonzero(~np.isin(headers["interval"], (0, self.interval)))[:1]:
                raise self.location.error(
                    f"trace {numbers[row]} has a sample interval of {headers['interval'][row]} microseconds, "
                    f"and the first has {self.interval}. If the traces do differ in interval or length, "
                    "split the file. If that header is just wrong, set `sample_interval`."
                )
        return headers

    def _check_length(self, number: int, count: int) -> None:
        structure = self.structure
        own, if_fixed, if_counted = (
            marks(self.location, structure.place(number) + offset, structure.order)[1]
            for offset in (0, structure.trace_bytes, replace(structure, samples=count).trace_bytes)
        )
        if own and own == if_counted != if_fixed:
            raise self.location.error(
                f"its traces differ in length: trace {number} has {count} samples, "
                f"not {structure.samples}. Pad them to one length, or split the file."
            )


@lru_cache(maxsize=8)
def _cached_headers(traces: _Traces, numbers: bytes) -> np.ndarray:
    names = [name for name in traces.table if name.removeprefix(OVERRIDING) in _CACHED_FIELDS]
    packed = np.dtype([(name, traces.table[name][1]) for name in names])
    return traces.structure.rows(traces.location).read(
        np.frombuffer(numbers, np.int64),
        lambda *block: traces.checked_headers(*block)[names].astype(packed),
    )


def _decode(stored: np.ndarray, structure: Structure) -> np.ndarray:
    """Numbers from bytes, which lie along the last axis."""
    kind, size = fields.SAMPLE_FORMATS[structure.code]
    if size == 3:  # as the top bytes of four, so that the shift keeps the sign
        padded = np.pad(stored, [(0, 0), (0, 0), (0, 1) if structure.order == ">" else (1, 0)])
        return padded.view(f"{structure.order}{kind}4")[..., 0] >> 8
    values = stored.view(f"{structure.order}{kind}{size}")[..., 0]
    if structure.code != fields.IBM_FLOAT:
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
    text = fields.printable(text)
    return "\n".join(text[start : start + LINE].rstrip() for start in range(0, len(text), LINE)).rstrip()
