"""A folder on disk or in object storage, whose files appear whole or not at all."""

import errno
import json
import os
import shutil
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import zarr.storage

from chirpflow.errors import WorkflowError
from chirpflow.readers.messages import install

# What flock answers on a file system that is mounted without locks.
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP}


def local_path(location: str | Path) -> Path | None:
    """The real path behind a path or a file:// URL; None for any other URL."""
    text = str(location).removeprefix("file://")
    return None if "://" in text else Path(text).expanduser().resolve()


def same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return False


class Folder:
    """Files are named by keys, with `/` between the parts."""

    def __init__(self, location: str | Path, options: Mapping[str, Any] | None = None) -> None:
        self.local = local_path(location)
        self.location = str(self.local or location).rstrip("/")
        self.options = dict(options or {})
        if not self.local:
            import fsspec

            try:
                # Other hosts write here too, so a remembered listing would be wrong.
                self._fs, self._root = fsspec.url_to_fs(
                    self.location, use_listings_cache=False, **self.options
                )
            except (ImportError, ValueError) as error:
                raise WorkflowError(
                    f"{self.location.partition('://')[0]}:// cannot be written: {error}. "
                    f"For S3, {install('cloud')}"
                ) from None

    def zarr_store(self) -> Any:
        if self.local:
            return zarr.storage.LocalStore(self.local)
        return zarr.storage.FsspecStore.from_url(self.location, storage_options=self.options)

    def read(self, key: str) -> bytes | None:
        try:
            return (self.local / key).read_bytes() if self.local else self._fs.cat_file(f"{self._root}/{key}")
        except (FileNotFoundError, NotADirectoryError):
            return None

    def read_json(self, key: str) -> Any:
        """None if the file is absent or is not JSON."""
        try:
            return json.loads(self.read(key) or b"")
        except ValueError:
            return None

    def write(self, key: str, data: bytes, *, sync: bool = False) -> None:
        """With `sync`, a power cut leaves the old file or the new, never an empty one."""
        if not self.local:
            self._fs.pipe_file(f"{self._root}/{key}", data)
            return
        path = self.local / key
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
        try:
            with draft.open("wb") as file:
                file.write(data)
                if sync:
                    file.flush()
                    os.fsync(file.fileno())
            with suppress(FileNotFoundError):
                shutil.copymode(path, draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def write_json(self, key: str, value: Any, *, sync: bool = False) -> None:
        self.write(key, json.dumps(value, indent=1).encode(), sync=sync)

    def create_json(self, key: str, value: Any) -> None:
        """Write the file unless it is there. Object storage has no locks, but does this in one step."""
        if not self.local:
            with suppress(FileExistsError):
                self._fs.pipe_file(f"{self._root}/{key}", json.dumps(value, indent=1).encode(), mode="create")
        elif self.read(key) is None:
            self.write_json(key, value, sync=True)

    def names(self, key: str = "") -> list[str]:
        """What is directly inside a folder."""
        try:
            if self.local:
                return sorted(path.name for path in (self.local / key).iterdir())
            folder = f"{self._root}/{key}".rstrip("/")
            found = (name.rstrip("/") for name in self._fs.ls(folder, detail=False, refresh=True))
            return sorted(name.rpartition("/")[2] for name in found if name != folder)
        except (FileNotFoundError, NotADirectoryError):
            return []

    def remove(self, key: str) -> None:
        """Remove a file or a whole folder, if it is there. A link is removed, not followed."""
        with suppress(FileNotFoundError, NotADirectoryError):
            if not self.local:
                self._fs.rm(f"{self._root}/{key}", recursive=True)
            elif (path := self.local / key).is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()

    def remove_drafts(self, key: str) -> None:
        """Remove the half-written files that killed writers left below `key`."""
        if self.local:
            for draft in (self.local / key).rglob("*.partial"):
                draft.unlink(missing_ok=True)

    @contextmanager
    def lock(self, key: str, *, shared: bool = False) -> Iterator[bool]:
        """Wait for a lock, and yield whether this file system has locks.

        The kernel frees the lock when its holder dies, so none is ever stale. The holder may remove the file.
        """
        if not self.local or sys.platform == "win32":
            yield False
            return
        import fcntl

        path = self.local / key
        while True:
            with path.open("a+b") as file:
                try:
                    fcntl.flock(file, fcntl.LOCK_SH if shared else fcntl.LOCK_EX)
                except OSError as error:
                    if error.errno not in _NO_LOCKS:
                        raise
                    break
                if _is_at(path, file.fileno()):
                    yield True
                    return
        yield False


def _is_at(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False
