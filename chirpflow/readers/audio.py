"""WAV and FLAC, through libsndfile. Integer samples are scaled to lie between -1 and 1."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.readers.contents import Contents, Key, Request, in_ranges, lazy_variable
from chirpflow.readers.location import Location
from chirpflow.readers.time_axis import regular_axis

_DOUBLE_PRECISION = ("PCM_32", "DOUBLE")
_UNKNOWN_SIZE = 2**32 - 1  # as a stream, or RF64, leaves it
_MOST_CHUNKS = 1000  # before the samples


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
    if is_wav(location, head := location.read(0, 36)):
        _check_length(location, head)
    with _opened(location) as sound:
        frames, channels, rate = sound.frames, sound.channels, sound.samplerate
        dtype = "float64" if sound.subtype in _DOUBLE_PRECISION else "float32"
    if not frames:
        raise location.error("it has no samples. Its header may never have been finished.")
    _frames(location, dtype, frames - 1, frames)  # a FLAC file shows only now that it was cut
    variables = {"time": regular_axis(np.float64(0), 1 / rate, frames, {"units": "s"})}
    sizes = {"time": frames}
    if channels > 1:
        sizes = {"channel": channels, **sizes}
        variables["channel"] = xr.Variable("channel", np.arange(channels))
    read = partial(_read, location, dtype, frames)
    variables["signal"] = lazy_variable(list(sizes), list(sizes.values()), dtype, read)
    return Contents(variables)


def _check_length(location: Location, head: bytes) -> None:
    """Refuse a short WAV file, of which libsndfile would read what there is."""
    order, size, place = ">" if head.startswith(b"RIFX") else "<", location.info()["size"], 12
    for _ in range(_MOST_CHUNKS):
        if place + 8 > size:
            raise location.error("truncated or damaged: it ends before its samples begin.")
        name, length = struct.unpack(order + "4sI", location.read(place, 8))
        if name == b"data":
            if length == _UNKNOWN_SIZE:
                length = struct.unpack_from("<Q", head, 28)[0] if head[12:16] == b"ds64" else 0
            if length > (held := size - place - 8):
                raise location.error(
                    f"truncated: its header lists {length:,} bytes of samples, and it holds {held:,}."
                )
            return
        place += 8 + length + length % 2


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    import soundfile

    try:
        # By its descriptor, since soundfile would take a name that ends in .raw at its word.
        with (
            location.open() as file,
            soundfile.SoundFile(file if location.is_remote else file.fileno(), closefd=False) as sound,
        ):
            yield sound
    except soundfile.LibsndfileError as error:
        raise location.error(f"truncated or damaged: {error.error_string}") from None


def _frames(location: Location, dtype: str, start: int, stop: int) -> np.ndarray:
    with _opened(location) as sound:
        sound.seek(start)
        values = sound.read(stop - start, dtype, always_2d=True)
    if len(values) < stop - start:
        raise location.error(f"truncated: sample {start + len(values):,} is cut off.")
    return np.asarray(values.T)


def _read(location: Location, dtype: str, frames: int, key: Key) -> np.ndarray:
    channels = key[0] if len(key) > 1 else 0
    return in_ranges(lambda start, stop: _frames(location, dtype, start, stop)[channels], key[-1], frames)
