"""What complex samples, `effort: deep` and `uncertainty` cost beside a plain fit, and what `deep` finds."""

import numpy as np
from scipy.signal import hilbert

import chirpflow
from tests.benchmarks.accuracy import cost, cpu_time, dataset


def report(cases):
    print("\nCPU time over that of a plain fit of 16 chirps\n")
    print(f"{'':24}{'complex':>10}{'deep':>10}{'uncertainty':>14}")
    for name, traces in cases.items():
        fitted = chirpflow.fit(dataset(traces), max_chirps=16, target_snr=None)
        times = (
            cost(hilbert(traces), max_chirps=16),
            cost(traces, max_chirps=16, effort="deep"),
            min(cpu_time(lambda ds=fitted: chirpflow.uncertainty(ds)) for _ in range(3)) / len(traces),
        )
        ratios = np.array(times) / cost(traces, max_chirps=16)
        print(f"{name:24}{ratios[0]:10.1f}{ratios[1]:10.1f}{ratios[2]:14.1f}", flush=True)

    print("\nShare of 500 flat sweeps of 2048 samples, 15 dB below the noise, whose rate is found to 2%\n")
    rng, u = np.random.default_rng(3), np.arange(2048) - 1024
    rates = rng.uniform(0.1, 0.35, 500) * rng.choice([-1, 1], 500) / u.size
    cycles = rng.random((500, 1)) + u * (rng.uniform(0.22, 0.28, (500, 1)) + rates[:, None] * u / 2)
    traces = np.cos(2 * np.pi * cycles) + np.sqrt(10**1.5 / 2) * rng.standard_normal(cycles.shape)
    for effort in ("fast", "thorough", "deep"):
        options = {"max_chirps": 1, "effort": effort, "false_alarm": 0.01}
        found = chirpflow.attributes(chirpflow.fit(dataset(traces), **options)).chirp_rate.values[:, 0]
        print(
            f"{effort:10}{np.mean(abs(found / rates - 1) < 0.02):5.0%}{1e3 * cost(traces, **options):8.2f} ms"
        )
