"""Files under gzip, bzip2 or xz, and in tar and zip files."""

import bz2
import gzip
import io
import lzma
import pickle
import tarfile
import zipfile

import numpy as np
import pytest

from chirpflow import InputError, open_signals
from chirpflow.io.opening import open_source
from tests.io.files import CHIRPS, START, mseed, obspy, rd3, trace, write


def tarred(files):
    with tarfile.open(fileobj=(stored := io.BytesIO()), mode="w", format=tarfile.USTAR_FORMAT) as tar:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            tar.addfile(entry, io.BytesIO(data))
    return stored.getvalue()


def zipped(files):
    with zipfile.ZipFile(stored := io.BytesIO(), "w") as bundle:
        for name, data in files.items():
            bundle.writestr(name, data)
    return stored.getvalue()


def channels(folder):
    paths = [folder / f"{i}.mseed" for i in range(len(CHIRPS))]
    for i, path in enumerate(paths):
        mseed(path, trace(CHIRPS[i], f"HH{i}"))
    return {path.name: path.read_bytes() for path in paths}


BUNDLES = {"tar": tarred, "zip": zipped, "tgz": lambda files: gzip.compress(tarred(files))}
KINDS = ["miniSEED", "SAC", "SEG-Y", "Seismic Unix", "CSV", "ObsPy's formats", "WAV", "ASDF"]
KINDS += ["netCDF", "NumPy", "npz", "DAS", "HDF5", "DT1", "RD3", "ImpulseRadar"]


@pytest.mark.parametrize(
    ("kind", "packing"), [*((kind, gzip) for kind in KINDS), ("SAC", bz2), ("DAS", lzma)]
)
def test_a_packed_file_reads_as_it_does_unpacked_in_any_process(tmp_path, packing, kind):
    options, _ = write(kind, path := tmp_path / "a")
    plain = open_source(path, **options).load()
    path.write_bytes(packing.compress(path.read_bytes()))
    assert pickle.loads(pickle.dumps(open_source(path, **options))).load().identical(plain)


@pytest.mark.parametrize("packed", [["a.rd3"], ["a.rd3", "a.rad"]])
def test_a_packed_profile_finds_its_header(tmp_path, packed):
    rd3(tmp_path / "a.rd3", CHIRPS)
    for name in packed:
        (tmp_path / f"{name}.gz").write_bytes(gzip.compress((tmp_path / name).read_bytes()))
        (tmp_path / name).unlink()
    np.testing.assert_array_equal(open_signals(tmp_path / "a.rd3.gz").signal, CHIRPS)


def test_a_cut_stream_gives_what_it_holds_and_a_corrupt_one_nothing(tmp_path):
    _, rows = write("SEG-Y", path := tmp_path / "a", np.random.default_rng(0).integers(-999, 999, (9, 600)))
    data = gzip.compress(path.read_bytes())
    path.write_bytes(data[:-700])
    ds = open_signals(tmp_path)
    np.testing.assert_array_equal(ds.signal, rows[:8])
    assert "a: truncated: its gzip stream stops" in ds.input_notes
    with pytest.raises(InputError, match="gzip stream stops"):
        open_source(path)
    path.write_bytes(data[:-8] + bytes(8))
    with pytest.raises(InputError, match="a: its gzip stream cannot be unpacked: CRC"):
        open_source(tmp_path)


@pytest.mark.parametrize("kind", KINDS)
def test_each_file_in_a_tar_file_is_read(tmp_path, kind):
    options, rows = write(kind, tmp_path / "a.dat")
    files = {f"{day}/{path.name}": path.read_bytes() for day in "12" for path in tmp_path.iterdir()}
    (path := tmp_path / "all").write_bytes(tarred(files))
    ds = pickle.loads(pickle.dumps(open_source(path, **options)))
    np.testing.assert_array_equal(ds.signal, np.vstack([rows, rows]))
    assert ds.recording.values.tolist() == ["1/a.dat"] * len(rows) + ["2/a.dat"] * len(rows)
    assert "skipped" not in ds.attrs.get("input_notes", "")


@pytest.mark.parametrize("pack", BUNDLES.values(), ids=BUNDLES)
def test_what_comes_along_with_recordings_is_named_and_never_unpickled(tmp_path, monkeypatch, pack):
    first, *others = (files := channels(tmp_path))
    files[first] = gzip.compress(files[first])
    files["inner"] = pack({name: files.pop(name) for name in others})
    files |= {"README": b"Three channels.", "list.csv": b"x\n1\n2\n3\n"}
    files["../stream"] = pickle.dumps(obspy.Stream([trace(CHIRPS[0])]))
    (path := tmp_path / "all").write_bytes(pack(files))
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *args, **options: pytest.fail("unpickled"))
    ds = open_source(path)
    np.testing.assert_array_equal(ds.signal, CHIRPS)
    assert (ds.recording.values.tolist(), ds.time[0]) == (
        ["0.mseed", "inner/1.mseed", "inner/2.mseed"],
        START,
    )
    assert all(f"{name} is skipped" in ds.input_notes for name in ("README", "list.csv", "stream"))


@pytest.mark.parametrize("damage", ["cut in a member", "cut between members", "checksum"])
def test_a_damaged_bundle_is_a_fault_and_its_other_members_are_sound(tmp_path, damage):
    files = channels(tmp_path)
    data = (zipped if damage == "checksum" else tarred)(files)
    last = data.index(files["2.mseed"])
    cuts = {"cut in a member": data[: last + 100], "cut between members": data[: last - 512]}
    (folder := tmp_path / "data").mkdir()
    (folder / "all").write_bytes(cuts.get(damage, data[:last] + b"9" + data[last + 1 :]))
    np.testing.assert_array_equal(open_signals(folder).signal, CHIRPS[:2])
    with pytest.raises(InputError, match="CRC" if damage == "checksum" else "truncated"):
        open_source(folder / "all")


def test_a_bundle_that_is_packed_too_often_is_refused(tmp_path):
    files = channels(tmp_path)
    for _ in range(7):
        files = {"a": zipped(files)}
    (tmp_path / "a").write_bytes(files["a"])
    with pytest.raises(InputError, match="too many times"):
        open_source(tmp_path / "a")


def test_a_tar_file_from_before_its_signature_is_read(tmp_path):
    data = bytearray(tarred(channels(tmp_path)))
    data[257:265], data[148:156] = bytes(8), b" " * 8
    data[148:155] = b"%06o\0" % sum(data[:512])
    (tmp_path / "all").write_bytes(data)
    np.testing.assert_array_equal(open_signals(tmp_path / "all").signal, CHIRPS)
