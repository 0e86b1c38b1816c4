"""One record: its samples, its spectrum, its phase and its chirps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from chirpflow.core.rows import Columns
from chirpflow.messages import counted
from chirpflow.plotting import canvas
from chirpflow.plotting.canvas import FIT, RESIDUAL, SIGNAL, envelope, peak
from chirpflow.plotting.excerpt import GONE, MOST_SAMPLES, Excerpt, decibels, label_text, snr
from chirpflow.plotting.scales import (
    TimeScale,
    amplitude_unit,
    dates_along,
    frequency_unit,
    sampled_unit,
)
from chirpflow.plotting.spectra import LONGEST_PHASE, PHASE_FLOOR, Spectrum, spectrogram
from chirpflow.plotting.spectrum_panels import draw_amplitude, draw_phase, mark_frequencies
from chirpflow.results.choice import Choice
from chirpflow.results.fitted import Fitted
from chirpflow.results.records import FittedRecords

_MOST_CHIRPS = 2000  # more would hide each other, and swell an SVG
_DECIBELS = 50  # of the spectrogram, below its peak
_CHIRP_DECIBELS = 30
_ERROR_DECADES, _ERROR_CELLS = 6, 512
# In steps of 5 dB, which read as contours. It stops short of black, so that the chirps show on it.
_GREYS = ListedColormap(colormaps["Greys"](np.linspace(0, 0.68, 10)))
_STRENGTHS = ListedColormap(colormaps["plasma"](np.linspace(0, 0.92, 256)))


@dataclass(frozen=True)
class Trace:
    """All that is drawn of an excerpt's first record."""

    excerpt: Excerpt
    signal: np.ndarray | None
    fit: np.ndarray
    chirps: Columns  # strongest first
    count: int  # of the chirps that belong to the excerpt, drawn or not

    @classmethod
    def read(cls, excerpt: Excerpt) -> "Trace":
        excerpt = excerpt.at_most(MOST_SAMPLES)
        chirps: Columns = {}
        count = 0
        for batch in excerpt.chirps():
            count += int(batch["shown"].sum())
            reach = 2 * batch["duration"] / excerpt.interval[0]
            near = (batch["time"] + reach > excerpt.start[0]) & (batch["time"] - reach < excerpt.stop[0])
            kept = near | batch["shown"]
            chirps = {name: np.append(chirps.get(name, v[:0]), v[kept]) for name, v in batch.items()}
            order = np.argsort(-chirps["energy"], kind="stable")[:_MOST_CHIRPS]
            chirps = {name: values[order] for name, values in chirps.items()}
        if count > _MOST_CHIRPS:
            excerpt = excerpt.noting(
                f"The {_MOST_CHIRPS:,} strongest chirps are drawn. The fit has them all."
            )
        signals = excerpt.signal()
        excerpt = excerpt if signals else excerpt.noting(GONE)
        return cls(
            excerpt,
            signals[0] if signals else None,
            next(excerpt.samples(excerpt.records.fit)),
            chirps,
            count,
        )

    @property
    def interval(self) -> float:
        return float(self.excerpt.interval[0])

    @property
    def main(self) -> np.ndarray:
        """The signal, or the fit in its place."""
        return self.fit if self.signal is None else self.signal

    def spectrum(self, samples: np.ndarray) -> Spectrum:
        return Spectrum.of(samples, self.interval)

    def summary(self) -> str:
        """The number of chirps and the SNR, which is of what is drawn if the signal is there."""
        if self.signal is None:
            return f"{counted(self.count, 'chirp')}, {decibels(self.excerpt.rows['fit_snr'], 'stored SNR')}"
        return f"{counted(self.count, 'chirp')}, {decibels(snr(self.signal, self.fit))}"


def trace_figure(fitted: Fitted, row: int) -> Figure:
    """One row of the result: a trace, or one window. It says so if the signal is gone, as does the log."""
    one = fitted.take(fitted.unravel(np.array([row])))
    return record_figure(Excerpt.of(FittedRecords(one), np.arange(1), Choice.of(one.chirps.origin)))


