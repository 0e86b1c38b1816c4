import json
import pickle
import re
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import chirpflow as cf
from chirpflow.errors import InputError, WorkflowError
from tests.steps.records import FAST, START, event, record, unread


def fitted(ds, length=2, overlap=1):
    return cf.attributes(cf.fit(cf.window(ds, length=length, overlap=overlap), **FAST))


def never(*_, **__):
    raise AssertionError("computed early")


@pytest.mark.parametrize("seed", range(12))
def test_windows_hold_every_sample_and_their_spans_tile_the_record(seed):
    rng = np.random.default_rng(seed)
    samples, length = int(rng.integers(1, 90)), int(rng.integers(2, 30))
    overlap = int(rng.integers(0, length))
    values = rng.standard_normal((2, samples, 3))
    values[rng.random(values.shape) < 0.02] = np.nan
    ds = xr.Dataset({"signal": (("a", "time", "b"), values)})
    out = cf.window(ds, length=length, overlap=overlap)
    size = min(length, samples)
    starts = sorted({*range(0, samples - size, length - overlap), samples - size})
    assert out.time_origin.values.tolist() == starts
    expected = np.stack([values[:, s : s + size] for s in starts]).transpose(1, 3, 0, 2)
    np.testing.assert_array_equal(out.signal.transpose("a", "b", "window", "time"), expected)

    sound = ~np.isnan(expected).any(axis=-1)
    np.testing.assert_array_equal(out.own_start.notnull(), sound)
    since = np.arange(samples) - np.array(starts)[:, None]
    held = (since >= 0) & (since < size) & sound[..., None]
    owned = held & (out.own_start.values[..., None] <= since) & (since < out.own_stop.values[..., None])
    np.testing.assert_array_equal(owned.sum(axis=2), held.any(axis=2))

    with dask.config.set(scheduler=never):
        lazy = cf.window(ds.chunk(time=7, b=2), length=length, overlap=overlap)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(lazy)).compute(), out)


def test_a_window_is_read_alone_and_its_date_is_exact_after_many_days():
    reads, samples = [], 30_000_000
    out = cf.window(unread(samples, np.asarray, reads), length=60, overlap=10)
    assert not reads
    assert out.time_origin.values[5990] == START + np.timedelta64(5990 * 50, "s")
    assert out.signal[-1].values.tolist() == list(range(samples - 6000, samples))
    assert out.signal[[3, 5000], ::3000].values.tolist() == [[15000, 18000], [25_000_000, 25_003_000]]
    assert sum(map(len, reads)) < 100_000


def test_a_trace_too_long_to_fit_is_refused_unread():
    reads = []
    ds = unread(259_200_000, np.asarray, reads)
    with pytest.raises(InputError, match=r"259,200,000 samples is too long.*`window"):
        cf.fit(ds)
    assert not reads


def test_a_gap_in_a_long_axis_is_refused_with_its_place():
    time = np.arange(3 * 2**20) / 100
    time[2_500_001:] += 0.01
    ds = xr.Dataset({"signal": ("time", np.zeros(time.size, "f4"))}, {"time": time})
    with pytest.raises(InputError, match="from sample 2500000 "):
        cf.window(ds, length=10)


@pytest.mark.parametrize("dated", [False, True])
def test_each_event_is_owned_once_at_its_own_time(dated):
    events = [-0.03, 2.5, 4.0, 6.5, 10.31]  # beyond both ends, and in the very middle of overlaps
    out = fitted(record(events, dated=dated))
    strong = (out.chirp_amplitude > 0.5).values
    assert strong.sum() > len(events)
    times = out.chirp_time.values[strong & out.chirp_owned.values]
    np.testing.assert_allclose(
        (times - START) / np.timedelta64(1, "s") if dated else times, events, atol=2e-3
    )


def test_a_gap_spoils_only_its_windows_and_their_neighbours_take_over():
    ds = record([3.7])
    ds.signal[450] = np.nan
    out = fitted(ds)
    assert np.flatnonzero(out.fit_status == 5).tolist() == [3, 4]
    np.testing.assert_allclose(
        out.chirp_time.values[out.chirp_owned & (out.chirp_amplitude > 0.5)], [3.7], 1e-3
    )
    assert np.flatnonzero(cf.reconstruct(out).isnull()).tolist() == list(range(400, 500))


@pytest.mark.parametrize("overlap", [0, 0.3, 1, 1.7])
def test_the_joined_windows_give_the_record_back(overlap):
    ds = record()
    out = cf.fit(cf.window(ds, length=2, overlap=overlap), **FAST).drop_vars("signal")
    assert "record_time" not in out
    joined = cf.reconstruct(out)
    np.testing.assert_array_equal(joined.time, ds.time)
    assert abs(joined - ds.signal).max() < 2e-3
    time = np.array([4.5031, 0.99, 1.995, 20.0])
    np.testing.assert_allclose(
        cf.reconstruct(out, time=time), [*(event(time, 1.0) + event(time, 4.5))[:3], np.nan], atol=2e-3
    )


def test_windows_that_disagree_are_joined_without_a_step():
    out = cf.fit(cf.detrend(cf.window(record(), length=2, overlap=1), degree=0), **FAST)
    levels = out.assign(chirp_alpha=0 * out.chirp_alpha, trend=out.trend * 0 + out.window % 2)
    joined = cf.reconstruct(levels, trend=True).values
    assert np.ptp(joined) > 0.99
    assert np.abs(np.diff(joined)).max() < 0.03


