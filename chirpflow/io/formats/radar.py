"""Ground-penetrating radar: GSSI's DZT, Sensors & Software's DT1, MALA's RD3 and RD7, and ImpulseRadar."""

import math
import re
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.axis import Spacing
from chirpflow.core.lazy import lazy_label
from chirpflow.io.contents import Contents, Request, sampled
from chirpflow.io.formats.binary import Rows, text_of, unpack, view
from chirpflow.io.location import Location

_LONGEST_SIDECAR = 2**20  # bytes; real ones have about a thousand
_POSITION = {"long_name": "distance along the profile", "units": "m"}

# DZT has a header for each channel, and then scans in which the channels take turns.
_DZT_HEADER_BYTES = 1024
_DZT_FIELDS = {
    "tag": (0, "u1"),
    "offset": (2, "u2"),
    "samples": (4, "u2"),
    "bits": (6, "u2"),
    "scans_per_metre": (14, "f4"),
    "range": (26, "f4"),
    "channels": (52, "u2"),
    "antenna": (98, "S14"),
}
_DZT_TYPES = {8: "u1", 16: "<u2", 32: "<i4"}
_MOST_CHANNELS = 8
_HOUSEKEEPING = 2  # the samples at the start of a scan that hold a counter and a mark

# DT1 has a header for each trace, and the survey's is the .HD file.
_DT1_HEADER_BYTES = 128
_DT1_FIELDS = {"number": (0, "f4"), "position": (4, "f4"), "samples": (8, "f4"), "width": (20, "f4")}
_DT1_TYPES = {2: "<i2", 4: "<f4"}
_METRES = {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "ft": 0.3048, "feet": 0.3048, "in": 0.0254}


def is_dzt(location: Location, head: bytes) -> bool:
    """Whether the first fields make sense. The tag varies too much to serve as a signature."""
    first = unpack(head, _DZT_FIELDS, "<")
    is_sized = first["offset"] > 0 and first["samples"] > 0 and first["bits"] in _DZT_TYPES
    return is_sized and first["tag"] in (0, 0xFF) and first["channels"] <= _MOST_CHANNELS


