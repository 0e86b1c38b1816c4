"""The workflows that we ship, and their schema."""

import json
import os
import re
import shutil
import subprocess
from collections import Counter
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import segyio
import soundfile
import xarray as xr

import chirpflow
from chirpflow.cli import main
from chirpflow.cli.runs import STARTER
from chirpflow.config.plan import load_plan
from chirpflow.config.yamlfile import parse_yaml
from tests.io.files import obspy
from tests.test_manual import blocks, parsed

ROOT = Path(__file__).parents[1]
WORKFLOWS = sorted((ROOT / "workflows").glob("*.yaml"))
SCHEMA = jsonschema.Draft202012Validator(json.loads((ROOT / "configs/workflow.schema.json").read_text()))
SMALLEST = {"input": {"path": "a.sgy"}, "steps": ["fit"], "output": {"path": "a.zarr"}}


@pytest.fixture
def run(tmp_path):
    """Runs a copy of a shipped workflow, and opens its result with plain xarray."""

    def run(name, *overrides):
        copy = shutil.copy(ROOT / f"workflows/{name}.yaml", tmp_path)
        chirpflow.run(copy, overrides=overrides, progress=False)
        return xr.open_zarr(load_plan(copy).output.path).load()

    return run


def snr(result, signal, interval):
    """Of the stored format's formula, against `signal`."""
    alpha, omega, sigma, gamma, delay, kappa = (
        result[f"chirp_{name}"].values[..., None]
        for name in ("alpha", "omega", "sigma", "gamma", "delay", "kappa")
    )
    t = interval * np.arange(signal.shape[-1])
    u, spread = t - delay, 1 + (kappa * sigma) ** 2
    envelope = alpha * np.sqrt(2 * sigma / np.pi) / spread**0.25 * np.exp(-sigma * u**2 / (2 * spread))
    phase = kappa * sigma**2 * u**2 / (2 * spread) + omega * t - gamma - np.arctan(kappa * sigma) / 2
    residual = signal - np.nansum(envelope * np.cos(phase), axis=-2)
    return 10 * np.log10((signal**2).sum(-1) / (residual**2).sum(-1))


def test_every_shipped_workflow_has_a_test_here():
    source = Path(__file__).read_text()
    assert [path.stem for path in WORKFLOWS if not re.search(f'["/]{path.stem}[".]', source)] == []


def test_the_quickstart_fits_the_earthquake_and_a_second_run_says_so(run, tmp_path, monkeypatch, capfd):
    result = run("quickstart")
    assert result.n_chirps.values.tolist() == [40, 40, 40]
    np.testing.assert_allclose(snr(result, result.signal.values, 0.01), result.fit_snr, atol=0.01)
    assert result.fit_snr.median() > 16.5  # the best matching pursuit with as many numbers
    strongest = result.chirp_time.isel(chirp=result.chirp_amplitude.argmax("chirp"))
    assert ((strongest > result.time[0]) & (strongest < result.time[-1])).all()

    monkeypatch.setattr("sys.argv", ["chirpflow", "run", str(tmp_path / "quickstart.yaml")])
    with pytest.raises(SystemExit) as ended:
        main()
    assert not ended.value.code
    assert "Already complete" in "".join(capfd.readouterr())


def test_a_result_that_kept_its_signal_is_an_input(run, tmp_path):
    first = run("quickstart")
    source = {"path": tmp_path / "quickstart.chirps.zarr"}
    workflow = {
        "input": source,
        "steps": [{"fit": {"max_chirps": 40}}, "attributes"],
        "output": {"path": tmp_path / "b.nc"},
    }
    with chirpflow.run(workflow, progress=False) as second:
        assert second.channel.values.tolist() == ["EHZ", "EHN", "EHE"]
        np.testing.assert_array_equal(second.chirp_time, first.chirp_time)


def test_the_pulses_of_three_radars_are_found_at_their_true_frequencies(run):
    result = run("radar_pulses", "uncertainty.refits=1")
    megahertz = (result.chirp_true_frequency.values[result.chirp_owned] / 1e6).round(1)
    assert Counter(megahertz) == {1300.5: 13, 1299.2: 8, 1301.2: 5}


def test_the_workflow_of_arrivals_is_that_of_the_recipe():
    (recipe,) = blocks((ROOT / "docs/recipes/arrivals.md").read_text("utf-8"), "yaml")
    assert load_plan(ROOT / "workflows/earthquake_arrivals.yaml").steps == load_plan(parsed(recipe)).steps


