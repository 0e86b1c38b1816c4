"""What we take from the private parts of xarray and dask. If one fails here, it has moved."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import xarray as xr

import chirpflow
from chirpflow.core import internals
from chirpflow.core.lazy import chunked, lazy_label

PRIVATE = re.compile(
    r"\b(xarray|xr)\.(core|backends|conventions|coding|namedarray)\b|\bnumba\.core\b(?! import event)"
    r"|\b(dask|distributed)\.(core|local|system|utils)\b|(?<!self)\._(data|in_memory|cache)\b"
)


def counting(asked):
    return lazy_label(lambda numbers: asked.append(numbers.tolist()) or numbers, {"x": 100}, int)


def test_only_one_file_reaches_into_them():
    package = Path(chirpflow.__file__).parent
    reaching = [file for file in package.rglob("*.py") if PRIVATE.search(file.read_text("utf-8"))]
    assert reaching == [Path(internals.__file__)]


def test_a_lazy_variable_reads_only_what_is_used():
    variable = counting(asked := [])
    assert not internals.in_memory(variable)
    assert variable[10:20][[1, 3]].values.tolist() == asked[0] == [11, 13]
    assert internals.in_memory(variable.load())


def test_less_than_a_chunk_is_read_from_behind_dask():
    variable = chunked(counting(asked := []), {"x": 50})
    assert internals.without_dask(variable)[7].values == 7
    assert asked[-1:] == [[7]]
    assert internals.without_dask(variable + 1).chunks


def test_slices_of_one_array_are_told_apart():
    variable = counting([])
    (array, whole), (same, part) = internals.backing(variable), internals.backing(variable[::2])
    assert array is same
    assert whole != part
    assert internals.backing(variable[[1, 5]]) is internals.backing(xr.Variable("x", np.arange(3))) is None


def test_the_reader_is_found_behind_slices_and_chunks_only():
    variable = counting([])
    read = internals.reader_behind(variable)
    assert read is not None
    assert (
        internals.reader_behind(variable[::2])
        is internals.reader_behind(chunked(variable, {"x": 50}))
        is read
    )
    assert internals.reader_behind(variable[[1, 5]]) is internals.reader_behind(variable.compute()) is None


def test_the_netcdf_lock_is_the_one_that_xarray_holds(tmp_path):
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "a.nc")
    store = xr.backends.NetCDF4DataStore.open(tmp_path / "a.nc")
    with internals.XARRAY_NETCDF_LOCK:
        assert store.lock.locked()
    store.close()


def test_dask_knows_this_process_and_its_jobs():
    assert internals.core_count() >= 1
    assert internals.memory_limit() > 2**28
    internals.mark_failed(job := SimpleNamespace())
    assert job.status.name == "failed"
