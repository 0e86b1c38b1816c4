"""The chunks of a WAV file: where its samples really are, even if its sizes were never filled in."""

import re
import struct
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from chirpflow.io.location import Location

_UNKNOWN_SIZE = 2**32 - 1  # as a stream, or RF64, leaves it
# Recorders begin with a size of 1, 2 or 4 GB. A smaller one that the file falls short of shows a bad copy.
_LEAST_PLACEHOLDER = 10**9
_MOST_CHUNKS = 1000  # in a row, with no samples among them
_TAIL_BYTES = 2**20  # in which the chunks after unfinished samples are looked for
_MOST_PADDING = 4096  # zeros with which a copy fills its last block
_ID3V1_BYTES = 128
_NAME = re.compile(rb"[A-Za-z_][ -~]{3}")
_KNOWN = re.compile(
    rb"LIST|JUNK|junk|PAD |FLLR|id3 |ID3 |cue |smpl|inst|fact|PEAK|bext|iXML|axml|_PMX|"
    rb"guan|wamd|auxi|kiwi|data"
)
_KEPT = (b"fmt ", b"ds64", b"auxi")
_LONGEST_KEPT = 2**16
_KIWI = struct.Struct("<2xII")  # the GPS second of the week, and its nanoseconds
_WEEK = 604_800


@dataclass
class Chunks:
    """`runs` has the first byte and the length of each chunk of samples."""

    order: str
    bodies: dict[bytes, bytes] = field(default_factory=dict)
    runs: list[tuple[int, int]] = field(default_factory=list)
    stamps: dict[int, float] = field(default_factory=dict)  # a KiwiSDR's time for a run, by its number
    overruled: int | None = None  # the size that the header gave the last run, if that was wrong
    is_cut: bool = False  # whether samples are lost, and not just uncounted

    @classmethod
    def of(cls, location: Location) -> "Chunks":
        size, place, others = location.info()["size"], 12, 0
        with location.open() as file:
            chunks = cls(">" if file.read(4) == b"RIFX" else "<")
            while others < _MOST_CHUNKS and (header := chunks._header(file, place)):
                (name, length), place, others = header, place + 8, others + 1
                if name == b"data":
                    length, others = chunks._samples(file, place, length, size), 0
                    if chunks.overruled is not None:
                        break
                elif name in _KEPT:
                    chunks.bodies.setdefault(name, file.read(min(length, _LONGEST_KEPT)))
                elif name == b"kiwi" and len(body := file.read(_KIWI.size)) == _KIWI.size and any(body[2:]):
                    seconds, nanoseconds = _KIWI.unpack(body)
                    chunks.stamps[len(chunks.runs)] = seconds + nanoseconds / 1e9
                elif chunks.runs and not _NAME.fullmatch(name):
                    break
                place += length + length % 2
        if not chunks.runs:
            raise location.error("truncated or damaged: it ends before its samples begin.")
        return chunks

    def _header(self, file: IO[bytes], place: int) -> tuple[bytes, int] | None:
        file.seek(place)
        return struct.unpack(self.order + "4sI", data) if len(data := file.read(8)) == 8 else None

    def _samples(self, file: IO[bytes], place: int, stated: int, size: int) -> int:
        """Add a run, and give its length."""
        is_open = stated in (0, _UNKNOWN_SIZE)
        if is_open and len(sizes := self.bodies.get(b"ds64", b"")) >= 16:
            stated = struct.unpack_from("<Q", sizes, 8)[0]
        length, held = stated, size - place
        self.is_cut = held < stated < _LEAST_PLACEHOLDER and not self.runs
        if stated > held or not self._ends_samples(file, place + stated, stated, size):
            length, self.overruled = self._last_sample(file, place, size) - place, stated
        self.runs.append((place, length))
        return length

    def _ends_samples(self, file: IO[bytes], end: int, length: int, size: int) -> bool:
        """Whether what follows `end` is something other than more samples."""
        file.seek(end)
        after = file.read(9)
        for pad in {0, length % 2}:  # some writers leave out the byte that makes a chunk's length even
            if (
                _KNOWN.match(after, pad)
                or after.startswith(b"ID3", pad)
                or self._leads_out(file, end + pad, size)
            ):
                return True
        file.seek(end)
        is_short = size - end <= _MOST_PADDING and length > 0
        return is_short and (size - end < 8 or not any(file.read()))

    def _leads_out(self, file: IO[bytes], place: int, size: int) -> bool:
        """Whether chunks follow each other from `place` to the end of the file."""
        for _ in range(_MOST_CHUNKS):
            if place == size:
                return True
            if place > size or not (header := self._header(file, place)):
                return False
            name, length = header
            if name == b"data" or (name.startswith(b"TAG") and size - place == _ID3V1_BYTES):
                return True
            if not _NAME.fullmatch(name):
                return False
            place += 8 + length + (length % 2 and place + 8 + length < size)
        return False

    def _last_sample(self, file: IO[bytes], first: int, size: int) -> int:
        """Where samples of unknown length end: at the chunks that close the file, if there are any."""
        file.seek(start := max(first, size - _TAIL_BYTES))
        places = (start + match.start() for match in _KNOWN.finditer(file.read()) if match[0] != b"data")
        return next((place for place in places if self._leads_out(file, place, size)), size)

    @property
    def carrier(self) -> float | None:
        """From `auxi`: two dates and then the frequency, or in SDR Console's files XML."""
        body = self.bodies.get(b"auxi", b"")
        if b"<?xml" in (text := body.replace(b"\0", b"")):
            match = re.search(rb'RadioCenterFreq="(\d+(?:\.\d*)?)"', text)
            return float(match[1]) if match else None
        with suppress(struct.error):
            return float(struct.unpack_from("<I", body, 32)[0]) or None
        return None

    def clock_notes(self, frame: int, rate: float) -> list[str]:
        """What a KiwiSDR's GPS times show of lost blocks and of the true rate. A frame is `frame` bytes."""
        edges = np.cumsum([0, *(length // frame for _, length in self.runs)])
        firsts = edges[list(self.stamps)]
        frames, seconds = np.diff(firsts), np.diff(list(self.stamps.values())) % _WEEK
        even, notes = np.abs(seconds * rate - frames) < frames / 2, []
        if not even.all():
            notes.append(
                f"Its GPS times jump {np.sum(~even):,} times, first at sample {firsts[1:][~even][0]:,}, so "
                "samples may be missing there. Its blocks are joined as they are."
            )
        if even.any() and abs((interval := seconds[even].sum() / frames[even].sum()) * rate - 1) > 1e-6:
            notes.append(
                f"Its GPS times give {1 / interval:.9g} Hz, and {rate:.9g} Hz is used. To use them, set "
                f"`sample_interval` to {interval:.12g}."
            )
        return notes
