"""Recordings in a tar or zip file, as data centres send them."""

from collections.abc import Callable
from dataclasses import replace

import xarray as xr

from chirpflow.errors import InputError
from chirpflow.io.contents import Block, Contents
from chirpflow.io.formats.csv import TABLE
from chirpflow.io.formats.npy import is_npy
from chirpflow.io.formats.sigmf import META
from chirpflow.io.location import Location
from chirpflow.io.packed import Packed, is_tar, members

_ZIP = b"PK\x03\x04"
_DEEPEST = 6  # packings around a file. K-NET sends three, and a zip file can be made to hold itself.
_STORE = ("/zarr.json", "/.zarray")


def is_bundle(location: Location, head: bytes) -> bool:
    """Whether it is a tar or zip file, other than SigMF's and NumPy's."""
    if head.startswith(_ZIP):
        return not is_npy(location, head)
    if not is_tar(head) or location.name.endswith(".sigmf"):
        return False
    return not any(member.path.endswith(META) for member in members(location, "tar")[0])


def read_bundle(
    location: Location, identify: Callable[[Location], str], read: Callable[[Location], Contents]
) -> Contents:
    """The traces of every member, with its name as `recording`."""
    packing = "zip" if location.read(0, len(_ZIP)) == _ZIP else "tar"
    found, is_cut = members(location, packing)
    if _depth(location) >= _DEEPEST or any(member.path.endswith(_STORE) for member in found):
        raise location.error("it holds a zarr store, or is packed too many times over. Unpack it first.")
    prefix, opened, notes = f"{location.path}/", dict[str, Contents](), dict[str, list[str]]()
    kinds, faults, beside = dict[str, str](), dict[str, list[str]](), set[str]()
    for member in found:
        name = member.path.removeprefix(prefix)
        if name.rpartition("/")[2].startswith(".") or name in beside:
            continue
        told = faults
        try:
            member.info()
            told = notes  # what unpacks soundly and is no recording has only come along
            kinds[name] = identify(member)
            told = notes if kinds[name] == TABLE else faults
            opened[name] = read(member)
            beside |= {path.removeprefix(prefix) for path in opened[name].sidecars} - {name}
        except InputError as error:
            told[name] = [f"{name} is skipped: {str(error).removeprefix(f'{member}: ')}"]
    has_recordings = any(kinds[name] != TABLE for name in opened)
    parts: list[Contents | Block] = []
    for name, contents in opened.items():
        if has_recordings and kinds[name] == TABLE:
            notes[name] = [f"{name} is skipped: it is a table among recordings."]
        elif name not in beside:
            notes[name] = [f"{name}: {note}" for note in contents.notes]
            faults[name] = [f"{name}: {fault}" for fault in contents.faults]
            own = [contents] if contents.parts is None else contents.parts
            parts += [_labelled(part, location, name) for part in own]
    said, lost = ([text for name in by if name not in beside for text in by[name]] for by in (notes, faults))
    lost += [*location.faults, *[f"truncated or damaged: its {packing} list has no end mark."] * is_cut]
    if not parts:
        raise location.error(" ".join([f"this {packing} file holds no recording.", *[*lost, *said][:3]]))
    return Contents({}, notes=said, faults=lost, parts=parts)


def _depth(location: Location) -> int:
    return 1 + _depth(location.outer) if isinstance(location, Packed) else 0


def _labelled(part: Contents | Block, location: Location, name: str) -> Contents | Block:
    """A part that has a name from a bundle within keeps that too."""
    if isinstance(part, Block):
        inner = part.labels.get("recording")
        labels = {**part.labels, "recording": f"{name}/{inner}" if inner else name}
        return replace(part, location=location, labels=labels)
    if (label := part.variables.get("recording")) is not None:
        if label.ndim or label.dtype.kind != "U":  # the file's own
            return part
        name = f"{name}/{label.values.item()}"
    attrs = {**part.attrs, "coordinates": f"{part.attrs.get('coordinates', '')} recording"}
    return replace(part, variables={**part.variables, "recording": xr.Variable((), name)}, attrs=attrs)
