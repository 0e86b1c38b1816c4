"""The layout of a text table: its encoding, its delimiter, its header, and the cells of its columns."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TypeAlias

from chirpflow.io.formats.csv.cells import Column, decimal_mark, is_missing, is_value
from chirpflow.io.location import Location

_Row: TypeAlias = tuple[int, list[str]]  # the number of the line, and its cells

_DELIMITERS = "\t;|, "  # a comma may also be a decimal mark, and a space anything
_SAMPLE = 200  # lines that the layout is judged by
_LONGEST_LINE = 2**20
_MOST_FOOTER = 5  # lines
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1b-\x1f]")
_COMMENT = re.compile(r"#(?!N/?A$|[A-Z/0]+[!?]$|#{3,}$)")  # and not a spreadsheet's error value
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def encoding_of(head: bytes) -> str | None:
    """The encoding that the first bytes show, or None if they are not text."""
    encoding = json.detect_encoding(head)  # by a byte-order mark, or by where the zeros are
    return None if _CONTROL.search(head.decode(encoding, errors="replace")) else encoding


@dataclass(frozen=True)
class Table:
    """`sample` is the first rows of data, and `headers` the rows above them that could name the columns."""

    location: Location
    encoding: str
    delimiter: str
    headers: list[list[str]]
    sample: list[_Row]
    width: int
    value_columns: list[int]  # of numbers, dates or times

    @classmethod
    def of(cls, location: Location, delimiter: str | None = None) -> "Table":
        encoding = encoding_of(location.read(0, 4096)) or "utf-8"
        try:
            lines = list(islice(_lines(location, encoding, "strict"), _SAMPLE))
        except UnicodeDecodeError:
            # Only names are at stake: digits are the same in every code page.
            encoding = "cp1252" if encoding == "utf-8" else encoding
            lines = list(islice(_lines(location, encoding), _SAMPLE))
        delimiter = delimiter or _delimiter(lines)
        rows = list(_rows(iter(lines), delimiter))
        body = [cells for _, cells in rows if any(map(is_value, cells))]
        if len(body) < 2:
            raise location.error(
                "it is text with no table of numbers, and none of the other formats that chirpflow reads. "
                "To leave a file out of a folder, name the others with a pattern such as *.csv."
            )
        width = Counter(len(cells) for cells in reversed(body)).most_common(1)[0][0]
        body = [cells for cells in body if len(cells) == width]
        columns = [
            i
            for i, cells in enumerate(zip(*body, strict=True))
            if sum(map(is_value, cells)) > sum(not is_value(c) and not is_missing(c) for c in cells)
        ]
        if not columns:
            raise location.error("it is text, but no column holds numbers.")
        first = _first_row(rows, columns, width)
        above = [cells for _, cells in rows[:first] if len(cells) > columns[-1]]
        if not above and first and len(rows[first - 1][1]) == width - 1:  # R leaves the row names unnamed
            above = [["", *rows[first - 1][1]]]
        return cls(location, encoding, delimiter, above, rows[first:], width, columns)

    @property
    def mark(self) -> str | None:
        """The decimal mark, as far as the first rows and the delimiter show it."""
        cells = [cell for _, row in self.sample for cell in row]
        if shown := decimal_mark(cells):
            return shown
        has_commas = any("," in cell for cell in cells)
        return "," if has_commas and self.delimiter == ";" else None

    def names(self, column: int) -> list[str]:
        """What the header's rows call a column, likeliest first, and its number."""
        rows = sorted(self.headers, key=lambda cells: -len(set(cells) - {""}))
        names = (cells[column].strip("<># ") for cells in rows if column < len(cells))
        return [*filter(None, names), f"column_{column + 1}"]

    def columns(self, wanted: Sequence[int], notes: list[str]) -> list[Column]:
        """Every cell of some columns. Only these are held in memory."""
        cells: list[list[str]] = [[] for _ in wanted]
        numbers, footer = [], list[tuple[int, str]]()
        ends_whole, count = True, self.width

        def lines() -> Iterator[str]:
            nonlocal ends_whole
            for line in _lines(self.location, self.encoding):
                ends_whole = line.endswith("\n")
                yield line

        for number, row in _rows(lines(), self.delimiter):
            if number < self.sample[0][0]:
                continue
            if "\n" in "".join(row):
                self._check_quotes(number, row)
            lead = self._lead(row)
            if not is_missing(lead) and not lead[0].isdigit() and not is_value(lead) and self.width > 1:
                footer.append((number, lead))
                continue
            if footer:
                line, text = footer[0]
                raise self.location.error(
                    f"line {line} is text among the rows of numbers: {text[:40]!r}. Mend or remove it."
                )
            count = len(row)
            if count <= max(wanted) or any(row[self.width :]):
                raise self.location.error(
                    f"line {number} has {count} fields, and the others {self.width}. "
                    "The file may be truncated, or a value may hold the delimiter."
                )
            numbers.append(number)
            for own, column in zip(cells, wanted, strict=True):
                own.append(row[column])
        if count < self.width and not ends_whole:
            raise self.location.error(f"truncated: line {numbers[-1]} has {count} of {self.width} fields.")
        if len(footer) > _MOST_FOOTER or not numbers:
            raise self.location.error(f"from line {footer[0][0]} on it is not a table of numbers.")
        if self._may_be_numbered():
            notes.append(f"Line {numbers[0]} is taken as data. If it only numbers the columns, remove it.")
        if footer:
            notes.append(f"The text from line {footer[0][0]} on, below the table, is left out.")
        return [
            Column(self.location, column, self.names(column)[0], own, numbers)
            for column, own in zip(wanted, cells, strict=True)
        ]

    def _lead(self, row: list[str]) -> str:
        """The cell that shows whether a row is data."""
        return row[self.value_columns[0]] if len(row) > self.value_columns[0] else row[0]

    def _check_quotes(self, number: int, row: list[str]) -> None:
        """A quoted cell may run over lines, up to line `number`, but it must not take in rows of data."""
        lines = [line.split(self.delimiter) for cell in row for line in cell.split("\n")[1:]]
        if any(len(cells) == self.width and is_value(self._lead(cells).strip()) for cells in lines):
            raise self.location.error(
                f"line {number - len(lines)} opens a quote that takes in the rows below. Close it."
            )

    def _may_be_numbered(self) -> bool:
        """Whether the first row is 0, 1, 2, ... above rows that are written otherwise."""
        first, *others = (cells for _, cells in self.sample)
        is_count = not self.headers and first == [str(i) for i in range(self.width)]
        return is_count and not any(cell.lstrip("-").isdigit() for cells in others for cell in cells)


