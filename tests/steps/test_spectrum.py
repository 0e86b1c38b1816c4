import numpy as np
import pytest
import xarray as xr

from chirpflow import InputError, WorkflowError, extrema, spectrum
from tests.steps.signals import CHIRPS, DT, TIME, record


@pytest.mark.parametrize("pad", [1, 3])
def test_the_spectrum_of_chirps_is_their_gaussians(pad):
    out = spectrum(record(time=TIME + 17), pad=pad)
    alpha, omega, sigma, gamma, delay, kappa = CHIRPS.T[..., None]
    u = out.omega.values - omega
    expected = alpha * np.exp(-(u**2) / (2 * sigma) - 1j * (gamma + delay * u + kappa * u**2 / 2))
    np.testing.assert_allclose(out.spectrum, expected.sum(0), atol=1e-10)
    np.testing.assert_allclose(out.omega, 2 * np.pi * np.fft.rfftfreq(512 * pad, DT))


def test_a_band_in_hz_is_a_range_of_the_whole_spectrum():
    whole = spectrum(record())
    band = spectrum(record(), band=(20, 62.5))
    xr.testing.assert_identical(band, whole.sel(omega=slice(2 * np.pi * 20, 2 * np.pi * 62.501)))
    assert spectrum(record(), band=[20, 1000]).omega[-1] == whole.omega[-1]


@pytest.mark.parametrize(
    ("band", "error", "message"),
    [
        ([30, 20], WorkflowError, "low below high"),
        ([-1, 20], InputError, "only complex samples"),
        ([20], WorkflowError, "at least 2"),
        ([200, 300], InputError, "Nyquist frequency, 125"),
        ([20, 20.2], InputError, "raise `pad`"),
    ],
)
def test_a_band_with_nothing_in_it_is_refused(band, error, message):
    with pytest.raises(error, match=message):
        spectrum(record(), band=band)


@pytest.mark.parametrize("band", [None, [11, 99]])
def test_extrema_have_the_position_value_and_curvature_of_the_gaussians(band):
    out = extrema(spectrum(record(), band=band).drop_vars("signal"), count=3)
    found = np.stack([out.extrema_omega, out.extrema_value, out.extrema_curvature], axis=-1)
    alpha, omega, sigma = CHIRPS.T[:3]
    np.testing.assert_allclose(found[:2].T, [omega, alpha, -alpha / sigma], rtol=1e-4)
    assert np.isnan(found[2]).all()


def test_extrema_need_the_spectrum_and_its_own_frequencies():
    with pytest.raises(InputError, match="run `spectrum` first"):
        extrema(record())
    ds = spectrum(record())
    for changed in (ds.assign_coords(omega=ds.omega + 0.1), ds.isel(omega=[0, 1, 5, 6, 7, 9])):
        with pytest.raises(InputError, match="no longer a range"):
            extrema(changed)
