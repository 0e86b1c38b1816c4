import os
from concurrent.futures import ThreadPoolExecutor

import netCDF4
import numpy as np
import pytest
import xarray as xr

import chirpflow
from chirpflow import InputError, open_signals
from chirpflow.core.axis import read_axis
from chirpflow.io.formats import format_of
from chirpflow.io.formats.netcdf import NETCDF_LOCK
from chirpflow.io.location import Location
from chirpflow.io.opening import open_source

RADAR = "radar/sgpxsaprcfrvptI4.a1.20200205.100827.nc"


@pytest.mark.parametrize("unlimited", [[], ["shot"]])
@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
def test_a_file_reads_whole_and_is_refused_once_cut(tmp_path, survey, kind, unlimited):
    survey.to_netcdf(path := tmp_path / "a.nc", format=kind, engine="netcdf4", unlimited_dims=unlimited)
    np.testing.assert_array_equal(open_signals(path).signal, survey.amplitude)
    for size in (path.stat().st_size - 4, 100):
        os.truncate(path, size)
        with pytest.raises(InputError, match=r"a\.nc: .*truncated"):
            open_signals(path)


def test_big_endian_samples_read_and_unwritten_ones_are_missing(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 3)
        file.createVariable("x", ">f4", ["time"], endian="big")[:2] = [1.5, -2]
    np.testing.assert_array_equal(open_signals(tmp_path / "a.nc").signal, [1.5, -2, np.nan])


@pytest.mark.parametrize("step", [2.5e-10, 1e-9, 2.5e-9, 1e-9 / 0.3, 2e-8])
@pytest.mark.parametrize(("unit", "seconds"), [("seconds", 1), ("microseconds", 1e-6), ("ns", 1e-9)])
def test_dates_too_fine_for_nanoseconds_keep_their_interval(tmp_path, step, unit, seconds):
    time = ("time", np.arange(600) * step / seconds, {"units": f"{unit} since 2024-05-01 12:00:00"})
    xr.Dataset({"x": ("time", np.ones(600))}, {"time": time}).to_netcdf(tmp_path / "a.nc")
    assert read_axis(open_signals(tmp_path / "a.nc"), "time").interval == pytest.approx(step, rel=2e-3, abs=0)


def test_groups_are_listed_and_see_their_parents_coordinates(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.h5", "w") as file:
        file.createDimension("time", 3)
        file.createVariable("time", "f8", ["time"])[:] = [5, 6, 7]
        file.createVariable("raw/north/x", "i2", ["time"])[:] = [1, 2, 3]
    with pytest.raises(InputError, match=r"in groups.*raw/north/x"):
        open_signals(tmp_path / "a.h5")
    signal = open_signals(tmp_path / "a.h5", variable="raw/north/x").signal
    assert (signal.values.tolist(), signal.time.values.tolist()) == ([1, 2, 3], [5, 6, 7])


def test_threads_open_and_read_while_another_writes(tmp_path, survey):
    survey.to_netcdf(tmp_path / "a.nc", encoding={"amplitude": {"zlib": True, "chunksizes": (1, 8)}})

    def work(n):
        ds = open_source(tmp_path / "a.nc")
        assert ds.signal.encoding["preferred_chunks"] == {"shot": 1, "time": 8}
        if n % 8 == 0:
            with NETCDF_LOCK:
                ds.to_netcdf(tmp_path / f"{n}.nc")
        return float(ds.signal[n % 5, 0])

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(work, range(40))) == [8 * (n % 5) for n in range(40)]


def test_the_radar_file_has_its_right_times_and_unpacked_values(recordings):
    ds = open_signals(recordings / RADAR, variable="reflectivity")
    with netCDF4.Dataset(recordings / RADAR) as file:
        expected = file["reflectivity"][:].filled(np.nan)
    np.testing.assert_allclose(ds.signal, expected.T, rtol=1e-6, atol=1e-5)
    assert ds.signal.shape == (201, 360)
    assert str(ds.time.values[0]).startswith("2020-02-05T10:08:27")
    with pytest.raises(InputError, match="not evenly sampled"):
        chirpflow.spectrum(ds)

    along_range = open_signals(recordings / RADAR, variable="reflectivity", dim="range")
    np.testing.assert_array_equal(np.diff(along_range.time), 100)
    np.testing.assert_array_equal(along_range.trace_time, ds.time)
    with pytest.raises(InputError, match=r"several variables.*reflectivity"):
        open_signals(recordings / RADAR)


def test_a_lazy_result_can_be_saved_by_xarray_while_its_input_is_read(tmp_path, survey):
    survey.to_netcdf(tmp_path / "a.nc")
    ds = open_signals(tmp_path / "a.nc")
    ds.assign(signal=2 * ds.signal.variable.chunk({"shot": 1})).to_netcdf(tmp_path / "b.nc")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "b.nc").signal, 2 * survey.amplitude)


def test_unwritten_samples_are_missing_beside_a_missing_value_too(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 3)
        samples = file.createVariable("x", "f4", ["time"])
        samples.missing_value = np.float32(-999)
        samples[:2] = [1.5, -999]
    np.testing.assert_array_equal(open_signals(tmp_path / "a.nc").signal, [1.5, np.nan, np.nan])


@pytest.mark.parametrize("kind", ["i2", "u2", "i4", "u4", "i8", "u8"])
@pytest.mark.parametrize("scale", [None, 0.5, 2])
def test_unwritten_integers_are_missing_and_labels_stay_integers(tmp_path, kind, scale):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 3)
        file.createDimension("shot", 1)
        file.createVariable("shot", kind, ["shot"])[:] = 7
        file.createVariable("x", kind, ["shot", "time"])[0, :2] = [1, 2]
        file["x"].setncatts({"scale_factor": scale} if scale else {})
    ds = open_signals(tmp_path / "a.nc")
    np.testing.assert_array_equal(ds.signal[0], (scale or 1) * np.array([1, 2, np.nan]))
    assert ds.shot.dtype == kind


@pytest.mark.parametrize(
    ("kind", "fill", "attrs", "stored", "expected"),
    [
        ("i1", None, {}, -127, -127),
        ("u1", None, {}, 255, 255),
        ("i2", False, {}, -32767, -32767),
        ("i2", -1, {}, -32767, -32767),
        ("i2", None, {"_Unsigned": "true"}, -32767, 32769),
    ],
)
def test_the_default_fill_is_a_sample_where_it_marks_nothing(tmp_path, kind, fill, attrs, stored, expected):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 2)
        file.createVariable("x", kind, ["time"], fill_value=fill)[:] = [1, stored]
        file["x"].setncatts(attrs)
    assert open_signals(tmp_path / "a.nc").signal.values.tolist() == [1, expected]


def test_a_file_behind_a_user_block_is_still_netcdf(tmp_path, survey):
    survey.to_netcdf(path := tmp_path / "a.nc")
    path.write_bytes(b"1,2\n" * 2048 + path.read_bytes())
    assert format_of(Location(str(path))) == "netCDF"
    np.testing.assert_array_equal(open_signals(path).signal, survey.amplitude)
