"""SigMF recordings, and raw files of the same types."""

import fsspec
import numpy as np
import pytest

from chirpflow import InputError, open_signals
from tests.io.files import INTERVAL, documented_input, interval, sigmf_meta, tar, write

COUNTS = np.arange(120)
WAVE = COUNTS[::2] + 1j * COUNTS[1::2]
BYTES = COUNTS.astype("i1").tobytes()
NOON = "2024-05-01T12:00:0"


def sigmf(stem, datatype="ci8", data=BYTES, captures=(), **fields):
    stem.with_name(fields.get("dataset", f"{stem.name}.sigmf-data")).write_bytes(data)
    (meta := stem.with_name(f"{stem.name}.sigmf-meta")).write_bytes(sigmf_meta(datatype, captures, **fields))
    return meta


@pytest.mark.parametrize("form", "cr")
@pytest.mark.parametrize(
    "kind", ["i8", "u8", *(f"{k}_{e}e" for k in ("f32", "f64", "i16", "u16", "i32", "u32") for e in "lb")]
)
def test_every_datatype_reads_exactly(tmp_path, form, kind):
    bits = int(kind[1:].partition("_")[0])
    data = COUNTS.astype(f"{'>' if 'be' in kind else '<'}{kind[0]}{bits // 8}").tobytes()
    expected = COUNTS - (kind[0] == "u") * (2**bits - 1) / 2
    expected = expected[::2] + 1j * expected[1::2] if form == "c" else expected
    ds = open_signals(sigmf(tmp_path / "a", form + kind, data, num_channels=3))
    np.testing.assert_array_equal(ds.signal, expected.reshape(-1, 3).T)
    assert ds.signal.real.dtype == ("f4" if bits < 32 or kind.startswith("f32") else "f8")
    (tmp_path / "b").write_bytes(data)
    raw = open_signals(tmp_path / "b", sample_type=form + kind, sample_interval=1)
    np.testing.assert_array_equal(raw.signal, expected)


def test_captures_are_one_trace_until_the_radio_is_retuned_or_time_jumps(tmp_path):
    captures = [
        {"sample_start": 0, "frequency": 1e9, "datetime": f"{NOON}0.000Z"},
        {"sample_start": 10, "frequency": 1e9, "datetime": f"{NOON}0.040Z"},
        {"sample_start": 20, "frequency": 2e9},
        {"sample_start": 30, "frequency": 2e9, "datetime": f"{NOON}5.5Z"},
        {"sample_start": 50, "frequency": 2e9, "global_index": 150},
    ]
    ds = open_signals(sigmf(tmp_path / "a", captures=captures))
    assert ds.n_samples.values.tolist() == [20, 10, 20, 10]
    assert ds.carrier_frequency.values.tolist() == [1e9, 2e9, 2e9, 2e9]
    np.testing.assert_allclose(ds.time_origin, [0, 0.08, 5.5, 5.5 + 120 * INTERVAL])
    np.testing.assert_array_equal(ds.signal.values[np.isfinite(ds.signal.values)], WAVE)
    assert ds.capture_time[2] == np.datetime64(f"{NOON}5.5")


def test_a_foreign_dataset_is_read_without_its_headers_and_footer(tmp_path):
    captures = [{"sample_start": 700, "header_bytes": 3}, {"sample_start": 725, "header_bytes": 5}]
    data = b"abc" + BYTES[:50] + b"defgh" + BYTES[50:] + b"end"
    meta = sigmf(tmp_path / "a", "ci8", data, captures, dataset="a.dat", trailing_bytes=3, offset=700)
    for path in (meta, tmp_path / "a.dat", tmp_path):
        signal = open_signals(path).signal
        np.testing.assert_array_equal(signal, WAVE)
        np.testing.assert_array_equal(signal[24:26], WAVE[24:26])


