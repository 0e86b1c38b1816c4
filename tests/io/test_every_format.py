"""One suite over all readers."""

import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest

import chirpflow
from chirpflow import InputError, open_signals
from chirpflow.io.formats import FORMATS, format_of
from chirpflow.io.location import Location
from chirpflow.io.opening import open_source
from tests.io.files import CHIRPS, INTERVAL, START, interval, write

KINDS = {**{name: name for name in FORMATS}, "SEED": "miniSEED", "npz": "NumPy", "MAT 7.3": "MAT"}
every_format = pytest.mark.parametrize("kind", KINDS)


def rows(signal):
    return signal.values.reshape(-1, signal.sizes["time"])


@every_format
@pytest.mark.parametrize("name", ["plain", "wrong.SGY", "wrong.Raw"])
def test_values_and_interval_are_right_under_any_name(tmp_path, kind, name):
    options, expected = write(kind, path := tmp_path / name)
    assert format_of(Location(str(path)), raw="sample_type" in options) == KINDS[kind]
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        ds = open_signals(path, **options)
    assert ds.signal.chunks
    assert ds.signal.dtype in (np.float32, np.float64)
    np.testing.assert_array_equal(rows(ds.signal), expected)
    assert interval(ds) == pytest.approx(INTERVAL, rel=1e-9)
    assert sorted(ds.signal.encoding["files"]) == sorted(map(str, tmp_path.iterdir()))
    assert interval(open_signals(path, **options | {"sample_interval": 0.5})) == pytest.approx(0.5)


@every_format
def test_any_selection_survives_pickling_and_threads(tmp_path, kind):
    options, expected = write(kind, path := tmp_path / "a")
    signal = pickle.loads(pickle.dumps(open_source(path, **options))).signal.variable
    expected = expected.reshape(signal.shape)
    times = [slice(240, 310), slice(None, None, -7), [599, 3, 300, 3], 301, slice(5, 5)]
    traces = [slice(None), -1, [len(expected) - 1, 0]] if signal.ndim == 2 else [...]

    def check(key):
        np.testing.assert_array_equal(signal[key].values, expected[..., key[1]][key[0]])

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(check, [(a, b) for a in traces for b in times]))


@pytest.mark.parametrize("kind", sorted(KINDS.keys() - {"CSV", "npz", "FLAC", "MAT", "ObsPy's formats"}))
def test_opening_leaves_the_samples_on_disk(tmp_path, kind):
    write(kind, tmp_path / "warm")
    shape = (1, 2_000_000) if kind in ("SAC", "WAV", "raw") else (100, 20_000)
    options, _ = write(kind, path := tmp_path / "a", np.resize(CHIRPS, shape))
    open_source(tmp_path / "warm", **options).load()
    tracemalloc.start()
    ds = open_source(path, **options)
    held = tracemalloc.get_traced_memory()[0] - 3 * ds.time.nbytes
    tracemalloc.stop()
    assert held < 2_000_000  # under a byte a sample


@pytest.mark.parametrize("kind", sorted(KINDS.keys() - {"zarr"}))
def test_a_truncated_file_is_refused_by_name(tmp_path, kind):
    options, _ = write(kind, path := tmp_path / "cut.dat")
    whole = path.read_bytes().rstrip(b"\0" if kind == "SigMF" else b"")  # tar pads with zeros
    for size in (len(whole) - 5, len(whole) // 2 + 1, 9):
        path.write_bytes(whole[: whole.rindex(b",", 0, size + 2)] if kind == "CSV" else whole[:size])
        with pytest.raises(InputError, match=r"cut\.dat: .*(truncated|damaged|no table of numbers)"):
            open_source(path, **options)


@pytest.mark.parametrize("kind", ["DZT", "DT1", "RD3", "ImpulseRadar", "raw", "WAV", "SAC"])
def test_a_truncated_file_in_a_folder_gives_what_is_sound(tmp_path, kind):
    options, expected = write(kind, path := tmp_path / "cut.dat")
    path.write_bytes(path.read_bytes()[:-3])
    ds = open_signals(tmp_path, **options)
    is_stream = kind in ("raw", "WAV", "SAC")
    np.testing.assert_array_equal(rows(ds.signal), expected[:, :-1] if is_stream else expected[:-1])
    assert "cut.dat: truncated" in ds.input_notes


@pytest.mark.parametrize("suffix", ["sgy", "mseed", "sac", "DZT", "DT1", "rd3", "h5", "npy", "wav", "csv"])
@pytest.mark.parametrize(
    "content",
    [b"<html><body>404</body></html>\n", np.random.default_rng(0).bytes(9000)],
    ids=["page", "noise"],
)
def test_a_mislabelled_file_is_refused_by_name(tmp_path, suffix, content):
    (path := tmp_path / f"a.{suffix}").write_bytes(content)
    with pytest.raises(InputError, match=rf"a\.{suffix}: .*(none of the|needs its header)"):
        open_source(path)


@every_format
def test_a_span_is_the_same_samples_in_every_format(tmp_path, kind):
    options, expected = write(kind, path := tmp_path / "a")
    whole = open_source(path, **options)
    start, end = (
        (START + np.timedelta64(ms, "ms") for ms in (700, 1400))
        if whole.time.dtype.kind == "M"
        else (0.7, 1.4)
    )
    for span in (
        {"start": start, "end": end},
        {"start": start, "samples": 176},
        {"end": end, "samples": 176},
    ):
        ds = open_signals(path, **options, **span)
        np.testing.assert_array_equal(rows(ds.signal), expected[:, 175:351])
        assert ds.time.values[0] == whole.time.values[175]


@every_format
def test_two_files_run_end_to_end_and_each_chirp_is_traced_to_its_file(tmp_path, kind):
    (folder := tmp_path / "in").mkdir()
    options, expected = write(kind, folder / "a.dat")
    write(kind, folder / "b.dat", CHIRPS[::-1])
    steps = [{"fit": {"method": "pointwise", "max_chirps": 1}}, "attributes"]
    workflow = {
        "input": {"path": str(folder), **options},
        "steps": steps,
        "output": {"path": str(tmp_path / "o.zarr")},
    }
    result = chirpflow.run(workflow, progress=False).compute()
    count = len(expected)
    assert result.file.values.tolist() == ["a.dat"] * count + ["b.dat"] * count
    elapsed = result.chirp_time.isel(chirp=0) - result.time_origin
    seconds = elapsed / np.timedelta64(1, "s") if elapsed.dtype.kind == "m" else elapsed
    np.testing.assert_allclose(seconds, [1.0, 1.2, 1.4][:count] + [1.4, 1.2, 1.0][:count], atol=0.01)


@every_format
def test_xarray_can_save_what_was_opened(tmp_path, kind):
    options, expected = write(kind, path := tmp_path / "a")
    open_signals(path, **options).to_netcdf(tmp_path / "b.nc", engine="netcdf4")
    np.testing.assert_array_equal(rows(open_source(tmp_path / "b.nc").signal), expected)


def test_a_format_costs_no_import_until_it_is_met(tmp_path):
    write("SEG-Y", path := tmp_path / "a")
    code = "import sys, chirpflow; chirpflow.open_signals(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True, check=True)
    assert not {"obspy", "h5py", "soundfile", "dascore"} & set(loaded.stdout.split())
