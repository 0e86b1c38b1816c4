"""WAV files as recorders and radios leave them."""

import struct

import numpy as np
import pytest
import soundfile

from chirpflow import InputError, open_signals

COUNTS = np.random.default_rng(0).integers(-(2**15), 2**15, (2048, 2)).astype("<i2")
WAVE = COUNTS @ [1, 1j] / 2**15


def chunk(name, body, order="<"):
    return name + struct.pack(order + "I", len(body)) + body + bytes(len(body) % 2)


def wav(path, chunks):
    layout = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2, 12000, 48000, 4, 16))
    path.write_bytes(chunk(b"RIFF", b"WAVE" + layout + chunks))
    return path


@pytest.mark.parametrize(
    ("container", "subtype", "order"),
    [
        ("WAV", "PCM_U8", "<"),
        ("WAV", "PCM_24", ">"),
        ("WAV", "FLOAT", "<"),
        ("WAV", "ULAW", "<"),
        ("WAVEX", "PCM_24", "<"),
        ("WAVEX", "DOUBLE", "<"),
        ("RF64", "PCM_32", "<"),
    ],
)
@pytest.mark.parametrize("stated", [0, 1200, 2**31 - 1, 2**32 - 1])
@pytest.mark.parametrize("ending", ["samples", "half a frame", "chunks"])
def test_an_unfinished_file_gives_all_its_samples_and_no_more(
    tmp_path, container, subtype, order, stated, ending
):
    endian = "BIG" if order == ">" else "FILE"
    soundfile.write(path := tmp_path / "a", COUNTS / 2**15, 8000, subtype, endian, container)
    expected, data = soundfile.read(path)[0].T, bytearray(path.read_bytes())
    place, form = (28, "Q") if container == "RF64" else (data.index(b"data") + 4, "I")
    struct.pack_into(order + form, data, place, stated)
    closing = chunk(b"LIST", b"INFOabc", order) + chunk(b"mine", bytes(40), order)
    path.write_bytes(data + {"samples": b"", "half a frame": b"\x01", "chunks": closing}[ending])
    ds = open_signals(path)
    np.testing.assert_array_equal(ds.signal, expected)
    assert "never finished" in ds.input_notes


@pytest.mark.parametrize(
    "after",
    [
        chunk(b"mine", b"odd"),
        chunk(b"LIST", bytes(90))[:50],
        b"TAG" + b"x" * 125,
        b"ID3\x03" + bytes(60),
        bytes(400),
    ],
    ids=["chunk", "cut chunk", "ID3v1", "ID3v2", "padding"],
)
def test_what_follows_finished_samples_is_not_read(tmp_path, after):
    path = wav(tmp_path / "a", chunk(b"data", COUNTS.tobytes()))
    path.write_bytes(path.read_bytes() + after)
    ds = open_signals(path, iq=True)
    np.testing.assert_array_equal(ds.signal, WAVE)
    assert "input_notes" not in ds.attrs


def test_a_file_with_only_chunks_has_no_samples(tmp_path):
    with pytest.raises(InputError, match="no samples"):
        open_signals(wav(tmp_path / "a", chunk(b"data", b"") + chunk(b"LIST", bytes(40))))


def kiwi(path, rate=12000, lost=0):
    blocks = b""
    for first in range(0, 2048, 256):
        seconds = (604_799.9 + (first + lost * (first > 1000)) / rate) % 604_800
        stamp = struct.pack("<BBII", 0, 0, int(seconds), round(seconds % 1 * 1e9))
        blocks += chunk(b"kiwi", stamp) + chunk(b"data", COUNTS[first : first + 256].tobytes())
    return wav(path, blocks)


def test_a_kiwisdr_file_is_read_across_its_blocks_as_far_as_it_goes(tmp_path):
    ds = open_signals(path := kiwi(tmp_path / "a"), iq=True)
    np.testing.assert_array_equal(ds.signal, WAVE)
    assert "input_notes" not in ds.attrs
    np.testing.assert_array_equal(open_signals(path, iq=True, start=0.025, samples=600).signal, WAVE[300:900])
    whole = path.read_bytes()
    for cut, samples in ((401, 1947), (1024 + 3, 1792), (1024 + 12, 1792), (1024 + 23, 1792)):
        path.write_bytes(whole[:-cut])
        np.testing.assert_array_equal(open_signals(path, iq=True).signal, WAVE[:samples])


def test_a_kiwisdr_files_gps_times_tell_of_its_true_rate_and_lost_blocks(tmp_path):
    notes = open_signals(kiwi(tmp_path / "a", 12001.135, 256)).input_notes
    assert "first at sample 1,024" in notes
    assert "give 12001.13" in notes


@pytest.mark.parametrize(
    "body",
    [
        bytes(32) + struct.pack("<I", 7_100_000) + bytes(128),
        '<?xml version="1.0"?><Definition RadioCenterFreq="7100000"/>'.encode("utf-16-le"),
    ],
    ids=["binary", "XML"],
)
def test_auxi_gives_the_carrier_of_i_and_q(tmp_path, body):
    path = wav(tmp_path / "a", chunk(b"auxi", body) + chunk(b"data", COUNTS.tobytes()))
    assert open_signals(path, iq=True).carrier_frequency == 7.1e6
    assert "set `iq: true`" in open_signals(path).input_notes
