"""Finding a result's signal, and joining its windows."""

import shutil

import numpy as np
import pytest
import segyio
import xarray as xr
import zarr

import chirpflow
from chirpflow.errors import InputError, RunError
from chirpflow.results.choice import Choice
from chirpflow.results.opening import open_fit
from chirpflow.results.provenance import SignalGoneError
from chirpflow.results.records import FittedRecords
from tests.results.made import KINDS, WINDOW, line_samples, pulse, record, record_samples, run, write_line


def everything(result, what="signal", choice=None, trend=False, **options):
    with open_fit(result, **options) as fitted:
        records = FittedRecords(fitted, choice and Choice.of(fitted.origin, **choice), trend=trend)
        return getattr(records, what)(np.arange(records.count), 0, records.samples)


def recorded(kind):
    if kind in ("line", "kept"):
        return line_samples()
    if "ragged" not in kind:
        return record().signal.values
    traces = [record_samples(*extent) for extent in ((3200, 100), (1000, 50), (600, 100))]
    return np.array([np.pad(trace, (0, 3200 - trace.size), constant_values=np.nan) for trace in traces])


@pytest.mark.parametrize("kind", KINDS)
def test_fit_trend_and_residual_add_up_to_the_recording(results, kind):
    trend = kind not in ("line", "in_place_windows")
    fit, residual = everything(results(kind), "fit", trend=trend), everything(results(kind), "residual")
    np.testing.assert_allclose(fit + residual, recorded(kind), atol=1e-6)
    assert np.nanstd(residual) < 3e-3


@pytest.mark.parametrize("kind", ["line", "record", "windows", "ragged", "ragged_windows"])
def test_the_fit_is_that_of_reconstruct_whatever_part_is_asked_for(results, kind):
    expected = chirpflow.reconstruct(xr.open_zarr(results(kind))).values
    with open_fit(results(kind)) as fitted:
        records = FittedRecords(fitted)
        for numbers, start, stop in [
            *records.blocks(),
            (np.array([1]), 17, 201),
            (np.array([1, 0]), 99, 100),
        ]:
            got = records.fit(numbers, start, stop)
            np.testing.assert_allclose(got, expected[numbers, start:stop], atol=1e-11)


@pytest.mark.parametrize("kind", ["line", "windows", "ragged_windows", "in_place", "in_place_windows"])
def test_the_dataset_of_a_result_finds_its_signal_too(results, kind):
    opened = xr.open_zarr(results(kind), consolidated=False)
    np.testing.assert_array_equal(everything(opened), everything(results(kind)))


def test_a_dataset_from_python_may_have_any_names_order_and_direction():
    ds = record().isel(time=slice(None, None, -1)).rename(time="t", signal="v").transpose("t", "channel")
    fitted = chirpflow.fit(ds, variable="v", dim="t", max_chirps=4)
    np.testing.assert_array_equal(everything(fitted), record().signal)
    np.testing.assert_allclose(everything(fitted, "fit"), record().signal, atol=0.02)
    np.testing.assert_array_equal(everything(fitted.isel(channel=1)), record().signal[1:])


def test_a_selection_reads_its_own_traces(results):
    np.testing.assert_array_equal(
        everything(results("line"), select={"cdp": "103,110"}), line_samples()[[2, 9]]
    )
    station = everything(results("ragged_windows"), "fit", trend=True, select={"station": "BBB"})
    np.testing.assert_allclose(station, [record_samples(1000, 50)], atol=0.01)


@pytest.mark.parametrize("kind", ["line", "kept"])
def test_limits_choose_chirps_whether_or_not_their_attributes_were_stored(results, kind):
    flat = np.tile(pulse(np.arange(250) * 0.004, 0.7, 60, 0.02), (12, 1))
    for choice in ({"min_frequency": "0.04kHz"}, {"start": "600 ms", "end": 0.8, "min_energy": 0.01}):
        np.testing.assert_allclose(everything(results(kind), "fit", choice), flat, atol=0.01)


@pytest.fixture
def project(results, tmp_path):
    """A copy of a line and its result."""
    shutil.copytree(results("line"), tmp_path / "line.chirps.zarr")
    shutil.copy(results("line").with_name("line.sgy"), tmp_path)
    return tmp_path / "line.chirps.zarr", tmp_path / "line.sgy"


