"""One record: its samples, spectrum, phase and chirps, or its fits under a sweep's combinations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from chirpflow.core.lazy import Columns
from chirpflow.messages import counted
from chirpflow.plotting import canvas, spectra
from chirpflow.plotting.canvas import FIT, GONE, RESIDUAL, SIGNAL, envelope, peak, plain
from chirpflow.plotting.excerpt import MOST_SAMPLES, Excerpt, snr
from chirpflow.plotting.scales import amplitude_unit, dates_along, frequency_unit, label_text, power_of_ten
from chirpflow.plotting.spectra import Spectrum
from chirpflow.results.choice import Choice
from chirpflow.results.fitted import Fitted
from chirpflow.results.records import FittedRecords

_MOST_CHIRPS = 2000  # more would hide each other, and swell an SVG
_MOST_CROSSING = 200  # most of the events that reach a trace do so only with a faint edge
_DECIBELS = 50  # of the spectrogram, below its peak
_CHIRP_DECIBELS = 30
_ERROR_DECADES, _ERROR_CELLS = 6, 512
# In steps of 5 dB, which read as contours. It stops short of black, so that the chirps show on it.
_GREYS = ListedColormap(colormaps["Greys"](np.linspace(0, 0.68, 10)))
_STRENGTHS = ListedColormap(colormaps["plasma"](np.linspace(0, 0.92, 256)))
MOST_COMBINATIONS = 10
_COLOURS = [colormaps["tab10"](k) for k in (0, 3, 2, 1, 4, 5, 6, 9, 8, 7)]
_CROSSING = (
    "The chirps are the first repeat's events where they cross this trace. The fit is the mean of all."
)
_SUMMED = "For pointwise and l2, the fit is the sum of the Gaussians. The SNR is of the waveform."


class Trace:
    """All that is drawn of an excerpt's one record."""

    def __init__(self, excerpt: Excerpt) -> None:
        self.excerpt = excerpt = excerpt.at_most(MOST_SAMPLES)
        self.interval = float(excerpt.interval[0])
        most = _MOST_CROSSING if excerpt.fitted.across else _MOST_CHIRPS
        self.count = 0  # of the chirps that belong to the excerpt, drawn or not
        chirps: Columns = {}
        for batch in excerpt.chirps():
            self.count += int(batch["shown"].sum())
            reach = 2 * batch["duration"] / self.interval
            near = (batch["time"] + reach > excerpt.start[0]) & (batch["time"] - reach < excerpt.stop[0])
            kept = near | batch["shown"]
            chirps = {name: np.append(chirps.get(name, v[:0]), v[kept]) for name, v in batch.items()}
            order = np.argsort(-chirps["norm"], kind="stable")[:most]
            chirps = {name: values[order] for name, values in chirps.items()}
        self.chirps = chirps  # strongest first
        signal, fit = excerpt.read(lambda _, *samples: samples)[0]
        self.signal: np.ndarray | None = signal
        self.fit: np.ndarray = fit
        self.main = fit if signal is None else signal
        self.summary = excerpt.summary(
            counted(self.count, "chirp"), None if signal is None else snr(signal, fit)
        )
        crowded = f"The {most:,} strongest chirps are drawn. The fit has them all."
        self.notes = excerpt.remarks(signal is None) + [crowded] * (self.count > most)
        self.notes += [_CROSSING] * excerpt.fitted.across


@canvas.styled()
def trace_figure(fitted: Fitted, row: int) -> Figure:
    """One row of the result: a trace, or one window. It says so if the signal is gone, as does the log."""
    one = fitted.take(fitted.unravel(np.array([row])))
    return record_figure(Excerpt.of(FittedRecords(one), np.arange(1), Choice.of(one.origin)))


