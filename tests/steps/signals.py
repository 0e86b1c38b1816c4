"""Signals for the tests, and the stored formula written out in NumPy."""

from contextlib import contextmanager

import dask
import numpy as np
import xarray as xr

NAMES = [f"chirp_{name}" for name in ("alpha", "omega", "sigma", "gamma", "delay", "kappa")]
METHODS = ["refined", "pointwise", "l2"]
DT = 0.004
TIME = np.arange(512) * DT
# Two chirps that are far apart in frequency, the stronger first.
CHIRPS = np.array([[0.2, 190.0, 150.0, 0.7, 0.9, 0.006], [0.08, 450.0, 260.0, -2.0, 1.2, -0.004]])


def formula(chirps, t):
    alpha, omega, sigma, gamma, delay, kappa = np.asarray(chirps).T[..., None]
    d, u = 1 + (kappa * sigma) ** 2, t - delay
    envelope = alpha * np.sqrt(2 * sigma / np.pi) * d**-0.25 * np.exp(-sigma * u**2 / (2 * d))
    phase = kappa * sigma**2 * u**2 / (2 * d) + omega * t - gamma - np.arctan(kappa * sigma) / 2
    return np.nansum(envelope * np.cos(phase), axis=0)


def parameters(out):
    return np.stack([out[name].values for name in NAMES], axis=-1)


def snr(signal, model):
    return 10 * np.log10((signal**2).sum(-1) / ((signal - model) ** 2).sum(-1))


def record(samples=None, time=TIME, units="s"):
    samples = formula(CHIRPS, TIME) if samples is None else np.asarray(samples)
    dims = ("line", "trace", "time")[3 - samples.ndim :]
    attrs = {"units": units} if units and np.asarray(time).dtype.kind not in "mM" else {}
    return xr.Dataset({"signal": (dims, samples)}, {} if time is None else {"time": ("time", time, attrs)})


def survey(*shape):
    rng = np.random.default_rng(1)
    gain = rng.uniform(0.5, 2, (*shape, 1))
    return record(gain * formula(CHIRPS, TIME) + 0.02 * rng.standard_normal((*shape, TIME.size)))


@contextmanager
def nothing_computed():
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed early")

    with dask.config.set(scheduler=refuse):
        yield
