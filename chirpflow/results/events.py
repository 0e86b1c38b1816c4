"""The result of `events`: a trace's chirps come from the events of its whole tile, and of its neighbours."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain

import numpy as np
import xarray as xr

from chirpflow.core.chirps import PARAMETER_NAMES
from chirpflow.core.events import Events, tile_names
from chirpflow.core.lazy import Columns
from chirpflow.core.slots import SLOTS, centre_names, event_names, shape_names
from chirpflow.core.variables import VARIABLES, names_of
from chirpflow.errors import RunError
from chirpflow.kernels.result import Status
from chirpflow.results.choice import Choice
from chirpflow.results.fitted import OWN_SPAN, Fitted, Mapper

_DESCRIBED = [name for name in names_of("attributes") if name not in ("chirp_time", "chirp_inside")]


class FittedEvents(Fitted):
    """`read` gives the events that a row holds, which need not be the ones that are centred on it."""

    step, noun, slot_dims, marker = "events", "event", SLOTS, "event_amplitude"
    rounding = 1e-4  # the kernel's residual is in float32
    across = True

    @staticmethod
    def needs(ds: xr.Dataset) -> Sequence[str]:
        placing = tile_names(ds)
        return (
            *event_names(len(placing)),
            "fit_status",
            *chain(*placing),
            "n_events",
            "fit_snr",
            "time_origin",
        )

    @property
    def attribute_names(self) -> Sequence[str]:
        own = event_names(len(tile_names(self.ds)))
        return [name for name in VARIABLES if name in own]

    @property
    def distance(self) -> str:
        return str(self.attrs(centre_names(len(tile_names(self.ds)))[0]).get("units", "1"))

    @property
    def spacings(self) -> dict[str, xr.Variable]:
        held = (self.ds.variables[spacing] for *_, spacing in tile_names(self.ds))
        return {str(dim): each for each in held for dim in each.dims}

    def mapper(self, choice: Choice, *, fill: bool = False, blend: bool = True) -> Mapper:
        return partial(self._map, self._events(choice), fill, blend)

    def chirps_on(self, rows: np.ndarray, *, joined: bool) -> Columns:
        """Those of the first repeat, which is a whole fit."""
        from chirpflow.kernels.paper.waveform import describe

        first = Events(self.uncut.isel(repeat=slice(1)), "this")
        each = [self._map(first, False, False, _parameters, rows[[at]])[0] for at in range(rows.size)]
        at, chirps = np.repeat(np.arange(rows.size), list(map(len, each))), np.concatenate(each)
        described = describe(chirps, int(self.lineage.samples), float(self.lineage.interval))
        found = dict(zip([*PARAMETER_NAMES, *_DESCRIBED, "at"], [*chirps.T, *described, at], strict=True))
        owned = self._owns(rows, at, found["chirp_delay"]) if joined else True
        kept = np.isfinite(found["chirp_alpha"]) & owned
        return {name: values[kept] for name, values in found.items()}

    @property
    def columns(self) -> list[str]:
        return ["repeat", *self.attribute_names]

    def listed(self, rows: np.ndarray, labels: Sequence[str], choice: Choice) -> tuple[Columns, Columns]:
        table = self.read(rows, [*labels, "fit_status"])
        self.require_computed(rows, table["fit_status"])
        with self._reading():
            found = self._events(choice, self.attribute_names).centred(self._among_all(rows))
        kept = self._owns(rows, found["at"], self.clock.between(found["time_origin"], found["event_time"]))
        typed = {name: found[name].astype(self.dtype(name)) for name in self.attribute_names}
        return {name: values[kept] for name, values in (found | typed).items()}, table

    def _map(
        self,
        events: Events,
        fill: bool,
        blend: bool,
        function: Callable[[Columns], np.ndarray],
        rows: np.ndarray,
        near: np.ndarray | None = None,
    ) -> np.ndarray:
        # Rows that the run has not come to have no tiles yet, and the search for each one's would be slow.
        waiting = super()._status(rows) == Status.NOT_COMPUTED
        done, left, parts = np.flatnonzero(~waiting), np.flatnonzero(waiting), []
        if done.size:
            strict, times = self.finished or not self.provenance.ledger, None if near is None else near[done]
            mapped = partial(events.map, fill=fill, blend=blend, strict=strict, near=times)
            with self._reading():
                numbers = self._among_all(rows[done])
                parts.append(mapped(lambda own: function(own | {"at": done[own["at"]]}), numbers))
        if not left.size:
            return parts[0]
        blank = dict.fromkeys(PARAMETER_NAMES, np.full((left.size, 1), np.nan))
        parts.append(function(blank | {"fit_status": np.full(left.size, Status.NOT_COMPUTED), "at": left}))
        return np.concatenate(parts)[np.argsort(np.append(done, left))]

    def _events(self, choice: Choice, names: Sequence[str] = ()) -> Events:
        names = [*names, *choice.names(self.noun)]

        def keeps(tile: Columns) -> np.ndarray:
            if self.provenance.ledger:
                self._check_tile(tile, [*shape_names(len(tile_names(self.ds))), *names])
            return choice.keeps(tile, self.noun)

        return Events(self.uncut, "this", keeps=keeps, names=[*names, self.counter])

    def _check_tile(self, tile: Columns, names: Sequence[str]) -> None:
        """`Events` reads past `read`, and would take a chunk that has gone missing for unused slots."""
        counts, computed = tile[self.counter][:, 0], tile["fit_status"][:, 0] != Status.NOT_COMPUTED
        wrong = [name for name in names if (np.isfinite(tile[name]).sum(axis=1) != counts)[computed].any()]
        wrong += [name for *_, name in tile_names(self.ds) if np.isnan(tile[name][computed]).any()]
        wrong += ["fit_status"] * (self.finished and not computed.all())
        if wrong:
            raise RunError(
                f"{self.name} is damaged: some of {wrong[0]} is lost. `chirpflow verify` says more."
            )

    def _among_all(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(
            np.ravel_multi_index(tuple(self.positions(rows).values()), tuple(self.whole.values()))
        )

    def _owns(self, rows: np.ndarray, at: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """Whether times since the first sample of `rows[at]` lie in their window's own span."""
        if not (self.windowed and all(map(self.has, OWN_SPAN))):
            return np.ones(at.size, bool)
        start, stop = self.read(rows, OWN_SPAN).values()
        return np.asarray((elapsed >= start[at]) & (elapsed < stop[at]))

    def _status(self, rows: np.ndarray) -> np.ndarray:
        """A row is not ready until its own tile and those beside it are."""
        if self.finished or not self.provenance.ledger:
            return super()._status(rows)
        return self.mapper(Choice())(lambda own: own["fit_status"], rows)

    def _read(self, rows: np.ndarray, names: set[str]) -> Columns:
        found = super()._read(rows, names)
        return {name: v.reshape(rows.size, -1) if v.ndim > 1 else v for name, v in found.items()}


def _parameters(columns: Columns) -> np.ndarray:
    return np.stack([columns[name] for name in PARAMETER_NAMES], axis=-1)
