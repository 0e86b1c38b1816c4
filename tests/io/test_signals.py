"""What holds for zarr and netCDF alike."""

import pickle

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from typer.testing import CliRunner

import chirpflow
from chirpflow import InputError, open_signals
from chirpflow.cli import app
from chirpflow.core.clock import SECONDS
from chirpflow.io.opening import open_source


def test_samples_coordinates_and_attributes_carry_over(save, survey):
    ds = open_signals(save(survey))
    xr.testing.assert_identical(
        ds.compute().drop_vars("station"), survey.rename(amplitude="signal").drop_vars("station")
    )
    assert ds.station.values.tolist() == ["a", "bb", "c", "d", "é"]
    assert ds.station.dtype == object
    assert ds.signal.sel(shot=20, time=0.5) == 9


def test_opening_computes_nothing(save, survey):
    path = save(survey)
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        assert open_signals(path).signal.chunks == ((5,), (8,))


def test_the_source_has_no_dask_no_trace_index_and_can_be_pickled(save, survey):
    ds = pickle.loads(pickle.dumps(open_source(save(survey))))
    assert not ds.chunks
    assert list(ds.xindexes) == ["time"]
    np.testing.assert_array_equal(ds.isel(shot=slice(1, 3)).load().signal, survey.amplitude[1:3])


def test_time_comes_last_under_its_standard_name_and_the_files_names_are_recorded(save):
    values = np.arange(24.0).reshape(2, 4, 3)
    ds = open_source(save(xr.Dataset({"amp": (("x", "TWT", "y"), values)}, {"TWT": [0.0, 2, 4, 6]})))
    assert ds.signal.dims == ("x", "y", "time")
    np.testing.assert_array_equal(ds.signal[1, [2, 0], 1:], values.transpose(0, 2, 1)[1, [2, 0], 1:])
    assert (ds.signal.encoding["source_variable"], ds.signal.encoding["source_dim"]) == ("amp", "TWT")


def test_a_files_own_time_makes_way_for_the_chosen_dim(save, survey):
    ds = open_source(save(survey), dim="shot")
    assert ds.signal.dims == ("trace_time", "time")
    assert ds.signal.encoding["source_dims"] == {"time": "shot", "trace_time": "time"}
    np.testing.assert_array_equal(ds.signal, survey.amplitude.T)
    np.testing.assert_array_equal(ds.trace_time, survey.time)


def test_the_only_variable_along_time_is_the_signal_and_signal_wins_over_others(save, survey):
    survey["gain"] = survey.shot * 1.0
    assert list(open_source(save(survey))) == ["signal"]
    survey["signal"] = -survey.amplitude
    np.testing.assert_array_equal(open_source(save(survey)).signal, -survey.amplitude)
    np.testing.assert_array_equal(open_source(save(survey), variable="amplitude").signal, survey.amplitude)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (
            lambda ds: ds,
            {"variable": "amplitud"},
            "no variable 'amplitud'. Did you mean 'amplitude'.*holds: amplitude",
        ),
        (lambda ds: ds, {"variable": "raw/amplitude"}, "no variable 'raw/amplitude'"),
        (lambda ds: ds, {"dim": "range"}, "no dimension 'range'. It has: shot, time"),
        (lambda ds: ds.assign(noise=ds.amplitude), {}, "several variables.*amplitude, noise"),
        (lambda ds: ds.rename(time="z"), {}, "Set `dim` to one of: shot, z"),
        (lambda ds: ds.drop_vars("amplitude"), {}, "no array of samples"),
        (lambda ds: ds.assign(amplitude=ds.amplitude > 1), {}, "holds bool values"),
    ],
)
def test_a_doubtful_choice_is_refused_with_what_is_there(save, survey, change, options, cause):
    with pytest.raises(InputError, match=rf"survey\.DAT: .*{cause}"):
        open_source(save(change(survey)), **options)


