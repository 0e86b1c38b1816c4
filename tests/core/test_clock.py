import numpy as np
import pytest
import xarray as xr

from chirpflow import open_signals
from chirpflow.core.axis import read_axis


@pytest.mark.parametrize("unit", ["ms", "usec", "nsec", "millisecs", "fs", "weeks"])
def test_a_given_interval_is_in_seconds_however_the_axis_spells_its_unit(unit, tmp_path):
    ds = xr.Dataset({"signal": ("time", np.arange(8.0))}, {"time": ("time", np.arange(8.0), {"units": unit})})
    ds.to_zarr(tmp_path / "in.zarr", zarr_format=2)
    opened = open_signals(tmp_path / "in.zarr", sample_interval=0.004)
    assert read_axis(opened, "time").interval == pytest.approx(0.004)


@pytest.mark.parametrize(
    ("unit", "seconds"),
    [
        ("MS", 1e-3),
        ("S", 1),
        ("NS", 1e-9),
        ("ms since the shot", 1e-3),
        ("Ms", None),
        ("ds", None),
        ("m", None),
    ],
)
def test_spans_archives_and_steps_agree_on_what_a_unit_is(unit, seconds, tmp_path):
    ds = xr.Dataset({"signal": ("time", np.arange(8.0))}, {"time": ("time", np.arange(8.0), {"units": unit})})
    for name in ("a.nc", "b.nc"):
        ds.to_netcdf(tmp_path / name)
    step = seconds or 1
    for source in (tmp_path / "a.nc", tmp_path):
        opened = open_signals(source, start=2 * step, end=4 * step)
        axis = read_axis(opened, "time")
        assert (axis.interval, axis.clock.unit) == (pytest.approx(step), "s" if seconds else unit)
        assert opened.signal.values.ravel()[:3].tolist() == [2, 3, 4]
        assert ("since the shot" in opened.attrs.get("input_notes", "")) == ("since" in unit)
