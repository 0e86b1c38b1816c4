import numpy as np
import pandas as pd
import pytest
import xarray as xr

from chirpflow import InputError, attributes, detrend, fit, reconstruct
from chirpflow.core.axis import read_axis, regular_axis
from tests.steps.signals import CHIRPS, DT, TIME, formula, nothing_computed, parameters, record, survey

TICKS = np.arange(512) * 4
DATE = np.datetime64("2020-03-01T12:00:00")
MS = np.timedelta64(1, "ms")


def fitted(ds):
    return attributes(fit(ds, method="l2", max_chirps=2))


@pytest.mark.parametrize(
    ("time", "units", "first_chirp"),
    [
        (TICKS + 100, "ms", 1000),
        ((TICKS + 100).astype(">u2"), "Milliseconds", 1000),
        (TIME * 1e9, "ns", 0.9e9),
        (TICKS * 10**6 + 1_600_000_000 * 10**9, "nanoseconds since 1970-01-01", 1.6e18 + 0.9e9),
        (TIME + 1.6e9, "seconds since 1970-01-01", 1.6e9 + 0.9),
        ((TIME + 1000).astype("float32"), "s", 1000.9),
        (TIME / 86400, "days", 0.9 / 86400),
    ],
)
def test_a_known_unit_of_time_is_taken_in_seconds(time, units, first_chirp):
    out = fitted(record(time=time, units=units))
    np.testing.assert_allclose(parameters(out), CHIRPS, rtol=1e-3)
    assert abs(out.chirp_time[0] - first_chirp) < 0.01 * float(time[1] - time[0])
    assert (out.chirp_time.units, out.chirp_duration.units, out.chirp_frequency.units) == (units, "s", "Hz")
    assert out.coords["time_origin"] == time[0]
    np.testing.assert_allclose(reconstruct(out), out.signal, atol=1e-5)


@pytest.mark.parametrize("start", [DATE, DATE.astype("M8[ns]"), np.datetime64("1500-01-01"), 70 * MS])
def test_dates_and_timedeltas_give_chirp_times_of_their_own_kind(start):
    out = fitted(record(time=start + TICKS * MS).chunk()).compute()
    np.testing.assert_allclose(parameters(out), CHIRPS, rtol=1e-5)
    assert abs(out.chirp_time.values[0] - (start + 900 * MS)) < np.timedelta64(2, "us")
    np.testing.assert_allclose(reconstruct(out, time=start + TICKS * MS), out.signal, atol=1e-5)


def test_dates_in_a_time_zone_are_taken_in_utc():
    zoned = pd.date_range("2020-03-01 13:00", periods=512, freq="4ms", tz="+01:00")
    assert fitted(record(time=None).assign_coords(time=zoned)).time_origin == DATE


def test_any_other_unit_is_kept():
    out = fitted(record(units="m"))
    np.testing.assert_allclose(parameters(out), CHIRPS, rtol=1e-5)
    assert (out.chirp_frequency.units, out.chirp_rate.units, out.chirp_omega.units) == (
        "m-1",
        "m-2",
        "rad m-1",
    )


def test_with_no_coordinate_time_is_in_samples():
    out = fitted(record(time=None))
    np.testing.assert_allclose(out.chirp_time, CHIRPS[:, 4] / DT, rtol=1e-6)
    assert out.chirp_delay.units == "sample"
    np.testing.assert_allclose(reconstruct(out.drop_vars("signal")), out.signal, atol=1e-5)


def test_a_descending_axis_gives_the_same_chirps_and_keeps_its_order():
    ds = survey(2)
    rising, falling = (fitted(detrend(d)) for d in (ds, ds.isel(time=slice(None, None, -1))))
    xr.testing.assert_identical(falling.sortby("time"), rising)
    np.testing.assert_array_equal(reconstruct(falling), reconstruct(rising)[:, ::-1])


def test_dates_rounded_to_their_resolution_are_even():
    time = DATE + np.rint(np.arange(1201) * 1000 / 30).astype(int) * MS
    assert read_axis(xr.Dataset(coords={"time": time}), "time").interval == pytest.approx(1 / 30)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (np.delete(TIME, 300), r"sample 299 \(1.196\) to sample 300 \(1.204\) it moves by 0.008 s.*0.004 s"),
        (np.delete(TICKS // 4, 300), "sample 299"),
        (np.delete(TIME + 8000, 255).astype("float32"), "sample 254"),
        (np.insert(TIME, 20, TIME[20]), "sample 20 .* by 0 s"),
        (TIME + DT * 0.1 * (TICKS == 40), "sample 9 "),
        (pd.bdate_range("2020-01-06", periods=30).values.astype("M8[D]"), "2020-01-10"),
        ((TIME + 1.6e9).astype("float32"), "float32 is too coarse"),
        (np.where(TICKS == 8, np.nan, TIME), "nan at sample 2"),
        (TIME.astype(str), "give it numbers"),
    ],
)
def test_an_irregular_axis_is_refused_with_the_place(time, message):
    with pytest.raises(InputError, match=message):
        fit(record(np.ones(len(time)), time))


def delayed():
    ds = record(np.tile(formula(CHIRPS, TIME), (2, 1)), TICKS, "ms")
    return ds.assign_coords(time_origin=("trace", [0.0, 500.0]))


def test_each_traces_own_origin_is_respected_lazily():
    with nothing_computed():
        out = fitted(delayed().chunk(trace=1))
        at = reconstruct(out, time=[900, 1400])
    np.testing.assert_allclose(out.chirp_time[:, 0], [900, 1400], rtol=1e-6)
    np.testing.assert_allclose(reconstruct(out), out.signal, atol=1e-5)
    np.testing.assert_allclose(np.diag(at), formula(CHIRPS, np.array([0.9, 0.9])), atol=1e-5)


@pytest.mark.parametrize("ds", [delayed(), delayed().isel(trace=1), record(), record(time=DATE + TICKS * MS)])
def test_the_origin_follows_a_cut_along_the_axis(ds):
    whole = fitted(ds)
    cut = fitted(whole.isel(time=slice(10, None)))
    np.testing.assert_allclose(cut.chirp_delay, whole.chirp_delay - 10 * DT, rtol=1e-5)
    assert abs((cut.chirp_time - whole.chirp_time) / (ds.time[1] - ds.time[0]).values).max() < 1e-3


def test_an_origin_of_another_kind_is_refused():
    with pytest.raises(InputError, match="'time_origin' must give each trace's start"):
        fit(record().assign_coords(time_origin=DATE))


def test_a_record_of_centuries_keeps_its_interval():
    days = (np.datetime64("1700-01-01") + np.arange(512) * 300).astype("M8[ns]")
    assert read_axis(xr.Dataset(coords={"time": days}), "time").interval == 300 * 86400


def test_an_axis_that_a_rule_makes_is_not_read_through_but_is_still_refused_if_uneven():
    def along(time):
        return read_axis(xr.Dataset(coords=xr.Coordinates({"time": time}, indexes={})), "time")

    decades = regular_axis(DATE, 1e7, 10**11, {})
    assert along(decades).interval == pytest.approx(0.01)
    assert along(decades[5::2]).interval == pytest.approx(0.02)
    with pytest.raises(InputError, match="from sample 8 "):
        along(decades[np.delete(np.arange(2**21), [9])])
    with pytest.raises(InputError, match="not evenly sampled"):
        along(regular_axis(np.float64(1.6e9), 1e-7, 2**21, {"units": "s"}))
