"""The part of some records that a picture shows: where it lies, its samples and its chirps."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, repeat
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from chirpflow.core.clock import widen
from chirpflow.core.lazy import PIECE, Columns, in_pieces
from chirpflow.core.variables import CARRIER
from chirpflow.errors import InputError
from chirpflow.kernels.result import Status
from chirpflow.messages import counted
from chirpflow.plotting.canvas import GONE, peak, plain
from chirpflow.plotting.scales import UNSCALED, TimeScale, decibels, label_text
from chirpflow.results.choice import WELL_SUPPORTED, Choice
from chirpflow.results.fitted import Fitted
from chirpflow.results.provenance import SignalGoneError
from chirpflow.results.records import FittedRecords

log = logging.getLogger(__name__)

# Of one record: a day at 100 Hz, or 80 MB an array.
MOST_SAMPLES = 10**7
_TITLE_LABELS = ("station", "channel", "cdp", "inline", "crossline", "position", "distance")
# A limit that is typed as a sample's time takes that sample in, whatever the rounding. In samples.
_SLACK = 1e-3
# Records share an axis of time unless it would be this many times as long as the longest of them.
_SPARSE = 4
_LEAST_SQUARED = 1e-150  # the square of a smaller amplitude underflows
_DIPPING = "The fit has only the events whose dip is within the limits."
_FLAT = (
    "The fit has the Gaussian chirp that is nearest to each flat pulse, so a residual is left of every pulse."
)


class Timeline(NamedTuple):
    """One axis of time for all the records of an excerpt."""

    scale: TimeScale
    offsets: np.ndarray  # the time of each record's first sample
    low: float
    high: float

    @property
    def limits(self) -> tuple[float, float]:
        return self.scale.at(self.low), self.scale.at(self.high)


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
        low, high, interval = records.held(numbers)
        read = records.read_labels if "time_origin" in records.labels else records.fitted.read
        origin = choice.comparable(widen(read(numbers, ["time_origin"])["time_origin"]))
        start, stop = low, high
        if choice.start is not None:
            first = np.ceil(UNSCALED.between(origin, choice.start) / interval - _SLACK)
            start = np.fmax(low, first).clip(None, high).astype(int)
        if choice.end is not None:
            last = np.floor(UNSCALED.between(origin, choice.end) / interval + _SLACK)
            stop = np.fmin(high, last + 1).clip(low).astype(int)
        if not (stop > start).any():
            ends = UNSCALED.after(origin, low * interval), UNSCALED.after(origin, (high - 1) * interval)
            span = span_text(ends[0].min(), ends[1].max(), records.fitted.clock.unit)
            raise InputError(
                f"{records.fitted.name} has no samples from `start` to `end`. Its times run {span}."
            )
        cut = bool((start > low).any() or (stop < high).any())
        notes = (_DIPPING,) if records.choice.given().keys() & {"min_dip", "max_dip"} else ()
        return cls(records, numbers, origin, interval, start, stop, cut, notes).only(stop > start)

    @property
    def fitted(self) -> Fitted:
        return self.records.fitted

    @property
    def name(self) -> str:
        title = str(self.fitted.ds.attrs.get("title", f"{self.fitted.noun.capitalize()}s"))
        return PurePath(self.fitted.name).name if self.fitted.provenance.output else title

    def only(self, kept: Any) -> "Excerpt":
        """Some of the records."""
        names = ("numbers", "origin", "interval", "start", "stop")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def noting(self, *notes: str) -> "Excerpt":
        return replace(self, notes=(*self.notes, *notes))

    def at_most(self, samples: int) -> "Excerpt":
        """The beginning of any record that is longer, with a note that says so."""
        if (longest := (self.stop - self.start).max()) <= samples:
            return self
        percent = 100 * samples / longest
        note = f"Only the first {samples:,} of {longest:,} samples ({percent:.3g}%) are drawn."
        log.info("%s Choose other windows with --select, or in `plot` use --start and --end.", note)
        return replace(self, stop=np.minimum(self.stop, self.start + samples), cut=True).noting(note)

    @cached_property
    def timeline(self) -> Timeline:
        origin, offsets = self.origin[0], UNSCALED.between(self.origin[0], self.origin)
        first, last = (self.start - 0.5) * self.interval, (self.stop - 0.5) * self.interval
        if not (offsets + last).max() - (offsets + first).min() <= _SPARSE * (last - first).max():
            origin, offsets = None, np.zeros(offsets.size)
        low, high = float((offsets + first).min()), float((offsets + last).max())
        half = self.interval / 2  # the scale is for the samples' own times
        early, late = (offsets + self.start * self.interval).min(), (offsets + last - half).max()
        scale = TimeScale.of(self.fitted, origin, early, max(late, early + half.min()))
        return Timeline(scale, offsets, low, high)

    def on_axis(self, samples: Any, at: int = 0) -> Any:
        """Where a record's samples are drawn. They count from the first that is shown."""
        scale, offsets, *_ = self.timeline
        return scale.at(offsets[at] + (self.start[at] + samples) * self.interval[at])

    def read(self, keep: Callable[[int, Any, np.ndarray], Any]) -> list[Any]:
        """`keep(at, signal, fit)` of each record in turn. A signal that is gone is None, with a warning."""
        signals, fits = self._samples(self.records.signal), self._samples(self.records.fit)
        try:
            return list(map(keep, count(), signals, fits))
        except SignalGoneError as error:
            log.warning("%s Only the %ss are drawn.", error, self.fitted.noun)
            return list(map(keep, count(), repeat(None), self._samples(self.records.fit)))

    def _samples(self, read: Callable[[np.ndarray, int, int], np.ndarray]) -> Iterator[np.ndarray]:
        for batch in in_pieces(np.arange(self.numbers.size), self.stop.max() - self.start.min()):
            low, high = int(self.start[batch].min()), int(self.stop[batch].max())
            values = np.empty((batch.size, high - low), self.records.dtype)
            for first in range(low, high, PIECE):
                last = min(first + PIECE, high)
                values[:, first - low : last - low] = read(self.numbers[batch], first, last)
            for own, at in zip(values, batch, strict=True):
                yield own[self.start[at] - low : self.stop[at] - low]

    @cached_property
    def rows(self) -> Columns:
        """The traces or windows of the result that hold the samples, and how their fits ended."""
        found = list(map(self.records.windows, self.numbers.tolist(), self.start, self.stop))
        rows, begins = (np.concatenate(part) for part in zip(*found, strict=True))
        if not rows.size:
            raise InputError(
                f"None of the selected windows of {self.fitted.name} lies from `start` to `end`."
            )
        at = np.repeat(np.arange(len(found)), [own.size for own, _ in found])
        placed = {"row": rows, "at": at, "begin": begins, "hole": self.fitted.holes(rows)}
        return placed | self.fitted.read(rows, ["fit_status", "fit_snr"])

    @cached_property
    def heads(self) -> np.ndarray:
        """One of those rows for each record."""
        return np.asarray(self.rows["row"][np.unique(self.rows["at"], return_index=True)[1]])

    @cached_property
    def carriers(self) -> np.ndarray | None:
        """The frequency in Hz that each record's are counted from, if all have one."""
        if "chirp_true_frequency" not in self.fitted.further or CARRIER not in self.fitted.labels:
            return None
        hertz = self.fitted.read(self.heads, [CARRIER])[CARRIER].astype(float)
        return hertz if np.isfinite(hertz).all() and hertz.any() else None

    @property
    def carrier(self) -> float | None:
        """The same, if they have one in common."""
        return None if self.carriers is None or np.ptp(self.carriers) else float(self.carriers[0])

    def chirps(self) -> Iterator[Columns]:
        """Batches of the chosen chirps of those rows, one of each event.

        `at` is the record's place among ours. `time`, and `first` and `last` of the chirp's own window, are
        in samples of the record. `shown` marks the chirps that belong to the part that is shown. `norm` is
        the root of the energy, or an estimate of it where the energy is beyond the range of a float. `sure`
        is false where the support is low. Rows that share their chirps have one `group`, and the `share` of a
        chirp that is shown adds up to 1 over them.
        """
        fitted, rows = self.fitted, self.rows
        joined = fitted.windowed and fitted.count > self.records.count
        groups = rows["row"]
        if fitted.shared:
            places = fitted.unravel(groups) | {fitted.shared: 0 * groups}
            groups = np.ravel_multi_index(tuple(places.values()), tuple(fitted.sizes.values()))
        groups = np.unique(groups, return_inverse=True)[1]
        sharers = np.bincount(
            groups, ~np.isin(rows["fit_status"], (Status.EMPTY_TRACE, Status.MISSING_SAMPLES))
        )
        for batch in in_pieces(np.arange(rows["row"].size), 8 * fitted.slots):
            columns = fitted.chirps_on(rows["row"][batch], joined=joined)
            if (choice := self.records.choice).given():
                kept = choice.keeps(columns, fitted.noun)
                columns = {name: values[kept] for name, values in columns.items()}
            own = columns.pop("at")
            chirps = {name.removeprefix("chirp_"): values for name, values in columns.items()}
            at, first = rows["at"][batch][own], rows["begin"][batch][own]
            time = first + chirps["delay"] / self.interval[at]
            shown = (time >= self.start[at] - 0.5) & (time <= self.stop[at] - 0.5) | (not self.cut)
            last = first + fitted.extents(rows["row"][batch])[0][own]
            energy, amplitude = chirps["energy"], chirps["amplitude"]
            lost = np.isinf(energy) | (energy == 0) & (amplitude < _LEAST_SQUARED)
            norm = np.where(lost, amplitude * np.sqrt(chirps["duration"]), np.sqrt(energy))
            chirps["sure"] = chirps.get("support", np.ones(at.size)) >= WELL_SUPPORTED
            chirps |= {"group": (group := groups[batch][own]), "share": shown / np.maximum(sharers[group], 1)}
            yield dict(chirps, at=at, time=time, first=first, last=last, shown=shown, norm=norm)

    def counted(self, chirps: int, supported: int) -> str:
        """That many chirps in words, with how many of them are well supported if that is known."""
        fitted, least = self.fitted, self.records.choice.min_support
        shared = "shared " * bool(fitted.shared)
        text = counted(chirps, shared + ("pulse" if fitted.pulses else "chirp"))
        if least is not None:
            return f"{text} with support from {least:g}"
        return text + f" ({supported:,} well supported)" * bool(chirps and "chirp_support" in fitted.further)

    def statuses(self, at: int | None = None) -> str:
        """How the fits ended, of one record or of all."""
        codes = self.rows["fit_status"][~self.rows["hole"] & (at is None or self.rows["at"] == at)]
        if not codes.size:
            return "no trace"
        names = (Status(code).name.lower().replace("_", " ") for code in codes.tolist())
        counts = Counter(name.replace("nothing", "nothing left") for name in names)
        if codes.size == 1:
            return next(iter(counts))
        (usual, number), *others = counts.most_common()
        first = f"{usual} in {'' if others else 'all '}{counted(number, self.fitted.unit)}"
        return ", ".join([first, *(f"{status} in {number:,}" for status, number in others)])

    def heading(self) -> str:
        """Of a picture of several records. A line of a cube is named."""
        fitted, rows = self.fitted, self.rows
        labels = fitted.read(rows["row"], fitted.grid if fitted.across else [])
        line = [f"{dim} {label_text(own[0])}" for dim, own in labels.items() if (own == own[0]).all()]
        traces = counted(np.unique(rows["at"][~rows["hole"]]).size, "trace")
        return f"{plain(self.name)}: {', '.join([*line, traces])}"

    def title(self, name: str, without: Collection[str] = ()) -> str:
        """`name`, and the labels of the first record, but for those `without`."""
        fitted, rows = self.fitted, self.rows["row"][self.rows["at"] == 0]
        dims = [dim for dim in fitted.sizes if dim != "window" and (dim, fitted.whole[dim]) != ("trace", 1)]
        names = [*dims, *(label for label in _TITLE_LABELS if label in fitted.labels)]
        without = [*without, *["component"] * ("channel" in names)]
        labels = fitted.read(rows[:1], [label for label in names if label not in without])
        parts = [
            f"{label} {label_text(value)} {fitted.attrs(label).get('units', '1')}".removesuffix(" 1")
            for label, (value,) in labels.items()
            if label in dims or str(value) not in ("", "0")  # headers that were never filled in hold 0
        ]
        if fitted.windowed and rows.size == 1:
            parts.append(f"window {fitted.read(rows, ['window'])['window'][0]}")
        return ": ".join(filter(None, [plain(name, 45), ", ".join(parts)]))

    def summary(self, drawn: str, snrs: Any) -> str:
        """The line under the title. `snrs` are of what is drawn, or None if the signal is gone."""
        ratio = decibels(self.rows["fit_snr"], "stored SNR") if snrs is None else decibels(snrs)
        return f"{drawn}, {ratio}, {self.statuses()}"

    def remarks(self, gone: bool) -> list[str]:
        """The notes that any picture of it needs."""
        unfinished = self.fitted.provenance.ledger is not None and not self.fitted.finished
        lack = f"{GONE} or has changed, so only the {self.fitted.noun}s are drawn."
        return [
            *["The run is unfinished."] * unfinished,
            *self.notes,
            *[lack] * gone,
            *[_FLAT] * self.fitted.pulses,
        ]


def span_text(first: Any, last: Any, unit: str) -> str:
    """As `start` and `end` take them."""
    if first.dtype.kind == "M":
        return f"from {first.astype('M8[ms]')} to {last.astype('M8[ms]')}"
    return f"from {first:.14g} to {last:.14g} {unit}".removesuffix(" 1")


def snr(signal: np.ndarray, fit: np.ndarray) -> float:
    """In dB, over the samples that have both. NaN if there are none, or they are all zero."""
    energies, largest = np.zeros(2), peak(signal)
    for first in range(0, signal.size, PIECE):
        own, model = (values[first : first + PIECE] / largest for values in (signal, fit))
        held = np.isfinite(own - model)
        energies += [np.square(np.abs(values[held])).sum() for values in (own, own - model)]
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(10 * np.log10(energies[0] / energies[1]))
