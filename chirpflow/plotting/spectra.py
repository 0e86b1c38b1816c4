"""The spectra that pictures show, and their panels. The convention is the fit's: H = A exp(-j phase)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from chirpflow.core.lazy import Columns
from chirpflow.plotting import canvas
from chirpflow.plotting.canvas import FIT, RESIDUAL, SIGNAL, envelope, peak, plain
from chirpflow.plotting.scales import Unit, amplitude_unit, display_unit, frequency_unit, sampled_unit
from chirpflow.results.fitted import Fitted

# Padding makes the curves smooth, and keeps the phase's steps well under pi so that it can be unwrapped.
_PAD, _LEAST_BINS = 4, 2**12
# For memory, a longer trace is transformed in float32 and not padded, and so its phase is not drawn.
LONGEST_PHASE = 2**19
# Below this share of the spectrum's peak, the phase is that of noise or of leakage.
_PHASE_FLOOR = 0.02
# The band that is drawn reaches this far past the frequency below which this share of the energy lies.
_MARGIN, _SHARE = 1.4, 0.995
_WEAK = 1e-3  # it also takes in every chirp with this share of the strongest one's energy
_COLUMNS, _ROWS = 480, 240  # of a spectrogram, at most
_MOST_GAUSSIANS = 200
_MOST_DOTS = 1500
# A peak this many times as high as nearly all the rest would flatten it on a linear scale.
_SPIKE = 4


@dataclass(frozen=True)
class Spectrum:
    """H at multiples of `step` cycles in a unit of time, with t counted from the first sample.

    That of complex samples has two sides, and so its `first` multiple is below 0.
    """

    values: np.ndarray
    step: float
    first: int = 0

    @classmethod
    def of(cls, samples: np.ndarray, interval: float) -> "Spectrum":
        """Missing samples count as zero."""
        long, largest = samples.size > LONGEST_PHASE, peak(samples)
        half = max(-(-samples.size * (1 if long else _PAD) // 2), _LEAST_BINS)
        half, iq = fft.next_fast_len(half, real=True), np.iscomplexobj(samples)
        padded = np.zeros(2 * half, ("F" if iq else "f") if long else samples.dtype)
        np.divide(samples, largest, out=padded[: samples.size], where=np.isfinite(samples))
        values = fft.fftshift(fft.fft(padded)) if iq else fft.rfft(padded)
        return cls(values * np.float64(largest * interval), 1 / (padded.size * interval), -half * iq)

    def band(self, chirps: Columns) -> float:
        """The highest frequency worth drawing, of either sign."""
        power = np.square(self.amplitude / peak(self.amplitude))
        energy = np.cumsum(
            np.bincount(np.abs(self.first + np.arange(power.size)), power) if self.first else power
        )
        nyquist = self.step * (energy.size - 1)
        if not energy[-1] > 0:
            return nyquist
        reach = np.abs(chirps["frequency"]) + np.sqrt(chirps["sigma"]) / (2 * np.pi)
        reach = reach[chirps["norm"] >= np.sqrt(_WEAK) * chirps["norm"].max(initial=0)]
        own = _MARGIN * self.step * (np.searchsorted(energy, _SHARE * energy[-1]) + _PAD)
        return float(min(nyquist, max(own, 1.05 * reach.max(initial=0))))

    def up_to(self, top: float) -> "Spectrum":
        first = max(self.first, -(last := int(top / self.step) + 1))
        return Spectrum(self.values[first - self.first : last + 1 - self.first].copy(), self.step, first)

    def curve(self, values: np.ndarray, cells: int = 1500) -> tuple[np.ndarray, np.ndarray]:
        """The `envelope` of values that it has one of for each frequency, against frequency."""
        places, shown = envelope(values, cells)
        return self.step * (self.first + places), shown

    @cached_property
    def amplitude(self) -> np.ndarray:
        return np.asarray(np.abs(self.values))

    @property
    def frequency(self) -> np.ndarray:
        return self.step * (self.first + np.arange(self.values.size))

    def phase(self, about: float, guide: "Spectrum | None" = None) -> np.ndarray:
        """With t counted from `about`, and NaN where the amplitude is low.

        It is unwrapped outwards from the peak, or else lies on the turn that is nearest to the guide's.
        """
        kept = self.amplitude > _PHASE_FLOOR * (guide or self).amplitude.max()
        wrapped = -np.angle(self.values * np.exp(2j * np.pi * self.frequency * about))
        if guide:
            near = guide.phase(about)
            return np.where(kept, near + _wrap(wrapped - near), np.nan)
        phase = np.full(kept.size, np.nan)
        phase[kept] = np.unwrap(wrapped[kept])
        return np.asarray(phase - (phase - wrapped)[self.amplitude.argmax()])


def _wrap(phase: np.ndarray) -> np.ndarray:
    return np.asarray((phase + np.pi) % (2 * np.pi) - np.pi)


def sum_of_gaussians(chirps: Columns, frequency: np.ndarray) -> np.ndarray:
    """The paper's approximation of the amplitude: each Gaussian with its mirror image."""
    total = np.zeros(frequency.size)
    for alpha, omega, sigma in zip(chirps["alpha"], chirps["omega"], chirps["sigma"], strict=True):
        for centre in (omega, -omega):
            total += alpha * np.exp(-((2 * np.pi * frequency - centre) ** 2) / (2 * sigma))
    return total


