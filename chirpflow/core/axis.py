"""The sampled axis: its interval and direction, whether it is even, and the rule that gives its times."""

import weakref
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

from chirpflow.core.clock import SECOND, Clock, seconds_in, tick_of, units_of, widen
from chirpflow.core.internals import backing, reader_behind
from chirpflow.core.lazy import PIECE, Key, Reader, lazy_label, lazy_rows, lazy_variable, positions
from chirpflow.errors import InputError

# How far a time may lie from its place on an even grid, in sampling intervals. Times that were printed or
# converted are always allowed the first. The rounding of their own type is allowed up to the others, which
# stay under the half interval that one missing sample makes.
JITTER = 0.01
_TICK_JITTER = 0.1
_FLOAT_JITTER = 0.4

_even: set[tuple[int, str] | None] = set()  # the long, unloaded axes that have been found even
# An axis of up to this many samples is held in memory, as an index by which xarray can align arrays.
LONGEST_INDEX = 2**22
_TRIED_FIRST = 2**12


@dataclass(frozen=True)
class Axis:
    """An evenly sampled axis. Kernels see its samples in rising order."""

    dim: str
    size: int  # 0 for a ragged archive, whose traces have their own lengths and intervals
    interval: float  # positive, in `clock.unit`
    descending: bool
    clock: Clock
    start: xr.Variable  # the earliest time, with the attributes that give it meaning


def times_along(ds: xr.Dataset, dim: str) -> xr.Variable:
    """The times along `dim`, unread: its coordinate, or the numbers of the samples if it has none."""
    if dim not in ds.variables:
        return lazy_label(np.asarray, {dim: ds.sizes.get(dim, 0)}, np.int64, {"units": "sample"})
    times = ds.variables[dim]
    if times.dims != (dim,):
        raise InputError(f"the coordinate {dim!r} must lie along {dim!r} alone, not {times.dims}")
    if getattr(times.dtype, "tz", None) is not None:
        return xr.Variable(dim, times.to_index().tz_convert(None).to_numpy())
    if times.dtype.kind not in "iufmM":
        raise InputError(
            f"the coordinate {dim!r} holds {times.dtype} values; give it numbers, datetime64 or timedelta64"
        )
    if times.chunks is None:
        return times
    read = lazy_rows(Reader(times, dim), {dim: times.size}, times.dtype)
    read.attrs = times.attrs
    return read


def falls(times: xr.Variable) -> bool:
    """Whether the samples lie latest first."""
    return bool(times[-1].values < times[0].values)


def read_axis(ds: xr.Dataset, dim: str) -> Axis:
    """The axis along `dim`, read a piece at a time. One that is not evenly sampled is refused."""
    times = times_along(ds, dim)
    if times.size == 0:
        raise InputError(f"there are no samples along {dim!r}")
    if dim in ds.variables and not _is_even_by_rule(ds.variables[dim]):
        # A long axis takes a while to read, so it is not read again for each step.
        behind = backing(ds.variables[dim]) if times.size > PIECE else None
        if (seen := behind and (id(behind[0]), behind[1])) not in _even and (fault := unevenness(times)):
            raise InputError(fault)
        if behind:
            with suppress(TypeError):  # not every kind of array can be watched
                weakref.finalize(behind[0], _even.discard, seen)
                _even.add(seen)
    ends, step = _ends_and_step(times)
    start = xr.Variable(
        (), widen(ends[-1 if step < 0 else 0]), {} if ends.dtype.kind in "mM" else units_of(times)
    )
    return Axis(dim, times.size, abs(step), step < 0, Clock.of(times), start)


def _is_even_by_rule(times: xr.Variable) -> bool:
    """Whether a `Spacing` makes the axis. Then only rounding can spoil it, and that is worst at its ends."""
    if times.size <= PIECE or not isinstance(reader_behind(times), _Rule):
        return False
    return not (unevenness(times[:_TRIED_FIRST].compute()) or unevenness(times[-_TRIED_FIRST:].compute()))


def unevenness(times: xr.Variable, allowed: float | None = None) -> str | None:
    """What keeps an axis from being even, as a message. None if it is even.

    `allowed` replaces the usual limit on how far a time may lie from its place, in the clock's unit.
    """
    (dim,), size, clock = times.dims, times.size, Clock.of(times)
    ends, step = _ends_and_step(times)
    rounding, most = clock.scale, _TICK_JITTER
    if ends.dtype.kind == "f":
        largest = np.abs(ends[np.isfinite(ends)]).max(initial=0)
        rounding, most = 2 * float(np.spacing(largest)) * clock.scale, _FLOAT_JITTER
    elif ends.dtype.kind in "mM":
        rounding = float(tick_of(ends.dtype) / SECOND)
    if allowed is None:
        allowed = max(JITTER * abs(step), min(rounding, most * abs(step)))
    # Plain subtraction is several times faster, and cannot overflow within a century.
    brief = ends.dtype.kind in "mM" and abs(step) * size < 3e9
    even, worst, place = step != 0, -1.0, 0
    for start in range(0, max(size - 1, 1), PIECE):
        values = times[start : start + PIECE + 1].values
        for at in np.flatnonzero(~np.isfinite(values))[:1]:
            return f"the coordinate {dim!r} is {values[at]} at sample {start + at}"
        off = (values - ends[0]) / SECOND if brief else clock.between(ends[0], values)
        off -= step * np.arange(start, start + values.size)
        if np.abs(off).max() > allowed:
            even = False
            # One gap puts nearly every time off the line, so the piece with the largest jump is wanted.
            if (jump := np.abs(np.diff(off)).max(initial=0)) > worst:
                worst, place = jump, start
    if even:
        return None
    values = times[max(place - 2, 0) : place + PIECE + 1].values
    steps = np.diff(clock.between(values[0], values))
    usual = np.sort(steps)[(steps.size - 1) // 2]
    error = np.abs(steps - usual)
    i = int(np.argmax(error >= error.max() / 2))
    at, unit = max(place - 2, 0) + i, "" if clock.unit == "1" else f" {clock.unit}"
    remedy = "Resample the signal, or split it where it has gaps"
    if values.dtype.kind == "f" and error[i] <= rounding and rounding > most * abs(step):
        remedy = f"{values.dtype} is too coarse for these times: count them from the start of the record"
    return (
        f"{dim!r} is not evenly sampled: from sample {at} ({values[i]}) to sample {at + 1} ({values[i + 1]}) "
        f"it moves by {steps[i]:.6g}{unit}, and usually by {usual:.6g}{unit}. {remedy}."
    )


def _ends_and_step(times: xr.Variable) -> tuple[np.ndarray, float]:
    """The first and last time, and the mean step in the clock's unit. A single sample's is 1."""
    ends = np.concatenate([times[:1].values, times[-1:].values])
    known = times.size > 1 and np.isfinite(ends).all()
    return ends, float(Clock.of(times).between(ends[0], ends)[1]) / (times.size - 1) if known else 1.0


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
        return lazy_variable([dim], [samples], self.times(np.zeros(1, np.int64)).dtype, _Rule(self, samples))


@dataclass(frozen=True)
class _Rule:
    """Reads the axis of a `Spacing`, and marks it as one that need not be read to see that it is even."""

    spacing: Spacing
    samples: int

    def __call__(self, key: Key) -> np.ndarray:
        return self.spacing.times(positions(key[0], self.samples))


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
