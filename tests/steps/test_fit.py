"""What `fit` promises with every method."""

import numpy as np
import pytest
import xarray as xr
from pydantic import ValidationError

from chirpflow import WorkflowError, attributes, detrend, extrema, fit, reconstruct, spectrum
from chirpflow.kernels.result import Status
from chirpflow.steps import STEPS
from tests.steps.signals import CHIRPS, DT, METHODS, TIME, formula, parameters, record, snr, survey

every_method = pytest.mark.parametrize("method", METHODS)


def prepared(ds):
    return extrema(spectrum(ds))


@every_method
@pytest.mark.parametrize("before", [lambda ds: ds, spectrum, prepared], ids=["alone", "spectrum", "extrema"])
def test_two_chirps_come_back_in_the_axis_unit(method, before):
    out = fit(before(record()), method=method, max_chirps=4)
    chirps = parameters(out)[:2]
    assert out.n_chirps == 2
    np.testing.assert_allclose(
        chirps[np.argsort(chirps[:, 1])][:, [1, 2, 4, 5]], CHIRPS[:, [1, 2, 4, 5]], rtol=5e-3
    )
    assert snr(out.signal.values, formula(chirps, TIME)) > 59.9


@every_method
def test_the_snr_is_that_of_the_stored_formula(method):
    out = fit(survey(3), method=method, max_chirps=6)
    models = np.array([formula(chirps, TIME) for chirps in parameters(out)])
    np.testing.assert_allclose(out.fit_snr, snr(out.signal.values, models), atol=0.01)


@every_method
@pytest.mark.parametrize("before", [lambda ds: ds, prepared], ids=["alone", "extrema"])
@pytest.mark.parametrize("scale", [1e-21, 1e9])
def test_scaling_the_signal_scales_alpha_alone(method, before, scale):
    one, other = (fit(before(survey(3) * s), method=method, max_chirps=4) for s in (1, scale))
    np.testing.assert_allclose(parameters(other) / [scale, 1, 1, 1, 1, 1], parameters(one), rtol=1e-5)
    np.testing.assert_allclose(other.fit_snr, one.fit_snr, atol=1e-6)


@every_method
@pytest.mark.parametrize("k", [1e-7, 300])
def test_stretching_and_shifting_time_changes_only_the_units(method, k):
    ds = survey(3)
    one = fit(prepared(ds), method=method, max_chirps=4)
    other = fit(prepared(record(ds.signal, (TIME + 50) * k)), method=method, max_chirps=4)
    np.testing.assert_allclose(parameters(other) / [k, 1 / k, k**-2, 1, k, k**2], parameters(one), rtol=1e-5)
    assert other.time_origin == 50 * k


@every_method
def test_the_band_of_the_spectrum_confines_the_chirps(method):
    out = attributes(fit(spectrum(survey(2), band=[50, 100]), method=method, max_chirps=5))
    assert 50 <= out.chirp_frequency.min() <= out.chirp_frequency.max() <= 100
    np.testing.assert_allclose(out.chirp_omega.isel(chirp=out.chirp_energy.argmax("chirp")), 450, rtol=0.02)


@pytest.mark.parametrize("method", ["pointwise", "l2"])
def test_the_first_level_has_a_chirp_for_each_given_extremum(method):
    ds = spectrum(record())
    counts = [
        int(fit(extrema(ds, **options), method=method, levels=1).n_chirps)
        for options in ({}, {"count": 1}, {"prominence": 0.5})
    ]
    assert counts == [2, 1, 1]


@every_method
def test_stored_extrema_serve_without_their_spectrum(method):
    ds = prepared(survey(2))
    whole, stored = (fit(d, method=method, max_chirps=2) for d in (ds, ds.drop_vars(["spectrum", "omega"])))
    np.testing.assert_allclose(parameters(stored), parameters(whole), rtol=1e-4)


