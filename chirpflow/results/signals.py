"""The samples that were fitted: from the result itself, or from its input through the same steps."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from chirpflow.core.axis import falls
from chirpflow.core.chirps import FITTED, waveforms
from chirpflow.core.lazy import PIECE, Columns, Reader, in_pieces, outer
from chirpflow.core.lineage import conditioning_of
from chirpflow.core.step import Stage
from chirpflow.core.traces import sizes_without
from chirpflow.engine.source import Source
from chirpflow.errors import InputError
from chirpflow.kernels.result import Status
from chirpflow.results.choice import Choice
from chirpflow.results.fitted import Fitted
from chirpflow.results.provenance import SignalGoneError

log = logging.getLogger(__name__)

# Whole partitions are read to be checked up to this many bytes, and this many times what was asked for.
_CHECKED_BYTES = 256 * 2**20
_CHECKED_SHARE = 8
# The check makes many passes, which are quicker on a fraction of a piece: it stays in the processor's cache.
_CHECKED_FINER = 16


class Signals:
    """Making it, and reading from it, raise SignalGoneError unless the samples are those that were fitted."""

    def __init__(self, fitted: Fitted, *, stored: bool = True) -> None:
        """Without `stored` they come from the input, even if the result has a copy."""
        self._fitted, self._mapper = fitted, fitted.mapper(Choice(), blend=False)
        self._source: Source | None = None
        self._checked: set[int] = set()
        self._budget, self._doubted = _CHECKED_BYTES, False
        self.is_stored = stored and self._has_copy()
        if self.is_stored:
            return
        provenance = fitted.provenance
        self._source = source = provenance.source
        if source.sizes != fitted.whole and not provenance.ledger:
            raise SignalGoneError(
                f"{fitted.name} holds no signal, and does not have the traces of its input, {source.name}. "
                "Give the whole result, and choose traces with `select`."
            )
        was, now = dict(fitted.whole), dict(source.sizes)
        if not fitted.lineage.suits(source.samples):
            was["time"], now["time"] = fitted.lineage.samples, source.samples
        if (source.dataset.signal.dtype.kind == "c") != bool(fitted.lineage.iq):
            raise provenance.gone(f"{source.name} is {'no longer' if fitted.lineage.iq else 'now'} complex")
        if was != now:
            raise provenance.gone(f"{source.name} has changed its shape from {was} to {now}")

    def read(self, rows: np.ndarray) -> np.ndarray:
        """(row, sample), in rising order of time, with NaN past the end of a short row."""
        fitted = self._fitted
        samples = fitted.extents(rows)[0]
        if self._source is None:
            values = _samples(fitted.ds, fitted.unravel(rows), samples.max())
        else:
            try:
                values = _conditioned(self._source, fitted.positions(rows), samples.max())
            except InputError as error:
                raise fitted.provenance.gone(f"its input cannot be read. {error}") from None
        # In a Dataset, chirps may have been left out on purpose.
        if self._source or fitted.provenance.ledger:
            stored = fitted.read(rows, ["fit_status", "fit_snr"])
            same, chirpless = self._mapper(partial(self._compare, stored, values), rows).T
            self._budget += _CHECKED_SHARE * values.nbytes
            self._check(rows[~same], rows[chirpless])
        return values

    def _has_copy(self) -> bool:
        fitted = self._fitted
        signal = fitted.ds.variables.get("signal")
        return (
            signal is not None
            and set(signal.dims) == {*fitted.sizes, "time"}
            and (signal.dtype.kind == "c") == bool(fitted.lineage.iq)
            and fitted.lineage.suits(signal.sizes["time"])
            and conditioning_of(signal.attrs) == conditioning_of(fitted.attrs(fitted.marker))
        )

    def _compare(self, stored: Columns, values: np.ndarray, chirps: Columns) -> np.ndarray:
        """(row, 2): whether its samples may be those that were fitted, and whether it has no chirps."""
        table = chirps | {name: column[chirps["at"]] for name, column in stored.items()}
        # Events cannot be read until the tiles beside their own are there.
        table["fit_status"][chirps["fit_status"] == Status.NOT_COMPUTED] = Status.NOT_COMPUTED
        same = [
            self._is_same({name: column[at] for name, column in table.items()}, values[table["at"][at]])
            for at in in_pieces(np.arange(table["at"].size), _CHECKED_FINER * values.shape[1])
        ]
        chirpless = np.isin(table["fit_status"], FITTED) & np.isnan(table["chirp_alpha"]).all(axis=1)
        return np.stack([np.concatenate(same), chirpless], axis=1)

    def _is_same(self, table: Columns, values: np.ndarray) -> np.ndarray:
        """The stored SNR is of exactly these chirps against the samples, so it tells if they are the same."""
        fitted, status = self._fitted, table["fit_status"]
        held = np.arange(values.shape[1]) < fitted.lineage.extents(table)[0][:, None]
        whole = (np.isfinite(values) | ~held).all(axis=1)
        same = np.where(status == Status.MISSING_SAMPLES, ~whole, whole | ~np.isin(status, FITTED))
        judged = same & np.isfinite(table["fit_snr"]) & np.isin(status, FITTED)
        signal = np.where(held, values, 0)[judged]
        fit = np.nan_to_num(waveforms(fitted.lineage, table, *fitted.lineage.extents(table))[judged])
        residual = signal - np.pad(fit, [(0, 0), (0, signal.shape[1] - fit.shape[1])])
        peak = np.abs(signal).max(axis=1, keepdims=True, initial=0)
        with np.errstate(invalid="ignore", divide="ignore"):
            share = np.linalg.norm(residual / peak, axis=1) / np.linalg.norm(signal / peak, axis=1)
        same[judged] = np.abs(share - 10 ** (-table["fit_snr"][judged] / 20)) <= fitted.rounding
        constant = ((values == values[:, :1]) | ~held).all(axis=1)
        return np.asarray(same & (constant | (status != Status.EMPTY_TRACE)))

    def _check(self, changed: np.ndarray, chirpless: np.ndarray) -> None:
        fitted = self._fitted
        where = (fitted.describe(int(changed[0])) or "its trace") if changed.size else None
        if not (where := where or self._changed_partition(chirpless)):
            return
        if self._source:
            raise fitted.provenance.gone(f"{self._source.name} has other samples in {where} than were fitted")
        raise SignalGoneError(
            f"The signal in {fitted.name} does not match the {fitted.noun}s in {where}. "
            "`chirpflow verify` says more."
        )

    def _changed_partition(self, rows: np.ndarray) -> str | None:
        """Without chirps the SNR is 0 dB for any samples, so their partition's checksum has to tell."""
        source, ledger = self._source, self._fitted.provenance.ledger
        if not (source and ledger and rows.size) or self._doubted:
            return None
        layout, at = ledger.manifest.layout, self._fitted.positions(rows)
        cells = [at[dim] // chunk for dim, chunk in zip(layout.dims, layout.chunks, strict=True)]
        touched = np.unique(np.ravel_multi_index(cells, layout.grid)).tolist() if cells else [0]
        for index in (index for index in touched if index not in self._checked):
            self._checked.add(index)
            receipt = ledger.receipt(index)
            if receipt and self._budget > 0 and (receipt.stamp is None or receipt.stamp != source.stamp):
                self._budget -= source.partition_bytes(layout)
                if source.checksums(ledger.manifest.pieces(index))["signal"] == receipt.input["signal"]:
                    continue
                if not source.surveyed:
                    return layout.describe(index)
                # The checksum is of conditioned samples, so it cannot tell the two causes apart.
                log.warning(
                    "%s may have changed: in %s its conditioned samples are not those that were fitted. "
                    "Only a processor that rounds differently would make that harmless.",
                    source.name,
                    layout.describe(index),
                )
                self._doubted = True
                break
        return None


def _conditioned(source: Source, places: dict[str, np.ndarray], samples: int) -> np.ndarray:
    """Some traces of the input, put through the steps that condition them."""
    chain = replace(source.chain, stop=sum(step.stage is Stage.CONDITION for step in source.plan.steps))
    if not chain.looks_across:
        index, back = outer(places)
        part = source.plan.apply(source.dataset.isel(index), chain.start, chain.stop)
        return _samples(part, dict(zip(places, back, strict=True)), samples)
    # The steps need the traces in between too, so those that lie far apart are taken separately.
    groups = np.ravel_multi_index([places[dim] for dim in source.sizes], tuple(source.sizes.values()))
    groups //= max(1, PIECE // samples)
    values = np.empty((groups.size, samples), np.result_type(source.dataset.signal.dtype, np.float64))
    for rows in (groups == group for group in np.unique(groups)):
        region = {dim: slice(int(at[rows].min()), int(at[rows].max()) + 1) for dim, at in places.items()}
        part = chain.apply(source.dataset.isel(held := chain.reads(region)), held, region)
        values[rows] = _samples(
            part, {dim: at[rows] - region[dim].start for dim, at in places.items()}, samples
        )
    return values


def _samples(ds: xr.Dataset, places: dict[str, np.ndarray], samples: int) -> np.ndarray:
    signal = ds.variables["signal"]
    sizes = sizes_without(signal, "time")
    rows = np.ravel_multi_index([places[dim] for dim in sizes], tuple(sizes.values())) if sizes else [0]
    values = Reader(signal, "time")(np.asarray(rows, np.int64), 0, samples)
    values = values.astype(complex if values.dtype.kind == "c" else float)
    return values[:, ::-1] if "time" in ds.variables and falls(ds.variables["time"]) else values
