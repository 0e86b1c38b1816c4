import numpy as np
import pytest

from chirpflow import InputError, open_signals
from tests.io.files import CHIRPS, INTERVAL, dt1, dzt, gprmax, interval, iprb, rd3, write


@pytest.mark.parametrize("offset", [1024, 2, 128])
@pytest.mark.parametrize(("bits", "low", "middle"), [(8, 0, 128), (16, 0, 2**15), (32, -(2**31), 0)])
@pytest.mark.parametrize("channels", [1, 2])
def test_dzt_is_centred_and_its_counter_and_mark_are_no_samples(
    tmp_path, offset, bits, low, middle, channels
):
    stored = np.random.default_rng(0).integers(low, low + 2**bits, (5, channels, 16))
    ds = open_signals(dzt(tmp_path / "a", stored, bits=bits, offset=offset, antenna=b"\xffunheard of"))
    expected = (stored - middle) * (np.arange(16) > 1)
    np.testing.assert_array_equal(ds.signal, expected.swapaxes(0, 1).squeeze())
    np.testing.assert_array_equal(ds.mark, stored[:, 0, 1])
    np.testing.assert_allclose(ds.position, np.arange(5) / 50)
    assert "counter and a mark" in ds.input_notes


def test_dzt_channels_keep_their_own_ranges(tmp_path):
    stored = np.arange(60).reshape(3, 2, 10)
    ds = open_signals(dzt(tmp_path / "a", stored, bits=32, ranges=[20, 50]))
    np.testing.assert_allclose(ds.sample_interval, [2e-9] * 3 + [5e-9] * 3)
    assert ds.channel.values.tolist() == [0, 0, 0, 1, 1, 1]
    np.testing.assert_array_equal(ds.signal[:, 2:], stored.swapaxes(0, 1).reshape(6, 10)[:, 2:])


@pytest.mark.parametrize("dtype", ["<i2", "<f4"])
@pytest.mark.parametrize(
    "quirk", [{"end": "\r\r\n"}, {"end": "\r"}, {"order": -1}, {"suffix": ".hd"}, {"width": 0}]
)
def test_dt1_is_parsed_by_key_and_its_feet_become_metres(tmp_path, dtype, quirk):
    ds = open_signals(dt1(tmp_path / "a.DT1", CHIRPS, dtype=dtype, units="ft", **quirk))
    np.testing.assert_array_equal(ds.signal, CHIRPS)
    assert interval(ds) == pytest.approx(INTERVAL)
    np.testing.assert_allclose(ds.position, [0, 0.762, 1.524])
    assert ds.position.units == "m"


@pytest.mark.parametrize(("name", "dtype"), [("a.RD3", "<i2"), ("a.rd7", "<i4"), ("a.bin", "<i4")])
def test_rd3_is_parsed_by_key(tmp_path, name, dtype):
    ds = open_signals(rd3(tmp_path / name, CHIRPS, dtype=dtype, end="\r\r\n", order=-1))
    np.testing.assert_array_equal(ds.signal, CHIRPS)
    np.testing.assert_allclose(ds.position, [2, 2.05, 2.1])


def test_a_quiet_profile_does_not_pass_for_segy_nor_an_export_for_a_profile(tmp_path):
    values = np.zeros((4, 1000))
    values.flat[3224 // 2] = 3  # where SEG-Y has its sample format
    np.testing.assert_array_equal(open_signals(rd3(tmp_path / "a.rd3", values)).signal, values)
    write("SEG-Y", tmp_path / "a.sgy")
    np.testing.assert_array_equal(open_signals(tmp_path / "a.sgy").signal, CHIRPS)


@pytest.mark.parametrize(("make", "name", "header"), [(dt1, "a.DT1", "a.HD"), (rd3, "a.rd3", "a.rad")])
def test_a_profile_and_its_header_must_agree(tmp_path, make, name, header):
    path, header = make(tmp_path / name, CHIRPS), tmp_path / header
    whole = path.read_bytes()
    with pytest.raises(InputError, match="header of a radar profile"):
        open_signals(header)
    path.write_bytes(whole + whole)
    assert "lists 3 traces, and it holds 6" in open_signals(path).input_notes
    path.write_bytes(whole[: len(whole) // 3])
    with pytest.raises(InputError, match="truncated: its header lists 3 traces, and it holds 1"):
        open_signals(path)
    header.write_text("nothing")
    with pytest.raises(InputError, match=rf"{header.name}: .* is missing"):
        open_signals(path)
    header.unlink()
    with pytest.raises(InputError, match=f"{name}: .*needs its header"):
        open_signals(path)


@pytest.mark.parametrize(("bits", "scale"), [(16, 1), (32, 100_001)])
def test_impulseradar_has_the_width_and_the_positions_of_its_header(tmp_path, bits, scale):
    path = iprb(tmp_path / "a.iprb", scale * CHIRPS, bits=bits, TRIG_SOURCE="wheel", DISTANCE_INTERVAL=0.02)
    np.testing.assert_array_equal(open_signals(tmp_path).signal, scale * CHIRPS)
    np.testing.assert_allclose(open_signals(path).position, [0, 0.02, 0.04])
    assert "position" not in open_signals(iprb(path, CHIRPS, TRIG_SOURCE="time", DISTANCE_INTERVAL=0.02))
    with pytest.raises(InputError, match="DATA VERSION should be 16 or 32"):
        open_signals(iprb(path, CHIRPS, bits=64))


@pytest.mark.parametrize("scan", [CHIRPS[0], CHIRPS[:, :2]], ids=["A-scan", "B-scan"])
def test_gprmax_gives_a_field_at_every_receiver_or_at_one(tmp_path, scan):
    path = gprmax(tmp_path / "a.out", *(number * scan.T for number in range(1, 12)))
    ds = open_signals(path, variable="Ez")
    np.testing.assert_array_equal(ds.signal, np.multiply.outer(np.arange(1, 12), scan))
    np.testing.assert_allclose(ds.receiver_x, 0.1 * ds.receiver)
    for options in ({}, {"dim": "dim_0"}):
        one = open_signals(path, variable="rxs/rx2/Ez", **options)
        np.testing.assert_array_equal(one.signal, 2 * scan)
        assert interval(one) == pytest.approx(INTERVAL)
    with pytest.raises(InputError, match="Set `variable` to one of: Ez, Hx"):
        open_signals(path)
