import numpy as np
import pytest
import xarray as xr
from scipy.signal import butter, sosfilt

import chirpflow
from chirpflow import InputError, events, reconstruct
from tests.steps.records import archive
from tests.steps.sections import DT, DX, ONE, T, folded, labelled, listed, noisy, on_line, ricker, snr
from tests.steps.signals import nothing_computed

X = np.arange(60) * DX
QUICK = {"repeats": 1, "per_trace": 1}


def metres(values, units="m"):
    return "trace", values, {"units": units}


def rebuilt(samples, **options):
    return reconstruct(events(labelled(samples), **options).drop_vars("signal")).values


@pytest.mark.parametrize(
    ("labels", "options", "unit", "per_metre"),
    [
        ({"position": metres(X)}, {}, "m", 1),
        ({"trace": metres(X / 0.3048, "ft")}, {}, "m", 1),
        ({"cdp_x": metres(5e5 + 0.6 * X), "cdp_y": metres(6e6 - 0.8 * X)}, {}, "m", 1),
        ({"offset": metres(X - 300), "cdp_x": metres(X / 2), "cdp_y": metres(0 * X)}, {}, "m", 1),
        (
            {"offset": metres(100 + np.arange(60) % 3 * 25), "cdp_x": metres(X), "cdp_y": metres(0 * X)},
            {},
            "m",
            1,
        ),
        ({}, {"spacing": DX}, "m", 1),
        ({"station": X / 100}, {"spacing": "station"}, "1", 0.01),
        ({"cdp_x": metres(0 * X), "cdp_y": metres(0 * X)}, {}, "trace", 1 / DX),
        ({"position": metres(X)}, {"spacing": []}, "trace", 1 / DX),
    ],
)
def test_one_event_comes_back_with_its_numbers_in_the_inputs_units(labels, options, unit, per_metre):
    samples = on_line(X - 380, T, ONE)
    out = events(labelled(samples, **labels), repeats=1, target_snr=50, **options)
    (found,) = listed(out)
    powers = {"extent": 1, "dip": -1, "curvature": -2, "drift": -1}
    for name, value in ONE.items():
        assert found[name] == pytest.approx(value * per_metre ** powers.get(name, 0), rel=0.02), name
    assert X[found["trace"]] + found["centre"] / per_metre == pytest.approx(380, abs=0.5)
    assert abs(found["centre"] / per_metre) <= DX / 2
    assert found["energy"] == pytest.approx((samples**2).sum() * DT, rel=1e-3)
    assert out.event_extent.units == unit
    assert (out.fit_status == 1).all()


def test_the_reconstruction_is_the_mean_over_the_repeats_of_the_formula():
    samples = noisy(folded(40), 20)
    out = events(labelled(samples), repeats=3, per_trace=1.5, spacing=DX)
    each = listed(out)
    assert len(each) == 3 * 60 == out.n_events.sum()
    assert sum(name.startswith("event_") for name in out.data_vars) == 12
    expected = sum(on_line((np.arange(40) - e["trace"]) * DX - e["centre"], T, e) for e in each) / 3
    np.testing.assert_allclose(reconstruct(out.drop_vars("signal")), expected, atol=1e-4)
    np.testing.assert_allclose(out.fit_snr, list(map(snr, samples, expected)), atol=0.01)
    finer = np.linspace(0.2, 0.3, 77)
    expected = sum(on_line((np.arange(40) - e["trace"]) * DX - e["centre"], finer, e) for e in each) / 3
    np.testing.assert_allclose(reconstruct(out, time=finer), expected, atol=1e-4)


def test_events_are_far_more_compact_than_the_chirps_of_single_traces():
    samples = folded(64)
    by_trace = reconstruct(chirpflow.fit(labelled(samples), max_chirps=2))
    assert snr(samples, rebuilt(samples, **QUICK)) > snr(samples, by_trace) + 10


def test_the_scale_of_the_samples_and_the_kind_of_axis_change_nothing():
    ds = labelled(folded(24))
    expected = reconstruct(events(ds, **QUICK)).values
    dates = np.datetime64("2020-01-01", "ns") + np.arange(T.size) * np.timedelta64(4, "ms")
    out = events(ds.assign_coords(time=dates), **QUICK)
    assert dates[0] <= out.event_time.min() < out.event_time.max() <= dates[-1]
    np.testing.assert_allclose(reconstruct(out), expected, atol=1e-5)
    falling = ds.assign_coords(time=("time", 5 + T * 1e3, {"units": "ms"})).isel(time=slice(None, None, -1))
    out = reconstruct(events(falling.transpose(), **QUICK))
    np.testing.assert_allclose(out.values.T[:, ::-1], expected, atol=1e-5)
    np.testing.assert_allclose(rebuilt(ds.signal.values * 2.0**400, **QUICK) / 2.0**400, expected, atol=1e-12)


