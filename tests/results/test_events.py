"""Reconstructions and tables of events, against the reflectors that the line was made of."""

import shutil

import numpy as np
import pandas as pd
import pytest
import segyio
import soundfile
import xarray as xr

import chirpflow
from chirpflow import InputError, RunError, WorkflowError, export, write_reconstruction
from chirpflow.results import fitted
from tests.io.files import obspy
from tests.results.made import (
    DEAD,
    FLAT,
    SECTION,
    SHARED,
    START,
    STEEP,
    TIMES,
    X,
    events_workflow,
    segy_samples,
)

pytestmark = pytest.mark.usefixtures("in_tmp")
LIVE = np.arange(X.size) != DEAD
CLOSE = 0.05


def written(result, **options):
    write_reconstruction(result, "out.nc", overwrite=True, **options)
    return xr.load_dataset("out.nc").sortby("time").signal


def table(result, **options):
    rows = export(result, "out.parquet", overwrite=True, **options)
    read = pd.read_parquet("out.parquet")
    assert len(read) == rows
    return read


@pytest.mark.parametrize("kind", ["line", "netcdf", "windows"])
def test_the_fit_is_the_reflectors_and_with_the_residual_the_signal(found, kind):
    fit, residual = written(found(kind)), written(found(kind), residual=True)
    np.testing.assert_allclose(fit[LIVE], SECTION[LIVE], atol=CLOSE)
    signal = segy_samples(found(kind).with_name("section.sgy"))
    np.testing.assert_allclose((fit + residual)[LIVE], signal[LIVE], atol=1e-9)
    assert fit[DEAD].isnull().all()
    assert not {"fit_status", "tile_before", "tile_after", "trace_spacing"} & set(fit.coords)


def test_in_the_inputs_own_store_the_trend_comes_back(found):
    np.testing.assert_allclose(written(found("in_place"), trend=True)[:300], SECTION[:300] + 3, atol=CLOSE)
    assert abs(written(found("in_place"), residual=True, select={"x": slice(2500, 2600)})).max() < CLOSE


def test_other_formats_hold_the_same(found):
    for name in ("a.sgy", "a.wav", "a.mseed", "a.zarr"):
        write_reconstruction(found("line"), name, select={"cdp": "351..360"})
    traces = [trace.data for trace in obspy.read("a.mseed")]
    for samples in (
        segy_samples("a.sgy"),
        soundfile.read("a.wav")[0].T,
        traces,
        xr.open_zarr("a.zarr").signal,
    ):
        np.testing.assert_allclose(samples, SECTION[250:260], atol=CLOSE)
    with segyio.open("a.sgy", ignore_geometry=True) as file:
        assert file.attributes(segyio.TraceField.CDP)[:].tolist() == list(range(351, 361))


def test_a_selected_trace_has_the_events_that_others_hold(found):
    some = written(found("line"), select={"trace": [3, 255, 256, 270]})
    np.testing.assert_allclose(some, written(found("line"))[[3, 255, 256, 270]], atol=1e-12)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({"min_dip": "0.3ms/m"}, STEEP),
        ({"max_dip": 3e-4}, FLAT + SHARED),
        ({"min_dip": "0.3 s/km", "residual": True}, FLAT + SHARED),
        ({"end": "150ms"}, FLAT),
        ({"min_frequency": 35}, STEEP),
    ],
)
def test_limits_choose_events(found, limits, expected):
    np.testing.assert_allclose(written(found("line"), **limits)[LIVE], expected[LIVE], atol=CLOSE)


def test_a_dead_trace_is_filled_from_its_neighbours(found):
    np.testing.assert_allclose(
        written(found("line"), fill=True, select={"trace": DEAD})[0], FLAT[DEAD], atol=CLOSE
    )


def test_limits_that_leave_nothing_are_told(found, caplog):
    assert not written(found("line"), min_energy=1e9)[LIVE].any()
    assert table(found("line"), min_dip=1e9).empty
    assert "No event is within the limits" in caplog.text
    assert "No event matches" in caplog.text


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"min_dip": "2ms"}, InputError, "such as 2ms/m"),
        ({"max_dip": -1}, InputError, "whatever its sign"),
        ({"min_dip": 2, "max_dip": 1}, InputError, "leaves nothing"),
        ({"fill": True, "residual": True}, WorkflowError, "cannot go with `residual`"),
    ],
)
def test_mistakes_are_refused(found, options, error, message):
    with pytest.raises(error, match=message):
        written(found("line"), **options)


@pytest.mark.parametrize("options", [{"min_dip": 1}, {"max_dip": "1ms/m"}, {"fill": True}])
def test_chirps_have_no_dip_and_no_neighbours(results, options):
    with pytest.raises(InputError, match="needs the result of `events`"):
        written(results("line"), **options)


