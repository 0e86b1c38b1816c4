"""The table of chirps."""

import csv
import io
import logging
import shutil
from decimal import Decimal

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from pyarrow import parquet
from typer.testing import CliRunner

import chirpflow
from chirpflow.cli import app
from chirpflow.errors import InputError, RunError, WorkflowError
from chirpflow.io.formats.csv import write as tables
from chirpflow.results import fitted
from tests.results.made import EVENTS, KINDS, START, line_samples, pulse, record, run

ATTRIBUTES = ["time", "frequency", "rate", "duration", "bandwidth", "amplitude", "phase", "energy"]
PARAMETERS = ["alpha", "omega", "sigma", "gamma", "delay", "kappa"]
COLUMNS = ["time_origin", "chirp", *(f"chirp_{n}" for n in [*ATTRIBUTES, *PARAMETERS, "level"]), "fit_snr"]
COLUMNS += ["chirp_inside"]
SECOND = np.timedelta64(1, "s")


@pytest.fixture
def exported(tmp_path):
    def export(result, suffix=".parquet", **options):
        path = tmp_path / f"table{suffix}"
        rows = chirpflow.export(result, path, overwrite=True, **options)
        table = pd.read_csv(path, engine="pyarrow") if suffix == ".csv" else pd.read_parquet(path)
        assert len(table) == rows
        return table

    return export


def labelled(count, time=None, **labels):
    """Traces of one chirp each."""
    signal = np.tile(pulse(np.arange(64), 30, 0.2, 4), (count, 1))
    coords = {name: ("trace", values) for name, values in labels.items()}
    ds = xr.Dataset({"signal": (("trace", "time"), signal)}, coords)
    return chirpflow.fit(ds if time is None else ds.assign_coords(time=time), max_chirps=1)


def cells(path, delimiter=","):
    return list(csv.reader(io.StringIO(path.read_bytes().decode(), newline=""), delimiter=delimiter))


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_row_is_a_stored_chirp_to_the_last_bit(results, exported, suffix):
    table = exported(results("line"), suffix)
    stored = xr.open_zarr(results("line")).drop_dims("time").load()
    expected = stored.to_dataframe(["trace", "chirp"]).reset_index().dropna(subset="chirp_alpha")
    assert list(table.columns[-len(COLUMNS) :]) == COLUMNS
    assert {"trace", "cdp"} <= set(table.columns)
    assert len(table) == stored.n_chirps.sum() >= 24
    for name in table:
        np.testing.assert_array_equal(table[name], expected[name], err_msg=name)


def waveform(chirps, t):
    alpha, omega, sigma, gamma, delay, kappa = (chirps[f"chirp_{n}"].to_numpy()[:, None] for n in PARAMETERS)
    u, spread = t - delay, 1 + (kappa * sigma) ** 2
    envelope = alpha * np.sqrt(2 * sigma / np.pi) * spread**-0.25 * np.exp(-sigma * u**2 / (2 * spread))
    phase = kappa * sigma**2 * u**2 / (2 * spread) + omega * t - gamma - np.arctan(kappa * sigma) / 2
    return (envelope * np.cos(phase)).sum(axis=0)


def test_the_formula_rebuilds_a_trace_from_its_rows(results, exported):
    chirps = exported(results("line"), ".csv", select={"cdp": 105})
    signal = line_samples()[4].astype(float)
    residual = signal - waveform(chirps, np.arange(250) * 0.004 - chirps.time_origin.to_numpy()[:, None])
    assert 10 * np.log10(signal @ signal / (residual @ residual)) == pytest.approx(
        chirps.fit_snr[0], abs=1e-6
    )


def test_the_formula_rebuilds_a_record_from_the_rows_of_its_windows(results, exported):
    chirps = exported(results("in_place_windows"), ".csv", select={"channel": "N"})
    t = (record().time.values - chirps.time_origin.to_numpy()[:, None]) / SECOND
    np.testing.assert_allclose(waveform(chirps, t), record().signal.sel(channel="N"), atol=0.02)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("line", "kept")])