def test_no_event_is_longer_than_asked_and_by_default_none_is_long():
    tone = labelled(np.cos(2 * np.pi * 20 * T) * np.ones((12, 1)))
    short = events(tone, **QUICK)
    assert (short.event_duration * short.event_frequency).max() < 0.8
    assert 0.09 < events(tone, max_duration=0.1, **QUICK).event_duration.max() <= 0.1


def test_where_tiles_meet_the_fit_is_as_good_as_elsewhere():
    ratios = []
    for seed in range(3):
        samples = noisy(folded(520, seed=seed, samples=96, layers=5), 25)
        left = ((samples - rebuilt(samples, repeats=2, per_trace=0.6)) ** 2).sum(axis=1)
        ratios.append(left[240:272].mean() / left.mean())
    assert 0.75 < np.mean(ratios) < 1.2


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        ({"file": ["a"] * 20 + ["b"] * 20}, {}),
        ({"shot": np.repeat([7, 3], 20)}, {"gather": "shot"}),
        ({"field_record": np.repeat([1, 2], 20), "offset": np.tile(np.arange(20), 2)}, {}),
        ({"inline": np.repeat([1, 2], 20), "crossline": np.tile(np.arange(20), 2)}, {"along": "trace"}),
        ({"time_origin": np.repeat([0.0, 0.5], 20)}, {}),
    ],
)
def test_a_line_is_fitted_as_if_it_were_alone(labels, options):
    samples = folded(40)
    together = reconstruct(events(labelled(samples, **labels), **QUICK, **options))
    for part in (slice(20), slice(20, 40)):
        np.testing.assert_allclose(together[part], rebuilt(samples[part], **QUICK), atol=1e-9)


def test_a_whole_line_may_be_selected_but_a_part_of_one_is_refused():
    out = events(labelled(folded(40), shot=np.repeat([1, 2], 20)), gather="shot", **QUICK)
    xr.testing.assert_identical(reconstruct(out.isel(trace=slice(20, 40))), reconstruct(out)[20:])
    for cut in (slice(5, 40), slice(0, 30), slice(None, None, 2), slice(None, None, -1), 3):
        with pytest.raises(InputError, match="cut or reordered"):
            reconstruct(out.isel(trace=cut))


def test_events_are_filtered_with_where():
    x = np.arange(48)[:, None]
    flat, steep = ricker(T - 0.3 + 0 * x), 2 * ricker(T - 0.05 - 0.011 * x, 12)
    out = events(labelled(flat + steep), repeats=2).drop_vars("signal")
    assert snr(flat, reconstruct(out.where(abs(out.event_dip) < 0.005))) > 15


def test_the_narrow_events_of_maps_take_a_slope_for_a_dip_and_not_for_a_drift():
    out = events(labelled(folded(48)), repeats=3, per_trace=1).isel(repeat=[1, 2])
    assert out.event_extent.max() <= 12
    assert (abs(out.event_drift) * out.event_energy).sum() < 1e-3 * out.event_energy.sum()


@pytest.mark.parametrize("dead", [np.random.default_rng(0).random(64) < 0.5, np.arange(64) % 2 == 1])
def test_dead_traces_take_no_part_and_are_filled_better_than_by_interpolation(dead):
    x = np.arange(64)
    samples = ricker(T - 0.1 - 0.006 * x[:, None]) - ricker(T - 0.5 + 0.004 * x[:, None])
    out, zeroed = (events(labelled(np.where(dead[:, None], v, samples)), repeats=2) for v in (np.nan, 0.0))
    assert set(out.fit_status.values[dead]) == {5}
    assert set(zeroed.fit_status.values[dead]) == {4}
    for each in (out, zeroed):
        np.testing.assert_array_equal(np.isnan(reconstruct(each)).all("time"), dead)
    filled = reconstruct(out, fill=True).values
    np.testing.assert_array_equal(reconstruct(zeroed, fill=True), filled)
    linear = np.array([np.interp(x, x[~dead], row[~dead]) for row in samples.T]).T
    assert snr(samples[dead], filled[dead]) > snr(samples[dead], linear[dead]) + 10


def test_a_line_without_a_live_trace_stays_nan():
    assert np.isnan(reconstruct(events(labelled(np.zeros((5, 32)))), fill=True)).all()


@pytest.mark.parametrize("kind", ["white", "coloured", "muted"])
def test_noise_gets_an_event_about_as_often_as_false_alarm_says(kind):
    noise = np.random.default_rng(0).standard_normal((150, 24, 160))
    if kind == "coloured":
        noise = sosfilt(butter(2, [0.1, 0.4], "band", output="sos"), noise)
    if kind == "muted":
        noise *= np.arange(160) > 5 * np.arange(24)[:, None]
    out = events(labelled(noise), along="crossline", false_alarm=0.2, repeats=2)
    assert (0 if kind == "coloured" else 0.08) < (out.n_events.sum("crossline") > 0).mean() < 0.33


