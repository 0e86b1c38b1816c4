"""Inputs whose names and units a library would take for something else."""

from pathlib import Path

import numpy as np
import pytest

import chirpflow
from chirpflow.engine import audit
from tests.engine.running import FIT, load, run, save, signals, snapshot, workflow

pytestmark = pytest.mark.usefixtures("in_tmp")


def counted_in(units, **attrs):
    ds = signals(4).assign_coords(time=("time", 100.0 + np.arange(128), {"units": units, **attrs}))
    ds.signal[1] = 0
    return ds


@pytest.mark.parametrize(
    ("units", "attrs", "output"),
    [
        ("days since 2000-01-01", {"calendar": "360_day"}, "out.zarr"),
        ("hours since 2000-01-01", {"calendar": "noleap"}, "out.nc"),
        ("days since 0001-01-01", {}, "out.zarr"),
        ("months since 2000-01-01", {}, "out.zarr"),
        ("ms since the shot", {}, "out.nc"),
    ],
)
def test_times_that_cannot_become_dates_stay_numbers_in_the_result(units, attrs, output):
    ds = counted_in(units, **attrs)
    ds.to_netcdf("in.nc")
    run(workflow("in.nc", output, steps=[{"fit": FIT}, "attributes"]))
    result = load(output)
    assert units in result.input_notes
    assert np.isnan(result.chirp_time[1]).all()
    assert result.chirp_time[0, 0] == pytest.approx(100 + np.argmax(abs(ds.signal.values[0])), abs=4)
    np.testing.assert_allclose(chirpflow.reconstruct(result), ds.signal, atol=0.1)
    assert chirpflow.export(output, "chirps.csv") == result.n_chirps.sum()


def test_chirps_are_not_added_to_a_store_with_its_own_calendar():
    ds = counted_in("days since 2000-01-01", calendar="360_day")
    before = snapshot(save(ds, "in.zarr"))
    with pytest.raises(chirpflow.WorkflowError, match=r"calendar .* Choose another output"):
        run(workflow("in.zarr", "in.zarr"))
    assert snapshot("in.zarr") == before


def test_an_archive_has_one_calendar():
    for name, calendar in (("a", "360_day"), ("b", "360_day"), ("c", "noleap")):
        counted_in("days since 2000-01-01", calendar=calendar).to_netcdf(f"{name}.nc")
    archive = chirpflow.open_signals(["a.nc", "b.nc"])
    assert "seconds since 2000-01-01 (360_day calendar)" in archive.input_notes
    np.testing.assert_array_equal(archive.time_origin, 100 * 86400)
    with pytest.raises(chirpflow.InputError, match=r"noleap.*360_day"):
        chirpflow.open_signals(["a.nc", "c.nc"])


def test_two_components_are_not_the_parts_of_a_complex_number():
    ds = signals(2).rename(trace="comp")
    ds.transpose().to_netcdf("in.nc")
    result = run(workflow("in.nc", "out.nc", steps=["spectrum", {"fit": FIT}], keep=["spectrum"]))
    expected = chirpflow.fit(chirpflow.spectrum(ds), **FIT)
    for name in ("spectrum", "fit_snr", "n_chirps"):
        np.testing.assert_array_equal(result[name], expected[name])
    assert "intact" in audit.verify("out.nc", refit=1, repair=False)


def test_pictures_and_pages_may_lie_among_the_recordings():
    signals(2).to_netcdf("in.nc")
    for name in ("fit.PNG", "run.html", "chirps.parquet"):
        Path(name).write_bytes(b"\0")
    opened = chirpflow.open_signals(".")
    assert (opened.sizes["trace"], opened.input_notes.count("is skipped")) == (2, 3)