@every_method
@pytest.mark.parametrize("before", [lambda ds: ds, lambda ds: prepared(detrend(ds))], ids=["alone", "all"])
def test_a_bad_trace_gets_its_status_and_spoils_no_other(method, before):
    ds = survey(5)
    ds.signal[0], ds.signal[1], ds.signal[2, 7], ds.signal[3, 9] = 0, 3.3, np.nan, np.inf
    out = attributes(fit(before(ds), method=method, max_chirps=3))
    assert out.fit_status[:4].values.tolist() == [Status.EMPTY_TRACE] * 2 + [Status.MISSING_SAMPLES] * 2
    assert (out.n_chirps[:4] == 0).all()
    assert out.fit_snr[:4].isnull().all()
    assert np.isnan(parameters(out)[:4]).all()
    alone = fit(before(ds.isel(trace=4)), method=method, max_chirps=3)
    np.testing.assert_array_equal(parameters(out)[4], parameters(alone))


@every_method
@pytest.mark.parametrize("samples", [1, 2, 3, 4, 5, 8])
def test_a_very_short_trace_gets_a_status_and_an_honest_snr(method, samples):
    ds = record(np.random.default_rng(samples).standard_normal((6, samples)), np.arange(samples) * DT)
    for start in (ds, extrema(spectrum(ds, pad=1)), prepared(ds)):
        out = attributes(fit(start, method=method, max_chirps=2, target_snr=30))
        assert (out.fit_status > 0).all()
        error = ((ds.signal - reconstruct(out)) ** 2).sum("time") / (ds.signal**2).sum("time")
        if samples > 1:
            np.testing.assert_allclose(10 ** (-out.fit_snr / 10), error, rtol=0.01, atol=1e-9)


@every_method
@pytest.mark.parametrize(
    "samples",
    [np.eye(512)[0], np.eye(512)[200], (-1.0) ** np.arange(512), TIME, np.sin(90 * TIME), TIME > 1],
    ids=["first sample", "spike", "nyquist", "ramp", "tone", "step"],
)
def test_a_signal_unlike_any_chirp_gives_finite_numbers(method, samples):
    out = fit(prepared(record(1.0 * samples)), method=method, max_chirps=8)
    assert np.isfinite(parameters(out)[: int(out.n_chirps)]).all()
    assert np.isfinite(out.fit_snr)
    assert out.fit_status > 0


@pytest.mark.parametrize("dtype", ["int32", ">i4", ">f8", "float32", "uint32"])
def test_samples_of_any_real_type_give_the_same_fit(dtype):
    counts = (np.rint(formula(CHIRPS, TIME) * 1e6) + 2**22) * 256
    expected, out = (fit(detrend(record(counts.astype(d))), method="l2") for d in ("float64", dtype))
    np.testing.assert_array_equal(parameters(out), parameters(expected))


def test_other_names_and_any_order_of_dims_give_the_same_fit():
    ds = survey(2, 3)
    other = ds.rename(signal="echo", time="twt").transpose("line", "twt", "trace")
    names = {"variable": "echo", "dim": "twt"}
    out = attributes(fit(extrema(spectrum(detrend(other, **names), **names), **names), method="l2", **names))
    expected = attributes(fit(prepared(detrend(ds)), method="l2"))
    xr.testing.assert_equal(out.chirp_time, expected.chirp_time)
    assert reconstruct(out).dims == out.echo.dims == ("line", "twt", "trace")
    np.testing.assert_array_equal(reconstruct(out).transpose(..., "twt"), reconstruct(expected))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "l2", "false_alarm": 0.01}, "false_alarm applies to method refined or pulses, not to l2"),
        ({"method": "pointwise", "effort": "fast"}, "effort applies to method refined"),
        ({"levels": 2}, "levels applies to method pointwise or l2, not to refined"),
        ({"tolerance": 0.1}, "tolerance applies to"),
        ({"max_chirps": 0}, "greater than or equal to 1"),
        ({"method": "l3"}, "'refined', 'pulses', 'pointwise' or 'l2'"),
    ],
)
def test_a_wrong_option_is_refused_by_the_function_and_by_its_model(options, message):
    with pytest.raises(WorkflowError, match=message):
        fit(record(), **options)
    with pytest.raises(ValidationError, match=message) as caught:
        STEPS["fit"].options(**options)
    assert caught.value.errors()[0]["loc"] == (list(options)[-1],)


@every_method
def test_every_default_may_be_spelt_out(method):
    options = STEPS["fit"].options(method=method)
    assert STEPS["fit"].options(**options.model_dump()) == options
