"""The panel of chirps over a spectrogram, with their errors and their support."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize

from chirpflow.core.lazy import Columns
from chirpflow.plotting import spectra
from chirpflow.plotting.canvas import SIGNAL, peak, plain
from chirpflow.plotting.excerpt import Excerpt
from chirpflow.plotting.scales import Unit, display_unit, frequency_unit, plural, rate_unit, sampled_unit
from chirpflow.results.choice import WELL_SUPPORTED

_MOST_CHIRPS = 2000  # more would hide each other, and swell an SVG
_MOST_CROSSING = 200  # most of the events that reach a trace do so only with a faint edge
_DECIBELS = 50  # of the spectrogram, below its peak
_CHIRP_DECIBELS = 30
_LONGEST_BAR = 0.25  # of its panel, either way
# In steps of 5 dB, which read as contours. It stops short of black, so that the chirps show on it.
_GREYS = ListedColormap(colormaps["Greys"](np.linspace(0, 0.68, 10)))
_STRENGTHS = ListedColormap(colormaps["plasma"](np.linspace(0, 0.92, 256)))
_COLOURS: dict[str, Any] = {"cmap": _STRENGTHS, "norm": Normalize(-_CHIRP_DECIBELS, 0)}
_CROSSING = (
    "The chirps are the first repeat's events where they cross this trace. The fit is the mean of all."
)
_DOUBTED = (
    f"Dashes and hollow dots mark support below {WELL_SUPPORTED}. Bars are one standard error either way, "
    "and are left out if they would span half of their panel."
)


class Marks:
    """The strongest chirps of an excerpt's record, or of records that share them, and words for them."""

    def __init__(self, excerpt: Excerpt) -> None:
        self.excerpt, self.interval = excerpt, float(excerpt.interval[0])
        fitted, records = excerpt.fitted, excerpt.numbers.size
        most = _MOST_CROSSING if fitted.across else _MOST_CHIRPS
        count = supported = 0.0  # of the chirps that belong to the excerpt, drawn or not
        chirps: Columns = {}
        for batch in excerpt.chirps():
            at, reach = batch["at"], 2 * batch["duration"] / self.interval
            count, supported = count + batch["share"].sum(), supported + batch["share"] @ batch["sure"]
            near = (batch["time"] + reach > excerpt.start[at]) & (batch["time"] - reach < excerpt.stop[at])
            batch["elapsed"] = excerpt.timeline.offsets[at] + batch["time"] * self.interval
            kept = near | batch["shown"]
            chirps = {name: np.append(chirps.get(name, v[:0]), v[kept]) for name, v in batch.items()}
            chirps = _strongest(chirps, most * records)
        self.chirps = _strongest(_merged(chirps), most) if records > 1 else chirps  # strongest first
        self.count, self.counted = round(count), excerpt.counted(round(count), round(supported))
        crowded = f"The {most:,} strongest chirps are drawn. The fit has them all."
        self.notes = [crowded] * (self.count > most) + [_CROSSING] * fitted.across

    def key(self) -> list[str]:
        """The notes that explain errors and support, where the chirps are drawn."""
        return [_DOUBTED, self._quoted()] if "support" in self.chirps and self.chirps["shown"].any() else []

    def draw(self, axes: Axes, samples: np.ndarray, first: float, top: float, of_fit: bool) -> None:
        """Each as the line of its frequency for a duration either way, in the ellipse that its energy fills.

        A flat pulse is a line over its length. `samples` begin at `first`, on the excerpt's timeline.
        """
        chirps, excerpt = {name: values[::-1] for name, values in self.chirps.items()}, self.excerpt
        scale, unit = excerpt.timeline.scale, frequency_unit(top, excerpt.fitted)
        power, places, cycles = spectra.spectrogram(samples, top * self.interval)
        low = -top * excerpt.fitted.lineage.iq
        axes.set(ylim=(low / unit.size, top / unit.size), ylabel=plain(unit.label("Frequency"), 40))
        extent = (*scale.at(first + places * self.interval), *cycles / self.interval / unit.size)
        image = axes.imshow(_below_peak(np.sqrt(power)), _GREYS, aspect="auto", origin="lower", extent=extent)
        image.set(clim=(-_DECIBELS, 0), interpolation="bilinear", interpolation_stage="data")
        if excerpt.carrier is not None:
            spectra.mark_carrier(axes.secondary_yaxis, "right", excerpt.carrier, top, unit)
        names = ("elapsed", "frequency", "rate", "duration")
        time, frequency, rate, duration = (chirps[name][:, None] for name in names)

        def points(u: np.ndarray, off: np.ndarray | float = 0.0) -> np.ndarray:
            return np.stack([scale.at(time + u), (frequency + rate * u + off) / unit.size], axis=-1)

        turn, sure = np.linspace(0, 2 * np.pi, 41), chirps["sure"]
        strength = _below_peak(chirps["norm"])
        weight = np.interp(strength, [-1.5 * _CHIRP_DECIBELS, 0], [0.2, 1]) * np.where(sure, 1, 0.75)
        dashes: Any = ["-" if each else (0, (2.5, 2)) for each in sure] if not sure.all() else "-"
        style = {"array": strength, "linestyles": dashes, **_COLOURS}
        if "length" not in chirps:
            outlines = points(duration * np.cos(turn), np.sin(turn) / (2 * np.pi * duration))
            axes.add_collection(
                LineCollection(list(outlines), linewidths=0.7 * weight, **style), autolim=False
            )
        ends = points((chirps["length"][:, None] / 2 if "length" in chirps else duration) * [-1, 1])
        lines = LineCollection(list(ends), linewidths=1.8 * weight, label="chirps", **style)
        axes.add_collection(lines, autolim=False)
        self.dots(axes, "frequency", unit.size)
        what = "Pulses" if "length" in chirps else "Chirps"
        axes.set_title(f"{what} over the " + "fit's " * of_fit + "spectrogram", y=1)
        wide = 0.5 / axes.get_position().width
        for shades, right, name in ((lines, 0.4, "chirps, dB"), (image, 0.13, "power, dB")):
            bar = axes.inset_axes((1 - right * min(wide, 1), 1.025, 0.125 * min(wide, 1), 0.035))
            axes.figure.colorbar(shades, cax=bar, location="top", ticks=[shades.get_clim()[0], 0])
            bar.tick_params(labelsize=7, length=1.5, pad=1)
            bar.text(-0.08, 0.45, name, size=7.5, ha="right", va="center", transform=bar.transAxes)

    def dots(self, axes: Axes, name: str, size: float = 1.0, area: float = 16) -> None:
        """An attribute against time, with error bars, in a panel whose limits are set."""
        chirps, scale = {key: v[::-1] for key, v in self.chirps.items()}, self.excerpt.timeline.scale
        centres = np.stack([scale.at(chirps["elapsed"]), chirps[name] / size], axis=-1)
        strength, sure = _below_peak(chirps["norm"]), chirps["sure"]
        areas = area * np.interp(strength, [-1.5 * _CHIRP_DECIBELS, 0], [0.2, 1]) ** 2
        colours = _STRENGTHS(_COLOURS["norm"](strength))
        faces = np.where(sure[:, None], colours, 1.0)
        edges: dict[str, Any] = {"edgecolors": colours, "linewidths": 1.0 * ~sure}
        axes.scatter(centres[:, 0], centres[:, 1], s=areas, c=faces, zorder=3, label="dots", **edges)
        if not {"time_error", f"{name}_error"} <= chirps.keys():
            return
        errors = chirps["time_error"] * self.excerpt.fitted.clock.scale / scale.unit.size
        for axis, error in enumerate((errors, chirps[f"{name}_error"] / size)):
            kept = error <= _LONGEST_BAR * np.ptp((axes.get_xlim(), axes.get_ylim())[axis])
            bars = centres[kept, None] + error[kept, None, None] * np.outer([-1, 1], np.eye(2)[axis])
            label, widths = f"{('time', name)[axis]} errors", np.where(sure[kept], 0.9, 0.45)
            marks = LineCollection(list(bars), colors=SIGNAL, linewidths=widths, label=label, zorder=3.1)
            axes.add_collection(marks, autolim=False)

    def draw_pulses(self, rates: Axes, lengths: Axes) -> None:
        """The two attributes that tell one radar from another, and that a long record's panel cannot show."""
        fitted, chirps = self.excerpt.fitted, self.chirps
        longest, widest = chirps["length"].max(), peak(chirps["frequency"], chirps["bandwidth"])
        for axes, name, unit in (
            (rates, "rate", rate_unit(frequency_unit(widest, fitted), longest, fitted)),
            (lengths, "length", display_unit(longest, plural(sampled_unit(fitted)))),
        ):
            # A rate is on the scale of one that would double a plain pulse's band, at least.
            ends = np.append(chirps[name], [0, 1 / longest**2] if name == "rate" else 0) / unit.size
            axes.set_ylim(ends.min() - 0.1 * np.ptp(ends), ends.max() + 0.1 * np.ptp(ends))
            axes.set_ylabel(plain(unit.label(name.capitalize()), 30))
            axes.grid(color="0.92", lw=0.5)
            self.dots(axes, name, unit.size, area=24)
        rates.set_title("Each pulse's rate and length")

    def _quoted(self) -> str:
        """The strongest, in figures, since a good chirp's bars are too short to see."""
        fitted, scale = self.excerpt.fitted, self.excerpt.timeline.scale
        at = np.argmax(self.chirps["shown"] * (1 + self.chirps["sure"]))
        own = {name: values[at] for name, values in self.chirps.items()}
        lasting = "length" if "length" in own else "duration"
        brief = display_unit(own[lasting], plural(sampled_unit(fitted)))
        hertz = frequency_unit(peak(self.chirps["frequency"], self.chirps["bandwidth"]), fitted)
        late = own.get("time_error", np.nan) * fitted.clock.scale
        time = _with_error(scale.at(own["elapsed"]) * scale.unit.size, late, scale.unit)
        if scale.dated:
            time = f"{scale.text(own['elapsed'])} ± {display_unit(late, 's').text(late, 2)}"
        parts = [f"time {time}"]
        for name, unit in {
            "frequency": hertz,
            "rate": rate_unit(hertz, own[lasting], fitted),
            lasting: brief,
            **dict.fromkeys(("azimuth", "incidence"), Unit("degrees")),
        }.items():
            if np.isfinite(own.get(name, np.nan)):
                parts.append(f"{name} {_with_error(own[name], own.get(f'{name}_error', np.nan), unit)}")
        kind = "well supported " * bool(own["sure"]) + ("pulse" if "length" in own else "chirp")
        return f"The strongest {kind}: {', '.join(parts)}, support {own['support']:.2f}."