def test_a_dataset_may_lose_events_but_not_traces(found):
    ds = xr.load_dataset(found("line"))
    gentle = ds.assign(event_amplitude=ds.event_amplitude.where(abs(ds.event_dip) < 3e-4))
    np.testing.assert_allclose(written(gentle)[LIVE], (FLAT + SHARED)[LIVE], atol=CLOSE)
    for view in (written, table):
        with pytest.raises(InputError, match="cut or reordered"):
            view(ds.isel(trace=slice(100, 200)))
    with pytest.raises(InputError, match="set their `event_amplitude` to NaN"):
        written(ds.where(ds.event_dip > 0))


def test_a_changed_input_gives_no_residual(found):
    shutil.copy(found("line").with_name("section.sgy"), "changed.sgy")
    with segyio.open("changed.sgy", "r+", ignore_geometry=True) as file:
        file.trace[260] = 1.05 * file.trace[260]
    with pytest.raises(InputError, match="other samples in trace 260"):
        written(found("line"), residual=True, input="changed.sgy")


@pytest.mark.parametrize("name", ["event_dip", "event_time", "n_events", "fit_status", "trace_spacing"])
def test_a_lost_chunk_is_noticed_from_the_next_tile(found, name):
    shutil.copytree(found("line"), "damaged.zarr")
    lost = sorted(path for path in (found("line") / name / "c").rglob("*") if path.is_file())[-1]
    ("damaged.zarr" / lost.relative_to(found("line"))).unlink()
    with pytest.raises(RunError, match="is damaged"):
        written("damaged.zarr", select={"trace": 250})


def test_an_unfinished_run_gives_only_traces_whose_tiles_are_all_there(half_found):
    np.testing.assert_allclose(written(half_found, select={"trace": 150})[0], SECTION[150], atol=CLOSE)
    for view, select in ((written, {"trace": 250}), (written, None), (table, None)):
        with pytest.raises(RunError, match="is incomplete"):
            view(half_found, select=select)


@pytest.mark.parametrize("kind", ["line", "netcdf", "windows"])
def test_a_table_has_each_reflector_once_in_its_first_repeat(found, kind):
    rows = table(found(kind)).query("event_amplitude > 0.3 and event_extent > 30")
    assert set(rows.repeat) == {0, 1}
    rows = rows.query("repeat == 0")
    expected = {
        "cdp": ([151, 251, 361], 1),
        "event_time": ([0.1, 0.2, 0.3], 0.002),
        "event_frequency": ([25, 40, 30], 1),
        "event_dip": ([0, -5e-4, 5e-5], 2e-5),
    }
    for name, (values, close) in expected.items():
        np.testing.assert_allclose(rows[name], values, atol=close)
    assert not {"fit_status", "tile_before", "trace_spacing", "n_events"} & set(rows)


def test_a_table_of_dated_events_has_dates(found):
    first = table(found("in_place"), end=START + np.timedelta64(150, "ms")).nlargest(1, "event_amplitude")
    assert abs(first.event_time.item() - (START + np.timedelta64(100, "ms"))) < pd.Timedelta("5ms")


def test_rows_are_the_same_events_whichever_trace_holds_them(monkeypatch):
    """With every slot used, most events are held far from their centres."""
    noise = np.random.default_rng(1).standard_normal((30, 64)) * np.exp(-np.arange(30) / 4)[:, None]
    ds = xr.Dataset({"signal": (("trace", "time"), noise)}, {"time": ("time", TIMES[:64], {"units": "s"})})
    ds = chirpflow.events(ds, spacing=10, per_trace=1, repeats=2, target_snr=None)
    assert abs(ds.event_centre).max() > 50
    monkeypatch.setattr(fitted, "_BATCH_SLOTS", 14)
    rows = table(ds)
    assert (abs(rows.query("0 < trace < 29").event_centre) <= 5).all()
    stored = ds.assign(place=10 * xr.DataArray(np.arange(30), dims="trace") + ds.event_centre)
    stored = (
        stored[["place", "event_energy"]].to_dataframe().dropna().reset_index().sort_values("event_energy")
    )
    listed = rows.assign(place=10 * rows.trace + rows.event_centre).sort_values("event_energy")
    np.testing.assert_allclose(listed[["place", "repeat"]], stored[["place", "repeat"]], atol=1e-3)
    pd.testing.assert_frame_equal(
        table(ds, select={"trace": [1, 2]}), rows.query("trace in (1, 2)").reset_index(drop=True)
    )


def test_several_lines_side_by_side_stay_apart():
    lines = np.stack([FLAT[20:80], -FLAT[20:80]], axis=1)
    xr.Dataset(
        {"signal": (("x", "line", "time"), lines)}, {"time": ("time", TIMES, {"units": "s"})}
    ).to_netcdf("in.nc")
    workflow = events_workflow("in.nc", "two.zarr")
    chirpflow.run(workflow, overrides=["events.along=x"], progress=False)
    np.testing.assert_allclose(written("two.zarr", select={"line": 1}), lines[:, 1:], atol=CLOSE)
    assert set(table("two.zarr", max_dip="1ms/trace").query("event_amplitude > 0.3").line) == {0, 1}
    with pytest.raises(InputError, match="no positions"):
        table("two.zarr", max_dip="1ms/m")
