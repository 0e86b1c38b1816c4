"""The fit or the residual, written as a recording that other tools read."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from chirpflow.core.conditioning import RANGE_ATTRS
from chirpflow.errors import WorkflowError
from chirpflow.io.encoding import encode_attributes
from chirpflow.io.formats import WRITERS
from chirpflow.io.span import Moment
from chirpflow.results.choice import Quantity
from chirpflow.results.drafts import drafting, suffix_of
from chirpflow.results.fitted import Fitted
from chirpflow.results.opening import AnyPath, AnyResult, open_fit
from chirpflow.results.recording import on_workers, recording_of
from chirpflow.results.records import FittedRecords

log = logging.getLogger(__name__)


def write_reconstruction(
    result: AnyResult,
    output: AnyPath,
    *,
    residual: bool = False,
    trend: bool = False,
    fill: bool = False,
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
    input: AnyPath | None = None,
    overwrite: bool = False,
    workers: int | None = None,
) -> None:
    """Write the sum of the chirps or events, or what they leave of the signal, as a recording.

    Windows are joined into their records, and the samples are written a piece at a time. The limits choose
    chirps or events, and include both ends. They do not cut the record. See docs/reconstructing.md.

    Parameters
    ----------
    result : path or xarray.Dataset
        A finished result: its path, the workflow file that makes it, or a Dataset.
    output : path
        The file or store to make. It ends in .zarr, .nc, .csv, .sigmf, .wav, .mseed, .miniseed, .sgy or
        .segy. miniSEED and SEG-Y cannot hold complex samples.
    residual : bool
        Write the signal, as it was fitted, less the chosen chirps or events. Only this needs the signal.
    trend : bool
        Add to the fit what `detrend` removed.
    fill : bool
        Give a trace that is constant or has missing samples the events of its neighbours.
    select : dict, optional
        Only the traces with these labels: `{"channel": "EHZ"}`, a list, or a slice with both ends included.
    start, end : float or str or date, optional
        Limits on `chirp_time` or `event_time`: seconds, text such as "40ms", or dates if the axis has dates.
    min_frequency, max_frequency : float or str, optional
        Limits on `chirp_frequency` or `event_frequency`: Hz, or text such as "400MHz".
    min_energy, max_energy : float, optional
        Limits on `chirp_energy` or `event_energy`.
    min_dip, max_dip : float or str, optional
        Limits on the size of `event_dip`, whatever its sign: in its own unit, or text such as "2ms/m".
    min_support, max_support : float, optional
        Limits on `chirp_support`, from 0 to 1. They need the step `uncertainty`.
    input : path, optional
        Where the recording is now, if it has moved. It gives the residual its signal, and SEG-Y its headers.
    overwrite : bool
        Replace the output if it exists. The input and results are never replaced.
    workers : int, optional
        How many cores to use. By default, all.

    Returns
    -------
    None
        The recording is only written.

    Raises
    ------
    InputError
        If the format cannot hold these traces, or the residual's signal is gone.
    RunError
        If the run is unfinished, or the output cannot be written.
    WorkflowError
        If the output may not be written, or `residual` is set with `trend` or `fill`.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import chirpflow
    >>> t = np.arange(256) / 100
    >>> wave = np.exp(-((t - 1) ** 2) / 0.02) * np.cos(2 * np.pi * 20 * t)
    >>> ds = xr.Dataset({"signal": ("time", wave)}, {"time": ("time", t, {"units": "s"})})
    >>> chirpflow.write_reconstruction(chirpflow.fit(ds), "fit.zarr")
    >>> bool(abs(chirpflow.open_signals("fit.zarr").signal - wave).max() < 0.001)
    True
    """
    write = WRITERS[suffix_of(output, WRITERS)]
    mapped = on_workers(workers)
    if residual and trend:
        raise WorkflowError(
            "`trend` belongs to the fit, and cannot go with `residual`: the fit with its trend and the "
            "residual add up to the signal."
        )
    if residual and fill:
        raise WorkflowError(
            "`fill` cannot go with `residual`: a trace that is filled has no signal to leave."
        )
    with open_fit(result, input=input) as whole:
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
        if not fitted.provenance.ledger:
            fitted.require_complete()
        what = "residual" if residual else "fit with its trend" if trend else "fit"
        records = FittedRecords(fitted, choice, trend=trend, fill=fill)
        with drafting(output, [fitted], overwrite=overwrite, data=True) as draft:
            # Found before there is a draft, which may lie in the input's folder.
            from_input = residual and not records.signals.is_stored
            samples, attrs = records.residual if residual else records.fit, _signal_attributes(fitted, what)
            chosen = {"traces": select, f"{fitted.noun}s": choice.given()}
            recording = recording_of(records, what, chosen, samples, attrs, mapped, checked=from_input)
            write(recording, draft)
        if choice.given() and not _keeps_any(records):
            left = "the whole signal" if residual else "only the trend" if trend else "all zeros"
            log.warning("No %s is within the limits, so the output is %s.", fitted.noun, left)


def _signal_attributes(fitted: Fitted, what: str) -> dict[str, Any]:
    kept = fitted.ds.variables.get("signal")
    attrs = encode_attributes(kept) if kept is not None else {}
    long_name = " of ".join(map(str, filter(None, [what, attrs.get("long_name")])))
    # A new run must not take the steps of this one for its own.
    attrs = {name: value for name, value in attrs.items() if name not in ("conditioning", *RANGE_ATTRS)}
    return attrs | {"long_name": long_name, "units": fitted.lineage.units}


def _keeps_any(records: FittedRecords) -> bool:
    return any(
        records.mapper(lambda chirps: np.isfinite(chirps["chirp_alpha"]).sum(axis=1), rows).any()
        for rows in records.fitted.batches()
    )
