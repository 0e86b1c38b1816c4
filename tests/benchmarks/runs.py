"""Whole commands: start-up, a second worker, and the share of the time that the kernels get."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.benchmarks.accuracy import cost, dataset

QUICKSTART = Path(__file__).parents[2] / "workflows" / "quickstart.yaml"
WORK = 130  # seconds of CPU, so that two workers take over a minute
# The command line, with a clock on the one compiled function that fits.
CLOCKED = """
import atexit, time
from chirpflow.cli import main
from chirpflow.kernels import refined

kernel, spent = refined.fit_traces, []

def clocked(*arguments):
    start = time.thread_time()
    kernel(*arguments)
    spent.append(time.thread_time() - start)

refined.fit_traces = clocked
atexit.register(lambda: print(sum(spent), time.process_time()))
main()
"""


def timed(*arguments, **environment):
    start = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, check=True, capture_output=True, text=True)
    return time.perf_counter() - start, done


def report(cases):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print(f"\n--help: {min(timed('-m', 'chirpflow', '--help')[0] for _ in range(3)):.2f} s")
        for number, state in enumerate(("cold", "warm", "warm")):
            output = f"output.path={folder}/quickstart{number}.zarr"
            seconds, done = timed("-m", "chirpflow", "run", QUICKSTART, "--set", output, NUMBA_CACHE_DIR=name)
            print(
                f"quickstart, {state} cache: {seconds:.1f} s"
                + ", says it compiles" * ("Compiling" in done.stderr)
            )

        case, traces = max(cases.items(), key=lambda item: item[1].size)
        copies = int(WORK / cost(traces, max_chirps=40) / len(traces))
        survey = np.tile(traces.astype(np.float32), (copies, 1))
        dataset(survey).to_zarr(
            folder / "survey.zarr", zarr_format=2, encoding={"signal": {"chunks": (256, traces.shape[1])}}
        )
        workflow = folder / "survey.yaml"
        workflow.write_text("input: {path: survey.zarr}\nsteps: [fit: {max_chirps: 40}, attributes]\n")
        print(f"\n`chirpflow run` on {len(survey)} traces ({case})\n")
        times = []
        for workers in (1, 2):
            settings = f"execution.workers={workers}", f"output.path={folder}/survey{workers}.zarr"
            seconds, done = timed("-c", CLOCKED, "run", workflow, "--set", settings[0], "--set", settings[1])
            kernel, cpu = map(float, done.stdout.split()[-2:])
            times.append((seconds, kernel))
            share = kernel / cpu
            print(
                f"{workers} worker(s): {seconds:.1f} s, {share:.1%} of the CPU time in the kernel", flush=True
            )
        speed, kernel = np.divide(*times)
        print(f"two workers give {speed:.2f} times one; the kernel itself ran at {kernel:.2f} of its speed")
