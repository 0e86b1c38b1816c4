"""What holds for all five conditioning steps."""

from functools import partial

import dask.array
import numpy as np
import pytest
import scipy.signal
import xarray as xr

import chirpflow
from chirpflow.kernels.conditioning.denoise import Denoise
from chirpflow.kernels.conditioning.filters import Bandpass, Taper
from chirpflow.kernels.conditioning.noise import Whiten
from chirpflow.kernels.conditioning.stretches import SURVEYED, excerpts
from chirpflow.kernels.conditioning.trend import Detrend
from chirpflow.kernels.result import Status
from tests.steps.signals import DT, TIME, nothing_computed, record, survey

STEPS = {
    "detrend": partial(chirpflow.detrend, degree=2),
    "bandpass": partial(chirpflow.bandpass, low=10, high=60),
    "lowpass": partial(chirpflow.bandpass, high=60),
    "whiten": chirpflow.whiten,
    "taper": chirpflow.taper,
    "denoise": chirpflow.denoise,
}


@pytest.fixture(params=STEPS)
def step(request):
    return STEPS[request.param]


def red(size):
    return scipy.signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal(size))


def timed(samples):
    return record(samples, DT * np.arange(np.shape(samples)[-1]))


@pytest.mark.parametrize("scale", [1e-21, 1e9, 1e-140, 1e140])
def test_the_scale_does_not_matter(step, scale):
    ds = survey(2)
    ds.signal[1, 100:110] = np.nan
    after = 1 if step is chirpflow.whiten else scale
    np.testing.assert_allclose(step(ds * scale).signal / after, step(ds).signal, atol=1e-9)


@pytest.mark.parametrize(
    ("time", "units"),
    [
        (1e3 * TIME, "ms"),
        (np.datetime64("2020-01-01", "ns") + np.arange(512) * np.timedelta64(4, "ms"), None),
    ],
)
def test_the_unit_and_direction_of_time_do_not_matter(step, time, units):
    ds = survey(2)
    other = record(ds.signal.values[:, ::-1], time[::-1], units)
    np.testing.assert_allclose(step(other).signal[:, ::-1], step(ds).signal, atol=1e-9)


def test_gaps_stay_as_they_are(step):
    rng = np.random.default_rng(2)
    samples = red((6, 512))
    samples[rng.random(samples.shape) < np.array([[0.003], [0.02], [0.2], [0.6], [0.99], [1]])] = np.nan
    samples[0, :7] = np.inf
    out = step(record(samples)).signal.values
    np.testing.assert_array_equal(np.isnan(out), ~np.isfinite(samples))
    assert np.nanmax(abs(out)) < 20


@pytest.mark.parametrize("value", [0, 0.1, -2e9])
def test_a_constant_trace_stays_empty(step, value):
    ds = record(np.full(512, value))
    out = step(chirpflow.detrend(ds) if step is chirpflow.taper else ds)
    assert chirpflow.fit(out, method="l2").fit_status == Status.EMPTY_TRACE


@pytest.mark.parametrize("size", [3, 4, 7, 8, 9, 15, 16, 17, 33, 65, 129])
def test_a_short_trace_is_taken(step, size):
    out = step(timed(red(size))).signal.values
    assert abs(out).max() < 20


def test_counts_give_what_floats_give_and_the_input_is_not_changed(step):
    counts = (1e8 * survey(2).signal.values).astype(">i4")
    floats = record(counts.astype(float))
    np.testing.assert_array_equal(step(record(counts)).signal, step(floats).signal)
    np.testing.assert_array_equal(floats.signal, counts)


def test_any_chunking_gives_the_same_bits_lazily(step):
    ds = survey(2, 3)
    ds.signal[0, 1, 200:220] = np.nan
    with nothing_computed():
        lazy = step(ds.chunk(line=1, trace=2, time=100))
    xr.testing.assert_identical(lazy.compute(), step(ds))


def test_only_whitening_changes_the_unit(step):
    ds = survey()
    ds.signal.attrs["units"] = "m/s"
    assert step(ds).signal.units == ("1" if step is chirpflow.whiten else "m/s")


