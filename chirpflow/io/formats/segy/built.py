"""What SEG-Y's headers can hold of a recording, and headers that are made from its labels."""

import re
import textwrap

import numpy as np
import xarray as xr

from chirpflow.core.axis import JITTER
from chirpflow.core.lazy import read_rows, unravel
from chirpflow.io.formats.segy import fields
from chirpflow.io.formats.segy.fields import (
    COORDINATES,
    FORMAT,
    LONGEST,
    LONGEST_SIGNED,
    POSITIONS,
    FileHeader,
)
from chirpflow.io.recording import Block, Recording

# A radar profile's or a fibre's one coordinate stands for each x that has no label of its own.
_ALONG_THE_LINE = ("position", "distance")
_LENGTH, _LIVE, _UTC = 1, 1, 4  # the standard's codes
_FREE_LINES = 38  # of the text header
_MOST_DESCRIBED = 12  # lines
PICOSECONDS = "SAMPLE INTERVAL IN PICOSECONDS AT 3217 AND 117, IN MICROSECONDS AT 3273"


class Interval:
    """The sample interval as the headers hold it. Revision 2 is needed for any but whole microseconds."""

    def __init__(self, recording: Recording) -> None:
        samples, self.seconds = recording.extent(FORMAT)
        micro = self.seconds * 1e6
        self.in_picoseconds = round(micro * 1e6) <= LONGEST_SIGNED
        self.short = round(micro * 1e6 if self.in_picoseconds else micro)
        self.is_whole = not self.in_picoseconds and recording.is_interval(
            self.short / 1e6, samples, self.seconds
        )
        self.micro = float(self.short) if self.is_whole else float(f"{micro:.15g}")
        if not 1 <= self.short <= LONGEST_SIGNED:
            cause = (
                f"its interval of {self.seconds:.4g} s is not 1 to 32,767 microseconds, or picoseconds (the "
                "field has room for 65,535 microseconds, but segyio and others read it as signed)"
            )
            raise recording.refusal(FORMAT, cause, "Write .mseed," if micro > LONGEST_SIGNED else "Write")

    def put(self, head: FileHeader) -> None:
        head["interval"] = self.short
        if not self.is_whole:
            head.make_revision_2()
        if head.revision == 2 and (head["exact_interval"] or not self.is_whole):
            head["exact_interval"] = self.micro

    @property
    def warning(self) -> str | None:
        if self.is_whole:
            return None
        usual = "picoseconds where SEG-Y has microseconds, as is usual for ground radar"
        return (
            f"The interval of {self.seconds:.10g} s is written as {self.short} "
            f"{usual if self.in_picoseconds else 'microseconds'}. The exact one is in a field of revision 2, "
            "which chirpflow reads and many programs do not."
        )


def lost_delay(wanted: np.ndarray, held: np.ndarray, interval: float) -> str | None:
    """The warning, if any of these delays in milliseconds is not held well enough."""
    for at in np.flatnonzero(np.abs(held - wanted) > JITTER * 1e3 * interval)[:1]:
        start, written = wanted[at] / 1e3, held[at] / 1e3
        return f"SEG-Y's delay cannot hold a start at {start:.15g} s. It is written as {written:.15g} s."
    return None


