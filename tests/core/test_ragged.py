from importlib import import_module

import numpy as np
import pytest

import chirpflow as cf
from chirpflow.errors import InputError
from tests.steps.records import FAST, archive


def chain(ds, windows=False, **options):
    ds = cf.bandpass(cf.detrend(ds), low=2, high=25)
    if windows:
        ds = cf.detrend(cf.window(ds, length=2, overlap=0.5), degree=0)
    return cf.attributes(
        cf.fit(cf.extrema(cf.spectrum(ds, pad=2, band=[1, 28]), count=5), **(options or FAST))
    )


def assert_same(one, alone):
    for name in set(alone.data_vars) - {"signal", "spectrum", "record_trend"}:
        assert one[name].values.tobytes() == alone[name].values.tobytes(), name


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("options", [FAST, {"method": "pointwise", "max_chirps": 3}])
def test_each_trace_has_the_bits_that_it_has_alone(lazy, options):
    ds, traces = archive()
    out = chain(ds.chunk(trace=3, time=200) if lazy else ds, **options)
    assert (out.chirp_alpha.chunks is not None) == lazy
    out, joined = out.compute(), cf.reconstruct(out, trend=True).compute()
    assert joined.file.values.tolist() == ds.file.values.tolist()
    for row, trace in enumerate(traces):
        alone, samples = chain(trace, **options), trace.sizes["time"]
        assert_same(out.isel(trace=row), alone)
        np.testing.assert_array_equal(out.signal[row, :samples], alone.signal)
        np.testing.assert_allclose(joined[row, :samples], cf.reconstruct(alone, trend=True), atol=1e-12)
        assert joined[row, samples:].isnull().all()


@pytest.mark.parametrize("lazy", [False, True])
def test_the_windows_of_all_traces_lie_along_one_dim_with_their_labels(lazy):
    ds, traces = archive()
    out = chain(ds.chunk(trace=1) if lazy else ds, windows=True).compute()
    assert out.file.values.tolist() == ["0.sac"] * 5 + ["1.sac"] + ["2.sac"] * 6 + ["3.sac"] * 5
    assert out.n_samples.values.tolist() == [200] * 5 + [130] + [120] * 6 + [200] * 5
    joined = cf.reconstruct(out.drop_vars("signal"), trend=True)
    for name in ("file", "n_samples", "time_origin"):
        np.testing.assert_array_equal(joined[name], ds[name])
    for row, trace in enumerate(traces):
        alone = chain(trace, windows=True)
        assert_same(out.isel(window=out.record.values == row), alone)
        expected = cf.reconstruct(alone, trend=True)
        np.testing.assert_allclose(joined[row, : expected.size], expected, atol=1e-9)
    at = cf.reconstruct(out, time=traces[2].time[30:40], trend=True)
    np.testing.assert_allclose(at[2], joined[2, 30:40], atol=1e-6)
    assert at[0].isnull().all()


def test_an_archive_that_a_cluster_holds_is_cut_and_joined():
    from distributed import Client

    def fitted(ds):
        return cf.fit(cf.window(cf.detrend(ds), length=2), **FAST)

    ds, _ = archive()
    options = {"processes": False, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **options):
        joined = cf.reconstruct(fitted(ds.chunk(trace=1).persist()).persist()).values
    np.testing.assert_array_equal(joined, cf.reconstruct(fitted(ds)))


def test_a_gap_is_told_from_the_padding():
    ds, _ = archive()
    ds.signal[3, 10] = np.nan
    assert (cf.fit(ds, **FAST).fit_status == 5).values.tolist() == [False, False, False, True]


def test_a_trace_that_a_step_cannot_serve_is_named():
    ds, _ = archive()
    with pytest.raises(InputError, match=r"trace 2 \(2\.sac\).*Nyquist"):
        cf.bandpass(ds, low=1, high=40)
    with pytest.raises(InputError, match=r"trace 1 \(1\.sac\).*too long.*`window"):
        cf.fit(archive([(50, 0.01), (2**20 + 1, 0.01)])[0])
    for cut in (slice(5, None), slice(None, 300), slice(None, None, 2)):
        with pytest.raises(InputError, match="has been cut"):
            cf.fit(ds.isel(time=cut))


def test_a_large_sum_at_given_times_is_lazy(monkeypatch):
    ds, traces = archive()
    out, times = cf.fit(ds, **FAST), traces[2].time[30:40]
    monkeypatch.setattr(import_module("chirpflow.steps.reconstruct"), "_MOST_LOADED", 39)
    at = cf.reconstruct(out, time=times)
    assert at.chunks
    np.testing.assert_allclose(at[2], cf.reconstruct(out)[2, 30:40], atol=1e-6)
