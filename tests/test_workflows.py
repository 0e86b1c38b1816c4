"""The workflows that we ship, and their schema."""

import json
import shutil
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import scipy.signal
import segyio
import xarray as xr

import chirpflow
from chirpflow.cli import main
from chirpflow.workflow.plan import load_plan, starter_workflow, workflow_schema
from chirpflow.workflow.yamlfile import parse_yaml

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
    assert [path.stem for path in WORKFLOWS if f'"{path.stem}"' not in source] == []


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


def test_the_starter_workflow_runs_as_it_is(tmp_path):
    (tmp_path / "w.yaml").write_text(starter_workflow())
    assert chirpflow.run(tmp_path / "w.yaml", progress=False).n_chirps.values.tolist() == [32, 32, 32]


def test_the_stored_schema_is_current():
    SCHEMA.check_schema(SCHEMA.schema)
    assert SCHEMA.schema == workflow_schema(), "run: chirpflow schema > configs/workflow.schema.json"


@pytest.mark.parametrize(
    "text",
    [starter_workflow(), *map(Path.read_text, WORKFLOWS)],
    ids=["starter", *(p.stem for p in WORKFLOWS)],
)
def test_the_schema_accepts_each_workflow_as_written_and_with_its_defaults(text):
    workflow = parse_yaml(text, "w.yaml")[0]
    SCHEMA.validate(workflow)
    SCHEMA.validate(load_plan(workflow, overrides=["sweep.fit.max_chirps=[1, 2]"]).to_dict())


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
