"""Sections and slices of a cube, read back from their figures."""

from pathlib import Path

import numpy as np
import pytest

import chirpflow
from chirpflow.cli import app
from chirpflow.errors import InputError, WorkflowError
from chirpflow.plotting import sheets
from tests.plotting.drawn import image, panels, words
from tests.results.made import (
    CROSSLINES,
    CUBE,
    CUBE_OPTIONS,
    CUBE_TIMES,
    HELD,
    HORIZON,
    INLINES,
    STRENGTH,
    cube,
    fit_cube,
)

pytestmark = pytest.mark.usefixtures("in_tmp")
PICKS = [(INLINES[y], CROSSLINES[x], HORIZON[y, x]) for y, x in np.ndindex(10, 14)]
DURATION = 0.012


def expected(times, held=HELD):
    """A pulse's envelope, times the peak of a Gaussian spectrum with unit area."""
    envelope = STRENGTH * np.exp(-(((times - HORIZON) / DURATION) ** 2) / 2)
    return np.where(held, envelope * DURATION * np.sqrt(2 * np.pi), np.nan)


def sliced(result, **options):
    return image(chirpflow.plot(result, frequencies=40, **options), "40 Hz")


def write_table(row, head="", encoding="utf-8"):
    Path("top.txt").write_text(head + "".join(row(*pick) + "\n" for pick in PICKS), encoding)
    return "top.txt"


def test_a_time_slice_between_samples_is_a_map_to_scale(holed):
    figure = chirpflow.plot(holed, frequencies=[40], time="185ms")
    np.testing.assert_allclose(image(figure, "40 Hz"), expected(0.185), atol=5e-4)
    axes = panels(figure)["40 Hz"]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("crossline", "inline")
    assert (axes.get_xlim(), axes.get_ylim()) == ((28.5, 70.5), (99, 123))
    assert axes.get_box_aspect() == pytest.approx(12 * 25 / (14 * 12.5))
    assert "a slice at 185 ms" in words(figure)


@pytest.mark.parametrize("kind", ["turned", "windows", "dates", "line by line"])
def test_a_slice_is_the_same_however_the_cube_is_laid_out(kind):
    ds, time = cube(), 0.185
    if kind == "turned":
        ds = ds.transpose("time", "crossline", "inline").isel(
            inline=slice(None, None, -1), time=slice(None, None, -1)
        )
    if kind == "dates":
        ds["time"], time = (
            np.datetime64("2020-01-01", "ns") + np.rint(CUBE_TIMES * 1e9).astype("m8[ns]"),
            "2020-01-01T00:00:00.185",
        )
    if kind == "windows":
        ds.to_netcdf("a.nc")
        result = fit_cube("a.nc", "a.zarr", {"window": {"length": 0.16, "overlap": 0.128}})
    else:
        result = chirpflow.events(ds, along="crossline" if kind == "line by line" else None, **CUBE_OPTIONS)
    np.testing.assert_allclose(sliced(result, time=time), expected(0.185, True), atol=5e-4)


@pytest.mark.parametrize("step", ["events", "fit"])
def test_a_slice_adds_events_or_chirps_with_their_phases_as_the_step_does(step):
    ds = cube().isel(inline=slice(6), crossline=slice(6))
    ds["signal"] += 0.3 * np.random.default_rng(0).standard_normal(ds.signal.shape)
    found = chirpflow.events(ds, repeats=2) if step == "events" else chirpflow.fit(ds, max_chirps=4)
    whole = chirpflow.bands(found, frequencies=[40]).band_amplitude[:, :, 20, 0]
    np.testing.assert_allclose(sliced(found, time=CUBE_TIMES[20]), whole, rtol=0.02, atol=1e-4)


def test_a_selection_or_a_limit_leaves_some_lines_of_a_slice(holed, monkeypatch):
    part = sliced(holed, time=0.185, select={"inline": "104..110"})
    np.testing.assert_allclose(part, expected(0.185)[2:6], atol=5e-4)
    monkeypatch.setattr(sheets, "_MOST_LINES", 7)
    figure = chirpflow.plot(holed, frequencies=40, time=0.185)
    np.testing.assert_allclose(image(figure, "40 Hz"), expected(0.185)[::2, ::2], atol=5e-4)
    assert "Thinned: 1 in 2" in words(figure)


@pytest.mark.parametrize(("dim", "line"), [("inline", np.s_[5]), ("crossline", np.s_[:, 6])])
def test_an_inline_or_a_crossline_is_a_section(holed, dim, line):
    select = {dim: INLINES[5] if dim == "inline" else CROSSLINES[6]}
    figure = chirpflow.plot(holed, frequencies=[40], select=select, end=0.2)
    wanted = np.array([expected(time)[line] for time in CUBE_TIMES[:26]])
    np.testing.assert_allclose(image(figure, "40 Hz"), wanted, atol=5e-4)
    assert f"{dim} {select[dim]}, {HELD[line].sum()} traces" in words(figure)
    figure = chirpflow.plot(holed, select=select)
    np.testing.assert_allclose(image(figure, "fit")[:, HELD[line]], CUBE[line][HELD[line]].T, atol=0.02)
    assert "missing" not in words(figure)


