"""A result, read a few traces at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, TypeAlias

import numpy as np
import xarray as xr

from chirpflow.core.clock import Clock
from chirpflow.core.cubes import holes_among
from chirpflow.core.layout import Layout
from chirpflow.core.lazy import Columns, read_rows, tight, unravel
from chirpflow.core.lineage import Lineage
from chirpflow.core.origin import origin_of
from chirpflow.core.traces import is_windowed
from chirpflow.core.variables import CARRIER
from chirpflow.errors import InputError, RunError, reported
from chirpflow.io.selection import choose_traces
from chirpflow.io.span import Moment
from chirpflow.kernels.result import Status
from chirpflow.messages import redact
from chirpflow.progress import paced
from chirpflow.results.choice import Choice, Quantity
from chirpflow.results.damage import can_tell, check_whole
from chirpflow.results.provenance import Provenance

OWN_SPAN = ("own_start", "own_stop")
# About one stored chunk of each variable.
_BATCH_SLOTS = 2**17

# `mapper(function, rows)` gives `function` the chirps on those rows, some at a time, and joins its arrays.
# The columns are the six parameters, `fit_status`, a ragged trace's labels, and `at`: the places in `rows`.
# With `near=times`, after each row's first sample, it may leave out the chirps that do not reach them.
Mapper: TypeAlias = Callable[..., np.ndarray]


@dataclass(frozen=True)
class Fitted(ABC):
    """The fit in a store or a Dataset. Its rows are the traces, or the windows, counted in C order.

    `FittedChirps` and `FittedEvents` supply the class variables and the abstract methods, which are all that
    differs between the two kinds.
    """

    step: ClassVar[str]  # that makes this kind
    noun: ClassVar[str]  # what it is made of, with which the names of its variables begin
    slot_dims: ClassVar[tuple[str, ...]]
    marker: ClassVar[str]  # the variable that is NaN in unused slots, and whose attributes describe the fit
    # How far the residual's share of a trace may be from the one that `fit_snr` gives.
    rounding: ClassVar[float]
    across: ClassVar[bool]  # whether neighbouring traces were fitted together

    name: str
    ds: xr.Dataset  # unread, and with `time` as the sampled dim
    provenance: Provenance
    lineage: Lineage
    uncut: xr.Dataset  # `ds` before any rows were selected
    whole: Mapping[str, int]  # and the sizes of the rows' dims then
    places: Mapping[str, np.ndarray]  # what is left of each dim that was selected from

    @staticmethod
    @abstractmethod
    def needs(ds: xr.Dataset) -> Sequence[str]:
        """The variables that it cannot do without."""

    @property
    @abstractmethod
    def attribute_names(self) -> Sequence[str]:
        """The variables that mean something to a reader."""

    @abstractmethod
    def mapper(self, choice: Choice, *, fill: bool = False, blend: bool = True) -> Mapper:
        """For the chirps that the chosen part of the fit has on a trace.

        With `fill`, a trace that took no part has those of its neighbours. Without `blend`, they are those
        whose residual `fit_snr` measures.
        """

    @abstractmethod
    def chirps_on(self, rows: np.ndarray, *, joined: bool) -> Columns:
        """The chirps to draw on some rows, with their parameters, attributes and `at`, the place in `rows`.

        If windows are `joined`, a chirp is only in the one whose own span holds it.
        """

    @property
    @abstractmethod
    def columns(self) -> list[str]:
        """What `listed` gives: first a number along one of `slot_dims`, and then variables."""

    @property
    def further(self) -> list[str]:
        """The other variables that `listed` and `chirps_on` give. Most belong to only some fits."""
        return []

    @abstractmethod
    def listed(self, rows: np.ndarray, labels: Sequence[str], choice: Choice) -> tuple[Columns, Columns]:
        """The chosen chirps or events that belong to some rising rows, each once and in order; and labels.

        `at` is each one's place among the labels. Both are read together, so that a lazy fit runs once.
        """

    @cached_property
    def origin(self) -> xr.Variable:
        """The first row's `time_origin`, which shows the clock."""
        return origin_of(self.ds, "time").isel(dict.fromkeys(self.sizes, slice(1)), missing_dims="ignore")

    @property
    def clock(self) -> Clock:
        return Clock.of(self.origin)

    def choice(self, **limits: Moment | Quantity) -> Choice:
        """The limits as a user gives them. Those that this result cannot answer are refused."""
        choice = Choice.of(self.origin, self.distance, **limits)
        for name, limit in choice.given().items():
            if name.endswith("support") and "chirp_support" not in self.further:
                remedy = "Events have none" if self.across else "Add the step `uncertainty` after `fit`"
                raise InputError(f"`{name}` needs `chirp_support`, which {self.name} lacks. {remedy}.")
            if name.endswith("frequency") and self.lineage.iq and CARRIER in self.labels:
                rate = 1 / (self.lineage.interval or float(self.ds.variables["sample_interval"].min()) or 1)
                if abs(limit) > rate:
                    raise InputError(
                        f"`{name}` limits `chirp_frequency`, which counts from the carrier and is within "
                        f"±{rate / 2:g} Hz. Take the carrier's frequency from {limit:g} Hz."
                    )
        return choice

    @property
    def pulses(self) -> bool:
        """Whether each chirp stands for a pulse with a flat top."""
        return self.attrs(self.marker).get("method") == "pulses"

    @property
    def shared(self) -> str | None:
        """The dim along which the traces share their chirps."""
        dim = self.attrs(self.marker).get("shared")
        return dim if dim in self.sizes else None

    @property
    def distance(self) -> str | None:
        """The unit of distances between traces, if the fit knows of any."""
        return None

    @property
    def spacings(self) -> dict[str, xr.Variable]:
        """The distance between traces, for each dim along which they were fitted together."""
        return {}

    @property
    def grid(self) -> list[str]:
        """The dims of a cube's inlines and crosslines. Empty if it is no cube."""
        dims = [dim for dim in (self.spacings if len(self.spacings) == 2 else self.sizes) if dim != "window"]
        return sorted(dims, key=lambda dim: dim == "crossline") if len(dims) == 2 else []

    @property
    def slots(self) -> int:
        """Of each row."""
        return math.prod(self.ds.sizes[dim] for dim in self.slot_dims)

    @property
    def counter(self) -> str:
        """The variable that counts a row's used slots."""
        return f"n_{self.noun}s"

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
        chosen = self.take(found)
        if all(chosen.holes(rows).all() for rows in chosen.batches()):
            asked = " and ".join(f"{name}={value}" for name, value in wanted.items())
            raise InputError(f"No trace of {self.name} has {asked}: its grid has a hole there.")
        return chosen

    def holes(self, rows: np.ndarray) -> np.ndarray:
        """Whether the input has no trace for each: a hole in a cube, or a component that a station lacks."""
        return holes_among(self.ds.variables, partial(self.read, rows), rows.size)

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
        step = max(1, _BATCH_SLOTS // self.slots)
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
        """Variables and labels of some rows, with a column for each slot where they have slots."""
        names = list(names)
        checked = self.provenance.ledger and any(can_tell(self, name) for name in names)
        guards = (self.counter, "fit_status") if checked else ()
        with self._reading():
            found = self._read(rows, {*names, *guards})
        columns = {name: found[name] if name in found else self.positions(rows)[name] for name in names}
        if checked:
            check_whole(self, columns | {name: found[name] for name in guards}, rows)
        return columns

    def extents(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The length and the interval of each."""
        if self.lineage.ragged:
            samples, interval = self.read(rows, self.lineage.labels).values()
            return samples.astype(np.int64), interval.astype(np.float64)
        return np.full(rows.size, int(self.lineage.samples)), np.full(rows.size, float(self.lineage.interval))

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
            self.require_computed(rows, self._status(rows))

    def require_computed(self, rows: np.ndarray, status: np.ndarray) -> None:
        """The same for rows whose status has been read."""
        if (waiting := status == Status.NOT_COMPUTED).any():
            where = ", ".join(f"{dim} {at[0]}" for dim, at in self.positions(rows[waiting]).items())
            beside = ", or a tile beside it," * self.across
            raise RunError(
                f"{self.name} is incomplete: {where or 'its trace'}{beside} has not been fitted. "
                "Run its workflow again to finish it."
            )

    def _status(self, rows: np.ndarray) -> np.ndarray:
        return self.read(rows, ["fit_status"])["fit_status"]

    @property
    def _described(self) -> xr.Dataset:
        """A Dataset that has the variables which `read` can work out."""
        return self.ds

    def _read(self, rows: np.ndarray, names: set[str]) -> Columns:
        return read_rows(self._stored(names), self.unravel(rows))

    def _stored(self, names: set[str]) -> dict[str, xr.Variable]:
        return {str(name): v for name, v in self.ds.variables.items() if name in names}

    def _label(self, name: str) -> xr.Variable:
        if name in self.ds.variables:
            return self.ds.variables[name]
        return xr.Variable(name, self.places.get(name, np.arange(self.sizes[name])))

    def unravel(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return unravel(rows, self.sizes)

    def own_damage(self, table: Columns) -> Iterator[tuple[str, np.ndarray]]:
        """The variables and rows that only this kind of fit can tell to be damaged."""
        yield from ()

    def _reading(self) -> AbstractContextManager[None]:
        """Each codec fails in its own way."""
        if not (output := self.provenance.output):
            return nullcontext()
        remedy = "`chirpflow verify` says more."
        return reported(
            lambda cause: RunError(redact(f"{self.name} cannot be read: {cause}. {remedy}", output.options))
        )
