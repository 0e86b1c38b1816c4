"""The `bands` step."""

from functools import partial
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from chirpflow.core.axis import falls
from chirpflow.core.chirps import as_fitted
from chirpflow.core.fits import band_maps, check_frequencies, read_fit
from chirpflow.core.lazy import PIECE, Cache, Key, by_numbers, chunks_of, held_like, lazy_variable
from chirpflow.core.lineage import labelled, make_room
from chirpflow.core.step import checked
from chirpflow.errors import InputError


@checked
def bands(
    ds: xr.Dataset, *, frequencies: Annotated[list[Annotated[float, Field(ge=0)]], Field(min_length=1)]
) -> xr.Dataset:
    """Add the amplitude at some frequencies for each sample, and the frequency at which it is largest.

    Each variable that it makes is as large as the input, or larger. In a workflow after `events` it needs the
    tiles around each partition, which may then be fitted several times. So for a large cube, store the events
    and run `chirpflow bands` on that result. See docs/bands.md.

    Parameters
    ----------
    ds : xarray.Dataset
        A result of `events` or `fit`. It need not hold the signal.
    frequencies : list of float
        The frequencies in Hz, or in cycles per unit of an axis that is not time. None may be above the
        Nyquist frequency.

    Returns
    -------
    xarray.Dataset
        `ds` with `band_amplitude` along the traces, time and `frequency`, and with `peak_frequency` and
        `peak_amplitude`. The peak is sought among all frequencies, and not only among those given. A trace
        that was not fitted is NaN. After `window`, each window has its own values.

    Notes
    -----
    The amplitude is the size of a sum over the trace's chirps. Each adds its waveform, with exp(j ...) for
    the cosine, times its amplitude spectrum at that frequency. That is a Gaussian, scaled to unit area.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import chirpflow
    >>> t = np.arange(256) / 100
    >>> wave = np.exp(-((t - 1) ** 2) / 0.02) * np.cos(2 * np.pi * 20 * t)
    >>> ds = xr.Dataset({"signal": ("time", wave)}, {"time": t})
    >>> out = chirpflow.bands(chirpflow.fit(ds), frequencies=[10, 20])
    >>> print(f"{out.band_amplitude[100].values.round(2)} and a peak at {out.peak_frequency[100]:.1f} Hz")
    [0.   0.25] and a peak at 20.0 Hz
    """
    fit = read_fit(fitted := as_fitted(ds), "bands")
    lineage, dim = fit.lineage, fit.lineage.dim
    lineage.require_real("`bands`", "`plot` shows the chirps in time and frequency.")
    if lineage.ragged:
        raise InputError("`bands` needs traces of one length and rate. Fit only those that are alike.")
    if not lineage.samples or ds.sizes.get(dim, lineage.samples) != lineage.samples:
        raise InputError(f"`bands` needs all the times that were fitted. Select along {dim!r} after it.")
    check_frequencies(frequencies, lineage)
    ds = make_room(ds, "bands")
    sizes = {**fit.sizes, dim: lineage.samples}
    order = slice(None, None, -1 if dim in fitted.variables and falls(fitted.variables[dim]) else 1)
    model = fitted.variables["event_amplitude" if "event_amplitude" in fitted.variables else "chirp_alpha"]

    def mapped(wanted: list[float] | None) -> xr.Variable:
        shape = (*sizes.values(), len(wanted) if wanted else 2)  # the peak has a frequency and a size
        read = partial(_read, partial(band_maps, fit, wanted), Cache(0), shape, order)
        chunks = {**chunks_of(fit.sizes, 4 * PIECE // (shape[-2] * shape[-1])), dim: -1}
        return held_like(model, lazy_variable([*sizes, "frequency"], shape, np.float32, read), chunks)

    peaks = mapped(None)
    values = {
        "frequency": xr.Variable("frequency", np.array(frequencies, float)),
        "band_amplitude": mapped(frequencies),
        "peak_frequency": peaks.isel(frequency=0),
        "peak_amplitude": peaks.isel(frequency=1),
    }
    return ds.assign(labelled(values, lineage))


def _read(
    maps: partial[np.ndarray], last: Cache, shape: tuple[int, ...], order: slice, key: Key
) -> np.ndarray:
    def read(rows: np.ndarray) -> np.ndarray:
        values = last.get(rows.tobytes(), partial(maps, rows))  # the two peak variables are read in turn
        return values[:, order][:, key[-2]][..., key[-1]]

    return by_numbers(read, shape[:-2], key[:-2])
