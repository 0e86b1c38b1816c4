import tracemalloc

import numpy as np
import pytest
import xarray as xr
import zarr

from chirpflow import InputError, open_signals
from chirpflow.io.opening import open_source

both_formats = pytest.mark.parametrize("version", [2, 3])


def add(group, name, dims, **options):
    if group.metadata.zarr_format == 2:
        return group.create_array(name, attributes={"_ARRAY_DIMENSIONS": dims}, **options)
    return group.create_array(name, dimension_names=dims, **options)


@both_formats
@pytest.mark.parametrize("dtype", [">i2", "<i4", ">f4"])
def test_zeros_are_samples_whatever_the_fill_value_and_byte_order(tmp_path, version, dtype):
    group = zarr.open_group(tmp_path, zarr_format=version)
    add(group, "x", ["time"], shape=(4,), chunks=(2,), dtype=dtype, fill_value=0)[:] = [0, 0, 300, 0]
    add(group, "time", ["time"], shape=(4,), dtype="f8", fill_value=0)[:] = [0, 1, 2, 3]
    ds = open_signals(tmp_path)
    assert ds.signal.values.tolist() == [0, 0, 300, 0]
    assert ds.time.values.tolist() == [0, 1, 2, 3]


@both_formats
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_stale_consolidated_metadata_hides_nothing(tmp_path, survey, version):
    survey.to_zarr(tmp_path, zarr_format=version, consolidated=True)
    group = zarr.open_group(tmp_path, use_consolidated=False)
    add(group, "later", ["shot", "time"], shape=(5, 8), dtype="f4")[:] = 7
    assert (open_signals(tmp_path, variable="later").signal == 7).all()


@both_formats
def test_a_stray_folder_draws_no_warning(tmp_path, survey, version):
    survey.to_zarr(tmp_path, zarr_format=version, consolidated=False)
    (tmp_path / "notes").mkdir()
    assert open_signals(tmp_path).signal.shape == (5, 8)


@both_formats
def test_an_array_without_names_has_time_last(tmp_path, version):
    values = np.arange(6.0).reshape(2, 3)
    zarr.open_group(tmp_path, zarr_format=version).create_array("raw", data=values)
    for path in (tmp_path, tmp_path / "raw"):
        signal = open_signals(path, sample_interval=0.5).signal
        assert signal.dims == ("trace", "time")
        np.testing.assert_array_equal(signal, values)
        np.testing.assert_array_equal(open_signals(path, dim="dim_0").signal, values.T)


@both_formats
def test_a_group_is_listed_and_can_be_named(tmp_path, survey, version):
    survey.to_zarr(tmp_path, group="line1", zarr_format=version, consolidated=False)
    with pytest.raises(InputError, match=r"in groups.*line1/"):
        open_signals(tmp_path)
    ds = open_signals(tmp_path, variable="line1/amplitude")
    np.testing.assert_array_equal(ds.signal, survey.amplitude)
    np.testing.assert_array_equal(ds.time, survey.time)


def test_an_empty_array_is_refused(tmp_path):
    add(
        zarr.open_group(tmp_path / "none.zarr"),
        "x",
        ["shot", "time"],
        shape=(0, 8),
        chunks=(1, 8),
        dtype="f4",
    )
    with pytest.raises(InputError, match="'shot' is empty"):
        open_signals(tmp_path / "none.zarr")


def test_a_damaged_chunk_spoils_only_its_own_traces(tmp_path, survey):
    survey.to_zarr(tmp_path / "a.zarr", consolidated=False, encoding={"amplitude": {"chunks": (2, 8)}})
    (tmp_path / "a.zarr/amplitude/c/1/0").write_bytes(b"junk")
    signal = open_source(tmp_path / "a.zarr").signal
    np.testing.assert_array_equal(signal[:2], survey.amplitude[:2])
    with pytest.raises(InputError, match=r"a\.zarr: part of it cannot be read"):
        signal[2:].load()


@pytest.mark.parametrize("file", ["zarr.json", "amplitude/zarr.json"])
def test_damaged_metadata_is_refused(tmp_path, survey, file):
    survey.to_zarr(tmp_path / "a.zarr", consolidated=False)
    (tmp_path / "a.zarr" / file).write_text('{"zarr_for')
    with pytest.raises(InputError, match=r"a\.zarr: cannot be read as zarr"):
        open_signals(tmp_path / "a.zarr")


@pytest.mark.parametrize(
    ("shape", "chunks"), [((500_000_000, 512), (512, 1)), ((100, 3 * 10**9), (10**6, 1))]
)
def test_a_terabyte_opens_without_loading_its_coordinates(tmp_path, shape, chunks):
    group = zarr.open_group(tmp_path)
    add(group, "x", ["time", "trace"], shape=shape[::-1], chunks=chunks, dtype="f4")
    for name, size in zip(("trace", "time"), shape, strict=True):
        add(group, name, [name], shape=(size,), chunks=(1000,), dtype="i8")
    tracemalloc.start()
    ds = open_source(tmp_path)
    part = ds.isel(trace=slice(-3, None), time=slice(0, 512)).load()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24
    assert ds.signal.shape == shape
    assert part.signal.shape == (3, 512)
    assert ds.signal.encoding["preferred_chunks"] == {"time": chunks[0], "trace": chunks[1]}


def test_dask_chunks_are_whole_traces_in_whole_stored_chunks(tmp_path):
    add(zarr.open_group(tmp_path), "x", ["trace", "time"], shape=(5000, 1024), chunks=(300, 100), dtype="f4")
    assert open_signals(tmp_path).signal.chunks == ((900,) * 5 + (500,), (1024,))


def test_a_store_written_anew_is_not_confused_with_its_old_self(tmp_path, survey):
    survey.to_zarr(tmp_path, consolidated=False)
    old = open_signals(tmp_path).signal.persist()
    (survey + 1).to_zarr(tmp_path, consolidated=False, mode="w")
    xr.testing.assert_equal((open_signals(tmp_path).signal - old).compute(), xr.ones_like(old).compute())
