import json
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

import chirpflow
from tests.engine.running import (
    FIT,
    Command,
    assert_same_bits,
    cli,
    load,
    records,
    save,
    signals,
    snapshot,
    workflow,
    written,
)
from tests.results.made import FLAT, SHARED, segy_samples, write_line, write_section

pytestmark = pytest.mark.usefixtures("in_tmp")


def imported(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "chirpflow", *arguments]
    ended = subprocess.run(command, capture_output=True, text=True, check=True)
    return ended.stdout, set(re.findall(r"\| +([\w.]+)$", ended.stderr, re.MULTILINE))


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["--version"]])
def test_help_loads_no_numerics(arguments):
    text, modules = imported(*arguments)
    assert ("Usage: chirpflow" if "--help" in arguments else chirpflow.__version__) in text
    assert "typer" in modules
    assert not modules & {"numpy", "xarray", "numba"}


def test_init_writes_a_workflow_that_runs_and_loads_only_what_it_uses():
    cli("init")
    assert "exists" in cli("init", status=2).err
    assert "3 traces" in cli("check", "workflow.yaml").out
    text, modules = imported("run", "workflow.yaml")
    assert "3 traces" in text
    assert "xarray" in modules
    assert not modules & {"distributed", "matplotlib", "netCDF4", "s3fs"}


def test_schema_is_json():
    assert "steps" in json.loads(cli("schema").out)["properties"]


def test_fit_is_a_run_without_a_file():
    save(signals(), "in.zarr")
    flags = "--max-chirps 3 --effort fast --target-snr none --detrend 0 --keep signal"
    cli("fit", "in.zarr", "out.nc", *flags.split())
    conditioned = chirpflow.detrend(signals(), degree=0)
    assert_same_bits(load("out.nc"), chirpflow.attributes(chirpflow.fit(conditioned, **FIT, target_snr=None)))
    np.testing.assert_array_equal(load("out.nc").signal, conditioned.signal)


def test_fit_takes_the_files_that_a_shell_makes_of_a_pattern():
    cli("fit", save(signals(4), "a.zarr"), save(signals(4), "b.zarr"), "out.zarr", "--max-chirps", "1")
    assert load("out.zarr").file.values.tolist() == ["a.zarr"] * 4 + ["b.zarr"] * 4


def test_fit_names_its_own_flags_for_a_table():
    Path("a.csv").write_text("date,a,b\n" + "".join(f"2020-01-{d:02},{d},1\n" for d in (1, 2, 3, 6, 7, 8)))
    assert "Set --variable to one of: a, b" in cli("fit", "a.csv", "out.zarr", status=2).err
    assert "Or set --dim row," in cli("fit", "a.csv", "out.zarr", "--variable", "a", status=2).err


def test_a_run_outlives_the_reader_of_its_progress():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "chirpflow", "fit", save(signals(4), "in.zarr"), "out.zarr"]
    ended = subprocess.run(command, stdout=subprocess.PIPE, stderr=writer, check=False)
    os.close(writer)
    assert (ended.returncode, ended.stdout[:8]) == (0, b"4 traces")


def test_a_picture_is_drawn_quietly_with_no_folder_for_matplotlibs_settings(monkeypatch):
    chirpflow.run(workflow(save(signals(1), "in.zarr"), "out.zarr"), progress=False)
    monkeypatch.setenv("MPLCONFIGDIR", str(Path("in.zarr/.zgroup/below-a-file").absolute()))
    monkeypatch.setenv("TMPDIR", str(Path.cwd()))
    assert "matplotlib" not in cli("plot", "out.zarr", "a.png").err.lower()


def test_fit_cuts_windows():
    save(signals(), "in.zarr")
    interval = float(signals().time.diff("time")[0])
    cli("fit", "in.zarr", "out.zarr", "--window", f"{64 * interval}", "--overlap", f"{16 * interval}")
    assert (load("out.zarr").window.samples, load("out.zarr").window.hop) == (64, 48)


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        (["run", "none.yaml"], "none.yaml"),
        (["run", "w.yaml", "--set", "fit.max_chirp=1"], "max_chirps"),
        (["run", "w.yaml", "--config", "none.yaml"], "none.yaml"),
        (["run", "w.yaml", "--set", "execution.scheduler=thread"], "threads"),
        (["run", "w.yaml", "--task", "2/2"], "from 0"),
        (["run", "w.yaml", "--task", "1"], "I/N"),
        (["run", "w.yaml", "--task", "0/2", "--overwrite"], "prepare"),
        (["check", "w.yaml", "--set", "input.variable=sig"], "signal"),
        (["fit", "none.sgy", "out.zarr"], "none.sgy"),
        (["fit", "in.zarr", "out.zarr", "--window", "0"], "--window: should be"),
        (["fit", "in.zarr", "out.zarr", "--window", "16Hz"], "16Hz"),
        (["fit", "in.zarr", "out.zarr", "--end", "soon"], "--end"),
        (["fit", "in.zarr", "out.zarr", "--keep", "sig"], "Error: --keep: no step"),
        (["ingest", "in.zarr", "out.zarr", "--start", "99"], "between --start and --end"),
        (["fit", "out.zarr", "w.yaml"], "The last argument is the result"),
        (["run", "in.zarr"], "For a recording, use `chirpflow fit"),
        (["fit", "in.zarr", "out.zarr", "--overlap", "1"], "goes with --window"),
        (["plot", "in.zarr", "a.png", "--select", "0"], "LABEL=VALUE"),
        (["export", "in.zarr", "a.csv", "--select", "trace=0", "--select", "trace=1"], "trace=0,1"),
        (["fit", "in.zarr", "out.zarr", "--method", "l3"], "--method: should be"),
        (["fit", "in.zarr", "out.zarr", "--max-chirps", "many"], "--max-chirps"),
        (["ingest", "w.yaml", "out.zarr"], "w.yaml: it is text"),
        (["status", "none.zarr"], "does not exist"),
        (["verify", "in.zarr"], "not a chirpflow result"),
        (["workflow", "w.yaml"], "does not exist"),
    ],
)
def test_a_mistake_gets_a_few_lines_and_status_2(arguments, told):
    written(workflow(save(signals(4), "in.zarr"), "out.zarr"), "w.yaml")
    before = sorted(Path.cwd().iterdir())
    ended = cli(*arguments, status=2)
    assert told in ended.err
    assert len(ended.err.splitlines()) <= 4
    assert (ended.out, sorted(Path.cwd().iterdir())) == ("", before)


