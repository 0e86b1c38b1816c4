"""Long records and ragged archives in a run."""

import shutil
from functools import partial

import numpy as np
import pytest
import xarray as xr
import zarr

import chirpflow as cf
from chirpflow.config.plan import load_plan
from chirpflow.engine import audit
from chirpflow.engine.run import ingest
from chirpflow.errors import InputError, WorkflowError
from chirpflow.kernels.conditioning import trend
from tests.engine import faults
from tests.engine.running import (
    assert_same_bits,
    cli,
    load,
    records,
    run,
    save,
    snapshot,
    workflow,
    written,
)
from tests.steps.records import FAST, START, archive, event, record

WINDOW = {"window": {"length": 2, "overlap": 0.5}}
FIT = [{"fit": FAST}, "attributes"]
STEPS = ["detrend", {"bandpass": {"low": 2, "high": 25}}, WINDOW, {"detrend": {"degree": 0}}, *FIT]
WHOLE = ["detrend", {"spectrum": {"band": [1, 28]}}, {"extrema": {"count": 4}}, *FIT]
LONG = 2**20 + 70_001


def in_python(source, steps):
    plan = load_plan(workflow(source, "unused.zarr", steps=steps))
    return plan.apply(cf.open_signals(source)).drop_vars("spectrum", errors="ignore").compute()


def copy(source, store):
    ingest(load_plan(workflow(source, store)))
    return store


@pytest.fixture
def short(tmp_path):
    ds = record(dated=True)
    ds.signal[600:620] = np.nan
    return save(ds, tmp_path / "in.zarr", (170,))


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    t = np.arange(LONG) / 100
    values = (event(t, 2621.44) + 1e-3 * np.sin(70 * t) + 1e-4 * t).astype("f4")
    time = START + np.arange(LONG) * np.timedelta64(10, "ms")
    ds = xr.Dataset({"signal": ("time", values)}, {"time": time})
    return save(ds, tmp_path_factory.mktemp("long") / "in.zarr", (300_000,))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "data").mkdir()
    for row, trace in enumerate(archive(((700, 0.01), (130, 0.01), (555, 0.0125), (700, 0.01)))[1]):
        trace.to_netcdf(tmp_path / f"data/{row}.nc")
    return tmp_path / "data"


@pytest.mark.parametrize(("name", "size"), [("out.zarr", 4), ("out.nc", 3), ("in.zarr", 2)])
def test_windows_have_the_bits_that_python_gives(short, name, size):
    expected, output = in_python(short, STEPS), short.with_name(name)
    result = run(
        workflow(short, output, steps=STEPS, keep=["signal"] * (output != short), partition_size=size)
    )
    assert_same_bits(result, expected)
    np.testing.assert_array_equal(result.time_origin, expected.time_origin)
    assert (result.fit_status == 5).sum() == 2
    xr.testing.assert_identical(
        cf.reconstruct(load(output), trend=True), cf.reconstruct(expected, trend=True)
    )
    if output != short:
        np.testing.assert_array_equal(result.signal, expected.signal)
    assert "7 windows refitted, with the same bits" in audit.verify(str(output), refit=99, repair=False)


def test_a_stored_axis_that_xarray_decodes_still_places_the_windows(tmp_path):
    ds = record()
    ds["time"] = ("time", ds.time.values, {"units": "seconds since 2020-01-01"})
    out = cf.fit(cf.window(ds, length=2, overlap=1), **FAST).drop_vars("signal")
    out.to_netcdf(tmp_path / "a.nc")
    joined = cf.reconstruct(load(tmp_path / "a.nc"))
    assert joined.time.values[-1] == np.datetime64("2020-01-01T00:00:10.29")
    np.testing.assert_array_equal(joined, cf.reconstruct(out))


def test_a_label_of_the_users_may_begin_with_window():
    ds = record().expand_dims(trace=[5, 6]).assign_coords(window_trace=("trace", [7, 8]))
    result = run(workflow(save(ds, "in.zarr"), "out.zarr", steps=[WINDOW, *FIT], partition_size=None))
    joined = cf.reconstruct(result)
    assert (joined.trace.values.tolist(), joined.window_trace.values.tolist()) == ([5, 6], [7, 8])


