"""SNR and CPU time a trace, for each method and for the peers."""

import time
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.fft import rfft

import chirpflow
from tests.benchmarks import peers
from tests.kernels.refined.truth import snr

CHIRPS = 40
NUMBERS = {"chirp": 6, "atom": 5}  # that each takes to store; fits are compared at equal size
METHODS = {
    "thorough": {},
    "fast": {"effort": "fast"},
    "pointwise": {"method": "pointwise"},
    "l2": {"method": "l2"},
}


class Point(NamedTuple):
    decibels: float  # the median over the traces
    seconds: float  # of CPU, the mean over the traces


def dataset(traces):
    return xr.Dataset({"signal": (("trace", "time"), traces)}, {"time": np.arange(float(traces.shape[1]))})


def cpu_time(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def fft_unit():
    """The time of one real FFT of 4096 doubles, by which machines can be compared."""
    noise = np.random.default_rng(0).standard_normal((16, 4096))
    return min(cpu_time(lambda: rfft(noise)) for _ in range(100)) / len(noise)


def fidelity(traces, **options):
    result = chirpflow.fit(dataset(traces), target_snr=None, **options)
    return float(np.median(snr(traces, chirpflow.reconstruct(result).values)))


def cost(traces, **options):
    """The best of three runs of `chirpflow.fit`, on enough copies of the traces to take 0.3 s."""

    def run(batch):
        return cpu_time(lambda: chirpflow.fit(dataset(batch), target_snr=None, **options)) / len(batch)

    run(traces[:1])
    batch = np.tile(traces, (int(np.clip(0.3 / run(traces) / len(traces), 1, 512)), 1))
    return min(run(batch) for _ in range(3))


def measure(name, traces, chirps, installed):
    if name in METHODS:
        options = {"max_chirps": chirps, **METHODS[name]}
        return Point(fidelity(traces, **options), cost(traces, **options))
    atoms = chirps * NUMBERS["chirp"] // NUMBERS["atom"]
    fitted, seconds = getattr(peers, name)(installed[name], traces, atoms)
    return Point(float(np.median(snr(traces, fitted))), seconds)


def race(traces, peer):
    """How many times sooner `fast` reaches the peer's SNR; 0 if it never does."""
    for chirps in range(1, 4 * CHIRPS):
        if fidelity(traces, max_chirps=chirps, effort="fast") >= peer.decibels:
            return peer.seconds / cost(traces, max_chirps=chirps, effort="fast")
    return 0.0


def report(cases, installed):
    names, ratios = [*METHODS, *installed], {}
    print(f"\nMedian SNR in dB and CPU time a trace in ms, with {CHIRPS} chirps or as many numbers")
    print(f"(one real FFT of 4096 doubles takes {1e6 * fft_unit():.1f} microseconds)\n")
    print(f"{'':24}" + "".join(f"{name:>16}" for name in names))
    for case, traces in cases.items():
        row = {name: measure(name, traces, CHIRPS, installed) for name in names}
        cells = "".join(f"{point.decibels:8.1f}{1e3 * point.seconds:8.2f}" for point in row.values())
        print(f"{case:16}{traces.shape[1]:8}{cells}", flush=True)
        if "empi" in row:
            ratios.setdefault("thorough, times as fast as empi", []).append(
                row["empi"].seconds / row["thorough"].seconds
            )
        if "ltfat" in row:
            ratios.setdefault("fast, times as soon at libltfat's SNR", []).append(race(traces, row["ltfat"]))
    for title, values in ratios.items():
        mean = np.prod(values) ** (1 / len(values))
        print(f"{title}: {', '.join(f'{value:.1f}' for value in values)}; geometric mean {mean:.1f}")


def plot(cases, installed, path):
    from matplotlib.figure import Figure

    columns = min(len(cases), 3)
    rows = -(-len(cases) // columns)
    figure = Figure(figsize=(3.7 * columns + 0.5, 2.9 * rows + 0.7), layout="constrained")
    counts = (5, 10, 20, CHIRPS)
    for number, (case, traces) in enumerate(cases.items(), 1):
        axes = figure.add_subplot(rows, columns, number, title=case, xscale="log")
        for name in [*METHODS, *installed]:
            decibels, seconds = np.transpose([measure(name, traces, chirps, installed) for chirps in counts])
            style = "o-" if name in METHODS else "s--"
            axes.plot(1e3 * seconds, decibels, style, markersize=4, label=name.replace("ltfat", "libltfat"))
        axes.grid(alpha=0.3)
    figure.supxlabel(f"CPU time a trace (ms), for {', '.join(map(str, counts))} chirps or as many numbers")
    figure.supylabel("median SNR (dB)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    figure.savefig(path, dpi=90)
