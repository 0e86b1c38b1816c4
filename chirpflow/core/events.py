"""Events as a Dataset holds them: to and from the kernel's numbers, and their chirps on any trace.

The events of a tile lie in the slots of the traces that it owns, each as near to its centre as there is room.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
import xarray as xr

from chirpflow.core.chirps import FITTED, PARAMETER_NAMES
from chirpflow.core.clock import Clock
from chirpflow.core.lazy import Cache, Columns, Reader, Table, rows_of, unravel
from chirpflow.core.lineage import Lineage
from chirpflow.core.tiles import Span, span_at, weights_of
from chirpflow.core.traces import require_dataset
from chirpflow.errors import InputError
from chirpflow.kernels.result import Status

SLOTS = ("repeat", "event")
# For each variable: the kernel's number, and the powers of a sample, a trace and a cycle in its unit.
_NUMBERS = {
    "event_amplitude": ("amplitude", 0, 0, 0),
    "event_phase": ("phase", 0, 0, 0),
    "event_time": ("time", 1, 0, 0),
    "event_duration": ("duration", 1, 0, 0),
    "event_frequency": ("omega", -1, 0, 1),
    "event_rate": ("rate", -2, 0, 1),
    "event_centre": ("x", 0, 1, 0),
    "event_extent": ("xx", 0, 1, 0),
    "event_dip": ("dip_x", 1, -1, 0),
    "event_curvature": ("bend_xx", 1, -2, 0),
    "event_drift": ("drift_x", 0, -1, 0),
}
SHAPE_NAMES = list(_NUMBERS)
# Coordinates, so that `Dataset.where` leaves them as they are.
PLACING_NAMES = ["fit_status", "tile_before", "tile_after", "trace_spacing"]
# A trace has several chirps for each of its samples, so only this many samples' are listed at a time.
_BATCH_SAMPLES = 2**15
_KEPT_BYTES = 2**25

# Which events to keep, given the columns that were asked for.
Keeps = Callable[[Columns], np.ndarray]


def has_events(ds: xr.Dataset) -> bool:
    return "event_amplitude" in ds.variables and "chirp_alpha" not in ds.variables


def _scale(name: str, interval: float, spacing: float) -> float:
    _, samples, traces, cycles = _NUMBERS[name]
    return float(interval**samples * spacing**traces / (2 * np.pi) ** cycles)


def into_slots(events: np.ndarray, span: Span, slots: int, interval: float, spacing: float) -> Columns:
    """(trace, event) of each variable, for the kernel's events of one repeat. Times count from the origin."""
    from chirpflow.kernels.events.event import Event

    numbers = dict(zip((*Event._fields, "energy"), events.T, strict=True))
    room = (span.stop - span.start) * slots
    place = numbers["x"] - span.own.start
    order, rank = np.argsort(place, kind="stable"), np.arange(len(events))
    slot = np.empty(len(events), np.int64)
    first = np.maximum.accumulate(np.rint(place[order]) * slots - rank)
    slot[order] = first.clip(0, room - len(events)) + rank
    numbers |= {"x": place - slot // slots, "xx": numbers["xx"] ** -0.5}
    numbers["phase"] = np.remainder(numbers["phase"] + np.pi, 2 * np.pi) - np.pi
    values = {name: numbers[own] * _scale(name, interval, spacing) for name, (own, *_) in _NUMBERS.items()}
    held = np.full((len(values) + 1, room), np.nan)
    held[:, slot] = [*values.values(), numbers["energy"] * interval]
    return dict(zip([*values, "event_energy"], held.reshape(len(held), -1, slots), strict=True))


class Events:
    """The stored events. Their traces are numbered in C order of `sizes`, and are read a tile at a time."""

    def __init__(self, ds: xr.Dataset, caller: str, *, keeps: Keeps | None = None, names: Sequence[str] = ()):
        """`keeps` chooses among the events, by the variables in `names`."""
        require_dataset(ds)
        for name in (
            name for name in (*SHAPE_NAMES, *PLACING_NAMES, "time_origin") if name not in ds.variables
        ):
            raise InputError(f"`{caller}` needs all that `events` made, and there is no {name!r}")
        amplitude, lineage = ds.variables["event_amplitude"], Lineage.recorded(ds, "events")
        if not lineage or "along" not in amplitude.attrs:
            raise InputError("'event_amplitude' has lost its attributes, which describe the fit")
        self.lineage, self.origin = lineage, ds.variables["time_origin"].to_base_variable()
        self.clock, self._keeps = Clock.of(self.origin), keeps
        # In the input's own store the dim may have another name.
        self.along = [str(dim) for dim in ds.variables["tile_before"].dims]
        if not self.along:
            raise _cut_error(amplitude.attrs["along"])
        self.sizes = {str(dim): n for dim, n in amplitude.sizes.items() if dim not in (*SLOTS, lineage.dim)}
        if "window" in self.sizes:
            self.sizes["window"] = self.sizes.pop("window")
        self.repeats = amplitude.sizes.get("repeat", 1)
        wanted = dict.fromkeys([*SHAPE_NAMES, *names, "trace_spacing", "fit_status", "time_origin"])
        variables = {name: ds.variables[name] for name in wanted}
        if any(lineage.dim in variable.dims for variable in variables.values()):
            raise InputError(
                f"the events have gained the dim {lineage.dim!r}; choose them by their own variables"
            )
        self._table = Table(variables, self.sizes)
        self._reaches = [
            Reader(ds.variables[name].to_base_variable(), self.along[0]) for name in PLACING_NAMES[1:3]
        ]
        self._spans: list[Span] = []
        self._cache = Cache(_KEPT_BYTES)
        self.lazy = self._table.lazy

    def map(
        self,
        function: Callable[[Columns], np.ndarray],
        rows: np.ndarray,
        *,
        fill: bool = False,
        blend: bool = True,
        strict: bool = True,
    ) -> np.ndarray:
        """`function` of these traces' chirps, for a few at a time. It gives an array with a row for each.

        Its columns are the six parameters, `fit_status`, and `at`: the places in `rows`. The chirps have the
        weight of their tile and repeat, so they add up to the fit. With `fill`, a trace that took no part
        counts as fitted if any event reaches it. Without `blend`, each trace has its own tile's fit alone.
        A trace whose tiles are not all there is refused, or without `strict` has the status NOT_COMPUTED.
        """
        places = np.unravel_index(rows, tuple(self.sizes.values()))
        axis = list(self.sizes).index(self.along[0])
        order = np.lexsort([places[axis], *(at for dim, at in enumerate(places) if dim != axis)])
        others = np.array([at[order] for dim, at in enumerate(places) if dim != axis]).reshape(-1, rows.size)
        step, parts = max(1, _BATCH_SAMPLES // self.lineage.samples), []
        for line in np.split(order, np.flatnonzero(np.diff(others).any(axis=0)) + 1):
            fixed = {dim: int(at[line[0]]) for dim, at in zip(self.sizes, places, strict=True)}
            for at in (line[first : first + step] for first in range(0, line.size, step)):
                wanted, back = np.unique(places[axis][at], return_inverse=True)
                columns = self._chirps(fixed, wanted, fill, blend, strict)
                columns = (
                    columns if wanted.size == at.size else {name: v[back] for name, v in columns.items()}
                )
                parts.append(function(columns | {"at": at}))
        return np.concatenate(parts)[np.argsort(order)]

    def centred(self, rows: np.ndarray) -> Columns:
        """The kept events whose centres are nearest to these rising rows, in order of row and `repeat`.

        `at` is the place in `rows`, and `event_centre` counts from that trace. An event that is centred on
        another tile's traces is left out, since that tile has fitted it too.
        """
        places, along = unravel(rows, self.sizes), self.along[0]
        left, parts = np.ones(rows.size, bool), []
        while left.any():
            region = {dim: slice(at[left][0], at[left][0] + 1) for dim, at in places.items()}
            if not (span := self._span(int(region[along].start))):
                raise _cut_error(along)
            held = rows_of(region | {along: slice(span.start, span.stop)}, self.sizes)
            columns = self._table(held)
            kept = np.isfinite(columns["event_amplitude"]) & (self._keeps(columns) if self._keeps else True)
            own = {name: np.broadcast_to(values, kept.shape)[kept] for name, values in columns.items()}
            holder, slot = np.nonzero(kept)
            nearest = holder + np.rint(own["event_centre"] / own["trace_spacing"]).astype(np.int64)
            nearest = nearest.clip(span.low - span.start, span.high - span.start - 1)
            own["event_centre"] -= (nearest - holder) * own["trace_spacing"]
            row = held[nearest.clip(0, held.size - 1)]
            own |= {"at": np.searchsorted(rows, row), "repeat": slot % self.repeats}
            wanted = (nearest >= 0) & (nearest < held.size) & np.isin(row, rows)
            parts.append({name: values[wanted] for name, values in own.items()})
            left &= ~np.isin(rows, held)
        found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        order = np.lexsort((found["event_time"], found["repeat"], found["at"]))
        return {name: values[order] for name, values in found.items()}

    def _chirps(
        self, fixed: dict[str, int], places: np.ndarray, fill: bool, blend: bool, strict: bool
    ) -> Columns:
        from chirpflow.kernels.events.chirps import chirps_on

        status, whole, tiles = np.zeros(places.size, np.int8), np.zeros(places.size), []
        for span in self._tiles(places, blend):
            events, statuses = self._read(fixed, span)
            own = (span.start <= places) & (places < span.stop)
            status[own] = statuses[places[own] - span.start]
            inside = np.flatnonzero((span.low <= places) & (places < span.high) if blend else own)
            at = places[inside] - span.low
            weights = weights_of([span])[at] if blend else np.ones(at.size)
            whole[inside] += weights * statuses.all()
            tiles.append((events, np.stack([0 * at, at]), inside, weights / self.repeats))
        if (broken := whole < 1 - 1e-9).any() and strict:
            raise _cut_error(self.along[0])
        chirps, dt = chirps_on(tiles, places.size), self.lineage.interval
        chirps *= (dt, 1 / dt, 1 / dt**2, 1.0, dt, dt**2)
        status[status == Status.EMPTY_TRACE] = Status.MISSING_SAMPLES  # its zeros were not fitted either
        if fill:
            status[~np.isin(status, FITTED) & np.isfinite(chirps[..., 0]).any(axis=1)] = Status.LIMIT_REACHED
        status[broken] = Status.NOT_COMPUTED
        return {**dict(zip(PARAMETER_NAMES, np.moveaxis(chirps, -1, 0), strict=True)), "fit_status": status}

    def _tiles(self, places: np.ndarray, blend: bool) -> list[Span]:
        """Those that own these rising places, and with `blend` those that overlap them."""
        found: dict[Span, None] = {}
        while places.size:
            span = self._span(int(places[0]))
            count = int(np.searchsorted(places, span.stop)) if span else 1
            if span and blend and places[0] < 2 * span.start - span.low:
                found |= dict.fromkeys(filter(None, [self._span(span.start - 1)]))
            found |= dict.fromkeys(filter(None, [span]))
            if span and blend and places[count - 1] >= 2 * span.stop - span.high:
                found |= dict.fromkeys(filter(None, [self._span(span.stop)]))
            places = places[count:]
        return list(found)

    def _span(self, place: int) -> Span | None:
        def read(start: int, stop: int) -> np.ndarray:
            return np.concatenate([reader(np.zeros(1, np.int64), start, stop) for reader in self._reaches])

        span = next((span for span in self._spans if span.start <= place < span.stop), None)
        if not span and (span := span_at(read, self.sizes[self.along[0]], place)):
            self._spans = [span, *self._spans[:7]]
        return span

    def _read(self, fixed: Mapping[str, int], span: Span) -> tuple[np.ndarray, np.ndarray]:
        """A tile's events as the kernel takes them, and the status of each trace that it owns."""
        region = {dim: slice(at, at + 1) for dim, at in fixed.items()}
        region[self.along[0]] = slice(span.start, span.stop)
        key, read = repr(region), cache(lambda: self._table(rows_of(region, self.sizes)))
        status = self._cache.get((key, "status"), lambda: np.nan_to_num(read()["fit_status"][:, 0]))
        return self._cache.get(key, lambda: self._in_samples(read(), span)), status

    def _in_samples(self, columns: Columns, span: Span) -> np.ndarray:
        from chirpflow.kernels.events.event import Event

        kept = self._keeps(columns) if self._keeps else True
        columns = columns | {"event_time": self.clock.between(columns["time_origin"], columns["event_time"])}
        kept = kept & np.isfinite(sum(columns[name] for name in SHAPE_NAMES))
        scales = {
            name: _scale(name, self.lineage.interval, columns["trace_spacing"][0, 0]) for name in _NUMBERS
        }
        numbers = {own: columns[name][kept] / scales[name] for name, (own, *_) in _NUMBERS.items()}
        numbers |= {"x": numbers["x"] + np.nonzero(kept)[0] + span.own.start, "xx": numbers["xx"] ** -2}
        blank = np.zeros(int(kept.sum()))
        return np.stack([numbers.get(name, blank + (name == "yy")) for name in Event._fields], axis=1)


def _cut_error(along: str) -> InputError:
    return InputError(
        f"these events have been cut or reordered along {along!r}, or their run is unfinished. Each one reaches "
        "across many traces, so give whole lines, and select traces from what comes back."
    )
