"""miniSEED 2 with 64-bit floats, packed by ObsPy. Where there is no fit there is a gap."""

import io
import itertools
import logging
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from chirpflow.core.axis import JITTER, rounded
from chirpflow.core.traces import Extent
from chirpflow.io.formats.mseed import FIRST, LAST, YEARS, Codes
from chirpflow.io.formats.through_obspy import using_obspy
from chirpflow.io.recording import Recording
from chirpflow.kernels.conditioning.stretches import stretches
from chirpflow.messages import counted

log = logging.getLogger(__name__)

_FORMAT = "miniSEED"
_RECORD_BYTES = 4096
_LAST_SEQUENCE_NUMBER = 999_999
# A record's start is held to the microsecond, and must be within half a sample of where the last one ended.
_HIGHEST_RATE = 500_000
_LOWEST_RATE = 1e-6
_MOST_NUMBERED = 100_000  # in a station code
_WIDTHS = (2, 5, 2, 3)  # of the codes
_DEFAULTS = Codes("XX", "CHIRP", "", "")  # XX is the network of data that belongs to none


def write_mseed(recording: Recording, path: Path) -> None:
    recording.require_real(_FORMAT)
    records = recording.records
    rates = {extent: _rate(recording, *extent) for extent in recording.extents(_FORMAT)}
    if records.count > _MOST_NUMBERED and "station" not in records.labels:
        cause = f"its {records.count:,} traces have no `station`, and codes can number {_MOST_NUMBERED:,}"
        raise recording.refusal(_FORMAT, cause, "Choose some with --select, or write .sgy,")
    starts = _starts(recording)
    codes = _distinct(recording, starts)
    _warn_of_drift(rates)
    with path.open("wb") as file:
        for numbers, start, values in recording.blocks("gaps", listed=True):
            for number, line in zip(numbers.tolist(), values, strict=True):
                rate = rates[records.extent(number)]
                for low, high in stretches(line):
                    begin = starts[number] + round((start + low) * 1e9 / rate)
                    sequence = file.tell() // _RECORD_BYTES % _LAST_SEQUENCE_NUMBER + 1
                    file.write(_packed(line[low:high], codes[number], begin, rate, sequence))
        if not file.tell():
            raise recording.refusal(_FORMAT, "no sample was fitted, so it is one gap")


def _packed(values: np.ndarray, codes: Codes, start: int, rate: float, sequence: int) -> bytes:
    """Records in memory, since ObsPy loses the error when it cannot write to a file."""
    with using_obspy() as obspy:
        packed = io.BytesIO()
        header = {**codes._asdict(), "starttime": obspy.UTCDateTime(ns=start), "sampling_rate": rate}
        obspy.Trace(values, header).write(packed, "MSEED", reclen=_RECORD_BYTES, sequence_number=sequence)
    return packed.getvalue()


def _rate(recording: Recording, samples: int, interval: float) -> float:
    """In Hz, free of the rounding that the axis's times added."""
    plain = (rounded(1 / interval, 6), 1 / rounded(interval, 6))
    rate = next((rate for rate in plain if recording.is_interval(1 / rate, samples, interval)), 1 / interval)
    if rate > _HIGHEST_RATE:
        cause = f"its samples are {interval:.4g} s apart, and times are held only to the microsecond"
        raise recording.refusal(_FORMAT, cause, "Write .sgy,")
    if rate < _LOWEST_RATE:
        raise recording.refusal(_FORMAT, f"its rate of {rate:.4g} Hz is too low")
    return rate


def _warn_of_drift(rates: dict[Extent, float]) -> None:
    """A rate is held as a ratio of short integers, or as a 32-bit float."""
    longest = {rate: samples for (samples, _), rate in sorted(rates.items())}
    for rate, samples in longest.items():
        trial = io.BytesIO(_packed(np.zeros(1), _DEFAULTS, 0, rate, 1))
        with using_obspy() as obspy:
            held = obspy.read(trial, "MSEED")[0].stats.sampling_rate
        if (drift := abs(held / rate - 1) * samples) > JITTER:
            log.warning(
                "miniSEED holds the rate of %.12g Hz as %.12g Hz. Each of its records has its true time, but "
                "a reader that counts on from the first is %.2g samples out by the end.",
                rate,
                held,
                drift,
            )


