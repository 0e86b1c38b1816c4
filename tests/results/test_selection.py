"""Choosing traces by their labels, and reading no others."""

from collections import defaultdict
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from zarr.storage import LocalStore

from chirpflow import export, plot, write_reconstruction
from chirpflow.engine import source
from chirpflow.errors import InputError, RunError
from chirpflow.io.selection import choose_traces
from chirpflow.results.choice import time_of
from tests.plotting.test_plot import unfinished
from tests.results.made import line_samples, run

pytestmark = pytest.mark.usefixtures("in_tmp")

LABELS = {
    "cdp": [40, 30, 20, 10],
    "height": np.array([0.1, 0.2, np.nan, -1.5], "f4"),
    "name": ["a,b", "1..2", "", "10"],
    "raw": [b"ab", b"cd", b"\xff", b"x"],
    "date": np.array(["2020-01-01T05", "2020-01-02", "NaT", "2020-01-02T03"], "M8[ns]"),
    "lag": np.arange(1, 5) * np.timedelta64(10**6, "ns"),
}


def chosen(name, value):
    return choose_traces("it", {name: xr.Variable("trace", LABELS[name])}, {name: value})["trace"].tolist()


@pytest.mark.parametrize(
    ("name", "values", "places"),
    [
        ("cdp", ["10", "10.0", 10, [10], np.array(10), "..15.5"], [3]),
        ("cdp", ["10,30..40", {10, 30, 40}, pd.Index([10, 30, 40]), xr.DataArray([40, 30, 10])], [0, 1, 3]),
        ("height", ["0.1", np.float64(0.1), "0..0.1"], [0]),
        ("name", ["a,b"], [0]),
        ("name", [["1..2", ""]], [1, 2]),
        ("raw", ["ab,\\xff", [b"ab", b"\xff"]], [0, 2]),
        ("date", ["2020-01-02", "2020-01-01T06..", xr.DataArray(LABELS["date"][[1, 3]])], [1, 3]),
        ("lag", ["0.002", "2ms", timedelta(milliseconds=2), np.timedelta64(2, "ms")], [1]),
    ],
)
def test_every_form_of_a_value_names_the_same_traces(name, values, places):
    assert [chosen(name, value) for value in values] == [places] * len(values)


@pytest.mark.parametrize("value", [None, [], "", "10,11", "30..10", object()])
def test_a_value_that_names_no_trace_is_refused(value):
    with pytest.raises(InputError, match=r"No (value|trace)"):
        chosen("cdp", value)


@pytest.fixture
def line():
    """Three chunks of four traces."""
    labels = {"cdp": ("trace", np.arange(101, 113)), "time": ("time", np.arange(250) * 0.004, {"units": "s"})}
    ds = xr.Dataset({"signal": (("trace", "time"), line_samples())}, labels)
    ds.to_zarr("line.zarr", consolidated=False, encoding={"signal": {"chunks": (4, 250)}})
    return "line.zarr"


def test_a_timedelta_is_not_taken_for_that_many_seconds():
    with pytest.raises(InputError, match="`start` must be a number, in seconds"):
        time_of(xr.Variable((), 0.0, {"units": "s"}), "start", np.timedelta64(40_000_000, "ns"))


def test_a_label_that_an_unfinished_run_has_yet_to_write_loses_no_traces(line, monkeypatch):
    monkeypatch.setattr(source, "_SMALL_COORDINATE", 4)
    store = unfinished(line, "part.zarr")
    for write, name in ((export, "table.csv"), (write_reconstruction, "fit.nc")):
        with pytest.raises(RunError, match=r"incomplete: trace 6 .* where 'cdp' matches"):
            write(store, name, select={"cdp": "105..110"})
    export(store, "table.csv", select={"cdp": "105..110", "trace": "..5"})
    assert set(pd.read_csv("table.csv").cdp) == {105, 106}


@pytest.mark.parametrize("steps", [[], [{"window": {"length": 0.5}}]], ids=["traces", "windows"])
def test_only_the_chunks_of_the_chosen_traces_are_read(line, monkeypatch, steps):
    store = run(line, "result.zarr", *steps, "detrend", partition_size=2 * (1 + len(steps)))
    read = defaultdict(set)

    async def get(self, key, *args, get=LocalStore.get, **options):
        name, _, chunk = key.partition("/c/")
        if chunk and name not in ("cdp", "time", "time_origin", "window"):  # each has a single chunk
            read[self.root.name].add(int(chunk.split("/")[0]))
        return await get(self, key, *args, **options)

    def chunks(view, *args, **options):
        read.clear()
        view(store, *args, **options)
        return read

    monkeypatch.setattr(LocalStore, "get", get)
    ends = {"select": {"cdp": "103,111"}}
    assert chunks(plot, select={"cdp": 107}) == {store: {3}, line: {1}}
    assert chunks(export, "table.csv", **ends) == {store: {1, 5}}
    assert chunks(write_reconstruction, "fit.nc", **ends) == {store: {1, 5}}
    assert chunks(write_reconstruction, "rest.nc", residual=True, **ends) == {store: {1, 5}, line: {0, 2}}
