"""Zarr stores, formats 2 and 3, on disk or by URL."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr

from chirpflow.core.lazy import Key, lazy_variable
from chirpflow.io.contents import Contents, Request
from chirpflow.io.decoding import bundle_dims, unnamed_dims
from chirpflow.io.location import Location

_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")


def is_zarr(location: Location, head: bytes) -> bool:
    """Whether this is a folder with zarr metadata."""
    return any(location.holds(name) for name in _METADATA)


def read_zarr(location: Location, request: Request) -> Contents:
    """The arrays of a group, or a bare array as `signal`."""
    variable = request.variable
    # Consolidated metadata may be stale, so it is used only where a folder cannot be listed.
    listable = not location.path.startswith(("http://", "https://"))
    consolidated = False if listable else None
    options = (location.options or None) if location.is_remote else None
    store: Any = (
        location.path if location.is_remote else zarr.storage.LocalStore(location.path, read_only=True)
    )
    bare = location.holds(".zarray")
    keywords: dict[str, Any] = {} if bare else {"use_consolidated": consolidated}
    node = zarr.open(store, mode="r", storage_options=options, **keywords)
    if isinstance(node, zarr.Array):
        dims, notes = (
            (stated, []) if (stated := _stated_dims(node)) else unnamed_dims(node.shape, request.dim)
        )
        return Contents({variable or "signal": _plain(node, dims)}, notes=notes)

    folder = (variable or "").strip("/").rpartition("/")[0]
    group = node.get(folder) if folder else node
    if not isinstance(group, zarr.Group):
        group = node
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")  # a stray file or folder
        members = dict(sorted(group.members()))
        labelled = xr.backends.ZarrStore(group, mode="r", use_zarr_fill_value_as_mask=_is_format_2(group))
    arrays = {name: member for name, member in members.items() if isinstance(member, zarr.Array)}
    shapes = {name: array.shape for name, array in arrays.items() if _stated_dims(array) is None}
    unnamed, notes = bundle_dims(shapes, request)
    variables = {
        name: _plain(array, unnamed[name]) if name in unnamed else _named(labelled, name, array)
        for name, array in arrays.items()
    }
    groups = [f"{name}/" for name, member in members.items() if isinstance(member, zarr.Group)]
    return Contents(variables, {**node.attrs, **group.attrs}, groups, "" if group is node else folder, notes)


def _is_format_2(node: Any) -> bool:
    return bool(node.metadata.zarr_format == 2)


def _stated_dims(array: Any) -> list[str] | None:
    """The names of an array's dims, if it has them all where xarray looks for them."""
    if _is_format_2(array):
        return array.attrs.get("_ARRAY_DIMENSIONS")
    names = list(array.metadata.dimension_names or [None] * array.ndim)
    return names if all(names) else None


def _named(store: xr.backends.ZarrStore, name: str, array: Any) -> xr.Variable:
    variable = store.open_store_variable(name)
    # Format 2 has one field for "unwritten" and "missing", and writers leave it at 0: zeros are samples.
    if _is_format_2(array) and not array.fill_value and "_FillValue" not in array.attrs:
        variable.attrs.pop("_FillValue", None)
    return variable


def _plain(array: Any, dims: list[str]) -> xr.Variable:
    """An array that xarray cannot open: one with no names for its dims, or with no group."""
    attrs = dict(array.attrs)
    dims = attrs.pop("_ARRAY_DIMENSIONS", None) or dims  # a store converted to format 3 may keep them here
    if isinstance(attrs.get("_FillValue"), str):
        attrs["_FillValue"] = xr.backends.zarr.FillValueCoder.decode(attrs["_FillValue"], array.dtype)
    elif _is_format_2(array) and array.fill_value:
        attrs.setdefault("_FillValue", array.fill_value)
    encoding = {"preferred_chunks": dict(zip(dims, array.chunks, strict=True))}
    return lazy_variable(dims, array.shape, array.dtype, partial(_read, array), attrs, encoding)


def _read(array: Any, key: Key) -> np.ndarray:
    return array.oindex[key]
