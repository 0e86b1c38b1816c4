"""What a store remembers of its run: the manifest, a record for each finished partition, and a summary.

Every later version reads these. A field that is added needs a default that is true of the stores without it.
"""

import os
import platform
from functools import cache
from importlib.metadata import version
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

import chirpflow
from chirpflow.config.plan import Plan
from chirpflow.core.layout import Layout
from chirpflow.engine.source import Source
from chirpflow.io.location import local_path

FORMAT = 1
LEDGER = "_chirpflow"
Kind = Literal["run", "ingest"]
KINDS: tuple[Kind, ...] = ("run", "ingest")

# The first three do the arithmetic.
_LIBRARIES = ("numpy", "scipy", "numba", "xarray", "zarr", "dask")
ARITHMETIC = _LIBRARIES[:3]
# Keys of `input` that are judged by what they lead to, so that they may be spelt otherwise on resuming.
_SEEN_IN_THE_INPUT = {"path", "example", "variable", "dim", "sample_interval"}

# These become paths that are removed, so a damaged manifest must not lead out of the store.
NAME = r"^\.*[^./\\][^/\\]*$"
_Name = Annotated[str, Field(pattern=NAME)]


def _having(*keys: str) -> AfterValidator:
    def check(found: dict[str, Any]) -> dict[str, Any]:
        if not found.keys() >= set(keys):
            raise ValueError(f"should have {', '.join(keys)}")
        return found

    return AfterValidator(check)


class _Stored(BaseModel):
    model_config = ConfigDict(frozen=True, extra="ignore")


class Part(_Stored):
    dims: tuple[str, ...]
    dtype: str
    ragged: bool = False  # stored a trace at a time, without the padding


class Manifest(_Stored):
    """Fixed when the store is made. A store that is overwritten gets a new one, with a new `id`."""

    format: int = FORMAT
    kind: Kind
    id: _Name
    created: str
    versions: Annotated[dict[str, str], _having("chirpflow", *ARITHMETIC)]
    workflow: Annotated[dict[str, Any], _having("input", "steps", "output")]
    input: Annotated[
        dict[str, Any], _having("path", "relative", "variable", "sizes", "dtype", "checksums", "attributes")
    ]
    layout: Layout
    whole: dict[_Name, str]  # the checksum of each variable that is written once
    parts: dict[_Name, Part]
    in_place: bool
    zarr_format: Literal[2, 3]
    replaces: str | None  # the id of the netCDF file that this run may replace
    stale: list[_Name]  # variables of the overwritten run, which may still be there

    @property
    def variables(self) -> list[str]:
        return [*self.whole, *self.parts]


class Receipt(_Stored):
    """A finished partition."""

    input: dict[str, str]
    stamp: str | None
    output: dict[str, str]
    statuses: dict[int, int]
    chirps: int
    seconds: float
    lengths: list[int] = []  # of the traces of a ragged part


class Summary(_Stored):
    """A finished run."""

    traces: int
    chirps: int
    median_snr: float | None
    statuses: dict[str, int]
    cpu_seconds: float
    fingerprint: str


@cache
def _library_versions() -> dict[str, str]:
    """Looked up once, as each is a search of the path."""
    return {name: version(name) for name in _LIBRARIES}


def versions() -> dict[str, str]:
    return {
        "chirpflow": chirpflow.__version__,
        **_library_versions(),
        "python": platform.python_version(),
        "machine": f"{platform.system()} {platform.machine()}",
    }


def describe_input(source: Source, output: str) -> dict[str, Any]:
    """The path relative to the output lets a project's folder be moved or copied."""
    place = local_path(output)
    relative = os.path.relpath(source.local, place) if source.local and place else None
    is_folder = source.name not in source.recordings and len(source.recordings) > 1
    return {
        "path": str(source.local or source.name),
        "relative": relative,
        "folder": is_folder,
        **source.describe(),
    }


def differences(manifest: Manifest, plan: Plan, source: Source, output: str) -> list[str]:
    """What would make this run's results unlike those in the store. Samples are not looked at here."""
    before, after = manifest.workflow, plan.to_dict()
    found = _changed("the chirpflow version", manifest.versions["chirpflow"], chirpflow.__version__)
    old, new = ([next(iter(step.items())) for step in workflow["steps"]] for workflow in (before, after))
    if renamed := _changed("the list of steps", [name for name, _ in old], [name for name, _ in new]):
        found += renamed
    else:
        for (name, was), (_, given) in zip(old, new, strict=True):
            for option in {**was, **given}:
                found += _changed(f"the step option {name}.{option}", was.get(option), given.get(option))
    for key in [key for key in after["input"] if key not in _SEEN_IN_THE_INPUT]:
        found += _changed(f"input.{key}", before["input"].get(key), after["input"].get(key))
    found += _changed("output.keep", *(sorted(workflow["output"]["keep"]) for workflow in (before, after)))

    was, given = manifest.input, describe_input(source, output)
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
