"""`write_bands`, against the closed form of one chirp's map."""

import logging
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import segyio
import xarray as xr

import chirpflow
from chirpflow import InputError, RunError, WorkflowError, write_bands
from chirpflow.core import records
from chirpflow.results.bands import BandRecords
from tests.results.made import DEAD, EVENTS, FLAT, TIMES, X, pulse, segy_samples, write_line
from tests.test_manual import ROOT, follow

pytestmark = pytest.mark.usefixtures("in_tmp")


def band(envelope, duration, off):
    """A chirp's envelope times its spectrum of unit area, `off` Hz from its centre."""
    return envelope * duration * np.sqrt(2 * np.pi) * np.exp(-((2 * np.pi * duration * off) ** 2) / 2)


def flat_band(frequency):
    """Of the first 100 traces, which only the flat reflector reaches."""
    values = band(
        np.exp(-(((X[:100] - 500) / 300) ** 2 + ((TIMES - 0.1) / 0.012) ** 2) / 2), 0.012, frequency - 25
    )
    return np.where(np.arange(100)[:, None] == DEAD, np.nan, values)


@pytest.mark.parametrize(("kind", "name"), [("line", "a.zarr"), ("netcdf", "a.nc"), ("windows", "a.zarr")])
def test_a_store_has_the_bands_and_the_peak(found, kind, name, monkeypatch):
    monkeypatch.setattr(records, "PIECE", 16 * 3000)
    assert write_bands(found(kind), name, frequencies=[25, "0.04kHz"], select={"cdp": "101..200"}) == [name]
    maps = xr.load_dataset(name)
    assert maps.band_amplitude.dims == ("trace", "time", "frequency")
    assert (maps.frequency.values.tolist(), maps.frequency.units) == ([25, 40], "Hz")
    assert maps.cdp.values.tolist() == list(range(101, 201))
    for frequency in (25, 40):
        np.testing.assert_allclose(
            maps.band_amplitude.sel(frequency=frequency), flat_band(frequency), atol=2e-3
        )
    np.testing.assert_allclose(maps.peak_amplitude, flat_band(25), atol=2e-3)
    np.testing.assert_allclose(maps.peak_frequency[45:70, 22:29], 25, atol=1)


def test_a_falling_axis_stays_as_it_was(found):
    write_bands(found("in_place"), "a.nc", frequencies=25, select={"x": 500})
    one = xr.load_dataset("a.nc").band_amplitude.squeeze()
    assert one.time[0] > one.time[-1]
    assert one.argmax("time") == TIMES.size - 1 - 25


def test_the_windows_of_chirps_are_joined(results, monkeypatch):
    monkeypatch.setattr(records, "PIECE", 1000)
    write_bands(results("windows"), "a.zarr", frequencies="10,11")
    maps, t = xr.load_dataset("a.zarr").sel(channel="N"), np.arange(3200) / 100
    envelope = 2 * sum(pulse(t, at, 0, 0.2) for at in EVENTS)
    np.testing.assert_allclose(maps.band_amplitude, band(envelope[:, None], 0.2, np.array([0, 1])), atol=0.02)
    np.testing.assert_allclose(maps.peak_frequency[envelope > 0.5], 10, atol=0.05)


def test_segy_has_a_file_for_each_frequency_under_the_sources_headers(found, monkeypatch):
    monkeypatch.setattr(records, "PIECE", 16 * 10_000)
    names = write_bands(found("line"), "line.sgy", frequencies="12.5,25", peak=True)
    assert names == [f"line_{name}.sgy" for name in ("12.5Hz", "25Hz", "peak_frequency", "peak_amplitude")]
    assert sorted(map(str, Path().iterdir())) == sorted(names)
    for name, frequency in ((names[0], 12.5), (names[1], 25), (names[3], 25)):
        np.testing.assert_allclose(segy_samples(name)[:100], np.nan_to_num(flat_band(frequency)), atol=2e-3)
    assert segy_samples(names[2])[[50, 150, 260], [25, 50, 75]] == pytest.approx([25, 40, 30], abs=1)
    source = found("line").with_name("section.sgy")
    with (
        segyio.open(source, ignore_geometry=True) as theirs,
        segyio.open(names[1], ignore_geometry=True) as ours,
    ):
        assert ours.text[0] == theirs.text[0]
        assert all(dict(ours.header[k]) == dict(theirs.header[k]) for k in (0, 256, 399))


def test_the_peak_is_worked_out_once_and_only_if_it_is_written(found, monkeypatch):
    from chirpflow.kernels import bands

    traces, band_peaks = [], bands.band_peaks
    monkeypatch.setattr(
        bands, "band_peaks", lambda *given: traces.append(len(given[0])) or band_peaks(*given)
    )
    for name in ("a.sgy", "a.png", "a.nc"):
        write_bands(found("line"), name, frequencies=[25], select={"trace": "0..19"})
    assert sum(traces) == 20


