"""SEG-Y with IEEE floats: under the source's own headers if it has them, and otherwise under new ones.

The bytes are laid out here, since segyio copies a header field by field and drops what it does not know.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain, groupby, pairwise
from pathlib import Path

import numpy as np
from segyio import TraceField

from chirpflow.io.formats.segy import fields
from chirpflow.io.formats.segy.built import PICOSECONDS, BuiltHeaders, Interval, delays, lost_delay
from chirpflow.io.formats.segy.fields import (
    CODES,
    FORMAT,
    LINE,
    LONGEST,
    LONGEST_SIGNED,
    TEXT_BYTES,
    FileHeader,
)
from chirpflow.io.formats.segy.places import Structure
from chirpflow.io.formats.segy.structure import find_interval, find_structure, has_time_scalars
from chirpflow.io.location import Location
from chirpflow.io.packed import unpacked
from chirpflow.io.recording import Block, OriginalsError, Recording

log = logging.getLogger(__name__)

_DELAY = 7  # among the times that share a scalar
# The order of bytes that turns each field of a trace header round. The last eight are text, or free.
_EDGES = [*sorted(int(byte) - 1 for byte in TraceField.enums() if int(byte) < 233), *range(232, 241)]
_SWAPPED = np.concatenate([np.arange(low, high)[::-1] for low, high in pairwise(_EDGES)])


def write_segy(recording: Recording, *paths: Path) -> None:
    """One file, or one for each of the recording's layers."""
    recording.require_real(FORMAT)
    recording.extent(FORMAT)
    # An archive keeps the text only if its files agree on it.
    if "segy_text_header" in recording.attrs or "field_record" in recording.records.labels:
        try:
            _write(recording, paths, _CopiedHeaders(recording))
            return
        except OriginalsError as error:  # even part of the way through, so the file is begun again
            log.warning(
                "The headers are not the source's, but built from the labels of %s: %s", recording.name, error
            )
    _write(recording, paths, BuiltHeaders(recording))


def _write(recording: Recording, paths: Sequence[Path], headers: "_CopiedHeaders | BuiltHeaders") -> None:
    def counted() -> Iterator[tuple[Block, int]]:
        begun = 0
        for block in recording.singles(FORMAT, listed=True):
            yield block, begun
            begun += 0 if block.start else block.numbers.size

    def packed(each: tuple[Block, int]) -> list[memoryview]:
        block, begun = each
        before, layers = headers.of(block, begun), np.moveaxis(np.atleast_3d(block.values), 2, 0)
        return [
            np.hstack([before, own.astype(f"{headers.order}f4", "C").view(np.uint8)]).data for own in layers
        ]

    with ExitStack() as opened:
        files = [opened.enter_context(path.open("wb")) for path in paths]
        traces = recording.map(packed, counted())
        for parts in chain([[headers.head] * len(files)], traces, [[headers.tail] * len(files)]):
            for file, part in zip(files, parts, strict=True):
                file.write(part)
    for warning in filter(None, headers.warnings.values()):
        log.warning("%s", warning)


@dataclass(frozen=True)
class _File:
    location: Location
    head: FileHeader
    structure: Structure
    is_scaled: bool  # whether its times have scalars

    @classmethod
    def at(cls, location: Location) -> "_File":
        with location.failing_as("cannot be read"):
            location = unpacked(location)
            head = FileHeader.of(location.read(0, fields.FILE_HEADER_BYTES))
            structure = find_structure(location, head)
            return cls(location, head, structure, has_time_scalars(location, head, structure))

    def read(self, start: int, length: int) -> bytes:
        with self.location.failing_as("cannot be read"):
            return self.location.read_exactly(start, length)

    def headers(self, traces: np.ndarray) -> np.ndarray:
        """A row of bytes for each of these rising numbers."""
        width = self.structure.header_bytes
        with self.location.failing_as("cannot be read"):
            return self.structure.rows(self.location).read(traces, lambda rows, _: rows[:, :width])


