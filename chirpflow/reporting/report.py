"""`report`: one page on which to check a run."""

import json
import logging
from contextlib import nullcontext
from itertools import islice
from pathlib import PurePath
from typing import Any

import numpy as np

from chirpflow.core.lineage import conditioning_of
from chirpflow.kernels.result import Status
from chirpflow.messages import counted, duration
from chirpflow.plotting import canvas, excerpt
from chirpflow.plotting.scales import display_unit
from chirpflow.plotting.trace_figure import trace_figure
from chirpflow.progress import muted
from chirpflow.reporting import charts
from chirpflow.reporting.census import Census
from chirpflow.reporting.naming import plot_command
from chirpflow.reporting.page import LONGEST_BLOCK, render, shortened
from chirpflow.results.drafts import drafting, suffix_of
from chirpflow.results.fitted import Fitted
from chirpflow.results.opening import AnyPath, AnyResult, open_fit
from chirpflow.results.provenance import SignalGoneError
from chirpflow.results.signals import Signals

log = logging.getLogger(__name__)

_MEANINGS = {
    Status.NOT_COMPUTED: "The run has not come to it.",
    Status.TARGET_REACHED: "Its SNR reached target_snr.",
    Status.LIMIT_REACHED: "The fit ran out of chirps or levels. More of them may raise its SNR.",
    Status.NOTHING_ABOVE_NOISE: "What is left is noise, or too small to fit.",
    Status.EMPTY_TRACE: "Its samples are constant. It has no chirps and no SNR.",
    Status.MISSING_SAMPLES: "It holds NaN or infinity. It has no chirps and no SNR.",
    Status.DID_NOT_CONVERGE: "Its chirps are kept, and its SNR says how good they are.",
}
_QUANTILES = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}
_MOST_ATTRIBUTES = 200


def report(
    result: AnyResult, page: AnyPath, *, input: AnyPath | None = None, overwrite: bool = False
) -> None:
    """Write one self-contained HTML page on which to check a run, finished or not.

    It has the counts by status, the spread of the SNR, the best, median and worst traces, the distributions
    of the chirps' attributes, the input, the workflow and the versions. If the signal is gone, the page and
    a warning say so, and the traces are drawn from their chirps alone.

    Parameters
    ----------
    result : path or xarray.Dataset
        A result, the workflow file that made it, or a Dataset from `fit`. Compute a lazy fit first, or it
        is run several times.
    page : path
        The file to write: ``.html`` or ``.htm``. An earlier report is replaced.
    input : path, optional
        Where the recording is now, if it has moved.
    overwrite : bool
        Replace `page` even if it is no report.
    """
    suffix_of(page, (".html", ".htm"))
    with (
        open_fit(result, input=input) as fitted,
        drafting(page, [fitted], overwrite=overwrite, data=False) as draft,
    ):
        census = Census(fitted)
        if waiting := census.statuses[Status.NOT_COMPUTED]:
            whole = counted(fitted.count, fitted.unit)
            log.warning("%s is incomplete: %s of %s are not fitted yet.", fitted.name, f"{waiting:,}", whole)
        with canvas.styled():
            parts = _counts(fitted, census) | _snr(fitted, census) | _examples(fitted, census)
            parts |= _chirps(fitted, census) | _origin(fitted)
            given = fitted.provenance.given
            options = [given.input.storage_options, given.output.storage_options] if given else []
            draft.write_text(render(parts, options), encoding="utf-8")


def _counts(fitted: Fitted, census: Census) -> dict[str, Any]:
    ledger = fitted.provenance.ledger
    summary = ledger and ledger.summary()
    return {
        "name": PurePath(fitted.name).name,
        "path": fitted.name if fitted.provenance.output else None,
        "unit": fitted.unit,
        "count": fitted.count,
        "waiting": int(census.statuses[Status.NOT_COMPUTED]),
        "unfinalized": bool(ledger and not fitted.finished),
        "created": ledger and ledger.manifest.created,
        "cpu": summary and duration(summary.cpu_seconds),
        "statuses": [
            (status.name.lower(), int(count), _share(int(count), fitted.count), _MEANINGS[status])
            for status, count in zip(Status, census.statuses, strict=True)
        ],
    }


