"""What a format's reader hands back: variables that are read only when their values are asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.io.location import Location


@dataclass(frozen=True)
class Request:
    """What the user said about how to read the files."""

    variable: str | None = None
    dim: str | None = None
    sample_interval: float | None = None
    header_bytes: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Block:
    """Traces of one file that share an even axis: the unit of an archive."""

    location: Location
    traces: int
    samples: int
    start: Any  # a datetime64[ns], or a float64 in `unit`
    interval: float
    dtype: np.dtype
    read: Callable[[np.ndarray, slice], np.ndarray]  # given sorted rows and a range of samples
    labels: Mapping[str, Any]  # each one value, or a Variable along `trace`
    unit: str = "s"
    delays: xr.Variable | None = None  # of each trace's own start behind `start`

    def time_of(self, sample: int) -> Any:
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
    sidecars: Sequence[str] = ()  # the other files that it read
    parts: "Sequence[Contents | Block] | None" = None  # in place of `variables`, if they share no axis
