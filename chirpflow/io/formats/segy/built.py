"""SEG-Y headers that are made from a result's labels."""

import logging
import re
import textwrap

import numpy as np
from segyio import BinField, TraceField

from chirpflow.core.axis import JITTER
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
    unscaled,
    warn_of_delay,
)
from chirpflow.io.formats.segy.read import COORDINATES, scaled
from chirpflow.io.formats.segy.structure import (
    CODES,
    FILE_HEADER_BYTES,
    REVISION,
    TEXT_BYTES,
    TRACE_HEADER_BYTES,
)
from chirpflow.io.recording import Block, Recording

log = logging.getLogger(__name__)

# A radar profile's or a fibre's one coordinate stands for each x that has no label of its own.
_ALONG_THE_LINE = ("position", "distance")
_MEASUREMENT_SYSTEMS = {"m": 1, "ft": 2}
_ANGLES = {"arcsecond": 2, "degree": 3, "DDDMMSS": 4}
_LENGTH, _LIVE, _UTC = 1, 1, 4  # the standard's codes
_FREE_LINES = 38  # of the text header
_MOST_DESCRIBED = 12  # lines


class BuiltHeaders:
    """Big-endian and of revision 1, unless the interval needs 2. All traces have the same scalars."""

    order, tail = ">", b""

    def __init__(self, recording: Recording) -> None:
        self._recording, self._interval = recording, Interval(recording)
        self._samples = recording.extent(FORMAT)[0]
        if self._samples > LONGEST:
            cause = f"its traces have {self._samples:,} samples, and most programs read only {LONGEST:,}"
            raise recording.refusal(FORMAT, cause, "Write .mseed, .wav,")
        labels = recording.records.labels
        numeric = [name for name, label in labels.items() if label.dtype.kind in "iuf"]
        along = next((name for name in _ALONG_THE_LINE if name in numeric), None)
        found = {
            name: name if name in numeric else along if name.endswith("_x") else None for name in COORDINATES
        }
        self._labels = {name: label for name, label in found.items() if label}
        self._positions = [name for name in self._labels if COORDINATES[name].is_position]
        self._survey()
        measured = [self._labels[name] for name in (*self._positions, "offset") if name in self._labels]
        units = [str(labels[label].attrs.get("units")) for label in measured]
        self._position_units = _ANGLES.get(units[0], _LENGTH) if self._positions else 0

        head = bytearray(FILE_HEADER_BYTES)
        head[REVISION - 1] = 1
        for byte, value in {
            BinField.Samples: self._samples,
            BinField.Format: IEEE_FLOAT,
            BinField.MeasurementSystem: next(filter(None, map(_MEASUREMENT_SYSTEMS.get, units)), 0),
            BinField.TraceFlag: 1,
        }.items():
            put(head, byte, "H", self.order, value)
        self._interval.put(head, self.order)
        head[:TEXT_BYTES] = self._text(head[REVISION - 1]).encode(CODES[0], errors="replace")
        self.head = bytes(head)

    def of(self, block: Block) -> np.ndarray:
        """The bytes before each of the block's traces."""
        numbers, values = block.numbers, self._values(block.numbers)
        starts = self._recording.starts(numbers)
        headers = np.zeros((numbers.size, TRACE_HEADER_BYTES), np.uint8)

        def fill(byte: int, kind: str, value: np.ndarray | int) -> None:
            column(headers, byte, kind, self.order)[:, 0] = value

        fill(TraceField.TRACE_SEQUENCE_LINE, "i4", numbers + 1)
        fill(TraceField.TRACE_SEQUENCE_FILE, "i4", numbers + 1)
        fill(TraceField.TraceIdentificationCode, "i2", _LIVE)
        fill(TraceField.TRACE_SAMPLE_COUNT, "u2", self._samples)
        fill(TraceField.TRACE_SAMPLE_INTERVAL, "u2", self._interval.short)
        fill(TraceField.CoordinateUnits, "i2", self._position_units)
        fill(TraceField.SourceGroupScalar, "i2", self._scalars["position"] if self._positions else 1)
        for name, own in values.items():
            scalar = self._scalars["position" if name in self._positions else name]
            fill(COORDINATES[name].byte, "i4", unscaled(own, scalar))
        fill(TraceField.ScalarTraceHeader, "i2", self._scalars["delay"])
        fill(TraceField.DelayRecordingTime, "i2", unscaled(_delays(starts), self._scalars["delay"]))
        if starts.dtype.kind == "M":
            year, day, second = (starts.astype(f"M8[{unit}]") for unit in "YDs")
            clock = np.unravel_index((second - day).astype(int), (24, 60, 60))
            date = [year.astype(int) + 1970, (day - year).astype(int) + 1, *clock, np.full(year.size, _UTC)]
            column(headers, TraceField.YearDataRecorded, "i2", self.order, len(date))[:] = np.transpose(date)
        return headers

    def tell(self) -> None:
        """Say what the headers do not hold as it was."""
        self._interval.tell()
        if self._inexact:
            log.warning("SEG-Y's fields are integers, so %s.", " and ".join(self._inexact))
        for numbers in self._recording.batches():
            wanted = _delays(self._recording.starts(numbers))
            held = scaled(unscaled(wanted, self._scalars["delay"]), self._scalars["delay"])
            if (off := np.abs(held - wanted) > JITTER * 1e3 * self._interval.seconds).any():
                warn_of_delay(wanted[off][0] / 1e3, held[off][0] / 1e3)
                break

    def _values(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        table = self._recording.records.read_labels(numbers, set(self._labels.values()))
        # A label of 32 bits means the decimal that it prints as.
        return {
            name: np.nan_to_num(
                table[label].astype(str if table[label].dtype == "f4" else float).astype(float)
            )
            for name, label in self._labels.items()
        }

    def _survey(self) -> None:
        """Find the scalars that suit all traces. A field without one has 1, or 0 if it is too small."""
        ranks: dict[str, np.ndarray] = {}
        for numbers in self._recording.batches():
            delays = _delays(self._recording.starts(numbers))
            for name, values in {**self._values(numbers), "delay": delays}.items():
                own = scalar_ranks(values[None], "i2" if name == "delay" else "i4")[0]
                group = "position" if name in self._positions else name
                if group not in ("position", "delay"):
                    own[1:] = 0
                ranks[group] = np.minimum(own, ranks.get(group, own))
        self._scalars = {group: best_scalar(own) for group, own in ranks.items()}
        self._inexact = [
            f"{group} is {'rounded' if own.any() else 'too large and left at 0'}"
            for group, own in ranks.items()
            if own.max() < 2 and group != "delay"
        ]

    def _text(self, revision: int) -> str:
        recording, fitted = self._recording, self._recording.records.fitted
        lines = [
            *textwrap.wrap(f"This is {recording.description}.", LINE - 4, max_lines=_MOST_DESCRIBED),
            f"Samples are {self._interval.seconds:.15g} s apart.",
            *[f"Their unit is {fitted.lineage.units}."] * (fitted.lineage.units != "1"),
            f"The first trace begins at {recording.starts(np.zeros(1, np.int64))[0]}.",
            *[PICOSECONDS] * self._interval.in_picoseconds,
            "The trace headers were made from labels, each in its standard place.",
        ]
        earlier = str(fitted.ds.attrs.get("segy_text_header", "")).splitlines()
        if earlier := [text for line in earlier if (text := re.sub(r"^C[ \d]{0,2}\b|^C$", "", line).strip())]:
            lines += ["The text of the source, whose byte positions may not hold here:", *earlier]
        lines = [*lines, *[""] * _FREE_LINES][:_FREE_LINES]
        lines += ["SEG Y REV1" if revision == 1 else "SEG-Y_REV2.0", "END TEXTUAL HEADER"]
        return "".join(f"C{number:2} {line}".ljust(LINE)[:LINE] for number, line in enumerate(lines, 1))


def _delays(starts: np.ndarray) -> np.ndarray:
    """In milliseconds. A date has fields of its own down to the second, and the delay is the rest."""
    if starts.dtype.kind == "M":
        return np.asarray((starts - starts.astype("M8[s]")) / np.timedelta64(1, "ms"))
    return np.round(starts * 1e3, 10)
