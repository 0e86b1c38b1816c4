"""Names, attributes and stale variables."""

import numpy as np
import pytest
import xarray as xr

from chirpflow import InputError, attributes, detrend, extrema, fit, spectrum
from chirpflow.core.variables import VARIABLES
from chirpflow.steps import STEPS
from tests.steps.signals import TIME, record, survey


def everything(ds):
    return attributes(fit(extrema(spectrum(detrend(ds))), method="pointwise", max_chirps=4))


def test_the_steps_give_the_declared_variables_and_keep_the_inputs_labels():
    ds = survey(2).assign_coords(offset=("trace", [5, 6])).assign_attrs(title="line 7")
    ds.signal.attrs = {"units": "m/s", "station": "RJOB"}
    out = everything(ds)
    others = ("window", "events", "bands", "uncertainty")
    declared = {name: v for name, v in VARIABLES.items() if v.always and v.step not in others}
    assert set(out.variables) == {*declared, "time", "offset"}
    assert out.attrs == {"title": "line 7"}
    for name in set(out.data_vars) - {"signal"}:
        assert out[name].dims == ("trace", *VARIABLES[name].dims)
        assert {"long_name", "units"} <= set(out[name].attrs)
        assert "station" not in out[name].attrs
    units = [out[name].units for name in ("chirp_alpha", "chirp_amplitude", "chirp_sigma", "chirp_energy")]
    assert units == ["(m/s) s", "m/s", "rad2 s-2", "(m/s)2 s"]
    flags = dict(zip(out.fit_status.flag_values, out.fit_status.flag_meanings.split(), strict=True))
    assert (flags[0], flags[4]) == ("not_computed", "empty_trace")


def test_a_second_fit_replaces_the_first_and_its_attributes():
    ds = survey(2)
    again = fit(attributes(fit(ds, method="pointwise")), method="l2", max_chirps=3)
    xr.testing.assert_identical(again, fit(ds, method="l2", max_chirps=3))


def test_conditioning_leaves_out_all_that_described_the_old_signal():
    assert set(detrend(everything(survey(2)), degree=2).data_vars) == {"signal", "trend"}


def test_a_new_spectrum_leaves_out_the_extrema_and_a_fit_of_another_signal():
    out = everything(survey(2))
    same, cut = spectrum(out, pad=2), spectrum(out.isel(time=slice(5, None)))
    assert same.sizes["omega"] == 513
    assert set(out.data_vars) - set(same.data_vars) == {"extrema_omega", "extrema_value", "extrema_curvature"}
    assert set(cut.data_vars) == {"signal", "trend", "spectrum"}


@pytest.mark.parametrize("step", [extrema, fit])
@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda ds: ds.isel(time=slice(100)), {}),
        (lambda ds: ds.assign_coords(time=("time", TIME * 2, {"units": "s"})), {}),
        (lambda ds: ds.assign_coords(time=("time", TIME, {"units": "ms"})), {}),
        (lambda ds: ds.assign(echo=-ds.signal), {"variable": "echo"}),
        (lambda ds: ds, {"dim": "trace"}),
    ],
)
def test_a_spectrum_of_another_signal_or_axis_is_refused(step, change, options):
    with pytest.raises(InputError, match=r"made from 'signal' along 'time' .* Run `spectrum` again"):
        step(change(spectrum(survey(8))), **options)


def test_the_trend_of_another_signal_is_not_lost():
    ds = detrend(record().assign(echo=("time", TIME)))
    with pytest.raises(InputError, match="'trend' was made from 'signal'"):
        detrend(ds, variable="echo")


@pytest.mark.parametrize(
    "name",
    ["trend", "degree", "spectrum", "omega", "extrema_value", "extremum", "chirp", "fit_snr", "chirp_time"],
)
@pytest.mark.parametrize(
    "clash", [lambda ds, n: ds.assign({n: ("trace", [1, 2])}), lambda ds, n: ds.rename(trace=n)]
)
def test_a_users_own_variable_or_dim_is_never_overwritten(name, clash):
    with pytest.raises(InputError, match=f"'{name}'.*rename it"):
        everything(clash(survey(2), name))


def test_a_users_variable_along_the_old_chirps_is_refused():
    out = everything(record()).assign(picked=("chirp", np.ones(4)))
    with pytest.raises(InputError, match="dimension of 'picked'"):
        fit(out, method="pointwise", max_chirps=4)


def test_every_option_is_described():
    for step in STEPS.values():
        assert all(field.description for field in step.options.model_fields.values())
