"""One record: its samples, spectrum, phase and chirps."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from chirpflow.messages import counted
from chirpflow.plotting import canvas, spectra
from chirpflow.plotting.canvas import FIT, GONE, RESIDUAL, SIGNAL, envelope, peak, plain
from chirpflow.plotting.chirp_panel import Marks
from chirpflow.plotting.excerpt import MOST_SAMPLES, Excerpt, snr
from chirpflow.plotting.scales import amplitude_unit, dates_along, label_text, power_of_ten
from chirpflow.plotting.spectra import Spectrum
from chirpflow.results.choice import Choice
from chirpflow.results.fitted import Fitted
from chirpflow.results.records import FittedRecords

_ERROR_DECADES, _ERROR_CELLS = 6, 512


class Trace:
    """All that is drawn of an excerpt's one record."""

    def __init__(self, excerpt: Excerpt) -> None:
        self.excerpt = excerpt = excerpt.at_most(MOST_SAMPLES)
        self.marks = marks = Marks(excerpt)
        self.interval, self.chirps = marks.interval, marks.chirps
        signal, fit = excerpt.read(lambda _, *samples: samples)[0]
        self.signal: np.ndarray | None = signal
        self.fit: np.ndarray = fit
        self.main = fit if signal is None else signal
        self.summary = excerpt.summary(marks.counted, None if signal is None else snr(signal, fit))
        self.notes = excerpt.remarks(signal is None) + marks.notes


@canvas.styled()
def trace_figure(fitted: Fitted, row: int) -> Figure:
    """One row of the result: a trace, or one window. It says so if the signal is gone, as does the log."""
    one = fitted.take(fitted.unravel(np.array([row])))
    return record_figure(Excerpt.of(FittedRecords(one), np.arange(1), Choice.of(one.origin)))


def record_figure(excerpt: Excerpt) -> Figure:
    """The excerpt's one record."""
    trace = Trace(excerpt)
    excerpt, notes = trace.excerpt, trace.notes + trace.marks.key()
    main = Spectrum.of(trace.main, trace.interval)
    top = main.band(trace.chirps)
    main = main.up_to(top)
    signal = None if trace.signal is None else main
    fit = Spectrum.of(trace.fit, trace.interval).up_to(top) if np.isfinite(trace.fit).any() else None
    if np.isnan(trace.fit).any():
        notes.append("Grey marks the times that have no fit. Missing values count as zero in the spectra.")
    if above := int((np.abs(trace.chirps["frequency"]) > 1.001 * top).sum()):
        notes.append(f"Above the frequencies that are drawn: {counted(above, 'weak chirp')}.")
    figure = canvas.new_picture(5.9, excerpt.title(excerpt.name), trace.summary, notes)

    between = {"I": 0.9, "Q": 0.9} if excerpt.fitted.lineage.iq else {"residual": 1}
    heights = {"signal": 3.2 - sum(between.values()), **between, "error": 1, ".": 0.25, "chirps": 4}
    right, gap = (0.572, 0.05) if excerpt.carrier is None else (0.525, 0.6)
    both, *rest, error, chirps = canvas.column(figure, heights, right=right, hspace=0.11)
    _mark_times(chirps, trace)
    _draw_samples(both, rest, error, trace)
    trace.marks.draw(chirps, trace.main, excerpt.start[0] * trace.interval, top, trace.signal is None)

    if listed := excerpt.fitted.pulses and trace.marks.count > 1:  # whose common phase says nothing
        low, high = figure.subplotpars.bottom, figure.subplotpars.top
        column = canvas.column(figure, {"amplitude": 1}, left=0.654, bottom=low + 0.62 * (high - low))
        pulses = canvas.column(figure, {"rate": 1, "length": 1}, left=0.654, top=chirps.get_position().y1)
        _mark_times(pulses[-1], trace)
        trace.marks.draw_pulses(*pulses)
    else:
        heights = {"amplitude": 3, ".": gap, "phase": 2.2, "phase error": 1}
        column = canvas.column(figure, heights, left=0.654, hspace=0.11)
    amplitude, unit = column[0], spectra.mark_frequencies(column, excerpt.fitted, top)
    if excerpt.carrier is not None:
        amplitude.tick_params(bottom=False, labelbottom=False)
        amplitude.set_xlabel("")
        spectra.mark_carrier(amplitude.secondary_xaxis, "bottom", excerpt.carrier, top, unit)
    spectra.draw_amplitude(amplitude, excerpt.fitted, signal, fit, trace.chirps, unit)
    if listed:
        return figure
    _, phase, error = column
    if trace.fit.size > spectra.LONGEST_PHASE or not main.values.any():
        phase.set_title("Phase")
        canvas.say(phase, "Too long for a phase: zoom in" if main.values.any() else "No phase")
        canvas.say(error, "")
    else:
        about, words = _phase_origin(trace, main)
        phase.set_title(f"Phase about {plain(words, 20)}")
        spectra.draw_phase(phase, error, signal, fit, about, unit)
    return figure


def _mark_times(axes: Axes, trace: Trace) -> None:
    axes.set_xlim(trace.excerpt.timeline.limits)
    canvas.mark_times(axes.xaxis, trace.excerpt.timeline.scale)
    _date_ticks(axes, trace)