def about_zero(result):
    """The chirp's alpha, omega, sigma, gamma, t_k and kappa, with t counted from 0 as in the paper."""
    chirp, origin = result.isel(chirp=0), result.time_origin
    gamma = (chirp.chirp_gamma + chirp.chirp_omega * origin) % (2 * np.pi)
    values = (
        chirp.chirp_alpha,
        chirp.chirp_omega,
        chirp.chirp_sigma,
        gamma,
        chirp.chirp_delay + origin,
        chirp.chirp_kappa,
    )
    return [float(value) for value in values]


BUMP = [0.353746, 0.990244, 0.111111]
SINUSOIDAL = [1.80074, 0.57666, -12.9992]


@pytest.mark.parametrize(
    ("name", "phase", "decibels"),
    [("paper_cubic", [0.01942, 0.05883, 0.11883], 29), ("paper_sinusoidal", SINUSOIDAL, 16)],
)
def test_section_5_1_gives_the_values_of_the_closed_forms(run, name, phase, decibels):
    result = run(name)
    assert about_zero(result)[:3] == pytest.approx(BUMP, abs=5e-5)
    assert about_zero(result)[3:] == pytest.approx(phase, rel=2e-3)
    assert snr(result, result.signal.values, 0.2) == pytest.approx(decibels, abs=0.5)


def test_slight_noise_leaves_the_peak_in_place_and_disturbs_the_curvatures(run):
    result = run("paper_noisy")
    alpha, omega, sigma, gamma, delay, kappa = about_zero(result)
    assert [alpha, omega, gamma] == pytest.approx([*BUMP[:2], SINUSOIDAL[0]], rel=0.01)
    assert [sigma, delay, kappa] == pytest.approx([BUMP[2], *SINUSOIDAL[1:]], rel=0.2)
    assert snr(result, result.signal.values, 0.2) == pytest.approx(16, abs=2)


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    """The script's folder. Its commands are noted and then run in this process, which saves ten start-ups."""
    tools, folder = tmp_path_factory.mktemp("bin"), tmp_path_factory.mktemp("paper") / "new folder"
    (tools / "chirpflow").write_text('#!/bin/sh\nprintf "%s\\t" "$@"\necho\n')
    (tools / "chirpflow").chmod(0o755)
    script = ["sh", ROOT / "workflows/paper_figures.sh", folder]
    env = {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}
    commands = subprocess.run(script, env=env, capture_output=True, text=True, check=True).stdout
    for command in commands.splitlines():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("sys.argv", ["chirpflow", *command.split("\t")[:-1]])
            with pytest.raises(SystemExit) as ended:
                main()
        assert not ended.value.code
    return folder


def test_one_script_makes_the_papers_figures(paper):
    names = ["1-2_procedures", "3-4_hierarchy", "5_cubic", "6_sinusoidal", "7_noisy"]
    assert sorted(path.name for path in paper.glob("*.png")) == [f"figure_{name}.png" for name in names]


def drawn(paper, name):
    """The lines of each panel of a workflow's picture, along omega."""
    figure = chirpflow.plot(paper / f"results/{name}.yaml")
    return {
        axes.get_label(): {line.get_label(): line.get_xydata().T * [[2 * np.pi], [1]] for line in axes.lines}
        for axes in figure.axes
    }


def academic(omega):
    return np.where(omega < 2, (4 - omega**2) ** 2 * (0.5 + omega**2), 0)


def test_figures_1_and_2_have_the_papers_gaussians_and_their_differences(paper):
    panels = drawn(paper, "paper_procedures")
    omega, amplitude = panels["amplitude: all"]["signal"]
    np.testing.assert_allclose(amplitude, academic(omega), atol=2e-4)
    for method, values in {"pointwise": (13.4515, 1.0074, 0.3595), "l2": (13.8189, 0.8974, 0.2942)}.items():
        name, (alpha, centre, sigma) = f"fit.method={method}", values
        result = xr.open_zarr(paper / f"results/paper_procedures.sweep/{name}.zarr").load()
        assert about_zero(result)[:3] == pytest.approx(values, abs=5e-5)
        fit = alpha * sum(np.exp(-((omega - at) ** 2) / (2 * sigma)) for at in (centre, -centre))
        np.testing.assert_allclose(panels["amplitude: all"][name][1], fit, atol=2e-3)
        np.testing.assert_allclose(panels["error: all"][name][1], academic(omega) - fit, atol=2e-3)