def fits_amplitude(fitted: Fitted) -> bool:
    """Whether the result records one of the paper's methods, which fit the amplitude and not the waveform."""
    steps = (fitted.provenance.workflow or {}).get("steps", ())
    fits = [step["fit"] or {} for step in steps if isinstance(step, dict) and "fit" in step]
    return bool(fits) and fits[-1].get("method") in ("pointwise", "l2")


def spectrogram(samples: np.ndarray, top: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(frequency, time): relative power up to `top` cycles a sample; and its extents in samples and cycles.

    The window is a Gaussian that blurs the picture about as much across as up. Every sample counts: a cell
    is the mean of the frames and the bins in it, and of the traces if there are several. Complex samples
    have as many frequencies below 0.
    """
    samples, iq = np.atleast_2d(samples), np.iscomplexobj(samples)
    length, band = samples.shape[1], top * (1 + iq)
    spread = max(0.6 * np.sqrt(length / (2 * np.pi * band)), 1.0)
    reach, width = int(4 * spread), -(-length // _COLUMNS)
    frames = -(-width // int(spread))  # in a column
    size = fft.next_fast_len(max(2 * reach + 1, min(int(_ROWS / band), 2**15)), real=True)
    last = min(int(top * size) + 1, size // 2)
    bins, transform = np.arange(-last * iq, last + 1), fft.fft if iq else fft.rfft
    tall = max(1, bins.size // _ROWS)
    window = np.exp(-((np.arange(-reach, reach + 1) / spread) ** 2) / 2)
    padded = np.pad(samples, [(0, 0), (reach, reach + width)])
    padded[np.isnan(padded)] = 0
    padded /= peak(padded)
    cuts, within = sliding_window_view(padded, window.size, 1), (np.arange(frames) + 0.5) * width // frames
    starts = np.arange(0, bins.size, tall)
    columns = []
    for first in range(0, length, width):
        power = np.abs(transform(cuts[:, first + within.astype(int)] * window, size)[..., bins]) ** 2
        columns.append(np.add.reduceat(power.mean(axis=(0, 1)), starts))
    extent = np.array([[0, len(columns) * width], [bins[0], bins[0] + starts.size * tall]]) - 0.5
    return np.array(columns).T, extent[0], extent[1] / size


def mark_frequencies(column: Sequence[Axes], fitted: Fitted, top: float) -> Unit:
    """Give a column of panels its axis. The paper's methods get the paper's omega too."""
    unit, sampled = frequency_unit(top, fitted), sampled_unit(fitted)
    column[-1].set(
        xlim=(-top * fitted.lineage.iq / unit.size, top / unit.size), xlabel=plain(unit.label("Frequency"))
    )
    if fits_amplitude(fitted):
        turn = 2 * np.pi * unit.size
        omega = column[0].secondary_xaxis("top", (partial(np.multiply, turn), partial(np.multiply, 1 / turn)))
        omega.tick_params(direction="in", pad=-11, labelsize=7, colors="0.35")
        omega.xaxis.set_major_formatter(lambda w, _: f"{w:.4g}" * bool(0 < w < 0.75 * top * 2 * np.pi))
        name = plain("rad" if sampled == "1" else f"rad/{sampled}", 20)
        style: dict[str, Any] = {"ha": "right", "va": "top", "size": 7, "color": "0.35"}
        column[0].annotate(f"ω ({name})", (1, 1), (-3, -4), "axes fraction", "offset points", **style)
    return unit


def mark_carrier(secondary: Callable[..., Any], side: str, carrier: float, top: float, unit: Unit) -> None:
    """Give a panel a second axis, of true frequencies. Its own is in `unit`, and reaches `top`."""
    true = display_unit(abs(carrier) + top, "Hz")
    axes = secondary(
        side,
        (lambda f: (f * unit.size + carrier) / true.size, lambda f: (f * true.size - carrier) / unit.size),
    )
    axis = axes.yaxis if side == "right" else axes.xaxis
    axis.set_label_text(true.label("True frequency"))
    axis.set_major_locator(MaxNLocator(4 if side != "right" else 7, steps=[1, 2, 5, 10]))


def spectrum_unit(largest: float, fitted: Fitted) -> Unit:
    """The unit of an amplitude spectrum: the signal's, times the axis's."""
    units = [
        unit for unit in (plain(fitted.lineage.units, 14), sampled_unit(fitted)) if unit not in ("", "1")
    ]
    return amplitude_unit(largest, "\N{MIDDLE DOT}".join(f"({u})" if "/" in u else u for u in units))


def _curve(axes: Axes, along: Spectrum, values: np.ndarray, unit: Unit, **style: Any) -> None:
    frequency, shown = along.curve(values)
    axes.plot(frequency / unit.size, shown, **style)


def draw_amplitude(
    axes: Axes, fitted: Fitted, signal: Spectrum | None, fit: Spectrum | None, chirps: Columns, unit: Unit
) -> None:
    largest = peak(*(each.amplitude for each in (signal, fit) if each))
    for spectrum, name, colour, width in ((signal, "signal", SIGNAL, 1.0), (fit, "fit", FIT, 0.7)):
        if spectrum:
            _curve(axes, spectrum, spectrum.amplitude, unit, label=name, color=colour, lw=width)
    alpha, omega, sigma = (chirps[name][:_MOST_GAUSSIANS, None] for name in ("alpha", "omega", "sigma"))
    off = np.linspace(-4, 4, 81)  # standard deviations
    frequency = (omega + np.sqrt(sigma) * off) / (2 * np.pi * unit.size)
    alpha = alpha * (1 + fitted.lineage.iq)  # a complex chirp has no mirror image to share its height with
    shapes = list(np.stack([frequency, alpha * np.exp(-(off**2) / 2)], axis=-1))
    if shapes:
        name = "Gaussians" if len(shapes) == chirps["alpha"].size else f"{len(shapes)} strongest"
        # A lone Gaussian would hide the fit, and many would be hidden by it.
        height = 3 if len(shapes) > 1 else 1.9
        marks = LineCollection(shapes, colors=canvas.SHAPE, linewidths=0.6, label=name, zorder=height)
        axes.add_collection(marks, autolim=False)
    if fit and len(shapes) > 1 and fits_amplitude(fitted) and not fitted.windowed:
        total = sum_of_gaussians(chirps, fit.frequency)
        _curve(axes, fit, total, unit, label="sum", color=RESIDUAL, ls="--")
    # A steady tone's Gaussian is far narrower and higher than the record can show, so it sets no limit.
    axes.set_ylim(max(1.1 * chirps["alpha"].min(initial=0), -largest), 1.14 * largest)
    canvas.mark_values(axes.yaxis, "Amplitude", spectrum_unit(largest, fitted))
    axes.set_title("Spectrum")
    if main := signal or fit:
        canvas.legend_above(axes)
        if largest > _SPIKE * np.percentile(main.amplitude, 95) > 0:
            axes.set_yscale("function", functions=(partial(_power, 0.5), partial(_power, 2)))
            canvas.mark_values(axes.yaxis, "Amplitude, root scale", spectrum_unit(largest, fitted))
            ticks = np.outer(10 ** (np.floor(np.log10(largest)) + np.arange(-2, 1)), [1, 2, 5]).ravel()
            axes.set_yticks([0, *ticks[(ticks > largest / 40) & (ticks < 1.1 * largest)]])


def _power(power: float, values: Any) -> Any:
    return np.sign(values) * np.abs(values) ** power


def draw_phase(
    axes: Axes, error: Axes, signal: Spectrum | None, fit: Spectrum | None, about: float, unit: Unit
) -> None:
    """The phases with t counted from `about`, and their difference, faded where the amplitude is low."""
    main = signal or fit
    assert main
    phase = main.phase(about)
    _curve(
        axes, main, phase, unit, label="signal" if signal else "fit", color=SIGNAL if signal else FIT, lw=1.2
    )
    axes.set_ylabel("Phase (rad)")
    if signal and fit:
        follower = fit.phase(about, signal)
        difference = _wrap(phase - follower)
        follower[1:][np.abs(np.diff(follower)) > np.pi] = np.nan  # where it passes to another turn
        _curve(axes, main, follower, unit, label="fit", color=FIT)
        kept = np.flatnonzero(np.isfinite(difference))
        kept = kept[:: max(1, -(-kept.size // _MOST_DOTS))]
        shades = np.tile(to_rgba(RESIDUAL), (kept.size, 1))
        shades[:, 3] = np.sqrt(signal.amplitude[kept] / signal.amplitude.max())
        error.axhline(0, color="0.8", lw=0.5, zorder=0)
        error.scatter(
            main.frequency[kept] / unit.size,
            difference[kept],
            s=3,
            c=shades,
            linewidths=0,
            label="phase error",
        )
        error.set(ylim=(-3.4, 3.4), ylabel="Signal \N{MINUS SIGN} fit")
        error.set_yticks([-np.pi, 0, np.pi], ["\N{MINUS SIGN}π", "0", "π"])
    else:
        canvas.say(error, "No fit" if signal else canvas.GONE)
    low, high = axes.get_ylim()
    axes.set_ylim(low - 0.01, high + 0.01)  # or rounding would be drawn as if it were a phase
    canvas.legend_above(axes)
