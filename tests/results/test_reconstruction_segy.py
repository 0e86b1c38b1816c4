"""The reconstruction as SEG-Y, against the source's own bytes, segyio and ObsPy."""

import gzip
import struct
from pathlib import Path

import numpy as np
import pytest
import segyio
import xarray as xr
from segyio import TraceField

import chirpflow
from chirpflow import open_signals, write_reconstruction
from chirpflow.core import records
from chirpflow.results.provenance import SignalGoneError
from tests.io.files import obspy, put, segy
from tests.results.made import line_samples, pulse, record

pytestmark = pytest.mark.usefixtures("in_tmp")
WAVES = np.rint(np.c_[100:104] * pulse(np.arange(64), 32, 0.15, 5))
BUILT = "The headers are not the source's"


def header(number):
    """Standard fields, and bytes that only their writer understands."""
    return {(21, "i"): 101 + number, (109, "h"): 8, (113, "h"): 40, (233, "8s"): b"own%5d" % number}


def run(path="in.sgy", *steps, keep=(), **options):
    workflow = {
        "input": {"path": str(path), **options},
        "steps": [*steps, {"fit": {"max_chirps": 1}}],
        "output": {"path": "result.nc", "keep": list(keep)},
        "execution": {"workers": 1},
    }
    chirpflow.run(workflow, progress=False).close()
    return "result.nc"


def parts(data, traces, samples, size=4, start=3600, extra=0):
    """The file's headers, and those of its traces."""
    width = 240 * (1 + extra)
    return data[:start], [data[start + n * (width + samples * size) :][:width] for n in range(traces)]


def written(*shape, **options):
    return parts(Path("out.sgy").read_bytes(), *shape, **options)


def read(endian="big"):
    with segyio.open("out.sgy", ignore_geometry=True, endian=endian) as file:
        return file.trace.raw[:], file.samples, [dict(each) for each in file.header]


@pytest.mark.parametrize(("order", "code", "dtype"), [(">", 7, "i3"), ("<", 3, "i2")])
def test_only_the_format_and_wrong_counts_change(order, code, dtype, caplog):
    options = {"order": order, "binary": {(3505, "h"): 1, (3301, "4s"): b"junk"}, "gap": b"more".ljust(3200)}
    wrong = segy(WAVES, code=code, dtype=dtype, header=lambda n: header(n) | {(115, "H"): 462}, **options)
    Path("in.sgy").write_bytes(wrong)
    write_reconstruction(run(), "out.sgy")
    assert written(4, 64, start=6800) == parts(segy(WAVES, header=header, **options), 4, 64, start=6800)
    np.testing.assert_allclose(read("big" if order == ">" else "little")[0], WAVES, atol=0.6)
    assert not caplog.messages


@pytest.mark.parametrize("kind", ["line", "kept"])
def test_a_selection_has_its_own_traces_headers(results, kind):
    write_reconstruction(results(kind), "out.sgy", select={"cdp": [103, 110]}, trend=kind == "kept")
    head, headers = parts(results("line").with_name("line.sgy").read_bytes(), 12, 250)
    assert written(2, 250) == (head, [headers[2], headers[9]])
    stream = obspy.read("out.sgy")
    np.testing.assert_allclose([trace.data for trace in stream], line_samples()[[2, 9]], atol=0.01)
    assert stream[0].stats.delta == 0.004


def test_a_cut_and_a_new_interval_change_their_fields_and_keep_the_meaning_of_the_mute(caplog):
    Path("in.sgy").write_bytes(segy(WAVES, header=header))
    write_reconstruction(run(sample_interval=0.0005, start=0.0105, samples=50), "out.sgy")
    changed = {(109, "h"): 105, (113, "h"): 400, (215, "h"): -10, (117, "H"): 500}
    binary = {(3217, "H"): 500, (3501, "B"): 1, (3503, "H"): 1}  # revision 0 has no scalar for times
    expected = segy(WAVES[:, 5:55], binary=binary, header=lambda n: header(n) | changed)
    assert written(4, 50) == parts(expected, 4, 50)
    np.testing.assert_allclose(open_signals("out.sgy").time, 0.0105 + 0.0005 * np.arange(50))
    assert not caplog.messages


