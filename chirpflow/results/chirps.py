"""The result of `fit`: each trace has chirps of its own."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from chirpflow.core.chirps import PARAMETER_NAMES, WAVEFORM_NAMES
from chirpflow.core.clock import widen
from chirpflow.core.lazy import Columns, read_rows
from chirpflow.core.variables import CARRIER, POLARISATION, VARIABLES, is_made, names_of
from chirpflow.errors import InputError
from chirpflow.kernels.result import Status
from chirpflow.results.choice import Choice
from chirpflow.results.fitted import OWN_SPAN, Fitted, Mapper
from chirpflow.steps.attributes import attributes

_ATTRIBUTES = [name for name in names_of("attributes") if name != "chirp_inside"]
_DERIVED = {name for name, declared in VARIABLES.items() if declared.step == "attributes"}
_FURTHER = [
    name
    for name, declared in VARIABLES.items()
    if declared.step in ("attributes", "uncertainty") and name not in (*_ATTRIBUTES, "chirp_owned")
]
_PLACING = ("time_origin", *OWN_SPAN, "window", "first_sample", CARRIER)


class FittedChirps(Fitted):
    """Attributes that the run did not store are worked out."""

    step, noun, slot_dims, marker = "fit", "chirp", ("chirp",), "chirp_alpha"
    rounding = 1e-6  # another processor may have rounded conditioned float32 samples differently
    across = False

    @staticmethod
    def needs(ds: xr.Dataset) -> Sequence[str]:
        return (*WAVEFORM_NAMES, "n_chirps", "fit_snr", "time_origin")

    @property
    def attribute_names(self) -> Sequence[str]:
        return _ATTRIBUTES

    @cached_property
    def further(self) -> list[str]:
        return [name for name in _FURTHER if self.has(name) and is_made(name, self.attrs(name))]

    def mapper(self, choice: Choice, *, fill: bool = False, blend: bool = True) -> Mapper:
        if fill:
            raise InputError("`fill` takes a trace from its neighbours, which needs the result of `events`.")
        names = [*WAVEFORM_NAMES, *self.lineage.labels, *choice.names(self.noun)]

        def mapped(
            function: Callable[[Columns], np.ndarray], rows: np.ndarray, near: object = None
        ) -> np.ndarray:
            columns = self.read(rows, names)
            alpha = np.where(self._keeps(choice, rows, columns), columns["chirp_alpha"], np.nan)
            return function(columns | {"chirp_alpha": alpha, "at": np.arange(rows.size)})

        return mapped

    def chirps_on(self, rows: np.ndarray, *, joined: bool) -> Columns:
        owned = ["chirp_owned"] * (joined and self.has("chirp_owned"))
        table = self.read(rows, [*PARAMETER_NAMES, *self.attribute_names, *self.further, *owned])
        kept = np.isfinite(table["chirp_alpha"]) & table.pop("chirp_owned", True)
        return {name: values[kept] for name, values in table.items()} | {"at": np.nonzero(kept)[0]}

    @property
    def columns(self) -> list[str]:
        level = ["chirp_level"] * ("chirp_level" in self.ds.variables)
        return ["chirp", *self.attribute_names, *PARAMETER_NAMES, *level]

    def listed(self, rows: np.ndarray, labels: Sequence[str], choice: Choice) -> tuple[Columns, Columns]:
        names, owning = [*self.columns[1:], *self.further], ["chirp_owned", *OWN_SPAN] * self.windowed
        if self.windowed and "chirp_time" in choice.names(self.noun):
            rows = rows[self._may_match(rows, choice)]
        if not rows.size:
            return {"at": rows}, {}
        table = self.read(rows, [*names, *labels, "fit_status", *owning])
        self.require_computed(rows, table["fit_status"])
        kept = np.isfinite(table["chirp_alpha"]) & table.get("chirp_owned", True)
        at, slots = np.nonzero(kept & self._keeps(choice, rows, table))
        if self.pulses:
            slots = slots[np.lexsort((table["chirp_delay"][at, slots], at))]
        return {name: table[name][at, slots] for name in names} | {"chirp": slots, "at": at}, table

    def _keeps(self, choice: Choice, rows: np.ndarray, columns: Columns) -> np.ndarray:
        """A shared chirp is judged once, by its energy on all its traces, whichever of them are selected."""
        if self.shared and (names := choice.names(self.noun)):
            group = np.ravel_multi_index(tuple(self._sharers(rows).values()), tuple(self.whole.values()))
            group, back = np.unique(group, return_inverse=True)
            table = replace(self, ds=self.uncut, places={}).read(group, {*names, self.marker})
            table = {name: values[back.reshape(-1, rows.size)] for name, values in table.items()}
            live = np.isfinite(table[self.marker]).argmax(axis=0, keepdims=True)
            columns = {name: np.take_along_axis(table[name], live, 0)[0] for name in names}
            if "chirp_energy" in names:
                columns["chirp_energy"] = np.nansum(table["chirp_energy"], axis=0)
        return choice.keeps(columns, self.noun)

    def _sharers(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The places in the whole result of the rows, at each position along the shared dim in turn."""
        size = self.whole[shared := str(self.shared)]
        places = {dim: np.tile(at, size) for dim, at in self.positions(rows).items()}
        return places | {shared: np.arange(size).repeat(rows.size)}

    def _may_match(self, rows: np.ndarray, choice: Choice) -> np.ndarray:
        """The windows whose own span meets the times that are asked for."""
        table = self.read(rows, ["time_origin", "fit_status", *OWN_SPAN])
        self.require_computed(rows, table["fit_status"])
        origin = widen(table["time_origin"])
        first, last = (choice.comparable(self.clock.after(origin, table[name])) for name in OWN_SPAN)
        # The open end of a span of dates is NaT, which is neither early nor late.
        early = last < choice.start if choice.start is not None else False
        late = first > choice.end if choice.end is not None else False
        return np.asarray(~(early | late | np.isnan(table["own_start"])))

    def _read(self, rows: np.ndarray, names: set[str]) -> Columns:
        if derived := _DERIVED & names - set(self.ds.variables):
            if stored := _DERIVED & names - derived:  # as in a result that is older than an attribute
                return self._read(rows, names - stored) | self._read(rows, stored)
            if angles := derived & {*POLARISATION}:
                return self._read(rows, names - angles) | self._polarisation(rows)
            names = names - derived | self._needed
        found = read_rows(self._stored(names), self.unravel(rows), self._with_attributes if derived else None)
        for name in {"chirp_owned", "chirp_inside"} & found.keys():  # a Dataset's `where` turns it to floats
            found[name] = found[name] == 1
        return found

    def _polarisation(self, rows: np.ndarray) -> Columns:
        """From all the components, whichever of them are selected."""
        found = read_rows(self._named(self.uncut), self._sharers(rows), self._with_attributes)
        own = self.positions(rows)[str(self.shared)] * rows.size + np.arange(rows.size)
        return {name: found[name][own] for name in POLARISATION}

    @property
    def _needed(self) -> set[str]:
        """All that `attributes` looks at, but for the names of the components."""
        return {*PARAMETER_NAMES, *self.lineage.labels, *_PLACING}

    def _named(self, ds: xr.Dataset) -> dict[str, xr.Variable]:
        """Those variables, with the names of the components if it has them all."""
        whole = self.shared and ds.sizes[self.shared] == self.attrs(self.marker)["shared_by"]
        names = self._needed | ({self.shared, "channel"} if whole else set())
        return {str(name): v.to_base_variable() for name, v in ds.variables.items() if name in names}

    @cached_property
    def _described(self) -> xr.Dataset:
        if self.ds.variables.keys() >= {*names_of("attributes"), *["chirp_owned"] * self.windowed}:
            return self.ds
        # The first row without its chirps, so that none is read before it is asked for.
        first = self.uncut.isel({dim: slice(1) for dim in self.sizes if dim != self.shared})
        held = {name: first.variables[name] for name in PARAMETER_NAMES}
        blank = first.assign({name: v.copy(False, np.full(v.shape, np.nan)) for name, v in held.items()})
        return self._with_attributes(blank.drop_vars(blank.variables.keys() - self._named(blank)).compute())

    def _with_attributes(self, block: xr.Dataset) -> xr.Dataset:
        # A row that has not been computed has no length yet.
        timing = {name: block[name].where(block[name] > 0, 1).variable for name in self.lineage.labels}
        return attributes(block.assign_coords(timing))

    def own_damage(self, table: Columns) -> Iterator[tuple[str, np.ndarray]]:
        if table.keys() >= {"chirp_owned", "chirp_delay", *OWN_SPAN}:
            delay, computed = table["chirp_delay"].T, table["fit_status"] != Status.NOT_COMPUTED
            owned = (delay >= table["own_start"]) & (delay < table["own_stop"])
            yield "chirp_owned", computed & (table["chirp_owned"] != owned.T).any(axis=1)
