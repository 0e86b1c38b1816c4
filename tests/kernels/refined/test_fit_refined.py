import threading

import numpy as np
import pytest

from chirpflow.kernels.result import ALPHA, OMEGA, Status
from tests.kernels.refined.truth import (
    counts,
    errors_over_bound,
    fit,
    overlapping,
    shapes,
    snr,
    stored_waves,
    sum_of,
)

EFFORTS = ["thorough", "fast"]
T = np.arange(1000.0)


def busy(traces=6, samples=700, seed=0):
    """Coloured noise under an envelope, which no few chirps can fit."""
    noise = np.random.default_rng(seed).standard_normal((traces, samples + 4))
    smooth = sum(noise[:, k : k + samples] for k in range(5))
    return smooth * np.exp(-np.arange(samples) / samples)


@pytest.mark.parametrize(("max_chirps", "target"), [(32, 60), (32, None), (5, None)])
def test_five_overlapping_chirps_come_back_as_five(max_chirps, target):
    rng = np.random.default_rng(5)
    truths = np.array([overlapping(rng, 1024) for _ in range(20)])
    traces = np.array([sum_of(chirps, 1024) for chirps in truths])
    result = fit(traces, max_chirps=max_chirps, target_snr=target)
    assert counts(result).tolist() == [5] * 20
    assert snr(traces, stored_waves(result.parameters, 1024).sum(1)).min() > 100
    for truth, found in zip(truths[..., 2:], shapes(result.parameters[:, :5]), strict=True):
        np.testing.assert_allclose(
            found[found[:, 0].argsort()], truth[truth[:, 0].argsort()], rtol=1e-3, atol=1e-6
        )


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize("samples", [2, 3, 7, 15, 16, 17, 100, 511, 512, 513, 5000])
def test_snr_is_that_of_the_stored_chirps_at_any_length(samples, effort):
    traces = busy(3, samples)
    result = fit(traces, max_chirps=12, effort=effort, target_snr=90)
    used = result.level > 0
    assert np.isfinite(result.parameters[used]).all()
    assert np.isnan(result.parameters[~used]).all()
    assert ((result.parameters[used][:, OMEGA] >= 0) & (result.parameters[used][:, OMEGA] <= np.pi)).all()
    measured = snr(traces, stored_waves(result.parameters, samples).sum(1))
    np.testing.assert_allclose(np.minimum(result.snr, 150), np.minimum(measured, 150), atol=0.01)
    assert (result.snr > 0).all()
    np.testing.assert_array_equal(result.status == Status.TARGET_REACHED, measured >= 90)


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize(
    "signal",
    [
        np.cos(0.3 * T + 1),
        np.cos(0.3 * T + 1e-3 * T**2),
        (-1) ** T,
        1.0 * (T == 400),
        np.exp(-((T - 400) ** 2) / 200),
        sum_of([(1, 0, -10, 40, 1, 0.001)], 1000),
    ],
    ids=["tone", "steady sweep", "Nyquist", "spike", "bump", "centred before the record"],
)
def test_a_chirp_at_the_limits_is_still_one_chirp(signal, effort):
    result = fit(signal, target_snr=60, effort=effort)
    assert (counts(result)[0], result.status[0]) == (1, Status.TARGET_REACHED)


@pytest.mark.parametrize("effort", EFFORTS)
def test_a_target_ends_the_fit_with_little_to_spare(effort):
    result = fit(busy(), max_chirps=100, target_snr=8, effort=effort)
    assert (result.status == Status.TARGET_REACHED).all()
    assert ((result.snr >= 8) & (result.snr < 8.6)).all()


@pytest.mark.parametrize("effort", EFFORTS)
def test_the_limit_is_filled_strongest_first_without_cancelling_pairs(effort):
    traces = np.concatenate([busy(), busy().cumsum(1), [T[:700], T[:700] > 300]])
    result = fit(traces, max_chirps=20, effort=effort)
    energies = (stored_waves(result.parameters, 700) ** 2).sum(-1)
    assert (result.status[:12] == Status.LIMIT_REACHED).all()
    assert (counts(result)[:12] == 20).all()
    assert (energies[:, 1:] <= energies[:, :-1] * 1.001).all()
    assert (energies.sum(1) < 2 * (traces**2).sum(1)).all()


