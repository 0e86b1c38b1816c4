import numpy as np
import pytest
import xarray as xr

from chirpflow import InputError, attributes, detrend, fit, reconstruct
from chirpflow.kernels.paper.waveform import synthesize
from tests.steps.signals import CHIRPS, TIME, formula, nothing_computed, parameters, record, survey

START = np.datetime64("2020-03-01T12:00:00", "ns")
DATES = START + np.arange(512) * np.timedelta64(4, "ms")


@pytest.fixture(scope="module")
def out():
    ds = record(survey(3).signal, TIME + 5).assign_coords(trace=[7, 8, 9])
    return attributes(fit(ds, method="pointwise", max_chirps=5))


def test_it_is_the_stored_formula_on_the_signals_axis(out):
    model = reconstruct(out)
    np.testing.assert_allclose(model, [formula(chirps, TIME) for chirps in parameters(out)], atol=1e-11)
    assert model.coords.identical(out.signal.coords)


@pytest.mark.parametrize("time", [[6.2, 5.9, -40, 5.90001], np.linspace(4, 8, 3001), np.arange(9), []])
def test_it_takes_any_times(out, time):
    model = reconstruct(out, time=time)
    np.testing.assert_allclose(
        model.sel(trace=8), formula(parameters(out)[1], np.array(time) - 5), atol=1e-10
    )
    np.testing.assert_array_equal(model.time, time)


def test_a_single_time_gives_one_value_a_trace(out):
    xr.testing.assert_equal(reconstruct(out, time=5.9), reconstruct(out, time=[5.9]).squeeze())


def test_a_cut_of_the_result_gives_the_same_cut_of_the_sum(out):
    cut = {"time": slice(200, 300, 3), "trace": 1}
    xr.testing.assert_allclose(reconstruct(out.isel(cut)), reconstruct(out).isel(cut))


def test_chirps_can_be_picked_or_masked(out):
    low = out.chirp_frequency < 50
    for masked in (out.where(low), out.assign(chirp_alpha=out.chirp_alpha.where(low))):
        expected = formula(parameters(out)[0][low[0]], TIME)
        np.testing.assert_allclose(reconstruct(masked)[0], expected, atol=1e-11)
    np.testing.assert_allclose(
        sum(reconstruct(out.isel(chirp=k)) for k in range(5)), reconstruct(out), atol=1e-12
    )


def test_a_trace_that_was_not_fitted_is_nan_and_an_empty_one_is_zero():
    ds = survey(4)
    ds.signal[0], ds.signal[1, 3] = 0, np.nan
    result = fit(ds, method="pointwise")
    result.fit_status[2] = 0
    model = reconstruct(result)
    assert not model[0].any()
    assert model.isnull().sum("time").values.tolist() == [0, 512, 512, 0]


@pytest.mark.parametrize("time", [TIME + 5, DATES, DATES - START])
@pytest.mark.parametrize("as_variable", [False, True])
def test_a_stored_result_needs_no_signal_and_stays_lazy(tmp_path, time, as_variable):
    result = fit(record(survey(2).signal, time), method="pointwise")
    stored = result.drop_vars("signal")
    (stored.reset_coords() if as_variable else stored).to_zarr(tmp_path / "out.zarr", consolidated=False)
    stored = xr.open_zarr(tmp_path / "out.zarr", consolidated=False)
    with nothing_computed():
        own, given = reconstruct(stored), reconstruct(stored, time=time[::2])
    np.testing.assert_array_equal(own, reconstruct(result))
    np.testing.assert_allclose(given, own[:, ::2], atol=1e-10)


def test_an_axis_that_opens_as_dates_is_still_understood(tmp_path):
    result = attributes(fit(record(time=TIME + 60, units="seconds since 2020-03-01 11:59:00"), method="l2"))
    result.to_zarr(tmp_path / "out.zarr", consolidated=False)
    stored = xr.open_zarr(tmp_path / "out.zarr", consolidated=False)
    assert abs(stored.chirp_time.values[0] - DATES[225]) < np.timedelta64(1, "us")
    np.testing.assert_array_equal(reconstruct(stored), reconstruct(result))
    np.testing.assert_allclose(reconstruct(stored, time=DATES), result.signal, atol=1e-5)
    assert abs(fit(stored, method="l2").time_origin.values - START) < np.timedelta64(1, "us")


def test_dates_may_be_given_as_text():
    model = reconstruct(fit(record(time=DATES), method="l2"), time=["2020-03-01T12:00:00.9"])
    np.testing.assert_allclose(model, formula(CHIRPS, np.array([0.9])), atol=1e-5)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (DATES, "must hold numbers"),
        (np.ones((2, 2)), "one dimension"),
        (xr.DataArray([1.0], attrs={"units": "ms"}), "is in ms, and the fitted axis in s"),
    ],
)
def test_times_of_another_kind_are_refused(out, time, message):
    with pytest.raises(InputError, match=message):
        reconstruct(out, time=time)


def test_what_it_needs_is_named(out):
    for missing, message in (
        ("time", "pass `time`"),
        ("time_origin", "time_origin"),
        ("chirp_kappa", "kappa"),
    ):
        with pytest.raises(InputError, match=message):
            reconstruct(out.drop_vars(missing))


def test_the_trend_of_other_samples_is_not_added_back():
    t = np.arange(200)
    pulse = np.exp(-((t - 100) ** 2) / 200) * np.cos(t)
    ds = xr.Dataset({"signal": ("time", pulse), "other": ("time", 5.0 + t)})
    with pytest.raises(InputError, match="not removed from the samples that were fitted"):
        reconstruct(fit(detrend(ds, variable="other")), trend=True)


@pytest.mark.parametrize("duration", [0.05, 0.4, 3, 70, 1e7])
def test_the_sum_at_the_samples_is_the_formula_for_chirps_of_any_length(duration):
    rng = np.random.default_rng(0)
    chirps = rng.uniform([-2, 0, 0.5, -3, -50, -2], [2, 3.1, 2, 3, 1050, 2], (3, 20, 6))
    chirps[..., 2] /= duration**2
    chirps[..., 5] *= min(duration**2, 300)
    chirps[0, 3, 1] = np.nan
    samples, interval = np.array([1000, 300, 0]), np.array([1, 0.7, 0])
    found = synthesize(chirps, samples, interval)
    for own, line, size, step in zip(chirps, found, samples, interval, strict=True):
        expected = formula(own[np.isfinite(own).all(axis=1)], np.arange(size) * step)
        np.testing.assert_allclose(line[:size], expected, rtol=0, atol=1e-11 / duration)
        assert np.isnan(line[size:]).all()


def test_chirps_that_were_written_by_hand_have_no_trend_to_add_back(out):
    bare = out.drop_attrs().assign(trend=(("trace", "degree"), np.ones((3, 2))))
    with pytest.raises(InputError, match="cannot be added back"):
        reconstruct(bare, trend=True)
