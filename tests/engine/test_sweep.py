import csv
import json
import signal
from functools import partial
from pathlib import Path

import pytest

import chirpflow
from tests.engine import faults
from tests.engine.running import FIT, assert_same_bits, cli, load, records, save, signals, workflow, written

SWEEP = {"fit.max_chirps": [1, 2], "fit.target_snr": [3, None]}


def swept(output="out.zarr"):
    return written({**workflow(save(signals(8), "in.zarr"), output), "sweep": SWEEP}, "w.yaml")


@pytest.mark.parametrize("output", ["out.zarr", "out.nc"])
def test_a_sweep_gives_a_labelled_result_for_each_combination_and_a_table(output):
    tree = chirpflow.run(swept(output), progress=False)
    rows = list(csv.DictReader(Path("out.sweep/sweep.csv").read_text().splitlines()))
    assert len(rows) == len(tree.children) == 4
    for row in rows:
        result = load(Path("out.sweep", row["result"]))
        values = {key: json.loads(row[key]) for key in SWEEP}
        assert json.loads(result.chirpflow_sweep) == values
        expected = chirpflow.fit(signals(8), **{**FIT, **{key[4:]: value for key, value in values.items()}})
        assert_same_bits(result, expected)
        assert_same_bits(tree[Path(row["result"]).stem].to_dataset().load(), expected)
        assert int(row["chirps"]) == expected.n_chirps.sum()
        assert float(row["median_snr_db"]) == pytest.approx(float(expected.fit_snr.median()), abs=0.011)
        assert float(row["cpu_seconds"]) > 0
    tree.close()


def test_a_killed_sweep_resumes_as_a_whole_and_can_be_extended():
    path = swept()
    first = "out.sweep/fit.max_chirps=1,fit.target_snr=3.0.zarr"
    cli(
        "run",
        path,
        status=-signal.SIGKILL,
        before=partial(faults.kill_at, "max_chirps=2,fit.target_snr=3.0.zarr/fit_snr/c/1"),
    )
    done = records(first)
    assert len(done) == 2
    assert [each["complete"] for each in json.loads(cli("status", path, "--json").out)] == [
        True,
        True,
        False,
        False,
    ]
    for target in (path, "out.sweep", "out.zarr"):
        cli("verify", target, status=1)
    assert "median_snr_db" in cli("run", path).out
    assert cli("verify", "out.zarr").out.count("intact") == 4
    assert "Already complete" in cli("run", path).out
    cli("run", path, "--set", "sweep.fit.max_chirps=[1, 2, 3]")
    assert len(Path("out.sweep/sweep.csv").read_text().splitlines()) == 7
    assert records(first) == done
    assert "fit.effort" in cli("run", path, "--set", "fit.effort=thorough", status=2).err
    cli("run", path, "--set", "fit.effort=thorough", "--overwrite")


def test_a_sweep_runs_as_a_job_array():
    path = swept()
    cli("prepare", path)
    cli("run", path, "--task", "0/2")
    cli("finalize", path, status=1)
    cli("run", path, "--task", "1/2")
    cli("finalize", path)
    cli("verify", path)
    assert len(Path("out.sweep/sweep.csv").read_text().splitlines()) == 5


def test_a_file_that_only_has_the_tables_name_is_kept():
    Path("out.sweep").mkdir()
    Path("out.sweep/sweep.csv").write_text("mine")
    cli("run", swept(), "--overwrite", status=2)
    assert [path.read_text() for path in Path("out.sweep").iterdir()] == ["mine"]