def change(path, trace):
    with segyio.open(path, "r+", ignore_geometry=True) as file:
        file.trace[trace] = file.trace[trace] + 0.01 * (np.arange(250) == 10).astype("f4")


def test_a_moved_project_reads_the_input_beside_it_and_notices_one_changed_sample(project):
    store, line = project
    change(line, 7)
    with pytest.raises(SignalGoneError, match=r"line.sgy has other samples in trace 7"):
        everything(store)
    np.testing.assert_array_equal(everything(store, select={"trace": "..6"}), line_samples()[:7])


def test_a_change_is_noticed_in_a_trace_without_chirps(tmp_path):
    noise = np.random.default_rng(1).standard_normal((3, 250)).astype("f4")
    segyio.tools.from_array(str(tmp_path / "noise.sgy"), noise)
    store = run(tmp_path / "noise.sgy", tmp_path / "noise.zarr")
    assert not xr.open_zarr(store).n_chirps.any()
    (tmp_path / "noise.sgy").touch()
    assert everything(store).shape == (3, 250)
    change(tmp_path / "noise.sgy", 1)
    with pytest.raises(SignalGoneError, match="other samples in partition 0"):
        everything(store)


def test_noise_that_was_conditioned_before_its_windows_is_doubted_only_if_it_differs(tmp_path, caplog):
    noise = np.random.default_rng(1).standard_normal((2, 250))
    np.save(tmp_path / "noise.npy", noise)
    store = run(tmp_path / "noise.npy", tmp_path / "noise.zarr", "taper", {"window": {"length": 100}})
    assert not xr.open_zarr(store).n_chirps.any()
    for gain, doubts in ((1, 0), (2, 1)):
        np.save(tmp_path / "noise.npy", gain * noise)
        everything(store)
        assert caplog.text.count("noise.npy may have changed") == doubts


def test_the_readers_notes_are_not_told_again(tmp_path, caplog):
    (tmp_path / "in").mkdir()
    write_line(tmp_path / "in" / "line.sgy")
    (tmp_path / "in" / ".hidden").touch()
    everything(run(tmp_path / "in", tmp_path / "line.zarr"))
    assert caplog.text.count(".hidden is skipped") == 1


def test_a_missing_input_is_named_and_can_be_given_again(tmp_path):
    write_line(tmp_path / "line.sgy")
    store = run(tmp_path / "line.sgy", tmp_path / "line.zarr", WINDOW)
    (tmp_path / "line.sgy").rename(tmp_path / "moved.sgy")
    with pytest.raises(SignalGoneError, match=r"is gone.*line\.sgy.*--input"):
        everything(store)
    np.testing.assert_allclose(everything(store, "fit"), line_samples(), atol=0.01)
    np.testing.assert_allclose(everything(store, input=tmp_path / "moved.sgy"), line_samples(), rtol=1e-15)
    segyio.tools.from_array(str(tmp_path / "line.sgy"), line_samples()[:5])
    with pytest.raises(SignalGoneError, match="changed its shape"):
        everything(store)


def test_part_of_a_result_is_never_matched_with_the_wrong_traces(results):
    opened = xr.open_zarr(results("line"))
    for part in (opened.isel(trace=slice(3, 6)), opened.isel(trace=slice(None, None, -1))):
        with pytest.raises(SignalGoneError):
            everything(part)


def test_a_lost_chunk_is_not_taken_for_traces_without_chirps(project):
    store, _ = project
    shutil.rmtree(store / "chirp_sigma/c/1")
    with pytest.raises(RunError, match="damaged: chirp_sigma does not match n_chirps in trace 5"):
        everything(store, "fit")
    (store / "chirp_alpha/c/0/0").write_bytes(b"junk")
    with pytest.raises(RunError, match=r"cannot be read.*verify"):
        everything(store, "fit")


def test_what_is_no_result_is_refused_by_name(project, tmp_path):
    zarr.open_group(tmp_path / "empty.zarr")
    causes = {
        project[1]: "not a chirpflow result",
        "absent.zarr": "does not exist",
        "empty.zarr": "no chirps",
    }
    for path, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            everything(tmp_path / path)
