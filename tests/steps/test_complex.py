"""Complex samples through every step. The expected values are closed forms."""

import numpy as np
import pytest
import xarray as xr

import chirpflow
from chirpflow import InputError, attributes, bandpass, fit, reconstruct, spectrum, window
from tests.steps.signals import DT, TIME, record

# Time, frequency, rate, duration, amplitude and phase. The second is the first's mirror image, which real
# samples could not tell from it, and the third sweeps through zero.
TRUTH = np.array([[0.6, 40, 90, 0.1, 2, 0.3], [0.62, -40, -90, 0.1, 1.4, -2], [1.5, 1, -300, 0.08, 1, 1]])
KEYS = [f"chirp_{name}" for name in ("time", "frequency", "rate", "duration", "amplitude", "phase")]


def sweeps(truth=TRUTH, t=TIME):
    time, frequency, rate, duration, amplitude, phase = np.transpose(truth)[..., None]
    u = t - time
    turn = phase + 2 * np.pi * frequency * u + np.pi * rate * u**2
    return (amplitude * np.exp(-(u**2) / (2 * duration**2) + 1j * turn)).sum(axis=0)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def tone(frequency, t=TIME):
    return np.exp(2j * np.pi * frequency * t)


@pytest.mark.parametrize("effort", ["thorough", "fast", "deep"])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_frequencies_and_rates_come_back_with_their_signs(effort, dtype):
    out = attributes(fit(record(sweeps().astype(dtype)), max_chirps=3, effort=effort, target_snr=90))
    np.testing.assert_allclose(out[KEYS].to_array().T, TRUTH, rtol=1e-3, atol=2e-3)
    np.testing.assert_allclose(out.chirp_energy, TRUTH[:, 4] ** 2 * TRUTH[:, 3] * np.sqrt(np.pi), rtol=1e-3)
    np.testing.assert_allclose(reconstruct(out), sweeps(), atol=1e-3)
    between = TIME[100:200] + DT / 3
    np.testing.assert_allclose(reconstruct(out, time=between), sweeps(t=between), atol=1e-3)


def test_the_snr_is_that_of_both_parts_and_a_carrier_gives_true_frequencies():
    ds = record(sweeps() + 0.1 * noise(2, TIME.size)).assign_coords(carrier_frequency=("trace", [1e9, 2e9]))
    out = attributes(fit(ds, false_alarm=0.001))
    left = abs(ds.signal - reconstruct(out)) ** 2
    np.testing.assert_allclose(
        out.fit_snr, 10 * np.log10((abs(ds.signal) ** 2).sum("time") / left.sum("time"))
    )
    assert out.n_chirps.values.tolist() == [3, 3]
    np.testing.assert_allclose(out.chirp_true_frequency[:, :2] - [[1e9], [2e9]], [[40, -40]] * 2, atol=0.5)


def test_a_real_signal_cannot_use_the_results_of_a_complex_one():
    with pytest.raises(InputError, match="complex"):
        fit(spectrum(record(sweeps())).assign(signal=record(sweeps().real).signal))


def test_the_spectrum_has_two_sides_and_a_band_may_be_negative():
    out = spectrum(record(tone(-30) + 0.5 * tone(50)))
    size = abs(out.spectrum).assign_coords(omega=out.omega / (2 * np.pi)) / (TIME.size * DT)
    np.testing.assert_allclose(size.sel(omega=[-30, 50, 30], method="nearest"), [1, 0.5, 0], atol=0.03)
    out = attributes(fit(spectrum(record(sweeps(TRUTH[:2])), band=[-100, -5]), max_chirps=1))
    np.testing.assert_allclose(out[KEYS].to_array()[:, 0], TRUTH[1], rtol=0.02)


@pytest.mark.parametrize(
    ("edges", "kept"),
    [
        ({"low": -50, "high": -10}, [-30]),
        ({"low": -50, "high": 15}, [-30, 2]),
        ({"high": 55}, [-30, 2, 30]),
        ({"low": 12}, [-100, -30, 30]),
    ],
)
def test_two_edges_are_signed_and_one_acts_on_both_sides(edges, kept):
    out = bandpass(record(sum(map(tone, [-100, -30, 2, 30]))), **edges).signal.values
    gains = [abs(np.mean((out * tone(-f))[100:-100])) for f in (-100, -30, 2, 30)]
    np.testing.assert_allclose(gains, np.isin([-100, -30, 2, 30], kept), atol=0.12)


