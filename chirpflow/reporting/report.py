"""`report`: one page on which to check a run."""

import base64
import json
import logging
import re
import shlex
from contextlib import nullcontext, suppress
from importlib.resources import files
from io import BytesIO
from pathlib import PurePath
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

import chirpflow
from chirpflow.core.lazy import Columns
from chirpflow.core.lineage import conditioning_of
from chirpflow.errors import InputError
from chirpflow.io.faults import condensed
from chirpflow.kernels.result import Status
from chirpflow.messages import SIGNATURE, counted, duration, redact, text_of
from chirpflow.plotting import canvas, excerpt
from chirpflow.plotting.scales import display_unit
from chirpflow.plotting.trace_figure import trace_figure
from chirpflow.progress import muted
from chirpflow.reporting import charts
from chirpflow.reporting.census import Census
from chirpflow.results.choice import WELL_SUPPORTED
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
_MEANINGS_ACROSS = _MEANINGS | {
    Status.TARGET_REACHED: "The SNR of its tile reached target_snr.",
    Status.LIMIT_REACHED: "Its tile ran out of events. A larger per_trace may raise its SNR.",
    Status.EMPTY_TRACE: "Its samples are constant. It took no part, and has no SNR.",
    Status.MISSING_SAMPLES: "It holds NaN or infinity. It took no part, and has no SNR.",
    Status.DID_NOT_CONVERGE: "The events are kept, and its SNR says how good they are.",
}
_QUANTILES = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}
_ELSEWHERE = re.compile(
    r"input_notes|input_faults|chirpflow_(?!history$).*"
)  # attributes that are not listed as such
# To see that labels single a trace out they are all read, which is done for dims up to this size.
_CHECKED_LABELS = 2**22
_LONGEST_LABEL = 300
_MOST_FAULTS = 100
# In characters. A SEG-Y text header, with 3,200 and its line ends, is shown whole.
_LONGEST_TEXT = 4000
_LONGEST_VALUE = 40_000
# Controls, marks that turn the text's direction, and halves of a character.
_UNPRINTABLE = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def report(
    result: AnyResult, page: AnyPath, *, input: AnyPath | None = None, overwrite: bool = False
) -> None:
    """Write one self-contained HTML page on which to check a run, finished or not.

    It has the counts by status, the spread of the SNR, the best, median and worst traces, the distributions
    of the chirps' or events' attributes, the input, the workflow and the versions. If the signal is gone, the
    page and a warning say so, and the traces are drawn from the fit alone. See docs/report.md.

    Parameters
    ----------
    result : path or xarray.Dataset
        A result, the workflow file that made it, or a Dataset from `fit` or `events`. Compute a lazy fit
        first, or it is run several times.
    page : path
        The file to write: `.html` or `.htm`. An earlier report is replaced.
    input : path, optional
        Where the recording is now, if it has moved.
    overwrite : bool
        Replace `page` even if it is not a report.

    Returns
    -------
    None
        The page is only written.

    Examples
    --------
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import xarray as xr
    >>> import chirpflow
    >>> t = np.arange(256) / 100
    >>> wave = np.exp(-((t - 1) ** 2) / 0.02) * np.cos(2 * np.pi * 20 * t)
    >>> ds = xr.Dataset({"signal": ("time", wave)}, {"time": ("time", t, {"units": "s"})})
    >>> chirpflow.report(chirpflow.fit(ds), "wave.html")
    >>> "target_reached" in Path("wave.html").read_text("utf-8")
    True
    """
    suffix_of(page, (".html", ".htm"))
    with (
        open_fit(result, input=input) as fitted,
        drafting(page, [fitted], overwrite=overwrite, data=False) as draft,
    ):
        census = Census(fitted)
        if waiting := census.statuses[Status.NOT_COMPUTED]:
            whole = counted(census.rows, fitted.unit)
            log.warning("%s is incomplete: %s of %s are not fitted yet.", fitted.name, f"{waiting:,}", whole)
        with canvas.styled():
            chirps = census.sample()
            html = _render(
                fitted,
                census=census,
                waiting=int(waiting),
                input=_input(fitted),
                **_faults(fitted),
                snr=_snr(census),
                snr_charts=charts.snr_charts(fitted, census),
                sampled=chirps[f"{fitted.noun}_time"].size,
                distributions=list(charts.distributions(fitted, census, chirps)) if census.distinct else [],
                support=_support(fitted, chirps),
                **_examples(fitted, census),
            )
        draft.write_text(html, encoding="utf-8")


def _share(part: int, whole: int) -> str:
    """Never 0% for some, or 100% for less than all."""
    percent = 100 * part / whole
    return "<0.1%" if 0 < percent < 0.1 else ">99.9%" if 99.9 < percent < 100 else f"{percent:.1f}%"


def _snr(census: Census) -> dict[str, float]:
    if not (census.best and census.worst):
        return {}
    between = {name: census.quantile(share) for name, share in _QUANTILES.items()}
    return {"worst": census.worst[1], **between, "best": census.best[1]}