def test_revision_2_keeps_its_extra_headers_and_trailer_and_counts_what_is_left(monkeypatch):
    def file(traces, numbers):
        samples = traces.shape[1]
        binary = {
            (3501, "B"): 2,
            (3269, "I"): samples,
            (3507, "I"): 1,
            (3513, "Q"): len(numbers),
            (3529, "i"): 1,
        }
        extension = {(473, "8s"): b"SEG00001", (377, "I"): samples}
        own = segy(traces, binary=binary, extra=1, header=lambda n: header(numbers[n]) | extension)
        return own + b"trailer".ljust(3200)

    Path("in.sgy").write_bytes(file(WAVES, range(4)))
    monkeypatch.setattr(records, "PIECE", 40)
    write_reconstruction(run(samples=60), "out.sgy", select={"trace": "1,3"})
    expected = file(WAVES[[1, 3], :60], [1, 3])
    assert written(2, 60, extra=1) == parts(expected, 2, 60, extra=1)
    assert Path("out.sgy").read_bytes()[-3200:] == expected[-3200:]
    np.testing.assert_allclose(open_signals("out.sgy").signal, WAVES[[1, 3], :60], atol=0.6)


def test_traces_too_long_for_revision_1_are_written_if_the_source_had_them():
    source = segy(np.pad(WAVES[:2], [(0, 0), (0, 2**16)]), binary={(3501, "B"): 2, (3269, "I"): 2**16 + 64})
    Path("in.sgy").write_bytes(source)
    write_reconstruction(run(), "out.sgy")
    assert written(2, 2**16 + 64) == parts(source, 2, 2**16 + 64)
    np.testing.assert_allclose(read()[0][:, :64], WAVES[:2], atol=0.6)


def test_an_archive_in_windows_takes_each_header_from_its_own_file_in_one_byte_order(caplog):
    Path("in").mkdir()
    Path("in/a.sgy").write_bytes(segy(WAVES[:2], header=header))
    Path("in/b.sgy").write_bytes(
        segy(WAVES[2:], order="<", code=3, dtype="i2", header=lambda n: header(n + 2))
    )
    Path("in/c.sgy").write_bytes(segy(WAVES[:, :40], header=header))
    result = run("in", {"window": {"length": 0.11, "overlap": 0.09}})
    write_reconstruction(result, "out.sgy", select={"file": "a.sgy,b.sgy"}, residual=True)
    assert written(4, 64) == parts(segy(WAVES, header=header), 4, 64)
    assert np.abs(read()[0]).max() < 0.6
    assert not caplog.messages


def test_a_source_that_has_changed_or_gone_lends_no_headers_even_beside_a_kept_signal(caplog):
    source = segy(WAVES, header=header)
    Path("in.sgy").write_bytes(source)
    result = run(keep=["signal"])
    changes = {
        "other samples in trace 3": segy(WAVES * np.c_[[1, 1, 1, 2]], header=header),
        "another cdp in trace 0": segy(WAVES, header=lambda n: header(n + 7)),
        "another time_origin": segy(WAVES, header=lambda n: header(n) | {(109, "h"): 12}),
        "another sample interval": segy(
            WAVES, binary={(3217, "H"): 9}, header=lambda n: header(n) | {(117, "H"): 9}
        ),
        "changed its shape": segy(WAVES[:3], header=header),
        "the file is empty": b"",
    }
    for cause, data in changes.items():
        caplog.clear()
        Path("in.sgy").write_bytes(data)
        write_reconstruction(result, "out.sgy", overwrite=True)
        (message,) = caplog.messages
        assert BUILT in message
        assert cause in message
        samples, times, headers = read()
        assert b"own" not in b"".join(written(4, 64)[1])
        assert [each[TraceField.CDP] for each in headers] == [101, 102, 103, 104]
        np.testing.assert_allclose(samples, WAVES, atol=0.6)
        np.testing.assert_allclose(times, 8 + 2 * np.arange(64))
    assert "A TEST" in open_signals("out.sgy").segy_text_header
    Path("moved.sgy").write_bytes(source)
    write_reconstruction(result, "out.sgy", overwrite=True, input="moved.sgy")
    assert written(4, 64) == parts(source, 4, 64)


def test_the_residual_of_a_changed_source_is_refused_with_no_word_of_headers(caplog):
    Path("in.sgy").write_bytes(segy(WAVES))
    result = run()
    Path("in.sgy").write_bytes(segy(WAVES + 1))
    with pytest.raises(SignalGoneError, match="other samples"):
        write_reconstruction(result, "out.sgy", residual=True)
    assert not caplog.messages


