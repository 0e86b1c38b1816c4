"""SigMF: bare samples with their metadata in JSON, as two files or in a tar file."""

import json
import logging
import math
import tarfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.clock import SECOND
from chirpflow.core.variables import CARRIER
from chirpflow.errors import InputError
from chirpflow.io.contents import Contents, Request
from chirpflow.io.decoding.stated import capture_time, carrier
from chirpflow.io.formats.raw import Frames, SampleType, whole_frames
from chirpflow.io.location import Location
from chirpflow.io.packed import is_tar
from chirpflow.io.recording import Recording
from chirpflow.io.span import moment

log = logging.getLogger(__name__)

META, DATA = ".sigmf-meta", ".sigmf-data"


@dataclass
class _Stretch:
    """Captures that follow each other with no gap, at one frequency."""

    number: int  # of the first
    frequency: float | None
    date: Any
    start: float  # seconds after the recording's first sample
    runs: list[tuple[int, int]] = field(default_factory=list)


def is_sigmf(location: Location, head: bytes) -> bool:
    """Whether it is either file of a recording, by its name, or a tar file."""
    return location.path.endswith((META, DATA)) or is_tar(head)


def meta_of(data: Location) -> Location | None:
    """The metadata of the same name, if it describes this file."""
    meta = data.sibling(data.path.removesuffix(PurePosixPath(data.path).suffix) + META)
    return meta if meta.is_file() and (data.path.endswith(DATA) or data_of(meta) == data.path) else None


def data_of(meta: Location) -> str | None:
    """The path of the samples that this metadata describes, if it can be read."""
    with suppress(InputError), meta.failing_as("cannot be read"), meta.open() as file:
        return _data_path(meta, meta.path, _parsed(meta, file.read()))
    return None


def _parsed(location: Location, text: bytes) -> dict[str, Any]:
    try:
        meta = json.loads(text)
        meta["global"]["core:datatype"]
    except (ValueError, LookupError, TypeError):
        raise location.error("truncated or damaged: its metadata is not JSON with `core:datatype`.") from None
    return dict(meta)


def _data_path(location: Location, meta_path: str, meta: dict[str, Any]) -> str:
    if not (name := meta["global"].get("core:dataset")):
        return meta_path.removesuffix(META) + DATA
    if "/" in name or "\\" in name:
        raise location.error(f"`core:dataset` must name a file in the same folder, and is {name!r}.")
    return meta_path.removesuffix(PurePosixPath(meta_path).name) + str(name)


def read_sigmf(location: Location, request: Request) -> Contents:
    """`signal` along time, or (channel, time). Several recordings, or captures that differ, are parts."""
    notes: list[str] = []
    if not location.path.endswith((META, DATA)) and is_tar(location.read(0, 512)):
        parts, files = list(_archived(location, request, notes)), []
    else:
        if (described := location if location.path.endswith(META) else meta_of(location)) is None:
            raise location.error(
                f"it needs its header, a {META} file of the same name, beside it. Without one, set "
                "`sample_type` and `sample_interval`."
            )
        with described.open() as file:
            meta = _parsed(described, file.read())
        data = location.sibling(_data_path(described, described.path, meta))
        if location.path not in (described.path, data.path):
            raise location.error(f"{described} describes another file, {data}.")
        if not data.is_file():
            raise location.error(f"it is only metadata: its samples, {data}, are not there.")
        parts = _recording(data, 0, data.info()["size"], meta, {}, request, notes)
        files = [described.path, data.path]
    whole = parts[0] if len(parts) == 1 else Contents({}, parts=parts)
    faults = dict.fromkeys(fault for part in parts for fault in part.faults)
    return replace(whole, notes=notes, faults=list(faults), sidecars=files)