def test_figures_3_and_4_have_the_papers_hierarchy(paper):
    panels = drawn(paper, "paper_hierarchy")
    # The last count moves by a few with the optimiser.
    for levels, count, slack, error in ((2, 5, 0, 0.14), (3, 16, 0, 0.012), (4, 47, 2, 0.0009)):
        name = f"fit.levels={levels}"
        assert (
            abs(xr.open_zarr(paper / f"results/paper_hierarchy.sweep/{name}.zarr").n_chirps - count) <= slack
        )
        omega, fit = panels[f"amplitude: {name}"][name]
        assert abs(academic(omega) - fit).max() == pytest.approx(error, rel=0.15)
        assert abs(panels[f"error: {name}"][name][1]).max() == pytest.approx(error, rel=0.15)


def test_figure_6_has_the_papers_amplitude_and_phase_with_their_approximations(paper):
    panels = drawn(paper, "paper_sinusoidal")
    omega, amplitude = panels["amplitude"]["signal"]
    np.testing.assert_allclose(
        amplitude, (np.exp(-0.8 * omega**3) - np.exp(-1.3 * omega**3)) / 0.5, atol=1e-4
    )
    near, off = abs(omega - 1) < 0.5, omega - BUMP[1]
    phase = np.pi * (1 - np.exp(-(omega**2))) * np.sin(2 * omega)
    parabola = SINUSOIDAL[0] + SINUSOIDAL[1] * off + SINUSOIDAL[2] * off**2 / 2
    np.testing.assert_allclose(panels["phase"]["signal"][1][near], phase[near], atol=1e-3)
    np.testing.assert_allclose(panels["phase"]["fit"][1][near], parabola[near], atol=5e-3)
    error = abs(panels["signal"]["signal"][1] - panels["signal"]["fit"][1])
    np.testing.assert_array_equal(panels["error"]["absolute error"][1], error)


def test_the_line_workflow_reads_the_file_beside_it(run, tmp_path):
    t = 0.004 * np.arange(250) - np.array([[0.3], [0.5], [0.7]])
    traces = np.exp(-(t**2) / 0.005) * np.cos(2 * np.pi * 30 * t)
    segyio.tools.from_array(str(tmp_path / "line.sgy"), traces.astype("f4"), dt=4000)
    result = run("reflection_line")
    strongest = result.isel(chirp=result.chirp_energy.argmax("chirp"))
    np.testing.assert_allclose(strongest.chirp_time, [0.3, 0.5, 0.7], atol=1e-4)
    np.testing.assert_allclose(strongest.chirp_frequency, 30, atol=0.01)


def test_the_line_workflow_fits_every_trace_of_a_real_line(run, recordings):
    path = recordings / "segy/31_81_PR.sgy"
    result = run("reflection_line", f"input.path={path}")
    assert result.chirp_alpha.shape == (534, 40)
    assert (result.n_chirps == 40).all()
    assert result.cdp.values.tolist() == list(range(101, 635))
    assert result.chirp_frequency.units == "Hz"
    assert result.fit_snr.median() > 8.6  # the best matching pursuit with as many numbers
    with segyio.open(str(path), ignore_geometry=True) as file:
        traces = scipy.signal.detrend(file.trace.raw[::41].astype(float))
    some = result.isel(trace=slice(None, None, 41))
    np.testing.assert_allclose(snr(some, traces, 0.004), some.fit_snr, atol=0.01)


def test_the_radar_workflow_keeps_the_profile_and_follows_its_reflector(run, recordings):
    path = recordings / "gpr/FILE____032.DZT"
    result = run("radar_profile", f"input.path={path}")
    assert result.chirp_alpha.shape == (1040, 20)
    assert result.fit_snr.median() == pytest.approx(37, abs=1)
    raw = np.fromfile(path, "<u2", offset=1024).reshape(1040, 512)[650:850] - 32768.0
    envelope = abs(scipy.signal.hilbert(raw[:, 300:]))
    part = result.isel(trace=slice(650, 850))
    deep = part.chirp_amplitude.where((part.chirp_time > 28e-9) & (part.chirp_time < 47e-9))
    found = part.isel(chirp=deep.argmax("chirp"))
    assert abs(found.chirp_time - 0.09375e-9 * (300 + envelope.argmax(axis=1))).median() < 0.5e-9
    assert 300e6 < found.chirp_frequency.median() < 500e6  # the antenna's 400 MHz