def _draw_samples(both: Axes, rest: list[Axes], error: Axes, trace: Trace) -> None:
    """`rest` has the residual's panel, or for complex samples those of I and Q."""
    on_axis, iq = trace.excerpt.on_axis, trace.excerpt.fitted.lineage.iq

    def line(axes: Axes, values: np.ndarray, name: str, colour: str, width: float = 0.7) -> None:
        places, shown = envelope(values)
        axes.plot(on_axis(places), shown, label=name, color=colour, lw=width, marker="." * (values.size < 40))

    unit = amplitude_unit(peak(trace.signal, trace.fit), trace.excerpt.fitted.lineage.units)
    parts: list[Any] = [(both, "Magnitude" if iq else "Amplitude", canvas.drawable)]
    for axes, name, part in parts + (list(zip(rest, "IQ", (np.real, np.imag), strict=True)) if iq else []):
        if trace.signal is not None:
            line(axes, part(trace.signal), "signal", SIGNAL, 1.0)
        line(axes, np.where(np.isnan(trace.fit), np.nan, part(trace.fit)), "fit", FIT)
        canvas.mark_values(axes.yaxis, name, unit)
        if iq:  # the panels are low
            axes.set_ylabel(axes.get_ylabel().replace(" (", "\n(") if axes is both else name)
    if "length" in trace.chirps:
        _draw_pulses(both, trace)
    both.set_title("Signal and fit")
    canvas.legend_above(both)
    places, lacking = envelope(np.isnan(trace.fit).view(np.int8))
    if lacking.any():
        times = on_axis(places)
        both.fill_between(times, 0, 1, lacking > 0, color=canvas.ABSENT, transform=both.get_xaxis_transform())
    residual = None if trace.signal is None else trace.signal - trace.fit
    if residual is None or np.isnan(residual).all():
        for axes in [error] if iq else [*rest, error]:
            canvas.say(axes, GONE if residual is None else "No fit, and so no residual")
        return
    worst = peak(residual := canvas.drawable(residual))
    for axes in [] if iq else rest:
        line(axes, residual, "residual", RESIDUAL)
        canvas.mark_values(axes.yaxis, "Residual", amplitude_unit(worst, ""))
        axes.set_ylabel(axes.get_ylabel().replace(" ", "\n"))  # the panel is low
    floor = worst * 10.0**-_ERROR_DECADES
    error.set(yscale="log", ylim=(floor, 2 * worst), ylabel="|Residual|")
    # The nulls between cycles would take up most of the room, so a long trace shows the worst of each cell.
    edges = np.unique(np.linspace(0, residual.size, _ERROR_CELLS + 1).astype(np.int64))
    errors = np.fmax.reduceat(np.abs(residual, out=residual), edges[:-1])
    error.plot(
        on_axis((edges[:-1] + edges[1:] - 1) / 2), errors, label="absolute error", color=RESIDUAL, lw=0.6
    )
    error.set_ylim(bottom=max(floor, min(np.nanpercentile(errors, 3), worst / 100)))
    # matplotlib's own labels for a log scale are mathtext, which is turned off.
    error.yaxis.set(major_locator=ticker.LogLocator(numticks=4), minor_locator=ticker.NullLocator())
    error.yaxis.set_major_formatter(lambda value, _: power_of_ten(round(np.log10(value))))


def _draw_pulses(axes: Axes, trace: Trace) -> None:
    """The envelope of each flat pulse."""
    from chirpflow.kernels.pulses import FLAT_HEIGHT

    time, length, amplitude = (trace.chirps[name][:, None] for name in ("elapsed", "length", "amplitude"))
    times = trace.excerpt.timeline.scale.at(time + length / 2 * [-1, -1, 1, 1])
    boxes = np.stack([times, amplitude / FLAT_HEIGHT * [0, 1, 1, 0]], axis=-1)
    marks = LineCollection(list(boxes), colors=canvas.SHAPE, linewidths=0.9, label="pulses", zorder=3)
    axes.add_collection(marks, autolim=False)


def _phase_origin(trace: Trace, spectrum: Spectrum) -> tuple[float, str]:
    """The time since the first sample about which the phase is flattest, and that time on the axis.

    It is the mean group delay. The axis's own zero is taken if it lies within the spread of the delays.
    """
    excerpt, length = trace.excerpt, trace.fit.size * trace.interval
    delays = length / 2 + np.diff(spectrum.phase(length / 2)) / (2 * np.pi * spectrum.step)
    delays = delays[np.isfinite(delays)]
    about = float(np.clip(delays.mean(), 0, length)) if delays.size else length / 2
    begin = excerpt.start[0] * trace.interval
    if excerpt.origin.dtype.kind != "M" and delays.size:
        zero = float(-excerpt.origin[0] - begin)
        if zero > 0 and abs(zero - about) <= max(delays.std(), trace.interval):
            return zero, "t = 0"
    about = round(about / trace.interval) * trace.interval
    return about, excerpt.timeline.scale.text(begin + about)


def _date_ticks(axes: Axes, trace: Trace) -> None:
    """Under the numbers of a table's rows, their dates."""
    scale = trace.excerpt.timeline.scale
    if scale.dated or (dates := dates_along(trace.excerpt.fitted)) is None:
        return

    def text(place: float, _: float) -> str:
        sample = round((place - scale.offset) * scale.unit.size / trace.interval)
        return f"{place:g}" + (f"\n{label_text(dates[sample])}" if 0 <= sample < dates.size else "")

    axes.xaxis.set_major_formatter(text)
    axes.xaxis.labelpad = 0
