"""The report's charts: the spread of the SNR, its course along the traces, and the chirps' distributions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from chirpflow.core.clock import widen
from chirpflow.core.lazy import Columns
from chirpflow.messages import counted
from chirpflow.plotting import canvas, scales
from chirpflow.plotting.scales import TimeScale, Unit, amplitude_unit, display_unit, label_text
from chirpflow.reporting.census import Census, SnrProfile
from chirpflow.results.choice import WELL_SUPPORTED
from chirpflow.results.fitted import Fitted

_BINS = 40
# A steady tone is centred far outside its trace, and a click sweeps without limit. The share of the chirps
# that may be left off each end of a histogram, and how many times the range of the rest they must be away.
_TAIL = 0.02
_FAR = 0.5
# Values that span a larger ratio get a log scale.
_LINEAR = 50
_NAMED_TICKS = 6
# Seismic dips are read in ms, and a radar's in ns, however small they are.
_DIPS = {"\N{MICRO SIGN}s": Unit("ms", 1e-3), "ps": Unit("ns", 1e-9)}


@dataclass(frozen=True)
class Chart:
    figure: FigureBase
    alt: str
    caption: str = ""


def snr_charts(fitted: Fitted, census: Census) -> list[Chart]:
    """The histogram and the course along each dim, if there are several rows and any has an SNR."""
    if not (census.with_snr and census.profiles):
        return []
    profiles = (snr_profile(fitted, dim, profile) for dim, profile in census.profiles.items())
    return list(filter(None, [snr_histogram(fitted, census), *profiles]))


def snr_histogram(fitted: Fitted, census: Census) -> Chart | None:
    values, counts = census.snrs
    if not (finite := np.isfinite(values)).any():
        return None
    bins = np.histogram(values[finite], _edges(values[finite], 0.5), weights=counts[finite])
    axes = _bars(*bins, "SNR (dB)", fitted.unit, wide=True)
    alt = f"Histogram of the SNR, from {values[finite][0]:.1f} to {values[finite][-1]:.1f} dB"
    exact = counts[~finite].sum()
    return Chart(axes.figure, alt, f"Not drawn: {exact:,} with an infinite SNR." if exact else "")


def snr_profile(fitted: Fitted, dim: str, profile: SnrProfile) -> Chart:
    axes = _axes(wide=True, ylabel="SNR (dB)")
    edges, along = _places(axes, fitted, dim, profile.edges)
    with np.errstate(invalid="ignore"):
        mean = profile.total / profile.counts
    pooled = fitted.count > mean.size
    x, top = np.repeat(edges, 2)[1:-1], axes.get_xaxis_transform()
    if pooled:
        least, most = np.repeat([profile.least, profile.most], 2, axis=1)
        axes.fill_between(x, least, most, color=canvas.FIT, alpha=0.3, lw=0.8, label="worst to best")
    axes.plot(x, np.repeat(mean, 2), color=canvas.FIT, lw=1.1, label="mean" if pooled else "SNR")
    for marked, name, colour, height in (
        (profile.waiting, "not computed", canvas.ABSENT, 1.0),
        (profile.unfitted, "no SNR", canvas.RESIDUAL, 0.04),
    ):
        if marked.any():
            shown = np.repeat(marked, 2)
            axes.fill_between(x, 0, height, shown, color=colour, transform=top, zorder=0.5, label=name)
    axes.margins(y=0.08)
    canvas.legend_above(axes)
    alt = f"The SNR along {along}"
    if profile.counts.any():
        at = int(profile.edges[np.nanargmin(mean)])
        alt += f". It is lowest about {dim} {label_text(_labels(fitted, dim, at, dim)[0])}."
    return Chart(axes.figure, alt)


def distributions(fitted: Fitted, census: Census, chirps: Columns) -> Iterator[Chart]:
    """A histogram of each attribute, and one of the chirps in a row."""
    sampled, frequency = scales.sampled_unit(fitted), partial(scales.frequency_unit, fitted=fitted)
    lasting = partial(display_unit, units=scales.plural(sampled))
    noun, distance = fitted.noun, canvas.plain(fitted.distance or "", 12).removeprefix("1")
    chirps = {name.removeprefix(f"{noun}_"): values for name, values in chirps.items()}

    def rate(_: float) -> Unit:
        unit = frequency(float(np.abs(_core(chirps["frequency"])).max()))
        return scales.rate_unit(unit, float(np.median(chirps["duration"])), fitted)

    def dip(largest: float) -> Unit:
        unit = display_unit(largest, scales.plural(sampled))
        unit = _DIPS.get(unit.name, unit)
        return Unit(f"{unit.name} per {distance or 'unit'}".strip(), unit.size)

    def stored(name: str) -> Callable[[float], Unit]:
        units = fitted.attrs(f"{noun}_{name}").get("units", "1")
        if name == "energy" and fitted.lineage.units == "1":
            units = f"amplitude² {units}".removesuffix(" 1")
        return partial(amplitude_unit, units=canvas.plain(units, 24))

    extents = {
        f"extent_{axis}": f"Extent along {dim}" for axis, dim in zip("yx", fitted.spacings, strict=False)
    }
    yield from _times(fitted, chirps["time"])
    for name, unit_of, may_log in (
        ("frequency", frequency, False),
        ("true_frequency", frequency, False),
        ("bandwidth", frequency, True),
        ("duration", lasting, True),
        ("length", lasting, True),
        ("dip", dip, False),
        ("azimuth", lambda _: Unit("degrees"), False),
        ("incidence", lambda _: Unit("degrees"), False),
        ("ellipticity", lambda _: Unit(""), False),
        ("extent", lambda _: Unit(distance), True),
        ("extent_y", lambda _: Unit(distance), True),
        ("extent_x", lambda _: Unit(distance), True),
        ("rate", rate, False),
        ("amplitude", stored("amplitude"), True),
        ("energy", stored("energy"), True),
        ("phase", lambda _: Unit("rad"), False),
    ):
        if name in chirps:
            quantity = extents.get(name, name.replace("_", " ").capitalize())
            yield from _histogram(noun, quantity, chirps[name], unit_of, may_log)
    if fitted.across:  # which trace holds an event says nothing about the fit
        return
    lengths = np.arange(census.lengths.size)
    width = -(-lengths.size // 100)
    bins = np.histogram(lengths, np.arange(0, lengths.size + width, width) - 0.5, weights=census.lengths)
    axes = _bars(*bins, f"Chirps in a {fitted.unit}", fitted.unit)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    mean = census.chirps / census.lengths.sum()
    yield Chart(axes.figure, f"Histogram of the number of chirps in a {fitted.unit}", f"Mean {mean:.1f}.")


def trust(fitted: Fitted, chirps: Columns) -> Iterator[Chart]:
    """A histogram of the support, and of the chief errors of the chirps that are well supported."""
    support = chirps["chirp_support"]
    counts, edges = np.histogram(support[np.isfinite(support)], np.arange(21) / 20)
    axes = _bars(counts, edges, "Support", "chirp")
    axes.stairs(counts * (edges[:-1] < WELL_SUPPORTED), edges, fill=True, color="0.7")
    yield Chart(axes.figure, "Histogram of the chirps' support", f"Median {np.median(support):.2f}.")
    lasting = partial(display_unit, units=scales.plural(scales.sampled_unit(fitted)))
    for name, scale, unit_of in (
        ("time", fitted.clock.scale, lasting),
        ("frequency", 1, partial(scales.frequency_unit, fitted=fitted)),
    ):
        if (errors := chirps.get(f"chirp_{name}_error")) is not None:
            sure = errors[support >= WELL_SUPPORTED] * scale
            yield from _histogram("chirp", f"Error in {name}", sure, unit_of, True)


def _histogram(
    noun: str, quantity: str, values: np.ndarray, unit_of: Callable[[float], Unit], may_log: bool
) -> Iterator[Chart]:
    count, values = values.size, values[np.isfinite(values)]
    if not values.size:
        return
    median, positive = float(np.median(values)), values[values > 0]
    logged = bool(may_log and positive.size and np.ptp(_core(np.log10(positive))) > np.log10(_LINEAR))
    shown = _core(np.log10(positive) if logged else values)
    unit = unit_of(10 ** float(np.quantile(shown, 0.9)) if logged else float(np.abs(shown).max()))
    shown = shown - np.log10(unit.size) if logged else shown / unit.size
    axes = _bars(*np.histogram(shown, _edges(shown)), canvas.plain(unit.label(quantity), 45), noun)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=logged, min_n_ticks=1 if logged else 2))
    axes.xaxis.set_major_formatter(_power if logged else "{x:.10g}")
    if logged:
        axes.set_xlim(np.floor(shown.min()), np.ceil(shown.max()))
    digits = 7 if quantity == "True frequency" else 4  # the carrier takes the first few
    alt = f"Histogram of the {noun}s' {quantity.lower()}{', on a log scale' * logged}"
    yield Chart(
        axes.figure, alt, f"Median {unit.text(median, digits)}. {_left_off(count - shown.size, noun)}".strip()
    )


def _times(fitted: Fitted, times: np.ndarray) -> Iterator[Chart]:
    count, times = times.size, times[np.isfinite(times)]
    if not times.size:
        return
    origin, elapsed = _elapsed(fitted, times, np.sort(times)[times.size // 2])
    elapsed = _core(elapsed)
    edges = _edges(elapsed, fitted.lineage.interval or 0.5)
    scale = TimeScale.of(fitted, origin, edges[0], edges[-1])
    axes = _bars(np.histogram(elapsed, edges)[0], scale.at(edges), "", fitted.noun)
    canvas.mark_times(axes.xaxis, scale)
    # The chart is small, so it gets fewer ticks and smaller letters.
    low, high = axes.get_xlim()
    ticks = [tick for tick in axes.get_xticks() if low <= tick <= high]
    axes.set_xticks(ticks[:: 1 + (len(ticks) > (4 if scale.dated else 6))])
    axes.xaxis.label.set_fontsize(8.5 if len(scale.label) < 36 else 7)
    yield Chart(
        axes.figure, f"Histogram of the {fitted.noun}s' times", _left_off(count - elapsed.size, fitted.noun)
    )


def _elapsed(fitted: Fitted, times: np.ndarray, origin: np.generic) -> tuple[object, np.ndarray]:
    """The origin as `TimeScale` takes it, and how long after it the times are."""
    clock, start = fitted.clock, widen(origin)
    elapsed = clock.between(start, widen(times))
    return start if start.dtype.kind == "M" else clock.between(np.zeros_like(start), start), elapsed


def _places(axes: Axes, fitted: Fitted, dim: str, edges: np.ndarray) -> tuple[np.ndarray, str]:
    """Where the bins' edges are drawn, and a name for that axis, which is given its ticks."""
    firsts = edges[:-1]
    if dim == "window" and fitted.windowed and (starts := _shared_starts(fitted, firsts)) is not None:
        origin, elapsed = _elapsed(fitted, starts, starts[0])
        # A window is drawn about its middle, and a bin that a gap follows reaches to the next.
        hop = float(np.median(np.diff(elapsed) / np.diff(firsts)))
        samples, interval = fitted.extents(firsts[:1])
        elapsed = np.append(elapsed, elapsed[-1] + hop * (edges[-1] - edges[-2]))
        elapsed += max(0, samples[0] * interval[0] - hop) / 2
        scale = TimeScale.of(fitted, origin, elapsed[0], elapsed[-1])
        axes.set_xlim(scale.at(elapsed[[0, -1]]))
        canvas.mark_times(axes.xaxis, scale)
        return scale.at(elapsed), "time"

    units = str(fitted.attrs(dim).get("units", "1"))
    axes.set_xlabel(canvas.plain(Unit("" if units == "1" else units).label(dim)))
    if fitted.dtype(dim).kind == "f":
        values = _labels(fitted, dim, firsts, dim)
        slopes = np.diff(values) / np.diff(firsts)
        if np.isfinite(values).all() and ((slopes > 0).all() or (slopes < 0).all()):
            places = np.append(values, values[-1] + slopes[-1] * (edges[-1] - edges[-2])) - slopes[0] / 2
            axes.set_xlim(places[0], places[-1])
            axes.locator_params("x", nbins=_NAMED_TICKS - 1)
            return places, dim

    def text(place: int) -> str:
        lines = [label_text(_labels(fitted, dim, place, name)[0]) for name in names]
        return canvas.plain(lines[0], 19) + "\n" * (len(lines) > 1) + canvas.plain(" ".join(lines[1:]), 14)

    naming = (name for name in ("station", "channel") if name in fitted.labels and name != dim)
    names = [dim, *(name for name in naming if fitted.ds.variables[name].dims == (dim,))]
    ticks = ticker.MaxNLocator(_NAMED_TICKS, integer=True).tick_values(0, edges[-1] - 1)
    ticks = [int(tick) for tick in ticks if 0 <= tick < edges[-1]]
    texts = [text(tick) for tick in ticks]
    step = 1 + (max(len(line) for each in texts for line in each.split("\n")) > 12)
    axes.set_xticks(ticks[::step], texts[::step])
    axes.set_xlim(-0.5, edges[-1] - 0.5)
    return edges - 0.5, dim


