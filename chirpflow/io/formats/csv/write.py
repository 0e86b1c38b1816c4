"""Columns of any type as CSV or Parquet, a batch at a time, and a recording as such columns."""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

from chirpflow.core.clock import Clock, sample_times
from chirpflow.core.lazy import unravel
from chirpflow.core.variables import CODES
from chirpflow.io.recording import Recording

# The places at which a spreadsheet may begin a cell, if a formula's first character comes next. One that
# splits at semicolons or tabs heeds no quote that opened after a comma, so a line break begins a cell too.
_FORMULA = re.compile(
    r"""(?:^|(?<=[;\t\r\n]))(?=[\s\0-\x1f\u200b\ufeff"]*?[-+=@\t\r\uff0b\uff0d\uff1d\uff20])"""
)
_DECIMALS = {"s": 0, "ms": 3, "us": 6, "ns": 9}
_NOTES = ("units", "calendar", "long_name")
_NAMING = (*CODES, "cdp")
# Parquet keeps a description of every row group in memory, so small batches are gathered.
_GROUP_ROWS = 2**16


def defused(text: str) -> str:
    """The text with an apostrophe wherever a spreadsheet would see a formula begin.

    >>> print(defused("=A1"), defused(" -x"), defused("a-b;@c"))
    '=A1 ' -x a-b;'@c
    """
    return _FORMULA.sub("'", text)


def as_text(value: Any) -> str | None:
    """A label as valid Unicode, or None if it is missing."""
    if pd.isna(value) is True:
        return None
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    text = value.isoformat() if hasattr(value, "isoformat") else str(value)
    return str(text).encode(errors="backslashreplace").decode()


def column(values: np.ndarray, *, for_csv: bool) -> pa.Array:
    """Its type depends on the dtype alone, so all batches agree."""
    kind = values.dtype.kind
    if kind not in "biufmM":
        texts = map(as_text, values.tolist())
        return pa.array([defused(text) if text and for_csv else text for text in texts], pa.large_string())
    if kind == "f" and (for_csv or values.dtype.itemsize != 4):
        # The shortest digits of a float32 are another number to a reader that takes them for a float64.
        values = values.astype(np.float64, copy=False)
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if for_csv and kind == "M":
        return pa.array(np.datetime_as_string(values).astype(object), pa.string(), mask=np.isnat(values))
    if for_csv and kind == "m":
        ticks = pa.array(values.view(np.int64), mask=np.isnat(values)).cast(pa.decimal128(38))
        return ticks.view(pa.decimal128(38, _DECIMALS[np.datetime_data(values.dtype)[0]]))
    return pa.array(values, from_pandas=for_csv)


def field(name: str, like: pa.Array, attrs: Mapping[str, Any], *, for_csv: bool) -> pa.Field:
    header = as_text(name) or ""
    notes = {key: text for key in _NOTES if (text := as_text(attrs.get(key)))}
    return pa.field(defused(header) if for_csv else header, like.type, metadata=notes)


def write_table(path: Path, schema: pa.Schema, batches: Iterable[list[pa.Array]], *, for_csv: bool) -> int:
    """Returns the number of rows."""
    # Only labels and counts repeat.
    repeating = [each.name for each in schema if not each.name.startswith("chirp_")] + ["chirp_level"]
    options = {"compression": "zstd", "use_dictionary": repeating}
    written, waiting = 0, []
    with (
        path.open("wb") as file,
        csv.CSVWriter(file, schema) if for_csv else parquet.ParquetWriter(file, schema, **options) as writer,
    ):
        due = _GROUP_ROWS
        for columns in batches:
            waiting.append(pa.record_batch(columns, schema=schema))
            written += waiting[-1].num_rows
            if written >= due:
                writer.write_table(pa.Table.from_batches(waiting))
                due, waiting = written + _GROUP_ROWS, []
        if waiting:
            writer.write_table(pa.Table.from_batches(waiting))
    return written


def write_csv(recording: Recording, path: Path) -> None:
    """A row for each sample: its trace's labels if there are several, its time, and `signal` or I and Q."""
    records, unit = recording.records, Clock.of(recording.origin).unit
    names = [*records.sizes, *(name for name in _NAMING if name in records.labels)] * (records.count > 1)
    dated = recording.origin.dtype.kind == "M"
    time = "time" if dated or unit == "1" else f"time ({unit})"

    def batches() -> Iterator[list[pa.Array]]:
        for numbers, start, values in recording.blocks("empty cells", listed=True):
            labels = unravel(numbers, records.sizes) | records.read_labels(numbers, names)
            at, sample = np.nonzero(start + np.arange(values.shape[1]) < records.lengths(numbers)[:, None])
            own = values[at, sample]
            times = sample_times(recording.starts(numbers)[at], records.held(numbers)[2][at], start + sample)
            parts = [own.real, np.where(np.isnan(own), np.nan, own.imag)] if recording.iq else [own]
            named = [column(labels[name], for_csv=True).take(at) for name in dict.fromkeys(names)]
            yield [*named, *(column(each, for_csv=True) for each in (times, *parts))]

    first = next(rest := batches())
    headers = [*dict.fromkeys(names), time, *(["I", "Q"] if recording.iq else ["signal"])]
    schema = pa.schema(field(name, like, {}, for_csv=True) for name, like in zip(headers, first, strict=True))
    write_table(path, schema, chain([first], rest), for_csv=True)
