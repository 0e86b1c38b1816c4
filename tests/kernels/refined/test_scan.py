import numba
import numpy as np
import pytest

from chirpflow.kernels.refined import scan
from chirpflow.kernels.refined.bank import DURATIONS, window_bank
from chirpflow.kernels.refined.chirp import Limits
from chirpflow.kernels.refined.effort import EFFORTS
from chirpflow.kernels.refined.model import empty_model
from tests.kernels.refined.truth import complex_chirp, sum_of


@numba.njit
def largest_peaks(signals, samples, bank, peaks, share):
    found = []
    for count in range(scan.scan(signals, samples, bank, peaks, share), 0, -1):
        gain = peaks.gain[peaks.heap[0]]
        found.append((gain, scan.pop(bank, peaks, count, signals.shape[1])))
    return found


def peaks_of(values, effort, share):
    """Those of a trace, or of (channel, sample)."""
    values = np.atleast_2d(values)
    parts = np.stack([values.real, values.imag] if np.iscomplexobj(values) else [values], axis=1)
    limits = Limits(values.shape[1], -np.inf, np.inf, np.inf, parts.shape[1])
    signals, bank = empty_model(len(values), limits, 1).signal, window_bank(limits, EFFORTS[effort])
    signals[..., : limits.samples] = parts
    return largest_peaks(signals, limits.samples, bank, scan.empty_peaks(bank, *parts.shape[:2]), share)


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize(
    ("channels", "iq", "samples"),
    [(1, 0, 5), (1, 0, 100), (1, 0, 777), (1, 0, 4100), (1, 1, 777), (3, 0, 100), (2, 1, 300)],
)
def test_each_peak_is_the_energy_that_its_windowed_chirp_takes(channels, iq, samples, effort):
    values = np.random.default_rng(samples).standard_normal((channels, samples, 2)) @ [1, 1j if iq else 0]
    found = peaks_of(values, effort, 0.4)
    gains = [gain for gain, _ in found]
    assert gains == sorted(gains, reverse=True)
    assert gains[-1] > 0.4 * gains[0]
    for gain, chirp in found[:200]:
        half = round(chirp.duration * DURATIONS / 2)
        u = np.arange(samples) - chirp.time
        window = complex_chirp(chirp, samples) * ((-half <= u) & (u < half))
        at_end = scan.AT_ENDS**2 if abs(np.sin(chirp.omega)) < 1e-9 and not iq else 1
        taken = np.sum(abs(values @ window.conj()) ** 2) / np.sum(abs(window) ** 2)
        assert gain == pytest.approx(2 * at_end * taken, rel=1e-3 if effort == "deep" else 1e-4)


@pytest.mark.parametrize("rate", [-7e-4, 7e-4])
def test_the_largest_peak_lies_on_a_sweep_and_leans_its_way(rate):
    ((_, chirp), *_) = peaks_of(sum_of([(1, 0, 900, 93, 1.3, rate)], 2000), "thorough", 0.9)
    assert chirp.time == pytest.approx(900, abs=70)
    assert chirp.omega == pytest.approx(1.3 + rate * (chirp.time - 900), abs=0.01)
    assert chirp.rate == pytest.approx(rate, rel=0.2)
