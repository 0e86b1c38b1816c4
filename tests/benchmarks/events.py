"""Events: accuracy and cost against `fit`, noise, missing traces, seams, and growth to ten times the size.

    python -m tests.benchmarks.events [PART...]

The real sections are `sections.npz` and `cube.npy` in CHIRPFLOW_TEST_DATA. Without them, models stand in.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.signal import butter, sosfilt

import chirpflow
from chirpflow.core.tiles import CUBE, LINE, cut_lines
from tests.steps.sections import folded, labelled, noisy, snr

DATA = Path(os.environ.get("CHIRPFLOW_TEST_DATA", "."))
BOTH = ["inline", "crossline"]
# The command line, which then prints its CPU time and peak memory. Linux starts that peak anew at exec.
MEASURED = """
import atexit, re, time
from chirpflow.cli import main
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
atexit.register(lambda: print(time.process_time(), peak()))
main()
"""


def sections():
    if (DATA / "sections.npz").exists():
        return {name: array.astype(float) for name, array in np.load(DATA / "sections.npz").items()}
    return {"model": noisy(folded(256, samples=512, layers=30), 20)}


def cube():
    return np.load(DATA / "cube.npy") if (DATA / "cube.npy").exists() else folded(10, 100, samples=300)


def tried(step, samples, fill=False, **options):
    """The sum of a fit, and the least CPU time of two."""
    seconds = []
    for _ in range(2):
        start = time.process_time()
        out = step(labelled(samples), **options)
        seconds.append(time.process_time() - start)
    return chirpflow.reconstruct(out, fill=fill).values, min(seconds)


def accuracy():
    print("| section | 2 events | 4 chirps | CPU over as good a fit | noise 0 dB | 6 dB | filled | linear |")
    for name, section in sections().items():
        fitted, seconds = tried(chirpflow.events, section, per_trace=2, repeats=1)
        chirps = ((tried(chirpflow.fit, section, max_chirps=count)) for count in range(4, 64, 2))
        four = next(chirps)[0]
        alike = next(cost for each, cost in chirps if snr(section, each) >= snr(section, fitted))
        clean = (tried(chirpflow.events, noisy(section, level, 0), false_alarm=0.01)[0] for level in (0, 6))
        x = np.arange(len(section))
        dead = (np.random.default_rng(0).random(x.size) < 0.5) & (x > 0) & (x < x[-1])
        filled = tried(chirpflow.events, np.where(dead[:, None], np.nan, section), fill=True)[0]
        linear = np.array([np.interp(x, x[~dead], row[~dead]) for row in section.T]).T
        figures = [snr(section, fitted), snr(section, four), seconds / alike]
        figures += [
            *(snr(section, each) for each in clean),
            *(snr(section[dead], v[dead]) for v in (filled, linear)),
        ]
        print(f"| {name} | " + " | ".join(f"{figure:.1f}" for figure in figures) + " |", flush=True)
    whole, lines = (
        tried(chirpflow.events, noisy(cube(), 0, 0), along=along, false_alarm=0.01)
        for along in (BOTH, BOTH[1])
    )
    print(
        f"The cube at 0 dB: {snr(cube(), whole[0]):.1f} dB, and {snr(cube(), lines[0]):.1f} dB line by line, "
        f"in {whole[1] / lines[1]:.1f} times the CPU time"
    )


def maps():
    """How well a map comes back when noise is added 20 dB down."""
    for name, section in sections().items():
        for step in (chirpflow.events, chirpflow.fit):
            fits = (step(labelled(samples)).chunk() for samples in (section, noisy(section, 20)))
            each = [
                chirpflow.bands(out, frequencies=np.arange(5, 80, 5)).band_amplitude.values.ravel()
                for out in fits
            ]
            print(
                f"{name}: the maps of {step.__name__} correlate at {np.corrcoef(each)[0, 1]:.3f}", flush=True
            )


def seams():
    """The same traces in the middle of one tile, and where two meet."""
    for name, section in sections().items():
        line = np.concatenate([section[127::-1], section, section[:127:-1]])
        for repeats in (8, 1):
            one, two = (
                ((v - tried(chirpflow.events, v, repeats=repeats)[0]) ** 2).sum(axis=1)
                for v in (section, line)
            )
            more = 10 * np.log10(two[128:-128] / one)
            change = more[112:144].mean() - np.r_[more[32:96], more[160:224]].mean()
            print(f"{name}, {repeats} repeats: the residual at a seam is {change:+.2f} dB", flush=True)


def alarms():
    """The thresholds in kernels/events/noise.py have to follow any change to the search."""
    rng, band = np.random.default_rng(0), butter(3, [0.1, 0.35], "band", output="sos")
    for shape, kind in [
        ((24, 256), "white"),
        ((128, 256), "white"),
        ((16, 16, 128), "white"),
        ((64, 256), "coloured"),
    ]:
        found = []
        for _ in range(1000):
            noise = rng.standard_normal(shape)
            ds = labelled(sosfilt(band, noise) if kind == "coloured" else noise)
            each = (
                chirpflow.events(ds, false_alarm=chance, repeats=1, per_trace=1e-3) for chance in (0.01, 0.2)
            )
            found.append([out.n_events.values.any() for out in each])
        print(
            f"{kind} {shape}: of 1000 tiles, {np.sum(found, axis=0)} get an event at 0.01 and 0.2", flush=True
        )


def command(*arguments):
    """CPU seconds, and peak resident MiB."""
    printed = subprocess.check_output(
        [sys.executable, "-c", MEASURED, *map(str, arguments)], stderr=subprocess.DEVNULL
    )
    return np.array(printed.split()[-2:], float)


def mirrored(samples, shape):
    """Real samples, continued by their mirror images to any size. A run would not fit equal tiles twice."""
    cut = samples[tuple(map(slice, shape))]
    more = [(0, new - old) for new, old in zip(shape, cut.shape, strict=True)]
    return noisy(np.pad(cut, more, "symmetric"), 40).astype("f4")


def growth():
    section = next(iter(sections().values()))
    cases = {
        "line, traces": (section, 8, (2048, 512), (20480, 512)),
        "line, samples": (section, 8, (2048, 512), (2048, 5120)),
        "cube": (cube(), 2, (144, 144, 100), (432, 480, 100)),
    }
    print("| case | MiB | tenfold | ratio | CPU s | tenfold | ratio |")
    with tempfile.TemporaryDirectory() as folder:
        source, output, maps = Path(folder, "in.zarr"), Path(folder, "out.zarr"), []
        for name, (samples, repeats, *shapes) in cases.items():
            figures = []
            for shape in (np.minimum(shapes[0], 16), *shapes):  # the first is what any command costs
                ds = labelled(mirrored(samples, shape))
                chunks = {"signal": {"chunks": [64] * (len(shape) - 1) + [int(shape[-1])]}}
                ds.to_zarr(source, mode="w", zarr_format=2, encoding=chunks)
                figures.append(
                    command("events", source, output, "--repeats", repeats, "--workers", 2, "--overwrite")
                )
                if name == "line, traces":
                    maps.append(
                        command(
                            "bands",
                            output,
                            Path(folder, "bands.zarr"),
                            "--frequencies",
                            "15,30,45",
                            "--overwrite",
                        )
                    )
            compare(name, figures)
    compare("bands of the first", maps)


def compare(name, figures):
    (idle, _), (seconds, peak), (longer, higher) = figures
    seconds, longer = seconds - idle, longer - idle
    memory = f"{peak:.0f} | {higher:.0f} | {higher / peak:.2f}"
    print(f"| {name} | {memory} | {seconds:.1f} | {longer:.1f} | {longer / seconds:.1f} |", flush=True)


def survey():
    for name, tiling, dims in (("line", LINE, 1), ("cube", CUBE, 2)):
        spans = cut_lines(np.arange(1000) == 0, np.arange(1000), tiling)
        fitted = (sum(span.high - span.low for span in spans) / 1000) ** dims
        print(
            f"In a {name} of 1,000 traces a side, {1 - 1 / fitted:.0%} of the work is repeated in overlaps."
        )
    side = CUBE.size + 2 * CUBE.overlap
    tile = labelled(mirrored(cube(), (side, side, 1000)))
    start = time.process_time()
    chirpflow.events(tile, per_trace=1000 / 512 * (CUBE.size / side) ** 2)
    seconds = time.process_time() - start
    hours = seconds * fitted * 1000**2 / side**2 / 3600
    print(f"One tile of 1,000 samples takes {seconds:.0f} s. So 1,000 cubed: {hours:.1f} core-hours.")


PARTS = {part.__name__: part for part in (accuracy, maps, seams, alarms, growth, survey)}

if __name__ == "__main__":
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
