"""The spectra of some traces: stored in `spectrum`, and given from there to the steps that follow.

The traces of a ragged archive share no frequencies. There `spectrum` is empty and only holds the options, and
each trace is transformed when its spectrum is needed.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from chirpflow.core.internals import memory_limit
from chirpflow.core.lineage import Lineage, labelled
from chirpflow.core.mapping import Input
from chirpflow.core.origin import with_origin
from chirpflow.core.traces import Extent, Signal, read_signal
from chirpflow.core.variables import forms_of
from chirpflow.errors import InputError
from chirpflow.kernels.paper.spectrum import FEWEST_BINS, Grid, transform
from chirpflow.messages import size

# A frequency this close to a bin, in bins, is on it: the two differ by rounding.
_ON_BIN = 1e-6
_NO_COMMON_AXIS = "empty, as the traces of a ragged archive share no frequencies"
_BYTES_A_POINT = 32  # of a transform: the padded trace, the FFT's own room, the spectrum and its frequencies
_SURELY_THERE = 2**28  # bytes

Spectra = Callable[[Extent, np.ndarray], tuple[np.ndarray, Grid]]


def with_spectrum(ds: xr.Dataset, signal: Signal, pad: int, band: list[float] | None) -> xr.Dataset:
    """`ds` with `spectrum` and its frequencies."""
    traces, axis, lineage = signal.traces, signal.axis, Lineage.of(signal)
    traces.check(ds, partial(_check, pad, band, signal.iq))
    if traces.ragged:
        empty = xr.Variable([*traces.sizes, "omega"], np.empty([*traces.sizes.values(), 0], np.complex128))
        made = labelled({"spectrum": empty}, lineage)
        made["spectrum"].attrs |= {"comment": _NO_COMMON_AXIS, "pad": pad, **({"band": band} if band else {})}
        return ds.assign(made)
    first, stop = _bins(band, pad * axis.size, axis.interval, signal.iq)
    inputs = [(signal.samples, axis.dim)]
    (values,) = traces.map(
        partial(_spectrum, pad, band), inputs, forms_of(["spectrum"]), {"omega": stop - first}
    )
    omega = xr.Variable("omega", np.arange(first, stop) * (2 * np.pi / (pad * axis.size * axis.interval)))
    made = labelled({"omega": omega, "spectrum": values}, lineage)
    return with_origin(ds, axis, traces.sizes).assign(made)


def read_spectra(ds: xr.Dataset, lineage: Lineage) -> tuple[Input, Spectra]:
    """An input for `Traces.map`, and the function that turns a batch of it into spectra."""
    stored = ds.variables["spectrum"]
    if not lineage.ragged:
        return (stored, "omega"), partial(_as_stored, _stored_grid(ds, lineage))
    band = list(stored.attrs["band"]) if "band" in stored.attrs else None
    samples = read_signal(ds, lineage.variable, lineage.dim).samples
    return (samples, lineage.dim), partial(_transformed, int(stored.attrs["pad"]), band)


def band_of(ds: xr.Dataset) -> list[float] | None:
    """The frequencies between which `spectrum` lies, in Hz."""
    if not ds.sizes["omega"]:
        return [*map(float, ds["spectrum"].attrs.get("band", ()))] or None
    return [float(ds["omega"][end] / (2 * np.pi)) for end in (0, -1)]


def _as_stored(grid: Grid, extent: Extent, spectra: np.ndarray) -> tuple[np.ndarray, Grid]:
    return spectra, grid


def _transformed(
    pad: int, band: list[float] | None, extent: Extent, traces: np.ndarray
) -> tuple[np.ndarray, Grid]:
    length = pad * extent.samples
    first, stop = _bins(band, length, extent.interval, np.iscomplexobj(traces))
    spectra = transform(traces, length, first, stop)
    spectra.view(np.float64)[...] *= extent.interval
    return spectra, Grid(float(first), 2 * np.pi / length)


def _spectrum(pad: int, band: list[float] | None, extent: Extent, traces: np.ndarray) -> list[np.ndarray]:
    return [_transformed(pad, band, extent, traces)[0]]


def _check(pad: int, band: list[float] | None, iq: bool, samples: int, interval: float) -> None:
    _bins(band, pad * samples, interval, iq)
    # Asked for too much, the system may end the process without a word.
    if (needed := _BYTES_A_POINT * pad * samples) > _SURELY_THERE and needed > memory_limit():
        raise InputError(
            f"spectrum: with pad={pad}, a trace of {samples:,} samples needs about {size(needed)} of memory, "
            f"and there is {size(memory_limit())}; lower `pad`, or cut the trace with `window`"
        )


def _stored_grid(ds: xr.Dataset, lineage: Lineage) -> Grid:
    """The frequencies of `spectrum`, in radians a sample. A range of them may have been selected."""
    if "omega" not in ds.variables or "omega" not in ds.variables["spectrum"].dims or not ds.sizes["omega"]:
        raise InputError("'spectrum' has lost its frequencies; run `spectrum` again")
    omega = ds.variables["omega"].values * lineage.interval
    if omega.size == 1:
        return Grid(float(omega[0] / np.pi), np.pi)
    # Through the whole length of the transform, so that the grid has the same bits in any unit of time.
    span = omega[-1] - omega[0]
    length = round(2 * np.pi * (omega.size - 1) / span) if span > 0 else 0
    bins = omega * length / (2 * np.pi)
    if length < lineage.samples or np.abs(bins - round(bins[0]) - np.arange(omega.size)).max() > _ON_BIN:
        raise InputError("'omega' is no longer a range of the frequencies that `spectrum` gave; run it again")
    return Grid(float(round(bins[0])), 2 * np.pi / length)


def _bins(band: list[float] | None, length: int, interval: float, iq: bool) -> tuple[int, int]:
    lowest = -((length - 1) // 2) if iq else 0
    if band is None:
        return lowest, length // 2 + 1
    spacing, nyquist = 1 / (length * interval), 0.5 / interval
    if band[0] < 0 and not iq:
        raise InputError(f"spectrum: band={band} has negative frequencies, which only complex samples have")
    if band[0] >= nyquist or band[1] <= -nyquist:
        raise InputError(f"spectrum: band={band} lies beyond the Nyquist frequency, {nyquist:.6g}")
    first = max(math.ceil(band[0] / spacing - _ON_BIN), lowest)
    stop = math.floor(min(band[1], nyquist) / spacing + _ON_BIN) + 1
    if stop - first < FEWEST_BINS:
        raise InputError(
            f"spectrum: band={band} holds {stop - first} of the frequencies, which are {spacing:.6g} apart, "
            f"and needs {FEWEST_BINS}; widen it or raise `pad`"
        )
    return first, stop