def test_each_event_is_there_once_in_every_kind_of_result(results, exported, kind):
    label = {"station": "AAA"} if "ragged" in kind else {"channel": "Z"}
    table = exported(results(kind), select=label, min_energy=0.05, min_frequency=5)
    assert list(table.columns[-len(COLUMNS) :]) == COLUMNS
    np.testing.assert_allclose(np.sort((table.chirp_time.to_numpy() - START) / SECOND), EVENTS, atol=0.01)
    np.testing.assert_allclose(table.chirp_frequency, 10, atol=0.01)


def test_attributes_that_were_not_stored_are_those_of_the_step(results, exported):
    opened = xr.open_zarr(results("ragged"))
    pd.testing.assert_frame_equal(exported(results("ragged")), exported(chirpflow.attributes(opened)))


@pytest.mark.parametrize("kind", ["line", "windows"])
def test_chunks_batches_and_the_order_of_dims_change_nothing(results, exported, monkeypatch, kind):
    expected = exported(results(kind))
    monkeypatch.setattr(fitted, "_BATCH_SLOTS", 18)
    monkeypatch.setattr(tables, "_GROUP_ROWS", 7)
    turned = xr.open_zarr(results(kind)).transpose().chunk(chirp=2)
    for result in (results(kind), turned):
        pd.testing.assert_frame_equal(exported(result), expected, check_like=True)


def test_limits_include_their_ends_and_combine(results, exported):
    whole = exported(results("line"))
    for name, low, high in (
        ("chirp_time", "start", "end"),
        ("chirp_frequency", "min_frequency", "max_frequency"),
        ("chirp_energy", "min_energy", "max_energy"),
    ):
        least, most = np.sort(whole[name])[[3, -4]]
        expected = whole[whole[name].between(least, most)].reset_index(drop=True)
        pd.testing.assert_frame_equal(exported(results("line"), **{low: least, high: most}), expected)
    flat = exported(results("line"), start="600ms", min_frequency="0.04kHz", select={"cdp": "103..105"})
    assert flat.cdp.tolist() == [103, 104, 105]


@pytest.mark.parametrize("dated", [False, True])
def test_a_time_filter_finds_chirps_beyond_the_ends_and_beside_a_gap(exported, dated):
    t = np.arange(800) / 20
    samples = sum(pulse(t, at, 2, 0.6) for at in (-0.3, 9, 18.2, 23.7, 40.2))
    samples[420] = np.nan  # spoils the window from 16 to 26 s
    time = START + (t * 1e3).round().astype("m8[ms]") if dated else ("time", t * 1e3, {"units": "ms"})
    ds = xr.Dataset({"signal": ("time", samples)}, {"time": time})
    result = chirpflow.fit(chirpflow.window(ds, length=10, overlap=2), max_chirps=2)
    for low, high, at in (
        (-5, -0.1, -0.3),
        (8.9, 9.1, 9),
        (18.1, 20, 18.2),
        (22, 23.9, 23.7),
        (40.1, 99, 40.2),
    ):
        start, end = (START + np.timedelta64(round(s * 1e3), "ms") if dated else s for s in (low, high))
        found = exported(result, start=start, end=end, min_energy=1e-3).chirp_time.to_numpy()
        np.testing.assert_allclose((found - START) / SECOND if dated else found / 1e3, [at], atol=0.01)


def test_only_the_chirps_that_can_match_are_read_and_never_the_signal(tmp_path, exported):
    record().isel(channel=0, drop=True).to_zarr(tmp_path / "in.zarr", consolidated=False)
    window = {"window": {"length": 10, "overlap": 2}}
    store = run(tmp_path / "in.zarr", tmp_path / "out.zarr", window, keep=["signal"], partition_size=1)
    shutil.rmtree(tmp_path / "in.zarr")
    for chunk in [*store.glob("signal/c/*/*"), *store.glob("chirp_*/c/[013]/*")]:
        if "chirp_time" not in chunk.parts:  # xarray opens a variable of dates by reading its two ends
            chunk.write_bytes(b"junk")
    table = exported(store, start="2020-01-01T00:00:17.2", end="2020-01-01T00:00:20")
    assert table.window.tolist() == [2]
    with pytest.raises(RunError, match="cannot be read"):
        exported(store)
    assert len(pd.read_parquet(tmp_path / "table.parquet")) == 1


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_no_match_leaves_the_header_and_says_so(results, exported, caplog, suffix):
    table = exported(results("windows"), suffix, min_energy=1e9)
    assert table.empty
    assert list(table.columns) == ["channel", "window", *COLUMNS]
    assert "No chirp matches" in caplog.text


