import numpy as np
import pytest
import scipy.signal

from chirpflow import InputError, fit, whiten
from tests.steps.signals import record

N = 2**16
COLOURS = {"white": [1], "red": [1, -0.9], "walk": [1, -1], "resonant": [1, -1.6, 0.9]}


def noise(colour, *shape):
    """Coloured noise, and the white noise that drives it."""
    white = np.random.default_rng(len(colour)).standard_normal((*shape[:-1], shape[-1] + 200))
    return scipy.signal.lfilter([1], COLOURS[colour], white)[..., 200:], white[..., 200:]


def whitened(samples, **options):
    return whiten(record(samples, None), **options).signal.values


def bands(samples):
    """The power in 32 bands, over that of white noise of variance 1."""
    return scipy.signal.welch(samples, nperseg=1024)[1][1:].reshape(32, -1).mean(axis=1) / 2


@pytest.mark.parametrize("colour", COLOURS)
def test_the_noise_comes_out_flat_with_a_variance_of_one(colour):
    np.testing.assert_allclose(bands(whitened(1e5 + noise(colour, N)[0])), 1, atol=0.07)


def test_an_event_keeps_its_place_and_takes_the_size_that_the_true_spectrum_gives():
    n = np.arange(N) - 30_000
    event = 1e4 * np.exp(-((n / 20) ** 2)) * np.cos(0.9 * n)
    out = whitened(noise("red", N)[0] + event, segment=256)
    inverse = abs(scipy.signal.freqz(COLOURS["red"], worN=N // 2 + 1, include_nyquist=True)[1])
    expected = np.fft.irfft(np.fft.rfft(event) * inverse)
    assert abs(out - expected).max() < 0.03 * expected.max()


def test_strong_events_leave_the_noise_between_them_alone():
    samples, _ = noise("red", N)
    quiet = whitened(samples)
    samples[[50_000, 60_000]] += 1e6
    assert (whitened(samples) - quiet)[:45_000].std() < 0.1


def test_a_huge_range_and_a_line_leave_nothing_at_the_ends_or_beside_a_gap():
    rng = np.random.default_rng(3)
    wall = scipy.signal.sosfilt(scipy.signal.butter(8, 0.02, output="sos"), rng.standard_normal(N + 4000))
    samples = 1e5 * wall[4000:] + 1e3 * np.sin(0.777 * np.arange(N)) + rng.standard_normal(N)
    samples[40_000:40_010] = np.nan
    out = whitened(samples)
    assert np.nanmax(abs(out)) < 5.5
    assert np.nanstd(out) == pytest.approx(1, abs=0.03)


def test_a_steady_tone_is_not_found_afterwards():
    samples = noise("red", 20, 4096)[0] + 20 * np.sin(np.linspace(0.5, 2.5, 20)[:, None] * np.arange(4096))
    assert fit(whiten(record(samples, None)), max_chirps=1, false_alarm=0.01).n_chirps.sum() <= 2


@pytest.mark.parametrize("colour", ["red", "walk", "resonant"])
def test_false_alarm_holds_on_coloured_noise_once_it_is_whitened(colour):
    samples = noise(colour, 300 * 512)[0]
    raw, white = (record(part.reshape(300, 512), None) for part in (samples, whitened(samples)))
    assert fit(raw.isel(trace=slice(20)), max_chirps=1, false_alarm=0.05).n_chirps.mean() > 0.9
    # 15 are expected, and a binomial count lies within these bounds 999 times in 1000.
    assert 4 <= fit(white, max_chirps=1, false_alarm=0.05).n_chirps.sum() <= 29


def test_silence_and_many_gaps_do_not_lower_the_estimate():
    samples, _ = noise("red", N)
    samples[: N // 2 + 5000] = 0
    assert whitened(samples)[-20_000:].std() == pytest.approx(1, abs=0.1)
    samples[::300] = np.nan
    assert np.nanstd(whitened(samples)[-20_000:]) == pytest.approx(1, abs=0.05)


def test_a_segment_is_in_seconds_and_the_result_has_no_unit():
    samples, _ = noise("red", 4000)
    ds = record(samples, np.arange(4000) * 10.0, "ms")
    ds.signal.attrs["units"] = "m/s"
    out = whiten(ds, segment=1)
    np.testing.assert_array_equal(out.signal, whitened(samples, segment=100))
    assert out.signal.units == "1"
    with pytest.raises(InputError, match=r"segment=0\.05 is less than 8 samples, which are 0\.01 apart"):
        whiten(ds, segment=0.05)


def test_a_straight_line_has_no_noise_and_ends_empty():
    assert not whitened(3 + 0.1 * np.arange(1000)).any()
