"""Bare samples, with their channels interleaved: raw files, and what SigMF and WAV files wrap."""

import re
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.errors import InputError
from chirpflow.io.contents import Contents, Request, sampled
from chirpflow.io.location import Location

_TYPE = re.compile(r"([cr])(?:([iu]8)(?:_[lb]e)?|(f32|f64|[iu]16|[iu]32)_([lb])e)")


@dataclass(frozen=True, eq=False)
class Frames:
    """A frame has one sample of each channel. They lie in runs, between which the file has other bytes."""

    location: Location
    size: int  # of a frame, in bytes
    places: np.ndarray  # each run's first byte
    edges: np.ndarray  # the number of each run's first frame, and the total

    @classmethod
    def of(cls, location: Location, size: int, runs: Any) -> "Frames":
        """`runs` has the first byte and the number of frames of each."""
        places, counts = np.array(runs, np.int64).T
        return cls(location, size, places, np.append(0, np.cumsum(counts)))

    @property
    def count(self) -> int:
        return int(self.edges[-1])

    def read(self, start: int, stop: int) -> bytes:
        """The bytes of these frames, in one request however many runs they lie in."""
        runs = np.arange(np.searchsorted(self.edges, start, "right") - 1, np.searchsorted(self.edges, stop))
        lows, highs = (
            self.places[runs] + (np.clip(edge, start, stop) - self.edges[runs]) * self.size
            for edge in (self.edges[runs], self.edges[runs + 1])
        )
        data = self.location.read_exactly(int(lows[0]), int(highs[-1] - lows[0]))
        return b"".join(data[low:high] for low, high in zip(lows - lows[0], highs - lows[0], strict=True))


@dataclass(frozen=True)
class SampleType:
    """`parts` is 2 for complex samples, and `stored` the type of each part."""

    stored: np.dtype
    parts: int

    @classmethod
    def of(cls, name: Any) -> "SampleType":
        """From SigMF's spelling."""
        if not (match := _TYPE.fullmatch(str(name))):
            raise InputError(
                f"{name!r} is no sample type. Write c for complex or r for real, and then i8 or u8, or one "
                "of i16, u16, i32, u32, f32 and f64 with _le or _be: cu8, ci16_le or rf32_be, for example."
            )
        kind, order = match[2] or match[3], ">" if match[4] == "b" else "<"
        return cls(np.dtype(f"{order}{kind[0]}{int(kind[1:]) // 8}"), 2 if match[1] == "c" else 1)

    @property
    def size(self) -> int:
        return self.parts * self.stored.itemsize

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.stored, np.complex64 if self.parts == 2 else np.float32)

    def read(self, frames: Frames, channels: np.ndarray, start: int, stop: int) -> np.ndarray:
        """(channel, sample). Unsigned samples swing about the middle of their range."""
        values = np.frombuffer(frames.read(start, stop), self.stored).astype(np.finfo(self.dtype).dtype)
        if self.stored.kind == "u":
            values -= np.iinfo(self.stored).max / 2
        return np.asarray(values.view(self.dtype).reshape(stop - start, -1).T[channels])

    def variables(
        self, frames: Frames, interval: float, labels: dict[str, xr.Variable], start: float = 0.0
    ) -> dict[str, xr.Variable]:
        """`signal` along time, or along (channel, time) if there are several."""
        sizes = {"time": frames.count}
        if (channels := frames.size // self.size) > 1:
            sizes = {"channel": channels, **sizes}
            labels = {**labels, "channel": xr.Variable("channel", np.arange(channels))}
        return sampled(partial(self.read, frames), sizes, self.dtype, interval, labels, start)


def whole_frames(location: Location, length: int, size: int, faults: list[str]) -> int:
    """How many whole frames of `size` bytes there are in `length` bytes."""
    fault = (
        f"truncated, or its sample type is wrong: it has {max(length, 0):,} bytes of samples, and "
        f"they come {size:,} bytes at a time."
    )
    if length < size:
        raise location.error(fault)
    if length % size:
        faults.append(fault)
    return length // size


def is_raw(location: Location, head: bytes) -> bool:
    """Never by its content: only `sample_type` says so."""
    return False


def read_raw(location: Location, request: Request) -> Contents:
    """One channel of `sample_type`, from the first byte to the last."""
    kind = SampleType.of(request.sample_type)
    if not request.sample_interval:
        raise location.error("a raw file states no rate. Set `sample_interval`, in seconds.")
    faults: list[str] = []
    count = whole_frames(location, location.info()["size"], kind.size, faults)
    frames = Frames.of(location, kind.size, [(0, count)])
    return Contents(kind.variables(frames, request.sample_interval, {}), faults=faults)
