"""A fit of either kind, chirps or events, as the chirps on any of its traces, and their frequency maps."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import xarray as xr

from chirpflow.core.chirps import FITTED, PARAMETER_NAMES, WAVEFORM_NAMES, read_chirps
from chirpflow.core.events import Events, has_events
from chirpflow.core.lazy import Columns
from chirpflow.core.lineage import Lineage
from chirpflow.core.table import Table
from chirpflow.core.traces import is_windowed, require_dataset
from chirpflow.errors import InputError
from chirpflow.kernels.result import Status


class TraceChirps:
    """The chirps of `fit`, read as `Events` are. Its traces are numbered in C order of `sizes`."""

    def __init__(self, ds: xr.Dataset, caller: str) -> None:
        chirps = read_chirps(ds, caller)
        self.lineage, self.origin, self.clock = chirps.lineage, chirps.origin, chirps.clock
        self.sizes = chirps.sizes
        if is_windowed(ds):
            self.sizes["window"] = self.sizes.pop("window", 1)
        status = ds.variables.get("fit_status", xr.Variable((), Status.LIMIT_REACHED.value))
        if "chirp" in status.dims:  # as after Dataset.where
            status = status.fillna(0).max("chirp")
        self.variables = dict(zip(WAVEFORM_NAMES, [*chirps.parameters, status], strict=True))

    @cached_property
    def _table(self) -> Table:
        return Table(self.variables, self.sizes)

    @property
    def lazy(self) -> bool:
        return self._table.lazy

    def map(self, function: Callable[[Columns], np.ndarray], rows: np.ndarray) -> np.ndarray:
        columns = self._table(rows)
        return function(columns | {"fit_status": columns["fit_status"][:, 0], "at": np.arange(rows.size)})


Fit: TypeAlias = TraceChirps | Events


def read_fit(ds: xr.Dataset, caller: str) -> Fit:
    require_dataset(ds)
    return Events(ds, caller) if has_events(ds) else TraceChirps(ds, caller)


def check_frequencies(frequencies: Sequence[float], lineage: Lineage) -> None:
    unit = " Hz" if lineage.unit == "s" else " cycles a sample" if lineage.unit == "sample" else ""
    if max(frequencies) > (nyquist := 0.5 / lineage.interval) * (1 + 1e-9):
        raise InputError(
            f"`frequencies`: {max(frequencies):g}{unit} is above the Nyquist frequency, {nyquist:g}{unit}."
        )
    if len(set(frequencies)) < len(frequencies):
        raise InputError(f"`frequencies` lists {max(frequencies, key=frequencies.count):g}{unit} twice.")


def band_maps(fit: Fit, frequencies: Sequence[float] | None, rows: np.ndarray) -> np.ndarray:
    """`maps_of` some traces."""
    return fit.map(partial(maps_of, fit.lineage.samples, fit.lineage.interval, frequencies), rows)


def maps_of(
    samples: int, interval: float, frequencies: Sequence[float] | None, columns: Columns
) -> np.ndarray:
    """(row, time, frequency) of the band amplitude. With no frequencies, the peak's frequency and size."""
    from chirpflow.kernels.bands import band_amplitudes, band_peaks

    chirps = np.stack([columns[name] for name in PARAMETER_NAMES], axis=-1)
    if frequencies is None:
        maps = band_peaks(chirps, samples, interval)
    else:
        maps = band_amplitudes(chirps, samples, interval, np.array(frequencies))
    maps[~np.isin(columns["fit_status"], FITTED)] = np.nan
    return maps
