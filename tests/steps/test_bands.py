import numpy as np
import pytest

from chirpflow import InputError, attributes, bands, events, fit, window
from tests.steps.sections import T, folded, labelled, ricker
from tests.steps.signals import TIME, record, survey


def test_the_map_is_the_size_of_the_sum_of_each_complex_chirp_times_its_spectrum():
    frequencies = np.array([0.0, 28.0, 31.0, 70.0, 125.0])
    out = bands(attributes(fit(survey(2), max_chirps=5)), frequencies=frequencies)
    u, apart = out.time - out.chirp_time, (out.frequency - out.chirp_frequency) / out.chirp_bandwidth
    angle = out.chirp_phase + 2 * np.pi * out.chirp_frequency * u + np.pi * out.chirp_rate * u**2
    wave = out.chirp_amplitude * np.exp(1j * angle - (u / out.chirp_duration) ** 2 / 2)
    expected = abs((wave * np.exp(-(apart**2) / 2) / (out.chirp_bandwidth * np.sqrt(2 * np.pi))).sum("chirp"))
    assert out.band_amplitude.dims == ("trace", "time", "frequency")
    np.testing.assert_allclose(
        out.band_amplitude, expected.transpose("trace", "time", ...), atol=2e-4 * expected.max().item()
    )


@pytest.mark.parametrize(("frequency", "duration"), [(3.1, 0.3), (37.3, 0.01), (37.3, 0.3), (111.0, 0.2)])
def test_the_peak_is_found_between_the_frequencies_that_were_asked_for(frequency, duration):
    u = TIME - 1
    out = fit(
        record(3 * np.exp(-((u / duration) ** 2) / 2) * np.cos(2 * np.pi * frequency * u)), max_chirps=1
    )
    at = bands(out, frequencies=[10]).sel(time=1)
    assert at.peak_frequency == pytest.approx(frequency, rel=1e-3)
    assert at.peak_amplitude == pytest.approx(3 * duration * np.sqrt(2 * np.pi), rel=2e-3)


def test_the_peak_frequency_of_events_follows_a_wavelet_along_its_reflector():
    peaks = np.linspace(20, 40, 64)
    out = events(labelled(ricker(T - 0.3 - 0 * peaks[:, None], peaks[:, None])), repeats=4)
    found = bands(out.drop_vars("signal"), frequencies=[30]).peak_frequency.sel(time=0.3)
    assert abs(found / peaks - 1).mean() < 0.1
    assert np.polyfit(peaks, found, 1)[0] > 0.7  # one event for the whole reflector would give 0


def test_a_falling_axis_and_an_unfitted_trace_keep_their_places():
    ds = labelled(folded(6))
    ds.signal[2, 7] = np.nan
    rising, falling = (
        bands(events(each, repeats=1), frequencies=[25]).band_amplitude
        for each in (ds, ds.isel(time=slice(None, None, -1)))
    )
    np.testing.assert_allclose(falling[:, ::-1], rising, atol=1e-6)
    assert np.isnan(rising).any(["time", "frequency"]).values.tolist() == [
        False,
        False,
        True,
        False,
        False,
        False,
    ]


def test_each_window_has_its_own_map():
    out = bands(fit(window(record(), length=1.0), max_chirps=2), frequencies=[30])
    assert out.band_amplitude.dims == ("window", "time", "frequency")


@pytest.mark.parametrize(
    ("change", "frequencies", "cause"),
    [
        (lambda ds: ds, [130], "130 Hz is above the Nyquist frequency, 125 Hz"),
        (lambda ds: ds, [10, 20, 10], "10 Hz twice"),
        (lambda ds: ds.isel(time=slice(9)), [10], "all the times that were fitted"),
        (lambda ds: ds[["signal"]], [10], "run `fit` first"),
        (lambda ds: ds.assign(frequency=1), [10], "needs the name 'frequency'"),
    ],
)
def test_what_cannot_be_mapped_is_refused(change, frequencies, cause):
    with pytest.raises(InputError, match=cause):
        bands(change(fit(record(), max_chirps=1)), frequencies=frequencies)
