"""Several records: the section, its fit, their difference and the chirps' frequency."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgb
from matplotlib.figure import Figure

from chirpflow.messages import counted
from chirpflow.plotting import canvas
from chirpflow.plotting.canvas import ABSENT, FIT, RESIDUAL, SIGNAL, envelope, peak
from chirpflow.plotting.excerpt import GONE, decibels, label_text, snr
from chirpflow.plotting.scales import Unit, amplitude_unit, frequency_unit, sampled_unit
from chirpflow.plotting.sections import Grid
from chirpflow.plotting.survey import Survey

_PANELS = {"signal": "Signal", "fit": "Fit", "residual": "Difference", "frequency": "Chirp frequency"}
_AMPLITUDES = colormaps["RdBu_r"].with_extremes(bad=ABSENT)
_FREQUENCIES = ListedColormap(colormaps["turbo"](np.linspace(0.03, 0.97, 256)))
_FADE_DECIBELS = 30
# The colours of frequency cover all but this share of the picture at either end.
_TAILS = 0.02
_SWING = 0.46  # of a trace that is drawn as a line, in lanes


@dataclass(frozen=True)
class _Drawn:
    """What is kept of the records: for each panel and record, a column of the grid or a line's points."""

    panels: dict[str, list[Any]]
    peaks: np.ndarray
    snr: np.ndarray
    unfitted: np.ndarray  # (record, cell)

    @classmethod
    def read(cls, grid: Grid, lines: bool) -> "_Drawn":
        excerpt = grid.excerpt

        def keep(at: int, signal: np.ndarray | None) -> tuple[Any, ...]:
            fit = next(fits)
            arrays = [fit] if signal is None else [signal, fit, signal - fit]
            kept = [envelope(values) if lines else grid.column(at, values) for values in arrays]
            ratio = np.nan if signal is None else snr(signal, fit)
            return peak(arrays[0]), ratio, np.isnan(grid.column(at, fit)), *kept

        fits, names = excerpt.samples(excerpt.records.fit), ["signal", "fit", "residual"]
        if (found := excerpt.signal(keep)) is None:
            fits, names = excerpt.samples(excerpt.records.fit), ["fit"]
            found = [keep(at, None) for at in range(excerpt.numbers.size)]
        peaks, ratios, unfitted, *kept = map(list, zip(*found, strict=True))
        return cls(dict(zip(names, kept, strict=True)), np.array(peaks), np.array(ratios), np.array(unfitted))


