"""Small recordings with known chirps, and runs on them."""

import numpy as np
import segyio
import xarray as xr

import chirpflow
from tests.io.files import obspy

START = np.datetime64("2020-01-01T00:00:00", "ns")
EVENTS = [3.0, 9.0, 17.5, 29.0]  # seconds; 9 and 17.5 lie where two windows overlap
WINDOW = {"window": {"length": 10, "overlap": 2}}
KINDS = ["line", "kept", "record", "windows", "ragged", "ragged_windows", "in_place", "in_place_windows"]


def pulse(t, at, frequency, duration):
    return np.exp(-(((t - at) / duration) ** 2) / 2) * np.cos(2 * np.pi * frequency * (t - at))


def line_samples():
    """12 traces of 250 samples at 4 ms: a dipping event of 20 Hz, a flat one of 60 Hz, and weak noise."""
    t, dip = np.arange(250) * 0.004, 0.3 + 0.01 * np.arange(12)[:, None]
    noise = 1e-3 * np.random.default_rng(0).standard_normal((12, 250))
    return (2 * pulse(t, dip, 20, 0.04) + pulse(t, 0.7, 60, 0.02) + noise).astype("f4")


def record_samples(samples=3200, rate=100):
    """Events of 10 Hz at EVENTS, and weak noise."""
    t = np.arange(samples) / rate
    noise = 1e-3 * np.random.default_rng(samples).standard_normal(samples)
    return sum(pulse(t, at, 10, 0.2) for at in EVENTS) + noise


def write_line(path):
    segyio.tools.from_array(str(path), line_samples(), format=5, dt=4000)
    with segyio.open(path, "r+", ignore_geometry=True) as file:
        for number in range(file.tracecount):
            file.header[number] = {segyio.TraceField.CDP: 101 + number}


def record():
    """Two channels with dates."""
    samples = record_samples() * np.array([[1], [-2]])
    time = START + np.arange(samples.shape[1]) * np.timedelta64(10, "ms")
    signal = (("channel", "time"), samples, {"units": "m/s"})
    return xr.Dataset({"signal": signal}, {"channel": np.array(["Z", "N"], object), "time": time})


def write_archive(folder):
    """Three miniSEED files that differ in length and rate."""
    folder.mkdir()
    for station, samples, rate in (("AAA", 3200, 100), ("BBB", 1000, 50), ("CCC", 600, 100)):
        header = {"network": "XX", "station": station, "channel": "HHZ", "sampling_rate": rate}
        trace = obspy.Trace(record_samples(samples, rate), header | {"starttime": str(START)})
        trace.write(str(folder / f"{station}.mseed"), format="MSEED")


def run(source, output, *steps, keep=(), attributes=True, **execution):
    workflow = {
        "input": {"path": str(source)},
        "steps": [*steps, {"fit": {"max_chirps": 6, "false_alarm": 1e-4}}, *["attributes"] * attributes],
        "output": {"path": str(output), "keep": list(keep)},
        "execution": {"workers": 1, "partition_size": 5, **execution},
    }
    chirpflow.run(workflow, progress=False).close()
    return output
