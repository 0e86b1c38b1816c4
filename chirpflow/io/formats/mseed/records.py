"""The headers of a SEED file's data records, read in one pass and without their samples."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from chirpflow.io.formats.binary import BLOCK_BYTES, view
from chirpflow.io.location import Location

RECORD_START = re.compile(rb"[0-9 \0]{6}([DRQM][ \0]|[VAST][ *])")
_VOLUME = re.compile(rb"0(?:05|08|10)[ \d]{4}[ \d]\d\.\d([ \d]\d)")  # the blockette with the record length
FILLER = re.compile(rb"[0-9 \0]{6}[ \0\n]*")
_SHORTEST, _LONGEST = 2**7, 2**20  # bytes in a record
_FIXED_BYTES = 48
_FIXED = {
    "quality": (6, "S1"),
    "name": (8, "V12"),
    "year": (20, "u2"),
    "day": (22, "u2"),
    "hour": (24, "u1"),
    "minute": (25, "u1"),
    "second": (26, "u1"),
    "ticks": (28, "u2"),
    "count": (30, "u2"),
    "factor": (32, "i2"),
    "multiplier": (34, "i2"),
    "activity": (36, "u1"),
    "correction": (40, "i4"),
    "data": (44, "u2"),
}
_OPTIONAL = {"rate": (100, 4, "f4"), "microseconds": (1001, 5, "i1")}  # each with its blockette first
_FORMAT = 1000  # the blockette with the encoding and the length
_TICK = 100_000  # nanoseconds
_CORRECTED = 2  # the activity flag for a time that includes its correction
_YEARS = range(1900, 2101)
TEXT = 0
# The fewest bits that a sample takes, by encoding. Steim-2 packs seven in a word.
_BITS = {TEXT: 8, 3: 32, 4: 32, 5: 64, 10: 8, 11: 32 / 7, 12: 24} | dict.fromkeys((1, 13, 14, 16, 30, 32), 16)


@dataclass(frozen=True)
class Records:
    """Neighbouring records of one length and encoding."""

    offset: int
    length: int
    encoding: int
    names: list[bytes]  # station, location, channel and network, as stored
    qualities: list[bytes]
    starts: list[int]  # nanoseconds since 1970
    counts: list[int]
    rates: list[float]


def byte_order(header: bytes) -> str | None:
    """The order in which a data record's date makes sense, if there is one."""
    for order in "><" if len(header) >= _FIXED_BYTES else "":
        year, day = struct.unpack_from(order + "HH", header, 20)
        if year in _YEARS and 1 <= day <= 366:
            return order
    return None


def scan(location: Location) -> Iterator[Records]:
    """Every data record. A full volume's control records are stepped over."""
    size = location.info()["size"]
    offset, base, data, control, batch = 0, 0, b"", 0, 16
    while offset < size:
        if base + len(data) < min(size, offset + _LONGEST):
            base, data = offset, location.read(offset, BLOCK_BYTES)
        rest = memoryview(data)[offset - base :]
        head = bytes(rest[:_SHORTEST])
        if len(head) < _SHORTEST and (not head or head.strip(b" \0\r\n")):
            raise location.error(f"truncated: it ends {len(head)} bytes into the record at byte {offset:,}.")
        if FILLER.fullmatch(head) or len(head) < _SHORTEST:
            offset += _SHORTEST
        elif not RECORD_START.match(head):
            raise location.error(f"damaged: there is no SEED record at byte {offset:,}.")
        elif head[6] in b"VAST":
            if head[6:8] == b"V " and (volume := _VOLUME.search(rest[:_LONGEST])):
                control = 2 ** int(volume[1])
            _check_length(location, offset, control, len(rest))
            offset += control
        else:
            records = _like_the_first(location, offset, rest, batch)
            yield records
            offset += records.length * len(records.counts)
            batch = 2 * len(records.counts) + 16


def _check_length(location: Location, offset: int, length: int, left: int) -> None:
    if not _SHORTEST <= length <= _LONGEST:
        raise location.error(f"damaged: the record at byte {offset:,} states no usable length.")
    if length > left:
        raise location.error(
            f"truncated: the record at byte {offset:,} takes {length:,} bytes, and {left:,} are left."
        )


