"""Small archives, and the command line in a real process, forked from a warm one to spare the imports."""

import hashlib
import json
import multiprocessing
import os
import re
import sys
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import chirpflow
from tests.engine import faults

FIT = {"max_chirps": 3, "effort": "fast"}
PATIENCE = 120
DOCS = Path(__file__).parents[2] / "docs"

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(["tests.engine.warm"])


def signals(traces=24, samples=128, seed=0):
    rng = np.random.default_rng(seed)
    t = np.arange(samples) - rng.uniform(0.3, 0.7, (traces, 1)) * samples
    values = np.exp(-((t / 9) ** 2)) * np.cos(rng.uniform(0.5, 1.5, (traces, 1)) * t)
    return xr.Dataset(
        {"signal": (("trace", "time"), values + 0.02 * rng.standard_normal(t.shape), {"units": "m/s"})},
        {"trace": 100 + np.arange(traces), "time": ("time", np.arange(samples) / 100, {"units": "s"})},
        {"survey": "test"},
    )


def save(dataset, path, chunks=(4, -1), zarr_format=2, **options):
    shape = dataset.signal.shape
    sizes = tuple(size if chunk < 0 else chunk for chunk, size in zip(chunks, shape, strict=True))
    options.setdefault("consolidated", zarr_format == 2)
    dataset.to_zarr(path, zarr_format=zarr_format, encoding={"signal": {"chunks": sizes}}, **options)
    return path


def workflow(source, output, *, steps=None, keep=(), **execution):
    return {
        "input": {"path": str(source)},
        "steps": steps or [{"fit": FIT}],
        "output": {"path": str(output), "keep": list(keep)},
        "execution": {"workers": 2, "partition_size": 4, **execution},
    }


def written(document, path):
    """JSON is YAML."""
    Path(path).write_text(json.dumps(document))
    return path


def examples(page, language):
    """The blocks of code on a page of the manual."""
    text = (DOCS / page).read_text("utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def run(document, **options):
    with chirpflow.run(document, progress=False, **options) as result:
        return result.load()


def load(path):
    """As someone without chirpflow would."""
    with (
        xr.open_dataset(path, auto_complex=True)
        if str(path).endswith(".nc")
        else xr.open_zarr(path) as result
    ):
        return result.load()


def assert_same_bits(result, expected):
    names = set(expected.data_vars) - {"signal"}
    assert names
    assert names <= set(result.data_vars)
    for name in names:
        assert result[name].dtype == expected[name].dtype, name
        assert (
            result[name].transpose(*expected[name].dims).values.tobytes() == expected[name].values.tobytes()
        ), name


def snapshot(path, times=False):
    """Every file below `path`, by name."""
    files = (
        [Path(path)] if Path(path).is_file() else [file for file in Path(path).rglob("*") if file.is_file()]
    )
    return {
        str(file.relative_to(path)): (
            hashlib.sha256(file.read_bytes()).hexdigest(),
            times and file.stat().st_mtime_ns,
        )
        for file in files
    }


def records(output):
    """When each finished partition's record was written."""
    store = Path(f"{output}.partial" if str(output).endswith(".nc") else output)
    return {int(file.stem): file.stat().st_mtime_ns for file in store.glob("_chirpflow/*/*/done/*.json")}


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return found


@dataclass
class Ended:
    status: int
    out: str
    err: str


class Command:
    """`chirpflow ARGUMENTS`, started in the working folder. `before` is called in that process first."""

    def __init__(self, *arguments, before=None):
        self._pipes = [_forks.Pipe(duplex=False) for _ in range(2)]
        ends = [end for _, end in self._pipes]
        self.process = _forks.Process(
            target=_main, args=(list(map(str, arguments)), dict(os.environ), ends, before)
        )
        self.process.start()
        for end in ends:
            end.close()

    def until(self, condition):
        """Wait for something that the command does before it ends."""
        wait_until(lambda: condition() or not self.process.is_alive())
        assert self.process.is_alive(), self.wait()

    def wait(self):
        self.process.join(PATIENCE)
        if self.process.is_alive():
            self.process.kill()
            self.process.join()
        texts = []
        for pipe, _ in self._pipes:
            with pipe:
                texts.append(os.read(pipe.fileno(), 2**20).decode() if pipe.poll() else "")
        assert "Traceback" not in texts[1], texts[1]
        assert "Warning" not in texts[1], texts[1]
        return Ended(self.process.exitcode, *texts)


def cli(*arguments, status=0, before=None):
    ended = Command(*arguments, before=before).wait()
    assert ended.status == status, ended
    return ended


def held(*arguments, start=12):
    """A command that has come to the partition at trace `start`, and waits until `gate` is removed."""
    command = Command(
        *arguments, "--set", "execution.workers=1", before=partial(faults.hold_reading, start, "gate")
    )
    command.until(Path("gate").exists)
    return command


def _main(arguments, environment, ends, before):
    from chirpflow.cli import main

    for number, end in enumerate(ends, 1):
        os.dup2(end.fileno(), number)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["chirpflow", *arguments]
    if before:
        before()
    main()
