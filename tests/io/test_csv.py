import numpy as np
import pytest

import chirpflow
from chirpflow import InputError, open_signals
from chirpflow.core.axis import read_axis

DAYS = np.array(["2008-08-08", "2008-08-11", "2008-08-12", "2008-08-14", "2008-08-29"], "M8[ns]")
CLOSE = [4491.85, 4538.5, 4518.25, 4420.0, 982.6]


def table(head="Date,Open,Close", day="%Y-%m-%d", sep=",", number=str, order=1, end="\n"):
    dates = [date.strftime(day) for date in DAYS.astype("M8[s]").tolist()]
    rows = [sep.join([date, "1", number(value)]) for date, value in zip(dates, CLOSE, strict=True)]
    return end.join([head.replace(",", sep), *rows[::order], ""])


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return open_signals(tmp_path / "a.csv", **options)

    return read


SPELLINGS = {
    "clean": table(),
    "tabs": table(sep="\t"),
    "spaces": table(sep="   "),
    "three-row header": table("Price,Open,Close\nTicker,^FCHI,^FCHI\nDate,,"),
    "newest first": table(order=-1),
    "brackets": table("<DATE>,<OPEN>,<CLOSE>", "%Y%m%d"),
    "decimal commas": table(sep=";", day="%d.%m.%Y", number=german),
    "quoted thousands": table(number=lambda value: f'"{value:,}"', day='"%b %d, %Y"'),
    "month first": table(day="%m/%d/%Y"),
    "day first": table(day="%d/%m/%Y"),
    "month names": table(day="%d-%b-%y"),
    "local midnight": table(day="%Y-%m-%d 00:00:00+02:00"),
    "BOM": table(end="\r\n").encode("utf-8-sig"),
    "UTF-16": table(sep="\t", end="\r\n").encode("utf-16"),
    "code page": table("Date,Début,Close").encode("cp1252"),
    "CR CR LF": table(end="\r\r\n"),
    "title": "CAC 40, daily, 2008\n\n" + table(),
    "padded title": "Prices,,\n,,\n" + table() + ",,\n",
    "separator line": "sep=;\n" + table(sep=";"),
    "comment": "# from 2008\n" + table(),
    "footer": table() + "Source: an exchange\n",
    "note over two lines": table("Date,Open,Close,Note", end=',"a, b\nc"\n'),
    "no last newline": table().strip(),
    "null rows": table().replace("2008-08-14", "2008-08-13,null,null\n2008-08-14"),
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_a_table_as_people_save_it_reads_as_the_clean_one(read, text):
    ds = read(text, variable="Close")
    assert ds.signal.values.tolist() == CLOSE
    np.testing.assert_array_equal(ds.time, DAYS)


def test_trading_days_are_even_only_on_request_and_keep_their_dates(read, caplog):
    text = SPELLINGS["null rows"]
    with pytest.raises(InputError, match="not evenly sampled"):
        chirpflow.spectrum(read(text, variable="Close"))
    assert "`dim: row`" in caplog.text
    ds = read(text, variable="Close", dim="row", end="2008-08-14", samples=3)
    assert (ds.signal.values.tolist(), ds.time.values.tolist()) == (CLOSE[1:4], [0, 1, 2])
    np.testing.assert_array_equal(ds.date, DAYS[1:4])
    assert ds.input_notes == "a.csv: 1 of its rows (line 5) have no value, and are dropped."
    np.testing.assert_array_equal(read(text, variable="Close", sample_interval=86400).date, DAYS)
    daily = read(text, variable="Close", sample_interval=86400, start="2008-08-14")
    np.testing.assert_array_equal(daily.time, np.array(["2008-08-14", "2008-08-15"], "M8[ns]"))


@pytest.mark.parametrize(
    ("text", "options", "times", "units"),
    [
        ("Time (ms),x\n0,1\n2,2.5\n4,3\n", {}, [0, 2, 4], "ms"),
        ("t;x\ns;V\n0;1\n0,5;2,5\n1;3\n", {}, [0, 0.5, 1], "s"),
        (",time_s,x\n0,5,1\n1,6,2.5\n2,7,3\n", {}, [5, 6, 7], "s"),
        ("Sample rate,2\ntime,x\n0,1\n.5,2.5\n1,3\n", {}, [0, 0.5, 1], "s"),
        ("clock,x\n00:01:00,1\n00:01:00.5,2.5\n00:01:01,3\n", {}, [60, 60.5, 61], "s"),
        ("0,1\n2,2.5\n4,3\n", {"dim": "column_1"}, [0, 2, 4], "s"),
        ("# t x\n0 1\n2 2.5\n4 3\n", {}, [0, 2, 4], "s"),
        ("1\n2.5\n3\n", {"sample_interval": 0.5}, [0, 0.5, 1], "s"),
        ("x\n1\n2,5\n3\n", {}, [0, 1, 2], "sample"),
        ("x\n1,0\n2,5\n3,0\n", {}, [0, 1, 2], "sample"),
        ("delay (ms),x\n0,1\n2,2.5\n4,3\n", {"dim": "delay (ms)"}, [0, 2, 4], "ms"),
        ("shot_delay_US,x\n0,1\n2,2.5\n4,3\n", {"dim": "column_1"}, [0, 2, 4], "us"),
        ("delay,x\nns,V\n0,1\n2,2.5\n4,3\n", {"dim": "delay"}, [0, 2, 4], "ns"),
        ("Depth [m],x\n0,1\n2,2.5\n4,3\n", {"dim": "column_1"}, [0, 2, 4], "m"),
        ("time (years),x\n0,1\n2,2.5\n4,3\n", {}, [0, 2, 4], "years"),
        ("time (GPS),x\n0,1\n2,2.5\n4,3\n", {}, [0, 2, 4], "s"),
        ("time_of_day,x\n0,1\n2,2.5\n4,3\n", {"dim": "column_1"}, [0, 2, 4], "s"),
        ("d,x\n0,1\n2,2.5\n4,3\n", {"dim": "d"}, [0, 2, 4], "s"),
        ("time \uff08ms\uff09,x\n0,1\n2,2.5\n4,3\n", {}, [0, 2, 4], "ms"),
        ("Time (ms since start),x\n0,1\n2,2.5\n4,3\n", {}, [0, 2, 4], "ms"),
        ("d,x\nm,V\n0,1\n2,2.5\n4,3\n", {"dim": "d"}, [0, 2, 4], "s"),
        ("Logged for an hour,\nRun 4 (wet),\ntime,x\n0,1\n2,2.5\n4,3\n", {}, [0, 2, 4], "s"),
        ("time,T\n0,1\n2,2.5\n4,3\n", {}, [0, 2, 4], "s"),
        ("T,x\n1,9\n2.5,9\n3,9\n", {"variable": "T"}, [0, 1, 2], "sample"),
        ("T,time\n1,0\n2.5,2\n3,4\n", {"variable": "T"}, [0, 2, 4], "s"),
        ("a,m/s\n9,1\n9,2.5\n9,3\n", {"variable": "m/s"}, [0, 1, 2], "sample"),
    ],
)
def test_times_come_from_a_column_or_the_interval(read, text, options, times, units):
    ds = read(text, **options)
    assert (ds.signal.values.tolist(), ds.time.values.tolist(), ds.time.units) == ([1, 2.5, 3], times, units)


@pytest.mark.parametrize(
    "stamp",
    ["2024-03-14T13:00:0{}Z", "2024-03-14 18:30:0{}+05:30", "3/14/2024 1:00:0{} PM", "20240314,13000{}"],
)
def test_times_of_day_are_in_utc(read, stamp):
    head = "date,time,x\n" if "," in stamp else "when,x\n"
    ds = read(head + "".join(f"{stamp.format(i)},{i}\n" for i in range(3)))
    np.testing.assert_array_equal(ds.time, np.datetime64("2024-03-14T13:00:00") + np.arange(3))


@pytest.mark.parametrize("text", ["t,x\n0,1\n1,\n2,3\n", "x\n1\nNaN\n3\n", 'x\n1\n""\n3\n'])
def test_a_missing_sample_on_an_even_axis_stays_a_gap(read, text):
    ds = read(text)
    np.testing.assert_array_equal(ds.signal, [1, np.nan, 3])
    assert "line 3" in ds.input_notes


def test_utf_16_text_is_never_taken_for_a_binary_format(read, tmp_path):
    (tmp_path / "a.HD").write_text("NUMBER OF PTS/TRC = 600")
    rows = "".join(f"{i / 100:.7f}\t{i % 7 / 8:.7f}\n" for i in range(200))
    for shift in range(1, 21):  # one of these puts a tab where SEG-Y has its format's code
        ds = read(f"t\t{'x' * shift}\n{rows}".encode("utf-16"))
        np.testing.assert_array_equal(ds.signal, np.arange(200) % 7 / 8)


def test_a_first_row_that_may_only_number_the_columns_is_told(read):
    assert "Line 1 is taken as data" in read("0,1\n0.5,2.5\n1.5,3.0\n", variable="column_2").input_notes
    assert "input_notes" not in read("0,1\n1,2.5\n2,3\n", variable="column_2").attrs


def test_a_line_that_is_passed_over_is_told_where_no_times_would_show_it(read):
    assert "Blank lines" in read("x,y\n1,1\n2,2\n,\n4,4\n", variable="x").input_notes
    assert "Blank lines" in read("x\n1\n2\n\n3\n").input_notes
    assert "input_notes" not in read("x\r\r\n1\r\r\n2\r\r\n3\r\r\n").attrs


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Notes\nLine 1 was wet.\nLine 2 was dry.\n", "no table of numbers"),
        (table(), "Set `variable` to one of: Open, Close"),
        ("d,x\n01/02/2024,1\n02/02/2024,2\n", "line 2.*ambiguous: 2024-02-01 or 2024-01-02"),
        ("d,x\n13/02/2024,1\n02/14/2024,2\n", "line 3.*not a date"),
        ("d,x\n2024-02-28,1\n2024-02-30,2\n", "line 3.*not a date"),
        ("Date,x\n45365,1\n45366,2\n", "line 2.*not a date"),
        ("timestamp,x\n45365.1,1\n45365.2,2\n", "count of days"),
        ("time,x\n1700000000000,1\n1700000000010,2\n", "too large to be seconds"),
        ('t,x\n0,"1,234"\n1,"2,345"\n', "line 2.*decimal comma or a thousands"),
        ("t,x\n0,1\n1,oops\n2,3\n", "line 3, column 'x': 'oops' is not a number"),
        ("t,x\n0,oops\n1,2\n2,3\n", "line 2, column 'x': 'oops'"),
        ("t,x\n#REF!,1\n1,2\n2,3\n", "line 2 is text"),
        ("t,x\n0,1\n1,2\nt,x\n2,3\n", "line 4 is text"),
        ("time,x\n0 ms,1\n1 ms,2\n", "line 2, column 'time': '0 ms' is not a time"),
        ("t,x\n0,1\ninf,2\n2,3\n", "line 3 is text.*'inf'"),
        pytest.param(
            "t,x,note\n" + "".join(f"{i},1,{chr(34) * (i == 300)}a\n" for i in range(400)),
            "line 302 opens a quote",
            id="stray quote",
        ),
        ("t,x\n0,1\n1,2,5\n2,3\n", "line 3 has 3 fields"),
        ("t,x\n0,1\n2,2\n1,3\n3,4\n", "line 4.*out of order"),
        ("t,x\n0,1\n1,2\n1,3\n", "line 4.*repeats"),
    ],
)
def test_what_is_doubtful_is_refused_with_its_line(read, text, cause):
    with pytest.raises(InputError, match=rf"a\.csv: .*{cause}"):
        read(text)


