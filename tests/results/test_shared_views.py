"""Shared chirps, errors and support in each view."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import chirpflow
from chirpflow import InputError, write_reconstruction
from chirpflow.cli import app
from tests.io.files import obspy
from tests.plotting.drawn import line, marks, panels, words
from tests.results.made import START, pulse

pytestmark = pytest.mark.usefixtures("in_tmp")
T = np.arange(1200) / 100
# Z, N and E: a P wave from 3 s that rises to the north-east, and a weaker S wave along the ground.
P, S = np.outer([4, 3, 3], pulse(T, 3, 10, 0.15)), np.outer([0, 2, -0.5], pulse(T, 5, 4, 0.3))


def run(folder, *steps, before=()):
    workflow = {"input": {"path": str(folder / "archive")}, "execution": {"workers": 1}}
    steps = [*before, {"fit": {"shared": "component", "max_chirps": 3}}, *steps]
    output = folder / f"{len(steps)}.zarr"
    chirpflow.run(workflow | {"steps": steps, "output": {"path": str(output)}}, progress=False).close()
    return output


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    """Without attributes. The station BBB has no E, and each station's third chirp is noise."""
    folder, random = tmp_path_factory.mktemp("stations"), np.random.default_rng(0)
    (folder / "archive").mkdir()
    for station, letters in (("AAA", "ZNE"), ("BBB", "ZN")):
        for letter, samples in zip(letters, P + S, strict=False):
            header = {"station": station, "channel": f"HH{letter}", "delta": 0.01, "starttime": str(START)}
            trace = obspy.Trace(samples + 0.02 * random.standard_normal(T.size), header)
            trace.write(str(folder / f"archive/{station}{letter}.mseed"), format="MSEED")
    return run(folder)


@pytest.fixture(scope="module")
def assessed(bare):
    return run(bare.parent, "attributes", "uncertainty")


def exported(result, **options):
    chirpflow.export(result, "table.parquet", overwrite=True, **options)
    return pd.read_parquet("table.parquet")


def test_the_table_has_every_stored_variable_after_the_older_columns(assessed):
    table, stored = exported(assessed), xr.open_zarr(assessed, consolidated=False)
    names = [name for name in stored if name.startswith("chirp_")]
    assert [*table][[*table].index("chirp_level") :][:3] == ["chirp_level", "fit_snr", "chirp_inside"]
    assert stored.chirp_alpha.shared_by == 3
    assert {"chirp_support", "chirp_azimuth_error"} < {*names} < {*table}
    for name in names:
        np.testing.assert_array_equal(table[name], stored[name].values[stored.chirp_alpha.notnull()])


def test_polarisation_is_worked_out_from_components_that_are_not_selected(bare):
    table = exported(bare, select={"channel": "HHZ"}, min_energy=2)
    assert table.station.tolist() == ["AAA", "BBB"]
    np.testing.assert_allclose(table.chirp_azimuth, [45, np.nan], atol=1)
    np.testing.assert_allclose(table.chirp_incidence, [np.degrees(np.arctan(18**0.5 / 4)), np.nan], atol=1)


@pytest.mark.parametrize("select", [None, {"channel": "HHZ"}])
def test_a_limit_on_energy_takes_a_chirp_on_all_its_channels_alike(bare, select):
    # The S wave has 1.1 in all, and none on Z. The P wave has 4.5 or 3.3, and 1.2 on N.
    table = exported(bare, select=select, min_energy=0.5, max_energy=2)
    np.testing.assert_allclose(table.chirp_frequency, [4] * (2 if select else 5), atol=0.05)
    write_reconstruction(bare, "p.mseed", select=select, min_energy=2)
    stream = obspy.read("p.mseed")
    codes = {"AAA..HHZ", "BBB..HHZ"} | (set() if select else {"AAA..HHN", "AAA..HHE", "BBB..HHN"})
    assert {trace.id.partition(".")[2] for trace in stream} == codes
    for trace in stream:
        assert trace.stats.starttime == obspy.UTCDateTime(str(START))
        np.testing.assert_allclose(trace.data, P["ZNE".index(trace.stats.channel[-1])], atol=0.04)


def test_support_parts_the_waves_from_the_noise(assessed):
    for command in (f"export {assessed} sure.csv --min", f"reconstruct {assessed} rest.csv --residual --min"):
        assert CliRunner().invoke(app, f"{command}-support 0.9").exit_code == 0
    assert sorted(pd.read_csv("sure.csv").chirp_frequency.round()) == [4] * 5 + [10] * 5
    rest = pd.read_csv("rest.csv")
    assert len(rest) == 5 * T.size
    assert rest.signal.std() == pytest.approx(0.02, rel=0.03)
    assert (exported(assessed, max_support=0.9).chirp_amplitude < 0.1).tolist() == [True] * 5