def record_figure(excerpt: Excerpt) -> Figure:
    """The excerpt's one record."""
    trace = Trace(excerpt)
    excerpt, notes = trace.excerpt, trace.notes
    main = Spectrum.of(trace.main, trace.interval)
    top = main.band(trace.chirps)
    main = main.up_to(top)
    signal = None if trace.signal is None else main
    fit = Spectrum.of(trace.fit, trace.interval).up_to(top) if np.isfinite(trace.fit).any() else None
    if np.isnan(trace.fit).any():
        notes.append("Grey marks the times that have no fit. Missing values count as zero in the spectra.")
    if above := int((trace.chirps["frequency"] > 1.001 * top).sum()):
        notes.append(f"Above the frequencies that are drawn: {counted(above, 'weak chirp')}.")
    figure = canvas.new_picture(5.9, excerpt.title(excerpt.name), trace.summary, notes)

    heights = {"signal": 2.2, "residual": 1, "error": 1, ".": 0.25, "chirps": 4}
    both, rest, error, chirps = canvas.column(figure, heights, right=0.572, hspace=0.11)
    chirps.set_xlim(excerpt.timeline.limits)
    canvas.mark_times(chirps.xaxis, excerpt.timeline.scale)
    _date_ticks(chirps, trace)
    _draw_samples(both, rest, error, trace)
    _draw_chirps(chirps, trace, top)

    heights = {"amplitude": 3, ".": 0.05, "phase": 2.2, "phase error": 1}
    amplitude, phase, error = column = canvas.column(figure, heights, left=0.654, hspace=0.11)
    unit = spectra.mark_frequencies(column, excerpt.fitted, top)
    spectra.draw_amplitude(amplitude, excerpt.fitted, signal, fit, trace.chirps, unit)
    if trace.fit.size > spectra.LONGEST_PHASE or not main.values.any():
        phase.set_title("Phase")
        canvas.say(phase, "Too long for a phase: zoom in" if main.values.any() else "No phase")
        canvas.say(error, "")
    else:
        about, words = _phase_origin(trace, main)
        phase.set_title(f"Phase about {plain(words, 20)}")
        spectra.draw_phase(phase, error, signal, fit, about, unit)
    return figure


def _draw_samples(both: Axes, rest: Axes, error: Axes, trace: Trace) -> None:
    on_axis = trace.excerpt.on_axis

    def line(axes: Axes, values: np.ndarray, name: str, colour: str, width: float = 0.7) -> None:
        places, shown = envelope(values)
        axes.plot(on_axis(places), shown, label=name, color=colour, lw=width, marker="." * (values.size < 40))

    unit = amplitude_unit(peak(trace.signal, trace.fit), trace.excerpt.fitted.lineage.units)
    if trace.signal is not None:
        line(both, trace.signal, "signal", SIGNAL, 1.0)
    line(both, trace.fit, "fit", FIT)
    both.set_title("Signal and fit")
    canvas.legend_above(both)
    canvas.mark_values(both.yaxis, "Amplitude", unit)
    places, lacking = envelope(np.isnan(trace.fit).view(np.int8))
    if lacking.any():
        times = on_axis(places)
        both.fill_between(times, 0, 1, lacking > 0, color=canvas.ABSENT, transform=both.get_xaxis_transform())
    residual = None if trace.signal is None else trace.signal - trace.fit
    if residual is None or np.isnan(residual).all():
        for axes in (rest, error):
            canvas.say(axes, GONE if residual is None else "No fit, and so no residual")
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
    error.plot(
        on_axis((edges[:-1] + edges[1:] - 1) / 2), errors, label="absolute error", color=RESIDUAL, lw=0.6
    )
    error.set_ylim(bottom=max(floor, min(np.nanpercentile(errors, 3), worst / 100)))
    # matplotlib's own labels for a log scale are mathtext, which is turned off.
    error.yaxis.set(major_locator=ticker.LogLocator(numticks=4), minor_locator=ticker.NullLocator())
    error.yaxis.set_major_formatter(lambda value, _: power_of_ten(round(np.log10(value))))


def _draw_chirps(axes: Axes, trace: Trace, top: float) -> None:
    """Each as the line of its frequency for a duration either way, in the ellipse that its energy fills."""
    chirps, interval = {name: values[::-1] for name, values in trace.chirps.items()}, trace.interval
    scale, unit = trace.excerpt.timeline.scale, frequency_unit(top, trace.excerpt.fitted)
    power, samples, cycles = spectra.spectrogram(trace.main, top * interval)
    axes.set(ylim=(0, top / unit.size), ylabel=plain(unit.label("Frequency"), 40))
    extent = (*trace.excerpt.on_axis(samples), *cycles / interval / unit.size)
    image = axes.imshow(_below_peak(np.sqrt(power)), _GREYS, aspect="auto", origin="lower", extent=extent)
    image.set(clim=(-_DECIBELS, 0), interpolation="bilinear", interpolation_stage="data")
    time, frequency, rate, duration = (chirps[n][:, None] for n in ("time", "frequency", "rate", "duration"))

    def points(u: np.ndarray, off: np.ndarray | float = 0.0) -> np.ndarray:
        return np.stack([scale.at(time * interval + u), (frequency + rate * u + off) / unit.size], axis=-1)

    turn = np.linspace(0, 2 * np.pi, 41)
    strength = _below_peak(chirps["norm"])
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