def test_the_reflection_events_show_the_earth_taking_the_high_frequencies(run, recordings, tmp_path):
    path = recordings / "segy/31_81_PR.sgy"
    result = run("reflection_events", f"input.path={path}", "events.repeats=1")
    assert result.fit_snr.median() > 10.3  # what 40 chirps of each trace's own reach
    chirpflow.write_bands(result, tmp_path / "a.nc", frequencies=[15, 40], select={"trace": "250..262"})
    maps = xr.load_dataset(tmp_path / "a.nc")
    with segyio.open(str(path), ignore_geometry=True) as file:
        traces = file.trace.raw[250:263]
    for part in (slice(125, 375), slice(875, 1375)):
        frequency, _, power = scipy.signal.spectrogram(
            traces[:, part], 250, ("gaussian", 10), 64, 60, 256, False
        )
        fourier = np.median(frequency[power.argmax(axis=1)])
        assert maps.peak_frequency[:, part].median() == pytest.approx(fourier, rel=0.3)
    assert np.diag(np.corrcoef(maps.band_amplitude.sel(frequency=15)), 1).min() > 0.9  # no streaks, no seam


def test_the_radar_events_part_the_flat_ringing_from_the_dipping_reflector(run, recordings, tmp_path):
    path = recordings / "gpr/FILE____032.DZT"
    result = run("radar_events", f"input.path={path}", "events.repeats=2", "output.keep=signal")
    chirpflow.write_reconstruction(result, tmp_path / "a.nc", residual=True, max_dip="0.5ns/m")
    left = xr.load_dataset(tmp_path / "a.nc").signal.values
    raw = np.fromfile(path, "<u2", offset=1024).reshape(1040, 512) - 32768.0
    assert left[:, 2:128].std() < 0.3 * raw[:, 2:128].std()
    assert np.corrcoef(left[650:, 300:].ravel(), raw[650:, 300:].ravel())[0, 1] > 0.95


def test_the_channel_workflow_is_the_run_of_the_cubes_recipe():
    plan = load_plan(ROOT / "workflows/channel_cube.yaml")
    assert (plan.input.example, plan.steps) == ("channel", load_plan(SMALLEST | {"steps": ["events"]}).steps)


def test_the_continuous_workflow_finds_two_earthquakes_and_nothing_in_the_noise(run, recordings):
    path = recordings / "seismo/LKBD.MSEED"
    result = run("continuous_earthquakes", f"input.path={path}")
    for trace in obspy.read(path):
        one = result.isel(trace=result.channel.values.tolist().index(trace.stats.channel))
        owned = one.chirp_owned.values
        times = (one.chirp_time.values[owned] - np.datetime64(trace.stats.starttime.ns, "ns")).astype(
            float
        ) / 1e9
        assert times.min() > 503
        assert not ((times > 615) & (times < 650) | (times > 720)).any()  # before the second, after its coda
        for start, stop in ((500, 600), (650, 700)):
            peak = start + abs(trace.data[120 * start : 120 * stop]).argmax() / 120
            strongest = np.argmax(one.chirp_amplitude.values[owned] * (times > start) * (times < stop))
            assert times[strongest] == pytest.approx(peak, abs=1)


def test_the_bat_workflow_follows_the_falling_ridge_of_each_call(run, recordings):
    path = recordings / "wav/20170701_213954-MYOMYS-LR_0_0.5.wav"
    result = run("bat_call", f"input.path={path}")
    chirps = result[["chirp_time", "chirp_frequency", "chirp_rate", "chirp_energy"]].to_dataframe()
    chirps = chirps[result.chirp_owned.values.ravel()]
    f, t, power = scipy.signal.spectrogram(soundfile.read(path)[0], 500e3, "hann", 256, 224, 1024)
    for call in (0.024, 0.053, 0.117, 0.146, 0.204, 0.233, 0.326, 0.372, 0.414, 0.438, 0.490):
        near = chirps[abs(chirps.chirp_time - call) < 0.003]
        best = near.loc[near.chirp_energy.idxmax()]
        ridge = f[f > 20e3][power[f > 20e3, abs(t - best.chirp_time).argmin()].argmax()]
        assert best.chirp_frequency == pytest.approx(ridge, abs=3e3)
        assert -30e6 < best.chirp_rate < -10e6


def test_the_strongest_chirp_in_the_raw_strain_is_the_merger(run, recordings):
    result = run("gw150914", f"input.path={recordings / 'ligo/H-H1_LOSC_4_V2-1126259446-32.hdf5'}")
    chirps = result.stack(each=["window", "chirp"])
    chirps = chirps.isel(each=chirps.chirp_owned.values).sortby("chirp_energy")
    runner_up, inspiral, merger = (chirps.isel(each=place) for place in (-3, -2, -1))
    assert merger.chirp_time - 1126259446 == pytest.approx(16.42, abs=0.002)
    assert merger.chirp_frequency == pytest.approx(133, abs=8)
    assert merger.chirp_rate > 10 * merger.chirp_rate_error
    assert merger.chirp_time_error < 0.002
    assert merger.chirp_support > 0.9 > chirps.chirp_support[:-2].max()
    assert inspiral.chirp_time - 1126259446 == pytest.approx(16.386, abs=0.01)
    assert merger.chirp_energy > 6 * runner_up.chirp_energy  # the windows at the record's ends included


