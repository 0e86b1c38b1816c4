"""Runs on archives as people have them: in consecutive files, and with bad ones among them."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import chirpflow
from chirpflow import InputError, RunError, WorkflowError
from chirpflow.engine.audit import status
from tests.engine.running import assert_same_bits, cli, load, records, run, workflow
from tests.io.files import START, mseed, trace
from tests.io.test_faults import damaged_hdf5

STEPS = ["detrend", {"window": {"length": 2, "overlap": 0.8}}, {"fit": {"max_chirps": 1}}, "attributes"]
_t = np.arange(3000) / 250 - 4
RECORD = np.rint(1e4 * np.exp(-50 * _t**2) * np.cos(200 * _t) + np.random.default_rng(0).normal(0, 5, 3000))


def piece(number, values=RECORD):
    mseed(f"days/{number}.ms", trace(values[1000 * number :][:1000], after=4 * number))


def joined(output="out.zarr", steps=STEPS, **options):
    document = workflow("days", output, steps=steps, partition_size=2)
    document["input"] |= {"join": True, **options}
    return document


def interrupted(output="out.zarr"):
    """Leaves the store as a kill would, before its last partition."""
    (ledger,) = Path(output).glob("_chirpflow/run/*/done")
    (ledger / f"{max(records(output))}.json").unlink()
    (ledger.parent / "summary.json").unlink()


@pytest.fixture
def days():
    Path("days").mkdir()
    for number in range(3):
        piece(number)


@pytest.fixture
def chunks():
    Path("days").mkdir()
    damaged_hdf5(Path("days/a.h5"), chunks=[])
    damaged_hdf5(Path("days/b.h5"))


def test_an_event_on_a_border_is_found_once_with_the_bits_of_one_file(days):
    flags = "--join --detrend 1 --window 2s --overlap 800ms --max-chirps 1"
    cli("fit", "days", "out.zarr", *flags.split())
    result = load("out.zarr")
    assert_same_bits(result, run(workflow(mseed("whole.ms", trace(RECORD)), "whole.zarr", steps=STEPS)))
    strong = (result.chirp_owned & (result.chirp_amplitude > 100)).values
    assert (result.chirp_time.values[strong] - START) / np.timedelta64(1, "s") == pytest.approx([4], abs=1e-3)
    assert result.chirp_amplitude.values[strong] == pytest.approx([1e4], rel=0.01)
    chirpflow.write_reconstruction("out.zarr", "rest.nc", residual=True)
    assert abs(load("rest.nc").signal).max() < 100


def test_a_joined_run_resumes_and_notices_a_change_in_any_of_its_files(days):
    document = joined(steps=STEPS[1:])
    whole = run(document)
    interrupted()
    before = records("out.zarr")
    Path("days/slurm-1.out").write_text("Bring boots.")
    assert_same_bits(result := run(document), whole)
    assert before.items() <= records("out.zarr").items()
    assert result.input_faults.startswith("slurm-1.out: ")
    with pytest.raises(WorkflowError, match=r"input\.join was True and is now False"):
        run(joined(steps=STEPS[1:], join=False))
    piece(1, -RECORD)
    with pytest.raises(WorkflowError, match="values have changed in partition 1"):
        run(document)
    Path("days/1.ms").unlink()
    with pytest.raises(WorkflowError, match="the input's shape was"):
        run(document)


@pytest.mark.parametrize("output", ["out.zarr", "out.nc"])
def test_bad_files_are_named_wherever_the_run_is_looked_at(days, output):
    Path("days/1.ms").write_bytes(b"")
    Path("days/2.ms").write_bytes(Path("days/2.ms").read_bytes()[:-100])
    ended = cli("fit", "days", output, "--join", "--window", 2, "--max-chirps", 1)
    chirpflow.report(output, "page.html")
    page = Path("page.html").read_text()
    for text in (ended.err, ended.out, status(output, as_json=False), load(output).input_faults, page):
        assert "1.ms: the file is empty. It is skipped." in text
        assert re.search(r"2\.ms: .*record at byte.* What is sound is used\.", text)
    assert page.count("the file is empty") == 1
    assert list(json.loads(status(output, as_json=True))["faults"]) == ["1.ms", "2.ms"]
    piece(1)
    refused = cli("fit", "days", output, "--join", "--window", 2, "--max-chirps", 1, status=2)
    assert "1.ms: it has been mended or removed" in refused.err


def test_strict_stops_before_anything_is_written(days):
    Path("days/2.ms").write_bytes(Path("days/2.ms").read_bytes()[:-100])
    assert "--strict is set, and 1 file could not" in cli("fit", "days", "out.zarr", "--strict", status=2).err
    assert "set --no-strict" in cli("fit", "days/2.ms", "out.zarr", status=2).err
    assert not Path("out.zarr").exists()


def test_damage_that_a_worker_meets_is_recorded_and_is_redone_once_it_is_mended(chunks, caplog):
    document = workflow("days", "out.zarr", partition_size=2)
    with pytest.raises(RunError, match=r"1 of 6 partitions failed(?s:.*)b\.h5"):
        run(document, overrides=["input.strict=true"])
    result = run(document)
    assert np.flatnonzero(result.fit_status == 5).tolist() == [8, 9]
    interrupted()
    for text in (result.input_faults, result.input_notes, status("out.zarr", as_json=False)):
        assert re.search(r"b\.h5: .*may be damaged.*What cannot be read is NaN", text)
    run(document)
    with pytest.raises(InputError, match=r"b\.h5: .*may be damaged"):
        run(document, overrides=["input.strict=true"])
    damaged_hdf5(Path("days/b.h5"), chunks=[])
    with caplog.at_level("INFO"):
        result = run(document)
    assert "Resuming, 5 of 6 partitions done" in caplog.text
    assert_same_bits(result, run(workflow("days", "clean.zarr")))
    assert not result.input_faults
    assert "b.h5" not in status("out.zarr", as_json=False)


def test_damage_in_a_record_that_is_conditioned_whole_is_recorded(chunks):
    steps = ["detrend", {"window": {"length": 150}}, {"fit": {"max_chirps": 1, "effort": "fast"}}]
    result = run(workflow("days", "out.zarr", steps=steps, partition_size=2))
    assert np.argwhere(result.fit_status.values == 5).tolist() == [[8, 2], [9, 2]]
    assert result.input_faults.startswith("b.h5: ")
    damaged_hdf5(Path("days/b.h5"), chunks=[])  # which changes the trend, and so the windows that were sound
    with pytest.raises(WorkflowError, match=r"values have changed .* the mending of b\.h5"):
        run(workflow("days", "out.zarr", steps=steps, partition_size=2))
