"""`chirpflow bands`: maps at single frequencies, as files or as a picture."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from chirpflow.errors import WorkflowError
from chirpflow.io.span import Moment
from chirpflow.plotting.bands_figure import MOST_BANDS, bands_figure
from chirpflow.plotting.canvas import FORMATS, save
from chirpflow.plotting.sheets import Section, Slice
from chirpflow.results.bands import (
    SEGY,
    STORES,
    BandRecords,
    paths_of,
    read_frequencies,
    usual_frequencies,
    write_maps,
)
from chirpflow.results.choice import Choice, Quantity
from chirpflow.results.drafts import check_place, drafting, suffix_of
from chirpflow.results.fitted import Fitted
from chirpflow.results.opening import AnyPath, AnyResult
from chirpflow.results.recording import Map, on_workers
from chirpflow.results.unkept import open_or_fit


@dataclass
class BandPicture:
    """What a user asks to see of the maps, in `bands` or in `plot`."""

    frequencies: Iterable[Quantity] | Quantity
    rgb: bool
    time: Moment | None
    horizon: AnyPath | None
    stft: bool
    peak: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.frequencies, Iterator):  # they may be read twice
            self.frequencies = list(self.frequencies)
        if self.time is not None and self.horizon is not None:
            raise WorkflowError("A slice is at a `time` or along a `horizon`. Give one of them.")

    @property
    def given(self) -> list[str]:
        """The options that are set, of those that only a picture has."""
        sliced = [name for name in ("time", "horizon") if getattr(self, name) is not None]
        return [*["rgb"] * bool(self.rgb), *sliced, *["stft"] * bool(self.stft)]

    def check(self, fitted: Fitted) -> tuple[list[float], Slice | None]:
        """The frequencies, if they are given, and the slice if it is one. This needs no fit yet."""
        given = read_frequencies(fitted, self.frequencies)
        if self.rgb and len(given) not in (0, 3):
            raise WorkflowError(f"`rgb` blends three frequencies, and `frequencies` has {len(given)}.")
        if len(given) > MOST_BANDS:
            raise WorkflowError(
                f"A picture holds up to {MOST_BANDS} frequencies. Give fewer, or write .zarr."
            )
        is_slice = self.time is not None or self.horizon is not None
        return given, Slice(fitted, self.time, self.horizon) if is_slice else None

    def figure(self, fitted: Fitted, choice: Choice, map: Map, chosen: Choice | None = None) -> Figure:
        given, sliced = self.check(fitted)
        if sliced and choice.given():
            raise WorkflowError("`start` and `end` cut a section, and do not go with `time` or `horizon`.")
        records = BandRecords(fitted, given or usual_frequencies(fitted), peak=self.peak, choice=chosen)
        return bands_figure(records, sliced or Section(records, choice), map, rgb=self.rgb, stft=self.stft)


def write_bands(
    result: AnyResult,
    output: AnyPath,
    *,
    frequencies: Iterable[Quantity] | Quantity = None,
    peak: bool = False,
    rgb: bool = False,
    time: Moment | None = None,
    horizon: AnyPath | None = None,
    stft: bool = False,
    select: Mapping[str, Any] | None = None,
    input: AnyPath | None = None,
    overwrite: bool = False,
    workers: int | None = None,
) -> list[str]:
    """Write or draw sections, cubes or slices at single frequencies.

    The values are those of the step `bands`. Windows are joined into their records, and the maps are written
    a piece at a time. See docs/bands.md.

    Parameters
    ----------
    result : path or xarray.Dataset
        A result of `events` or `fit`: its path, the workflow file that makes it, or a Dataset. Or the path of
        a recording, whose events are then found first, with the default options, and not kept.
    output : path
        A .zarr store or a .nc file, with `band_amplitude`, `peak_frequency` and `peak_amplitude`. A .sgy or
        .segy name, which stands for a file for each frequency, such as line_15Hz.sgy. Or a .png, .svg or .pdf
        picture, with a section for each frequency.
    frequencies : list of float or str, optional
        The frequencies to map, each in Hz or as text such as "200MHz". By default they are three round
        numbers that span the fit's spectrum.
    peak : bool
        Add the peak frequency and amplitude to SEG-Y, as two more files, or to a picture, as one more panel.
    rgb : bool
        Draw one section, with three frequencies as its red, green and blue.
    time : float or str or date, optional
        Draw the slice of a cube at this time: seconds, text such as "40ms", or a date if the axis has dates.
    horizon : path, optional
        Draw the slice of a cube along a table of inline, crossline and time, as `plot` does.
    stft : bool
        Draw the same maps by a short-time Fourier transform beside them. This needs the signal.
    select : dict, optional
        Only the traces with these labels: `{"inline": 120}`, a list, or a slice with both ends included.
    input : path, optional
        Where the recording is now, if it has moved. It gives SEG-Y its headers.
    overwrite : bool
        Replace the output if it exists. chirpflow's own pictures are always replaced, and the input and
        results never are.
    workers : int, optional
        How many cores to use. By default, all.

    Returns
    -------
    list of str
        The paths that were written.

    Raises
    ------
    InputError
        If a frequency is above the Nyquist frequency, or the format cannot hold these traces.
    RunError
        If the output cannot be written, or if the run is unfinished and the output is not a picture.
    WorkflowError
        If the output may not be written, if an option for pictures is given with another kind of output, or
        if `rgb` is not given three frequencies.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import chirpflow
    >>> t = np.arange(256) / 100
    >>> wave = np.exp(-((t - 1) ** 2) / 0.02) * np.cos(2 * np.pi * 20 * t)
    >>> ds = xr.Dataset({"signal": ("time", wave)}, {"time": ("time", t, {"units": "s"})})
    >>> chirpflow.write_bands(chirpflow.fit(ds), "maps.zarr", frequencies=[10, 20])
    ['maps.zarr']
    >>> print(f"{xr.open_zarr('maps.zarr').peak_frequency.sel(time=1).values:.1f} Hz")
    20.0 Hz
    """
    suffix, mapped = suffix_of(output, (*STORES, *SEGY, *FORMATS)), on_workers(workers)
    drawn, peak = suffix in FORMATS, peak or suffix in STORES
    picture = BandPicture(frequencies, rgb, time, horizon, stft, peak)
    for name in [] if drawn else picture.given:
        raise WorkflowError(
            f"`{name}` makes a picture, so the output must end in one of {', '.join(FORMATS)}."
        )

    def asked(fitted: Fitted) -> list[float]:
        given = picture.check(fitted)[0] if drawn else read_frequencies(fitted, picture.frequencies)
        for path in paths_of(output, fitted, given, peak=peak):
            check_place(path, [fitted], overwrite=overwrite, data=not drawn)
        return given

    with open_or_fit(result, select, input, workers, complete=not drawn, check=asked) as fitted:
        if drawn:
            with drafting(output, [fitted], overwrite=overwrite, data=False) as draft:
                save(picture.figure(fitted, Choice(), mapped), draft, suffix)
            return [str(output)]
        records = BandRecords(fitted, asked(fitted) or usual_frequencies(fitted), peak=peak)
        if not fitted.provenance.ledger:
            fitted.require_complete()
        paths = paths_of(output, fitted, records.frequencies, peak=peak)
        write_maps(records, paths, select, mapped, overwrite=overwrite)
    return paths