def test_headers_are_built_from_the_labels_of_a_cube(caplog):
    labels = {
        "inline": [7, 8],
        "crossline": [30, 31],
        "cdp_x": ("inline", [612345.25, 612370.5], {"units": "m"}),
        "cdp_y": ("crossline", [6073556.0, -0.75]),
        "offset": 12.4,
        "time": ("time", -1.5 + 2 * np.arange(64), {"units": "ms"}),
    }
    ds = xr.Dataset({"signal": (("inline", "crossline", "time"), WAVES.reshape(2, 2, 64))}, labels)
    write_reconstruction(chirpflow.fit(ds, max_chirps=1), "out.sgy", max_frequency=200)
    with segyio.open("out.sgy") as cube:
        assert (cube.ilines.tolist(), cube.xlines.tolist()) == ([7, 8], [30, 31])
        np.testing.assert_allclose(segyio.tools.cube(cube), ds.signal, atol=0.6)
        assert b"the fit of the Dataset, chirps with max_frequency=200" in cube.text[0]
        fields = (TraceField.CDP_X, TraceField.CDP_Y, TraceField.SourceGroupScalar, TraceField.offset)
        assert [cube.header[3][field] for field in fields] == [61237050, -75, -100, 12]
    again = open_signals("out.sgy")
    np.testing.assert_allclose(again.time, ds.time / 1e3, atol=1e-15)
    assert again.cdp_x.units == "m"
    assert caplog.messages == ["SEG-Y's fields are integers, so offset is rounded."]


def test_a_date_goes_into_the_trace_headers_and_a_trace_without_a_fit_is_zeros(caplog):
    ds = record()
    ds.signal[1, 0] = np.nan
    ds["time"] = ds.time + np.timedelta64(40 * 86400_000 + 3723_250, "ms")
    write_reconstruction(chirpflow.fit(ds, max_chirps=4), "out.segy")
    one, other = obspy.read("out.segy")
    assert one.stats.starttime == obspy.UTCDateTime(2020, 2, 10, 1, 2, 3)
    assert one.stats.segy.trace_header.delay_recording_time == 250
    np.testing.assert_allclose([one.data, other.data], ds.signal.fillna(0) * np.c_[[1, 0]], atol=0.01)
    assert "has zeros there" in caplog.text


@pytest.mark.parametrize(("interval", "field", "unit"), [(1 / 120, 8333, "micro"), (9.375e-11, 94, "pico")])
@pytest.mark.parametrize("has_source", [False, True])
def test_an_interval_of_no_whole_microseconds_is_told_and_read_back(
    interval, field, unit, has_source, caplog
):
    Path("in.sgy").write_bytes(segy(WAVES, binary={(3269, "I"): 393216001}))
    opened = open_signals("in.sgy", sample_interval=interval).load()
    write_reconstruction(run(sample_interval=interval) if has_source else chirpflow.fit(opened), "out.sgy")
    assert f"as {field} {unit}seconds" in caplog.text
    assert (BUILT in caplog.text) != has_source
    np.testing.assert_allclose(read()[1], field / 1e3 * np.arange(64))
    np.testing.assert_allclose(obspy.read("out.sgy", "SEGY")[3].data, WAVES[3], atol=1)
    again = open_signals("out.sgy")
    assert ("PICOSECONDS" in again.segy_text_header) == (unit == "pico")
    np.testing.assert_allclose(again.time, opened.time, rtol=1e-13)


def test_a_start_that_the_delay_cannot_hold_is_told(caplog):
    ds = xr.Dataset(
        {"signal": ("time", WAVES[0])}, {"time": ("time", 1e9 + np.arange(64) / 100, {"units": "s"})}
    )
    write_reconstruction(chirpflow.fit(ds, max_chirps=1), "out.sgy")
    assert caplog.messages == ["SEG-Y's delay cannot hold a start at 1000000000 s. It is written as 0 s."]
    np.testing.assert_allclose(read()[1], 10 * np.arange(64))


