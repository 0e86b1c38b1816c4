"""What the binary formats share: named fields in a header, and traces of one size, one after another."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from chirpflow.io.location import Location

# Each field's place in bytes, counted from 0, and its NumPy type.
Fields: TypeAlias = Mapping[str, tuple[int, str]]

BLOCK_BYTES = 2**22  # read at a time, so that a request costs little more memory than its answer
GAP_BYTES = 2**16  # a shorter gap between wanted traces is cheaper to read than to skip


def view(rows: np.ndarray, fields: Fields, order: str) -> np.ndarray:
    """Rows of bytes as a structured array, which shares their memory."""
    layout: Any = {
        "names": list(fields),
        "formats": [order + kind for _, kind in fields.values()],
        "offsets": [place for place, _ in fields.values()],
        "itemsize": rows.shape[1],
    }
    return rows.view(np.dtype(layout))[:, 0]


def unpack(header: bytes, fields: Fields, order: str) -> dict[str, Any]:
    """The fields of one header as Python's values. Bytes past its end count as 0."""
    size = max(place + np.dtype(kind).itemsize for place, kind in fields.values())
    values = view(np.frombuffer(header.ljust(size, b"\0"), np.uint8)[None], fields, order)[0]
    return {name: values[name].tolist() for name in fields}


def text_of(field: bytes) -> str:
    """ASCII that ends at a zero, or is padded with spaces."""
    return field.partition(b"\0")[0].decode("ascii", "replace").strip()


@dataclass(frozen=True)
class Rows:
    """`count` traces of `size` bytes, the first at `start`."""

    location: Location
    start: int
    size: int
    count: int

    def read(self, numbers: np.ndarray, pick: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """What `pick` makes of the traces with these rising numbers, given their bytes and numbers."""
        breaks = np.diff(numbers // max(1, BLOCK_BYTES // self.size)) != 0
        breaks |= (np.diff(numbers) - 1) * self.size > GAP_BYTES
        for low, high in pairwise([0, *(np.flatnonzero(breaks) + 1), len(numbers)]):
            part = pick(self._bytes(numbers[low:high]), numbers[low:high])
            if not low:
                values = np.empty((len(numbers), *part.shape[1:]), part.dtype.newbyteorder("="))
            values[low:high] = part
        return values

    def _bytes(self, numbers: np.ndarray) -> np.ndarray:
        first, span = int(numbers[0]), int(numbers[-1] - numbers[0]) + 1
        data = self.location.read(self.start + first * self.size, span * self.size)
        if (held := len(data) // self.size) < span:
            raise self.location.error(f"truncated since it was opened: trace {first + held} is cut off.")
        rows = np.frombuffer(data, np.uint8).reshape(span, self.size)
        return rows if np.all(np.diff(numbers) == 1) else rows[numbers - first]
