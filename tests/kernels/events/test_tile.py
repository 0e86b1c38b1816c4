"""The compiled sums and the scan, held against plain NumPy."""

import numpy as np
import pytest

from chirpflow.kernels.compiled import kernel
from chirpflow.kernels.events.event import Event
from chirpflow.kernels.events.noise import BINS, noise_power, wiener
from chirpflow.kernels.events.scan import empty_scan, find_peaks
from chirpflow.kernels.events.tile import empty_tile, try_out
from chirpflow.kernels.refined.chirp import Limits

SHAPE = 9, 21, 75
Y, X, T = np.ix_(*map(np.arange, SHAPE))


def tile_of(samples, live=None):
    live = np.ones(samples.shape[:2], bool) if live is None else live
    tile = empty_tile(live, Limits(samples.shape[-1], 0.0, np.pi, 20.0), 1.0)
    tile.residual[..., : samples.shape[-1]] = samples
    return tile


@kernel
def tried(tile, event):
    return try_out(tile, event, 6.0)


@pytest.mark.parametrize("time", [2.0, 40.3, 73.0])
def test_the_sums_over_an_event_are_those_of_its_formula_on_the_live_samples(time):
    e = Event(
        1.5, 0.4, time, 3.0, 0.7, 0.03, 8.2, 0.04, 0.1, 0.6, -0.02, 3.6, 0.1, -0.2, -0.4, 0.05, 0.03, 0.01
    )
    rng = np.random.default_rng(0)
    samples, live = rng.standard_normal(SHAPE), rng.random(SHAPE[:2]) < 0.7
    tile = tile_of(samples, live)
    gain = tried(tile, e)

    x, y = X - e.x, Y - e.y
    u = (
        T
        - e.time
        - e.dip_x * x
        - e.dip_y * y
        - (e.bend_xx * x**2 + 2 * e.bend_xy * x * y + e.bend_yy * y**2) / 2
    )
    v, fading = u / e.duration, e.xx * x**2 + 2 * e.xy * x * y + e.yy * y**2
    angle = e.phase + e.omega * u + e.rate * u**2 / 2 + e.drift_x * x + e.drift_y * y
    wave = e.amplitude * np.exp(1j * angle - (v**2 + fading) / 2) * live[..., None]
    left = samples - wave.real
    assert gain == pytest.approx((samples**2 - left**2).sum(), rel=1e-4)
    for i, j in [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]:
        for k, change in enumerate([1, 1j, v, 1j * v, v**2, 1j * v**2][: 4 if i + j else 6]):
            expected = (left * (wave * change).real * x**i * y**j).sum()
            assert tile.slopes[i, j, k] == pytest.approx(expected, rel=1e-3, abs=1e-2)
        assert tile.powers[2 * i, 2 * j] == pytest.approx(
            (abs(wave) ** 2 * (x**i * y**j) ** 2).sum(), rel=1e-3
        )


def test_the_scan_finds_a_plane_waves_place_frequency_and_wavenumbers():
    envelope = np.exp(-(((T - 40) / 5) ** 2 + ((X - 10) / 2) ** 2 + ((Y - 4) / 2) ** 2) / 2)
    samples = envelope * np.cos(np.pi / 4 * T - np.pi / 2 * X + np.pi / 4 * Y)
    tile = tile_of(samples)
    scan = empty_scan(tile, 5.0, [(8, 8), (1, 16)])
    peaks = scan.peaks[: find_peaks(tile, scan, 0.0, 0.5, np.zeros(BINS))]
    best = peaks[peaks["gain"].argmax()]
    assert best[["omega", "kx", "ky"]].tolist() == pytest.approx((np.pi / 4, -np.pi / 2, np.pi / 4))
    assert best[["time", "x", "y"]].tolist() == pytest.approx((40, 10, 4), abs=2.5)
    assert 0.6 < best["gain"] / (samples**2).sum() <= 1


def test_the_noises_power_is_found_beside_a_strong_reflector():
    noise = 3 * np.random.default_rng(0).standard_normal((1, 128, 256))
    reflector = 30 * np.exp(-(((np.arange(256) - 99) / 4) ** 2))
    np.testing.assert_allclose(noise_power(noise + reflector, noise.size), 9, rtol=0.15)


def test_the_filter_passes_all_that_is_far_above_the_noise():
    samples = np.random.default_rng(0).standard_normal(SHAPE).astype(np.float32)
    np.testing.assert_allclose(wiener(samples, samples, np.full(BINS, 1e-9), 8.0), samples, atol=1e-4)
