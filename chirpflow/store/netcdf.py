"""A netCDF result. It has one writer and no safe place to stop, so it is copied from a finished store."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from chirpflow.core.layout import owns, select
from chirpflow.core.ragged import trace_places
from chirpflow.io.encoding import stored_dtype
from chirpflow.io.formats.netcdf import as_complex, open_netcdf, write_arrays
from chirpflow.io.labelled import Array, Placed
from chirpflow.store.manifest import LEDGER, Manifest, Receipt, Summary
from chirpflow.store.zarr import Store, parse_manifest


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
        with suppress(*unreadable), open_netcdf(path) as root:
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

    def faults(self) -> dict[str, str]:
        return self._summary.faults

    def read(self, name: str, index: Any = ...) -> np.ndarray:
        with open_netcdf(self.path) as root:
            return np.asarray(as_complex(root[name][index or ...]))

    def read_each(self, name: str, indexes: Iterable[Any]) -> list[np.ndarray]:
        with open_netcdf(self.path) as root:
            return [np.asarray(root[name][index]) for index in indexes]

    def foreign(self) -> list[str]:
        with open_netcdf(self.path) as root:
            return sorted({*root.variables, *root.groups} - {*self.manifest.variables, LEDGER})


def is_broken(path: Path) -> bool:
    """Whether this begins as our files do, and yet cannot be opened."""
    with suppress(OSError, RuntimeError), open_netcdf(path):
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

    def add_ledger(root: Any) -> None:
        ledger = root.createGroup(LEDGER)
        ledger.setncatts({"manifest": manifest.model_dump_json(), "summary": summary.model_dump_json()})
        ledger.createDimension("partition", len(layout))
        done = ledger.createVariable("done", str, ("partition",))
        for index in range(len(layout)):
            receipt = store.receipt(index)
            assert receipt
            done[index] = receipt.model_dump_json()

    try:
        contents = {name: _array(store, name) for name in manifest.variables}
        write_arrays(draft, {**store.attributes(), **attributes}, contents, add_ledger)
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _array(store: Store, name: str) -> Array:
    stored, part = store.array(name), store.manifest.parts.get(name)
    dims, padded = tuple(stored.metadata.dimension_names or ()), bool(part and part.ragged)
    dtype = "O" if stored.dtype.kind == "T" else stored.dtype.str

    def parts() -> Iterator[Placed]:
        for index, region in enumerate(store.manifest.layout if part else [{}]):
            places = [select(region, dims)] * owns(region, dims)
            if padded and (receipt := store.receipt(index)):
                places = trace_places(region, receipt.lengths)
            yield [
                (place, store.read(name, place).astype(stored_dtype(dtype), copy=False)) for place in places
            ]

    sizes = dict(zip(dims, stored.shape, strict=True))
    return Array(sizes, list(stored.chunks), dtype, dict(stored.attrs), parts(), padded)
