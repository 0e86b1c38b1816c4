import os
import pickle
import tracemalloc

import numpy as np
import pytest
import segyio
from hypothesis import given, settings
from hypothesis import strategies as st

import chirpflow
from chirpflow import InputError, open_signals
from chirpflow.io.location import Location
from chirpflow.io.opening import open_source
from tests.io.files import SAMPLES, TRACE_COUNT, TRACE_INTERVAL, segy


@pytest.fixture
def write(tmp_path):
    def write(data, name="line.sgy"):
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return write


@pytest.mark.parametrize("order", "><")
@pytest.mark.parametrize(
    ("code", "dtype"),
    {
        2: "i4",
        3: "i2",
        5: "f4",
        6: "f8",
        7: "i3",
        8: "i1",
        9: "i8",
        10: "u4",
        11: "u2",
        12: "u8",
        15: "u3",
        16: "u1",
    }.items(),
)
def test_every_sample_format_reads_exactly_in_either_byte_order(write, order, code, dtype):
    bits = min(8 * int(dtype[1]), 53 if dtype != "f4" else 24)
    traces = [[0, 1, 2**bits - 1] if dtype[0] == "u" else [-(2 ** (bits - 1)), -1, 2 ** (bits - 1) - 1]] * 2
    signal = open_signals(write(segy(traces, order=order, code=code, dtype=dtype))).signal
    assert signal.dtype.kind == "f"
    assert signal.values.tolist() == traces


@pytest.mark.parametrize("order", "><")
def test_ibm_floats_read_to_their_known_values(write, order):
    words = [[0xC276A000, 0x41100000, 0x40280000, 0, 0x42010000, 0x7FFFFFFF, 0x00100000]]
    signal = open_signals(write(segy(words, order=order, code=1, dtype="u4"))).signal
    assert signal.values.tolist() == [[-118.625, 1.0, 0.15625, 0.0, 1.0, np.inf, 0.0]]


def test_a_cube_written_by_segyio_reads_as_segyio_reads_it(tmp_path):
    cube = np.random.default_rng(0).normal(size=(3, 4, 50)).astype("f4")
    segyio.tools.from_array(str(tmp_path / "cube"), cube, dt=500, delrt=12)
    ds = open_signals(tmp_path / "cube")
    with segyio.open(str(tmp_path / "cube")) as file:
        np.testing.assert_array_equal(ds.signal, file.trace.raw[:])
        np.testing.assert_allclose(ds.time, file.samples / 1000)
        np.testing.assert_array_equal(ds.inline, file.attributes(189)[:])
        np.testing.assert_array_equal(ds.crossline, file.attributes(193)[:])


@pytest.mark.parametrize(
    ("binary", "trace", "seconds"),
    [(0, 500, 0.0005), (500, 0, 0.0005), (50000, 50000, 0.05), (0, 65535, 0.065535)],
)
def test_the_interval_is_unsigned_and_comes_from_the_header_that_has_one(write, binary, trace, seconds):
    ds = open_signals(write(segy(binary={(3217, "H"): binary}, header=lambda n: {TRACE_INTERVAL: trace})))
    np.testing.assert_allclose(ds.time, seconds * np.arange(20))
    assert ds.time.units == "s"


@pytest.mark.parametrize(
    ("binary", "header", "cause"),
    [
        (0, lambda n: 0, "0 in its headers"),
        (1000, lambda n: 2000, "1000 microseconds in the binary header and 2000"),
        (1000, lambda n: 4000 if n == 3 else 1000, "trace 3 has a sample interval of 4000"),
    ],
)
def test_an_unknown_or_disputed_interval_is_asked_for(write, binary, header, cause):
    path = write(segy(binary={(3217, "H"): binary}, header=lambda n: {TRACE_INTERVAL: header(n)}))
    with pytest.raises(InputError, match=rf"line\.sgy: .*{cause}.*sample_interval"):
        open_signals(path)
    ds = open_signals(path, sample_interval=0.25)
    np.testing.assert_array_equal(ds.time, 0.25 * np.arange(20))
    np.testing.assert_array_equal(ds.signal, SAMPLES)


