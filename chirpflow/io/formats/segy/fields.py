"""The fields of SEG-Y's headers, for the reader and the writer alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from chirpflow.io.formats.binary import Fields, view

FORMAT = "SEG-Y"
TEXT_BYTES, FILE_HEADER_BYTES, TRACE_HEADER_BYTES = 3200, 3600, 240
LINE = 80  # characters in a line of the text header
CODES = ("cp037", "latin-1")  # text is EBCDIC or ASCII
# The most that a count or an interval of 16 bits can be. Before revision 2 the standard has them signed.
LONGEST, LONGEST_SIGNED = 0xFFFF, 0x7FFF

IBM_FLOAT, FIXED_POINT_WITH_GAIN, IEEE_FLOAT = 1, 4, 5
# Each sample format's code, and its NumPy kind and size.
SAMPLE_FORMATS = {
    IBM_FLOAT: ("u", 4),
    IEEE_FLOAT: ("f", 4),
    6: ("f", 8),
    **{code: ("i", size) for code, size in {8: 1, 3: 2, 7: 3, 2: 4, 9: 8}.items()},
    **{code: ("u", size) for code, size in {16: 1, 11: 2, 15: 3, 10: 4, 12: 8}.items()},
}
LENGTH_UNITS = {1: "m", 2: "ft"}
ANGLE_UNITS = {2: "arcsecond", 3: "degree", 4: "DDDMMSS"}

# A field goes by its first byte, counted from 1 as in the standard, and its NumPy type.
_FILE_FIELDS = {
    "interval": (3217, "u2"),
    "samples": (3221, "u2"),
    "format": (3225, "u2"),
    "length_unit": (3255, "u2"),
    "major": (3501, "u1"),
    "minor": (3502, "u1"),
    "fixed_length": (3503, "u2"),
    "text_headers": (3505, "i2"),
    # Revision 2's. The earlier ones left these bytes free for any use.
    "long_samples": (3269, "u4"),
    "exact_interval": (3273, "f8"),
    "byte_order": (3297, "u4"),
    "extra_headers": (3507, "u4"),
    "extra_headers_2_1": (3507, "u2"),
    "traces": (3513, "u8"),
    "first_trace": (3521, "u8"),
    "trailers": (3529, "i4"),
}
_REVISION_2_BYTES = (slice(3260, 3300), slice(3506, 3532))
# Each one's first byte and meaning.
COORDINATES = {
    "field_record": (9, "field record number"),
    "cdp": (21, "ensemble (CDP) number"),
    "offset": (37, "distance from source to receiver"),
    "inline": (189, "inline number"),
    "crossline": (193, "crossline number"),
    "cdp_x": (181, "x of the CDP"),
    "cdp_y": (185, "y of the CDP"),
    "source_x": (73, "x of the source"),
    "source_y": (77, "y of the source"),
    "receiver_x": (81, "x of the receiver group"),
    "receiver_y": (85, "y of the receiver group"),
}
POSITIONS = [name for name in COORDINATES if name.endswith(("_x", "_y"))]  # they share a scalar
_TRACE_FIELDS = {
    **{name: (byte, "i4") for name, (byte, _) in COORDINATES.items()},
    "number_in_line": (1, "i4"),
    "number_in_file": (5, "i4"),
    "identification": (29, "i2"),
    "position_scalar": (71, "i2"),
    "position_unit": (89, "i2"),
    "times": (95, "10i2"),  # they share a scalar, and the delay is one of them
    "delay": (109, "i2"),
    "samples": (115, "u2"),
    "interval": (117, "u2"),
    "date": (157, "6i2"),  # year, day, hour, minute, second and the code of the time zone
    "weight": (169, "i2"),
    "time_scalar": (215, "i2"),
}
# Those of revision 2's first extra trace header.
EXTENSION_FIELDS = {
    # These replace the coordinates of their names unless they are 0, and take no scalar.
    **{"field_record": (17, "i8"), "cdp": (25, "i8"), "offset": (129, "f8")},
    **{"source_x": (97, "f8"), "source_y": (105, "f8"), "receiver_x": (113, "f8"), "receiver_y": (121, "f8")},
    **{"cdp_x": (161, "f8"), "cdp_y": (169, "f8")},
    "samples": (137, "u4"),
    "interval": (145, "f8"),
    "headers": (157, "u2"),
    "name": (233, "S8"),
}
OVERRIDING = "extended_"  # before such a name, where both headers' fields are in one table
EXTENSION_NAMES = tuple("SEG00001".encode(code) for code in CODES)
# Where the standard has a field of two bytes. Past 180 revision 0 was free, and its users wrote four.
_SHORT_FIELDS = frozenset((*range(29, 37, 2), 69, 71, *range(89, 181, 2)))

_MAGNITUDES = (10, 100, 1000, 10000)
DIVISORS = frozenset(-scalar for scalar in _MAGNITUDES)
# Those that the standard allows, in the order in which they are preferred.
_SCALARS = np.array([1, *(-scalar for scalar in _MAGNITUDES), *_MAGNITUDES])


def headers_of(rows: np.ndarray, order: str, fields: Fields = _TRACE_FIELDS) -> np.ndarray:
    """The fields of the header that begins each row of bytes. Setting one changes the row."""
    return view(rows, {name: (byte - 1, kind) for name, (byte, kind) in fields.items()}, order)


def trace_fields(moved: Mapping[str, int]) -> Fields:
    """The fields of a trace header, with the coordinates that the user moved."""
    return _TRACE_FIELDS | {
        name: (int(byte), "i2" if byte in _SHORT_FIELDS else "i4") for name, byte in moved.items()
    }


def overriding_fields(moved: Mapping[str, int]) -> Fields:
    """The coordinates in the first extra header, counted from the trace's start, but for those moved."""
    return {
        OVERRIDING + name: (TRACE_HEADER_BYTES + byte, kind)
        for name, (byte, kind) in EXTENSION_FIELDS.items()
        if name in COORDINATES and name not in moved
    }