class _CopiedHeaders:
    """The file headers of the first trace's file, and each trace's own header in that file's byte order.

    They are changed only where they would otherwise be false.
    Making it, and asking for headers, raise OriginalsError unless its traces are the fitted ones.
    """

    def __init__(self, recording: Recording) -> None:
        self._recording, self._originals = recording, recording.originals(FORMAT)
        self._samples, self._seconds = recording.extent(FORMAT)
        named = (self._originals.places(numbers)[0] for numbers in recording.listed())
        locations = {location.path: location for each in named for location in each}
        self._files = {path: _File.at(location) for path, location in locations.items()}
        first, *others = self._files.values()
        if any(file.structure.header_bytes != first.structure.header_bytes for file in others):
            raise OriginalsError("the input's files differ in their number of extra trace headers.")

        for file in () if self._originals.retimed else self._files.values():
            own = find_interval(file.location, file.head, file.structure) / 1e6
            if not recording.is_interval(own, self._samples, self._seconds):
                raise OriginalsError(f"{file.location} has another sample interval than was fitted.")
        self._interval = Interval(recording) if self._originals.retimed else None
        self.warnings = {"interval": self._interval.warning if self._interval else None}
        self.order = first.structure.order
        head = self._head(first)
        self.head, self._is_scaled = bytes(head.data), head.revision > 0 or first.is_scaled
        trailer = 0 if first.structure.fault else first.location.info()["size"] - first.structure.end
        self.tail = first.read(first.structure.end, trailer)
        if not self._interval and head["interval"] > LONGEST_SIGNED:
            self.warnings["interval"] = (
                f"The interval of {head['interval']:,} microseconds is copied from the source. segyio and "
                "others read one above 32,767 as negative, and then guess."
            )

    def of(self, block: Block, begun: int) -> np.ndarray:
        """The bytes before each of the block's traces, or none if it goes on with a long one."""
        numbers, start, _ = block
        self._originals.check(block)
        if start:
            return np.empty((1, 0), np.uint8)
        locations, traces = self._originals.places(numbers)
        parts = []
        for path, places in groupby(range(numbers.size), lambda at: locations[at].path):
            file, own = self._files[path], list(places)
            headers = file.headers(traces[own])
            if file.structure.order != self.order:
                headers[:, : fields.TRACE_HEADER_BYTES] = headers[:, _SWAPPED]
            self._set_delays(headers, numbers[own], file.is_scaled)
            parts.append(headers)
        headers = np.concatenate(parts)
        self._set_extent(headers)
        return headers

    def _head(self, file: _File) -> FileHeader:
        structure, is_second = file.structure, file.head.revision == 2
        head = FileHeader(file.read(0, structure.start), self.order)
        head["format"] = fields.IEEE_FLOAT
        if self._interval:  # first, as a new revision clears its fields
            self._interval.put(head)
            if self._interval.in_picoseconds:
                _add_line(head.data, PICOSECONDS)
        if not head.revision and not file.is_scaled and self._needs_scalars():
            head["major"], head["minor"], head["fixed_length"] = 1, 0, 1
        if self._samples != structure.samples or self._samples <= LONGEST:
            head["samples"] = self._samples if self._samples <= LONGEST else 0
        if structure.samples > LONGEST or (is_second and head["long_samples"]):
            head["long_samples"] = self._samples
        if is_second and head["traces"]:
            head["traces"] = self._recording.traces
        texts = (structure.start - fields.FILE_HEADER_BYTES) // TEXT_BYTES
        if not (texts and head["text_headers"] == -1) and not (is_second and head["first_trace"]):
            head["text_headers"] = texts
        return head

    def _needs_scalars(self) -> bool:
        """Whether any trace starts at no whole millisecond, or at one that its field cannot hold."""
        wanted = (delays(self._recording.starts(numbers)) for numbers in self._recording.listed())
        slack = 1e-6 * self._seconds
        return any((np.abs(each - np.rint(each).clip(-(2**15), 2**15 - 1)) > slack).any() for each in wanted)

    def _set_extent(self, rows: np.ndarray) -> None:
        headers, interval = fields.headers_of(rows, self.order), self._interval
        counts = headers["samples"]
        if self._samples <= LONGEST:
            counts[:] = self._samples
        else:  # too long for this field, which has some stand-in
            counts[(counts != LONGEST) & (counts != self._samples & LONGEST)] = 0
        if interval:
            headers["interval"] = interval.short
        if (further := rows[:, fields.TRACE_HEADER_BYTES :]).size:
            extension = fields.headers_of(further, self.order, fields.EXTENSION_FIELDS)
            if extension["name"][0] in fields.EXTENSION_NAMES:
                extension["samples"][extension["samples"] != 0] = self._samples
                if interval:
                    extension["interval"][extension["interval"] != 0] = interval.micro

    def _set_delays(self, rows: np.ndarray, numbers: np.ndarray, was_scaled: bool) -> None:
        """Give each trace the start that was fitted. If that takes another scalar, so do its other times."""
        headers, wanted = fields.headers_of(rows, self.order), delays(self._recording.starts(numbers))
        if self._is_scaled and not was_scaled:  # whatever the field held would now be believed
            headers["time_scalar"] = 0
        was, now = (headers["time_scalar"][:, None] * counts for counts in (was_scaled, self._is_scaled))
        values = fields.scaled(headers["times"], was)
        values[:, _DELAY] = wanted
        now = np.where(now == 0, 1, now)
        stored = fields.unscaled(values, now)
        slack = 1e-9 * np.abs(values) + 1e-6 * self._seconds
        is_exact = np.abs(fields.scaled(stored, now) - values) <= slack
        odd = ~(is_exact & (stored == stored.clip(-(2**15), 2**15 - 1))).all(axis=1)
        if self._is_scaled and odd.any():
            headers["time_scalar"][odd] = now[odd, 0] = fields.best_scalar(
                fields.scalar_ranks(values[odd], "i2")
            )
        headers["times"] = fields.unscaled(values, now)
        held = fields.scaled(headers["delay"], now[:, 0])
        if lost := lost_delay(wanted, held, self._seconds):
            self.warnings.setdefault("delay", lost)


def _add_line(head: bytearray, text: str) -> None:
    """In the text header's own code, on its last blank line, or else on the last before its closing two."""
    code = max(CODES, key=lambda code: head[:TEXT_BYTES].decode(code).count(" "))
    lines = [head[at : at + LINE].decode(code) for at in range(0, TEXT_BYTES, LINE)]
    if not any(text in line for line in lines):
        at = max((at for at, line in enumerate(lines) if not line[3:].strip(" \0")), default=len(lines) - 3)
        head[at * LINE : (at + 1) * LINE] = fields.text_line(at + 1, text, code)
