"""Damage that shows only when samples are read: what is sound is kept, and the rest is NaN."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import xarray as xr

from chirpflow.core.internals import in_memory
from chirpflow.core.lazy import Key, Reader, ReadRows, lazy_rows, lazy_variable, values_at
from chirpflow.core.variables import EXTENT
from chirpflow.errors import InputError
from chirpflow.io.contents import Block
from chirpflow.io.faults import MOST_SHOWN, Faults, cause_of, is_files_own
from chirpflow.io.location import Location

log = logging.getLogger("chirpflow")

# A stretch counts as lost when this many samples across it are, on each of a few traces.
_PROBED_SAMPLES = 17
_PROBED_TRACES = 5
_BLANKS = {"f": np.nan, "c": np.nan, "M": "NaT", "m": "NaT", "O": "", "U": "", "S": ""}
_watching: ContextVar[Faults | None] = ContextVar("faults", default=None)


@contextmanager
def watching() -> Iterator[Faults]:
    """Collects the faults that this thread's reads meet in the block."""
    token = _watching.set(met := Faults())
    try:
        yield met
    finally:
        _watching.reset(token)


@dataclass(frozen=True, eq=False, slots=True)
class Guard:
    """Stands between one file and those who read from it."""

    location: Location
    name: str
    met: Faults | None = field(repr=False)  # shared by an input's files. With None, damage is an error.

    def part(self, part: xr.Dataset | Block) -> xr.Dataset | Block:
        """The same, with its unread samples and labels guarded."""
        if isinstance(part, Block):
            return replace(part, read=partial(self._rows, part.read, part.dtype))
        if self.met is None:  # its errors name the file already
            return part
        guarded = {
            name: lazy_variable(v.dims, v.shape, v.dtype, partial(self._at, v), v.attrs, v.encoding)
            for name, v in part.variables.items()
            if v.ndim and not in_memory(v) and name not in ("time", *EXTENT)
        }
        variables = {**part.variables, **guarded}
        signal = variables.pop("signal")
        return xr.Dataset({"signal": signal}, xr.Coordinates(variables, indexes={}), part.attrs)

    def _at(self, variable: xr.Variable, key: Key) -> np.ndarray:
        try:
            return values_at(variable, key)
        except InputError as error:
            self._refuse(error)
        # Without the chunks, which would be read whole.
        read = Reader(variable.drop_encoding(), variable.dims[-1])
        by_rows = lazy_rows(partial(self._rows, read, variable.dtype), variable.sizes, variable.dtype)
        return values_at(by_rows, key)

    def _rows(self, read: ReadRows, dtype: np.dtype, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        """What can be read, found by halving. The lost samples are the same however a run is cut up."""
        attempt = partial(self._attempt, read)
        if (values := attempt(rows, start, stop)) is not None:
            return values
        halves = partial(self._rows, read, dtype)
        probes = (
            attempt(rows[[row]], at, at + 1)
            for row in _spread(0, len(rows), _PROBED_TRACES)
            for at in _spread(start, stop, _PROBED_SAMPLES)
        )
        if len(rows) * (stop - start) == 1 or all(probe is None for probe in probes):
            return np.full((len(rows), stop - start), _BLANKS.get(dtype.kind, 0), dtype)
        if len(rows) > 1 and (
            stop - start == 1 or any(attempt(rows[[end]], start, stop) is not None for end in (0, -1))
        ):
            return np.vstack([halves(some, start, stop) for some in np.array_split(rows, 2)])
        middle = (start + stop) // 2
        return np.hstack([halves(rows, start, middle), halves(rows, middle, stop)])

    def _attempt(self, read: ReadRows, rows: np.ndarray, start: int, stop: int) -> np.ndarray | None:
        try:
            with self.location.reading():
                return read(rows, start, stop)
        except InputError as error:
            self._refuse(error)
            self._tell(f"{cause_of(error, self.location)} What cannot be read is NaN.")
        return None

    def _refuse(self, error: InputError) -> None:
        if self.met is None or not is_files_own(error, self.location, was_open=True):
            raise error

    def _tell(self, fault: str) -> None:
        assert self.met is not None
        if self.name not in self.met and len(self.met) < MOST_SHOWN:
            log.warning("%s: %s", self.name, fault)
        fault = self.met.setdefault(self.name, fault)
        if (watched := _watching.get()) is not None:
            watched[self.name] = fault


def _spread(start: int, stop: int, count: int) -> list[int]:
    """Up to that many places in a range, with its ends first."""
    return list(dict.fromkeys([start, stop - 1, *np.linspace(start, stop - 1, count).astype(int).tolist()]))
