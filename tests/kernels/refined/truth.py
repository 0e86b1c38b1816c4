"""Chirps in plain NumPy, each (amplitude, phase, time, duration, omega, rate): the reference."""

import numpy as np

from chirpflow.kernels.refined.fit import fit_refined


def fit(traces, **options):
    defaults = {"max_chirps": 32, "target_snr": None, "effort": "thorough", "false_alarm": None}
    return fit_refined(np.atleast_2d(traces), **defaults | options)


def complex_chirp(chirp, samples):
    amplitude, phase, time, duration, omega, rate = chirp
    u = np.arange(samples) - time
    return amplitude * np.exp(-(u**2) / (2 * duration**2) + 1j * (phase + omega * u + rate * u**2 / 2))


def sum_of(chirps, samples):
    return sum(complex_chirp(chirp, samples).real for chirp in chirps)


def stored_waves(parameters, samples):
    """The stored formula, as (..., chirp, sample)."""
    alpha, omega, sigma, gamma, delay, kappa = np.moveaxis(parameters, -1, 0)[..., None]
    t = np.arange(samples)
    spread, u = 1 + (kappa * sigma) ** 2, t - delay
    size = alpha * np.sqrt(2 * sigma / np.pi / np.sqrt(spread)) * np.exp(-sigma * u**2 / (2 * spread))
    angle = kappa * sigma**2 * u**2 / (2 * spread) + omega * t - gamma - np.arctan(kappa * sigma) / 2
    return np.nan_to_num(size * np.cos(angle))


def shapes(parameters):
    """Time, duration, omega and rate, along the last axis."""
    _, omega, sigma, _, delay, kappa = np.moveaxis(parameters, -1, 0)
    spread = 1 + (kappa * sigma) ** 2
    return np.stack([delay, np.sqrt(spread / sigma), omega, kappa * sigma**2 / spread], axis=-1)


def snr(traces, fitted):
    return 10 * np.log10((traces**2).sum(-1) / ((traces - fitted) ** 2).sum(-1))


def counts(result):
    return np.count_nonzero(result.level, axis=1)


def overlapping(rng, samples, number=5):
    """Chirps in the middle of a record, whose ridges often cross."""
    chirps = []
    for _ in range(number):
        time, duration = rng.uniform(0.3, 0.7) * samples, rng.uniform(0.03, 0.1) * samples
        omega, rate = rng.uniform(0.3, 2.5), rng.uniform(-0.3, 0.3) / duration
        chirps.append((rng.uniform(0.3, 1), rng.uniform(0, 2 * np.pi), time, duration, omega, rate))
    return chirps


def cramer_rao(chirp, samples, noise):
    """The least standard deviations of time, duration, omega and rate, from a differenced Fisher matrix."""
    duration = chirp[3]
    steps = np.diag([1, 1, 1, 1, 1 / duration, 1 / duration**2]) * 1e-5
    columns = [(sum_of([chirp + h], samples) - sum_of([chirp - h], samples)) / (2 * h.sum()) for h in steps]
    return noise * np.sqrt(np.diag(np.linalg.inv(np.inner(columns, columns))))[2:]


def errors_over_bound(chirp, samples, trials, seed=0, **options):
    """The rms errors of one chirp in white noise of its own mean power, over the Cramer-Rao bound."""
    clean = sum_of([chirp], samples)
    noise = np.sqrt(np.mean(clean**2))
    traces = clean + noise * np.random.default_rng(seed).standard_normal((trials, samples))
    errors = shapes(fit(traces, max_chirps=1, **options).parameters[:, 0]) - chirp[2:]
    return np.sqrt(np.mean(errors**2, axis=0)) / cramer_rao(np.array(chirp), samples, noise)
