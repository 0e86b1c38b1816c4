"""What has changed since a store was begun: the workflow, the input's form, or its samples."""

import logging
import math
import os
from collections.abc import Collection
from typing import Any

import chirpflow
from chirpflow.config.sections import InputSection
from chirpflow.core.layout import spread
from chirpflow.engine.source import Source
from chirpflow.errors import InputError
from chirpflow.io.faults import condensed
from chirpflow.io.location import local_path
from chirpflow.io.salvage import watching
from chirpflow.messages import counted
from chirpflow.store.manifest import Manifest
from chirpflow.store.output import Result
from chirpflow.store.zarr import Store

log = logging.getLogger(__name__)

# How much input is read again even when its files look untouched: a few seconds' worth.
_SAMPLE_BYTES = 256 * 2**20
_SAMPLE_CHUNKS = 5000
_MOST_FILES = 5  # that a refusal names
# Keys of `input` that are judged by what they lead to, so that they may be spelt otherwise on resuming.
_SEEN_IN_THE_INPUT = {"path", "example", "variable", "dim", "sample_interval", "strict"}


def changed_input(
    result: Result, source: Source, stamp: str | None, among: Collection[int], *, sample: bool
) -> str | None:
    """Name a finished partition whose input is no longer what was fitted, if one is found.

    Those `among` that were read under another `stamp` are read again, and so is a `sample` of all. One
    that met a damaged file, which has been mended since, is left to be done again.
    """
    layout = result.manifest.layout
    suspects = [
        index for index in sorted(among) if stamp and (r := result.receipt(index)) and r.stamp != stamp
    ]
    if suspects:
        if stamp != source.stamp:
            source.forget()
        log.info(
            "The input's files were touched: comparing %s with them.", counted(len(suspects), "partition")
        )
    if sample and (done := sorted(result.done())):
        shape = {"time": source.mean_samples, **dict(zip(layout.dims, layout.chunks, strict=True))}
        chunks = math.prod(math.ceil(size / source.chunks.get(dim, size)) for dim, size in shape.items())
        wanted = min(_SAMPLE_BYTES // source.partition_bytes(layout), _SAMPLE_CHUNKS // chunks)
        suspects = sorted({*suspects, *(done[place] for place in spread(len(done), max(wanted, 1)))})
    if sample and isinstance(result, Store):  # by URL, nothing else would show that they were mended
        suspects = sorted({*suspects, *(index for index in result.faulty() if index in among)})
    mended = []
    for index in suspects:
        if not (receipt := result.receipt(index)):
            continue
        try:
            with watching() as met:
                checksums = source.checksums(result.manifest.pieces(index))
        except InputError as error:
            if receipt.faults and source.plan.input.strict:  # it was done without `strict`
                raise
            log.warning(
                "%s is kept, but cannot be compared with the input. %s", layout.describe(index), error
            )
            continue
        # A later version may read more coordinates than were recorded.
        is_same = receipt.input.items() <= checksums.items()
        still = source.faults_met if source.surveyed else met
        if (
            receipt.faults
            and isinstance(result, Store)
            and not (is_same and receipt.faults.keys() <= still.keys())
        ):
            mended.append(index)
        elif not is_same:
            damaged = list(result.met())[:_MOST_FILES] if isinstance(result, Store) else []
            hint = f", perhaps by the mending of {', '.join(damaged)}" * bool(damaged)
            return f"the input's values have changed in {layout.describe(index)}{hint}"
        elif stamp and receipt.stamp != stamp and isinstance(result, Store) and not result.summary():
            with result.writing():
                result.write_receipt(index, receipt.model_copy(update={"stamp": stamp}))
    if mended and isinstance(result, Store):
        log.info("A damaged file has changed, so %s will be done again.", counted(len(mended), "partition"))
        with result.writing(alone=True):
            for index in mended:
                result.forget(index)
    return None


def changed_files(result: Result, source: Source) -> list[str]:
    """The bad files that have come or gone, which may be why an input is not what it was."""
    was, now = result.input_faults() if isinstance(result, Store) else result.faults(), source.faults
    said = [(name, f"it has been mended or removed. Before: {was[name]}") for name in was if name not in now]
    return condensed([*said, *((name, now[name]) for name in now if now[name] != was.get(name))], _MOST_FILES)


def describe_input(source: Source) -> dict[str, Any]:
    """The path relative to the output lets a project's folder be moved or copied."""
    place = local_path(source.plan.output.path)
    relative = os.path.relpath(source.local, place) if source.local and place else None
    is_folder = source.name not in source.recordings and bool(source.recordings)
    return {
        "path": str(source.local or source.name),
        "relative": relative,
        "folder": is_folder,
        **source.describe(),
    }


def differences(manifest: Manifest, source: Source) -> list[str]:
    """What would make this run's results unlike those in the store. Samples are not looked at here."""
    before, after = manifest.workflow, source.plan.to_dict()
    found = _changed("the chirpflow version", manifest.versions["chirpflow"], chirpflow.__version__)
    old, new = ([next(iter(step.items())) for step in workflow["steps"]] for workflow in (before, after))
    if renamed := _changed("the list of steps", [name for name, _ in old], [name for name, _ in new]):
        found += renamed
    else:
        for (name, was), (_, given) in zip(old, new, strict=True):
            for option in {**was, **given}:
                found += _changed(f"the step option {name}.{option}", was.get(option), given.get(option))
    for key in [key for key in after["input"] if key not in _SEEN_IN_THE_INPUT]:
        found += _changed(
            f"input.{key}",
            before["input"].get(key, InputSection.model_fields[key].default),
            after["input"].get(key),
        )
    found += _changed("output.keep", *(sorted(workflow["output"]["keep"]) for workflow in (before, after)))

    was, given = manifest.input, describe_input(source)
    if not (was["relative"] and was["relative"] == given["relative"]):
        found += _changed("the input", was["path"], given["path"])
    return found + input_differences(was, given)


def input_differences(was: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """What has changed between two of `Source.describe`."""
    found = [
        change
        for key, name in (("variable", "variable"), ("sizes", "shape"), ("dtype", "sample type"))
        for change in _changed(f"the input's {name}", was[key], now[key])
    ]
    return found or [
        "the input's signal has other dims or attributes"
        if name == "signal"
        else f"the input's coordinate {name} has changed"
        for name in {**was["checksums"], **now["checksums"]}
        if any(was[kind].get(name) != now[kind].get(name) for kind in ("checksums", "attributes"))
    ]


def _changed(what: str, was: Any, now: Any) -> list[str]:
    return [f"{what} was {was} and is now {now}"] if was != now else []
