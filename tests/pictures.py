"""Draw the manual's pictures again: `python -m tests.pictures [NAME...]`, with CHIRPFLOW_TEST_DATA set.

performance.png comes from the benchmarks.
"""

import os
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import chirpflow
from chirpflow.io.examples import open_example
from chirpflow.plotting.canvas import FIT, SIGNAL
from tests.test_manual import ROOT, blocks, follow

DOCS = ROOT / "docs"
WIDTH = 1350  # pixels
RECIPES = {"channel": "cube"} | {
    name: name for name in ("line", "profile", "pulses", "arrivals", "slurm", "repeat")
}


def readme():
    """A real line's maps at three frequencies, beside an earthquake and its chirps."""
    line = chirpflow.open_signals(
        Path(os.environ["CHIRPFLOW_TEST_DATA"], "segy/31_81_PR.sgy"), start=0.3, end=3.1
    )
    maps = chirpflow.bands(chirpflow.events(line.load()), frequencies=[15, 28, 42]).band_amplitude
    maps = maps.transpose("time", "trace", "frequency").sel(time=slice(0.4, 3))
    colours = (maps / maps.quantile(0.98, ["time", "trace"])).clip(0, 1) ** 0.85

    quake = chirpflow.bandpass(open_example("earthquake").sel(channel="EHZ"), low=1, high=20)
    quake = quake.isel(time=slice(400, 1000))
    chirps = chirpflow.attributes(chirpflow.fit(quake, max_chirps=10, max_duration=0.5))
    seconds = (quake.time - quake.time[0]).values / np.timedelta64(1, "s")

    figure = Figure(figsize=(9, 4.6), layout="constrained")
    section, trace = figure.subplots(1, 2, width_ratios=[1.2, 1])
    section.imshow(colours, aspect="auto", extent=(*maps.cdp.values[[0, -1]], *maps.time.values[[-1, 0]]))
    section.set(xlabel="CDP", ylabel="Time (s)")
    section.set_title("A seismic line: 15 Hz red, 28 Hz green, 42 Hz blue", loc="left", size=11)

    lane = 0.9 * float(abs(quake.signal).max())
    trace.plot(seconds, quake.signal / lane + 2, color=SIGNAL, lw=0.9, label="trace")
    trace.plot(seconds, chirpflow.reconstruct(chirps) / lane + 2, color=FIT, lw=0.9, label="their sum")
    order = np.argsort(chirps.chirp_time.values)
    for row, at in enumerate(order):
        trace.plot(
            seconds, chirpflow.reconstruct(chirps.isel(chirp=[at])) / lane - 0.8 * row, color=FIT, lw=0.9
        )
    trace.set_yticks(
        -0.8 * np.arange(order.size), [f"{f:.1f} Hz" for f in chirps.chirp_frequency.values[order]]
    )
    trace.set(xlim=(0, 6), xlabel="Time (s)")
    trace.tick_params(axis="y", length=0, labelsize=9)
    trace.spines[["left", "top", "right"]].set_visible(False)
    trace.legend(
        loc="upper right", frameon=False, fontsize=9, handlelength=1, borderaxespad=0, labelspacing=0.2
    )
    trace.set_title(f"An earthquake, and {order.size} chirps that fit it", loc="left", size=11)
    figure.savefig("readme.png", dpi=150)


def draw(name):
    """Make NAME.png in the working folder, and return the folder that it belongs in."""
    if name in RECIPES:
        follow((DOCS / f"recipes/{RECIPES[name]}.md").read_text("utf-8").partition("$ sbatch")[0])
        return DOCS / "recipes"
    if name == "readme":
        readme()
    elif name == "earthquake":
        workflow = ROOT / "workflows/quickstart.yaml"
        chirpflow.run(workflow, overrides=["output.path=quickstart.chirps.zarr"])
        chirpflow.plot("quickstart.chirps.zarr", "earthquake.png", select={"channel": "EHZ"})
    else:
        codes = (code for page in DOCS.glob("*.md") for code in blocks(page.read_text("utf-8"), "python"))
        exec(next(code for code in codes if f'"{name}.png"' in code), {})
    return DOCS


if __name__ == "__main__":
    for name in sys.argv[1:] or [*RECIPES, "readme", "earthquake", "bands", "section"]:
        with TemporaryDirectory() as folder, chdir(folder):
            target = draw(name) / f"{name}.png"
            with Image.open(target.name) as picture:
                picture.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.HAMMING)
                colours = picture.convert("RGB")
            few = colours.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2)
            if name == "readme":  # dithered, since its blend has too many colours
                few = colours.quantize(palette=few)
            few.save(target, optimize=True)  # a palette takes a third of the bytes
