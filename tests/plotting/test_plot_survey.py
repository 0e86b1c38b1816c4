"""The pictures of several traces, and of a sweep."""

import json
import logging
import shutil

import numpy as np
import pytest
from matplotlib.dates import date2num

import chirpflow
from chirpflow import plot
from chirpflow.plotting import survey
from chirpflow.plotting.excerpt import Excerpt
from chirpflow.plotting.section_figure import Raster
from chirpflow.results.choice import Choice
from chirpflow.results.opening import open_fit
from chirpflow.results.records import FittedRecords
from tests.plotting.drawn import fitted, image, line, panels, signals, words
from tests.results.made import START, WINDOW, line_samples, pulse, record, record_samples, run

N = np.arange(100)


def ramp(*shape):
    """Traces whose heights count them from 1."""
    return np.arange(1, np.prod(shape) + 1).reshape(*shape, 1) * pulse(N, 50, 0.1, 8)


def test_a_line_its_fit_and_their_difference_share_a_colour_scale(results, caplog):
    with caplog.at_level(logging.INFO, "chirpflow"):
        figure = plot(results("line"))
    signal, fit, residual = (image(figure, name) for name in ("signal", "fit", "residual"))
    np.testing.assert_array_equal(signal, line_samples().T)
    np.testing.assert_allclose(fit, signal, atol=0.01)
    np.testing.assert_array_equal(residual, signal - fit)
    images = [panels(figure)[name].images[0] for name in ("signal", "fit", "residual")]
    assert len({each.get_clim() for each in images}) == 1
    assert images[0].get_extent() == pytest.approx([100.5, 112.5, 998, -2])
    assert (panels(figure)["residual"].get_xlabel(), panels(figure)["residual"].get_ylabel()) == (
        "cdp",
        "Time (ms)",
    )
    assert "--select trace=0" in caplog.text


def test_events_take_the_colours_of_their_frequencies_and_the_rest_is_white(results):
    figure = plot(results("line"))
    colours, bar = image(figure, "frequency"), panels(figure)["frequency"].child_axes[0]._colorbar
    assert bar.ax.get_ylabel() == "Frequency (Hz)"
    assert bar.mappable.get_clim() == pytest.approx((20, 60), abs=0.5)
    np.testing.assert_allclose(colours[75, 0], bar.mappable.to_rgba(20.0)[:3], atol=0.05)
    faded = (1 - colours[175, 0]) / (1 - np.array(bar.mappable.to_rgba(60.0)[:3]))
    np.testing.assert_allclose(faded, 1 - 6 / 30, atol=0.05)  # it is 6 dB weaker
    assert (colours[230] == 1).all()


def test_the_frequency_follows_a_sweep_and_is_weighted_by_power():
    u = N - 50
    sweep = np.exp(-(u**2) / 200) * np.cos(2 * np.pi * (0.2 * u + 0.001 * u**2))
    with open_fit(fitted(np.array([sweep, 2 * pulse(N, 50, 0.1, 10) + pulse(N, 50, 0.3, 10)]), 1)) as result:
        raster = Raster(Excerpt.of(FittedRecords(result), np.arange(2), Choice()), 1)
        found = raster.frequencies(np.ones(2))
    power, frequency = found.amplitude**2, found.frequency
    near = abs(u) < 20
    np.testing.assert_allclose(frequency[0, near], 0.2 + 0.002 * u[near], atol=1e-3)
    np.testing.assert_allclose(frequency[1, near], (4 * 0.1 + 0.3) / 5, atol=1e-3)
    np.testing.assert_allclose(power[1, near], 5 * np.exp(-(u[near] ** 2) / 100), rtol=0.01)
    assert found.each == ["1 chirp", "2 chirps"]


@pytest.mark.parametrize("kind", ["record", "in_place_windows"])
def test_a_handful_of_channels_are_lines(results, kind):
    axes = panels(plot(results(kind)))
    assert not axes["signal"].images
    assert [label.get_text() for label in axes["residual"].get_yticklabels()] == ["Z", "N"]
    for lane, (drawn, samples) in enumerate(zip(axes["fit"].lines, record().signal.values, strict=True)):
        np.testing.assert_allclose(lane - drawn.get_ydata(), 0.46 * samples / abs(samples).max(), atol=0.01)


@pytest.mark.parametrize("kind", ["ragged", "ragged_windows"])
def test_each_trace_of_an_archive_has_its_own_length_and_rate(results, kind):
    axes = panels(plot(results(kind)))
    assert [label.get_text() for label in axes["residual"].get_yticklabels()] == ["AAA", "BBB", "CCC"]
    assert axes["residual"].get_xlabel() == "Time (UTC) from 2020-01-01"
    ends = [(each.get_xdata()[-1] - date2num(START)) * 86400 for each in axes["signal"].lines]
    assert ends == pytest.approx([31.99, 19.98, 5.99], abs=1e-4)
    np.testing.assert_allclose(
        1 - axes["signal"].lines[1].get_ydata(), 0.46 * record_samples(1000, 50), atol=0.01
    )
    assert "2 traces" in plot(results(kind), start="2020-01-01T00:00:07").get_suptitle()


def test_delayed_traces_are_shifted_and_a_zoom_is_of_the_shared_time():
    result = fitted(ramp(12), time_origin=("trace", 0.02 * np.arange(12), {"units": "s"}))
    section = image(plot(result), "signal")
    assert np.nanargmax(section, axis=0).tolist() == list(range(50, 110, 5))
    assert np.isnan(section[:55, 11]).all()
    zoomed = plot(result, start=0.2, end=0.44)
    np.testing.assert_array_equal(image(zoomed, "signal"), section[50:111])


