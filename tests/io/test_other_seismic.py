"""The formats that ObsPy reads for us, ASDF and DAS."""

import gzip
import json
import pickle
import struct
import warnings
from fractions import Fraction

import h5py
import numpy as np
import pytest
import xarray as xr

from chirpflow import InputError, open_signals
from chirpflow.io.opening import open_source
from tests.io.files import CHIRPS, INTERVAL, START, asdf, das, interval, obspy, trace

X = CHIRPS[0]


def by_obspy(path, kind, *traces):
    with warnings.catch_warnings(action="ignore"):
        obspy.Stream(list(traces)).write(str(path), kind)
    return path


def seg2(rows, *keys, dated=True):
    def strings(*lines):
        return b"".join(struct.pack("<H", len(s) + 3) + s.encode() + b"\0" for s in lines).ljust(96, b"\0")

    sizes = [128 + 4 * len(row) for row in rows]
    data = struct.pack("<4H6B18x", 0x3A55, 1, 4 * len(rows), len(rows), 1, 0, 0, 1, 10, 0)
    data += (128 + 4 * len(rows) + np.cumsum([0, *sizes[:-1]])).astype("<u4").tobytes()
    data += strings(*("ACQUISITION_DATE 04/MAR/2021", "ACQUISITION_TIME 05:06:07") * dated)
    for row in rows:
        data += struct.pack("<2H2IB19x", 0x4422, 128, 4 * len(row), len(row), 4)
        data += strings("SAMPLE_INTERVAL 0.00025", *keys) + row.astype("<f4").tobytes()
    return data


@pytest.mark.parametrize("kind", ["GSE2", "AH", "GCF", "SLIST", "TSPAIR", "SACXY", "SH_ASC", "Q"])
def test_obspys_formats_give_their_samples_start_and_rate(tmp_path, kind):
    path = by_obspy(tmp_path / "a[1].QHD", kind, trace(X, after=0.75, rate=50))
    for source in (path, tmp_path):
        ds = open_signals(source)
        np.testing.assert_array_equal(ds.signal, [X])
        assert (ds.time[0], interval(ds)) == (START + np.timedelta64(750, "ms"), 0.02)
        assert sorted(ds.signal.encoding["files"]) == sorted(map(str, tmp_path.iterdir()))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("protocol", [0, 2, 5])
def test_nothing_is_ever_unpickled(tmp_path, monkeypatch, pack, protocol):
    (path := tmp_path / "a").write_bytes(pack(pickle.dumps(obspy.Stream([trace(X)]), protocol)))
    loads = []
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *args, **options: loads.append(args))
    with pytest.raises(InputError):
        open_source(path)
    assert not loads


def test_seg2_has_its_delay_and_its_factor_and_may_have_no_date(tmp_path):
    (path := tmp_path / "a").write_bytes(seg2(CHIRPS, "DELAY -0.01", "DESCALING_FACTOR 0.5"))
    ds = open_signals(path)
    np.testing.assert_array_equal(ds.signal, CHIRPS)
    assert (ds.time[0], interval(ds)) == (np.datetime64("2021-03-04T05:06:06.99"), 0.00025)
    assert (ds.calibration.values.tolist(), ds.trace_in_file.values.tolist()) == ([0.5] * 3, [0, 1, 2])
    assert "`calibration`" in ds.input_notes
    path.write_bytes(seg2([X, X[:9]], "DELAY -0.01", dated=False))
    ds = open_signals(path)
    assert (ds.time_origin.values.tolist(), ds.n_samples.values.tolist()) == ([-0.01] * 2, [600, 9])


@pytest.mark.parametrize("lost", [4, 2450])
def test_a_cut_seg2_file_gives_its_whole_traces(tmp_path, lost):
    (tmp_path / "a").write_bytes(seg2(CHIRPS)[:-lost])
    ds = open_signals(tmp_path)
    np.testing.assert_array_equal(ds.signal, CHIRPS[:2])
    assert "a: truncated" in ds.input_notes


@pytest.mark.parametrize("kind", ["GCF", "SLIST"])
def test_a_cut_recording_gives_its_first_samples(tmp_path, kind):
    path = by_obspy(tmp_path / "a", kind, trace(whole := np.tile(X, 5), after=0.75, rate=50))
    path.write_bytes(path.read_bytes()[:-1100])
    ds = open_signals(tmp_path)
    assert 1000 < ds.sizes["time"] < whole.size
    np.testing.assert_array_equal(ds.signal, [whole[: ds.sizes["time"]]])
    assert "a: truncated" in ds.input_notes


@pytest.mark.parametrize("kind", ["AH", "SH_ASC"])
def test_a_trace_that_obspy_drops_in_silence_is_told(tmp_path, kind):
    path = by_obspy(tmp_path / "a", kind, trace(X), trace(X, "HHE"))
    path.write_bytes(path.read_bytes()[:-100])
    ds = open_signals(tmp_path)
    np.testing.assert_array_equal(ds.signal, [X])
    assert "a: truncated" in ds.input_notes


@pytest.mark.parametrize("lost", [3, 24])
def test_win_is_not_taken_for_text_and_loses_only_the_second_that_is_cut(tmp_path, lost):
    def second(n):  # a channel of 10 samples: the first, and differences of one byte
        return struct.pack(">I6BHHi9b", 27, 0x21, 3, 4, 5, 6, n, 0xA100, 0x100A, 10 * n, *[1] * 9)

    (tmp_path / "a").write_bytes(b"".join(map(second, range(4)))[:-lost])
    ds = open_signals(tmp_path)
    np.testing.assert_array_equal(ds.signal, [range(30)])
    assert (ds.time[0], interval(ds)) == (np.datetime64("2021-03-04T05:06"), pytest.approx(0.1))
    assert "a: truncated" in ds.input_notes


