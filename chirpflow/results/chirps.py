"""The result of `fit`: each trace has chirps of its own."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from chirpflow.core.chirps import PARAMETER_NAMES, WAVEFORM_NAMES
from chirpflow.core.clock import widen
from chirpflow.core.lazy import Columns, read_rows
from chirpflow.core.variables import names_of
from chirpflow.errors import InputError
from chirpflow.kernels.result import Status
from chirpflow.results.choice import Choice
from chirpflow.results.fitted import OWN_SPAN, Fitted, Mapper
from chirpflow.steps.attributes import attributes

_DERIVED = {*names_of("attributes"), "chirp_owned"}
_PLACING = ("time_origin", *OWN_SPAN, "window", "first_sample")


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
        return names_of("attributes")

    def mapper(self, choice: Choice, *, fill: bool = False, blend: bool = True) -> Mapper:
        if fill:
            raise InputError("`fill` takes a trace from its neighbours, which needs the result of `events`.")
        names = [*WAVEFORM_NAMES, *self.lineage.labels, *choice.names(self.noun)]

        def mapped(
            function: Callable[[Columns], np.ndarray], rows: np.ndarray, near: object = None
        ) -> np.ndarray:
            columns = self.read(rows, names)
            alpha = np.where(choice.keeps(columns, self.noun), columns["chirp_alpha"], np.nan)
            return function(columns | {"chirp_alpha": alpha, "at": np.arange(rows.size)})

        return mapped

    def chirps_on(self, rows: np.ndarray, *, joined: bool) -> Columns:
        owned = ["chirp_owned"] * (joined and self.has("chirp_owned"))
        table = self.read(rows, [*PARAMETER_NAMES, *self.attribute_names, *owned])
        kept = np.isfinite(table["chirp_alpha"]) & table.pop("chirp_owned", True)
        return {name: values[kept] for name, values in table.items()} | {"at": np.nonzero(kept)[0]}

    @property
    def columns(self) -> list[str]:
        level = ["chirp_level"] * ("chirp_level" in self.ds.variables)
        return ["chirp", *self.attribute_names, *PARAMETER_NAMES, *level]

    def listed(self, rows: np.ndarray, labels: Sequence[str], choice: Choice) -> tuple[Columns, Columns]:
        names, owning = self.columns[1:], ["chirp_owned", *OWN_SPAN] * self.windowed
        if self.windowed and "chirp_time" in choice.names(self.noun):
            rows = rows[self._may_match(rows, choice)]
        if not rows.size:
            return {"at": rows}, {}
        table = self.read(rows, [*names, *labels, "fit_status", *owning])
        self.require_computed(rows, table["fit_status"])
        kept = np.isfinite(table["chirp_alpha"]) & table.get("chirp_owned", True)
        at, slots = np.nonzero(kept & choice.keeps(table, self.noun))
        return {name: table[name][at, slots] for name in names} | {"chirp": slots, "at": at}, table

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
            names = names - _DERIVED | {*PARAMETER_NAMES, *self.lineage.labels, *_PLACING}
        found = read_rows(self._stored(names), self.unravel(rows), self._with_attributes if derived else None)
        if "chirp_owned" in found:  # a Dataset's `where` turns it to floats
            found["chirp_owned"] = found["chirp_owned"] == 1
        return found

    @cached_property
    def _described(self) -> xr.Dataset:
        if self.ds.variables.keys() >= _DERIVED - (set() if self.windowed else {"chirp_owned"}):
            return self.ds
        # The first row without its chirps, so that none is read before it is asked for.
        first = self.ds.isel(dict.fromkeys(self.sizes, slice(1)))
        held = {name: first.variables[name] for name in PARAMETER_NAMES}
        blank = first.assign({name: v.copy(False, np.full(v.shape, np.nan)) for name, v in held.items()})
        needed = {*PARAMETER_NAMES, *self.lineage.labels, *_PLACING}
        return self._with_attributes(blank.drop_vars(set(self.ds.variables) - needed).compute())

    def _with_attributes(self, block: xr.Dataset) -> xr.Dataset:
        # A row that has not been computed has no length yet.
        timing = {name: block[name].where(block[name] > 0, 1).variable for name in self.lineage.labels}
        return attributes(block.assign_coords(timing))

    def _damaged(self, table: Columns) -> Iterator[tuple[str, np.ndarray]]:
        yield from super()._damaged(table)
        if table.keys() >= {"chirp_owned", "chirp_delay", *OWN_SPAN}:
            delay, computed = table["chirp_delay"].T, table["fit_status"] != Status.NOT_COMPUTED
            owned = (delay >= table["own_start"]) & (delay < table["own_stop"])
            yield "chirp_owned", computed & (table["chirp_owned"] != owned.T).any(axis=1)