def _lines(location: Location, encoding: str, errors: str = "replace") -> Iterator[str]:
    with io.TextIOWrapper(location.open(), encoding, errors) as file:
        while line := file.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise location.error(
                    f"it is text with a line of over {_LONGEST_LINE:,} characters, not a table."
                )
            yield line.replace("\x1a", "").replace("\ufeff", "")


def _split(lines: Iterator[str], delimiter: str) -> Iterator[_Row]:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)


def _rows(lines: Iterator[str], delimiter: str) -> Iterator[_Row]:
    """The rows that hold anything. A comment counts only above the data, where it may name the columns."""
    begun = False
    blanks: list[_Row] = []
    for number, cells in _split(lines, delimiter):
        is_comment = bool(cells) and bool(_COMMENT.match(cells[0]))
        if is_comment and delimiter == " " and cells[0] == "#":
            cells = cells[1:]
        if cells == [""] and begun:  # as pandas writes a missing value in a table of one column
            blanks.append((number, cells))
        elif any(cells) and not (is_comment and (begun or any(map(is_value, cells)))):
            begun |= is_value(cells[0])
            yield from blanks if len(cells) == 1 else ()
            blanks = []
            yield number, cells


def _delimiter(lines: list[str]) -> str:
    if lines and (stated := _SEPARATOR_LINE.fullmatch(lines[0])):
        return stated[1]
    filled = [line for line in lines if line.strip() and not line.startswith("#")]
    for delimiter in _DELIMITERS:
        rows = body = [
            cells for _, cells in _split(iter(filled), delimiter) if any(map(str.isdigit, "".join(cells)))
        ]
        if delimiter == " ":  # or any sentence with a number in it would be a row
            rows = [cells for cells in rows if 2 * sum(map(is_value, cells)) > len(cells)]
        if 2 * sum(len(cells) > 1 and any(map(is_value, cells)) for cells in rows) > len(body):
            # One name above "1,5" is one column with a decimal comma.
            is_named = not re.search("[, ]", filled[0].strip()) and not is_value(filled[0].strip())
            if delimiter == "," and is_named and all(is_value(line.strip()) for line in filled[1:]):
                break
            return delimiter
    return "\t"


def _first_row(rows: list[_Row], columns: list[int], width: int) -> int:
    """Where the data begin. A first row with a faulty cell is data, to be refused, and not a header."""

    def values(cells: list[str]) -> list[str]:
        return [cells[column] for column in columns if column < len(cells)]

    def is_data(cells: list[str]) -> bool:
        own = values(cells)
        is_whole = len(own) == len(columns) and all(is_value(cell) or is_missing(cell) for cell in own)
        # pandas numbers the columns of an array.
        return is_whole and any(map(is_value, own)) and cells != ["", *map(str, range(width - 1))]

    first = next((i for i, (_, cells) in enumerate(rows) if is_data(cells)), len(rows) - 1)
    while first and len(own := values(rows[first - 1][1])) == len(columns):
        is_named = any(
            len(cells) == width and all(cells) and not any(map(is_value, cells))
            for _, cells in rows[: first - 1]
        )
        is_null = all(own) and all(map(is_missing, own))
        if not (is_null or is_value(own[0]) or (is_named and any(map(is_value, own)))):
            break
        first -= 1
    return first
