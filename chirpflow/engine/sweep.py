"""A sweep's folder: one labelled result for each combination, and a table that compares them."""

import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from chirpflow.config.plan import Plan
from chirpflow.errors import WorkflowError
from chirpflow.io.encoding import digest
from chirpflow.store.manifest import Summary
from chirpflow.store.output import Output

TABLE = "sweep.csv"
_FIGURES = ["median_snr_db", "chirps", "chirps_per_trace", "cpu_seconds", "result"]
_SUFFIX = re.compile(r"(\.zarr|\.nc|\.sweep)?/*$", re.IGNORECASE)
_LONGEST_LABEL = 200  # a file's name has at most 255 bytes


def folder_of(path: str) -> str:
    """
    >>> folder_of("line.chirps.zarr")
    'line.chirps.sweep'
    """
    return _SUFFIX.sub(".sweep", path, count=1)


def label(swept: Mapping[str, Any]) -> str:
    """
    >>> label({"fit.method": "l2", "fit.target_snr": None, "spectrum.band": [5, 40.5]})
    'fit.method=l2,fit.target_snr=null,spectrum.band=5_40.5'
    """
    values = (re.sub(r"[^\w.+-]+", "_", json.dumps(value)).strip("_") for value in swept.values())
    text = ",".join(f"{key}={value}" for key, value in zip(swept, values, strict=True))
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 33]}-{digest(text)}"


def placed(plan: Plan, swept: Mapping[str, Any]) -> Plan:
    """A combination's plan, with its own output."""
    path = f"{folder_of(plan.output.path)}/{_name(plan, swept)}"
    return replace(plan, output=plan.output.model_copy(update={"path": path}))


def check_table(plan: Plan) -> None:
    """Refuse to replace a file that only has the table's name."""
    output = folder(plan)
    with output.failing_as("cannot be reached", WorkflowError):
        table = output.folder.read(TABLE)
    if table is not None and not table.partition(b"\n")[0].endswith(",".join(_FIGURES).encode()):
        raise WorkflowError(f"{output.name}/{TABLE} is not a table that chirpflow wrote. Move it away.")


def remove_table(plan: Plan) -> None:
    output = folder(plan)
    with output.writing():
        output.folder.remove(TABLE)


def write_table(plan: Plan, swept: Sequence[Mapping[str, Any]], summaries: Sequence[Summary]) -> str:
    """Write the table as CSV, and return it as text."""
    check_table(plan)
    rows = [[*plan.sweep, *_FIGURES]]
    for values, summary in zip(swept, summaries, strict=True):
        rows.append(
            [
                *(value if isinstance(value, str) else json.dumps(value) for value in values.values()),
                "" if summary.median_snr is None else f"{summary.median_snr:.2f}",
                str(summary.chirps),
                f"{summary.chirps / summary.traces:.2f}",
                f"{summary.cpu_seconds:.3f}",
                _name(plan, values),
            ]
        )
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    output = folder(plan)
    with output.writing():
        output.folder.write(TABLE, text.getvalue().encode())
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)][:-1]
    lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=False)) for row in rows]
    return "\n".join([*lines, f"Results and {TABLE}: {output.name}"])


def _name(plan: Plan, swept: Mapping[str, Any]) -> str:
    return label(swept) + (".nc" if plan.output.path.lower().endswith(".nc") else ".zarr")


def folder(plan: Plan) -> Output:
    return Output(folder_of(plan.output.path), plan.output.storage_options)
