"""The reconstruction as zarr and netCDF, and what all formats share."""

import logging
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from typer.testing import CliRunner

import chirpflow
from chirpflow import InputError, RunError, WorkflowError, open_signals, write_reconstruction
from chirpflow.cli import app
from chirpflow.core import records
from chirpflow.io.formats import WRITERS
from chirpflow.results.provenance import SignalGoneError
from tests.results.made import KINDS, line_samples, pulse, record, run, write_line
from tests.results.test_view_records import recorded

pytestmark = pytest.mark.usefixtures("in_tmp")
DOC = (Path(__file__).parents[2] / "docs" / "reconstructing.md").read_text("utf-8")
T = np.arange(250) * 0.004
FLAT = np.tile(pulse(T, 0.7, 60, 0.02), (12, 1))


@pytest.mark.parametrize("kind", KINDS)
def test_fit_and_residual_are_the_recording_with_its_labels_and_axis(results, kind, monkeypatch, caplog):
    if kind.endswith("windows"):
        monkeypatch.setattr(records, "PIECE", 1500)
    write_reconstruction(results(kind), "fit.zarr", trend=kind not in ("line", "in_place_windows"))
    write_reconstruction(results(kind), "residual.nc", residual=True)
    assert not caplog.records
    fit, residual = xr.open_zarr("fit.zarr"), xr.load_dataset("residual.nc")
    expected = recorded(kind)[:, :: -1 if "in_place" in kind else 1]
    np.testing.assert_allclose(fit.signal + residual.signal, expected, atol=1e-6)
    assert residual.signal.std() < 3e-3

    name = {"line": "line.sgy", "kept": "line.sgy", "ragge": "archive", "in_pl": "own.zarr"}
    source = open_signals(results("line").with_name(name.get(kind[:5], "record.zarr")))
    for path in ("fit.zarr", "residual.nc"):
        again = open_signals(path)
        assert set(again.variables) == set(source.variables)
        assert again.signal.units == source.signal.attrs.get("units", "1")
        for label in source.coords:
            np.testing.assert_array_equal(again[label], source[label])
    for written in (fit, residual):
        assert not [name for name in written.attrs if name.startswith("chirpflow")]
        assert source.attrs.items() <= written.attrs.items()


def test_a_cube_is_written_in_blocks_that_cut_across_its_dims(monkeypatch):
    monkeypatch.setattr(records, "PIECE", 5 * T.size)
    labels = {
        "y": ["a", "b"],
        "live": (("y", "z"), [[True, False, True]] * 2),
        "time": ("time", 1e3 * T[::-1], {"units": "ms"}),
        "depth": ("time", 2 * T),
    }
    ds = xr.Dataset({"signal": (("x", "y", "z", "time"), line_samples().reshape(2, 2, 3, -1))}, labels)
    ds.signal.attrs = {"units": "V", "gain": 2}
    result = chirpflow.fit(ds.assign_attrs(site="north"), max_chirps=2)
    for path in ("fit.zarr", "fit.nc"):
        write_reconstruction(result, path)
        with xr.open_dataset(path) as written:
            xr.testing.assert_allclose(written, ds, atol=0.01)
            assert written.signal.attrs == {"units": "V", "gain": 2, "long_name": "fit"}
            assert (written.site, written.time.units) == ("north", "ms")


def test_a_dim_of_two_is_not_taken_for_the_parts_of_complex_numbers():
    out = chirpflow.fit(record().rename(channel="comp"), max_chirps=4).drop_vars("comp")
    out.to_netcdf("result.nc")
    write_reconstruction("result.nc", "fit.nc")
    np.testing.assert_allclose(xr.load_dataset("fit.nc").signal, record().signal, atol=0.02)


def test_limits_and_selection_choose_chirps_and_traces_and_are_recorded(results):
    limits = {"min_frequency": 40, "start": "600ms", "select": {"cdp": "103,110"}}
    write_reconstruction(results("line"), "band.zarr", **limits)
    write_reconstruction(results("line"), "rest.zarr", residual=True, **limits)
    band, rest = xr.open_zarr("band.zarr"), xr.open_zarr("rest.zarr")
    np.testing.assert_allclose(band.signal, FLAT[:2], atol=0.01)
    np.testing.assert_allclose(rest.signal, (line_samples() - FLAT)[[2, 9]], atol=0.01)
    assert (band.cdp.values.tolist(), band.trace.values.tolist()) == ([103, 110], [2, 9])
    told = (
        f"the residual of {results('line')}, traces with cdp=103,110, chirps with start=0.6, min_frequency=40"
    )
    assert told in rest.history


def test_a_reconstruction_is_fitted_again_at_the_same_times_even_from_a_later_start(results):
    write_reconstruction(results("windows"), "fit.nc", select={"channel": "Z"})
    later = open_signals("fit.nc", start="2020-01-01T00:00:25")
    again = chirpflow.attributes(chirpflow.fit(later, max_chirps=1))
    assert abs(again.chirp_time.values - np.datetime64("2020-01-01T00:00:29")) < np.timedelta64(1, "ms")


def test_the_padding_of_a_ragged_archive_takes_no_room():
    lengths = [100] * 39 + [2**15]
    samples = np.where(np.arange(2**15) < np.c_[lengths], pulse(np.arange(2**15), 50, 0.1, 9), np.nan)
    timing = {"n_samples": lengths, "sample_interval": np.ones(40), "time_origin": np.zeros(40)}
    ds = xr.Dataset({"signal": (("trace", "time"), samples)}, {k: ("trace", v) for k, v in timing.items()})
    ds.time_origin.attrs["units"] = "s"
    write_reconstruction(chirpflow.fit(ds, max_chirps=1), "fit.nc")
    assert Path("fit.nc").stat().st_size < samples.nbytes / 10
    np.testing.assert_allclose(open_signals("fit.nc").signal, samples, atol=1e-3)


