"""A result, read a few traces at a time."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.chirps import PARAMETER_NAMES, Chirps, read_chirps
from chirpflow.core.layout import Layout
from chirpflow.core.lazy import Columns, read_rows, tight, unravel
from chirpflow.core.lineage import Lineage
from chirpflow.core.traces import is_windowed
from chirpflow.core.variables import VARIABLES
from chirpflow.errors import RunError, reported
from chirpflow.kernels.result import Status
from chirpflow.messages import redact
from chirpflow.progress import paced
from chirpflow.results.provenance import Provenance
from chirpflow.results.selection import choose_traces
from chirpflow.steps.attributes import attributes

_ATTRIBUTES = {name for name, variable in VARIABLES.items() if variable.step == "attributes"}
_OF_CHIRPS = {name for name, variable in VARIABLES.items() if variable.dims == ("chirp",)}
_OF_TRACES = {"fit_status", "fit_snr", "own_start", "own_stop"}
_PLACING = ("time_origin", "own_start", "own_stop", "window", "first_sample")
# About one stored chunk of each variable.
_BATCH_SLOTS = 2**17


@dataclass(frozen=True)
class Fitted:
    """The chirps of a store or a Dataset. Its rows are the traces, or the windows, counted in C order."""

    name: str
    ds: xr.Dataset  # unread, and with `time` as the sampled dim
    provenance: Provenance
    whole: Mapping[str, int]  # the sizes of the rows' dims before any were selected
    places: Mapping[str, np.ndarray]  # what is left of each dim that was selected from

    @cached_property
    def chirps(self) -> Chirps:
        """The clock and the lineage of the fit. It has the first trace's origin, and no parameters."""
        return read_chirps(self._blank, "this")

    @property
    def lineage(self) -> Lineage:
        return self.chirps.lineage

    @cached_property
    def sizes(self) -> dict[str, int]:
        return {dim: self.ds.sizes[dim] for dim in self.whole}

    @property
    def count(self) -> int:
        return math.prod(self.sizes.values())

    @property
    def windowed(self) -> bool:
        return is_windowed(self.ds)

    @cached_property
    def finished(self) -> bool:
        """Whether it is a store whose run has been finalized."""
        return bool(self.provenance.ledger and self.provenance.ledger.summary())

    @property
    def unit(self) -> str:
        """What messages call the rows."""
        return "window" if self.windowed else "trace"

    @cached_property
    def labels(self) -> list[str]:
        """The rows' dims, and then every other coordinate that has one value for a row."""
        own = [str(name) for name, v in self.ds.coords.variables.items() if set(v.dims) <= set(self.sizes)]
        return list(dict.fromkeys([*self.sizes, *own]))

    def select(self, wanted: Mapping[str, Any] | None) -> "Fitted":
        """Only the rows with these labels."""
        if not wanted:
            return self
        with self._reading():
            found = choose_traces(self.name, {name: self._label(name) for name in self.labels}, wanted)
        return self.take(found)

    def take(self, found: Mapping[str, np.ndarray]) -> "Fitted":
        """Only these rising positions along some of the rows' dims."""
        places = {dim: self.places[dim][at] if dim in self.places else at for dim, at in found.items()}
        ds = self.ds.isel({dim: tight(at) for dim, at in found.items()})
        return replace(self, ds=ds, places={**self.places, **places})

    def positions(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Where the rows lie along each dim of the whole result, and so of its input."""
        found = self.unravel(rows)
        return {dim: self.places[dim][at] if dim in self.places else at for dim, at in found.items()}

    def batches(self) -> Iterator[np.ndarray]:
        """Every row in order, in batches that take little memory. A long pass shows its progress."""
        step = max(1, _BATCH_SLOTS // self.ds.sizes["chirp"])
        for index in paced(Layout((self.unit,), (self.count,), (step,))):
            yield np.arange(index * step, min((index + 1) * step, self.count))

    def has(self, name: str) -> bool:
        """Whether `read` can give it."""
        return name in self.ds.variables or name in self.sizes or name in self._described.variables

    def attrs(self, name: str) -> dict[str, Any]:
        """The units and long name of anything that `read` gives."""
        holder = self.ds if name in self.ds.variables or name in self.sizes else self._described
        return dict(holder.variables[name].attrs) if name in holder.variables else {}

    def dtype(self, name: str) -> np.dtype:
        """The type of anything that `read` gives."""
        if name in self.sizes and name not in self.ds.variables:
            return np.dtype(np.intp)
        variable = (self.ds if name in self.ds.variables else self._described).variables[name]
        return variable.dtype if isinstance(variable.dtype, np.dtype) else variable.values.dtype

    def read(self, rows: np.ndarray, names: Iterable[str]) -> Columns:
        """Variables and labels of some rows. Attributes that the run did not store are worked out."""
        names = list(names)
        # These labels are needed to tell a ragged trace's samples from its padding.
        wanted = [*names, *(self.lineage.labels if set(PARAMETER_NAMES) <= set(names) else ())]
        checked = self.provenance.ledger and (_OF_CHIRPS | _OF_TRACES).intersection(names)
        needed = {*wanted, *(("n_chirps", "fit_status") if checked else ())}
        if derived := _ATTRIBUTES & needed - set(self.ds.variables):
            needed = needed - _ATTRIBUTES | {*PARAMETER_NAMES, *self.lineage.labels, *_PLACING}
        stored = {str(name): v for name, v in self.ds.variables.items() if name in needed}
        with self._reading():
            found = read_rows(stored, self.unravel(rows), self._with_attributes if derived else None)
        columns = {name: found[name] if name in found else self.positions(rows)[name] for name in wanted}
        if "chirp_owned" in columns:  # a Dataset's `where` turns it to floats
            columns["chirp_owned"] = columns["chirp_owned"] == 1
        if checked:
            self._check_whole(columns | {name: found[name] for name in ("n_chirps", "fit_status")}, rows)
        return columns

    def placed(self) -> "Fitted":
        """Without the rows that an unfinished run has not yet given a length or a time."""
        if self.finished or not self.lineage.labels or len(self.sizes) != 1:
            return self
        lengths = self.read(np.arange(self.count), self.lineage.labels)[self.lineage.labels[0]]
        if not lengths.any():
            raise RunError(f"{self.name} has none of these traces yet. Run its workflow again to finish it.")
        return self.take(dict.fromkeys(self.sizes, np.flatnonzero(lengths)))

    def describe(self, row: int) -> str:
        """A row as a message or a title names it. Empty if it is the only one and has no labels."""
        telling = [name for name in ("file", "station", "channel") if name in self.labels]
        table = self.read(np.array([row]), dict.fromkeys([*self.sizes, *telling]))
        return redact(", ".join(f"{name} {values[0]}" for name, values in table.items() if str(values[0])))

    def select_complete(self, wanted: Mapping[str, Any] | None) -> "Fitted":
        """As `select`, but refuse rows that a store's run has not come to, or that may be among those."""
        ledger = self.provenance.ledger
        if not ledger or self.finished:
            return self.select(wanted)
        # Labels that are written with the partitions are blank in the others, which would be passed over.
        if isinstance(wanted, Mapping) and (late := wanted.keys() & ledger.manifest.parts.keys()):
            try:
                self.select({name: wanted[name] for name in wanted.keys() - late}).require_complete()
            except RunError as error:
                raise RunError(f"{error} Until then it is not known where {min(late)!r} matches.") from None
        chosen = self.select(wanted)
        chosen.require_complete()
        return chosen

    def require_complete(self) -> None:
        """Refuse rows that the run has not come to."""
        for rows in self.batches():
            self.require_computed(rows, self.read(rows, ["fit_status"])["fit_status"])

    def require_computed(self, rows: np.ndarray, status: np.ndarray) -> None:
        """The same for rows whose status has been read."""
        if (waiting := status == Status.NOT_COMPUTED).any():
            where = ", ".join(f"{dim} {at[0]}" for dim, at in self.positions(rows[waiting]).items())
            raise RunError(
                f"{self.name} is incomplete: {where or 'its trace'} has not been fitted. "
                "Run its workflow again to finish it."
            )

    @cached_property
    def _blank(self) -> xr.Dataset:
        """The first row without its chirps, so that none is read before it is asked for."""
        first = self.ds.isel(dict.fromkeys(self.sizes, slice(1)))
        held = {name: first.variables[name] for name in PARAMETER_NAMES}
        return first.assign({name: v.copy(False, np.full(v.shape, np.nan)) for name, v in held.items()})

    @cached_property
    def _described(self) -> xr.Dataset:
        if self.ds.variables.keys() >= _ATTRIBUTES - (set() if self.windowed else {"chirp_owned"}):
            return self.ds
        needed = {*PARAMETER_NAMES, *self.lineage.labels, *_PLACING}
        return self._with_attributes(self._blank.drop_vars(set(self.ds.variables) - needed).compute())

    def _with_attributes(self, block: xr.Dataset) -> xr.Dataset:
        # A row that has not been computed has no length yet.
        timing = {name: block[name].where(block[name] > 0, 1).variable for name in self.lineage.labels}
        return attributes(block.assign_coords(timing))

    def _label(self, name: str) -> xr.Variable:
        if name in self.ds.variables:
            return self.ds.variables[name]
        return xr.Variable(name, self.places.get(name, np.arange(self.sizes[name])))

    def unravel(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return unravel(rows, self.sizes)

    def _check_whole(self, table: Columns, rows: np.ndarray) -> None:
        """A chunk that has gone missing reads as NaN or 0, which would pass for traces without chirps."""
        for name, wrong in _mismatches(table, self.finished):
            if wrong.any():
                fault = "is missing" if name == "fit_status" else "does not match n_chirps"
                raise RunError(
                    f"{self.name} is damaged: {name} {fault} in "
                    f"{self.describe(int(rows[wrong][0])) or 'its trace'}. `chirpflow verify` says more."
                )

    def _reading(self) -> AbstractContextManager[None]:
        """Each codec fails in its own way."""
        if not (output := self.provenance.output):
            return nullcontext()
        remedy = "`chirpflow verify` says more."
        return reported(
            lambda cause: RunError(redact(f"{self.name} cannot be read: {cause}. {remedy}", output.options))
        )


def _mismatches(table: Columns, finished: bool) -> Iterator[tuple[str, np.ndarray]]:
    """For each variable that can tell, the rows whose values cannot be those that a run wrote."""
    counts, computed = table["n_chirps"], table["fit_status"] != Status.NOT_COMPUTED
    yield "fit_status", finished & ~computed
    for name, values in table.items():
        if name in PARAMETER_NAMES:
            yield name, computed & (np.isfinite(values).sum(axis=1) != counts)
        elif name == "chirp_owned" and table.keys() >= {"chirp_delay", "own_start", "own_stop"}:
            delay = table["chirp_delay"].T
            owned = (delay >= table["own_start"]) & (delay < table["own_stop"])
            yield name, computed & (values != owned.T).any(axis=1)
        elif name in _OF_CHIRPS | _OF_TRACES and name not in ("chirp_owned", "fit_status"):
            blank = values == 0 if name == "chirp_level" else np.isnan(values)
            lost = computed & (counts > 0) & blank.reshape(counts.size, -1).all(axis=1)
            # A date that is centuries away is NaT too, but hardly in every trace.
            yield name, lost & (values.dtype.kind not in "mM" or lost.sum() > 1)
