import numpy as np
import pytest
import xarray as xr

from chirpflow import InputError, attributes, fit
from tests.steps.signals import CHIRPS, DT, NAMES, TIME, formula, record

T = np.linspace(-3, 5, 16001)


def by_hand(chirp):
    variables = {name: ("chirp", [value]) for name, value in zip(NAMES, chirp, strict=True)}
    return attributes(xr.Dataset(variables, {"time_origin": ((), 10.0, {"units": "s"})})).squeeze()


@pytest.mark.parametrize(
    "chirp",
    [*CHIRPS, [-0.3, 80, 40, 1, 1, 0.05], [1, 4, 60, 0.4, 0.7, -0.03], [1, 0, 50, 0, 1, 0]],
    ids=["rising", "falling", "negative", "near zero frequency", "at zero frequency"],
)
def test_the_attributes_give_the_same_waveform_and_its_energy(chirp):
    out, expected = by_hand(chirp), formula([chirp], T)
    at, amplitude, duration, phase, frequency, rate = (
        float(out[f"chirp_{name}"])
        for name in ("time", "amplitude", "duration", "phase", "frequency", "rate")
    )
    u = T + 10 - at
    wave = (
        amplitude
        * np.exp(-((u / duration) ** 2) / 2)
        * np.cos(phase + np.pi * u * (2 * frequency + rate * u))
    )
    np.testing.assert_allclose(wave, expected, atol=1e-10)
    assert amplitude > 0
    assert abs(phase) <= np.pi
    assert out.chirp_energy == pytest.approx(np.trapezoid(expected**2, T))


def test_the_energy_of_a_fitted_chirp_is_what_lies_in_the_trace():
    tone, event = 0.1 * np.cos(300 * TIME), formula(CHIRPS[:1], TIME)
    out = attributes(fit(record(tone + event), max_chirps=3))
    expected = [np.sum(part**2) * DT for part in (event, tone)]
    np.testing.assert_allclose(out.chirp_energy, [*expected, np.nan], rtol=1e-4)


def test_the_bandwidth_is_the_standard_deviation_of_the_amplitude_spectrum():
    amplitude, hz = np.abs(np.fft.rfft(formula(CHIRPS[:1], T))), np.fft.rfftfreq(T.size, T[1] - T[0])
    spread = np.sqrt(np.cov(hz, aweights=amplitude, ddof=0))
    assert by_hand(CHIRPS[0]).chirp_bandwidth == pytest.approx(spread, rel=1e-4)


def test_unused_slots_are_missing_in_every_attribute():
    time = np.datetime64("2020-01-01") + np.arange(TIME.size) * np.timedelta64(4, "ms")
    out = attributes(fit(record(time=time), method="l2", max_chirps=3).drop_vars("signal"))
    for name in ("chirp_time", "chirp_phase", "chirp_energy", "chirp_frequency"):
        assert out[name].isnull().values.tolist() == [False, False, True]


def test_attributes_need_a_fit_of_the_named_signal():
    with pytest.raises(InputError, match="run `fit` first"):
        attributes(record())
    with pytest.raises(InputError, match="not from 'echo'"):
        attributes(fit(record(), method="l2"), variable="echo")