def test_a_negative_edge_is_refused_for_real_samples():
    with pytest.raises(InputError, match="complex"):
        bandpass(record(), low=-1, high=20)


def test_the_trend_of_each_part_is_removed_and_comes_back():
    drift = (1 - 2j) + (3 + 1j) * TIME
    out = chirpflow.detrend(record(sweeps(TRUTH[:2]) + drift))
    np.testing.assert_allclose(out.signal, sweeps(TRUTH[:2]), atol=1e-4)
    rebuilt = reconstruct(fit(out, max_chirps=2), trend=True)
    np.testing.assert_allclose(rebuilt, sweeps(TRUTH[:2]) + drift, atol=5e-3)


def test_whitening_levels_the_two_sides_apart():
    frequency = np.fft.fftfreq(2**14)
    coloured = np.fft.ifft(np.fft.fft(noise(2**14)) * (3 + 2 * np.sin(2 * np.pi * frequency)))
    power = abs(np.fft.fft(chirpflow.whiten(record(coloured, None)).signal.values)) ** 2 / 2**14
    np.testing.assert_allclose([power[frequency > 0].mean(), power[frequency < 0].mean()], 1, atol=0.1)


def test_denoise_and_taper_keep_both_parts():
    noisy = record(sweeps() + 0.2 * noise(TIME.size))
    assert (chirpflow.denoise(noisy).signal - sweeps()).std() < 0.16
    faded = chirpflow.taper(noisy).signal
    np.testing.assert_array_equal(faded[50:-50], noisy.signal[50:-50])
    assert abs(faded[0]) < 0.01


def test_windows_are_fitted_and_joined_again():
    lazy = record(sweeps()).chunk(time=100)
    out = attributes(fit(window(lazy, length=1.4, overlap=0.9), max_chirps=4)).compute()
    assert out.chirp_owned.where(out.chirp_amplitude > 0.5, False).sum() == 3
    np.testing.assert_allclose(reconstruct(out), sweeps(), atol=0.02)


@pytest.mark.parametrize(
    "step",
    [
        lambda ds: chirpflow.extrema(spectrum(ds)),
        lambda ds: fit(ds, method="l2"),
        lambda ds: fit(ds, method="pointwise"),
        lambda ds: chirpflow.events(xr.concat([ds] * 8, "trace")),
        lambda ds: chirpflow.bands(fit(ds, max_chirps=1), frequencies=[10]),
    ],
)
def test_what_cannot_take_complex_samples_says_so(step):
    with pytest.raises(InputError, match="cannot take complex samples"):
        step(record(sweeps()))


@pytest.mark.parametrize("effort", ["thorough", "deep"])
def test_complex_noise_gets_chirps_about_as_often_as_is_asked(effort):
    out = fit(record(noise(600, 256), None), max_chirps=1, false_alarm=0.1, effort=effort)
    assert 0.04 < (out.n_chirps > 0).mean() < 0.14


def test_deep_finds_sweeps_15_db_below_the_noise_that_thorough_misses():
    rng, u = np.random.default_rng(3), np.arange(2048) - 1024
    rates = rng.uniform(0.1, 0.35, (30, 1)) * rng.choice([-1, 1], (30, 1)) / 2048
    samples = np.cos(np.pi * u * (0.5 + rates * u)) + 10**0.75 / np.sqrt(2) * rng.standard_normal((30, 2048))
    found = {}
    for effort in ("thorough", "deep"):
        out = attributes(fit(record(samples, None), max_chirps=1, false_alarm=0.01, effort=effort))
        found[effort] = (abs(out.chirp_rate / rates - 1) < 0.02).sum()
    assert found["deep"] >= max(23, found["thorough"] + 5)


def test_a_real_sweep_across_the_whole_trace_keeps_the_sign_of_its_rate():
    """Its envelope grows, so its centre lies past the end, near where the sweep would turn back."""
    u, rates = np.arange(1024) - 512, np.array([[0.4], [-0.4]]) / 1024
    samples = np.exp(u / 4000) * np.cos(np.pi * u * (0.5 + rates * u))
    out = attributes(fit(record(samples, None), max_chirps=1, effort="deep"))
    np.testing.assert_allclose(out.chirp_rate, rates, rtol=1e-3)
    assert (out.fit_snr > 25).all()
