"""Memory, time and files as an archive grows tenfold, and the start of a run on a terabyte.

    python tests/benchmarks/scale.py [--traces 40000] [--folder DIR] [--days 30] [--cases zarr month ...]

Each figure is of a whole `chirpflow` command in a new process. The default sizes need 4 GB of disk.
The case `month` is one dated 100 Hz record, and a tenth of it: detrended, band-passed and fitted in windows.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SAMPLES = 512
GROWTH = 10
WORKERS = 2
TERABYTE_TRACES = 2**40 // (SAMPLES * 4)
COMMAND = [sys.executable, "-m", "chirpflow"]

# For each case: the input's chunks, given its number of traces; the command; the output.
CASES = {
    "zarr": (lambda traces: (1000, SAMPLES), "fit", "out.zarr"),
    "netcdf": (lambda traces: (1000, SAMPLES), "fit", "out.nc"),
    "ingest": (None, "ingest", "out.zarr"),
    "trace-chunks": (lambda traces: (1, SAMPLES), "fit", "out.zarr"),
    "time-slices": (lambda traces: (traces, 8), "fit", "out.zarr"),
}
DAY = 8_640_000
RECORD_STEPS = [
    "detrend",
    {"bandpass": {"low": 1, "high": 20}},
    {"window": {"length": 60, "overlap": 10}},
    {"fit": {"effort": "fast", "max_chirps": 2}},
    "attributes",
]


def write_record(path, samples):
    """Noise, with a chirp every 100 s, and a date for each sample."""
    import numpy as np
    import zarr

    rng, root, chunk = np.random.default_rng(0), zarr.open_group(path, mode="w"), 360_000
    form = {"shape": (samples,), "chunks": (chunk,), "dimension_names": ["time"]}
    dates = root.create_array(
        "time", dtype="int64", attributes={"units": "milliseconds since 2020-01-01"}, **form
    )
    signal = root.create_array("signal", dtype="float32", **form)
    for start in range(0, samples, chunk):
        numbers = np.arange(start, min(start + chunk, samples))
        t = numbers % 10_000 - 5000.0
        dates[start : start + chunk] = 10 * numbers
        signal[start : start + chunk] = np.exp(-((t / 60) ** 2)) * np.cos(
            0.6 * t
        ) + 0.05 * rng.standard_normal(t.size)


def write_input(path, traces, chunks, written=True):
    """A noisy chirp on each trace: as zarr, or with no `chunks` as SEG-Y."""
    import numpy as np
    import zarr

    rng = np.random.default_rng(0)

    def samples(rows, columns=slice(None)):
        t = (
            np.arange(SAMPLES, dtype=np.float32)[columns]
            - 100
            - np.arange(*rows, dtype=np.float32)[:, None] % 300
        )
        return np.exp(-((t / 30) ** 2)) * np.cos(0.6 * t) + 0.05 * rng.standard_normal(t.shape, np.float32)

    blocks = [(start, min(start + 10_000, traces)) for start in range(0, traces, 10_000)] if written else []
    if not chunks:
        with Path(path).open("wb") as file:
            header = np.zeros(200, ">u2")
            header[[8, 10, 12]] = 4000, SAMPLES, 5  # microseconds, samples, IEEE floats
            file.write(b" " * 3200 + header.tobytes())
            for rows in blocks:
                block = np.zeros(rows[1] - rows[0], [("header", ">i4", 60), ("samples", ">f4", SAMPLES)])
                block["header"][:, 5], block["samples"] = np.arange(*rows), samples(rows)
                file.write(block.tobytes())
        return
    root = zarr.open_group(path, mode="w")
    root.create_array(
        "time", data=np.arange(SAMPLES) * 0.004, dimension_names=["time"], attributes={"units": "s"}
    )
    signal = root.create_array(
        "signal", shape=(traces, SAMPLES), chunks=chunks, dtype="float32", dimension_names=["trace", "time"]
    )
    if chunks[1] < SAMPLES:
        for start in range(0, SAMPLES, chunks[1]):
            columns = slice(start, start + chunks[1])
            signal[:, columns] = samples((0, traces), columns)
    else:
        for rows in blocks:
            signal[slice(*rows)] = samples(rows)


def make(*arguments):
    """In another process: a child's peak memory starts from its parent's."""
    subprocess.run([sys.executable, __file__, "--write", json.dumps(arguments, default=str)], check=True)


def measure(*arguments):
    """Seconds, and peak resident MiB."""
    start = time.monotonic()
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read().decode())
    return time.monotonic() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def growth(case, folder, traces, fit):
    chunks, command, name = CASES[case]
    figures = []
    for size in (traces, traces * GROWTH):
        place = Path(tempfile.mkdtemp(dir=folder))
        source, output = place / ("in.zarr" if chunks else "in.sgy"), place / name
        make(source, size, chunks and chunks(size))
        seconds, peak = measure(
            command, source, output, "--workers", WORKERS, *(fit if command == "fit" else ())
        )
        files = 1 if output.is_file() else sum(path.is_file() for path in output.rglob("*"))
        figures.append((seconds, peak, files))
        shutil.rmtree(place)
    report(case, figures)


def month(folder, days):
    figures = []
    for samples in (round(days * DAY / GROWTH), round(days * DAY)):
        place = Path(tempfile.mkdtemp(dir=folder))
        make(place / "in.zarr", samples)
        workflow = {"input": {"path": "in.zarr"}, "steps": RECORD_STEPS, "output": {"path": "out.zarr"}}
        (place / "run.yaml").write_text(json.dumps({**workflow, "execution": {"workers": WORKERS}}))
        if not figures:
            measure("run", place / "run.yaml", "--dry-run")  # compiles
        seconds, peak = measure("run", place / "run.yaml")
        figures.append((seconds, peak, sum(path.is_file() for path in (place / "out.zarr").rglob("*"))))
        shutil.rmtree(place)
    report(f"month ({days:g} days)", figures)


def report(case, figures):
    (time_a, peak_a, files_a), (time_b, peak_b, files_b) = figures
    print(
        f"| {case} | {peak_a:.0f} | {peak_b:.0f} | {peak_b / peak_a:.2f} "
        f"| {time_a:.1f} | {time_b:.1f} | {time_b / time_a:.1f} | {files_a} | {files_b} |",
        flush=True,
    )


def terabyte(folder):
    """Its traces were never written, so they are empty: all is as in a real run but the time to fit them."""
    import psutil

    source, output = folder / "terabyte.zarr", folder / "terabyte.chirps.zarr"
    make(source, TERABYTE_TRACES, (1000, SAMPLES), False)
    seconds, peak = measure("fit", source, output, "--dry-run")
    print(f"\nA 1 TiB store of metadata only: the dry run takes {seconds:.1f} s and {peak:.0f} MiB.")
    start, peak, wanted = time.monotonic(), 0, [4, 4 * GROWTH]
    command = [*COMMAND, "fit", source, output, "--workers", str(WORKERS)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while wanted:
            if process.poll() is not None:
                raise RuntimeError("the run on the terabyte store ended")
            peak = max(peak, psutil.Process(process.pid).memory_info().rss / 2**20)
            if len(list(output.glob("_chirpflow/run/*/done/*.json"))) >= wanted[0]:
                print(
                    f"{wanted.pop(0)} partitions: {time.monotonic() - start:.0f} s, at most {peak:.0f} MiB."
                )
            time.sleep(0.02)
        process.kill()
    manifest = json.loads((output / "_chirpflow/run/manifest.json").read_text())
    (traces,), (piece,) = manifest["layout"]["chunks"], manifest["piece"]
    partitions = -(-TERABYTE_TRACES // traces)
    print(
        f"{partitions:,} partitions of {traces:,} traces, in pieces of {piece:,}, make at most "
        f"{partitions * (len(manifest['parts']) + 1):,} files. "
        f"The kill left {len(list(output.rglob('*.npz')))} saved pieces, and the store has "
        f"{sum(path.is_dir() for path in output.rglob('*'))} folders."
    )


def main(arguments=()):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--traces", type=int, default=40_000, help="the smaller archive")
    parser.add_argument("--folder", help="where to put the archives")
    parser.add_argument("--cases", nargs="*", choices=[*CASES, "month"], default=[*CASES, "month"])
    parser.add_argument("--days", type=float, default=30, help="the longer record of the case `month`")
    parser.add_argument("--fit", default="--effort fast --max-chirps 4", help="options of `chirpflow fit`")
    parser.add_argument("--write", help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if options.write:
        given = json.loads(options.write)
        (write_record if len(given) == 2 else write_input)(*given)
        return

    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder, small, large = Path(name), options.traces, options.traces * GROWTH
        make(folder / "warm.zarr", 10, (10, SAMPLES))
        measure("fit", folder / "warm.zarr", folder / "warm.chirps.zarr", *options.fit.split())  # compiles
        print(f"{small:,} and {large:,} traces of {SAMPLES} samples, {WORKERS} threads, {options.fit}\n")
        print("| case | MiB | MiB, tenfold | ratio | s | s, tenfold | ratio | files | files, tenfold |")
        print("|---" * 9 + "|")
        for case in options.cases:
            if case == "month":
                month(folder, options.days)
            else:
                growth(case, folder, small, options.fit.split())
        terabyte(folder)


if __name__ == "__main__":
    main(sys.argv[1:])