def test_labels_of_every_type_survive(tmp_path):
    labels = {
        "date": np.array(["2020-01-01T00:00:00.123456789", "NaT"], "M8[ns]"),
        "lag": np.array([-(2**62) - 1, "NaT"], "m8[ns]"),
        "flag": np.array([True, False]),
        "raw": np.array([b"ab", b"\xff"]),
        "height": np.array([-0.1, np.nan], ">f4"),
        "big": np.array([2**64 - 1, 0], "u8"),
        "h\N{LATIN SMALL LETTER O WITH DIAERESIS}he": np.array(['\N{SNOWMAN}, "a"\nb', None], object),
        "file": np.array(["bad\udcff", ""]),
    }
    result = labelled(2, np.arange(64).astype("m8[ms]"), **labels)
    for name in ("t.csv", "t.parquet"):
        chirpflow.export(result, tmp_path / name)
    header, *rows = cells(tmp_path / "t.csv")
    first, second = (dict(zip(header, row, strict=True)) for row in rows)
    assert [first[name] for name in labels] == [
        *("2020-01-01T00:00:00.123456789", "-4611686018.427387905", "true", "ab"),
        *("-0.10000000149011612", "18446744073709551615", '\N{SNOWMAN}, "a"\nb', "bad\\udcff"),
    ]
    assert [second[name] for name in labels] == ["", "", "false", "\\xff", "", "0", "", ""]
    assert Decimal(first["chirp_time"]) == pytest.approx(Decimal("0.030"))
    table = parquet.read_table(tmp_path / "t.parquet")
    assert (table["date"].type, table["chirp_time"].type) == (pa.timestamp("ns"), pa.duration("ns"))
    for name in ("date", "lag", "flag", "height", "big"):
        np.testing.assert_array_equal(table[name].to_numpy(), labels[name])


def test_parquet_has_the_units(tmp_path):
    result = labelled(1, ("time", np.arange(64.0), {"units": "ns"}), x=[1.0])
    result.x.attrs["units"] = "m"
    chirpflow.export(result, tmp_path / "t.parquet")
    units = {
        each.name: (each.metadata or {}).get(b"units") for each in parquet.read_schema(tmp_path / "t.parquet")
    }
    expected = {
        "x": b"m",
        "chirp_time": b"ns",
        "chirp_delay": b"s",
        "chirp_frequency": b"Hz",
        "fit_snr": b"dB",
    }
    assert units.items() >= expected.items()


def test_a_label_with_the_name_of_a_column_gets_a_prefix(exported):
    result = labelled(2, chirp_energy=[7, 8], input_chirp_energy=[1, 2]).rename(trace="chirp_time")
    table = exported(result, max_energy=5)
    assert table.input_chirp_time.tolist() == [0, 1]
    assert (table.input_input_chirp_energy.tolist(), table.input_chirp_energy.tolist()) == ([7, 8], [1, 2])
    np.testing.assert_allclose(table.chirp_time, 30, atol=0.01)


def test_one_trace_and_stacked_dims_have_their_labels(exported):
    result = labelled(2, x=[1, 2], y=pd.Categorical(["a", "b"]))
    assert exported(result.isel(trace=1))[["x", "y"]].to_numpy().tolist() == [[2, "b"]]
    stacked = labelled(2, x=[1, 2], y=["a", "b"]).set_index(trace=["x", "y"])
    assert exported(stacked)[["x", "y"]].to_numpy().tolist() == [[1, "a"], [2, "b"]]


