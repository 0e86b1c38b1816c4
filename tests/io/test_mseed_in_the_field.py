"""miniSEED whose records are out of order, repeated, mistimed or damaged."""

import numpy as np
import pytest
from pymseed import MS3Record

from chirpflow import InputError, open_signals
from chirpflow.io.opening import open_source
from tests.io.files import INTERVAL, START, interval, mseed, obspy, trace

X = np.random.default_rng(0).integers(-2000, 2000, 3000)


@pytest.fixture
def records(tmp_path):
    """Gives the records of a trace, each of 256 bytes."""

    def records(values=X, encoding="STEIM2", **options):
        data = mseed(tmp_path / "a", trace(values, **options), encoding=encoding).read_bytes()
        return [data[at : at + 256] for at in range(0, len(data), 256)]

    return records


@pytest.fixture
def opened(tmp_path):
    """Opens a folder that holds one file of these records."""

    def opened(parts):
        (tmp_path / "a").write_bytes(b"".join(parts))
        return open_signals(tmp_path)

    return opened


def on_one_axis(ds):
    """The traces, each in its place among the samples of X."""
    placed = np.full(X.size, np.nan)
    for origin, row in zip(ds.time_origin.values, ds.signal.values, strict=True):
        at = round((origin - START) / np.timedelta64(1, "s") / INTERVAL)
        placed[at : at + row.size] = row[: X.size - at]
    return placed


def without(parts, number):
    """X, with NaN for the samples of one record."""
    edges = np.cumsum([0, *(int.from_bytes(part[30:32]) for part in parts)])
    return np.where((np.arange(X.size) >= edges[number]) & (np.arange(X.size) < edges[number + 1]), np.nan, X)


@pytest.mark.parametrize("seed", range(4))
def test_records_in_any_order_and_any_number_of_times_are_one_trace(records, opened, seed):
    random, parts = np.random.default_rng(seed), records()
    order = random.permutation([*range(len(parts)), *random.integers(0, len(parts), 10 * seed)])
    ds = opened([parts[number] for number in order])
    np.testing.assert_array_equal(ds.signal, [X])
    np.testing.assert_array_equal(ds.signal[0, 1234:1500].values, X[1234:1500])
    assert (ds.time[0], interval(ds), ds.attrs) == (START, INTERVAL, {})


def test_an_equal_overlap_is_kept_once_however_it_is_packed(records, opened):
    late = [part[:6] + b"Q" + part[7:] for part in records(X[1001:], "INT32", after=1001 * INTERVAL)]
    inner = records(X[7:90], "STEIM1", after=7 * INTERVAL)
    np.testing.assert_array_equal(opened(late + inner + records(X[:1500])).signal, [X])


def test_an_overlap_that_differs_in_one_sample_is_a_trace_of_its_own(records, opened):
    other = X[1000:1200] + (np.arange(200) == 199)
    parts = records()
    ds = opened([*parts[:20], *records(other, after=1000 * INTERVAL), *parts[20:]])
    assert ds.n_samples.values.tolist() == [3000, 200]
    np.testing.assert_array_equal(ds.signal[0], X)
    np.testing.assert_array_equal(ds.signal[1, :200], other)
    assert "overlaps: 1" in ds.input_notes


def test_a_gap_of_one_sample_stays_whatever_the_order(records, opened):
    ds = opened((records(X[:1000]) + records(X[1001:], after=1001 * INTERVAL))[::-1])
    assert ds.n_samples.values.tolist() == [1000, 1999]


def test_rates_that_waver_give_the_plain_one_and_a_real_change_a_new_trace(records, opened):
    def parts(*rates):
        pieces = enumerate(zip(X.reshape(3, -1), rates, strict=True))
        return [part for k, (values, rate) in pieces for part in records(values, rate=rate, after=4 * k)]

    ds = opened(parts(250.0001, 249.9998, 250.0003))
    np.testing.assert_array_equal(ds.signal, [X])
    assert interval(ds) == INTERVAL
    assert opened(parts(250, 250, 251)).n_samples.values.tolist() == [2000, 1000]


