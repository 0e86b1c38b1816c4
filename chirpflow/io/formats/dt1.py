"""Sensors & Software's DT1: each trace has a header of 128 bytes, and the survey's is the .HD file."""

import struct
from functools import partial

import numpy as np

from chirpflow.core.lazy import Key, lazy_variable
from chirpflow.core.spacing import regular_axis
from chirpflow.io.contents import Contents, Request
from chirpflow.io.formats.profiles import Header, Rows, beside, rows_of
from chirpflow.io.location import Location

_HEADER_BYTES = 128
_POSITION, _SAMPLES, _WIDTH = 1, 2, 5  # among the floats of a trace's header
_TYPES = {2: "<i2", 4: "<f4"}
_METRES = {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "ft": 0.3048, "feet": 0.3048, "in": 0.0254}


def is_dt1(location: Location, head: bytes) -> bool:
    """Whether the file starts with a trace's header, or has a .HD file beside it."""
    if len(head) >= _HEADER_BYTES:
        first = struct.unpack_from("<6f", head)
        if first[0] == 1 and first[_WIDTH] in _TYPES and first[_SAMPLES] >= 8 and first[_SAMPLES] % 1 == 0:
            return True
    return beside(location, "hd") is not None


def read_dt1(location: Location, request: Request) -> Contents:
    """`signal` along (trace, time), with each trace's `position`."""
    if (sidecar := beside(location, "hd")) is None:
        raise location.error("this DT1 profile needs its header, a .HD file of the same name, beside it.")
    header = Header.of(sidecar, "=")
    samples = int(header.positive("NUMBER OF PTS/TRC", whole=True))
    listed = header.number("NUMBER OF TRACES")
    interval = request.sample_interval or (
        header.positive("TOTAL TIME WINDOW", "Set `sample_interval`.") * 1e-9 / samples
    )
    first = struct.unpack("<6f", location.read(0, 24).ljust(24, b"\0"))
    if first[_SAMPLES] not in (0, samples):
        raise location.error(
            f"its first trace has {first[_SAMPLES]:g} samples, and {sidecar} says {samples}."
        )
    width = first[_WIDTH]
    if width not in _TYPES:  # older instruments leave it out
        width = 4 if location.info()["size"] == (listed or 0) * (_HEADER_BYTES + 4 * samples) else 2
    notes: list[str] = []
    rows = rows_of(location, 0, _HEADER_BYTES + int(width) * samples, listed, notes)
    read = partial(_samples, rows, first[_SAMPLES], _TYPES[int(width)])
    read((np.unique([min(1, rows.count - 1), rows.count - 1]), slice(0, 1)))

    unit = header.values.get("POSITION UNITS", "m")
    scale = _METRES.get(unit.lower())
    attrs = {"long_name": "distance along the profile", "units": "m" if scale else unit}
    variables = {
        "position": lazy_variable(
            ["trace"], [rows.count], "f8", partial(_positions, rows, scale or 1), attrs
        ),
        "time": regular_axis(np.float64(0), interval, samples, {"units": "s"}),
        "signal": lazy_variable(
            ["trace", "time"], [rows.count, samples], "f4", read, {"coordinates": "position"}
        ),
    }
    return Contents(variables, {"radar_header": header.text}, notes=notes, sidecars=[sidecar.path])


def _samples(rows: Rows, stated: float, stored: str, key: Key) -> np.ndarray:
    def pick(records: np.ndarray) -> np.ndarray:
        if np.any(_field(records, _SAMPLES) != stated):
            raise rows.location.error("damaged: its traces' headers disagree on the number of samples.")
        return records[:, _HEADER_BYTES:].view(stored)[:, key[1]]

    return rows.read(key[0], pick)


def _positions(rows: Rows, scale: float, key: Key) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return rows.read(key[0], lambda records: _field(records, _POSITION)).astype(float) * scale


def _field(records: np.ndarray, number: int) -> np.ndarray:
    return records[:, 4 * number : 4 * number + 4].view("<f4")[:, 0]
