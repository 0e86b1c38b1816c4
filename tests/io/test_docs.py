"""The examples of docs/inputs.md and docs/files.md, run as they are written."""

import shlex

import numpy as np
import segyio
from typer.testing import CliRunner

from chirpflow import open_signals
from chirpflow.cli import app
from tests.engine.running import examples
from tests.io.files import CHIRPS, documented, documented_input, segy, write


def test_the_first_example_reads_up_to_its_end(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    segyio.tools.from_array("line.sgy", np.ones((2, 500), "f4"), dt=4000)
    names = {}
    exec(examples("inputs.md", "python")[0], names)
    assert names["line"].signal.shape == (2, 201)


def test_the_archive_is_made_of_a_folder_and_a_glob(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for kind, path in (("miniSEED", tmp_path / "stations/a.ms"), ("SAC", tmp_path / "extra/b.sac")):
        path.parent.mkdir()
        write(kind, path)
    assert CliRunner().invoke(app, shlex.split(documented("Archives"))[1:]).exit_code == 0
    archive = open_signals("archive.zarr")
    assert archive.file.values.tolist() == ["stations/a.ms"] * 3 + ["extra/b.sac"]
    np.testing.assert_array_equal(archive.signal, CHIRPS[[0, 1, 2, 0]])


def test_the_cube_has_its_lines_from_the_bytes_that_are_named(tmp_path):
    name, options = documented_input("SEG-Y")
    (tmp_path / name).write_bytes(segy(header=lambda i: {(9, "i"): i // 3, (21, "i"): i % 3}))
    ds = open_signals(tmp_path / name, **options)
    assert (ds.inline.values.tolist(), ds.crossline.values.tolist()) == ([0, 0, 0, 1, 1, 1], [0, 1, 2] * 2)


def test_the_prices_are_the_last_trading_days_up_to_the_end(tmp_path):
    name, options = documented_input("CSV")
    days = np.busday_offset("2008-08-29", np.arange(-1100, 10))
    (tmp_path / name).write_text(
        "Date,Open,Close\n" + "".join(f"{day},1,{i}\n" for i, day in enumerate(days))
    )
    ds = open_signals(tmp_path / name, **options)
    np.testing.assert_array_equal(ds.signal, np.arange(77, 1101))
    assert (ds.time[0], ds.date[-1]) == (0, np.datetime64("2008-08-29"))
