"""Zarr stores, formats 2 and 3, on disk or by URL."""

import logging
import re
import warnings
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from http import HTTPStatus
from itertools import cycle
from pathlib import Path
from typing import Any, Literal

import numcodecs
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec

from chirpflow.core.internals import decode_fill_value
from chirpflow.core.lazy import Key, lazy_variable
from chirpflow.errors import InputError
from chirpflow.io.contents import Contents, Request, bundle_dims, unnamed_dims
from chirpflow.io.encoding import fill_value, stored_dtype
from chirpflow.io.labelled import Placed, arrays, root_attributes
from chirpflow.io.location import Location
from chirpflow.io.recording import Recording

log = logging.getLogger(__name__)

# zstd's level that only shortens repeats. The digits of a sum of chirps are not worth more effort.
_QUICK = -1
_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
# What an array may be called: a name becomes a path, which must not lead out of the store.
ZARR_NAME = r"^\.*[^./\\][^/\\]*$"


def is_zarr(location: Location, head: bytes) -> bool:
    """Whether this is a folder with zarr metadata."""
    return any(location.holds(name) for name in _METADATA)


def read_zarr(location: Location, request: Request) -> Contents:
    """The arrays of a group, or a bare array as `signal`."""
    variable, is_listable = request.variable, location.is_folder()
    store: Any
    if not location.is_remote:
        store = zarr.storage.LocalStore(location.path, read_only=True)
    else:
        kind = zarr.storage.FsspecStore if is_listable else _UnlistedStore
        store = kind.from_url(location.path, location.options, read_only=True)
    # Consolidated metadata may be stale, so it is used only where a folder cannot be listed.
    is_afresh = is_listable and not location.holds(".zarray")  # a bare array takes no such keyword
    keywords: dict[str, Any] = {"use_consolidated": False} if is_afresh else {}
    node = zarr.open(store, mode="r", **keywords)
    if isinstance(node, zarr.Array):
        dims, notes = ([], []) if _stated_dims(node) else unnamed_dims(node.shape, request)
        return Contents({variable or "signal": _variable(node, dims)}, notes=notes)

    folder = (variable or "").strip("/").rpartition("/")[0]
    group = node.get(folder) if folder else node
    if not isinstance(group, zarr.Group):
        group = node
    unlisted = "its arrays cannot be listed. Consolidate its metadata, or name one array's folder"
    with warnings.catch_warnings(), nullcontext() if is_listable else location.failing_as(unlisted):
        warnings.filterwarnings("ignore", "Object at .* is not recognized")  # a stray file or folder
        members = dict(sorted(group.members()))
    arrays = {name: member for name, member in members.items() if isinstance(member, zarr.Array)}
    shapes = {name: array.shape for name, array in arrays.items() if _stated_dims(array) is None}
    unnamed, notes = bundle_dims(shapes, request)
    variables = {name: _variable(array, unnamed.get(name, [])) for name, array in arrays.items()}
    groups = [f"{name}/" for name, member in members.items() if isinstance(member, zarr.Group)]
    return Contents(variables, {**node.attrs, **group.attrs}, groups, "" if group is node else folder, notes)


class _UnlistedStore(zarr.storage.FsspecStore):
    """Where listing is not allowed, S3 denies an object that is absent, as an empty chunk is."""

    _has_warned = False

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        try:
            return await super().get(key, prototype, byte_range)
        except Exception as error:
            status = getattr(error, "status", None)  # over HTTP
            if not isinstance(error, PermissionError) and status != HTTPStatus.FORBIDDEN:
                raise
            if key.endswith((*_METADATA, ".zattrs")):
                return None
            # Credentials that have run out must not pass for empty chunks.
            if not any([await self.get(name, prototype) for name in _METADATA]):
                raise
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                "A store that cannot be listed denies %s. Such chunks are taken as never written.", key
            )
        return None


def _is_format_2(node: Any) -> bool:
    return bool(node.metadata.zarr_format == 2)


