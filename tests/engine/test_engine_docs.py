"""The pages on workflows and their results list what the code has, and their examples run."""

import re
from pathlib import Path

import numpy as np
import pytest
import segyio

import chirpflow
from chirpflow.kernels.result import Status
from tests.engine.running import DOCS, examples, run, signals
from tests.steps.records import record


def rows(page, heading):
    """The cells of the table whose first column has this heading."""
    text = (DOCS / page).read_text("utf-8")
    table = re.search(rf"^\| {heading} \|.*\n.*\n((?:\|.*\n)+)", text, re.MULTILINE)[1]
    return [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in table.splitlines()]


def test_the_format_lists_every_status():
    listed = [(int(value), name) for value, name, _ in rows("format.md", "value")]
    assert listed == [(status.value, status.name.lower()) for status in Status]


def test_the_references_workflow_runs_and_is_swept_and_the_format_reads_its_result(capsys):
    whole, sweep = examples("workflow.md", "yaml")
    segyio.tools.from_array("line.sgy", signals(2).signal.values.astype("f4"))
    Path("line.yaml").write_text(whole)
    assert (run("line.yaml").fit_snr > 10).all()
    (code,) = examples("format.md", "python")
    exec(code, {})
    assert "chirp_frequency" in capsys.readouterr().out
    Path("sweep.yaml").write_text(whole + sweep)
    assert len(chirpflow.run("sweep.yaml", progress=False).children) == 6


def test_the_conditioning_example_finds_an_event_in_red_noise():
    (steps,) = examples("conditioning.md", "yaml")
    t = np.arange(4096) / 1024
    event = 30 * np.exp(-(((t - 2.2) / 0.02) ** 2)) * np.cos(2 * np.pi * 150 * t)
    noise = np.random.default_rng(0).standard_normal(t.size).cumsum()
    record(samples=t.size).assign(signal=("time", event + noise)).assign_coords(time=t).to_netcdf("in.nc")
    Path("w.yaml").write_text(f"input: {{path: in.nc}}\noutput: {{path: out.zarr}}\n{steps}")
    result = chirpflow.attributes(run("w.yaml"))
    best = result.isel(result.chirp_amplitude.argmax(...))
    assert (best.chirp_time, best.chirp_frequency) == pytest.approx((2.2, 150), rel=0.01)


def test_the_workflow_for_a_long_record_counts_an_event_in_an_overlap_once():
    (text,) = examples("records.md", "yaml")
    Path("station").mkdir()
    record(events=(55.0,), samples=8000).to_netcdf("station/day.nc")
    Path("w.yaml").write_text(text)
    result = run("w.yaml")
    strong = result.chirp_owned & (result.chirp_amplitude > 0.5)
    assert result.chirp_time.values[strong] == pytest.approx([55.0], abs=0.01)
