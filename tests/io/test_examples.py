import numpy as np
import pytest

from chirpflow import InputError
from chirpflow.io.examples import open_example


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # ObsPy's own, on Python 3.11
def test_the_earthquake_is_the_record_that_obspy_reads():
    import obspy

    ds = open_example("earthquake")
    stream = obspy.read()
    assert ds.channel.values.tolist() == [trace.stats.channel for trace in stream]
    np.testing.assert_array_equal(ds.signal, [trace.data for trace in stream])
    assert ds.time.values[[0, -1]].astype(int).tolist() == [
        stream[0].stats.starttime.ns,
        stream[0].stats.endtime.ns,
    ]
    assert ds.station == stream[0].stats.station


@pytest.mark.parametrize(
    ("name", "phase"),
    [
        ("paper_cubic", lambda w: w**3 / 50),
        ("paper_sinusoidal", lambda w: np.pi * (1 - np.exp(-(w**2))) * np.sin(2 * w)),
    ],
)
def test_the_papers_signals_have_the_papers_spectra(name, phase):
    ds = open_example(name)
    np.testing.assert_allclose(ds.time, np.linspace(-51, 51.2, 512), atol=1e-12)
    omega = np.linspace(0.2, 3, 15)
    spectrum = 0.2 * np.exp(-1j * np.outer(omega, ds.time)) @ ds.signal.values
    amplitude = (np.exp(-0.8 * omega**3) - np.exp(-1.3 * omega**3)) / 0.5
    np.testing.assert_allclose(spectrum, amplitude * np.exp(-1j * phase(omega)), atol=1e-5)


def test_the_academic_signal_has_the_amplitude_of_section_4_and_no_phase():
    ds = open_example("paper_academic")
    omega = np.linspace(0, 4, 401)
    spectrum = 0.5 * np.exp(-1j * np.outer(omega, ds.time)) @ ds.signal.values
    error = abs(spectrum - np.where(omega < 2, (4 - omega**2) ** 2 * (0.5 + omega**2), 0))
    assert error.max() < 2e-4
    assert error[abs(omega - 2) > 0.2].max() < 1e-6


def test_the_noise_is_slight_and_the_same_every_time():
    clean, noisy = open_example("paper_sinusoidal").signal, open_example("paper_noisy").signal
    assert float((noisy - clean).std() / abs(clean).max()) == pytest.approx(0.002, rel=0.1)
    np.testing.assert_array_equal(noisy, open_example("paper_noisy").signal)


def test_an_unknown_example_lists_the_known():
    with pytest.raises(InputError, match="earthquake, line, channel"):
        open_example("quake")
