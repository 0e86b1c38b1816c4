import numpy as np
import pytest
import xarray as xr
from numpy.polynomial import legendre

from chirpflow import InputError, detrend, fit
from chirpflow.kernels.result import Status
from tests.steps.signals import TIME, record, survey

X = np.linspace(-1, 1, TIME.size)


@pytest.mark.parametrize("degree", [0, 1, 6, 40, 100])
def test_the_least_squares_polynomial_is_removed_and_kept(degree):
    ds = survey(3)
    out = detrend(ds, degree=degree)
    expected = legendre.legval(X, legendre.legfit(X, ds.signal.values.T, degree))
    np.testing.assert_allclose(ds.signal - out.signal, expected, atol=1e-9)
    np.testing.assert_allclose(legendre.legval(X, out.trend.values.T), expected, atol=1e-9)


@pytest.mark.parametrize("degrees", [(1, 4), (4, 1)])
def test_a_second_trend_adds_to_the_first(degrees):
    ds = survey(2)
    twice = detrend(detrend(ds, degree=degrees[0]), degree=degrees[1])
    np.testing.assert_allclose(twice.trend, detrend(ds, degree=4).trend, atol=1e-14)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("scale", [1e-21, 0.1, 1e9])
@pytest.mark.parametrize("degree", [0, 1, 5, 12])
def test_a_polynomial_ends_as_an_empty_trace(dtype, scale, degree):
    coefficients = scale * np.random.default_rng(degree).standard_normal((degree + 1, 10))
    out = detrend(record(np.polynomial.polynomial.polyval(TIME, coefficients).astype(dtype)), degree=degree)
    assert not out.signal.any()
    assert (fit(out, method="l2").fit_status == Status.EMPTY_TRACE).all()


def test_a_single_count_on_a_large_offset_survives():
    counts = np.full(512, 2**31 - 2, "int32")
    counts[100] += 1
    np.testing.assert_allclose(
        detrend(record(counts), degree=0).signal, np.eye(512)[100] - 1 / 512, atol=1e-9
    )


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_trace_with_missing_samples_is_fitted_on_the_others(bad):
    ds = survey(3)
    ds.signal[0, :90] = ds.signal[0, 300] = ds.signal[2] = bad
    out = detrend(ds, degree=4)
    known = np.isfinite(ds.signal.values[0])
    expected = legendre.legfit(X[known], ds.signal.values[0, known], 4)
    np.testing.assert_allclose(out.trend[0], expected, atol=1e-13)
    rest = np.where(known, ds.signal[0] - legendre.legval(X, expected), np.nan)
    np.testing.assert_allclose(out.signal[0], rest, atol=1e-13)
    assert out.trend[2].isnull().all()


@pytest.mark.parametrize(("left", "degree"), [(1, 3), (2, 3), (12, 9)])
def test_the_degree_falls_to_what_the_gaps_leave_determined(left, degree):
    ds = survey()
    ds.signal[left:] = np.nan
    out = detrend(ds, degree=degree)
    assert out.trend[-1] == 0
    assert (out.signal**2).sum() <= ((ds.signal - ds.signal.mean()) ** 2).sum()
    np.testing.assert_allclose(out.signal + legendre.legval(X, out.trend.values), ds.signal, atol=1e-8)


def test_a_polynomial_with_a_gap_ends_as_zeros():
    ds = record(1e9 + 3 * TIME**2)
    ds.signal[40:50] = np.nan
    np.testing.assert_array_equal(detrend(ds, degree=2).signal, 0 * ds.signal)


def test_a_long_trace_is_fitted_as_a_whole():
    x = np.linspace(-1, 1, 1_200_000)
    samples = 2e9 + 50 * np.sin(3 * x) + np.random.default_rng(0).standard_normal(x.size)
    out = detrend(record(samples, None), degree=3)
    expected = legendre.legfit(x, samples - 2e9, 3)
    np.testing.assert_allclose(out.trend - [2e9, 0, 0, 0], expected, atol=1e-6)
    assert abs(out.signal - (samples - 2e9 - legendre.legval(x, expected))).max() < 1e-6


def test_the_signal_keeps_its_meaning_but_not_its_packing():
    ds = record()
    ds.signal.attrs = {"units": "m/s", "valid_min": 0}
    ds.signal.encoding = {"dtype": "int16", "scale_factor": 0.5}
    out = detrend(ds)
    assert out.signal.attrs == {"units": "m/s", "conditioning": '[{"detrend": {"degree": 1}}]'}
    assert out.signal.encoding == {}


def test_a_degree_that_the_samples_do_not_determine_is_refused():
    with pytest.raises(InputError, match=r"4 samples .* degree 4; the most they allow is 3"):
        detrend(record(TIME[:4], TIME[:4]), degree=4)


def test_detrending_again_reads_each_chunk_once():
    reads = []
    samples = xr.DataArray(np.ones((4, 50)), dims=["trace", "time"]).chunk(trace=1)
    counted = samples.copy(
        data=samples.data.map_blocks(lambda x: reads.append(1) or x, meta=np.empty((0, 0)))
    )
    detrend(detrend(detrend(counted.to_dataset(name="signal")))).compute()
    assert len(reads) == 4
