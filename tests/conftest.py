import os
from pathlib import Path

import pytest

from tests.results.made import WINDOW, record, run, write_archive, write_line


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings, which are not part of the repository."""
    folder = os.environ.get("CHIRPFLOW_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CHIRPFLOW_TEST_DATA to the folder of real recordings")
    return Path(folder).resolve()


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
