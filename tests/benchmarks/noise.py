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
    print("\nShare of white-noise traces that get a chirp at false_alarm 0.01\n")
    for kind, (parts, channels) in {
        "real": ([1], 1),
        "complex": ([1, 1j], 1),
        "three shared": ([1], 3),
    }.items():
        for samples in (256, 1024, 4096):
            shares = []
            for effort, trials in {"thorough": 5000, "fast": 5000, "deep": 1000}.items():
                noise = rng.standard_normal((trials * channels, samples, len(parts))) @ parts
                found = fit(noise, false_alarm=0.01, effort=effort, groups=np.arange(len(noise)) // channels)
                shares.append(f"{effort} {np.mean(counts(found) > 0):.2%} of {trials}")
            print(f"{kind:14}{samples:6} samples  " + "  ".join(shares), flush=True)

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
    for effort in (*EFFORTS, "deep"):
        row = []
        for samples in SAMPLES:
            hundreds = np.clip(500_000 // samples, 5 if effort == "deep" else 20, 200)
            batches = (rng.standard_normal((100, samples)) for _ in range(hundreds))
            best = [fit(noise, max_chirps=1, false_alarm=0.5, effort=effort).snr for noise in batches]
            row.append(np.quantile(best, 0.99) * np.log(10) / 10 * (samples - 6))
        print(effort, np.round(row, 1).tolist(), flush=True)
