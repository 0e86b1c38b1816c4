"""Several records: the section, its fit, their difference and the chirps' frequency."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgb
from matplotlib.figure import Figure

from chirpflow.core.lazy import PIECE
from chirpflow.messages import counted
from chirpflow.plotting import canvas
from chirpflow.plotting.canvas import ABSENT, FIT, GONE, RESIDUAL, SIGNAL, envelope, peak, plain
from chirpflow.plotting.excerpt import Excerpt, snr
from chirpflow.plotting.scales import Unit, amplitude_unit, decibels, frequency_unit
from chirpflow.plotting.survey import TraceAxis

_TITLES = {"signal": "Signal", "fit": "Fit", "residual": "Difference", "frequency": "Chirp frequency"}
_LINES = {"signal": SIGNAL, "fit": FIT, "residual": RESIDUAL}
_AMPLITUDES = colormaps["RdBu_r"].with_extremes(bad=ABSENT)
_FREQUENCIES = ListedColormap(colormaps["turbo"](np.linspace(0.03, 0.97, 256)))
_FADE_DECIBELS = 30
_SHARES = (0.02, 0.98)  # the quantiles of the picture's frequencies that the colours span
_SWING = 0.46  # of a trace that is drawn as a line, in lanes
# A raster has a cell for each sample up to this many. Past that it has about one for each pixel.
_MOST_CELLS = 2048
_REACH = 3.5  # durations from its centre, within which a chirp has all but a millionth of its energy


class Raster:
    """Even cells along an excerpt's timeline, for records that may differ in delay, length and rate."""

    def __init__(self, excerpt: Excerpt, pixels: int) -> None:
        _, offsets, low, high = excerpt.timeline
        samples = round((high - low) / excerpt.interval.min())
        self.coarse = samples > _MOST_CELLS  # whether a cell stands for several samples
        self.excerpt, self.cells = excerpt, pixels if self.coarse else samples
        self.step, self.offsets = (high - low) / self.cells, offsets - low

    def column(self, at: int, values: np.ndarray) -> np.ndarray:
        """A record's excerpt: in each cell its largest swing, or else the nearest sample. NaN outside it."""
        edges = self.step * np.arange(self.cells + 1) - self.offsets[at]
        edges = edges / self.excerpt.interval[at] - self.excerpt.start[at]
        nearest = np.rint((edges[:-1] + edges[1:]) / 2).astype(np.int64)
        inside = (nearest >= 0) & (nearest < values.size)
        column = np.where(inside, values[nearest.clip(0, values.size - 1)], np.nan)
        if self.coarse:
            firsts = np.ceil(edges).clip(0, values.size).astype(np.int64)
            if (full := np.diff(firsts) > 0).any():
                least, most = (extreme.reduceat(values, firsts[:-1][full]) for extreme in (np.fmin, np.fmax))
                column[full] = np.where(most >= -least, most, least)
        return column

    def frequencies(self, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(record, cell): the chirps' power, their mean frequency by that weight, and each record's count.

        Amplitudes are divided by their record's gain. A chirp that is shorter than a cell is spread over it,
        so that none is missed.
        """
        size, cells = self.excerpt.numbers.size, self.cells
        power, moment = np.zeros((2, size * cells))
        counts = np.zeros(size, np.int64)
        for chirps in self.excerpt.chirps():
            at, interval = chirps["at"], self.excerpt.interval[chirps["at"]]
            counts += np.bincount(at[chirps["shown"]], minlength=size)
            samples = np.array([chirps["time"], chirps["first"] - 0.5, chirps["last"] - 0.5])
            centre, first, last = (self.offsets[at] + samples * interval) / self.step - 0.5
            spread = np.maximum(chirps["duration"] / self.step, 0.5)
            height = (chirps["amplitude"] / gains[at]) ** 2 * chirps["duration"] / self.step / spread
            sweep = chirps["rate"] * chirps["duration"] / spread  # in a cell
            start = np.rint(np.maximum(centre - _REACH * spread, first + 1e-6)).clip(0, cells).astype(int)
            stop = (np.rint(np.minimum(centre + _REACH * spread, last - 1e-6)) + 1).clip(start, cells)
            lengths = stop.astype(int) - start
            cuts = np.searchsorted(np.cumsum(lengths), np.arange(PIECE, lengths.sum(), PIECE))
            for some in np.split(np.arange(at.size), cuts):
                k = np.repeat(some, lengths[some])
                cell = start[k] + np.arange(k.size) - np.searchsorted(k, k)
                weight = height[k] * np.exp(-(((cell - centre[k]) / spread[k]) ** 2))
                # A sweep that passes zero or Nyquist goes on as its mirror image.
                cycles = (chirps["frequency"][k] + sweep[k] * (cell - centre[k])) * interval[k]
                frequency = np.abs(cycles - np.rint(cycles)) / interval[k]
                power += np.bincount(at[k] * cells + cell, weight, power.size)
                moment += np.bincount(at[k] * cells + cell, weight * frequency, power.size)
        mean = np.divide(moment, power, out=np.full_like(power, np.nan), where=power > 0)
        return power.reshape(size, -1), mean.reshape(size, -1), counts


@dataclass(frozen=True)
class _Lane:
    """What is kept of one record."""

    panels: dict[str, Any]  # a column of the raster or a line's points; the signal's first, unless it is gone
    peak: float  # 0 if the record is flat
    snr: float
    unfitted: np.ndarray  # of each cell


def section_figure(excerpt: Excerpt) -> Figure:
    """Images with time running down, or lines with time running across if the traces are few."""
    traces, count = TraceAxis.of(excerpt), excerpt.numbers.size
    few, raster = traces.few, Raster(excerpt, 1000 if traces.few else 420)

    def keep(at: int, signal: np.ndarray | None, fit: np.ndarray) -> _Lane:
        arrays = {"fit": fit} if signal is None else {"signal": signal, "fit": fit, "residual": signal - fit}
        kept = {name: envelope(v) if few else raster.column(at, v) for name, v in arrays.items()}
        ratio = np.nan if signal is None else snr(signal, fit)
        return _Lane(kept, peak(arrays.get("signal", fit), flat=0), ratio, np.isnan(raster.column(at, fit)))

    lanes: list[_Lane] = excerpt.read(keep)
    gone, apart = "signal" not in lanes[0].panels, few or traces.named
    peaks, unfitted = np.array([lane.peak for lane in lanes]), np.array([lane.unfitted for lane in lanes])
    gains = np.where(peaks > 0, peaks, 1) if apart else np.full(count, peak(peaks))
    power, frequency, counts = raster.frequencies(gains)
    notes = excerpt.remarks(gone)
    if apart:
        notes.append("Each trace is scaled to its own peak, alike in the three panels.")
    if raster.coarse and not few:
        notes.append("Each row of pixels shows the largest swing among its samples.")
    if unfitted.any():
        notes.append("Grey marks where there are no samples, or no fit.")
    summary = excerpt.summary(int(counts.sum()), None if gone else np.array([lane.snr for lane in lanes]))
    height, gap = (max(4.6, 0.42 * count + 1.2), 0.1) if few else (7.6, 0.05)
    heading = f"{plain(excerpt.name)}: {counted(count, 'trace')}"
    figure = canvas.new_picture(height, heading, summary, notes)
    figure.subplots_adjust(right=0.9, wspace=gap, hspace=0.75 / height)
    panels = figure.subplot_mosaic([["signal", "fit"], ["residual", "frequency"]], sharex=True, sharey=True)

    shown = _frequency_colours(panels["frequency"], excerpt, power, frequency, unfitted)
    style: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest" if raster.coarse or few else "auto"}
    low, high = excerpt.timeline.limits
    if few:
        panels["frequency"].imshow(shown, extent=(low, high, count - 0.5, -0.5), **style)
        _draw_lines(panels, excerpt, lanes, counts)
    else:
        style["extent"] = (*(traces.even or (-0.5, count - 0.5)), high, low)
        panels["frequency"].imshow(shown.transpose(1, 0, 2), **style)
        _draw_images(panels, lanes, gains if apart else None, excerpt.fitted.lineage.units, style)
    for name, axes in panels.items():
        canvas.mark_times(axes.xaxis if few else axes.yaxis, excerpt.timeline.scale)
        traces.mark(axes.yaxis if few else axes.xaxis)
        axes.set_title(_TITLES[name])
        axes.label_outer()
        if gone and name in ("signal", "residual"):
            axes.text(0.5, 0.5, GONE, ha="center", color="0.35", transform=axes.transAxes)
    return figure


def _draw_images(
    panels: dict[str, Axes], lanes: list[_Lane], gains: np.ndarray | None, units: str, style: dict[str, Any]
) -> None:
    divisor = 1 if gains is None else gains
    images = {name: np.array([lane.panels[name] for lane in lanes]).T / divisor for name in lanes[0].panels}
    sizes = np.abs(next(iter(images.values())))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    limit = _saturation(sizes) if sizes.size else 1.0
    norm = Normalize(-limit, limit)
    for name, values in images.items():
        image = panels[name].imshow(values, _AMPLITUDES, norm, **style)
    unit = amplitude_unit(limit, units) if gains is None else Unit("of the trace's peak")
    canvas.mark_values(_colour_bar(panels["fit"], image).yaxis, "Amplitude", unit)


def _draw_lines(panels: dict[str, Axes], excerpt: Excerpt, lanes: list[_Lane], counts: np.ndarray) -> None:
    box = {"facecolor": "white", "alpha": 0.7, "lw": 0, "pad": 0.5}
    style: dict[str, Any] = {"size": 6.5, "ha": "right", "va": "top", "color": "0.25", "bbox": box}
    for at, lane in enumerate(lanes):
        unit = amplitude_unit(lane.peak, excerpt.fitted.lineage.units)
        remarks = {
            "signal": f"peak {unit.text(lane.peak, 3)}" if lane.peak else "",
            "fit": f"{counted(int(counts[at]), 'chirp')}, {excerpt.statuses(at)}",
            "residual": decibels(lane.snr),
        }
        for name, (places, values) in lane.panels.items():
            axes, y = panels[name], at - _SWING * values / (lane.peak or 1)
            axes.plot(excerpt.on_axis(places, at), y, color=_LINES[name], lw=0.6)
            text = plain(remarks[name], 85)
            axes.text(0.995, at - _SWING, text, transform=axes.get_yaxis_transform(), **style)
        panels["frequency"].axhline(at + 0.5, color="white", lw=2)
    panels["fit"].set(xlim=excerpt.timeline.limits, ylim=(len(lanes) - 0.5, -0.5))


def _frequency_colours(
    axes: Axes, excerpt: Excerpt, power: np.ndarray, frequency: np.ndarray, unfitted: np.ndarray
) -> np.ndarray:
    """(record, cell, RGB): the frequency's colour, fading to white with the chirps' power."""
    strength, limits = np.zeros(power.shape), np.array([0, 0.5 / excerpt.interval.min()])
    if (lit := power > 0).any():
        decibel = 10 * np.log10(power[lit] / _saturation(np.sqrt(power[lit])) ** 2)
        strength[lit] = np.clip(1 + decibel / _FADE_DECIBELS, 0, 1)
        limits = np.quantile(frequency[lit], _SHARES, weights=strength[lit], method="inverted_cdf")
        # Or rounding would colour a single frequency as if it varied.
        limits += np.array([-1, 1]) * max(0.2 * limits[1] - np.ptp(limits), 0) / 2
    unit = frequency_unit(limits[1], excerpt.fitted)
    shades = ScalarMappable(Normalize(*(limits / unit.size)), _FREQUENCIES)
    _colour_bar(axes, shades).set_ylabel(plain(unit.label("Frequency"), 40))
    colours = 1 - strength[..., None] * (1 - shades.to_rgba(np.nan_to_num(frequency) / unit.size)[..., :3])
    colours[unfitted] = to_rgb(ABSENT)
    return np.asarray(colours.astype(np.float32))


def _saturation(sizes: np.ndarray) -> float:
    """The 99th percentile, or down to a twentieth of it where a direct wave would hide all else."""
    usual, large = np.percentile(sizes, [90, 99])
    return float(np.clip(6 * usual, large / 20, large))


def _colour_bar(axes: Axes, shades: ScalarMappable) -> Axes:
    return axes.figure.colorbar(shades, cax=axes.inset_axes((1.025, 0, 0.03, 1)), extend="both").ax
