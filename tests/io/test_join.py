"""A channel's consecutive files as one record."""

import json
import pickle
import shutil
from datetime import UTC, datetime

import numpy as np
import pytest
import soundfile
import xarray as xr

from chirpflow import open_signals
from chirpflow.io.opening import open_source
from tests.io.files import INTERVAL, START, interval, mseed, segy, trace

X = np.random.default_rng(0).integers(-2000, 2000, (2, 1500)).astype("f4")
RATE = round(1 / INTERVAL)


def date(sample):
    return START + np.timedelta64(round(sample * INTERVAL * 1e9), "ns")


def labelled(values, at, dated=True, **attrs):
    numbers = at + np.arange(values.shape[1])
    time = [date(n) for n in numbers] if dated else ("time", 1e9 + numbers * INTERVAL, {"units": "s"})
    return xr.Dataset({"x": (("distance", "time"), values)}, {"distance": [0.0, 2.0], "time": time}, attrs)


def fibre(path, values, at):
    dascore = pytest.importorskip("dascore")
    coords = {name: label.values for name, label in labelled(values, at).coords.items()}
    dascore.Patch(data=values, coords=coords, dims=("distance", "time")).io.write(path, "DASDAE")


def sigmf(path, values, at, offset=False):
    capture = {"core:sample_start": 0} | ({} if offset else {"core:datetime": f"{date(at)}Z"})
    fields = {"core:datatype": "rf32_le", "core:sample_rate": RATE, "core:num_channels": 2}
    meta = {"global": fields | ({"core:offset": at} if offset else {}), "captures": [capture]}
    path.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    values.T.tofile(path.with_suffix(".sigmf-data"))


def sac(path, values, at):
    for row, channel in zip(values, ("HHE", "HHN"), strict=True):
        trace(row, channel, at * INTERVAL, dtype="f4").write(f"{path}.{channel}", "SAC")


def wav(path, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, values.T, RATE, "FLOAT")


# Each writes two channels that begin at a sample of the record.
TIMED = {
    "miniSEED": lambda path, values, at: mseed(
        path, *(trace(row, name, at * INTERVAL) for row, name in zip(values, ("HHE", "HHN"), strict=True))
    ),
    "SAC": sac,
    "DAS": fibre,
    "netCDF with dates": lambda path, values, at: labelled(values, at).to_netcdf(path),
    "netCDF in GPS seconds": lambda path, values, at: labelled(values, at, dated=False).to_netcdf(path),
    "SigMF with dates": sigmf,
    "SigMF with offsets": lambda path, values, at: sigmf(path, values, at, offset=True),
}


def records(ds):
    return sorted((row[~np.isnan(row)].tolist() for row in ds.signal.values), key=lambda row: (len(row), row))


def assert_records(ds, *parts):
    assert records(ds) == sorted((row.tolist() for part in parts for row in part), key=lambda r: (len(r), r))


@pytest.fixture(params=TIMED)
def written(request, tmp_path):
    """Writes pieces of X under names that go against their times, and opens them joined."""

    def written(*spans, spoilt=None, **options):
        for name, (start, stop) in zip("zaybx", spans, strict=False):
            TIMED[request.param](tmp_path / name, X[:, start:stop] + (name == spoilt), start)
        return open_signals(tmp_path, join=True, **options)

    return written


def test_pieces_that_follow_overlap_or_repeat_are_one_record(written):
    ds = written((500, 1000), (0, 500), (900, 1500), (0, 500), (600, 700))
    np.testing.assert_array_equal(ds.signal, X)
    assert interval(ds) == pytest.approx(INTERVAL, rel=1e-4)
    assert "input_notes" not in ds.attrs
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(ds)).signal[1, 490:1010], X[1, 490:1010])


def test_a_gap_of_one_sample_stays_a_gap(written):
    ds = written((0, 500), (500, 1000), (1001, 1500))
    assert_records(ds, X[:, :1000], X[:, 1001:])
    apart = np.ptp(ds.time_origin.values)
    assert (apart / np.timedelta64(1, "s") if apart.dtype.kind == "m" else apart) == pytest.approx(4.004)
    assert "2 records, each a trace of its own (gaps or changes of rate: 1, overlaps: 0)" in ds.input_notes


def test_an_overlap_with_other_samples_is_told_and_both_are_kept(written):
    ds = written((0, 500), (500, 1000), (900, 1500), spoilt="y")
    assert_records(ds, X[:, :1000], X[:, 900:] + 1)
    assert "overlaps the record that begins in z" in ds.input_notes


def test_a_span_and_a_selection_are_of_the_whole_record(written):
    ds = written((0, 500), (500, 1000), samples=700, select={"trace": 1})
    np.testing.assert_array_equal(ds.signal, X[1:, :700])


