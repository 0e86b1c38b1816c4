import struct
import tracemalloc

import numpy as np
import pymseed
import pytest

from chirpflow import InputError, open_signals
from chirpflow.io.location import Location
from chirpflow.io.opening import open_source
from tests.io.files import CHIRPS, START, interval, mseed, obspy, trace

X = CHIRPS[0]


def patched(path, place, kind, *values):
    data = bytearray(path.read_bytes())
    struct.pack_into(kind, data, place, *values)
    path.write_bytes(data)
    return path


def after(ds):
    return ((ds.time_origin.values - START) / np.timedelta64(1, "s")).tolist()


@pytest.mark.parametrize("order", "><")
@pytest.mark.parametrize(
    ("encoding", "dtype"),
    {"STEIM1": "i4", "STEIM2": "i4", "INT16": "i2", "INT32": "i4", "FLOAT32": "f4", "FLOAT64": "f8"}.items(),
)
def test_every_encoding_reads_with_its_labels(tmp_path, order, encoding, dtype):
    one = trace(X, after=0.000037, dtype=dtype)
    ds = open_signals(mseed(tmp_path / "a.ms", one, encoding=encoding, byteorder=order))
    np.testing.assert_array_equal(ds.signal, [X])
    labels = [ds[name].item() for name in ("file", "network", "station", "location", "channel")]
    assert labels == ["a.ms", "XX", "ABC", "00", "HHZ"]
    assert after(ds) == [0.000037]


def test_gaps_overlaps_rates_and_logs_lose_nothing_and_are_told(tmp_path, caplog):
    parts = [
        trace(X[:100]),
        trace(X[100:], after=0.404),
        trace(X[:50], after=1),
        trace(X[:7], "LHZ", rate=0.1),
    ]
    log = trace(list("a log line"), "LOG", rate=0, dtype="S1")
    ds = open_signals(mseed(tmp_path / "a", parts[2], parts[3], log, parts[0], parts[1]))
    assert ds.n_samples.values.tolist() == [100, 500, 50, 7]
    assert ds.sample_interval.values.tolist() == [0.004, 0.004, 0.004, 10]
    assert after(ds) == [0, 0.404, 1, 0]
    assert ds.time.units == "sample"
    for row, part in zip(ds.signal.values, parts, strict=True):
        np.testing.assert_array_equal(row, np.r_[part.data, np.full(500 - len(part), np.nan)])
    for note in ("XX.ABC.00.LOG is left out", "rate: 1, overlaps: 1"):
        assert note in ds.input_notes
        assert note in caplog.text


def test_a_log_alone_is_refused_and_in_a_folder_is_noted(tmp_path):
    log = mseed(tmp_path / "log", trace(list("text"), "LOG", rate=0, dtype="S1"))
    with pytest.raises(InputError, match=r"log: it holds no samples.*LOG"):
        open_signals(log)
    mseed(tmp_path / "z", trace(X))
    assert "log: XX.ABC.00.LOG is left out" in open_signals(tmp_path).input_notes


def test_the_mark_of_a_merged_gap_is_no_sample_and_large_counts_are_exact(tmp_path, caplog):
    path = mseed(tmp_path / "a", trace([2**31 - 1, -(2**31), 1 - 2**31]), encoding="INT32")
    np.testing.assert_array_equal(open_signals(path).signal, [[2**31 - 1, np.nan, 1 - 2**31]])
    assert "taken as a gap" in caplog.text


def test_interleaved_channels_of_changing_record_length_are_joined(tmp_path):
    pieces = [
        mseed(
            tmp_path / "a", trace(CHIRPS[i, k : k + 50], f"HH{i}", k * 0.004), reclen=256 << k // 50 % 3
        ).read_bytes()
        for k in range(0, 600, 50)
        for i in range(3)
    ]
    (tmp_path / "a").write_bytes(b"000000".ljust(512) + b"".join(pieces) + bytes(256))
    np.testing.assert_array_equal(open_signals(tmp_path / "a").signal, CHIRPS)


def test_a_drifting_clock_starts_a_new_trace_before_times_are_half_a_sample_out(tmp_path):
    ds = open_signals(mseed(tmp_path / "a", *(trace(X[:100], after=0.4015 * k) for k in range(4))))
    assert after(ds) == [0, 0.803]


@pytest.mark.parametrize(("flags", "seconds"), [(0, 1.5), (2, 0)])
def test_a_time_correction_is_applied_once(tmp_path, flags, seconds):
    path = patched(patched(mseed(tmp_path / "a", trace(X[:9])), 40, ">i", 15000), 36, "B", flags)
    assert after(open_signals(path)) == [seconds]


@pytest.mark.parametrize("rate", [120, 0.1, 1 / 3, 19.999, 40_000])
def test_the_rate_is_what_obspy_reads(tmp_path, rate):
    path = mseed(tmp_path / "a", trace(X[:30], rate=rate))
    assert interval(open_signals(path)) == pytest.approx(obspy.read(path)[0].stats.delta, rel=1e-7)


def test_damaged_samples_are_refused(tmp_path):
    path = patched(mseed(tmp_path / "a", trace(X), encoding="STEIM2"), 256 + 64 + 4, ">i", 77)
    with pytest.raises(InputError, match=r"a: damaged: the record at byte 256 cannot be decoded"):
        open_signals(path).load()


def test_a_header_that_claims_too_much_is_refused(tmp_path):
    with pytest.raises(InputError, match="byte 256 claims more samples"):
        open_source(patched(mseed(tmp_path / "a", trace(X)), 256 + 30, ">H", 60000))


