"""WAV with 32-bit floats, a channel for each trace. Samples keep their values, however loud."""

import logging
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np

from chirpflow.steps.lazy import PIECE
from chirpflow.views.writers.recording import Recording
from chirpflow.workflow.progress import counted

log = logging.getLogger(__name__)

_SAMPLE_BYTES = 4
_MOST_CHANNELS = 1024  # libsndfile's limit
_MOST_RIFF_BYTES = 2**32 - 2**16  # of samples, with room for the headers
_MOST_RATE = 2**30 - 1  # so that a channel's bytes a second fit their 32 bits
_MOST_ROUNDING = 1e-3  # of the rate: a sixtieth of a semitone
_LONGEST_COMMENT = 1500  # bytes; libsndfile passes over one of 2,048
_FAINTEST = 2.0**-15  # one step of 16-bit sound


def write_wav(recording: Recording, path: Path) -> None:
    import soundfile

    channels = recording.records.count
    samples, interval = recording.extent("WAV")
    if channels > _MOST_CHANNELS:
        cause = f"it has {channels:,} traces, and there is room for {_MOST_CHANNELS:,} channels"
        raise recording.refusal("WAV", cause, "Choose some with --select, or write .sgy,")
    rate = _rate(recording, samples, interval)
    starts = recording.starts(np.arange(channels))
    timing = f"Samples are {interval:.15g} s apart, from {starts[0]}."
    if starts.dtype.kind == "M" or starts.any():
        began = starts[0] if (starts == starts[0]).all() else f"times from {starts.min()} to {starts.max()}"
        log.warning("WAV has no start time. Its channels count from 0, and the traces began at %s.", began)
    kind = "RF64" if channels * samples * _SAMPLE_BYTES > _MOST_RIFF_BYTES else "WAV"
    try:
        with soundfile.SoundFile(path, "w", rate, channels, "FLOAT", format=kind) as sound:
            comment = f"{timing} This is {recording.description}.".encode(errors="replace")
            sound.comment = comment[:_LONGEST_COMMENT].decode(errors="ignore")
            for frames in _frames(recording, samples, path.parent):
                sound.write(frames)
    except soundfile.LibsndfileError as error:
        raise OSError(f"{error.error_string.rstrip('.')}; the disk may be full") from None
    if recording.peak > 1 or 0 < recording.peak < _FAINTEST:
        log.warning(
            "The samples keep their values, which reach %.4g. A player takes 1 as full scale and would %s, "
            "so normalize the file before you listen.",
            recording.peak,
            "clip them" if recording.peak > 1 else "be silent",
        )


def _rate(recording: Recording, samples: int, interval: float) -> int:
    rate = round(1 / interval)
    if rate > _MOST_RATE:
        raise recording.refusal("WAV", f"its rate of {1 / interval:.4g} Hz is too high", "Write .sgy,")
    if abs(rate * interval - 1) > _MOST_ROUNDING:
        cause = f"its rate of {1 / interval:.7g} Hz is far from a whole number"
        raise recording.refusal("WAV", cause, "Write .mseed,")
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


def _frames(recording: Recording, samples: int, folder: Path) -> Iterator[np.ndarray]:
    """(sample, channel). The traces come one after another, so several wait on disk to be interleaved."""
    channels, blocks = recording.records.count, recording.singles("WAV")
    if channels == 1:
        yield from (block.values[0] for block in blocks)
        return
    with TemporaryFile(dir=folder) as waiting:
        for block in blocks:
            waiting.write(block.values.tobytes())
        step = PIECE // channels
        for start in range(0, samples, step):
            frames = np.empty((channels, min(step, samples - start)), np.float32)
            for channel, line in enumerate(frames):
                waiting.seek((channel * samples + start) * _SAMPLE_BYTES)
                waiting.readinto(line.data)
            yield frames.T
