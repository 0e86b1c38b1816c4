"""A netCDF result. It has one writer and no safe place to stop, so it is copied from a finished store."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from chirpflow.core.internals import XARRAY_NETCDF_LOCK
from chirpflow.core.layout import owns, select
from chirpflow.core.ragged import trace_places
from chirpflow.io.encoding import stored_dtype
from chirpflow.io.formats.netcdf import NETCDF_LOCK, as_complex
from chirpflow.store.manifest import LEDGER, Manifest, Receipt, Summary
from chirpflow.store.zarr import Store, parse_manifest

# The names that netCDF allows a variable.
NETCDF_NAME = re.compile(r"(\w|[^\x00-\x7f])[^\x00-\x1f\x7f/]*(?<! )")


class Published:
    """A finished netCDF file, read as a `Store` is."""

    def __init__(self, path: Path, manifest: Manifest, summary: Summary, receipts: list[str]) -> None:
        self.path = path
        self.manifest = manifest
        self._summary = summary
        self._receipts = receipts

    @classmethod
    def find(cls, path: Path) -> "Published | None":
        """None if there is no such file, or chirpflow did not write it."""
        unreadable = (OSError, RuntimeError, IndexError, AttributeError, ValidationError)
        with suppress(*unreadable), opened(path) as root:
            ledger = root[LEDGER]
            manifest = parse_manifest(ledger.manifest, str(path))
            return cls(path, manifest, Summary.model_validate_json(ledger.summary), list(ledger["done"][:]))
        return None

    def done(self) -> set[int]:
        return set(range(len(self._receipts)))

    def receipt(self, index: int) -> Receipt | None:
        with suppress(ValidationError):
            return Receipt.model_validate_json(self._receipts[index])
        return None

    def summary(self) -> Summary | None:
        return self._summary

    def read(self, name: str, index: Any = ...) -> np.ndarray:
        with opened(self.path) as root:
            return np.asarray(as_complex(root[name][index or ...]))

    def read_each(self, name: str, indexes: Iterable[Any]) -> list[np.ndarray]:
        with opened(self.path) as root:
            return [np.asarray(root[name][index]) for index in indexes]

    def foreign(self) -> list[str]:
        with opened(self.path) as root:
            return sorted({*root.variables, *root.groups} - {*self.manifest.variables, LEDGER})


def is_broken(path: Path) -> bool:
    """Whether this begins as our files do, and yet cannot be opened."""
    with suppress(OSError, RuntimeError), opened(path):
        return False
    with suppress(OSError), path.open("rb") as file:
        return file.read(4) == b"\x89HDF"
    return False


def publish(store: Store, summary: Summary, attributes: Mapping[str, Any], path: Path) -> None:
    """Copy a store to `path`, a chunk at a time. The file appears whole or not at all."""
    assert store.folder.local
    manifest, layout = store.manifest, store.manifest.layout
    draft = store.folder.local / LEDGER / "result.nc"
    draft.unlink(missing_ok=True)
    arrays = {name: store.folder.read_json(f"{name}/zarr.json") for name in manifest.variables}
    try:
        with writing(draft, "w") as root:
            root.set_fill_off()
            set_attributes(root, {**store.attributes(), **attributes})
            for name, array in arrays.items():
                dims = tuple(array.get("dimension_names") or ())
                for dim, size in zip(dims, array["shape"], strict=True):
                    if dim not in root.dimensions:
                        root.createDimension(dim, size)
                ragged = name in manifest.parts and manifest.parts[name].ragged
                (_copy_ragged if ragged else _copy)(store, root, name, array)
            ledger = root.createGroup(LEDGER)
            ledger.setncatts({"manifest": manifest.model_dump_json(), "summary": summary.model_dump_json()})
            ledger.createDimension("partition", len(layout))
            done = ledger.createVariable("done", str, ("partition",))
            for index in range(len(layout)):
                receipt = store.receipt(index)
                assert receipt
                done[index] = receipt.model_dump_json()
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _copy(store: Store, root: Any, name: str, array: Mapping[str, Any]) -> None:
    dims = tuple(array.get("dimension_names") or ())
    dtype = stored_dtype("O" if array["data_type"] == "string" else array["data_type"])
    fill = dtype.type(np.nan) if dtype.kind == "f" and dims != (name,) else None
    declared: Any = _pairs(root, dtype) if dtype.kind == "c" else str if dtype.kind == "O" else dtype
    variable = root.createVariable(name, declared, dims, fill_value=fill)
    variable.set_auto_maskandscale(False)
    set_attributes(variable, array["attributes"])
    for region in store.manifest.layout if name in store.manifest.parts else [{}]:
        if owns(region, dims):
            values = store.read(name, select(region, dims)).astype(dtype, copy=False)
            variable[select(region, dims) or ...] = (
                values.view(declared.dtype) if dtype.kind == "c" else values
            )


def _pairs(root: Any, dtype: np.dtype) -> Any:
    """The type that netCDF4's `auto_complex` would write. See `complex_type` for why that is not used."""
    name, part = (
        f"_PFNC_{'DOUBLE' if dtype.itemsize == 16 else 'FLOAT'}_COMPLEX_TYPE",
        f"f{dtype.itemsize // 2}",
    )
    return root.cmptypes.get(name) or root.createCompoundType(np.dtype([("r", part), ("i", part)]), name)


def _copy_ragged(store: Store, root: Any, name: str, array: Mapping[str, Any]) -> None:
    """In chunks, so that the padding takes no room in the file."""
    dtype, chunks = np.dtype(array["data_type"]), array["chunk_grid"]["configuration"]["chunk_shape"]
    root.set_fill_on()
    variable = root.createVariable(
        name,
        dtype,
        array["dimension_names"],
        fill_value=dtype.type(np.nan),
        chunksizes=list(map(min, chunks, array["shape"])),
    )
    root.set_fill_off()
    variable.set_auto_maskandscale(False)
    set_attributes(variable, array["attributes"])
    for index, region in enumerate(store.manifest.layout):
        receipt = store.receipt(index)
        assert receipt
        for place, length in zip(trace_places(region, receipt.lengths), receipt.lengths, strict=True):
            if length:
                variable[place] = store.read(name, place)


@contextmanager
def opened(path: Path, mode: Any = "r") -> Iterator[Any]:
    import netCDF4

    with NETCDF_LOCK, XARRAY_NETCDF_LOCK, netCDF4.Dataset(path, mode) as root:
        root.set_auto_maskandscale(False)
        yield root


@contextmanager
def writing(path: Path, mode: str) -> Iterator[Any]:
    try:
        with opened(path, mode) as root:
            yield root
    except RuntimeError as error:  # the library's only word for a failed write
        raise OSError(f"{error}; the disk may be full") from None


def set_attributes(target: Any, attributes: Mapping[str, Any]) -> None:
    """What netCDF has no type for is stored as JSON text, and a name that it rejects gets a prefix."""
    for name, value in attributes.items():
        items = value if isinstance(value, list) else [value]
        kinds = {type(item) for item in items}
        numbers = kinds <= {int, float} and np.asarray(items).dtype.kind != "O"
        if not items or not (numbers or kinds == {str}):
            value = json.dumps(value)
        elif name == "flag_values" and numbers:  # CF wants the variable's own type
            value = np.asarray(value, getattr(target, "dtype", None))
        try:
            target.setncattr(name, value)
        except AttributeError:
            target.setncattr("input_" + "".join(c if c.isalnum() else "_" for c in name)[:200], value)
