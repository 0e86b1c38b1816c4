"""`export`: a table with a row for each chirp."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from chirpflow.core.chirps import PARAMETER_NAMES
from chirpflow.core.clock import widen
from chirpflow.core.variables import names_of
from chirpflow.errors import InputError
from chirpflow.io.formats.csv.write import column, field, write_table
from chirpflow.io.span import Moment
from chirpflow.results.choice import Choice, Quantity
from chirpflow.results.drafts import drafting, suffix_of
from chirpflow.results.fitted import Fitted
from chirpflow.results.opening import AnyPath, AnyResult, open_fit

log = logging.getLogger(__name__)

_SPAN = ["own_start", "own_stop"]


def export(
    result: AnyResult,
    table: AnyPath,
    *,
    select: Mapping[str, Any] | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    min_frequency: Quantity = None,
    max_frequency: Quantity = None,
    min_energy: Quantity = None,
    max_energy: Quantity = None,
    overwrite: bool = False,
) -> int:
    """Write a table with a row for each chirp.

    A row has its trace's labels, the chirp's number, attributes, parameters and level, and the trace's
    `fit_snr`. An event that two windows have fitted is there once. The signal is not needed, and memory
    does not grow with the result.

    Parameters
    ----------
    result : path or xarray.Dataset
        A result, the workflow file that made it, or a Dataset from `fit`.
    table : path
        The file to write: ``.csv`` or ``.parquet``.
    select : dict, optional
        Only the traces with these labels: each a value, a list, or a slice with both ends included.
    start, end : float, str or date, optional
        Limits on `chirp_time`: dates if the axis has dates, and otherwise seconds or text such as "40ms".
    min_frequency, max_frequency : float or str, optional
        Limits on `chirp_frequency`: Hz, or text such as "400MHz".
    min_energy, max_energy : float, optional
        Limits on `chirp_energy`. Every limit includes its own value.
    overwrite : bool
        Replace `table` if it exists.

    Returns
    -------
    int
        The number of rows, without the header.

    Raises
    ------
    RunError
        If a trace that is asked for has not been fitted yet, or the store is damaged.
    """
    for_csv = suffix_of(table, (".csv", ".parquet")) == ".csv"
    with open_fit(result) as whole:
        fitted = whole.select_complete(select)
        choice = Choice.of(
            fitted.chirps.origin,
            start=start,
            end=end,
            min_frequency=min_frequency,
            max_frequency=max_frequency,
            min_energy=min_energy,
            max_energy=max_energy,
        )
        if fitted.windowed and not fitted.has("chirp_owned"):
            raise InputError(
                f"{fitted.name} has lost `own_start` or `own_stop`, by which windows count an event once."
            )
        with drafting(table, [fitted], overwrite=overwrite, data=True) as draft:
            rows = write_table(
                draft, _schema(fitted, for_csv), _batches(fitted, choice, for_csv), for_csv=for_csv
            )
    if not rows:
        cause = "No chirp matches" if select or choice.given() else "The result has no chirps"
        log.warning("%s, so the table has only its header.", cause)
    return rows


def _names(fitted: Fitted) -> list[str]:
    level = ["chirp_level"] if "chirp_level" in fitted.ds.variables else []
    labels = [name for name in fitted.labels if name not in ("time_origin", "fit_snr")]
    return [*labels, "time_origin", "chirp", *names_of("attributes"), *PARAMETER_NAMES, *level, "fit_snr"]


def _schema(fitted: Fitted, for_csv: bool) -> pa.Schema:
    fields = []
    for name in _names(fitted):
        if name == "chirp":
            dtype, attrs = np.dtype(np.int64), {"units": "1", "long_name": "number of the chirp in its trace"}
        else:
            dtype, attrs = fitted.dtype(name), fitted.attrs(name)
        fields.append(field(name, column(np.empty(0, dtype), for_csv=for_csv), attrs, for_csv=for_csv))
    return pa.schema(fields)


def _batches(fitted: Fitted, choice: Choice, for_csv: bool) -> Iterator[list[pa.Array]]:
    names = _names(fitted)
    spans = _SPAN if fitted.windowed and all(map(fitted.has, _SPAN)) else []
    needed = [*(name for name in names if name != "chirp"), "fit_status", *spans]
    needed += ["chirp_owned"] * fitted.windowed
    for rows in fitted.batches():
        if spans and "chirp_time" in choice.names:
            rows = rows[_may_match(fitted, rows, choice)]
        if not rows.size:
            continue
        table = fitted.read(rows, needed)
        fitted.require_computed(rows, table["fit_status"])
        at, slots = np.nonzero(choice.keeps(table) & table.get("chirp_owned", True))
        if at.size:
            yield [
                pa.array(slots)
                if name == "chirp"
                else column(table[name][at, slots], for_csv=for_csv)
                if table[name].ndim > 1
                else column(table[name], for_csv=for_csv).take(at)
                for name in names
            ]


def _may_match(fitted: Fitted, rows: np.ndarray, choice: Choice) -> np.ndarray:
    """The windows whose own span meets the times that are asked for."""
    table = fitted.read(rows, ["time_origin", "fit_status", *_SPAN])
    fitted.require_computed(rows, table["fit_status"])
    origin, clock = widen(table["time_origin"]), fitted.chirps.clock
    first, last = (choice.comparable(clock.after(origin, table[name])) for name in _SPAN)
    # The open end of a span of dates is NaT, which is neither early nor late.
    early = last < choice.start if choice.start is not None else False
    late = first > choice.end if choice.end is not None else False
    return np.asarray(~(early | late | np.isnan(table["own_start"])))
