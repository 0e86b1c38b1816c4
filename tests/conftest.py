import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import chirpflow
from chirpflow.config.plan import load_plan
from chirpflow.engine.run import execute, runs_of
from tests.results.made import (
    HELD,
    WINDOW,
    events_workflow,
    fit_cube,
    record,
    run,
    section,
    write_archive,
    write_cube,
    write_line,
    write_section,
)


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings, which are not part of the repository."""
    folder = os.environ.get("CHIRPFLOW_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CHIRPFLOW_TEST_DATA to the folder of real recordings")
    return Path(folder).resolve()


@pytest.fixture
def slurm(monkeypatch):
    """Only a SLURM that was started for the tests, which names itself in SLURM_CONF: never a site's own."""
    if not os.environ.get("SLURM_CONF") or not shutil.which("sinfo"):
        pytest.skip("no SLURM was started for the tests")
    answer = subprocess.run(["scontrol", "show", "config"], capture_output=True, text=True, check=False)
    if "(127.0.0.1)" not in answer.stdout:
        pytest.skip("no SLURM is up on loopback")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.fixture
def in_tmp(tmp_path, monkeypatch):
    """Work in the test's own folder."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def results(tmp_path_factory):
    """The path of a result by its kind, made when it is first asked for. Copy it before you change it."""
    folder = tmp_path_factory.mktemp("results")
    write_line(folder / "line.sgy")
    write_archive(folder / "archive")
    record().to_zarr(folder / "record.zarr", consolidated=False)
    falling = record().isel(time=slice(None, None, -1)).rename(time="t", signal="velocity")
    for name in ("own.zarr", "own_windows.zarr"):
        falling.to_zarr(folder / name, consolidated=False)
    kinds = {
        "line": ("line.sgy", "line.chirps.zarr", [], {}),
        "kept": ("line.sgy", "kept.nc", ["detrend"], {"keep": ["signal"], "attributes": False}),
        "record": ("record.zarr", "record.chirps.zarr", ["detrend"], {}),
        "windows": ("record.zarr", "windows.zarr", ["detrend", WINDOW], {}),
        "ragged": ("archive", "ragged.zarr", ["detrend"], {"attributes": False}),
        "ragged_windows": ("archive", "ragged_windows.zarr", [WINDOW, "detrend"], {}),
        "in_place": ("own.zarr", "own.zarr", ["detrend"], {}),
        "in_place_windows": ("own_windows.zarr", "own_windows.zarr", [WINDOW], {"attributes": False}),
    }
    made = {}

    def result(kind):
        if kind not in made:
            source, output, steps, options = kinds[kind]
            made[kind] = run(folder / source, folder / output, *steps, **options)
        return made[kind]

    return result


@pytest.fixture(scope="session")
def found(tmp_path_factory):
    """As `results`, for those of `events`."""
    folder = tmp_path_factory.mktemp("events")
    write_section(folder / "section.sgy")
    section().to_zarr(folder / "own.zarr", consolidated=False)
    kinds = {
        "line": ("section.sgy", "line.zarr"),
        "netcdf": ("section.sgy", "line.nc"),
        "windows": ("section.sgy", "windows.zarr", {"window": {"length": 0.28, "overlap": 0.16}}),
        "in_place": ("own.zarr", "own.zarr", {"detrend": {"degree": 0}}),
    }

    @cache
    def result(kind):
        source, output, *steps = kinds[kind]
        chirpflow.run(events_workflow(folder / source, folder / output, *steps), progress=False).close()
        return folder / output

    return result


@pytest.fixture(scope="session")
def half_found(tmp_path_factory):
    """The events of two tiles of a line that has three, as one task of two leaves them."""
    store = tmp_path_factory.mktemp("half") / "half.zarr"
    write_section(store.with_name("long.sgy"), copies=2)
    plan = load_plan(events_workflow(store.with_name("long.sgy"), store))
    execute(plan, runs_of(plan), task=(0, 2))
    return store


@pytest.fixture(scope="session")
def holed(tmp_path_factory):
    """The events of a SEG-Y cube with a ragged corner and a hole."""
    source = tmp_path_factory.mktemp("cube") / "cube.sgy"
    write_cube(source, np.argwhere(HELD))
    return fit_cube(source, source.with_name("cube.zarr"))
