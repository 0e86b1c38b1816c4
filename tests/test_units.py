import numpy as np
import pytest
import xarray as xr

from chirpflow import open_signals
from chirpflow.steps.axis import read_axis


@pytest.mark.parametrize("unit", ["ms", "usec", "nsec", "millisecs", "fs", "weeks"])
def test_a_given_interval_is_in_seconds_however_the_axis_spells_its_unit(unit, tmp_path):
    ds = xr.Dataset({"signal": ("time", np.arange(8.0))}, {"time": ("time", np.arange(8.0), {"units": unit})})
    ds.to_zarr(tmp_path / "in.zarr", zarr_format=2)
    opened = open_signals(tmp_path / "in.zarr", sample_interval=0.004)
    assert read_axis(opened, "time").interval == pytest.approx(0.004)
