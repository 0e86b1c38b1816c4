"""The `events` step."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
import xarray as xr
from pydantic import Field

from chirpflow.core.blocks import in_blocks
from chirpflow.core.clock import Clock, units_of, widen
from chirpflow.core.layout import Region
from chirpflow.core.lazy import Cache, Reader, rows_of
from chirpflow.core.lineage import Lineage, labelled, make_room, without_fit
from chirpflow.core.lines import distance_unit, line_starts, steps_between, usual_step
from chirpflow.core.neighbours import settle_neighbours
from chirpflow.core.origin import time_type, with_origin
from chirpflow.core.slots import PLACING_NAMES, SLOTS, TILE_NAMES, dip_and_azimuth, event_names, into_slots
from chirpflow.core.step import Chance, Footprint, Pair, Positive, checked
from chirpflow.core.tiles import CUBE, LINE, Span, cut_lines, reaches
from chirpflow.core.traces import read_signal
from chirpflow.core.variables import VARIABLES
from chirpflow.errors import InputError

# By default there is one event for this many samples, or for half as many where the noise sets the end.
SAMPLES_AN_EVENT = 128
FEWEST = 3
FEWER_IN_A_CUBE = 4  # since each event covers several lines
# A tile is held whole, several times over.
LONGEST = 2**16
SHORTEST = 8

Names = str | list[str]
Tiles = dict[str, list[tuple[Span, float]]]  # along each dim, with the distance between their traces


@checked
def events(
    ds: xr.Dataset,
    *,
    along: Names | None = None,
    per_trace: Annotated[float, Field(gt=0, le=10**4)] | None = None,
    repeats: Annotated[int, Field(ge=1, le=64)] = 8,
    target_snr: Positive | None = 60.0,
    false_alarm: Chance | None = None,
    max_duration: Positive | None = None,
    gather: Names | None = None,
    spacing: Positive | list[Positive] | Names | None = None,
    azimuths: Pair | None = None,
    variable: str = "signal",
    dim: str = "time",
) -> xr.Dataset:
    """Approximate a line or a cube by events: chirps that follow a reflector from trace to trace.

    Use it in place of `fit` on a reflection line, a gather, a radar profile or a cube. Traces that are
    constant or have missing samples take no part. No event crosses to another file or gather, or to a trace
    with another `time_origin`. See docs/events.md.

    By default `along`, `gather`, `spacing` and `azimuths` are found from the input. The workflow that a
    result records has what was found, so take these four out before you use it on another survey.

    Parameters
    ----------
    ds : xarray.Dataset
        The traces, as `open_signals` gives them.
    along : str or list of two str, optional
        The dim along a line, or the two dims or labels of a cube, such as `[inline, crossline]`. If they are
        labels, as in SEG-Y, the result lies on their grid.
    per_trace : float, optional
        The most events for each trace, on average, in one repeat. It may be a fraction. By default it is one
        for every 128 samples, or for every 64 with `false_alarm`, and at least 3. A cube gets a quarter as
        many.
    repeats : int
        The number of whole fits, up to 64. `reconstruct` and `bands` take their mean. Several make steadier
        maps, and 1 gives the shortest list.
    target_snr : float or None
        Stop when a tile of traces has this much more energy than its residual, in dB. `None` sets no target.
    false_alarm : float, optional
        Stop at the noise. The value is the chance that a tile of pure noise gets an event, such as 0.01. By
        default the noise is fitted too.
    max_duration : float, optional
        The longest `event_duration` in seconds, or in the unit of an axis that is not time. By default it is
        about two thirds of the event's own period.
    gather : str or list of str, optional
        The label, or labels, that change from one line or shot to the next. `[]` names none.
    spacing : float or str or list, optional
        The metres between traces, or the labels that hold their positions. A cube takes one number or two.
        `[]` counts distances in traces.
    azimuths : list of two floats, optional
        In a cube, the direction in which each dim of `along` runs, in degrees clockwise from north.
    variable : str
        The variable that holds the signal.
    dim : str
        The dim along which the signal is sampled.

    Returns
    -------
    xarray.Dataset
        `ds` with the `event_*` variables along `repeat` and `event`, and with `n_events`, `fit_snr` (in dB)
        and `fit_status` for each trace. They replace an earlier fit. In a cube an event has its centre,
        extent and dip along both dims, and `event_dip` and `event_azimuth` give its steepest dip.

    Notes
    -----
    With x the distance from the event's centre, and u = t - time - dip x - curvature x^2 / 2, an event is

        amplitude exp(-x^2 / (2 extent^2)) exp(-u^2 / (2 duration^2))
            cos(2 pi frequency u + pi rate u^2 + phase + drift x)

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import chirpflow
    >>> x, t = np.arange(40)[:, None] * 25.0, np.arange(200) * 0.004
    >>> u = t - 0.3 - 2e-4 * (x - 500)
    >>> wave = np.exp(-(((x - 500) / 200) ** 2 + (u / 0.015) ** 2) / 2) * np.cos(2 * np.pi * 30 * u)
    >>> line = xr.Dataset({"signal": (("trace", "time"), wave)}, {"time": ("time", t, {"units": "s"})})
    >>> out = chirpflow.events(line, spacing=25, repeats=1)
    >>> print(f"{out.n_events.sum():d} at {out.event_frequency.max():.1f} Hz, {out.event_dip.max():.5f} s/m")
    1 at 30.0 Hz, 0.00020 s/m
    """
    given = {"along": along, "gather": gather, "spacing": spacing, "azimuths": azimuths}
    ds, lie = settle_neighbours(ds, {**given, "variable": variable, "dim": dim})
    signal = read_signal(ds, variable, dim)
    lineage, sizes = Lineage.of(signal), signal.traces.sizes
    if not SHORTEST <= lineage.samples <= LONGEST:
        remedy = ". Cut them first, with the step `window`" * (lineage.samples > LONGEST)
        raise InputError(
            f"`events` takes {SHORTEST} to {LONGEST:,} samples a trace, not {lineage.samples:,}{remedy}."
        )
    # A little less, or float32 could round a duration to just above the limit.
    longest = max_duration and (1 - 1e-6) * max_duration / lineage.interval
    if longest and longest < 0.5:
        raise InputError(
            f"`max_duration` is {max_duration:g}, and the samples are {lineage.interval:g} apart"
        )
    ds = with_origin(make_room(without_fit(ds), "events"), signal.axis, sizes)
    origin = ds.variables["time_origin"].to_base_variable()
    tiles = _line_tiles(ds, lie) if isinstance(lie["along"], str) else _cube_tiles(ds, lie)
    usual = max(lineage.samples / SAMPLES_AN_EVENT * (2 if false_alarm else 1), FEWEST)
    per_trace = per_trace or usual / (1 if len(tiles) == 1 else FEWER_IN_A_CUBE)

    slots = repeats, math.ceil(per_trace)
    fields: list[Any] = [
        (name, time_type(origin) if name == "event_time" else VARIABLES[name].dtype, slots)
        for name in event_names(len(tiles))
    ]
    form = np.dtype(
        fields + [(name, VARIABLES[name].dtype) for name in ("n_events", "fit_snr", "fit_status")]
    )
    fitter = _Fitter(
        read=Reader(signal.samples, dim),
        kept=ds.variables[variable].encoding.get("kept"),
        sizes=sizes,
        tiles={name: {span.start: (span, apart) for span, apart in own} for name, own in tiles.items()},
        azimuths=lie["azimuths"],
        lineage=lineage,
        origin=origin,
        form=form,
        per_trace=per_trace,
        options=(repeats, target_snr, false_alarm, longest),
    )
    edges: dict[str, Sequence[int]] = {name: range(size + 1) for name, size in sizes.items()}
    edges |= {name: [0, *(span.stop for span, _ in own)] for name, own in tiles.items()}
    values = in_blocks(fitter.fit, edges, form, SLOTS, signal.samples)
    for name, coordinates in zip(reversed(tiles), TILE_NAMES, strict=False):
        spans, spacings = [span for span, _ in tiles[name]], [apart for _, apart in tiles[name]]
        placing = (*reaches(spans), np.repeat(spacings, np.diff(edges[name])))
        for coordinate, own in zip(coordinates, placing, strict=True):
            values[coordinate] = xr.Variable(name, own.astype(VARIABLES[coordinate].dtype))
    made = labelled(values, lineage, distance_unit(ds, lie["spacing"]))
    del made["event_time"].attrs["units"]
    made["event_time"].attrs |= {} if origin.dtype.kind in "mM" else units_of(origin)
    if "conditioning" in signal.samples.attrs:
        made["event_amplitude"].attrs["conditioning"] = signal.samples.attrs["conditioning"]
    return ds.assign(made).set_coords([name for name in PLACING_NAMES if name in made])


def events_footprint(options: Mapping[str, Any]) -> Footprint:
    """Where a line is cut depends on where it ends, so its margin holds the labels of a whole tile more."""
    if isinstance(along := options["along"], str):
        return Footprint(block={along: LINE.size}, margin={along: 2 * LINE.size}, lazy=True)
    return Footprint(
        block=dict.fromkeys(along, CUBE.size), margin=dict.fromkeys(along, CUBE.size // 2), lazy=True
    )


def _line_tiles(ds: xr.Dataset, lie: Mapping[str, Any]) -> Tiles:
    along, spacing = lie["along"], lie["spacing"]
    numbers = np.arange(ds.sizes[along])
    if "trace_in_file" in ds.variables and ds.variables["trace_in_file"].dims == (along,):
        numbers = ds.variables["trace_in_file"].values  # so that no file's tiles depend on another file
    spans = cut_lines(line_starts(ds, along, lie["gather"]), numbers, LINE)
    if not (isinstance(spacing, list) and spacing):
        return {along: [(span, float(spacing or 1)) for span in spans]}
    steps = steps_between(ds, along, spacing)
    return {along: [(s, usual_step(steps[s.low : s.high - 1]) if s.high - s.low > 1 else 1.0) for s in spans]}


def _cube_tiles(ds: xr.Dataset, lie: Mapping[str, Any]) -> Tiles:
    lines = (np.arange(ds.sizes[dim]) for dim in lie["along"])
    each = zip(lie["along"], lines, lie["spacing"] or (1.0, 1.0), strict=True)
    return {dim: [(span, apart) for span in cut_lines(at == 0, at, CUBE)] for dim, at, apart in each}


@dataclass(frozen=True)
class _Fitter:
    """The fit of one tile: into samples and traces, through the kernel, and back."""

    read: Reader
    kept: Cache | None
    sizes: dict[str, int]
    tiles: dict[str, dict[int, tuple[Span, float]]]  # by the first trace that each owns
    azimuths: list[float] | None
    lineage: Lineage
    origin: xr.Variable
    form: np.dtype
    per_trace: float
    options: tuple[Any, ...]

    def fit(self, region: Region) -> np.ndarray:
        tile, spacings = zip(*(own[region[dim].start] for dim, own in self.tiles.items()), strict=True)
        if not min(spacings) > 0:
            raise InputError(
                "some traces all have the same position, so distances have no meaning there. "
                "Give `spacing` the metres between traces, or [] to count in traces."
            )
        around = region | {
            dim: slice(span.low, span.high) for dim, span in zip(self.tiles, tile, strict=True)
        }
        traces = self.read(rows_of(around, self.sizes, list(self.tiles)), 0, self.lineage.samples)
        traces = traces.reshape(-1, tile[-1].high - tile[-1].low, self.lineage.samples)
        origins = np.unique(widen(self.origin.isel(around, missing_dims="ignore").values))
        if origins.size > 1:
            raise InputError(
                "the traces of a cube must share one time axis, and these differ in `time_origin`"
            )
        work = partial(self._fit, traces, tile, spacings, origins[0].astype(self.form["event_time"].base))
        alike = (
            [(span.own.start, span.own.stop) for span in tile],
            traces.shape,
            spacings,
            origins[0],
            self.options,
        )
        result = (
            self.kept.get((repr(alike), hashlib.sha256(traces.tobytes()).digest()), work)
            if self.kept
            else work()
        )
        return result if list(self.tiles) == [dim for dim in region if dim in self.tiles] else result.T

    def _fit(
        self, traces: np.ndarray, tile: Sequence[Span], spacings: Sequence[float], origin: Any
    ) -> np.ndarray:
        from chirpflow.kernels.events.fit import Wanted, fit_tile

        shape, slots = [span.stop - span.start for span in tile], self.form["event_amplitude"].shape[1]
        found = fit_tile(traces, Wanted(max(int(self.per_trace * math.prod(shape)), 1), *self.options))
        repeats = [into_slots(each, tile, slots, self.lineage.interval, spacings) for each in found.events]
        values = {name: np.stack([repeat[name] for repeat in repeats], axis=1) for name in repeats[0]}
        values |= dip_and_azimuth(values, self.azimuths) if self.azimuths else {}
        values["event_time"] = Clock.of(self.origin).after(np.asarray(origin), values["event_time"])
        values["n_events"] = np.isfinite(values["event_amplitude"]).sum(axis=(1, 2))
        own: Any = (..., *(span.own for span in tile))
        values |= {"fit_snr": found.snr[own].ravel(), "fit_status": found.status[own].ravel()}
        result = np.empty(math.prod(shape), self.form)
        for name, value in values.items():
            result[name] = value
        return result.reshape(shape)
