"""Noticing a stored chunk that has gone missing. It reads as NaN or 0, which would pass for no chirps."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from chirpflow.core.lazy import Columns
from chirpflow.core.variables import POLARISATION, VARIABLES
from chirpflow.errors import RunError
from chirpflow.kernels.result import Status

if TYPE_CHECKING:
    from chirpflow.results.fitted import Fitted

_OF_TRACES = {"fit_status", "fit_snr", "own_start", "own_stop"}


def can_tell(fitted: "Fitted", name: str) -> bool:
    """Whether a variable's values show that it is damaged. Some may be NaN for a chirp that is whole."""
    declared = VARIABLES.get(name)
    may_be_nan = name.endswith("_error") or name in (*POLARISATION, "chirp_true_frequency")
    return name in _OF_TRACES or bool(declared and declared.dims == fitted.slot_dims and not may_be_nan)


def check_whole(fitted: "Fitted", table: Columns, rows: np.ndarray) -> None:
    """Refuse what was read of some rows if it cannot be what a run wrote."""
    absent = fitted.finished & (table["fit_status"] == Status.NOT_COMPUTED)
    for name, wrong in (("fit_status", absent), *_damaged(fitted, table), *fitted.own_damage(table)):
        if wrong.any():
            fault = "is missing" if name == "fit_status" else f"does not match {fitted.counter}"
            raise RunError(
                f"{fitted.name} is damaged: {name} {fault} in "
                f"{fitted.describe(int(rows[wrong][0])) or 'its trace'}. `chirpflow verify` says more."
            )


def _damaged(fitted: "Fitted", table: Columns) -> Iterator[tuple[str, np.ndarray]]:
    """For each variable that can tell, the rows whose values cannot be those that a run wrote."""
    counts, computed = table[fitted.counter], table["fit_status"] != Status.NOT_COMPUTED
    # A dead trace has no SNR, though it may hold its neighbours' events.
    live = computed & ~np.isin(table["fit_status"], (Status.EMPTY_TRACE, Status.MISSING_SAMPLES))
    for name, values in table.items():
        if name == "fit_status" or values.dtype.kind == "b" or not can_tell(fitted, name):
            continue
        if name in fitted.needs(fitted.ds) and values.ndim > 1 and values.dtype.kind == "f":
            yield name, computed & (np.isfinite(values).sum(axis=1) != counts)
        else:
            blank = values == 0 if name == "chirp_level" else np.isnan(values)
            lost = live & (counts > 0) & blank.reshape(counts.size, -1).all(axis=1)
            # A date that is centuries away is NaT too, but hardly in every trace.
            yield name, lost & (values.dtype.kind not in "mM" or lost.sum() > 1)