def _share(part: int, whole: int) -> str:
    """Never 0% for some, or 100% for less than all."""
    percent = 100 * part / whole
    return "<0.1%" if 0 < percent < 0.1 else ">99.9%" if 99.9 < percent < 100 else f"{percent:.1f}%"


def _snr(fitted: Fitted, census: Census) -> dict[str, Any]:
    figures: dict[str, float] = {}
    drawn = []
    if census.best and census.worst:
        between = {name: census.quantile(share) for name, share in _QUANTILES.items()}
        figures = {"worst": census.worst[1], **between, "best": census.best[1]}
        if census.profiles:
            drawn = [charts.snr_histogram(fitted, census)]
            drawn += [charts.snr_profile(fitted, dim, profile) for dim, profile in census.profiles.items()]
    return {
        "rated": census.rated,
        "snr": {name: f"{value:z.1f}" for name, value in figures.items()},
        "snr_charts": list(filter(None, drawn)),
    }


def _examples(fitted: Fitted, census: Census) -> dict[str, Any]:
    """A row that is more than one of the three is drawn once."""
    roles: dict[int, list[str]] = {}
    if census.best and census.worst:
        for role, row in (("best", census.best[0]), ("median", census.median), ("worst", census.worst[0])):
            roles.setdefault(row, []).append(role)
    gone = None
    try:
        signals = Signals(fitted)
        for row in roles:
            signals.read(np.array([row]))
    except SignalGoneError as error:
        log.warning("%s", gone := str(error))
    with muted(excerpt.log) if gone else nullcontext():
        return {"gone": gone, "examples": [_example(fitted, row, named) for row, named in roles.items()]}


def _example(fitted: Fitted, row: int, roles: list[str]) -> dict[str, Any]:
    table = fitted.read(np.array([row]), ["fit_snr", "fit_status"])
    named = f"{', '.join(roles[:-1])} and {roles[-1]}".removeprefix(" and ")
    return {
        "role": f"the only {fitted.unit}" if fitted.count == 1 else named,
        "labels": shortened(fitted.describe(row), 300),
        "snr": f"{table['fit_snr'][0]:z.1f}",
        "status": Status(int(table["fit_status"][0])).name.lower(),
        "figure": trace_figure(fitted, row),
        "command": plot_command(fitted, row, f"{roles[0]}.png"),
    }


def _chirps(fitted: Fitted, census: Census) -> dict[str, Any]:
    chirps = census.sample() if census.once else {}
    return {
        "chirps": census.chirps,
        "once": census.once,
        "owned": fitted.windowed and fitted.has("chirp_owned"),
        "sampled": len(chirps.get("chirp_time", ())),
        "distributions": list(charts.distributions(fitted, census, chirps)) if chirps else [],
    }


def _origin(fitted: Fitted) -> dict[str, Any]:
    """The workflow is the recorded one, which has no storage options."""
    attrs = dict(fitted.ds.attrs)
    recorded = fitted.provenance.recorded("input")
    if isinstance(sizes := recorded.get("sizes"), dict):
        recorded["sizes"] = ", ".join(f"{dim}: {size}" for dim, size in sizes.items())
    source, steps = fitted.lineage, conditioning_of(fitted.attrs("chirp_alpha"))
    extent = "its own length and interval" if source.ragged else counted(int(source.samples), "sample")
    if not source.ragged and source.unit != "sample":
        extent += f", {display_unit(source.interval, source.unit).text(source.interval)} apart"
    described = recorded | {
        f"each {fitted.unit}": extent,
        "units": None if source.units == "1" else source.units,
        "conditioning": json.dumps(steps) if steps else None,
    }
    notes = attrs.pop("input_notes", "")
    own = {k: v for k, v in attrs.items() if k == "chirpflow_history" or not str(k).startswith("chirpflow_")}
    return {
        "input": {name: shortened(value) for name, value in described.items() if value is not None},
        "notes": shortened(notes, LONGEST_BLOCK),
        "attributes": [(shortened(k, 200), shortened(v)) for k, v in islice(own.items(), _MOST_ATTRIBUTES)],
        "more_attributes": max(0, len(own) - _MOST_ATTRIBUTES),
        "workflow": shortened(attrs.get("chirpflow_workflow", ""), LONGEST_BLOCK),
        "swept": fitted.provenance.swept,
        "versions": fitted.provenance.recorded("versions"),
    }