def _below_peak(amplitude: np.ndarray) -> np.ndarray:
    return np.asarray(20 * np.log10(np.maximum(amplitude / peak(amplitude), 1e-6)))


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


class _Combination:
    """What is kept of one trace, so that only one's samples are in memory at a time."""

    def __init__(self, trace: Trace) -> None:
        excerpt, spectrum = trace.excerpt, Spectrum.of(trace.main, trace.interval)
        swept = excerpt.fitted.provenance.swept
        self.name = ", ".join(f"{key}={value}" for key, value in swept.items()) or excerpt.name
        self.summary, self.notes = trace.summary, trace.notes
        # A fit's error lies in its tails, past the signal's band.
        self.top = min(1.4 * spectrum.band(trace.chirps), 0.5 / trace.interval)
        # Further than its own band, as the picture's is the widest of any combination.
        spectrum = spectrum.up_to(4 * self.top)
        whole = excerpt.rows["row"].size == 1 and not excerpt.cut
        if whole and trace.count == trace.chirps["alpha"].size and spectra.fits_amplitude(excerpt.fitted):
            fit = spectra.sum_of_gaussians(trace.chirps, spectrum.frequency)
            self.notes.append(_SUMMED)
        else:
            fit = Spectrum.of(trace.fit, trace.interval).up_to(4 * self.top).amplitude
        curves = {"fit": fit if np.isfinite(trace.fit).any() else fit * np.nan}
        if trace.signal is not None:
            curves |= {"signal": spectrum.amplitude, "error": spectrum.amplitude - curves["fit"]}
        self.step, self.curves = spectrum.step, {name: envelope(each, 4000) for name, each in curves.items()}


def sweep_figure(excerpts: Sequence[Excerpt], name: str, notes: Sequence[str]) -> Figure:
    """All the combinations together, and then a row for each: the amplitude with its fit, and the error."""
    combinations = [_Combination(Trace(excerpt)) for excerpt in excerpts]
    fitted, top = excerpts[0].fitted, max(each.top for each in combinations)
    notes = [*notes, *(note for each in combinations for note in each.notes)]
    heights, names = [2.9, *[1.75] * len(combinations)], ["all", *(each.name for each in combinations)]
    subtitle = f"A sweep over {', '.join(fitted.provenance.swept)}"
    figure = canvas.new_picture(sum(heights), excerpts[0].title(name), subtitle, notes)
    left, right = figure.subplots(len(heights), 2, sharex=True, height_ratios=heights).T.tolist()
    for row, amplitude, error in zip(names, left, right, strict=True):
        amplitude.set_label(f"amplitude: {row}")
        error.set_label(f"error: {row}")
    unit = spectra.mark_frequencies(left, fitted, top)
    spectra.mark_frequencies(right, fitted, top)

    def line(axes: Axes, combination: _Combination, curve: str, **style: Any) -> None:
        places, values = combination.curves[curve]
        kept = slice(np.searchsorted(places * combination.step, top) + 1)
        axes.plot(places[kept] * combination.step / unit.size, values[kept], **style)

    signals: list[np.ndarray] = []
    for each, colour, amplitude, error in zip(combinations, _COLOURS, left[1:], right[1:], strict=False):
        if signal := each.curves.get("signal"):
            line(amplitude, each, "signal", color=SIGNAL, lw=1.3, label="signal")
            # A sweep over the conditioning has several.
            if not any(np.array_equal(signal[1], seen) for seen in signals):
                label = "_signal" if signals else "signal"
                line(left[0], each, "signal", color=SIGNAL, lw=1.3, label=label, zorder=1.9)
                signals.append(signal[1])
            for axes in (right[0], error):
                line(axes, each, "error", color=colour, label=plain(each.name, 50))
        for axes in (left[0], amplitude):
            line(axes, each, "fit", color=colour, label=plain(each.name, 50))
        amplitude.set_title(plain(each.name, 70))
        error.set_title(plain(each.summary, 70))
    for axes in (*left, *right):
        if not axes.lines:
            canvas.say(axes, canvas.GONE)
            continue
        largest = peak(*(np.asarray(drawn.get_ydata()) for drawn in axes.lines))
        quantity = "Amplitude" if axes in left else "Error"
        canvas.mark_values(axes.yaxis, quantity, spectra.spectrum_unit(largest, fitted))
        axes.margins(y=0.1)
        axes.grid(color="0.92", lw=0.5)
    left[0].set_title("Amplitude spectrum and its fits")
    right[0].set_title("Signal's amplitude \N{MINUS SIGN} fit's")
    left[0].legend(loc="upper right", bbox_to_anchor=(1, 0.94), fontsize=7.5)
    return figure
