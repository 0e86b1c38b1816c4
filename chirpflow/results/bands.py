"""A result's maps of time and frequency, joined into its records and written as recordings."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.fits import check_frequencies, maps_of
from chirpflow.core.lazy import Columns
from chirpflow.core.quantities import HERTZ, in_unit
from chirpflow.core.variables import VARIABLES, names_of
from chirpflow.errors import InputError
from chirpflow.io.formats import WRITERS
from chirpflow.io.formats.segy.write import write_segy
from chirpflow.io.recording import Layers
from chirpflow.results.choice import Choice, Quantity
from chirpflow.results.drafts import drafting
from chirpflow.results.fitted import Fitted
from chirpflow.results.opening import AnyPath
from chirpflow.results.recording import Map, recording_of
from chirpflow.results.records import FittedRecords

log = logging.getLogger(__name__)

STORES, SEGY = (".zarr", ".nc"), (".sgy", ".segy")
_PEAKS = ("peak_frequency", "peak_amplitude")
# A sample of a map costs much more than one of the fit, so even a short line is cut into several blocks.
_LEAST_FINER = 16
_ROUND = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)  # in each decade
_DECADES = 7  # below the Nyquist frequency, in which round frequencies are sought
_SHARES = (0.15, 0.5, 0.85)  # of the chirps' amplitude that lie below those
_APART = 2  # round numbers, or a narrow spectrum would give three maps that are alike
_SAMPLED_RUNS, _RUN_ROWS = 32, 32
_SINGLE = np.finfo(np.float32)


class BandRecords(FittedRecords):
    """The layers of its maps are the amplitude in each band, and with `peak` the two of `_PEAKS`."""

    def __init__(
        self, fitted: Fitted, frequencies: Sequence[float], *, peak: bool, choice: Choice | None = None
    ) -> None:
        super().__init__(fitted, choice)
        self.frequencies, self.peak, self.layers = list(frequencies), peak, len(frequencies) + 2 * peak
        self.piece = max(self.piece // max(self.layers, _LEAST_FINER), int(fitted.lineage.samples))

    def maps(self, records: np.ndarray, start: int, stop: int) -> np.ndarray:
        """(record, sample, layer). Where windows overlap, a peak frequency counts by its amplitude."""
        made: dict[bytes, np.ndarray] = {}

        def layer(number: int, asked: Columns) -> np.ndarray:
            if (key := asked["row"].tobytes()) not in made:
                made[key] = self.mapper(self._layers, asked["row"])
            return made[key][..., number]

        layers = [self.join(partial(layer, k), records, start, stop) for k in range(self.layers)]
        return self._unweighted(np.stack(layers, -1))

    def at(self, records: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """(record, layer) of the same, at one time after each record's first sample."""
        lineage, (rows, begins) = self.fitted.lineage, self.windows(0, 0, self.samples)
        within = (elapsed / lineage.interval)[:, None] - begins + 0.5
        own, window = np.nonzero((within > 0) & (within < lineage.samples))
        times, total = (
            (within[own, window] - 0.5) * lineage.interval,
            np.zeros((records.size, self.layers + 1)),
        )

        def shifted(chirps: Columns) -> np.ndarray:
            by = times[chirps["at"], None]
            delay, gamma = chirps["chirp_delay"] - by, chirps["chirp_gamma"] - chirps["chirp_omega"] * by
            return self._layers(chirps | {"chirp_delay": delay, "chirp_gamma": gamma}, 1)[:, 0]

        if own.size:
            values = self.mapper(shifted, records[own] * rows.size + rows[window], near=times)
            weights = np.sin(np.pi * within[own, window] / lineage.samples) ** 2 * np.isfinite(values[:, 0])
            np.add.at(total, own, np.column_stack([np.nan_to_num(values) * weights[:, None], weights]))
        with np.errstate(invalid="ignore"):
            return self._unweighted(total[:, :-1] / total[:, -1:])

    def _unweighted(self, joined: np.ndarray) -> np.ndarray:
        if self.peak:
            with np.errstate(invalid="ignore"):
                joined[..., -2] /= joined[..., -1]
        return joined

    def _layers(self, chirps: Columns, samples: int | None = None) -> np.ndarray:
        """Of the first `samples`, or of all. The lowest frequency at which a peak is sought goes by all."""
        whole, interval = int(self.fitted.lineage.samples), self.fitted.lineage.interval
        parts = [maps_of(samples or whole, interval, self.frequencies, chirps)] if self.frequencies else []
        if self.peak:
            parts.append(peaks := maps_of(whole, interval, None, chirps)[:, :samples])
            peaks[..., 0] = np.nan_to_num(peaks[..., 0]) * peaks[..., 1]
        return np.concatenate(parts, axis=-1)


def read_frequencies(fitted: Fitted, given: Iterable[Quantity] | Quantity) -> list[float]:
    """As a user gives them: a number, a list, or text with commas. Empty if they are left to us."""
    fitted.lineage.require_real("Maps at single frequencies", "`plot` without them draws the chirps.")
    if fitted.lineage.ragged:
        raise InputError(
            f"`bands` needs traces of one length and rate, and those of {fitted.name} differ. "
            "Fit only those that are alike."
        )
    if given is None:
        return []
    items: Any = given.split(",") if isinstance(given, str) else given
    units = HERTZ if fitted.clock.unit == "s" else {}
    found = [in_unit("frequencies", item, units) for item in (items if np.iterable(items) else [items])]
    if not found or min(found) < 0:
        raise InputError("`frequencies` must list at least one, and none below 0. Leave it out to get three.")
    check_frequencies(found, fitted.lineage)
    return found


