"""A zarr store that a run writes, with the ledger that says which partitions are finished.

Every write happens under a lock and after a look at the manifest, so a run whose store has been overwritten
stops instead of adding to it. The locks are held for a write, never for a fit.
"""

import io
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from pydantic import ValidationError

from chirpflow.core.layout import select
from chirpflow.core.ragged import trace_places
from chirpflow.errors import InputError, RunError
from chirpflow.io.encoding import checksum, encoded
from chirpflow.io.faults import merged_faults
from chirpflow.messages import redact
from chirpflow.store import metadata
from chirpflow.store.folder import Folder, retried
from chirpflow.store.manifest import FORMAT, LEDGER, Kind, Manifest, Receipt, Summary
from chirpflow.store.template import Template


class DamagedError(InputError):
    """The record of a run cannot be read."""


class SupersededError(RunError):
    """Another run has finished or overwritten this store."""


def parse_manifest(text: bytes | str, location: str) -> Manifest:
    try:
        if (found := json.loads(text)["format"]) > FORMAT:
            raise InputError(f"{location} has format {found}, and this chirpflow knows {FORMAT}. Upgrade it.")
        return Manifest.model_validate_json(text)
    except (json.JSONDecodeError, UnicodeError, ValidationError, KeyError, TypeError):
        raise DamagedError(
            f"{location}: the record of its run, in {LEDGER}, is damaged. Choose another output."
        ) from None


def manifest_key(kind: Kind) -> str:
    return f"{LEDGER}/{kind}/manifest.json"


@contextmanager
def claiming(folder: Folder, kind: Kind, zarr_format: metadata.Format) -> Iterator[None]:
    """Make the ledger's folder, and keep every other run out of the store."""
    # To zarr the ledger is an empty array in a group, so nothing that walks the store warns of stray files.
    documents = metadata.array_documents(zarr_format, {kind: 0}, [1], "int8", {})
    with ExitStack() as held:
        for tries_left in reversed(range(3)):
            try:
                metadata.add_group(folder, LEDGER, zarr_format)
                for name, document in documents.items():
                    folder.create_json(f"{LEDGER}/{kind}/{name}", document)
                held.enter_context(folder.lock(f"{LEDGER}/{kind}/lock"))
                break
            except FileNotFoundError:  # a run that has finished its netCDF file removes the store
                if not tries_left:
                    raise
        yield


class Piece(NamedTuple):
    """The result of some traces."""

    arrays: dict[str, Any]  # as they are stored: each an array, or a list of ragged traces
    input: dict[str, str]  # checksums of what was read
    seconds: float


