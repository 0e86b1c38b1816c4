"""A folder on disk or in object storage, whose files appear whole or not at all."""

import errno
import json
import os
import random
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import zarr.storage

from chirpflow.errors import WorkflowError
from chirpflow.io.location import Location, local_path
from chirpflow.messages import install

# What flock answers on a file system that is mounted without locks.
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP}
_REMOVED_AT_ONCE = 32
# Seconds before each new try of a request that met another on the same key.
_PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2)


class Folder:
    """Files are named by keys, with `/` between the parts."""

    def __init__(self, location: str | Path, options: Mapping[str, Any] | None = None) -> None:
        self.local = local_path(location)
        self.location = str(self.local or location).rstrip("/")
        self.options = dict(options or {})
        try:
            self._fs, self._root = Location(self.location, self.options).filesystem()
        except (ImportError, ValueError) as error:
            protocol = self.location.partition("://")[0]
            raise WorkflowError(
                f"{protocol}:// cannot be written: {error}. For S3, {install('cloud')}"
            ) from None

    def zarr_store(self) -> Any:
        if self.local:
            return zarr.storage.LocalStore(self.local)
        return _RemoteStore.from_url(self.location, storage_options=self.options)

    def read(self, key: str) -> bytes | None:
        try:
            return self._fs.cat_file(f"{self._root}/{key}")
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
            retried(self._fs.pipe_file, f"{self._root}/{key}", data)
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
                data = json.dumps(value, indent=1).encode()
                retried(self._fs.pipe_file, f"{self._root}/{key}", data, mode="create")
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
                # One by one, since fsspec's `rm` takes a path such as run[1].zarr for a pattern.
                found = self._fs.find(f"{self._root}/{key}", withdirs=True, detail=True)
                files = [name for name, entry in found.items() if entry["type"] != "directory"]
                with ThreadPoolExecutor(_REMOVED_AT_ONCE) as threads:
                    list(threads.map(self._remove_file, files))
                for name in sorted(found.keys() - set(files), reverse=True):
                    with suppress(OSError):  # in object storage, a folder is gone with its files
                        self._fs.rmdir(name)
            elif (path := self.local / key).is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()

    def _remove_file(self, path: str) -> None:
        with suppress(FileNotFoundError):
            retried(self._fs.rm_file, path)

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


class _RemoteStore(zarr.storage.FsspecStore):
    """zarr's store for URLs, with a removal that takes no pattern."""

    async def delete(self, key: str) -> None:
        """zarr calls this for each chunk that holds only the fill value."""
        with suppress(FileNotFoundError):
            await self.fs._rm_file(f"{self.path}/{key}")


def retried(request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Send a request again while S3 answers 409, which says that another on that key was under way."""
    for pause in _PAUSES:
        try:
            return request(*arguments, **options)
        except OSError as error:
            answer = getattr(error.__cause__, "response", None)
            if (
                not isinstance(answer, dict)
                or answer.get("ResponseMetadata", {}).get("HTTPStatusCode") != 409
            ):
                raise
        time.sleep(pause * random.uniform(0.5, 1.5))  # or two runs would meet again
    return request(*arguments, **options)


def _is_at(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False
