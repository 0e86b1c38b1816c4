"""One record's fits under a sweep's combinations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chirpflow.plotting import canvas, spectra
from chirpflow.plotting.canvas import SIGNAL, peak, plain
from chirpflow.plotting.excerpt import Excerpt
from chirpflow.plotting.scales import display_unit
from chirpflow.plotting.spectra import Spectrum
from chirpflow.plotting.trace_figure import Trace

MOST_COMBINATIONS = 10
_COLOURS = [colormaps["tab10"](k) for k in (0, 3, 2, 1, 4, 5, 6, 9, 8, 7)]
_SUMMED = "For pointwise and l2, the fit is the sum of the Gaussians. The SNR is of the waveform."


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
        if (
            whole
            and trace.marks.count == trace.chirps["alpha"].size
            and spectra.fits_amplitude(excerpt.fitted)
        ):
            fit = spectra.sum_of_gaussians(trace.chirps, spectrum.frequency)
            self.notes.append(_SUMMED)
        else:
            fit = Spectrum.of(trace.fit, trace.interval).up_to(4 * self.top).amplitude
        curves = {"fit": fit if np.isfinite(trace.fit).any() else fit * np.nan}
        if trace.signal is not None:
            curves |= {"signal": spectrum.amplitude, "error": spectrum.amplitude - curves["fit"]}
        self.curves = {name: spectrum.curve(each, 4000) for name, each in curves.items()}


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
    if (carrier := excerpts[0].carrier) is not None:
        for axes in (left[-1], right[-1]):
            axes.set_xlabel(
                f"{axes.get_xlabel()} from the carrier at {display_unit(carrier, 'Hz').text(carrier, 10)}"
            )

    def line(axes: Axes, combination: _Combination, curve: str, **style: Any) -> None:
        frequency, values = combination.curves[curve]
        low, high = np.searchsorted(frequency, [-top, top])
        kept = slice(max(low - 1, 0), high + 1)
        axes.plot(frequency[kept] / unit.size, values[kept], **style)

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
