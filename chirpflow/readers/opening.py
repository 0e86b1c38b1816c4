"""From the files of an input to its one Dataset, with an account of what was left out."""

import logging
from collections.abc import Sequence
from typing import Any

import xarray as xr

from chirpflow.readers import archive
from chirpflow.readers.blocks import blocks_of, has_own_dates, is_ragged
from chirpflow.readers.contents import Block, Contents, Request
from chirpflow.readers.listing import Listing
from chirpflow.readers.location import Location
from chirpflow.readers.signals import signals_of
from chirpflow.readers.span import EmptySpanError, Span, has_dates
from chirpflow.readers.table import FORMATS, format_of
from chirpflow.readers.time_axis import without_epochs
from chirpflow.redaction import redact

log = logging.getLogger("chirpflow")

_MOST_LOGGED = 20  # the rest of the notes are only stored


def open_listing(listing: Listing, request: Request, span: Span) -> xr.Dataset:
    """One file as it is laid out; several files, or a file of segments, as an archive."""
    names, root = listing.names, listing.root
    parts: list[tuple[Location, xr.Dataset | Block]] = []
    files, notes, is_archive = [], [], len(listing.recordings) > 1
    for location in listing.recordings:
        contents, opened = _open(location, request)
        parts += [(location, part) for part in opened]
        is_archive |= contents.parts is not None
        files += [location.path, *contents.sidecars]
        notes += [f"{names[location.path]}: {note}" for note in contents.notes]
    folder = (root.path if len(names) > 1 else str(root).rpartition("/")[0]).rstrip("/") + "/"
    for path in sorted(listing.skipped.keys() - set(files)):
        notes.append(f"{redact(path).removeprefix(folder)} is skipped: {listing.skipped[path]}.")
    if not parts:
        raise root.error(" ".join(["it holds no samples.", *notes[:3]]))

    datasets = [part for _, part in parts if isinstance(part, xr.Dataset)]
    if not is_archive:
        (signals,) = datasets
        ragged = is_ragged(signals)
        # A stored archive is put together again if its traces' timing is to change.
        is_archive = bool((span or request.sample_interval) if ragged else (span and has_own_dates(signals)))
    if is_archive:
        signals = _archive(listing, parts, request, span, notes)
    elif span:
        signals = span.cut(root, signals)
    signals = without_epochs(signals, notes)
    signals["signal"].encoding |= {
        "files": [redact(path) for path in dict.fromkeys(files)],
        "in_place": not (is_archive or span),
    }
    for note in notes[:_MOST_LOGGED]:
        log.warning("%s", note)
    if len(notes) > _MOST_LOGGED:
        log.warning("%d more notes are in the attribute `input_notes`.", len(notes) - _MOST_LOGGED)
    earlier = [str(each.attrs["input_notes"]) for each in datasets if each.attrs.get("input_notes")]
    if earlier or notes:
        signals.attrs["input_notes"] = "\n".join([*earlier, *notes])
    return signals


def _open(location: Location, request: Request) -> tuple[Contents, list[xr.Dataset | Block]]:
    name = format_of(location, by_name=request.variable is not None)
    with location.blamed(f"cannot be read as {name}; it may be damaged"):
        contents = FORMATS[name].read(location, request)
        if request.header_bytes and name != "SEG-Y":
            raise location.error(f"`header_bytes` is for SEG-Y, and this is {name}.")
        parts = [contents] if contents.parts is None else contents.parts
        if any(isinstance(part, Block) for part in parts):
            for key, value, own in (("variable", request.variable, "signal"), ("dim", request.dim, "time")):
                if value not in (None, own):
                    raise location.error(f"{name} has no {key} {value!r}. Leave `{key}` out.")
        return contents, [
            part if isinstance(part, Block) else signals_of(location, part, request) for part in parts
        ]


def _archive(
    listing: Listing,
    parts: Sequence[tuple[Location, xr.Dataset | Block]],
    request: Request,
    span: Span,
    notes: list[str],
) -> xr.Dataset:
    datasets = [part for _, part in parts if isinstance(part, xr.Dataset)]
    along_time = {
        str(name) for each in datasets for name, label in each.coords.items() if "time" in label.dims
    } - {"time"}
    if along_time:
        notes.append(f"An archive keeps no coordinate along time. Left out: {', '.join(sorted(along_time))}.")
    blocks = _blocks(listing, parts, request, span, notes)
    signals = archive.join(blocks, listing.names, notes)

    described = [each["signal"].attrs for each in datasets]
    if len(units := {str(attrs["units"]) for attrs in described if "units" in attrs}) > 1:
        notes.append(f"The files' samples are in different units ({', '.join(sorted(units))}), unconverted.")
    if len(datasets) == len(parts):
        signals.attrs = archive.shared([each.attrs for each in datasets])
        signals["signal"].attrs = archive.shared(described)
    first: dict[Any, Any] = datasets[0]["signal"].encoding if datasets else {}
    signals["signal"].encoding = {
        "source": str(listing.root),
        "source_variable": first.get("source_variable", "signal"),
        "source_dim": first.get("source_dim", "time"),
        "source_dims": {"trace": "trace", "time": "time"},
        "preferred_chunks": {},
    }
    return signals


def _blocks(
    listing: Listing,
    parts: Sequence[tuple[Location, xr.Dataset | Block]],
    request: Request,
    span: Span,
    notes: list[str],
) -> list[Block]:
    """Every trace, in the order of the files, as far as it lies in the span."""
    blocks, is_cut, refusals = [], set(), []
    names = listing.names
    for location, part in parts:
        if isinstance(part, Block):
            blocks.append(part)
        elif span and has_dates(part):  # which a block does not keep, and only they can place the span
            try:
                blocks += blocks_of(location, span.cut(location, part), request.sample_interval)
                is_cut.add(location.path)
            except EmptySpanError as error:
                refusals.append(error)
                notes.append(f"{names[location.path]} is left out: it has no sample in the span.")
        else:
            blocks += blocks_of(location, part, request.sample_interval)
    if not blocks:
        raise refusals[0]
    return archive.cut(listing.root, blocks, span, is_cut, notes) if span else blocks