class BuiltHeaders:
    """Big-endian, of revision 1 unless the interval or length needs 2, with one set of scalars."""

    order, tail = ">", b""

    def __init__(self, recording: Recording) -> None:
        self._recording, self._interval = recording, Interval(recording)
        self._samples = recording.extent(FORMAT)[0]
        if self._samples > LONGEST:
            cause = f"its traces have {self._samples:,} samples, and most programs read only {LONGEST:,}"
            raise recording.refusal(FORMAT, cause, "Write .mseed, .wav,")
        self._held = labels = recording.records.labels | _lines(recording)
        numeric = [name for name, label in labels.items() if label.dtype.kind in "iuf"]
        along = next((name for name in _ALONG_THE_LINE if name in numeric), None)
        found = {
            name: name if name in numeric else along if name.endswith("_x") else None for name in COORDINATES
        }
        self._labels = {name: label for name, label in found.items() if label}
        self._positions = [name for name in self._labels if name in POSITIONS]
        self.warnings = {"interval": self._interval.warning, "labels": self._survey()}
        measured = [self._labels[name] for name in (*self._positions, "offset") if name in self._labels]
        units = [str(labels[label].attrs.get("units")) for label in measured]
        self._position_unit = (_code(fields.ANGLE_UNITS, units[:1]) or _LENGTH) if self._positions else 0

        head = FileHeader(bytes(fields.FILE_HEADER_BYTES), self.order)
        head["major"], head["fixed_length"], head["format"] = 1, 1, fields.IEEE_FLOAT
        head["samples"], head["length_unit"] = self._samples, _code(fields.LENGTH_UNITS, units)
        if self._samples > LONGEST_SIGNED:
            head.make_revision_2()
            head["long_samples"] = self._samples
        self._interval.put(head)
        head.data[: fields.TEXT_BYTES] = self._text(head.revision)
        self.head = bytes(head.data)

    def of(self, block: Block, begun: int) -> np.ndarray:
        """The bytes before each of the block's traces, which follow `begun` others."""
        numbers, starts = block.numbers, self._recording.starts(block.numbers)
        rows = np.zeros((numbers.size, fields.TRACE_HEADER_BYTES), np.uint8)
        headers = fields.headers_of(rows, self.order)
        headers["number_in_line"] = headers["number_in_file"] = begun + np.arange(numbers.size) + 1
        headers["identification"] = _LIVE
        headers["samples"], headers["interval"] = self._samples, self._interval.short
        headers["position_unit"] = self._position_unit
        headers["position_scalar"] = self._scalars.get("position", 1)
        for name, own in self._values(numbers).items():
            headers[name] = fields.unscaled(own, self._scalars["position" if name in POSITIONS else name])
        headers["time_scalar"] = self._scalars["delay"]
        headers["delay"] = fields.unscaled(wanted := delays(starts), self._scalars["delay"])
        held = fields.scaled(headers["delay"], self._scalars["delay"])
        if lost := lost_delay(wanted, held, self._interval.seconds):
            self.warnings.setdefault("delay", lost)
        if starts.dtype.kind == "M":
            year, day, second = (starts.astype(f"M8[{unit}]") for unit in "YDs")
            clock = np.unravel_index((second - day).astype(int), (24, 60, 60))
            date = [year.astype(int) + 1970, (day - year).astype(int) + 1, *clock, np.full(year.size, _UTC)]
            headers["date"] = np.transpose(date)
        return rows

    def _values(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        wanted = {label: self._held[label] for label in self._labels.values()}
        table = read_rows(wanted, unravel(numbers, self._recording.records.sizes))
        # A label of 32 bits means the decimal that it prints as.
        return {
            name: np.nan_to_num(
                table[label].astype(str if table[label].dtype == "f4" else float).astype(float)
            )
            for name, label in self._labels.items()
        }

    def _survey(self) -> str | None:
        """Find the scalars that suit all traces, and give the warning if a label is not held exactly."""
        ranks: dict[str, np.ndarray] = {}
        for numbers in self._recording.listed():
            starts = self._recording.starts(numbers)
            for name, values in {**self._values(numbers), "delay": delays(starts)}.items():
                own = fields.scalar_ranks(values[None], "i2" if name == "delay" else "i4")[0]
                group = "position" if name in self._positions else name
                if group not in ("position", "delay"):  # it has no scalar, so only 1 will do
                    own[1:] = 0
                ranks[group] = np.minimum(own, ranks.get(group, own))
        self._scalars = {group: fields.best_scalar(own) for group, own in ranks.items()}
        inexact = [
            f"{group} is {'rounded' if own.any() else 'too large and left at 0'}"
            for group, own in ranks.items()
            if own.max() < 2 and group != "delay"
        ]
        return f"SEG-Y's fields are integers, so {' and '.join(inexact)}." if inexact else None

    def _text(self, revision: int) -> bytes:
        recording, units = self._recording, self._recording.signal_attrs["units"]
        lines = [
            *textwrap.wrap(f"This is {recording.description}.", fields.LINE - 4, max_lines=_MOST_DESCRIBED),
            f"Samples are {self._interval.seconds:.15g} s apart.",
            *[f"Their unit is {units}."] * (units != "1"),
            f"The first trace begins at {recording.starts(np.zeros(1, np.int64))[0]}.",
            *[PICOSECONDS] * self._interval.in_picoseconds,
            "The trace headers were made from labels, each in its standard place.",
        ]
        earlier = str(recording.attrs.get("segy_text_header", "")).splitlines()
        if earlier := [text for line in earlier if (text := re.sub(r"^C[ \d]{0,2}\b|^C$", "", line).strip())]:
            lines += ["The text of the source, whose byte positions may not hold here:", *earlier]
        lines = [*lines, *[""] * _FREE_LINES][:_FREE_LINES]
        lines += ["SEG Y REV1" if revision == 1 else "SEG-Y_REV2.0", "END TEXTUAL HEADER"]
        return b"".join(
            fields.text_line(number, line, fields.CODES[0]) for number, line in enumerate(lines, 1)
        )


def _lines(recording: Recording) -> dict[str, xr.Variable]:
    """A cube's `inline` and `crossline`: the labels of its dims if they are whole numbers, or else counts."""
    found, records = {}, recording.records
    for name, dim in zip(("inline", "crossline"), recording.grid, strict=False):
        counts = xr.Variable(dim, np.arange(records.sizes[dim]))
        own = recording.coords.get(name, recording.coords.get(dim, counts))
        found[name] = own if own.dtype.kind in "iuf" and not (own.values % 1).any() else counts
    return found


def delays(starts: np.ndarray) -> np.ndarray:
    """In milliseconds. A date has fields of its own down to the second, and the delay is the rest."""
    if starts.dtype.kind == "M":
        return np.asarray((starts - starts.astype("M8[s]")) / np.timedelta64(1, "ms"))
    return np.round(starts * 1e3, 10)


def _code(codes: dict[int, str], units: list[str]) -> int:
    """That of the first of these units that has one, or else 0."""
    return next((code for unit in units for code, name in codes.items() if name == unit), 0)
