"""Reading a fit back from a Dataset, which may no longer hold the signal, and adding up its chirps."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from chirpflow.core.axis import read_axis
from chirpflow.core.clock import Clock
from chirpflow.core.lazy import Columns
from chirpflow.core.lineage import Lineage, steps_of
from chirpflow.core.origin import origin_of, with_origin
from chirpflow.core.traces import is_windowed, require_dataset, sizes_without
from chirpflow.errors import InputError
from chirpflow.kernels.result import PARAMETERS, Status, parts_of

FITTED = [status for status in Status if status not in (Status.NOT_COMPUTED, Status.MISSING_SAMPLES)]
PARAMETER_NAMES = [f"chirp_{name}" for name in PARAMETERS]
WAVEFORM_NAMES = [*PARAMETER_NAMES, "fit_status"]


@dataclass(frozen=True)
class Chirps:
    """The stored fit."""

    parameters: list[xr.Variable]  # in the order of PARAMETERS, all with the same dims, `chirp` among them
    origin: xr.Variable
    clock: Clock
    lineage: Lineage

    @property
    def sizes(self) -> dict[str, int]:
        """The sizes of the dims that label the traces."""
        return sizes_without(self.parameters[0], "chirp")


def as_fitted(ds: xr.Dataset) -> xr.Dataset:
    """`ds` with the windows' labels under their own names.

    In the input's store, one whose name the record's own label has taken is stored as `window_NAME`.
    """
    require_dataset(ds)
    taken = [str(name) for name in {*ds.variables, *ds.dims} if _has_prefixed(ds, str(name))]
    if not is_windowed(ds) or not taken:
        return ds
    ds = ds.drop_dims([name for name in taken if name in ds.dims]).drop_vars(taken, errors="ignore")
    return ds.rename_vars({f"window_{name}": name for name in taken})


def _has_prefixed(ds: xr.Dataset, name: str) -> bool:
    """Whether `window_NAME` labels the windows, and is not one of the user's that is only named so."""
    if (label := ds.variables.get(f"window_{name}")) is None:
        return False
    return name not in label.dims and ("window" in label.dims or "window" not in ds.dims)


def read_chirps(ds: xr.Dataset, caller: str, variable: str = "signal", dim: str = "time") -> Chirps:
    """The chirps in `ds`. They record their own variable and dim, so the defaults stand for any."""
    require_dataset(ds)
    names = PARAMETER_NAMES
    missing = [name for name in names if name not in ds.variables]
    if missing:
        raise InputError(f"`{caller}` needs the chirps, and there is no {missing[0]!r}; run `fit` first")
    lineage = Lineage.recorded(ds, "fit")
    if lineage and (variable not in ("signal", lineage.variable) or dim not in ("time", lineage.dim)):
        raise InputError(f"the chirps were made from {lineage}, not from {variable!r} along {dim!r}")
    if "time_origin" not in ds.variables:
        if lineage or dim not in ds.dims:
            raise InputError(
                f"`{caller}` needs the coordinate 'time_origin', from which the chirps count time"
            )
        ds = with_origin(ds, read_axis(ds, dim), ())
    origin = origin_of(ds, dim)
    clock = Clock.of(origin)
    # Chirps that were written by hand have no lineage.
    lineage = lineage or Lineage(variable, "1", dim, 0, 0.0, clock.unit, "")
    sizes = {name: size for key in names for name, size in ds.variables[key].sizes.items()}
    sizes |= origin.sizes
    sizes.setdefault("chirp", 1)
    return Chirps([ds.variables[name].set_dims(sizes) for name in names], origin, clock, lineage)


def trends_of(ds: xr.Dataset) -> dict[str, xr.Variable]:
    """The Legendre coefficients of all that was removed, from windows and from their record."""
    found = {name: ds.variables[name] for name in ("trend", "record_trend") if name in ds.variables}
    if not found:
        raise InputError("there is no trend to add back: `detrend` was not run, or its `trend` was dropped")
    names = steps_of(
        ds.variables["chirp_alpha" if "chirp_alpha" in ds.variables else "event_amplitude"].attrs
    )
    if "detrend" not in names:
        raise InputError(
            "the trend cannot be added back: it was not removed from the samples that were fitted"
        )
    if "detrend" in names and "whiten" in names[names.index("detrend") :]:
        raise InputError("the trend cannot be added back: `whiten` has changed the signal's scale since")
    return found


def waveforms(
    lineage: Lineage,
    columns: Columns,
    samples: np.ndarray,
    interval: np.ndarray,
    elapsed: np.ndarray | None = None,
) -> np.ndarray:
    """(row, time): the sum of each row's chirps, and of the trends that `columns` has.

    It is taken at the row's samples, or at its `elapsed` times since the first of them. It is NaN where there
    is no fit or no sample. `record_trend` needs `first_sample` and `record_samples` beside it.
    """
    from chirpflow.kernels.paper.waveform import synthesize, synthesize_at

    parameters = np.stack([columns[name] for name in PARAMETER_NAMES], axis=-1)
    sums = [
        synthesize(part, samples, interval) if elapsed is None else synthesize_at(part, elapsed)
        for part in parts_of(parameters, lineage.iq)
    ]
    values = sums[0] + 1j * sums[1] if lineage.iq else sums[0]
    for name in [name for name in ("trend", "record_trend") if name in columns]:
        places = np.arange(values.shape[1]) if elapsed is None else elapsed / interval[:, None]
        span = samples
        if name == "record_trend":
            places, span = places + columns["first_sample"][:, None], columns["record_samples"]
        unit = 2 * places / np.maximum(span - 1, 1)[:, None] - 1
        values += np.polynomial.legendre.legval(unit, columns[name].T[..., None], tensor=False)
    values[~np.isin(columns["fit_status"], FITTED)] = np.nan
    return values