def test_reconstruct_takes_the_same_limit_on_support(bare, assessed):
    stored = xr.open_zarr(assessed, consolidated=False)
    sure = chirpflow.reconstruct(stored, min_support=0.9)
    strong = chirpflow.reconstruct(
        stored.assign(chirp_alpha=stored.chirp_alpha.where(stored.chirp_support > 0.9))
    )
    xr.testing.assert_equal(sure, strong)
    np.testing.assert_allclose(sure[:, 0], P + S, atol=0.04)
    assert not sure.equals(chirpflow.reconstruct(stored))
    with pytest.raises(InputError, match="Add the step `uncertainty`"):
        chirpflow.reconstruct(xr.open_zarr(bare, consolidated=False), min_support=0.9)
    with pytest.raises(InputError, match="from 0 to 1"):
        chirpflow.reconstruct(stored, min_support=90)


@pytest.mark.parametrize(
    ("view", "output"),
    [(chirpflow.export, "a.csv"), (write_reconstruction, "a.nc"), (chirpflow.plot, "a.png")],
)
def test_a_limit_on_support_that_cannot_be_met_is_refused(bare, assessed, view, output):
    with pytest.raises(InputError, match="Add the step `uncertainty`"):
        view(bare, output, min_support=0.9)
    with pytest.raises(InputError, match="from 0 to 1"):
        view(assessed, output, min_support=90)


def test_a_station_is_drawn_with_its_polarisation_and_errors(assessed):
    figure = chirpflow.plot(assessed, select={"station": "AAA"}, min_support=0.9)
    assert "2 shared chirps with support from 0.9" in words(figure)
    assert "quiet ends" in words(figure)
    for lane, samples in enumerate(P + S):
        days, drawn = line(figure, f"trace {lane}", "fit")
        seconds = (days - START.astype("M8[D]").astype(int)) * 86400
        assert 1.5 < seconds[0] < 2.7
        np.testing.assert_allclose(drawn, np.interp(seconds, T, samples), atol=0.04)
    incidence = panels(figure)["incidence"].collections[0].get_offsets()[:, 1]
    np.testing.assert_allclose(incidence, [90, 46.7], atol=1)
    table = exported(assessed, select={"station": "AAA", "channel": "HHZ"}, min_support=0.9)[::-1]
    for panel, name in (("chirps", "frequency"), ("azimuth", "azimuth")):
        middle, error = table[f"chirp_{name}"], table[f"chirp_{name}_error"]
        bars = marks(figure, panel, f"{name} errors")[..., 1]
        np.testing.assert_allclose(bars.T, [middle - error, middle + error])
    half = np.diff(marks(figure, "chirps", "time errors")[..., 0]).ravel() * 86400 / 2
    np.testing.assert_allclose(half, table.chirp_time_error, rtol=0.01)


def test_a_survey_has_each_stations_channels_together_and_none_that_is_absent(assessed):
    figure = chirpflow.plot(assessed)
    names = [label.get_text() for label in panels(figure)["residual"].get_yticklabels()]
    assert [re.sub(r"\W", "", name) for name in names] == ["AAAHHZ", "AAAHHN", "AAAHHE", "BBBHHZ", "BBBHHN"]
    assert "6 shared chirps (4 well supported)" in words(figure)


def test_windows_of_a_station_with_a_gap_are_joined_into_the_channels_that_it_has(bare, caplog):
    Path("archive").mkdir()
    stream = obspy.read(str(bare.parent / "archive/*"))
    north = stream.pop([trace.id for trace in stream].index(".AAA..HHN"))
    began = north.stats.starttime
    stream.extend([north.slice(endtime=began + 7), north.slice(began + 9)])
    stream.write("archive/all.mseed", format="MSEED")
    result = run(Path(), before=[{"window": {"length": 6, "overlap": 3}}])
    caplog.clear()
    write_reconstruction(result, "fit.mseed", min_energy=0.5)
    assert not caplog.records
    written = obspy.read("fit.mseed").sort()
    assert [(t.id, t.stats.npts) for t in written] == [(t.id, t.stats.npts) for t in stream.sort()]
    for trace, given in zip(written, stream, strict=True):
        assert np.std(trace.data - given.data) < 0.03
    figure = chirpflow.plot(result, select={"station": "AAA"})
    assert [panels(figure)[f"trace {lane}"].get_ylabel() for lane in range(3)] == ["HHZ", "HHN", "HHE"]


def test_the_report_gives_the_spread_of_support(assessed, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    chirpflow.report(assessed, "page.html")
    page = Path("page.html").read_text("utf-8")
    for text in ("5 traces", "well supported (10 of 15)", "chirps&#39; support", "chirps&#39; azimuth"):
        assert text in page
