"""The arrays that a run will store."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from chirpflow.io.encoding import encode_attributes, stored_dtype
from chirpflow.store.manifest import Manifest
from chirpflow.store.metadata import Documents, array_documents


@dataclass(frozen=True)
class Template:
    whole: dict[str, xr.Variable]  # written once, when the store is made
    parts: dict[str, xr.Variable]  # written a partition at a time; these hold one trace
    coordinates: dict[str, tuple[Hashable, ...]]  # and their dims
    attributes: dict[str, Any]
    working_bytes: int  # all that the steps make of one trace, stored or not
    ragged_chunk: int | None  # samples in a chunk of the signal, if it is stored without its padding

    @property
    def trace_bytes(self) -> int:
        """What is stored of a trace, but for its samples."""
        return sum(part.size * _itemsize(part) for part in self.parts.values() if "time" not in part.dims)

    @property
    def sample_bytes(self) -> int:
        """What is stored of each sample."""
        sampled = (part for part in self.parts.values() if "time" in part.dims)
        return sum(_itemsize(part) * part.size // part.sizes["time"] for part in sampled)

    @property
    def widest_bytes(self) -> int:
        """What the largest variable stores of a trace."""
        return max([1, *(part.size * _itemsize(part) for part in self.parts.values())])

    def documents(self, manifest: Manifest, name: str, dim_names: Mapping[str, str]) -> Documents:
        """The metadata of a variable's empty array."""
        layout, variable = manifest.layout, {**self.whole, **self.parts}[name]
        dims = [str(dim) for dim in variable.dims]

        def along(sizes: Sequence[int]) -> list[int]:
            return [dict(zip(layout.dims, sizes, strict=True)).get(dim, variable.sizes[dim]) for dim in dims]

        shape = chunks = files = along(layout.shape)
        if name == "signal" and self.ragged_chunk:
            chunks = files = [1] * (len(dims) - 1) + [self.ragged_chunk]
        elif name in self.parts:
            # A `partition_size` that the user chose is also the size of a chunk.
            piece = None if manifest.workflow["execution"]["partition_size"] else manifest.piece
            chunks, files = along(piece or layout.chunks), along(layout.chunks)
        labels = [
            label
            for label, its_dims in self.coordinates.items()
            if label not in dims
            and set(its_dims) <= set(dims)
            # In the input's store, a new coordinate would become a coordinate of the signal too.
            and manifest.in_place != (label in manifest.variables)
        ]
        attributes = encode_attributes(variable)
        if labels and name not in self.coordinates:
            attributes["coordinates"] = " ".join(labels)
        named = {dim_names.get(dim, dim): size for dim, size in zip(dims, shape, strict=True)}
        return array_documents(manifest.zarr_format, named, files, variable.dtype.str, attributes, chunks)


def _itemsize(part: xr.Variable) -> int:
    return stored_dtype(part.dtype.str).itemsize
