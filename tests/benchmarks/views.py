"""Memory and time of the commands that show and write a result, as it grows tenfold.

    python -m tests.benchmarks.views [--traces 40000] [--folder DIR]

Each figure is of a whole command in a new process. The result is of a SEG-Y file, and keeps no signal.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.scale import GROWTH, SAMPLES, make, measure

FIT = "fit, which makes the result"
CASES = {
    "plot, one trace": ("plot", "out.png", "--select", "cdp=7"),
    "plot, the survey": ("plot", "out.png"),
    "report": ("report", "out.html"),
    "export, Parquet": ("export", "out.parquet"),
    "export, CSV": ("export", "out.csv"),
    "reconstruct, the fit as zarr": ("reconstruct", "out.zarr"),
    "reconstruct, the residual as SEG-Y": ("reconstruct", "out.sgy", "--residual"),
}


def figures(folder, traces):
    """Seconds and peak MiB of each case."""
    place = Path(tempfile.mkdtemp(dir=folder))
    make(place / "in.sgy", traces, None)
    found = {
        FIT: measure("fit", place / "in.sgy", place / "result.zarr", "--effort", "fast", "--max-chirps", 4)
    }
    found |= {
        case: measure(command, place / "result.zarr", place / name, *flags)
        for case, (command, name, *flags) in CASES.items()
    }
    shutil.rmtree(place)
    return found


def main(arguments=()):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--traces", type=int, default=40_000, help="the smaller result")
    parser.add_argument("--folder", help="where to put the files")
    options = parser.parse_args(arguments)
    figures(options.folder, 20)  # compiles
    small, large = (figures(options.folder, traces) for traces in (options.traces, options.traces * GROWTH))
    print(f"{options.traces:,} and {options.traces * GROWTH:,} traces of {SAMPLES} samples\n")
    print("| command | peak memory, MiB | ratio | time, s | ratio | of the fit |\n" + "|---" * 6 + "|")
    for case in small:
        (time_a, peak_a), (time_b, peak_b) = small[case], large[case]
        print(
            f"| {case} | {peak_a:.0f}, {peak_b:.0f} | {peak_b / peak_a:.2f} "
            f"| {time_a:.1f}, {time_b:.1f} | {time_b / time_a:.1f} | {time_b / large[FIT][0]:.2f} |"
        )


if __name__ == "__main__":
    main(sys.argv[1:])