@pytest.mark.parametrize(
    ("name", "file", "degree", "decibels", "growth"),
    [("paper_cac40", "^FCHI.csv", 5, 13.2, 1.56), ("paper_hscei", "^HSCE.csv", 6, 8.8, 3.17)],
)
def test_section_5_2_fits_the_fluctuations_of_an_index(run, recordings, name, file, degree, decibels, growth):
    path = recordings / "finance" / file
    result = run(name, f"input.path={path}")
    closes = pd.read_csv(path, index_col="Date").Close.dropna()[:"2008-08-29"][-1024:]
    assert result.date.values.astype("M8[D]").astype(str).tolist() == closes.index.tolist()
    trend = np.polynomial.Legendre.fit(np.arange(1024), closes, degree)
    np.testing.assert_allclose(result.trend, trend.coef, rtol=1e-8)
    fluctuation, signal = closes.values - trend(np.arange(1024)), result.signal.values
    assert 0.02 < (fluctuation - signal).std() / fluctuation.std() < 0.2
    assert snr(result, signal, 1) == pytest.approx(decibels, abs=0.1)
    assert np.sqrt((signal[700:] ** 2).mean() / (signal[:700] ** 2).mean()) == pytest.approx(growth, abs=0.01)


def test_the_manuals_code_sets_the_cacs_long_cycle_apart(run, recordings, tmp_path, monkeypatch):
    signal = run("paper_cac40", f"input.path={recordings / 'finance/^FCHI.csv'}").signal.values
    code = (ROOT / "docs/paper.md").read_text("utf-8").split("```python")[1].split("```")[0]
    monkeypatch.chdir(tmp_path)
    exec(code.replace("workflows/", ""), names := {})
    peak = abs(np.fft.rfft(signal, 2**16)).argmax()
    assert 2**16 / peak == pytest.approx(374, abs=3)
    whole, cycle, rest = (abs(np.fft.rfft(x, 2**16))[peak] for x in (signal, names["cycle"], names["rest"]))
    assert cycle == pytest.approx(whole, rel=0.05)
    assert rest < 0.05 * whole


def test_the_starter_workflow_runs_as_it_is(tmp_path):
    (tmp_path / "w.yaml").write_text(STARTER)
    assert chirpflow.run(tmp_path / "w.yaml", progress=False).n_chirps.values.tolist() == [32, 32, 32]


def test_the_stored_schema_is_a_valid_one():
    SCHEMA.check_schema(SCHEMA.schema)


@pytest.mark.parametrize(
    "text",
    [STARTER, *map(Path.read_text, WORKFLOWS)],
    ids=["starter", *(p.stem for p in WORKFLOWS)],
)
def test_the_schema_accepts_each_workflow_as_written_and_with_its_defaults(text):
    workflow = parse_yaml(text, "w.yaml")[0]
    SCHEMA.validate(workflow)
    swept = "events.repeats" if "events" in workflow["steps"] else "fit.max_chirps"
    SCHEMA.validate(load_plan(workflow, overrides=[f"sweep.{swept}=[1, 2]"]).to_dict())


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem)
def test_each_config_is_a_valid_execution_section(path):
    execution = parse_yaml(path.read_text(), path.name)[0]
    SCHEMA.validate({**SMALLEST, "execution": execution})
    assert load_plan(SMALLEST, config=path) == load_plan({**SMALLEST, "execution": execution})


@pytest.mark.parametrize(
    "fault",
    [
        {"steps": ["fti"]},
        {"steps": [{"fit": {"max_chirp": 1}}]},
        {"steps": [{"fit": {"max_chirps": 0}}]},
        {"steps": [{"fit": {"levels": 0, "method": "l2"}}]},
        {"steps": []},
        {"input": {"path": "a", "example": "earthquake"}},
        {"input": {"dim": "t"}},
        {"output": {"keep": []}},
        {"execution": {"jobqueue": {"core": 1}}},
        {"sweep": {"fit.method": ["best"]}},
    ],
    ids=str,
)
def test_the_schema_and_the_check_refuse_the_same_faults(fault):
    assert not SCHEMA.is_valid(SMALLEST | fault)
    with pytest.raises(chirpflow.WorkflowError):
        load_plan(SMALLEST | fault)