def test_a_clock_that_runs_slightly_slow_gives_one_trace_with_its_times(records, opened):
    starts = 12 * (1 + 5e-5) * np.arange(20)  # three samples out by the end
    ds = opened([part for start in starts for part in records(after=start)])
    np.testing.assert_array_equal(ds.signal, [np.tile(X, 20)])
    np.testing.assert_allclose((ds.time[:: X.size] - START) / np.timedelta64(1, "s"), starts, atol=1e-5)


DAMAGE = {
    "cut": lambda part: part[:100],
    "cut in its header": lambda part: part[:30],
    "garbled": lambda part: np.random.default_rng(1).bytes(256),
    "no date": lambda part: part[:20] + b"\xff" * 4 + part[24:],
    "no encoding": lambda part: part[:52] + b"\x63" + part[53:],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("number", [1, 5, -1])
@pytest.mark.parametrize("encoding", ["STEIM2", "INT32"])
def test_a_damaged_record_is_a_gap_in_a_folder_and_is_refused_alone(
    tmp_path, records, opened, damage, number, encoding
):
    parts = records(encoding=encoding)
    number %= len(parts)
    ds = opened([DAMAGE[damage](part) if k == number else part for k, part in enumerate(parts)])
    np.testing.assert_array_equal(on_one_axis(ds), without(parts, number))
    assert f"a: damaged: the record at byte {256 * number:,}" in ds.input_notes
    with pytest.raises(InputError, match="To use what is sound"):
        open_source(tmp_path / "a")


def test_samples_that_fail_their_check_are_a_gap_that_is_told_on_opening(records, opened):
    parts = records()
    ds = opened([*parts[:5], parts[5][:100] + np.random.default_rng(0).bytes(156), *parts[6:]])
    assert "a: damaged: the record at byte 1,280 cannot be decoded" in ds.input_notes
    np.testing.assert_array_equal(on_one_axis(ds), without(parts, 5))


def test_a_file_is_known_by_its_second_record_if_the_first_is_garbled(records, opened):
    parts = records()
    np.testing.assert_array_equal(
        on_one_axis(opened([DAMAGE["garbled"](b""), *parts[1:]])), without(parts, 0)
    )


@pytest.mark.parametrize(("name", "station"), [("FDSN:XX_LONGNAME__H_H_Z", "LONGNAME"), ("urn:a:7",) * 2])
def test_version_3_has_any_identifier_and_loses_a_record_that_fails_its_checksum(opened, name, station):
    record = MS3Record()
    record.sourceid, record.samprate, record.starttime = name, 1 / INTERVAL, START.item()
    record.formatversion, record.reclen, record.encoding = 3, 512, 3
    first, *others = record.generate(X.astype("i4"), "i")
    ds = opened([*others[::-1], first[:-4] + bytes(4)])
    np.testing.assert_array_equal(ds.signal, [X[int.from_bytes(first[24:28], "little") :]])
    assert ds.station.item() == station
    assert "Invalid CRC" in ds.input_notes


def test_codes_that_are_not_ascii_lose_only_those_bytes(records, opened):
    ds = opened([part[:13] + b"\xf0A" + part[15:] for part in records()])
    assert (ds.station.item(), ds.location.item()) == ("ABC", "A")


def test_records_with_no_blockette_1000_are_read_as_obspy_reads_them(tmp_path, records, opened):
    bare = [part[:39] + b"\0" + part[40:46] + bytes(18) + part[64:] for part in records(encoding="STEIM1")]
    ds = opened(bare)
    np.testing.assert_array_equal(ds.signal, [X])
    assert ds.time[0] == np.datetime64(obspy.read(tmp_path / "a")[0].stats.starttime.ns, "ns")
