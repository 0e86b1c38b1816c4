import numpy as np
import pytest
import scipy.signal

from chirpflow import InputError, WorkflowError, bandpass
from tests.steps.signals import nothing_computed, record, survey

T = np.arange(8000) / 100
NOISE = np.random.default_rng(0).standard_normal(T.size)


def filtered(samples, **edges):
    return bandpass(record(samples, T[: np.shape(samples)[-1]]), **edges).signal.values


@pytest.mark.parametrize(
    ("low", "high", "kind"),
    [
        (2, 12, "band"),
        (9, 10, "band"),
        (1, 49, "band"),
        (2, None, "high"),
        (None, 12, "low"),
        (0, 12, "low"),
    ],
)
def test_the_response_is_scipys_butterworth_run_both_ways(low, high, kind):
    sos = scipy.signal.butter(4, np.squeeze([f for f in (low, high) if f]), kind, fs=100, output="sos")
    samples = NOISE + 3 + T
    expected = scipy.signal.sosfiltfilt(sos, samples)
    np.testing.assert_allclose(
        filtered(samples, low=low, high=high)[3000:5000], expected[3000:5000], atol=1e-9
    )


@pytest.mark.parametrize("edge", [4, 12])
def test_a_tone_at_an_edge_is_halved_and_not_shifted_up_to_the_ends(edge):
    tone = np.cos(2 * np.pi * edge * T + 1)
    np.testing.assert_allclose(filtered(tone, low=4, high=12), tone / 2, atol=0.005)


def test_a_strong_swell_does_not_leak_in_at_the_ends_or_beside_a_gap():
    swell = 1e6 + 50 * T + 100 * np.sin(2 * np.pi * 0.2 * T + 1) + NOISE
    swell[3000:3100] = np.nan
    assert np.nanmax(abs(filtered(swell, low=5, high=10))) < 5 * np.sqrt(5 / 50)


def test_noise_is_no_louder_at_the_ends():
    out = filtered(np.random.default_rng(1).standard_normal((300, 600)), low=1, high=3)
    assert out.std(axis=0).max() < 1.25 * out[:, 200:400].std()


def test_a_straight_line_passes_a_low_pass_and_leaves_a_high_pass_empty():
    np.testing.assert_allclose(filtered(7 + T, high=1), 7 + T, rtol=1e-12)
    assert not filtered(7 + T, low=1).any()


def test_an_edge_far_below_the_traces_resolution_keeps_the_signal():
    tone = np.sin(2 * np.pi * 5 * T)
    np.testing.assert_allclose(filtered(tone + 9, low=1e-12, high=30), tone, atol=0.02)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ({}, "should have an edge"),
        ({"low": 0}, "should have an edge"),
        ({"low": 5, "high": 5}, "greater than low, which is 5"),
        ({"low": 9, "high": 5}, "greater than low, which is 9"),
        ({"high": np.nan}, "finite"),
    ],
)
def test_edges_that_make_no_band_are_refused(edges, message):
    with pytest.raises(WorkflowError, match=message):
        bandpass(record(), **edges)


@pytest.mark.parametrize("edges", [{"high": 125}, {"low": 5, "high": 300}, {"low": 125}])
def test_an_edge_at_or_above_nyquist_is_refused_before_any_work(edges):
    with nothing_computed(), pytest.raises(InputError, match="not below the Nyquist frequency, 125,"):
        bandpass(survey(2).chunk(), **edges)


def test_a_slow_filter_does_not_take_the_last_swing_for_a_trend():
    t = np.arange(60_000) / 100
    swell = np.sin(2 * np.pi * t / 7 + np.arange(6)[:, None])
    np.testing.assert_allclose(bandpass(record(swell, t), low=0.01).signal, swell, atol=0.1)
