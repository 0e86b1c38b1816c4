"""What every writer is given: the samples a block at a time, their times, and words for what they are."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from chirpflow.core.clock import in_seconds
from chirpflow.core.layout import Layout
from chirpflow.errors import InputError
from chirpflow.messages import SIGNATURE, counted
from chirpflow.progress import paced

if TYPE_CHECKING:
    from chirpflow.results.records import FittedRecords

log = logging.getLogger(__name__)

_BATCH_RECORDS = 2**14
_SINGLE = np.finfo(np.float32)


class Block(NamedTuple):
    """Several whole records, or a part of one, in rising order of time."""

    numbers: np.ndarray
    start: int
    values: np.ndarray  # (record, sample)


@dataclass
class Recording:
    records: "FittedRecords"
    residual: bool
    what: str  # "fit", for example
    origin: str  # that, with the result, the selection and the limits
    peak: float = 0.0  # of the samples that `blocks` has given

    @property
    def description(self) -> str:
        return f"{self.origin}; {SIGNATURE}"

    def blocks(self, unfitted: str) -> Iterator[Block]:
        """Every sample. Those without a fit are NaN, and `unfitted` says what the writer makes of them."""
        records = self.records
        read = records.residual if self.residual else records.fit
        samples = traces = 0
        latest = -1
        pace = paced(Layout(("time",), (sum(1 for _ in records.blocks()),), (1,)))
        for _, (numbers, start, stop) in zip(pace, records.blocks(), strict=True):
            values = read(numbers, start, stop)
            self.peak = max(self.peak, float(np.fmax.reduce(np.abs(values), axis=None, initial=0)))
            padding = np.maximum(stop - np.maximum(self.lengths(numbers), start), 0)
            missing = np.isnan(values).sum(axis=1) - padding
            if (touched := numbers[missing > 0]).size:
                samples, traces = samples + int(missing.sum()), traces + int((touched > latest).sum())
                latest = touched[-1]
            yield Block(numbers, start, values)
        if samples:
            log.warning(
                "There is no fit for %s of %s, so the output has %s there.",
                counted(samples, "sample"),
                counted(traces, "trace"),
                unfitted,
            )

    def singles(self, format: str) -> Iterator[Block]:
        """`blocks` as 32-bit floats, with zeros where there is no fit."""
        for block in self.blocks("zeros"):
            if self.peak > float(_SINGLE.max):
                raise self.refusal(format, f"its samples reach {self.peak:.3g}, beyond a 32-bit float")
            yield block._replace(values=np.nan_to_num(block.values).astype(np.float32))
        if 0 < self.peak < float(_SINGLE.tiny):
            raise self.refusal(format, f"its samples reach only {self.peak:.3g}, below a 32-bit float")

    def batches(self) -> Iterator[np.ndarray]:
        """The numbers of all records, as many at a time as it pays to read labels for."""
        count = self.records.count
        return (np.arange(at, min(at + _BATCH_RECORDS, count)) for at in range(0, count, _BATCH_RECORDS))

    def lengths(self, numbers: np.ndarray) -> np.ndarray:
        return np.array([self.records.extent(number)[0] for number in numbers.tolist()])

    def starts(self, numbers: np.ndarray) -> np.ndarray:
        """The time of each record's first sample: a date, or seconds."""
        values = self.records.read_labels(numbers, ["time_origin"])["time_origin"]
        return in_seconds(xr.Variable("record", values, self.records.fitted.chirps.origin.attrs))

    def extents(self, format: str) -> list[tuple[int, float]]:
        """The records' distinct lengths and intervals, in seconds, for a format that knows no other unit."""
        records, unit = self.records, self.records.fitted.chirps.clock.unit
        if unit == "1":
            log.warning("The axis has no unit. For %s it is taken to be in seconds.", format)
        elif unit != "s":
            remedy = "Fit it with `sample_interval`, or write" if unit == "sample" else "Write"
            raise self.refusal(format, f"its axis has the unit {unit!r}, and not one of time", remedy)
        return list(dict.fromkeys(map(records.extent, range(records.count if records.ragged else 1))))

    def extent(self, format: str) -> tuple[int, float]:
        """The length and the interval, for a format in which all traces have the same."""
        (samples, interval), *others = self.extents(format)
        for length, step in others:
            if length != samples or not self.is_interval(step, samples, interval):
                raise self.refusal(
                    format,
                    f"its traces differ in length or rate ({samples:,} samples at {1 / interval:.7g} Hz, "
                    f"and {length:,} at {1 / step:.7g} Hz)",
                    "Choose traces that are alike with --select, or write .mseed,",
                )
        return samples, interval

    def is_interval(self, candidate: float, samples: int, interval: float) -> bool:
        """Whether `candidate` differs from `interval` by no more than the rounding of the axis's times."""
        return abs(candidate - interval) <= 2 * self._resolution / max(samples - 1, 1) + 1e-12 * interval

    def refusal(self, format: str, cause: str, remedy: str = "Write") -> InputError:
        name = self.records.fitted.name
        return InputError(f"{format} cannot hold the {self.what} of {name}: {cause}. {remedy} .zarr or .nc.")

    @cached_property
    def _resolution(self) -> float:
        """Of the times from which the interval was worked out, in seconds."""
        records = self.records
        origin = records.fitted.chirps.origin
        if origin.dtype.kind in "mM":
            return 1e-9
        ends = origin.values if records.ragged else [records.time[at].values for at in (0, -1)]
        largest = np.abs(ends).max()
        return float(np.spacing(largest)) * records.fitted.chirps.clock.scale
