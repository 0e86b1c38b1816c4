"""Large partitions, which make few files, are worked and saved a piece at a time."""

import json
import signal
from functools import partial
from pathlib import Path

import pytest
import xarray as xr
import zarr

import chirpflow
from chirpflow.config.plan import load_plan
from chirpflow.engine import audit, partitions
from chirpflow.engine.job import Job
from chirpflow.engine.run import prepare, runs_of
from tests.engine import faults
from tests.engine.running import (
    FIT,
    Command,
    assert_same_bits,
    cli,
    run,
    save,
    signals,
    workflow,
    written,
)
from tests.engine.test_run import cube


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(partitions, "MOST_TRACES", 4)


@pytest.mark.parametrize("output", ["out.zarr", "out.nc", "in.zarr"])
@pytest.mark.parametrize("size", [16, None])
def test_pieces_change_neither_the_result_nor_the_fingerprint(output, size, monkeypatch):
    monkeypatch.setattr(partitions, "MOST_FILES", 40)
    monkeypatch.setattr("chirpflow.engine.source._SMALL_COORDINATE", 2)
    save(cube(), "in.zarr", (2, 2, -1))
    small = run(workflow("in.zarr", "small.zarr", partition_size=4))
    large = run(workflow("in.zarr", output, partition_size=size))
    assert_same_bits(large, small)
    assert (large.name == cube().name).all()
    assert large.chirpflow_input == small.chirpflow_input
    assert json.loads(audit.status(output, as_json=True))["partitions"] <= 4
    assert "same bits" in audit.verify(output, refit=5, repair=False)
    assert not list(Path(output).rglob("pieces"))
    run(workflow("in.zarr", output))  # and the input is recognised


def killed_in_the_third_piece():
    path = written(workflow(save(signals(), "in.zarr"), "out.zarr", partition_size=24, workers=1), "w.yaml")
    plan = load_plan(path)
    prepare(plan, runs_of(plan))
    assert Command("run", path, before=partial(faults.kill_at, "/2.npz")).wait().status == -signal.SIGKILL
    return path


def resumed(path, monkeypatch):
    """The result, and the first trace of each piece that had to be worked."""
    worked, compute = [], Job.compute
    monkeypatch.setattr(
        Job, "compute", lambda *given: worked.append(given[-1]["trace"].start) or compute(*given)
    )
    return run(path), worked


def test_a_kill_loses_one_piece(expected, monkeypatch):
    result, worked = resumed(killed_in_the_third_piece(), monkeypatch)
    assert worked == [8, 12, 16, 20]
    assert_same_bits(result, expected)
    assert not list(Path("out.zarr").rglob("*.npz*"))


def test_a_saved_piece_is_not_used_if_it_is_damaged_or_its_input_has_changed(monkeypatch):
    path, data = killed_in_the_third_piece(), signals()
    (saved,) = Path("out.zarr").rglob("0.npz")
    damaged = bytearray(saved.read_bytes())
    damaged[damaged.index(b"<f8") + 120] ^= 1
    saved.write_bytes(damaged)
    zarr.open_array("in.zarr/signal", mode="r+")[5, 64] = data.signal[5, 64] = 7
    result, worked = resumed(path, monkeypatch)
    assert worked == [0, 4, 8, 12, 16, 20]
    assert_same_bits(result, chirpflow.fit(data, **FIT))


@pytest.fixture
def sharded(monkeypatch):
    monkeypatch.setattr(partitions, "MOST_FILES", 25)
    return workflow(save(signals(), "in.zarr", (1, -1)), "out.zarr", partition_size=None)


def test_partitions_grow_until_the_files_are_few_enough(sharded, expected):
    chirpflow.run(sharded, progress=False).to_zarr("copy.zarr", consolidated=False)
    assert_same_bits(xr.open_zarr("copy.zarr", consolidated=False), expected)
    array = zarr.open_array("out.zarr/chirp_alpha")
    assert (array.shards, array.chunks) == ((12, 3), (4, 3))
    assert len(list(Path("out.zarr").glob("*/c.*"))) == 2 * 10


def test_a_damaged_shard_is_repaired(sharded, expected):
    run(sharded)
    Path("out.zarr/chirp_alpha/c.1.0").write_bytes(b"no shard" * 20)
    assert "partition 1" in cli("verify", "out.zarr", "--repair", status=1).err
    assert_same_bits(run(sharded), expected)


def test_a_partition_size_that_was_asked_for_is_that_of_the_chunks():
    run(workflow(save(signals(), "in.zarr"), "out.zarr", partition_size=15))
    array = zarr.open_array("out.zarr/chirp_alpha")
    assert (array.shards, array.chunks) == (None, (15, 3))