def test_text_is_never_a_formula_in_csv_and_is_untouched_in_parquet(tmp_path):
    texts = ["=1+1", "+1", "-1", "@SUM(1)", "\t=1", "\r=1", "  =1", "\N{NO-BREAK SPACE}=1", "\n=1", "\tx"]
    texts += ["a;=1", "a; +1", "a\t=1", "a\n=1", "a\r-1", 'a;"=1', 'a",=1', "a-b=c"]
    count = len(texts)
    labels = {"=name": texts, "b;@c": np.array([text.encode() for text in texts]), "x": -np.ones(count)}
    for name in ("t.csv", "t.parquet"):
        chirpflow.export(labelled(count, **labels), tmp_path / name)
    for delimiter in ",;\t":
        for cell in (cell for row in cells(tmp_path / "t.csv", delimiter) for cell in row):
            if cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(("\t", "\r")):
                assert np.isfinite(float(cell))
    header, *rows = cells(tmp_path / "t.csv")
    assert header[:4] == ["trace", "'=name", "b;'@c", "x"]
    assert [row[1].replace("'", "") for row in rows] == texts
    assert (rows[2][1], rows[-1][1], rows[0][3]) == ("'-1", "a-b=c", "-1")
    assert parquet.read_table(tmp_path / "t.parquet")["=name"].to_pylist() == texts


def test_a_lazy_fit_is_run_once(exported):
    calls = []
    samples = dask.delayed(lambda: calls.append(1) or line_samples()[:2])()
    ds = xr.Dataset({"signal": (("trace", "time"), dask.array.from_delayed(samples, (2, 250), "f4"))})
    assert len(exported(chirpflow.fit(ds, max_chirps=2))) == 4
    assert len(calls) == 1


@pytest.mark.parametrize("lost", ["chirp_owned", "chirp_time", "chirp_energy", "own_start", "fit_snr", "*"])
def test_a_lost_chunk_never_loses_rows_in_silence(results, tmp_path, exported, lost):
    store = shutil.copytree(results("windows"), tmp_path / "copy.zarr")
    for folder in store.glob(f"{lost}/c/1"):
        if folder.is_dir():
            shutil.rmtree(folder)
    with pytest.raises(RunError, match="is damaged"):
        exported(store, start="2020-01-01", min_energy=0)


def test_an_unfinished_run_is_refused_but_for_its_finished_traces(results, tmp_path, exported):
    store = shutil.copytree(results("line"), tmp_path / "copy.zarr")
    next(store.glob("_chirpflow/run/*/summary.json")).unlink()
    (store / "fit_status/c/1").unlink()
    for result in (store, xr.open_zarr(store)):
        with pytest.raises(RunError, match="incomplete: trace 5"):
            exported(result)
    assert list(tmp_path.iterdir()) == [store]
    assert set(exported(store, select={"trace": "..4"}).trace) == set(range(5))


def test_wrong_names_and_options_are_refused_and_nothing_is_lost(results, tmp_path):
    table = tmp_path / "t.csv"
    table.write_text("mine")
    with pytest.raises(WorkflowError, match=r"must end in one of \.csv, \.parquet"):
        chirpflow.export("absent.zarr", tmp_path / "t.xlsx")
    with pytest.raises(WorkflowError, match="--overwrite"):
        chirpflow.export(results("line"), table)
    with pytest.raises(InputError, match="`min_frequency` must be a number"):
        chirpflow.export(results("line"), table, min_frequency="high", overwrite=True)
    spanless = xr.open_zarr(results("windows")).drop_vars(["own_start", "chirp_owned"])
    with pytest.raises(InputError, match="count an event once"):
        chirpflow.export(spanless, table, overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_only_a_long_export_shows_progress(results, exported, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "chirpflow")
    exported(results("line"))
    assert not caplog.text
    monkeypatch.setattr(fitted, "_BATCH_SLOTS", 18)
    monkeypatch.setattr("chirpflow.progress._QUIET_SECONDS", 0)
    exported(results("line"))
    assert "12 of 12 traces (100%)" in caplog.text


def test_the_command_says_what_it_wrote(results, tmp_path):
    table = tmp_path / "t.csv"
    options = ["--select", "cdp=101,102", "--min-frequency", "40Hz", "--min-energy", "0.01"]
    done = CliRunner().invoke(app, ["export", str(results("line")), str(table), *options])
    assert done.output == f"Wrote 2 chirps to {table}.\n"
