"""The `spectrum` step."""

import math
from collections.abc import Callable
from functools import partial
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import AfterValidator, Field
from pydantic_core import PydanticCustomError

from chirpflow.core.lineage import Lineage, labelled, layout, make_room, without
from chirpflow.core.origin import with_origin
from chirpflow.core.step import Dim, Variable, checked
from chirpflow.core.traces import map_traces, read_signal
from chirpflow.errors import InputError
from chirpflow.kernels.paper.spectrum import FEWEST_BINS, Grid, transform

Transform = Callable[[np.ndarray, float], tuple[np.ndarray, Grid]]

# Four bins to each independent frequency are enough to difference the amplitude and the phase.
PAD = 4
# A frequency this close to a bin, in bins, is on it: the two differ by rounding.
_ON_BIN = 1e-6
_NO_COMMON_AXIS = "empty, as the traces of a ragged archive share no frequencies"


def _rising(band: list[float] | None) -> list[float] | None:
    if band is not None and band[0] >= band[1]:
        raise PydanticCustomError("band", "Input should be [low, high], with low below high")
    return band


@checked
def spectrum(
    ds: xr.Dataset,
    *,
    pad: Annotated[
        int, Field(ge=1, le=1024, description="Pad each trace with zeros to this many times its length.")
    ] = PAD,
    band: Annotated[
        Annotated[list[Annotated[float, Field(ge=0)]], Field(min_length=2, max_length=2)] | None,
        AfterValidator(_rising),
        Field(description="[low, high] in Hz, or cycles per unit of the axis. Chirps are centred inside it."),
    ] = None,
    variable: Variable = "signal",
    dim: Dim = "time",
) -> xr.Dataset:
    """Add the Fourier transform of each trace.

    `spectrum` is H(omega), the integral of f(t) exp(-j omega t) dt with t counted from `time_origin`. It lies
    along `omega`, in radians per unit of time, from zero to the Nyquist frequency or across `band`.

    The traces of a ragged archive share no frequencies. There `spectrum` is empty and only holds the options,
    with which `extrema` and `fit` take each trace's own transform.

    >>> ds = xr.Dataset({"signal": ("time", [2.0, 0.0, 0.0, 0.0])}, {"time": [0.0, 0.5, 1.0, 1.5]})
    >>> abs(spectrum(ds, pad=1).spectrum).values
    array([1., 1., 1.])
    """
    signal = read_signal(ds, variable, dim)
    axis, source = signal.axis, Lineage.of(signal)
    signal.check(ds, lambda samples, interval: _bins(band, pad * samples, interval))
    stale = () if Lineage.recorded(ds, "fit") == source else ("fit", "attributes")
    ds = make_room(without(ds, "extrema", *stale), "spectrum")
    if signal.ragged:
        empty = xr.Variable([*signal.traces, "omega"], np.empty([*signal.sizes.values(), 0], np.complex128))
        made = labelled({"spectrum": empty}, source)
        made["spectrum"].attrs |= {"comment": _NO_COMMON_AXIS, "pad": pad, **({"band": band} if band else {})}
        return ds.assign(made)
    length = pad * axis.size
    first, stop = _bins(band, length, axis.interval)
    (values,) = map_traces(
        partial(_spectrum, length=length, first=first, stop=stop, interval=axis.interval),
        [(signal.samples, dim)],
        layout(["spectrum"]),
        {"omega": stop - first},
    )
    omega = xr.Variable("omega", np.arange(first, stop) * (2 * np.pi / (length * axis.interval)))
    return with_origin(ds, axis, signal.traces).assign(labelled({"omega": omega, "spectrum": values}, source))


def read_grid(ds: xr.Dataset, source: Lineage) -> Grid:
    """The frequencies of `spectrum`, in radians a sample. A range of them may have been selected."""
    if "omega" not in ds.variables or "omega" not in ds.variables["spectrum"].dims or not ds.sizes["omega"]:
        raise InputError("'spectrum' has lost its frequencies; run `spectrum` again")
    omega = ds.variables["omega"].values * source.interval
    if omega.size == 1:
        return Grid(float(omega[0] / np.pi), np.pi)
    # Through the whole length of the transform, so that the grid has the same bits in any unit of time.
    span = omega[-1] - omega[0]
    length = round(2 * np.pi * (omega.size - 1) / span) if span > 0 else 0
    bins = omega * length / (2 * np.pi)
    if length < source.samples or np.abs(bins - round(bins[0]) - np.arange(omega.size)).max() > _ON_BIN:
        raise InputError("'omega' is no longer a range of the frequencies that `spectrum` gave; run it again")
    return Grid(float(round(bins[0])), 2 * np.pi / length)


def own_spectra(ds: xr.Dataset) -> Transform:
    """The transform that `spectrum` has left to be taken of each trace of a ragged archive."""
    attrs = ds.variables["spectrum"].attrs
    return partial(_own_spectra, int(attrs["pad"]), list(attrs["band"]) if "band" in attrs else None)


def _own_spectra(
    pad: int, band: list[float] | None, traces: np.ndarray, interval: float
) -> tuple[np.ndarray, Grid]:
    length = pad * traces.shape[1]
    first, stop = _bins(band, length, interval)
    return _spectrum(traces, length, first, stop, interval)[0], Grid(float(first), 2 * np.pi / length)


def _bins(band: list[float] | None, length: int, interval: float) -> tuple[int, int]:
    if band is None:
        return 0, length // 2 + 1
    spacing, nyquist = 1 / (length * interval), 0.5 / interval
    if band[0] >= nyquist:
        raise InputError(f"spectrum: band={band} lies above the Nyquist frequency, {nyquist:.6g}")
    first = math.ceil(band[0] / spacing - _ON_BIN)
    stop = math.floor(min(band[1], nyquist) / spacing + _ON_BIN) + 1
    if stop - first < FEWEST_BINS:
        raise InputError(
            f"spectrum: band={band} holds {stop - first} of the frequencies, which are {spacing:.6g} apart, "
            f"and needs {FEWEST_BINS}; widen it or raise `pad`"
        )
    return first, stop


def _spectrum(traces: np.ndarray, length: int, first: int, stop: int, interval: float) -> list[np.ndarray]:
    spectra = transform(traces, length, first, stop)
    spectra.view(np.float64)[...] *= interval
    return [spectra]
