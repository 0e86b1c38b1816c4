"""What the radar formats share: traces of equal size one after another, and a header in a text file."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import PurePosixPath

import numpy as np
import xarray as xr

from chirpflow.core.lazy import Key, lazy_variable, positions
from chirpflow.io.location import Location

_BLOCK_BYTES = 2**22  # read at a time
_LONGEST_HEADER = 2**20  # bytes; real ones have about a thousand


@dataclass(frozen=True)
class Rows:
    """`count` records of `size` bytes, the first at `start`."""

    location: Location
    start: int
    size: int
    count: int

    def read(self, index: slice | np.ndarray, pick: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """What `pick` takes from the records' bytes, which it gets a record a row."""
        rows = positions(index, self.count)
        parts = []
        for group in np.split(rows, np.flatnonzero(np.diff(rows // max(1, _BLOCK_BYTES // self.size))) + 1):
            first, span = int(group[0]), int(group[-1] - group[0]) + 1
            data = self.location.read_exactly(self.start + first * self.size, span * self.size)
            parts.append(np.array(pick(np.frombuffer(data, np.uint8).reshape(span, -1)[group - first])))
        return np.concatenate(parts)

    def values(self, dtype: str, key: Key) -> np.ndarray:
        """The samples of records that hold nothing else."""
        return self.read(key[0], lambda records: records.view(dtype)[:, key[1]])


def rows_of(location: Location, start: int, size: int, listed: float | None, notes: list[str]) -> Rows:
    """The traces of a file. `listed` is how many its header says there are."""
    count, over = divmod(location.info()["size"] - start, size)
    if count < 1 or over:
        raise location.error(
            f"truncated, or its header is wrong: a trace takes {size:,} bytes, and after {max(count, 0):,} "
            f"of them there are {over if count >= 0 else 0:,}."
        )
    if listed and listed > count:
        raise location.error(f"truncated: its header lists {listed:,.0f} traces, and it holds {count:,}.")
    if listed and listed < count:
        notes.append(f"Its header lists {listed:,.0f} traces, and it holds {count:,}. All are read.")
    return Rows(location, start, size, count)


def beside(location: Location, suffix: str) -> Location | None:
    """The file of the same name with `suffix`, in any case."""
    stem = location.path.removesuffix(PurePosixPath(location.path).suffix)
    for letters in product(*((letter.lower(), letter.upper()) for letter in suffix)):
        other = Location(f"{stem}.{''.join(letters)}", location.storage_options)
        if other.path != location.path and other.is_file():
            return other
    return None


@dataclass(frozen=True)
class Header:
    """Lines of KEY and value, in any order."""

    location: Location
    text: str
    values: dict[str, str]

    @classmethod
    def of(cls, location: Location, separator: str) -> "Header":
        raw = location.read(0, _LONGEST_HEADER)
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
        lines = [line.strip() for line in re.split(r"[\r\n\0]+", text)]
        pairs = (line.partition(separator) for line in lines if separator in line)
        values = {" ".join(key.upper().split()): value.strip() for key, _, value in pairs}
        return cls(location, "\n".join(lines).strip(), values)

    def number(self, key: str) -> float | None:
        """The value, if it is there and is a finite number."""
        try:
            value = float(self.values.get(key, "").replace(",", "."))
        except ValueError:
            return None
        return value if math.isfinite(value) else None

    def positive(self, key: str, remedy: str = "", *, whole: bool = False) -> float:
        """A value that must be there."""
        value = self.number(key)
        if value is None or not 1e-9 < value < 1e12 or (whole and value % 1):
            found = repr(self.values[key][:40]) if key in self.values else "missing"
            raise self.location.error(f"{key} should be a positive number, and is {found}. {remedy}".strip())
        return value


def even_positions(start: float, step: float, count: int) -> xr.Variable:
    """The coordinate `position` of traces `step` metres apart."""
    attrs = {"long_name": "distance along the profile", "units": "m"}
    return lazy_variable(["trace"], [count], "f8", partial(_spaced, start, step, count), attrs)


def _spaced(start: float, step: float, count: int, key: Key) -> np.ndarray:
    return start + step * positions(key[0], count)
