"""Continuous records and ragged archives with known events."""

import numpy as np
import xarray as xr

from chirpflow.core.axis import regular_axis
from chirpflow.core.lazy import lazy_variable

START = np.datetime64("2021-03-04T05:06:07.25", "ns")
FAST = {"max_chirps": 2, "effort": "fast"}


def event(t, at, width=0.08, frequency=12.0):
    return np.exp(-(((t - at) / width) ** 2) / 2) * np.cos(2 * np.pi * frequency * (t - at))


def record(events=(1.0, 4.5, 9.7), samples=1030, dated=False):
    """100 Hz."""
    t = np.arange(samples) / 100
    time = (
        ("time", START + np.arange(samples) * np.timedelta64(10, "ms"))
        if dated
        else ("time", t, {"units": "s"})
    )
    return xr.Dataset(
        {"signal": ("time", sum(event(t, at) for at in events), {"units": "m/s"})}, {"time": time}
    )


def unread(samples, values, reads):
    """A dated 100 Hz record that is worked out on demand. `reads` gets the range of each read."""

    def read(key):
        reads.append(range(samples)[key[0]])
        return values(np.arange(reads[-1].start, reads[-1].stop, reads[-1].step))

    time = xr.Coordinates({"time": regular_axis(START, 1e7, samples, {})}, indexes={})
    return xr.Dataset({"signal": lazy_variable(["time"], [samples], "f8", read)}, time)


def archive(shapes=((700, 0.01), (130, 0.01), (555, 1 / 60), (700, 0.01))):
    """A ragged Dataset, and each of its traces alone."""
    rng, alone = np.random.default_rng(0), []
    padded = np.full((len(shapes), max(samples for samples, _ in shapes)), np.nan)
    origins = START + np.arange(len(shapes)) * np.timedelta64(3_600_123, "ms")
    for row, (samples, interval) in enumerate(shapes):
        t = np.arange(samples) * interval
        values = event(t, 0.6) + event(t, 0.8 * t[-1]) + 0.3 * t + 0.01 * rng.standard_normal(samples)
        padded[row, :samples] = values
        time = regular_axis(origins[row], interval * 1e9, samples, {}).values
        alone.append(xr.Dataset({"signal": ("time", values)}, {"time": time}))
    coords = {
        "time": ("time", np.arange(padded.shape[1]), {"units": "sample"}),
        "file": ("trace", np.array([f"{row}.sac" for row in range(len(shapes))], object)),
        "time_origin": ("trace", origins),
        "n_samples": ("trace", [samples for samples, _ in shapes]),
        "sample_interval": ("trace", [interval for _, interval in shapes]),
    }
    return xr.Dataset({"signal": (("trace", "time"), padded)}, coords), alone