@pytest.mark.parametrize(
    "time",
    [
        np.linspace(3, 7, 500),
        np.arange(100, 600) / 70,
        np.arange(500, dtype="f4") / 10,
        np.arange(500)[::-1] * 0.01,
        1126259446 + np.arange(500) / 4096,
        np.arange(500) * np.timedelta64(4, "ms"),
        np.datetime64("2020-01-01") + np.arange(500),
    ],
)
def test_the_reconstruction_aligns_with_any_axis(time):
    ds = xr.Dataset({"signal": ("time", record([2.2], 500).signal.values)}, {"time": time})
    span = abs(time[200] - time[0])
    span = span / np.timedelta64(1, "s") if time.dtype.kind in "mM" else float(span)
    residual = ds.signal - cf.reconstruct(fitted(ds, span, span / 2))
    assert residual.size == 500
    assert abs(residual).max() < 2e-3


def test_traces_with_their_own_origins_keep_them():
    ds = xr.concat([record([4.5], dated=True)] * 2, "trace", data_vars="all")
    origins = START + np.array([0, 3], "m8[s]")
    out = fitted(ds.assign_coords(time_origin=("trace", origins)))
    peaks = origins + np.timedelta64(4500, "ms")
    found = out.chirp_time.values[out.chirp_owned & (out.chirp_amplitude > 0.5)]
    assert np.abs(found - peaks).max() < np.timedelta64(1, "ms")
    np.testing.assert_allclose(cf.reconstruct(out, time=peaks), np.eye(2), atol=2e-3)
    np.testing.assert_array_equal(cf.reconstruct(out).time_origin, origins)


def test_a_stored_result_is_read_only_where_it_is_needed(tmp_path):
    ds = record([4.5], dated=True)
    out = fitted(ds).drop_vars("signal")
    out.chunk(window=2).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    (tmp_path / "a.zarr/chirp_alpha/4.0").write_bytes(b"damaged")
    stored = xr.open_zarr(tmp_path / "a.zarr")
    with dask.config.set(scheduler=never):
        whole = cf.reconstruct(stored)
    assert whole.chunks
    for opened in (stored, xr.open_zarr(tmp_path / "a.zarr", chunks=None)):
        part = cf.reconstruct(opened, time=ds.time[400:500])
        np.testing.assert_allclose(part, ds.signal[400:500], atol=2e-3)


@pytest.mark.parametrize("order", ["dw", "wd", "dwd", "d", "ddw"])
def test_the_trend_is_added_back(order):
    ds = record()
    out = ds = ds.assign(signal=ds.signal + 5 + 0.3 * ds.time)
    for step in order:
        out = cf.detrend(out) if step == "d" else cf.window(out, length=2, overlap=1)
    out = cf.fit(out, max_chirps=5, effort="fast").drop_vars("signal")
    assert abs(cf.reconstruct(out, trend=True) - ds.signal).max() < 5e-3
    np.testing.assert_allclose(cf.reconstruct(out, time=7.005, trend=True), 5 + 0.3 * 7.005, atol=5e-3)
    assert abs(cf.reconstruct(out)).max() < 1.1
    assert "".join(next(iter(step))[0] for step in json.loads(out.chirp_alpha.conditioning)) == order


def test_a_trend_that_is_absent_or_on_another_scale_is_refused():
    with pytest.raises(InputError, match="no trend"):
        cf.reconstruct(fitted(record()), trend=True)
    with pytest.raises(InputError, match="`whiten` has changed"):
        cf.reconstruct(fitted(cf.whiten(cf.detrend(record()))), trend=True)


def test_a_long_record_is_conditioned_in_blocks_that_do_not_depend_on_its_chunks():
    def values(i):
        return np.sin(0.5 * i) + np.sin(0.01 * i) + 1e-6 * i

    def steps(ds):
        return cf.window(cf.bandpass(cf.detrend(ds), low=3, high=20), length=30, overlap=5)

    reads, samples = [], 2**20 + 300_000
    lazy = steps(unread(samples, values, reads))
    assert not reads
    seam = lazy.isel(window=slice(100, 110)).compute()  # a block ends at 2**18
    np.testing.assert_allclose(seam.signal[4], np.sin(0.5 * np.arange(260_000, 263_000)), atol=0.01)
    np.testing.assert_allclose(seam.record_trend, [5e-7 * samples] * 2, rtol=1e-2)
    surveyed = sum(map(len, reads))
    lazy.signal[400].load()
    assert sum(map(len, reads)) - surveyed < samples
    loaded = unread(samples, values, []).compute()
    for ds in (loaded, loaded.chunk(time=99_991)):
        xr.testing.assert_identical(steps(ds).isel(window=slice(100, 110)).compute(), seam)


def test_the_pages_example_prints_what_it_says(capsys):
    page = (Path(__file__).parents[2] / "docs/records.md").read_text("utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^# (.*)", code, re.MULTILINE)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda ds: cf.window(ds, length=1, overlap=1), WorkflowError, "less than length"),
        (lambda ds: cf.window(ds), WorkflowError, "length"),
        (lambda ds: cf.window(ds, length=0.01), InputError, "fewer than two samples"),
        (lambda ds: cf.window(ds, length=1, overlap=0.999), InputError, "no sample between"),
        (lambda ds: cf.window(cf.window(ds, length=2), length=1), InputError, "already"),
        (lambda ds: cf.window(ds.assign(window=1), length=1), InputError, "needs the name 'window'"),
        (lambda ds: cf.fit(cf.window(ds, length=1).isel(time=slice(5, None))), InputError, "before `window`"),
    ],
)
def test_what_cannot_be_cut_is_refused(call, error, words):
    with pytest.raises(error, match=words):
        call(record())