def record_figure(excerpt: Excerpt) -> Figure:
    """The excerpt's one record."""
    trace = Trace.read(excerpt)
    excerpt = trace.excerpt
    spectrum = trace.spectrum(trace.main)
    top = spectrum.band(trace.chirps)
    spectrum = spectrum.up_to(top)
    fitted = trace.spectrum(trace.fit).up_to(top) if np.isfinite(trace.fit).any() else None
    notes = excerpt.remarks()
    if np.isnan(trace.fit).any():
        notes.append("Grey marks the times that have no fit. Missing values count as zero in the spectra.")
    if above := int((trace.chirps["frequency"] > 1.001 * top).sum()):
        notes.append(f"Above the frequencies that are drawn: {counted(above, 'weak chirp')}.")
    with canvas.styled():
        title = ": ".join(filter(None, [canvas.plain(excerpt.name, 45), excerpt.describe()]))
        figure, room = canvas.new_picture(5.9, title, f"{trace.summary()}, {excerpt.statuses()}", notes)
        left, right = room.subgridspec(1, 2, width_ratios=(1.55, 1), wspace=0.2)
        upper, lower = left.subgridspec(2, 1, height_ratios=(1.15, 1), hspace=0.17)
        cells = [*upper.subgridspec(3, 1, height_ratios=(2.2, 1, 1), hspace=0.14), lower]
        times = [
            figure.add_subplot(cell, label=name)
            for cell, name in zip(cells, ("signal", "residual", "error", "chirps"), strict=True)
        ]
        upper, lower = right.subgridspec(2, 1, height_ratios=(1, 1.1), hspace=0.13)
        cells = [upper, *lower.subgridspec(2, 1, height_ratios=(2.2, 1), hspace=0.1)]
        spectra = [
            figure.add_subplot(cell, label=name)
            for cell, name in zip(cells, ("amplitude", "phase", "phase error"), strict=True)
        ]

        scale, _, low, high = excerpt.timeline()
        for axes in times:
            if axes is not times[0]:
                axes.sharex(times[0])
            axes.tick_params(labelbottom=axes is times[-1])
        times[0].set_xlim(scale.at(low), scale.at(high))
        canvas.mark_times(times[-1].xaxis, scale)
        _date_ticks(times[-1], trace, scale)
        _draw_samples(*times[:3], trace=trace, scale=scale)
        _draw_chirps(times[3], trace, scale, top)

        own = None if trace.signal is None else spectrum
        unit = mark_frequencies(spectra, excerpt.fitted, top)
        draw_amplitude(spectra[0], excerpt.fitted, own, fitted, trace.chirps, unit)
        if trace.fit.size > LONGEST_PHASE or not spectrum.values.any():
            spectra[1].set_title("Phase")
            canvas.say(spectra[1], "Too long for a phase: zoom in" if spectrum.values.any() else "No phase")
            canvas.say(spectra[2], "")
        else:
            draw_phase(spectra[1], spectra[2], own, fitted, *_phase_origin(trace, spectrum, scale), unit)
    return figure


def _draw_samples(both: Axes, rest: Axes, error: Axes, *, trace: Trace, scale: TimeScale) -> None:
    def line(axes: Axes, values: np.ndarray, name: str, colour: str, width: float = 0.7) -> None:
        places, shown = envelope(values)
        times = scale.at((trace.excerpt.start[0] + places) * trace.interval)
        axes.plot(times, shown, label=name, color=colour, lw=width, marker="." * (values.size < 40))

    largest = peak(trace.signal, trace.fit)
    unit = amplitude_unit(largest, trace.excerpt.fitted.lineage.units)
    if trace.signal is not None:
        line(both, trace.signal, "signal", SIGNAL, 1.0)
    line(both, trace.fit, "fit", FIT)
    both.set_title("Signal and fit")
    canvas.legend_above(both)
    canvas.mark_values(both.yaxis, "Amplitude", unit)
    places, lacking = envelope(np.isnan(trace.fit).view(np.int8))
    if lacking.any():
        times = scale.at((trace.excerpt.start[0] + places) * trace.interval)
        both.fill_between(times, 0, 1, lacking > 0, color=canvas.ABSENT, transform=both.get_xaxis_transform())
    residual = None if trace.signal is None else trace.signal - trace.fit
    if residual is None or np.isnan(residual).all():
        for axes in (rest, error):
            canvas.say(axes, "The signal is gone" if residual is None else "No fit, and so no residual")
        return
    line(rest, residual, "residual", RESIDUAL)
    worst = peak(residual)
    canvas.mark_values(rest.yaxis, "Residual", amplitude_unit(worst, ""))
    rest.set_ylabel(rest.get_ylabel().replace(" ", "\n"))  # the panel is low
    floor = worst * 10.0**-_ERROR_DECADES
    error.set(yscale="log", ylim=(floor, 2 * worst), ylabel="|Residual|")
    # The nulls between cycles would take up most of the room, so a long trace shows the worst of each cell.
    edges = np.unique(np.linspace(0, residual.size, _ERROR_CELLS + 1).astype(np.int64))
    errors = np.fmax.reduceat(np.abs(residual, out=residual), edges[:-1])
    times = scale.at((trace.excerpt.start[0] + (edges[:-1] + edges[1:] - 1) / 2) * trace.interval)
    error.plot(times, errors, label="absolute error", color=RESIDUAL, lw=0.6)
    error.set_ylim(bottom=max(floor, min(np.nanpercentile(errors, 3), worst / 100)))
    canvas.mark_powers(error.yaxis)


