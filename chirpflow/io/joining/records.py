"""A channel's consecutive files as one record, whatever their format."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from chirpflow.core.variables import CODES
from chirpflow.io.archive.files import File
from chirpflow.io.contents import Block
from chirpflow.io.joining.chains import merged
from chirpflow.io.joining.starts import Piece, placed
from chirpflow.messages import counted

_WORD = re.compile(r"\d+|[^\W\d_]+")
_MOST_TOLD = 3  # of a channel's overlaps


def joined(
    files: Sequence[File], spoilt: Sequence[str], names: Mapping[str, str], notes: list[str]
) -> list[Block]:
    """Each channel's records by time. Channels with codes go by those, and the others by their first file."""
    channels: dict[Hashable, list[Piece]] = defaultdict(list)
    for file in files:
        began = min((block.start for block in file.parts), default=0.0)
        earlier = (file.attrs or {}).get("sigmf_offset")
        for key, block in zip(file.channels, file.parts, strict=True):
            channels[key].append(Piece(block, began, earlier))
    blocks, said = [], []
    for pieces in sorted(channels.values(), key=lambda pieces: _codes(pieces[0].block)):
        for runs, assumed in _instruments(pieces, spoilt):
            records = [record for run in runs for record in run]
            blocks += records
            said += [assumed, _breaks(runs, names)]
    if len(files) > 1 and len(blocks) == sum(map(len, channels.values())):
        said = [
            "`join` has joined nothing: no file begins where another with the same labels and rate ends.",
            *said,
        ]
    notes += filter(None, dict.fromkeys(said))
    return blocks


def _codes(block: Block) -> list[str]:
    labels = (np.asarray(block.labels.get(name, "")) for name in CODES)
    return [label.item() if not label.ndim and isinstance(label.item(), str) else "" for label in labels]


def _records(pieces: Sequence[Piece], spoilt: Sequence[str]) -> tuple[list[list[Block]], str]:
    """The records of each run of pieces that is on one clock, and what was assumed in placing them."""
    runs, assumed = placed(pieces, spoilt)
    return [merged(run) for run in runs], assumed


def _instruments(pieces: Sequence[Piece], spoilt: Sequence[str]) -> list[tuple[list[list[Block]], str]]:
    """`_records`, for each instrument if several ran side by side and only a word of their paths tells which.

    Otherwise one's next file could be put on the other's record.
    """
    whole = _records(pieces, spoilt)
    if not any(_overlaps(whole[0])):
        return [whole]
    spans = {block.location.path: _span(block) for run in placed(pieces, spoilt)[0] for block in run}
    words = zip_longest(*(_WORD.findall(piece.block.location.path) for piece in pieces), fillvalue="")
    for column in sorted(words, key=lambda column: len(set(column))):
        groups = defaultdict(list)
        for word, piece in zip(column, pieces, strict=True):
            groups[word].append(piece)
        if 1 < len(groups) < len(pieces) and _side_by_side(list(groups.values()), spans):
            apart = [_records(group, spoilt) for group in groups.values()]
            if not any(any(_overlaps(runs)) for runs, _ in apart):
                told = ", ".join(list(groups)[:_MOST_TOLD]) + ", ..." * (len(groups) > _MOST_TOLD)
                note = f"Files overlap with other samples, so they are joined apart, by their paths: {told}."
                return [*apart, ([], note)]
    return [whole]


def _span(block: Block) -> tuple[Any, Any]:
    return block.start, block.time_of(block.samples)


def _side_by_side(groups: Sequence[Sequence[Piece]], spans: Mapping[str, tuple[Any, Any]]) -> bool:
    """Whether the middle of some group's time lies within another's, which it would not if they were days."""
    times = ([time for piece in group for time in spans[piece.block.location.path]] for group in groups)
    low, high = np.transpose([(min(own), max(own)) for own in times])
    middle = low + (high - low) / 2
    around = np.searchsorted(np.sort(low), middle, "right") - np.searchsorted(np.sort(high), middle, "right")
    return bool((around > 1).any())


def _overlaps(runs: Sequence[Sequence[Block]]) -> Iterator[tuple[Block, Block]]:
    """Each record that begins within an earlier one of its rate, with that one."""
    for run in runs:
        latest: dict[str, Block] = {}
        for record in run:
            before = latest.get(rate := f"{record.interval:.3g}")
            if before and record.time_of(0) < before.time_of(before.samples - 0.5):
                yield record, before
            if not before or _span(record)[1] > _span(before)[1]:
                latest[rate] = record


def _breaks(runs: Sequence[Sequence[Block]], names: Mapping[str, str]) -> str:
    records, overlaps = [record for run in runs for record in run], list(_overlaps(runs))
    if len(records) < 2:
        return ""
    codes, first = _codes(records[0]), names[records[0].location.path]
    channel = ".".join(codes) if any(codes) else f"The channel that begins in {first}"
    told = "".join(
        f" {names[later.location.path]} overlaps the record that begins in {names[before.location.path]} "
        f"with other samples, from {later.start}."
        for later, before in overlaps[:_MOST_TOLD]
    )
    return (
        f"{channel} is joined into {counted(len(records), 'record')}, each a trace of its own "
        f"(gaps or changes of rate: {len(records) - 1 - len(overlaps):,}, overlaps: {len(overlaps):,}).{told}"
    )