def test_int32_counts_become_floats_before_they_can_overflow(save):
    counts = np.array([2**31 - 1, -(2**31) + 5, 7], "i4")
    signal = open_signals(save(xr.Dataset({"counts": ("time", counts)}))).signal
    assert (signal**2).values.tolist() == [float(count) ** 2 for count in counts]


def test_packed_integers_are_unpacked_and_their_gaps_are_nan(save, survey):
    survey["amplitude"][0, 1] = np.nan
    packing = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 10.0, "_FillValue": -999}
    ds = open_signals(save(survey, encoding={"amplitude": packing}))
    np.testing.assert_array_equal(ds.signal, survey.amplitude)


def interval(ds):
    """The sample interval in seconds as the steps take it, from the Nyquist frequency."""
    return float(np.pi / chirpflow.spectrum(ds, pad=2).omega[-1])


@pytest.mark.parametrize(
    ("times", "units", "seconds"),
    [
        (1.7e9 + np.arange(64) / 100, "seconds since 1970-01-01", 0.01),
        (1.7e9 + np.arange(64) / 200_000, "seconds since 1970-01-01", 5e-6),
        (19_000 + np.arange(64) / 86400 / 100, "days since 1970-01-01", 0.01),
        (1.7e9 + np.arange(64) / 100, "s", 0.01),
        (np.rint(np.arange(64) / 0.12).astype("i4"), "milliseconds since 2020-01-01", 1 / 120),
        ((1000 + np.arange(64) / 120).astype("f4"), "seconds since 2020-01-01", 1 / 120),
        (np.arange(64, dtype="i4") * 4, "ms", 0.004),
        (np.arange(64, dtype="i4") * 4, "milliseconds", 0.004),
        (np.arange(64) * 0.09375, "ns", 0.09375e-9),
        (np.arange(64.0)[::-1], "ms", 0.001),
    ],
)
def test_the_interval_is_right_in_any_unit_and_despite_rounding(save, times, units, seconds):
    ds = xr.Dataset({"x": ("time", np.ones(64))}, {"time": ("time", times, {"units": units})})
    assert interval(open_signals(save(ds))) == pytest.approx(seconds, rel=1e-3)


def test_a_descending_axis_gives_the_same_chirp(save):
    t = np.arange(200) / 100
    ds = xr.Dataset({"x": ("time", np.exp(-((t - 0.7) ** 2) / 0.02) * np.cos(100 * t))}, {"time": t})
    backwards = open_signals(save(ds.isel(time=slice(None, None, -1))))
    result = chirpflow.attributes(chirpflow.fit(backwards, method="pointwise", max_chirps=1))
    assert result.chirp_time.values[0] == pytest.approx(0.7, abs=1e-4)


@pytest.mark.parametrize("counter", [{}, {"sample": np.arange(8)}])
def test_times_along_a_sample_dim_are_the_axis(save, counter):
    times = ("sample", 4.0 * np.arange(8), {"units": "ms"})
    ds = xr.Dataset({"x": (("shot", "sample"), np.ones((2, 8))), "time": times}, counter)
    assert interval(open_signals(save(ds))) == pytest.approx(0.004)


def test_dates_that_are_fine_enough_are_left_as_the_file_has_them(save, survey):
    survey["time"] = ("time", 1.7e9 + np.arange(8) / 100, {"units": "seconds since 1970-01-01"})
    np.testing.assert_array_equal(open_signals(save(survey)).time, xr.decode_cf(survey).time)


def test_durations_stay_durations(save, survey):
    survey["time"] = np.arange(8) * np.timedelta64(4, "ms")
    np.testing.assert_array_equal(open_signals(save(survey)).time, survey.time)


@pytest.mark.parametrize(
    ("zone", "utc"),
    [
        ("", "10:08"),
        (" 0:00", "10:08"),
        (" UTC", "10:08"),
        ("Z", "10:08"),
        (" -6:00", "16:08"),
        ("+0530", "04:38"),
    ],
)
def test_a_utc_offset_in_the_units_gives_the_right_time(save, survey, zone, utc):
    survey["time"].attrs["units"] = f"seconds since 2020-02-05 10:08:25{zone}"
    assert open_signals(save(survey)).time[0] == np.datetime64(f"2020-02-05T{utc}:25")