def _draw_chirps(axes: Axes, trace: Trace, scale: TimeScale, top: float) -> None:
    """Each as the line of its frequency for a duration either way, in the ellipse that its energy fills."""
    chirps, interval = {name: values[::-1] for name, values in trace.chirps.items()}, trace.interval
    unit = frequency_unit(top, sampled_unit(trace.excerpt.fitted))
    power, extent = spectrogram(trace.main, top * interval)
    times = scale.at((trace.excerpt.start[0] + np.array(extent[:2])) * interval)
    axes.set(ylim=(0, top / unit.size), ylabel=canvas.plain(unit.label("Frequency"), 40))
    image = axes.imshow(
        _below_peak(power),
        _GREYS,
        Normalize(-_DECIBELS, 0),
        aspect="auto",
        interpolation="bilinear",
        interpolation_stage="data",
        origin="lower",
        extent=(times[0], times[1], extent[2] / interval / unit.size, extent[3] / interval / unit.size),
    )
    time, frequency, rate, duration = (chirps[n][:, None] for n in ("time", "frequency", "rate", "duration"))

    def points(u: np.ndarray, off: np.ndarray | float = 0.0) -> np.ndarray:
        return np.stack([scale.at(time * interval + u), (frequency + rate * u + off) / unit.size], axis=-1)

    turn = np.linspace(0, 2 * np.pi, 41)
    strength = _below_peak(chirps["energy"])
    weight = np.interp(strength, [-1.5 * _CHIRP_DECIBELS, 0], [0.2, 1])
    colours: dict[str, Any] = {"cmap": _STRENGTHS, "norm": Normalize(-_CHIRP_DECIBELS, 0)}
    outlines = points(duration * np.cos(turn), np.sin(turn) / (2 * np.pi * duration))
    rings = LineCollection(list(outlines), array=strength, linewidths=0.7 * weight, **colours)
    ends = points(duration * [-1, 1])
    lines = LineCollection(list(ends), array=strength, linewidths=1.8 * weight, label="chirps", **colours)
    for marks in (rings, lines):
        axes.add_collection(marks, autolim=False)
    x, y = points(0 * time)[:, 0].T
    axes.scatter(x, y, s=16 * weight**2, c=strength, linewidths=0, zorder=3, **colours)
    axes.set_title("Chirps over the " + ("fit's " if trace.signal is None else "") + "spectrogram", y=1)
    for shades, left, name in ((lines, 0.6, "chirps, dB"), (image, 0.87, "power, dB")):
        bar = axes.inset_axes((left, 1.025, 0.125, 0.035))
        axes.figure.colorbar(shades, cax=bar, location="top", ticks=[shades.get_clim()[0], 0])
        bar.tick_params(labelsize=7, length=1.5, pad=1)
        bar.text(-0.08, 0.45, name, size=7.5, ha="right", va="center", transform=bar.transAxes)


def _below_peak(energy: np.ndarray) -> np.ndarray:
    return np.asarray(10 * np.log10(np.maximum(energy / peak(energy), 1e-12)))


def _phase_origin(trace: Trace, spectrum: Spectrum, scale: TimeScale) -> tuple[float, str]:
    """The time since the first sample about which the phase is flattest, and that time on the axis.

    It is the mean group delay. The axis's own zero is taken if it lies within the spread of the delays.
    """
    excerpt, length = trace.excerpt, trace.fit.size * trace.interval
    phase = spectrum.phase(length / 2, PHASE_FLOOR * peak(np.abs(spectrum.values)))
    delays = length / 2 + np.diff(phase) / (2 * np.pi * spectrum.step)
    delays = delays[np.isfinite(delays)]
    about = float(np.clip(delays.mean(), 0, length)) if delays.size else length / 2
    begin = excerpt.start[0] * trace.interval
    if excerpt.origin.dtype.kind != "M" and delays.size:
        zero = float(-excerpt.origin[0] - begin)
        if zero > 0 and abs(zero - about) <= max(delays.std(), trace.interval):
            return zero, "t = 0"
    about = round(about / trace.interval) * trace.interval
    return about, scale.text(begin + about)


def _date_ticks(axes: Axes, trace: Trace, scale: TimeScale) -> None:
    """Under the numbers of a table's rows, their dates."""
    if scale.dated or (dates := dates_along(trace.excerpt.fitted)) is None:
        return

    def text(place: float, _: float) -> str:
        sample = round((place - scale.offset) * scale.unit.size / trace.interval)
        return f"{place:g}" + (f"\n{label_text(dates[sample])}" if 0 <= sample < dates.size else "")

    axes.xaxis.set_major_formatter(text)
    axes.xaxis.labelpad = 0
