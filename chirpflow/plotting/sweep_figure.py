"""One record under each combination of a sweep."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chirpflow.plotting import canvas
from chirpflow.plotting.canvas import SIGNAL, envelope, peak
from chirpflow.plotting.excerpt import Excerpt
from chirpflow.plotting.scales import Unit
from chirpflow.plotting.spectra import fits_amplitude, sum_of_gaussians
from chirpflow.plotting.spectrum_panels import amplitude_label, mark_frequencies
from chirpflow.plotting.trace_figure import Trace

MOST_COMBINATIONS = 10
_COLOURS = [colormaps["tab10"](k) for k in (0, 3, 2, 1, 4, 5, 6, 9, 8, 7)]
_Curve = tuple[np.ndarray, np.ndarray]  # frequencies and values


@dataclass(frozen=True)
class _Combination:
    name: str
    summary: str
    notes: list[str]
    top: float
    curves: dict[str, _Curve]  # the fit; and the signal and the error, unless the signal is gone

    @classmethod
    def read(cls, excerpt: Excerpt) -> "_Combination":
        trace = Trace.read(excerpt)
        notes, spectrum = trace.excerpt.remarks(), trace.spectrum(trace.main)
        # A fit's error lies in its tails, past the signal's band.
        top = min(1.4 * spectrum.band(trace.chirps), 0.5 / trace.interval)
        # Further than its own band, as the picture's is the widest of any combination.
        spectrum = spectrum.up_to(4 * top)
        if (
            fits_amplitude(excerpt.fitted)
            and excerpt.rows["row"].size == 1
            and not trace.excerpt.cut
            and trace.count == trace.chirps["alpha"].size
        ):
            fit = sum_of_gaussians(trace.chirps, spectrum.frequency)
            notes.append(
                "For pointwise and l2, the fit is the sum of the Gaussians. The SNR is of the waveform."
            )
        else:
            fit = np.abs(trace.spectrum(trace.fit).values[: spectrum.values.size])
        values = {"fit": fit if np.isfinite(trace.fit).any() else fit * np.nan}
        if trace.signal is not None:
            values |= {"signal": np.abs(spectrum.values), "error": np.abs(spectrum.values) - values["fit"]}
        points = {name: envelope(each, 4000) for name, each in values.items()}
        curves = {name: (places * spectrum.step, shown) for name, (places, shown) in points.items()}
        name = ", ".join(f"{key}={value}" for key, value in excerpt.fitted.provenance.swept.items())
        return cls(name or excerpt.name, f"{trace.summary()}, {excerpt.statuses()}", notes, top, curves)


def sweep_figure(excerpts: Sequence[Excerpt], name: str, notes: Sequence[str]) -> Figure:
    """All the combinations together, and then a row for each: the amplitude with its fit, and the error."""
    combinations = [_Combination.read(excerpt) for excerpt in excerpts]
    fitted, top = excerpts[0].fitted, max(each.top for each in combinations)
    notes = [*notes, *(note for each in combinations for note in each.notes)]
    with canvas.styled():
        ratios = [2.9, *[1.75] * len(combinations)]
        title = ": ".join(filter(None, [canvas.plain(name, 45), excerpts[0].describe()]))
        subtitle = f"A sweep over {', '.join(fitted.provenance.swept)}"
        figure, room = canvas.new_picture(sum(ratios), title, subtitle, notes)
        cells = room.subgridspec(len(ratios), 2, height_ratios=ratios, wspace=0.18, hspace=0.2)
        names = ["all", *(each.name for each in combinations)]
        left, right = (
            [
                figure.add_subplot(cells[row, column], label=f"{kind}: {name}")
                for row, name in enumerate(names)
            ]
            for column, kind in enumerate(("amplitude", "error"))
        )
        unit = mark_frequencies(left, fitted, top)
        mark_frequencies(right, fitted, top)
        signals: list[np.ndarray] = []
        for each, colour, amplitude, error in zip(combinations, _COLOURS, left[1:], right[1:], strict=False):
            label = canvas.plain(each.name, 50)
            if signal := each.curves.get("signal"):
                _line(amplitude, signal, top, unit, color=SIGNAL, lw=1.3, label="signal")
                # A sweep over the conditioning has several.
                if not any(np.array_equal(signal[1], seen) for seen in signals):
                    _line(
                        left[0],
                        signal,
                        top,
                        unit,
                        color=SIGNAL,
                        lw=1.3,
                        label="_" * bool(signals) + "signal",
                        zorder=1.9,
                    )
                    signals.append(signal[1])
                for axes in (right[0], error):
                    _line(axes, each.curves["error"], top, unit, color=colour, label=label)
            for axes in (left[0], amplitude):
                _line(axes, each.curves["fit"], top, unit, color=colour, label=label)
            amplitude.set_title(canvas.plain(each.name, 70))
            error.set_title(canvas.plain(each.summary, 70))
        for axes in (*left, *right):
            if not axes.lines:
                canvas.say(axes, "The signal is gone")
                continue
            largest = peak(*(np.asarray(line.get_ydata()) for line in axes.lines))
            quantity = "Amplitude" if axes in left else "Error"
            canvas.mark_values(axes.yaxis, quantity, amplitude_label(fitted, largest))
            axes.margins(y=0.1)
            axes.grid(color="0.92", lw=0.5)
        left[0].set_title("Amplitude spectrum and its fits")
        right[0].set_title("Signal's amplitude \N{MINUS SIGN} fit's")
        left[0].legend(loc="upper right", bbox_to_anchor=(1, 0.94), fontsize=7.5)
    return figure


def _line(axes: Axes, curve: _Curve, top: float, unit: Unit, **style: Any) -> None:
    kept = slice(np.searchsorted(curve[0], top) + 1)
    axes.plot(curve[0][kept] / unit.size, curve[1][kept], **style)