def test_each_recording_of_a_folder_or_an_archive_is_read_once(tmp_path):
    (folder := tmp_path / "in").mkdir()
    sigmf(folder / "a.1", captures=[{"sample_start": 0, "frequency": 1e8}])
    sigmf(folder / "a.2", data=BYTES[::-1], dataset="other.bin")
    (folder / "all.sigmf-collection").write_text("{}")
    archive = tar(tmp_path / "all.sigmf", {f"x/{path.name}": path.read_bytes() for path in folder.iterdir()})
    for path in (folder, folder / "*", archive):
        ds = open_signals(path)
        np.testing.assert_array_equal(ds.signal, [WAVE, 1j * WAVE[::-1].conj()])
        np.testing.assert_array_equal(ds.carrier_frequency, [1e8, np.nan])


def test_a_recording_is_read_by_url(tmp_path):
    sigmf(tmp_path / "a")
    tar(tmp_path / "b.sigmf", {path.name: path.read_bytes() for path in tmp_path.iterdir()})
    memory = fsspec.filesystem("memory")
    memory.put(str(tmp_path), "/radio", recursive=True)
    try:
        for name in ("a.sigmf-meta", "a.sigmf-data", "a.*", "b.sigmf"):
            np.testing.assert_array_equal(open_signals(f"memory://radio/{name}").signal, WAVE)
    finally:
        memory.rm("/radio", recursive=True)


def test_a_hundred_gigabytes_open_unread(tmp_path):
    meta = sigmf(tmp_path / "a")
    with meta.with_suffix(".sigmf-data").open("r+b") as file:
        file.seek(10**11)
        file.write(BYTES)
    ds = open_signals(meta, end=1e12, samples=60)
    meta.with_suffix(".sigmf-data").touch()
    np.testing.assert_array_equal(ds.signal, WAVE)
    meta.with_suffix(".sigmf-data").unlink()


def test_without_a_rate_time_counts_samples(tmp_path):
    meta = sigmf(tmp_path / "a", sample_rate=None)
    assert open_signals(meta).time.units == "sample"
    assert open_signals(meta, sample_interval=0.5).time[2] == 1


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"datatype": "cf32"}, "'cf32' is no sample type"),
        ({"data": BYTES[:-1]}, "truncated"),
        ({"captures": [{"sample_start": 0}, {"sample_start": 61}]}, "truncated: a capture begins"),
        ({"captures": [{"sample_start": 9}, {"sample_start": 3}]}, "not in the order"),
        ({"sample_rate": "fast"}, "`core:sample_rate` is 'fast'"),
        ({"num_channels": 0}, "`core:num_channels` is 0"),
    ],
)
def test_bad_metadata_is_refused(tmp_path, fields, cause):
    with pytest.raises(InputError, match=cause):
        open_signals(sigmf(tmp_path / "a", **fields))


def test_half_a_recording_is_refused_with_the_remedy(tmp_path):
    sigmf(tmp_path / "a").unlink()
    with pytest.raises(InputError, match=r"needs its header.*`sample_type`"):
        open_signals(data := tmp_path / "a.sigmf-data")
    np.testing.assert_array_equal(open_signals(data, sample_type="ci8", sample_interval=1).signal, WAVE)
    with pytest.raises(InputError, match="states no rate"):
        open_signals(data, sample_type="ci8")
    sigmf(tmp_path / "a")
    data.unlink()
    with pytest.raises(InputError, match="only metadata"):
        open_signals(tmp_path / "a.sigmf-meta")


def test_a_header_is_not_taken_for_raw_samples(tmp_path):
    write("WAV", tmp_path / "a")
    with pytest.raises(InputError, match="for raw files, and this is WAV"):
        open_signals(tmp_path / "a", sample_type="ci16_le", sample_interval=1)


def test_the_manuals_raw_file(tmp_path):
    name, options = documented_input("Raw samples")
    (tmp_path / name).write_bytes(BYTES)
    ds = open_signals(tmp_path / name, **options)
    np.testing.assert_array_equal(ds.signal, WAVE - 127.5 - 127.5j)
    assert (interval(ds), ds.carrier_frequency) == (pytest.approx(1 / 2e6), 433.92e6)
