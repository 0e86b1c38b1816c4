"""What frequency maps are drawn on: a section along some traces, or a slice across a cube."""

import logging
import math
from pathlib import PurePath
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes

from chirpflow.core.clock import widen
from chirpflow.errors import InputError
from chirpflow.io.span import Moment
from chirpflow.plotting.canvas import plain
from chirpflow.plotting.excerpt import MOST_SAMPLES, Excerpt, span_text
from chirpflow.plotting.scales import UNSCALED, TimeScale, Unit, decibels
from chirpflow.plotting.section_figure import Raster
from chirpflow.plotting.survey import TraceAxis, survey
from chirpflow.results.bands import BandRecords
from chirpflow.results.choice import Choice, time_of
from chirpflow.results.fitted import Fitted
from chirpflow.results.horizon import Span, read_horizon
from chirpflow.results.opening import AnyPath
from chirpflow.results.recording import Map
from chirpflow.results.records import FittedRecords

log = logging.getLogger(__name__)

# The amplitude of each band; and, if they are asked for, the peak's amplitude and frequency.
Maps: TypeAlias = tuple[np.ndarray, tuple[np.ndarray, np.ndarray] | None]

_MOST_LINES = 1200  # of a slice, each way: about one for each pixel
_BATCH_TRACES = 2**12
_PANELS_WIDE, _TALLEST = 8.9, 7.5  # inches


