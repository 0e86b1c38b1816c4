"""Finding the records of a miniSEED file, and stepping over whatever else it holds. pymseed parses them."""

import re
import struct
from collections.abc import Iterator

from pymseed import DataEncoding, MiniSEEDError, MS3Record, get_error_messages

from chirpflow.io.formats.binary import BLOCK_BYTES
from chirpflow.io.formats.mseed import FIRST, LAST, YEARS
from chirpflow.io.location import Location

VERSION_3 = b"MS\x03"
_RECORD_START = re.compile(rb"[0-9 \0]{6}([DRQM][ \0]|[VAST][ *])")
_DATA_START = re.compile(rb"[0-9 \0]{6}[DRQM][ \0]|MS\x03")
_VOLUME = re.compile(rb"0(?:05|08|10)[ \d]{4}[ \d]\d\.\d([ \d]\d)")  # the blockette with the record length
_FILLER = re.compile(rb"[0-9 \0]{6}[ \0\n]*")
_SHORTEST, _LONGEST = 2**7, 2**20  # bytes in a record
_USUAL_LENGTHS = (256, 512, 1024, 2048, 4096)
_ENCODINGS = frozenset(DataEncoding)
_GRAVE = re.compile("next blockette|integrity")
_TICK = 100_000  # nanoseconds


class _DamageError(Exception):
    """What is wrong with one record."""


def is_mseed(location: Location, head: bytes) -> bool:
    """Whether the file starts with a data record or a SEED volume's header, or with one damaged record."""
    if head[257:262] == b"ustar":  # a tar file has its first member where a second record would be
        return False
    if any(_is_version_2(head[at:]) for at in _USUAL_LENGTHS):
        return True
    while head and _FILLER.fullmatch(head[:_SHORTEST]):
        head = head[_SHORTEST:]
    if _RECORD_START.match(head) and head[6:7] == b"V":
        return head[8:11].isdigit()
    return head.startswith(VERSION_3) or _is_version_2(head)


def _is_version_2(head: bytes) -> bool:
    return bool(_DATA_START.match(head)) and head[6:7] in b"DRQM" and byte_order(head) is not None


def byte_order(head: bytes) -> str | None:
    """The order in which the date of a record of version 2 makes sense, if there is one."""
    for order in "><":
        year, day = struct.unpack_from(order + "HH", head.ljust(24, b"\0"), 20)
        if YEARS[0] <= year <= YEARS[1] and 1 <= day <= 366:
            return order
    return None


def lacks_blockette_1000(head: bytes) -> bool:
    """Whether the first record states neither its length nor its encoding, as before SEED 2.3."""
    if not _is_version_2(head) or len(head) < _SHORTEST:
        return False
    pair, place = struct.Struct(f"{byte_order(head)}HH"), 44
    while place < (following := pair.unpack_from(head, place)[1]) <= len(head) - pair.size:
        if pair.unpack_from(head, place := following)[0] == 1000:
            return False
    return not following


def records(
    location: Location, offset: int, end: int, damage: list[str]
) -> Iterator[tuple[int, bytes, MS3Record, int]]:
    """Each data record between two places, with its offset, its first bytes and its start in nanoseconds.

    A record is valid only until the next. Padding and a full volume's control records are stepped over.
    So is each stretch that cannot be read, whose place and cause are added to `damage`.
    """
    record, rest, control, is_lost = MS3Record(), memoryview(b""), 0, False
    while offset < end:
        if len(rest) < min(end - offset, 2 * _LONGEST):
            rest = memoryview(location.read_exactly(offset, min(end - offset, BLOCK_BYTES)))
        head = bytes(rest[:_SHORTEST])
        try:
            if _is_filler(head):
                length = len(head)
            elif head[6:7] in b"VAST" and _RECORD_START.match(head):
                if head[6:8] == b"V " and (volume := _VOLUME.search(rest[:_LONGEST])):
                    control = 2 ** int(volume[1])
                if not _SHORTEST <= (length := control) <= min(len(rest), _LONGEST):
                    raise _DamageError("is truncated, or states no usable length")
            else:
                yield offset, head, record, _checked(record, rest)
                length, is_lost = record.reclen, False
        except _DamageError as error:
            if not is_lost:
                damage.append(f"the record at byte {offset:,} {error}")
            length, is_lost = _next_start(rest), True
        offset, rest = offset + length, rest[length:]


def _is_filler(head: bytes) -> bool:
    return bool(_FILLER.fullmatch(head)) if len(head) == _SHORTEST else not head.strip(b" \0\r\n")


def _next_start(data: memoryview) -> int:
    """The first place past the beginning where a record may start."""
    found = _DATA_START.search(data, 1)
    return found.start() if found else len(data) - _SHORTEST * (len(data) > _LONGEST)


def _checked(record: MS3Record, data: memoryview) -> int:
    """Fill `record` from the first in `data`, samples and all, and return its start."""
    try:
        start = _parse(record, data)
    except MiniSEEDError as error:
        raise _DamageError(
            f"{'is truncated' if error.status_code > 0 else 'cannot be read'} ({error})"
        ) from None
    length, rate = record.reclen, record.samprate
    # A record that was cut, with more written after it, would give the next one's header as samples.
    if not _DATA_START.match(data, length) and any(
        _is_version_2(bytes(data[found.start() :][:_SHORTEST]))
        for found in _DATA_START.finditer(data, 1, length)
    ):
        raise _DamageError("is truncated, and another follows it")
    if record.encoding not in _ENCODINGS:
        raise _DamageError("states no encoding that can be read")
    # Steim-2, the densest, packs seven samples in four bytes.
    if 4 * record.samplecnt > 7 * record.datalength:
        raise _DamageError("claims more samples than it can hold")
    if not FIRST <= start < LAST:
        raise _DamageError("has an impossible date")
    if rate and not 1e-7 < rate < 1e10:
        raise _DamageError("has an impossible sample rate")
    # libmseed only warns of a broken chain of blockettes, and of samples that fail their check.
    warned = get_error_messages()
    try:
        record.unpack_data()
    except MiniSEEDError as error:
        raise _DamageError(f"cannot be decoded ({error})") from None
    for warning in filter(_GRAVE.search, warned + get_error_messages()):
        raise _DamageError(f"cannot be decoded ({warning})")
    return start


def _parse(record: MS3Record, data: memoryview) -> int:
    try:
        return record.parse_into(data).starttime
    except MiniSEEDError:
        if (order := byte_order(bytes(data[:_SHORTEST]))) is None or len(data) < _SHORTEST:
            raise
    # Some loggers round a second's ticks up to 10,000, which libmseed refuses.
    mended = bytearray(data[:_LONGEST])
    mended[28:30] = bytes(2)
    return record.parse_into(mended).starttime + _TICK * struct.unpack_from(order + "H", data, 28)[0]