def test_a_calendar_without_datetime64_keeps_its_numbers(save, survey):
    survey["time"].attrs = {"units": "days since 2000-01-01", "calendar": "360_day"}
    opened = open_signals(save(survey))
    assert (interval(opened), opened.time.attrs) == (pytest.approx(43200), {"units": "day"})
    assert "days since 2000-01-01 (360_day calendar)" in opened.input_notes


def test_a_lost_sample_is_not_smoothed_away_and_the_refusal_names_its_place(save):
    times = np.delete(1.7e9 + np.arange(65) / 100, 41)
    path = save(
        xr.Dataset(
            {"x": ("time", np.ones(64))}, {"time": ("time", times, {"units": "seconds since 1970-01-01"})}
        )
    )
    with pytest.raises(InputError, match=r"sample 40 .* to sample 41"):
        chirpflow.spectrum(open_signals(path))
    assert interval(open_signals(path, sample_interval=0.01)) == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("units", "step", "after"),
    [("ms", 2, "ms"), ("Seconds", 0.002, "Seconds"), ("m", 0.002, "m"), (None, 0.002, "s")],
)
def test_sample_interval_is_in_seconds_unless_the_axis_is_not_time(save, survey, units, step, after):
    survey["time"] = ("time", 5 + np.arange(8.0), {"units": units} if units else {})
    time = open_signals(save(survey), sample_interval=0.002).time
    np.testing.assert_allclose(time, 5 + step * np.arange(8))
    assert time.units == after


def test_with_no_coordinate_time_counts_samples_and_says_so(save, survey):
    path = save(survey.drop_vars("time"))
    assert open_signals(path).time.units == "sample"
    assert open_signals(path, sample_interval=0.1).time.values[-1] == pytest.approx(0.7)


@pytest.mark.parametrize("value", [0, -1.0, np.nan, np.inf, "4ms", True, np.timedelta64(4_000_000, "ns")])
def test_sample_interval_must_be_a_positive_number(value):
    with pytest.raises(InputError, match="sample_interval must be a positive number"):
        open_signals("any.sgy", sample_interval=value)


def test_a_result_gives_back_its_signal_and_nothing_of_its_fit(save, survey):
    result = chirpflow.fit(survey.rename(amplitude="signal"), method="pointwise", max_chirps=2)
    result.attrs["chirpflow_format"] = 1
    ds = open_signals(save(result))
    assert list(ds) == ["signal"]
    assert ds.attrs == {"title": "A survey"}
    np.testing.assert_array_equal(chirpflow.fit(ds, method="pointwise", max_chirps=2).fit_snr, result.fit_snr)
    with pytest.raises(InputError, match=r"result with no signal.*keep: \[signal\]"):
        open_signals(save(result.drop_vars("signal")))
    assert open_source(save(result.rename(signal="raw", time="z")), dim="z").signal.shape == (5, 8)


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        ([-3.0, -2, 2, 3], {"valid_range": [-2.0, 2.0]}, [np.nan, -2, 2, np.nan]),
        (np.int16([-3, -2, 2, 3]), {"valid_min": -2}, [np.nan, -2, 2, 3]),
        (np.float32([-0.3, 0, 0.1, 0.3]), {"valid_max": 0.1}, [-0.3, 0, 0.1, np.nan]),
        (
            np.int16([-3, -2, 2, 3]),
            {"valid_range": [-2, 2], "scale_factor": 0.1, "add_offset": 7.0},
            [np.nan, 6.8, 7.2, np.nan],
        ),
        (np.int16([-3, -2, 2, 3]), {"valid_max": 2, "scale_factor": -0.1}, [0.3, 0.2, -0.2, np.nan]),
        (
            np.int16([-4, -3, 3, 4]),
            {"valid_range": [-0.3, 0.3], "scale_factor": 0.1},
            [np.nan, -0.3, 0.3, np.nan],
        ),
        (np.int8([0, 1, -6, -5]), {"valid_range": [1, -6], "_Unsigned": "true"}, [np.nan, 1, 250, np.nan]),
        ([-3.0, -2, 2, 3], {"valid_range": [2.0, -2.0]}, [-3, -2, 2, 3]),
        ([-3.0, -2, 2, 3], {"valid_min": "none"}, [-3, -2, 2, 3]),
    ],
)
def test_samples_beyond_their_valid_range_are_missing(save, stored, attrs, expected):
    ds = open_signals(save(xr.Dataset({"x": ("time", stored, attrs)})))
    np.testing.assert_allclose(ds.signal, expected, rtol=1e-6)
    np.testing.assert_array_equal(open_signals(save(ds.load())).signal, ds.signal)


