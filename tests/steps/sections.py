"""Lines and cubes for the tests, and an event's formula written out in NumPy."""

import numpy as np
import xarray as xr

DT, DX = 0.004, 12.5
T = np.arange(160) * DT
ONE = {
    "amplitude": 2.0,
    "time": 0.3,
    "frequency": 30.0,
    "rate": 150.0,
    "duration": 0.016,
    "phase": 0.8,
    "extent": 110.0,
    "dip": 2e-4,
    "curvature": 3e-7,
    "drift": 4e-3,
}


def on_line(x, t, e):
    """(trace, time), at the distances `x` from the event's centre."""
    x = np.asarray(x)[:, None]
    u = t - e["time"] - e["dip"] * x - e["curvature"] * x**2 / 2
    envelope = e["amplitude"] * np.exp(-((x / e["extent"]) ** 2 + (u / e["duration"]) ** 2) / 2)
    return envelope * np.cos(
        2 * np.pi * e["frequency"] * u + np.pi * e["rate"] * u**2 + e["phase"] + e["drift"] * x
    )


def in_cube(y, x, t, e):
    y, x = np.asarray(y)[:, None, None], np.asarray(x)[:, None]
    bend = e["curvature_x"] * x**2 + 2 * e["curvature_xy"] * x * y + e["curvature_y"] * y**2
    u = t - e["time"] - e["dip_x"] * x - e["dip_y"] * y - bend / 2
    a, b = x / e["extent_x"], y / e["extent_y"]
    envelope = e["amplitude"] * np.exp(-(a**2 - 2 * e["skew"] * a * b + b**2 + (u / e["duration"]) ** 2) / 2)
    turn = e["phase"] + e["drift_x"] * x + e["drift_y"] * y
    return envelope * np.cos(2 * np.pi * e["frequency"] * u + np.pi * e["rate"] * u**2 + turn)


def listed(out):
    """Each event's numbers, with the place of the trace that holds it."""
    names = [name for name in out.data_vars if name.startswith("event_")]
    table = out[names].reset_coords(drop=True).drop_vars(list(out.indexes), errors="ignore").to_dataframe()
    table = table.dropna().reset_index().rename(columns=lambda name: name.removeprefix("event_"))
    return table.sort_values("energy", ascending=False).to_dict("records")


def ricker(u, peak=25.0):
    return (1 - 2 * (np.pi * peak * u) ** 2) * np.exp(-((np.pi * peak * u) ** 2))


def folded(*shape, seed=0, samples=T.size, layers=8):
    """Folded reflectors, which are alike all along the traces."""
    rng, t = np.random.default_rng(seed), np.arange(samples) * DT
    places = np.ix_(*map(np.arange, shape))
    total = 0
    for depth in np.linspace(0.1, 0.9, layers) * t[-1]:
        fold = sum(0.015 * np.sin(at / rng.uniform(6, 14) + rng.uniform(0, 6)) for at in places)
        total = total + rng.choice([-1, 1]) * rng.uniform(0.5, 1) * ricker(t - depth - fold[..., None])
    return total


def labelled(samples, **labels):
    dims = ("trace", "time") if samples.ndim == 2 else ("inline", "crossline", "time")
    time = ("time", np.arange(samples.shape[-1]) * DT, {"units": "s"})
    labels = {name: v if isinstance(v, tuple) else ("trace", v) for name, v in labels.items()}
    return xr.Dataset({"signal": (dims, samples)}, {"time": time, **labels})


def noisy(samples, decibels, seed=1):
    noise = np.random.default_rng(seed).standard_normal(samples.shape)
    return samples + noise * samples.std() * 10 ** (-decibels / 20)


def snr(signal, model):
    return 10 * np.log10((np.asarray(signal) ** 2).sum() / ((signal - np.asarray(model)) ** 2).sum())
