"""A whole result in figures, from one pass in bounded memory."""

import math

import numpy as np

from chirpflow.core.lazy import Columns
from chirpflow.kernels.result import Status
from chirpflow.results.fitted import Fitted

# Quantiles come from counts of the SNR in steps of this many dB. No finite float64 residual nears the limit.
_SNR_STEP = 0.001
_LARGEST_SNR = 500.0
# About one for every two pixels of a picture.
_BINS = 400
# The distributions are of at most this many batches of neighbouring rows, with this many chirp slots each.
_BATCHES = 64
_BATCH_SLOTS = 2**14


class SnrProfile:
    """The SNR in each bin of neighbouring positions along one dim, whatever the other dims' positions."""

    def __init__(self, size: int) -> None:
        count = min(size, _BINS)
        self.edges = np.arange(count + 1) * size // count  # each bin's first position, and then `size`
        self.least, self.most = np.full((2, count), np.nan)
        self.total, self.counts = np.zeros((2, count))
        # Whether any row has not been computed, and whether any other has no SNR.
        self.waiting, self.unfitted = np.zeros((2, count), bool)

    def add(self, positions: np.ndarray, snr: np.ndarray, waiting: np.ndarray) -> None:
        at, finite = np.searchsorted(self.edges, positions, "right") - 1, np.isfinite(snr)
        np.fmin.at(self.least, at[finite], snr[finite])
        np.fmax.at(self.most, at[finite], snr[finite])
        np.add.at(self.total, at[finite], snr[finite])
        np.add.at(self.counts, at[finite], 1)
        self.waiting[at[waiting]] = True
        self.unfitted[at[np.isnan(snr) & ~waiting]] = True


class Census:
    """The counts, and the best and worst rows, are exact. Among equal SNRs the first row is taken."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        slots, steps = fitted.slots, 2 * round(_LARGEST_SNR / _SNR_STEP) + 1
        self.statuses = np.zeros(len(Status), np.int64)
        self.lengths = np.zeros(slots + 1, np.int64)  # the computed rows that have 0, 1, 2... chirps
        self.distinct = 0  # the chirps, with those that two windows have fitted counted once
        self.profiles = {dim: SnrProfile(size) for dim, size in fitted.sizes.items() if size > 1}
        self.best: tuple[int, float] | None = None  # the row and its SNR
        self.worst: tuple[int, float] | None = None
        self._tally, self._first = np.zeros(steps, np.int64), np.full(steps, fitted.count)
        self._batch = max(1, _BATCH_SLOTS // slots)
        self._held = np.zeros(math.ceil(fitted.count / self._batch), bool)  # the batches with any chirp
        self.owned = ["chirp_owned"] * (fitted.windowed and fitted.has("chirp_owned"))  # if windows overlap
        # In a Dataset, chirps may have been left out since they were counted.
        counter = fitted.counter if fitted.provenance.ledger and not self.owned else fitted.marker
        for rows in fitted.batches():
            self._add(rows, fitted.read(rows, ["fit_status", "fit_snr", counter, *self.owned]))
        self._steps = np.flatnonzero(self._tally)
        self._below = np.cumsum(self._tally[self._steps])

    @property
    def rows(self) -> int:
        """Without the holes in a cube's grid."""
        return int(self.statuses.sum())

    @property
    def chirps(self) -> int:
        return int(self.lengths @ np.arange(self.lengths.size))

    @property
    def with_snr(self) -> int:
        """The number of rows that have an SNR."""
        return int(self._tally.sum())

    @property
    def snrs(self) -> tuple[np.ndarray, np.ndarray]:
        """The SNRs that occur, in rising order, and how often."""
        values = self._steps * _SNR_STEP - _LARGEST_SNR
        limited = np.isin(self._steps, [0, self._tally.size - 1])
        return np.where(limited, np.copysign(np.inf, values), values), self._tally[self._steps]

    def quantile(self, share: float) -> float:
        """As NumPy interpolates it."""
        rank = share * (self.with_snr - 1)
        low, high = self.snrs[0][np.searchsorted(self._below, [math.floor(rank), math.ceil(rank)], "right")]
        return float(high if math.isinf(high) else low + (high - low) * (rank % 1))

    @property
    def median(self) -> int:
        """A row whose SNR is the middle one, or the lower of the middle two."""
        return int(self._first[self._steps[np.searchsorted(self._below, (self.with_snr - 1) // 2, "right")]])

    def sample(self) -> Columns:
        """The attributes of the distinct chirps or events: of all, or of evenly spread batches of rows."""
        fitted, batches = self._fitted, np.flatnonzero(self._held)
        names = [*fitted.attribute_names, *fitted.further]
        if batches.size > _BATCHES:
            batches = batches[(2 * np.arange(_BATCHES) + 1) * batches.size // (2 * _BATCHES)]
        found: dict[str, list[np.ndarray]] = {name: [np.empty(0, fitted.dtype(name))] for name in names}
        for first in (batches * self._batch).tolist():
            rows = np.arange(first, min(first + self._batch, fitted.count))
            columns = fitted.read(rows, ["fit_status", fitted.marker, *names, *self.owned])
            kept = self._used(columns) & columns.get("chirp_owned", True)
            for name in names:
                found[name].append(columns[name][kept])
        return {name: np.concatenate(found.pop(name)) for name in names}

    def _add(self, rows: np.ndarray, columns: Columns) -> None:
        columns["fit_status"] = np.nan_to_num(columns["fit_status"]).astype(np.int64)  # `where` leaves NaN
        # The status is written last, so a killed run may have left the rest of a row that does not count.
        waiting = columns["fit_status"] == Status.NOT_COMPUTED
        snr = np.where(waiting, np.nan, columns["fit_snr"])
        real = ~self._fitted.holes(rows)  # a hole's slots may hold events, which count
        self.statuses += np.bincount(columns["fit_status"][real], minlength=len(Status))
        counter = self._fitted.counter
        lengths = columns[counter] * ~waiting if counter in columns else self._used(columns).sum(axis=1)
        self.lengths += np.bincount(lengths[~waiting], minlength=self.lengths.size)
        distinct = (self._used(columns) & columns["chirp_owned"]).sum(axis=1) if self.owned else lengths
        self.distinct += int(distinct.sum())
        self._held[rows[distinct > 0] // self._batch] = True
        for dim, positions in self._fitted.unravel(rows).items():
            if dim in self.profiles:
                self.profiles[dim].add(positions[real], snr[real], waiting[real])
        rows, snr = rows[~np.isnan(snr)], snr[~np.isnan(snr)]
        if not rows.size:
            return
        steps = np.rint((snr.clip(-_LARGEST_SNR, _LARGEST_SNR) + _LARGEST_SNR) / _SNR_STEP).astype(np.int64)
        np.add.at(self._tally, steps, 1)
        np.minimum.at(self._first, steps, rows)
        if not self.best or snr.max() > self.best[1]:
            self.best = int(rows[snr.argmax()]), float(snr.max())
        if not self.worst or snr.min() < self.worst[1]:
            self.worst = int(rows[snr.argmin()]), float(snr.min())

    def _used(self, columns: Columns) -> np.ndarray:
        computed = columns["fit_status"] != Status.NOT_COMPUTED
        return np.asarray(np.isfinite(columns[self._fitted.marker]) & computed[:, None])
