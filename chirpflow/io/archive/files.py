"""Opening an input's files one by one, and doing without those that are bad."""

import os
import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from chirpflow.core.layout import Layout
from chirpflow.errors import InputError
from chirpflow.io.archive import stacking
from chirpflow.io.archive.listing import Listing
from chirpflow.io.contents import Block, Request
from chirpflow.io.decoding.signals import signals_of
from chirpflow.io.faults import Faults, cause_of, describe_faults, is_files_own, printable
from chirpflow.io.formats import format_of, read_file
from chirpflow.io.formats.csv import TABLE
from chirpflow.io.joining.channels import Channels
from chirpflow.io.location import Location
from chirpflow.io.salvage import Guard
from chirpflow.io.span import EmptySpanError, Span, has_dates
from chirpflow.progress import paced

# How the readers say that a file may be sound, and needs another option or library.
_ASKS = re.compile(
    r"`(variable|dim|sample_interval|iq|sample_type|header_bytes|carrier_frequency)\b"
    r"|there is no variable|has no dimension|pip install|by URL"
)


@dataclass(slots=True)
class File:
    """What is kept of a file that has opened. There may be very many."""

    location: Location
    format: str
    parts: list[Any]  # Datasets and Blocks; in an archive, only Blocks
    is_split: bool  # whether its parts share no axis
    sidecars: tuple[str, ...]
    notes: tuple[str, ...]
    faults: tuple[str, ...]
    attrs: dict[Any, Any] | None = None  # of the whole and of the signal, if the format has any
    signal_attrs: dict[Any, Any] | None = None
    source_names: tuple[str, str] = ("signal", "time")
    along_time: tuple[str, ...] = ()  # the coordinates that its blocks lack
    outside: EmptySpanError | None = None  # it was cut to the span as it was opened, and nothing is left
    is_cut: bool = False
    channels: tuple[Hashable, ...] = ()  # of each block, if they are to be joined


