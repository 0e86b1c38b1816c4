"""The method `pulses`, on flat pulses whose values are known."""

import json

import numpy as np
import pytest

from chirpflow import InputError, attributes, fit, spectrum, uncertainty
from tests.steps.signals import record
from tests.steps.test_complex import noise

T = np.arange(3000)
KEYS = [f"chirp_{name}" for name in ("time", "length", "frequency", "rate")]


def pulse(first, length, frequency, rate, amplitude=1.0):
    u = T - (first + (length - 1) / 2)
    return (
        amplitude * (abs(u) < length / 2) * np.exp(2j * np.pi * u * (frequency + rate * u / 2) + 1j * first)
    )


def listed(samples, **options):
    out = attributes(fit(record(samples, None), **{"method": "pulses", "false_alarm": 1e-4, **options}))
    return out.isel(chirp=slice(int(out.n_chirps))).sortby("chirp_time")


@pytest.mark.parametrize("part", [np.asarray, np.real])
@pytest.mark.parametrize("level", [0, 1e-3, 0.2])
def test_each_pulse_is_one_chirp_however_far_it_stands_above_the_noise(level, part):
    pulses = [(200, 600, 0.25, 7e-4, 1), (1000, 90, 0.1, 0, 2), (1500, 1200, 0.3, -2e-4, 0.5)]
    out = listed(part(sum(pulse(*each) for each in pulses) + level * noise(T.size)))
    expected = np.array([(first + (n - 1) / 2, n, f, rate) for first, n, f, rate, _ in pulses])
    assert (abs(out[KEYS].to_array().values.T - expected) < [3, 6, 2e-3, 3e-5]).all()
    np.testing.assert_allclose(out.chirp_amplitude / 1.186, [1, 2, 0.5], rtol=0.05)


def test_a_pulse_may_sweep_nearly_the_whole_band():
    out = listed(pulse(300, 2400, 0, -0.96 / 2400) + 0.1 * noise(T.size))
    np.testing.assert_allclose(out.chirp_rate, [-4e-4], rtol=1e-4)


def test_a_coherent_train_is_not_taken_for_one_long_pulse():
    on = (T % 300 >= 100) & (T % 300 < 200)
    out = listed(on * np.exp(0.7j * T) + 0.1 * noise(T.size))
    np.testing.assert_allclose(out.chirp_time, 149.5 + 300 * np.arange(10), atol=1)


def test_pulses_that_overlap_in_time_and_a_steady_tone_are_told_apart():
    samples = pulse(500, 1000, 0.2, 1e-4) + pulse(900, 1000, -0.2, -1e-4, 0.6) + 2 * np.exp(0.1j * T)
    out = listed(samples + 0.1 * noise(T.size))
    np.testing.assert_allclose(out.chirp_length, [1000, 1000, 3000], atol=12)


def test_noise_has_no_pulses_and_a_spectrum_is_refused():
    assert listed(noise(T.size)).n_chirps == 0
    with pytest.raises(InputError, match="bandpass"):
        fit(spectrum(record()), method="pulses")


def test_the_errors_of_a_pulse_are_as_large_as_its_scatter():
    samples = pulse(100, 400, 0.1, 1e-3)[:600] + noise(150, 600)
    out = attributes(fit(record(samples, None), method="pulses", max_chirps=1))
    out = uncertainty(out, refits=1).isel(chirp=0)
    for name in [*KEYS, "chirp_amplitude"]:
        assert 0.65 < out[name].std() / out[f"{name}_error"].median() < 1.4, name


@pytest.mark.parametrize("method", ["refined", "pulses"])
def test_real_pulses_have_their_instruments_rates(recordings, method):
    facts = json.loads((recordings / "iq.json").read_text())
    with np.load(recordings / "iq.npz") as pulses:
        for name, known in facts.items():
            ds = record(pulses[name], np.arange(pulses[name].size) / known["sample_rate"])
            out = attributes(fit(ds, method=method, max_chirps=1)).isel(chirp=0)
            assert abs(out.chirp_rate) == pytest.approx(
                abs(known["rate"]), rel=max(4 * known["reference_error"], 1e-4)
            )
            if method == "pulses":
                assert out.chirp_length == pytest.approx(known["pulse_length"], rel=0.1), name


def test_a_pulse_that_an_end_cuts_off_is_marked():
    out = listed(sum(pulse(first, 400, 0.1, 5e-4) for first in (-200, 1000, 2900)) + 0.3 * noise(T.size))
    np.testing.assert_allclose(out.chirp_length, [200, 400, 100], atol=3)
    assert out.chirp_inside.values.tolist() == [False, True, False]