def test_a_broken_chain_of_blockettes_is_refused(tmp_path):
    path = patched(mseed(tmp_path / "a", trace(X)), 256 + 50, ">H", 7)
    with pytest.raises(InputError, match=r"a: damaged: the record at byte 256 .*next blockette"):
        open_signals(path).load()


@pytest.mark.parametrize("order", "><")
def test_ticks_that_make_a_whole_second_carry_over(tmp_path, order):
    path = patched(mseed(tmp_path / "a", trace(X[:9]), byteorder=order), 28, order + "H", 10_000)
    ds = open_signals(path)
    assert after(ds) == [0.75]
    np.testing.assert_array_equal(ds.signal, [X[:9]])


@pytest.mark.parametrize(("station", "channel"), [("A_B", "Z"), ("A B", "")])
def test_unusual_codes_are_kept(tmp_path, station, channel):
    ds = open_signals(mseed(tmp_path / "a", trace(X, channel, station=station)))
    assert (ds.station.item(), ds.channel.item()) == (station, channel)


def test_miniseed_3_reads_and_is_refused_if_it_fails_its_checksum(tmp_path):
    record = pymseed.MS3Record(reclen=256, encoding=pymseed.DataEncoding.STEIM2)
    record.sourceid, record.samprate, record.starttime = "FDSN:XX_LONGNAME__H_H_Z", 250, START.item() + 1
    (path := tmp_path / "a").write_bytes(b"".join(record.generate(X.astype("i4"), "i")))
    ds = open_signals(path)
    np.testing.assert_array_equal(ds.signal, [X])
    assert (ds.station.item(), ds.channel.item(), after(ds), interval(ds)) == (
        "LONGNAME",
        "HHZ",
        [1e-9],
        0.004,
    )
    with pytest.raises(InputError, match=r"a: damaged: the record at byte 0 .*CRC"):
        open_source(patched(path, 100, "<i", 77))


def test_a_range_of_a_long_file_reads_only_about_that_range(tmp_path, monkeypatch):
    values = np.random.default_rng(0).integers(-999, 999, 5_000_000)
    path = mseed(tmp_path / "a", trace(values), reclen=512)
    tracemalloc.start()
    ds = open_signals(path)
    assert tracemalloc.get_traced_memory()[0] < 2**20
    tracemalloc.stop()
    assert max(ds.signal.chunks[1]) == 2**20
    sizes, read = [], Location.read
    source = open_source(path)
    monkeypatch.setattr(Location, "read", lambda self, *where: sizes.append(where[1]) or read(self, *where))
    np.testing.assert_array_equal(source.signal[0, 3_000_000:3_001_000], values[3_000_000:3_001_000])
    assert sum(sizes) <= 2**17
    np.testing.assert_array_equal(ds.signal[0].data, values)


def sac(path, **options):
    trace(X, dtype="f4", **options).write(str(path), "SAC", byteorder="<")
    return path


@pytest.mark.parametrize("rate", [120, 100, 1 / 0.003, 44100, 1 / 60, 120.0048, 99.9997])
def test_sacs_interval_is_snapped_only_within_float32_error(tmp_path, rate):
    mseed(tmp_path / "b", trace(X[:5]))
    sac(tmp_path / "a", rate=rate)
    found = open_signals(tmp_path).sample_interval.values[0]
    assert found == pytest.approx(1 / rate, rel=1e-7 if rate in (120.0048, 99.9997) else 1e-15)


def test_sac_starts_at_its_reference_time_plus_b_or_at_b_alone(tmp_path):
    path = patched(sac(tmp_path / "a"), 20, "<f", -2.5)
    ds = open_signals(path)
    assert (after(ds), ds.station.item(), ds.channel.item()) == ([-2.5], "ABC", "HHZ")
    assert open_signals(patched(path, 280, "<i", -12345)).time[0] == -2.5


def test_a_sac_sensor_that_does_not_point_where_its_name_says_gets_a_note(tmp_path):
    assert "input_notes" not in open_signals(patched(sac(tmp_path / "a"), 232, "<f", 1)).attrs
    assert (
        "HHZ has the incidence 180" in open_signals(patched(sac(tmp_path / "b"), 232, "<f", 180)).input_notes
    )


def test_sac_7_has_its_interval_in_double_precision(tmp_path):
    path = patched(sac(tmp_path / "a"), 304, "<i", 7)
    path.write_bytes(path.read_bytes() + struct.pack("<22d", 1.23456789012, *[0] * 21))
    assert interval(open_signals(path)) == pytest.approx(1.23456789012, rel=1e-11)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ((316, "<i", 2**31 - 1), "truncated: .*2,147,483,647 samples"),
        ((420, "<i", 0), "unevenly"),
        ((340, "<i", 2), "spectrum"),
        ((0, "<f", 0), "Set `sample_interval`"),
        ((284, "<i", 999), "impossible start"),
    ],
)
def test_a_sac_file_that_is_no_even_series_is_refused(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        open_source(patched(sac(tmp_path / "a"), *change))


def test_a_cut_sac_file_in_a_folder_gives_the_samples_that_it_has(tmp_path):
    path = sac(tmp_path / "a")
    path.write_bytes(path.read_bytes()[: 632 + 4 * 400 + 2])
    ds = open_signals(tmp_path)
    np.testing.assert_array_equal(ds.signal, [X[:400]])
    assert "a: truncated: its SAC header lists 600 samples, and it holds 400" in ds.input_notes
