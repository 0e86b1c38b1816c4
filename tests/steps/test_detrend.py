import numpy as np
import pytest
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
def test_a_trace_with_missing_samples_is_left_alone(bad):
    ds = survey(2)
    ds.signal[0, 5] = bad
    out = detrend(ds)
    np.testing.assert_array_equal(out.signal[0], ds.signal[0])
    assert out.trend.isnull().values.tolist() == [[True, True], [False, False]]


def test_the_signal_keeps_its_meaning_but_not_its_packing():
    ds = record()
    ds.signal.attrs = {"units": "m/s", "valid_min": 0}
    ds.signal.encoding = {"dtype": "int16", "scale_factor": 0.5}
    out = detrend(ds)
    assert (out.signal.attrs, out.signal.encoding) == ({"units": "m/s"}, {})


def test_a_degree_that_the_samples_do_not_determine_is_refused():
    with pytest.raises(InputError, match=r"4 samples .* degree 4; the most they allow is 3"):
        detrend(record(TIME[:4], TIME[:4]), degree=4)
