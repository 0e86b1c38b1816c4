"""Binary SAC, versions 6 and 7. ObsPy's reader takes the whole file and rounds the interval."""

import math
import struct
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import numpy as np

from chirpflow.core.axis import rounded
from chirpflow.io.contents import Block, Contents, Request
from chirpflow.io.formats.binary import text_of, unpack
from chirpflow.io.location import Location

_HEADER_BYTES = 632
_FOOTER_BYTES = 176  # version 7 repeats 22 values as doubles
_FIELDS = {
    "delta": (0, "f4"),
    "begin": (20, "f4"),
    "azimuth": (228, "f4"),
    "incidence": (232, "f4"),
    "integers": (280, "35i4"),  # the first six are the reference time
    "version": (304, "i4"),
    "count": (316, "i4"),
    "kind": (340, "i4"),
    "even": (420, "i4"),
}
_LABELS = {"network": 608, "station": 440, "location": 464, "channel": 600}
_UNSET = -12345
_POINTING = {"Z": ("incidence", 0), "N": ("azimuth", 0), "E": ("azimuth", 90)}  # by a channel's last letter
_ASKEW = 5  # degrees, within which SEED lets a channel have such a letter
_NOT_IN_TIME = (2, 3, 51)  # the kinds of file that hold a spectrum or a grid


def is_sac(location: Location, head: bytes) -> bool:
    """Whether the header has a version number, a logical and a count where SAC has them."""
    return _byte_order(head) is not None


def _byte_order(head: bytes) -> str | None:
    for order in "<>" if len(head) >= _HEADER_BYTES else "":
        header = unpack(head, _FIELDS, order)
        # Most of a header's integers are never set, and their mark is as good as a signature.
        is_marked = _UNSET in header["integers"] or b"-12345" in head
        if is_marked and header["version"] in (6, 7) and header["even"] in (0, 1, _UNSET):
            return order
    return None


def read_sac(location: Location, request: Request) -> Contents:
    """The file's one trace."""
    head = location.read(0, _HEADER_BYTES)
    order = _byte_order(head) or "<"
    header = unpack(head, _FIELDS, order)
    version, count, delta, begin = header["version"], header["count"], header["delta"], header["begin"]
    if header["kind"] in _NOT_IN_TIME or header["even"] == 0:
        raise location.error("this SAC file holds a spectrum or unevenly spaced samples, not a time series.")
    size, end = location.info()["size"], _HEADER_BYTES + 4 * count
    needed = end + _FOOTER_BYTES * (version == 7)
    held = (size - _HEADER_BYTES) // 4
    fault = f"its SAC header lists {count:,} samples, and it holds {held:,}."
    if min(count, held) < 1 or size > needed:
        raise location.error(f"{'truncated' if size < needed else 'damaged'}: {fault}")
    if is_double := version == 7 and size == needed:
        delta, begin = struct.unpack(order + "dd", location.read(end, 16))
    if not request.sample_interval and not 1e-15 < delta < 1e9:
        raise location.error(f"its sample interval is {delta:g}. Set `sample_interval`, in seconds.")
    interval = request.sample_interval or (delta if is_double else snapped(delta))
    labels = {name: text_of(head[place : place + 8]) for name, place in _LABELS.items()}
    labels = {name: "" if text == str(_UNSET) else text for name, text in labels.items()}
    start = _start(location, header["integers"][:6], begin)
    read = partial(_read, location, order)
    block = Block(location, 1, min(count, held), start, interval, np.dtype("f4"), read, labels)
    faults = [f"truncated: {fault}"] * (size < needed)
    return Contents({}, notes=_askew(labels["channel"], header), faults=faults, parts=[block])


def _askew(channel: str, header: dict[str, Any]) -> list[str]:
    """A note, if the sensor does not point where its name says."""
    field, usual = _POINTING.get(channel[-1:], ("", 0))
    if (angle := header.get(field, _UNSET)) == _UNSET or not abs((angle - usual + 180) % 360 - 180) > _ASKEW:
        return []
    return [f"{channel} has the {field} {angle:g}, and is not rotated. Polarisation takes it to be {usual}."]


def snapped(interval: float) -> float:
    """The plainest rate or interval that a float32 cannot tell from this one.

    >>> 1 / snapped(float(np.float32(1 / 120))), snapped(float(np.float32(0.003)))
    (120.0, 0.003)
    """
    for digits in range(1, 6):
        for plain in (1 / rounded(1 / interval, digits), rounded(interval, digits)):
            if abs(plain - interval) <= float(np.spacing(np.float32(interval))):
                return plain
    return interval


def _start(location: Location, reference: list[int], begin: float) -> np.generic:
    begin = 0.0 if begin == _UNSET else begin
    year, day, *clock = reference
    hour, minute, second, millisecond = (0 if value == _UNSET else value for value in clock)
    try:
        if not math.isfinite(begin):
            raise ValueError
        if year == _UNSET:
            return np.float64(begin)
        new_year = datetime(year + 1900 * (0 <= year < 100), 1, 1, hour, minute)
        start = new_year + timedelta(day - 1, second + begin, milliseconds=millisecond)
        if not (
            1 <= day <= 366 and 0 <= second <= 60 and 0 <= millisecond <= 1000 and 1700 < start.year < 2200
        ):
            raise ValueError
    except (ValueError, OverflowError):
        raise location.error("damaged: its SAC header has an impossible start time.") from None
    return np.datetime64(start, "ns")


def _read(location: Location, order: str, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    data = location.read_exactly(_HEADER_BYTES + 4 * start, 4 * (stop - start))
    return np.frombuffer(data, order + "f4")[None]
