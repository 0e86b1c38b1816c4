"""Section 4 of the paper."""

import numpy as np
import pytest

from chirpflow import InputError, WorkflowError, fit_amplitude

W = np.linspace(0, 4, 2001)
A = np.where(W < 2, (4 - W**2) ** 2 * (0.5 + W**2), 0)


def table(out):
    return np.stack([out.chirp_alpha, out.chirp_omega, out.chirp_sigma], axis=-1)


def gaussians(rows, w=W):
    alpha, omega, sigma = np.asarray(rows).T[..., None]
    return (alpha * sum(np.exp(-((w - c) ** 2) / (2 * sigma)) for c in (omega, -omega))).sum(0)


def up_to(out, level):
    return gaussians(table(out)[out.chirp_level <= level])


def test_pointwise_gives_the_papers_values():
    out = fit_amplitude(W, A, method="pointwise")
    assert table(out).round(4).tolist() == [[13.4515, 1.0074, 0.3595]]
    assert up_to(out, 1).max() == pytest.approx(13.5, abs=1e-6)


def test_l2_gives_the_papers_values():
    out = fit_amplitude(W, A, method="l2")
    assert table(out).round(4).tolist() == [[13.8189, 0.8974, 0.2942]]
    assert up_to(out, 1).max() == pytest.approx(13.8782, abs=1e-4)
    assert 2 * np.trapezoid(up_to(out, 1) ** 2, W) == pytest.approx(390.9413, abs=1e-4)


@pytest.mark.parametrize("samples", [2001, 1001], ids=["past the band", "up to its edge"])
def test_the_l2_hierarchy_has_the_papers_counts(samples):
    out = fit_amplitude(W[:samples], A[:samples], method="l2", levels=4)
    counts = np.bincount(out.chirp_level)[1:].cumsum()
    assert counts[:3].tolist() == [1, 5, 16]
    assert abs(counts[3] - 47) <= 3
    errors = [np.abs(up_to(out, level) - A).max() for level in (1, 2, 3, 4)]
    np.testing.assert_allclose(errors[:3], [1.94, 0.14, 0.012], rtol=0.05)
    assert errors[3] < 0.001  # the last level, like its count, depends on the optimiser
    second = table(out)[out.chirp_level == 2]
    assert second[0, 1] == 0
    assert set(np.sign(second[:, 0])) == {-1, 1}


def test_each_pointwise_level_cuts_the_error():
    out = fit_amplitude(W, A, method="pointwise", levels=5)
    errors = np.array([np.abs(up_to(out, level) - A).max() for level in range(1, 6)])
    assert (errors[1:] < errors[:-1] / 3).all()


@pytest.mark.parametrize(("method", "size"), [("pointwise", lambda a: abs(a).max()), ("l2", np.linalg.norm)])
@pytest.mark.parametrize("scale", [1e-21, 1e9])
def test_the_hierarchy_stops_at_the_first_level_within_the_tolerance(method, size, scale):
    out = fit_amplitude(W, A * scale, method=method, levels=20, tolerance=0.002)
    last = int(out.chirp_level.max())
    assert size(up_to(out, last) / scale - A) <= 0.002 * size(A) < size(up_to(out, last - 1) / scale - A)


@pytest.mark.parametrize("method", ["pointwise", "l2"])
def test_overlapping_gaussians_and_the_term_at_zero_come_back(method):
    truth = [[1.0, 0, 0.05], [1.5, 0.9, 0.06], [1.0, 1.65, 0.04]]
    out = fit_amplitude(W, gaussians(truth), method=method, levels=3)
    np.testing.assert_allclose(table(out), truth, rtol=1e-5)


@pytest.mark.parametrize("method", ["pointwise", "l2"])
def test_there_is_no_cap_on_the_number(method):
    w = np.arange(30000.0)
    amplitude = np.abs(np.sin(np.pi * w / 20)) ** 3 * (w < 29000)
    assert fit_amplitude(w, amplitude, method=method).sizes["chirp"] == 1450


def test_a_flat_top_still_gets_a_gaussian_that_helps():
    amplitude = np.exp(-((2 * (W - 2)) ** 4))
    out = fit_amplitude(W, amplitude, method="pointwise")
    assert np.linalg.norm(up_to(out, 1) - amplitude) < np.linalg.norm(amplitude)


def test_nothing_gives_no_gaussians():
    assert fit_amplitude(W, 0 * W).sizes["chirp"] == 0


@pytest.mark.parametrize(
    ("omega", "amplitude", "message"),
    [
        (W + 1, A, "rise from 0"),
        (-W, A, "rise from 0"),
        (W**2, A, "not evenly sampled"),
        (W, A[1:], "as many"),
        (W, A + 0j, "real numbers"),
        (W, np.where(W == 1, np.nan, A), "nan at sample 500"),
        (W[:3], A[:3], "5 or more"),
    ],
)
def test_a_bad_grid_or_amplitude_is_refused(omega, amplitude, message):
    with pytest.raises(InputError, match=message):
        fit_amplitude(omega, amplitude)


def test_refined_needs_a_waveform():
    with pytest.raises(WorkflowError, match="'pointwise' or 'l2'"):
        fit_amplitude(W, A, method="refined")