def _shared_starts(fitted: Fitted, windows: np.ndarray) -> np.ndarray | None:
    """The times at which these windows begin, if those rise and are much the same in every record."""
    starts = fitted.read(windows, ["time_origin"])["time_origin"]
    if not (starts[1:] > starts[:-1]).all():
        return None
    if set(fitted.ds.variables["time_origin"].dims) - {"window"}:
        records = fitted.count // fitted.sizes["window"]
        rows = np.unique(np.linspace(0, records - 1, 100).astype(np.int64)) * fitted.sizes["window"]
        others = fitted.read(rows, ["time_origin"])["time_origin"]
        if not (np.abs(others - starts[0]) <= (starts[1] - starts[0]) / 2).all():
            return None
    return starts


def _labels(fitted: Fitted, dim: str, positions: np.ndarray | int, name: str) -> np.ndarray:
    places = [np.atleast_1d(positions) * (own == dim) for own in fitted.sizes]
    return fitted.read(np.ravel_multi_index(places, [*fitted.sizes.values()]), [name])[name]


def _core(values: np.ndarray) -> np.ndarray:
    """Without the few that would squeeze the others into one bar."""
    low, high = np.quantile(values, _TAIL, method="lower"), np.quantile(values, 1 - _TAIL, method="higher")
    return values[(values >= low - _FAR * (high - low)) & (values <= high + _FAR * (high - low))]