def test_an_incomplete_grid_keeps_each_traces_labels(write):
    grid = [(1, 10), (1, 11), (1, 12), (2, 11), (4, 10), (4, 12)]

    def header(n):
        return {(189, "i"): grid[n][0], (193, "i"): grid[n][1], (21, "i"): 100 + n, (37, "i"): -25 * n}

    ds = open_signals(write(segy(header=header)))
    assert ds.signal.dims == ("trace", "time")
    assert list(zip(ds.inline.values, ds.crossline.values, strict=True)) == grid
    assert ds.cdp.values.tolist() == [100, 101, 102, 103, 104, 105]
    assert ds.offset.values.tolist() == [0, -25, -50, -75, -100, -125]
    assert ds.attrs["segy_text_header"] == "C01 A TEST"


def test_scalars_apply_to_each_traces_own_positions_and_delay(write):
    scalars = [-100, 0, 1, 10, -1, 10000]

    def header(n):
        positions = dict.fromkeys(
            [(181, "i"), (185, "i"), (73, "i"), (77, "i"), (81, "i"), (85, "i")], 654321
        )
        return {**positions, (71, "h"): scalars[n], (109, "h"): -50, (215, "h"): scalars[n]}

    ds = open_signals(write(segy(header=header, binary={(3255, "H"): 2, (3501, "B"): 1})))
    factors = np.array([0.01, 1, 1, 10, 1, 10000])
    for name in ("cdp_x", "cdp_y", "source_x", "source_y", "receiver_x", "receiver_y"):
        np.testing.assert_allclose(ds[name], 654321 * factors)
        assert ds[name].units == "ft"
    np.testing.assert_allclose(ds.time_origin, -0.05 * factors)
    assert ds.time[0] == ds.time_origin[0]


def test_chirps_are_timed_from_each_traces_own_delay_even_after_a_cut(write):
    t = 0.002 * np.arange(200) - 0.2
    pulse = np.exp(-(t**2) / 0.0008) * np.cos(2 * np.pi * 60 * t)
    ds = open_signals(write(segy([pulse] * 2, header=lambda n: {(109, "h"): 100 + 500 * n})))
    for part in (ds, ds.isel(time=slice(20, None))):
        result = chirpflow.attributes(chirpflow.fit(part, method="pointwise", max_chirps=1))
        np.testing.assert_allclose(result.chirp_time[:, 0], [0.3, 0.8], atol=1e-5)


JUNK = {
    (3269, "I"): 393216001,
    (3273, "Q"): 77,
    (3505, "h"): 9,
    (3507, "I"): 7,
    (3513, "Q"): 2**60,
    (3529, "i"): 1,
}
TEXT = "((SEG: EndText))".ljust(3200).encode()


@pytest.mark.parametrize(
    "quirk",
    [
        pytest.param({"header": lambda n: {TRACE_COUNT: 462}}, id="wrong count in every trace header"),
        pytest.param({"header": lambda n: {TRACE_COUNT: 7 * n}}, id="another wrong count in each"),
        pytest.param({"header": lambda n: {TRACE_COUNT: 100}}, id="wrong count that divides the file"),
        pytest.param({"header": lambda n: {TRACE_COUNT: 0, TRACE_INTERVAL: 0}}, id="blank trace headers"),
        pytest.param({"header": lambda n: {TRACE_COUNT: 9} if n == 5 else {}}, id="wrong count in the last"),
        pytest.param({"binary": {(3221, "H"): 0}}, id="no count in the binary header"),
        pytest.param({"binary": {(3221, "H"): 100}}, id="wrong binary count that divides the file"),
        pytest.param({"binary": JUNK, "header": lambda n: {(109, "h"): 0, (215, "h"): 77}}, id="junk"),
        pytest.param({"binary": {**JUNK, (3501, "B"): 1}}, id="junk in revision 1"),
        pytest.param({"binary": {**JUNK, (3501, "B"): 2}}, id="junk that claims revision 2"),
        pytest.param({"binary": {(3501, "B"): 1, (3505, "h"): 2}, "gap": 2 * TEXT}, id="text headers"),
        pytest.param({"binary": {(3505, "h"): 1}, "gap": TEXT}, id="text header that is ten traces long"),
        pytest.param(
            {"binary": {(3501, "B"): 1, (3505, "h"): -1}, "gap": b" " * 3200 + TEXT}, id="end stanza"
        ),
        pytest.param({"binary": {(3501, "B"): 2, (3507, "I"): 1}, "extra": 1}, id="extra trace headers"),
        pytest.param({"binary": {(3501, "B"): 2, (3507, "H"): 2}, "extra": 2}, id="counted as in 2.1"),
        pytest.param({"binary": {(3501, "H"): 0x201, (3507, "I"): 1}, "extra": 1}, id="counted as in 2.0"),
        pytest.param(
            {
                "binary": {(3505, "h"): 1},
                "gap": TEXT,
                "header": lambda n: {TRACE_COUNT: 0, TRACE_INTERVAL: 0},
            },
            id="text header in revision 0, before blank trace headers",
        ),
        pytest.param(
            {"binary": {(3505, "h"): -1}, "gap": b"(( seg: endTEXT ))".ljust(3200, b"\0")}, id="spaced stanza"
        ),
        pytest.param(
            {"binary": {(3501, "B"): 2, (3521, "Q"): 3611}, "gap": bytes(11)}, id="first trace offset"
        ),
    ],
)
def test_ordinary_faults_and_extensions_of_the_headers_change_nothing(write, quirk):
    ds = open_signals(write(segy(**quirk)))
    np.testing.assert_array_equal(ds.signal, SAMPLES)
    np.testing.assert_allclose(ds.time, 0.002 * np.arange(20))


