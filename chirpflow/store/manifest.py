"""What a store remembers of its run: the manifest, a receipt for each finished partition, and a summary.

Every later version reads these. A field that is added needs a default that is true of the stores without it.
"""

import platform
from functools import cache
from importlib.metadata import version
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

import chirpflow
from chirpflow.core.layout import Layout, Region, split
from chirpflow.io.formats.zarr import ZARR_NAME

FORMAT = 1
LEDGER = "_chirpflow"
Kind = Literal["run", "ingest"]
KINDS: tuple[Kind, ...] = ("run", "ingest")

# The first three do the arithmetic.
_LIBRARIES = ("numpy", "scipy", "numba", "xarray", "zarr", "dask")
ARITHMETIC = _LIBRARIES[:3]

_Name = Annotated[str, Field(pattern=ZARR_NAME)]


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
    piece: tuple[int, ...] | None = None  # the shape that a large partition is worked in, a part at a time
    whole: dict[_Name, str]  # the checksum of each variable that is written once
    parts: dict[_Name, Part]
    in_place: bool
    zarr_format: Literal[2, 3]
    replaces: str | None  # the id of the netCDF file that this run may replace
    stale: list[_Name]  # variables of the overwritten run, which may still be there

    @property
    def variables(self) -> list[str]:
        return [*self.whole, *self.parts]

    @property
    def noun(self) -> str:
        """What the fit is made of."""
        return "event" if "n_events" in self.parts else "chirp"

    @property
    def shared(self) -> str | None:
        """The dim along which the traces share their chirps. No partition cuts it."""
        return next((step["fit"].get("shared") for step in self.workflow["steps"] if "fit" in step), None)

    def pieces(self, index: int) -> list[Region]:
        """The parts of a partition that are worked, and saved, one at a time."""
        return split(self.layout.region(index), self.piece or self.layout.chunks)


class Receipt(_Stored):
    """A finished partition."""

    input: dict[str, str]
    stamp: str | None
    output: dict[str, str]
    statuses: dict[int, int]
    chirps: int
    seconds: float
    shared_chirps: int = 0  # each counted once, and not on each of its traces
    lengths: list[int] = []  # of the traces of a ragged part
    faults: dict[str, str] = {}  # the damage that reading its samples met, by file


class Summary(_Stored):
    """A finished run."""

    traces: int
    chirps: int
    median_snr: float | None
    statuses: dict[str, int]
    cpu_seconds: float
    fingerprint: str
    shared_chirps: int = 0
    faults: dict[str, str] = {}  # for each bad file, the cause and what became of it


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
