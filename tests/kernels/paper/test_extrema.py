import numpy as np
import pytest
from scipy.signal import find_peaks

from chirpflow.kernels.paper.extrema import find_extrema
from chirpflow.kernels.paper.fit import residual_extrema
from chirpflow.kernels.paper.gaussians import Span
from chirpflow.kernels.paper.phase import first_guesses
from chirpflow.kernels.paper.spectrum import Grid


def extrema_of(amplitude, grid, prominence=0.0, count=8):
    table = find_extrema(amplitude[None].astype(complex), grid, prominence, count)[0]
    return table[~np.isnan(table[:, 0])]


def test_the_papers_maximum_is_found_between_samples():
    w = np.arange(155) * 0.0129
    found = extrema_of((4 - w**2) ** 2 * (0.5 + w**2), Grid(0.0, 0.0129))
    np.testing.assert_allclose(found, [[1, 13.5, -36]], rtol=1e-5)


def test_a_maximum_at_zero_frequency_is_exactly_there():
    ((position, value, curvature),) = extrema_of(3 * np.exp(-((np.arange(99) * 0.05) ** 2)), Grid(0.0, 0.05))
    assert position == 0
    assert (value, curvature) == pytest.approx((3, -6), rel=1e-4)


def test_the_edge_of_a_band_is_no_maximum():
    assert not len(extrema_of(np.exp(-np.arange(50) / 10), Grid(7.0, 0.01)))


@pytest.mark.parametrize("prominence", [0, 0.02, 0.2, 0.6])
def test_prominence_is_scipys_and_the_strongest_come_first(prominence):
    amplitude = np.abs(np.fft.rfft(np.random.default_rng(0).standard_normal(300), 4800))
    amplitude[[0, -1]] = 0
    peaks, _ = find_peaks(amplitude, prominence=prominence * amplitude.max())
    found = extrema_of(amplitude, Grid(0.0, 1.0), prominence, 500)
    np.testing.assert_allclose(np.sort(found[:, 0]), peaks, atol=0.6)
    assert (np.diff(found[:, 1]) <= 0).all()
    np.testing.assert_array_equal(extrema_of(amplitude, Grid(0.0, 1.0), prominence, 3), found[:3])


def test_a_residual_has_positive_maxima_and_negative_minima_only():
    x = np.arange(400.0)
    bumps = [(3, 60), (2, 90), (-4, 250), (-1.5, 285)]
    residual = sum(height * np.exp(-((x - centre) ** 2) / 150) for height, centre in bumps)
    found = residual_extrema(residual, Span(0.0, 399.0), 20)
    np.testing.assert_allclose(found[:, 1::-1], sorted(bumps, key=lambda bump: -abs(bump[0])), atol=0.2)


@pytest.mark.parametrize("delay", [2.0, 128.0, 254.0])
def test_a_quadratic_phase_is_read_exactly_anywhere_in_the_record(delay):
    grid = Grid(0.0, 2 * np.pi / 256)
    u = np.arange(129) * grid.step - 1.3
    spectra = 2 * np.exp(-(u**2) / 0.08 - 1j * (-2.5 + delay * u + 15 * u**2))[None]
    guess = first_guesses(spectra, grid, 256, find_extrema(spectra, grid, 0.01, 2))[0]
    np.testing.assert_allclose(guess[0], [2, 1.3, 0.04, -2.5, delay, 30], rtol=1e-3)
    assert np.isnan(guess[1]).all()
