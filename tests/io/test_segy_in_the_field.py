"""SEG-Y that is mislabelled, uneven or cut, and Seismic Unix."""

import pickle

import numpy as np
import pytest
import segyio

from chirpflow import InputError, open_signals
from chirpflow.io.opening import open_source
from tests.io.files import SAMPLES, TRACE_COUNT, TRACE_INTERVAL, obspy, segy, trace

NOISE = np.random.default_rng(0).normal(size=(8, 300)).astype("f4")


@pytest.fixture
def opened(tmp_path):
    """Opens a folder that holds one file of these bytes."""

    def opened(data, **options):
        (tmp_path / "line").write_bytes(data)
        return open_signals(tmp_path, **options)

    return opened


def notes(ds):
    return ds.attrs.get("input_notes", "")


def unpadded(ds):
    return [row[~np.isnan(row)].tolist() for row in ds.signal.values]


def with_text(text, **options):
    return f"C 1 {text}".ljust(3200).encode("cp037") + segy(**options)[3200:]


@pytest.mark.parametrize("order", "><")
@pytest.mark.parametrize("dead", [0, 60])
@pytest.mark.parametrize("values", [NOISE, NOISE * 1e-9, np.rint(900 * NOISE)], ids=["unit", "tiny", "whole"])
def test_ieee_floats_under_ibms_code_are_read_as_what_they_are(opened, order, dead, values):
    values = np.r_[np.zeros((dead, 300)), values]
    ds = opened(segy(values, order=order, code=1))
    np.testing.assert_array_equal(ds.signal, values)
    assert "the samples are IEEE floats" in notes(ds)


def test_ibm_floats_stay_ibm_floats_even_if_they_are_not_normalised(tmp_path, opened):
    segyio.tools.from_array(str(tmp_path / "line"), NOISE.copy(), format=1)
    ds = open_signals(tmp_path)
    np.testing.assert_allclose(ds.signal, NOISE, rtol=1e-6)
    assert not notes(ds)
    counts = np.abs(SAMPLES) * 100_000
    ds = opened(segy(0x46000000 + counts, code=1, dtype="u4"))
    np.testing.assert_array_equal(ds.signal, counts)
    assert "not normalised" in notes(ds)


def test_ibm_floats_under_ieees_code_are_told(tmp_path, opened):
    segyio.tools.from_array(str(path := tmp_path / "line"), NOISE.copy(), format=1)
    data = path.read_bytes()
    assert "those of IBM floats" in notes(opened(data[:3225] + b"\5" + data[3226:]))
    for values in (NOISE, 1500 + 20 * NOISE, np.sign(NOISE) * (1.5 + NOISE / 50), np.rint(900 * NOISE)):
        assert not notes(opened(segy(values)))


@pytest.mark.parametrize(
    ("text", "word"),
    [
        ("PRESTACK DEPTH MIGRATION", "depth"),
        ("Domain: Depth", "depth"),
        ("FINAL KPSDM STACK", "depth"),
        ("SAMPLE INTERVAL: 10 FT", "depth"),
        ("DATA TYPE: DEPTH", "depth"),
        ("VERTICAL UNITS: METERS", "depth"),
        ("LAST SAMPLE 5000 M", "depth"),
        ("DEPTH RANGE 0 - 5000 M", "depth"),
        ("WATER DEPTH RANGE 20 - 90 M, LAST SAMPLE 5000 MS", ""),
        ("SAMPLE INTERVAL IN PICOSECONDS", "picoseconds"),
        ("Sample rate 2000 ps", "picoseconds"),
        ("DT = 2ns", "nanoseconds"),
        ("TIME UNITS: NANOSECONDS", "nanoseconds"),
        ("SAMPLE INTERVAL 2000 MS", "milliseconds"),
        ("SOURCE DEPTH 6 M, WATER DEPTH IN BYTES 61-64", ""),
        ("SAMPLE INTERVAL 4 MS   RECORD LENGTH 6000 MS", ""),
        ("SAMPLE INTERVAL (MS): 2   RECORD LENGTH 6000 MS", ""),
        ("RECORD LENGTH 6000 MS   SAMPLE INTERVAL 2 MS", ""),
        ("DT=2000 NS=20", ""),
        ("PS CONVERTED WAVES, UNITS: METRES", ""),
    ],
)
def test_a_text_header_that_names_another_unit_is_told(opened, text, word):
    said = notes(opened(with_text(text)))
    assert word in said if word else not said


