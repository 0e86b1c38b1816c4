"""Each recipe, followed as it is written, gives what its page says."""

import re
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
import segyio
import xarray as xr

import chirpflow
from chirpflow.io.examples import open_example
from chirpflow.plotting.sheets import Slice
from chirpflow.results.bands import BandRecords
from chirpflow.results.fourier import FourierRecords
from chirpflow.results.opening import open_fit
from tests.plotting.drawn import image, words
from tests.test_manual import ROOT, blocks, follow, parsed

pytestmark = pytest.mark.usefixtures("in_tmp")
RECIPES = ROOT / "docs/recipes"


def cook(name):
    """Follow a recipe, which must make the picture that it opens with. Returns the page."""
    page = (RECIPES / f"{name}.md").read_text("utf-8")
    follow(page)
    assert Path(re.match(r"# .*\n\n!\[.*\]\((.*)\)", page)[1]).stat().st_size
    return page


def table_of(page):
    """The first number in each cell that begins with one, by rows."""
    rows = (re.findall(r"\| (-?[\d.]+)", line) for line in page.splitlines())
    return [list(map(float, row)) for row in rows if row]


def test_the_line_has_a_bright_spot_and_a_low_frequency_shadow_below_it():
    cook("line")

    def section(hertz):
        with segyio.open(f"band_{hertz}Hz.sgy", ignore_geometry=True) as file:
            return file.trace.raw[:]

    low, middle, high = map(section, (15, 30, 45))
    trace, sample = np.unravel_index(high.argmax(), high.shape)
    assert (12.5 * trace, 4 * sample) == pytest.approx((1250, 380), rel=0.08)
    crest, flank = np.s_[90:110, 115:], np.s_[:40, 115:]
    assert low[crest].mean() > 1.5 * low[flank].mean()
    assert high[crest].mean() < 0.3 * high[flank].mean()
    assert np.diag(np.corrcoef(middle), 1).min() > 0.9  # no streaks


def test_the_channel_peaks_lower_where_it_is_thick_and_its_tiles_show_no_seam():
    stated = table_of(cook("cube"))
    thickness = open_example("channel").channel_thickness.values
    inside, thick, thin = thickness > 0.006, thickness > 0.022, (thickness > 0.004) & (thickness < 0.011)
    with open_fit("channel.zarr") as fitted:
        records, sheet = BandRecords(fitted, [18, 32, 50], peak=True), Slice(fitted, 1.128, None)
        events, (_, peak) = sheet.maps(records, map)
        fourier, _ = sheet.maps(FourierRecords(records, sheet.excerpt.numbers), map)
    assert [np.median(peak[thick]), np.median(peak[thin])] == pytest.approx([23, 38], abs=1)
    contrast = [maps[:, inside].mean() / maps[:, thickness == 0].mean() for maps in (events, fourier)]
    tuning = [np.corrcoef(thickness[inside], np.log(m[0] / m[2])[inside])[0, 1] for m in (events, fourier)]
    np.testing.assert_allclose([contrast, tuning], stated, rtol=0.06)
    # The spectrum of the model's wavelet, times that of a top and a base with opposite signs.
    f = np.arange(1, 100, 0.1)
    spectra = f**2 * np.exp(-((f / 32) ** 2)) * abs(np.sin(np.pi * f * thickness[inside][:, None]))
    assert np.corrcoef(peak[inside], f[spectra.argmax(axis=1)])[0, 1] > 0.8

    result = xr.open_zarr("channel.zarr").load()
    layers = chirpflow.bands(result, frequencies=[18, 32, 50]).band_amplitude.sel(time=slice(None, 1.1))
    assert result.tile_before[48] < result.tile_before[47]
    left, right = (
        layers.isel(crossline=slice(at, at + 6)).mean(["inline", "crossline", "time"]) for at in (38, 52)
    )
    np.testing.assert_allclose(right, left, rtol=0.04)