def _like_the_first(location: Location, offset: int, data: memoryview, most: int) -> Records:
    """Up to `most` records, as long as they are laid out as the first is."""
    order = byte_order(bytes(data[:_FIXED_BYTES]))
    if order is None:
        raise location.error(f"damaged: the record at byte {offset:,} has an impossible date.")
    blockettes, layout = {}, [46, 47]
    previous, place = _FIXED_BYTES - 4, struct.unpack_from(order + "H", data, 46)[0]
    while previous + 4 <= place <= len(data) - 8:
        kind, following = struct.unpack_from(order + "HH", data, place)
        blockettes[kind] = place
        layout += range(place, place + 4)
        previous, place = place, following
    if _FORMAT not in blockettes:
        raise location.error(
            f"the record at byte {offset:,} has no blockette 1000 to give its encoding. "
            "It is damaged, or older than SEED 2.3: write it again with ObsPy."
        )
    encoding, _, power = data[blockettes[_FORMAT] + 4 : blockettes[_FORMAT] + 7]
    length = 2**power
    _check_length(location, offset, length, len(data))
    if previous + 8 > length or encoding not in _BITS:
        raise location.error(
            f"the record at byte {offset:,} is damaged, or its encoding ({encoding}) cannot be read."
        )
    layout += range(blockettes[_FORMAT] + 4, blockettes[_FORMAT] + 7)

    count = min(most, len(data) // length)
    raw = np.frombuffer(data, np.uint8, count * length).reshape(count, length)
    alike = (raw[:, layout] == raw[0, layout]).all(axis=1) & np.isin(raw[:, 6], list(b"DRQM"))
    raw = raw[: count if alike.all() else int(np.argmin(alike))]

    table = dict(_FIXED)
    for name, (blockette, place, kind) in _OPTIONAL.items():
        if blockette in blockettes:
            table[name] = blockettes[blockette] + place, kind
    stored = view(raw, table, order)
    fields = {
        name: stored[name].astype("i8" if kind[0] in "iu" else kind) for name, (_, kind) in table.items()
    }
    rates = _rates(fields["factor"], fields["multiplier"])
    if (stated := fields.get("rate")) is not None:
        with np.errstate(invalid="ignore"):
            rates = np.where((stated == 0) | (stated == rates.astype("f4")), rates, stated)
    room = np.where(fields["data"] >= _FIXED_BYTES, length - fields["data"], 0)
    faults = {
        "has an impossible date": ~np.isin(fields["year"], _YEARS)
        | (fields["day"] < 1)
        | (fields["day"] > 366)
        | (fields["hour"] > 23)
        | (fields["minute"] > 59)
        | (fields["second"] > 60),
        # ObsPy would lose libmseed's complaints about such a record, since they quote its codes.
        "has codes that are not ASCII": (raw[:, :20] > 127).any(axis=1),
        "has an impossible sample rate": ~((rates == 0) | ((rates > 1e-7) & (rates < 1e10))),
        "claims more samples than it can hold": fields["count"] * _BITS[encoding] > 8 * room,
    }
    for fault, where in faults.items():
        if where.any():
            raise location.error(f"damaged: the record at byte {offset + where.argmax() * length:,} {fault}.")
    columns = fields["name"], fields["quality"], _starts(fields), fields["count"], rates
    return Records(offset, length, encoding, *(values.tolist() for values in columns))


def _rates(factor: np.ndarray, multiplier: np.ndarray) -> np.ndarray:
    """Of either number, a positive one multiplies and a negative one divides."""
    above = np.where(factor < 0, 1, factor) * np.maximum(multiplier, 1)
    return above / (np.maximum(-factor, 1) * np.maximum(-multiplier, 1))


def _starts(fields: dict[str, np.ndarray]) -> np.ndarray:
    days = (fields["year"] - 1970).astype("M8[Y]").astype("M8[D]").astype(np.int64) + fields["day"] - 1
    seconds = ((days * 24 + fields["hour"]) * 60 + fields["minute"]) * 60 + fields["second"]
    ticks = fields["ticks"] + np.where(fields["activity"] & _CORRECTED, 0, fields["correction"])
    return seconds * 10**9 + ticks * _TICK + 1000 * fields.get("microseconds", 0)
