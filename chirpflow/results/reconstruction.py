"""The fit or the residual, written as a recording that other tools read."""

import logging
from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import Any

import xarray as xr

from chirpflow.core.conditioning import RANGE_ATTRS
from chirpflow.core.internals import core_count
from chirpflow.core.origin import axis_start
from chirpflow.engine.workers import in_order
from chirpflow.errors import WorkflowError
from chirpflow.io.encoding import encode_attributes
from chirpflow.io.formats import WRITERS
from chirpflow.io.recording import Recording
from chirpflow.io.span import Moment
from chirpflow.messages import SIGNATURE
from chirpflow.results.choice import Choice, Quantity
from chirpflow.results.drafts import drafting, suffix_of
from chirpflow.results.fitted import Fitted
from chirpflow.results.opening import AnyPath, AnyResult, open_fit
from chirpflow.results.originals import InputTraces
from chirpflow.results.records import FittedRecords

log = logging.getLogger(__name__)


def write_reconstruction(
    result: AnyResult,
    output: AnyPath,
    *,
    residual: bool = False,
    trend: bool = False,
    select: Mapping[str, Any] | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    min_frequency: Quantity = None,
    max_frequency: Quantity = None,
    min_energy: Quantity = None,
    max_energy: Quantity = None,
    input: AnyPath | None = None,
    overwrite: bool = False,
    workers: int | None = None,
) -> None:
    """Write the sum of the chirps, or what they leave of the signal, as a recording.

    Windows are joined into their records, and the samples are written a piece at a time. The limits choose
    chirps and include both ends. They do not cut the record.

    Parameters
    ----------
    result
        A finished result: its path, the workflow file that makes it, or a Dataset.
    output
        The file or store to make. It ends in .zarr, .nc, .mseed, .miniseed, .wav, .sgy or .segy.
    residual
        Write the signal, as it was fitted, less the chosen chirps. Only this needs the signal.
    trend
        Add to the fit what `detrend` removed.
    select
        Only the traces with these labels: `{"channel": "EHZ"}`, a list, or a slice with both ends included.
    start, end
        Limits on `chirp_time`: seconds, text such as "40ms", or dates if the axis has dates.
    min_frequency, max_frequency
        Limits on `chirp_frequency`: Hz, or text such as "400MHz".
    min_energy, max_energy
        Limits on `chirp_energy`.
    input
        Where the recording is now, if it has moved. It gives the residual its signal, and SEG-Y its headers.
    overwrite
        Replace the output if it exists. The input and results are never replaced.
    workers
        The cores to use. By default, all.

    Raises
    ------
    InputError
        If the format cannot hold these traces, or the residual's signal is gone.
    RunError
        If the run is unfinished, or the output cannot be written.
    WorkflowError
        If the output may not be written, or both `residual` and `trend` are set.
    """
    write = WRITERS[suffix_of(output, WRITERS)]
    if workers is not None and (
        isinstance(workers, bool) or not isinstance(workers, Integral) or workers < 1
    ):
        raise WorkflowError(f"`workers` must be a whole number above 0, not {workers!r}.")
    if residual and trend:
        raise WorkflowError(
            "`trend` belongs to the fit, and cannot go with `residual`: the fit with its trend and the "
            "residual add up to the signal."
        )
    with open_fit(result, input=input) as whole:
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
        if not fitted.provenance.ledger:
            fitted.require_complete()
        what = "residual" if residual else "fit with its trend" if trend else "fit"
        chosen = _listed("traces", select) + _listed("chirps", choice.given())
        records = FittedRecords(fitted, choice, trend=trend)
        with drafting(output, [fitted], overwrite=overwrite, data=True) as draft:
            # Found before there is a draft, which may lie in the input's folder.
            from_input = residual and not records.signals.is_stored
            recording = Recording(
                name=fitted.name,
                what=what,
                description=f"the {what} of {fitted.name}{chosen}; {SIGNATURE}",
                records=records,
                origin=fitted.chirps.origin,
                coords=_coordinates(records),
                signal_attrs=_signal_attributes(fitted, what),
                attrs=fitted.ds.attrs,
                samples=records.residual if residual else records.fit,
                map=partial(in_order, workers=workers or core_count()),
                originals=partial(InputTraces, records, checked=from_input),
            )
            write(recording, draft)
        if choice.given() and not _keeps_any(fitted, choice):
            left = "the whole signal" if residual else "only the trend" if trend else "all zeros"
            log.warning("No chirp is within the limits, so the output is %s.", left)


def _signal_attributes(fitted: Fitted, what: str) -> dict[str, Any]:
    kept = fitted.ds.variables.get("signal")
    attrs = encode_attributes(kept) if kept is not None else {}
    long_name = " of ".join(map(str, filter(None, [what, attrs.get("long_name")])))
    # A new run must not take the steps of this one for its own.
    attrs = {name: value for name, value in attrs.items() if name not in ("conditioning", *RANGE_ATTRS)}
    return attrs | {"long_name": long_name, "units": fitted.lineage.units}


def _listed(noun: str, conditions: Mapping[str, Any] | None) -> str:
    text = ", ".join(f"{name}={value}" for name, value in (conditions or {}).items())
    return text and f", {noun} with {text}"


def _keeps_any(fitted: Fitted, choice: Choice) -> bool:
    names = ["chirp_alpha", *choice.names]
    return any(choice.keeps(fitted.read(rows, names)).any() for rows in fitted.batches())


def _coordinates(records: FittedRecords) -> dict[str, xr.Variable]:
    fitted, found = records.fitted, dict(records.labels)
    for dim, places in fitted.places.items():  # or nothing would say which traces were selected
        if dim in records.sizes and dim not in found:
            found[dim] = xr.Variable(dim, places)
    origin = found.pop("time_origin").copy(deep=False)
    origin.attrs = dict(fitted.chirps.origin.attrs)
    if origin.ndim or origin.values != axis_start(origin):  # or else it only repeats the axis
        found["time_origin"] = origin
    return found | records.time_coords()
