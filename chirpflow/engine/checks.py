"""Holding finished partitions against their records: is the input still the same, and is the output?"""

import logging
import math
from collections.abc import Collection, Sequence

from chirpflow.core.layout import Region, select, spread
from chirpflow.core.ragged import trace_places
from chirpflow.engine.source import Source
from chirpflow.errors import InputError
from chirpflow.io.encoding import digest
from chirpflow.messages import counted
from chirpflow.store.output import Result
from chirpflow.store.zarr import Store

log = logging.getLogger(__name__)

# How much input is read again even when its files look untouched: a few seconds' worth.
_SAMPLE_BYTES = 256 * 2**20
_SAMPLE_CHUNKS = 5000


def changed_input(
    result: Result, source: Source, stamp: str | None, among: Collection[int], *, sample: bool
) -> str | None:
    """Name a finished partition whose input is no longer what was fitted, if one is found.

    Those `among` that were read under another `stamp` are read again, and so is a `sample` of all.
    """
    layout = result.manifest.layout
    suspects = [
        index for index in sorted(among) if stamp and (r := result.record(index)) and r.stamp != stamp
    ]
    if suspects:
        if stamp != source.stamp:
            source.forget()
        log.info(
            "The input's files were touched: comparing %s with them.", counted(len(suspects), "partition")
        )
    if sample and (done := sorted(result.done())):
        shape = {"time": source.mean_samples, **dict(zip(layout.dims, layout.chunks, strict=True))}
        chunks = math.prod(math.ceil(size / source.chunks.get(dim, size)) for dim, size in shape.items())
        wanted = min(_SAMPLE_BYTES // source.partition_bytes(layout), _SAMPLE_CHUNKS // chunks)
        suspects = sorted({*suspects, *(done[place] for place in spread(len(done), max(wanted, 1)))})
    for index in suspects:
        if not (record := result.record(index)):
            continue
        region = layout.region(index)
        try:
            # A later version may read more coordinates than were recorded.
            if not record.input.items() <= source.digest(region, source.read(region)).items():
                return f"the input's values have changed in {layout.describe(index)}"
        except InputError as error:
            log.warning(
                "%s is kept, but cannot be compared with the input. %s", layout.describe(index), error
            )
            continue
        if stamp and record.stamp != stamp and isinstance(result, Store) and not result.summary():
            with result.writing():
                result.write_record(index, record.model_copy(update={"stamp": stamp}))
    return None


def damaged(result: Result, index: int | None, only: Collection[str] | None = None) -> list[str]:
    """The variables that are not as they were written: in a partition, or with None those written whole."""
    manifest = result.manifest
    if index is None:
        return [name for name, wanted in manifest.whole.items() if _digest(result, name, {}, []) != wanted]
    if not (record := result.record(index)):
        return ["its record"]
    region = manifest.layout.region(index)
    return [
        name
        for name, wanted in record.output.items()
        if (only is None or name in only) and _digest(result, name, region, record.lengths) != wanted
    ]


def stored_checksum(result: Result, name: str, region: Region, lengths: Sequence[int]) -> str:
    """Of a variable in a region. `lengths` are those of the traces there, if it is ragged."""
    part = result.manifest.parts.get(name)
    if part and part.ragged:
        wanted = zip(trace_places(region, lengths), lengths, strict=True)
        return digest(*result.read_each(name, (place for place, length in wanted if length)))
    return digest(result.read(name, select(region, part.dims) if part else ...))


def _digest(result: Result, name: str, region: Region, lengths: Sequence[int]) -> str | None:
    try:
        return stored_checksum(result, name, region, lengths)
    except Exception:  # each codec fails in its own way
        return None
