"""What a run may write over, and adding the results to the input's own store."""

import json
import shutil
import signal
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import chirpflow
from tests.engine import faults
from tests.engine.running import (
    FIT,
    assert_same_bits,
    cli,
    load,
    run,
    save,
    signals,
    snapshot,
    workflow,
    written,
)


def assert_refused(document, cause, error=chirpflow.WorkflowError):
    before = snapshot(Path.cwd())
    with pytest.raises(error, match=cause):
        run(document, overwrite=True)
    assert snapshot(Path.cwd()) == before


@pytest.mark.parametrize("output", ["out.zarr", "out.nc"])
def test_overwrite_replaces_a_result_and_leaves_nothing_of_it(output):
    save(signals(), "in.zarr")
    run(workflow("in.zarr", output, steps=["detrend", {"fit": FIT}], keep=["signal"], partition_size=6))
    result = run(workflow("in.zarr", output, steps=[{"fit": {**FIT, "max_chirps": 2}}]), overwrite=True)
    xr.testing.assert_equal(result, chirpflow.fit(signals(), **{**FIT, "max_chirps": 2}).drop_vars("signal"))
    assert not Path(output, "trend").exists()


def test_what_is_not_a_result_is_never_overwritten():
    save(signals(), "data/in.zarr")
    save(signals(), "other.zarr")
    signals().to_netcdf("other.nc")
    Path("folder.zarr").mkdir()
    Path("folder.nc").mkdir()
    Path("staged.nc.partial").mkdir()
    for name in ("folder.zarr/notes", "folder.nc/notes", "staged.nc.partial/notes", "text.zarr", "text.nc"):
        Path(name).write_text("mine")
    for output in ("other.zarr", "other.nc", "folder.zarr", "folder.nc", "staged.nc", "text.zarr", "text.nc"):
        assert_refused(workflow("data/in.zarr", output), "is not a chirpflow result")
    assert_refused(workflow("data/in.zarr", "text.nc/out.zarr"), "not a folder")
    assert_refused(workflow("data/in.zarr", "out.csv"), "must end in .zarr or .nc")


def test_the_input_is_safe_however_its_path_is_spelt():
    save(signals(), "data.zarr/in.zarr")
    signals().to_netcdf("in.nc")
    Path("link.zarr").symlink_to("data.zarr")
    Path("link.nc").symlink_to("in.nc")
    Path("hard.nc").hardlink_to("in.nc")
    for output in ("data.zarr", "link.zarr", ".", f"file://{Path.cwd()}/data.zarr/"):
        assert_refused(workflow("data.zarr/in.zarr", output), "holds the input")
    assert_refused(workflow("data.zarr/in.zarr", "link.zarr/in.zarr/out.zarr"), "is inside the input")
    for output in ("in.nc", "link.nc", "hard.nc", "data.zarr/../in.nc"):
        assert_refused(workflow("in.nc", output), "is the input")


@pytest.mark.parametrize("output", ["out.zarr", "out.nc"])
def test_a_result_that_is_the_input_is_not_overwritten(output):
    run(workflow(save(signals(4), "in.zarr"), output, keep=["signal"]))
    assert_refused(workflow(output, output), "the input")


def test_a_recording_with_chirps_added_is_not_overwritten_by_another_input():
    run(workflow(save(signals(4), "in.zarr"), "in.zarr"))
    assert_refused(workflow(save(signals(4), "other.zarr"), "in.zarr"), "holds a recording")


@pytest.mark.parametrize("output", ["out.zarr", "out.nc"])
def test_a_result_that_the_user_has_added_to_is_not_overwritten(output):
    document = workflow(save(signals(4), "in.zarr"), output)
    run(document)
    if output == "out.nc":
        xr.Dataset({"picks": ("trace", np.arange(4))}).to_netcdf(output, mode="a")
    else:
        zarr.create_array(f"{output}/picks", data=np.arange(4), dimension_names=["trace"])
    assert_refused(document, "holds picks")


