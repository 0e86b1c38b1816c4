"""GSSI's DZT: a header of 1024 bytes for each channel, then scans in which the channels take turns."""

import math
import struct
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from chirpflow.core.lazy import Key, lazy_variable, positions
from chirpflow.core.spacing import regular_axis
from chirpflow.io.contents import Contents, Request
from chirpflow.io.formats.profiles import Rows, even_positions, rows_of
from chirpflow.io.location import Location

_HEADER_BYTES = 1024
# Places in a header, in bytes.
_SCANS_PER_METRE, _RANGE, _CHANNELS, _ANTENNA = 14, 26, 52, slice(98, 112)
_TYPES = {8: "u1", 16: "<u2", 32: "<i4"}
_MOST_CHANNELS = 8
_HOUSEKEEPING = 2  # the samples at the start of a scan that hold a counter and a mark


def is_dzt(location: Location, head: bytes) -> bool:
    """Whether the first fields make sense. The tag varies too much to serve as a signature."""
    if len(head) < _CHANNELS + 2:
        return False
    tag, offset, samples, bits = struct.unpack_from("<4H", head)
    channels = struct.unpack_from("<H", head, _CHANNELS)[0]
    return (
        tag & 0xFF in (0, 0xFF)
        and offset > 0
        and samples > 0
        and bits in _TYPES
        and channels <= _MOST_CHANNELS
    )


def read_dzt(location: Location, request: Request) -> Contents:
    """`signal` along (trace, time), or along (channel, trace, time) if there are several."""
    head = location.read(0, _HEADER_BYTES * _MOST_CHANNELS)
    _, offset, samples, bits = struct.unpack_from("<4H", head)
    channels = max(1, struct.unpack_from("<H", head, _CHANNELS)[0])
    start = _HEADER_BYTES * (offset if offset < _HEADER_BYTES else channels)
    if samples <= _HOUSEKEEPING or start < _HEADER_BYTES * channels:
        raise location.error(f"damaged: its DZT header lists {channels} channels of {samples} samples.")
    notes = ["Samples 0 and 1 of each trace hold a counter and a mark, and are set to 0."]
    rows = rows_of(location, start, channels * samples * bits // 8, None, notes)
    headers = [head[i * _HEADER_BYTES : (i + 1) * _HEADER_BYTES] for i in range(channels)]
    # A later channel's header may be blank.
    ranges = [_float(header, _RANGE) or _float(head, _RANGE) for header in headers]
    if not request.sample_interval and not all(1e-3 < value < 1e12 for value in ranges):
        raise location.error(
            f"its header gives a range of {min(ranges):g} ns. Set `sample_interval`, in seconds."
        )
    intervals = [request.sample_interval or value * 1e-9 / samples for value in ranges]

    scans = _Scans(rows, tuple(range(channels)), channels, samples, _TYPES[bits])
    if len(set(intervals)) == 1:
        return replace(_contents(scans, headers, intervals[0]), notes=notes)
    parts = [_contents(replace(scans, wanted=(i,)), headers, intervals[i]) for i in range(channels)]
    return Contents({}, notes=notes, parts=parts)


def _float(header: bytes, place: int) -> float:
    """As the operator typed it: 0.1, and not the nearest float32."""
    return float(str(np.frombuffer(header, "<f4", 1, place)[0]))


def _contents(scans: "_Scans", headers: list[bytes], interval: float) -> Contents:
    count, several = scans.rows.count, len(scans.wanted) > 1
    variables = {"mark": lazy_variable(["trace"], [count], "i8", scans.marks, {"long_name": "mark word"})}
    if 0 < (density := _float(headers[0], _SCANS_PER_METRE)) < math.inf:
        variables["position"] = even_positions(0.0, 1 / density, count)
    if scans.channels > 1:
        variables["channel"] = xr.Variable("channel", list(scans.wanted))[slice(None) if several else 0]
    labels = {"coordinates": " ".join(variables)}
    variables["time"] = regular_axis(np.float64(0), interval, scans.samples, {"units": "s"})
    sizes = {**({"channel": len(scans.wanted)} if several else {}), "trace": count, "time": scans.samples}
    dtype = "f8" if scans.stored == "<i4" else "f4"
    variables["signal"] = lazy_variable(list(sizes), list(sizes.values()), dtype, scans.read, labels)
    names = (
        headers[i][_ANTENNA].partition(b"\0")[0].decode("ascii", "replace").strip() for i in scans.wanted
    )
    return Contents(variables, {"antenna": ", ".join(filter(None, names))})


@dataclass(frozen=True)
class _Scans:
    rows: Rows
    wanted: tuple[int, ...]  # of the channels
    channels: int
    samples: int
    stored: str

    def _split(self, records: np.ndarray) -> np.ndarray:
        return records.view(self.stored).reshape(len(records), self.channels, self.samples)

    def read(self, key: Key) -> np.ndarray:
        channels = np.array(self.wanted)[key[0] if len(key) == 3 else slice(None)]
        raw = self.rows.read(key[-2], lambda records: self._split(records)[:, channels][..., key[-1]])
        # Unsigned samples swing about the middle of their range.
        values = raw.astype("f8") if raw.dtype.kind == "i" else raw.astype("f4") - 2 ** (8 * raw.itemsize - 1)
        values[..., positions(key[-1], self.samples) < _HOUSEKEEPING] = 0
        return values.swapaxes(0, 1) if len(key) == 3 else values[:, 0]

    def marks(self, key: Key) -> np.ndarray:
        return self.rows.read(key[0], lambda records: self._split(records)[:, self.wanted[0], 1])
