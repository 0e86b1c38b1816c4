"""Makes the stores that later versions must open: `python -m tests.engine.released`, once a release."""

import os
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

from packaging.version import Version
from scipy.signal import hilbert

import chirpflow
from chirpflow.config.plan import load_plan
from chirpflow.engine import run as engine
from tests.engine.running import FIT, save, signals, workflow
from tests.steps.records import archive, record

FOLDER = Path(__file__).with_name("stores")

_FIT = [{"fit": FIT}, "attributes"]
_CONDITIONING = ["whiten", {"bandpass": {"low": 2, "high": 40}}, "taper", "denoise", "detrend"]
_WINDOWS = ["detrend", {"window": {"length": 4, "overlap": 1}}, *_FIT]
# Each result's input, steps and `keep`.
RESULTS = {
    "every_step.zarr": ("line.zarr", [*_CONDITIONING, "spectrum", "extrema", *_FIT], ["signal", "spectrum"]),
    "in_place.zarr": ("in_place.zarr", ["detrend", *_FIT], []),
    "windows.nc": ("record.zarr", _WINDOWS, []),
    "ragged.nc": ("archive", ["detrend", *_FIT], ["signal"]),
    "ingested.zarr": ("ingested.zarr", _WINDOWS, []),
}
_TRUSTED = ["attributes", "uncertainty"]
# What later versions first stored, by that version.
ADDED = {
    "0.2.0": {
        "events.zarr": (
            "section.zarr",
            [{"events": {"repeats": 2}}, {"bands": {"frequencies": [15]}}],
            ["signal"],
        )
    },
    "0.3.0": {
        "complex.nc": ("iq.zarr", [{"fit": FIT}, *_TRUSTED], ["signal"]),
        "shared.zarr": ("line.zarr", [{"fit": {**FIT, "shared": "trace"}}, *_TRUSTED], ["signal"]),
    },
}


def added_by(version):
    known = (added for since, added in ADDED.items() if Version(since) <= Version(version))
    return {name: result for added in known for name, result in added.items()}


def _make():
    save(signals(1).isel(trace=[0] * 12).assign_coords(trace=range(12)), "section.zarr")
    save(signals(2).assign(signal=lambda ds: ds.signal.copy(data=hilbert(ds.signal))), "iq.zarr")
    for name in ("line.zarr", "in_place.zarr"):
        save(signals(3), name)
    save(record(dated=True), "record.zarr", (-1,))
    Path("archive").mkdir()
    for row, trace in enumerate(archive(((700, 0.01), (130, 0.0125)))[1]):
        trace.to_netcdf(f"archive/{row}.nc")
    engine.ingest(load_plan(workflow("archive", "ingested.zarr")))
    for output, (source, steps, keep) in (RESULTS | added_by(chirpflow.__version__)).items():
        plan = load_plan(workflow(source, output, steps=steps, keep=keep, partition_size=2))
        engine.prepare(plan, engine.runs_of(plan))
        # As if the project had been moved here, so that no store names the folder that it was made in.
        for name in ("*.json", ".zattrs", ".zmetadata"):
            for file in Path.cwd().rglob(name):
                file.write_text(file.read_text().replace(os.fspath(Path.cwd()), "/project"))
        engine.execute(plan, engine.runs_of(plan))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        _make()
        shutil.make_archive(str(FOLDER / chirpflow.__version__), "zip")