def _starts(recording: Recording) -> list[int]:
    """Nanoseconds since 1970."""
    starts = np.concatenate([recording.starts(numbers) for numbers in recording.batches()])
    dated = starts.dtype.kind == "M"
    seconds = starts.astype(np.int64) / 1e9 if dated else starts
    samples, intervals = np.array([recording.records.extent(number) for number in range(starts.size)]).T
    if not np.all((seconds >= FIRST / 1e9) & (seconds + samples * intervals < LAST / 1e9)):
        since = "" if dated else ", counted from 1970,"
        raise recording.refusal(
            _FORMAT, f"its times{since} are not all in the years {YEARS[0]} to {YEARS[1]}"
        )
    if dated:
        ticks = starts.astype(np.int64)
    else:
        log.warning("The traces have no date, so in miniSEED their times count from 1970-01-01.")
        whole = np.floor(starts)
        ticks = whole.astype(np.int64) * 10**9 + np.rint((starts - whole) * 1e9).astype(np.int64)
    if (np.abs((ticks + 500) % 1000 - 500) > JITTER * 1e9 * intervals).any():
        log.warning("miniSEED holds times to the microsecond, so the start times are rounded to that.")
    return ticks.tolist()


def _given(recording: Recording) -> list[tuple[str | None, ...]]:
    """Each record's four codes as its labels or the root's attributes have them."""
    records, columns = recording.records, []
    for name, width in zip(Codes._fields, _WIDTHS, strict=True):
        values = np.full(records.count, recording.attrs.get(name), object)
        if name in records.labels:
            values = np.concatenate([records.read_labels(each, [name])[name] for each in recording.batches()])
        texts = [v if v is None else v.decode("latin-1") if isinstance(v, bytes) else str(v) for v in values]
        # The first digits of a number would name another.
        too_long = values.dtype.kind in "iuf" and max(len(text or "") for text in texts) > width
        columns.append([None] * records.count if too_long else texts)
    return list(zip(*columns, strict=True))


def _distinct(recording: Recording, starts: list[int]) -> list[Codes]:
    """The codes to write. Only the segments of one station's channel share theirs."""
    given = _given(recording)
    codes = [Codes(*map(_fitting, own, _WIDTHS, _DEFAULTS)) for own in given]
    for own, code in zip(given, codes, strict=True):
        if changed := [(was, now) for was, now in zip(own, code, strict=True) if was not in (None, now)]:
            example = ", ".join(f"{was!r} becomes {now!r}" for was, now in changed)
            log.warning("miniSEED's codes are short and ASCII, so some are cut: %s.", example)
            break
    sharing = defaultdict(list)
    for number in np.sort(np.concatenate(list(recording.listed()))).tolist():
        sharing[codes[number]].append(number)
    taken = set(sharing)
    for code, numbers in sharing.items():
        named, times = given[numbers[0]][1] is not None, {starts[number] for number in numbers}
        if len(numbers) == 1 or (
            named and len(times) == len(numbers) and len({given[n] for n in numbers}) == 1
        ):
            continue
        name, width = (
            ("location", 2) if named and not code.location and len(numbers) <= 100 else ("station", 5)
        )
        free = (
            new for k in itertools.count() if (new := code._replace(**{name: f"{k:0{width}}"})) not in taken
        )
        for number in numbers:
            codes[number] = next(free)
            taken.add(codes[number])
            if len(getattr(codes[number], name)) > width:
                raise recording.refusal(_FORMAT, f"too many traces have the codes {code}")
    if renamed := [code for code in codes if code in taken and code not in sharing]:
        log.warning(
            "%s would share their codes, so they are numbered in order, from '%s' to '%s'.",
            counted(len(renamed), "trace"),
            renamed[0],
            renamed[-1],
        )
    return codes


def _fitting(code: str | None, width: int, default: str) -> str:
    return default if code is None else re.sub(r"[^!-~]|\.", "", code)[:width]