@pytest.mark.parametrize(
    "name",
    ["31_81_PR", "f3/f3", "f3/f3-lsb", *(f"f3/Format{kind}" for kind in ("1msb", "5lsb", "7msb", "8msb"))],
)
def test_real_files_keep_their_headers(recordings, name, caplog):
    path, order = recordings / f"segy/{name}.sgy", "<" if "lsb" in name else ">"
    source, data = open_signals(path).signal, path.read_bytes()
    traces, samples = source.shape
    write_reconstruction(run(path, samples=60), "out.sgy")
    size = {1: 4, 3: 2, 5: 4, 7: 3, 8: 1}[struct.unpack_from(order + "H", data, 3224)[0]]
    head, headers = parts(data, traces, samples, size)
    head = put(bytearray(head), {(3221, "H"): 60, (3225, "H"): 5}, order)
    assert written(traces, 60) == (head, [put(bytearray(each), {(115, "H"): 60}, order) for each in headers])
    expected = chirpflow.reconstruct(xr.load_dataset("result.nc"))
    np.testing.assert_allclose(read("little" if order == "<" else "big")[0], expected, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose([trace.data for trace in obspy.read("out.sgy", "SEGY")], expected, 1e-6, 1e-6)
    assert not caplog.messages


def spaced(interval, samples=64, **attrs):
    times = ("time", interval * np.arange(samples), {"units": "s"})
    ds = xr.Dataset({"signal": ("time", np.pad(WAVES[0], (0, samples - 64)), attrs)}, {"time": times})
    return chirpflow.fit(ds, max_chirps=1)


def test_the_text_header_is_forty_printable_lines_whatever_goes_into_it():
    result = spaced(0.002, units="m/s\nC39 \0\t\x1b\x7f\x85\N{SNOWMAN}")
    result.attrs["segy_text_header"] = "C01 a\x07b\0"
    write_reconstruction(result, "out.sgy")
    text = Path("out.sgy").read_bytes()[:3200].decode("cp037")
    assert text.isprintable()
    assert [text[at : at + 3] for at in range(0, 3200, 80)] == [f"C{line:2}" for line in range(1, 41)]


@pytest.mark.parametrize("has_source", [False, True])
@pytest.mark.parametrize("unit", [1e-6, 1e-12])
def test_an_interval_is_written_only_as_far_as_a_signed_field_holds_it(unit, has_source):
    def result(count):
        Path("result.nc").unlink(missing_ok=True)
        return run(sample_interval=count * unit) if has_source else spaced(count * unit)

    Path("in.sgy").write_bytes(segy(WAVES))
    with pytest.raises(chirpflow.InputError, match=r"interval .* 32,767 microseconds"):
        write_reconstruction(result(32768), "out.sgy")
    write_reconstruction(result(32767), "out.sgy")
    assert read()[1][1] == pytest.approx(32.767)


def test_a_count_that_revision_1_has_as_negative_is_written_in_revision_2():
    write_reconstruction(spaced(0.002, 40_000), "out.sgy")
    data = Path("out.sgy").read_bytes()
    assert (data[3500], *struct.unpack_from(">I", data, 3268)) == (2, 40_000)
    assert read()[0].shape == open_signals("out.sgy").signal.shape == (1, 40_000)


def test_long_traces_keep_their_count_when_a_new_interval_changes_the_revision():
    Path("in.sgy").write_bytes(
        segy(np.pad(WAVES[:2], [(0, 0), (0, 2**16)]), binary={(3269, "I"): 2**16 + 64})
    )
    write_reconstruction(run(sample_interval=1 / 120), "out.sgy")
    assert open_signals("out.sgy").signal.shape == (2, 2**16 + 64)


def test_junk_in_revision_0_is_cleared_when_its_field_comes_to_be_a_scalar():
    Path("in.sgy").write_bytes(segy(WAVES, header=lambda n: header(n) | {(215, "h"): 10 + n}))
    write_reconstruction(run(sample_interval=1 / 120), "out.sgy")
    np.testing.assert_allclose(open_signals("out.sgy").time_origin, 0.008)


def test_a_copied_interval_that_others_read_as_negative_is_told(caplog):
    slow = segy(WAVES, binary={(3217, "H"): 50_000}, header=lambda n: {(117, "H"): 50_000})
    Path("in.sgy").write_bytes(slow)
    write_reconstruction(run(), "out.sgy")
    assert "50,000 microseconds is copied from the source" in caplog.text


@pytest.mark.parametrize(
    "stored", [gzip.compress, lambda data: data + data[3600:3900]], ids=["packed", "cut"]
)
def test_a_packed_or_cut_source_lends_its_headers(stored):
    Path("in").mkdir()
    Path("in/a.sgy").write_bytes(stored(source := segy(WAVES, header=header)))
    write_reconstruction(run("in"), "out.sgy")
    assert written(4, 64) == parts(source, 4, 64)
    assert Path("out.sgy").stat().st_size == len(source)


def test_traces_of_one_length_keep_their_headers_from_a_source_of_several(caplog):
    Path("in.sgy").write_bytes(segy([WAVES[0], WAVES[1, :50], WAVES[2]], header=header))
    write_reconstruction(run(), "out.sgy", select={"trace": "0,2"})
    assert written(2, 64) == parts(segy(WAVES[[0, 2]], header=lambda n: header(2 * n)), 2, 64)
    assert BUILT not in caplog.text
