"""The recordings that paths, globs and folders come to."""

import json
import os
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import Any

from chirpflow.errors import InputError
from chirpflow.io.contents import INGESTED, LEDGER
from chirpflow.io.faults import cause_of, is_files_own
from chirpflow.io.formats.netcdf import is_result
from chirpflow.io.formats.sigmf import META, data_of
from chirpflow.io.formats.zarr import is_zarr
from chirpflow.io.location import Location, Paths, absolute, given_paths, is_url, matches
from chirpflow.messages import redact

# What radars write beside a profile, under its name: headers, positions and marks.
_COMPANIONS = {".hd", ".rad", ".cor", ".mrk", ".dzx", ".dzg", ".dza", ".gps", ".gp2", ".ini"}
_COMPANIONS |= {".iprh", ".time", ".qbn"}
_SYSTEM_FILES = {"thumbs.db", "desktop.ini"}
NO_RECORDINGS = (".png", ".svg", ".pdf", ".html", ".parquet")  # chirpflow writes these, and reads none
_RESULT = "a chirpflow result"
_COPY = "a store that `chirpflow ingest` made"


@dataclass(frozen=True)
class Listing:
    """`skipped` gives the reason for each path that is not a recording."""

    recordings: list[Location]
    skipped: dict[str, str]
    named: frozenset[str]  # the paths that were given, and not found in a folder or by a pattern
    unlisted: dict[str, str]  # the cause, for each of the `recordings` that could not even be looked into

    def keeping(self, paths: Container[str]) -> "Listing":
        """Only the recordings with these paths, as they are printed."""
        return replace(self, recordings=[each for each in self.recordings if str(each) in paths])

    @cached_property
    def root(self) -> Location:
        """The only recording, or the deepest folder that holds them all."""
        paths = [redact(location.path).split("/") for location in self.recordings]
        alike = takewhile(lambda parts: len(set(parts)) == 1, zip(*paths, strict=False))
        common = "/".join(parts[0] for parts in alike) or "/"
        return self.recordings[0] if len(paths) == 1 else Location(common)

    @cached_property
    def names(self) -> dict[str, str]:
        """Each recording's path from the folder that holds them all, which can then be moved."""
        if len(self.recordings) == 1:
            return {each.path: str(each).rstrip("/").rpartition("/")[2] for each in self.recordings}
        root = self.root.path.rstrip("/") + "/"
        return {each.path: str(each).removeprefix(root) for each in self.recordings}


def list_recordings(
    source: Paths, storage_options: Mapping[str, Any] | None, exclude: Sequence[str | os.PathLike[str]] = ()
) -> Listing:
    """In the order given, and by name within a glob or folder. A file that is named twice counts once."""
    options = dict(storage_options or {})
    named = given_paths(source)
    ours = tuple(f"{_real(absolute(path)).rstrip('/')}/" for path in exclude)
    found: dict[str, str] = {}
    unlisted: dict[str, str] = {}
    for pattern in named:
        for path in matches(Location(pattern, options)):
            found.update(_walk(Location(path, options), path == pattern, ours, frozenset(), unlisted))
    stems = {_stem(path) for path in found if _suffix(path) not in _COMPANIONS}
    for path in found:
        if _suffix(path) in _COMPANIONS and _stem(path) in stems:
            found[path] = "it accompanies a recording"
    for path in [path for path, reason in found.items() if path.endswith(META) and not reason]:
        if (data := data_of(Location(path, options))) in found and data != path:
            found[str(data)] = "it is read with its metadata"
    if all(found.values()):  # with no originals beside them, the copies are what is meant
        found = {path: "" if reason == _COPY else reason for path, reason in found.items()}
    # A link and its target are one recording.
    real: dict[str, str] = {}
    for path in [path for path, reason in found.items() if not reason]:
        if (twin := real.setdefault(_real(path), path)) != path:
            found[path] = f"the same file as {twin}"
    skipped = {path: reason for path, reason in found.items() if reason}
    if len(skipped) == len(found):
        but = next((f", only such as {redact(path)} ({reason})" for path, reason in skipped.items()), "")
        raise Location(named[0], options).error(f"it holds no recording{but}.")
    # Results come and go as runs are made, and must not change what a run records of its input.
    told = {path: reason for path, reason in skipped.items() if reason != _RESULT}
    return Listing(
        [Location(path, options) for path in found if path not in skipped], told, frozenset(named), unlisted
    )


def _walk(
    location: Location, is_named: bool, ours: tuple[str, ...], above: frozenset[str], unlisted: dict[str, str]
) -> Iterator[tuple[str, str]]:
    """Each file or store, with the reason to skip it, if any. What the user named is never skipped."""
    real, children = _real(location.path), None
    try:
        with location.failing_as("cannot be opened"):
            reason = "" if is_named else _RESULT if f"{real}/".startswith(ours) else _reason_to_skip(location)
            if not reason and location.is_folder() and not is_zarr(location, b""):
                children = [] if real in above else location.children()
    except InputError as error:
        if is_named or not is_files_own(error, location):
            raise
        reason, unlisted[location.path] = "", cause_of(error, location)
    if children is None:
        yield location.path, reason
    for path in children or ():
        yield from _walk(Location(path, location.storage_options), False, ours, above | {real}, unlisted)


def _reason_to_skip(location: Location) -> str:
    name = PurePosixPath(location.path).name.lower()
    if name.startswith(".") or name in _SYSTEM_FILES:
        return "a hidden file"
    if name.endswith((".yaml", ".yml")):
        return "a workflow or its settings"
    if name.endswith(".sigmf-collection"):
        return "a list of recordings"
    if name.endswith(NO_RECORDINGS) and not location.is_folder():
        return "a picture, page or table"
    if location.is_folder():
        if name.endswith((".sweep", ".partial")):
            return _RESULT
        if location.holds(INGESTED):
            return _COPY
        if location.holds(manifest := f"{LEDGER}run/manifest.json"):
            with Location(f"{location.path}/{manifest}", location.storage_options).open() as file:
                return "" if json.load(file).get("in_place") else _RESULT
        if not location.is_remote and location.children() == [str(Path(location.path, LEDGER))]:
            return _RESULT  # that has barely begun
    elif name.endswith(".nc") and not location.is_remote and is_result(location):
        return _RESULT
    return ""


def _real(path: str) -> str:
    return path if is_url(path) else os.path.realpath(path)


def _suffix(path: str) -> str:
    return Path(path).suffix.lower()


def _stem(path: str) -> str:
    return path.removesuffix(Path(path).suffix).lower()
