"""Nothing is lost, and nothing is mixed."""

import json
import os
import random
import shutil
import signal
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import chirpflow
from chirpflow.engine import changes
from tests.engine import faults
from tests.engine.running import (
    FIT,
    Command,
    assert_same_bits,
    cli,
    held,
    load,
    records,
    run,
    save,
    signals,
    snapshot,
    workflow,
    written,
)


def half_done(output="out.zarr"):
    path = written(workflow(save(signals(), "in.zarr"), output), "w.yaml")
    cli("run", path, "--task", "0/2")
    assert set(records(output)) == {0, 1, 2}
    return path


@pytest.mark.parametrize("overwrite", [False, True], ids=["new", "overwriting"])
@pytest.mark.parametrize("output", ["out.zarr", "out.nc", "in.zarr", "in3.zarr"])
def test_a_run_killed_at_a_random_moment_does_the_rest_and_gives_the_same_bits(
    output, overwrite, expected, tmp_path
):
    """Five kills a case: two while the store is made, one among the partitions, two while finalizing."""
    source = "in3.zarr" if output == "in3.zarr" else "in.zarr"
    clean, place = tmp_path / "clean", tmp_path / "place"
    save(signals(), place / source, zarr_format=3 if source == "in3.zarr" else 2)
    document = workflow(place / source, place / output, partition_size=8, workers=1)
    if overwrite:
        run({**document, "steps": ["detrend", {"fit": {**FIT, "max_chirps": 2}}]})
    command = ["run", written(document, "w.yaml"), *["--overwrite"] * overwrite]
    shutil.copytree(place, clean)
    cli(*command, before=partial(faults.list_changes, place, "changes"))
    files = len(list(place.rglob("*")))
    changes = Path("changes").read_text().splitlines()
    made = next(number for number, path in enumerate(changes) if path.endswith("/built"))
    fitted = max(number for number, path in enumerate(changes) if "/done/" in path and path.endswith(".json"))
    rng = random.Random(f"{output}{overwrite}")
    moments = [
        *rng.sample(range(made), 2),
        rng.randrange(made, fitted),
        *rng.sample(range(fitted, len(changes)), 2),
    ]

    for moment in moments:
        shutil.rmtree(place)
        shutil.copytree(clean, place)
        cli(*command, status=-signal.SIGKILL, before=partial(faults.kill_at_change, place, moment))
        done = records(place / output)
        try:
            result = run(document)
        except chirpflow.WorkflowError:  # killed before it had touched the old result, which must be whole
            assert overwrite
            assert moment < made
            cli("verify", place / output)
            result, done = run(document, overwrite=True), {}
        assert_same_bits(result, expected)
        assert "trend" not in result
        xr.testing.assert_identical(chirpflow.open_signals(place / source).signal.load(), signals().signal)
        if output != "out.nc" and moment > made:
            assert done.items() <= records(place / output).items()
        cli("verify", place / output)
        assert len(list(place.rglob("*"))) == files, (changes[moment], sorted(snapshot(place)))


def test_a_kill_while_the_manifest_is_written_leaves_no_stray_file():
    path = written(workflow(save(signals(), "in.zarr"), "out.zarr"), "w.yaml")
    cli("run", path, status=-signal.SIGKILL, before=partial(faults.kill_at, "manifest.json"))
    assert list(Path("out.zarr").rglob("*.partial"))
    cli("run", path)
    assert not list(Path("out.zarr").rglob("*.partial"))


@pytest.mark.parametrize("output", ["out.zarr", "in.zarr"])
def test_a_kill_while_an_old_variable_is_removed_leaves_no_empty_folder(output):
    document = workflow(save(signals(4), "in.zarr"), output)
    run({**document, "steps": ["detrend", {"fit": FIT}]})
    path = written(document, "w.yaml")
    cli("run", path, "--overwrite", status=-signal.SIGKILL, before=partial(faults.kill_at, "/trend"))
    assert not list(Path(output, "trend").iterdir())
    run(document)
    assert not Path(output, "trend").exists()


def test_the_empty_folder_that_a_kill_leaves_beside_a_netcdf_file_is_removed():
    document = workflow(save(signals(4), "in.zarr"), "out.nc")
    run(document)
    Path("out.nc.partial").mkdir()
    run(document)
    assert not Path("out.nc.partial").exists()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_stops_the_run_at_once_and_keeps_what_is_done(number, expected):
    path = written(workflow(save(signals(), "in.zarr"), "out.zarr"), "w.yaml")
    command = held("run", path)
    os.kill(command.process.pid, number)
    ended = command.wait()
    if number != signal.SIGKILL:
        assert ended.status == 1
        assert "run again to resume" in ended.err
    done = records("out.zarr")
    assert set(done) == {0, 1, 2}
    ended = cli("run", path, "--set", "execution.partition_size=5")
    assert "3 of 6 partitions done" in ended.err
    assert done.items() <= records("out.zarr").items()
    assert_same_bits(load("out.zarr"), expected)


