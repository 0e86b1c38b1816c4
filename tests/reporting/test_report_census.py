"""The figures of a report, against plain NumPy."""

import numpy as np
import pytest
import xarray as xr

from chirpflow.reporting import census, charts
from chirpflow.reporting.census import Census
from chirpflow.results import fitted
from chirpflow.results.opening import open_fit
from tests.results.made import KINDS


@pytest.fixture(scope="module")
def survey(results):
    """1,001 traces, with a bad stretch, some that have no SNR, and some that the run has not come to."""
    rng = np.random.default_rng(0)
    ds = xr.open_zarr(results("line")).load().isel(trace=rng.integers(0, 12, 1001))
    snr, status = rng.normal(30, 5, 1001), np.full(1001, 2, "i1")
    snr[600:620] -= 25
    snr[:3], status[:3], status[900:] = np.nan, 5, 0
    snr[950] = 99  # written by a run that was then killed
    return ds.assign(fit_snr=("trace", snr), fit_status=("trace", status))


def test_figures_are_exact_in_any_batches(survey, monkeypatch):
    monkeypatch.setattr(fitted, "_BATCH_SLOTS", 6 * 97)
    with open_fit(survey) as opened:
        found = Census(opened)
    snr = survey.fit_snr.values[:900]
    assert found.statuses.tolist() == [101, 0, 897, 0, 0, 3, 0]
    assert found.chirps == found.distinct == survey.n_chirps[:900].sum()
    assert found.best == (np.nanargmax(snr), np.nanmax(snr))
    assert found.worst == (np.nanargmin(snr), np.nanmin(snr))
    assert snr[found.median] == pytest.approx(np.nanmedian(snr), abs=1e-3)
    for share in (0, 0.05, 0.5, 0.95, 1):
        assert found.quantile(share) == pytest.approx(np.nanquantile(snr, share), abs=1e-3)
    profile = found.profiles["trace"]
    bad = profile.edges[:-1][profile.most < 14]
    assert 600 <= bad.min() < 606 < 612 < bad.max() < 620
    assert profile.edges[:-1][profile.waiting].min() in range(898, 901)
    assert profile.edges[:-1][profile.unfitted].tolist() == [0, 2]


def test_an_exact_fit_is_the_best(survey):
    with open_fit(survey.isel(trace=[10, 11, 12]).assign(fit_snr=("trace", [5, np.inf, np.inf]))) as opened:
        found = Census(opened)
        assert (found.best, found.quantile(0.5), found.quantile(0)) == ((1, np.inf), np.inf, 5)
        assert charts.snr_histogram(opened, found).caption == "Not drawn: 2 with an infinite SNR."


def test_a_large_result_is_sampled_evenly_where_it_has_chirps(survey, monkeypatch):
    monkeypatch.setattr(census, "_BATCH_SLOTS", 60)
    monkeypatch.setattr(census, "_BATCHES", 3)
    with open_fit(survey.assign(chirp_rate=survey.chirp_rate * 0 + np.arange(1001)[:, None])) as opened:
        traces = np.unique(Census(opened).sample()["chirp_rate"])
    assert traces.tolist() == [*range(150, 160), *range(450, 460), *range(750, 760)]


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "windows" in kind])
def test_windows_count_a_chirp_once(results, kind):
    ds = xr.open_zarr(results(kind), consolidated=False).load()
    owned = (ds.chirp_delay >= ds.own_start) & (ds.chirp_delay < ds.own_stop)
    with open_fit(results(kind)) as opened:
        found = Census(opened)
        frequencies = found.sample()["chirp_frequency"]
    assert found.distinct == owned.sum() < found.chirps == ds.n_chirps.sum()
    np.testing.assert_allclose(np.sort(frequencies), np.sort(ds.chirp_omega.values[owned]) / (2 * np.pi))


def test_a_bad_stretch_is_drawn_at_its_own_place(survey):
    with open_fit(survey.assign_coords(trace=("trace", 500 - np.arange(1001) / 4, {"units": "m"}))) as opened:
        axes = charts.snr_profile(opened, "trace", Census(opened).profiles["trace"]).figure.axes[0]
    x, snr = axes.lines[0].get_data()
    assert axes.get_xlabel() == "trace (m)"
    assert (x[snr < 14].min(), x[snr < 14].max()) == pytest.approx((345, 350), abs=0.7)


def test_histograms_are_in_the_fields_units_and_own_up_to_what_they_leave_off(survey):
    with open_fit(survey) as opened:
        found = Census(opened)
        chirps = {name: values[:100] for name, values in found.sample().items()}
        chirps["chirp_frequency"] = np.append(np.linspace(3e8, 5e8, 99), 1e12)
        chirps["chirp_duration"] = np.full(100, 2e-9)
        drawn = {
            each.figure.axes[0].get_xlabel(): each for each in charts.distributions(opened, found, chirps)
        }
    assert {"Time (ms)", "Duration (ns)", "Rate (MHz per ns)", "Chirps in a trace"} <= set(drawn)
    frequency = drawn["Frequency (MHz)"]
    assert frequency.caption == "Median 401 MHz. Off the scale: 1 chirp."
    counts, edges, _ = frequency.figure.axes[0].patches[0].get_data()
    assert (counts.sum(), edges[0], edges[-1]) == (99, 300, 500)