def _archived(location: Location, request: Request, notes: list[str]) -> Iterator[Contents]:
    with location.open() as file, tarfile.open(fileobj=file, mode="r:") as archive:
        members = {each.name: each for each in archive if each.isfile() and not each.issparse()}
    names = sorted(name for name in members if name.endswith(META) and PurePosixPath(name).name[0] != ".")
    if not names:
        raise location.error(f"it is a tar file that is truncated, or has no {META} file. Unpack it.")
    for name in names:
        meta = _parsed(location, location.read(members[name].offset_data, members[name].size))
        if (data := members.get(_data_path(location, name, meta))) is None:
            raise location.error(f"truncated, or only metadata: the samples of {name} are not in it.")
        labels = {"recording": xr.Variable((), name.removesuffix(META))} if len(names) > 1 else {}
        yield from _recording(location, data.offset_data, data.size, meta, labels, request, notes)


def _number(location: Location, fields: dict[str, Any], key: str, default: Any, least: float = 0) -> Any:
    """A field's value. It must be whole if its default is."""
    if (value := fields.get(f"core:{key}")) is None:
        return default
    is_number = type(value) in (int, float) and least <= value < math.inf
    if not is_number or (isinstance(default, int) and value % 1):
        raise location.error(f"damaged: its `core:{key}` is {value!r}.")
    return int(value) if isinstance(default, int) else float(value)


def _recording(
    data: Location,
    place: int,
    length: int,
    meta: dict[str, Any],
    labels: dict[str, xr.Variable],
    request: Request,
    notes: list[str],
) -> list[Contents]:
    """The parts of one recording, whose dataset is `length` bytes of `data` from `place`."""
    fields = meta["global"]
    try:
        kind = SampleType.of(fields["core:datatype"])
    except InputError as error:
        raise data.error(f"its `core:datatype` {error}") from None
    size = kind.size * _number(data, fields, "num_channels", 1, 1)
    interval = request.sample_interval or ((rate := _number(data, fields, "sample_rate", None)) and 1 / rate)
    if not interval:
        notes.append("It states no `core:sample_rate`, so time counts samples. Set `sample_interval`.")
    length -= _number(data, fields, "trailing_bytes", 0)
    stretches, faults = _stretches(data, meta, place, length, size, interval or 1.0, notes)
    if len(stretches) > 1:
        notes.append(f"Its captures make {len(stretches):,} traces, as it was retuned or has gaps.")
    attrs = {
        f"sigmf_{key.removeprefix('core:').replace(':', '_')}": value
        for key, value in fields.items()
        if type(value) in (str, int, float)
    }
    parts = []
    for stretch in stretches:
        own = dict(labels)
        if len(stretches) > 1:
            own["capture"] = xr.Variable((), stretch.number, {"long_name": "number of the capture, from 0"})
        if stretch.frequency is not None:
            own[CARRIER] = carrier(stretch.frequency)
        if stretch.date is not None:
            own["capture_time"] = capture_time(stretch.date)
        variables = kind.variables(Frames.of(data, size, stretch.runs), interval or 1.0, own, stretch.start)
        variables["time"].attrs["units"] = "s" if interval else "sample"
        parts.append(Contents(variables, attrs, faults=faults))
    return parts


