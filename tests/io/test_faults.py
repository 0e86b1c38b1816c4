"""Bad files in an archive: what is skipped, what is saved, and what must stop the reading."""

import errno
import os

import fsspec
import h5py
import numpy as np
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

from chirpflow import InputError, open_signals
from chirpflow.io.faults import MOST_STORED
from chirpflow.io.location import Location
from chirpflow.io.opening import open_source
from tests.io.files import CHIRPS, SAMPLES, TRACE_INTERVAL, mseed, segy, trace, write

NOISE = np.random.default_rng(0).standard_normal((6, 900)).astype("f4")
STRAYS = {
    "empty": (b"", "the file is empty"),
    "stations.xml": (b"<?xml version='1.0'?>\n<FDSNStationXML></FDSNStationXML>\n", ""),
    "noise.bin": (np.random.default_rng(0).bytes(5000), "none of the formats that chirpflow reads."),
    "README": (b"Bring boots.\n", ""),
    "stations.csv": (b"code,latitude,longitude\nABC,1.5,2.5\nDEF,3.5,4.5\n", "several columns"),
    "gains.csv": (b"gain\n1.5\n2.5\n3.5\n", "with no date, and most files have real samples and dates"),
    "cut.h5": (b"\x89HDF\r\n\x1a\n" + bytes(100), ""),
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in/deep").mkdir(parents=True)
    for row, name in zip(CHIRPS, "ab", strict=False):
        mseed(tmp_path / f"in/deep/{name}.ms", trace(row, station=name))
    return tmp_path / "in"


def damaged_hdf5(path, values=NOISE, chunks=((2, 300),)):
    """Compressed in chunks of two traces and 100 samples, of which those at these corners are garbled."""
    with h5py.File(path, "w") as file:
        stored = file.create_dataset("signal", data=values, chunks=(2, 100), compression="gzip")
        places = [stored.id.get_chunk_info_by_coord(corner).byte_offset for corner in chunks]
    with path.open("r+b") as file:
        for place in places:
            file.seek(place + 10)
            file.write(bytes(40))


def test_stray_files_are_named_and_change_nothing_else(folder, caplog):
    clean = open_signals(folder).compute()
    for name, (content, _) in STRAYS.items():
        (folder / name).write_bytes(content)
    (folder / "link").symlink_to(folder / "nowhere")
    os.mkfifo(folder / "pipe")
    ds = open_signals(folder).compute()
    xr.testing.assert_equal(ds, clean)
    lines = dict(line.split(": ", 1) for line in ds.input_faults.splitlines())
    assert lines.keys() == {*STRAYS, "link", "pipe"}
    assert all(cause in lines[name] for name, (_, cause) in STRAYS.items())
    assert all(f"{name}: {lines[name]}" in text for name in lines for text in (caplog.text, ds.input_notes))
    xr.testing.assert_equal(open_signals(sorted(folder.iterdir())).compute(), clean)


def test_a_lone_sound_file_keeps_its_layout_beside_a_bad_one(tmp_path):
    xr.Dataset({"x": (("depth", "time"), NOISE)}).to_netcdf(tmp_path / "b.nc")
    (tmp_path / "a.nc").write_bytes((tmp_path / "b.nc").read_bytes()[:3000])
    ds = open_signals(tmp_path)
    assert ds.signal.dims == ("depth", "time")
    assert ds.input_faults.startswith("a.nc: ")


def test_a_recording_of_another_kind_is_skipped_if_most_agree(folder):
    write("WAV", folder / "memo.wav")
    assert "memo.wav: it has real samples and times in 's' with no date" in open_signals(folder).input_faults
    (folder / "deep/b.ms").unlink()
    with pytest.raises(InputError, match="Read them separately"):
        open_signals(folder)


def test_a_cut_file_is_an_error_alone_and_is_used_among_others_or_on_request(folder):
    (path := folder / "deep/b.ms").write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"b\.ms: .*To use what is sound, set `strict: false`"):
        open_signals(path)
    for ds in (open_signals(folder), open_signals(path, strict=False)):
        assert ds.input_faults.startswith("b.ms: ")
        assert ds.input_faults.endswith("What is sound is used.")
        np.testing.assert_array_equal(ds.signal[-1, :300], CHIRPS[1, :300])


def test_strict_names_every_bad_file(folder):
    (folder / "empty").touch()
    (path := folder / "deep/b.ms").write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"2 files could not be read whole:\n  deep/b\.ms: .*\n  empty: the"):
        open_signals(folder, strict=True)


def test_nothing_readable_and_a_name_that_is_not_there_are_errors(folder, tmp_path):
    with pytest.raises(InputError, match=r"c\.ms: no such file"):
        open_signals([folder, folder / "c.ms"])
    for path in (folder / "deep").iterdir():
        path.write_bytes(b"")
    with pytest.raises(InputError, match=r"(?s)none of its files can be read.*b\.ms: the file is empty"):
        open_signals(folder)


