"""An even time axis as a rule, so that it need not be stored or held in memory."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from chirpflow.core.axis import Axis, times_along
from chirpflow.core.clock import seconds_in, widen
from chirpflow.core.lazy import lazy_label

# An axis of up to this many samples is held in memory, as an index by which xarray can align arrays.
LONGEST_INDEX = 2**22
_TRIED_FIRST = 2**12


@dataclass(frozen=True)
class Spacing:
    """Sample i is at `first` + i `step` / `divisor`: in the axis's own numbers, or the ticks of its dates."""

    first: np.ndarray
    step: float
    divisor: float = 1

    def since_first(self, numbers: np.ndarray) -> np.ndarray:
        """From the first sample to those with these numbers."""
        if self.first.dtype.kind == "i" and self.divisor == 1 and self.step == int(self.step):
            return numbers * int(self.step)
        since = numbers * float(self.step) / self.divisor
        if self.first.dtype.kind in "mM":
            return np.asarray(np.rint(since).astype(self.first.dtype.str.replace("M8", "m8")))
        return since

    def times(self, numbers: np.ndarray) -> np.ndarray:
        """The times of the samples with these numbers."""
        return np.asarray(self.first + self.since_first(numbers))

    def axis(self, dim: str, samples: int) -> xr.Variable:
        """The times of that many samples, worked out when they are asked for."""
        return lazy_label(self.times, {dim: samples}, self.times(np.zeros(1, np.int64)).dtype)


def regular_axis(start: np.generic, step: float, length: int, attrs: dict[str, str]) -> xr.Variable:
    """Evenly spaced times along `time`. For dates and timedeltas `step` is in nanoseconds."""
    dated = start.dtype.kind in "mM"
    first = np.asarray(start, f"{start.dtype.kind}8[ns]" if dated else "f8")
    axis = Spacing(first, step).axis("time", length)
    axis.attrs = attrs
    # Saves an archive from reading a long axis to find that it is even.
    axis.encoding["interval"] = step / 1e9 if dated else step * (seconds_in(axis) or 1)
    return axis


def rounded(value: float, digits: int) -> float:
    """`value` to that many significant digits."""
    return float(f"{value:.{digits}g}")


def find_spacing(ds: xr.Dataset, axis: Axis) -> tuple[Spacing, np.ndarray | None]:
    """The rule for the axis in rising order, and the times themselves if it misses their last digits."""
    along, size = times_along(ds, axis.dim), axis.size

    def rising(start: int, stop: int) -> np.ndarray:
        return widen((along[::-1] if axis.descending else along)[start:stop].values)

    first, count = axis.start.values, min(size, _TRIED_FIRST)
    head, last = rising(0, count), rising(size - 1, size)
    dated = first.dtype.kind in "mM"
    low, second, high = (
        (time.astype(first.dtype).astype(np.int64) if dated else time).item()
        for time in (first, head[min(1, count - 1)], last[0])
    )
    step = (high - low) / (size - 1) if size > 1 else 1.0
    rate = rounded(1 / axis.interval, 7)
    per_second = rounded(step / axis.interval, 3) if dated else 1 / axis.clock.scale
    # The ways in which people and readers make an axis.
    ways = [(rounded(step, 7), 1), (per_second / rate, 1), (per_second, rate), (step, 1), (second - low, 1)]
    numbers = np.append(np.arange(count), size - 1)
    times = rising(0, size) if size <= LONGEST_INDEX else None
    for spacing in (Spacing(first, *way) for way in ways):
        if np.array_equal(spacing.times(numbers), np.append(head, last)) and (
            times is None or np.array_equal(spacing.times(np.arange(size)), times)
        ):
            return spacing, None
    return Spacing(first, step), times
