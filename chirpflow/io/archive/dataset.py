"""From the files of an input to its one Dataset, with an account of what was left out."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from chirpflow.core.lazy import tight
from chirpflow.core.traces import is_ragged
from chirpflow.core.variables import CARRIER
from chirpflow.io.archive import stacking
from chirpflow.io.archive.files import File, Gatherer
from chirpflow.io.archive.listing import Listing
from chirpflow.io.contents import Block, source_encoding
from chirpflow.io.decoding.signals import without_epochs
from chirpflow.io.decoding.stated import carrier
from chirpflow.io.faults import MOST_SHOWN, MOST_STORED, condensed, describe_faults, fault_attributes
from chirpflow.io.joining.records import joined
from chirpflow.io.selection import choose_traces, labels_of, numbered
from chirpflow.messages import redact

log = logging.getLogger("chirpflow")


def assembled(gatherer: Gatherer, select: Mapping[str, Any] | None) -> xr.Dataset:
    """One file as it is laid out; several files, or a file of segments, as an archive."""
    files, request, span = gatherer.usable(), gatherer.request, gatherer.span
    if gatherer.faults:
        log.warning("%s", describe_faults(gatherer.faults))
    # Names count from the folder of the usable files, so that a stray one changes none.
    listing = gatherer.listing.keeping({str(file.location) for file in files})
    read = dict.fromkeys(path for file in files for path in (file.location.path, *file.sidecars))
    said = [(listing.names[file.location.path], note) for file in files for note in file.notes]
    folder = (listing.root.path if len(files) > 1 else str(listing.root).rpartition("/")[0]).rstrip("/") + "/"
    notes = [
        f"{redact(path).removeprefix(folder)} is skipped: {listing.skipped[path]}."
        for path in sorted(listing.skipped.keys() - read.keys())
    ]
    if not any(file.parts or file.outside for file in files):
        raise listing.root.error(" ".join(["it holds no samples.", *condensed(said, 3), *notes[:3]]))

    lone = files[0].parts[0] if len(files) == 1 and not files[0].is_split else None
    if lone is not None and not _is_put_together_again(lone, gatherer):
        signals = span.cut(listing.root, lone) if span else lone
        if select:
            places = choose_traces(str(listing.root), labels_of(signals), select)
            signals = numbered(signals.isel({dim: tight(at) for dim, at in places.items()}), places)
        in_place = not (span or select) and signals["signal"].encoding["in_place"]
        earlier = [lone.attrs.get("input_notes")]
    else:
        files = files if len(files) > 1 else [gatherer.in_blocks(files[0])]
        signals, in_place = _archive(listing, files, gatherer, select, notes), False
        earlier = [file.attrs.get("input_notes") for file in files if file.attrs]
    signals = without_epochs(signals, notes)
    if request.carrier_frequency is not None:
        signals = signals.assign_coords({CARRIER: carrier(request.carrier_frequency)})
    signals["signal"].encoding |= {
        "files": [redact(path) for path in read],
        "in_place": in_place,
        "faults": gatherer.faults,
        "faults_met": gatherer.met,
    }
    said += [("", note) for note in notes]
    for line in condensed(said, MOST_SHOWN):
        log.warning("%s", line)
    if len(said) > MOST_SHOWN:
        log.warning("More notes are in the attribute `input_notes`.")
    if lines := [*(str(text) for text in earlier if text), *condensed(said, MOST_STORED)]:
        signals.attrs["input_notes"] = "\n".join(lines)
    if gatherer.faults:
        signals.attrs |= fault_attributes(signals.attrs, gatherer.faults)
    return signals


def _is_put_together_again(stored: xr.Dataset, gatherer: Gatherer) -> bool:
    """Whether it is a stored archive whose traces' timing is to change."""
    if gatherer.span or gatherer.channels:
        return stacking.has_own_timing(stored)
    return bool(gatherer.request.sample_interval and is_ragged(stored))


def _archive(
    listing: Listing,
    files: Sequence[File],
    gatherer: Gatherer,
    select: Mapping[str, Any] | None,
    notes: list[str],
) -> xr.Dataset:
    if along_time := sorted({name for file in files for name in file.along_time}):
        notes.append(f"An archive keeps no coordinate along time. Left out: {', '.join(along_time)}.")
    blocks, places = _blocks(listing, files, gatherer, notes), {}
    if select:  # and then stacked again, as the traces that are left may share an axis
        whole = stacking.stacked(blocks, listing.names, [])
        places = choose_traces(str(listing.root), labels_of(whole), select)
        blocks = stacking.taken(blocks, places["trace"])
    signals = numbered(stacking.stacked(blocks, listing.names, notes), places)

    described = [file.signal_attrs for file in files if file.signal_attrs is not None]
    if len(units := {str(attrs["units"]) for attrs in described if "units" in attrs}) > 1:
        notes.append(f"The files' samples are in different units ({', '.join(sorted(units))}), unconverted.")
    if len(described) == len(files):
        signals.attrs = stacking.shared([file.attrs or {} for file in files])
        signals["signal"].attrs = stacking.shared(described)
    variable, dim = next((file for file in files if file.attrs is not None), files[0]).source_names
    # Or a run would open each file of a fibre's long record once for every channel.
    together = {"trace": blocks[0].traces} if gatherer.channels and blocks[0].traces > 1 else {}
    signals["signal"].encoding = source_encoding(
        listing.root,
        {"trace": "trace", "time": "time"},
        source_variable=variable,
        source_dim=dim,
        preferred_chunks=together,
    )
    return signals


def _blocks(listing: Listing, files: Sequence[File], gatherer: Gatherer, notes: list[str]) -> list[Block]:
    """Every trace, in the order of the files or joined, as far as it lies in the span."""
    notes += [
        f"{listing.names[file.location.path]} is left out: it has no sample in the span."
        for file in files
        if file.outside
    ]
    if not (blocks := [block for file in files for block in file.parts]):
        raise next(file.outside for file in files if file.outside)
    stacking.check_alike(blocks)
    if gatherer.channels:
        blocks = joined(files, gatherer.spoilt, listing.names, notes)
    if not gatherer.span:
        return blocks
    is_cut = {file.location.path for file in files if file.is_cut}
    return stacking.cut(listing.root, blocks, gatherer.span, is_cut, notes)