def _stretches(
    data: Location,
    meta: dict[str, Any],
    place: int,
    length: int,
    size: int,
    interval: float,
    notes: list[str],
) -> tuple[list[_Stretch], list[str]]:
    """The stretches, and any fault."""
    captures = list(meta.get("captures") or [{}])
    firsts = [_number(data, capture, "sample_start", 0) for capture in captures]
    # In a recording that was split over files, some writers count from the first file and some from this.
    offset = _number(data, meta["global"], "offset", 0)
    firsts = [first - offset * (firsts[0] >= offset) for first in firsts]
    if added := firsts[0] > 0:  # the samples before the first capture have no metadata
        captures, firsts = [{}, *captures], [0, *firsts]
    headers = [_number(data, capture, "header_bytes", 0) for capture in captures]
    faults: list[str] = []
    total = whole_frames(data, length - sum(headers), size, faults)
    if firsts != sorted(firsts):
        raise data.error("damaged: its captures are not in the order of their `core:sample_start`.")
    if firsts[-1] > total:
        raise data.error(f"truncated: a capture begins at sample {firsts[-1]:,}, and it holds {total:,}.")

    stretches: list[_Stretch] = []
    skipped, epoch = None, None  # the samples of the stream that are not in the file, and the date of 0 s
    for number, (capture, first, stop) in enumerate(zip(captures, firsts, [*firsts[1:], total], strict=True)):
        place += headers[number]
        if stop == first:
            continue
        frequency = _number(data, capture, "frequency", None, -math.inf)
        date, precision = _date(capture, notes)
        if not stretches:
            start, elapsed = 0.0, 0.0
        index = _number(data, capture, "global_index", first + (skipped or 0))
        lost, skipped = 0 if skipped is None else index - first - skipped, index - first
        start = elapsed + lost * interval
        if date is not None:
            epoch = date - np.timedelta64(round(start * 1e9), "ns") if epoch is None else epoch
            # The count of samples is exact where there is one, and a date is only as good as its digits.
            if not lost and abs((dated := (date - epoch) / SECOND) - start) > max(precision, interval / 2):
                start = dated
        if not stretches or start != elapsed or frequency != stretches[-1].frequency:
            stretches.append(_Stretch(number - added, frequency, date, start))
        stretches[-1].runs.append((place, stop - first))
        place, elapsed = place + (stop - first) * size, start + (stop - first) * interval
    return stretches, faults


def _date(capture: dict[str, Any], notes: list[str]) -> tuple[Any, float]:
    """The capture's date, if it has one, and the seconds that its last digit stands for."""
    if not (text := capture.get("core:datetime")):
        return None, 0.0
    try:
        return moment("start", str(text)), 10.0 ** -min(len(str(text).partition(".")[2].rstrip("Z")), 9)
    except InputError:
        notes.append(f"Its `core:datetime` {text!r} is no date, and is left out.")
        return None, 0.0


def write_sigmf(recording: Recording, path: Path) -> None:
    """A tar file of one recording, with a channel for each trace."""
    records, (samples, interval) = recording.records, recording.extent("SigMF")
    numbers = np.arange(records.count)
    labels, starts = records.read_labels(numbers, [CARRIER, "capture_time"]), recording.starts(numbers)
    for name, values in ({"start": starts} | labels).items():
        if np.unique(values).size > 1:
            cause = f"its traces differ in their {name}, which channels share"
            raise recording.refusal("SigMF", cause, "Choose one with --select, or write .csv,")
    capture: dict[str, Any] = {"core:sample_start": 0}
    if np.isfinite(hertz := labels.get(CARRIER, [math.nan])[0]):
        capture["core:frequency"] = float(hertz)
    if starts.dtype.kind == "M":
        capture["core:datetime"] = f"{starts[0]}Z"
    elif starts[0]:
        log.warning("SigMF counts time from 0, and the traces began at %s s.", starts[0])
    elif (dates := labels.get("capture_time")) is not None and not np.isnat(dates[0]):
        capture["core:datetime"] = f"{dates[0]}Z"
    fields = {
        "core:datatype": "cf32_le" if recording.iq else "rf32_le",
        "core:version": "1.2.0",
        "core:sample_rate": float(f"{1 / interval:.15g}"),
        "core:num_channels": records.count,
        "core:description": recording.description,
    }
    meta = json.dumps({"global": fields, "captures": [capture], "annotations": []}, indent=2).encode()
    data = (frames.tobytes() for frames in recording.frames("SigMF", samples, path.parent))
    members = {META: (len(meta), [meta]), DATA: (records.count * samples * 4 * (1 + recording.iq), data)}
    with path.open("wb") as file:  # tarfile takes a member only from a file, which would be a second copy
        for ending, (size, parts) in members.items():
            member = tarfile.TarInfo(f"signal/signal{ending}")
            member.size = size
            file.writelines(chain([member.tobuf()], parts, [bytes(-size % tarfile.BLOCKSIZE)]))
        file.write(bytes(2 * tarfile.BLOCKSIZE))