def table_of(times):
    return "time,x\n" + "".join(f"{time},{row % 7}\n" for row, time in enumerate(times))


@pytest.mark.parametrize("rate", [700, 1024, 2000, 44100])
@pytest.mark.parametrize(("form", "order"), [("{:.3f}", 1), ("{:.4f}", -1), ("{:.3e}", 1), ("{:.4g}", 1)])
def test_rounded_times_are_even_at_their_plain_rate(read, rate, form, order):
    rows = np.arange(2000)
    ds = read(table_of(form.format(row / rate) for row in rows[::order]))
    np.testing.assert_allclose(ds.time, rows / rate, rtol=0, atol=0.01 / rate)
    np.testing.assert_array_equal(ds.signal, (rows % 7)[::order])


def test_dates_cut_to_milliseconds_are_even(read):
    dates = np.datetime64("2024-05-01T12:00:00", "ns") + np.rint(np.arange(900) * 1e9 / 256).astype("m8[ns]")
    np.testing.assert_array_equal(read(table_of(dates.astype("M8[ms]"))).time, dates)


@pytest.mark.parametrize("rate", [300, 500, 1000, 2000, 3000])
@pytest.mark.parametrize(
    "rows",
    [
        np.delete(np.arange(2000), 1000),
        np.delete(np.arange(2000), [200, 700, 900, 1500]),
        np.delete(np.arange(2000), slice(500, 560)),
        np.insert(np.arange(2000), 777, 777),
        np.r_[0:1000, 1000:2000:2],
    ],
    ids=["lost", "several lost", "gap", "doubled", "slower"],
)
def test_rounding_does_not_hide_uneven_times(read, rate, rows):
    with pytest.raises(InputError, match=r"repeats|not evenly"):
        read_axis(read(table_of(f"{row / rate:.3f}" for row in rows)), "time")


def test_two_series_in_one_column_are_not_one_at_twice_the_rate(read):
    with pytest.raises(InputError, match="repeats"):
        read(table_of(f"{row // 2 / 1000:.3f}" for row in range(200)))
