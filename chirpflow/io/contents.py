"""What a format's reader is asked for, and what it hands back, still unread."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from chirpflow.core.axis import regular_axis
from chirpflow.core.lazy import ReadRows, lazy_rows
from chirpflow.core.quantities import is_number
from chirpflow.errors import InputError
from chirpflow.io.location import Location

CLOCK_NAMES = ("time", "times", "t", "twt", "twtt")
LEDGER = "_chirpflow/"  # the group in which a run keeps its ledger
INGESTED = f"{LEDGER}ingest/manifest.json"  # in a store that `ingest` made


@dataclass(frozen=True)
class Request:
    """What the user said about how to read the files."""

    variable: str | None = None
    dim: str | None = None
    sample_interval: float | None = None
    header_bytes: Mapping[str, int] | None = None
    iq: bool | None = None
    sample_type: str | None = None
    carrier_frequency: float | None = None
    join: bool = False

    def __post_init__(self) -> None:
        if (interval := self.sample_interval) is not None:
            if not (is_number(interval) and interval > 0):
                raise InputError(f"sample_interval must be a positive number of seconds, not {interval!r}.")
            object.__setattr__(self, "sample_interval", float(interval))
        if not (self.carrier_frequency is None or is_number(self.carrier_frequency)):
            raise InputError(f"carrier_frequency must be a number of Hz, not {self.carrier_frequency!r}.")
        if not isinstance(self.iq, bool | None):
            raise InputError(f"iq must be true or false, not {self.iq!r}.")


@dataclass(frozen=True, eq=False, slots=True)
class Block:
    """Traces of one file that share an even axis: the unit of an archive."""

    location: Location
    traces: int
    samples: int
    start: Any  # a datetime64[ns], or a float64 in `unit`
    interval: float
    dtype: np.dtype
    read: ReadRows  # given rising numbers
    labels: Mapping[str, Any]  # each one value, or a Variable with one for each trace
    unit: str = "s"
    delays: Callable[[np.ndarray], np.ndarray] | None = None  # of these traces' own starts behind `start`

    def time_of(self, sample: float) -> Any:
        if isinstance(self.start, np.datetime64):
            return self.start + np.timedelta64(round(sample * self.interval * 1e9), "ns")
        return self.start + sample * self.interval


@dataclass(frozen=True)
class Contents:
    """A file's variables as stored, before CF decoding. `coordinates` attributes mark the coordinates."""

    variables: dict[str, xr.Variable]
    attrs: dict[str, Any] = field(default_factory=dict)
    elsewhere: Sequence[str] = ()  # what the file holds in other groups, for error messages
    group: str = ""  # the group that `variables` come from
    notes: Sequence[str] = ()  # what the reader left out or decided
    faults: Sequence[str] = ()  # what is lost of a cut or corrupt file, whose sound part this is
    sidecars: Sequence[str] = ()  # the other files that it read
    parts: "Sequence[Contents | Block] | None" = None  # in place of `variables`, if they share no axis
    states_rate: bool = False  # whether a number such as `fs` gives the rate of real samples too


def sampled(
    read: ReadRows,
    sizes: Mapping[str, int],
    dtype: DTypeLike,
    interval: float,
    labels: Mapping[str, xr.Variable],
    start: float = 0.0,
) -> dict[str, xr.Variable]:
    """The variables of a format that holds one array, whose samples are `interval` seconds apart."""
    signal = lazy_rows(read, sizes, dtype)
    signal.attrs["coordinates"] = " ".join(labels)
    time = regular_axis(np.float64(start), interval, sizes["time"], {"units": "s"})
    return {**labels, "time": time, "signal": signal}


def source_encoding(source: object, dims: Mapping[Any, Any], **known: Any) -> dict[str, Any]:
    """The encoding by which `signal` says where it came from. `dims` gives the file's name for each."""
    usual = {"source_variable": "signal", "source_dim": "time", "preferred_chunks": {}}
    return {"source": str(source), "source_dims": dict(dims), **usual, **known}


def dims_along(count: int, axis: int, dim: str | None) -> list[str]:
    """Names for that many dims that have none, of which `axis` is time. `dim` is the user's name for it."""
    dims = [f"dim_{each}" for each in range(count)]
    if dim in (None, "time", *dims):
        if count == 2:
            dims[1 - axis] = "trace"
        dims[axis] = dim or "time"
    return dims


def unnamed_dims(shape: Sequence[int], request: Request) -> tuple[list[str], list[str]]:
    """The names, and any note. Time is last but for I and Q, unless `dim` is another of dim_0, dim_1, ..."""
    if not shape:
        return [], []
    named, dim = [f"dim_{axis}" for axis in range(len(shape))], request.dim
    last = len(shape) - 1 - bool(request.iq and len(shape) > 1 and shape[-1] == 2)
    dims, notes = dims_along(len(shape), named.index(dim) if dim in named else last, dim), []
    if dim is None and shape[last] < max(shape):
        notes.append(
            f"The array's shape is {tuple(shape)}, and its last axis"
            f"{' before I and Q' * (last < len(shape) - 1)} is taken as time. "
            f"If that is wrong, set `dim`, such as `dim: dim_{list(shape).index(max(shape))}`."
        )
    return dims, notes


def bundle_dims(
    shapes: Mapping[str, Sequence[int]], request: Request
) -> tuple[dict[str, list[str]], list[str]]:
    """The dims of arrays that are stored side by side, and the notes on those that may be the signal."""
    wanted = (request.variable or "signal").rpartition("/")[2]
    dims, notes = {}, []
    for name, shape in shapes.items():
        if len(shape) == 1 and name.lower() in CLOCK_NAMES and name != wanted:
            dims[name] = [request.dim or "time"]
            continue
        dims[name], doubts = unnamed_dims(shape, request)
        if name == wanted or (request.variable is None and wanted not in shapes):
            notes += doubts
    return dims, notes
