"""A horizon: a table of inline, crossline and time, as interpreters export it, laid on a cube's grid."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.clock import SECONDS
from chirpflow.core.lines import METRES
from chirpflow.errors import InputError
from chirpflow.io.formats.csv.cells import Column, is_missing, is_value
from chirpflow.io.formats.csv.table import Table
from chirpflow.io.location import Location, absolute
from chirpflow.messages import counted
from chirpflow.results.choice import time_of
from chirpflow.results.opening import AnyPath

# What a column may be called, in lower case and with nothing but its letters.
_NAMES = {
    "inline": r"(inline|iline|inl|il)(no|nr|number)?",
    "crossline": r"(crossline|xline|crl|xl)(no|nr|number)?",
    "time": r".*(time|twt).*|[tz](ms|s|ns)?|depth.*",
}
_FORM = "Give it a first line that names its columns inline, crossline and time."
_WITH_UNIT = re.compile(r"[-+]?[\d.]+ ?[^\W\d]+")
# Bare numbers may be in a smaller unit, if that puts them at least this many samples from time zero.
# Seconds that lie past the end of the traces would otherwise pass for the first few milliseconds.
_UNITS, _FEWEST_SAMPLES = ("s", "ms", "us", "ns"), 10


@dataclass(frozen=True)
class Span:
    """The times that the traces have: dates, or numbers in the `unit` of their clock."""

    first: Any
    last: Any
    interval: float
    unit: str

    def holds(self, times: Any) -> np.ndarray:
        slack = np.timedelta64(1, "us") if self.first.dtype.kind == "M" else 1e-3 * self.interval
        return np.asarray((times >= self.first - slack) & (times <= self.last + slack))


def read_horizon(
    path: AnyPath, lines: Mapping[str, np.ndarray], origin: xr.Variable, span: Span, times_run: str
) -> tuple[np.ndarray, list[str]]:
    """The time at each place of the grid that has these two `lines`, or NaN; and notes on the table."""
    location, notes = Location(absolute(path)), list[str]()
    with location.failing_as("cannot be read"):
        location.info()
        try:
            table = Table.of(location)
            if table.delimiter == "\t" and len(table.value_columns) < 2:  # tabs and spaces are mixed
                table = Table.of(location, " ")
        except InputError:
            raise location.error(
                "it is no table of inline, crossline and time, with two rows or more."
            ) from None
        wanted, named = _columns(table, list(lines))
        *labels, picks = table.columns(wanted, notes)
    numbers = [column.numbers(table.mark) for column in labels]
    blank = np.isnan(numbers).all(axis=0)  # such as a row of dashes under the names
    for column, own in zip(labels, numbers, strict=True):
        for row in np.flatnonzero(np.isnan(own) & ~blank)[:1]:
            raise column.error(int(row), "is no line's number. Mend the row, or remove it.")
    for dim in (dim for dim, own in lines.items() if own.dtype.kind not in "iuf"):
        raise location.error(f"a horizon places its times by numbers, and the cube's {dim} has none.")
    places = _places(lines, numbers)
    if not named and (places < 0)[~blank].any() and (_places(lines, numbers[::-1]) >= 0)[~blank].all():
        raise location.error(f"its first two columns fit the cube only if they change places. {_FORM}")
    if not (on_grid := places >= 0).any():
        ours, theirs = (
            " and ".join(
                f"{dim} {np.fmin.reduce(own):.10g} to {np.fmax.reduce(own):.10g}"
                for dim, own in zip(lines, each, strict=True)
            )
            for each in (lines.values(), numbers)
        )
        raise location.error(f"none of its rows is in the cube. It has {theirs}, and the cube {ours}.")

    times = _times(table, picks, origin, span, notes)
    if not (kept := on_grid & span.holds(times)).any():
        some = next((cell for cell in np.array(picks.cells)[on_grid] if not is_missing(cell)), "empty")
        raise location.error(
            f"none of its times lies within the traces, which run {times_run}. Its first is {some}. "
            "If that is in another unit, name the column with it, as in time_ms."
        )
    for left, where in (
        (~on_grid & ~blank, "no place in the cube"),
        (on_grid & ~kept, "no time within the traces"),
    ):
        notes += [f"Left out of the horizon: {counted(int(left.sum()), 'row')} with {where}."] * bool(
            left.any()
        )
    found = np.full([own.size for own in lines.values()], None, times.dtype)
    found.flat[places[kept]] = times[kept]
    for row in np.flatnonzero(kept & (found.flat[places] != times))[:1]:
        raise picks.error(int(row), "is one of two times for the same place. Give one horizon in each file.")
    return found, notes


def _columns(table: Table, dims: list[str]) -> tuple[list[int], bool]:
    """Those of the two labels and the time, and whether the labels' were told by their names."""
    first = table.sample[0][1]
    filled = [
        column
        for column in range(table.width)
        if any(
            is_value(cell) or _WITH_UNIT.fullmatch(cell)
            for _, row in table.sample
            for cell in row[column:][:1]
        )
    ]

    def called(column: int) -> list[str]:
        # In Charisma's form each row has the names: INLINE : 100 XLINE : 300 and then x, y and time.
        before = [cell for cell in first[:column] if cell != ":"][-1:] * (not table.headers)
        return [re.sub(r"[\W\d_]", "", name.lower()) for name in (*table.names(column), *before)]

    found = []
    for (role, pattern), dim in zip(_NAMES.items(), [*dims, "time"], strict=True):
        own = re.compile(pattern + "|" + re.sub(r"[\W\d_]", "", dim.lower()))
        matches = [c for c in range(table.width) if any(name and own.fullmatch(name) for name in called(c))]
        if len(matches := [c for c in matches if c in filled] or matches) > 1:
            raise table.location.error(
                f"several of its columns could be the {role}. Keep one, or rename the others."
            )
        found.append(matches[0] if matches else None)
    left, named = [column for column in filled if column not in found], found[:2] != [None, None]
    if named and not table.headers:
        left = left[-1:]
    if len(left) != found.count(None) and None in found:
        raise table.location.error(
            f"it has {counted(len(filled), 'column')} of numbers, and which is which is not plain. {_FORM}"
        )
    return [left.pop(0) if column is None else column for column in found], named


