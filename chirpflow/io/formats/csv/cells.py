"""A column of text as numbers or times, however a spreadsheet spelled them. Nothing doubtful is guessed."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from chirpflow.errors import InputError
from chirpflow.io.location import Location

_MISSING = {"", "null", "nan", "na", "n/a", "#n/a", "#na", "none", "nat", "-", "--", ".", "\\n"}
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_POINT = re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:,\d\d\d)+)(?:\.\d*)?|\.\d+){_EXPONENT}", re.ASCII)
_COMMA = re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\.\d\d\d)+)(?:,\d*)?|,\d+){_EXPONENT}", re.ASCII)
_PLAIN = rf"(?:\d+\.?\d*|\.\d+){_EXPONENT}"
# As Python, NumPy and MATLAB write them: (1+2j), 2j, 1+-2j and 1 - 2i.
_COMPLEX = re.compile(rf"\(?(?:[-+]?{_PLAIN} ?(?:\+?-|\+) ?{_PLAIN}[ij]|-?{_PLAIN}j)\)?", re.ASCII)
_GROUPING = re.compile(r"(?<=\d)[ '\xa0\u202f\u2019](?=\d\d\d(?!\d))")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY = re.compile(
    rf"(\d{{1,4}}([-/.])\d\d?\2\d{{1,4}}|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
    r"|\d{4}-\d\d$|\d{8}(?=[T ]\d))(?:,?[T ]+(\d.*))?",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?([ap]m)?", re.IGNORECASE)
_ZONE = re.compile(r"(.*?\d(?: ?[ap]m)?) ?(?:Z|UTC|GMT|([-+])(\d\d):?(\d\d)?)?", re.IGNORECASE)
_DAY_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%Y-%m", "%d.%m.%Y", "%d.%m.%y"),
    *(f"{a}{s}{b}{s}{year}" for s in "/-" for year in ("%Y", "%y") for a, b in (("%d", "%m"), ("%m", "%d"))),
    *("%y/%m/%d", "%y-%m-%d"),
    *(f"%d{s}{month}{s}{year}" for s in "- " for month in ("%b", "%B") for year in ("%Y", "%y")),
    *(f"{month} %d{comma} %Y" for month in ("%b", "%B") for comma in (",", "")),
)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    cell = _tidy(cell)
    return bool(_POINT.fullmatch(cell) or _COMMA.fullmatch(cell) or _COMPLEX.fullmatch(cell))


def is_day(cell: str) -> bool:
    """Whether the cell looks like a date, with or without a time of day."""
    return bool(_DAY.fullmatch(cell))


def is_clock(cell: str) -> bool:
    """Whether the cell looks like a time of day."""
    return bool(_CLOCK.fullmatch(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_day(cell) or is_clock(cell)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that the cells show beyond doubt, if they agree."""
    fits = {(bool(_POINT.fullmatch(cell)), bool(_COMMA.fullmatch(cell))) for cell in map(_tidy, cells)}
    point, comma = (True, False) in fits, (False, True) in fits
    return None if point == comma else "." if point else ","


def _tidy(cell: str) -> str:
    return _GROUPING.sub("", cell).replace("\N{MINUS SIGN}", "-")