@pytest.mark.parametrize("effort", EFFORTS)
def test_a_trace_does_not_depend_on_its_neighbours(effort):
    traces = busy(8)
    traces[1], traces[3, 5], traces[4] = 0, np.nan, sum_of([(1e9, 0, 300, 30, 1, 0)], 700)
    options = {"effort": effort, "max_chirps": 20, "false_alarm": 0.01, "band": (0.0, 2.0)}
    together, backwards = fit(traces, **options), fit(traces[::-1], **options)
    assert together.status[[1, 3]].tolist() == [Status.EMPTY_TRACE, Status.MISSING_SAMPLES]
    for row, trace in enumerate(traces):
        for whole, reverse, alone in zip(together, backwards, fit(trace, **options), strict=True):
            assert whole[row].tobytes() == alone[0].tobytes() == reverse[-1 - row].tobytes()


def test_threads_share_nothing():
    traces, results = busy(20), {}
    threads = [threading.Thread(target=lambda k=k: results.update({k: fit(traces)})) for k in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert {result.parameters.tobytes() for result in results.values()} == {fit(traces).parameters.tobytes()}


@pytest.mark.parametrize("scale", [1e-21, 1e9, 1e-300, 1e300])
def test_scaling_changes_alpha_alone(scale):
    plain, scaled = fit(busy()).parameters, fit(scale * busy()).parameters
    np.testing.assert_allclose(scaled[..., ALPHA], scale * plain[..., ALPHA], rtol=1e-13)
    np.testing.assert_array_equal(scaled[..., 1:], plain[..., 1:])


def test_a_band_keeps_a_far_stronger_neighbour_out():
    weak, strong = (1, 0.3, 400, 40, 0.8, 0.001), (100, 0, 450, 60, 2.0, 0)
    result = fit(sum_of([weak, strong], 1000), band=(0.4, 1.3), target_snr=60)
    assert (counts(result)[0], result.status[0]) == (1, Status.NOTHING_ABOVE_NOISE)
    np.testing.assert_allclose(shapes(result.parameters[0, 0]), weak[2:], rtol=1e-4)
    assert result.snr[0] < 0.01


def test_centres_stay_in_the_band():
    omega = fit(busy(), band=(0.5, 0.75)).parameters[..., OMEGA]
    assert np.nanmin(omega) >= 0.5
    assert np.nanmax(omega) <= 0.75


def test_the_first_level_is_started_where_the_caller_says():
    signal = sum_of([(1, 0, 300, 30, 0.8, 0), (0.5, 0, 700, 30, 2.0, 0)], 1000)
    starts = np.array([[[1, 2.01, 1 / 700, 0, 690, 0], [np.nan] * 6]])
    result = fit(signal, starts=starts, target_snr=60)
    np.testing.assert_allclose(result.parameters[0, :2, OMEGA], [0.8, 2.0], rtol=1e-5)
    assert result.level[0, :3].tolist() == [2, 1, 0]


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize(
    ("samples", "chirp"), [(512, (1, 0.3, 250, 40, 1.0, 0.004)), (2048, (1, 0, 1000, 250, 1.5, -0.002))]
)
def test_one_chirp_at_0_db_is_measured_to_the_cramer_rao_bound(samples, chirp, effort):
    assert errors_over_bound(chirp, samples, trials=600, effort=effort).max() < 1.15


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize(
    ("samples", "chance", "band"),
    [(256, 0.01, None), (1000, 0.01, None), (4096, 0.01, None), (512, 0.1, None), (1000, 0.01, (0.5, 1.3))],
)
def test_white_noise_gets_a_chirp_as_often_as_false_alarm_says(samples, chance, band, effort):
    noise = 7 * np.random.default_rng(samples).standard_normal((round(25 / chance), samples))
    result = fit(noise, false_alarm=chance, effort=effort, band=band)
    assert 0.3 * chance < np.mean(counts(result) > 0) < 2 * chance
    assert (result.status == Status.NOTHING_ABOVE_NOISE).all()
    assert (result.snr[counts(result) == 0] == 0).all()


@pytest.mark.parametrize("effort", EFFORTS)
def test_three_clear_chirps_in_noise_come_back_as_three(effort):
    chirps = [(1, 0, 250, 40, 0.6, 0.003), (0.7, 1, 500, 60, 1.5, -0.004), (0.5, 2, 600, 30, 2.4, 0)]
    levels = np.geomspace(0.2, 1e-3, 300)[:, None]
    traces = sum_of(chirps, 1024) + levels * np.random.default_rng(3).standard_normal((300, 1024))
    found = counts(fit(traces, false_alarm=0.01, effort=effort))
    assert found.min() == 3
    assert np.mean(found == 3) > 0.97
