"""When the files of a channel begin, if their own axes do not say: a recorder's all count from 0.

The clues are tried in turn: a date in the header, a count of the earlier samples, a date in the name, and at
last the order of the names.
"""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from chirpflow.core.clock import SECOND
from chirpflow.io.contents import Block
from chirpflow.io.decoding.stated import capture_time
from chirpflow.io.joining.channels import is_date

_DAY = r"(?<!\d)((?:19|20)\d\d)[-_./]?(\d\d)[-_./]?(\d\d)"
_MINUTE = rf"{_DAY}[T_ ./-]?(\d\d)[-_.:]?(\d\d)"
_THREE = r"(\d\d)" * 3
# How names spell a date, and the seconds that its last whole digit counts. The day may be the folder's.
_DATES = {
    re.compile(rf"{spelling}(?!\d)(?!.*/)"): unit
    for spelling, unit in (
        (rf"{_MINUTE}[-_.:]?(\d\d(?:\.\d{{3,9}})?)", 1),
        (rf"(?<!\d){_THREE}[T_-]{_THREE}", 1),
        (rf"(?<=\d\.){_THREE}{_THREE}", 1),  # after a SoundTrap's serial number
        (_MINUTE, 60),
        (r"(?<!\d)(1[2-9]\d{8})", 1),  # seconds since 1970
    )
}
_NUMBER = re.compile(r"([0-9]+)")
_LONGEST_COUNTER = 6  # digits; a longer number is a time, which need not go up in ones


class Piece(NamedTuple):
    """A block of a channel, with what its file says of its place."""

    block: Block
    began: float | np.datetime64  # the first time of its file
    earlier: int | None  # how many samples the files before it hold, if it says so


def placed(pieces: Sequence[Piece], spoilt: Sequence[str]) -> tuple[list[list[Block]], str]:
    """Runs of blocks, each on one clock, and a note on what was assumed. `spoilt` are the bad files."""
    blocks = [piece.block for piece in pieces]
    if isinstance(blocks[0].start, np.datetime64) or len({piece.began for piece in pieces}) > 1:
        return [blocks], ""
    if len({block.location.path for block in blocks}) == 1:
        return [blocks], ""
    if blocks[0].unit == "s" and (dates := _header_dates(blocks)):
        return _by_dates(blocks, dates, spoilt, "headers")
    if len({piece.earlier for piece in pieces}) > 1:
        return [[_moved(block, (earlier or 0) * block.interval) for block, _, earlier in pieces]], ""
    for pattern, unit in _DATES.items():
        if blocks[0].unit == "s" and (dates := _name_dates(pieces, pattern, unit)):
            return _by_dates(blocks, dates, spoilt, "names", unit)
    note = (
        "The files have no start times, so they are joined end to end in the order of their names. "
        "A gap between two of them shows only as a missing number or a bad file."
    )
    return [_end_to_end(run) for run in _runs(blocks, spoilt)], note


def _moved(block: Block, by: float) -> Block:
    return replace(block, start=block.start + by)


def _header_dates(blocks: Sequence[Block]) -> list[np.datetime64]:
    """Of each block's first sample, if all have one."""
    dates = []
    for block in blocks:
        found = [np.unique(np.asarray(label)) for label in block.labels.values() if is_date(label)]
        if len(found) != 1 or found[0].size != 1 or np.isnat(found[0][0]):
            return []
        dates.append(found[0][0].astype("M8[ns]"))
    return dates if len(set(dates)) > 1 else []


def _name_dates(pieces: Sequence[Piece], pattern: re.Pattern[str], unit: int) -> list[np.datetime64]:
    dates: list[Any] = []
    for block, began, _ in pieces:
        found = pattern.search(str(block.location))
        if not found or np.isnat(date := _date(*found.groups())):
            return []
        dates.append(date + np.timedelta64(round((block.start - began) * 1e9), "ns"))
    if len(set(dates)) == 1:  # the parts of one capture may all bear its date
        return []
    # What goes up in ones, as in 20240229_0001, is a counter, unless the files last about that long.
    counts = np.mean(np.diff(np.unique(dates)) == unit * SECOND) >= 0.5
    length = np.median([block.samples * block.interval for block, _, _ in pieces])
    return [] if counts and not unit / 2 <= length <= 3 * unit else dates


def _date(first: str, *rest: str) -> np.datetime64:
    """From a year, month, day and time of day, or from seconds since 1970. NaT if there is no such date."""
    if not rest:
        return np.datetime64(int(first) * 10**9, "ns")
    year = first if len(first) == 4 else f"20{first}"
    try:
        return np.datetime64(f"{year}-{rest[0]}-{rest[1]}T{':'.join(rest[2:])}", "ns")
    except ValueError:
        return np.datetime64("NaT", "ns")


