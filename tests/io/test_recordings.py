"""Real recordings, against their formats' own readers. SEG-Y and netCDF are with their readers' tests."""

import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import soundfile

from chirpflow import open_signals
from tests.io.files import interval, obspy


@pytest.mark.filterwarnings("ignore:Sample spacing read from SAC")
def test_the_seismic_folder_is_every_segment_that_obspy_finds(recordings):
    ds = open_signals(recordings / "seismo").compute()
    files = sorted((recordings / "seismo").iterdir())
    expected = [(file.name, trace) for file in files for trace in obspy.read(file).sort()]
    assert ds.sizes["trace"] == len(expected) == 39
    for number, (name, trace) in enumerate(expected):
        one = ds.isel(trace=number)
        assert one.file == name
        assert (
            ".".join(one[code].item() for code in ("network", "station", "location", "channel")) == trace.id
        )
        assert (one.n_samples, one.sample_interval) == (len(trace), trace.stats.delta)
        assert one.time_origin.values.astype("i8") == pytest.approx(trace.stats.starttime.ns, abs=1000, rel=0)
        np.testing.assert_array_equal(one.signal[: len(trace)], trace.data)


@pytest.mark.parametrize(
    ("name", "dtype", "offset", "shape", "skip", "seconds"),
    [
        ("FILE____032.DZT", "<u2", 1024, (1040, 512), 0, 0.09375e-9),
        ("XLINE00.DT1", "<i2", 0, (531, 1564), 64, 0.8e-9),
        ("ten_col.rd3", "<i2", 0, (10, 512), 0, 0.41217e-9),
    ],
)
def test_radar_profiles_are_their_raw_counts(recordings, name, dtype, offset, shape, skip, seconds):
    ds = open_signals(path := recordings / "gpr" / name)
    raw = np.fromfile(path, dtype, offset=offset).reshape(shape)[:, skip:].astype(float)
    if name.endswith("DZT"):
        raw = (raw - 32768) * (np.arange(512) > 1)
    np.testing.assert_array_equal(ds.signal, raw)
    assert interval(ds) == pytest.approx(seconds, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("name", "seconds"), [("deformation_rate_event_1.hdf5", 500006e-9), ("iDAS005_hdf5_example.626.h5", 1e-3)]
)
def test_das_files_read_as_dascore_reads_them(recordings, name, seconds):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        patch = pytest.importorskip("dascore").spool(recordings / "das" / name)[0]
    ds = open_signals(recordings / "das" / name)
    np.testing.assert_array_equal(ds.signal, patch.data.T)
    np.testing.assert_array_equal(ds.time, patch.coords.get_array("time"))
    np.testing.assert_allclose(ds.distance, patch.coords.get_array("distance"))
    assert interval(ds) == pytest.approx(seconds, rel=1e-9)
    if name.startswith("iDAS"):
        by_name = open_signals(recordings / "das" / name, variable="Acquisition/Raw[0]/RawData")
        np.testing.assert_array_equal(by_name.signal, patch.data.T)


@pytest.mark.parametrize(("name", "rows"), [("^FCHI.csv", 7237 - 143), ("^HSCE.csv", 5109)])
def test_index_closes_read_as_pandas_reads_them(recordings, name, rows):
    path = recordings / "finance" / name
    closes = pd.read_csv(path, index_col=0, parse_dates=True).Close.dropna()
    assert len(closes) == rows
    np.testing.assert_allclose(open_signals(path, variable="Close").signal, closes, rtol=1e-15)
    ds = open_signals(path, variable="Close", dim="row", end="2008-08-29", samples=1024)
    np.testing.assert_allclose(ds.signal, closes[:"2008-08-29"].iloc[-1024:], rtol=1e-15)
    np.testing.assert_array_equal(ds.date, closes[:"2008-08-29"].index[-1024:])


def test_the_strain_is_timed_in_gps_seconds(recordings):
    (path,) = (recordings / "ligo").iterdir()
    ds = open_signals(path, variable="strain/Strain")
    with h5py.File(path) as file:
        np.testing.assert_array_equal(ds.signal, file["strain/Strain"][:])
    np.testing.assert_array_equal(ds.time, 1126259446 + np.arange(131072) / 4096)


def test_the_bat_reads_as_soundfile_reads_it(recordings):
    (path,) = (recordings / "wav").iterdir()
    ds = open_signals(path)
    np.testing.assert_array_equal(ds.signal, soundfile.read(path)[0])
    assert interval(ds) == pytest.approx(2e-6)


def test_a_bundle_of_arrays_reads_by_name(recordings):
    with np.load(path := recordings / "scorecard.npz") as bundle:
        for name in bundle:
            np.testing.assert_array_equal(open_signals(path, variable=name).signal, bundle[name])
