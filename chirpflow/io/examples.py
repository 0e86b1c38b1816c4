"""Signals that need no file: a real earthquake, models of a cube and of radars, and the paper's signals."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr

from chirpflow.errors import InputError
from chirpflow.io.contents import source_encoding

PAPER_STEP = 0.2  # the paper's 0.02 cuts the signal off, and its FFT bins are wider than the bump
PAPER_SAMPLES = 512
PAPER_NOISE = 0.002  # standard deviation, as a share of the signal's peak: "slightly corrupted"


def _earthquake() -> xr.Dataset:
    # The samples that obspy.read() returns, without the second that importing ObsPy and its inventory takes.
    package = find_spec("obspy")
    if package is None or package.origin is None:
        raise InputError("The earthquake example comes with ObsPy. Install it: pip install obspy")
    channels = ["EHZ", "EHN", "EHE"]
    with np.load(Path(package.origin).parent / "core" / "data" / "example.npz") as record:
        samples = np.stack([record[channel] for channel in channels]).astype(float)
    time = np.datetime64("2009-08-24T00:20:03", "ns") + np.arange(samples.shape[1]) * np.timedelta64(10, "ms")
    return xr.Dataset(
        {"signal": (("channel", "time"), samples, {"long_name": "ground velocity", "units": "count"})},
        {"channel": np.array(channels, dtype=object), "time": time},
        {"title": "Local earthquake, ObsPy's example record", "network": "BW", "station": "RJOB"},
    )


def _channel() -> xr.Dataset:
    """A model: folded layers, and among them a winding channel whose top and base tune as it thins."""
    inline, crossline, time = np.arange(101, 165), np.arange(201, 281), 1 + 0.004 * np.arange(64)
    y, x = np.meshgrid(25.0 * (inline - inline[0]), 25.0 * (crossline - crossline[0]), indexing="ij")
    fold = 0.004 * (np.sin(x / 420 + 0.5) + np.cos(y / 330 + x / 900))
    course, slope = 790 + 430 * np.sin(x / 190), 430 / 190 * np.cos(x / 190)
    aside = np.abs(y - course) / np.hypot(1, slope) / 95  # in half widths
    thickness = (0.028 - 0.02 * x / x.max()) * np.sqrt(np.clip(1 - aside**4, 0, 1))

    def reflection(at: np.ndarray | float) -> np.ndarray:
        u = (np.pi * 32 * (time - (at + fold)[..., None])) ** 2  # a Ricker wavelet of 32 Hz
        return np.asarray((1 - 2 * u) * np.exp(-u))

    layers = {1.03: 0.7, 1.062: -0.6, 1.09: 0.8, 1.166: -0.8, 1.196: 0.6, 1.226: -0.7}
    samples = reflection(1.128 + thickness / 2) - reflection(1.128 - thickness / 2)
    samples = 0.6 * samples + sum(strength * reflection(at) for at, strength in layers.items())
    samples += 0.04 * np.random.RandomState(0).standard_normal(samples.shape)
    grid = ("inline", "crossline")
    coords = {
        "inline": inline,
        "crossline": crossline,
        "time": ("time", time, {"units": "s"}),
        "cdp_x": (grid, x, {"units": "m"}),
        "cdp_y": (grid, y, {"units": "m"}),
        "channel_thickness": (
            grid,
            thickness,
            {"long_name": "two-way time across the channel", "units": "s"},
        ),
    }
    attrs = {"title": "A model of a winding channel, and no recording"}
    return xr.Dataset({"signal": ((*grid, "time"), samples.astype(np.float32))}, coords, attrs)


def _radars() -> xr.Dataset:
    """A model: 50 ms of I/Q at 4 MHz, in which a receiver hears three radars."""
    time, random = np.arange(200_000) / 4e6, np.random.RandomState(0)
    samples = random.standard_normal((time.size, 2)) @ [1, 1j] / np.sqrt(2)
    # The first pulse's middle, the time between pulses, their length, frequency, rate and amplitude.
    for first, period, length, frequency, rate, amplitude in (
        (0.9e-3, 4e-3, 100e-6, 0.5e6, 2e10, 8.0),
        (2.1e-3, 6e-3, 400e-6, -0.8e6, -2.5e9, 0.7),  # 3 dB below the noise
        (3.3e-3, 10e-3, 40e-6, 1.2e6, 0.0, 4.0),
    ):
        for middle in np.arange(first, time[-1] - length, period):
            u = (time - middle)[within := np.abs(time - middle) < length / 2]
            samples[within] += amplitude * np.exp(
                2j * np.pi * (random.rand() + u * (frequency + rate * u / 2))
            )
    coords = {"time": ("time", time, {"units": "s"}), "carrier_frequency": ((), 1.3e9, {"units": "Hz"})}
    attrs = {"title": "A model of three radars' pulses, and no recording"}
    return xr.Dataset({"signal": ("time", samples.astype(np.complex64))}, coords, attrs)


def _academic() -> xr.Dataset:
    """The signal whose spectrum about t = 0 is the A of section 4, with no phase."""
    time = np.arange(-1024, 1025) * 0.5  # the hierarchy follows its residual to omega = 4, under Nyquist
    nodes, weights = np.polynomial.legendre.leggauss(320)  # enough for cos(512 omega) on 0 to 2
    omega = nodes + 1
    samples = (weights * (4 - omega**2) ** 2 * (0.5 + omega**2) * np.cos(np.outer(time, omega))).sum(axis=1)
    # The tails fall only as t^-3. Cut off sharply, they would ripple A and move its curvature by 0.3%.
    samples *= np.sin(np.pi * np.minimum(1 - np.abs(time) / time[-1], 0.5)) ** 2 / np.pi
    return _from_paper("section 4: the academic example", time, samples)


def _from_paper(title: str, time: np.ndarray, samples: np.ndarray) -> xr.Dataset:
    attrs = {"title": f"Greenberg and Gosse, {title}"}
    return xr.Dataset({"signal": ("time", samples)}, {"time": ("time", time, {"units": "s"})}, attrs)


def _cubic(omega: np.ndarray) -> np.ndarray:
    return omega**3 / 50


def _sinusoidal(omega: np.ndarray) -> np.ndarray:
    return np.pi * (1 - np.exp(-(omega**2))) * np.sin(2 * omega)


def _paper(title: str, phase: Callable[[np.ndarray], np.ndarray], noise: float = 0.0) -> xr.Dataset:
    """The signal whose spectrum about t = 0 is A exp(-j phase), with the two-bump A of section 5.1."""
    time = (np.arange(PAPER_SAMPLES) - (PAPER_SAMPLES // 2 - 1)) * PAPER_STEP
    # A is below 1e-40 past omega = 5, and this spacing puts the aliases 1,600 time units away.
    omega, spacing = np.linspace(0, 5, 1281, retstep=True)
    amplitude = (np.exp(-0.8 * omega**3) - np.exp(-1.3 * omega**3)) / 0.5
    samples = (amplitude * np.cos(np.outer(time, omega) - phase(omega))).sum(axis=1) * spacing / np.pi
    # RandomState's stream is frozen; a Generator's may change with NumPy.
    samples += noise * np.abs(samples).max() * np.random.RandomState(0).standard_normal(PAPER_SAMPLES)
    return _from_paper(f"section 5.1: {title}", time, samples)


EXAMPLES: dict[str, Callable[[], xr.Dataset]] = {
    "earthquake": _earthquake,
    "channel": _channel,
    "radars": _radars,
    "paper_academic": _academic,
    "paper_cubic": partial(_paper, "cubic phase", _cubic),
    "paper_sinusoidal": partial(_paper, "sinusoidal phase", _sinusoidal),
    "paper_noisy": partial(_paper, "sinusoidal phase in white noise", _sinusoidal, PAPER_NOISE),
}


def open_example(name: str) -> xr.Dataset:
    """A built-in signal, in memory, laid out as `open_source` lays out a file."""
    if name not in EXAMPLES:
        raise InputError(f"There is no example {name!r}. Choose from: {', '.join(EXAMPLES)}.")
    example = EXAMPLES[name]()
    example["signal"].encoding = source_encoding(f"example {name}", {dim: dim for dim in example.dims})
    return example
