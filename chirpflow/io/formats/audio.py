"""WAV and FLAC, through libsndfile. Integer samples are scaled to lie between -1 and 1."""

import io
import logging
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.variables import CARRIER
from chirpflow.io.contents import Contents, Request, sampled
from chirpflow.io.decoding.stated import carrier
from chirpflow.io.formats.raw import Frames
from chirpflow.io.formats.riff import Chunks
from chirpflow.io.location import Location
from chirpflow.io.recording import Recording
from chirpflow.messages import counted

log = logging.getLogger(__name__)

_DOUBLE_PRECISION = ("PCM_32", "DOUBLE")
# libsndfile's names, by WAV's format tag and the bytes of a sample.
_SUBTYPES = {(1, 1): "PCM_U8", (1, 2): "PCM_16", (1, 3): "PCM_24", (1, 4): "PCM_32"}
_SUBTYPES |= {(3, 4): "FLOAT", (3, 8): "DOUBLE", (6, 1): "ALAW", (7, 1): "ULAW"}
_EXTENSIBLE = 0xFFFE  # the true tag comes later
_SAMPLE_BYTES = 4
_MOST_CHANNELS = 1024  # libsndfile's limit
_MOST_RIFF_BYTES = 2**32 - 2**16  # of samples, with room for the headers
_MOST_RATE = 2**30 - 1  # so that a channel's bytes a second fit their 32 bits
_MOST_ROUNDING = 1e-3  # of the rate: a sixtieth of a semitone
_LONGEST_COMMENT = 1500  # bytes; libsndfile passes over one of 2,048
_FAINTEST = 2.0**-15  # one step of 16-bit sound


def is_wav(location: Location, head: bytes) -> bool:
    """Whether this is a RIFF file of sound, in any of its three forms."""
    return head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"


def is_flac(location: Location, head: bytes) -> bool:
    """Whether the file starts with FLAC's signature, or has it after an ID3 tag."""
    if head.startswith(b"ID3") and len(head) >= 10:
        head = location.read(10 + sum(byte << 7 * i for i, byte in enumerate(reversed(head[6:10]))), 4)
    return head.startswith(b"fLaC")


def read_audio(location: Location, request: Request) -> Contents:
    """`signal` along time, or along (channel, time) if there are several."""
    chunks = Chunks.of(location) if is_wav(location, location.read(0, 12)) else None
    notes: list[str] = []
    faults: list[str] = []
    if chunks and (chunks.overruled is not None or len(chunks.runs) > 1):
        form, runs = _bare(location, chunks, faults if chunks.is_cut else notes)
        frames, channels, rate = runs.count, form["channels"], form["samplerate"]
        dtype = "float64" if form["subtype"] in _DOUBLE_PRECISION else "float32"
        read = partial(_read_bare, runs, form, dtype)
        notes += [] if request.sample_interval else chunks.clock_notes(runs.size, rate)
    else:
        with _opened(location) as sound:
            frames, channels, rate = sound.frames, sound.channels, sound.samplerate
            dtype = "float64" if sound.subtype in _DOUBLE_PRECISION else "float32"
        read = partial(_read, location, dtype)
    if not frames:
        raise location.error("it has no samples. Its header may never have been finished.")
    read(np.arange(1), frames - 1, frames)  # a FLAC file shows only now that it was cut
    labels = {"channel": xr.Variable("channel", np.arange(channels))} if channels > 1 else {}
    sizes = {**dict.fromkeys(labels, channels), "time": frames}
    if chunks and request.iq and chunks.carrier:
        labels[CARRIER] = carrier(chunks.carrier)
    elif chunks and request.iq is None and channels == 2 and (chunks.stamps or b"auxi" in chunks.bodies):
        notes.append("A radio recorded it. If its two channels are I and Q, set `iq: true`.")
    return Contents(sampled(read, sizes, dtype, 1 / rate, labels), notes=notes, faults=faults)