def test_a_killed_run_resumes_and_a_changed_record_is_refused(short, tmp_path):
    document = workflow(short, tmp_path / "out.zarr", steps=STEPS, partition_size=2, workers=1)
    path = written(document, tmp_path / "w.yaml")
    assert "Windows:         7 of 200 samples" in cli("run", path, "--dry-run").out
    cli("run", path, before=partial(faults.kill_at, "done/2.json"), status=-9)
    before = records(tmp_path / "out.zarr")
    assert sorted(before) == [0, 1]
    with pytest.raises(WorkflowError, match=r"window\.length was 2\.0 and is now 3\.0\n[^\n]*$"):
        run(document, overrides=["window.length=3"])

    # The last sample is in no finished window, but the trend that they lost depends on it.
    samples = zarr.open_array(short / "signal", mode="r+")
    last, samples[-1] = samples[-1], 5.0
    with pytest.raises(WorkflowError, match="values have changed"):
        run(document)
    samples[-1] = last
    assert_same_bits(run(document), in_python(short, STEPS))


def test_window_options_are_swept(short, tmp_path):
    document = workflow(short, tmp_path / "out.zarr", steps=[WINDOW, *FIT])
    tree = run({**document, "sweep": {"window.length": [2, 4], "fit.max_chirps": [1, 2]}})
    assert [dict(child.chirp_alpha.sizes) for child in tree.children.values()] == [
        {"window": windows, "chirp": chirps} for windows in (7, 3) for chirps in (1, 2)
    ]


def test_array_tasks_and_processes_share_an_archives_windows(folder, tmp_path):
    path = written(workflow(folder, tmp_path / "out.zarr", steps=STEPS), tmp_path / "w.yaml")
    cli("run", path, "--task", "0/2")
    cli(
        "run", path, "--task", "1/2", "--set", "execution.scheduler=processes", "--set", "execution.workers=1"
    )
    assert "16 windows" in cli("finalize", path).out
    assert_same_bits(load(tmp_path / "out.zarr"), in_python(folder, STEPS))


def test_a_long_record_is_surveyed_once_and_its_axis_is_not_stored(long, tmp_path, monkeypatch):
    steps = ["detrend", {"bandpass": {"low": 2, "high": 25}}, {"window": {"length": 60, "overlap": 2}}]
    steps += [{"fit": {"max_chirps": 1, "effort": "fast"}}, "attributes"]
    expected, surveys, operation = in_python(long, steps), [], trend.Detrend
    survey = operation.survey
    monkeypatch.setattr(operation, "survey", lambda *given: surveys.append(1) or survey(*given))
    path = written(workflow(long, tmp_path / "out.zarr", steps=steps, partition_size=50), tmp_path / "w.yaml")
    result = run(path)
    assert len(surveys) == 1
    assert_same_bits(result, expected)
    assert max(result.sizes.values()) == 6000
    best = result.chirp_time.values.flat[
        result.chirp_amplitude.where(result.chirp_owned).argmax(...)["window"]
    ]
    assert abs(best - START - np.timedelta64(2_621_440, "ms")) < np.timedelta64(5, "ms")


def test_a_long_record_is_refused_whole_and_leaves_nothing(long, tmp_path):
    with pytest.raises(InputError, match=r"in\.zarr: a trace of 1,118,577 samples.*`window"):
        run(workflow(long, tmp_path / "out.zarr"))
    assert not list(tmp_path.iterdir())


def test_a_long_record_is_ingested_and_conditioned_in_partitions_along_time(long, tmp_path):
    store = copy(long, tmp_path / "copy.zarr")
    assert len(records(store)) == 2
    xr.testing.assert_equal(load(store), load(long))
    assert "same bits" in audit.verify(str(store), refit=2, repair=False)
    steps = ["detrend", {"bandpass": {"low": 2, "high": 25}}]
    result = run(workflow(store, tmp_path / "out.nc", steps=steps, keep=["signal"]))
    xr.testing.assert_equal(result, in_python(long, steps))


