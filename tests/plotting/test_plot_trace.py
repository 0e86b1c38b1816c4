"""The picture of one trace, against closed forms."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.dates import date2num

import chirpflow
from chirpflow import InputError, plot
from chirpflow.plotting import trace_figure
from chirpflow.results.opening import open_fit
from chirpflow.results.signals import Signals
from tests.plotting.drawn import fitted, image, line, marks, panels, signals, words
from tests.results.made import EVENTS, KINDS, START, line_samples, pulse, record, record_samples

T = np.arange(1000) * 0.002
# Of amplitude 3 at 0.8 s, lasting 0.1 s, at 60 Hz and rising by 100 Hz a second.
CHIRP = 3 * np.exp(-((T - 0.8) ** 2) / 0.02) * np.cos(2 * np.pi * (60 * (T - 0.8) + 50 * (T - 0.8) ** 2))
SPREAD = 1 + (2 * np.pi * 100 * 0.1**2) ** 2
SIGMA = SPREAD / 0.1**2
ALPHA = 3 * 0.1 * np.sqrt(np.pi / 2) / SPREAD**0.25


@pytest.fixture(scope="module")
def figure():
    return plot(fitted(CHIRP, 0.002, max_chirps=1))


def test_the_samples_are_drawn_on_their_own_times(figure):
    np.testing.assert_allclose(line(figure, "signal", "signal"), [1000 * T, CHIRP])
    np.testing.assert_allclose(line(figure, "signal", "fit")[1], CHIRP, atol=3e-3)
    assert abs(line(figure, "residual", "residual")[1]).max() < 3e-3
    assert panels(figure)["error"].get_yscale() == "log"
    assert "1 chirp, SNR" in words(figure)
    assert "target reached" in words(figure)


def test_the_spectra_and_the_gaussian_are_the_closed_form(figure):
    (gaussian,) = marks(figure, "amplitude", "Gaussians")
    for hertz, amplitude in (
        line(figure, "amplitude", "signal"),
        line(figure, "amplitude", "fit"),
        gaussian.T,
    ):
        expected = ALPHA * np.exp(-((2 * np.pi * (hertz - 60)) ** 2) / (2 * SIGMA))
        np.testing.assert_allclose(amplitude, expected, atol=1e-3 * ALPHA)


@pytest.mark.parametrize("name", ["signal", "fit"])
def test_the_phase_is_a_parabola_about_the_chirp_and_blank_where_there_is_no_amplitude(figure, name):
    assert panels(figure)["phase"].get_title("left") == "Phase about 800 ms"
    hertz, phase = line(figure, "phase", name)
    off, known = 2 * np.pi * (hertz - 60), np.isfinite(phase)
    assert abs(off[known]).max() == pytest.approx(np.sqrt(2 * SIGMA * np.log(50)), rel=0.01)
    sweep = np.sqrt(SPREAD - 1)
    np.testing.assert_allclose(
        phase[known], (sweep / SIGMA * off[known] ** 2 - np.arctan(sweep)) / 2, atol=0.02
    )


def test_the_chirp_lies_along_the_ridge_of_the_spectrogram(figure):
    np.testing.assert_allclose(marks(figure, "chirps", "chirps"), [[[700, 50], [900, 70]]], rtol=1e-3)
    power, (left, right, bottom, top) = (
        image(figure, "chirps"),
        panels(figure)["chirps"].images[0].get_extent(),
    )
    row, column = (np.array(np.unravel_index(power.argmax(), power.shape)) + 0.5) / power.shape
    assert left + column * (right - left) == pytest.approx(800, abs=6)
    assert bottom + row * (top - bottom) == pytest.approx(60, abs=1)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_result_draws_the_trace_that_is_selected(results, kind):
    if kind in ("line", "kept"):
        select, samples, first = {"cdp": 104}, line_samples()[3], 0
    elif "ragged" in kind:
        select, samples, first = {"station": "BBB"}, record_samples(1000, 50), date2num(START)
    else:
        select, samples, first = {"channel": "N"}, record().signal[1], date2num(START)
    figure = plot(results(kind), select=select)
    times, signal = line(figure, "signal", "signal")
    np.testing.assert_allclose(signal, samples, atol=0.01)
    np.testing.assert_allclose(line(figure, "signal", "fit")[1], samples, atol=0.02)
    assert times[0] == pytest.approx(first, abs=1e-9)
    assert "{} {}".format(*select.popitem()) in figure.get_suptitle()


def seconds(places):
    return (places - date2num(START)) * 86400


def events(figure):
    ends = marks(figure, "chirps", "chirps")
    ends = ends[abs(ends[:, :, 1].mean(axis=1) - 10) < 0.1]
    return np.sort(seconds(ends[:, :, 0].mean(axis=1)))


@pytest.mark.parametrize("kind", ["windows", "in_place_windows"])
def test_joined_windows_show_each_event_once(results, kind):
    figure = plot(results(kind), select={"channel": "Z"})
    np.testing.assert_allclose(events(figure), EVENTS, atol=0.01)
    assert "Time (UTC) from 2020-01-01" in words(figure)


def test_one_window_is_drawn_with_the_chirps_that_it_does_not_own_too(results):
    with open_fit(results("windows")) as result:
        by_row = trace_figure.trace_figure(result, 1)
    for figure in (plot(results("windows"), select={"channel": "Z", "window": 1}), by_row):
        np.testing.assert_allclose(seconds(line(figure, "signal", "fit")[0][[0, -1]]), [8, 17.99], atol=1e-5)
        np.testing.assert_allclose(events(figure), [9, 17.5], atol=0.01)
        assert figure.get_suptitle() == "windows.zarr: channel Z, window 1"


def test_a_zoom_includes_both_ends_and_counts_its_own_chirps(results):
    figure = plot(results("line"), select={"cdp": 101}, start="600ms", end=0.8)
    np.testing.assert_allclose(
        line(figure, "signal", "signal"), [range(600, 801, 4), line_samples()[0, 150:201]]
    )
    assert "1 chirp," in words(figure)
    with pytest.raises(InputError, match=r"no samples from `start` to `end`.* from 0 to 0.996 s"):
        plot(results("line"), start=2)


def test_a_zoom_reads_only_its_own_windows(results, monkeypatch):
    rows, read = [], Signals.read
    monkeypatch.setattr(Signals, "read", lambda self, some: rows.extend(some) or read(self, some))
    figure = plot(results("windows"), select={"channel": "Z"}, start="2020-01-01T00:00:28")
    assert rows == [3]
    assert "Time (ms) after 2020-01-01 00:00:28 UTC" in words(figure)
    np.testing.assert_allclose(line(figure, "signal", "signal")[1], record_samples()[2800:], atol=0.01)


def test_a_long_record_keeps_its_spikes_and_says_where_it_stops(monkeypatch):
    samples = np.zeros(60_000)
    samples[[12_345, 34_567, 55_555]] = 5, -7, 100
    result = chirpflow.fit(chirpflow.window(signals(samples, 0.01), length=50, overlap=0), max_chirps=1)
    monkeypatch.setattr(trace_figure, "MOST_SAMPLES", 45_000)
    figure = plot(result)
    times, drawn = line(figure, "signal", "signal")
    assert times.size <= 6000
    assert (drawn.max(), drawn.min()) == pytest.approx((5, -7))
    assert times[[drawn.argmax(), drawn.argmin()]] == pytest.approx([123.45, 345.67], abs=0.3)
    assert "Only the first 45,000 of 60,000 samples (75%) are drawn." in words(figure)


@pytest.mark.parametrize(
    ("interval", "units", "time", "frequency", "end"),
    [
        (1e-10, "s", "Time (ns)", "MHz", 24.9),
        (2e-6, "s", "Time (µs)", "kHz", 498),
        (1, "days", "Time (days)", "cycles per day", 249),
        (30, "days", "Time (years)", "cycles per year", 249 * 30 / 365.25),
        (2, "m", "Position (m)", "cycles per m", 498),
    ],
)
def test_the_units_follow_from_the_values(interval, units, time, frequency, end):
    figure = plot(fitted(pulse(np.arange(250), 100, 0.1, 10), interval, units))
    assert panels(figure)["chirps"].get_xlabel() == time
    assert panels(figure)["chirps"].get_ylabel() == f"Frequency ({frequency})"
    assert line(figure, "signal", "fit")[0][-1] == pytest.approx(end)


def test_rows_of_daily_prices_are_trading_days_with_their_dates():
    dates = np.busday_offset("2024-01-01", np.arange(250)).astype("M8[ns]")
    figure = plot(fitted(pulse(np.arange(250), 100, 0.1, 10), 1, "sample", date=("time", dates)))
    axes = panels(figure)["chirps"]
    assert (axes.get_xlabel(), axes.get_ylabel()) == (
        "Time (trading days)",
        "Frequency (cycles per trading day)",
    )
    assert axes.xaxis.get_major_formatter()(5) == "5\n2024-01-08"


def test_a_weak_chirp_does_not_widen_the_band_and_is_owned_up_to():
    figure = plot(fitted(pulse(T, 0.5, 20, 0.1) + 0.01 * pulse(T, 1.5, 200, 0.1), 0.002))
    assert panels(figure)["chirps"].get_ylim()[1] < 40
    assert "Above the frequencies that are drawn: 1 weak chirp." in words(figure)


def test_gps_seconds_are_counted_from_a_round_one():
    ds = xr.Dataset({"signal": ("time", CHIRP)}, {"time": ("time", 1126259446 + T, {"units": "s"})})
    figure = plot(chirpflow.fit(ds, max_chirps=1))
    assert panels(figure)["chirps"].get_xlabel() == "Time (ms) after 1126259446 s"
    np.testing.assert_allclose(line(figure, "signal", "fit")[0], 1000 * T, atol=1e-3)


@pytest.mark.parametrize(("size", "unit"), [(1e-21, "10⁻²¹ m/s"), (1e9, "10⁹ m/s")])
def test_any_amplitude_fills_its_axis_and_carries_the_signals_units(size, unit):
    ds = signals(size * CHIRP, 0.002)
    axes = panels(plot(chirpflow.fit(ds.assign(signal=ds.signal.assign_attrs(units="m/s")))))["signal"]
    assert axes.get_ylabel() == f"Amplitude ({unit})"
    assert np.array(axes.get_ylim()) / size == pytest.approx([-3.3, 3.3], abs=0.1)
    assert axes.yaxis.get_major_formatter()(2 * size) == "2"


@pytest.mark.parametrize(
    ("samples", "status"),
    [
        (np.zeros(100), "empty trace"),
        (np.where(abs(T - 0.8) < 0.05, np.inf, CHIRP), "missing samples"),
        (np.full(100, np.nan), "missing samples"),
    ],
)
def test_a_trace_that_has_no_fit_is_drawn_and_says_why(samples, status):
    figure = plot(fitted(samples))
    figure.draw_without_rendering()
    np.testing.assert_array_equal(
        line(figure, "signal", "signal")[1], np.where(np.isinf(samples), np.nan, samples)
    )
    assert f"0 chirps, no SNR, {status}" in words(figure)
