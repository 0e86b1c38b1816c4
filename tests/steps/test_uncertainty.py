"""Standard errors against the scatter of many fits, and support against what is known to be there."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from chirpflow import InputError, attributes, bandpass, denoise, fit, spectrum, uncertainty, window
from chirpflow.core.variables import names_of
from chirpflow.kernels.trust import scatter
from tests.steps import records
from tests.steps.signals import TIME, nothing_computed, record, survey
from tests.steps.test_complex import noise, sweeps

ERRORS = [name for name in names_of("uncertainty") if name != "chirp_support"]
# Two that overlap, and one on its own.
TRUTH = [[0.5, 28, 25, 0.09, 1, 0.3], [0.66, 37, -20, 0.1, 0.8, 2], [1.5, 15, 6, 0.11, 0.7, -1]]
WHITE = noise(200, TIME.size)
NOISES = {
    "white": 0.1 * WHITE.real,
    "red": 0.04 * lfilter([1], [1, -0.85], WHITE.real),
    "burst": WHITE.real * np.where(TIME < 1.05, 0.03, 0.15),
    "complex": 0.07 * lfilter([1], [1, -0.6j], WHITE),
}


def by_time(out):
    return out.isel(chirp=xr.DataArray(np.argsort(out.chirp_time.values), dims=(*out.fit_snr.dims, "rank")))


def scatter_over_error(out, errors=ERRORS):
    spread = {name: out[name.removesuffix("_error")] for name in errors}
    if "chirp_phase_error" in spread:
        turns = np.exp(1j * spread["chirp_phase_error"])
        spread["chirp_phase_error"] = xr.ufuncs.angle(turns / turns.mean("trace"))
    # By quantiles, since a few fits cut the pair in another way.
    widths = {
        name: values.quantile([0.159, 0.841], "trace").diff("quantile") for name, values in spread.items()
    }
    return np.array([width / 2 / out[name].median("trace") for name, width in widths.items()])


@pytest.mark.parametrize("kind", NOISES)
def test_an_error_is_the_scatter_of_its_attribute_over_many_recordings(kind):
    samples = NOISES[kind] + (sweeps(TRUTH) if kind == "complex" else sweeps(TRUTH).real)
    ratios = scatter_over_error(
        by_time(uncertainty(attributes(fit(record(samples), max_chirps=3)), refits=1))
    )
    assert 0.7 < ratios.min() <= ratios.max() < 1.35
    assert ratios.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("letters", ["ZNE", "ABCDFG"])
def test_so_is_that_of_shared_chirps_and_of_their_polarisation(letters):
    motion = np.resize([1, 0.6 * np.exp(0.5j), -0.4j, 0.2], len(letters))[:, None]
    levels = np.resize([0.05, 0.1, 0.2], len(letters))[:, None]
    samples = (motion * sweeps(TRUTH[:2])).real + levels * noise(120, len(letters), TIME.size).real
    ds = record(samples).rename(line="trace", trace="channel").assign_coords(channel=list(letters))
    out = uncertainty(attributes(fit(ds, max_chirps=2, shared="channel")), refits=1)
    angles = ["chirp_azimuth_error", "chirp_incidence_error", "chirp_ellipticity_error"]
    ratios = scatter_over_error(by_time(out), ERRORS + angles * (letters == "ZNE"))
    assert 0.7 < ratios.min() <= ratios.max() < 1.4
    assert ratios.mean() == pytest.approx(1, abs=0.1)
    with pytest.raises(InputError, match="all the traces along 'channel'"):
        uncertainty(out.isel(channel=[0, 1]))


def test_one_chirp_in_white_noise_has_the_cramer_rao_bound():
    samples = sweeps([[1, 30, 0, 0.1, 1, 0]]).real + 0.05 * WHITE.real[:20]
    out = uncertainty(fit(record(samples), max_chirps=1), refits=1).mean()
    ratio = 0.05 / np.sqrt(np.sqrt(np.pi) * 0.1 / 0.004)  # of the noise to the root of the energy
    assert out.chirp_time_error == pytest.approx(np.sqrt(2) * 0.1 * ratio, rel=0.08)
    assert out.chirp_frequency_error == pytest.approx(np.sqrt(2) / 0.1 * ratio / (2 * np.pi), rel=0.08)


@pytest.mark.parametrize("kind", ["white", "red", "complex"])
def test_true_chirps_are_supported_and_those_of_noise_are_not(kind):
    samples = NOISES[kind][:30] + (sweeps(TRUTH[1:]) if kind == "complex" else sweeps(TRUTH[1:]).real)
    support = uncertainty(fit(record(samples), max_chirps=4)).chirp_support
    assert support[:, :2].min() > 0.9
    assert support[:, 2:].max() < 0.9
    assert support[:, 2:].mean() < 0.15


def test_batches_of_chirps_and_frames_of_samples_change_little(monkeypatch):
    t = np.arange(2000) * 0.004
    truth = [[0.4 + 0.25 * k, 15 + 100 * (0.382 * k % 1), 10, 0.08, 1, k] for k in range(28)]
    fitted = fit(record(sweeps(truth, t).real + 0.05 * noise(t.size).real, t), max_chirps=28)
    whole = uncertainty(fitted, refits=1)
    for name, value in {"TOGETHER": 12, "OWN": 5, "FRAME": 512}.items():
        monkeypatch.setattr(scatter, name, value)
    xr.testing.assert_allclose(uncertainty(fitted, refits=1)[ERRORS], whole[ERRORS], rtol=0.05)


def test_the_errors_follow_the_units_of_the_axis_and_of_the_signal():
    plain = uncertainty(fit(survey(2), max_chirps=2))
    scaled = uncertainty(fit(record(1e-20 * survey(2).signal, 1000 * TIME, "ms"), max_chirps=2))
    assert (plain.chirp_time_error.units, scaled.chirp_time_error.units) == ("s", "ms")
    factors = {"chirp_time_error": 1000, "chirp_amplitude_error": 1e-20, "chirp_energy_error": 1e-40}
    for name in names_of("uncertainty"):
        np.testing.assert_allclose(scaled[name], factors.get(name, 1) * plain[name], rtol=1e-3)


def test_it_is_lazy_and_has_the_same_bits_in_any_chunks():
    ds = survey(5)
    ds.signal[1], ds.signal[3, 7] = 0, np.nan
    with nothing_computed():
        lazy = uncertainty(fit(ds.chunk(trace=2), max_chirps=4, false_alarm=0.01))
    out = uncertainty(fit(ds, max_chirps=4, false_alarm=0.01))
    xr.testing.assert_identical(lazy.compute(), out)
    for name in names_of("uncertainty"):
        np.testing.assert_array_equal(out[name].notnull(), out.chirp_level > 0)
    assert "chirp_support" not in fit(out, max_chirps=1)


def test_a_window_and_a_ragged_trace_get_what_they_would_alone():
    archive, alone = records.archive()
    out = uncertainty(fit(archive, **records.FAST))
    np.testing.assert_array_equal(
        out.chirp_rate_error[2], uncertainty(fit(alone[2], **records.FAST)).chirp_rate_error
    )
    out = uncertainty(fit(window(alone[0], length=2), **records.FAST))
    first = uncertainty(fit(alone[0].isel(time=slice(200)), **records.FAST))
    np.testing.assert_allclose(out.chirp_rate_error[0], first.chirp_rate_error, rtol=1e-4)


def test_the_refits_keep_to_the_band_of_the_fit():
    samples = sweeps([[1, 20, 0, 0.1, 1, 0], [1, 80, 0, 0.1, 5, 0]]).real + 0.05 * WHITE.real[0]
    assert uncertainty(fit(spectrum(record(samples), band=[5, 40]), max_chirps=1)).chirp_support > 0.9


@pytest.mark.parametrize(
    "samples", [[0, 1], [0, 0, 0, 1, 0, 0, 0, 0], np.cos(TIME), sweeps(TRUTH), np.arange(40)]
)
def test_degenerate_chirps_and_fits_with_no_residual_have_errors(samples):
    out = uncertainty(fit(record(samples, None), max_chirps=8, target_snr=None))
    used = out.isel(chirp=slice(int(out.n_chirps)))[names_of("uncertainty")].to_array()
    assert (used >= 0).all()
    assert used[0].max() <= 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda out: out.drop_vars("signal"), "keep: .signal."),
        (lambda out: out.isel(time=slice(300)), "cut or conditioned"),
        (lambda out: out.assign(signal=bandpass(out, high=50).signal), "cut or conditioned"),
        (lambda out: out.assign(signal=2 * out.signal), "changed since the fit"),
        (lambda out: out.isel(chirp=[0]), "dropped"),
        (lambda out: fit(out, method="l2"), "refined or pulses"),
        (lambda out: fit(denoise(out[["signal"]]), max_chirps=1), "`denoise` has removed"),
        (lambda out: out[["signal"]], "run `fit` first"),
    ],
)
def test_what_is_not_the_fit_of_this_signal_is_refused(spoil, message):
    with pytest.raises(InputError, match=message):
        uncertainty(spoil(fit(survey(2), max_chirps=2)))
