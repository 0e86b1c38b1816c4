"""The paper's two procedures on signals: section 5.1, and real recordings."""

import numpy as np
import pytest

from chirpflow import detrend, extrema, fit, spectrum
from chirpflow.kernels.result import Status
from tests.steps.signals import CHIRPS, TIME, formula, parameters, record, snr, survey

W = np.linspace(0, 4, 2001)
PHASES = {"cubic": W**3 / 50, "sinusoidal": np.pi * (1 - np.exp(-(W**2))) * np.sin(2 * W)}
both = pytest.mark.parametrize("method", ["pointwise", "l2"])


def section_5_1(phase, step):
    t = (np.arange(512) - 255) * step
    amplitude = (np.exp(-0.8 * W**3) - np.exp(-1.3 * W**3)) / 0.5
    return record(np.trapezoid(amplitude * np.cos(W * t[:, None] - PHASES[phase]), W) / np.pi, t)


@pytest.mark.parametrize(
    ("phase", "expected", "decibels"),
    [("cubic", [0.01942, 0.05883, 0.11883], 29), ("sinusoidal", [1.80074, 0.57666, -12.9992], 16)],
)
def test_section_5_1_gives_the_taylor_coefficients_at_the_peak(phase, expected, decibels):
    out = fit(section_5_1(phase, 0.2), method="pointwise", levels=1)
    alpha, omega, sigma, gamma, delay, kappa = parameters(out)[0]
    origin = float(out.time_origin)
    assert out.n_chirps == 1
    np.testing.assert_allclose([alpha, omega, sigma], [0.353746, 0.990244, 0.111111], atol=5e-5)
    about_zero = [(gamma + omega * origin) % (2 * np.pi), delay + origin, kappa]
    np.testing.assert_allclose(about_zero, expected, rtol=2e-4, atol=2e-4)
    assert round(float(out.fit_snr)) == decibels


@pytest.mark.parametrize(("phase", "decibels"), [("cubic", 15), ("sinusoidal", 13)])
def test_section_5_1_works_on_the_papers_own_short_grid(phase, decibels):
    out = fit(section_5_1(phase, 0.02), method="pointwise", max_chirps=1)
    assert out.fit_snr == pytest.approx(decibels, abs=1)


def test_section_5_1_survives_slight_noise():
    clean = section_5_1("sinusoidal", 0.2)
    noise = 1e-3 * float(abs(clean.signal).max()) * np.random.default_rng(0).standard_normal(512)
    out = fit(clean + noise, method="pointwise", max_chirps=1)
    assert out.chirp_omega[0] == pytest.approx(0.990244, abs=0.05)
    assert snr(clean.signal.values, formula(parameters(out), np.arange(512) * 0.2)) > 10


@both
def test_later_levels_improve_the_waveform_where_the_phase_is_smooth(method):
    ds = section_5_1("cubic", 0.2)
    one, two = (fit(ds, method=method, levels=levels) for levels in (1, 2))
    assert two.fit_snr > one.fit_snr + 15
    assert two.chirp_level.max() == 2
    assert one.fit_status == Status.LIMIT_REACHED


@both
def test_a_quadratic_phase_is_recovered_exactly(method):
    out = fit(record(), method=method)
    assert (out.n_chirps, out.fit_status) == (2, Status.TARGET_REACHED)
    np.testing.assert_allclose(parameters(out)[:2], CHIRPS, rtol=1e-3)


@both
@pytest.mark.parametrize("sign", [1, -1])
def test_the_term_at_zero_frequency_is_stored_at_half_its_height(method, sign):
    out = fit(record(sign * np.exp(-50 * (TIME - 0.8) ** 2)), method=method)
    alpha, omega, sigma, gamma, delay, kappa = parameters(out)[0]
    assert (omega, kappa, out.n_chirps) == (0, 0, 1)
    expected = [np.sqrt(np.pi / 50) / 2, 100, sign, 0.8]
    np.testing.assert_allclose([alpha, sigma, np.cos(gamma), delay], expected, rtol=1e-4)


@both
def test_a_met_tolerance_is_not_reported_as_the_target(method):
    out = fit(survey(1), method=method, tolerance=0.9)
    assert out.chirp_level.max() == 1
    assert out.fit_status == Status.NOTHING_ABOVE_NOISE


@both
@pytest.mark.parametrize("max_chirps", [40, 400])
def test_real_traces_give_finite_chirps_and_an_honest_snr(recordings, method, max_chirps):
    with np.load(recordings / "scorecard.npz") as cases:
        for traces in (np.atleast_2d(case)[:2] for case in cases.values()):
            ds = extrema(spectrum(record(traces, None)), count=max_chirps)
            out = fit(ds, method=method, max_chirps=max_chirps)
            chirps = parameters(out)
            used = np.arange(max_chirps) < out.n_chirps.values[:, None]
            assert np.isfinite(chirps[used]).all()
            assert np.isnan(chirps[~used]).all()
            assert (chirps[used][:, 2] > 0).all()
            models = np.array([formula(one, np.arange(traces.shape[1])) for one in chirps])
            np.testing.assert_allclose(out.fit_snr, snr(traces, models), atol=1e-6)
            assert np.isin(out.fit_status, [Status.LIMIT_REACHED, Status.DID_NOT_CONVERGE]).all()


@both
def test_real_traces_give_the_same_chirps_in_any_units(recordings, method):
    with np.load(recordings / "scorecard.npz") as cases:
        for name in ("radar_50mhz", "das"):
            traces = cases[name]
            one = fit(record(traces, None), method=method)
            other = fit(record(traces * 1e-21, np.arange(traces.shape[1]) * 0.004), method=method)
            scaled = parameters(other) / [4e-24, 250, 250**2, 1, 0.004, 0.004**2]
            np.testing.assert_allclose(scaled, parameters(one), rtol=1e-6, atol=1e-9)


@both
def test_what_rounding_leaves_of_a_removed_mean_does_not_set_the_phase(method):
    ds = detrend(record(np.random.default_rng(0).standard_normal((8, 512)).cumsum(axis=1)), degree=0)
    one, other = (parameters(fit(ds + mean, method=method)) for mean in (1e-13, -1e-13))
    assert (one[..., 1] == 0).any()
    np.testing.assert_allclose(one, other, rtol=1e-5, atol=1e-8)


def test_l2_makes_no_large_pairs_that_cancel():
    noise = np.random.default_rng(0).standard_normal((20, 17))
    out = fit(spectrum(record(noise, None), pad=2), method="l2", max_chirps=40)
    assert (abs(out.chirp_alpha).max("chirp") < 10 * abs(out.spectrum).max("omega")).all()