@pytest.mark.parametrize("options", [{"time": 0.185}, {"select": {"inline": INLINES[5]}}], ids=str)
def test_the_fourier_window_is_as_long_as_the_pulse_and_so_widens_it_by_root_two(holed, options):
    figure = chirpflow.plot(holed, frequencies=[40], stft=True, **options)
    assert "standard deviation of 12 ms" in words(figure)
    off = 0.185 - HORIZON if "time" in options else CUBE_TIMES[:, None] - HORIZON[5]
    strength = np.where(HELD, STRENGTH, np.nan)[slice(None) if "time" in options else 5]
    wanted, drawn = strength * np.exp(-((off / DURATION) ** 2) / 4), image(figure, "Fourier: 40 Hz")
    np.testing.assert_allclose(drawn / np.nanmax(drawn), wanted / np.nanmax(wanted), atol=0.02)


TABLES = {
    "csv": (lambda i, x, t: f"{i},{x},{t}", "inline,crossline,time\n-,-,-\n"),
    "bare milliseconds": (lambda i, x, t: f"  {i}.0\t {x}.0   {1e3 * t:.3f}",),
    "named, in another order": (lambda i, x, t: f"5e5 6e6 {x} {i} {1e3 * t}", "# X Y Xline Inline TWT(ms)\n"),
    "with units": (lambda i, x, t: f"{i},{x},{1e3 * t}ms", "il,xl,top\n"),
    "charisma": (lambda i, x, t: f"INLINE : {i} XLINE : {x} 605835.5 6073556.3 {1e3 * t}",),
    "spreadsheet": (lambda i, x, t: f"{i};{x};{t}".replace(".", ","), "Inline;Crossline;Z\n", "utf-16"),
}


@pytest.mark.parametrize("form", TABLES)
def test_a_slice_follows_a_horizon_and_is_blank_where_that_has_no_row(holed, form):
    held = HELD & (np.arange(12) < 10)[:, None]
    np.testing.assert_allclose(
        sliced(holed, horizon=write_table(*TABLES[form])), expected(HORIZON, held), atol=5e-4
    )


def test_rows_that_are_left_out_and_a_guessed_unit_are_told(holed, caplog):
    table = write_table(lambda i, x, t: f"{i - 2} {x} {-999.25 if x == 30 else 1e3 * t}")
    said = words(chirpflow.plot(holed, frequencies=40, horizon=table))
    for note in ("taken to be in ms", "14 rows with no place", "9 rows with no time"):
        assert note in said
        assert caplog.text.count(note) == 1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            (lambda i, x, t: f"{i} {x} {t + 2}",),
            "none of its times lies within the traces, which run from 0.1 to",
        ),
        ((lambda i, x, t: f"{i},{x},{1e3 * t}", "inline,xline,time_s\n"), "none of its times"),
        ((lambda i, x, t: f"{i},{x},{1e3 * t}", "inline,xline,depth\n"), "is a depth"),
        ((lambda i, x, t: f"{i + 1} {x} {t}",), "none of its rows is in the cube. It has inline 101 to 119"),
        ((lambda i, x, t: f"{x} {i} {t}",), "change places"),
        ((lambda i, x, t: f"1.5 2.5 {i} {x} {t}",), "5 columns of numbers"),
        ((lambda i, x, t: f"{i} 30 {t}",), "two times for the same place"),
        ((lambda i, x, t: "a horizon",), "no table of inline"),
    ],
)
def test_a_table_that_cannot_be_meant_so_is_refused(holed, table, message):
    with pytest.raises(InputError, match=message):
        chirpflow.plot(holed, horizon=write_table(*table))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"time": 185}, InputError, "times run from 0.1 to 0.288 s. Milliseconds are written"),
        ({"time": "soon"}, InputError, "`time` must be a number"),
        ({"horizon": "absent.csv"}, InputError, "absent.csv"),
        ({"time": 0.2, "horizon": "a.csv"}, WorkflowError, "Give one of them"),
        ({"time": 0.2, "start": 0.1}, WorkflowError, "cut a section"),
        ({"frequencies": [20, 40], "rgb": True}, WorkflowError, "three frequencies"),
    ],
)
def test_a_slice_that_cannot_be_drawn_is_refused(holed, options, error, message):
    with pytest.raises(error, match=message):
        chirpflow.plot(holed, "a.png", **options)
    assert not list(Path().iterdir())


def test_a_slice_needs_a_cube_and_a_picture(holed, found):
    with pytest.raises(InputError, match="A slice needs a cube"):
        chirpflow.plot(found("line"), time=0.1)
    with pytest.raises(WorkflowError, match="`time` makes a picture"):
        chirpflow.write_bands(holed, "a.sgy", time=0.2)


def test_both_commands_draw_the_same_slice(holed):
    flags = ["--horizon", write_table(*TABLES["csv"]), "--rgb", "--stft"]
    for command in ("plot", "bands"):
        app([command, str(holed), f"{command}.png", *flags], standalone_mode=False)
    assert Path("plot.png").read_bytes() == Path("bands.png").read_bytes()
