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


# A line of two tiles, which meet between the traces 255 and 256.
X, TIMES = 10.0 * np.arange(400)[:, None], 0.004 * np.arange(100)
DEAD = 40


def reflector(centre, extent, at, dip, frequency):
    """One event, as the manual defines it."""
    envelope = np.exp(-(((X - centre) / extent) ** 2) / 2)
    return envelope * pulse(TIMES - dip * (X - centre), at, frequency, 0.012)


FLAT = reflector(500, 300, 0.1, 0, 25)
STEEP = 2 * reflector(1500, 60, 0.2, -5e-4, 40)
SHARED = reflector(2600, 150, 0.3, 5e-5, 30)  # both tiles see it
SECTION = FLAT + STEEP + SHARED


def write_section(path, copies=1):
    """With a dead trace, and CDPs from 101 that lie 10 m apart."""
    samples = SECTION + 1e-3 * np.random.default_rng(0).standard_normal(SECTION.shape)
    samples = np.tile(samples, (copies, 1))
    samples[DEAD] = 0
    segyio.tools.from_array(str(path), samples.astype("f4"), format=5, dt=4000)
    with segyio.open(path, "r+", ignore_geometry=True) as file:
        file.bin[segyio.BinField.MeasurementSystem] = 1
        for number in range(file.tracecount):
            field = segyio.TraceField
            file.header[number] = {field.CDP: 101 + number, field.CDP_X: 10 * number}


def section():
    """The same without noise, under other names, with dates, and with time first and falling."""
    time = START + np.arange(TIMES.size) * np.timedelta64(4, "ms")
    coords = {"x": ("x", X[:, 0], {"units": "m"}), "t": time}
    return xr.Dataset({"strain": (("t", "x"), SECTION.T + 3)}, coords).isel(t=slice(None, None, -1))


def events_workflow(source, output, *steps):
    return {
        "input": {"path": str(source)},
        "steps": [*steps, {"events": {"repeats": 2, "per_trace": 0.1, "max_duration": 0.02}}],
        "output": {"path": str(output)},
        "execution": {"workers": 1, "partition_size": 256},
    }


def segy_samples(path):
    with segyio.open(path, ignore_geometry=True) as file:
        return file.trace.raw[:]


# A cube of 12 inlines by 14 crosslines, 25 and 12.5 m apart.
INLINES, CROSSLINES, CUBE_TIMES = 100 + 2 * np.arange(12), 30 + 3 * np.arange(14), 0.1 + 0.004 * np.arange(48)
_Y, _X = np.meshgrid(25.0 * np.arange(12), 12.5 * np.arange(14), indexing="ij")
# A reflector of 40 Hz that dips both ways, and is strongest in the middle.
HORIZON = 0.16 + 1e-4 * _Y + 2e-4 * _X
STRENGTH = np.exp(-(((_Y - 125) / 150) ** 2 + ((_X - 75) / 100) ** 2) / 2)
CUBE = STRENGTH[..., None] * pulse(CUBE_TIMES, HORIZON[..., None], 40, 0.012)
# A ragged corner, and a hole on which the reflector is centred.
HELD = np.ones(HORIZON.shape, bool)
HELD[:2, :3] = HELD[5, 6] = False
CUBE_OPTIONS = {"repeats": 1, "per_trace": 0.05, "max_duration": 0.02}


def cube():
    coords = {"inline": INLINES, "crossline": CROSSLINES, "time": ("time", CUBE_TIMES, {"units": "s"})}
    return xr.Dataset({"signal": (("inline", "crossline", "time"), CUBE.copy())}, coords)


def write_cube(path, places):
    """The traces at these (inline, crossline) places, in that order."""
    segyio.tools.from_array(
        str(path), CUBE[tuple(np.transpose(places))].astype("f4"), format=5, dt=4000, delrt=100
    )
    with segyio.open(path, "r+", ignore_geometry=True) as file:
        file.bin[segyio.BinField.MeasurementSystem] = 1
        field = segyio.TraceField
        for number, (y, x) in enumerate(places):
            file.header[number] = {
                field.INLINE_3D: INLINES[y],
                field.CROSSLINE_3D: CROSSLINES[x],
                field.CDP: 100 * y + x,
                field.CDP_X: 125 * x,
                field.CDP_Y: 250 * y,
                field.SourceGroupScalar: -10,
                field.ShotPoint: 7 * number,  # which is no label
            }


def fit_cube(source, output, *steps, **options):
    steps = [*steps, {"events": CUBE_OPTIONS | options}]
    workflow = {"input": {"path": str(source)}, "steps": steps, "output": {"path": str(output)}}
    chirpflow.run(workflow | {"execution": {"workers": 1}}, progress=False).close()
    return output