def read_dzt(location: Location, request: Request) -> Contents:
    """`signal` along (trace, time), or along (channel, trace, time) if there are several."""
    head = location.read(0, _DZT_HEADER_BYTES * _MOST_CHANNELS)
    first = unpack(head, _DZT_FIELDS, "<")
    offset, samples, channels = first["offset"], first["samples"], max(1, first["channels"])
    start = _DZT_HEADER_BYTES * (offset if offset < _DZT_HEADER_BYTES else channels)
    if samples <= _HOUSEKEEPING or start < _DZT_HEADER_BYTES * channels:
        raise location.error(f"damaged: its DZT header lists {channels} channels of {samples} samples.")
    notes = ["Samples 0 and 1 of each trace hold a counter and a mark, and are set to 0."]
    rows, faults = _rows_of(location, start, channels * samples * first["bits"] // 8, None, notes)
    headers = [unpack(head[i * _DZT_HEADER_BYTES :], _DZT_FIELDS, "<") for i in range(channels)]
    ranges = [_as_typed(each["range"] or first["range"]) for each in headers]  # a later one may be blank
    if not request.sample_interval and not all(1e-3 < value < 1e12 for value in ranges):
        raise location.error(
            f"its header gives a range of {min(ranges):g} ns. Set `sample_interval`, in seconds."
        )
    intervals = [request.sample_interval or value * 1e-9 / samples for value in ranges]

    scans = _Scans(rows, headers, list(range(channels)))
    if len(set(intervals)) == 1:
        return replace(scans.contents(intervals[0]), notes=notes, faults=faults)
    parts = [replace(scans, wanted=[i]).contents(intervals[i]) for i in range(channels)]
    return Contents({}, notes=notes, faults=faults, parts=parts)


def _as_typed(value: float) -> float:
    """As the operator typed it: 0.1, and not the nearest float32."""
    return float(str(np.float32(value)))


@dataclass(frozen=True)
class _Scans:
    rows: Rows
    headers: list[dict[str, Any]]  # of every channel
    wanted: list[int]  # of the channels

    def contents(self, interval: float) -> Contents:
        first, traces, several = self.headers[0], {"trace": self.rows.count}, len(self.wanted) > 1
        labels = {"mark": lazy_label(self._marks, traces, "i8", {"long_name": "mark word"})}
        if 0 < (density := _as_typed(first["scans_per_metre"])) < math.inf:
            labels["position"] = _even_positions(0.0, 1 / density, self.rows.count)
        if len(self.headers) > 1:
            labels["channel"] = xr.Variable("channel", self.wanted)[slice(None) if several else 0]
        sizes = {**({"channel": len(self.wanted)} if several else {}), **traces, "time": first["samples"]}
        variables = sampled(self._samples, sizes, "f8" if first["bits"] == 32 else "f4", interval, labels)
        names = (text_of(self.headers[i]["antenna"]) for i in self.wanted)
        return Contents(variables, {"antenna": ", ".join(filter(None, names))})

    def _stored(self, scans: np.ndarray, start: int, stop: int) -> np.ndarray:
        """(scan, wanted channel, sample)."""
        kind, shape = _DZT_TYPES[self.headers[0]["bits"]], (-1, len(self.headers), self.headers[0]["samples"])
        return self.rows.read(
            scans, lambda rows, _: rows.view(kind).reshape(shape)[:, self.wanted, start:stop]
        )

    def _samples(self, numbers: np.ndarray, start: int, stop: int) -> np.ndarray:
        channels, scans = np.divmod(numbers, self.rows.count)
        scans, back = np.unique(scans, return_inverse=True)
        raw = self._stored(scans, start, stop)[back, channels]
        # Unsigned samples swing about the middle of their range.
        values = raw.astype("f8") if raw.dtype.kind == "i" else raw.astype("f4") - 2 ** (8 * raw.itemsize - 1)
        values[:, : max(_HOUSEKEEPING - start, 0)] = 0
        return values

    def _marks(self, scans: np.ndarray) -> np.ndarray:
        return self._stored(scans, 1, 2)[:, 0, 0]


def is_dt1(location: Location, head: bytes) -> bool:
    """Whether the file starts with a trace's header, or has a .HD file beside it."""
    first = unpack(head, _DT1_FIELDS, "<")
    is_sized = first["width"] in _DT1_TYPES and first["samples"] >= 8 and first["samples"] % 1 == 0
    is_header = len(head) >= _DT1_HEADER_BYTES and first["number"] == 1 and is_sized
    return is_header or beside(location, "hd") is not None


def read_dt1(location: Location, request: Request) -> Contents:
    """`signal` along (trace, time), with each trace's `position`."""
    header = _Sidecar.of(location, "DT1", "HD", "=")
    samples, listed = int(header.positive("NUMBER OF PTS/TRC", whole=True)), header.number("NUMBER OF TRACES")
    interval = request.sample_interval or (
        header.positive("TOTAL TIME WINDOW", "Set `sample_interval`.") * 1e-9 / samples
    )
    first = unpack(location.read(0, _DT1_HEADER_BYTES), _DT1_FIELDS, "<")
    stated, width = first["samples"], first["width"]
    if stated not in (0, samples):
        raise location.error(f"its first trace has {stated:g} samples, and {header.location} says {samples}.")
    if width not in _DT1_TYPES:  # older instruments leave it out
        width = 4 if location.info()["size"] == (listed or 0) * (_DT1_HEADER_BYTES + 4 * samples) else 2
    notes: list[str] = []
    rows, faults = _rows_of(location, 0, _DT1_HEADER_BYTES + int(width) * samples, listed, notes)
    read = partial(_dt1_samples, rows, stated, _DT1_TYPES[int(width)])
    read(np.unique([min(1, rows.count - 1), rows.count - 1]), 0, 1)

    unit = header.values.get("POSITION UNITS", "m")
    scale, sizes = _METRES.get(unit.lower()), {"trace": rows.count}
    attrs = {**_POSITION, "units": "m" if scale else unit}
    labels = {"position": lazy_label(partial(_dt1_positions, rows, scale or 1), sizes, "f8", attrs)}
    return header.contents(sampled(read, {**sizes, "time": samples}, "f4", interval, labels), notes, faults)


def _dt1_samples(
    traces: Rows, stated: float, kind: str, numbers: np.ndarray, start: int, stop: int
) -> np.ndarray:
    def pick(rows: np.ndarray, _: np.ndarray) -> np.ndarray:
        if np.any(view(rows, _DT1_FIELDS, "<")["samples"] != stated):
            raise traces.location.error("damaged: its traces' headers disagree on the number of samples.")
        return rows[:, _DT1_HEADER_BYTES:].view(kind)[:, start:stop]

    return traces.read(numbers, pick)


def _dt1_positions(traces: Rows, scale: float, numbers: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return (
            traces.read(numbers, lambda rows, _: view(rows, _DT1_FIELDS, "<")["position"]).astype(float)
            * scale
        )


def is_rd3(location: Location, head: bytes) -> bool:
    """Whether a .rad file is beside it. The file holds bare samples, so nothing in it shows the format."""
    return location.name.lower().endswith((".rd3", ".rd7")) or beside(location, "rad") is not None


def read_rd3(location: Location, request: Request) -> Contents:
    """`signal` along (trace, time), with `position` if a wheel triggered the traces."""
    header = _Sidecar.of(location, "MALA", "rad", ":")
    name, samples = location.name.lower(), header.positive("SAMPLES", whole=True)
    is_wide = name.endswith(".rd7") or (
        not name.endswith(".rd3")
        and location.info()["size"] == 4 * samples * (header.number("LAST TRACE") or 0)
    )
    return _bare_profile(location, request, header, 4 if is_wide else 2)


def is_iprb(location: Location, head: bytes) -> bool:
    """Whether an .iprh file is beside it. As in RD3, the file holds bare samples."""
    return location.name.lower().endswith(".iprb") or beside(location, "iprh") is not None


def read_iprb(location: Location, request: Request) -> Contents:
    """As RD3, but the header gives the bits of a sample."""
    header = _Sidecar.of(location, "ImpulseRadar", "iprh", ":")
    if (bits := header.positive("DATA VERSION")) not in (16, 32):
        raise header.location.error(f"DATA VERSION should be 16 or 32, and is {bits:g}.")
    return _bare_profile(location, request, header, int(bits) // 8)


def _bare_profile(location: Location, request: Request, header: "_Sidecar", width: int) -> Contents:
    samples, listed = int(header.positive("SAMPLES", whole=True)), header.number("LAST TRACE")
    interval = request.sample_interval or 1e-6 / header.positive("FREQUENCY", "Set `sample_interval`.")
    notes: list[str] = []
    rows, faults = _rows_of(location, 0, samples * width, listed, notes)
    window, spanned = header.number("TIMEWINDOW"), samples * interval * 1e9
    if window and not request.sample_interval and not math.isclose(window, spanned, rel_tol=0.02):
        notes.append(
            f"TIMEWINDOW is {window:g} ns, but SAMPLES and FREQUENCY, which are used, give {spanned:g} ns."
        )
    labels = {}
    is_timed = header.values.get("TRIG SOURCE", "").lower() in ("time", "manual")
    if not is_timed and (
        step := header.number("DISTANCE INTERVAL") or header.number("USER DISTANCE INTERVAL")
    ):
        labels["position"] = _even_positions(header.number("START POSITION") or 0.0, step, rows.count)
    read, sizes = partial(_rd3_samples, rows, f"<i{width}"), {"trace": rows.count, "time": samples}
    return header.contents(sampled(read, sizes, f"f{2 * width}", interval, labels), notes, faults)


def _rd3_samples(traces: Rows, kind: str, numbers: np.ndarray, start: int, stop: int) -> np.ndarray:
    return traces.read(numbers, lambda rows, _: rows.view(kind)[:, start:stop])


def _rows_of(
    location: Location, start: int, size: int, listed: float | None, notes: list[str]
) -> tuple[Rows, list[str]]:
    """The whole traces of a file, and any fault. `listed` is how many its header says there are."""
    count, over = divmod(location.info()["size"] - start, size)
    sizes = (
        f"truncated, or its header is wrong: a trace takes {size:,} bytes, and after {max(count, 0):,} "
        f"of them there are {over if count >= 0 else 0:,}."
    )
    if count < 1 or (over and listed and listed <= count):
        raise location.error(sizes)
    if listed and listed < count:
        notes.append(f"Its header lists {listed:,.0f} traces, and it holds {count:,}. All are read.")
    faults = [sizes] if over else []
    if listed and listed > count:
        faults = [f"truncated: its header lists {listed:,.0f} traces, and it holds {count:,}."]
    return Rows(location, start, size, count), faults


def _even_positions(start: float, step: float, count: int) -> xr.Variable:
    return lazy_label(Spacing(np.asarray(start), step).times, {"trace": count}, "f8", _POSITION)


def beside(location: Location, suffix: str) -> Location | None:
    """The file of the same name with `suffix`, in any case."""
    stem = location.name.removesuffix(PurePosixPath(location.name).suffix)
    for letters in product(*((letter.lower(), letter.upper()) for letter in suffix)):
        other = location.sibling(f"{stem}.{''.join(letters)}")
        if other.name != location.name and other.is_file():
            return other
    return None


@dataclass(frozen=True)
class _Sidecar:
    """The header beside a profile: lines of KEY and value, in any order."""

    location: Location
    text: str
    values: dict[str, str]

    @classmethod
    def of(cls, profile: Location, format: str, suffix: str, separator: str) -> "_Sidecar":
        if (location := beside(profile, suffix)) is None:
            raise profile.error(
                f"this {format} profile needs its header, a .{suffix} file of the same name, beside it."
            )
        raw = location.read(0, _LONGEST_SIDECAR)
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
        lines = [line.strip() for line in re.split(r"[\r\n\0]+", text)]
        pairs = (line.partition(separator) for line in lines if separator in line)
        values = {" ".join(key.upper().split()): value.strip() for key, _, value in pairs}
        return cls(location, "\n".join(lines).strip(), values)

    def number(self, key: str) -> float | None:
        """The value, if it is there and is a finite number."""
        try:
            value = float(self.values.get(key, "").replace(",", "."))
        except ValueError:
            return None
        return value if math.isfinite(value) else None

    def positive(self, key: str, remedy: str = "", *, whole: bool = False) -> float:
        """A value that must be there."""
        value = self.number(key)
        if value is None or not 1e-9 < value < 1e12 or (whole and value % 1):
            found = repr(self.values[key][:40]) if key in self.values else "missing"
            raise self.location.error(f"{key} should be a positive number, and is {found}. {remedy}".strip())
        return value

    def contents(self, variables: dict[str, xr.Variable], notes: list[str], faults: list[str]) -> Contents:
        attrs = {"radar_header": self.text}
        return Contents(variables, attrs, notes=notes, faults=faults, sidecars=[self.location.path])
