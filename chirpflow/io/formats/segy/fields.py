"""Setting the fields of SEG-Y's headers. A field goes by its first byte, counted from 1."""

import logging
import struct
from typing import Any

import numpy as np
from segyio import BinField, TraceField

from chirpflow.io.formats.segy.read import SCALARS, scaled
from chirpflow.io.formats.segy.structure import (
    EXTRA_TRACE_HEADERS,
    LONG_INTERVAL,
    REVISION,
    TRAILERS,
    revision,
)
from chirpflow.io.recording import Recording

log = logging.getLogger(__name__)

FORMAT = "SEG-Y"
IEEE_FLOAT = 5
LONGEST = 0xFFFF  # that a count or an interval of 16 bits can be
LINE = 80  # characters in a line of the text header
PICOSECONDS = "SAMPLE INTERVAL IN PICOSECONDS AT 3217 AND 117, IN MICROSECONDS AT 3273"

# In the order in which they are preferred.
_SCALARS = np.array([1, *(-scalar for scalar in SCALARS[1:]), *SCALARS[1:]])
_REVISION_2_FIELDS, _BYTE_ORDER_MARK = 3261, 3297


class Interval:
    """The sample interval as the headers hold it. Revision 2 is needed for any but whole microseconds."""

    def __init__(self, recording: Recording) -> None:
        samples, self.seconds = recording.extent(FORMAT)
        micro = self.seconds * 1e6
        self.in_picoseconds = round(micro * 1e6) <= LONGEST
        self.short = round(micro * 1e6 if self.in_picoseconds else micro)
        self.is_whole = not self.in_picoseconds and recording.is_interval(
            self.short / 1e6, samples, self.seconds
        )
        self.micro = float(self.short) if self.is_whole else float(f"{micro:.15g}")
        if not 1 <= self.short <= LONGEST:
            cause = f"its interval of {self.seconds:.4g} s is not 1 to 65,535 microseconds, or picoseconds"
            raise recording.refusal(FORMAT, cause, "Write .mseed," if micro > LONGEST else "Write")

    def put(self, head: bytearray, order: str) -> None:
        """Into the binary header."""
        put(head, BinField.Interval, "H", order, self.short)
        if not self.is_whole and revision(bytes(head), order) < 2:
            # Earlier revisions left these bytes free for any use.
            head[_REVISION_2_FIELDS - 1 : _BYTE_ORDER_MARK + 3] = bytes(
                _BYTE_ORDER_MARK + 4 - _REVISION_2_FIELDS
            )
            head[EXTRA_TRACE_HEADERS - 1 : TRAILERS + 3] = bytes(TRAILERS + 4 - EXTRA_TRACE_HEADERS)
            head[REVISION - 1 : REVISION + 1] = b"\2\0"
            put(head, _BYTE_ORDER_MARK, "I", order, 0x01020304)
            put(head, BinField.TraceFlag, "H", order, 1)
        exact = any(head[LONG_INTERVAL - 1 : LONG_INTERVAL + 7]) or not self.is_whole
        if exact and revision(bytes(head), order) == 2:
            put(head, LONG_INTERVAL, "d", order, self.micro)

    def tell(self) -> None:
        if self.in_picoseconds:
            held = f"as {self.short} picoseconds where SEG-Y has microseconds, as is usual for ground radar"
        else:
            held = f"as {self.short} microseconds"
        if not self.is_whole:
            log.warning(
                "The interval of %.10g s is written %s. The exact one is in a field of revision 2, which "
                "chirpflow reads and many programs do not.",
                self.seconds,
                held,
            )


def put(head: bytearray, byte: int, kind: str, order: str, value: float) -> None:
    """Set a field of the `struct` type `kind`."""
    struct.pack_into(order + kind, head, byte - 1, value)


def column(headers: np.ndarray, byte: int, kind: str, order: str, fields: int = 1) -> Any:
    """(trace, field): a view of neighbouring fields of the NumPy type `kind`, in a row of bytes a trace."""
    dtype = np.dtype(order + kind)
    return headers[:, byte - 1 : byte - 1 + fields * dtype.itemsize].view(dtype)


def times_of(headers: np.ndarray, order: str) -> tuple[np.ndarray, np.ndarray]:
    """Views of the ten times that share a scalar, the delay being the eighth, and of that scalar."""
    return (
        column(headers, TraceField.SourceUpholeTime, "i2", order, 10),
        column(headers, TraceField.ScalarTraceHeader, "i2", order),
    )


def scalar_ranks(values: np.ndarray, kind: str) -> np.ndarray:
    """(row, scalar): how well each holds a row's values as integers. 2 is exactly, 1 rounded, 0 not."""
    stored = scaled(values[..., None], -_SCALARS)
    fits = np.abs(stored) <= np.iinfo(kind).max
    exact = np.abs(stored - np.rint(stored)) <= 1e-13 * np.abs(stored)
    return np.asarray((fits * (1 + exact)).min(axis=1, initial=2))


def best_scalar(ranks: np.ndarray) -> np.ndarray:
    """Along the last axis: the plainest scalar that is exact, or else the finest that fits, or else 0."""
    finest = np.argsort(scaled(np.ones(1), _SCALARS))
    rounding = np.where(
        ranks.any(axis=-1), _SCALARS[finest][ranks[..., finest].astype(bool).argmax(axis=-1)], 0
    )
    return np.where(ranks.max(axis=-1) == 2, _SCALARS[ranks.argmax(axis=-1)], rounding)


def unscaled(values: np.ndarray, scalar: np.ndarray) -> np.ndarray:
    """The integers that stand for `values` beside `scalar`. They are 0 where that is, as none would do."""
    return np.where(scalar == 0, 0, np.rint(scaled(values, -scalar)))


def warn_of_delay(wanted: float, held: float) -> None:
    log.warning("SEG-Y's delay cannot hold a start at %.15g s. It is written as %.15g s.", wanted, held)
