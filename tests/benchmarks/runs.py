"""Whole commands: start-up, a second worker, and the share of the time that the kernels get."""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import chirpflow
from tests.benchmarks.accuracy import cost, dataset

QUICKSTART = Path(__file__).parents[2] / "workflows" / "quickstart.yaml"
LONG, SHORT = 130, 7  # seconds of CPU in a run: on two workers, the first takes over a minute
ROUNDS = 7
# The command line, with a clock on the one compiled function that fits.
CLOCKED = """
import atexit, time
from chirpflow.cli import main
from chirpflow.kernels.refined import fit as refined

kernel, spent = refined.fit_traces, []

def clocked(*arguments):
    start = time.thread_time()
    kernel(*arguments)
    spent.append(time.thread_time() - start)

refined.fit_traces = clocked
atexit.register(lambda: print(sum(spent) / time.process_time()))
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
        each = cost(traces, max_chirps=40)
        second_worker(folder, write_survey(folder / "short.zarr", traces, SHORT / each))
        survey = write_survey(folder / "long.zarr", traces, LONG / each)
        options = "--max-chirps", 40, "--workers", 2
        seconds, done = timed("-c", CLOCKED, "fit", survey, folder / "long.chirps.zarr", *options)
        share = float(done.stdout.split()[-1])
        print(f"a command of {seconds:.0f} s ({case}) spends {share:.1%} of its CPU time in the kernel")


def write_survey(path, traces, count):
    survey = dataset(np.resize(traces.astype(np.float32), (max(int(count), 16), traces.shape[1])))
    survey.to_zarr(path, zarr_format=2, encoding={"signal": {"chunks": (64, traces.shape[1])}})
    return path


def run_time(survey, output, workers):
    workflow = {
        "input": {"path": survey},
        "steps": [{"fit": {"max_chirps": 40}}, "attributes"],
        "output": {"path": output},
        "execution": {"workers": workers},
    }
    start = time.perf_counter()
    chirpflow.run(workflow, overwrite=True, progress=False)
    return time.perf_counter() - start


def second_worker(folder, survey):
    """Two runs in processes that share nothing show what the machine's second core is worth."""
    outputs, ratios = [folder / "a.zarr", folder / "b.zarr"], []
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        list(pool.map(run_time, [survey] * 2, outputs, [1, 1]))
        run_time(survey, outputs[0], 2)
        for _ in range(ROUNDS):
            one, two = (run_time(survey, outputs[0], workers) for workers in (1, 2))
            apart = np.mean(list(pool.map(run_time, [survey] * 2, outputs, [1, 1])))
            ratios.append((one / two, 2 * one / apart))
    for title, values in zip(("two workers", "two separate runs"), np.transpose(ratios), strict=True):
        print(f"{title} give {np.median(values):.2f} times one: {np.sort(values).round(2)}", flush=True)
