"""Reading a part of the input: `select`, and times with units."""

import shlex

import numpy as np
import pytest
import segyio
import xarray as xr
from typer.testing import CliRunner

import chirpflow
from chirpflow import InputError, WorkflowError, open_signals
from chirpflow.cli import app
from tests.io.files import CHIRPS, documented, interval, mseed, segy, trace

LINE = CHIRPS[np.arange(12) % 3] * np.arange(1, 13)[:, None]


def command(line):
    assert CliRunner().invoke(app, shlex.split(line), catch_exceptions=False).exit_code == 0


@pytest.fixture(autouse=True)
def line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fields = lambda i: {(21, "i"): 95 + i, (189, "i"): i // 4, (193, "i"): i % 4}  # noqa: E731
    (tmp_path / "line.sgy").write_bytes(segy(LINE, header=fields))


def test_the_chosen_traces_are_fitted_and_written_under_their_own_headers():
    fit = documented("Some of the traces").removeprefix("chirpflow ")
    command(f"{fit} --max-chirps 1")
    result = xr.open_zarr("part.zarr")
    assert (result.cdp.values.tolist(), result.trace.values.tolist()) == ([*range(101, 107)], [*range(6, 12)])
    assert result.sizes["time"] == 401
    np.testing.assert_allclose(result.chirp_time.values.ravel(), [0.5, 0.6, 0.7] * 2, atol=1e-3)
    chirpflow.write_reconstruction("part.zarr", "part.sgy", select={"trace": "7,9"})
    with segyio.open("part.sgy", ignore_geometry=True) as file:
        assert file.attributes(segyio.su.cdp)[:].tolist() == [102, 104]
    with pytest.raises(WorkflowError, match=r"input\.select was"):
        command(f"{fit.replace('101..', '102..')} --max-chirps 1")


def test_a_part_of_a_cube_keeps_the_numbers_of_its_traces():
    cube = chirpflow.events(
        open_signals("line.sgy", select={"crossline": "1..3"}), along=["inline", "crossline"]
    )
    assert cube.trace_in_file.values.tolist() == [[1, 2, 3], [5, 6, 7], [9, 10, 11]]


def test_an_archive_is_no_longer_ragged_once_its_odd_traces_are_left_out(tmp_path):
    mseed(tmp_path / "a.ms", trace(CHIRPS[0]), trace(CHIRPS[1, :50], "LHZ", rate=1), trace(CHIRPS[2], "HHN"))
    ds = open_signals("a.ms", select={"channel": ["HHZ", "HHN"], "location": "00"})
    np.testing.assert_array_equal(ds.signal, CHIRPS[[2, 0]])
    assert interval(ds) == 0.004
    command("ingest a.ms a.zarr --select channel=LHZ --set input.select.location=00")
    np.testing.assert_array_equal(open_signals("a.zarr").signal, CHIRPS[1:2, :50])
    with pytest.raises(InputError, match=r"No trace has channel=BHZ\. Its values are HHN, HHZ, LHZ"):
        open_signals("a.ms", select={"channel": "BHZ"})


def test_traces_are_chosen_within_each_file_of_an_archive(tmp_path):
    delayed = segy(-LINE, header=lambda i: {(21, "i"): 100 + i, (109, "h"): i})
    (tmp_path / "more.sgy").write_bytes(delayed)
    ds = open_signals(tmp_path, select={"cdp": [96, 101, 111]})
    np.testing.assert_array_equal(ds.signal, [LINE[1], LINE[6], -LINE[1], -LINE[11]])
    assert ds.trace_in_file.values.tolist() == [1, 6, 1, 11]
    np.testing.assert_allclose(ds.time_origin, [0, 0, 0.001, 0.011])


def test_every_time_takes_a_unit():
    flags = "--sample-interval 0.4ns --start 4ns --end '0.2 us' --window 100ns --overlap 20ns"
    command(f"fit line.sgy out.zarr --select trace=0 --max-chirps 1 --carrier-frequency 2MHz {flags}")
    result = xr.open_zarr("out.zarr")
    assert (result.sizes["time"], result.carrier_frequency) == (250, 2e6)
    np.testing.assert_allclose(result.time_origin.values.ravel(), [4e-9, 84e-9, 100.4e-9])
    assert (result.window.hop, result.window.record_samples) == (200, 491)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("a.npy out.zarr --end 30ns", "not in time .*'sample'.* --start and --end as plain numbers"),
        ("a.npy b.npy out.zarr --end 30ns", "not in time"),
        ("a.npy out.zarr --window 2min", "--window 2min: the input's axis is not in time"),
        (
            "line.sgy out.zarr --window 2m",
            "--window must be a number, in seconds or with a unit such as 40ms",
        ),
        ("line.sgy out.zarr --end 2km", "--end must be a number, in seconds or with a unit"),
        ("line.sgy out.zarr --select cpd=3", "no label 'cpd'.*Did you mean 'cdp'"),
        ("line.sgy out.zarr --select cdp", "write LABEL=VALUE"),
    ],
)
def test_a_unit_or_a_label_that_does_not_suit_is_refused(flags, cause):
    for name in ("a.npy", "b.npy"):
        np.save(name, CHIRPS)
    with pytest.raises((InputError, WorkflowError), match=cause):
        command(f"fit {flags}")