def test_a_given_interval_settles_its_unit_and_a_trace_code_shows_depth(opened):
    assert not notes(opened(with_text("SAMPLE INTERVAL IN PICOSECONDS"), sample_interval=2e-9))
    assert "depth" in notes(opened(segy(header=lambda n: {(29, "h"): 25})))


def test_the_weight_of_integer_samples_is_told(opened):
    assert "2^-7" in notes(opened(segy(code=3, dtype="i2", header=lambda n: {(169, "h"): 7})))


def test_a_negative_interval_gives_way_to_the_other_headers(opened):
    ds = opened(segy(binary={(3217, "h"): -2}))
    assert ds.time[1] == 0.002
    assert "65534 and 2000" in notes(ds)


def test_each_traces_date_is_a_coordinate(opened):
    clocks = [(2024, 60, 23, 59, 58), (99, 1, 0, 0, 0), (11, 365, 1, 2, 3), (0,) * 5, (2024, 9999, 0, 0, 0)]
    ds = opened(segy(SAMPLES[:5], header=lambda n: {(157 + 2 * k, "h"): v for k, v in enumerate(clocks[n])}))
    dates = ["2024-02-29T23:59:58", "1999-01-01", "2011-12-31T01:02:03", "NaT", "NaT"]
    np.testing.assert_array_equal(ds.trace_time, np.array(dates, "M8[ns]"))
    assert ds.time[0] == 0
    assert "trace_time" not in opened(segy()).coords


@pytest.mark.parametrize("order", "><")
@pytest.mark.parametrize(
    "lengths", [(20, 31), (20, 10, 30, 20), (20, 20, 30, 10, 20), (290, 300, 7) * 400], ids=len
)
def test_traces_of_several_lengths_are_read_at_their_own(tmp_path, opened, order, lengths):
    rows = [(n + np.arange(length)).tolist() for n, length in enumerate(lengths)]
    ds = opened(segy(rows, order=order, code=3, dtype="i2", header=lambda n: {(21, "i"): n, (109, "h"): n}))
    assert unpadded(ds) == rows
    assert (ds.n_samples.values.tolist(), set(ds.sample_interval.values)) == (list(lengths), {0.002})
    np.testing.assert_allclose([ds.cdp, 1000 * ds.time_origin], [range(len(rows))] * 2)
    source = pickle.loads(pickle.dumps(open_source(tmp_path / "line", samples=5)))
    assert unpadded(source.isel(trace=[1])) == [rows[1][:5]]


def test_each_trace_may_count_its_own_extra_headers(opened):
    def one(n, extra):
        own = {(397, "H"): extra, (473, "8s"): b"SEG00001"}
        binary = {(3501, "B"): 2, (3507, "I"): 2}
        return segy(SAMPLES[n : n + 1], binary=binary, extra=extra, header=lambda _: own)

    np.testing.assert_array_equal(opened(one(0, 2) + one(1, 1)[3600:] + one(2, 2)[3600:]).signal, SAMPLES[:3])


