"""`chirpflow plot`: the picture that suits what is selected."""

import logging
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from chirpflow.io.span import Moment
from chirpflow.plotting.bands import BandPicture
from chirpflow.plotting.canvas import FORMATS, save, styled
from chirpflow.plotting.excerpt import Excerpt
from chirpflow.plotting.section_figure import section_figure
from chirpflow.plotting.shared_figure import lanes_of, shared_figure
from chirpflow.plotting.survey import is_sought, select_flags, survey
from chirpflow.plotting.sweep_figure import MOST_COMBINATIONS, sweep_figure
from chirpflow.plotting.trace_figure import record_figure
from chirpflow.results.choice import Choice, Quantity
from chirpflow.results.drafts import drafting, suffix_of
from chirpflow.results.fitted import Fitted
from chirpflow.results.opening import AnyPath, AnyResult, open_fits
from chirpflow.results.recording import on_workers
from chirpflow.results.records import FittedRecords

log = logging.getLogger(__name__)


def plot(
    result: AnyResult,
    picture: AnyPath | None = None,
    *,
    select: Mapping[str, Any] | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    min_dip: Quantity = None,
    max_dip: Quantity = None,
    min_support: float | None = None,
    frequencies: Iterable[Quantity] | Quantity = None,
    rgb: bool = False,
    time: Moment | None = None,
    horizon: AnyPath | None = None,
    stft: bool = False,
    input: AnyPath | None = None,
    overwrite: bool = False,
) -> Figure:
    """Draw one trace with its chirps, several traces as sections, or the combinations of a sweep.

    It takes the result of `fit` or of `events`. Windows are drawn joined, and a station's components that
    share their chirps together. After `uncertainty` the chirps' errors and support are shown. If the signal
    is gone or has changed, the fit is drawn alone, and the picture and a logged warning say so.

    With `frequencies`, `rgb`, `time`, `horizon` or `stft` it draws the amplitude at single frequencies, as
    `write_bands` does: of a section, or of a slice through a cube. See docs/plots.md.

    Parameters
    ----------
    result : path or xarray.Dataset
        The path of a result, of a sweep's folder or of the workflow that makes either; or a fitted Dataset.
    picture : path, optional
        A .png, .svg or .pdf file to write. By default nothing is written.
    select : dict, optional
        The traces to draw, by their labels: `{"channel": "EHZ"}`, `{"cdp": slice(101, 200)}` or
        `{"window": 3}`. Both ends of a slice are included.
    start, end : float or str or date, optional
        The span to draw: dates if the axis has dates, and otherwise seconds, text such as "40ms", or numbers
        in the axis's own unit if that is not one of time.
    min_dip, max_dip : float or str, optional
        Draw as the fit only the events whose dip has a size within these limits, such as "2ms/m".
    min_support : float, optional
        Draw only the chirps with at least this `chirp_support`, and their sum as the fit.
    frequencies : list of float or str, optional
        The frequencies to map, each in Hz or as text such as "200MHz". By default they are three round
        numbers that span the fit's spectrum.
    rgb : bool
        Draw three frequencies as red, green and blue.
    time : float or str or date, optional
        Draw the slice of a cube at this time, which is given as `start` is.
    horizon : path, optional
        Draw the slice along a table of inline, crossline and time: CSV, or text with spaces between columns.
    stft : bool
        Draw the same maps by a short-time Fourier transform beside them. This needs the signal.
    input : path, optional
        Where the recording is now, if it has moved.
    overwrite : bool
        Replace `picture` even if chirpflow did not make it. Its own pictures are always replaced.

    Returns
    -------
    matplotlib.figure.Figure
        The picture. It shows in a notebook, and pyplot does not know of it.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import chirpflow
    >>> t = np.arange(256) / 100
    >>> wave = np.exp(-((t - 1) ** 2) / 0.02) * np.cos(2 * np.pi * 20 * t)
    >>> ds = xr.Dataset({"signal": ("time", wave)}, {"time": ("time", t, {"units": "s"})})
    >>> figure = chirpflow.plot(chirpflow.fit(ds), "wave.png")
    >>> [axes.get_label() for axes in figure.axes]
    ['signal', 'residual', 'error', 'chirps', 'amplitude', 'phase', 'phase error']
    """
    suffix = "" if picture is None else suffix_of(picture, FORMATS)
    bands = BandPicture(frequencies, rgb, time, horizon, stft)
    banded = frequencies is not None or bool(bands.given)
    with open_fits(result, select=select, input=input, sweep=not banded) as fits:
        choice = Choice.of(fits[0].origin, start=start, end=end)
        limits = {"min_dip": min_dip, "max_dip": max_dip, "min_support": min_support}
        chosen, *_ = (fitted.choice(**limits) for fitted in fits)  # any may lack what they need

        def draw() -> Figure:
            if banded:
                return bands.figure(fits[0], choice, on_workers(None), chosen)
            return _figure(fits, choice, chosen)

        if picture is None:
            return draw()
        with drafting(picture, fits, overwrite=overwrite, data=False) as draft:
            figure = draw()
            save(figure, draft, suffix)
        return figure


@styled()
def _figure(fits: list[Fitted], choice: Choice, chosen: Choice) -> Figure:
    """`choice` is of the span, and `chosen` of the chirps."""
    if len(fits) > 1:
        return _sweep(fits, choice, chosen)
    records = FittedRecords(fits[0].placed(), chosen)
    excerpt = survey(records, choice) if records.count > 1 else Excerpt.of(records, np.arange(1), choice)
    if excerpt.numbers.size == 1:
        return record_figure(excerpt)
    log.info("To see one trace with its chirps, add %s or the like.", select_flags(excerpt))
    return section_figure(excerpt) if (lanes := lanes_of(excerpt)) is None else shared_figure(excerpt, lanes)


def _sweep(fits: list[Fitted], choice: Choice, chosen: Choice) -> Figure:
    notes = []
    if not fits[0].provenance.given:  # a folder lists 10 before 5
        fits = sorted(fits, key=lambda fitted: list(map(_in_order, fitted.provenance.swept.values())))
    if len(fits) > MOST_COMBINATIONS:
        notes.append(f"The first {MOST_COMBINATIONS} of {len(fits):,} combinations are drawn.")
    excerpts = []
    for records in (FittedRecords(each.placed(), chosen) for each in fits[:MOST_COMBINATIONS]):
        numbers = np.arange(records.count if is_sought(records, choice) else 1)
        excerpts.append(Excerpt.of(records, numbers, choice).only(slice(1)))
    if (count := excerpts[0].records.count) > 1:
        notes.append(f"One of {count:,} traces is drawn. Choose it as with {select_flags(excerpts[0])}.")
        log.info("%s", notes[-1])
    return sweep_figure(excerpts, PurePath(fits[0].name).parent.name, notes)


def _in_order(value: Any) -> tuple[bool, float, str]:
    number = isinstance(value, int | float)
    return not number, value if number else 0, str(value)
