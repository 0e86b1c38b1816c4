import numba
import numpy as np
import pytest

from chirpflow.kernels.refined import scan
from chirpflow.kernels.refined.effort import EFFORTS
from chirpflow.kernels.refined.lanes import WIDTH, aligned
from tests.kernels.refined.truth import complex_chirp, sum_of


@numba.njit
def largest_peaks(signal, samples, bank, peaks, share):
    found = []
    for count in range(scan.scan(signal, samples, bank, peaks, share), 0, -1):
        gain = peaks.gain[peaks.heap[0]]
        found.append((gain, scan.pop(bank, peaks, count)))
    return found


def peaks_of(values, effort, share):
    signal = aligned(len(values) + 2 * WIDTH)
    signal[: len(values)] = values
    bank = scan.window_bank(len(values), EFFORTS[effort])
    return largest_peaks(signal, len(values), bank, scan.empty_peaks(bank), share)


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize("samples", [5, 100, 777, 4100])
def test_each_peak_is_the_energy_that_its_windowed_chirp_takes(samples, effort):
    values = np.random.default_rng(samples).standard_normal(samples)
    found = peaks_of(values, effort, 0.4)
    gains = [gain for gain, _ in found]
    assert gains == sorted(gains, reverse=True)
    assert gains[-1] > 0.4 * gains[0]
    for gain, chirp in found[:200]:
        half = round(chirp.duration * scan.DURATIONS / 2)
        u = np.arange(samples) - chirp.time
        window = complex_chirp(chirp, samples) * ((-half <= u) & (u < half))
        at_end = scan.AT_ENDS**2 if abs(np.sin(chirp.omega)) < 1e-9 else 1
        assert gain == pytest.approx(
            2 * at_end * abs(values @ window) ** 2 / np.sum(abs(window) ** 2), rel=1e-4
        )


@pytest.mark.parametrize("rate", [-7e-4, 7e-4])
def test_the_largest_peak_lies_on_a_sweep_and_leans_its_way(rate):
    ((_, chirp), *_) = peaks_of(sum_of([(1, 0, 900, 93, 1.3, rate)], 2000), "thorough", 0.9)
    assert chirp.time == pytest.approx(900, abs=70)
    assert chirp.omega == pytest.approx(1.3 + rate * (chirp.time - 900), abs=0.01)
    assert chirp.rate == pytest.approx(rate, rel=0.2)
