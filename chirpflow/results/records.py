"""A result as the recordings that it stands for: windows joined, and any part of them on demand."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from chirpflow.core.lazy import PIECE
from chirpflow.core.records import Windows, blend_weights, describe_records, trend_at
from chirpflow.core.rows import flat, in_pieces, outer
from chirpflow.errors import InputError
from chirpflow.results.choice import Choice
from chirpflow.results.fitted import WAVEFORM_NAMES, Columns, Fitted
from chirpflow.results.signals import Signals, falls
from chirpflow.steps.reconstruct import trends_of

# The values of some rows of the result, given the sample of its record at which each begins.
_OfRows = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Records:
    """Records are numbered in C order. Their samples are in rising order of time, and NaN past their end.

    A trace that was fitted whole is a record with a single window.
    """

    def __init__(self, fitted: Fitted, choice: Choice | None = None, *, trend: bool = False) -> None:
        self.fitted, self._choice = fitted, choice or Choice()
        ds, source = fitted.ds, fitted.source
        self._trends = list(trends_of(ds)) if trend else []
        self.ragged = bool(source.ragged)  # netCDF's attributes make it NumPy's
        self.sizes: dict[str, int]
        self.labels: dict[str, xr.Variable]  # along `sizes`, and perhaps unread
        if fitted.windowed or self.ragged:
            chirps = replace(fitted.chirps, origin=ds.variables["time_origin"].to_base_variable())
            self.sizes, self._windows, _, self.labels = describe_records(ds, chirps, fitted.sizes, True)
            self.time = self.labels.pop("time")  # it counts samples if the records are ragged
            self.falling = fitted.windowed and bool(ds.variables["window"].attrs.get("record_descending"))
        else:
            zero = np.zeros(1, np.int64)
            self.sizes = fitted.sizes
            self._windows = [Windows(zero, zero, source.samples, source.interval, source.samples)]
            self.labels = {name: ds.variables[name] for name in fitted.labels if name in ds.variables}
            self.falling = falls(ds)
            self.time = self._own_axis()[:: -1 if self.falling else 1]
        self.count, self.samples = math.prod(self.sizes.values()), self.time.size

    @cached_property
    def signals(self) -> Signals:
        """Raises SignalGoneError."""
        return Signals(self.fitted)

    def read_labels(self, records: np.ndarray, names: Collection[str] | None = None) -> Columns:
        places = np.unravel_index(records, tuple(self.sizes.values())) if self.sizes else ()
        index, back = outer(dict(zip(self.sizes, places, strict=True)))
        sizes = {dim: int(at.max()) + 1 for dim, at in zip(self.sizes, back, strict=True)}
        return {
            name: flat(label.isel(index, missing_dims="ignore"), sizes, back)
            for name, label in self.labels.items()
            if names is None or name in names
        }

    def extent(self, record: int) -> tuple[int, float]:
        """The number of its samples, and their interval in the clock's unit."""
        own = self._of(record)
        return own.samples, own.interval

    def held(self, record: int) -> tuple[int, int]:
        """The sample at which its first window begins, and the one after its last window."""
        own = self._of(record)
        return int(own.starts[0]), int(own.starts[-1]) + own.length

    def windows(self, record: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows of `fitted` that hold any of these samples, and the sample at which each begins."""
        own = self._of(record)
        low, high = np.searchsorted(own.starts, [start - own.length + 1, stop])
        first = 0 if self.ragged else record * own.rows.size
        return first + own.rows[low:high], own.starts[low:high]

    def blocks(self) -> Iterator[tuple[np.ndarray, int, int]]:
        """Every sample in C order, as (records, start, stop): several whole records, or a part of one."""
        first = 0
        while first < self.count:
            longest, last = self._of(first).samples, first + 1
            if not self.ragged:
                last = min(self.count, first + max(1, PIECE // longest))
            while last < self.count and (last + 1 - first) * max(longest, self._of(last).samples) <= PIECE:
                longest, last = max(longest, self._of(last).samples), last + 1
            for start in range(0, longest, PIECE):
                yield np.arange(first, last), start, min(start + PIECE, longest)
            first = last

    def fit(self, records: np.ndarray, start: int, stop: int) -> np.ndarray:
        """(record, sample): the chosen chirps, and the trend if asked for. NaN where nothing was fitted."""
        return self._joined(self._fit, records, start, stop)

    def signal(self, records: np.ndarray, start: int, stop: int) -> np.ndarray:
        """The samples as they were fitted. Raises SignalGoneError."""
        return self._joined(lambda rows, *_: self.signals.read(rows), records, start, stop)

    def residual(self, records: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Those samples less the chosen chirps. Raises SignalGoneError."""
        return self._joined(
            lambda rows, *_: self.signals.read(rows) - self.fitted.waveforms(self._chosen(rows)),
            records,
            start,
            stop,
        )

    def _of(self, record: int) -> Windows:
        return self._windows[record if self.ragged else 0]

    def _own_axis(self) -> xr.Variable:
        ds, source = self.fitted.ds, self.fitted.source
        if "time" not in ds.variables and source.unit == "sample":
            return xr.Variable("time", np.arange(source.samples), {"units": "sample"})
        if "time" not in ds.variables or ds.variables["time"].shape != (source.samples,):
            raise InputError(
                f"{self.fitted.name} no longer has the {source.samples:,} times that were fitted. "
                "Give it whole along time."
            )
        return ds.variables["time"].to_base_variable()

    def _chosen(self, rows: np.ndarray) -> Columns:
        table = self.fitted.read(rows, [*WAVEFORM_NAMES, *self._choice.names, *self._trends])
        return {**table, "chirp_alpha": np.where(self._choice.keeps(table), table["chirp_alpha"], np.nan)}

    def _fit(self, rows: np.ndarray, begins: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        table = self._chosen(rows)
        values, within = self.fitted.waveforms(table), self.fitted.extents(table)[0]
        for name in self._trends:
            places = (begins, lengths) if name == "record_trend" else (np.zeros_like(begins), within)
            for line, terms, own, begin, samples in zip(values, table[name], within, *places, strict=True):
                line[:own] += trend_at(terms, begin + np.arange(own), samples)
        return values

    def _joined(self, of_rows: _OfRows, records: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Where windows overlap, the mean of those that have a value, weighted as `reconstruct` has it."""
        found = [self.windows(record, start, stop) for record in records.tolist()]
        rows, begins = (np.concatenate(part) for part in zip(*found, strict=True))
        lines = np.repeat(np.arange(records.size), [own.size for own, _ in found])
        lengths, samples = np.array([(self._of(r).length, self._of(r).samples) for r in records.tolist()]).T
        total, weights = np.zeros((2, records.size, stop - start))
        for piece in in_pieces(np.arange(rows.size), lengths.max()):
            values = of_rows(rows[piece], begins[piece], samples[lines[piece]])
            for own, line, begin in zip(values, lines[piece].tolist(), begins[piece].tolist(), strict=True):
                low, high = max(start - begin, 0), min(stop - begin, lengths[line])
                place, own = (line, slice(begin + low - start, begin + high - start)), own[low:high]
                weight = blend_weights(np.arange(low, high), lengths[line]) if self.fitted.windowed else 1.0
                held = np.isfinite(own)
                total[place] += weight * np.where(held, own, 0)
                weights[place] += weight * held
        return np.asarray(np.divide(total, weights, out=np.full_like(total, np.nan), where=weights > 0))