@pytest.mark.parametrize(
    ("scalars", "seconds", "is_told"),
    [
        ([77] * 6, 0.008, False),
        (range(10, 16), 0.008, False),
        (range(-12, -6), 0.008, False),
        ([100] * 6, 0.008, True),
        ([-10] * 6, 0.0008, False),
    ],
)
def test_revision_0s_free_bytes_scale_the_delay_only_if_all_are_divisors(write, scalars, seconds, is_told):
    ds = open_signals(write(segy(header=lambda n: {(109, "h"): 8, (215, "h"): scalars[n]})))
    np.testing.assert_allclose([ds.time[0], *ds.time_origin], seconds)
    assert ("215-216" in ds.attrs.get("input_notes", "")) == is_told


def test_revision_2_has_long_traces_fine_intervals_and_a_trailer(write):
    traces = np.arange(140_000).reshape(2, -1)
    binary = {(3501, "B"): 2, (3269, "I"): 70_000, (3217, "H"): 62, (3273, "d"): 62.5, (3529, "i"): 1}
    ds = open_signals(write(segy(traces, binary=binary) + TEXT))
    np.testing.assert_array_equal(ds.signal, traces)
    assert ds.time[1] == 62.5e-6


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (segy()[:-7], "truncated: it ends within trace 5"),
        (segy()[:3600], "no traces"),
        (segy()[:3300], "none of the formats"),
        (segy(binary={(3501, "B"): 2, (3513, "Q"): 9}), "lists 9 traces, and it holds 6"),
        (segy()[:3900], "truncated, or its headers are wrong: after 0 traces"),
        (segy(code=4), "format 4"),
        (segy(binary={(3221, "H"): 0}, header=lambda n: {TRACE_COUNT: 0}), "0 in both"),
        (np.random.default_rng(0).integers(1, 4, 4000).astype("<i2").tobytes(), "none of the formats"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_file_is_refused_with_its_name_and_the_cause(write, data, cause):
    with pytest.raises(InputError, match=rf"line\.sgy: .*{cause}"):
        open_signals(write(data))


def test_a_file_cut_after_opening_is_refused_when_read(write):
    ds = open_source(path := write(segy()))
    os.truncate(path, 4300)
    with pytest.raises(InputError, match=r"line\.sgy: truncated since it was opened: trace 2"):
        ds.signal.load()


def test_a_file_written_anew_is_read_anew(write):
    first = open_signals(write(segy(header=lambda n: {(21, "i"): 1}))).load()
    second = open_signals(write(segy(header=lambda n: {(21, "i"): 2}))).load()
    assert (first.cdp[0], second.cdp[0]) == (1, 2)


@pytest.mark.parametrize(
    "index", [4, -1, slice(1, None, 2), slice(None, None, -1), [5, 0, 0, 2], slice(0, 0)]
)
def test_any_selection_survives_pickling_and_reads_what_numpy_would(write, index):
    ds = open_source(write(segy(header=lambda n: {(21, "i"): n})))
    part = pickle.loads(pickle.dumps(ds.isel(trace=index, time=slice(3, None, 4))))
    np.testing.assert_array_equal(part.signal, SAMPLES[index, 3::4])
    np.testing.assert_array_equal(part.cdp, np.arange(6)[index])


def test_a_request_that_spans_many_blocks_reads_whole(write):
    traces = np.arange(40_000 * 2).reshape(-1, 2)
    ds = open_source(write(segy(traces, header=lambda n: {(21, "i"): n})))
    np.testing.assert_array_equal(ds.signal[::999], traces[::999])
    np.testing.assert_array_equal(ds.signal, traces)
    np.testing.assert_array_equal(ds.cdp, np.arange(40_000))


def test_a_terabyte_opens_without_reading_its_headers_or_mapping_it(write, monkeypatch):
    path = write(segy(np.ones((2, 512))))
    traces = 10**12 // 2288
    try:
        os.truncate(path, 3600 + traces * 2288)
    except OSError:
        pytest.skip("this file system has no large sparse files")
    read, lengths = Location.read, []
    monkeypatch.setattr(Location, "read", lambda self, at, n: lengths.append(n) or read(self, at, n))
    tracemalloc.start()
    ds = open_source(path)
    part = ds.isel(trace=slice(traces - 100, None)).load()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ds.sizes["trace"] == traces
    assert not part.signal.any()
    assert sum(lengths) < 3 * 100 * 2288  # once for the samples, and once for all the coordinates
    assert peak < 2**23
    if (maps := path.parents[-1] / "proc/self/maps").exists():
        assert str(path) not in maps.read_text()
    path.unlink()


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    st.dictionaries(
        st.integers(3216, 3228) | st.integers(3268, 3280) | st.integers(3500, 3839),
        st.integers(0, 255),
        max_size=8,
    )
)
def test_mutated_headers_give_a_dataset_or_a_refusal(tmp_path_factory, changes):
    data = bytearray(segy(binary={(3501, "B"): 2}))
    for offset, value in changes.items():
        data[offset] = value
    path = tmp_path_factory.getbasetemp() / "mutated.sgy"
    path.write_bytes(data)
    try:
        outcome = open_source(path).load()
    except InputError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert "mutated.sgy" in outcome
        assert "cannot be read" not in outcome  # the wording for a fault that nobody foresaw
    elif not {3224, 3225} & set(changes):
        np.testing.assert_array_equal(outcome.signal, SAMPLES)