def _bare(location: Location, chunks: Chunks, said: list[str]) -> tuple[dict[str, Any], Frames]:
    """Samples that libsndfile would not find: what it must be told of them, and where they are."""
    layout = chunks.bodies.get(b"fmt ", b"").ljust(28, b"\0")
    tag, channels, rate, size, bits, subformat = struct.unpack_from(chunks.order + "HHI4xHH8xI", layout)
    width = -(-bits // 8)
    subtype = _SUBTYPES.get((subformat if tag == _EXTENSIBLE else tag, width))
    if not (subtype and rate and 0 < size == channels * width):
        raise location.error("truncated or unfinished, and its header is damaged or its samples compressed.")
    frames = Frames.of(location, size, [(place, length // size) for place, length in chunks.runs])
    if chunks.overruled is not None:
        sizes = (
            f"its header lists {chunks.overruled:,} bytes of samples, and it holds {chunks.runs[-1][1]:,}."
        )
        unfinished = f"It was never finished, or is cut off: {sizes} All {frames.count:,} samples are read."
        said.append(f"truncated: {sizes}" if chunks.is_cut else unfinished)
    endian = "BIG" if chunks.order == ">" else "LITTLE"
    return {"channels": channels, "samplerate": rate, "subtype": subtype, "endian": endian}, frames


def _read_bare(
    frames: Frames, form: dict[str, Any], dtype: str, channels: np.ndarray, start: int, stop: int
) -> np.ndarray:
    import soundfile

    data = io.BytesIO(frames.read(start, stop))
    return np.asarray(soundfile.read(data, dtype=dtype, always_2d=True, format="RAW", **form)[0].T[channels])


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    import soundfile

    try:
        # By its descriptor, since soundfile would take a name that ends in .raw at its word.
        with (
            location.open() as file,
            soundfile.SoundFile(file.fileno() if location.is_plain else file, closefd=False) as sound,
        ):
            yield sound
    except soundfile.LibsndfileError as error:
        raise location.error(f"truncated or damaged: {error.error_string}") from None


def _read(location: Location, dtype: str, channels: np.ndarray, start: int, stop: int) -> np.ndarray:
    with _opened(location) as sound:
        sound.seek(start)
        values = sound.read(stop - start, dtype, always_2d=True)
    if len(values) < stop - start:
        raise location.error(f"truncated: sample {start + len(values):,} is cut off.")
    return np.asarray(values.T[channels])


def write_wav(recording: Recording, path: Path) -> None:
    import soundfile

    traces, channels = recording.records.count, recording.records.count * (1 + recording.iq)
    if recording.iq and traces > 1:
        cause = f"it has {traces:,} complex traces, and the two channels of I/Q are one"
        raise recording.refusal("WAV", cause, "Choose one with --select, or write .sigmf,")
    samples, interval = recording.extent("WAV")
    if channels > _MOST_CHANNELS:
        cause = f"it has {channels:,} traces, and there is room for {_MOST_CHANNELS:,} channels"
        raise recording.refusal("WAV", cause, "Choose some with --select, or write .sgy,")
    rate = _rate(recording, samples, interval)
    starts = recording.starts(np.arange(traces))
    timing = f"Samples are {interval:.15g} s apart, from {starts[0]}."
    if recording.iq:
        hertz = recording.records.read_labels(np.arange(1), [CARRIER]).get(CARRIER, np.empty(0))
        lost = "".join(f" and `{CARRIER}: {value:.12g}`" for value in hertz if np.isfinite(value))
        timing += (hint := f" Its two channels are I and Q: read it with `iq: true`{lost}.")
        log.info("The WAV file does not say that it is complex.%s", hint)
    if starts.dtype.kind == "M" or starts.any():
        began = starts[0] if (starts == starts[0]).all() else f"times from {starts.min()} to {starts.max()}"
        log.warning("WAV has no start time. Its channels count from 0, and the traces began at %s.", began)
    kind = "RF64" if channels * samples * _SAMPLE_BYTES > _MOST_RIFF_BYTES else "WAV"
    try:
        with soundfile.SoundFile(path, "w", rate, channels, "FLOAT", format=kind) as sound:
            comment = f"{timing} This is {recording.description}.".encode(errors="replace")
            sound.comment = comment[:_LONGEST_COMMENT].decode(errors="ignore")
            for frames in recording.frames("WAV", samples, path.parent):
                sound.write(np.ascontiguousarray(frames).view(np.float32))
    except soundfile.LibsndfileError as error:
        raise OSError(f"{error.error_string.rstrip('.')}; the disk may be full") from None
    if not recording.iq and (recording.peak > 1 or 0 < recording.peak < _FAINTEST):
        log.warning(
            "The samples keep their values, which reach %.4g. A player takes 1 as full scale and would %s, "
            "so normalize the file before you listen.",
            recording.peak,
            "clip them" if recording.peak > 1 else "be silent",
        )


def _rate(recording: Recording, samples: int, interval: float) -> int:
    rate, other = round(1 / interval), "Write .sigmf," * recording.iq
    if rate > _MOST_RATE:
        raise recording.refusal(
            "WAV", f"its rate of {1 / interval:.4g} Hz is too high", other or "Write .sgy,"
        )
    if abs(rate * interval - 1) > _MOST_ROUNDING:
        cause = f"its rate of {1 / interval:.7g} Hz is far from a whole number"
        raise recording.refusal("WAV", cause, other or "Write .mseed,")
    if not recording.is_interval(1 / rate, samples, interval):
        log.warning(
            "WAV's rate is a whole number, so %.12g Hz is written as %d Hz, which over %s makes %.2g s. "
            "To read it with its true times, set `sample_interval` to %.15g.",
            1 / interval,
            rate,
            counted(samples, "sample"),
            samples * abs(1 / rate - interval),
            interval,
        )
    return rate