def _support(fitted: Fitted, chirps: Columns) -> dict[str, Any]:
    if not (support := chirps.get("chirp_support", np.empty(0))).size:
        return {}
    return {
        "limit": WELL_SUPPORTED,
        "sure": int((support >= WELL_SUPPORTED).sum()),
        "charts": list(charts.trust(fitted, chirps)),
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
    columns = fitted.read(np.array([row]), ["fit_snr", "fit_status"])
    named = f"{', '.join(roles[:-1])} and {roles[-1]}".removeprefix(" and ")
    return {
        "role": f"the only {fitted.unit}" if fitted.count == 1 else named,
        "labels": fitted.describe(row),
        "snr": columns["fit_snr"][0],
        "status": Status(int(columns["fit_status"][0])),
        "figure": trace_figure(fitted, row),
        "command": plot_command(fitted, row, f"{roles[0]}.png"),
    }


def _input(fitted: Fitted) -> dict[str, Any]:
    recorded = fitted.provenance.recorded("input")
    if isinstance(sizes := recorded.get("sizes"), dict):
        recorded["sizes"] = ", ".join(f"{dim}: {size}" for dim, size in sizes.items())
    lineage, steps = fitted.lineage, conditioning_of(fitted.attrs(fitted.marker))
    extent = counted(int(lineage.samples), "sample") if lineage.samples else "its own length and interval"
    if lineage.samples and lineage.unit != "sample":
        extent += f", {display_unit(lineage.interval, lineage.unit).text(lineage.interval)} apart"
    described = recorded | {
        f"each {fitted.unit}": extent,
        "samples": "complex (I/Q)" if lineage.iq else None,
        "units": None if lineage.units == "1" else lineage.units,
        "conditioning": json.dumps(steps) if steps else None,
    }
    return {name: value for name, value in described.items() if value is not None}


def _faults(fitted: Fitted) -> dict[str, Any]:
    """The bad files, and the other notes. Only the ledger has those that an unfinished run has met."""
    ledger, attrs = fitted.provenance.ledger, fitted.ds.attrs
    faults, stored = ledger.faults() if ledger else {}, text_of(attrs.get("input_faults", "")).splitlines()
    notes = text_of(attrs.get("input_notes", "")).splitlines()
    return {
        "faults": condensed(faults.items(), _MOST_FAULTS)
        or condensed((("", line) for line in stored), _MOST_FAULTS),
        "bad_files": len(faults),
        "notes": "\n".join(line for line in notes if line not in stored),
    }


def plot_command(fitted: Fitted, row: int, picture: str) -> str | None:
    """What draws the row, if its labels tell it from all others."""
    if (wanted := _selection(fitted, row)) is None:
        return None
    provenance = fitted.provenance
    if not provenance.output:
        options = {"select": wanted, "input": provenance.input and str(provenance.input)}
        given = "".join(f", {name}={value!r}" for name, value in options.items() if value)
        return f"chirpflow.plot(result, {picture!r}{given})"
    words = ["chirpflow", "plot", redact(fitted.name), picture]
    for name, value in wanted.items():
        words += ["--select", f"{name}={value}"]
    if provenance.input is not None and provenance.workflow:
        words += ["--input", redact(provenance.workflow["input"]["path"])]
    return shlex.join(words)


def _selection(fitted: Fitted, row: int) -> dict[str, str] | None:
    """For each dim, its own label if no other position has that, and otherwise what else it takes."""
    columns = fitted.read(np.array([row]), fitted.labels)
    wanted: dict[str, str] = {}
    for dim, size in fitted.sizes.items():
        if size == 1:
            continue
        others = [n for n in fitted.labels if n not in fitted.sizes and fitted.ds.variables[n].dims == (dim,)]
        own: dict[str, str] = {}
        left = size
        for name in (dim, *others):
            value = columns[name][0]
            text = str(value / np.timedelta64(1, "s") if isinstance(value, np.timedelta64) else value)
            typeable = "=" not in name and (name + text).isprintable() and len(text) <= _LONGEST_LABEL
            if not typeable or redact(text) != text:
                continue
            if name == dim and (dim not in fitted.ds.variables or size > _CHECKED_LABELS):
                own, left = {name: text}, 1
            else:
                with suppress(InputError):
                    places = fitted.select(own | {name: text}).places[dim]
                    if places.size < left and fitted.positions(np.array([row]))[dim][0] in places:
                        own[name], left = text, places.size
            if left == 1:
                break
        else:
            return None
        wanted |= own
    return wanted


def _render(fitted: Fitted, **parts: Any) -> str:
    """A Figure among the parts becomes a URL that holds its picture."""
    given = fitted.provenance.given
    storage_options = [given.input.storage_options, given.output.storage_options] if given else []

    def text(value: Any) -> str:
        """Every value passes through this, and is then escaped."""
        if hasattr(value, "__html__"):  # what a macro made of such values
            return value
        if isinstance(value, Figure):
            value.savefig(png := BytesIO(), format="png")
            return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
        shown = redact(_shortened(value, _LONGEST_VALUE), *storage_options)
        return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], shown)

    pages = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, finalize=text, trim_blocks=True, lstrip_blocks=True
    )
    pages.filters |= {"number": "{:,}".format, "decibels": "{:z.1f}".format}
    pages.filters |= {"counted": counted, "duration": duration, "share": _share, "shortened": _shortened}
    meanings = _MEANINGS_ACROSS if fitted.across else _MEANINGS
    pages.globals |= {"meanings": meanings, "signature": SIGNATURE, "version": chirpflow.__version__}
    template = pages.from_string((files("chirpflow.reporting") / "report.html").read_text(encoding="utf-8"))
    own = [(name, value) for name, value in fitted.ds.attrs.items() if not _ELSEWHERE.fullmatch(str(name))]
    return template.render(parts, fitted=fitted, name=PurePath(fitted.name).name, attributes=own)


def _shortened(value: Any, most: int = _LONGEST_TEXT) -> str:
    """As a plain str, so that nothing of a user's passes for markup."""
    text = text_of(value)
    if len(text) <= most:
        return text
    # A URL that has lost its end no longer shows which part of it is a password.
    kept = re.sub(r"://\S*\Z", "://", text[:most])
    return f"{kept}… ({len(text) - len(kept):,} more characters)"
