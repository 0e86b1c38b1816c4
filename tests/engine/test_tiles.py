"""Runs of events, whose tiles span partitions, files and gathers."""

import numpy as np
import pytest

import chirpflow
from chirpflow.config.plan import load_plan
from chirpflow.engine import audit, estimate
from chirpflow.engine.run import execute, finalize, prepare, runs_of
from chirpflow.kernels.events import fit as kernel
from tests.engine.running import assert_same_bits, load, run, workflow, written
from tests.steps.sections import folded, labelled, noisy

EVENTS = {"repeats": 2, "per_trace": 0.1}
STEPS = ["detrend", {"events": EVENTS}, {"bands": {"frequencies": [20, 40]}}]


def saved(kind):
    if kind == "cube":
        ds = labelled(noisy(folded(75, 100, samples=16, layers=1), 20))
    elif kind == "listed":
        ds = labelled(noisy(folded(100, 6, samples=16, layers=1), 20)).stack(trace=["inline", "crossline"])
        ds = ds.reset_index("trace").transpose("trace", "time").isel(trace=slice(3, None))
    else:
        # Lines that end on a border of partitions, near one and far from one, and are short and long.
        shot = np.repeat(
            np.arange(7), [256, 30, 1, 700, 140, 600, 90] if kind == "gathers" else [1817, *[0] * 6]
        )
        ds = labelled(noisy(folded(1817, samples=24, layers=2), 20), shot=shot)
        ds = ds.assign_coords(position=("trace", np.cumsum(1.0 + shot), {"units": "m"}))
    ds.to_zarr("in.zarr", consolidated=False)
    return ds


@pytest.mark.parametrize(
    ("kind", "size"), [("line", 256), ("gathers", 256), ("gathers", 800), ("cube", 1), ("listed", 1)]
)
def test_a_run_has_the_bits_of_one_call_for_any_partitions(kind, size):
    options = EVENTS | {"gather": "shot"} if kind == "gathers" else EVENTS
    expected = chirpflow.bands(
        chirpflow.events(chirpflow.detrend(saved(kind)), **options), frequencies=[20, 40]
    )
    result = run(
        workflow("in.zarr", "out.zarr", steps=[STEPS[0], {"events": options}, STEPS[2]], partition_size=size)
    )
    placing = [name for name in expected.coords if name.startswith(("tile_", "trace_spacing", "fit_"))]
    assert_same_bits(result.reset_coords(placing), expected.reset_coords(placing))
    assert (
        len(
            runs_of(load_plan(workflow("in.zarr", "out.zarr", steps=STEPS[1:], partition_size=size)))[
                0
            ].partitions()[0]
        )
        > 2
    )


def test_tasks_of_an_array_make_a_result_that_verifies():
    expected = chirpflow.events(saved("line"), **EVENTS)
    plan = load_plan(
        written(workflow("in.zarr", "out.nc", steps=[{"events": EVENTS}], partition_size=256), "w.yaml")
    )
    prepare(plan, runs_of(plan))
    for task in (2, 0, 1):
        execute(plan, runs_of(plan), task=(task, 3))
    assert f"{expected.n_events.sum():d} events" in finalize(plan, runs_of(plan))
    assert_same_bits(load("out.nc"), expected)
    assert "4 traces refitted, with the same bits" in audit.verify("out.nc", refit=4, repair=False)
    assert "spacing:\n        - position" in audit.recorded_workflow("out.nc")


def test_no_tile_is_fitted_twice_for_the_sake_of_a_margin(monkeypatch):
    saved("line")
    widths, fit_tile = [], kernel.fit_tile
    monkeypatch.setattr(
        kernel, "fit_tile", lambda traces, wanted: widths.append(traces.shape[1]) or fit_tile(traces, wanted)
    )
    run(workflow("in.zarr", "out.zarr", steps=STEPS, partition_size=256))
    assert sorted(widths) == [1, 272, *[288] * 5, 297]  # the first is the made-up trace


@pytest.mark.parametrize("kind", ["line", "cube"])
def test_a_dry_run_times_one_tile(kind, monkeypatch):
    saved(kind)
    monkeypatch.setattr(estimate.time, "thread_time", iter(range(0, 10**6, 100)).__next__)
    (each,) = runs_of(load_plan(workflow("in.zarr", "out.zarr", steps=STEPS[:2])), dry=True)
    traces = 256 if kind == "line" else 48 * 48
    assert f"({1e5 / traces:.2f} ms a trace)" in estimate.dry_run(each, False)


def test_two_fits_in_one_workflow_are_refused():
    with pytest.raises(chirpflow.WorkflowError, match="Keep one of fit and events"):
        load_plan(workflow("in.zarr", "out.zarr", steps=["fit", "events"]))
    with pytest.raises(chirpflow.WorkflowError, match="needs the result of events or fit"):
        load_plan(workflow("in.zarr", "out.zarr", steps=STEPS[2:]))
