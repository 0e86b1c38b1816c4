import numpy as np
import pytest

from chirpflow import denoise
from chirpflow.kernels.conditioning import denoise as kernel
from chirpflow.kernels.conditioning.noise import white_power
from tests.steps.signals import record, snr

N = np.arange(2048)
CHIRP = np.exp(-(((N - 900) / 170) ** 2)) * np.cos(0.4 * N + 3e-4 * (N - 900) ** 2)
NOISE = np.random.default_rng(0).standard_normal(N.size)


def denoised(samples, **options):
    return denoise(record(samples, None), **options).signal.values


def mdct(hop, block, size):
    """The atoms of one block of the MDCT with the Vorbis window, a row each."""
    n = np.arange(size) - block * hop + 0.5
    window = np.sin(np.pi / 2 * np.sin(np.pi * (n + hop / 2) / (2 * hop)) ** 2) * (abs(n - hop / 2) < hop)
    return np.sqrt(2 / hop) * window * np.cos(np.pi * (np.arange(hop)[:, None] + 0.5) * n / hop)


@pytest.fixture(scope="module")
def frame():
    """Every atom on 2048 samples. They are right on the middle 1024, where the tests put their samples."""
    return np.concatenate([mdct(hop, block, 2048) for hop in kernel.HOPS for block in range(2048 // hop)])


@pytest.fixture(scope="module")
def problem():
    mask = (N >= 512) & (N < 1400) & (abs(N - 1000) > 15)
    x = 8 * CHIRP + NOISE + 20 * (N == 700)
    return np.where(mask, x - x[mask].mean(), 0), mask


def test_the_coefficients_meet_the_conditions_of_the_l1_minimum(frame, problem, monkeypatch):
    monkeypatch.setattr(kernel, "TOLERANCE", 1e-3)
    x, mask = problem
    c = kernel.pursue(x, mask.astype(float)).ravel()
    overlaps = frame @ (mask * (x - c @ frame))
    assert 20 < np.count_nonzero(c) < 200
    assert abs(overlaps).max() < 2.5 + 1e-3
    np.testing.assert_allclose(overlaps[c != 0], 2.5 * np.sign(c[c != 0]), atol=1e-3)


def test_the_step_gives_the_signal_that_coordinate_descent_finds(frame, problem):
    x, mask = problem
    atoms, rest = np.ascontiguousarray(frame[:, mask]), x[mask]
    c, norms = np.zeros(len(atoms)), (atoms**2).sum(axis=1)
    for _ in range(150):
        for k in np.flatnonzero((c != 0) | (abs(atoms @ rest) > 2.5)):
            free = c[k] * norms[k] + atoms[k] @ rest
            new = np.sign(free) * max(abs(free) - 2.5, 0) / norms[k]
            rest, c[k] = rest - (new - c[k]) * atoms[k], new
    out = denoised(np.where(mask, 100 + 3 * x, np.nan)[512:1400], noise_level=3)
    assert ((out[mask[512:1400]] - 100) / 3 - c @ atoms).std() < 0.02


@pytest.mark.parametrize(("level", "gain"), [(0.3, 10), (0.03, 6)])
def test_a_chirp_comes_out_cleaner_and_the_estimate_serves_as_well_as_the_truth(level, gain):
    noisy = CHIRP + level * NOISE
    assert snr(CHIRP, denoised(noisy)) > snr(CHIRP, noisy) + gain
    assert snr(CHIRP, denoised(noisy)) > snr(CHIRP, denoised(noisy, noise_level=level)) - 0.5


@pytest.mark.parametrize("signal", [0, 100 * CHIRP, 50 * np.cos(2.9 * N), 1e3 * (N % 700 == 0), 1e6 + N])
def test_the_noise_level_is_found_under_a_signal(signal):
    assert np.sqrt(white_power([signal + 2 * NOISE])) == pytest.approx(2, rel=0.1)


def test_noise_alone_loses_nineteen_decibels():
    assert denoised(NOISE).std() < 10 ** (-19 / 20)


def test_a_clean_signal_is_kept():
    np.testing.assert_allclose(denoised(CHIRP), CHIRP, atol=1e-6)
    np.testing.assert_allclose(denoised(CHIRP + 1e-7 * NOISE), CHIRP, atol=2e-6)
    np.testing.assert_array_equal(denoised(NOISE, noise_level=0), NOISE)