class Store:
    def __init__(self, folder: Folder, manifest: Manifest) -> None:
        self.folder = folder
        self.manifest = manifest
        self._ledger = f"{LEDGER}/{manifest.kind}"
        self._run = f"{self._ledger}/{manifest.id}"
        self._arrays: dict[str, Any] = {}

    @classmethod
    def find(cls, folder: Folder, kind: Kind) -> "Store | None":
        text = folder.read(manifest_key(kind))
        return None if text is None else cls(folder, parse_manifest(text, redact(folder.location)))

    def is_built(self) -> bool:
        # A copy may have dropped the empty file, and building again would wipe what is done.
        return self.folder.read(f"{self._run}/built") is not None or bool(self.done())

    def done(self) -> set[int]:
        names = (name.removesuffix(".json") for name in self.folder.names(f"{self._run}/done"))
        return {int(name) for name in names if name.isdecimal()}

    def receipt(self, index: int) -> Receipt | None:
        """None unless the partition is finished."""
        with suppress(ValidationError):
            return Receipt.model_validate_json(self.folder.read(self._receipt_key(index)) or b"")
        return None

    def summary(self) -> Summary | None:
        """None unless the run is finished."""
        with suppress(ValidationError):
            return Summary.model_validate_json(self.folder.read(f"{self._run}/summary.json") or b"")
        return None

    def faults(self) -> dict[str, str]:
        """The bad files so far: those that opening the input found, and those that partitions met."""
        return (
            finished.faults
            if (finished := self.summary())
            else merged_faults(self.input_faults(), self.met())
        )

    def input_faults(self) -> dict[str, str]:
        with suppress(ValueError):
            return dict(self.folder.read_json(f"{self._run}/faults/input.json") or {})
        return {}

    def note_input_faults(self, faults: Mapping[str, str]) -> None:
        """Stray files come and go without changing a run, so each start says which there are."""
        if faults != self.input_faults():
            with self.writing():
                self.folder.write_json(f"{self._run}/faults/input.json", dict(faults))

    def faulty(self) -> list[int]:
        """The partitions whose receipts may have faults, without reading all the others."""
        return sorted(int(name) for name in self.folder.names(f"{self._run}/faults") if name.isdecimal())

    def met(self) -> dict[str, str]:
        receipts = filter(None, map(self.receipt, self.faulty()))
        return {name: fault for receipt in receipts for name, fault in receipt.faults.items()}

    def read(self, name: str, index: Any = ...) -> np.ndarray:
        """Values as they are stored."""
        return np.asarray(self.array(name)[index])

    def read_each(self, name: str, indexes: Iterable[Any]) -> list[np.ndarray]:
        return [self.read(name, index) for index in indexes]

    def attributes(self) -> dict[str, Any]:
        return metadata.root_attributes(self.folder, self.manifest.zarr_format)

    def owned(self) -> set[str]:
        """The variables that are this run's to remove."""
        return {*self.manifest.variables, *(() if self.is_built() else self.manifest.stale)}

    def foreign(self) -> list[str]:
        """What is in the store that the run did not put there."""
        ours = {*self.owned(), LEDGER, "zarr.json", ".DS_Store"}
        return [name for name in self.folder.names() if name not in ours and not _is_root_draft(name)]

    def build(self, template: Template, attributes: Mapping[str, Any], dim_names: Mapping[str, str]) -> None:
        """Clear away what was here, and make the empty arrays. Call it while `claiming`."""
        manifest, folder = self.manifest, self.folder
        self._clear()
        arrays = {name: template.documents(manifest, name, dim_names) for name in manifest.variables}
        for name, documents in arrays.items():
            metadata.add_array(folder, name, documents)
            if name in manifest.whole:
                retried(self.array(name).__setitem__, ..., encoded(template.whole[name]))
        if manifest.in_place:
            metadata.edit_root(folder, manifest.zarr_format, attributes, add=arrays)
        else:
            # Listed at the root too, for those that lie along `time` when no stored variable does.
            listed = " ".join(name for name, dims in template.coordinates.items() if dims != (name,))
            metadata.new_root(folder, {**attributes, **({"coordinates": listed} if listed else {})}, arrays)
        folder.write(f"{self._run}/built", b"")

    def _clear(self) -> None:
        manifest, folder, ours = self.manifest, self.folder, self.owned()
        if not manifest.in_place:
            folder.remove("zarr.json")
        elif manifest.stale:
            metadata.edit_root(folder, manifest.zarr_format, {}, remove=ours)
        for name in sorted(ours & set(folder.names())):
            metadata.remove_array(folder, name)
        for name in folder.names(self._ledger):
            if name != manifest.id and len(name) == len(manifest.id) and name.isalnum():
                folder.remove(f"{self._ledger}/{name}")

    @contextmanager
    def writing(self, *, alone: bool = False) -> Iterator[bool]:
        """Hold off --overwrite, or with `alone` every other writer. Yields whether locks work here."""
        try:
            with self.folder.lock(f"{self._ledger}/lock", shared=not alone) as locked:
                self._check_manifest()
                yield locked
        except FileNotFoundError:
            self._check_manifest()
            raise

    def write(
        self,
        index: int,
        arrays: Iterable[tuple[str, Any]],
        input: dict[str, str],
        stamp: str | None,
        seconds: float,
        faults: dict[str, str],
    ) -> None:
        """Write a partition's chunks, a variable at a time, and only then its receipt."""
        # Two machines may differ in their last bits, so only one writes a partition.
        lock = f"{self._run}/{index}.lock"
        with self.writing(), self.folder.lock(lock) as locked:
            if not self.receipt(index):
                found: dict[str, Any] = {"output": {}, "statuses": {}, "chirps": 0, "faults": faults}
                if faults:
                    self.folder.write(f"{self._run}/faults/{index}", b"")
                for name, values in arrays:
                    retried(self._write_variable, index, name, values)
                    found["output"][name] = checksum(values)
                    if isinstance(values, list):
                        found["lengths"] = list(map(len, values))
                    elif name == "fit_status":
                        found["statuses"] = Counter(values.ravel().tolist())
                    elif name in ("n_chirps", "n_events"):
                        found["chirps"] = int(values.sum())
                        if shared := self.manifest.shared:
                            axis = self.manifest.parts[name].dims.index(shared)
                            found["shared_chirps"] = int(values.max(axis).sum())
                self.write_receipt(index, Receipt(input=input, stamp=stamp, seconds=seconds, **found))
            if self.manifest.piece:
                self.folder.remove(f"{self._run}/pieces/{index}")
            if locked:
                self.folder.remove(lock)

    def _write_variable(self, index: int, name: str, values: Any) -> None:
        array, region = self.array(name), self.manifest.layout.region(index)
        if isinstance(values, list):
            traces = (trace for trace in values if trace.size)
            for place, trace in zip(trace_places(region, list(map(len, values))), traces, strict=True):
                _put(array, place, trace)
            return
        place = select(region, self.manifest.parts[name].dims)
        if array.shards:  # zarr would first read the one that is there, which may be damaged
            cell = tuple((span.start or 0) // size for span, size in zip(place, array.shards, strict=True))
            self.folder.remove(f"{name}/{array.metadata.encode_chunk_key(cell)}")
        _put(array, place, values)

    def save_piece(self, index: int, number: int, piece: Piece) -> None:
        """Keep a finished part of a large partition, so that a kill does not lose it."""
        numbers = {name: values for name, values in piece.arrays.items() if not values.dtype.hasobject}
        texts = {name: values.tolist() for name, values in piece.arrays.items() if name not in numbers}
        data = io.BytesIO()
        np.savez(data, json.dumps([list(numbers), texts, *piece[1:]]), *numbers.values())
        with self.writing():
            if not self.receipt(index):
                self.folder.write(f"{self._run}/pieces/{index}/{number}.npz", data.getvalue())

    def saved_piece(self, index: int, number: int) -> Piece | None:
        """None unless it is there and sound."""
        data = self.folder.read(f"{self._run}/pieces/{index}/{number}.npz")
        with suppress(Exception), np.load(io.BytesIO(data or b"")) as saved:  # damage shows in many ways
            head, *numbers = saved.values()
            names, texts, *rest = json.loads(head.item())
            texts = {name: np.array(values, object) for name, values in texts.items()}
            return Piece(dict(zip(names, numbers, strict=True)) | texts, *rest)
        return None

    def write_receipt(self, index: int, receipt: Receipt) -> None:
        self.folder.write(self._receipt_key(index), receipt.model_dump_json().encode())

    def forget(self, index: int) -> None:
        """Have the next run do this partition again."""
        self.folder.remove(f"{self._run}/summary.json")
        self.folder.remove(self._receipt_key(index))

    def finish(self, summary: Summary, attributes: Mapping[str, Any]) -> None:
        """Call it while `writing` alone."""
        for name in (*self.manifest.variables, LEDGER):
            self.folder.remove_drafts(name)
        for name in filter(_is_root_draft, self.folder.names()):
            self.folder.remove(name)
        for name in self.folder.names(self._run):
            if name.endswith(".lock") or name == "pieces":
                self.folder.remove(f"{self._run}/{name}")
        metadata.edit_root(self.folder, self.manifest.zarr_format, attributes)
        self.folder.write(f"{self._run}/summary.json", summary.model_dump_json().encode())

    def _check_manifest(self) -> None:
        if (self.folder.read_json(manifest_key(self.manifest.kind)) or {}).get("id") != self.manifest.id:
            raise SupersededError(
                f"{redact(self.folder.location)} was overwritten or removed while this run was writing it."
            )

    def _receipt_key(self, index: int) -> str:
        return f"{self._run}/done/{index}.json"

    def array(self, name: str) -> Any:
        if name not in self._arrays:
            array = zarr.open_array(
                self.folder.zarr_store(), path=name, mode="r+", zarr_format=self.manifest.zarr_format
            )
            # With no fill value, readers may put anything in place of a chunk that is left out.
            self._arrays[name] = array.with_config({"write_empty_chunks": array.metadata.fill_value is None})
        return self._arrays[name]


def _is_root_draft(name: str) -> bool:
    return Path(name).suffix == ".partial" and name.startswith(("zarr.json.", ".zattrs.", ".zmetadata."))


def _put(array: zarr.Array, place: Any, values: np.ndarray) -> None:
    """zarr leaves out a chunk of any NaNs. It would come back as the fill value, whose bits may differ."""
    if values.dtype.kind in "fc":
        gaps = values[np.isnan(values)]
        if gaps.tobytes() != np.full_like(gaps, np.nan).tobytes():
            array = array.with_config({"write_empty_chunks": True})
    array[place] = values
