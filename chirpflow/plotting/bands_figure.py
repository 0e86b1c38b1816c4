"""A section or a slice for each frequency, or one in which three are red, green and blue."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgb
from matplotlib.figure import Figure

from chirpflow.plotting import canvas
from chirpflow.plotting.canvas import ABSENT, FIT, plain
from chirpflow.plotting.excerpt import Excerpt
from chirpflow.plotting.scales import display_unit, frequency_unit, plural, sampled_unit
from chirpflow.plotting.section_figure import draw_frequency, saturation
from chirpflow.plotting.sheets import Section, Slice
from chirpflow.plotting.spectra import spectrum_unit
from chirpflow.results.bands import BandRecords
from chirpflow.results.fourier import FourierRecords
from chirpflow.results.recording import Map

MOST_BANDS = 24
_SHADES = colormaps["inferno"].with_extremes(bad=ABSENT)
_PRIMARIES = {"red": (1, 0, 0), "green": (0, 1, 0), "blue": (0, 0, 1)}
_MIXING = "Each colour has its own scale. Yellow is red and green, cyan green and blue, and white all three."
_TALL_KEY = 5  # inches, below which the three colour bars have room only for their frequencies
_SWING = 0.92  # of a trace that is drawn as a curve, in lanes


@canvas.styled()
def bands_figure(records: BandRecords, sheet: Section | Slice, map: Map, *, rgb: bool, stft: bool) -> Figure:
    """With `stft`, each panel has the Fourier transform's to its right."""
    excerpt, fitted = sheet.excerpt, records.fitted
    fourier = FourierRecords(records, excerpt.numbers) if stft else None
    bands, peaks = sheet.maps(records, map)
    unit = frequency_unit(max(records.frequencies), fitted)
    names = [unit.text(frequency, 12) for frequency in records.frequencies]
    titles = (
        [", ".join(f"{name} {colour}" for name, colour in zip(names, _PRIMARIES, strict=True))]
        if rgb
        else names
    )
    unfitted, methods = np.isnan(bands[0]), [bands]
    notes = [*excerpt.notes, *[_MIXING] * rgb, *sheet.remarks(unfitted)]
    if fourier:
        methods.append(_alike(sheet.maps(fourier, map)[0], bands, each=rgb))
        titles = [
            f"{method}: {title}" for title in titles for method in (f"{fitted.noun.capitalize()}s", "Fourier")
        ]
        width = display_unit(fourier.width, plural(sampled_unit(fitted))).text(fourier.width, 2)
        notes.append(
            f"The Fourier transform has a Gaussian window with a standard deviation of {width}, "
            f"the usual duration of the {fitted.noun}s. It is scaled to be as bright."
        )
    titles = titles + ["Peak frequency"] * records.peak

    across, down, height = sheet.grid(len(titles), 2 if stft else None)
    figure = canvas.new_picture(
        height, sheet.heading, f"Band amplitude of the {fitted.noun}s, {sheet.summary}", notes
    )
    # The colour bar of the peak frequency lies beside its panel, and the others beside all the panels.
    figure.subplots_adjust(right=0.8 if records.peak else 0.89, wspace=0.05, hspace=0.4 * down / height)
    panels = list(figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).flat)
    for spare in panels[len(titles) :]:
        spare.remove()
    panels = panels[: len(titles)]
    box = figure.subplotpars
    key = figure.add_axes((0.905, box.bottom, 0.014, box.top - box.bottom), label="key")

    if rgb:
        _draw_blends(panels, key, sheet, methods, names)
    else:
        _draw_bands(panels, key, sheet, np.stack(methods, axis=1).reshape(-1, *unfitted.shape))
    if peaks:
        draw_frequency(panels[-1], excerpt, sheet.draw, *peaks, unfitted)
    for number, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        sheet.mark(axes)
        axes.set(label=title, title=plain(title, 110))
        axes.yaxis.label.set_visible(number % across == 0)
        axes.xaxis.label.set_visible(lowest := number + across >= len(panels))
        axes.tick_params(labelbottom=lowest)
    return figure


def _alike(values: np.ndarray, model: np.ndarray, *, each: bool) -> np.ndarray:
    """Scaled to saturate where `model` does: in `each` band, or over all."""
    if each:
        return np.array([_alike(*pair, each=False) for pair in zip(values, model, strict=True)])
    return values * (saturation(model) / saturation(values))


def _draw_bands(panels: list[Axes], key: Axes, sheet: Section | Slice, bands: np.ndarray) -> None:
    panels = panels[: len(bands)]
    if sheet.few:
        key.remove()
        _draw_curves(panels, sheet.excerpt, bands)
        return
    shades = ScalarMappable(Normalize(0, limit := saturation(bands)), _SHADES)
    for axes, values in zip(panels, bands, strict=True):
        sheet.draw(axes, values, cmap=_SHADES, norm=shades.norm)
    key.figure.colorbar(shades, cax=key, extend="max", extendfrac=0.02)
    canvas.mark_values(key.yaxis, "Band amplitude", spectrum_unit(limit, sheet.excerpt.fitted))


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


def _draw_blends(
    panels: list[Axes], key: Axes, sheet: Section | Slice, methods: list[np.ndarray], names: list[str]
) -> None:
    limits = list(map(saturation, methods[0]))
    for axes, bands in zip(panels, methods, strict=False):
        colours = (np.moveaxis(bands, 0, -1) / limits).clip(0, 1)
        colours[np.isnan(bands[0])] = to_rgb(ABSENT)
        sheet.draw(axes, colours)
    key.set_axis_off()
    quantity = "Amplitude at " if key.bbox.height > _TALL_KEY * key.figure.dpi else ""
    for number, (name, limit, colour) in enumerate(zip(names, limits, _PRIMARIES.values(), strict=True)):
        shades = ScalarMappable(
            Normalize(0, limit), LinearSegmentedColormap.from_list(name, [(0, 0, 0), colour])
        )
        bar = key.figure.colorbar(shades, cax=key.inset_axes((0, 0.7 - 0.35 * number, 1, 0.3))).ax
        canvas.mark_values(bar.yaxis, plain(quantity + name), spectrum_unit(limit, sheet.excerpt.fitted))
