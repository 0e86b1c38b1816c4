"""Writing a view so that it appears whole or not at all, and costs nobody a recording or a result."""

import glob
import logging
import os
import shutil
import uuid
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from pathlib import Path

from chirpflow.errors import ChirpflowError, InputError, RunError, WorkflowError
from chirpflow.io.archive.listing import NO_RECORDINGS, list_recordings
from chirpflow.io.location import local_path, same_file
from chirpflow.messages import SIGNATURE, redact
from chirpflow.results.fitted import Fitted
from chirpflow.store.manifest import LEDGER
from chirpflow.store.netcdf import Published

log = logging.getLogger(__name__)

_SIGNED_BYTES = 2**16
_RESULTS = (".zarr", ".nc", ".sweep", ".yaml", ".yml")


def suffix_of(path: str | os.PathLike[str], known: Collection[str]) -> str:
    """The ending that says which format to write."""
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        swapped = " The result is named first." * (suffix in _RESULTS and Path(path).exists())
        raise WorkflowError(f"{redact(path)}: the name must end in one of {', '.join(known)}.{swapped}")
    return suffix


@contextmanager
def drafting(
    path: str | os.PathLike[str], fits: Sequence[Fitted], *, overwrite: bool, data: bool
) -> Iterator[Path]:
    """Yields a new path to write a file or a folder to. At the end of the block it takes the place of `path`.

    What is there is replaced only with `overwrite`, or if it is no `data` but a picture or a report of ours.
    """
    place = check_place(path, fits, overwrite=overwrite, data=data)
    # Hidden, so that one that a kill leaves behind is not read as part of an archive.
    stem, token = f".{os.fsencode(place.name)[:200].decode(errors='ignore')}", uuid.uuid4().hex[:8]
    draft, old = (place.with_name(f"{stem}.{token}.{end}") for end in ("partial", "old"))
    for left in place.parent.glob(f"{glob.escape(stem)}.????????.partial"):
        log.warning("%s is the draft of another write. Unless that is still going on, delete it.", left)
    failure: type[ChirpflowError] = WorkflowError  # until the place has proved fit to write in
    try:
        place.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()  # now, and not after the work
        draft.unlink()
        failure = RunError
        yield draft
        _check(place, fits, overwrite, data)
        if place.exists() and (place.is_dir() or draft.is_dir()):
            place.rename(old)
        draft.replace(place)
    except OSError as error:
        raise failure(f"{place} cannot be written: {error.strerror or error}.") from None
    finally:
        if old.exists() and not place.exists():
            old.rename(place)
        for left in (draft, old):
            with suppress(OSError):
                shutil.rmtree(left) if left.is_dir() else left.unlink()
    if place.suffix.lower() not in NO_RECORDINGS and _is_named(place, _inputs(fits)):
        log.warning("%s lies among the input's recordings, and may now be taken for one. Move it.", place)


def check_place(path: str | os.PathLike[str], fits: Sequence[Fitted], *, overwrite: bool, data: bool) -> Path:
    """Where `drafting` would write. Raises if it may not."""
    if not (place := local_path(os.fspath(path))):
        raise WorkflowError(f"{redact(path)}: this is written to a file system, and not by URL.")
    if place.exists() and place.suffix.lower() != Path(path).suffix.lower():
        raise WorkflowError(f"{path} is a link to {place}, another kind of file. Choose another name.")
    _check(place, fits, overwrite, data)
    return place


def _check(place: Path, fits: Sequence[Fitted], overwrite: bool, data: bool) -> None:
    def refusal(cause: str) -> WorkflowError:
        return WorkflowError(f"{place} {cause}. Choose another name.")

    for parent in place.parents:
        if any((parent / name).exists() for name in (LEDGER, "zarr.json", ".zgroup", ".zarray")):
            raise refusal(f"is inside the store {parent}")
    if not place.exists():
        return
    signed, inputs = _is_signed(place), _inputs(fits)
    if (data or not signed) and (_is_named(place, inputs) or _is_linked(place, inputs)):
        raise refusal("is the input, or lies among its recordings, so it is never overwritten")
    opened = filter(None, (fitted.ds.encoding.get("source") for fitted in fits))
    if (
        (place / LEDGER).exists()
        or (place.is_file() and Published.find(place))
        or any((its := local_path(str(name))) and same_file(its, place) for name in opened)
    ):
        raise refusal("is a result of chirpflow, which only its own run may overwrite")
    if not place.is_file() and not signed:
        raise refusal("exists, and is no file or store that this command wrote, so it is never overwritten")
    if not overwrite and (data or not signed):
        raise WorkflowError(
            f"{place} exists. Choose another name, or replace it with --overwrite "
            "(in Python, `overwrite=True`)."
        )


def _inputs(fits: Sequence[Fitted]) -> list[Path]:
    """The local paths and patterns of the inputs. A fit in Python knows them only by its reader's word."""
    named = [path for fitted in fits for path in fitted.provenance.inputs]
    for fitted in fits:
        if (signal := fitted.ds.variables.get("signal")) is not None:
            named += signal.encoding.get("files", [])
    return list(filter(None, map(local_path, dict.fromkeys(named))))


def _is_named(place: Path, inputs: Sequence[Path]) -> bool:
    """Whether an input takes in that file, or would if it were there."""
    return any(
        named == parent or fnmatch(str(parent), str(named)) or same_file(named, parent)
        for named in inputs
        for parent in (place, *place.parents)
    )


def _is_linked(place: Path, inputs: Sequence[Path]) -> bool:
    """Whether an input's folder or pattern comes to that file by a link."""
    for named in inputs:
        with suppress(InputError):  # the input is gone
            if any(same_file(Path(each.path), place) for each in list_recordings(named, None).recordings):
                return True
    return False


def _is_signed(place: Path) -> bool:
    with suppress(OSError):
        file = place / "zarr.json" if place.is_dir() else place
        if file.is_file():
            with file.open("rb") as opened:
                head = opened.read(_SIGNED_BYTES)
                opened.seek(max(0, file.stat().st_size - _SIGNED_BYTES))
                return SIGNATURE.encode() in head + opened.read()
    return False