def _places(lines: Mapping[str, np.ndarray], numbers: list[np.ndarray]) -> np.ndarray:
    """Each row's place in C order of the grid, or -1. Labels are compared in 32 bits, as text rounds them."""
    places, known = np.zeros(numbers[0].size, np.int64), np.ones(numbers[0].size, bool)
    for labels, wanted in zip(lines.values(), numbers, strict=True):
        order, kind = np.argsort(labels), np.float32 if labels.dtype.kind == "f" else np.float64
        own, wanted = labels.astype(kind), wanted.clip(-1e30, 1e30).astype(kind)
        at = order[np.searchsorted(own[order], wanted).clip(0, labels.size - 1)]
        places, known = places * labels.size + at, known & (own[at] == wanted)
    return np.where(known, places, -1)


def _times(table: Table, picks: Column, origin: xr.Variable, span: Span, notes: list[str]) -> np.ndarray:
    if origin.dtype.kind == "M" or any(map(_WITH_UNIT.fullmatch, picks.cells)):
        times = np.full(len(picks.cells), None, span.first.dtype)
        for row, cell in ((row, cell) for row, cell in enumerate(picks.cells) if not is_missing(cell)):
            with suppress(InputError):
                times[row] = time_of(origin, "time", cell)
                continue
            raise picks.error(row, f"is not a time such as {span.first}. Mend it, or leave the cell empty.")
        return times
    numbers = picks.numbers(table.mark)
    if span.unit != "s":
        return numbers
    words = [word for name in table.names(picks.number) for word in re.findall(r"[^\W\d_]+", name.lower())]
    if {"depth", *METRES} & set(words):
        raise table.location.error(f"its column {picks.name!r} is a depth, and the traces are in time.")
    if stated := [SECONDS[word] for word in words if SECONDS.get(word, 2) <= 1]:
        return numbers * stated[0]

    def held(unit: str) -> int:
        times = numbers * SECONDS[unit]
        least = 0 if unit == "s" else _FEWEST_SAMPLES * span.interval  # and 0 may stand for no pick
        return int((span.holds(times) & (abs(times) > least)).sum())

    if (unit := max(_UNITS, key=held)) != "s":
        notes.append(f"The horizon's times are taken to be in {unit}.")
    return numbers * SECONDS[unit]
