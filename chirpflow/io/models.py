"""Made-up surveys for the recipes. Their noise is from RandomState, whose stream NumPy never changes."""

import numpy as np
import xarray as xr


def _ricker(peak: np.ndarray | float, time: np.ndarray) -> np.ndarray:
    u = (np.pi * peak * time) ** 2
    return np.asarray((1 - 2 * u) * np.exp(-u))


def _section(title: str, samples: np.ndarray, distance: np.ndarray, time: np.ndarray) -> xr.Dataset:
    return xr.Dataset(
        {"signal": (("distance", "time"), samples.astype(np.float32))},
        {"distance": ("distance", distance, {"units": "m"}), "time": ("time", time, {"units": "s"})},
        {"title": f"A model of {title}, and no recording"},
    )


def line() -> xr.Dataset:
    """A reflection line over an anticline. The wavelet's frequency falls with depth, and more below gas."""
    distance, time = 12.5 * np.arange(200), 0.004 * np.arange(200)
    x, random = distance[:, None], np.random.RandomState(0)
    gas = np.exp(-(((x - 1250) / 300) ** 4))
    samples = 0.05 * random.standard_normal((distance.size, time.size))
    for layer, depth in enumerate(np.linspace(0.07, 0.77, 12) + random.uniform(-0.012, 0.012, 12)):
        at = depth * (1 - 0.15 * np.exp(-(((x - 1250) / 550) ** 2))) + 1e-5 * (x - 1250)
        peak = (48 - 25 * depth) * (1 - 0.45 * gas * (layer > 6))
        strength = (-1) ** layer * random.uniform(0.7, 1) * (1 + gas * (layer == 6))
        samples += strength * _ricker(peak, time - at)
    return _section("a reflection line", samples, distance, time)


def profile() -> xr.Dataset:
    """A 400 MHz ground-radar profile: three pipes and a sloping bed, under the antenna's flat ringing."""
    distance, time, speed = 0.04 * np.arange(200), 0.25e-9 * np.arange(160), 1e8
    x = distance[:, None]
    samples = 0.05 * np.random.RandomState(0).standard_normal((distance.size, time.size))
    for echo in range(8):
        samples += 2 * (-0.8) ** echo * _ricker(4e8, time - 3e-9 - 4.5e-9 * echo)
    for place, depth in ((1.8, 0.45), (4.0, 0.8), (6.2, 0.55)):
        path = np.hypot(x - place, depth)
        samples += (depth / path) ** 2 * _ricker(4e8, time - 2 * path / speed)
    samples += 0.5 * _ricker(4e8, time - 24e-9 - 1.5e-9 * x)
    return _section("a ground-radar profile", samples, distance, time)


def channel() -> xr.Dataset:
    """A cube: folded layers, and among them a winding channel whose top and base tune as it thins."""
    inline, crossline, time = np.arange(101, 165), np.arange(201, 281), 1 + 0.004 * np.arange(64)
    y, x = np.meshgrid(25.0 * (inline - inline[0]), 25.0 * (crossline - crossline[0]), indexing="ij")
    fold = 0.004 * (np.sin(x / 420 + 0.5) + np.cos(y / 330 + x / 900))
    course, slope = 790 + 430 * np.sin(x / 190), 430 / 190 * np.cos(x / 190)
    aside = np.abs(y - course) / np.hypot(1, slope) / 95  # in half widths
    thickness = (0.028 - 0.02 * x / x.max()) * np.sqrt(np.clip(1 - aside**4, 0, 1))

    def reflection(at: np.ndarray | float) -> np.ndarray:
        return _ricker(32, time - (at + fold)[..., None])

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


def radars() -> xr.Dataset:
    """50 ms of I/Q at 4 MHz, in which a receiver hears three radars."""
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