def test_the_reflection_line_reads_as_segyio_reads_it(recordings):
    ds = open_signals(path := recordings / "segy/31_81_PR.sgy")
    with segyio.open(str(path), ignore_geometry=True) as file:
        np.testing.assert_array_equal(ds.signal, file.trace.raw[:])
        np.testing.assert_array_equal(ds.cdp, file.attributes(21)[:])
    assert ds.signal.shape == (534, 1501)
    np.testing.assert_allclose(ds.time, 0.004 * np.arange(1501))
    assert "L31" in ds.attrs["segy_text_header"]


@pytest.mark.parametrize("name", ["f3", "f3-lsb", "Format1msb", "Format5lsb", "Format7msb", "Format8msb"])
def test_every_form_of_the_f3_cube_reads_alike(recordings, name):
    ds = open_signals(recordings / f"segy/f3/{name}.sgy")
    with segyio.open(str(recordings / "segy/f3/f3.sgy"), ignore_geometry=True) as file:
        expected = file.trace.raw[:]
        np.testing.assert_array_equal(ds.cdp_x, file.attributes(181)[:] / 10)
    np.testing.assert_array_equal(ds.signal, expected.astype("i1") if name == "Format8msb" else expected)
    np.testing.assert_allclose(ds.time, 0.004 * np.arange(1, 76))
    assert (len(set(ds.inline.values)), len(set(ds.crossline.values))) == (23, 18)


def test_an_exact_interval_is_believed_beside_its_rounding_in_picoseconds(write):
    binary = {(3501, "B"): 2, (3217, "H"): 94, (3273, "d"): 9.375e-5}
    ds = open_signals(write(segy(binary=binary, header=lambda n: {TRACE_INTERVAL: 94})))
    np.testing.assert_allclose(ds.time, 93.75e-12 * np.arange(20))