class FileHeader:
    """The text and binary headers, whose fields are got and set by name."""

    def __init__(self, data: bytes, order: str) -> None:
        self.data, self.order = bytearray(data), order
        self._fields = headers_of(np.frombuffer(self.data, np.uint8)[None], order, _FILE_FIELDS)

    @classmethod
    def of(cls, data: bytes) -> "FileHeader":
        """In the byte order in which the sample format's code makes sense, if there is one."""
        big, little = (cls(data.ljust(FILE_HEADER_BYTES, b"\0"), order) for order in "><")
        return little if little.has_format else big

    def __getitem__(self, name: str) -> Any:
        return self._fields[name].item()

    def __setitem__(self, name: str, value: float) -> None:
        self._fields[name] = value

    @property
    def has_format(self) -> bool:
        return self["format"] in (*SAMPLE_FORMATS, FIXED_POINT_WITH_GAIN)

    @property
    def revision(self) -> int:
        """The major revision, or 0 if the field holds junk. Some little-endian writers swap its two bytes."""
        major = self["minor"] if self.order == "<" and self["major"] == 0 else self["major"]
        return major if major <= 2 and self["minor"] <= 2 else 0

    def make_revision_2(self) -> None:
        if self.revision < 2:
            for free in _REVISION_2_BYTES:
                self.data[free] = bytes(free.stop - free.start)
            self["major"], self["minor"], self["byte_order"], self["fixed_length"] = 2, 0, 0x01020304, 1


def printable(text: str) -> str:
    """With a space for each character that has no place in a text header."""
    return "".join(c if c.isprintable() else " " for c in text)


def text_line(number: int, text: str, code: str) -> bytes:
    """The line of the text header that has this number, counted from 1."""
    return printable(f"C{number:2} {text}").ljust(LINE)[:LINE].encode(code, errors="replace")


def dates(fields: np.ndarray) -> np.ndarray:
    """From each row's year, day, hour, minute and second. NaT if they make none."""
    year, day, hour, minute, second = fields[:, :5].astype(np.int64).T
    year = year + np.select([year < 50, year < 100], [2000, 1900])
    clock = np.array([hour, minute, second])
    is_date = (year >= 1900) & (year <= 2200) & (day >= 1) & (day <= 366)
    is_date &= ((clock >= 0) & (clock <= np.c_[[24, 59, 60]])).all(axis=0)
    seconds = (86400 * (day - 1) + [3600, 60, 1] @ clock).astype("m8[s]")
    return np.where(is_date, (year - 1970).astype("M8[Y]") + seconds, np.datetime64("NaT", "s")).astype(
        "M8[ns]"
    )


def scaled(values: np.ndarray, scalar: np.ndarray) -> np.ndarray:
    """A positive scalar multiplies, a negative one divides, and 0 means 1."""
    scalar = scalar.astype(float)
    return values * np.maximum(scalar, 1) / np.maximum(-scalar, 1)


def unscaled(values: np.ndarray, scalar: np.ndarray) -> np.ndarray:
    """The integers that stand for `values` beside `scalar`. They are 0 where that is, as none would do."""
    return np.where(scalar == 0, 0, np.rint(scaled(values, -scalar)))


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
