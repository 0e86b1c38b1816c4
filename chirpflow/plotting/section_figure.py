"""Several records: the section, its fit, their difference and the fit's frequency."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from chirpflow.core.lazy import PIECE
from chirpflow.messages import counted
from chirpflow.plotting import canvas
from chirpflow.plotting.canvas import ABSENT, FIT, GONE, RESIDUAL, SIGNAL, envelope, peak, plain
from chirpflow.plotting.excerpt import Excerpt, snr
from chirpflow.plotting.scales import Unit, amplitude_unit, decibels, frequency_unit
from chirpflow.plotting.survey import TraceAxis
from chirpflow.results.bands import BandRecords
from chirpflow.results.choice import WELL_SUPPORTED
from chirpflow.results.recording import Map, on_workers

_TITLES = {"signal": "Signal", "fit": "Fit", "residual": "Difference"}
_LINES = {"signal": SIGNAL, "fit": FIT, "residual": RESIDUAL}
_AMPLITUDES = colormaps["RdBu_r"].with_extremes(bad=ABSENT)
_MAGNITUDES = colormaps["viridis"].with_extremes(bad=ABSENT)
_DOUBTFUL = 0.3  # a grey
_DOUBTED = f"Chirps with support below {WELL_SUPPORTED} have no colour. --min-support leaves them out."
_FREQUENCIES = ListedColormap(colormaps["turbo"](np.linspace(0.03, 0.97, 256)))
_FADE_DECIBELS = 30
# Events also follow the noise between reflectors, whose peak frequency would hide them.
_PEAK_FADE_DECIBELS = 20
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

    def maps(self, records: BandRecords, map: Map) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray] | None]:
        """(band, record, cell) of the amplitude; and (record, cell) of the peak's amplitude and frequency."""
        excerpt, count = self.excerpt, len(records.frequencies)
        low, high = int(excerpt.start.min()), int(excerpt.stop.max())

        @np.errstate(invalid="ignore")  # to compare a complex NaN would warn
        def columns(batch: np.ndarray) -> np.ndarray:
            spans = ((first, min(first + records.piece, high)) for first in range(low, high, records.piece))
            values = np.hstack([records.maps(excerpt.numbers[batch], *span) for span in spans])
            layers = list(np.moveaxis(values, 2, 0))
            if records.peak:  # as one complex number, so that a cell has the frequency of its largest sample
                layers[count:] = [layers[-1] + 1j * np.nan_to_num(layers[-2])]
            shown = [(at, slice(excerpt.start[at] - low, excerpt.stop[at] - low)) for at in batch]
            return np.array(
                [[self.column(at, own[k, part]) for k, (at, part) in enumerate(shown)] for own in layers]
            )

        size = excerpt.numbers.size
        batches = np.array_split(np.arange(size), min(size, -(-size * records.samples // records.piece)))
        found = np.hstack(list(map(columns, batches)))
        return found[:count].real, (found[-1].real, found[-1].imag) if records.peak else None

    def remarks(self, unfitted: np.ndarray, few: bool) -> list[str]:
        coarse = ["Each row of pixels shows the largest swing among its samples."] * (self.coarse and not few)
        return coarse + ["Grey marks where there are no samples, or no fit."] * bool(unfitted.any())

    def draw(self, axes: Axes, values: np.ndarray, traces: TraceAxis, **style: Any) -> AxesImage:
        """(record, cell) as an image, with time running down, or across if the traces are few."""
        (low, high), count = self.excerpt.timeline.limits, len(values)
        style |= {"aspect": "auto", "interpolation": "nearest" if self.coarse or traces.few else "auto"}
        if traces.few:
            return axes.imshow(values, extent=(low, high, count - 0.5, -0.5), **style)
        return axes.imshow(
            values.swapaxes(0, 1), extent=(*(traces.even or (-0.5, count - 0.5)), high, low), **style
        )

    def mark(self, axes: Axes, traces: TraceAxis) -> None:
        canvas.mark_times(axes.xaxis if traces.few else axes.yaxis, self.excerpt.timeline.scale)
        traces.mark(axes.yaxis if traces.few else axes.xaxis)

    def frequencies(self, gains: np.ndarray) -> "_Frequencies":
        """The chirps' power, and by that weight their mean frequency and the share that is well supported.

        Amplitudes are divided by their record's gain. A chirp that is shorter than a cell is spread over it,
        so that none is missed.
        """
        size, cells = self.excerpt.numbers.size, self.cells
        power, moment, sure = np.zeros((3, size * cells))
        counts, totals = np.zeros(size, np.int64), np.zeros(2)
        for chirps in self.excerpt.chirps():
            at, interval = chirps["at"], self.excerpt.interval[chirps["at"]]
            counts += np.bincount(at[chirps["shown"]], minlength=size)
            totals += [chirps["share"].sum(), chirps["share"] @ chirps["sure"]]
            samples = np.array([chirps["time"], chirps["first"] - 0.5, chirps["last"] - 0.5])
            centre, first, last = (self.offsets[at] + samples * interval) / self.step - 0.5
            spread = np.maximum(chirps["duration"] / self.step, 0.5)
            height = (chirps["amplitude"] / gains[at]) ** 2 * chirps["duration"] / self.step / spread
            sweep = chirps["rate"] * chirps["duration"] / spread  # in a cell
            reach = spread * (chirps["length"] / chirps["duration"] / 2 if "length" in chirps else _REACH)
            start = np.rint(np.maximum(centre - reach, first + 1e-6)).clip(0, cells).astype(int)
            stop = (np.rint(np.minimum(centre + reach, last - 1e-6)) + 1).clip(start, cells)
            lengths = stop.astype(int) - start
            cuts = np.searchsorted(np.cumsum(lengths), np.arange(PIECE, lengths.sum(), PIECE))
            for some in np.split(np.arange(at.size), cuts):
                k = np.repeat(some, lengths[some])
                cell = start[k] + np.arange(k.size) - np.searchsorted(k, k)
                weight = height[k] * np.exp(-(((cell - centre[k]) / spread[k]) ** 2))
                # A sweep that passes zero or Nyquist goes on as its mirror image, or a complex one's alias.
                cycles = (chirps["frequency"][k] + sweep[k] * (cell - centre[k])) * interval[k]
                frequency = (cycles - np.rint(cycles)) / interval[k]
                frequency = frequency if self.excerpt.fitted.lineage.iq else np.abs(frequency)
                sure += np.bincount(at[k] * cells + cell, weight * chirps["sure"][k], power.size)
                power += np.bincount(at[k] * cells + cell, weight, power.size)
                moment += np.bincount(at[k] * cells + cell, weight * frequency, power.size)
        means = np.divide([moment, sure], power, out=np.full((2, power.size), np.nan), where=power > 0)
        amplitude, mean, share = np.reshape([np.sqrt(power), *means], (3, size, -1))
        whole = self.excerpt.counted(round(totals[0]), round(totals[1]))
        each = [counted(count, "chirp") for count in counts.tolist()]
        return _Frequencies("Chirp frequency", amplitude, mean, whole, each, np.nan_to_num(share, nan=1))


@dataclass(frozen=True)
class _Lane:
    """What is kept of one record."""

    panels: dict[str, Any]  # a column of the raster or a line's points; the signal's first, unless it is gone
    peak: float  # 0 if the record is flat
    snr: float
    unfitted: np.ndarray  # of each cell


class _Frequencies(NamedTuple):
    """The fourth panel, and words for what the fit is made of."""

    title: str
    amplitude: np.ndarray  # (record, cell), over the record's gain
    frequency: np.ndarray
    whole: str
    each: list[str]  # of each record
    sure: np.ndarray | None = None  # the share of each cell's power that is well supported


def _peak_frequency(raster: Raster, gains: np.ndarray) -> _Frequencies:
    fitted, chosen = raster.excerpt.fitted, raster.excerpt.records.choice
    peaks = raster.maps(BandRecords(fitted, [], peak=True, choice=chosen), on_workers(None))[1]
    assert peaks
    whole = f"Events in {counted(fitted.ds.sizes['repeat'], 'repeat')}"
    return _Frequencies("Peak frequency", peaks[0] / gains[:, None], peaks[1], whole, ["events"] * gains.size)


def section_figure(excerpt: Excerpt) -> Figure:
    """Images with time running down, or lines with time running across if the traces are few."""
    traces, count = TraceAxis.of(excerpt), excerpt.numbers.size
    few, raster = traces.few, Raster(excerpt, 1000 if traces.few else 420)

    def keep(at: int, signal: np.ndarray | None, fit: np.ndarray) -> _Lane:
        arrays = {"fit": fit} if signal is None else {"signal": signal, "fit": fit, "residual": signal - fit}
        arrays = {name: canvas.drawable(values) for name, values in arrays.items()}
        kept = {name: envelope(v) if few else raster.column(at, v) for name, v in arrays.items()}
        ratio = np.nan if signal is None else snr(signal, fit)
        return _Lane(
            kept, peak(arrays.get("signal", fit), flat=0), ratio, np.isnan(raster.column(at, arrays["fit"]))
        )

    lanes: list[_Lane] = excerpt.read(keep)
    gone, apart = "signal" not in lanes[0].panels, few or traces.named
    peaks, unfitted = np.array([lane.peak for lane in lanes]), np.array([lane.unfitted for lane in lanes])
    gains = np.where(peaks > 0, peaks, 1) if apart else np.full(count, peak(peaks))
    shown = (_peak_frequency if excerpt.fitted.across else Raster.frequencies)(raster, gains)
    notes = excerpt.remarks(gone)
    if apart:
        notes.append("Each trace is scaled to its own peak, alike in the three panels.")
    notes += raster.remarks(unfitted, few) + [_DOUBTED] * ("chirp_support" in excerpt.fitted.further)
    summary = excerpt.summary(shown.whole, None if gone else np.array([lane.snr for lane in lanes]))
    height, gap = (max(4.6, 0.42 * count + 1.2), 0.1) if few else (7.6, 0.05)
    figure = canvas.new_picture(height, excerpt.heading(), summary, notes)
    figure.subplots_adjust(right=0.9, wspace=gap, hspace=0.75 / height)
    panels = figure.subplot_mosaic([["signal", "fit"], ["residual", "frequency"]], sharex=True, sharey=True)

    draw = partial(raster.draw, traces=traces)
    draw_frequency(panels["frequency"], excerpt, draw, shown.amplitude, shown.frequency, unfitted, shown.sure)
    if few:
        _draw_lines(panels, excerpt, lanes, shown.each)
    else:
        _draw_images(panels, raster, traces, lanes, gains if apart else None)
    for name, axes in panels.items():
        raster.mark(axes, traces)
        axes.set_title(
            _TITLES[name] + ", magnitude" * excerpt.fitted.lineage.iq if name in _TITLES else shown.title
        )
        axes.label_outer()
        if gone and name in ("signal", "residual"):
            axes.text(0.5, 0.5, GONE, ha="center", color="0.35", transform=axes.transAxes)
    return figure


def _draw_images(
    panels: dict[str, Axes], raster: Raster, traces: TraceAxis, lanes: list[_Lane], gains: np.ndarray | None
) -> None:
    divisor = 1 if gains is None else gains[:, None]
    images = {name: np.array([lane.panels[name] for lane in lanes]) / divisor for name in lanes[0].panels}
    limit = saturation(next(iter(images.values())))
    units, iq = raster.excerpt.fitted.lineage.units, raster.excerpt.fitted.lineage.iq
    norm, colours = (Normalize(0, limit), _MAGNITUDES) if iq else (Normalize(-limit, limit), _AMPLITUDES)
    for name, values in images.items():
        image = raster.draw(panels[name], values, traces, cmap=colours, norm=norm)
    unit = amplitude_unit(limit, units) if gains is None else Unit("of the trace's peak")
    canvas.mark_values(_colour_bar(panels["fit"], image).yaxis, "Magnitude" if iq else "Amplitude", unit)


def _draw_lines(panels: dict[str, Axes], excerpt: Excerpt, lanes: list[_Lane], made_of: list[str]) -> None:
    box = {"facecolor": "white", "alpha": 0.7, "lw": 0, "pad": 0.5}
    style: dict[str, Any] = {"size": 6.5, "ha": "right", "va": "top", "color": "0.25", "bbox": box}
    for at, lane in enumerate(lanes):
        unit = amplitude_unit(lane.peak, excerpt.fitted.lineage.units)
        remarks = {
            "signal": f"peak {unit.text(lane.peak, 3)}" if lane.peak else "",
            "fit": f"{made_of[at]}, {excerpt.statuses(at)}",
            "residual": decibels(lane.snr),
        }
        for name, (places, values) in lane.panels.items():
            height = values / (lane.peak or 1)
            axes, y = panels[name], at - _SWING * (2 * height - 1 if excerpt.fitted.lineage.iq else height)
            axes.plot(excerpt.on_axis(places, at), y, color=_LINES[name], lw=0.6)
            text = plain(remarks[name], 85)
            axes.text(0.995, at - _SWING, text, transform=axes.get_yaxis_transform(), **style)
        panels["frequency"].axhline(at + 0.5, color="white", lw=2)
    panels["fit"].set(xlim=excerpt.timeline.limits, ylim=(len(lanes) - 0.5, -0.5))


def draw_frequency(
    axes: Axes,
    excerpt: Excerpt,
    draw: Callable[[Axes, np.ndarray], object],
    amplitude: np.ndarray,
    frequency: np.ndarray,
    unfitted: np.ndarray,
    sure: np.ndarray | None = None,
) -> None:
    """The frequency's colour, fading to white with the amplitude and to grey where it is not `sure`."""
    strength, limits = np.zeros(amplitude.shape), np.array([0, 0.5 / excerpt.interval.min()])
    own, carriers = frequency, excerpt.carriers if sure is not None else None
    frequency = own if carriers is None else own + carriers[:, None]
    if (lit := amplitude > 0).any():
        decibel = 20 * np.log10(amplitude[lit] / saturation(amplitude))
        fade = _PEAK_FADE_DECIBELS if excerpt.fitted.across else _FADE_DECIBELS
        strength[lit] = np.clip(1 + decibel / fade, 0, 1)
        limits = np.quantile(frequency[lit], _SHARES, weights=strength[lit], method="inverted_cdf")
        # Or rounding would colour a single frequency as if it varied.
        usual = np.quantile(np.abs(own[lit]), _SHARES[1], weights=strength[lit], method="inverted_cdf")
        limits += np.array([-1, 1]) * max(0.2 * usual - np.ptp(limits), 0) / 2
    unit = frequency_unit(np.abs(limits).max(), excerpt.fitted)
    shades = ScalarMappable(Normalize(*(limits / unit.size)), _FREQUENCIES)
    _colour_bar(axes, shades).set_ylabel(
        plain(unit.label("Frequency" if carriers is None else "True frequency"), 40)
    )
    colours = shades.to_rgba(np.nan_to_num(frequency) / unit.size)[..., :3]
    if sure is not None:
        colours += (1 - sure[..., None]).clip(0, 1) * (_DOUBTFUL - colours)
    colours = 1 - strength[..., None] * (1 - colours)
    colours[unfitted] = to_rgb(ABSENT)
    draw(axes, colours.astype(np.float32))


def saturation(values: np.ndarray) -> float:
    """The 99th percentile in size, or down to a twentieth of it if a direct wave would hide the rest."""
    if not (sizes := np.abs(values[np.isfinite(values) & (values != 0)])).size:
        return 1.0
    usual, large = np.percentile(sizes, [90, 99])
    return float(np.clip(6 * usual, large / 20, large))


def _colour_bar(axes: Axes, shades: ScalarMappable) -> Axes:
    return axes.figure.colorbar(shades, cax=axes.inset_axes((1.025, 0, 0.03, 1)), extend="both").ax
