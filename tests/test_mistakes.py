"""What a newcomer to the Python functions, or to the extras, is told."""

import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import chirpflow
from chirpflow.engine.audit import Target
from chirpflow.messages import EXTRAS
from tests.engine.running import run, save, signals, snapshot, workflow, written


def test_the_remedy_for_a_bare_array_works():
    samples, seconds = np.cos(np.arange(64.0)), np.arange(64) / 100
    with pytest.raises(chirpflow.InputError, match="not ndarray") as refusal:
        chirpflow.fit(samples)
    ds = eval(str(refusal.value).partition(" with ")[2], {"xr": xr, "samples": samples, "seconds": seconds})
    found = chirpflow.attributes(chirpflow.fit(ds, max_chirps=1))
    assert found.chirp_frequency.item() == pytest.approx(100 / (2 * np.pi), rel=1e-3)


def test_options_by_position_are_shown_as_keywords():
    with pytest.raises(TypeError, match=r"keywords: low=\.\.\., high=\.\.\.$"):
        chirpflow.bandpass(signals(), 1, 20)
    with pytest.raises(chirpflow.WorkflowError, match="`length` is required"):
        chirpflow.window(signals())


def test_messages_name_what_each_extra_installs():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    declared = {
        name: needs for name, needs in project["optional-dependencies"].items() if name not in ("dev", "docs")
    }
    assert declared == {name: [needs] for name, needs in EXTRAS.items()}


@pytest.mark.usefixtures("in_tmp")
def test_a_missing_cluster_extra_does_not_cost_the_old_result(monkeypatch):
    run(workflow(save(signals(4), "in.zarr"), "out.zarr"))
    before = snapshot("out.zarr")
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    with pytest.raises(chirpflow.WorkflowError, match="pip install 'dask-jobqueue"):
        run(workflow("in.zarr", "out.zarr", scheduler="slurm"), overwrite=True)
    assert snapshot("out.zarr") == before


def test_a_result_in_its_input_is_opened_with_the_inputs_options(tmp_path):
    document = workflow("memory://line.zarr", "memory://line.zarr")
    document["input"]["storage_options"] = {"token": "dummy"}
    (output,) = Target.of(str(written(document, tmp_path / "w.yaml"))).outputs
    assert output.options == {"token": "dummy"}
