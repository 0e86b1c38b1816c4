"""The `events` step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
import xarray as xr
from pydantic import Field

from chirpflow.core.clock import Clock, units_of, widen
from chirpflow.core.events import PLACING_NAMES, SLOTS, into_slots
from chirpflow.core.lazy import Reader, in_blocks, rows_of
from chirpflow.core.lineage import Lineage, labelled, make_room, without_fit
from chirpflow.core.lines import distance_unit, line_starts, settle_lines, steps_between, usual_step
from chirpflow.core.origin import time_type, with_origin
from chirpflow.core.step import Dim, Footprint, TargetSnr, Variable, checked
from chirpflow.core.tiles import LINE, Span, cut_lines, reaches
from chirpflow.core.traces import per_trace as label_of
from chirpflow.core.traces import read_signal
from chirpflow.core.variables import VARIABLES, names_of
from chirpflow.errors import InputError

# By default there is one event for this many samples, or for half as many where the noise sets the end.
SAMPLES_AN_EVENT = 128
FEWEST = 3
# A tile is held whole, several times over.
LONGEST = 2**16
SHORTEST = 8

Labels = str | list[str]


@checked
def events(
    ds: xr.Dataset,
    *,
    along: Annotated[
        str | None, Field(description="The dim along which traces are neighbours. null if there is only one.")
    ] = None,
    per_trace: Annotated[
        Annotated[float, Field(gt=0, le=10**4)] | None,
        Field(
            description="Most events for each trace, on average, in one repeat. null for 1 in 128 samples."
        ),
    ] = None,
    repeats: Annotated[int, Field(ge=1, le=64, description="Fits to take the mean of.")] = 8,
    target_snr: TargetSnr = 60.0,
    false_alarm: Annotated[
        Annotated[float, Field(gt=0, lt=1)] | None,
        Field(description="Stop at the noise: the chance that a tile of noise gets an event."),
    ] = None,
    max_duration: Annotated[
        Annotated[float, Field(gt=0)] | None,
        Field(description="The longest event_duration. null for about half of the dominant period."),
    ] = None,
    gather: Annotated[
        Labels | None,
        Field(
            description="Labels that change from one line or shot to the next. null to find them, [] for none."
        ),
    ] = None,
    spacing: Annotated[
        Annotated[float, Field(gt=0)] | Labels | None,
        Field(
            description="Metres between traces, or the labels that hold their positions. "
            "null to find them, [] to count in traces."
        ),
    ] = None,
    variable: Variable = "signal",
    dim: Dim = "time",
) -> xr.Dataset:
    """Approximate a line of traces by events: chirps that follow a reflector from trace to trace.

    Adds the `event_*` variables along `repeat` and `event`, and `n_events`, `fit_snr` and `fit_status` for
    each trace. They replace an earlier fit. Each repeat is a whole fit, and `reconstruct` and `bands` take
    their mean. Traces that are constant or have missing samples take no part. No event crosses to another
    file or gather, or to a trace with another `time_origin`.

    Notes
    -----
    With x the distance from the event's centre, and u = t - time - dip x - curvature x^2 / 2, an event is

        amplitude exp(-x^2 / (2 extent^2)) exp(-u^2 / (2 duration^2))
            cos(2 pi frequency u + pi rate u^2 + phase + drift x)

    Examples
    --------
    >>> x, t = np.arange(40)[:, None] * 25.0, np.arange(200) * 0.004
    >>> u = t - 0.3 - 2e-4 * (x - 500)
    >>> wave = np.exp(-(((x - 500) / 200) ** 2 + (u / 0.015) ** 2) / 2) * np.cos(2 * np.pi * 30 * u)
    >>> line = xr.Dataset({"signal": (("trace", "time"), wave)}, {"time": ("time", t, {"units": "s"})})
    >>> out = events(line, spacing=25, repeats=1)
    >>> print(f"{out.n_events.sum():d} at {out.event_frequency.max():.1f} Hz, {out.event_dip.max():.5f} s/m")
    1 at 30.0 Hz, 0.00020 s/m
    """
    given = {"along": along, "gather": gather, "spacing": spacing, "variable": variable, "dim": dim}
    line, labels, spaced = map(settle_lines(ds, given).get, ("along", "gather", "spacing"))
    signal = read_signal(ds, variable, dim)
    lineage, sizes = Lineage.of(signal), signal.traces.sizes
    if not SHORTEST <= lineage.samples <= LONGEST:
        remedy = ". Cut them first, with the step `window`" * (lineage.samples > LONGEST)
        raise InputError(
            f"`events` takes traces of {SHORTEST} to {LONGEST:,} samples, and these have {lineage.samples:,}{remedy}."
        )
    ds = with_origin(make_room(without_fit(ds), "events"), signal.axis, sizes)
    origin = ds.variables["time_origin"].to_base_variable()

    numbers = np.arange(sizes[line])
    if "trace_in_file" in ds.variables and ds.variables["trace_in_file"].dims == (line,):
        numbers = label_of(
            ds, "trace_in_file", {line: sizes[line]}
        )  # so that no file's tiles depend on another
    spans = cut_lines(line_starts(ds, line, labels), numbers, LINE)
    spacings = _spacings(ds, line, spans, spaced)
    per_trace = per_trace or max(lineage.samples / SAMPLES_AN_EVENT * (2 if false_alarm else 1), FEWEST)
    slots = dict(zip(SLOTS, (repeats, math.ceil(per_trace)), strict=True))
    kinds = {name: VARIABLES[name].dtype for name in names_of("events") if name not in PLACING_NAMES}
    kinds |= {"event_time": time_type(origin), "fit_snr": "float64", "fit_status": "int8"}
    form = np.dtype(
        [(name, kind, tuple(slots.values()) if VARIABLES[name].dims else ()) for name, kind in kinds.items()]
    )
    longest = max_duration and max_duration / lineage.interval
    fitter = _Fitter(
        Reader(signal.samples, dim),
        sizes,
        line,
        dict(zip((s.start for s in spans), zip(spans, spacings))),
        lineage,
        origin,
        form,
        per_trace,
        (repeats, target_snr, false_alarm, longest),
    )
    edges = {name: range(size + 1) for name, size in sizes.items()} | {
        line: [0, *(span.stop for span in spans)]
    }
    values = in_blocks(fitter.fit, edges, form, SLOTS, signal.samples)
    before, after = (xr.Variable(line, reach.astype(np.int32)) for reach in reaches(spans))
    apart = xr.Variable(line, np.repeat(spacings, [span.stop - span.start for span in spans]))
    values |= {"tile_before": before, "tile_after": after, "trace_spacing": apart}
    made = labelled(values, lineage, distance_unit(ds, spaced))
    del made["event_time"].attrs["units"]
    made["event_time"].attrs |= {} if origin.dtype.kind in "mM" else units_of(origin)
    made["event_amplitude"].attrs["along"] = line
    if "conditioning" in signal.samples.attrs:
        made["event_amplitude"].attrs["conditioning"] = signal.samples.attrs["conditioning"]
    return ds.assign(made).set_coords(PLACING_NAMES)


def events_footprint(options: Mapping[str, Any]) -> Footprint:
    return Footprint(block={options["along"]: LINE.size}, margin={options["along"]: LINE.margin})


def _spacings(ds: xr.Dataset, along: str, spans: list[Span], spacing: float | list[str]) -> list[float]:
    """The distance between the traces of each tile. NaN where their positions do not tell."""
    if not (isinstance(spacing, list) and spacing):
        return [float(spacing or 1)] * len(spans)
    steps = steps_between(ds, along, spacing)
    return [usual_step(steps[s.low : s.high - 1]) if s.high - s.low > 1 else 1.0 for s in spans]


@dataclass(frozen=True)
class _Fitter:
    """The fit of one tile: into samples and traces, through the kernel, and back."""

    read: Reader
    sizes: dict[str, int]
    along: str
    tiles: dict[int, tuple[Span, float]]  # with its spacing, by the first trace that each owns
    lineage: Lineage
    origin: xr.Variable
    form: np.dtype
    per_trace: float
    options: tuple[Any, ...]

    def fit(self, region: Mapping[str, slice]) -> np.ndarray:
        from chirpflow.kernels.events.fit import Wanted, fit_tile

        span, spacing = self.tiles[region[self.along].start]
        if not spacing > 0:
            raise InputError(
                "some traces all have the same position, so distances have no meaning there. "
                "Give `spacing` the metres between traces, or [] to count in traces."
            )
        around = {**region, self.along: slice(span.low, span.high)}
        traces = self.read(rows_of(around, self.sizes), 0, self.lineage.samples)[None]
        wanted = Wanted(max(int(self.per_trace * (span.stop - span.start)), 1), *self.options)
        found = fit_tile(traces, wanted)

        result = np.empty(span.stop - span.start, self.form)
        place = partial(into_slots, span=span, slots=self.form["event_amplitude"].shape[1])
        repeats = [place(each, interval=self.lineage.interval, spacing=spacing) for each in found.events]
        origin = self.origin.isel({dim: at.start for dim, at in region.items()}, missing_dims="ignore")
        start = widen(origin.values).astype(self.form["event_time"].base)
        for name in repeats[0]:
            values = np.stack([repeat[name] for repeat in repeats], axis=1)
            result[name] = Clock.of(self.origin).after(start, values) if name == "event_time" else values
        result["n_events"] = np.isfinite(result["event_amplitude"]).sum(axis=(1, 2))
        result["fit_snr"], result["fit_status"] = found.snr[0, span.own], found.status[0, span.own]
        return result
