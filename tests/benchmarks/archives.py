"""CPU time and peak memory of a joined record, as its files grow tenfold.

    python -m tests.benchmarks.archives [--files 10000] [--cases miniSEED WAV ...] [--folder DIR]

Each figure is of a whole command in a new process. `prepare` plans the run and makes its empty store.
The files of "days" are never written to, so they take no room, and they are only planned.
"""

import argparse
import json
import os
import struct
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

GROWTH = 10
RATE, SAMPLES, DAY = 100, 6000, 8_640_000
CHANNELS = 8  # of the fibre, whose files are that much shorter
WINDOWS = 128  # in a partition. By default the smaller archive's would be smaller, and take less memory.
STEPS = [
    {"window": {"length": 60, "overlap": 10}},
    {"fit": {"effort": "fast", "max_chirps": 2}},
    "attributes",
]
CASES = ("miniSEED", "WAV", "DAS", "days")


def write(case, folder, files):
    import dascore
    import numpy as np
    import obspy

    rng, t = np.random.default_rng(0), np.arange(SAMPLES) - 3000
    for number in range(files):
        values = (1000 * np.exp(-((t / 60) ** 2)) * np.cos(0.6 * t) + rng.normal(0, 50, SAMPLES)).astype("i4")
        if case == "miniSEED":
            start = obspy.UTCDateTime(2024, 1, 1) + number * SAMPLES / RATE
            header = {"station": "ABC", "sampling_rate": RATE, "starttime": start}
            obspy.Trace(values, header).write(folder / f"{number}.mseed", "MSEED")
        elif case == "DAS":
            ticks = np.arange(SAMPLES // CHANNELS) + number * SAMPLES // CHANNELS
            times = np.datetime64("2024-01-01") + ticks * np.timedelta64(10**9 // RATE, "ns")
            coords = {"distance": np.arange(float(CHANNELS)), "time": times}
            patch = dascore.Patch(
                data=values.reshape(CHANNELS, -1).astype("f4"), coords=coords, dims=(*coords,)
            )
            patch.io.write(folder / f"{number}.h5", "DASDAE")
        else:
            size = 2 * (DAY if case == "days" else SAMPLES)
            form = b"RIFF", 36 + size, b"WAVEfmt ", 16, 1, 1, RATE, 2 * RATE, 2, 16, b"data", size
            with (folder / f"{number}.wav").open("wb") as file:
                file.write(struct.pack("<4sI8sIHHIIHH4sI", *form))
                file.truncate(44 + size) if case == "days" else file.write(values.astype("<i2").tobytes())


def measure(*arguments):
    """Seconds of CPU time, and peak resident MiB."""
    with tempfile.TemporaryFile() as log:
        command = [sys.executable, "-m", "chirpflow", *map(str, arguments)]
        process = subprocess.Popen(command, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read().decode())
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def figures(case, files, parent):
    with tempfile.TemporaryDirectory(dir=parent) as name:
        (folder := Path(name, "in")).mkdir()
        # In another process: a child's peak memory starts from its parent's.
        subprocess.run([sys.executable, __file__, "--write", case, folder, str(files)], check=True)
        workflow = {"input": {"path": "in", "join": True}, "steps": STEPS, "output": {"path": "out.zarr"}}
        execution = {"workers": 2, "partition_size": None if case == "days" else WINDOWS}
        (path := Path(name, "run.yaml")).write_text(json.dumps({**workflow, "execution": execution}))
        return {command: measure(command, path) for command in ("prepare", "run")[: 1 + (case != "days")]}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--files", type=int, default=10_000, help="in the larger archive")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--folder", help="where to put the archives")
    parser.add_argument("--write", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.write:
        with warnings.catch_warnings(action="ignore"):
            return write(options.write[0], Path(options.write[1]), int(options.write[2]))

    few, many = options.files // GROWTH, options.files
    figures("WAV", 2, options.folder)  # compiles
    print(f"\nOne record in {few:,} and {many:,} files\n")
    print("| files | command | peak memory, MiB | ratio | CPU time, s | ratio | ms for each further file |")
    print("|---" * 7 + "|")
    for case in options.cases:
        small, large = (figures(case, files, options.folder) for files in (few, many))
        for command in small:
            (time_a, peak_a), (time_b, peak_b) = small[command], large[command]
            print(
                f"| {case} | `{command}` | {peak_a:.0f}, {peak_b:.0f} | {peak_b / peak_a:.2f} "
                f"| {time_a:.1f}, {time_b:.1f} | {time_b / time_a:.1f} "
                f"| {1000 * (time_b - time_a) / (many - few):.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