def test_traces_that_are_days_apart_each_count_from_their_own_start():
    ds = signals(ramp(12)).assign_coords(time=START + N * np.timedelta64(4, "ms"))
    result = chirpflow.fit(ds.assign_coords(time_origin=("trace", START + np.arange(12).astype("m8[D]"))))
    figure = plot(result)
    np.testing.assert_array_equal(image(figure, "signal"), ramp(12).T)
    assert "Time from each trace's first sample (ms)" in words(figure)
    assert "trace 4" in plot(result, start="2020-01-05", end="2020-01-05T12:00").get_suptitle()


def test_a_cube_shows_its_middle_line_however_it_is_stored():
    inline, crossline = np.array([7, 8, 9]), np.arange(200, 224, 2)
    cube = fitted(ramp(3, 12), dims=("inline", "crossline"), inline=inline, crossline=crossline)
    labels = {"inline": ("trace", inline.repeat(12)), "crossline": ("trace", np.tile(crossline, 3))}
    for result in (cube, cube.transpose("crossline", "inline", ...), fitted(ramp(36), **labels)):
        figure = plot(result)
        assert image(figure, "signal")[50].tolist() == list(range(13, 25))
        assert panels(figure)["signal"].images[0].get_extent()[:2] == [199, 223]
        assert "at inline 8. Choose another with --select inline=VALUE." in words(figure)
    assert image(plot(result, select={"inline": 9}), "signal")[50].tolist() == list(range(25, 37))


def test_an_uneven_label_marks_the_traces_that_have_it():
    position = np.arange(21.0) ** 2
    axes = panels(plot(fitted(ramp(21), position=("trace", position, {"units": "m"}))))["residual"]
    assert axes.get_xlabel() == "position (m)"
    assert [float(label.get_text()) for label in axes.get_xticklabels()] == list(position[axes.get_xticks()])


def test_a_stacked_dataset_without_its_coordinates_is_drawn():
    result = fitted(ramp(2, 6), dims=("shot", "receiver")).stack(trace=("shot", "receiver"))
    np.testing.assert_array_equal(image(plot(result.reset_coords("time_origin")), "signal"), ramp(12).T)


def test_a_large_survey_is_thinned_evenly_within_a_bounded_stretch(monkeypatch):
    monkeypatch.setattr(survey, "_MOST_TRACES", 15)
    monkeypatch.setattr(survey, "_REACH_SLOTS", 120)
    figure = plot(fitted(ramp(100)))
    assert image(figure, "signal")[50].tolist() == list(range(1, 61, 4))
    assert "Thinned: 1 in 4 of the first 60 of 100 traces." in words(figure)


def test_long_traces_keep_their_largest_swings():
    samples = np.zeros((11, 5000))
    samples[3, 1234], samples[4, 4999] = -2, 1
    section = image(plot(fitted(samples, max_chirps=1)), "signal")
    assert (section[:, 3].min(), section[:, 4].max(), np.count_nonzero(section)) == (-2, 1, 2)
    assert section[:, 3].argmin() == 1234 * len(section) // 5000


def test_gaps_and_empty_traces_are_counted_and_left_blank():
    samples = ramp(12)
    samples[2], samples[5, 10] = 0, np.nan
    figure = plot(fitted(samples))
    assert np.flatnonzero(np.isnan(image(figure, "fit")).all(axis=0)).tolist() == [5]
    assert "target reached in 10 traces, empty trace in 1, missing samples in 1" in words(figure)
    plot(fitted(np.zeros((12, 50)))).draw_without_rendering()
    plot(fitted(np.full((2, 50), np.nan))).draw_without_rendering()


def test_a_sweep_compares_its_combinations_in_the_order_of_their_values(results, tmp_path, caplog):
    workflow = {
        "input": {"path": results("line").with_name("line.sgy")},
        "steps": ["fit"],
        "sweep": {"fit.max_chirps": [10, 1, 2]},
        "output": {"path": tmp_path / "line.zarr"},
        "execution": {"workers": 1},
    }
    chirpflow.run(workflow, progress=False).close()
    figure = plot(tmp_path / "line.sweep", select={"cdp": 105})
    names = [each.get_label() for each in panels(figure)["error: all"].lines]
    assert names == [f"fit.max_chirps={count}" for count in (1, 2, 10)]
    hertz, error = line(figure, "error: all", names[0])
    missed = 0.02 * np.sqrt(np.pi / 2) * np.exp(-((2 * np.pi * 0.02 * (hertz - 60)) ** 2) / 2)
    np.testing.assert_allclose(error[hertz > 42], missed[hertz > 42], atol=3e-4)
    assert abs(line(figure, "error: all", names[1])[1]).max() < 3e-4
    assert "One of 12 traces is drawn. Choose it as with --select trace=0." in words(
        plot(tmp_path / "line.sweep")
    )

    shutil.rmtree(tmp_path / "line.sweep" / "fit.max_chirps=1.zarr")
    (tmp_path / "sweep.yaml").write_text(json.dumps(workflow, default=str))
    assert len(panels(plot(tmp_path / "sweep.yaml"))["error: all"].lines) == 2
    assert "2 of its 3 results are begun" in caplog.text


def test_windows_of_several_records_are_drawn_from_netcdf(results, tmp_path):
    store = run(results("line").with_name("record.zarr"), tmp_path / "windows.nc", WINDOW)
    assert len(panels(plot(store))["fit"].lines) == 2