def test_a_half_done_store_opens_and_says_how_far_it_is(expected):
    half_done()
    result = load("out.zarr")
    assert_same_bits(result.isel(trace=slice(12)), expected.isel(trace=slice(12)))
    assert (result.fit_status[12:] == 0).all()
    assert result.chirp_alpha[12:].isnull().all()
    assert list(result.trace) == list(expected.trace)
    assert "3 of 6 partitions done, 12 of 24 traces (50%)" in cli("status", "out.zarr").out
    status = json.loads(cli("status", "w.yaml", "--json").out)
    assert (status["complete"], status["traces_done"], status["missing"]) == (False, 12, "3-5")
    assert "3 of 6 partitions missing (3-5)" in cli("verify", "out.zarr", status=1).err
    assert "3 of 6 partitions missing (3-5)" in cli("finalize", "w.yaml", status=1).err


@pytest.mark.parametrize(
    ("output", "limit"), [("out.zarr", 100), ("out.zarr", 5000), ("out.zarr", 30_000), ("out.nc", 60_000)]
)
def test_a_full_disk_is_reported_and_the_run_can_go_on(output, limit):
    data = signals(24, 1024)
    path = written(workflow(save(data, "in.zarr"), output, keep=["signal"]), "w.yaml")
    ended = cli("run", path, status=1, before=partial(faults.limit_file_size, limit))
    assert f"{output} cannot be written" in ended.err
    assert not Path("out.nc").exists()
    cli("run", path)
    assert_same_bits(load(output), chirpflow.fit(data, **FIT))
    cli("verify", output)


@pytest.mark.parametrize("output", ["out.zarr", "out.nc", "in.zarr"])
def test_a_finished_run_says_so_and_touches_nothing(output, tmp_path):
    path = written(workflow(save(signals(), "in.zarr"), output), "w.yaml")
    cli("run", path)
    before = snapshot(tmp_path, times=True)
    assert "Already complete" in cli("run", path, "--set", "execution.scheduler=slurm").out
    cli("prepare", path)
    cli("run", path, "--task", "1/2")
    cli("finalize", path)
    assert snapshot(tmp_path, times=True) == before


def describe(name, **attributes):
    zarr.open_array(f"in.zarr/{name}", mode="r+").update_attributes(attributes)
    zarr.consolidate_metadata("in.zarr")


def edit(name, index, value):
    zarr.open_array(f"in.zarr/{name}", mode="r+")[index] = value


@pytest.mark.parametrize(
    ("change", "arguments", "named"),
    [
        (None, ["--set", "fit.max_chirps=4"], "fit.max_chirps was 3 and is now 4"),
        (None, ["--set", "steps=[detrend, fit]"], "list of steps"),
        (None, ["--set", "output.keep=signal"], "output.keep"),
        (None, ["--set", "input.sample_interval=0.5"], "coordinate time"),
        (partial(shutil.copytree, "in.zarr", "other.zarr"), ["--set", "input.path=other.zarr"], "other.zarr"),
        (partial(edit, "signal", (5, 77), 0.125), [], "values have changed in partition 1 (trace 4 to 7)"),
        (partial(edit, "trace", 23, 7), [], "coordinate trace"),
        (partial(describe, "signal", long_name="pressure"), [], "signal has other dims or attributes"),
        (partial(save, signals(28), "in.zarr", mode="w"), [], "shape"),
    ],
)
def test_a_change_is_named_and_nothing_is_written(change, arguments, named):
    path = half_done()
    before = snapshot("out.zarr").keys(), snapshot("out.zarr/chirp_alpha")
    if change:
        change()
    assert named in cli("run", path, *arguments, status=2).err
    assert (snapshot("out.zarr").keys(), snapshot("out.zarr/chirp_alpha")) == before


def test_another_version_does_not_resume():
    ended = cli("run", half_done(), status=2, before=partial(faults.set_version, "99.0"))
    assert f"version was {chirpflow.__version__} and is now 99.0" in ended.err


@pytest.mark.parametrize("output", ["out.zarr", "out.nc", "in.zarr"])
def test_a_changed_sample_is_noticed_in_an_input_too_large_to_read_again(output, monkeypatch):
    document = workflow(save(signals(), "in.zarr"), output)
    run(document)
    monkeypatch.setattr(changes, "_SAMPLE_BYTES", 0)
    chunk = Path("in.zarr/signal/3.0")
    was = chunk.stat()
    edit("signal", (13, 0), 1.0)
    os.utime(chunk, ns=(was.st_atime_ns, was.st_mtime_ns))
    with pytest.raises(chirpflow.WorkflowError, match="partition 3"):
        run(document)