@pytest.mark.parametrize("output", ["out.zarr", "out.nc"])
def test_a_bad_workflow_or_input_does_not_cost_the_old_result(output):
    run(workflow(save(signals(8), "in.zarr"), output))
    assert_refused(workflow("missing.zarr", output), "missing.zarr", chirpflow.InputError)
    assert_refused(workflow("in.zarr", output, steps=[{"fit": {"max_chirp": 1}}]), "max_chirps")
    steps = [{"spectrum": {"band": [1e6, 2e6]}}, "fit"]
    assert_refused(workflow("in.zarr", output, steps=steps), "band", chirpflow.ChirpflowError)
    for chunk in Path("in.zarr/signal").glob("?.0"):
        chunk.write_bytes(b"not a chunk, though long enough to have a header")
    assert_refused(workflow("in.zarr", output), "cannot be read", chirpflow.InputError)


def test_a_name_that_the_output_cannot_hold_is_refused_before_the_work():
    signals(4).assign_coords({"a\\b": 1}).to_netcdf("in.nc")
    assert_refused(workflow("in.nc", "out.zarr"), "cannot hold a coordinate", chirpflow.InputError)
    save(signals(4).assign_coords({"#shot": 1}), "in.zarr")
    assert_refused(workflow("in.zarr", "out.nc"), "cannot hold a coordinate", chirpflow.InputError)


def test_a_link_to_a_result_stays_a_link():
    Path("scratch").mkdir()
    Path("out.zarr").symlink_to("scratch")
    document = workflow(save(signals(4), "in.zarr"), "out.zarr")
    run(document)
    run(document, overwrite=True)
    assert Path("out.zarr").is_symlink()
    cli("verify", "scratch")


def recording(zarr_format, consolidated):
    data = signals().assign(picks=("trace", np.arange(24)))
    data.attrs["history"] = "recorded"
    save(data, "in.zarr", zarr_format=zarr_format, consolidated=False)
    if consolidated:
        with pytest.warns(UserWarning, match="Consolidated") if zarr_format == 3 else np.errstate():
            zarr.consolidate_metadata("in.zarr")
    return data


@pytest.mark.parametrize("consolidated", [True, False])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_in_place_the_recording_stays_as_it_was(zarr_format, consolidated):
    data = recording(zarr_format, consolidated)
    before = {name: digest for name, digest in snapshot("in.zarr").items() if "/" in name}

    def opened():
        assert before.items() <= snapshot("in.zarr").items()
        listed = xr.open_zarr("in.zarr", consolidated=False).load()
        xr.testing.assert_identical(listed, xr.open_zarr("in.zarr", consolidated=consolidated).load())
        for name in data.variables:
            xr.testing.assert_identical(listed[name], data[name])
        assert {k: v for k, v in listed.attrs.items() if not k.startswith("chirpflow_")} == data.attrs
        return listed

    Path("link.zarr").symlink_to("in.zarr")
    path = written(
        workflow("in.zarr", "link.zarr", steps=["detrend", {"fit": FIT}], keep=["signal"], workers=1),
        "w.yaml",
    )
    cli("run", path, status=-signal.SIGKILL, before=partial(faults.kill_at, "done/2.json"))
    assert list(opened().fit_status.values > 0) == [True] * 12 + [False] * 12
    assert "is ignored" in cli("run", path).err
    expected = chirpflow.fit(chirpflow.detrend(data), **FIT)
    assert_same_bits(opened(), expected)
    np.testing.assert_array_equal(chirpflow.reconstruct(opened()), chirpflow.reconstruct(expected))

    run(workflow("in.zarr", "in.zarr", steps=[{"fit": {**FIT, "max_chirps": 2}}]), overwrite=True)
    assert_same_bits(opened(), chirpflow.fit(data, **{**FIT, "max_chirps": 2}))
    assert "trend" not in opened()
    assert opened().chirpflow_format == 1
    xr.open_datatree("in.zarr", consolidated=False)
    cli("verify", "in.zarr", "--refit", 1)


