"""Complex samples and their carrier, in the formats that hold named arrays or columns."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat
from typer.testing import CliRunner

import chirpflow
from chirpflow import InputError, open_signals
from chirpflow.cli import app
from tests.io.files import CHIRPS, interval, write

WAVE = CHIRPS + 1j * CHIRPS[::-1]
PARTS = np.stack([WAVE.real, WAVE.imag], -1)


def hdf5(path, attrs=(), **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
        file.attrs.update(attrs)
    return path


def pairs(names, dtype):
    return PARTS.astype(dtype).view([(name, dtype) for name in names])[..., 0]


@pytest.mark.parametrize("names", [("r", "i"), ("re", "im"), ("Real", "Imag"), ("I", "Q")])
@pytest.mark.parametrize(("part", "whole"), [("<i2", "c8"), (">i4", "c16"), (">f4", "c8"), ("<f8", "c16")])
def test_pairs_are_complex_and_are_never_passed_over(tmp_path, names, part, whole):
    path = hdf5(tmp_path / "a.h5", echoes=pairs(names, part), altitude=np.ones(3))
    np.save(tmp_path / "a.npy", pairs(names, part))
    for ds in (open_signals(path, variable="echoes"), open_signals(tmp_path / "a.npy")):
        assert ds.signal.dtype == whole
        np.testing.assert_array_equal(ds.signal, WAVE)
    with pytest.raises(InputError, match=r"set `variable`.*echoes"):
        open_signals(path)


def test_fields_go_by_their_names_and_others_need_iq(tmp_path):
    swapped = open_signals(hdf5(tmp_path / "a", x=pairs(("imag", "real"), "f4")))
    np.testing.assert_array_equal(swapped.signal, 1j * WAVE.conj())
    with pytest.raises(InputError, match="set `iq: true`"):
        open_signals(path := hdf5(tmp_path / "b", x=pairs(("range", "intensity"), "f4")))
    np.testing.assert_array_equal(open_signals(path, iq=True).signal, WAVE)


def test_packed_pairs_are_unpacked_and_masked(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file["x"] = np.array([(1, 2), (9, 9), (9, 3)], [("r", "u1"), ("i", "u1")])
        file["x"].attrs.update({"scale_factor": 0.5, "add_offset": -1, "_FillValue": 9})
    np.testing.assert_array_equal(open_signals(tmp_path / "a").signal, [-0.5, np.nan, 3.5 + 0.5j])


def test_netcdf_pairs_of_integers_are_complex(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = [file.createDimension(*each) for each in (("pulse", 3), ("time", 600))]
        stored = pairs(("I", "Q"), "i2")
        file.createVariable("x", file.createCompoundType(stored.dtype, "pair"), dims)[:] = stored
    np.testing.assert_array_equal(open_signals(tmp_path / "a.nc").signal, WAVE)


def test_labelled_formats_keep_complex_samples_and_the_carrier(save, survey, request):
    waves = survey.assign(amplitude=survey.amplitude * (1 - 2j))
    waves["fc"] = ("shot", [1.0, 1.1, 1.2, 1.3, 1.4], {"units": "GHz"})
    options = {"auto_complex": True} if "NETCDF" in request.node.name else {}
    ds = open_signals(save(waves, **options))
    np.testing.assert_array_equal(ds.signal, waves.amplitude)
    np.testing.assert_allclose(ds.carrier_frequency, 1e9 * waves.fc)
    assert (ds.carrier_frequency.dims, ds.carrier_frequency.units) == (("shot",), "Hz")
    assert open_signals(save(waves, **options), carrier_frequency=5).carrier_frequency == 5


@pytest.mark.parametrize(("unit", "hertz"), [("mHz", 0.005), ("MHz", 5e6), ("MHZ", 5e6), ("1/s", 5)])
def test_a_stated_frequency_tells_milli_from_mega(tmp_path, unit, hertz):
    stated = (), 5.0, {"units": unit}
    xr.Dataset({"x": ("time", WAVE[0]), "fs": stated, "fc": stated}).to_zarr(tmp_path / "a", zarr_format=2)
    ds = open_signals(tmp_path / "a")
    assert (1 / interval(ds), float(ds.carrier_frequency)) == pytest.approx((hertz, hertz))


def test_echoes_along_range_are_not_passed_over_for_a_series_along_time(tmp_path):
    ds = xr.Dataset({"echoes": (("pulse", "range"), WAVE), "altitude": ("time", np.ones(9))})
    ds.to_zarr(tmp_path / "a", consolidated=False)
    with pytest.raises(InputError, match="one of: altitude, echoes"):
        open_signals(tmp_path / "a")
    ds[["altitude"]].to_netcdf(tmp_path / "b")
    ds[["echoes"]].to_netcdf(tmp_path / "b", "a", group="radar", auto_complex=True)
    assert "also holds: radar/echoes" in open_signals(tmp_path / "b").input_notes


@pytest.mark.parametrize(
    "kind", ["zarr", "netCDF", "HDF5", "NumPy", "WAV", "FLAC", "MAT", "MAT 7.3", "SigMF"]
)
def test_iq_joins_two_channels_and_refuses_three(tmp_path, kind):
    options, (real, imag) = write(kind, path := tmp_path / "a", CHIRPS[:2])
    ds = open_signals(path, iq=True, start=0.4, **options)
    np.testing.assert_array_equal(ds.signal, (real + 1j * imag)[100:])
    write(kind, path := tmp_path / "b")
    with pytest.raises(InputError, match="`iq` needs two channels"):
        open_signals(path, iq=True, **options)


def test_a_real_array_called_signal_does_not_hide_complex_ones(tmp_path):
    arrays = {"signal": CHIRPS, "echoes": WAVE}
    hdf5(tmp_path / "a.h5", **arrays)
    np.savez(tmp_path / "b.npz", **arrays)
    savemat(tmp_path / "c.mat", arrays)
    for path in tmp_path.iterdir():
        assert "set `variable` to: echoes" in open_signals(path).input_notes
        assert "echoes" not in open_signals(path, variable="signal").attrs.get("input_notes", "")


def test_iq_takes_a_last_axis_of_two_or_two_arrays(tmp_path):
    np.save(tmp_path / "a.npy", PARTS)
    np.savez(tmp_path / "b.npz", Q=WAVE.imag, I=WAVE.real)
    hdf5(tmp_path / "c.h5", re=WAVE.real, im=WAVE.imag, gain=np.ones(4))
    with h5py.File(tmp_path / "d.h5", "w") as file:
        file.create_dataset("x", WAVE.shape, np.dtype("(2,)i2"))[...] = PARTS
    labelled = xr.Dataset({"x": (("pulse", "time", "part"), PARTS[..., ::-1])}, {"part": ["Q", "I"]})
    labelled.to_netcdf(tmp_path / "e.nc")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(open_signals(path, iq=True).signal, WAVE, err_msg=path.name)
    with pytest.raises(InputError, match="take I and Q as one complex signal, set `iq: true`"):
        open_signals(tmp_path / "b.npz")


@pytest.mark.parametrize(
    ("text", "iq"),
    [
        ("t,Q,I,gain\n0,0,0,1\n1,-2,1.5,1\n2,0.03,-4,1\n", True),
        ("t,Q (V),I (V)\n0,0,0\n1,-2,1.5\n2,0.03,-4\n", True),
        ("t,ch1_imag,gain,ch1_real\n0,0,1,0\n1,-2,1,1.5\n2,0.03,1,-4\n", True),
        ("0,0\n1.5,-2\n-4,0.03\n", True),
        ("t,x\n0,0j\n1,(1.5-2j)\n2,(-4+0.03j)\n", None),
        (" (0.0e+00+0.0e+00j)\n (1.5e+00+-2.0e+00j)\n (-4.0e+00+3.0e-02j)\n", None),
        ("t,x\n0,0\n1,1.5 - 2i\n2,-4+.03i\n", None),
    ],
)
def test_a_table_has_two_columns_or_complex_text(tmp_path, text, iq):
    (tmp_path / "a.csv").write_text(text)
    np.testing.assert_array_equal(open_signals(tmp_path / "a.csv", iq=iq).signal, [0, 1.5 - 2j, -4 + 0.03j])


def test_numbers_beside_complex_samples_give_the_rate_and_the_carrier(tmp_path):
    np.savez(tmp_path / "a.npz", x=WAVE, fs=2e6, center_freq=9e8)
    hdf5(tmp_path / "b.h5", {"sample_rate": 2e6, "fc_MHz": 900}, x=WAVE)
    hdf5(tmp_path / "c.h5", **{"raw/x": WAVE, "radar/dt": [5e-7], "radar/carrier_frequency": np.full(3, 9e8)})
    for path in tmp_path.iterdir():
        ds = open_signals(path)
        assert interval(ds) == pytest.approx(5e-7)
        np.testing.assert_array_equal(ds.carrier_frequency, 9e8)


def test_real_samples_take_neither_but_are_told_of_them(tmp_path):
    ds = open_signals(hdf5(tmp_path / "a", {"fs": 2e6, "fc": 4e4}, x=CHIRPS))
    assert (ds.time.units, "carrier_frequency" in ds) == ("sample", False)
    assert "set `sample_interval` to 5e-07" in ds.input_notes
    assert "`fc` is not taken" in ds.input_notes


def test_an_archive_keeps_complex_samples_and_carriers_through_ingest(tmp_path):
    (folder := tmp_path / "in").mkdir()
    np.savez(folder / "a.npz", x=WAVE[0].astype("c8"), fs=250, fc=1e9)
    np.savez(folder / "b.npz", x=WAVE[1, :400].astype("c8"), fs=500, fc=2e9)
    assert CliRunner().invoke(app, ["ingest", str(folder), str(tmp_path / "o.zarr")]).exit_code == 0
    for ds in (open_signals(folder), open_signals(tmp_path / "o.zarr")):
        assert ds.signal.dtype == "c8"
        np.testing.assert_array_equal(ds.signal, [WAVE[0], np.r_[WAVE[1, :400], np.full(200, np.nan)]])
        assert ds.carrier_frequency.values.tolist() == [1e9, 2e9]
        assert ds.carrier_frequency.attrs == {"long_name": "carrier frequency", "units": "Hz"}
    np.savez(folder / "c.npz", x=CHIRPS)
    with pytest.raises(InputError, match=r"c\.npz: its samples are real"):
        open_signals(folder, sample_interval=1, strict=True)


def test_the_flags_reach_the_reader(tmp_path):
    PARTS[0].astype("<i2").tofile(raw := tmp_path / "a.bin")
    write("WAV", wav := tmp_path / "a.wav", PARTS[0].T)
    for path, flags, scale in ((raw, "--sample-type ci16_le --sample-interval 1", 1), (wav, "--iq", 2**15)):
        line = f"ingest {path} {path}.zarr --carrier-frequency 433.92e6 {flags}"
        assert CliRunner().invoke(app, line.split()).exit_code == 0
        ds = open_signals(f"{path}.zarr")
        np.testing.assert_array_equal(scale * ds.signal, WAVE[0])
        assert ds.carrier_frequency == 433.92e6


def test_a_result_finds_its_raw_input_again(tmp_path):
    options, expected = write("raw", path := tmp_path / "a.bin")
    given = {"path": str(path), "carrier_frequency": 1e6, **options}
    steps = [{"fit": {"method": "pointwise", "max_chirps": 1}}]
    chirpflow.run(
        {"input": given, "steps": steps, "output": {"path": str(tmp_path / "o.zarr")}}, progress=False
    )
    for name in ("fit", "residual"):
        chirpflow.write_reconstruction(tmp_path / "o.zarr", tmp_path / f"{name}.nc", residual=name != "fit")
    total = open_signals(tmp_path / "fit.nc").signal + open_signals(tmp_path / "residual.nc").signal
    np.testing.assert_allclose(total, expected[0], atol=1e-6)