@pytest.mark.parametrize("steps", [WHOLE, STEPS])
@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_an_archive_is_processed_whole_beside_its_files(folder, steps, name):
    expected, files = in_python(folder, steps), snapshot(folder, times=True)
    document = workflow(folder, folder / name, steps=steps, keep=["signal"], partition_size=3)
    result = run(document)
    assert_same_bits(result, expected)
    for label in ("file", "time_origin", "n_samples", "signal"):
        np.testing.assert_array_equal(result[label], expected[label])
    np.testing.assert_array_equal(cf.reconstruct(result, trend=True), cf.reconstruct(expected, trend=True))
    assert "same bits" in audit.verify(str(folder / name), refit=4, repair=False)
    assert_same_bits(run(document), expected)
    assert files.items() <= snapshot(folder, times=True).items()


def test_a_file_has_the_same_bits_in_an_archive_and_alone(folder, tmp_path):
    result = run(workflow(folder, tmp_path / "all.zarr", steps=WHOLE))
    alone = run(workflow(folder / "2.nc", tmp_path / "one.zarr", steps=WHOLE))
    assert_same_bits(result.isel(trace=2), alone)


@pytest.mark.parametrize("steps", [WHOLE, STEPS])
def test_an_ingested_archive_takes_its_results_in_place(folder, tmp_path, steps):
    store, expected = copy(folder, tmp_path / "all.zarr"), in_python(folder, steps)
    result = run(workflow(store, store, steps=steps))
    assert_same_bits(result, expected)
    assert_same_bits(cf.attributes(result), expected)
    joined = cf.reconstruct(result, trend=True)
    np.testing.assert_array_equal(joined, cf.reconstruct(expected, trend=True))
    assert joined.file.values.tolist() == result.file.values.tolist() == ["0.nc", "1.nc", "2.nc", "3.nc"]


def test_one_long_trace_does_not_pad_the_others_on_disk(folder, long, tmp_path):
    store = copy(shutil.copytree(long, folder / "long.zarr").parent, tmp_path / "all.zarr")
    assert len(snapshot(store / "signal")) < 150
    assert not (store / "time").exists()
    back = cf.open_signals(store)
    assert back.n_samples.values.tolist() == [700, 130, 555, 700, LONG]
    np.testing.assert_array_equal(back.signal[4], load(long).signal)
    np.testing.assert_array_equal(back.signal[1, :131], [*load(folder / "1.nc").signal.values, np.nan])
    assert "intact" in audit.verify(str(store), refit=1, repair=False)
    with pytest.raises(InputError, match=r"trace 4 \(long\.zarr\).*`window"):
        run(workflow(store, tmp_path / "out.zarr"))


def test_a_change_to_any_file_is_noticed_and_a_moved_archive_is_followed(folder, tmp_path):
    document = workflow(folder / "[012].nc", tmp_path / "out.zarr")
    run(document)
    for name in ("data", "out.zarr"):
        shutil.copytree(tmp_path / name, tmp_path / "moved" / name)
    changed = load(folder / "1.nc")
    changed.signal[7] += 1
    changed.to_netcdf(folder / "1.nc")
    with pytest.raises(WorkflowError, match="values have changed"):
        run(document)
    assert "3 traces refitted" in audit.verify(str(tmp_path / "moved/out.zarr"), refit=3, repair=False)


def test_what_an_archive_cannot_give_is_refused_before_anything_is_written(folder, tmp_path):
    files, output = snapshot(tmp_path), tmp_path / "out.zarr"
    with pytest.raises(WorkflowError, match="share no frequencies"):
        run(workflow(folder, output, steps=WHOLE, keep=["spectrum"]))
    with pytest.raises(InputError, match=r"2\.nc.*Nyquist"):
        run(workflow(folder, output, steps=[{"bandpass": {"low": 1, "high": 45}}, *FIT]))
    with pytest.raises(WorkflowError, match="given twice"):
        run(workflow(folder, output, steps=[WINDOW, WINDOW, *FIT]))
    for taken in (folder / "0.nc", folder / "3.nc", folder):
        with pytest.raises(WorkflowError, match="the input"):
            run(workflow(folder, taken), overwrite=True)
    assert snapshot(tmp_path) == files


def test_a_span_is_part_of_a_run_and_cannot_be_stored_in_place(short, tmp_path):
    document = workflow(short, tmp_path / "out.zarr")
    run(document, overrides=["input.samples=300"])
    with pytest.raises(WorkflowError, match=r"input\.samples was 300"):
        run(document, overrides=["input.samples=301"])
    with pytest.raises(WorkflowError, match="only a part of it"):
        run(workflow(short, short), overrides=["input.samples=300"])