def test_segy_files_are_left_all_or_none(found, monkeypatch):
    Path("a_30Hz.sgy").write_text("mine")
    with pytest.raises(WorkflowError, match=r"a_30Hz\.sgy exists"):
        write_bands(found("line"), "a.sgy", frequencies=[20, 30])

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(BandRecords, "maps", full)
    with pytest.raises(RunError, match="No space left"):
        write_bands(found("line"), "a.sgy", frequencies=[20, 30], overwrite=True)
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


@pytest.mark.parametrize(("interval", "names"), [(4e-3, "20Hz 30Hz 50Hz"), (4e-10, "200MHz 300MHz 500MHz")])
def test_round_frequencies_are_chosen_about_the_signals_and_told(interval, names, caplog):
    time = ("time", np.arange(100) * interval, {"units": "s"})
    ds = chirpflow.fit(
        xr.Dataset({"signal": ("time", pulse(TIMES, 0.2, 29, 0.03))}, {"time": time}), max_chirps=1
    )
    with caplog.at_level(logging.INFO, "chirpflow"):
        assert write_bands(ds, "a.segy") == [f"a_{name}.segy" for name in names.split()]
    assert f"The frequencies are {names[:2]}" in caplog.text


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("a.wav", {}, WorkflowError, "must end in"),
        ("a.nc", {"frequencies": [200]}, InputError, "above the Nyquist frequency, 125 Hz"),
        ("a.nc", {"frequencies": "20,20Hz"}, InputError, "twice"),
        ("a.nc", {"frequencies": "20,low"}, InputError, "not 'low'"),
        ("a.nc", {"frequencies": []}, InputError, "at least one"),
        ("a.nc", {"frequencies": [-5]}, InputError, "none below 0"),
        ("a.nc", {"rgb": True}, WorkflowError, "makes a picture"),
        ("a.png", {"rgb": True, "frequencies": [10, 20]}, WorkflowError, "blends three"),
        ("a.png", {"frequencies": range(1, 40)}, WorkflowError, "up to 24"),
        ("a.png", {"select": {"cdp": 7}}, InputError, "No trace has cdp=7"),
    ],
)
def test_mistakes_are_refused_before_a_recording_is_fitted(found, monkeypatch, name, options, error, message):
    result = found("line")
    monkeypatch.delattr("chirpflow.engine.stages.Run.work")
    for given in (result, result.with_name("section.sgy")):
        with pytest.raises(error, match=message):
            write_bands(given, name, **options)
    assert not list(Path().iterdir())


def test_what_has_no_maps_is_refused(results, half_found):
    with pytest.raises(InputError, match="one length and rate"):
        write_bands(results("ragged"), "a.nc")
    with pytest.raises(RunError, match="is incomplete"):
        write_bands(half_found, "a.nc")
    with pytest.raises(InputError, match="no such file"):
        write_bands("absent.sgy", "a.nc")
    for size in (1e60, 1e-60):
        ds = chirpflow.fit(xr.Dataset({"signal": ("time", size * FLAT[50])}), max_chirps=1)
        with pytest.raises(InputError, match="32-bit float cannot hold"):
            write_bands(ds, "a.nc")


def test_a_recording_is_fitted_only_around_the_selection_and_leaves_no_store(monkeypatch, caplog):
    samples = np.tile(pulse(TIMES[:40], 0.08, 25, 0.012), (2100, 1)).astype("f4")
    samples *= np.exp(-(((np.arange(2100)[:, None] - 250) / 30) ** 2) / 2)
    segyio.tools.from_array("long.sgy", samples, format=5, dt=4000)
    Path("scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(Path("scratch").absolute()))
    with caplog.at_level(logging.INFO, "chirpflow"):
        write_bands("long.sgy", "long.sgy", frequencies=[25], select={"trace": "240..270"}, workers=2)
    envelope = samples[240:271, 20:21] * pulse(TIMES[:40], 0.08, 0, 0.012)
    np.testing.assert_allclose(segy_samples("long_25Hz.sgy"), band(envelope, 0.012, 0), atol=2e-3)
    assert "chirpflow events INPUT OUTPUT" in caplog.text
    assert "To do: 2,100" not in caplog.text
    assert "headers are not the source's" not in caplog.text
    assert not list(Path("scratch").iterdir())


def test_a_recording_is_never_replaced_by_its_bands(found):
    shutil.copy(found("line").with_name("section.sgy"), "a_25Hz.sgy")
    with pytest.raises(WorkflowError, match="is the input"):
        write_bands("a_25Hz.sgy", "a.sgy", frequencies=[25], overwrite=True)


def test_the_manuals_examples_run():
    write_line("line.sgy")
    wedge = follow((ROOT / "docs/bands.md").read_text("utf-8"))["wedge"]
    assert all(
        Path(name).exists() for name in ("line.png", "blend.png", "line_45Hz.sgy", "part.nc", "bands.png")
    )
    write_bands(chirpflow.events(wedge, repeats=1), "a.nc", frequencies=[20, 35, 50])
    brightest = xr.load_dataset("a.nc").band_amplitude.max("time").idxmax("distance")
    assert brightest[0] < brightest[-1]