def section_figure(survey: Survey) -> Figure:
    """Images with time running down, or lines with time running across if the traces are few."""
    excerpt, count = survey.excerpt, survey.values.size
    grid = Grid.of(excerpt, 1000 if survey.few else 420)
    drawn = _Drawn.read(grid, survey.few)
    power, frequency, counts = grid.frequencies()
    gone, apart = "signal" not in drawn.panels, survey.few or survey.named
    gains = drawn.peaks if apart else np.ones(count)

    notes = excerpt.remarks() + [GONE] * gone
    if apart:
        notes.append("Each trace is scaled to its own peak, alike in the three panels.")
    if grid.coarse and not survey.few:
        notes.append("Each row of pixels shows the largest swing among its samples.")
    if drawn.unfitted.any():
        notes.append("Grey marks where there are no samples, or no fit.")
    ratio = decibels(excerpt.rows["fit_snr"], "stored SNR") if gone else decibels(drawn.snr)
    summary = f"{counted(int(counts.sum()), 'chirp')}, {ratio}, {excerpt.statuses()}"
    with canvas.styled():
        height = max(4.6, 0.42 * count + 1.2) if survey.few else 7.6
        figure, room = canvas.new_picture(
            height, f"{canvas.plain(excerpt.name)}: {counted(count, 'trace')}", summary, notes
        )
        cells = room.subgridspec(
            2, 3, width_ratios=(1, 1, 0.14), wspace=0.14 if survey.few else 0.07, hspace=0.75 / height
        )
        panels: dict[str, Axes] = {}
        for at, (name, title) in enumerate(_PANELS.items()):
            first = panels.get("signal")
            axes = panels[name] = figure.add_subplot(
                cells[divmod(at, 2)], label=name, sharex=first, sharey=first
            )
            axes.set_title(title)
        bars = [panels[name].inset_axes((1.025, 0, 0.03, 1)) for name in ("fit", "frequency")]
        places, across = _places(survey)
        along = (grid.scale.at(grid.low), grid.scale.at(grid.high))
        shown = _frequency_colours(bars[1], grid, power / gains[:, None] ** 2, frequency, drawn.unfitted)
        style: dict[str, Any] = {
            "aspect": "auto",
            "interpolation": "nearest" if grid.coarse or survey.few else "auto",
        }
        if survey.few:
            bars[0].remove()
            panels["frequency"].imshow(shown, extent=(*along, count - 0.5, -0.5), **style)
            _draw_lines(panels, grid, drawn, counts)
        else:
            style["extent"] = (*across, along[1], along[0])
            panels["frequency"].imshow(shown.transpose(1, 0, 2), **style)
            units = None if apart else excerpt.fitted.lineage.units
            _draw_images(panels, bars[0], drawn, gains, units, style)
        for at, (name, axes) in enumerate(panels.items()):
            time, traces = (axes.xaxis, axes.yaxis) if survey.few else (axes.yaxis, axes.xaxis)
            canvas.mark_times(time, grid.scale)
            _mark_traces(traces, survey, places)
            axes.label_outer()
            if at % 2:
                axes.set_ylabel("")
                axes.tick_params(labelleft=False)
            if gone and name in ("signal", "residual"):
                axes.text(0.5, 0.5, "The signal is gone", ha="center", color="0.35", transform=axes.transAxes)
    return figure


def _draw_images(
    panels: dict[str, Axes],
    bar: Axes,
    drawn: _Drawn,
    gains: np.ndarray,
    units: str | None,
    style: dict[str, Any],
) -> None:
    images = {name: np.array(columns).T / gains for name, columns in drawn.panels.items()}
    sizes = np.abs(next(iter(images.values())))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    limit = _saturation(sizes) if sizes.size else 1.0
    norm = Normalize(-limit, limit)
    for name, values in images.items():
        image = panels[name].imshow(values, _AMPLITUDES, norm, **style)
    bar.figure.colorbar(image, cax=bar, extend="both")
    unit = Unit("of the trace's peak") if units is None else amplitude_unit(limit, units)
    canvas.mark_values(bar.yaxis, "Amplitude", unit)


def _saturation(sizes: np.ndarray) -> float:
    """The 99th percentile, or down to a twentieth of it where a direct wave would hide all else."""
    usual, large = np.percentile(sizes, [90, 99])
    return float(np.clip(6 * usual, large / 20, large))


def _draw_lines(panels: dict[str, Axes], grid: Grid, drawn: _Drawn, counts: np.ndarray) -> None:
    excerpt = grid.excerpt
    for at, largest in enumerate(drawn.peaks):
        status = excerpt.statuses(at)
        unit = amplitude_unit(largest, excerpt.fitted.lineage.units)
        times = "\N{MULTIPLICATION SIGN} " * (unit.size != 1)
        flat = not np.nan_to_num(next(iter(drawn.panels.values()))[at][1]).any()
        remarks = {
            "signal": "" if flat else f"peak {float(f'{largest / unit.size:.3g}'):g} {times}{unit.name}",
            "fit": f"{counted(int(counts[at]), 'chirp')}, {status}",
            "residual": decibels(drawn.snr[at]),
        }
        for name, colour in (("signal", SIGNAL), ("fit", FIT), ("residual", RESIDUAL)):
            if name not in drawn.panels:
                continue
            axes, (places, values) = panels[name], drawn.panels[name][at]
            x = grid.scale.at(grid.times(at, excerpt.start[at] + places))
            axes.plot(x, at - _SWING * values / largest, color=colour, lw=0.6)
            box = {"facecolor": "white", "alpha": 0.7, "lw": 0, "pad": 0.5}
            text = canvas.plain(remarks[name], 85)
            axes.text(
                0.995,
                at - 0.46,
                text,
                size=6.5,
                ha="right",
                va="top",
                color="0.25",
                bbox=box,
                transform=axes.get_yaxis_transform(),
            )
        panels["frequency"].axhline(at + 0.5, color="white", lw=2)
    panels["fit"].set(
        xlim=(grid.scale.at(grid.low), grid.scale.at(grid.high)), ylim=(counts.size - 0.5, -0.5)
    )


