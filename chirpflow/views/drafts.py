"""Writing a view so that it appears whole or not at all, and costs nobody a recording or a result."""

import logging
import os
import shutil
import uuid
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from chirpflow.errors import RunError, WorkflowError
from chirpflow.redaction import redact
from chirpflow.views.result.fitted import Fitted
from chirpflow.workflow.folder import local_path
from chirpflow.workflow.manifest import LEDGER
from chirpflow.workflow.netcdf import Published

log = logging.getLogger(__name__)

# Pictures, reports and reconstructed stores carry this in their metadata.
SIGNATURE = "made by chirpflow from its chirps"
_SIGNED_BYTES = 2**16


def suffix_of(path: str | os.PathLike[str], known: Collection[str]) -> str:
    """The ending that says which format to write."""
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise WorkflowError(f"{redact(path)}: the name must end in one of {', '.join(known)}.")
    return suffix


@contextmanager
def drafting(
    path: str | os.PathLike[str], fits: Sequence[Fitted], *, overwrite: bool, data: bool
) -> Iterator[Path]:
    """Yields a new path to write a file or a folder to. At the end of the block it takes the place of `path`.

    What is there is replaced only with `overwrite`, or if it is no `data` but a picture or a report of ours.
    """
    if not (place := local_path(os.fspath(path))):
        raise WorkflowError(f"{redact(path)}: this is written to a file system, and not by URL.")
    _check(place, fits, overwrite, data)
    token = uuid.uuid4().hex[:8]
    draft, old = (place.with_name(f".{place.name[:200]}.{token}.{end}") for end in ("partial", "old"))
    try:
        place.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()  # now, and not after the work
        draft.unlink()
        yield draft
        _check(place, fits, overwrite, data)
        if place.exists() and (place.is_dir() or draft.is_dir()):
            place.rename(old)
        draft.replace(place)
    except OSError as error:
        raise RunError(f"{place} cannot be written: {error.strerror or error}.") from None
    finally:
        if old.exists() and not place.exists():
            old.rename(place)
        for left in (draft, old):
            with suppress(OSError):
                shutil.rmtree(left) if left.is_dir() else left.unlink()
    if data and any(fitted.provenance.reads(place) for fitted in fits):
        log.warning("%s lies among the input's recordings, and may now be taken for one. Move it.", place)


def _check(place: Path, fits: Sequence[Fitted], overwrite: bool, data: bool) -> None:
    def refusal(cause: str) -> WorkflowError:
        return WorkflowError(f"{place} {cause}. Choose another name.")

    for parent in place.parents:
        if any((parent / name).exists() for name in (LEDGER, "zarr.json", ".zgroup")):
            raise refusal(f"is inside the store {parent}")
    if not place.exists():
        return
    signed = _is_signed(place)
    if any(fitted.provenance.reads(place) for fitted in fits) and (data or not signed):
        raise refusal("is the input, or lies among its recordings, so it is never overwritten")
    opened = filter(None, (fitted.ds.encoding.get("source") for fitted in fits))
    if (
        (place / LEDGER).exists()
        or (place.is_file() and Published.find(place))
        or any((its := local_path(str(name))) and its.exists() and its.samefile(place) for name in opened)
    ):
        raise refusal("is a result of chirpflow, which only its own run may overwrite")
    if not place.is_file() and not signed:
        raise refusal("exists, and is no file or store that this command wrote, so it is never overwritten")
    if not overwrite and (data or not signed):
        raise WorkflowError(f"{place} exists. Choose another name, or replace it with --overwrite.")


def _is_signed(place: Path) -> bool:
    with suppress(OSError):
        file = place / "zarr.json" if place.is_dir() else place
        if file.is_file():
            with file.open("rb") as opened:
                head = opened.read(_SIGNED_BYTES)
                opened.seek(max(0, file.stat().st_size - _SIGNED_BYTES))
                return SIGNATURE.encode() in head + opened.read()
    return False