def test_pairs_that_start_later_than_their_header_says_keep_their_own_times(tmp_path):
    head, *rows = by_obspy(path := tmp_path / "a", "TSPAIR", trace(X)).read_text().splitlines(keepends=True)
    path.write_text("".join([head, *rows[250:]]))
    assert open_signals(path).time[0] == START + np.timedelta64(1, "s")


def test_asdf_has_its_codes_and_tags_and_a_waveform_keeps_its_times_by_name(tmp_path):
    names = asdf(path := tmp_path / "a", CHIRPS)
    ds = open_signals(path)
    assert ds.channel.values.tolist() == ["HH0", "HH1", "HH2"]
    assert (set(ds.tag.values), ds.time[0]) == ({"raw__recording"}, START)
    one = open_signals(path, variable=names[1])
    np.testing.assert_array_equal(one.signal, CHIRPS[1])
    np.testing.assert_array_equal(one.time, ds.time)


def test_the_factor_in_a_das_unit_is_kept(tmp_path):
    signal = open_signals(das(tmp_path / "a", CHIRPS, data_units="116 nm/s")).signal
    np.testing.assert_array_equal(signal, CHIRPS)
    assert signal.units == "116 nm / s"


@pytest.mark.parametrize("channels", [3, 4])
def test_any_part_of_a_febus_file_is_that_part_of_the_whole(tmp_path, channels):
    pytest.importorskip("dascore")
    stored = np.random.default_rng(0).normal(size=(500, channels)).astype("f4")
    common = {"Version": "2.3.13", "SamplingRate": 100, "Extent": [0, channels - 1, 0, 199, 0, 0]}
    with h5py.File(tmp_path / "a", "w") as file:
        zone = file.create_group("fa1/Source1/Zone1")
        zone.parent.attrs.update(common, AmpliPower=20, Hostname="fa1", WholeExtent=common["Extent"])
        zone.parent["time"] = 1.6e9 + np.arange(4.0)
        zone.attrs.update(common, Spacing=[2.0, 10, 1], Origin=[0.0, -500, 0], GaugeLength=10)
        zone.attrs.update(BlockRate=1000, BlockOverlap=100)
        zone["StrainRate"] = [stored[at : at + 200] for at in range(0, 400, 100)]
    signal = open_source(tmp_path / "a").signal
    for key in (np.s_[:, :], np.s_[1:3, 110:160], np.s_[:, 99:301], np.s_[2, 399]):
        np.testing.assert_array_equal(signal[key], stored[50:450].T[key])


@pytest.mark.parametrize("clock", ["time", "timestamp"])
def test_plain_hdf5_from_a_fibre_has_its_times_and_distances(tmp_path, clock):
    with h5py.File(tmp_path / "a", "w") as file:
        file.update({"raw": CHIRPS.T, clock: INTERVAL * np.arange(600), "distance": [5, 7, 9]})
    ds = open_signals(tmp_path / "a")
    np.testing.assert_array_equal(ds.signal, CHIRPS)
    assert (ds.distance.values.tolist(), interval(ds)) == ([5, 7, 9], pytest.approx(INTERVAL))


@pytest.mark.parametrize("form", ["time: indices values", "values: method", "values: unknown"])
def test_times_that_are_stored_as_tie_points_are_interpolated_or_told(tmp_path, form):
    method = {"interpolation_name": "linear", "tie_point_mapping": "time: indices points"}
    times = START + np.array([0, 400, 2396], "m8[ms]")
    ties = {"indices": ("points", [0, 100, 599]), "values": ("points", times), "method": ((), 0, method)}
    xr.Dataset({"x": ("time", X, {"coordinate_interpolation": form}), **ties}).to_netcdf(tmp_path / "a")
    ds = open_signals(tmp_path / "a")
    np.testing.assert_array_equal(ds.signal, X)
    if "unknown" in form:
        assert "`sample_interval`" in ds.input_notes
    else:
        np.testing.assert_array_equal(ds.time, START + np.arange(600) * np.timedelta64(4, "ms"))


@pytest.mark.parametrize("before", [b"", b"I0x1\n", b"S'\\xe9'\n"], ids=["plain", "hexadecimal", "latin-1"])
def test_a_das_attribute_that_names_code_is_refused_however_it_begins(tmp_path, before):
    with h5py.File(path := das(tmp_path / "a", CHIRPS), "a") as file:
        file.attrs["note"] = np.bytes_(before + pickle.dumps(Fraction(1, 3), 0))
    with pytest.raises(InputError, match="'note' of / holds pickled"):
        open_source(path)


@pytest.mark.parametrize("filters", [["pickle"], ["vlen-utf8", "pickle"], ["pickle", "vlen-utf8"]])
def test_a_zarr_label_is_never_unpickled(tmp_path, monkeypatch, filters):
    labelled = xr.Dataset({"x": (("trace", "time"), CHIRPS)}, {"name": ("trace", np.array([*"abc"], "O"))})
    labelled.to_zarr(tmp_path, zarr_format=2, consolidated=False)
    stated = json.loads((path := tmp_path / "name" / ".zarray").read_text())
    path.write_text(json.dumps(stated | {"filters": [{"id": name} for name in filters], "compressor": None}))
    path.with_name("0").write_bytes(struct.pack("<II", 1, 2) + b"N.")
    monkeypatch.setattr(pickle, "loads", lambda *args: pytest.fail("unpickled"))
    with pytest.raises(InputError):
        open_source(tmp_path).load()
