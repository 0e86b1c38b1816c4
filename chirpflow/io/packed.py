"""Files under gzip, bzip2 or xz, and the members of tar and zip files, read as if they were unpacked."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import tarfile
import threading
import weakref
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from tempfile import SpooledTemporaryFile, mkdtemp
from typing import IO, Any
from uuid import uuid4

from chirpflow.io.location import Location

_PACKINGS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b\x08", gzip),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2),
    "xz": (rb"\xfd7zXZ\0", lzma),
}
_ENDING = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)
_SIGNATURE_BYTES = 10
_IN_MEMORY = 2**24  # bytes; a longer copy goes to the folder for temporary files
_KEPT = 8  # copies in a process


def unpacked(location: Location, head: bytes | None = None) -> Location:
    """What a packed file holds. Any other file stands for itself."""
    head = location.read(0, _SIGNATURE_BYTES) if head is None else head
    for packing, (signature, _) in _PACKINGS.items():
        if re.match(signature, head) and type(location) is not Packed:
            return Packed(location.path, location.storage_options, outer=location, packing=packing)
    return location


def is_tar(head: bytes) -> bool:
    """The oldest kind has no signature, only a checksum."""
    with suppress(tarfile.HeaderError):
        return bool(tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "latin-1", "strict").name)
    return head[257:262] == b"ustar"


def members(location: Location, packing: str) -> tuple[list["Member"], bool]:
    """The files in a "tar" or "zip" file, by name, and whether their list is cut short."""
    root = Member(location.path, location.storage_options, outer=location, packing=packing)
    streams, is_cut = _listed(root)
    return [root.sibling(path) for path in sorted(streams)], is_cut


@dataclass(frozen=True, repr=False, kw_only=True)
class Packed(Location):
    """A packed stream cannot be entered in the middle, so each process that reads it unpacks a copy."""

    outer: Location
    packing: str
    # Of this opening, so that a file written anew is not served from an old copy.
    token: str = field(default_factory=lambda: uuid4().hex)

    def __hash__(self) -> int:
        return hash((self.token, self.path))

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def name(self) -> str:
        return _ENDING.sub("", self.path)

    @property
    def faults(self) -> list[str]:
        copy = _copy_of(self).made()
        return [f"truncated: its {self.packing} stream stops after {copy.size:,} bytes."] * copy.is_cut

    def sibling(self, name: str) -> Location:
        """It may be packed as this one is, or not at all."""
        packed = self.outer.sibling(name + self.path.removeprefix(self.name))
        return unpacked(packed) if packed.is_file() else self.outer.sibling(name)

    def is_file(self) -> bool:
        return self.outer.sibling(self.path).is_file()

    def info(self) -> dict[str, Any]:
        return {"type": "file", "size": _copy_of(self).made().size}

    def read(self, start: int, length: int) -> bytes:
        return _copy_of(self).made().read(start, length)

    def open(self) -> IO[bytes]:
        copy = _copy_of(self).made()
        return _view(copy.read, 0, copy.size)

    @contextmanager
    def on_disk(self) -> Iterator[str]:
        copy = _copy_of(self).made()  # held, as its file goes when it does
        yield copy.named()

    @contextmanager
    def stream(self) -> Iterator[Any]:
        with self.outer.open() as file, _PACKINGS[self.packing][1].open(file) as stream:
            yield stream


class Member(Packed):
    """A file in a tar or zip file, whose path is as if that were a folder. No name in it reaches the disk."""

    @property
    def name(self) -> str:
        return self.path

    def sibling(self, name: str) -> "Member":
        return replace(self, path=name)

    def holds(self, name: str) -> bool:
        return False

    def is_file(self) -> bool:
        return self.path in _listed(self.sibling(self.outer.path))[0]

    @contextmanager
    def stream(self) -> Iterator[Any]:
        with _listed(self.sibling(self.outer.path))[0][self.path]() as stream:
            yield stream


@lru_cache(maxsize=_KEPT)
def _listed(root: Member) -> tuple[dict[str, Callable[[], IO[bytes]]], bool]:
    """How to open each member, and whether the list is cut short. No handle is kept."""
    outer, is_cut = root.outer, False
    file = _view(outer.read, 0, outer.info()["size"])
    streams: dict[str, Callable[[], IO[bytes]]] = {}
    with outer.failing_as(f"cannot be read as {root.packing}; it may be damaged or truncated"):
        if root.packing == "zip":
            bundle = zipfile.ZipFile(file)
            streams = {e.filename: partial(bundle.open, e) for e in bundle.infolist() if not e.is_dir()}
        else:
            with tarfile.open(fileobj=file, mode="r:") as tar, suppress(tarfile.ReadError):
                for entry in filter(tarfile.TarInfo.isfile, tar):
                    stored = partial(_view, outer.read, entry.offset_data, entry.size)
                    streams[entry.name] = _sparse if entry.issparse() else stored
            is_cut = outer.read(tar.offset, tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE)  # its end mark
    return {f"{root.path}/{name.removeprefix('./')}": each for name, each in streams.items()}, is_cut


def _sparse() -> IO[bytes]:
    raise ValueError("it is stored with holes. Unpack the tar file first")


class _Copy:
    """The unpacked bytes, in a file that has no name and so cannot be left behind."""

    def __init__(self, packed: Packed) -> None:
        self._packed, self._lock, self._path = packed, threading.RLock(), ""
        self._file = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 (it lives as long as this copy)
        weakref.finalize(self, self._file.close)
        self.size, self.is_cut = -1, False

    def made(self) -> "_Copy":
        packed = self._packed
        # A stream that fails its checksum may be wrong anywhere, so none of it is used.
        with self._lock, packed.failing_as(f"its {packed.packing} stream cannot be unpacked"):
            if self.size < 0:
                self._file.seek(0)
                with packed.stream() as stream:
                    try:
                        while part := stream.read1(_IN_MEMORY):
                            self._file.write(part)
                    except EOFError:
                        self.is_cut = True
                self.size = self._file.tell()
        return self

    def read(self, start: int, length: int) -> bytes:
        with self._lock:
            self._file.seek(start)
            return self._file.read(length)

    def named(self) -> str:
        """The path of a second copy. It has the file's own name, in which some formats keep their date."""
        with self._lock:
            if not self._path:
                path = Path(mkdtemp(prefix="chirpflow-"), Path(self._packed.name).name)
                weakref.finalize(self, shutil.rmtree, path.parent, ignore_errors=True)
                with path.open("wb") as file:
                    shutil.copyfileobj(_view(self.read, 0, self.size), file)
                self._path = str(path)
            return self._path


def _view(read: Callable[[int, int], bytes], start: int, size: int) -> IO[bytes]:
    return io.BufferedReader(_View(read, start, size))


class _View(io.RawIOBase):
    """A range of bytes as a file with a position of its own, so that threads can share the bytes."""

    def __init__(self, read: Callable[[int, int], bytes], start: int, size: int) -> None:
        self._read, self._start, self._size, self._at = read, start, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        data = self._read(self._start + self._at, max(0, min(len(buffer), self._size - self._at)))
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)


_copy_of = lru_cache(maxsize=_KEPT)(_Copy)
