"""A section for each frequency, or one in which three are red, green and blue."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgb
from matplotlib.figure import Figure

from chirpflow.messages import counted
from chirpflow.plotting import canvas
from chirpflow.plotting.canvas import ABSENT, FIT, plain
from chirpflow.plotting.excerpt import MOST_SAMPLES, Excerpt
from chirpflow.plotting.scales import decibels, frequency_unit
from chirpflow.plotting.section_figure import Raster, draw_frequency, saturation
from chirpflow.plotting.spectra import spectrum_unit
from chirpflow.plotting.survey import TraceAxis, survey
from chirpflow.results.bands import BandRecords
from chirpflow.results.choice import Choice
from chirpflow.results.recording import Map

MOST_BANDS = 24
_SHADES = colormaps["inferno"].with_extremes(bad=ABSENT)
_PRIMARIES = {"red": (1, 0, 0), "green": (0, 1, 0), "blue": (0, 0, 1)}
_MIXING = "Each colour has its own scale. Yellow is red and green, cyan green and blue, and white all three."
_SWING = 0.92  # of a trace that is drawn as a curve, in lanes


@canvas.styled()
def bands_figure(records: BandRecords, map: Map, *, rgb: bool) -> Figure:
    """Time runs down, or across if the traces are few."""
    excerpt = survey(records, Choice()).at_most(3 * MOST_SAMPLES // records.layers)  # each layer is held
    traces, fitted, count = TraceAxis.of(excerpt), records.fitted, excerpt.numbers.size
    raster = Raster(excerpt, 1000 if traces.few else 700)
    bands, peaks = raster.maps(records, map)
    unit = frequency_unit(max(records.frequencies), fitted)
    names = [unit.text(frequency, 12) for frequency in records.frequencies]
    titles = (
        [", ".join(f"{name} {colour}" for name, colour in zip(names, _PRIMARIES, strict=True))]
        if rgb
        else names
    )
    titles = titles + ["Peak frequency"] * records.peak

    unfitted = np.isnan(bands[0])
    notes = [*excerpt.notes, *[_MIXING] * rgb, *raster.remarks(unfitted, traces.few)]
    across, down, height = _grid(len(titles), traces, raster)
    heading = (
        f"{plain(excerpt.name)}: {counted(count, 'trace')}" if count > 1 else excerpt.title(excerpt.name)
    )
    summary = (
        f"Band amplitude of the {fitted.noun}s, {decibels(excerpt.rows['fit_snr'])}, {excerpt.statuses()}"
    )
    figure = canvas.new_picture(height, heading, summary, notes)
    # The colour bar of the peak frequency lies beside its panel, and the others beside all the panels.
    figure.subplots_adjust(right=0.8 if records.peak else 0.89, wspace=0.05, hspace=0.4 * down / height)
    panels = list(figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).flat)
    for spare in panels[len(titles) :]:
        spare.remove()
    panels = panels[: len(titles)]
    box = figure.subplotpars
    key = figure.add_axes((0.905, box.bottom, 0.014, box.top - box.bottom), label="key")

    if rgb:
        _draw_blend(panels[0], key, raster, traces, bands, names)
    else:
        _draw_bands(panels[: len(bands)], key, raster, traces, bands)
    if peaks:
        draw_frequency(panels[-1], raster, traces, *peaks, unfitted)
    for number, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        raster.mark(axes, traces)
        axes.set(label=title, title=plain(title, 110))
        axes.yaxis.label.set_visible(number % across == 0)
        axes.xaxis.label.set_visible(lowest := number + across >= len(panels))
        axes.tick_params(labelbottom=lowest)
    return figure


def _grid(panels: int, traces: TraceAxis, raster: Raster) -> tuple[int, int, float]:
    """The columns, the rows and their inches. A wide section in a tall panel would look like streaks."""
    count = traces.values.size
    if traces.few:
        return 1, panels, panels * max(1.5, 0.4 * count + 0.4)
    if count > raster.cells and 1 < panels <= 4:
        return 1, panels, panels * 2.8
    across = 2 if panels == 4 else min(panels, 3)
    down = math.ceil(panels / across)
    return across, down, 6.2 if down == 1 else down * 3.8


def _draw_bands(panels: list[Axes], key: Axes, raster: Raster, traces: TraceAxis, bands: np.ndarray) -> None:
    excerpt = raster.excerpt
    if traces.few:
        key.remove()
        _draw_curves(panels, excerpt, bands)
        return
    shades = ScalarMappable(Normalize(0, limit := saturation(bands)), _SHADES)
    for axes, values in zip(panels, bands, strict=True):
        raster.draw(axes, traces, values, cmap=_SHADES, norm=shades.norm)
    key.figure.colorbar(shades, cax=key, extend="max", extendfrac=0.02)
    canvas.mark_values(key.yaxis, "Band amplitude", spectrum_unit(limit, excerpt.fitted))


def _draw_curves(panels: list[Axes], excerpt: Excerpt, bands: np.ndarray) -> None:
    limit, (low, high) = canvas.peak(bands), excerpt.timeline.limits
    times = np.linspace(low, high, 2 * bands.shape[2] + 1)[1::2]
    for axes, values in zip(panels, bands, strict=True):
        for at, own in enumerate(values):
            axes.fill_between(times, at + 0.5, at + 0.5 - _SWING * own / limit, color=FIT, lw=0.5)
            if (lacking := np.isnan(own)).any():
                axes.fill_between(times, at + 0.5, at - 0.5, lacking, color=ABSENT, lw=0)
        axes.set(xlim=(low, high), ylim=(len(values) - 0.5, -0.5))
    largest = spectrum_unit(limit, excerpt.fitted).text(limit, 3) if np.nansum(bands) else "0"
    panels[0].set_title(plain(f"All on one scale, up to {largest}"), loc="right", size=8)


def _draw_blend(
    axes: Axes, key: Axes, raster: Raster, traces: TraceAxis, bands: np.ndarray, names: list[str]
) -> None:
    limits = list(map(saturation, bands))
    colours = (np.moveaxis(bands, 0, -1) / limits).clip(0, 1)
    colours[np.isnan(bands[0])] = to_rgb(ABSENT)
    raster.draw(axes, traces, colours)
    key.set_axis_off()
    for number, (name, limit, colour) in enumerate(zip(names, limits, _PRIMARIES.values(), strict=True)):
        shades = ScalarMappable(
            Normalize(0, limit), LinearSegmentedColormap.from_list(name, [(0, 0, 0), colour])
        )
        bar = key.figure.colorbar(shades, cax=key.inset_axes((0, 0.7 - 0.35 * number, 1, 0.3))).ax
        canvas.mark_values(
            bar.yaxis, plain(f"Amplitude at {name}"), spectrum_unit(limit, raster.excerpt.fitted)
        )
