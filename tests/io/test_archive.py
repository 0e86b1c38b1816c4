import shutil

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import chirpflow
from chirpflow import InputError, WorkflowError, open_signals
from chirpflow.cli import app
from chirpflow.io.opening import open_source
from tests.io.files import CHIRPS, SAMPLES, START, interval, mseed, segy, trace, write

X = CHIRPS[0]
FIT = [{"fit": {"method": "pointwise", "max_chirps": 1}}]


def ingest(*arguments):
    CliRunner().invoke(app, ["ingest", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in/deep").mkdir(parents=True)
    mseed(tmp_path / "in/b.ms", trace(X[:400]), trace(X, after=10))
    trace(X[::2], rate=125, dtype="f4", station="SAC").write(str(tmp_path / "in/deep/a.sac"), "SAC")
    return tmp_path / "in"


def test_a_folder_goes_by_name_and_a_list_in_its_own_order(folder):
    names = ["b.ms", "b.ms", "deep/a.sac"]
    for source in (folder, folder / "*", folder / "**/*.*", [folder, folder / "b.ms"]):
        assert open_signals(source).file.values.tolist() == names
    assert open_signals([folder / "deep", folder / "b.ms"]).file.values.tolist() == names[::-1]


def test_what_is_no_recording_is_skipped_aloud(folder):
    (folder / ".DS_Store").write_bytes(b"\0\1")
    (folder / "run.yaml").write_text("steps: [fit]")
    (folder / "link").symlink_to(folder / "b.ms")
    (folder / "deep/loop").symlink_to(folder)
    ds = open_signals(folder)
    assert ds.sizes["trace"] == 3
    assert all(f"{name} is skipped" in ds.input_notes for name in (".DS_Store", "run.yaml", "link"))
    assert "input_faults" not in ds.attrs


def test_earlier_results_are_no_recordings(folder):
    before = open_signals(folder).compute()
    for name in ("out.zarr", "out.nc"):
        output = {"path": str(folder / name), "keep": ["signal"]}
        chirpflow.run({"input": {"path": str(folder)}, "steps": FIT, "output": output}, progress=False)
    xr.testing.assert_identical(open_signals(folder).compute(), before)
    ingest(folder, folder / "all.zarr")
    assert open_signals(folder).sizes["trace"] == 3


@pytest.mark.parametrize("ragged", [True, False])
def test_an_ingested_archive_reads_as_its_files_do(folder, tmp_path, ragged):
    if not ragged:
        shutil.rmtree(folder / "deep")
        mseed(folder / "b.ms", trace(X), trace(-X, after=10))
    ingest(folder, store := tmp_path / "all.zarr")
    spans = [{}, {"start": "2024-02-29T23:59:59"}, {"end": "2024-02-29", "samples": 9}, {"samples": 5}]
    for span in spans:
        copy, original = (open_signals(path, **span).compute() for path in (store, folder))
        xr.testing.assert_equal(copy, original)
        assert "2 segments" in copy.input_notes
    ingest(folder, tmp_path / "again.zarr")
    assert open_signals(tmp_path / "*.zarr").sizes["trace"] == 2 * original.sizes["trace"]


def test_a_span_cuts_each_trace_at_its_own_dates(folder):
    ds = open_signals(folder, start="2024-03-01T01:59:59.25+02:00", end="2024-02-29T23:59:59.65")
    assert ds.n_samples.values.tolist() == [101, 51]
    assert (ds.time_origin == START + np.timedelta64(1, "s")).all()
    np.testing.assert_array_equal(ds.signal[0], X[250:351])
    assert "between `start` and `end`: 1." in ds.input_notes


@pytest.mark.parametrize(
    ("span", "cause"),
    [
        ({"start": 5}, "must be dates"),
        ({"start": "2030-01-01"}, "no sample lies between.*from 2024-02-29T23:59:58.250"),
        ({"samples": 500}, r"b\.ms: `samples` is 500, but there are only 400"),
        ({"start": "01/02/2024"}, "`start` must be a time such as 1.5 or 40ms, or a date"),
        ({"start": 2, "end": 1}, "is after"),
        ({"start": 1, "end": 2, "samples": 3}, "at most two"),
        ({"samples": 0}, "samples"),
    ],
)
def test_a_span_that_cannot_be_met_is_refused(folder, span, cause):
    with pytest.raises(InputError, match=cause):
        open_signals(folder, **span)
    workflow = {
        "input": {"path": str(folder), **span},
        "steps": FIT,
        "output": {"path": str(folder / "o.zarr")},
    }
    with pytest.raises((InputError, WorkflowError), match=cause):
        chirpflow.run(workflow)


def test_a_span_is_in_seconds_whatever_the_axis_unit_and_direction(save, survey):
    survey["time"] = ("time", 4.0 * np.arange(8)[::-1], {"units": "ms"})
    assert open_signals(save(survey), start=0.008, samples=2).time.values.tolist() == [12, 8]


@pytest.mark.parametrize("key", ["start", "end", "samples"])
def test_a_duration_is_not_taken_for_a_number(folder, key):
    with pytest.raises(InputError, match=f"`{key}` must be"):
        open_signals(folder, **{key: np.timedelta64(4, "ms")})


def test_a_span_includes_the_samples_that_its_dates_name(tmp_path):
    path = mseed(tmp_path / "a", trace(X, rate=120_000))
    times = open_signals(path).time.values
    np.testing.assert_array_equal(open_signals(path, start=times[2], end=times[10]).signal[0], X[2:11])

    rounded = ("time", 1.7e9 + np.arange(600) / 100, {"units": "seconds since 1970-01-01"})
    xr.Dataset({"x": ("time", np.arange(600))}, {"time": rounded}).to_netcdf(tmp_path / "b")
    ds = open_signals(tmp_path / "b", start="2023-11-14T22:13:20.01", end="2023-11-14T22:13:20.13")
    assert ds.signal.values.tolist() == list(range(1, 14))


def test_a_day_ends_before_its_midnight(tmp_path):
    path = mseed(tmp_path / "a", trace(X, rate=4))
    assert open_signals(path, end="2024-02-29").sizes["time"] == 7


def test_segy_lines_keep_their_headers_and_delays(tmp_path):
    for number in range(2):
        fields = lambda i, number=number: {(109, "h"): 100 * number + 10 * i, (21, "i"): 7 * i}  # noqa: E731
        (tmp_path / f"{number}.sgy").write_bytes(segy(SAMPLES + number, header=fields))
    ds = open_signals(tmp_path)
    delays = np.r_[0:60:10, 100:160:10] / 1000
    np.testing.assert_array_equal(ds.signal, np.r_[SAMPLES, SAMPLES + 1])
    np.testing.assert_allclose(ds.time_origin, delays)
    assert ds.cdp.values.tolist() == [7 * i for i in ds.trace_in_file.values]
    assert "n_samples" not in ds.coords


def test_mixed_formats_join_if_their_clocks_do(tmp_path):
    for kind in ("DT1", "RD3", "SEG-Y"):
        write(kind, tmp_path / f"{kind}.dat")
    cube = np.arange(24.0).reshape(2, 4, 3)
    times = {"time": ("time", [9, 6, 3, 0], {"units": "ms"}), "y": [5, 6, 7]}
    xr.Dataset({"v": (("x", "time", "y"), cube)}, times).to_netcdf(tmp_path / "cube.nc")
    ds = open_source(tmp_path)
    assert len(ds.signal.encoding["files"]) == 6
    np.testing.assert_array_equal(ds.signal[:9], np.tile(CHIRPS, (3, 1)))
    np.testing.assert_array_equal(ds.signal[9:, :4], cube[:, ::-1].swapaxes(1, 2).reshape(6, 4))
    np.testing.assert_array_equal(ds.y, [np.nan] * 9 + [5, 6, 7] * 2)
    np.testing.assert_allclose(ds.sample_interval[-1], 0.003)
    write("SAC", tmp_path / "z.sac")
    with pytest.raises(InputError, match=r"z\.sac: it has dates, and .*DT1\.dat counts seconds"):
        open_source(tmp_path, strict=True)


def test_an_uneven_file_is_refused_by_name_and_tables_join_by_their_rows(tmp_path):
    for name, days in (("a.csv", (1, 2, 3, 6, 7)), ("b.csv", (2, 3, 4, 5))):
        (tmp_path / name).write_text("Date,x\n" + "".join(f"2020-01-0{day},{day}\n" for day in days))
    with pytest.raises(InputError, match=r"a\.csv: 'time' is not evenly sampled: from sample 2 .*dim: row"):
        open_signals(tmp_path)
    ds = open_signals(tmp_path, dim="row", end="2020-01-06", samples=3)
    assert ds.signal.values.tolist() == [[2, 3, 6], [3, 4, 5]]
    ds = open_signals(tmp_path, dim="row", start="2020-01-06")
    assert ds.signal.values.tolist() == [[6, 7]]
    assert "b.csv is left out" in ds.input_notes
    with pytest.raises(InputError, match="no sample lies between"):
        open_signals(tmp_path, dim="row", start="2021-01-01")


def test_header_bytes_move_segy_coordinates(tmp_path):
    fields = lambda i: {(9, "i"): 100 + i // 3, (115 + 4, "h"): i % 3, (73, "i"): 250 * i, (71, "h"): -100}  # noqa: E731
    (path := tmp_path / "a.sgy").write_bytes(segy(header=fields))
    ds = open_signals(path, header_bytes={"inline": 9, "crossline": 119, "cdp_x": 73})
    assert ds.inline.values.tolist() == [100] * 3 + [101] * 3
    assert ds.crossline.values.tolist() == [0, 1, 2] * 2
    np.testing.assert_array_equal(ds.cdp_x, 2.5 * np.arange(6))
    for wrong, cause in (({"iline": 9}, "It can move: .*inline"), ({"inline": 238}, "from 1 to 237")):
        with pytest.raises(InputError, match=cause):
            open_signals(path, header_bytes=wrong)
    ingest(path, tmp_path / "a.zarr", "--set", "input.header_bytes.inline=9", "--start", "0.01")
    stored = open_signals(tmp_path / "a.zarr")
    np.testing.assert_array_equal(stored.inline, ds.inline)
    np.testing.assert_array_equal(stored.signal, SAMPLES[:, 5:])


@pytest.mark.parametrize("traces", [slice(None), 2])
def test_a_stored_ragged_archive_takes_a_new_interval_for_each_trace(folder, tmp_path, traces):
    open_signals(folder).isel(trace=traces).to_netcdf(tmp_path / "all.nc")
    copy, original = (open_signals(path, sample_interval=0.5) for path in (tmp_path / "all.nc", folder))
    for each in (copy, original):
        assert not np.any(each.get("sample_interval", 0.5) != 0.5)
    if traces == 2:
        np.testing.assert_array_equal(copy.signal[0], X[::2])
        assert interval(copy) == 0.5
    else:
        xr.testing.assert_equal(copy.compute(), original.compute())
