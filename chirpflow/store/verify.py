"""Holding what a result stores against its checksums."""

from collections.abc import Collection, Sequence

from chirpflow.core.layout import Region, select
from chirpflow.core.ragged import trace_places
from chirpflow.io.encoding import digest
from chirpflow.store import metadata
from chirpflow.store.output import Result
from chirpflow.store.zarr import Store


def damaged(result: Result, index: int | None, only: Collection[str] | None = None) -> list[str]:
    """The variables that are not as they were written: in a partition, or with None those written whole."""
    manifest = result.manifest
    if index is None:
        return [name for name, wanted in manifest.whole.items() if _digest(result, name, {}, []) != wanted]
    if not (receipt := result.receipt(index)):
        return ["its receipt"]
    region = manifest.layout.region(index)
    return [
        name
        for name, wanted in receipt.output.items()
        if (only is None or name in only) and _digest(result, name, region, receipt.lengths) != wanted
    ]


def stored_checksum(result: Result, name: str, region: Region, lengths: Sequence[int]) -> str:
    """Of a variable in a region. `lengths` are those of the traces there, if it is ragged."""
    part = result.manifest.parts.get(name)
    if part and part.ragged:
        return digest(*result.read_each(name, trace_places(region, lengths)))
    return digest(result.read(name, select(region, part.dims) if part else ...))


def _digest(result: Result, name: str, region: Region, lengths: Sequence[int]) -> str | None:
    try:
        return stored_checksum(result, name, region, lengths)
    except Exception:  # each codec fails in its own way
        return None


def metadata_faults(store: Store) -> list[str]:
    if not store.is_built():
        return []
    if not metadata.group_format(store.folder):
        return ["the metadata of the root is missing or altered"]
    layout, faults = store.manifest.layout, []
    for name, part in store.manifest.parts.items():
        shape = dict(zip(part.dims, metadata.array_sizes(store.folder, name).values(), strict=False))
        if any(
            shape.get(dim) != size
            for dim, size in zip(layout.dims, layout.shape, strict=True)
            if dim in part.dims
        ):
            faults.append(f"the metadata of {name} is missing or altered")
    return faults
