"""The panels that lie along frequency."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb

from chirpflow.core.rows import Columns
from chirpflow.plotting import canvas
from chirpflow.plotting.canvas import FIT, RESIDUAL, SIGNAL, envelope, peak
from chirpflow.plotting.scales import Unit, amplitude_unit, frequency_unit, sampled_unit
from chirpflow.plotting.spectra import (
    PHASE_FLOOR,
    Spectrum,
    fits_amplitude,
    sum_of_gaussians,
    wrap,
)
from chirpflow.results.fitted import Fitted

_GAUSSIAN = "#e69f00"
_MOST_GAUSSIANS = 200
_MOST_DOTS = 1500
# A peak this many times as high as nearly all the rest would flatten it on a linear scale.
_SPIKE = 4


def mark_frequencies(column: Sequence[Axes], fitted: Fitted, top: float) -> Unit:
    """Give panels that lie one over another their axis. The paper's methods get the paper's omega too."""
    sampled = sampled_unit(fitted)
    unit = frequency_unit(top, sampled)
    for axes in column:
        if axes is not column[0]:
            axes.sharex(column[0])
        axes.tick_params(labelbottom=axes is column[-1])
    column[0].set_xlim(0, top / unit.size)
    column[-1].set_xlabel(canvas.plain(unit.label("Frequency")))
    if fits_amplitude(fitted):
        turn = 2 * np.pi * unit.size
        omega = column[0].secondary_xaxis(
            "top", functions=(partial(np.multiply, turn), partial(np.multiply, 1 / turn))
        )
        omega.tick_params(direction="in", pad=-11, labelsize=7, colors="0.35")
        omega.xaxis.set_major_formatter(lambda w, _: f"{w:.4g}" * bool(0 < w < 0.75 * top * 2 * np.pi))
        name = canvas.plain("rad" if sampled == "1" else f"rad/{sampled}", 20)
        column[0].annotate(
            f"ω ({name})",
            (1, 1),
            (-3, -4),
            "axes fraction",
            "offset points",
            ha="right",
            va="top",
            size=7,
            color="0.35",
        )
    return unit


def amplitude_label(fitted: Fitted, largest: float) -> Unit:
    """The unit of an amplitude spectrum: the signal's, times the axis's."""
    units = [
        unit
        for unit in (canvas.plain(fitted.lineage.units, 14), sampled_unit(fitted))
        if unit not in ("", "1")
    ]
    return amplitude_unit(
        largest, "\N{MIDDLE DOT}".join(f"({unit})" if "/" in unit else unit for unit in units)
    )


def curve(axes: Axes, values: np.ndarray, step: float, **style: Any) -> None:
    """Values at multiples of `step`."""
    places, shown = envelope(values)
    axes.plot(places * step, shown, **style)


def draw_amplitude(
    axes: Axes, fitted: Fitted, signal: Spectrum | None, fit: Spectrum | None, chirps: Columns, unit: Unit
) -> None:
    largest = peak(*(np.abs(each.values) for each in (signal, fit) if each))
    for spectrum, name, colour, width in ((signal, "signal", SIGNAL, 1.0), (fit, "fit", FIT, 0.7)):
        if spectrum:
            curve(
                axes, np.abs(spectrum.values), spectrum.step / unit.size, label=name, color=colour, lw=width
            )
    alpha, omega, sigma = (chirps[name][:_MOST_GAUSSIANS, None] for name in ("alpha", "omega", "sigma"))
    off = np.linspace(-4, 4, 81)  # standard deviations
    frequency = (omega + np.sqrt(sigma) * off) / (2 * np.pi * unit.size)
    shapes = list(np.stack([frequency, alpha * np.exp(-(off**2) / 2)], axis=-1))
    if shapes:
        name = "Gaussians" if len(shapes) == chirps["alpha"].size else f"{len(shapes)} strongest"
        # A lone Gaussian would hide the fit, and many would be hidden by it.
        height = 3 if len(shapes) > 1 else 1.9
        marks = LineCollection(shapes, colors=_GAUSSIAN, linewidths=0.6, label=name, zorder=height)
        axes.add_collection(marks, autolim=False)
    if fit and len(shapes) > 1 and fits_amplitude(fitted) and not fitted.windowed:
        total = sum_of_gaussians(chirps, fit.frequency)
        curve(axes, total, fit.step / unit.size, label="sum", color=RESIDUAL, ls="--")
    # A steady tone's Gaussian is far narrower and higher than the record can show, so it sets no limit.
    axes.set_ylim(max(1.1 * chirps["alpha"].min(initial=0), -largest), 1.14 * largest)
    canvas.mark_values(axes.yaxis, "Amplitude", amplitude_label(fitted, largest))
    axes.set_title("Spectrum")
    if main := signal or fit:
        canvas.legend_above(axes)
        if largest > _SPIKE * np.percentile(np.abs(main.values), 95) > 0:
            axes.set_yscale("function", functions=(partial(_power, 0.5), partial(_power, 2)))
            canvas.mark_values(axes.yaxis, "Amplitude, root scale", amplitude_label(fitted, largest))
            ticks = np.outer(10 ** (np.floor(np.log10(largest)) + np.arange(-2, 1)), [1, 2, 5]).ravel()
            axes.set_yticks([0, *ticks[(ticks > largest / 40) & (ticks < 1.1 * largest)]])


def _power(power: float, values: Any) -> Any:
    return np.sign(values) * np.abs(values) ** power


def draw_phase(
    axes: Axes,
    error: Axes,
    signal: Spectrum | None,
    fit: Spectrum | None,
    about: float,
    words: str,
    unit: Unit,
) -> None:
    """The phases with t counted from `about`, and their difference, faded where the amplitude is low."""
    axes.set_title(f"Phase about {canvas.plain(words, 20)}")
    main = signal or fit
    assert main
    amplitude = np.abs(main.values)
    floor, step = PHASE_FLOOR * amplitude.max(), main.step / unit.size
    phase = main.phase(about, floor)
    curve(axes, phase, step, label="signal" if signal else "fit", color=SIGNAL if signal else FIT, lw=1.2)
    axes.set_ylabel("Phase (rad)")
    if signal and fit:
        follower = fit.phase(about, floor, near=phase)
        difference = wrap(phase - follower)
        follower[1:][np.abs(np.diff(follower)) > np.pi] = np.nan  # where it passes to another turn
        curve(axes, follower, step, label="fit", color=FIT)
        kept = np.flatnonzero(np.isfinite(difference))
        kept = kept[:: max(1, -(-kept.size // _MOST_DOTS))]
        shades = np.column_stack(
            [np.tile(to_rgb(RESIDUAL), (kept.size, 1)), np.sqrt(amplitude[kept] / amplitude.max())]
        )
        error.axhline(0, color="0.8", lw=0.5, zorder=0)
        error.scatter(kept * step, difference[kept], s=3, c=shades, linewidths=0, label="phase error")
        error.set(ylim=(-3.4, 3.4), ylabel="Signal \N{MINUS SIGN} fit")
        error.set_yticks([-np.pi, 0, np.pi], ["\N{MINUS SIGN}π", "0", "π"])
    else:
        canvas.say(error, "No fit" if signal else "The signal is gone")
    low, high = axes.get_ylim()
    axes.set_ylim(low - 0.01, high + 0.01)  # or rounding would be drawn as if it were a phase
    canvas.legend_above(axes)
