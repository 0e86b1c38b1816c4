"""A result's records as the writers take them."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.internals import core_count
from chirpflow.core.origin import axis_start
from chirpflow.core.quantities import is_count
from chirpflow.engine.workers import in_order
from chirpflow.errors import WorkflowError
from chirpflow.io.recording import Recording
from chirpflow.messages import SIGNATURE
from chirpflow.results.originals import InputTraces
from chirpflow.results.records import FittedRecords

Map = Callable[..., Iterator[Any]]


def on_workers(workers: int | None) -> Map:
    """As the built-in `map`, on as many cores as a user asks for."""
    if workers is not None and not is_count(workers):
        raise WorkflowError(f"`workers` must be a whole number above 0, not {workers!r}.")
    return partial(in_order, workers=workers or core_count())


def recording_of(
    records: FittedRecords,
    what: str,
    chosen: Mapping[str, Mapping[str, Any] | None],
    samples: Callable[[np.ndarray, int, int], np.ndarray],
    signal_attrs: dict[str, Any],
    map: Map,
    *,
    checked: bool = False,
) -> Recording:
    """`chosen` has the conditions by noun. `checked` says that `samples` reads them from the input anyway."""
    fitted, conditions = records.fitted, ""
    for noun, given in chosen.items():
        if given:
            conditions += f", {noun} with " + ", ".join(f"{name}={value}" for name, value in given.items())
    return Recording(
        name=fitted.name,
        what=what,
        description=f"the {what} of {fitted.name}{conditions}; {SIGNATURE}",
        records=records,
        origin=fitted.origin,
        coords=_coordinates(records),
        signal_attrs=signal_attrs,
        attrs=fitted.ds.attrs,
        samples=samples,
        map=map,
        originals=partial(InputTraces, records, checked=checked),
        grid=fitted.grid if len(fitted.spacings) == 2 else [],
    )


def _coordinates(records: FittedRecords) -> dict[str, xr.Variable]:
    fitted, found = records.fitted, dict(records.labels)
    for dim, places in fitted.places.items():  # or nothing would say which traces were selected
        if dim in records.sizes and dim not in found:
            found[dim] = xr.Variable(dim, places)
    origin = found.pop("time_origin").copy(deep=False)
    origin.attrs = dict(fitted.origin.attrs)
    if origin.ndim or origin.values != axis_start(origin):  # or else it only repeats the axis
        found["time_origin"] = origin
    return found | records.time_coords()
