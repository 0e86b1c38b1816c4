"""What every writer is given: the samples a block at a time, their times, and words for what they are."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from chirpflow.core.clock import Clock, in_seconds
from chirpflow.core.cubes import holes_among, numbering_of
from chirpflow.core.layout import Layout
from chirpflow.core.lazy import PIECE
from chirpflow.core.records import Records
from chirpflow.core.traces import Extent
from chirpflow.errors import InputError
from chirpflow.io.location import Location
from chirpflow.messages import counted
from chirpflow.progress import paced

log = logging.getLogger(__name__)

_BATCH_RECORDS = 2**14
_SINGLE = np.finfo(np.float32)


class Block(NamedTuple):
    """Several whole records, or a part of one, in rising order of time."""

    numbers: np.ndarray
    start: int
    values: np.ndarray  # (record, sample), and then `layer` if the recording has layers


class Layers(NamedTuple):
    """A variable that takes some of the layers: one, or several along a dim of its own."""

    place: int | slice
    sizes: dict[str, int]  # of that dim
    dtype: str
    attrs: dict[str, Any]


class OriginalsError(InputError):
    """The recorded traces have gone or changed, or cannot lend what a writer wants of them."""


class Originals(Protocol):
    """The recorded traces that were fitted, for a writer that copies their headers. Each call may raise."""

    retimed: bool  # whether the user gave them another interval

    def places(self, numbers: np.ndarray) -> tuple[list[Location], np.ndarray]:
        """The file of each record, and its number there."""

    def check(self, block: Block) -> None:
        """Make sure that the files still hold the samples that the block was made from."""


@dataclass
class Recording:
    name: str  # of the result that it is made from
    what: str  # "fit", for example
    description: str  # that, with the result, the selection and the limits
    records: Records
    origin: xr.Variable  # `time_origin` of the first record, which shows the clock
    coords: dict[str, xr.Variable]
    signal_attrs: dict[str, Any]
    attrs: dict[str, Any]
    samples: Callable[[np.ndarray, int, int], np.ndarray]  # of some records, from one sample up to another
    map: Callable[..., Iterator[Any]]  # as the built-in one, on several workers
    originals: Callable[[str], Originals]  # given the format that their files must have
    grid: Sequence[str] = ()  # the dims of a cube's inlines and crosslines, whatever they are called
    layers: dict[str, Layers] = field(default_factory=dict)  # in place of `signal`, by name
    peak: float = 0.0  # of the samples that `blocks` has given

    @property
    def iq(self) -> bool:
        """Whether the samples are complex."""
        return self.records.dtype.kind == "c"

    def require_real(self, format: str) -> None:
        if self.iq:
            raise self.refusal(format, "its samples are complex", "Write .sigmf, .wav, .csv,")

    def holes(self, numbers: np.ndarray) -> np.ndarray:
        """Whether each record is one that the input lacks."""
        return holes_among(self.records.labels, partial(self.records.read_labels, numbers), numbers.size)

    def blocks(self, unfitted: str, *, listed: bool = False) -> Iterator[Block]:
        """Every sample. Those without a fit are NaN, and `unfitted` says what the writer makes of them.

        A format that lists traces asks for them as the input `listed` them, without the holes of their grid.
        """
        records = self.records
        samples, traces, latest = 0, 0, -1
        pace = paced(Layout(("time",), (sum(1 for _ in self._cuts(listed)),), (1,)))
        made = self.map(lambda at: Block(at[0], at[1], self.samples(*at)), self._cuts(listed))
        for _, block in zip(pace, made, strict=True):
            numbers, start, values = block
            sizes = np.abs(values) if self.iq else values
            self.peak = max(
                self.peak, *(abs(float(f.reduce(sizes, axis=None, initial=0))) for f in (np.fmin, np.fmax))
            )
            padding = np.maximum(start + values.shape[1] - np.maximum(records.lengths(numbers), start), 0)
            missing = np.isnan(np.atleast_3d(values)[..., 0]).sum(axis=1) - padding
            if missing.any():
                missing[self.holes(numbers)] = 0
            if (touched := numbers[missing > 0]).size:
                samples, traces = samples + int(missing.sum()), traces + int((touched != latest).sum())
                latest = touched[-1]
            yield block
        if samples:
            log.warning(
                "There is no fit for %s of %s, so the output has %s there.",
                counted(samples, "sample"),
                counted(traces, "trace"),
                unfitted,
            )

    def _cuts(self, listed: bool) -> Iterator[tuple[np.ndarray, int, int]]:
        for numbers, start, stop in self.records.blocks():
            if (own := self._listed_at(numbers) if listed else numbers).size:
                yield own, start, stop

    @cached_property
    def _order(self) -> np.ndarray | None:
        """If the input's traces were laid out on a grid, the record of each."""
        if "component" in self.records.sizes and "channel" in self.records.labels:
            return np.flatnonzero(~self.holes(np.arange(self.records.count)))
        if not (numbering := numbering_of(self.records.labels)):
            return None
        files: dict[str, int] = {}
        keys = []
        for numbers in self.batches():
            labels = self.records.read_labels(numbers, [numbering, "file"])
            held = labels[numbering] >= 0
            names = labels.get("file", held)[held].tolist()
            ranks = np.array([files.setdefault(name, len(files)) for name in names], np.int64)
            keys.append([numbers[held], labels[numbering][held], ranks])
        found = np.hstack(keys).astype(np.int64)
        return np.asarray(found[0, np.lexsort(found)])

    def _listed_at(self, places: np.ndarray) -> np.ndarray:
        return places if self._order is None else self._order[places[0] : places[-1] + 1]

    @property
    def traces(self) -> int:
        """How many are listed."""
        return self.records.count if self._order is None else self._order.size

    def singles(self, format: str, *, listed: bool = False) -> Iterator[Block]:
        """`blocks` as 32-bit floats, or pairs of them, with zeros where there is no fit."""
        kind = np.complex64 if self.iq else np.float32
        for block in self.blocks("zeros", listed=listed):
            if self.peak > float(_SINGLE.max):
                raise self.refusal(format, f"its samples reach {self.peak:.3g}, beyond a 32-bit float")
            yield block._replace(values=np.nan_to_num(block.values.astype(kind), copy=False))
        if 0 < self.peak < float(_SINGLE.tiny):
            raise self.refusal(format, f"its samples reach only {self.peak:.3g}, below a 32-bit float")

    def frames(self, format: str, samples: int, folder: Path) -> Iterator[np.ndarray]:
        """`singles` as (sample, record). Records come one after another, so several wait in `folder`."""
        count, blocks = self.records.count, self.singles(format)
        if count == 1:
            yield from (block.values.T for block in blocks)
            return
        with TemporaryFile(dir=folder) as waiting:
            for block in blocks:
                waiting.write(block.values.tobytes())
            step, kind = max(1, PIECE // count), block.values.dtype
            for start in range(0, samples, step):
                frames = np.empty((count, min(step, samples - start)), kind)
                for record, line in enumerate(frames):
                    waiting.seek((record * samples + start) * kind.itemsize)
                    waiting.readinto(line.data)
                yield frames.T

    def listed(self) -> Iterator[np.ndarray]:
        """`batches` in the input's order, and without holes."""
        return filter(len, map(self._listed_at, self.batches()))

    def batches(self) -> Iterator[np.ndarray]:
        """The numbers of all records, as many at a time as it pays to read labels for."""
        count = self.records.count
        return (np.arange(at, min(at + _BATCH_RECORDS, count)) for at in range(0, count, _BATCH_RECORDS))

    def starts(self, numbers: np.ndarray) -> np.ndarray:
        """The time of each record's first sample: a date, or seconds."""
        values = self.records.read_labels(numbers, ["time_origin"])["time_origin"]
        return in_seconds(xr.Variable("record", values, self.origin.attrs))

    def extents(self, format: str) -> list[Extent]:
        """The records' distinct lengths and intervals, in seconds, for a format that knows no other unit."""
        unit = Clock.of(self.origin).unit
        if unit == "1":
            log.warning("The axis has no unit. For %s it is taken to be in seconds.", format)
        elif unit != "s":
            remedy = "Fit it with `sample_interval`, or write" if unit == "sample" else "Write"
            raise self.refusal(format, f"its axis has the unit {unit!r}, and not one of time", remedy)
        return self.records.extents()

    def extent(self, format: str) -> tuple[int, float]:
        """The length and the interval, for a format in which all traces have the same."""
        (samples, interval), *others = self.extents(format)
        for length, step in others:
            if length != samples or not self.is_interval(step, samples, interval):
                other = ".csv" if self.iq else ".mseed"
                raise self.refusal(
                    format,
                    f"its traces differ in length or rate ({samples:,} samples at {1 / interval:.7g} Hz, "
                    f"and {length:,} at {1 / step:.7g} Hz)",
                    f"Choose traces that are alike with --select, or write {other},",
                )
        return samples, interval

    def is_interval(self, candidate: float, samples: int, interval: float) -> bool:
        """Whether `candidate` differs from `interval` by no more than the rounding of the axis's times."""
        return abs(candidate - interval) <= 2 * self._resolution / max(samples - 1, 1) + 1e-12 * interval

    def refusal(self, format: str, cause: str, remedy: str = "Write") -> InputError:
        return InputError(
            f"{format} cannot hold the {self.what} of {self.name}: {cause}. {remedy} .zarr or .nc."
        )

    @cached_property
    def _resolution(self) -> float:
        """Of the times from which the interval was worked out, in seconds."""
        if self.origin.dtype.kind in "mM":
            return 1e-9
        (samples, interval), scale = self.records.extent(0), Clock.of(self.origin).scale
        first = self.origin.values
        largest = np.abs([first, first + (samples - 1) * interval / scale]).max()
        coarsest = self.records.time.dtype if self.records.time.dtype.kind == "f" else np.dtype(float)
        return float(np.spacing(coarsest.type(largest))) * scale