def _with_error(value: float, error: float, unit: Unit) -> str:
    """To two digits of the error.

    >>> _with_error(0.12345, 0.00213, Unit("ms", 1e-3)), _with_error(51234, 1890, Unit("Hz"))
    ('123.5 ± 2.1 ms', '51200 ± 1900 Hz')
    """
    value, error = float(value) / unit.size, float(error) / unit.size
    if not 1e-9 * abs(value) < error < 1e9:
        return f"{value:.6g} ± {error:.2g} {unit.name}".strip()
    digits = 1 - int(np.floor(np.log10(error)))
    return "{1:z.{0}f} ± {2:.{0}f} {3}".format(
        max(digits, 0), round(value, digits), round(error, digits), unit.name
    ).strip()


def _strongest(chirps: Columns, most: int) -> Columns:
    order = np.argsort(-chirps["norm"], kind="stable")[:most]
    return {name: values[order] for name, values in chirps.items()}


def _merged(chirps: Columns) -> Columns:
    """Each shared chirp once, with the energy of all its traces."""
    shapes = np.stack([chirps[name] for name in ("group", "omega", "sigma", "delay")], axis=-1)
    _, first, back = np.unique(shapes, axis=0, return_index=True, return_inverse=True)
    norm = np.zeros(first.size)
    np.hypot.at(norm, back.ravel(), chirps["norm"])
    return {name: values[first] for name, values in chirps.items()} | {"norm": norm}


def _below_peak(amplitude: np.ndarray) -> np.ndarray:
    return np.asarray(20 * np.log10(np.maximum(amplitude / peak(amplitude), 1e-6)))