@pytest.mark.parametrize("kind", ["ingest", "fit"])
@pytest.mark.parametrize("name", ["own.zarr", "own.nc"])
def test_limits_left_from_a_packing_mask_nothing_in_our_own_stores(tmp_path, survey, kind, name):
    survey.to_netcdf(tmp_path / "a.nc")
    keep = ["--set", "output.keep=[signal]"] if kind == "fit" else []
    done = CliRunner().invoke(app, [kind, str(tmp_path / "a.nc"), str(path := tmp_path / name), *keep])
    assert done.exit_code == 0
    if name.endswith(".nc"):
        with netCDF4.Dataset(path, "a") as file:
            file["signal"].valid_max = 3
    else:
        zarr.open_array(path / "signal").attrs["valid_max"] = 3
    np.testing.assert_array_equal(open_signals(path).signal, survey.amplitude)


def test_a_store_keeps_its_limits_once_a_result_is_added_to_it(tmp_path, survey):
    survey.amplitude.attrs["valid_max"] = 38
    survey.to_zarr(path := str(tmp_path / "a.zarr"), consolidated=False)
    steps = [{"fit": {"method": "pointwise", "max_chirps": 1}}]
    chirpflow.run({"input": {"path": path}, "steps": steps, "output": {"path": path}}, progress=False)
    assert np.flatnonzero(open_signals(path).signal.isnull()).tolist() == [39]


@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_times_since_an_epoch_are_dates_in_every_spelling_of_their_unit(tmp_path, case):
    for unit, seconds in SECONDS.items():
        step = max(seconds, 0.25)
        times = (
            "time",
            np.rint(np.arange(4) * step / seconds),
            {"units": case(f"{unit} since 2020-03-01 12:00")},
        )
        xr.Dataset({"x": ("time", np.ones(4))}, {"time": times}).to_netcdf(tmp_path / "a.nc")
        expected = np.datetime64("2020-03-01T12:00") + np.arange(4) * np.timedelta64(int(step * 1e3), "ms")
        np.testing.assert_array_equal(open_signals(tmp_path / "a.nc").time, expected, unit)


def test_times_too_fine_for_dates_keep_their_numbers(save, survey):
    survey["time"] = ("time", 93.75 * np.arange(8), {"units": "ps since 2020-03-01"})
    opened = open_signals(save(survey))
    assert (interval(opened), opened.time.units) == (pytest.approx(93.75e-12, rel=1e-9, abs=0), "ps")


def test_no_result_is_added_to_a_store_whose_dates_xarray_would_not_read(tmp_path, survey):
    survey["time"].attrs["units"] = "weeks since 2020-03-01"
    survey.to_zarr(path := str(tmp_path / "a.zarr"), consolidated=False)
    with pytest.raises(chirpflow.WorkflowError, match="Choose another output"):
        chirpflow.run({"input": {"path": path}, "steps": ["fit"], "output": {"path": path}})