def _stated_dims(array: Any) -> list[str] | None:
    """The names of an array's dims, if it has them all where xarray looks for them."""
    if _is_format_2(array):
        return array.attrs.get("_ARRAY_DIMENSIONS")
    names = list(array.metadata.dimension_names or [None] * array.ndim)
    return names if all(names) else None


def _variable(array: Any, dims: list[str]) -> xr.Variable:
    """`dims` are for an array that names none."""
    attrs = {name: value for name, value in array.attrs.items() if not name.lower().startswith("_nc")}
    listed = attrs.pop("_ARRAY_DIMENSIONS", None)  # a store converted to format 3 may keep the names here
    dims = _stated_dims(array) or listed or dims
    if _is_format_2(array):
        # It has one field for "unwritten" and "missing", and writers leave it at 0: zeros are samples.
        attrs |= {"_FillValue": array.fill_value} if array.fill_value else {}
    elif isinstance(attrs.get("_FillValue"), str | list):
        attrs["_FillValue"] = decode_fill_value(attrs["_FillValue"], array.dtype)
    encoding = {"preferred_chunks": dict(zip(dims, array.chunks, strict=True))}
    return lazy_variable(dims, array.shape, array.dtype, partial(_read, array), attrs, encoding)


def _read(array: Any, key: Key) -> np.ndarray:
    codecs = (*(array.metadata.filters or ()), array.metadata.compressor) if _is_format_2(array) else ()
    if any(isinstance(codec, numcodecs.Pickle) for codec in codecs):
        raise InputError(f"the array {array.name} holds pickled Python objects, which are never loaded.")
    return array.oindex[key] if key else array[()]


def write_zarr(recording: Recording, path: Path) -> None:
    contents = arrays(recording, re.compile(ZARR_NAME).match)
    root = zarr.create_group(
        zarr.storage.LocalStore(path), attributes=root_attributes(recording), zarr_format=3
    )
    stored = {
        name: create_array(
            root.store_path / name, 3, array.sizes, array.chunks, array.dtype, array.attributes, level=_QUICK
        ).with_config({"write_empty_chunks": True})
        for name, array in contents.items()
    }
    for name, array in contents.items():
        # Blocks that share no chunk are written at the same time.
        apply: Any = (
            recording.map if name not in recording.coords and recording.records.block_shape() else map
        )
        write = partial(_write, [stored[each] for each in (name, *array.followers)])
        deque(apply(write, array.parts), maxlen=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # is not yet in the specification
        zarr.consolidate_metadata(root.store)


def _write(targets: list[Any], placed: Placed) -> None:
    for array, (place, values) in zip(cycle(targets), placed):
        array[place or ...] = values


def create_array(
    store: Any,
    zarr_format: Literal[2, 3],
    sizes: Mapping[str, int],
    chunks: Sequence[int],
    dtype: str,
    attributes: Mapping[str, Any],
    inner: Sequence[int] | None = None,
    level: int = 1,
) -> Any:
    """A file holds `chunks`. In format 3 it is a shard, if smaller `inner` chunks are to be read alone."""
    chunks, inner = (tuple(max(size, 1) for size in each) for each in (chunks, inner or chunks))
    stored, fill = stored_dtype(dtype), fill_value(dtype)
    options: dict[str, Any]
    if zarr_format == 3:
        options = {"dimension_names": list(sizes), "compressors": ZstdCodec(level=level, checksum=True)}
        if inner != chunks:
            # With "/" in their names, each file would take a folder too, which counts against a quota.
            options |= {"shards": chunks, "chunk_key_encoding": {"name": "default", "separator": "."}}
            chunks = inner
    else:
        attributes = {**attributes, "_ARRAY_DIMENSIONS": list(sizes)}
        options = {"compressors": numcodecs.Zstd(level=level)}
        fill = fill or None  # xarray would read every 0 as missing
    return zarr.create_array(
        store,
        shape=tuple(sizes.values()),
        chunks=chunks,
        dtype=str if stored.kind == "O" else stored,
        fill_value=fill,
        attributes=dict(attributes),
        zarr_format=zarr_format,
        **options,
    )
