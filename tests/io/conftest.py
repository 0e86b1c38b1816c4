import numpy as np
import pytest
import xarray as xr


@pytest.fixture
def survey():
    return xr.Dataset(
        {"amplitude": (("shot", "time"), np.arange(40.0).reshape(5, 8), {"units": "Pa"})},
        {
            "shot": [10, 20, 30, 40, 50],
            "station": ("shot", np.array(["a", "bb", "c", "d", "é"], object)),
            "time": ("time", 0.5 * np.arange(8), {"units": "s"}),
            "depth": 3.0,
        },
        {"title": "A survey"},
    )


@pytest.fixture(params=["zarr2", "zarr3", "NETCDF4", "NETCDF3_CLASSIC"])
def save(request, tmp_path):
    """Saves a Dataset in each labelled format, under a name that does not give the format away."""

    def save(ds, **options):
        path = tmp_path / "survey.DAT"
        if request.param.startswith("zarr"):
            ds.to_zarr(path, zarr_format=int(request.param[-1]), consolidated=False, mode="w", **options)
        else:
            ds.to_netcdf(path, format=request.param, engine="netcdf4", **options)
        return path

    return save