def test_the_profile_loses_its_ringing_and_keeps_its_pipes_and_bed():
    cook("profile")
    raw, clean = open_example("profile").signal, xr.load_dataset("clean.nc").signal
    x, t = raw.distance, 1e9 * raw.time

    def wavelet(nanoseconds):
        u = (0.4 * np.pi * (t - nanoseconds)) ** 2
        return (1 - 2 * u) * np.exp(-u)

    paths = {depth: np.hypot(x - place, depth) for place, depth in ((1.8, 0.45), (4, 0.8), (6.2, 0.55))}
    ground = 0.5 * wavelet(24 + 1.5 * x) + sum(
        (d / path) ** 2 * wavelet(20 * path) for d, path in paths.items()
    )
    assert 10 * np.log10(((raw - ground) ** 2).sum() / ((clean - ground) ** 2).sum()) > 20
    assert xr.corr(clean, ground) > 0.95

    figure = chirpflow.plot("profile.zarr", min_dip="0.3ns/m")
    assert "only the events whose dip" in words(figure)
    assert image(figure, "frequency")[12].min() > 0.95  # white, where the direct wave was


def test_the_pulses_of_three_radars_are_each_listed_once():
    stated = table_of(cook("pulses"))
    rows = pd.read_csv("pulses.csv").sort_values("chirp_time")
    assert len(rows) == 26
    for (count, megahertz, rate, length), first, period in zip(
        stated, (0.9, 2.1, 3.3), (4, 6, 10), strict=True
    ):
        own = rows[abs(rows.chirp_frequency - 1e6 * megahertz) < 1e4]
        np.testing.assert_allclose(1e3 * own.chirp_time, first + period * np.arange(count), atol=2e-3)
        np.testing.assert_allclose(1e6 * own.chirp_length, length, rtol=0.02)
        assert (abs(own.chirp_rate - 1e9 * rate) < 4 * own.chirp_rate_error).all()
    np.testing.assert_allclose(rows.chirp_true_frequency - rows.chirp_frequency, 1.3e9)


def test_the_p_wave_is_steep_and_the_s_wave_is_level():
    cook("arrivals")
    rows = pd.read_csv("arrivals.csv", parse_dates=["chirp_time"])
    seconds = (rows.chirp_time - pd.Timestamp("2009-08-24T00:20")).dt.total_seconds()
    p_wave, s_wave = rows.chirp_amplitude[seconds < 8.5].idxmax(), abs(seconds - 8.74).idxmin()
    # Loosely, since another processor's rounding may cut the arrivals into other chirps.
    assert seconds[[p_wave, s_wave]].tolist() == pytest.approx([8, 8.74], abs=0.05)
    assert (rows.chirp_support[[p_wave, s_wave]] > 0.8).all()
    assert rows.chirp_frequency[p_wave] == pytest.approx(12, abs=1)
    assert abs(rows.chirp_incidence[p_wave] - 27) < 2 * rows.chirp_incidence_error[p_wave]
    assert rows.chirp_incidence[s_wave] > 80
    assert (rows.chirp_support[seconds.between(9, 13)] < 0.9).mean() > 0.5


def test_the_notebook_shows_a_few_plain_lines_of_progress_one_picture_and_a_table():
    notebook = nbformat.read(RECIPES / "arrivals.ipynb", 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in code)  # which would hold paths, and a large picture
    nbclient.execute(notebook)
    progress, (picture,), (table,) = (cell.outputs for cell in code)
    assert {output.name for output in progress} == {"stdout"}
    lines = "".join(output.text for output in progress).splitlines()
    assert all(line.isprintable() for line in lines)
    assert len(lines) <= 6
    assert "3 of 3 traces (100%)" in lines[-4]
    assert "image/png" in picture.data
    assert "00:20:08.7" in table.data["text/html"]
    # The page's workflow finds its own result there.
    (workflow,) = map(parsed, blocks((RECIPES / "arrivals.md").read_text("utf-8"), "yaml"))
    assert chirpflow.run(workflow, progress=False).n_chirps.values.tolist() == [48] * 3


@pytest.mark.slurm
@pytest.mark.usefixtures("slurm")
def test_a_job_array_gives_what_one_machine_does():
    cook("slurm")
    logs = "".join(log.read_text() for log in Path().glob("slurm-*.out"))
    assert re.findall(r"To do: (\d+) traces", logs) == ["100"] * 3
    alone = chirpflow.run("survey.yaml", overrides=["output.path=alone.zarr"], progress=False)
    xr.testing.assert_equal(xr.open_zarr("survey.zarr"), alone)


def test_a_repeated_run_has_the_same_bits():
    cook("repeat")
    xr.testing.assert_equal(xr.open_zarr("again.zarr"), xr.open_zarr("trial.sweep/fit.max_chirps=40.zarr"))