def usual_frequencies(fitted: Fitted) -> list[float]:
    """Three round ones that span the spectrum of the fit, as some evenly spread rows show it."""
    nyquist = 0.5 / fitted.lineage.interval
    powers = range(math.floor(math.log10(nyquist)) - _DECADES, math.ceil(math.log10(nyquist)))
    ladder = np.array([float(f"{digits}e{power}") for power in powers for digits in _ROUND])
    ladder = ladder[ladder < nyquist]
    edges = 2 * np.pi * np.sqrt(ladder[1:] * ladder[:-1])

    def spectra(chirps: Columns) -> np.ndarray:
        # By the root of the energy, so that one direct wave does not decide.
        weights = np.nan_to_num(np.abs(chirps["chirp_alpha"]) * chirps["chirp_sigma"] ** 0.25)
        totals, places = (
            np.zeros((len(weights), ladder.size)),
            np.searchsorted(edges, abs(chirps["chirp_omega"])),
        )
        np.add.at(totals, (np.arange(len(weights))[:, None], places), weights)
        return totals

    mapper, step = fitted.mapper(Choice()), max(_RUN_ROWS, fitted.count // _SAMPLED_RUNS)
    runs = (np.arange(first, min(first + _RUN_ROWS, fitted.count)) for first in range(0, fitted.count, step))
    below = np.cumsum(sum(mapper(spectra, rows).sum(axis=0) for rows in runs))
    if not below[-1] > 0:
        raise InputError(
            f"Too few {fitted.noun}s were found in {fitted.name} to choose frequencies by. "
            "Give them with --frequencies (in Python, `frequencies`)."
        )
    low, middle, high = np.searchsorted(below, np.multiply(_SHARES, below[-1]))
    middle = np.clip(middle, _APART, ladder.size - 1 - _APART)
    chosen = ladder[[min(low, middle - _APART), middle, max(high, middle + _APART)]].tolist()
    log.info("The frequencies are %s. --frequencies chooses others.", _listed(fitted, chosen))
    return list(chosen)


def paths_of(output: AnyPath, fitted: Fitted, frequencies: Sequence[float], *, peak: bool) -> list[str]:
    """What is written for `output`: itself, or a SEG-Y file for each layer."""
    if (suffix := Path(output).suffix).lower() not in SEGY:
        return [str(output)]
    names = [_text(fitted, frequency).replace(" ", "") for frequency in frequencies] + [*_PEAKS] * peak
    return [f"{str(output).removesuffix(suffix)}_{name}{suffix}" for name in names]


def write_maps(
    records: BandRecords, paths: Sequence[str], select: Mapping[str, Any] | None, map: Map, *, overwrite: bool
) -> None:
    """One store with all the layers, or a SEG-Y file for each. An error leaves none of them."""
    fitted, count, largest = records.fitted, len(records.frequencies), [0.0]
    attrs = {
        name: VARIABLES[name].attrs(fitted.lineage.units, fitted.lineage.unit) for name in names_of("bands")
    }
    for name in attrs.keys() & {*records.labels, *records.sizes}:
        raise InputError(f"`bands` needs the name {name!r}, which a label of {fitted.name} has. Rename it.")

    def samples(numbers: np.ndarray, start: int, stop: int) -> np.ndarray:
        values = records.maps(numbers, start, stop)
        largest.append(size := float(np.fmax.reduce(values[..., :count], axis=None, initial=0)))
        if size > float(_SINGLE.max):
            raise _unheld(fitted, size)
        return values

    what = f"band amplitude at {_listed(fitted, records.frequencies)}"
    recording = recording_of(records, what, {"traces": select}, samples, attrs["band_amplitude"], map)
    layers = {"band_amplitude": Layers(slice(count), {"frequency": count}, "<f4", attrs["band_amplitude"])}
    layers |= {
        name: Layers(at, {}, "<f4", attrs[name]) for at, name in enumerate(_PEAKS, count) if records.peak
    }
    coords = recording.coords | {
        "frequency": xr.Variable("frequency", records.frequencies, attrs["frequency"])
    }
    recording, suffix = replace(recording, layers=layers, coords=coords), Path(paths[0]).suffix.lower()
    with ExitStack() as stack:
        drafts = [
            stack.enter_context(drafting(path, [fitted], overwrite=overwrite, data=True)) for path in paths
        ]
        (write_segy if suffix in SEGY else WRITERS[suffix])(recording, *drafts)
        if 0 < max(largest) < float(_SINGLE.tiny):
            raise _unheld(fitted, max(largest))


def _unheld(fitted: Fitted, size: float) -> InputError:
    return InputError(
        f"The bands of {fitted.name} reach {size:.3g}, which a 32-bit float cannot hold. Scale the signal."
    )


def _listed(fitted: Fitted, frequencies: Sequence[float]) -> str:
    return ", ".join(_text(fitted, frequency) for frequency in frequencies)


def _text(fitted: Fitted, frequency: float) -> str:
    """With the unit in which it would be typed."""
    if fitted.clock.unit != "s":
        return f"{frequency:.12g}"
    unit = next((unit for unit in ("GHz", "MHz", "kHz") if frequency >= HERTZ[unit]), "Hz")
    return f"{frequency / HERTZ[unit]:.12g} {unit}"
