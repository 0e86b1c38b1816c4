"""`export`: a table with a row for each chirp or event."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from chirpflow.errors import InputError
from chirpflow.io.formats.csv.write import column, field, write_table
from chirpflow.io.span import Moment
from chirpflow.results.choice import Choice, Quantity
from chirpflow.results.drafts import drafting, suffix_of
from chirpflow.results.fitted import OWN_SPAN, Fitted
from chirpflow.results.opening import AnyPath, AnyResult, open_fit

log = logging.getLogger(__name__)

_NUMBERS = {"chirp": "number of the chirp in its trace", "repeat": "number of the repeat"}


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
    min_dip: Quantity = None,
    max_dip: Quantity = None,
    min_support: float | None = None,
    max_support: float | None = None,
    overwrite: bool = False,
) -> int:
    """Write a table with a row for each chirp, or for each event of each repeat.

    A row has its trace's labels, the chirp's number, attributes, parameters and level, and the trace's
    `fit_snr`. Then comes what only some fits have, such as a pulse's length, the support and the errors. An
    event's row has the labels of the trace nearest to its centre, its repeat and its variables. What two
    windows or two tiles have fitted is there once. The signal is not needed, and memory does not grow with
    the result. See docs/tables.md.

    Parameters
    ----------
    result : path or xarray.Dataset
        A result, the workflow file that made it, or a Dataset from `fit` or `events`.
    table : path
        The file to write: `.csv` or `.parquet`.
    select : dict, optional
        Only the traces with these labels: each a value, a list, or a slice with both ends included.
    start, end : float or str or date, optional
        Limits on `chirp_time` or `event_time`: dates if the axis has dates, and otherwise seconds or text
        such as "40ms".
    min_frequency, max_frequency : float or str, optional
        Limits on `chirp_frequency` or `event_frequency`: Hz, or text such as "400MHz".
    min_energy, max_energy : float, optional
        Limits on `chirp_energy` or `event_energy`. Every limit includes its own value.
    min_dip, max_dip : float or str, optional
        Limits on the size of `event_dip`, whatever its sign: in its own unit, or text such as "2ms/m".
    min_support, max_support : float, optional
        Limits on `chirp_support`, from 0 to 1. They need the step `uncertainty`.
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

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import xarray as xr
    >>> import chirpflow
    >>> t = np.arange(256) / 100
    >>> wave = np.exp(-((t - 1) ** 2) / 0.02) * np.cos(2 * np.pi * 20 * t)
    >>> ds = xr.Dataset({"signal": ("time", wave)}, {"time": ("time", t, {"units": "s"})})
    >>> chirpflow.export(chirpflow.fit(ds), "chirps.csv", min_frequency=10)
    1
    >>> pd.read_csv("chirps.csv").chirp_frequency.round(1).tolist()
    [20.0]
    """
    for_csv = suffix_of(table, (".csv", ".parquet")) == ".csv"
    with open_fit(result) as whole:
        fitted = whole.select_complete(select)
        choice = fitted.choice(
            start=start,
            end=end,
            min_frequency=min_frequency,
            max_frequency=max_frequency,
            min_energy=min_energy,
            max_energy=max_energy,
            min_dip=min_dip,
            max_dip=max_dip,
            min_support=min_support,
            max_support=max_support,
        )
        if fitted.windowed and not all(map(fitted.has, OWN_SPAN)):
            raise InputError(
                f"{fitted.name} has lost `own_start` or `own_stop`, by which windows count an event once."
            )
        with drafting(table, [fitted], overwrite=overwrite, data=True) as draft:
            rows = write_table(
                draft, _schema(fitted, for_csv), _batches(fitted, choice, for_csv), for_csv=for_csv
            )
    if not rows:
        cause = (
            f"No {fitted.noun} matches" if select or choice.given() else f"The result has no {fitted.noun}s"
        )
        log.warning("%s, so the table has only its header.", cause)
    return rows


def _names(fitted: Fitted) -> list[str]:
    labels = [name for name in fitted.labels if name not in ("time_origin", "fit_snr")]
    return [*labels, "time_origin", *fitted.columns, "fit_snr", *fitted.further]


def _schema(fitted: Fitted, for_csv: bool) -> pa.Schema:
    fields = []
    for name in _names(fitted):
        if name in fitted.slot_dims:
            dtype, attrs = np.dtype(np.int64), {"units": "1", "long_name": _NUMBERS[name]}
        else:
            dtype, attrs = fitted.dtype(name), fitted.attrs(name)
        fields.append(field(name, column(np.empty(0, dtype), for_csv=for_csv), attrs, for_csv=for_csv))
    return pa.schema(fields)


def _batches(fitted: Fitted, choice: Choice, for_csv: bool) -> Iterator[list[pa.Array]]:
    names = _names(fitted)
    labels = [name for name in names if name not in (*fitted.columns, *fitted.further)]
    for rows in fitted.batches():
        listed, table = fitted.listed(rows, labels, choice)
        if listed["at"].size:
            yield [
                column(table[name], for_csv=for_csv).take(listed["at"])
                if name in labels
                else column(listed[name], for_csv=for_csv)
                for name in names
            ]
