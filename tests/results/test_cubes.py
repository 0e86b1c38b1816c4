"""The views that write a cube's events as files."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import segyio
import xarray as xr

import chirpflow
from chirpflow.cli import app
from chirpflow.errors import InputError, RunError
from tests.io.files import obspy
from tests.results.made import (
    CROSSLINES,
    CUBE,
    CUBE_OPTIONS,
    HELD,
    HORIZON,
    INLINES,
    STRENGTH,
    cube,
    fit_cube,
    segy_samples,
    write_cube,
)

pytestmark = pytest.mark.usefixtures("in_tmp")
GRID = np.moveaxis(np.indices(HELD.shape), 0, -1)
ORDERS = {
    "inlines": GRID,
    "crosslines": GRID.swapaxes(0, 1),
    "falling": GRID[::-1, ::-1],
    "holes": GRID[HELD],
    "a line is missing": np.delete(GRID, 4, axis=0),
    "to and fro": np.array([line[:: (-1) ** number] for number, line in enumerate(GRID)]),
}


def headers(path):
    data = Path(path).read_bytes()
    return data[:3600], np.frombuffer(data[3600:], np.uint8).reshape(-1, 240 + 4 * CUBE.shape[-1])[
        :, :240
    ].tobytes()


def geometry(path):
    with segyio.open(path) as file:
        return file.ilines.tolist(), file.xlines.tolist(), file.sorting


@pytest.mark.parametrize("order", ORDERS)
def test_segy_has_the_sources_traces_and_headers_in_its_order(order, caplog):
    write_cube("a.sgy", places := ORDERS[order].reshape(-1, 2))
    chirpflow.write_reconstruction(fit_cube("a.sgy", "a.zarr"), "fit.sgy")
    chirpflow.write_bands("a.zarr", "b.sgy", frequencies=[40])
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    np.testing.assert_allclose(segy_samples("fit.sgy"), CUBE[tuple(places.T)], atol=0.02)
    assert np.corrcoef(segy_samples("b_40Hz.sgy").max(axis=1), STRENGTH[tuple(places.T)])[0, 1] > 0.99
    for path in ("fit.sgy", "b_40Hz.sgy"):
        assert headers(path) == headers("a.sgy")
        if order in ("inlines", "crosslines", "falling"):
            assert geometry(path) == geometry("a.sgy")


@pytest.mark.parametrize("along", [["inline", "crossline"], ["file", "trace_in_file"]])
def test_a_cube_in_files_of_different_lengths_keeps_each_traces_header(along, caplog):
    Path("lines").mkdir()
    for number, line in enumerate(lines := [GRID[0], GRID[1, :-3], GRID[2], GRID[3]]):
        write_cube(f"lines/{number}.sgy", line)
    chirpflow.write_reconstruction(fit_cube("lines", "a.zarr", along=along), "fit.sgy")
    assert headers("fit.sgy")[1] == b"".join(headers(f"lines/{number}.sgy")[1] for number in range(4))
    np.testing.assert_allclose(segy_samples("fit.sgy"), CUBE[tuple(np.vstack(lines).T)], atol=0.02)
    assert "no fit" not in caplog.text


def test_bands_come_straight_from_a_segy_cube_and_a_selection_keeps_its_headers():
    write_cube("a.sgy", GRID[:4, :6].reshape(-1, 2))
    chirpflow.write_bands("a.sgy", "b.sgy", frequencies=[40], select={"inline": "102..104"}, workers=1)
    assert geometry("b_40Hz.sgy") == ([102, 104], CROSSLINES[:6].tolist(), 2)
    assert headers("b_40Hz.sgy")[1] == headers("a.sgy")[1][6 * 240 : 18 * 240]


@pytest.mark.parametrize("kind", ["zarr", "crosslines first", "other names", "no labels"])
def test_a_cube_of_another_format_becomes_a_segy_cube(kind):
    ds, along, expected = cube(), ["inline", "crossline"], (INLINES.tolist(), CROSSLINES.tolist(), 2)
    if kind == "crosslines first":
        ds, expected = ds.transpose("crossline", "inline", "time"), (*expected[:2], 1)
    if kind == "other names":
        ds, along = ds.rename(inline="iline", crossline="xline"), ["iline", "xline"]
    if kind == "no labels":
        ds, expected = ds.drop_vars(along), (list(range(12)), list(range(14)), 2)
    ds.to_zarr(source := "a.zarr", consolidated=False) if kind == "zarr" else ds.to_netcdf(source := "a.nc")
    chirpflow.write_reconstruction(fit_cube(source, "b.zarr", along=along), "fit.sgy")
    assert geometry("fit.sgy") == expected
    with segyio.open("fit.sgy") as file:
        np.testing.assert_allclose(file.iline[expected[0][3]], CUBE[3], atol=0.02)


def test_without_its_source_the_headers_are_built_and_holes_still_left_out(holed):
    chirpflow.write_reconstruction(holed, "a.sgy", input="gone.sgy")
    with segyio.open("a.sgy", ignore_geometry=True) as file:
        assert file.attributes(189)[:].tolist() == INLINES[np.nonzero(HELD)[0]].tolist()
        assert file.attributes(5)[:].tolist() == list(range(1, HELD.sum() + 1))


def test_a_hole_is_nan_on_a_grid_unless_filled_and_no_trace_in_a_list(holed, caplog):
    outputs = {
        "fit.nc": {},
        "left.nc": {"residual": True},
        "full.nc": {"fill": True},
        "flat.nc": {"max_dip": "0.1ms/m"},
    }
    for name, options in outputs.items():
        chirpflow.write_reconstruction(holed, name, **options)
    fit, left, full, flat = (xr.load_dataset(name).signal.values for name in outputs)
    np.testing.assert_allclose(fit + left, np.where(HELD[..., None], CUBE, np.nan), atol=1e-6)
    np.testing.assert_allclose(full, CUBE, atol=0.02)
    assert np.nanmax(abs(flat)) < 0.02
    chirpflow.write_reconstruction(holed, "a.mseed", fill=True)
    assert len(obspy.read("a.mseed")) == HELD.sum()
    assert "no fit" not in caplog.text
    with pytest.raises(InputError, match="has a hole there"):
        chirpflow.write_reconstruction(
            holed, "a.sgy", select={"inline": INLINES[5], "crossline": CROSSLINES[6]}
        )


def test_an_event_that_is_centred_in_a_hole_is_listed_at_the_nearest_trace(holed):
    chirpflow.export(holed, "a.csv")
    table = pd.read_csv("a.csv")
    assert (table.trace_in_file >= 0).all()
    event = table.loc[table.event_energy.idxmax()]
    assert [event.cdp_y + event.event_centre_y, event.cdp_x + event.event_centre_x] == pytest.approx(
        [125, 75], abs=1
    )
    assert event.event_time == pytest.approx(HORIZON[5, 6], abs=1e-3)
    assert event.event_dip == pytest.approx(np.hypot(1e-4, 2e-4), rel=0.02)
    assert event.event_azimuth == pytest.approx(np.degrees(np.arctan2(2, 1)), abs=1)


def test_the_report_counts_no_holes(holed):
    chirpflow.report(holed, "a.html")
    page = Path("a.html").read_text()
    assert f"{HELD.sum()} traces, " in page
    assert '<tr class="quiet"><td><code>missing_samples' in page
    assert all(
        f"events&#39; {name}" in page for name in ("azimuth", "extent along inline", "extent along crossline")
    )


def test_a_lost_chunk_of_a_cube_is_noticed(holed):
    shutil.rmtree(shutil.copytree(holed, Path("a.zarr")) / "event_skew/c")
    with pytest.raises(RunError, match="event_skew is lost"):
        chirpflow.write_reconstruction("a.zarr", "a.nc")


def test_the_command_takes_a_cubes_dims_spacing_and_directions():
    cube().to_netcdf("a.nc")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in CUBE_OPTIONS.items()]
    flags += ["--along=inline,crossline", "--spacing=25,12.5", "--azimuths=90,180"]
    app(["events", "a.nc", "a.zarr", *flags], standalone_mode=False)
    found = xr.open_zarr("a.zarr").load()
    strongest = found.isel(found.event_energy.argmax(...))
    assert strongest.event_azimuth == pytest.approx(90 + np.degrees(np.arctan2(2, 1)), abs=1)