@dataclass(frozen=True)
class Column:
    """The cells of one column, and the line of each."""

    location: Location
    number: int
    name: str
    cells: Sequence[str]
    lines: Sequence[int]

    def error(self, row: int, cause: str) -> InputError:
        return self.location.error(
            f"line {self.lines[row]}, column {self.name!r}: {self.cells[row][:40]!r} {cause}"
        )

    def samples(self, usual_mark: str | None) -> np.ndarray:
        """As `numbers`, but complex if any cell is."""
        cells = {row: _tidy(cell) for row, cell in enumerate(self.cells) if cell.endswith(("i", "j", ")"))}
        cells = {row: cell for row, cell in cells.items() if _COMPLEX.fullmatch(cell)}
        if not cells:
            return self.numbers(usual_mark)
        others = ["" if row in cells else cell for row, cell in enumerate(self.cells)]
        values = replace(self, cells=others).numbers(".").astype(complex)
        for row, cell in cells.items():
            values[row] = complex(cell.strip("()").replace(" ", "").replace("+-", "-").replace("i", "j"))
        return values

    def numbers(self, usual_mark: str | None) -> np.ndarray:
        """Floats, NaN where missing. `usual_mark` is the decimal mark in the rest of the table, if known."""
        cells = ["" if is_missing(cell) else _tidy(cell) for cell in self.cells]
        mark = usual_mark if usual_mark == "." and not any("," in cell for cell in cells) else None
        mark = mark or decimal_mark(cells) or usual_mark
        if mark is None:
            for row, cell in enumerate(cells):
                if "," in cell and _POINT.fullmatch(cell):
                    raise self.error(
                        row, "could have a decimal comma or a thousands mark. Write it with a point."
                    )
        pattern, grouping = (_COMMA, ".") if mark == "," else (_POINT, ",")
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if pattern.fullmatch(cell):
                values[row] = float(cell.replace(grouping, "").replace(",", "."))
            elif cell:
                like = " written as the others are" if is_number(cell) else ""
                raise self.error(row, f"is not a number{like}. Mend it, or leave the cell empty.")
        for row in np.flatnonzero(np.isinf(values))[:1]:
            raise self.error(int(row), "is too large.")
        return values

    def seconds(self) -> np.ndarray:
        """Times of day, in seconds."""
        return np.array([self._nanoseconds(row, cell) for row, cell in enumerate(self.cells)]) / 1e9

    def dates(self) -> np.ndarray:
        """Dates as datetime64[ns], in UTC. If all are midnight, they are days and have no zone."""
        days, clocks, zones = [], np.zeros(len(self.cells), "i8"), np.zeros(len(self.cells), "i8")
        for row, cell in enumerate(self.cells):
            match = _DAY.fullmatch(cell)
            days.append(match[1] if match else cell)
            if match and match[3]:
                if not (timed := _ZONE.fullmatch(match[3])):
                    raise self.error(row, "has a time of day or a zone that cannot be read.")
                clock, sign, hours, minutes = timed.groups("0")
                clock = re.sub(r"^(\d\d)(\d\d)(\d\d)", r"\1:\2:\3", clock)
                clocks[row] = self._nanoseconds(row, clock)
                zones[row] = (60 * int(hours) + int(minutes)) * (-60 if sign == "-" else 60) * 10**9
        return self._days(days) + (clocks - zones * clocks.any()).astype("m8[ns]")

    def _nanoseconds(self, row: int, clock: str) -> int:
        if not (match := _CLOCK.fullmatch(clock)) or int(match[1][:8]) > 10**6:
            raise self.error(row, "has no time of day such as 13:05:00.")
        hours = int(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1])
        seconds = float((match[3] or "0").replace(",", "."))
        return (hours * 60 + int(match[2])) * 60 * 10**9 + round(seconds * 1e9)

    def _days(self, days: list[str]) -> np.ndarray:
        import pandas as pd

        texts, places = np.unique(days, return_inverse=True)
        readings = []
        for form in _DAY_FORMATS:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                read = pd.to_datetime(texts, format=form, errors="coerce")
            held = (read.year > 1677) & (read.year < 2262)
            readings.append(read.where(held).to_numpy().astype("M8[ns]")[places])
            if form.startswith("%Y") and held.all():  # which can be read in one way only
                return readings[-1]
        best, *others = sorted(readings, key=lambda dates: np.isnat(dates).sum())
        for row in np.flatnonzero(np.isnat(best))[:1]:
            raise self.error(
                int(row), "is not a date, or not written as the others are. Write it as 2008-08-29."
            )
        for other in others:
            for row in np.flatnonzero(other != best)[: int(not np.isnat(other).any())]:
                one, two = (np.datetime_as_string(dates[row], "D") for dates in (best, other))
                raise self.error(int(row), f"is ambiguous: {one} or {two}. Write the dates as 2008-08-29.")
        return best
