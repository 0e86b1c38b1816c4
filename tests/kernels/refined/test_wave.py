import platform
import re

import numba
import numpy as np
import pytest

from chirpflow.kernels.refined import wave
from chirpflow.kernels.refined.chirp import Chirp, Limits, folded, moved, overlap, to_paper
from chirpflow.kernels.refined.lanes import WIDTH, aligned
from tests.kernels.refined.truth import complex_chirp, stored_waves

SAMPLES = 3001
LIMITS = Limits(SAMPLES, -np.inf, np.inf, 300.0 * SAMPLES)
CHIRPS = {
    "inside": Chirp(1.0, 0.4, 1500.3, 40.0, 1.1, 0.003),
    "brief": Chirp(1.0, -2.0, 700.6, 0.8, 2.0, -0.5),
    "just not brief": Chirp(1.0, 1.0, 90.2, 4.1, 3.0, 0.3),
    "cut by the start": Chirp(1.0, 3.0, -20.0, 60.0, 0.7, -0.01),
    "cut by the end": Chirp(1.0, 0.0, 2995.0, 25.0, 0.5, 0.0),
    "near zero frequency": Chirp(1.0, 1.0, 1000.0, 50.0, 0.01, 1e-4),
    "near Nyquist": Chirp(1.0, 1.0, 1000.0, 50.0, 3.12, 0.0),
    "steady tone": Chirp(1.0, 2.0, 1000.0, 3e5, 2.9, 0.0),
}


@numba.njit
def sums(signal, chirp, buffer):
    span = wave.evaluate(chirp, 5.0, SAMPLES, buffer)
    power, square = wave.self_moments(chirp, LIMITS, span, buffer)
    return span, wave.project(signal[None], 0j, chirp, span, buffer), power, square


@pytest.mark.parametrize("chirp", CHIRPS.values(), ids=CHIRPS)
def test_the_recurrence_and_its_sums_agree_with_numpy(chirp):
    signal, buffer = aligned(SAMPLES + 2 * WIDTH), aligned(2 * (SAMPLES + WIDTH))
    signal[:SAMPLES] = np.random.default_rng(0).standard_normal(SAMPLES)
    span, projection, power, square = sums(signal, chirp, buffer)

    expected = complex_chirp(chirp, SAMPLES)
    blocks = buffer[: 2 * WIDTH * span.blocks].reshape(-1, 2, WIDTH)
    drawn = np.zeros(SAMPLES + WIDTH, complex)
    drawn[span.start : span.start + WIDTH * span.blocks] = (blocks[:, 0] + 1j * blocks[:, 1]).ravel()
    np.testing.assert_allclose(drawn, np.pad(expected, (0, WIDTH)), atol=1e-4)

    powers = ((np.arange(SAMPLES) - chirp.time) / chirp.duration) ** np.arange(5)[:, None]
    size = np.sum(abs(expected) ** 2)
    np.testing.assert_allclose(
        projection[:3], powers[:3] @ (signal[:SAMPLES] * expected), atol=1e-3 * size**0.5
    )
    np.testing.assert_allclose(power, powers @ abs(expected) ** 2, atol=1e-3 * size)
    np.testing.assert_allclose(square, powers @ expected**2, atol=1e-3 * size)


@pytest.mark.parametrize("chirp", CHIRPS.values(), ids=CHIRPS)
def test_the_float64_chirp_and_the_stored_parameters_are_the_same_wave(chirp):
    expected, signal = complex_chirp(chirp, SAMPLES).real, np.zeros(SAMPLES)
    wave.subtract_exactly(signal[None], chirp)
    np.testing.assert_allclose(-signal, expected, atol=1e-10)
    np.testing.assert_allclose(
        stored_waves(np.array(to_paper(chirp, -3.0)), SAMPLES), -3 * expected, atol=1e-10
    )


@pytest.mark.parametrize("omega", [-0.4, 3.5, 7.0, -4.0])
def test_folding_a_frequency_into_the_band_keeps_the_samples(omega):
    chirp = Chirp(1.0, 0.7, 50.3, 9.0, omega, 0.02)
    assert 0 <= folded(chirp, 1).omega <= np.pi
    np.testing.assert_allclose(
        complex_chirp(folded(chirp, 1), 100).real, complex_chirp(chirp, 100).real, atol=1e-12
    )


def test_a_step_multiplies_the_chirp_by_the_exponential_of_its_polynomial():
    chirp, step = CHIRPS["inside"], (0.02, 0.5, 0.1, -0.3, -0.2, 0.15)
    after, share = moved(chirp, step, LIMITS)
    v = np.clip((np.arange(SAMPLES) - chirp.time) / chirp.duration, -20, 20)
    factor = np.exp(np.polynomial.polynomial.polyval(v, np.array(step).view(complex)))
    assert share == 1
    np.testing.assert_allclose(
        complex_chirp(after, SAMPLES), complex_chirp(chirp, SAMPLES) * factor, atol=1e-5
    )


def test_overlap_is_the_squared_normalised_inner_product():
    a, b = CHIRPS["inside"], Chirp(2.0, 1.0, 1520.0, 25.0, 1.13, -0.001)
    x, y = complex_chirp(a, SAMPLES), complex_chirp(b, SAMPLES)
    expected = abs(np.vdot(x, y)) ** 2 / np.vdot(x, x).real / np.vdot(y, y).real
    assert expected > 0.05
    assert overlap(a, b) == pytest.approx(expected) == overlap(b, a)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_the_sums_compile_to_vector_instructions():
    sums(aligned(SAMPLES + 2 * WIDTH), CHIRPS["inside"], aligned(2 * (SAMPLES + WIDTH)))
    assembly = sums.inspect_asm(sums.signatures[0])
    packed, single = (
        len(re.findall(rf"(?:mul|fn?m(?:add|sub)\d+){kind}\b", assembly)) for kind in ("ps", "ss")
    )
    assert packed > 100
    assert single < packed / 10
