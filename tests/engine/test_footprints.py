"""Partitioned equals whole, bit for bit: for every step, and for steps that look at neighbouring traces."""

import json
from dataclasses import replace
from functools import wraps

import numpy as np
import pytest
import xarray as xr
import zarr

import chirpflow
from chirpflow.config.plan import load_plan
from chirpflow.core.lineage import noted
from chirpflow.core.step import Footprint, Stage, Step, checked
from chirpflow.engine import audit, job
from chirpflow.engine.run import execute, runs_of
from chirpflow.engine.source import Source
from chirpflow.steps import STEPS
from tests.engine.running import FIT, load, run, save, signals, workflow, written
from tests.steps.records import archive


def _replaced(ds, values, step):
    return ds.assign(signal=values.transpose(*ds.signal.dims).assign_attrs(noted(ds.signal.attrs, step, {})))


@checked
def mix(ds: xr.Dataset, *, reach: int = 2, variable: str = "signal", dim: str = "time"):
    """The mean of each trace and those within `reach` of it."""
    near = [ds.signal.shift(trace=by) for by in range(-reach, reach + 1)]
    mean = sum(each.fillna(0) for each in near) / sum(each.notnull() for each in near)
    return _replaced(ds, mean.where(ds.signal.notnull()), "mix")


@checked
def level(ds: xr.Dataset, *, variable: str = "signal", dim: str = "time"):
    """From each block of five traces, take the mean of it and of the trace to either side."""
    blocks = []
    for start in range(0, ds.sizes["trace"], 5):
        near = ds.signal.isel(trace=slice(max(start - 1, 0), start + 6))
        mean = sum(near.variable.transpose("trace", ...)) / near.sizes["trace"]
        blocks.append(ds.signal.isel(trace=slice(start, start + 5)) - 0.5 * mean)
    return _replaced(ds, xr.concat(blocks, "trace"), "level")


@checked
def balance(ds: xr.Dataset, *, variable: str = "signal", dim: str = "time"):
    """Divide by the largest sample of all traces."""
    return _replaced(ds, ds.signal / abs(ds.signal).max(["trace", "time"]), "balance")


ACROSS = {
    "mix": Step(
        mix, Stage.CONDITION, footprint=lambda options: Footprint(margin={"trace": options["reach"]})
    ),
    "level": Step(
        level, Stage.CONDITION, footprint=lambda _: Footprint(block={"trace": 5}, margin={"trace": 1})
    ),
    "balance": Step(balance, Stage.CONDITION, footprint=lambda _: Footprint(whole=("trace",))),
}
# For the steps whose defaults will not do.
OPTIONS = {
    "bandpass": {"low": 2, "high": 25},
    "window": {"length": 0.5, "overlap": 0.1},
    "fit": FIT,
    "events": {"along": "trace", "repeats": 2},
    "bands": {"frequencies": [9]},
}


@pytest.fixture(autouse=True)
def _steps_across_traces(monkeypatch):
    for name, step in ACROSS.items():
        monkeypatch.setitem(STEPS, name, step)


def cube():
    values = signals(39).signal.values.reshape(3, 13, -1)
    return xr.Dataset({"signal": (("line", "trace", "time"), values)}, {"time": signals().time})


def whole(ds, names):
    for name in names:
        ds = STEPS[name].function(ds, **OPTIONS.get(name, {}))
    return ds


def partitioned(names, size, output="out.zarr", keep=("signal",)):
    steps = [{name: OPTIONS.get(name)} for name in names]
    return run(workflow("in.zarr", output, steps=steps, keep=keep, partition_size=size))


def differences(result, expected):
    """The variables that have other bits. The result leaves out a spectrum that was not asked for."""
    names = set(expected.data_vars) - ({"spectrum"} - set(result.data_vars))
    return [
        name
        for name in sorted(names)
        if result[name].transpose(*expected[name].dims).values.tobytes() != expected[name].values.tobytes()
    ]