def test_an_input_that_changes_during_the_run_is_noticed_at_the_end():
    command = held("run", written(workflow(save(signals(), "in.zarr"), "out.zarr"), "w.yaml"))
    edit("signal", (0, 0), 1.0)
    Path("gate").unlink()
    assert "values have changed in partition 0" in command.wait().err
    cli("verify", "out.zarr", status=1)


def test_a_project_can_be_moved_and_resumed(tmp_path, monkeypatch, expected):
    Path("old").mkdir()
    monkeypatch.chdir("old")
    half_done()
    monkeypatch.chdir(tmp_path)
    shutil.move("old", "new")
    for file in Path("new").rglob("*"):  # as some tools that copy do
        if file.is_file() and not file.stat().st_size:
            file.unlink()
    assert "3 of 6 partitions done" in cli("run", "new/w.yaml").err
    assert_same_bits(load("new/out.zarr"), expected)
    cli("verify", "new/out.zarr", "--refit", 2)
    assert str(tmp_path / "new/in.zarr") in cli("workflow", "new/out.zarr").out


@pytest.mark.parametrize(("output", "partition"), [("out.zarr", 0), ("out.nc", 4)])
def test_an_unreadable_chunk_fails_its_partition_only(output, partition, expected):
    path = written(workflow(save(signals(), "in.zarr"), output), "w.yaml")
    chunk = Path(f"in.zarr/signal/{partition}.0")
    good = chunk.read_bytes()
    chunk.write_bytes(b"not a chunk, though long enough to have a header")
    ended = cli("run", path, status=1)
    assert f"partition {partition} (trace {4 * partition} to {4 * partition + 3}): " in ended.err
    assert set(records(output)) == set(range(6)) - {partition}
    chunk.write_bytes(good)
    assert "5 of 6 partitions done" in cli("run", path).err
    assert_same_bits(load(output), expected)


@pytest.mark.parametrize("output", ["out.zarr", "out.nc", "in.zarr"])
def test_runs_started_together_on_one_output_all_succeed(output, expected):
    path = written(workflow(save(signals(), "in.zarr"), output), "w.yaml")
    commands = [Command("run", path, "--set", f"execution.partition_size={size}") for size in (3, 4, 5)]
    ended = [command.wait() for command in commands]
    assert [each.status for each in ended] == [0, 0, 0], ended
    assert_same_bits(load(output), expected)
    cli("verify", output)
    assert not Path("out.nc.partial").exists()


@pytest.mark.parametrize("output", ["out.zarr", "out.nc"])
def test_of_two_workflows_started_together_one_is_refused(output):
    path = written(workflow(save(signals(), "in.zarr"), output), "w.yaml")
    commands = {chirps: Command("run", path, "--set", f"fit.max_chirps={chirps}") for chirps in (1, 2)}
    chirps_by_status = {command.wait().status: chirps for chirps, command in commands.items()}
    assert set(chirps_by_status) == {0, 2}
    assert_same_bits(load(output), chirpflow.fit(signals(), **{**FIT, "max_chirps": chirps_by_status[0]}))


@pytest.mark.parametrize("output", ["out.zarr", "out.nc", "in.zarr"])
def test_a_run_that_is_overwritten_stops_and_adds_nothing(output):
    path = written(workflow(save(signals(), "in.zarr"), output), "w.yaml")
    first = held("run", path)
    cli("run", path, "--overwrite", "--set", "fit.target_snr=3")
    Path("gate").unlink()
    ended = first.wait()
    assert ended.status == 1
    assert "was overwritten" in ended.err
    assert_same_bits(load(output), chirpflow.fit(signals(), **FIT, target_snr=3))
    cli("verify", output)


def test_without_locks_a_stray_write_is_found_when_finalizing(expected):
    path = half_done()
    zarr.open_array("out.zarr/chirp_alpha", mode="r+")[5] = 1.0
    assert "missing (1)" in cli("run", path, status=1, before=faults.mount_without_locks).err
    cli("run", path, before=faults.mount_without_locks)
    assert_same_bits(load("out.zarr"), expected)