@pytest.mark.parametrize("order", "><")
def test_the_first_extra_header_overrides_what_it_states(opened, order):
    def header(n):
        usual = {(21, "i"): 5, (71, "h"): -10, (73, "i"): 70, (117, "H"): 333, (181, "i"): 30}
        extended = {(265, "q"): 2**40 + n, (385, "d"): 1000 / 3, (401, "d"): 1.125 * n}
        return usual | extended | {(473, "8s"): b"SEG00001"}

    binary = {(3217, "H"): 333, (3501, "B"): 2, (3507, "I"): 1}
    ds = opened(data := segy(SAMPLES[:2], order=order, binary=binary, extra=1, header=header))
    assert [ds[name].values.tolist() for name in ("cdp", "cdp_x", "source_x")] == [
        [2**40, 2**40 + 1],
        [3, 1.125],
        [7, 7],
    ]
    assert ds.time[3] == pytest.approx(0.001)
    assert opened(data, header_bytes={"cdp": 181}).cdp[0] == 30


@pytest.mark.parametrize("lost", [1, 79, 81, 250, 319])
@pytest.mark.parametrize("kind", ["even", "blank", "varied", "unix"])
def test_a_cut_file_gives_its_whole_traces_in_a_folder_and_is_refused_alone(tmp_path, opened, kind, lost):
    rows = [row[: 10 if kind == "varied" and n == 1 else 20].tolist() for n, row in enumerate(SAMPLES)]
    data = segy(rows, header=lambda n: {TRACE_COUNT: 0, TRACE_INTERVAL: 0} if kind == "blank" else {})
    ds = opened(data[3600 * (kind == "unix") : -lost])
    assert unpadded(ds) == rows[:5]
    assert notes(ds) == "line: truncated: it ends within trace 5. What is sound is used."
    with pytest.raises(InputError, match=r"within trace 5\. To use what is sound"):
        open_signals(tmp_path / "line")


def test_no_trace_is_read_past_a_place_where_bytes_were_lost(opened):
    data = segy(NOISE)
    at = 3600 + 4 * 1440 + 500
    ds = opened(data[:at] + data[at + 100 :])
    np.testing.assert_array_equal(ds.signal, NOISE[:4])
    assert "damaged: no trace header follows trace 4" in notes(ds)


@pytest.mark.parametrize("order", "><")
@pytest.mark.parametrize("shape", [(1, 300), (3, 300), (2, 1028)])  # 1028 is the same in both orders
@pytest.mark.parametrize("is_whole", [False, True])
def test_seismic_unix_reads_as_obspy_wrote_it(tmp_path, order, shape, is_whole):
    rows = np.resize(np.rint(900 * NOISE) if is_whole else NOISE, shape)
    obspy.Stream([trace(row, dtype="f4") for row in rows]).write(tmp_path / "a", "SU", byteorder=order)
    ds = open_signals(tmp_path / "a")
    np.testing.assert_array_equal(ds.signal, rows)
    assert (ds.time[1], ds.trace_time[0]) == (0.004, np.datetime64("2024-02-29T23:59:58"))


def test_seismic_unix_has_only_the_coordinates_that_it_shares_or_that_are_placed(opened):
    data = segy(header=lambda n: {(21, "i"): n, (189, "i"): 7, (109, "h"): 4, (215, "h"): -10})[3600:]
    ds = opened(data)
    assert (ds.cdp.values.tolist(), ds.time[0], "inline" in ds.coords) == ([*range(6)], 0.004, False)
    assert opened(data, header_bytes={"inline": 189}).inline[0] == 7


@pytest.mark.parametrize("code", ["ascii", "cp037"])
def test_a_layout_that_moves_a_coordinate_is_told(tmp_path, code):
    layout = (
        '((SEG:Layout:text/xml))<segy-layout name="rev2"><entry name="iline" byte="9" type="int4"/>'
        '<entry name="cdp" byte="21" type="int4"/>'
        '<extension name="SEG00001"><entry name="cdp" byte="25" type="int8"/></extension></segy-layout>'
    )
    data = bytearray(segy(gap=layout.ljust(3200).encode(code)))
    data[3500:3506] = 2, 1, 0, 1, 0, 1
    (path := tmp_path / "a").write_bytes(data)
    assert "puts inline at byte 9, but" in open_signals(path).input_notes
    assert "input_notes" not in open_signals(path, header_bytes={"inline": 9}).attrs
