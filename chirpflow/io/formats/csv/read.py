"""CSV, TSV and other text tables: one column of samples, and the column of their times if there is one."""

import re
from dataclasses import replace

import numpy as np
import xarray as xr

from chirpflow.core.axis import Spacing, unevenness
from chirpflow.core.clock import SECOND, seconds_per
from chirpflow.io.contents import Contents, Request
from chirpflow.io.decoding.pairs import combined, iq_hint, part_names
from chirpflow.io.formats.csv.cells import Column, decimal_mark, is_clock, is_day, is_missing, is_number
from chirpflow.io.formats.csv.rounding import even_step, last_digits
from chirpflow.io.formats.csv.table import Table, encoding_of
from chirpflow.io.location import Location
from chirpflow.messages import listed, nearest

_ROW = "row"  # the `dim` that takes the rows as evenly spaced
_OPEN, _CLOSE = r"(\[\uff08", r")\]\uff09"  # brackets, with those of East Asian keyboards
_TIME_NAME = re.compile(
    r"(?:elapsed[ _]?)?(?:time|times|t|twtt?|timestamp|elapsed)"
    rf"(?:[ _/{_OPEN}]+(?:in )?\w+(?: since .+)?[{_CLOSE}]?)?",
    re.IGNORECASE,
)
_BRACKETED = re.compile(rf"[{_OPEN}](?:in )?(.+)[{_CLOSE}]$")
_LAST_WORD = re.compile(r"(?<![ _]of)[ _/]+([^\W_]+)$", re.IGNORECASE)  # the day of `time_of_day` is no unit
_CLOCKS = ("utc", "gmt", "gps", "unix", "epoch", "local", "relative")  # in brackets, these are no units
_DATE_NAME = re.compile(r"(?:^|[^a-z])dat(?:e|um)|^day$")
_COMPACT_DAY = re.compile(r"[12]\d\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_SERIAL_DAYS = (10_000, 80_000)  # 1927 to 2119, as a spreadsheet counts
_LATEST_EPOCH = 1e11  # seconds since 1970; a larger timestamp counts something finer


def is_csv(location: Location, head: bytes) -> bool:
    """Whether the file is text."""
    return encoding_of(head) is not None


def read_csv(location: Location, request: Request) -> Contents:
    """One column, oldest row first. The text is parsed on opening."""
    if location.path.lower().endswith((".hd", ".rad", ".iprh")):
        raise location.error(
            "it is the header of a radar profile. Name the DT1, RD3 or .iprb file that goes with it."
        )
    table, notes = Table.of(location), list[str]()
    clocks = _time_columns(table, request)
    chosen = _value_columns(table, request, clocks)
    columns = table.columns([*chosen, *clocks], notes)
    samples, timing = columns[0], columns[len(chosen) :]
    values, name = samples.samples(table.mark), request.variable or samples.name
    if len(chosen) == 2:
        values = combined(samples.numbers(table.mark), columns[1].numbers(table.mark))
    attrs = {"long_name": " + j ".join(column.name for column in columns[: len(chosen)])}
    if np.isnan(values).all():
        raise location.error(f"its column {name!r} holds no numbers.")
    dim = request.dim or "time"
    if not timing:
        if len(set(np.diff(samples.lines).tolist())) > 1:
            notes.append(
                "Blank lines or comments among its rows are passed over. To mark a missing sample, write NaN."
            )
        if (missing := np.isnan(values)).any():
            notes.append(f"{_rows(samples, missing)} no value, and stay as gaps (NaN).")
        return Contents({name: xr.Variable(dim, values, attrs)}, notes=notes)

    # A row with neither a time nor a value is as good as blank.
    filled = [
        row for row, cell in enumerate(timing[0].cells) if not (is_missing(cell) and np.isnan(values[row]))
    ]
    if len(filled) < len(values):
        notes.append(f"{_rows(samples, ~np.isin(np.arange(len(values)), filled))} nothing, and are dropped.")
        samples, *timing = (_some(column, filled) for column in (samples, *timing))
        values = values[filled]
    times, units = _times(table, timing, notes)
    if is_strict := not (request.sample_interval or dim == _ROW):
        times = _unrounded(timing, times, units, table.mark, notes)
    order = _rising(timing[0], times, strictly=is_strict)
    if (missing := np.isnan(values)).any():
        if dim != _ROW and not _is_daily(times) and (_is_even(times) or request.sample_interval):
            notes.append(f"{_rows(samples, missing)} no value, and stay as gaps (NaN).")
        else:
            notes.append(f"{_rows(samples, missing)} no value, and are dropped.")
            times, values = times[~missing], values[~missing]
    times, values = times[order], values[order]

    variables = {}
    if dim != _ROW:
        variables[dim] = xr.Variable(dim, times, units)
        if not request.sample_interval and not _is_even(times):
            notes.append(
                "Its times are not evenly spaced. To take the rows as even all the same, as for trading "
                "days, set `dim: row`."
            )
    if dim == _ROW or (request.sample_interval and times.dtype.kind == "M"):
        label = "date" if times.dtype.kind == "M" else "source_time"
        variables[label], attrs["coordinates"] = xr.Variable(dim, times, units), label
    if name in variables:
        raise location.error(
            f"the samples' column cannot be called {name!r}. Choose it as column_{chosen[0] + 1}."
        )
    return Contents({**variables, name: xr.Variable(dim, values, attrs)}, notes=notes)


def _rows(column: Column, which: np.ndarray) -> str:
    lines = [column.lines[row] for row in np.flatnonzero(which).tolist()]
    shown = ", ".join(map(str, lines[:5])) + ", ..." * (len(lines) > 5)
    return f"{len(lines):,} of its rows (line {shown}) have"


def _some(column: Column, rows: list[int]) -> Column:
    return replace(column, cells=[column.cells[i] for i in rows], lines=[column.lines[i] for i in rows])


def _first_cell(table: Table, column: int) -> str:
    cells = (row[column] for _, row in table.sample if column < len(row))
    return next((cell for cell in cells if is_number(cell) or is_day(cell) or is_clock(cell)), "")


def _named(table: Table, key: str, wanted: str) -> int:
    """The column of this name, in this case if possible."""
    for fold in (str, str.casefold):
        spelled = fold(wanted.strip("<> "))
        found = [
            i
            for i in range(table.width)
            if spelled in map(fold, [*table.names(i), " ".join(table.names(i)[:2])])
        ]
        if len(found) == 1:
            return found[0]
        if found:
            raise table.location.error(
                f"several columns are called {wanted!r}. Set `{key}` to one of: "
                f"{listed(table.names(i)[-1] for i in found)}."
            )
    names = [table.names(i)[0] for i in range(table.width)]
    raise table.location.error(
        f"there is no column {wanted!r}.{nearest(wanted, names)} It has: {listed(names)}."
    )


def _is_named_time(table: Table, column: int) -> bool:
    names = table.names(column)
    is_unit = column == 0 and len(names[0]) > 1 and seconds_per(names[0]) is not None
    return is_unit or any(map(_TIME_NAME.fullmatch, names))


def _unit(table: Table, column: int) -> str:
    """The unit that the header gives a column, or "". Only one in brackets may be other than time."""
    names = table.names(column)
    own = next(filter(_TIME_NAME.fullmatch, names), names[0])
    bracketed, last = (match[1] if (match := form.search(own)) else "" for form in (_BRACKETED, _LAST_WORD))
    others = (name.strip("()[]") for name in names if name != own)  # a row of units
    # Alone, `d` or `h` is only a name.
    for unit in (bracketed, last, *others, own if len(own) > 1 else ""):
        if seconds_per(unit):
            return unit.lower() if unit.isalpha() else unit
    return "" if bracketed.lower() in _CLOCKS else bracketed


def _has_days(table: Table, column: int) -> bool:
    cell = _first_cell(table, column)
    if not _COMPACT_DAY.fullmatch(cell):
        return is_day(cell)
    if any(_DATE_NAME.search(name.lower()) for name in table.names(column)):
        return True
    is_first = column == table.value_columns[0] and len(table.value_columns) > 1
    return is_first and all(
        _COMPACT_DAY.fullmatch(row[column]) for _, row in table.sample if len(row) > column
    )


def _time_columns(table: Table, request: Request) -> list[int]:
    """None, one, or a date and a time of day."""
    wanted = None if request.variable is None else _named(table, "variable", request.variable)
    columns = [i for i in table.value_columns if i != wanted]
    days = [i for i in columns if _has_days(table, i)]
    others = [i for i in columns if i not in days]
    clocks = [i for i in others if is_clock(_first_cell(table, i))]
    clocks += [i for i in others if _is_named_time(table, i) and i not in clocks]
    if request.dim not in (None, "time", _ROW):
        chosen = _named(table, "dim", str(request.dim))
        if chosen not in days:
            return [chosen]
        days = [chosen]
    if len(days) > 1:
        names = listed(table.names(i)[0] for i in days)
        raise table.location.error(f"several columns hold dates. Set `dim` to one of: {names}.")
    if days:
        beside = [i for i in clocks if re.fullmatch(r"\d{6}|.*:.*", _first_cell(table, i))]
        return [*days, *beside[:1]] if ":" not in _first_cell(table, days[0]) else days
    if not clocks and not request.sample_interval and request.dim != _ROW:
        _refuse_unread_times(table, [i for i in range(table.width) if i != wanted])
    return clocks[:1]


def _refuse_unread_times(table: Table, columns: list[int]) -> None:
    """A column that is called a date or a time must not be passed over for the way it is written."""
    line, cells = table.sample[0]
    for i in columns:
        if any(_DATE_NAME.search(name.lower()) for name in table.names(i)):
            cause = "is not a date that can be read. Write the dates as 2008-08-29"
        elif _is_named_time(table, i):
            cause = "is not a time that can be read. Write plain numbers, with their unit in the header"
        else:
            continue
        column = Column(table.location, i, table.names(i)[0], cells[i : i + 1] or [""], [line])
        raise column.error(0, f"{cause}, or set `dim: row`.")


def _value_columns(table: Table, request: Request, clocks: list[int]) -> list[int]:
    """That of the samples, or those of I and Q."""
    if request.variable is not None:
        return [_named(table, "variable", request.variable)]
    numeric = [i for i in table.value_columns if i not in clocks and is_number(_first_cell(table, i))]
    if table.headers and len(numeric) > 1 and table.names(0)[0].lower() in ("column_1", "index"):
        numeric = [i for i in numeric if i]  # the row numbers that pandas and R write
    by_name = {table.names(i)[0]: i for i in numeric}
    if request.iq and ((parts := part_names(by_name)) or len(numeric) == 2):
        return [by_name[name] for name in parts] if parts else numeric
    called = [i for i in numeric if table.names(i)[0] == "signal"]
    if len(called or numeric) == 1:
        return called or numeric
    if not numeric:
        raise table.location.error("it has times, and no column of samples.")
    names = listed(table.names(i)[0] for i in numeric)
    raise table.location.error(
        (
            f"several columns could be I and Q: {names}. Name two of them I and Q."
            if request.iq
            else f"several columns could be the signal. Set `variable` to one of: {names}.{iq_hint(by_name)}"
        )
        + ("" if clocks else " If one holds the times, set `dim` to it.")
    )


def _times(table: Table, timing: list[Column], notes: list[str]) -> tuple[np.ndarray, dict[str, str]]:
    column = timing[0]
    if len(timing) == 2:
        cells = [f"{day} {clock}" for day, clock in zip(column.cells, timing[1].cells, strict=True)]
        return replace(column, cells=cells).dates(), {}
    if _has_days(table, column.number):
        return column.dates(), {}
    if is_clock(column.cells[0]):
        return column.seconds(), {"units": "s"}
    times = column.numbers(table.mark)
    for row in np.flatnonzero(np.isnan(times))[:1]:
        raise column.error(int(row), "gives no time for its sample. Mend or remove the row.")
    unit = _unit(table, column.number)
    if not unit and abs(times[0]) > _LATEST_EPOCH:
        raise column.error(0, "is too large to be seconds. Put its unit in the header, as in `time (ms)`.")
    if not unit and "timestamp" in column.name.lower() and _SERIAL_DAYS[0] < times[0] < _SERIAL_DAYS[1]:
        raise column.error(
            0, "may be a spreadsheet's count of days. Save it as a date, or name its unit, as in `time (s)`."
        )
    if not unit and not (times[0] == 0 and column.name.lower() in ("time", "t")):
        notes.append(f"The column {column.name!r} names no unit, and is taken as seconds.")
    return times, {"units": unit or "s"}


def _unrounded(
    timing: list[Column], times: np.ndarray, units: dict[str, str], mark: str | None, notes: list[str]
) -> np.ndarray:
    """The even times that these were rounded from, if there are such. Otherwise these."""
    order = _rising(timing[0], times, strictly=False)
    if _is_even(times) or _is_daily(times):
        return times
    dated, rising, cells = times.dtype.kind == "M", times[order], timing[-1].cells[order]
    if dated and ":" not in cells[0]:
        return times
    elapsed = (rising - rising[0]) / (SECOND if dated else 1)
    digit, unit = last_digits(cells, decimal_mark(cells) or mark), units.get("units", "s")
    # Whole seconds or days that never repeat are more likely exact, with a regular break.
    is_whole = digit.min() * (seconds_per(unit) or 1) >= 1 and np.all(np.diff(elapsed))
    if is_whole or (step := even_step(elapsed, digit)) is None:
        return times
    notes.append(f"Its times are even but for their rounding, and are taken as {step:.9g} {unit} apart.")
    spacing = Spacing(np.asarray(rising[0]), step * (1e9 if dated else 1))
    return spacing.times(np.arange(times.size))[order]


def _rising(column: Column, times: np.ndarray, *, strictly: bool) -> slice:
    """The order that puts the oldest row first."""
    steps = np.diff(times).astype(float)
    direction = -1 if np.sum(steps < 0) > np.sum(steps > 0) else 1
    # Times that were stamped coarsely may repeat, but a day that does is a duplicate.
    for row in np.flatnonzero((direction * steps < 0) | ((steps == 0) & (strictly or _is_daily(times))))[:1]:
        fault = "repeats the time before it" if steps[row] == 0 else "is out of order"
        other = ", or set `sample_interval`" * bool(steps[row] == 0 and not _is_daily(times))
        raise column.error(int(row) + 1, f"{fault}. Sort the rows by time, with one row for each{other}.")
    return slice(None, None, direction)


def _is_daily(times: np.ndarray) -> bool:
    return times.dtype.kind == "M" and bool(np.all(times == times.astype("M8[D]")))


def _is_even(times: np.ndarray) -> bool:
    return unevenness(xr.Variable("time", times)) is None