def _frequency_colours(
    bar: Axes, grid: Grid, power: np.ndarray, frequency: np.ndarray, unfitted: np.ndarray
) -> np.ndarray:
    """(record, cell, RGB): the frequency's colour, fading to white with the chirps' power."""
    strength, limits = np.zeros(power.shape), np.array([0, 0.5 / grid.excerpt.interval.min()])
    if (lit := power > 0).any():
        decibel = 10 * np.log10(power[lit] / _saturation(np.sqrt(power[lit])) ** 2)
        strength[lit] = np.clip(1 + decibel / _FADE_DECIBELS, 0, 1)
        limits = np.quantile(
            frequency[lit], [_TAILS, 1 - _TAILS], weights=strength[lit], method="inverted_cdf"
        )
        # Or rounding would colour a single frequency as if it varied.
        limits += np.array([-1, 1]) * max(0.2 * limits[1] - np.ptp(limits), 0) / 2
    unit = frequency_unit(limits[1], sampled_unit(grid.excerpt.fitted))
    shades = ScalarMappable(Normalize(*(limits / unit.size)), _FREQUENCIES)
    bar.figure.colorbar(shades, cax=bar, extend="both", label=canvas.plain(unit.label("Frequency"), 40))
    colours = 1 - strength[..., None] * (1 - shades.to_rgba(np.nan_to_num(frequency) / unit.size)[..., :3])
    colours[unfitted] = to_rgb(ABSENT)
    return np.asarray(colours.astype(np.float32))


def _places(survey: Survey) -> tuple[bool, tuple[float, float]]:
    """Whether the label is even enough to be the axis itself, and where the section begins and ends."""
    values, count = survey.values, survey.values.size
    if not survey.few and values.dtype.kind != "O":
        even, step = np.linspace(float(values[0]), float(values[-1]), count, retstep=True)
        if np.abs(values - even).max() <= abs(step) / 2:
            return True, (even[0] - step / 2, even[-1] + step / 2)
    return False, (-0.5, count - 0.5)


def _mark_traces(axis: Axis, survey: Survey, even: bool) -> None:
    count, name = survey.values.size, canvas.plain(survey.name, 50)
    if even:
        axis.set_major_locator(
            ticker.MaxNLocator(7, steps=[1, 2, 5, 10], integer=survey.values.dtype.kind != "f")
        )
    elif survey.few:
        # There is little room beside the lines, so dates break in two.
        texts = [canvas.plain(label_text(value), 26) for value in survey.values]
        texts = [text if len(text) < 11 else "\n".join(textwrap.wrap(text, 10)) for text in texts]
        axis.set_ticks(range(count), texts, size=7.5)
        name = name if max(map(len, texts)) < 8 else ""
    else:
        ticks = np.linspace(0, count - 1, 11).round().astype(int)[1::2]
        texts = [canvas.plain(label_text(value), 26) for value in survey.values[ticks]]
        axis.set_ticks(ticks, ["\n".join(textwrap.wrap(text, 15)) for text in texts], size=7)
    axis.set_label_text(name)
