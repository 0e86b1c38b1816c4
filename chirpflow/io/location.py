"""Where an input is: paths, globs and URLs, and reading bytes from either."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, TypeAlias
from urllib.parse import unquote

from chirpflow.errors import InputError, reported
from chirpflow.messages import redact

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_URL = re.compile(r"([a-z][\w+.-]+::)*[a-z][\w+.-]+://", re.IGNORECASE)
_FILE_URL = re.compile(r"(file|local):(//(localhost(?=/))?|(?=/))", re.IGNORECASE)
_OBJECT_STORAGE = ("s3:", "s3a:", "gs:", "gcs:", "az:", "abfs:", "abfss:")


def is_url(path: str) -> bool:
    """Whether `path` starts with a protocol."""
    return bool(_URL.match(path))


def absolute(path: str | os.PathLike[str], folder: Path | None = None) -> str:
    """A URL as it is; anything else, `file://` included, as an absolute path counted from `folder`."""
    text = os.fspath(path)
    if prefix := _FILE_URL.match(text):
        text = unquote(text[prefix.end() :])
    elif is_url(text):
        return text
    whole = (folder or Path.cwd()).absolute() / os.path.expanduser(text)  # noqa: PTH111 (Path's raises on "~x")
    if ".." not in whole.parts:
        return str(whole)
    # ".." after a symbolic link leads to the target's parent, so it cannot be cancelled as text.
    last = len(whole.parts) - whole.parts[::-1].index("..")
    return str(Path(os.path.realpath(Path(*whole.parts[:last])), *whole.parts[last:]))


@dataclass(frozen=True, repr=False)
class Location:
    """One file or store. It holds no handle, so it can be pickled, and it prints without secrets."""

    path: str
    storage_options: Mapping[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return redact(self.path)

    @property
    def is_remote(self) -> bool:
        return is_url(self.path)

    @property
    def is_plain(self) -> bool:
        """Whether a library that is given `path` finds there what `read` gives."""
        return not self.is_remote

    @property
    def name(self) -> str:
        """The path as it would be if the file were unpacked."""
        return self.path

    def sibling(self, name: str) -> "Location":
        """Another file that came with this one, by its `name`."""
        return Location(name, self.storage_options)

    def on_disk(self) -> AbstractContextManager[str]:
        """A path to what `read` gives, for a library that opens local files itself."""
        return nullcontext(self.path)

    @property
    def faults(self) -> list[str]:
        """What is wrong with the file, whatever format it holds."""
        return []

    @property
    def options(self) -> dict[str, Any]:
        """What fsspec is given. Its cached listings would hide what was written since."""
        fresh = {"use_listings_cache": False} if self.path.startswith(_OBJECT_STORAGE) else {}
        return {**fresh, **self.storage_options}

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and the path within it."""
        import fsspec

        if not self.is_remote:  # whose name fsspec must not take for a chain of URLs
            return fsspec.filesystem("file"), self.path
        return fsspec.core.url_to_fs(self.path, **self.options)

    def holds(self, name: str) -> bool:
        """Whether this is a folder with a file `name` in it."""
        return self._answers("exists", f"/{name}")

    def is_file(self) -> bool:
        return self._answers("isfile")

    def is_folder(self) -> bool:
        """Whether this is a folder that can be listed. Over HTTP any page would pass for one."""
        return not self.path.startswith(("http://", "https://")) and self._answers("isdir")

    def _answers(self, question: str, below: str = "") -> bool:
        filesystem, path = self.filesystem()
        if self.is_remote and "?" in path:  # with a query, the server may answer any name with this file
            return False
        with suppress(PermissionError):  # the answer for what is absent from a bucket that may not be listed
            return bool(getattr(filesystem, question)(path.rstrip("/") + below if below else path))
        return False

    def info(self) -> dict[str, Any]:
        """`type` ("file", or something else) and `size`."""
        filesystem, path = self.filesystem()
        return dict(filesystem.info(path))

    def read(self, start: int, length: int) -> bytes:
        """Up to `length` bytes from `start`. Nothing stays open or mapped."""
        if not self.is_remote:
            with self.open() as file:
                file.seek(start)
                return file.read(length)
        filesystem, path = self.filesystem()
        try:
            data = filesystem.cat_file(path, start=start, end=start + length) if length else b""
        except Exception:  # each file system has its own for a range that begins past the end
            if start < self.info()["size"]:
                raise
            return b""
        if len(data) > length:
            raise self.error("the server cannot send part of a file. Download it first.")
        return bytes(data)

    def read_exactly(self, start: int, length: int) -> bytes:
        """Bytes that were there when the file was opened."""
        if len(data := self.read(start, length)) < length:
            raise self.error(f"truncated since it was opened: byte {start + len(data):,} is cut off.")
        return data

    def open(self) -> IO[bytes]:
        """The file, for a library to read from. The caller closes it."""
        if not self.is_remote:
            return Path(self.path).open("rb")
        filesystem, path = self.filesystem()
        return filesystem.open(path, "rb")

    def children(self) -> list[str]:
        """What this folder holds, by name."""
        if not self.is_remote:
            return sorted(map(str, Path(self.path).iterdir()))
        filesystem, path = self.filesystem()
        found = (child for child in filesystem.ls(path, detail=False) if child.strip("/") != path.strip("/"))
        return sorted(map(filesystem.unstrip_protocol, found))

    def error(self, cause: str) -> InputError:
        """An error that names this file."""
        return InputError(redact(f"{self}: {cause}", self.storage_options))

    def failing_as(self, action: str) -> AbstractContextManager[None]:
        """Report whatever a library raises in the block as a fault of this file."""
        return reported(lambda cause: self.error(f"{action}: {cause}"))

    def reading(self, what: str = "part of it") -> AbstractContextManager[None]:
        """`failing_as`, for a file that has opened."""
        return self.failing_as(f"{what} cannot be read; it may be damaged")