class Section:
    """Time runs down, or across if the traces are few."""

    def __init__(self, records: BandRecords, choice: Choice) -> None:
        # Each layer is held.
        self.excerpt = excerpt = survey(records, choice).at_most(3 * MOST_SAMPLES // records.layers)
        self._traces = TraceAxis.of(excerpt)
        self.few = self._traces.few
        self._raster = Raster(excerpt, 1000 if self.few else 700)
        self.heading = excerpt.heading() if excerpt.numbers.size > 1 else excerpt.title(excerpt.name)
        self.summary = f"{decibels(excerpt.rows['fit_snr'])}, {excerpt.statuses()}"

    def maps(self, records: BandRecords, map: Map) -> Maps:
        return self._raster.maps(records, map)

    def remarks(self, unfitted: np.ndarray) -> list[str]:
        return self._raster.remarks(unfitted, self.few)

    def grid(self, panels: int, across: int | None) -> tuple[int, int, float]:
        """The columns, the rows and their inches. A wide section in a tall panel would look like streaks."""
        count = self.excerpt.numbers.size
        wide = count > self._raster.cells and 1 < panels <= 4
        across = across or (1 if self.few or wide else _columns(panels))
        down = math.ceil(panels / across)
        each = max(1.5, 0.4 * count + 0.4) if self.few else 2.8 if wide else 6.2 if down == 1 else 3.8
        return across, down, down * each

    def draw(self, axes: Axes, values: np.ndarray, **style: Any) -> None:
        self._raster.draw(axes, values, self._traces, **style)

    def mark(self, axes: Axes) -> None:
        self._raster.mark(axes, self._traces)


class Slice:
    """A map of a cube at one time or along a horizon. Inlines rise upward, and crosslines rightward."""

    few = False

    def __init__(self, fitted: Fitted, time: Moment | None, horizon: AnyPath | None) -> None:
        records = FittedRecords(fitted)
        _require_cube(records)
        whole = {dim: _labels(fitted, dim) for dim in fitted.grid}
        own = {dim: fitted.places.get(dim, np.arange(labels.size)) for dim, labels in whole.items()}
        step = math.ceil(max(at.size for at in own.values()) / _MOST_LINES)
        order = {dim: _rising(whole[dim][at])[::step] for dim, at in own.items()}
        shown = {dim: own[dim][at] for dim, at in order.items()}
        places = dict(zip(order, np.ix_(*order.values()), strict=True))
        self._numbers = np.ravel_multi_index(
            [places.get(dim, 0) for dim in records.sizes], (*records.sizes.values(),)
        )
        self._axes = [TraceAxis(_title(fitted, dim), whole[dim][at], False) for dim, at in shown.items()]
        self._metres = _metres(fitted, shown)

        choice, interval = Choice.of(fitted.origin), fitted.lineage.interval
        excerpt = Excerpt.of(records, self._numbers.ravel(), choice)
        # Traces that a run has not come to have no time of their own yet.
        origin = np.where(
            np.isnan(excerpt.origin), choice.comparable(widen(records.time[0].values)), excerpt.origin
        )
        ends = (UNSCALED.after(origin, at * interval) for at in (excerpt.start, excerpt.stop - 1))
        span = Span(next(ends).min(), next(ends).max(), interval, fitted.clock.unit)
        runs, notes = span_text(span.first, span.last, span.unit), list[str]()
        if horizon is None:
            if not span.holds(times := time_of(fitted.origin, "time", time)):
                unit = " Milliseconds are written as 500ms." * (span.unit == "s" and isinstance(times, float))
                raise InputError(f"`time` {time} is outside {fitted.name}, whose times run {runs}.{unit}")
        else:
            times, notes = read_horizon(horizon, whole, fitted.origin, span, runs)
            if np.isnan(times := times[np.ix_(*shown.values())].ravel()).all():
                raise InputError(
                    f"{plain(horizon, 200)} has no time for any of the traces that are selected."
                )
        self._elapsed, self._notes = UNSCALED.between(origin, np.asarray(times)), notes
        thinned = f"Thinned: 1 in {step:,} lines each way. Choose a range with --select."
        self.excerpt = excerpt.noting(*excerpt.remarks(gone=False), *notes, *[thinned] * (step > 1))

        since = UNSCALED.between(span.first, np.asarray(times))
        scale = TimeScale.of(fitted, span.first, 0, float(UNSCALED.between(span.first, span.last)))
        where = " to ".join(dict.fromkeys(scale.text(end(since)) for end in (np.nanmin, np.nanmax)))
        along = f"along {plain(PurePath(horizon).name, 40)}, " if horizon else ""
        self.heading = f"{plain(excerpt.name)}: a slice {along}at {where}"
        self.summary = " by ".join(f"{at.size:,}" for at in shown.values()) + " lines"
        if self._metres:
            self.summary += ", {:,g} by {:,g} m, to scale".format(*(float(f"{m:.3g}") for m in self._metres))

    def maps(self, records: BandRecords, map: Map) -> Maps:
        """(band, inline, crossline). The traces are taken in the order in which they are stored."""
        for note in self._notes:
            log.warning("%s", note)
        self._notes, numbers = [], self._numbers.ravel()
        wanted = np.flatnonzero(np.isfinite(self._elapsed))
        wanted = wanted[np.argsort(numbers[wanted])]
        batches = np.array_split(wanted, math.ceil(wanted.size / _BATCH_TRACES))
        values = np.full((numbers.size, records.layers), np.nan)
        values[wanted] = np.vstack(list(map(lambda at: records.at(numbers[at], self._elapsed[at]), batches)))
        layers = values.T.reshape(-1, *self._numbers.shape)
        return layers[: len(records.frequencies)], (layers[-1], layers[-2]) if records.peak else None

    def remarks(self, unfitted: np.ndarray) -> list[str]:
        return ["Grey marks where there is no trace, no fit or no time."] * bool(unfitted.any())

    def grid(self, panels: int, across: int | None) -> tuple[int, int, float]:
        """The columns, the rows and their inches."""
        tall = self._metres[0] / self._metres[1] if self._metres else 0.7
        across = across or (1 if tall < 0.4 else _columns(panels))
        down = math.ceil(panels / across)
        return (
            across,
            down,
            down * float(np.clip(tall * _PANELS_WIDE / across, 2.8 / down, _TALLEST)) + 0.4 * (down - 1),
        )

    def draw(self, axes: Axes, values: np.ndarray, **style: Any) -> None:
        y, x = (each.even or (-0.5, each.values.size - 0.5) for each in self._axes)
        axes.imshow(values, extent=(*x, *y), origin="lower", aspect="auto", **style)
        axes.set_box_aspect(self._metres[0] / self._metres[1] if self._metres else None)

    def mark(self, axes: Axes) -> None:
        for each, axis in zip(self._axes, (axes.yaxis, axes.xaxis), strict=True):
            each.mark(axis)


def _columns(panels: int) -> int:
    return 2 if panels == 4 else min(panels, 3)


def _require_cube(records: FittedRecords) -> None:
    fitted = records.fitted
    if not fitted.grid:
        raise InputError(
            f"A slice needs a cube, and the traces of {fitted.name} lie along "
            f"{', '.join(map(repr, records.sizes)) or 'no dim'}. "
            "`chirpflow events --along inline,crossline` fits one."
        )
    for dim in (dim for dim, size in records.sizes.items() if size > 1 and dim not in fitted.grid):
        raise InputError(f"{fitted.name} has a cube for each {dim}. Choose one with --select {dim}=VALUE.")


def _labels(fitted: Fitted, dim: str) -> np.ndarray:
    """Of every line, selected or not."""
    labels = fitted.uncut[dim].values
    return labels if labels.dtype.kind in "iuf" else labels.astype(object)


def _rising(labels: np.ndarray) -> np.ndarray:
    return np.arange(labels.size) if labels.dtype.kind == "O" else np.argsort(labels, kind="stable")


def _title(fitted: Fitted, dim: str) -> str:
    return Unit(plain(str(fitted.attrs(dim).get("units", "")).removeprefix("1"), 20)).label(dim)


def _metres(fitted: Fitted, shown: dict[str, np.ndarray]) -> list[float]:
    """The map's height and width, if the spacing is known and the lines that are shown lie evenly."""
    steps = [np.unique(np.abs(np.diff(at))) if at.size > 1 else np.ones(1) for at in shown.values()]
    if fitted.distance != "m" or len(fitted.spacings) < 2 or any(own.size > 1 for own in steps):
        return []
    apart = (np.fmax.reduce(fitted.spacings[dim].values) for dim in shown)
    sizes = [
        float(own[0] * at.size * each) for own, at, each in zip(steps, shown.values(), apart, strict=True)
    ]
    return sizes if np.isfinite(sizes).all() else []
