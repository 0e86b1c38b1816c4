"""The reconstruction as miniSEED and WAV, read back by ObsPy and soundfile."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import xarray as xr

import chirpflow
from chirpflow import InputError, open_signals, write_reconstruction
from chirpflow.core import records
from chirpflow.io.formats import audio as wav
from chirpflow.io.formats.mseed import write as mseed
from tests.io.files import obspy
from tests.results.made import START, pulse, record, record_samples

pytestmark = pytest.mark.usefixtures("in_tmp")


def fitted(rate=100.0, start=START, scale=1.0, samples=1200, traces=1, attrs=None, **labels):
    """The fit of `scale` times `wave(samples)` in each trace."""
    since = np.arange(samples) / rate
    dated = isinstance(start, np.datetime64)
    time = start + np.rint(since * 1e9).astype("m8[ns]") if dated else ("time", start + since, {"units": "s"})
    signal = ("trace", "time"), np.tile(scale * wave(samples), (traces, 1))
    coords = {"time": time, **{name: ("trace", values) for name, values in labels.items()}}
    return chirpflow.fit(xr.Dataset({"signal": signal}, coords, attrs), max_chirps=1)


def wave(samples=1200):
    return pulse(np.arange(samples), samples / 2, 0.1, min(samples / 12, 50))


def test_an_archive_keeps_its_codes_times_and_rates_and_a_record_in_pieces_is_one_trace(results, monkeypatch):
    monkeypatch.setattr(records, "PIECE", 1100)
    write_reconstruction(results("ragged_windows"), "fit.mseed", trend=True)
    stream = obspy.read("fit.mseed")
    assert [trace.id for trace in stream] == ["XX.AAA..HHZ", "XX.BBB..HHZ", "XX.CCC..HHZ"]
    for trace, (samples, rate) in zip(stream, [(3200, 100), (1000, 50), (600, 100)], strict=True):
        assert (trace.stats.sampling_rate, trace.stats.starttime) == (rate, obspy.UTCDateTime(2020, 1, 1))
        np.testing.assert_allclose(trace.data, record_samples(samples, rate), atol=0.01)


def test_windows_without_a_fit_become_a_gap_or_silence_in_rising_time(caplog):
    ds = record().isel(time=slice(None, None, -1)).assign_attrs(network="BW", station="RJOB")
    ds.signal[0, 1700] = np.nan
    result = chirpflow.fit(chirpflow.window(ds, length=10, overlap=2), max_chirps=2)
    write_reconstruction(result, "fit.miniseed")
    write_reconstruction(result, "fit.wav")
    for instead in ("gaps", "zeros"):
        assert f"no fit for 600 samples of 1 trace, so the output has {instead}" in caplog.text
    pieces = [(t.id, t.stats.starttime.second, len(t)) for t in obspy.read("fit.miniseed")]
    assert pieces == [("BW.RJOB..Z", 0, 1000), ("BW.RJOB..Z", 16, 1600), ("BW.RJOB..N", 0, 3200)]
    sound = soundfile.read("fit.wav")[0].T
    np.testing.assert_allclose(sound, record().signal, atol=0.02)
    assert not sound[0, 1000:1600].any()


@pytest.mark.parametrize("rate", [0.1, 120, 4096, 1e9 / 500_006, 384_000, 441_000, 500_000])
def test_any_rate_that_is_accepted_reads_back_as_one_trace_at_the_same_times(rate, monkeypatch, caplog):
    monkeypatch.setattr(records, "PIECE", 2501)
    result = fitted(rate, START + np.timedelta64(123_456, "us"), scale=1e-21, samples=6000)
    write_reconstruction(result, "fit.mseed")
    (trace,) = obspy.read("fit.mseed")
    np.testing.assert_allclose(trace.data * 1e21, wave(6000), atol=1e-4)
    off = (open_signals("fit.mseed").time.values - result.time.values) / np.timedelta64(1, "s")
    assert np.abs(off).max() < 1e-3 / rate
    assert not caplog.messages


def test_a_rate_and_a_start_that_are_held_only_roughly_are_told(monkeypatch, caplog):
    monkeypatch.setattr(mseed, "JITTER", 1e-9)  # in place of millions of samples
    write_reconstruction(fitted(100.0000123, START + np.timedelta64(400, "ns")), "fit.mseed")
    (trace,) = obspy.read("fit.mseed")
    assert f"as {trace.stats.sampling_rate:.12g} Hz" in caplog.text
    assert "start times are rounded" in caplog.text


def test_times_without_a_date_count_from_1970(caplog):
    write_reconstruction(fitted(start=-51.25), "fit.mseed")
    assert obspy.read("fit.mseed")[0].stats.starttime == obspy.UTCDateTime(-51.25)
    assert "count from 1970" in caplog.text


@pytest.mark.parametrize(
    ("given", "ids", "told"),
    [
        ({}, ["XX.00000..", "XX.00001.."], "numbered"),
        ({"channel": [1150, 1151]}, ["XX.00000..", "XX.00001.."], "numbered"),
        ({"channel": ["Z", "N"]}, ["XX.CHIRP..Z", "XX.CHIRP..N"], ""),
        ({"attrs": {"station": "A"}}, ["XX.A.00.", "XX.A.01."], "numbered"),
        (
            {"station": ["GLACIER1", "GLACIER2"]},
            ["XX.GLACI.00.", "XX.GLACI.01."],
            "'GLACIER1' becomes 'GLACI'",
        ),
        ({"station": ["Å.1", "B"]}, ["XX.1..", "XX.B.."], "becomes '1'"),
        ({"station": ["A", "A"], "time_origin": START + np.array([0, 60], "m8[s]")}, ["XX.A.."] * 2, ""),
    ],
)
def test_traces_stay_distinct_and_only_segments_share_their_codes(given, ids, told, caplog):
    write_reconstruction(fitted(traces=2, **given), "fit.mseed")
    assert [trace.id for trace in obspy.read("fit.mseed")] == ids
    assert told in caplog.text if told else not caplog.text


@pytest.mark.parametrize(
    ("suffix", "given", "cause"),
    [
        (".mseed", {"rate": 1e9, "start": 0}, r"1e-09 s apart.*Write \.sgy"),
        (".mseed", {"start": np.datetime64("1850-01-01", "ns")}, "years 1900 to 2100"),
        (".mseed", {"scale": np.nan}, "no sample was fitted"),
        (".wav", {"rate": 1e10, "start": 0}, "too high"),
        (".wav", {"rate": 2.5}, r"2\.5 Hz is far from a whole number\. Write \.mseed"),
        (".wav", {"rate": 0.1}, "far from a whole number"),
        (".wav", {"traces": 1025, "samples": 12}, "1,024 channels.*--select"),
        (".wav", {"scale": 1e50}, "beyond a 32-bit float"),
        (".sgy", {"scale": 1e-50}, "below a 32-bit float"),
        (".sgy", {"rate": 10}, r"65,535 microseconds.*Write \.mseed"),
        (".sgy", {"samples": 2**16}, "65,536 samples"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(suffix, given, cause):
    with pytest.raises(InputError, match=cause):
        write_reconstruction(fitted(**given), f"fit{suffix}")
    assert not list(Path().iterdir())


@pytest.mark.parametrize("suffix", [".wav", ".sgy"])
def test_traces_that_differ_are_refused_until_some_are_chosen(results, suffix):
    with pytest.raises(InputError, match=r"3,200 samples at 100 Hz, and 1,000 at 50 Hz.*--select"):
        write_reconstruction(results("ragged"), f"fit{suffix}")
    write_reconstruction(results("ragged"), f"fit{suffix}", select={"station": "BBB"}, trend=True)
    again = open_signals(f"fit{suffix}")
    np.testing.assert_allclose(again.signal.squeeze(), record_samples(1000, 50), atol=0.01)
    np.testing.assert_allclose(again.time, np.arange(1000) / 50)


@pytest.mark.parametrize("kind", ["WAV", "RF64"])
def test_traces_become_channels_that_keep_their_values(results, kind, monkeypatch, caplog):
    monkeypatch.setattr(records, "PIECE", 1500)
    monkeypatch.setattr("chirpflow.io.recording.PIECE", 1500)
    if kind == "RF64":
        monkeypatch.setattr(wav, "_MOST_RIFF_BYTES", 1000)
    write_reconstruction(results("record"), "fit.wav", trend=True)
    with soundfile.SoundFile("fit.wav") as sound:
        assert (sound.format, sound.subtype, sound.samplerate) == (kind, "FLOAT", 100)
        assert f"from {START}. This is the fit with its trend of {results('record')}" in sound.comment
    np.testing.assert_allclose(open_signals("fit.wav").signal, record().signal, atol=0.02)
    assert "WAV has no start time" in caplog.text
    assert "would clip them" in caplog.text


def test_a_rate_is_rounded_only_with_a_warning(caplog):
    write_reconstruction(fitted(44_100, 0, 0.5), "whole.wav")
    assert not caplog.messages
    write_reconstruction(fitted(1 / 7e-6, 0, 0.5), "bat.wav")
    assert soundfile.info("bat.wav").samplerate == 142_857
    assert "set `sample_interval` to 7e-06." in caplog.text


def test_real_segments_keep_their_codes_and_times(recordings):
    path = recordings / "seismo/ffbx_unrotated_gaps.mseed"
    result = chirpflow.fit(open_signals(path).load(), max_chirps=1)
    write_reconstruction(result, "fit.mseed")
    write_reconstruction(result, "residual.mseed", residual=True)
    streams = (obspy.read(name).sort() for name in (path, "fit.mseed", "residual.mseed"))
    for source, fit, residual in zip(*streams, strict=True):
        assert str(fit) == str(source)
        np.testing.assert_allclose(fit.data + residual.data, source.data, atol=1e-8)


def test_a_real_bat_keeps_its_rate_and_loudness(recordings, caplog):
    (path,) = (recordings / "wav").glob("*.wav")
    result = chirpflow.fit(open_signals(path, samples=2**14).load(), max_chirps=2)
    write_reconstruction(result, "fit.wav")
    write_reconstruction(result, "residual.wav", residual=True)
    (fit, rate), (residual, _) = soundfile.read("fit.wav"), soundfile.read("residual.wav")
    np.testing.assert_allclose(fit + residual, soundfile.read(path, 2**14)[0], atol=1e-7)
    assert (rate, caplog.messages) == (500_000, [])