def test_days_of_an_sds_tree_join_by_channel_whatever_their_measured_rates(tmp_path):
    for row, channel in zip(X, ("HHE", "HHN"), strict=True):
        for day, (year, rate) in enumerate([(2023, 250.0001), (2024, 249.9998), (2024, 250.0002)]):
            (folder := tmp_path / f"{year}/XX/ABC/{channel}.D").mkdir(parents=True, exist_ok=True)
            piece = trace(row[500 * day :][:500], channel, 2.0 * day, rate)
            mseed(folder / f"XX.ABC.00.{channel}.D.{year}.{day:03}", piece)
    ds = open_signals(tmp_path, join=True)
    np.testing.assert_array_equal(ds.signal, X)
    assert (ds.channel.values.tolist(), interval(ds), ds.time[0]) == (["HHE", "HHN"], INTERVAL, START)
    assert ds.file.values[0] == "2023/XX/ABC/HHE.D/XX.ABC.00.HHE.D.2023.000"
    across = open_signals(tmp_path, join=True, start=date(490), end=date(1010))
    np.testing.assert_array_equal(across.signal, X[:, 490:1011])


def test_other_stations_rates_and_instruments_are_not_joined(tmp_path):
    mseed(tmp_path / "a", trace(X[0, :500]))
    mseed(tmp_path / "b", trace(X[0, 500:], after=2, station="DEF"))
    mseed(tmp_path / "c", trace(X[1, 500:], after=2, rate=200))
    labelled(X[:, :500], 0, instrument_id="one").to_netcdf(tmp_path / "d")
    labelled(X[:, 500:], 500, instrument_id="two").to_netcdf(tmp_path / "e")
    labelled(X[:, 500:], 500, instrument_id="one").assign_coords(distance=[0, 3]).to_netcdf(tmp_path / "f")
    ds = open_signals(tmp_path, join=True)
    assert ds.sizes["trace"] == 9
    assert "`join` has joined nothing" in ds.input_notes


def test_instruments_that_only_their_names_tell_apart_are_not_mixed(tmp_path):
    for station, days in ((1, (1, 2)), (2, (0, 1, 2))):
        for day in days:
            values = station * X[:, 500 * day :][:, :500]
            labelled(values, 500 * day).to_netcdf(tmp_path / f"day{day}_station{station}.nc")
    ds = open_signals(tmp_path, join=True)
    assert_records(ds, X[:, 500:], 2 * X)
    assert "joined apart, by their paths" in ds.input_notes


@pytest.mark.parametrize(
    "names",
    [
        "take9 take10 take11",
        "a b c",
        "ZOOM0001/ZOOM0001_LR ZOOM0002/ZOOM0002_LR ZOOM0003/ZOOM0003_LR",
        "20240229_0001 20240229_0002 20240301_0003",
    ],
)
def test_files_with_no_times_join_in_the_order_of_their_names(tmp_path, names):
    for name, part in zip(names.split(), np.hsplit(X, 3), strict=True):
        wav(tmp_path / f"{name}.wav", part)
    ds = open_signals(tmp_path, join=True)
    np.testing.assert_array_equal(ds.signal, X)
    assert "in the order of their names" in ds.input_notes


def test_raw_captures_join_as_complex_samples(tmp_path):
    for number, part in enumerate(np.hsplit(X, 3)):
        part.T.astype("<i2").tofile(tmp_path / f"capture.{number:03}")
    ds = open_signals(tmp_path, join=True, sample_type="ci16_le", sample_interval=1 / 2.4e6)
    np.testing.assert_array_equal(ds.signal, [X[0] + 1j * X[1]])
    assert interval(ds) == pytest.approx(1 / 2.4e6, rel=1e-12)


@pytest.mark.parametrize("loss", ["missing", "empty", "cut"])
def test_a_lost_file_is_not_closed_over(tmp_path, loss):
    for number, part in enumerate(np.hsplit(X, 5)):
        wav(tmp_path / f"{number}.wav", part)
    data = (lost := tmp_path / "2.wav").read_bytes()
    lost.unlink() if loss == "missing" else lost.write_bytes(data[: -800 if loss == "cut" else 0])
    assert_records(open_signals(tmp_path, join=True), X[:, : 800 if loss == "cut" else 600], X[:, 900:])