def test_a_dry_run_says_what_the_run_takes_and_writes_nothing(tmp_path):
    path = written(workflow(save(signals(), "in.zarr"), "out.zarr"), "w.yaml")
    before = snapshot(tmp_path)
    text = cli("run", path, "--dry-run").out
    assert snapshot(tmp_path) == before
    assert re.search(r"Partitions: +6 of up to 4 traces", text)
    assert re.search(r"Memory a worker: +about", text)
    assert "ms a trace" in text
    cli("run", path, "--task", "0/3")
    assert f"{load('out.zarr').nbytes / 1024:.1f} KiB" in text
    assert "2 partitions done already" in cli("run", path, "--dry-run").out


def test_a_dry_run_does_not_time_traces_that_would_not_be_fitted():
    data = signals(4)
    data.signal.values[:, :2] = np.inf, -np.inf
    assert "no samples to try" in cli("fit", save(data, "in.zarr"), "out.zarr", "--dry-run").out


def test_a_terabyte_store_is_planned_and_begun_without_being_read():
    root = zarr.open_group("in.zarr")
    root.create_array("time", data=np.arange(512.0), dimension_names=["time"])
    root.create_array("trace", shape=(2**29,), chunks=(2**16,), dtype="i8", dimension_names=["trace"])
    root.create_array(
        "signal", shape=(2**29, 512), chunks=(256, 512), dtype="f4", dimension_names=["trace", "time"]
    )
    text = cli("fit", "in.zarr", "out.zarr", "--dry-run").out
    assert "536,870,912 traces of 512 samples, 1.0 TiB" in text
    assert "no samples to try" in text
    assert int(re.search(r"in about ([\d,]+) files", text)[1].replace(",", "")) <= 250_000
    command = Command("fit", "in.zarr", "out.zarr", "--effort", "fast")
    command.until(lambda: records("out.zarr"))
    command.process.terminate()
    assert "Stopped by SIGTERM" in command.wait().err
    assert json.loads(cli("status", "out.zarr", "--json").out)["traces_done"] > 0


def test_a_terminal_gets_a_progress_bar(monkeypatch, capsys):
    reader, writer = pty.openpty()
    monkeypatch.setenv("TERM", "xterm")
    with open(writer, "w") as terminal, open(reader, "rb", buffering=0) as screen:  # noqa: PTH123
        monkeypatch.setattr(sys, "stderr", terminal)
        chirpflow.run(workflow(save(signals(8), "in.zarr"), "out.zarr"))
        monkeypatch.undo()
        os.set_blocking(reader, False)
        shown = b"".join(iter(lambda: screen.read(4096), None))
    assert b"8/8" in shown
    assert b"median SNR" in shown


def test_events_is_a_run_without_a_file_and_every_view_takes_it():
    write_section("line.sgy")
    flags = "--repeats 1 --per-trace 0.1 --gather none --spacing cdp_x,cdp_y --max-duration 0.02"
    assert "400 traces" in cli("events", "line.sgy", "out.zarr", *flags.split()).out
    assert (load("out.zarr").sizes["repeat"], load("out.zarr").event_dip.units) == (1, "s m-1")
    assert re.fullmatch(
        r"Wrote \d+ events to a.csv.\n", cli("export", "out.zarr", "a.csv", "--max-dip", "1").out
    )
    cli("reconstruct", "out.zarr", "a.sgy", "--max-dip", "0.3ms/m", "--fill")
    np.testing.assert_allclose(segy_samples("a.sgy"), FLAT + SHARED, atol=0.05)
    written_bands = cli("bands", "out.zarr", "a.sgy", "--frequencies", "15,30Hz", "--select", "cdp=101..110")
    assert written_bands.out == "Wrote a_15Hz.sgy, a_30Hz.sgy.\n"
    assert "--repeats:" in cli("events", "line.sgy", "other.zarr", "--repeats", "0", status=2).err


def test_one_command_takes_a_recording_to_a_frequency_picture():
    write_line("line.sgy")
    ended = cli("bands", "line.sgy", "line.png")
    assert ended.out == "Wrote line.png.\n"
    assert all(words in ended.err for words in ("chirpflow events", "12 of 12 traces", "The frequencies are"))
    assert sorted(path.name for path in Path().iterdir()) == ["line.png", "line.sgy"]
