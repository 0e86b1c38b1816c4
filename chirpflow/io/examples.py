"""Signals that need no file: a real earthquake, the models of `models.py`, and the paper's signals."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr

from chirpflow.errors import InputError
from chirpflow.io import models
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
    "line": models.line,
    "channel": models.channel,
    "profile": models.profile,
    "radars": models.radars,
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
