"""The other waveform formats that ObsPy knows. It reads a file whole, so only the last few are kept."""

import re
import struct
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from importlib.metadata import distribution
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from uuid import uuid4

import numpy as np

from chirpflow.io.contents import Block, Contents, Request
from chirpflow.io.formats.mseed import Codes
from chirpflow.io.formats.sac import snapped
from chirpflow.io.location import Location

_LOCK = threading.Lock()  # its C libraries keep their state in globals
# The first runs what the file says, even to test it. The others are ours.
_NEVER = ("PICKLE", "MSEED", "SAC", "SEGY", "SU", "WAV")
# How those formats begin that could pass for text or for SEG-Y. No other text is shown to ObsPy.
_MARKS = (
    rb"\x55\x3a\x01\0|\x3a\x55\0\x01",  # SEG-2
    rb"WID[12] |XW01|43981 |DELTA:|DATASET |Origin Time ",  # GSE, Seismic Handler, PDAS and K-NET
    # ObsPy ignores TSPAIR's column of times, so it is a table unless that starts as the header says.
    rb"TIMESERIES .*(SLIST|, ([\d:T.-]+)Z?, TSPAIR, (INT|FLOAT).*\s+\2)",
    rb"(.{60,77}\n){14}[ \d-]{40,51}\r?\n",  # SAC as text
    rb".{283}(.{4})?\r?(\n|\Z)",  # a CSS table
    rb"KP|P\0\0\0|\0\0\0(\0\0\0\0)?P",  # SEISAN
    rb"\0\0[\0-\xff]{2}[\0-\x99][\x01-\x12][\x01-\x31][\0-\x23][\0-\x59]{2}",  # WIN: a length and a date
)
_MARKED = re.compile(b"|".join(b"(?:%s)" % mark for mark in _MARKS))
_TESTED_BYTES = 2**24  # of a file that must be copied for ObsPy to test it
_PACKETED, _PACKET_BYTES = ("GCF", "REFTEK130"), 1024
_SHORTEST_RECORD = 128  # bytes, in miniSEED
_FOLDER_AND_FILE = slice(148, 246)  # in a line of a CSS table
_IDLE_WARNINGS = re.compile("Many companies|'DELAY' field")  # of every SEG-2 file, and of what is done here


@contextmanager
def using_obspy() -> Iterator[Any]:
    with _LOCK:
        # It warns of how it finds its plugins under Python 3.11.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            import obspy
        yield obspy


def is_marked_for_obspy(location: Location, head: bytes) -> bool:
    """Whether the file begins as one of ObsPy's formats does, and ObsPy agrees."""
    return bool(_MARKED.match(head)) and _kind(location) is not None


def is_for_obspy(location: Location, head: bytes) -> bool:
    """Whether ObsPy knows the file. Some of its tests are weak, so this one comes last."""
    return _kind(location) not in (None, "WIN")  # whose test is too weak without its mark


def read_with_obspy(location: Location, request: Request) -> Contents:
    return read_as(str(_kind(location)), location, request)


def read_as(kind: str, location: Location, request: Request) -> Contents:
    """Each trace of a file in ObsPy's format `kind`, in the order of the file."""
    file = _File(location, kind)
    traces, warned, is_cut = _loaded(file)
    is_scaled = any(trace.stats.calib != 1 for trace in traces)
    is_named = len({(trace.id, trace.stats.starttime.ns) for trace in traces}) == len(traces)
    blocks, notes = [], list(warned)
    faults = [f"truncated: it ends within a block or a trace of {kind}."] * is_cut
    for number, trace in enumerate(traces):
        stats, samples = trace.stats, len(trace.data)
        if samples < (listed := _listed(stats)):
            faults.append(f"truncated: trace {number} has {samples:,} of its {listed:,} samples.")
            samples -= 1  # in text, the last may have lost digits
        if trace.data.dtype.kind not in "iuf" or samples < 1 or not stats.delta > 0:
            notes.append(f"Trace {number} is left out: it has no real samples, or no rate.")
            continue
        labels = {name: stats[name] for name in Codes._fields}
        labels |= {} if is_named else {"trace_in_file": np.int64(number)}
        labels |= {"calibration": float(stats.calib)} if is_scaled else {}
        is_single = abs(float(np.float32(stats.delta)) / stats.delta - 1) < 1e-12
        interval = request.sample_interval or (snapped(stats.delta) if is_single else stats.delta)
        dtype, read = np.result_type(trace.data.dtype, np.float32), partial(_samples, file, number)
        blocks.append(Block(location, 1, samples, _start(stats), interval, dtype, read, labels))
    if is_scaled:
        notes.append("Its samples are as stored. Multiply by the coordinate `calibration` for their unit.")
    return Contents({}, notes=notes, faults=faults, sidecars=_sidecars(location, kind), parts=blocks)


def _kind(location: Location) -> str | None:
    size = min(location.info()["size"], _TESTED_BYTES)
    with _on_disk(location, None if location.is_plain else location.read(0, size)) as path:
        if kind := _tested(path):
            return kind
    with _on_disk(location, location.read(0, size - size % _PACKET_BYTES)) as path:  # if it was cut
        return kind if (kind := _tested(path)) in _PACKETED else None