def _by_dates(
    blocks: Sequence[Block], dates: Sequence[np.datetime64], spoilt: Sequence[str], where: str, unit: int = 1
) -> tuple[list[list[Block]], str]:
    """Dates are coarser than samples, so a file that begins within their last digit follows on.

    `unit` is the seconds that the last whole digit counts.
    """
    ticks = np.array(dates).astype(np.int64)
    digit = unit * next(10**power for power in range(9, -1, -1) if not (ticks % 10**power).any()) / 1e9
    first, bad, run, is_assumed = min(dates), set(spoilt), list[Block](), where == "names"
    stated = None
    for at in np.argsort(ticks, kind="stable"):
        block, before = blocks[at], stated
        start = stated = float((dates[at] - first) / SECOND)
        if run and stated == before:  # a copy, unless its samples differ
            start = run[-1].start
        elif run and run[-1].location != block.location and run[-1].location.path not in bad:
            end = run[-1].time_of(run[-1].samples)
            if abs(stated - end) < digit - block.interval / 2:
                start, is_assumed = end, is_assumed or abs(stated - end) > block.interval / 2
        labels = (
            {**block.labels, "capture_time": capture_time(dates[at])} if where == "names" else block.labels
        )
        run.append(replace(block, start=np.float64(start), labels=labels))
    note = (
        f"The files are placed by the dates in their {where}, so a gap of less than {digit:g} s is not seen."
    )
    return [run], note if is_assumed else ""


def _natural(path: str) -> list[str]:
    """A key by which 9 comes before 10."""
    return [part.zfill(30) if at % 2 else part for at, part in enumerate(_NUMBER.split(path))]


def _runs(blocks: Sequence[Block], spoilt: Sequence[str]) -> Iterator[list[Block]]:
    """Files that follow each other by name, with none missing or bad between them."""
    by_file = {path: list(own) for path, own in groupby(blocks, lambda block: block.location.path)}
    suffixes = {PurePosixPath(path).suffix for path in by_file}
    bad = sorted(_natural(path) for path in spoilt if PurePosixPath(path).suffix in suffixes)
    for series in _series(list(by_file)):
        steps = [later - earlier for (earlier, _), (later, _) in pairwise(series)]
        counts_in_ones = min(steps, default=0) == 1 and series[-1][0] < 10**_LONGEST_COUNTER
        run = list(by_file[series[0][1]])
        for step, ((_, before), (_, path)) in zip(steps, pairwise(series), strict=True):
            is_lost = bisect_left(bad, _natural(before)) != bisect_left(bad, _natural(path))
            if is_lost or (counts_in_ones and step > 1):
                yield run
                run = []
            run += by_file[path]
        yield run


def _series(paths: Sequence[str]) -> list[list[tuple[int, str]]]:
    """Paths that differ only in one number, each with it. If there are none, those of each folder."""
    alike = defaultdict(list)
    for path in paths:
        parts = _NUMBER.split(path)
        alike[tuple(parts[::2])].append((parts[1::2], path))
    series: dict[object, list[tuple[int, str]]] = defaultdict(list)
    for text, named in alike.items():
        columns = zip(*(numbers for numbers, _ in named), strict=True)
        # The counter takes the most values. Of two such, it has the more digits, or is the later.
        at = max(((len(set(own)), len(own[0]), at) for at, own in enumerate(columns)), default=(0, 0, 0))[2]
        named.sort(key=lambda each: _natural(each[1]))
        counts = [int(numbers[at]) if numbers else 0 for numbers, _ in named]
        # If it never starts again, the other numbers are a day or its own repeat, and tell no series apart.
        runs_on = all(earlier + 1 == later for earlier, later in pairwise(counts))
        for count, (numbers, path) in zip(counts, named, strict=True):
            series[text, *([] if runs_on else [*numbers[:at], *numbers[at + 1 :]])].append((count, path))
    if len(series) < len(paths):
        return [sorted(own) for own in series.values()]
    series.clear()
    for path in paths:
        series[PurePosixPath(path).parent].append((0, path))
    return list(series.values())


def _end_to_end(run: Sequence[Block]) -> list[Block]:
    moved: list[Block] = []
    for _, blocks in groupby(run, lambda block: block.location.path):
        own = list(blocks)
        by = moved[-1].time_of(moved[-1].samples) - own[0].start if moved else 0.0
        moved += [_moved(block, by) for block in own]
    return moved
