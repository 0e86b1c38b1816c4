import numpy as np
import pytest
from scipy.signal.windows import tukey

from chirpflow import WorkflowError, taper
from tests.steps.signals import record, survey


@pytest.mark.parametrize("fraction", [0.001, 0.05, 0.3, 0.5])
def test_the_window_is_tukeys(fraction):
    ds = survey(2)
    expected = ds.signal * tukey(512, 2 * fraction)
    np.testing.assert_allclose(taper(ds, fraction=fraction).signal, expected, atol=1e-14)


def test_a_trace_of_ones_shows_the_window():
    np.testing.assert_allclose(taper(record(np.ones(512))).signal, tukey(512, 0.1), atol=1e-14)


def test_each_side_of_a_gap_has_the_ramp_of_an_end():
    samples = 1 + np.arange(1001.0)
    samples[400:500] = np.nan
    expected = np.concatenate([tukey(400, 100 / 399), np.full(100, np.nan), tukey(501, 100 / 500)])
    np.testing.assert_allclose(taper(record(samples, None)).signal / samples, expected, atol=1e-14)


def test_a_gap_in_a_long_trace_costs_a_bounded_ramp():
    samples = 1 + np.arange(200_001.0)
    samples[100_000] = np.nan
    gain = taper(record(samples, None), fraction=0.1).signal.values / samples
    assert (gain[20_000:180_000] < 1).sum() == 2 * 4096


@pytest.mark.parametrize("fraction", [0, 0.6, 5])
def test_a_fraction_past_the_middle_or_of_nothing_is_refused(fraction):
    with pytest.raises(WorkflowError, match="fraction"):
        taper(record(), fraction=fraction)
