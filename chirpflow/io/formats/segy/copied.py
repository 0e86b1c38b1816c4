"""The headers of the SEG-Y files that were fitted, changed only where they would otherwise be false."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np
from segyio import BinField, TraceField

from chirpflow.core.axis import JITTER
from chirpflow.core.rows import in_pieces, read_rows
from chirpflow.errors import InputError
from chirpflow.io.formats import format_of
from chirpflow.io.formats.segy.fields import (
    FORMAT,
    IEEE_FLOAT,
    LINE,
    LONGEST,
    PICOSECONDS,
    Interval,
    best_scalar,
    column,
    put,
    scalar_ranks,
    times_of,
    unscaled,
    warn_of_delay,
)
from chirpflow.io.formats.segy.read import SCALARS, scaled
from chirpflow.io.formats.segy.structure import (
    CODES,
    FILE_HEADER_BYTES,
    FIRST_TRACE,
    LONG_SAMPLES,
    TEXT_BYTES,
    TRACE_HEADER_BYTES,
    TRACES,
    Structure,
    byte_order,
    field,
    find_interval,
    find_structure,
    revision,
)
from chirpflow.io.listing import list_recordings
from chirpflow.io.location import Location
from chirpflow.io.recording import Block, Recording
from chirpflow.results.provenance import SignalGoneError
from chirpflow.results.signals import Signals

_DELAY = 7  # among the times that share a scalar
_READ_BYTES = 2**22
# The order of bytes that turns each field of a trace header round. The last eight are text, or free.
_EDGES = [*sorted(int(byte) - 1 for byte in TraceField.enums() if int(byte) < 233), *range(232, 241)]
_SWAPPED = np.concatenate([np.arange(low, high)[::-1] for low, high in pairwise(_EDGES)])
# Revision 2's first extra trace header: its name's place, and the fields that repeat the count and interval.
_EXTENSION_NAME, _EXTENSION_SAMPLES, _EXTENSION_INTERVAL = (TRACE_HEADER_BYTES + at for at in (233, 137, 145))


class UnusableHeadersError(InputError):
    """The input has gone or changed, or has no headers that one SEG-Y file could hold."""


@contextmanager
def _lending() -> Iterator[None]:
    try:
        yield
    except SignalGoneError as error:
        if not error.cause:
            raise UnusableHeadersError("the traces cannot be followed back to their file.") from None
        remedy = "If the recording is elsewhere now, give its path with --input."
        raise UnusableHeadersError(f"{error.cause}. {remedy}") from None


@dataclass(frozen=True)
class _File:
    location: Location
    head: bytes
    structure: Structure

    @classmethod
    def at(cls, location: Location) -> "_File":
        if (name := format_of(location)) != FORMAT:
            raise UnusableHeadersError(f"the input {location} is {name}, and not SEG-Y.")
        with location.failing_as("cannot be read"):
            head = location.read(0, FILE_HEADER_BYTES)
            return cls(location, head, find_structure(location, head, byte_order(head) or ">"))

    def read(self, start: int, length: int) -> bytes:
        with self.location.failing_as("cannot be read"):
            return self.location.read_exactly(start, length) if length else b""

    def headers(self, traces: np.ndarray) -> np.ndarray:
        """A row of bytes for each of these rising numbers."""
        size, width, rows = self.structure.trace_bytes, self.structure.header_bytes, []
        for near in np.split(traces, np.flatnonzero(np.diff(traces // max(1, _READ_BYTES // size))) + 1):
            data = self.read(
                self.structure.start + int(near[0]) * size, int(near[-1] - near[0]) * size + width
            )
            rows.append(np.frombuffer(data, np.uint8)[(near - near[0])[:, None] * size + np.arange(width)])
        return np.concatenate(rows)


class SourceHeaders:
    """The file headers of the first trace's file, and each trace's own header in that file's byte order.

    Making it, and asking for headers, raise UnusableHeadersError unless its traces are the fitted ones.
    """

    @_lending()
    def __init__(self, recording: Recording) -> None:
        self._recording, records = recording, recording.records
        self._fitted = fitted = records.fitted
        self._samples, self._seconds = recording.extent(FORMAT)
        self._signals = Signals(fitted, stored=False)
        self._source, given = fitted.provenance.source, fitted.provenance.plan.input
        if not given.path or self._source.encoding["source_dims"] != {"trace": "trace", "time": "time"}:
            raise UnusableHeadersError(f"the traces that were fitted are not those of {self._source.name}.")
        listing = list_recordings(given.path, given.storage_options)
        self._is_archive = len(listing.recordings) > 1
        names = listing.names
        locations = {names[each.path] if self._is_archive else "": each for each in listing.recordings}
        self._files = {} if self._is_archive else {"": _File.at(locations[""])}
        for numbers in recording.batches():
            for name in [name for name in dict.fromkeys(self._places(numbers)[0]) if name not in self._files]:
                if name not in locations:
                    raise UnusableHeadersError(f"{name} is not among the files of {self._source.name}.")
                self._files[name] = _File.at(locations[name])
        first, *others = self._files.values()
        if any(file.structure.header_bytes != first.structure.header_bytes for file in others):
            raise UnusableHeadersError("the input's files differ in their number of extra trace headers.")

        for file in () if given.sample_interval else self._files.values():
            own = find_interval(file.location, file.head, file.structure) / 1e6
            if not recording.is_interval(own, self._samples, self._seconds):
                raise fitted.provenance.gone(f"{file.location} has another sample interval than was fitted")
        self._interval = Interval(recording) if given.sample_interval else None
        self._lost_delay: tuple[float, float] | None = None
        self.order = first.structure.order
        self.head = self._head(first)
        self.tail = first.read(first.structure.end, first.location.info()["size"] - first.structure.end)

    @_lending()
    def of(self, block: Block) -> np.ndarray:
        """The bytes before each of the block's traces, or none if it goes on with a long one."""
        numbers, start, values = block
        self._check_samples(numbers, start, start + values.shape[1])
        if start:
            return np.empty((1, 0), np.uint8)
        names, traces = self._places(numbers)
        parts = []
        for name, places in groupby(range(numbers.size), names.__getitem__):
            file, own = self._files[name], list(places)
            headers = file.headers(traces[own])
            if file.structure.order != self.order:
                headers[:, :TRACE_HEADER_BYTES] = headers[:, _SWAPPED]
            self._set_delays(headers, numbers[own], revision(file.head, file.structure.order))
            parts.append(headers)
        headers = np.concatenate(parts)
        self._set_extent(headers)
        return headers

    def tell(self) -> None:
        """Say what the headers do not hold as it was."""
        if self._interval:
            self._interval.tell()
        if self._lost_delay:
            warn_of_delay(*self._lost_delay)

    def _head(self, file: _File) -> bytes:
        order, structure = self.order, file.structure
        head = bytearray(file.read(0, structure.start))
        is_second = revision(file.head, order) == 2
        put(head, BinField.Format, "H", order, IEEE_FLOAT)
        if self._samples != structure.samples or self._samples <= LONGEST:
            put(head, BinField.Samples, "H", order, self._samples if self._samples <= LONGEST else 0)
        if structure.samples > LONGEST or (is_second and field(file.head, LONG_SAMPLES, "I", order)):
            put(head, LONG_SAMPLES, "I", order, self._samples)
        if is_second and field(file.head, TRACES, "Q", order):
            put(head, TRACES, "Q", order, self._recording.records.count)
        texts = (structure.start - FILE_HEADER_BYTES) // TEXT_BYTES
        is_variable = texts and field(file.head, BinField.ExtendedHeaders, "h", order) == -1
        if not is_variable and not (is_second and field(file.head, FIRST_TRACE, "Q", order)):
            put(head, BinField.ExtendedHeaders, "h", order, texts)
        if self._interval:
            self._interval.put(head, order)
        if self._interval and self._interval.in_picoseconds:
            _add_line(head, PICOSECONDS)
        return bytes(head)

    def _set_extent(self, headers: np.ndarray) -> None:
        order, interval = self.order, self._interval
        counts = column(headers, TraceField.TRACE_SAMPLE_COUNT, "u2", order)
        if self._samples <= LONGEST:
            counts[:] = self._samples
        else:  # too long for this field, which has some stand-in
            counts[(counts != LONGEST) & (counts != self._samples & LONGEST)] = 0
        if interval:
            column(headers, TraceField.TRACE_SAMPLE_INTERVAL, "u2", order)[:] = interval.short
        if headers[0, _EXTENSION_NAME - 1 : _EXTENSION_NAME + 7].tobytes() in (
            "SEG00001".encode(c) for c in CODES
        ):
            counts = column(headers, _EXTENSION_SAMPLES, "u4", order)
            counts[counts != 0] = self._samples
            if interval:
                steps = column(headers, _EXTENSION_INTERVAL, "f8", order)
                steps[steps != 0] = interval.micro

    def _set_delays(self, headers: np.ndarray, numbers: np.ndarray, own_revision: int) -> None:
        """Give each trace the start that was fitted. If that takes another scalar, so do its other times."""
        wanted = np.round(self._recording.starts(numbers) * 1e3, 10)
        times, scalar = times_of(headers, self.order)
        # Revision 0 left the scalar's bytes free for any use.
        was, now = (
            np.where(np.isin(np.abs(scalar), SCALARS) | (major > 0), scalar, 1)
            for major in (own_revision, revision(self.head, self.order))
        )
        values = scaled(times, was)
        values[:, _DELAY] = wanted
        now = np.where(now == 0, 1, now)
        stored = unscaled(values, now)
        slack = 1e-9 * np.abs(values) + 1e-6 * self._seconds
        held = (np.abs(scaled(stored, now) - values) <= slack) & (stored == stored.clip(-(2**15), 2**15 - 1))
        if (odd := ~held.all(axis=1)).any():
            scalar[odd] = now[odd] = best_scalar(scalar_ranks(values[odd], "i2"))[:, None]
        times[:] = unscaled(values, now)
        delays = scaled(times, now)[:, _DELAY]
        if (off := np.abs(delays - wanted) > JITTER * 1e3 * self._seconds).any() and not self._lost_delay:
            self._lost_delay = wanted[off][0] / 1e3, delays[off][0] / 1e3

    def _places(self, numbers: np.ndarray) -> tuple[list[str], np.ndarray]:
        """The file of each record, and its number there. The labels there must be those that were stored."""
        fitted, records, dataset = self._fitted, self._recording.records, self._source.dataset
        ends = zip(numbers.tolist(), self._recording.lengths(numbers), strict=True)
        rows = np.array([records.windows(number, 0, length)[0][0] for number, length in ends])
        positions = fitted.positions(rows)
        labels = {
            str(name): v for name, v in dataset.coords.variables.items() if set(v.dims) <= set(positions)
        }
        try:
            found = read_rows(labels, positions)
        except InputError as error:
            raise fitted.provenance.gone(f"its input cannot be read. {error}") from None
        stored = fitted.read(rows, [name for name in found if name in fitted.labels and name != "file"])
        for name, was in stored.items():
            now = found[name]
            if name == "time_origin" and was.dtype.kind == now.dtype.kind == "f":
                same = np.abs(was - now - self._skipped()) <= 1e-6 * self._seconds
            else:
                same = (was == now) | ((was != was) & (now != now))
            if not same.all():
                where = fitted.describe(int(rows[~same][0]))
                raise fitted.provenance.gone(f"{self._source.name} has another {name} in {where} than it had")
        if not self._is_archive:
            return [""] * numbers.size, positions["trace"] if "trace" in positions else found["record"]
        return found["file"].tolist(), np.nan_to_num(found.get("trace_in_file", 0 * rows)).astype(np.int64)

    def _skipped(self) -> float:
        """The seconds that a span left out, if the source's `time_origin` does not count them yet."""
        variables = self._source.dataset.variables
        began = variables["time_origin"].attrs.get("axis_start")
        return 0.0 if began is None or self._fitted.windowed else float(variables["time"][0]) - began

    def _check_samples(self, numbers: np.ndarray, start: int, stop: int) -> None:
        records = self._recording.records
        if self._recording.residual and not records.signals.is_stored:  # they have been read for that
            return
        rows = np.concatenate([records.windows(number, start, stop)[0] for number in numbers.tolist()])
        for piece in in_pieces(rows, self._fitted.lineage.samples or self._samples):
            self._signals.read(piece)


def _add_line(head: bytearray, text: str) -> None:
    """In the text header's own code, on its last blank line, or else on the last before its closing two."""
    code = max(CODES, key=lambda code: head[:TEXT_BYTES].decode(code).count(" "))
    lines = [head[at : at + LINE].decode(code) for at in range(0, TEXT_BYTES, LINE)]
    if not any(text in line for line in lines):
        at = max((at for at, line in enumerate(lines) if not line[3:].strip(" \0")), default=len(lines) - 3)
        head[at * LINE : (at + 1) * LINE] = f"C{at + 1:2} {text}".ljust(LINE).encode(code)