def test_three_events_in_noise_come_back_as_three():
    changes = {"time": 0.15}, {"time": 0.45, "dip": -1e-4}, {"frequency": 45.0, "duration": 0.01}
    samples = sum(
        on_line(X - at, T, ONE | change) for at, change in zip((300, 400, 450), changes, strict=True)
    )
    out = events(labelled(noisy(samples, -3)), false_alarm=0.01, repeats=1)
    assert out.n_events.sum() == 3
    assert (out.fit_status == 3).all()
    assert snr(samples, reconstruct(out)) > 18


def test_weak_reflectors_beside_the_strong_are_recovered_from_noise(monkeypatch):
    x, rng = np.arange(96)[:, None], np.random.default_rng(0)
    samples = sum(
        rng.standard_normal() * np.exp(-(((x - rng.uniform(0, 96)) / 12) ** 2)) * ricker(T - at - 5e-4 * x)
        for at in rng.uniform(-0.05, T[-1], 300)
    )
    filtered = snr(samples, rebuilt(noisy(samples, -3), false_alarm=0.01, repeats=2))
    monkeypatch.setattr("chirpflow.kernels.events.fit.LEAST_SHARE", 2)
    assert filtered > snr(samples, rebuilt(noisy(samples, -3), false_alarm=0.01, repeats=2)) + 0.5


def test_dask_leaves_it_lazy_and_changes_no_bit(tmp_path):
    ds = labelled(folded(600, samples=48, layers=2))
    with nothing_computed():
        lazy = chirpflow.bands(events(ds.chunk(trace=70, time=20), **QUICK), frequencies=[25])
        summed = reconstruct(lazy)
    eager = chirpflow.bands(events(ds, **QUICK), frequencies=[25])
    lazy.to_zarr(tmp_path / "saved.zarr", zarr_format=2)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "saved.zarr").compute(), eager)
    xr.testing.assert_identical(summed.compute(), reconstruct(eager))


def test_windows_of_a_long_line_are_joined():
    ds = labelled(folded(20, samples=400, layers=12))
    out = events(chirpflow.window(chirpflow.detrend(ds + 3), length=0.6, overlap=0.2), repeats=1)
    assert snr(ds.signal.values, reconstruct(out, trend=True) - 3) > 20


def test_labels_that_are_named_as_the_variables_of_events_stay_with_chirps():
    ds, _ = archive()
    ds = ds.assign_coords(event_time=("trace", np.arange(ds.sizes["trace"])), frequency=ds.n_samples * 2)
    assert {"event_time", "frequency"} <= set(reconstruct(chirpflow.fit(ds, max_chirps=1)).coords)


def test_a_fit_of_either_kind_replaces_the_other():
    both = events(chirpflow.attributes(chirpflow.fit(labelled(folded(6)), max_chirps=2)), **QUICK)
    assert not [name for name in both.variables if "chirp" in name]
    again = chirpflow.fit(chirpflow.bands(both, frequencies=[20]), max_chirps=2)
    xr.testing.assert_identical(again, chirpflow.fit(labelled(folded(6)), max_chirps=2))
    with pytest.raises(InputError, match="needs the result of `events`"):
        reconstruct(again, fill=True)


LINE = labelled(folded(8), shot=np.arange(8))


@pytest.mark.parametrize(
    ("ds", "options", "cause"),
    [
        (LINE.isel(trace=0), {}, "is one trace. Use `fit`"),
        (LINE, {"along": "time"}, "Its traces lie along 'trace'"),
        (LINE.expand_dims(component=2), {}, "Set `along`"),
        (LINE, {"gather": "shoot"}, "Did you mean 'shot'"),
        (LINE, {"gather": "shot"}, "none has a neighbour"),
        (LINE.assign_coords(time_origin=("trace", np.arange(8.0))), {}, "share one time axis"),
        (LINE.assign_coords(at=("trace", np.ones(8))), {"spacing": "at"}, "the same position"),
        (LINE, {"azimuths": [0, 90]}, "is for a cube"),
        (LINE, {"max_duration": 1e-4}, "samples are 0.004 apart"),
        (LINE.isel(time=slice(4)), {}, "8 to 65,536 samples"),
        (labelled(np.ones((2, 70_000))), {}, "the step `window`"),
        (LINE.assign(repeat=1), {}, "needs the name 'repeat'"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(ds, options, cause):
    with pytest.raises(InputError, match=cause):
        events(ds, **options)
