"""The part of some records that a picture shows: where it lies, its samples and its chirps."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np

from chirpflow.core.chirps import PARAMETER_NAMES
from chirpflow.core.clock import Clock, widen
from chirpflow.core.lazy import PIECE
from chirpflow.core.rows import Columns, in_pieces
from chirpflow.errors import InputError
from chirpflow.kernels.result import Status
from chirpflow.messages import counted, redact
from chirpflow.plotting.scales import TimeScale
from chirpflow.results.choice import Choice
from chirpflow.results.fitted import Fitted
from chirpflow.results.provenance import SignalGoneError
from chirpflow.results.records import FittedRecords

log = logging.getLogger(__name__)

# Of one record: a day at 100 Hz, or 80 MB an array.
MOST_SAMPLES = 10**7
GONE = "The signal is gone or has changed, so only the chirps are drawn."
_DESCRIBED = [f"chirp_{name}" for name in ("frequency", "rate", "duration", "amplitude", "energy")]
_NAMING = ("station", "channel", "cdp", "inline", "crossline", "position", "distance")
# A limit that is typed as a sample's time takes that sample in, whatever the rounding. In samples.
_SLACK = 1e-3
# Records share an axis of time unless it would be this many times as long as the longest of them.
_SPARSE = 4
_between = Clock("s", 1.0).between


@dataclass(frozen=True)
class Excerpt:
    """Each array has a value for each record. Times are in the unit of the fit's clock."""

    records: FittedRecords
    numbers: np.ndarray
    origin: np.ndarray  # the time of the record's first sample: a date or a number
    interval: np.ndarray
    start: np.ndarray  # the samples that are shown
    stop: np.ndarray
    cut: bool = False  # whether any that were fitted are left out
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, records: FittedRecords, numbers: np.ndarray, choice: Choice) -> "Excerpt":
        """Those of the records that have samples from `choice.start` to `choice.end`."""
        unlike = numbers.tolist() if records.ragged else [0]
        low, high, interval = (
            np.broadcast_to(values, numbers.shape)
            for values in zip(*((*records.held(n), records.extent(n)[1]) for n in unlike), strict=True)
        )
        labels = records.read_labels(numbers, ["time_origin"]) or records.fitted.read(
            numbers, ["time_origin"]
        )
        origin = choice.comparable(widen(labels["time_origin"]))
        whole = cls(records, numbers, origin, interval, low, high)
        start, stop = low, high
        if choice.start is not None:
            start = np.fmax(low, np.ceil(_between(origin, choice.start) / interval - _SLACK)).clip(None, high)
        if choice.end is not None:
            stop = np.fmin(high, np.floor(_between(origin, choice.end) / interval + _SLACK) + 1).clip(low)
        if not (stop > start).any():
            raise InputError(
                f"{records.fitted.name} has no samples from `start` to `end`. Its times run {whole.span()}."
            )
        cut = bool((start > low).any() or (stop < high).any())
        return replace(whole, start=start.astype(int), stop=stop.astype(int), cut=cut).only(stop > start)

    @property
    def fitted(self) -> Fitted:
        return self.records.fitted

    @property
    def name(self) -> str:
        fitted = self.fitted
        return (
            PurePath(fitted.name).name
            if fitted.provenance.output
            else str(fitted.ds.attrs.get("title", "Chirps"))
        )

    def only(self, kept: Any) -> "Excerpt":
        """Some of the records."""
        names = ("numbers", "origin", "interval", "start", "stop")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def noting(self, note: str) -> "Excerpt":
        return replace(self, notes=(*self.notes, note))

    def at_most(self, samples: int) -> "Excerpt":
        """The beginning of any record that is longer, with a note that says so."""
        if (lengths := self.stop - self.start).max() <= samples:
            return self
        share = f"{100 * samples / lengths.max():.3g}%"
        note = f"Only the first {samples:,} of {lengths.max():,} samples ({share}) are drawn."
        log.info("%s Choose another part with --start and --end.", note)
        return replace(self, stop=np.minimum(self.stop, self.start + samples), cut=True).noting(note)

    def span(self) -> str:
        """From the first sample to the last, as `start` and `end` take them."""
        first, last = (
            Clock("s", 1.0).after(self.origin, sample * self.interval)
            for sample in (self.start, self.stop - 1)
        )
        if first.dtype.kind == "M":
            return f"from {first.min().astype('M8[ms]')} to {last.max().astype('M8[ms]')}"
        return f"from {first.min():.14g} to {last.max():.14g} {self.fitted.chirps.clock.unit}".removesuffix(
            " 1"
        )

    def timeline(self) -> tuple[TimeScale, np.ndarray, float, float]:
        """An axis for all the records, each one's origin on it, and its limits."""
        origin, offsets = self.origin[0], _between(self.origin[0], self.origin)
        first, last = (self.start - 0.5) * self.interval, (self.stop - 0.5) * self.interval
        if not (offsets + last).max() - (offsets + first).min() <= _SPARSE * (last - first).max():
            origin, offsets = None, np.zeros(offsets.size)
        low, high = float((offsets + first).min()), float((offsets + last).max())
        inset = self.interval.min() / 2
        return (
            TimeScale.of(self.fitted, origin, low + inset, max(high - inset, low + 2 * inset)),
            offsets,
            low,
            high,
        )

    def samples(self, read: Callable[[np.ndarray, int, int], np.ndarray]) -> Iterator[np.ndarray]:
        """What `records.fit` or `records.signal` gives, a record at a time."""
        for batch in in_pieces(np.arange(self.numbers.size), self.stop.max() - self.start.min()):
            low, high = int(self.start[batch].min()), int(self.stop[batch].max())
            values = np.empty((batch.size, high - low))
            for first in range(low, high, PIECE):
                last = min(first + PIECE, high)
                values[:, first - low : last - low] = read(self.numbers[batch], first, last)
            for own, at in zip(values, batch, strict=True):
                yield own[self.start[at] - low : self.stop[at] - low]

    def signal(self, reduce: Callable[[int, np.ndarray], Any] = lambda _, values: values) -> list[Any] | None:
        """Each record's samples, as `reduce` leaves them. None, with a warning, if the signal is gone."""
        try:
            return [reduce(at, values) for at, values in enumerate(self.samples(self.records.signal))]
        except SignalGoneError as error:
            log.warning("%s Only the chirps are drawn.", error)
            return None

    @cached_property
    def rows(self) -> Columns:
        """The traces or windows of the result that hold the samples, and how their fits ended."""
        found = list(map(self.records.windows, self.numbers.tolist(), self.start, self.stop))
        rows, begins = (np.concatenate(part) for part in zip(*found, strict=True))
        at = np.repeat(np.arange(len(found)), [own.size for own, _ in found])
        table = {"row": rows, "at": at, "begin": begins}
        if not rows.size:
            raise InputError(
                f"None of the selected windows of {self.fitted.name} lies from `start` to `end`."
            )
        return table | self.fitted.read(rows, ["fit_status", "fit_snr"])

    def chirps(self) -> Iterator[Columns]:
        """Batches of the chirps of those rows, one of each event.

        `at` is the record's place among ours. `time`, and `first` and `last` of the chirp's own window, are
        in samples of the record. `shown` marks the chirps that belong to the part that is shown.
        """
        fitted, rows = self.fitted, self.rows
        joined = fitted.windowed and fitted.count > self.records.count and fitted.has("chirp_owned")
        names = [*PARAMETER_NAMES, *_DESCRIBED, *["chirp_owned"] * joined]
        for batch in in_pieces(np.arange(rows["row"].size), 8 * fitted.ds.sizes["chirp"]):
            table = fitted.read(rows["row"][batch], names)
            kept = np.isfinite(table["chirp_alpha"]) & table.get("chirp_owned", True)
            own = np.nonzero(kept)[0]
            chirps = {name.removeprefix("chirp_"): table[name][kept] for name in names}
            at, first = rows["at"][batch][own], rows["begin"][batch][own]
            time = first + chirps["delay"] / self.interval[at]
            shown = (time >= self.start[at] - 0.5) & (time <= self.stop[at] - 0.5) | (not self.cut)
            last = first + fitted.extents(table)[0][own]
            yield chirps | {"at": at, "time": time, "first": first, "last": last, "shown": shown}

    def statuses(self, at: int | None = None) -> str:
        """How the fits ended, of one record or of all."""
        codes = self.rows["fit_status"][slice(None) if at is None else self.rows["at"] == at]
        counts = Counter(Status(code).name.lower().replace("_", " ") for code in codes.tolist())
        if codes.size == 1:
            return next(iter(counts))
        (usual, count), *others = counts.most_common()
        first = f"{usual} in {'' if others else 'all '}{counted(count, self.fitted.unit)}"
        return ", ".join([first, *(f"{status} in {count:,}" for status, count in others)])

    def remarks(self) -> list[str]:
        """The notes that any picture of it needs."""
        unfinished = self.fitted.provenance.ledger is not None and not self.fitted.finished
        return [*["The run is unfinished."] * unfinished, *self.notes]

    def describe(self) -> str:
        """The labels of the first record."""
        fitted, rows = self.fitted, self.rows["row"][self.rows["at"] == 0]
        dims = [dim for dim in fitted.sizes if dim != "window" and (dim, fitted.whole[dim]) != ("trace", 1)]
        table = fitted.read(rows[:1], [*dims, *(name for name in _NAMING if name in fitted.labels)])
        # Headers that were never filled in hold 0.
        told = {name: v[0] for name, v in table.items() if name in dims or str(v[0]) not in ("", "0")}
        units = {name: str(fitted.attrs(name).get("units", "1")) for name in told}
        parts = [f"{name} {label_text(told[name])} {unit}".removesuffix(" 1") for name, unit in units.items()]
        if fitted.windowed and rows.size == 1:
            parts.append(f"window {fitted.read(rows, ['window'])['window'][0]}")
        return ", ".join(parts)


def label_text(value: Any) -> str:
    """A label's value, without the digits that tell nothing."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value.astype("M8[ms]"), "auto")).replace("T", " ")
    return f"{value:.8g}" if isinstance(value, float | np.floating) else redact(str(value))


def snr(signal: np.ndarray, fit: np.ndarray) -> float:
    """In dB, over the samples that have both. NaN if there are none, or they are all zero."""
    energies = np.zeros(2)
    for first in range(0, signal.size, PIECE):
        residual = signal[first : first + PIECE] - fit[first : first + PIECE]
        held = np.isfinite(residual)
        energies += [np.square(values[held]).sum() for values in (signal[first : first + PIECE], residual)]
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(10 * np.log10(energies[0] / energies[1]))


def decibels(values: Any, name: str = "SNR") -> str:
    """An SNR, or the median of several."""
    known = np.extract(~np.isnan(values), values)
    if not known.size:
        return f"no {name}"
    return f"{'median ' * (np.size(values) > 1)}{name} {np.sort(known)[(known.size - 1) // 2]:.1f} dB"
