"""Files under gzip, bzip2 or xz, read as if they were unpacked."""

import bz2
import gzip
import io
import lzma
import re
import threading
import weakref
from dataclasses import dataclass, field
from functools import lru_cache
from tempfile import SpooledTemporaryFile
from typing import IO, Any
from uuid import uuid4

from chirpflow.io.location import Location

_PACKINGS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b\x08", gzip),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2),
    "xz": (rb"\xfd7zXZ\0", lzma),
}
_SIGNATURE_BYTES = 10
_IN_MEMORY = 2**24  # bytes; a longer copy goes to the folder for temporary files
_KEPT = 8  # copies in a process


def unpacked(location: Location, head: bytes | None = None) -> Location:
    """What a packed file holds. Any other file stands for itself."""
    head = location.read(0, _SIGNATURE_BYTES) if head is None else head
    for packing, (signature, _) in _PACKINGS.items():
        if re.match(signature, head) and not isinstance(location, Packed):
            return Packed(location.path, location.storage_options, packing)
    return location


@dataclass(frozen=True, repr=False)
class Packed(Location):
    """A packed stream cannot be entered in the middle, so each process that reads it unpacks a copy."""

    packing: str = "gzip"
    # Of this opening, so that a file written anew is not served from an old copy.
    token: str = field(default_factory=lambda: uuid4().hex)

    def __hash__(self) -> int:
        return hash(self.token)

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def faults(self) -> list[str]:
        copy = _copy_of(self).made()
        return [f"truncated: its {self.packing} stream stops after {copy.size:,} bytes."] * copy.is_cut

    def info(self) -> dict[str, Any]:
        return {"type": "file", "size": _copy_of(self).made().size}

    def read(self, start: int, length: int) -> bytes:
        return _copy_of(self).made().read(start, length)

    def open(self) -> IO[bytes]:
        return io.BufferedReader(_View(_copy_of(self).made()))


class _Copy:
    """The unpacked bytes, in a file that has no name and so cannot be left behind."""

    def __init__(self, packed: Packed) -> None:
        self._packed, self._lock = packed, threading.Lock()
        self._file = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 (it lives as long as this copy)
        weakref.finalize(self, self._file.close)
        self.size, self.is_cut = -1, False

    def made(self) -> "_Copy":
        packed = self._packed
        # A stream that fails its checksum may be wrong anywhere, so none of it is used.
        with self._lock, packed.failing_as(f"its {packed.packing} stream cannot be unpacked"):
            if self.size < 0:
                self._file.seek(0)
                with Location.open(packed) as file, _PACKINGS[packed.packing][1].open(file) as stream:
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


class _View(io.RawIOBase):
    """A copy as a file with a position of its own, so that threads can share the copy."""

    def __init__(self, copy: _Copy) -> None:
        self._copy, self._at = copy, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._copy.size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        data = self._copy.read(self._at, len(buffer))
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)


_copy_of = lru_cache(maxsize=_KEPT)(_Copy)
