"""A few traces that share their chirps, such as a station's components, with the chirps' polarisation."""

from itertools import product

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import AutoMinorLocator

from chirpflow.core.variables import INSTRUMENT
from chirpflow.plotting import canvas
from chirpflow.plotting.canvas import FIT, SIGNAL, envelope, peak, plain
from chirpflow.plotting.chirp_panel import Marks
from chirpflow.plotting.excerpt import MOST_SAMPLES, Excerpt, snr
from chirpflow.plotting.scales import UNSCALED, amplitude_unit, decibels, label_text
from chirpflow.plotting.spectra import Spectrum

_MOST_TRACES = 6
_MOST_GUIDES = 20
_GUIDED = "Upright lines mark the strongest of the well supported chirps."
_QUIET, _MOST_BUSY = 0.005, 0.6  # shares of the energy at either end, and of the record's time
_CROPPED = "The quiet ends of the record are left off. --start and --end choose another span."
# The ticks of each, from its least value to its greatest.
_POLARISATION: dict[str, tuple[str, list[float]]] = {
    "azimuth": ("Azimuth (°)", [0, 90, 180, 270, 360]),
    "incidence": ("Incidence (°)", [0, 30, 60, 90]),
    "ellipticity": ("Ellipticity", [0, 0.5, 1]),
}


def lanes_of(excerpt: Excerpt) -> np.ndarray | None:
    """Each record's place along the shared dim, if all are of one group and can lie on one axis of time.

    Gaps cut a station into several records for each component.
    """
    fitted, (_, offsets, low, high) = excerpt.fitted, excerpt.timeline
    if not fitted.shared:
        return None
    heads, places = excerpt.heads, fitted.positions(excerpt.heads)
    lanes = places.pop(fitted.shared)
    groups = [at for dim, at in places.items() if dim != "window"]
    if fitted.lineage.ragged and "channel" in fitted.labels:
        *groups, channels = fitted.read(heads, [*{*INSTRUMENT} & {*fitted.labels}, "channel"]).values()
        groups.append(np.array([str(name)[:-1] for name in channels]))
    alike = all((own == own[0]).all() for own in groups) and np.allclose(
        excerpt.interval / excerpt.interval[0], 1
    )
    together = np.array_equal(offsets, UNSCALED.between(excerpt.origin[0], excerpt.origin))
    short = high - low <= (MOST_SAMPLES + 1) * excerpt.interval[0]
    return lanes if alike and together and short and 1 < np.unique(lanes).size <= _MOST_TRACES else None