def test_in_place_the_stored_trend_is_not_taken_for_one_that_the_signal_has_lost():
    data = signals(4)
    data.signal.values += 5
    result = run(workflow(save(data, "in.zarr"), "in.zarr", steps=["detrend", {"fit": FIT}]))
    np.testing.assert_allclose(chirpflow.detrend(result).trend[:, 0], data.signal.mean("time"))
    assert "record_trend" not in chirpflow.window(result, length=0.5)


def test_in_place_the_store_keeps_its_own_names():
    data = signals().rename(signal="echo").rename(time="range").rename(trace="time")
    data.to_zarr("in.zarr", zarr_format=2)
    document = {**workflow("in.zarr", "in.zarr"), "input": {"path": "in.zarr", "dim": "range"}}
    run(document)
    assert run(document).chirp_alpha.dims == ("time", "chirp")
    xr.testing.assert_identical(load("in.zarr").echo, data.echo)


@pytest.mark.parametrize(
    ("theirs", "cause"),
    [
        ({"n_chirps": ("trace", np.arange(24))}, "already has n_chirps"),
        ({"rank": ("chirp", [1, 2])}, "2 along `chirp`"),
    ],
)
def test_in_place_a_clash_with_the_users_variables_is_refused(theirs, cause):
    assert_refused(workflow(save(signals().assign(theirs), "in.zarr"), "in.zarr"), cause)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_in_place_a_store_that_xarray_cannot_open_is_refused(zarr_format):
    zarr.open_group("in.zarr", zarr_format=zarr_format).create_array("raw", data=signals(4).signal.values)
    assert_refused(workflow("in.zarr", "in.zarr"), "raw, whose dims have no names")


def test_ingest_copies_a_recording_that_can_then_be_fitted_in_place():
    signals().to_netcdf("in.nc")
    cli("ingest", "in.nc", "copy.zarr", "--set", "execution.partition_size=10")
    xr.testing.assert_equal(load("copy.zarr"), signals())
    assert "chirpflow_format" not in load("copy.zarr").attrs
    assert "Already complete" in cli("ingest", "in.nc", "copy.zarr").out
    cli("verify", "copy.zarr", "--refit", 2)
    cli("ingest", "copy.zarr", "copy.zarr", "--overwrite", status=2)
    assert_refused(workflow("in.nc", "copy.zarr"), "is not a chirpflow result")

    assert_same_bits(run(workflow("copy.zarr", "copy.zarr")), chirpflow.fit(signals(), **FIT))
    assert "chirp_alpha" in cli("ingest", "in.nc", "copy.zarr", "--overwrite", status=2).err


def test_a_store_of_a_later_format_or_with_a_damaged_manifest_is_left_alone():
    document = workflow(save(signals(4), "in.zarr"), "out.zarr")
    run(document)
    manifest = Path("out.zarr/_chirpflow/run/manifest.json")
    recorded = json.loads(manifest.read_text())
    manifest.write_text(json.dumps({**recorded, "format": 2}))
    assert_refused(document, "has format 2", chirpflow.InputError)
    for damage in ({"whole": {"../in.zarr": ""}}, {"input": {}}, {"versions": {}}, {"workflow": {}}):
        manifest.write_text(json.dumps(recorded | damage))
        assert_refused(document, "damaged", chirpflow.InputError)
    shutil.rmtree("out.zarr/_chirpflow")
    assert_refused(document, "is not a chirpflow result")


def test_a_netcdf_file_may_be_read_while_the_user_holds_it_open():
    signals(2).assign_coords(name=("trace", ["a", "b"])).to_netcdf("in.nc")
    with xr.open_dataset("in.nc") as held:
        for _ in range(3):
            assert chirpflow.open_signals("in.nc").name.values.tolist() == ["a", "b"]
        assert held.name.values.tolist() == ["a", "b"]