@pytest.mark.parametrize("name", [*STEPS, *ACROSS])
@pytest.mark.parametrize(("kind", "size"), [("cube", 3), ("cube", 26), ("ragged", 3)])
def test_partitioned_equals_whole(name, kind, size, monkeypatch):
    names = [*STEPS[name].needs[-1:], name]
    data = cube() if kind == "cube" else archive()[0]
    data.to_zarr("in.zarr", consolidated=False)
    monkeypatch.setattr(job, "BATCH_SAMPLES", 2 * 128)
    keep = ["signal", *["spectrum"] * (name == "spectrum" and kind != "ragged")]
    if kind == "ragged" and name in ("events", "bands"):
        with pytest.raises(chirpflow.InputError, match="needs traces of one length and rate"):
            partitioned(names, size)
        return
    expected = whole(chirpflow.open_signals("in.zarr").load(), names)
    assert not differences(partitioned(names, size, keep=keep), expected)


def test_margins_add_up_and_go_no_further_than_their_steps(monkeypatch):
    names, fitted = ["mix", "detrend", "level", "mix", "fit"], []
    data = signals(31)
    save(data, "in.zarr")
    fit = STEPS["fit"].function
    expected = whole(data, names)
    counting = wraps(fit)(lambda ds, **options: fitted.append(ds.sizes["trace"]) or fit(ds, **options))
    monkeypatch.setitem(STEPS, "fit", replace(STEPS["fit"], function=counting))
    assert not differences(partitioned(names, 7), expected)
    assert sum(fitted) == 31 + 1  # and the made-up trace
    assert "31 traces refitted, with the same bits" in audit.verify("out.zarr", refit=31, repair=False)


def test_a_step_that_hid_its_footprint_would_be_wrong_at_the_partitions_edges(monkeypatch):
    monkeypatch.setitem(STEPS, "mix", Step(mix, Stage.CONDITION))
    save(signals(12), "in.zarr")
    wrong = (partitioned(["mix"], 6).signal != mix(signals(12)).signal).any("time")
    assert np.flatnonzero(wrong).tolist() == [4, 5, 6, 7]


def test_a_partition_reads_more_than_it_writes_and_the_fingerprint_counts_each_trace_once(monkeypatch):
    save(signals(12), "in.zarr")
    alone = partitioned(["fit"], 12, "alone.zarr")
    regions, read = set(), Source.read

    def noting(self, region):
        regions.add((region["trace"].start, region["trace"].stop))
        return read(self, region)

    monkeypatch.setattr(Source, "read", noting)
    mixed = partitioned(["mix", "fit"], 4)
    assert regions == {(0, 6), (2, 10), (6, 12)}
    assert json.loads(mixed.chirpflow_input) == json.loads(alone.chirpflow_input)


def test_a_change_in_a_finished_partitions_margin_is_noticed():
    path = written(workflow(save(signals(12), "in.zarr"), "out.zarr", steps=["mix", {"fit": FIT}]), "w.yaml")
    plan = load_plan(path)
    execute(plan, runs_of(plan), task=(0, 3))
    zarr.open_array("in.zarr/signal", mode="r+")[5, 0] = 7
    with pytest.raises(chirpflow.WorkflowError, match="changed in partition 0"):
        run(path)


def test_the_views_condition_a_trace_with_its_neighbours():
    save(data := cube(), "in.zarr", (1, 4, -1))
    partitioned(["mix", "level", "fit"], 4, keep=())
    chirpflow.write_reconstruction("out.zarr", "rest.nc", residual=True, select={"trace": [3, 11]})
    expected = whole(data, ["mix", "level", "fit"])
    rest = (expected.signal - chirpflow.reconstruct(expected)).isel(trace=[3, 11])
    np.testing.assert_allclose(load("rest.nc").signal, rest, atol=1e-12)


def test_a_step_across_traces_cannot_come_before_they_are_cut():
    save(signals(4), "in.zarr")
    with pytest.raises(chirpflow.WorkflowError, match=r"mix works across traces\. Move it after window"):
        partitioned(["mix", "window"], 4)