def given_paths(source: Paths) -> list[str]:
    """The input's paths, URLs and patterns, made absolute."""
    given = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(given, Sequence) or not all(isinstance(item, str | os.PathLike) for item in given):
        raise InputError(
            f"The input must be a path, a URL or a list of them, not {type(source).__name__}. "
            "Data in memory needs no opening: give it to the steps as an xarray Dataset."
        )
    if not given:
        raise InputError("The list of inputs is empty.")
    return [absolute(item) for item in given]


def locate(source: Paths, storage_options: Mapping[str, Any] | None = None) -> Location:
    """The one file, store or folder that the input names. Raises if there are several."""
    options = dict(storage_options or {})
    paths = (path for pattern in given_paths(source) for path in matches(Location(pattern, options)))
    first, *others = dict.fromkeys(paths)
    if others:
        raise InputError(f"The input comes to {len(others) + 1} files.")
    return Location(first, options)


def matches(pattern: Location) -> list[str]:
    """What a pattern matches, by name. Any other path stands for itself."""
    if pattern.is_remote:
        if "*" not in pattern.path.partition("?")[0]:
            return [pattern.path]
        with pattern.failing_as("cannot be listed"):
            filesystem, path = pattern.filesystem()
            found = [filesystem.unstrip_protocol(match) for match in filesystem.glob(path)]
    elif os.path.lexists(pattern.path) or not glob.has_magic(pattern.path):
        return [pattern.path]
    else:
        # Brackets in the name of a folder that exists are no pattern.
        root = next(parent for parent in Path(pattern.path).parents if os.path.lexists(parent))
        rest = str(Path(pattern.path).relative_to(root))
        found = [str(root / match) for match in glob.glob(rest, root_dir=root, recursive=True)]  # noqa: PTH207
    if not found:
        raise pattern.error("no file matches this pattern.")
    return sorted(found)


def local_path(location: str | Path) -> Path | None:
    """The real path behind a path or a file:// URL; None for any other URL."""
    text = str(location).removeprefix("file://")
    return None if "://" in text else Path(text).expanduser().resolve()


def same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return False
