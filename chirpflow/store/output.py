"""The place that a run writes to, and the rules for what may be written there."""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

import xarray as xr

from chirpflow.errors import ChirpflowError, InputError, RunError, WorkflowError, reported
from chirpflow.io.formats.netcdf import NETCDF_LOCK
from chirpflow.io.location import local_path, same_file
from chirpflow.messages import redact
from chirpflow.store import metadata
from chirpflow.store.folder import Folder
from chirpflow.store.manifest import KINDS, LEDGER, Kind
from chirpflow.store.netcdf import Published, is_broken
from chirpflow.store.template import Template
from chirpflow.store.zarr import DamagedError, Store, claiming, manifest_key

Result = Store | Published


class Output:
    """A zarr store, or a netCDF file with the store beside it in which an unfinished run is kept."""

    def __init__(self, path: str | Path, options: Mapping[str, Any] | None = None) -> None:
        self.name = redact(path).rstrip("/")
        self.local = local_path(path)
        self.options = options
        self.netcdf: Path | None = None
        if self.name.lower().endswith(".nc") or (self.local and self.local.is_file()):
            if not self.local:
                raise WorkflowError(f"{self.name}: netCDF cannot be written by URL. Use a .zarr output.")
            self.netcdf = self.local
        self.folder = Folder(f"{self.netcdf}.partial" if self.netcdf else path, options)

    def find(self, kind: Kind) -> Result | None:
        """The run that is here, finished or not."""
        store, published = Store.find(self.folder, kind), self.published(kind)
        return (
            store if store and not (published and published.manifest.id == store.manifest.id) else published
        )

    def published(self, kind: Kind) -> Published | None:
        found = Published.find(self.netcdf) if self.netcdf and self.netcdf.is_file() else None
        return found if found and found.manifest.kind == kind else None

    def open(self) -> Result:
        """The run that is here, for a command that only reads it."""
        with self.failing_as("cannot be read", InputError):
            for kind in KINDS:
                if found := self.find(kind):
                    return found
            if self.folder.names(LEDGER) or (self.netcdf and is_broken(self.netcdf)):
                raise DamagedError(f"{self.name} is damaged, or barely begun: it has no record of its run.")
            if not self.exists():
                raise InputError(f"{self.name} does not exist. `chirpflow run` makes it.")
        raise InputError(f"{self.name} is not a chirpflow result: it has no record of a run.")

    def dataset(self, *, netcdf: bool, consolidated: bool, **options: Any) -> xr.Dataset:
        """The netCDF file or else the store, as xarray opens it."""
        if not netcdf:
            return xr.open_dataset(
                self.folder.zarr_store(), engine="zarr", consolidated=consolidated, **options
            )
        with NETCDF_LOCK:
            # Not with `auto_complex`, which takes a dim of two, named such as `comp`, for complex parts.
            return xr.open_dataset(self.name, engine="netcdf4", **options)

    def exists(self) -> bool:
        with self.failing_as("cannot be read", InputError):
            return bool((self.local and self.local.exists()) or self.folder.names())

    def failing_as(
        self, action: str, kind: type[ChirpflowError] = RunError, remedy: str = ""
    ) -> AbstractContextManager[None]:
        """Report a failure of the disk or the server as such, and without secrets."""
        return reported(
            lambda cause: kind(redact(f"{self.name} {action}: {cause}. {remedy}".strip(), self.options)),
            OSError if self.local else Exception,
        )

    def writing(self) -> Any:
        return self.failing_as(
            "cannot be written", remedy="Finished partitions are kept: mend this, and run again."
        )

    def is_input(self, name: str, named: Sequence[str], files: Sequence[Path]) -> bool:
        """Whether this is the input's own store. Any other overlap of the two is refused.

        The input has the paths or URLs `named`, and its samples are in `files`.
        """
        ours: Any
        same: Any
        recordings: list[Any]
        if self.local:
            ours, same = self.local, same_file
            recordings = list(filter(None, map(local_path, named)))
            theirs = [*recordings, *(path.resolve() for path in files)]
        else:
            ours, same = _url_path(self.name), PurePosixPath.__eq__
            theirs = recordings = [_url_path(url) for url in named if "://" in url]
        if recordings and same(ours, recordings[0]) and (len(named) == 1 or self.netcdf):
            if self.netcdf or not metadata.group_format(self.folder):
                raise self._refusal("is the input, and only a zarr group can take the results in itself")
            return True
        above = {parent for path in theirs for parent in (path, *path.parents)}
        for place in {ours, self.folder.local or ours}:
            if any(same(place, parent) for parent in above):
                raise self._refusal(f"holds the input, {name}")
        # Beside an archive's files is a natural place, but not within one of its stores.
        stores = [path for path in recordings if not self.local or path.is_dir() or len(recordings) == 1]
        if any(same(parent, store) for parent in ours.parents for store in stores):
            raise self._refusal(f"is inside the input, {name}")
        return False

    def check_replaceable(self, found: Result | None, kind: Kind, *, in_place: bool, overwrite: bool) -> None:
        """Refuse to write over anything but this kind of run's own work."""
        if self.local and not self.local.exists():
            parent = next(parent for parent in self.local.parents if parent.exists())
            if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
                raise self._refusal(f"cannot be made, since {parent} is not a folder that you can write to")
        published = self.published(kind)
        if self.netcdf and self.netcdf.exists():
            if not published:
                raise self._refusal("exists and is not a chirpflow result, so it is never overwritten")
            if (
                found
                and published.manifest.id not in (found.manifest.id, found.manifest.replaces)
                and not overwrite
            ):
                raise self._refusal("was put here after this run began. Start afresh with --overwrite")
        if found and found.manifest.in_place and not in_place:
            raise self._refusal("holds a recording, with chirps added to it, so it is never overwritten")
        if found and in_place and not found.manifest.in_place:
            raise self._refusal("is both the input and the result of an earlier run, which would be lost")
        if not in_place and not isinstance(found, Store):
            others = set(self.folder.names()) - {LEDGER}
            taken = any(self.folder.read(manifest_key(other)) for other in KINDS if other != kind)
            # Looked for again: another run may have begun since.
            if (others or taken) and not Store.find(self.folder, kind):
                made = "a chirpflow result" if kind == "run" else "a store that `chirpflow ingest` made"
                raise WorkflowError(
                    f"{redact(self.folder.location)} exists and is not {made}, so it is never overwritten. "
                    "Choose another output."
                )
        if not in_place and (overwrite or (published and found is not None and found.manifest.replaces)):
            for result in (found, published):
                if result and (foreign := result.foreign()):
                    raise self._refusal(
                        f"holds {', '.join(foreign)}, which this run did not write and will not remove"
                    )

    def check_room(self, template: Template, sizes: Mapping[str, int], names: Mapping[str, str]) -> None:
        """Refuse to add variables to the input's store if they clash with what it holds."""
        # Listed first: a run that begins meanwhile writes its manifest before its variables.
        theirs = set(self.folder.names()) - {LEDGER}
        if found := Store.find(self.folder, "run"):
            theirs -= found.owned()
        variables = {**template.whole, **template.parts}
        if clashes := sorted(theirs & set(variables)):
            raise self._refusal(f"already has {', '.join(clashes)}, which chirpflow did not write there")
        wanted = {
            names.get(str(dim), str(dim)): sizes.get(str(dim), size)
            for variable in variables.values()
            for dim, size in variable.sizes.items()
        }
        for name in sorted(theirs):
            if metadata.lacks_dims(self.folder, name):
                raise self._refusal(f"has {name}, whose dims have no names, so xarray could not open it")
            for dim, size in metadata.array_sizes(self.folder, name).items():
                if wanted.get(dim, size) != size:
                    raise self._refusal(
                        f"has {name} with {size} along `{dim}`, where the result needs {wanted[dim]}"
                    )

    def tidy(self, kind: Kind) -> None:
        """Remove what a killed or a rival run has left beside a finished netCDF file."""
        if self.netcdf and Path(self.folder.location).is_dir() and isinstance(self.find(kind), Published):
            with claiming(self.folder, kind, 3):
                if isinstance(self.find(kind), Published):
                    self.remove_stage(kind)

    def remove_stage(self, kind: Kind) -> None:
        """Remove the store behind a finished netCDF file. Call it with the store's lock held."""
        folder, ledger = self.folder, f"{LEDGER}/{kind}"
        assert folder.local
        # The manifest shows whose the rest is, and the lock keeps a new run out, so those two go last.
        if store := Store.find(folder, kind):
            for name in (*sorted(store.owned()), "zarr.json"):
                folder.remove(name)
            for name in sorted(set(folder.names()) - {LEDGER, *store.foreign()}):
                folder.remove(name)
        for key in (LEDGER, ledger):
            for name in sorted(set(folder.names(key)) - {kind, "lock"}):
                folder.remove(f"{key}/{name}")
        folder.remove(f"{ledger}/lock")
        with suppress(OSError):
            for key in (ledger, LEDGER, ""):
                (folder.local / key).rmdir()

    def _refusal(self, cause: str) -> WorkflowError:
        return WorkflowError(f"{self.name} {cause}. Choose another output.")


def _url_path(url: str) -> PurePosixPath:
    protocol, _, rest = url.partition("://")
    return PurePosixPath({"s3a": "s3", "gcs": "gs"}.get(protocol, protocol), os.path.normpath(rest))