def _tested(path: str) -> str | None:
    with using_obspy() as obspy:
        for kind in obspy.core.util.base.ENTRY_POINTS["waveform"]:
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                if kind not in _NEVER and _plugin(kind, "isFormat")(path):
                    return str(kind)
    return None


@cache
def _plugin(kind: str, name: str) -> Any:
    """A function of ObsPy's own, and of no other package, which might unpickle."""
    (entry,) = distribution("obspy").entry_points.select(group=f"obspy.plugin.waveform.{kind}", name=name)
    return entry.load()


@contextmanager
def _on_disk(location: Location, data: bytes | None) -> Iterator[str]:
    """A path for ObsPy: that of a copy of `data`, or else the file's own."""
    if data is None:
        yield location.path
        return
    with TemporaryDirectory() as folder:
        (path := Path(folder, "copy")).write_bytes(data)
        yield str(path)


def _whole_blocks(data: bytes, kind: str) -> bytes:
    """A field recorder's file without the block in which it was cut, which ObsPy would refuse or misread."""
    if kind == "WIN":
        end = 0
        while 4 < (length := int.from_bytes(data[end : end + 4])) <= len(data) - end:
            end += length
        return data[:end] if any(data[end:]) or len(data) - end < 4 else data  # zeros may pad it
    if kind == "SEG2":
        order = "<" if data[0] == 0x55 else ">"
        places = struct.unpack_from(f"{order}{struct.unpack_from(order + 'H', data, 6)[0]}I", data, 32)
        ends = (at + sum(struct.unpack(f"{order}2xHI", data[at : at + 8].ljust(8, b"\1"))) for at in places)
        return data[:6] + struct.pack(order + "H", sum(end <= len(data) for end in ends)) + data[8:]
    return data[: len(data) - len(data) % _PACKET_BYTES] if kind in _PACKETED else data


@dataclass(frozen=True)
class _File:
    location: Location = field(hash=False)
    kind: str
    # Of this opening, so that a file written anew is not served from the cache.
    token: str = field(default_factory=lambda: uuid4().hex)


@lru_cache(maxsize=2)
def _loaded(file: _File) -> tuple[list[Any], list[str], bool]:
    """The traces, what ObsPy warned of, and whether the file is cut."""
    location = file.location
    data = location.read(0, location.info()["size"])
    whole = _whole_blocks(data, file.kind)
    is_cut = whole != data
    with (
        location.failing_as(f"ObsPy cannot read it as {file.kind}; it may be damaged or truncated"),
        _on_disk(location, None if location.is_plain and not is_cut else whole) as path,
        using_obspy(),
        warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught,
    ):
        traces = list(_plugin(file.kind, "readFormat")(path))
    is_cut = is_cut or _is_cut(file.kind, data, traces)
    said = dict.fromkeys(" ".join(str(each.message).split()) for each in caught)
    for text in filter(lambda text: "integrity" in text, said):  # Steim's check
        raise location.error(f"damaged: {text}")
    return traces, [f"ObsPy warns: {text}" for text in said if not _IDLE_WARNINGS.search(text)], is_cut


def _is_cut(kind: str, data: bytes, traces: list[Any]) -> bool:
    """Whether the file ends within a trace or a record that ObsPy has dropped in silence."""
    match kind:
        case "AH":
            lasts = (trace.data[-1:].astype(dtype) for trace in traces[-1:] for dtype in (">f4", ">f8"))
            return not any(data.endswith(last.tobytes()) for last in lasts)
        case "SH_ASC":  # a blank line ends each trace
            return not re.search(rb"\n\s*\n\s*\Z", data[-100:])
        case "MSEED":
            return len(data) % _SHORTEST_RECORD > 0
        case "DMX":  # each structure has a tag with its length and that of its data
            end = 0
            while end + 12 <= len(data):
                end += 12 + sum(struct.unpack_from("<II", data, end + 4))
            return end != len(data)
    return False


def _listed(stats: Any) -> int:
    """How many samples the header says that the trace has."""
    if "knet" in stats:
        return round(float(stats.knet.duration * stats.sampling_rate))
    return int(stats.y.tag_series_info.num_samples if "y" in stats else stats.npts)


def _samples(file: _File, number: int, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    return np.ma.filled(_loaded(file)[0][number].data[None, start:stop].astype(float), np.nan)


def _start(stats: Any) -> np.generic:
    """ObsPy leaves out SEG-2's delay, and puts a shot with no date in 1970."""
    delay = float(stats.get("seg2", {}).get("DELAY", 0))
    if "seg2" in stats and not stats.starttime.ns:
        return np.float64(delay)
    return np.datetime64((stats.starttime + delay).ns, "ns")


def _sidecars(location: Location, kind: str) -> list[str]:
    """The files that hold the samples, if this one only describes them."""
    path = Path(location.path)
    if kind in ("CSS", "NNSA_KB_CORE"):
        lines = path.read_text(errors="replace").splitlines()
        named = {str(path.parent.joinpath(*line[_FOLDER_AND_FILE].split())) for line in lines}
        return sorted(name if Path(name).exists() else f"{name}.gz" for name in named)  # as ObsPy finds them
    return [str(path.with_suffix(".QBN"))] * (kind == "Q")