def shared_figure(excerpt: Excerpt, lanes: np.ndarray) -> Figure:
    """The traces on one scale, their chirps, and how each chirp moves the ground."""
    fitted, marks, (scale, offsets, low, high) = excerpt.fitted, Marks(excerpt), excerpt.timeline
    _, heads, lanes = np.unique(lanes, return_index=True, return_inverse=True)
    interval = marks.interval
    first = low + interval / 2
    shape = (heads.size, round((high - low) / interval) + 1)
    signals, fits = (np.full(shape, np.nan, excerpt.records.dtype) for _ in range(2))

    def place(at: int, signal: np.ndarray | None, fit: np.ndarray) -> bool:
        start = round((offsets[at] - first) / interval) + excerpt.start[at]
        own = lanes[at], slice(start, start + fit.size)
        signals[own], fits[own] = np.nan if signal is None else signal, fit
        return signal is None

    gone, notes = any(excerpt.read(place)), [*marks.notes, *marks.key()]
    guides = marks.chirps["elapsed"][marks.chirps["sure"]][: _MOST_GUIDES * ("support" in marks.chirps)]
    notes += [_GUIDED] * bool(guides.size)
    if not excerpt.cut and (busy := _busy(fits if gone else signals, marks, first)):
        signals, fits, first = signals[:, busy], fits[:, busy], first + busy.start * interval
        low, high = first - interval / 2, first + (fits.shape[1] - 0.5) * interval
        notes.append(_CROPPED)
    label = "channel" if fitted.shared == "component" and "channel" in fitted.labels else str(fitted.shared)
    values = fitted.read(excerpt.heads[heads], [label])[label]
    names = [plain(own if isinstance(own, str) else f"{label} {label_text(own)}", 24) for own in values]
    ratios = np.array(list(map(snr, signals, fits)))
    angles = [name for name in _POLARISATION if np.isfinite(marks.chirps.get(name, np.nan)).any()]
    heights = {f"trace {at}": 0.85 for at in range(heads.size)} | {".": 0.25, "chirps": 2.4}
    heights |= dict.fromkeys(angles, 0.95)
    summary = excerpt.summary(marks.counted, None if gone else ratios)
    title = excerpt.title(
        excerpt.name, without=(label, str(fitted.shared), *["trace"] * (label == "channel"))
    )
    figure = canvas.new_picture(1.08 * sum(heights.values()), title, summary, excerpt.remarks(gone) + notes)
    column = canvas.column(figure, heights, hspace=0.12, left=0.09, right=0.92 if excerpt.carrier else 0.975)
    panels, bottom = {axes.get_label(): axes for axes in column}, column[-1]
    bottom.set_xlim(scale.at(low), scale.at(high))
    canvas.mark_times(bottom.xaxis, scale)
    bottom.xaxis.set_minor_locator(AutoMinorLocator())

    largest, iq = peak(signals, fits), fitted.lineage.iq
    unit = amplitude_unit(largest, fitted.lineage.units)
    for at, (axes, name) in enumerate(zip(panels.values(), names, strict=False)):
        for samples, curve, colour in [(signals, "signal", SIGNAL), (fits, "fit", FIT)][gone:]:
            places, shown = envelope(canvas.drawable(samples[at]))
            axes.plot(scale.at(first + places * interval), shown, label=curve, color=colour, lw=0.7)
        axes.set_ylim(-1.05 * largest * (not iq), 1.05 * largest)
        canvas.mark_values(axes.yaxis, name, unit)
        axes.set_ylabel(axes.get_ylabel().replace(" (", "\n("))
        if np.isfinite(ratios[at]):
            words = decibels(ratios[at])
            axes.text(0.995, 0.95, words, ha="right", va="top", size=7.5, transform=axes.transAxes)
    panels["trace 0"].set_title("Magnitude of the signal and of the fit" if iq else "Signal and fit")
    canvas.legend_above(panels["trace 0"])

    main = fits if gone else signals
    top = max(Spectrum.of(samples, interval).band(marks.chirps) for samples in main)
    marks.draw(panels["chirps"], main, first, top, gone)
    for name in angles:
        text, ticks = _POLARISATION[name]
        panels[name].set(ylim=(-0.07 * ticks[-1], 1.07 * ticks[-1]), yticks=ticks, ylabel=text)
        panels[name].grid(color="0.92", lw=0.5)
        marks.dots(panels[name], name, area=45)
    for axes, time in product(column, guides):
        axes.axvline(scale.at(time), color=canvas.SHAPE, lw=0.6, zorder=0.5)
    figure.align_ylabels(column)
    return figure


def _busy(samples: np.ndarray, marks: Marks, first: float) -> slice | None:
    """The samples that hold every chirp and nearly all the energy, if they are not most of the record."""
    energy = np.nansum(np.square(np.abs(samples) / peak(samples)), axis=0).cumsum()
    ends = np.searchsorted(energy, energy[-1] * np.array([_QUIET, 1 - _QUIET]))
    reach = np.outer([-2, 2], marks.chirps["duration"])
    ends = np.append(ends, (marks.chirps["elapsed"] + reach - first) / marks.interval)
    margin = 0.1 * np.ptp(ends)
    start, stop = np.clip([ends.min() - margin, ends.max() + margin + 1], 0, energy.size).astype(int).tolist()
    return slice(start, stop) if marks.count and 1 < stop - start < _MOST_BUSY * energy.size else None