@pytest.mark.parametrize(
    ("operation", "tolerance"),
    [
        (Detrend(3, 0), 0),
        (Bandpass(0.01, 0.2), 1e-9),
        (Bandpass(None, 0.2), 1e-9),
        (Whiten(None), 1e-9),
        (Whiten(100), 1e-9),
        (Taper(0.05), 0),
        (Denoise(None), 0.1),
    ],
    ids=str,
)
def test_a_cut_is_not_felt_beyond_the_reach(operation, tolerance):
    trace = 40 + red(30_000)
    trace[[9_900, 15_000, 20_020]] = np.nan
    statistics = operation.survey(lambda start, stop: trace[start:stop], trace.size, 1.0)
    whole = operation.apply(trace, 0, trace.size, 1.0, statistics)
    start, stop = 10_001 - operation.reach(trace.size, 1.0), 20_000 + operation.reach(trace.size, 1.0)
    piece = operation.apply(trace[start:stop], start, trace.size, 1.0, statistics)
    np.testing.assert_allclose(piece[10_001 - start : 20_000 - start], whole[10_001:20_000], atol=tolerance)


def test_after_window_each_window_is_a_trace_of_its_own(step):
    samples = red(1000)
    out = step(chirpflow.window(timed(samples), length=400 * DT, overlap=100 * DT))
    np.testing.assert_allclose(out.signal[1], step(timed(samples[300:700])).signal, atol=1e-9)


def test_before_window_the_record_is_one_trace(step):
    whole = step(timed(red(1000)))
    out = chirpflow.window(step(timed(red(1000)).chunk(time=130)), length=400 * DT, overlap=100 * DT)
    np.testing.assert_array_equal(out.signal[1], whole.signal[300:700])


def test_each_trace_of_a_ragged_archive_gets_what_it_would_alone(step):
    sizes, intervals = [700, 300, 2, 1], [DT, DT / 2, DT, DT]
    samples = np.where(np.arange(700) < np.array(sizes)[:, None], red((4, 700)), np.nan)
    along = {"n_samples": sizes, "sample_interval": intervals, "time_origin": np.zeros(4)}
    ds = record(samples, np.arange(700), "sample").assign_coords({k: ("trace", v) for k, v in along.items()})
    out = step(ds).signal.values
    np.testing.assert_array_equal(np.isnan(out), np.isnan(samples))
    alone = step(record(samples[1, :300], np.arange(300) * DT / 2))
    np.testing.assert_allclose(out[1, :300], alone.signal, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "options", "operation", "tolerance"),
    [
        ("detrend", {"degree": 2}, Detrend(2, 0), 1e-12),
        ("bandpass", {"low": 0.01, "high": 0.2}, Bandpass(0.01, 0.2), 1e-9),
        ("whiten", {}, Whiten(None), 1e-9),
        ("taper", {}, Taper(0.05), 0),
        ("denoise", {"noise_level": 4}, Denoise(4), 0.4),
    ],
)
def test_a_long_record_has_no_seams_and_the_same_bits_in_any_chunks(name, options, operation, tolerance):
    trace, seam = red(2**20 + 5000), 2**18
    near = slice(seam - 50_000, seam + 50_000)
    trace[seam - 300 : seam + 300] += 100 * np.hanning(600) * np.cos(0.3 * np.arange(600))
    trace[seam + 700 : seam + 720] = np.nan
    one, other = (
        getattr(chirpflow, name)(record(trace, None).chunk(time=size), **options).signal[near].values
        for size in (100_003, 300_000)
    )
    np.testing.assert_array_equal(one, other)
    statistics = operation.survey(lambda start, stop: trace[start:stop], trace.size, 1.0)
    uncut = operation.apply(trace[: seam + 100_000], 0, trace.size, 1.0, statistics)
    np.testing.assert_allclose(one, uncut[near], atol=tolerance)


@pytest.mark.parametrize(
    ("name", "options"),
    [("bandpass", {"low": 1e-7}), ("whiten", {"segment": 2e6})],
    ids=["bandpass", "whiten"],
)
def test_a_filter_too_long_to_hold_is_refused(name, options):
    month = xr.Dataset({"signal": ("time", dask.array.zeros(260_000_000))})
    with nothing_computed(), pytest.raises(chirpflow.InputError, match=r"more than [\d,]+ samples"):
        getattr(chirpflow, name)(month, **options)


def test_a_month_is_surveyed_from_a_bounded_and_even_sample():
    month = 30 * 86_400 * 100
    parts = excerpts(lambda start, stop: np.arange(start, stop, dtype=float), month)
    assert sum(map(len, parts)) == SURVEYED
    assert np.diff(sorted([*(part[0] for part in parts), month])).max() < month / 30


def test_the_one_live_hour_of_a_dead_record_is_found():
    def read(start, stop):
        return np.arange(start, stop, dtype=float) * (start == 77 * 2**16)

    assert [part[0] for part in excerpts(read, 100 * 2**16)] == [77 * 2**16]