@dataclass
class Gatherer:
    """Opens the files of one input. With `strict`, any fault is an error."""

    listing: Listing
    request: Request
    span: Span
    strict: bool
    channels: Channels | None
    faults: Faults = field(default_factory=Faults)
    met: Faults = field(default_factory=Faults)  # those that reading the samples has met so far
    spoilt: list[str] = field(default_factory=list)  # the paths of the files that have faults

    def usable(self) -> list[File]:
        """The files that can be read together. A lone one keeps its layout, and several are blocks."""
        recordings = self.listing.recordings
        files, failed = [], []
        for number in paced(Layout.cut({"file": len(recordings)}, 1), "file"):
            location = recordings[number]
            try:
                files.append(self._twice(location, as_blocks=len(recordings) > 1))
            except InputError as error:
                is_missing = location.path in self.listing.named and not (
                    location.is_remote or os.path.lexists(location.path)
                )
                if len(recordings) == 1 or is_missing or not is_files_own(error, location):
                    raise
                failed.append((location, InputError(str(error))))  # without the frames, which hold much
        read_beside = {path for file in files for path in file.sidecars}
        failed = [(location, error) for location, error in failed if location.path not in read_beside]
        self._check_options(files, failed)
        if self.strict and (failed or any(file.faults for file in files)):
            raise self._refusal(files, failed)
        files, odd = _alike(files, self.strict)
        self._record(files, failed + odd)
        if not files:
            raise self.listing.root.error(f"none of its files can be read. {describe_faults(self.faults)}")
        if len(files) == 1 < len(recordings):  # as if the others were not there
            return [self._twice(files[0].location, as_blocks=False)]
        return files

    def _record(self, files: list[File], failed: list[tuple[Location, InputError]]) -> None:
        found = {place.path: f"{cause_of(error, place)} It is skipped." for place, error in failed}
        for file in (file for file in files if file.faults):
            found[file.location.path] = printable(f"{' '.join(file.faults)} What is sound is used.")
        self.spoilt = [path for path in self.listing.names if path in found]
        self.faults = {printable(self.listing.names[path]): found[path] for path in self.spoilt}

    def _refusal(self, files: list[File], failed: list[tuple[Location, InputError]]) -> InputError:
        if len(files) + len(failed) == 1 and files:
            return files[0].location.error(
                f"{' '.join(files[0].faults)} To use what is sound, set `strict: false`."
            )
        causes = {place.path: cause_of(error, place) for place, error in failed}
        causes |= {file.location.path: " ".join(file.faults) for file in files if file.faults}
        faults = {self.listing.names[path]: cause for path, cause in sorted(causes.items())}
        return self.listing.root.error(f"`strict` is set, and {describe_faults(faults)}")

    def _check_options(self, files: list[File], failed: list[tuple[Location, InputError]]) -> None:
        """If half of the files ask for another option, the option is at fault and not they."""
        has_recordings = any(file.format != TABLE for file in files)
        asking = [
            error
            for location, error in failed
            if _ASKS.search(str(error).removeprefix(f"{location}: "))
            and _format(location, self.request) not in ("", TABLE if has_recordings else "")
        ]
        if asking and len(asking) >= len(files):
            raise asking[0]

    def _twice(self, location: Location, *, as_blocks: bool) -> File:
        """A library may take a dropped connection for damage, so by URL a fault counts only if it repeats."""
        for is_last in (not (location.is_remote and as_blocks), True):
            try:
                file = self._open(location)
                file = self.in_blocks(file) if as_blocks else file
                if is_last or not file.faults:
                    break
            except InputError as error:
                if is_last or not is_files_own(error, location):
                    raise
        return file

    def _open(self, location: Location) -> File:
        request, notes = self.request, list[str]()
        if cause := self.listing.unlisted.get(location.path):
            raise location.error(cause)
        name, contents = read_file(location, request)
        guard = Guard(
            location, printable(self.listing.names[location.path]), None if self.strict else self.met
        )
        with location.failing_as(f"cannot be read as {name}; it may be damaged"):
            parts = [contents] if contents.parts is None else contents.parts
            if any(isinstance(part, Block) for part in parts):
                _refuse_choices(location, name, request)
            opened = [
                guard.part(part if isinstance(part, Block) else signals_of(location, part, request, notes))
                for part in parts
            ]
        said = tuple(dict.fromkeys([*contents.notes, *notes]))
        if contents.faults and not opened:
            raise location.error(" ".join(contents.faults))
        is_split = contents.parts is not None
        return File(location, name, opened, is_split, tuple(contents.sidecars), said, tuple(contents.faults))

    def in_blocks(self, file: File) -> File:
        """The file as part of an archive. Its Datasets, which are large, are let go."""
        location, datasets = file.location, [part for part in file.parts if isinstance(part, xr.Dataset)]
        file = replace(file, parts=list(file.parts))
        if datasets:
            encoding = datasets[0].variables["signal"].encoding
            file.attrs = stacking.shared([each.attrs for each in datasets])
            file.signal_attrs = stacking.shared([each.variables["signal"].attrs for each in datasets])
            file.source_names = encoding["source_variable"], encoding["source_dim"]
            labels = (label for each in datasets for label in each.coords.variables.items())
            file.along_time = tuple({str(name) for name, v in labels if "time" in v.dims} - {"time"})
        blocks: list[Block] = []
        for part in file.parts:
            if isinstance(part, Block):
                blocks.append(part)
                continue
            if self.span and has_dates(part):  # which a block does not keep, and only they can place the span
                try:
                    part, file.is_cut = self.span.cut(location, part), True
                except EmptySpanError as error:
                    file.outside = error
                    continue
            with location.reading("its labels"):
                blocks += stacking.blocks_of(location, part, self.request.sample_interval)
        file.parts = blocks
        if self.channels:
            with location.reading("its labels"):
                told = [
                    self.channels.of(block, file.format, file.attrs, file.signal_attrs) for block in blocks
                ]
            file.channels, file.parts = tuple(key for key, _ in told), [block for _, block in told]
        return file


def _refuse_choices(location: Location, name: str, request: Request) -> None:
    """A format that comes as blocks has one kind of samples, along time."""
    for key, value, own in (("variable", request.variable, "signal"), ("dim", request.dim, "time")):
        if value not in (None, own):
            raise location.error(f"{name} has no {key} {value!r}. Leave `{key}` out.")
    if request.iq:
        raise location.error(f"{name} has no pair of channels for I and Q. Leave `iq` out.")


def _format(location: Location, request: Request) -> str:
    try:
        return format_of(location, by_name=request.variable is not None, raw=request.sample_type is not None)
    except InputError:
        return ""


def _alike(files: list[File], strict: bool) -> tuple[list[File], list[tuple[Location, InputError]]]:
    """The files whose times and samples are of the kind that most have, and the others with their faults.

    If no kind has most of the files, all are kept, and the archive refuses them.
    """
    kinds = {
        file.location.path: stacking.kind_of(file.parts[0])
        for file in files
        if len(files) > 1 and file.parts and not strict
    }
    voters = [file for file in files if file.location.path in kinds]
    voters = [file for file in voters if file.format != TABLE] or voters
    for usual, votes in Counter(kinds[file.location.path] for file in voters).most_common(1):
        if 2 * votes > len(voters):
            odd = {path: kind for path, kind in kinds.items() if kind != usual}
            faults = [
                (file.location, file.location.error(f"it has {kind}, and most files have {usual}."))
                for file in files
                if (kind := odd.get(file.location.path))
            ]
            return [file for file in files if file.location.path not in odd], faults
    return files, []