def test_limits_that_leave_nothing_and_traces_without_a_fit_are_told(caplog):
    ds = record()
    ds.signal[1, 7] = np.nan
    write_reconstruction(chirpflow.fit(ds, max_chirps=1), "fit.zarr", min_frequency=30)
    assert caplog.messages == [
        "There is no fit for 3,200 samples of 1 trace, so the output has NaN there.",
        "No chirp is within the limits, so the output is all zeros.",
    ]
    np.testing.assert_array_equal(xr.open_zarr("fit.zarr").signal, np.tile([[0], [np.nan]], 3200))


def test_only_a_long_job_shows_progress(results, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "chirpflow")
    monkeypatch.setattr(records, "PIECE", 750)
    monkeypatch.setattr("chirpflow.progress._QUIET_SECONDS", np.inf)
    write_reconstruction(results("line"), "quiet.nc")
    assert not caplog.messages
    monkeypatch.setattr("chirpflow.progress._QUIET_SECONDS", 0)
    write_reconstruction(results("line"), "told.nc")
    assert "(100%)" in caplog.messages[-1]


def test_nothing_is_replaced_unasked_and_the_input_and_result_never(results):
    line = results("line")
    write_reconstruction(line, "fit.zarr")
    with pytest.raises(WorkflowError, match="--overwrite"):
        write_reconstruction(line, "fit.zarr", residual=True)
    write_reconstruction(line, "fit.zarr", residual=True, overwrite=True)
    assert xr.open_zarr("fit.zarr").signal.long_name == "residual"
    for path, cause in {line: "is a result", line.with_name("line.sgy"): "is the input"}.items():
        with pytest.raises(WorkflowError, match=cause):
            write_reconstruction(line, path, overwrite=True)


def test_what_cannot_be_done_is_refused_and_leaves_no_file(tmp_path):
    write_line("line.sgy")
    store = run(tmp_path / "line.sgy", tmp_path / "line.zarr")
    Path("line.sgy").rename("moved.sgy")
    with pytest.raises(WorkflowError, match=r"must end in one of \.zarr"):
        write_reconstruction(store, "out/fit.mp3")
    with pytest.raises(WorkflowError, match="cannot go with `residual`"):
        write_reconstruction(store, "out/fit.nc", residual=True, trend=True)
    with pytest.raises(InputError, match="no trend to add back"):
        write_reconstruction(store, "out/fit.nc", trend=True)
    for suffix in WRITERS:
        with pytest.raises(SignalGoneError, match="--input"):
            write_reconstruction(store, f"out/residual{suffix}", residual=True)
    assert not list(Path("out").iterdir())
    write_reconstruction(store, "fit.nc")
    write_reconstruction(store, "residual.nc", residual=True, input="moved.sgy")
    total = open_signals("fit.nc").signal + open_signals("residual.nc").signal
    np.testing.assert_allclose(total, line_samples(), atol=1e-12)

    next(store.glob("_chirpflow/run/*/summary.json")).unlink()
    zarr.open_array(store / "fit_status")[10:] = 0
    with pytest.raises(RunError, match="incomplete: trace 10"):
        write_reconstruction(store, "out/fit.nc")


@pytest.mark.parametrize("suffix", [".mseed", ".wav", ".sgy"])
def test_an_axis_that_is_not_time_is_refused_where_a_rate_is_needed(suffix, caplog):
    ds = xr.Dataset({"signal": ("time", FLAT[0])})
    with pytest.raises(InputError, match=r"unit 'sample'.*`sample_interval`, or write \.zarr"):
        write_reconstruction(chirpflow.fit(ds, max_chirps=1), f"fit{suffix}")
    write_reconstruction(chirpflow.fit(ds.assign_coords(time=T), max_chirps=1), f"fit{suffix}")
    assert "taken to be in seconds" in caplog.text
    np.testing.assert_allclose(open_signals(f"fit{suffix}").signal.squeeze(), FLAT[0], atol=1e-4)


def test_the_manuals_examples_do_what_it_says(results, capsys):
    (code,) = re.findall(r"```python\n(.*?)```", DOC, re.DOTALL)
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^# (.*)", code, re.MULTILINE)
    shutil.copytree(results("line"), "line.chirps.zarr")
    for command in re.findall(r"^chirpflow (reconstruct line.*)", DOC, re.MULTILINE):
        words = shlex.split(command, comments=True)
        assert CliRunner().invoke(app, words, catch_exceptions=False).stdout == f"Wrote {words[2]}.\n"
    np.testing.assert_allclose(open_signals("high.sgy").signal, FLAT, atol=0.01)
    np.testing.assert_allclose(open_signals("noise.sgy").signal.std(), 1e-3, rtol=0.1)


@pytest.mark.parametrize("kind", ["line", "windows", "ragged_windows"])
def test_any_number_of_workers_and_any_blocks_give_the_same_bits(kind, results, tmp_path, monkeypatch):
    write_reconstruction(results(kind), tmp_path / "one.nc", residual=True, workers=1)
    monkeypatch.setattr(records, "PIECE", 333)
    write_reconstruction(results(kind), tmp_path / "three.nc", residual=True, workers=3)
    one, three = (xr.load_dataset(tmp_path / name).signal.values for name in ("one.nc", "three.nc"))
    assert one.tobytes() == three.tobytes()
    with pytest.raises(WorkflowError, match="`workers` must be a whole number above 0, not 0"):
        write_reconstruction(results(kind), tmp_path / "none.nc", workers=0)