def test_an_option_that_half_the_files_refuse_is_the_fault(tmp_path):
    for name, variable in zip("abc", "xxy", strict=True):
        xr.Dataset({variable: ("time", NOISE[0])}).to_netcdf(tmp_path / f"{name}.nc")
    assert "c.nc: there is no variable 'x'" in open_signals(tmp_path, variable="x").input_faults
    for variable in "yz":
        with pytest.raises(InputError, match=rf"^\S+a\.nc: there is no variable '{variable}'"):
            open_signals(tmp_path, variable=variable)


@pytest.mark.parametrize("code", [errno.EIO, errno.EMFILE, errno.EACCES])
def test_a_failing_disk_is_no_fault_of_a_file(folder, monkeypatch, code):
    ds, opener, lister = open_source(folder), Location.open, Location.children

    def failing(usual, ending):
        def call(location):
            if location.path.endswith(ending):
                raise OSError(code, os.strerror(code))
            return usual(location)

        return call

    (folder / "lost+found").mkdir()
    monkeypatch.setattr(Location, "open", failing(opener, "b.ms"))
    monkeypatch.setattr(Location, "children", failing(lister, "found"))
    with pytest.raises(InputError, match=rf"b\.ms: .*{os.strerror(code)}"):
        ds.load()
    if code == errno.EACCES:  # which will be the same tomorrow
        assert open_signals(folder).input_faults.count("Permission denied. It is skipped.") == 2
    else:
        with pytest.raises(InputError, match=os.strerror(code)):
            open_signals(folder)


def test_a_failing_server_is_no_fault_of_a_file(folder, monkeypatch, request):
    url, memory = f"memory://{folder.parent.name}", fsspec.filesystem("memory")
    request.addfinalizer(lambda: memory.rm(url, recursive=True))
    memory.pipe({f"{url}/{path.name}": path.read_bytes() for path in (folder / "deep").iterdir()})
    memory.pipe(f"{url}/c.ms", b"")
    ds, read = open_source(url), MemoryFileSystem.cat_file
    assert ds.input_faults == "c.ms: the file is empty. It is skipped."

    def failing(self, path, **span):
        if path.endswith("b.ms"):
            raise RuntimeError("503 Slow Down")
        return read(self, path, **span)

    monkeypatch.setattr(MemoryFileSystem, "cat_file", failing)
    for action in (ds.load, lambda: open_source(url)):
        with pytest.raises(InputError, match=r"b\.ms: .*503"):
            action()


def test_only_the_chunks_that_cannot_be_decoded_are_lost_however_they_are_read(tmp_path, caplog):
    damaged_hdf5(tmp_path / "a.h5", chunks=[(2, 300), (2, 500), (4, 800)])
    expected = NOISE.copy()
    expected[2:4, 300:400] = expected[2:4, 500:600] = expected[4:, 800:] = np.nan
    for _ in ("alone in its folder", "in an archive"):
        signal = open_source(tmp_path).signal
        np.testing.assert_array_equal(signal[:6], expected)
        np.testing.assert_array_equal(signal[3:5, 350:555], expected[3:5, 350:555])
        damaged_hdf5(tmp_path / "b.h5", chunks=[])
    assert caplog.text.count("What cannot be read is NaN.") == 2
    for refused in (open_source(tmp_path, strict=True), open_source(tmp_path / "a.h5")):
        with pytest.raises(InputError, match=r"a\.h5: .*may be damaged"):
            refused.load()


def test_a_garbled_header_deep_in_a_long_line_costs_only_its_trace(tmp_path):
    rows = np.tile(SAMPLES, (700, 1))
    fields = lambda i: {(21, "i"): i} | ({TRACE_INTERVAL: 77} if i == 2001 else {})  # noqa: E731
    (tmp_path / "a.sgy").write_bytes(segy(rows, header=fields))
    ds = open_signals(tmp_path).compute()
    np.testing.assert_array_equal(ds.signal, np.where(np.arange(4200)[:, None] == 2001, np.nan, rows))
    assert ds.cdp.values[[2000, 2002]].tolist() == [2000, 2002]


def test_thousands_of_faults_are_told_in_a_few_lines_with_the_rare_one_among_them(folder, caplog):
    for number in range(1200):
        (folder / f"day{number:04}").touch()
    (folder / "z\n\udcff.bin").write_bytes(STRAYS["noise.bin"][0])
    ds = open_source(folder)
    assert "1,201 files could not be read whole" in caplog.text
    assert "more files are like it" in caplog.text
    for text, most in ((caplog.text, 21), (ds.input_notes, 20), (ds.input_faults, MOST_STORED)):
        assert len(text.splitlines()) <= most
        assert r"z\n\udcff.bin: its content" in text
