"""What a released version wrote opens, whole, in this one. Mend the code: the stores are never made again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import chirpflow
from chirpflow.config.plan import load_plan
from chirpflow.config.yamlfile import parse_yaml
from chirpflow.core.variables import VARIABLES
from chirpflow.engine import audit
from chirpflow.engine.changes import changed_input, input_differences
from chirpflow.engine.source import Source
from chirpflow.store.output import Output
from tests.engine.released import FOLDER, RESULTS, added_by
from tests.engine.running import load, run


@pytest.fixture(scope="module", params=sorted(FOLDER.glob("*.zip")), ids=lambda path: path.stem)
def project(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("released") / request.param.stem
    shutil.unpack_archive(request.param, folder)
    return folder


@pytest.fixture(params=RESULTS)
def store(request, project):
    return str(project / request.param)


def recorded(store):
    return parse_yaml(audit.recorded_workflow(store), store)[0]


def test_the_ledger_is_read_and_every_value_is_intact(store):
    assert json.loads(audit.status(store, as_json=True))["complete"]
    assert "complete and intact" in audit.verify(store, refit=0, repair=False)


def test_the_input_is_recognised(store):
    result, source = Output(store).open(), Source(load_plan(recorded(store)))
    assert not input_differences(result.manifest.input, source.describe())
    if not source.surveyed:  # or another processor may round the samples differently
        assert not changed_input(result, source, None, (), sample=True)


def test_the_variables_are_recognised_and_described_as_before(store):
    result = load(store)
    for name in result.variables.keys() & VARIABLES.keys() - {"signal", "time_origin"}:
        assert result[name].long_name == VARIABLES[name].meaning
    again = chirpflow.attributes(result)
    xr.testing.assert_allclose(again.chirp_energy, result.chirp_energy)
    assert again.chirp_time.dtype == result.chirp_time.dtype


def test_the_chirps_add_up_to_the_signal(store):
    result, plan = load(store), load_plan(recorded(store))
    conditioned = Path(store).name == "every_step.zarr"
    signal = (result if conditioned else plan.input.open()).signal.values
    rest = signal - chirpflow.reconstruct(result, trend=not conditioned).values
    assert (np.isnan(rest) == np.isnan(signal)).all()
    assert np.nansum(rest**2) < 0.1 * np.nansum(signal**2)


def test_the_views_take_it(store, monkeypatch, caplog):
    result = load(store)
    chirps = result.chirp_alpha.notnull() & result.get("chirp_owned", True)
    assert chirpflow.export(store, "chirps.csv") == chirps.sum()
    chirpflow.write_reconstruction(store, "fit.nc")
    chirpflow.write_reconstruction(store, "residual.nc", residual=True)
    fit, residual = (xr.load_dataset(name).signal.values for name in ("fit.nc", "residual.nc"))
    np.testing.assert_allclose(fit, chirpflow.reconstruct(result), atol=1e-10)
    assert np.nansum(residual**2) < 0.1 * np.nansum(fit**2)
    assert chirpflow.plot(store).axes[0].lines
    # Drawing takes most of the time, and `plot` has read what a trace's picture needs.
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    monkeypatch.setattr("chirpflow.plotting.trace_figure.record_figure", lambda _: Figure())
    chirpflow.report(store, "page.html")
    assert f"{result.fit_snr.max().item():.1f}" in Path("page.html").read_text(encoding="utf-8")
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_the_recorded_workflow_runs_with_the_options_that_it_had(store):
    workflow = {**recorded(store), "output": {"path": "again.zarr"}}
    for was, step in zip(workflow["steps"], load_plan(workflow).steps, strict=True):
        assert was[step.name].items() <= step.options.items()
    assert run(workflow).chirp_alpha.shape == load(store).chirp_alpha.shape


def test_the_kinds_of_result_that_later_releases_added_open_too(project):
    for name in added_by(project.name):
        result = load(store := str(project / name))
        assert "complete and intact" in audit.verify(store, refit=0, repair=False)
        rest = result.signal - chirpflow.reconstruct(result)
        assert (abs(rest) ** 2).sum() < 0.2 * (abs(result.signal) ** 2).sum()
        assert chirpflow.export(store, f"{name}.csv") > 0
        again = run({**recorded(store), "output": {"path": f"again_{name}", "keep": ["signal"]}})
        assert result.variables.keys() <= again.variables.keys()


def test_fields_that_a_later_version_adds_are_passed_over(project):
    shutil.copytree(project / "every_step.zarr", "later.zarr")
    ledger = Path("later.zarr/_chirpflow/run")
    for file in (ledger / "manifest.json", *ledger.glob("*/**/*.json")):
        file.write_text(json.dumps({**json.loads(file.read_text()), "later": 1}))
    assert "complete and intact" in audit.verify("later.zarr", refit=0, repair=False)
