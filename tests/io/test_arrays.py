"""HDF5, NumPy, DAS and sound."""

import pickle
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import soundfile
import zarr

from chirpflow import InputError, open_signals
from tests.io.files import CHIRPS, START, das, interval, write


def hdf5(path, attrs=None, **arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[f"g/{name}"] = values
        file["g/x"].attrs.update(attrs or {})
    return path


def test_hdf5_lists_what_is_there(tmp_path):
    path = hdf5(tmp_path / "a", x=CHIRPS, y=CHIRPS[0], text="words")
    with pytest.raises(InputError, match=r"set `variable`.*g/x \(3, 600\), g/y \(600,\)"):
        open_signals(path)
    with pytest.raises(InputError, match=r"no array 'g/xx'\. Did you mean 'g/x'"):
        open_signals(path, variable="g/xx")
    for name in ("/g/y", "y"):
        np.testing.assert_array_equal(open_signals(path, variable=name).signal, CHIRPS[0])


@pytest.mark.parametrize(
    ("more", "options"),
    [
        ({}, {"dim": "dim_0"}),
        ({"attrs": {"Dimensions": [b"time", b"locus"]}}, {}),
        ({"time": np.arange(600.0)}, {}),
    ],
)
def test_hdf5_may_have_time_first(tmp_path, more, options):
    ds = open_signals(hdf5(tmp_path / "a", x=CHIRPS.T, **more), variable="g/x", **options)
    np.testing.assert_array_equal(ds.signal, CHIRPS)
    assert "input_notes" not in ds.attrs


def test_a_doubtful_axis_is_told(tmp_path):
    np.save(tmp_path / "a.npy", CHIRPS.T)  # in Fortran's order
    assert "`dim: dim_0`" in open_signals(tmp_path / "a.npy").input_notes
    np.testing.assert_array_equal(open_signals(tmp_path / "a.npy", dim="dim_0").signal, CHIRPS)


@pytest.mark.parametrize("kind", ["npz", "zarr"])
def test_a_bundles_times_must_fit_its_samples(tmp_path, kind):
    path, times = tmp_path / f"a.{kind}", 0.5 * np.arange(600)

    def save(**arrays):
        if kind == "npz":
            np.savez(path, **arrays)
        else:
            group = zarr.open_group(path, mode="w")
            for name, values in arrays.items():
                group.create_array(name, data=values)
        return path

    with pytest.raises(InputError, match=r"'t' has 600 times, and 'x'.* 3 samples.*`dim_0`"):
        open_signals(save(t=times, x=CHIRPS.T))
    for dim, values in (("dim_0", CHIRPS.T), ("dim_1", CHIRPS), (None, CHIRPS)):
        ds = open_signals(save(t=times, x=values), dim=dim)
        np.testing.assert_array_equal(ds.signal, CHIRPS)
        np.testing.assert_array_equal(ds.time, times)
    assert "`dim: dim_0`" in open_signals(save(rate=np.array(250), x=CHIRPS.T)).input_notes


def test_hdf5_takes_its_axis_from_attributes_or_scales(tmp_path):
    attrs = {"Xspacing": 1 / 4096, "Xstart": 1126259446, "Xunits": b"second", "odd": h5py.Empty("f")}
    path = hdf5(tmp_path / "a", attrs, x=CHIRPS[0])
    np.testing.assert_array_equal(open_signals(path, variable="g/x").time, 1126259446 + np.arange(600) / 4096)
    with h5py.File(path, "a") as file:
        file["g/delay"] = 2.0 * np.arange(600)
        file["g/delay"].make_scale()
        file["g/x"].dims[0].attach_scale(file["g/delay"])
    assert interval(open_signals(path, variable="g/x")) == 2


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_no_file_gets_to_run_a_pickle(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.save(tmp_path / "a.npy", np.array([trap]))
    (tmp_path / "b.pkl").write_bytes(pickle.dumps(["dascore.core", "Patch", trap]))
    hdf5(tmp_path / "c.h5", {"note": np.bytes_(pickle.dumps(trap, 0))}, x=CHIRPS, y=CHIRPS)
    for name, cause in {"a.npy": "pickled", "b.pkl": "none of", "c.h5": "pickled|`das` extra"}.items():
        with pytest.raises(InputError, match=cause):
            open_signals(tmp_path / name)
    assert not trap.path.exists()


@pytest.mark.parametrize("order", [("time", "distance"), ("distance", "time")])
def test_das_reads_in_either_axis_order(tmp_path, order):
    ds = open_signals(das(tmp_path / "a", CHIRPS, order=order))
    np.testing.assert_array_equal(ds.signal, CHIRPS)
    assert ds.distance.values.tolist() == [10, 12.5, 15]
    assert ds.time[0] == START


def test_the_patches_of_a_das_file_are_an_archive(tmp_path):
    ds = open_signals(das(das(tmp_path / "a", CHIRPS), -CHIRPS, after=60))
    np.testing.assert_array_equal(ds.signal, np.r_[CHIRPS, -CHIRPS])
    assert ds.time_origin[3] - ds.time_origin[0] == np.timedelta64(60, "s")


def test_without_dascore_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dascore", None)
    (tmp_path / "a.tdms").write_bytes(b"TDSm" + bytes(100))
    for path in (hdf5(tmp_path / "a.h5", x=CHIRPS, y=CHIRPS), tmp_path / "a.tdms"):
        with pytest.raises(InputError, match="`das` extra: pip install 'dascore"):
            open_signals(path)


@pytest.mark.parametrize(
    ("container", "subtype", "bits"),
    [
        ("WAV", "PCM_U8", 8),
        ("WAV", "PCM_24", 24),
        ("WAVEX", "PCM_32", 32),
        ("RF64", "FLOAT", 24),
        ("WAV", "DOUBLE", 32),
        ("FLAC", "PCM_24", 24),
    ],
)
def test_sound_reads_exactly(tmp_path, container, subtype, bits):
    counts = np.random.default_rng(0).integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (50, 2)) << (32 - bits)
    stored = counts.astype("i4") if "PCM" in subtype else counts / 2**31
    soundfile.write(path := tmp_path / "a", stored, 44100, subtype, format=container)
    np.testing.assert_array_equal(open_signals(path).signal.transpose("time", "channel"), counts / 2**31)
    path.write_bytes(path.read_bytes()[:-24])
    with pytest.raises(InputError, match="truncated"):
        open_signals(path)


def test_a_time_expanded_recording_takes_its_true_rate_before_the_span(tmp_path):
    soundfile.write(tmp_path / "a.wav", CHIRPS[0].astype("i2"), 50_000)
    ds = open_signals(tmp_path / "a.wav", sample_interval=2e-6, start=0.0004, end=0.0006)
    np.testing.assert_array_equal(ds.signal * 2**15, CHIRPS[0, 200:301])


@pytest.mark.parametrize("size", [512, 4096, 2**20])
@pytest.mark.parametrize("kind", ["HDF5", "DAS"])
def test_a_user_block_of_any_size_is_passed_over(tmp_path, kind, size):
    options, expected = write(kind, path := tmp_path / "a")
    path.write_bytes(b"1,2\n" * (size // 4) + path.read_bytes())
    ds = open_signals(path, **options)
    np.testing.assert_array_equal(ds.signal, expected)
    assert ("distance" in ds.dims) == (kind == "DAS")


def test_hdf5_samples_beyond_their_valid_range_are_missing(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = np.array([-3, -2, 2, 3], ">i2")
        file["x"].attrs["valid_range"] = [-2, 2]
    np.testing.assert_array_equal(open_signals(tmp_path / "a.h5").signal, [np.nan, -2, 2, np.nan])
