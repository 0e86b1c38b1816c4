"""Print the figures of docs/performance.md, for this machine and any traces. The machine must be quiet."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import chirpflow
from chirpflow.io.examples import open_example
from tests.benchmarks import accuracy, growth, noise, options, runs

PARTS = ("accuracy", "growth", "noise", "options", "runs", "scale", "views", "events", "archives")
TRACES = 16  # taken from a recording, evenly spaced


def read_cases(paths):
    """Arrays of (trace, sample) by name."""
    cases = {}
    for path in paths:
        if path.suffix == ".npz":
            cases |= {name: np.atleast_2d(array).astype(float) for name, array in np.load(path).items()}
        elif path.suffix == ".npy":
            cases[path.stem] = spread_over(np.atleast_2d(np.load(path, mmap_mode="r")))
        else:
            cases[path.stem] = spread_over(chirpflow.open_signals(path).signal.data)
    return cases


def spread_over(signal):
    """Some traces that can be fitted, each with its mean removed."""
    count = int(np.prod(signal.shape[:-1]))
    chosen = np.unique(np.linspace(0, count - 1, TRACES).astype(int))
    traces = np.array([signal[np.unravel_index(index, signal.shape[:-1])] for index in chosen], float)
    traces = traces[np.isfinite(traces).all(axis=1) & (np.ptp(traces, axis=1) > 0)]
    if not len(traces):
        raise SystemExit("the traces that were sampled are all empty or have missing samples")
    return traces - traces.mean(axis=1, keepdims=True)


def default_cases():
    recorded = Path(os.environ.get("CHIRPFLOW_TEST_DATA", "."), "scorecard.npz")
    if recorded.exists():
        return read_cases([recorded])
    return {"earthquake": spread_over(open_example("earthquake").signal.values)}


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("traces", nargs="*", type=Path, help="recordings, or .npy or .npz of (trace, sample)")
    parser.add_argument("--empi", type=Path, metavar="PROGRAM", help="an installed empi")
    parser.add_argument(
        "--ltfat", type=Path, metavar="LIBRARY", help="an installed libltfat.so or libltfatd.so"
    )
    parser.add_argument(
        "--only", nargs="+", choices=[*PARTS, "thresholds"], default=PARTS, help="these parts alone"
    )
    parser.add_argument("--plot", type=Path, metavar="PICTURE", help="draw SNR against time a trace")
    given = parser.parse_args()
    installed = {name: path.resolve() for name in ("empi", "ltfat") if (path := getattr(given, name))}
    for path in [*given.traces, *installed.values()]:
        if not path.exists():
            parser.error(f"{path} does not exist")
    cases = read_cases(given.traces) or default_cases()
    if "accuracy" in given.only:
        accuracy.report(cases, installed)
    if given.plot:
        accuracy.plot(cases, installed, given.plot)
    if "growth" in given.only:
        growth.report(cases)
    if "noise" in given.only:
        noise.report()
    if "options" in given.only:
        options.report(cases)
    if "thresholds" in given.only:
        noise.thresholds()
    if "runs" in given.only:
        runs.report(cases)
    # Each in a new process, since a child's peak memory starts from its parent's.
    for part in ("scale", "views", "events", "archives"):
        if part in given.only:
            subprocess.run([sys.executable, "-m", f"tests.benchmarks.{part}"], check=True)


if __name__ == "__main__":
    main()