def _edges(values: np.ndarray, least: float = 0.0) -> np.ndarray:
    """Bins for these values, which reach at least `least` either way."""
    low, high = values.min(), values.max()
    room = max(least, 1e-3 * max(abs(low), abs(high))) or 1.0
    return np.linspace(*((low, high) if high - low > room else (low - room, high + room)), _BINS + 1)


def _left_off(count: int, noun: str) -> str:
    return f"Off the scale: {counted(count, noun)}." if count else ""


def _power(value: float, _: float) -> str:
    return f"{10**value:g}" if abs(value) < 4 else scales.power_of_ten(round(value))


def _axes(*, wide: bool, ylabel: str) -> Axes:
    figure = canvas.Picture(figsize=(5.4, 2.5) if wide else (3.4, 2.1), dpi=160, layout="constrained")
    axes = figure.add_subplot(ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _bars(counts: np.ndarray, edges: np.ndarray, xlabel: str, noun: str, wide: bool = False) -> Axes:
    axes = _axes(wide=wide, ylabel=f"{noun.capitalize()}s")
    axes.set_xlabel(xlabel)
    axes.stairs(counts, edges, fill=True, color=canvas.FIT)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
    axes.yaxis.set_major_formatter(ticker.EngFormatter(sep="", usetex=False, useMathText=False))
    return axes
