"""The output of gprMax, which models ground-penetrating radar: HDF5 with each receiver's fields."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.axis import regular_axis
from chirpflow.core.lazy import Key, lazy_variable, positions
from chirpflow.io.contents import Contents, Request, dims_along
from chirpflow.io.formats.hdf5 import attributes_of, is_hdf5, opened, read_hdf5, variable_of
from chirpflow.io.location import Location
from chirpflow.messages import listed, nearest


def is_gprmax(location: Location, head: bytes) -> bool:
    """Whether this is HDF5 with gprMax's attributes and receivers."""
    if not is_hdf5(location, head):
        return False
    with opened(location) as root:
        return "dt" in root.attrs and "Iterations" in root.attrs and "rxs" in root


def read_gprmax(location: Location, request: Request) -> Contents:
    """A field such as `Ez` at every receiver, or one array by its path. Time is the first axis."""
    if request.dim not in (None, "time", "dim_0"):
        return read_hdf5(location, request)
    with opened(location) as root:
        arrays = _arrays(location, root, request.variable)
        group, _, name = arrays[0].name.lstrip("/").rpartition("/")
        dims = dims_along(arrays[0].ndim, 0, request.dim)
        holder = arrays[0].parent
        while "dt" not in holder.attrs:  # a subgrid has its own
            holder = holder.parent
        if not (step := request.sample_interval or float(holder.attrs["dt"])) > 0:
            raise location.error(f"its dt is {step}. Set `sample_interval`.")
        variables = {dims[0]: regular_axis(np.float64(0), step, len(arrays[0]), {"units": "s"})}
        variables[dims[0]].dims = (dims[0],)
        signal, *others = fields = [variable_of(location, array, dims) for array in arrays]
        if others:
            labels = _receivers([array.parent for array in arrays])
            shape, attrs = (len(fields), *signal.shape), {"coordinates": " ".join(labels)}
            signal = lazy_variable(["receiver", *dims], shape, signal.dtype, partial(_read, fields), attrs)
            variables |= labels
        return Contents({**variables, name: signal}, attributes_of(root), group=group)


def _arrays(location: Location, root: Any, wanted: str | None) -> list[Any]:
    if wanted and getattr(root.get(wanted), "shape", None):
        return [root[wanted]]
    receivers = [root["rxs"][name] for name in sorted(root["rxs"], key=lambda name: (len(name), name))]
    fields = list(dict.fromkeys(name for receiver in receivers for name in receiver))
    if wanted is None and len(fields) == 1:
        wanted = fields[0]
    if wanted not in fields:
        cause = (
            f"there is no field {wanted!r}.{nearest(wanted, fields)}" if wanted else "it has several fields."
        )
        raise location.error(
            f"{cause} Set `variable` to one of: {listed(fields)}. For one receiver, give a path such as "
            "rxs/rx1/Ez."
        )
    return [receiver[wanted] for receiver in receivers if wanted in receiver]


def _receivers(groups: list[Any]) -> dict[str, xr.Variable]:
    numbers = [int(group.name.rpartition("/rx")[2]) for group in groups]
    labels = {"receiver": xr.Variable("receiver", numbers)}
    if all("Position" in group.attrs for group in groups):  # merged files lose it
        places = np.array([group.attrs["Position"] for group in groups], float).T
        for axis, values in zip("xyz", places, strict=True):
            labels[f"receiver_{axis}"] = xr.Variable("receiver", values, {"units": "m"})
    return labels


def _read(fields: list[xr.Variable], key: Key) -> np.ndarray:
    return np.stack([fields[number][key[1:]].values for number in positions(key[0], len(fields))])
