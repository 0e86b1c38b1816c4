"""Reading events back from a Dataset: as the chirps on any of its traces, or listed by where they lie."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
import xarray as xr

from chirpflow.core.chirps import FITTED, PARAMETER_NAMES
from chirpflow.core.clock import Clock
from chirpflow.core.cubes import numbering_of
from chirpflow.core.layout import Region
from chirpflow.core.lazy import Cache, Columns, rows_of, unravel
from chirpflow.core.lineage import Lineage
from chirpflow.core.slots import SLOTS, TILE_NAMES, centre_names, event_names, from_slots, shape_names
from chirpflow.core.table import Table
from chirpflow.core.tiles import Span, StoredSpans
from chirpflow.core.traces import require_dataset
from chirpflow.errors import InputError
from chirpflow.kernels.result import Status

# A trace has several chirps for each of its samples, so only this many samples' are listed at a time.
_BATCH_SAMPLES = 2**15
_NEAR_SAMPLES = 64  # about as many as the chirps that reach one time stand for
# A cube is read a line at a time, so a whole row of its tiles should stay.
_KEPT_BYTES = {1: 2**24, 2: 2**28}

# Which events to keep, given the columns that were asked for.
Keeps = Callable[[Columns], np.ndarray]


def has_events(ds: xr.Dataset) -> bool:
    return "event_amplitude" in ds.variables and "chirp_alpha" not in ds.variables


def tile_names(ds: xr.Dataset) -> Sequence[Sequence[str]]:
    """The coordinates that place the tiles, for each dim that the events lie along."""
    return TILE_NAMES[::-1] if "event_dip_y" in ds.variables else TILE_NAMES[:1]


class Events:
    """The stored events. Their traces are numbered in C order of `sizes`, and are read a tile at a time."""

    def __init__(
        self, ds: xr.Dataset, caller: str, *, keeps: Keeps | None = None, names: Sequence[str] = ()
    ) -> None:
        """`keeps` chooses among the events, by the variables in `names`."""
        require_dataset(ds)
        placing = tile_names(ds)
        self._spacings = [spacing for *_, spacing in placing]
        wanted = [*shape_names(len(placing)), *names, *self._spacings, "fit_status", "time_origin"]
        for name in (name for name in itertools.chain(wanted, *placing) if name not in ds.variables):
            raise InputError(f"`{caller}` needs all that `events` made, and there is no {name!r}")
        if not (lineage := Lineage.recorded(ds, "events")):
            raise InputError("'event_amplitude' has lost its attributes `source_*`, which describe the fit")
        if any(lineage.dim in ds.variables[name].dims for name in wanted):
            raise InputError(
                f"the events have gained the dim {lineage.dim!r}; choose them by their own variables"
            )
        if any(ds.variables[before].ndim != 1 for before, *_ in placing):
            raise _cut_error()
        self.lineage, self.origin = lineage, ds.variables["time_origin"].to_base_variable()
        self.clock, self._keeps = Clock.of(self.origin), keeps
        self.names = event_names(len(placing))
        self._spans = {
            str(ds.variables[before].dims[0]): StoredSpans(ds.variables[before], ds.variables[after])
            for before, after, _ in placing
        }
        self.along = list(self._spans)
        held = ds.variables["event_amplitude"].sizes
        self.sizes = {str(dim): size for dim, size in held.items() if dim not in SLOTS}
        if "window" in self.sizes:
            self.sizes["window"] = self.sizes.pop("window")
        self.repeats = held.get("repeat", 1)
        self._numbering = numbering_of(ds.variables)
        wanted += [self._numbering] if self._numbering else []
        self._table = Table({name: ds.variables[name] for name in wanted}, self.sizes)
        self._cache, self.lazy = Cache(_KEPT_BYTES[len(placing)]), self._table.lazy

    def map(
        self,
        function: Callable[[Columns], np.ndarray],
        rows: np.ndarray,
        *,
        fill: bool = False,
        blend: bool = True,
        strict: bool = True,
        near: np.ndarray | None = None,
    ) -> np.ndarray:
        """`function` of these traces' chirps, for a few at a time. It gives an array with a row for each.

        Its columns are the six parameters, `fit_status`, and `at`: the places in `rows`. The chirps have the
        weight of their tile and repeat, so they add up to the fit. With `fill`, a trace that took no part
        counts as fitted if any event reaches it. Without `blend`, each trace has its own tile's fit alone.
        A trace whose tiles are not all there is refused, or without `strict` has the status NOT_COMPUTED.
        With `near`, each has only the chirps that reach that time, which counts from its first sample.
        """
        places = unravel(rows, self.sizes)
        x = places.pop(self.along[-1])
        order = np.lexsort([x, *reversed(places.values())])
        others = np.array([at[order] for at in places.values()]).reshape(-1, rows.size)
        step, parts = max(1, _BATCH_SAMPLES // (self.lineage.samples if near is None else _NEAR_SAMPLES)), []
        times = np.full(rows.size, np.nan) if near is None else near / self.lineage.interval
        for line in np.split(order, np.flatnonzero(np.diff(others).any(axis=0)) + 1):
            fixed = {dim: int(at[line[0]]) for dim, at in places.items()}
            for at in (line[first : first + step] for first in range(0, line.size, step)):
                wanted, first, back = np.unique(x[at], return_index=True, return_inverse=True)
                chirps, status = self._chirps(fixed, wanted, times[at][first], blend)
                if strict and not status.all():
                    raise _cut_error()
                status[status == Status.EMPTY_TRACE] = (
                    Status.MISSING_SAMPLES
                )  # its zeros were not fitted either
                if fill:
                    reached = np.isfinite(chirps[..., 0]).any(axis=1) & (status != Status.NOT_COMPUTED)
                    status[reached & ~np.isin(status, FITTED)] = Status.LIMIT_REACHED
                chirps = chirps if wanted.size == at.size else chirps[back]
                columns = dict(zip(PARAMETER_NAMES, np.moveaxis(chirps, -1, 0), strict=True))
                parts.append(function(columns | {"fit_status": status[back], "at": at}))
        return np.concatenate(parts)[np.argsort(order)]

    def centred(self, rows: np.ndarray) -> Columns:
        """The kept events whose centres are nearest to these rising rows, in order of row and `repeat`.

        `at` is the place in `rows`, and the centres count from that trace. An event that is centred on
        another tile's traces is left out, since that tile has fitted it too. A hole in a grid is no trace.
        """
        from scipy.ndimage import distance_transform_edt

        places = unravel(rows, self.sizes)
        left, parts = np.ones(rows.size, bool), []
        while left.any():
            first = {dim: int(at[left][0]) for dim, at in places.items()}
            tile = [span for dim, spans in self._spans.items() if (span := spans.at(first[dim]))]
            if len(tile) < len(self.along):
                raise _cut_error()
            held, shape = self._rows(first, tile), [span.stop - span.start for span in tile]
            columns = self._table(held)
            kept = np.isfinite(columns["event_amplitude"]) & (self._keeps(columns) if self._keeps else True)
            own = {name: np.broadcast_to(values, kept.shape)[kept] for name, values in columns.items()}
            holder, slot = np.nonzero(kept)
            nearest, inside = np.array(np.unravel_index(holder, shape)), np.ones(holder.size, bool)
            for at, size, centre, spacing in zip(
                nearest, shape, centre_names(len(tile)), self._spacings, strict=True
            ):
                steps = np.rint(own[centre] / own[spacing]).astype(np.int64)
                at += steps
                own[centre] -= steps * own[spacing]
                inside &= (at >= 0) & (at < size)
            if self._numbering and (holes := columns[self._numbering].reshape(shape) < 0).any():
                traces = distance_transform_edt(holes, return_distances=False, return_indices=True)
                moved = traces.reshape(2, -1)[:, np.ravel_multi_index(tuple(nearest), shape, "clip")]
                for steps, centre, spacing in zip(
                    moved - nearest, centre_names(2), self._spacings, strict=True
                ):
                    own[centre] -= steps * own[spacing]
                nearest, inside = moved, inside & ~holes.all()
            row = held[np.ravel_multi_index(tuple(nearest), shape, "clip")]
            own |= {"at": np.searchsorted(rows, row), "repeat": slot % self.repeats}
            wanted = inside & np.isin(row, rows)
            parts.append({name: values[wanted] for name, values in own.items()})
            left &= ~np.isin(rows, held)
        found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        order = np.lexsort((found["event_time"], found["repeat"], found["at"]))
        return {name: values[order] for name, values in found.items()}

    def _chirps(
        self, fixed: Mapping[str, int], x: np.ndarray, times: np.ndarray, blend: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """(trace, chirp, 6) and the status, of some traces on one line."""
        from chirpflow.kernels.events.chirps import chirps_on

        places = [np.full(x.size, fixed[dim]) for dim in self.along[:-1]] + [x]
        status, whole, tiles = np.zeros(x.size, np.int8), np.zeros(x.size), []
        reaching = (spans.reaching(at, blend) for spans, at in zip(self._spans.values(), places, strict=True))
        for tile in itertools.product(*reaching):
            events, statuses = self._read(fixed, tile)
            pairs = list(zip(tile, places, strict=True))
            own = np.all([(span.start <= at) & (at < span.stop) for span, at in pairs], axis=0)
            status[own] = statuses[tuple(at[own] - span.start for span, at in pairs)]
            weights = np.prod([span.weights(at) for span, at in pairs], axis=0) if blend else own * 1.0
            whole += weights * statuses.all()
            if (inside := np.flatnonzero(weights)).size:
                y = places[0][0] - tile[0].low if len(tile) > 1 else 0
                tiles.append((events, y, x[inside] - tile[-1].low, inside, weights[inside] / self.repeats))
        status[whole < 1 - 1e-9] = Status.NOT_COMPUTED
        dt = self.lineage.interval
        chirps = chirps_on(tiles, times)
        chirps *= dt, 1 / dt, 1 / dt**2, 1.0, dt, dt**2
        return chirps, status

    def _rows(self, fixed: Mapping[str, int], tile: Sequence[Span]) -> np.ndarray:
        """Those that a tile owns, in C order of `along`."""
        region: Region = {dim: slice(at, at + 1) for dim, at in fixed.items()}
        region |= {dim: slice(span.start, span.stop) for dim, span in zip(self.along, tile, strict=True)}
        return rows_of(region, self.sizes, self.along)

    def _read(self, fixed: Mapping[str, int], tile: Sequence[Span]) -> tuple[np.ndarray, np.ndarray]:
        """A tile's events as the kernel takes them, and the status of each trace that it owns."""
        key = (*tile, *(at for dim, at in fixed.items() if dim not in self.along))
        read = cache(lambda: self._table(self._rows(fixed, tile)))
        status = self._cache.get((key, "status"), lambda: np.nan_to_num(read()["fit_status"][:, 0]))
        events = self._cache.get(key, lambda: self._in_samples(read(), tile))
        return events, status.reshape([span.stop - span.start for span in tile])

    def _in_samples(self, columns: Columns, tile: Sequence[Span]) -> np.ndarray:
        kept = self._keeps(columns) if self._keeps else np.ones((), bool)
        columns = columns | {"event_time": self.clock.between(columns["time_origin"], columns["event_time"])}
        spacings = [columns[name][0, 0] for name in self._spacings]
        return from_slots(columns, kept, tile, self.lineage.interval, spacings)


def _cut_error() -> InputError:
    return InputError(
        "these events have been cut or reordered along their traces, or their run is unfinished. Each one "
        "reaches across many traces, so give whole lines, and select traces from what comes back."
    )