def test_each_recorders_files_are_a_series_of_their_own_and_a_copy_is_in_none(tmp_path):
    for number, part in enumerate(np.hsplit(X, 3)):
        for name, gain in (("north/{:03}_ch1", 1), ("north/{:03}_ch2", 2), ("south/{:03}_ch1", 3)):
            wav(tmp_path / f"{name.format(number)}.wav", gain * part)
    shutil.copy(tmp_path / "north/001_ch1.wav", tmp_path / "north/001_ch1 (copy).wav")
    assert_records(open_signals(tmp_path, join=True), X, 2 * X, 3 * X, X[:, 500:1000])


def test_dates_in_the_names_place_a_recorders_files_to_their_last_digit(tmp_path):
    # The first two last 1.6 s and 2.4 s, and the recorder then sleeps for 56 s.
    for name, part in zip(("235958", "235959", "000058"), np.hsplit(X, [400, 1000]), strict=True):
        wav(tmp_path / f"{20240301 if name[0] == '0' else 20240229}_{name}.WAV", part)
    shutil.copy(tmp_path / "20240229_235959.WAV", tmp_path / "20240229_235959 (1).WAV")
    ds = open_signals(tmp_path, join=True)
    assert_records(ds, X[:, :1000], X[:, 1000:])
    assert ds.time_origin.values.tolist() == [0, 0, 60, 60]
    assert ds.capture_time[-1] == np.datetime64("2024-03-01T00:00:58")
    assert "a gap of less than 1 s is not seen" in ds.input_notes


@pytest.mark.parametrize(
    "name",
    ["{:%Y/%m/%d/%H%M%S}", "{:%y%m%d-%H%M%S}", "5678.{:%y%m%d%H%M%S}", "rec_{:%Y%m%d_%H%M}", "{1}"],
)
def test_a_recorders_sleep_is_a_gap_however_its_names_spell_the_date(tmp_path, name):
    for seconds, part in zip((1709250900, 1709251500), np.hsplit(X, 2), strict=True):
        wav(tmp_path / f"{name.format(datetime.fromtimestamp(seconds, UTC), seconds)}.wav", part)
    ds = open_signals(tmp_path, join=True)
    assert_records(ds, *np.hsplit(X, 2))
    assert ds.time_origin.values.tolist() == [0, 0, 600, 600]
    assert ds.capture_time[0] == np.datetime64("2024-02-29T23:55")


def test_a_recorders_log_does_not_keep_its_sound_from_joining(tmp_path):
    for number, part in enumerate(np.hsplit(X[:1], 3)):
        wav(tmp_path / f"{number}.wav", part)
    (tmp_path / "battery.csv").write_text("time (s),volts\n5,4\n65,3\n125,2\n")
    assert_records(open_signals(tmp_path, join=True), X[:1], np.array([[4, 3, 2]]))


def test_a_record_in_the_wrong_days_file_leaves_no_gap_and_no_note(tmp_path):
    parts = [trace(X[0, at:][:300], after=at * INTERVAL) for at in range(0, 1500, 300)]
    mseed(tmp_path / "1.ms", parts[0], parts[2])
    mseed(tmp_path / "2.ms", parts[3], parts[1], parts[4])
    ds = open_signals(tmp_path, join=True)
    np.testing.assert_array_equal(ds.signal, X[:1])
    assert "input_notes" not in ds.attrs


def test_passive_segy_records_join_by_the_dates_in_their_headers(tmp_path):
    for name, second, part in zip("cba", (0, 1, 3), np.hsplit(X, 3), strict=True):
        date = dict(zip(((157 + 2 * at, "h") for at in range(5)), (2024, 60, 1, 2, second), strict=True))
        (tmp_path / name).write_bytes(segy(part, header=lambda i, own=date: {(81, "i"): i, **own}))
    assert_records(open_signals(tmp_path, join=True), X[:, :1000], X[:, 1000:])


def test_one_file_is_left_as_it_is_and_a_stored_archive_is_joined(tmp_path):
    labelled(X, 0).to_netcdf(tmp_path / "one.nc")
    assert open_signals(tmp_path / "one.nc", join=True).signal.dims == ("distance", "time")
    for at in (0, 750):
        TIMED["miniSEED"](tmp_path / f"{at}.ms", X[:, at:][:, :750], at)
    open_signals(tmp_path / "*.ms").to_netcdf(tmp_path / "stored.nc")
    np.testing.assert_array_equal(open_signals(tmp_path / "stored.nc", join=True).signal, X)


def test_only_the_files_that_hold_a_part_are_read_for_it(tmp_path):
    for at in (0, 500, 1000):
        TIMED["miniSEED"](tmp_path / f"{at}.ms", X[:, at:][:, :500], at)
    ds = open_source(tmp_path, join=True)
    (tmp_path / "0.ms").unlink()
    np.testing.assert_array_equal(ds.signal[:, 500:], X[:, 500:])
