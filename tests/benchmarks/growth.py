"""How the time grows with ten times the samples and ten times the chirps."""

import numpy as np

from tests.benchmarks.accuracy import cost
from tests.kernels.refined.truth import sum_of

FACTOR = 10


def events(rng, samples):
    """A chirp for every 30 samples, in a little noise."""
    chirps = []
    for time in rng.uniform(0, samples, samples // 30):
        duration = rng.uniform(5, 40)
        shape = time, duration, rng.uniform(0.2, 2.8), rng.uniform(-0.2, 0.2) / duration
        chirps.append((rng.uniform(0.2, 1), rng.uniform(0, 2 * np.pi), *shape))
    return sum_of(chirps, samples) + 0.05 * rng.standard_normal(samples)


def report(cases):
    rng = np.random.default_rng(0)
    pieces = {
        "separate events": np.array([events(rng, 1500) for _ in range(3 * FACTOR)]),
        "white noise": rng.standard_normal((3 * FACTOR, 1500)),
    }
    pieces |= {
        name: traces[: len(traces) // FACTOR * FACTOR]
        for name, traces in cases.items()
        if len(traces) >= FACTOR
    }
    print(f"\nTime for {FACTOR} traces joined end to end with 400 chirps, over that for one with 40\n")
    print(f"{'':24}{'thorough':>10}{'fast':>10}")
    for name, short in pieces.items():
        long = short.reshape(-1, FACTOR * short.shape[1])
        ratios = (
            cost(long, max_chirps=40 * FACTOR, effort=effort) / cost(short, max_chirps=40, effort=effort)
            for effort in ("thorough", "fast")
        )
        print(f"{name:24}" + "".join(f"{ratio:10.1f}" for ratio in ratios), flush=True)