@pytest.mark.parametrize("damage", [Path.unlink, lambda chunk: chunk.write_bytes(b"")], ids=["lost", "empty"])
@pytest.mark.parametrize(
    ("output", "chunk"),
    [("out.nc", "out.nc.partial/chirp_alpha/c/1/0"), ("out.zarr", "out.zarr/fit_snr/c/1")],
)
def test_what_a_power_cut_has_damaged_is_redone_and_not_published(output, chunk, damage, expected):
    path = half_done(output)
    damage(Path(chunk))
    with pytest.raises(chirpflow.RunError, match=r"missing \(1\)"):
        run(path)
    assert not Path("out.nc").exists()
    assert_same_bits(run(path), expected)


@pytest.mark.parametrize(("output", "key"), [("out.zarr", "zarr.json"), ("out.nc", "time/c/0")])
def test_a_store_that_has_lost_its_frame_is_not_finalized(output, key):
    path = half_done(output)
    Path("out.nc.partial" if output == "out.nc" else output, key).write_bytes(b"")
    with pytest.raises(chirpflow.RunError, match=r"is damaged: .*--overwrite"):
        run(path)


def test_a_finished_result_that_no_longer_opens_is_reported():
    document = workflow(save(signals(4), "in.zarr"), "out.zarr")
    run(document)
    Path("out.zarr/zarr.json").unlink()
    with pytest.raises(chirpflow.RunError, match=r"cannot be opened.*chirpflow verify"):
        run(document)


@pytest.mark.parametrize("output", ["out.zarr", "out.nc"])
def test_the_stages_of_a_job_array_can_each_be_repeated(output, expected):
    path = written(workflow(save(signals(), "in.zarr"), output, scheduler="slurm"), "w.yaml")
    assert "chirpflow prepare" in cli("finalize", path, status=2).err
    assert "6 partitions, 0 done" in cli("prepare", path).out
    tasks = [Command("run", path, "--task", f"{task}/7") for task in (0, 1, 2, 3, 3, 4, 5, 6)]
    assert [task.wait().status for task in tasks] == [0] * 8
    assert "6 partitions, 6 done" in cli("prepare", path).out
    assert "finalize" in cli("verify", output, status=1).err
    assert cli("finalize", path).out == cli("finalize", path).out
    assert_same_bits(load(output), expected)
    cli("verify", output)


@pytest.mark.parametrize(
    "damage",
    [
        Path.unlink,
        lambda chunk: chunk.write_bytes(chunk.read_bytes()[:-3]),
        lambda chunk: shutil.copy("out.zarr/chirp_omega/c/1/0", chunk),
        lambda chunk: next(Path("out.zarr").glob("_chirpflow/run/*/done/2.json")).write_bytes(b""),
    ],
    ids=["missing", "truncated", "another chunk", "empty record"],
)
def test_verify_finds_a_damaged_partition_and_repair_has_it_redone(damage, expected):
    document = workflow(save(signals(), "in.zarr"), "out.zarr")
    run(document)
    damage(Path("out.zarr/chirp_omega/c/2/0"))
    assert "partition 2 (trace 8 to 11): missing or altered" in cli("verify", "out.zarr", status=1).err
    cli("verify", "out.zarr", "--repair", status=1)
    assert set(records("out.zarr")) == {0, 1, 3, 4, 5}
    assert_same_bits(run(document), expected)
    cli("verify", "out.zarr")


@pytest.mark.parametrize(
    "key", ["time/c/0", "zarr.json", "fit_snr/zarr.json", "_chirpflow/run/manifest.json"]
)
def test_verify_finds_missing_coordinates_and_metadata(key):
    run(workflow(save(signals(), "in.zarr"), "out.zarr"))
    Path("out.zarr", key).unlink()
    assert "is damaged" in cli("verify", "out.zarr", status=1).err


def test_verify_finds_an_altered_value_in_netcdf():
    import netCDF4

    run(workflow(save(signals(), "in.zarr"), "out.nc"))
    with netCDF4.Dataset("out.nc", "a") as file:
        file["chirp_sigma"][9, 0] = np.nextafter(file["chirp_sigma"][9, 0], 0)
    assert "(trace 8 to 11): missing or altered: chirp_sigma" in cli("verify", "out.nc", status=1).err
    os.truncate("out.nc", 5000)
    assert "is damaged" in cli("verify", "out.nc", status=1).err


def test_refitting_compares_with_the_input():
    run(workflow(save(signals(), "in.zarr"), "out.zarr"))
    assert "5 traces refitted" in cli("verify", "out.zarr", "--refit", 5).out
    edit("signal", (23, 60), 1.0)
    cli("verify", "out.zarr")
    assert "trace 23: chirp_alpha" in cli("verify", "out.zarr", "--refit", 5, status=1).err
    shutil.rmtree("in.zarr")
    assert "in.zarr" in cli("verify", "out.zarr", "--refit", 5, status=2).err
