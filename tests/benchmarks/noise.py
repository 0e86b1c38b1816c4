"""What the fit does in noise: its errors against the Cramer-Rao bound, and its false alarms."""

import numpy as np

from chirpflow.kernels.refined.goal import SAMPLES
from tests.kernels.refined.truth import counts, errors_over_bound, fit, overlapping, sum_of

EFFORTS = ("thorough", "fast")
CHIRPS = {  # by the record's length
    256: (1, 0.3, 120, 25, 1.0, 0.01),
    512: (1, 0.3, 250, 40, 1.0, 0.004),
    1024: (1, 0.3, 500, 10, 0.7, 0.02),
    4096: (1, 0.3, 2000, 500, 1.5, -0.001),
}


def report():
    print(
        "\nOne chirp at 0 dB: rms errors of time, duration, frequency and rate over the bound (2000 trials)\n"
    )
    for samples, chirp in CHIRPS.items():
        cells = (errors_over_bound(chirp, samples, 2000, effort=effort).round(2) for effort in EFFORTS)
        print(f"{samples:8} samples  thorough {next(cells)}  fast {next(cells)}", flush=True)

    rng = np.random.default_rng(1)
    print("\nShare of 5000 white-noise traces that get a chirp at false_alarm 0.01\n")
    for samples in (256, 1024, 4096, 16384):
        alarms = dict.fromkeys(EFFORTS, 0)
        for _ in range(10):
            noise = rng.standard_normal((500, samples))
            for effort in EFFORTS:
                alarms[effort] += np.count_nonzero(counts(fit(noise, false_alarm=0.01, effort=effort)))
        print(
            f"{samples:8} samples  " + "  ".join(f"{key} {n / 5000:.2%}" for key, n in alarms.items()),
            flush=True,
        )

    print("\nShare of 500 random sums of overlapping chirps that come back with the right count\n")
    three = np.array([sum_of(overlapping(rng, 1024, 3), 1024) for _ in range(500)])
    three += 0.1 * rng.standard_normal(three.shape)
    five = np.array([sum_of(overlapping(rng, 1024), 1024) for _ in range(500)])
    for effort in EFFORTS:
        noisy, clean = fit(three, false_alarm=0.01, effort=effort), fit(five, target_snr=60, effort=effort)
        right = np.mean(counts(noisy) == 3), np.mean((counts(clean) == 5) & (clean.snr > 80))
        print(f"{effort:10}three in noise {right[0]:.1%}; five without noise, above 80 dB, {right[1]:.1%}")


def thresholds():
    """Measure the table behind `false_alarm`, which has to follow any change to the search."""
    rng = np.random.default_rng(2)
    for effort in EFFORTS:
        row = []
        for samples in SAMPLES:
            batches = (
                rng.standard_normal((100, samples)) for _ in range(np.clip(500_000 // samples, 20, 200))
            )
            best = [fit(noise, max_chirps=1, false_alarm=0.5, effort=effort).snr for noise in batches]
            row.append(np.quantile(best, 0.99) * np.log(10) / 10 * (samples - 6))
        print(effort, np.round(row, 1).tolist(), flush=True)
