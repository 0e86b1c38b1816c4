"""Reading a fit back from a Dataset, which may no longer hold the signal."""

from dataclasses import dataclass

import xarray as xr

from chirpflow.core.axis import read_axis
from chirpflow.core.clock import Clock
from chirpflow.core.lineage import Lineage
from chirpflow.core.origin import is_windowed, with_origin
from chirpflow.core.traces import require_dataset
from chirpflow.errors import InputError
from chirpflow.kernels.result import PARAMETERS


@dataclass(frozen=True)
class Chirps:
    """The stored fit."""

    parameters: list[xr.Variable]  # in the order of PARAMETERS, all with the same dims, `chirp` among them
    origin: xr.Variable
    clock: Clock
    source: Lineage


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
    names = [f"chirp_{name}" for name in PARAMETERS]
    missing = [name for name in names if name not in ds.variables]
    if missing:
        raise InputError(f"`{caller}` needs the chirps, and there is no {missing[0]!r}; run `fit` first")
    source = Lineage.recorded(ds, "fit")
    if source and (variable not in ("signal", source.variable) or dim not in ("time", source.dim)):
        raise InputError(f"the chirps were made from {source}, not from {variable!r} along {dim!r}")
    if "time_origin" not in ds.variables:
        if source or dim not in ds.dims:
            raise InputError(
                f"`{caller}` needs the coordinate 'time_origin', from which the chirps count time"
            )
        ds = with_origin(ds, read_axis(ds, dim), ())
    origin = ds.variables["time_origin"].to_base_variable()
    if "units" not in origin.attrs and origin.dtype.kind not in "mM" and dim in ds.variables:
        origin.attrs = {**origin.attrs, "units": ds.variables[dim].attrs.get("units", "1")}
    clock = Clock.of(origin)
    # Chirps that were written by hand have no source.
    source = source or Lineage(variable, "1", dim, 0, 0.0, clock.unit, "")
    sizes = {name: size for key in names for name, size in ds.variables[key].sizes.items()}
    sizes |= origin.sizes
    sizes.setdefault("chirp", 1)
    return Chirps([ds.variables[name].set_dims(sizes) for name in names], origin, clock, source)
