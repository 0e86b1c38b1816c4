import os
import subprocess
import sys

import pytest

CALLER = """
from chirpflow.kernels.compiled import entry
from callee import value

@entry
def answer():
    return value()

@entry
def count_and_fail(counter):
    counter[0] += 1
    raise ValueError
"""
CALLEE = """
from chirpflow.kernels.compiled import kernel

@kernel
def value():
    return {}
"""
PROGRAM = "import logging, caller; logging.basicConfig(level='INFO'); print(caller.answer())"
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); "
THREADS = """
import logging, caller
from concurrent.futures import ThreadPoolExecutor
logging.basicConfig(level='INFO')
print(sum(ThreadPoolExecutor(4).map(lambda _: caller.answer(), range(8))))
"""
FAILING = """
import numpy, caller
counter = numpy.zeros(1, int)
try:
    caller.count_and_fail(counter)
except ValueError:
    print(counter[0])
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(1))

    def start(cache="cache", program=PROGRAM):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache), "PYTHONDONTWRITEBYTECODE": "1"}
        pipe = subprocess.PIPE
        return subprocess.Popen(
            [sys.executable, "-c", program],
            cwd=tmp_path,
            env=environment,
            stdout=pipe,
            stderr=pipe,
            text=True,
        )

    return start


def outcome(process):
    """The answer, and whether it was compiled."""
    output, messages = process.communicate()
    assert process.returncode == 0, messages
    assert messages.count("Compiling") <= 1
    return int(output), "Compiling" in messages


def damage(cache, pattern="*.nb[ic]"):
    files = list(cache.rglob(pattern))
    assert files
    for file in files:
        file.write_bytes(file.read_bytes()[:40])


def test_workers_share_a_cold_cache_and_an_edit_to_a_callee_is_noticed(start, tmp_path):
    assert [outcome(process)[0] for process in [start(), start(), start()]] == [1, 1, 1]
    assert outcome(start()) == (1, False)
    (tmp_path / "callee.py").write_text(CALLEE.format(2))
    assert outcome(start()) == (2, True)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_mended(start, tmp_path, pattern):
    outcome(start())
    damage(tmp_path / "cache", pattern)
    assert outcome(start()) == (1, True)
    assert outcome(start()) == (1, False)


def test_threads_share_a_cold_cache_and_a_damaged_one(start, tmp_path):
    assert outcome(start(program=THREADS)) == (8, True)
    damage(tmp_path / "cache")
    assert outcome(start(program=THREADS)) == (8, True)


def test_a_full_disk_only_costs_the_next_run_its_head_start(start, tmp_path):
    assert outcome(start(program=FULL_DISK + PROGRAM)) == (1, True)
    assert outcome(start()) == (1, True)
    damage(tmp_path / "cache")
    assert outcome(start(program=FULL_DISK + PROGRAM)) == (1, True)


def test_a_damaged_cache_that_cannot_be_removed_is_passed_over(start, tmp_path):
    outcome(start())
    damage(tmp_path / "cache")
    assert outcome(start(program="import shutil; shutil.rmtree = lambda *a, **k: None; " + PROGRAM))[0] == 1


def test_a_kernel_that_raises_is_not_run_again(start):
    assert outcome(start(program=FAILING))[0] == 1


def test_kernels_run_with_nowhere_to_cache_them(start):
    assert outcome(start(cache="caller.py/not a folder"))[0] == 1


IN_ORDER = """
import hashlib, sys
import numpy as np
from chirpflow.kernels.compiled import inner, kernel
from chirpflow.kernels.paper.waveform import describe, synthesize

product = inner(lambda a, b: a * b)  # as the refined fit has them
chirps = np.random.default_rng(0).uniform(0.01, 1, (1, 50, 6))
work = {
    "fit": lambda: list(map(kernel(lambda z: product(z, z)), chirps.ravel().view(complex))),
    "describe": lambda: describe(chirps[0], 100, 0.1),
    "synthesize": lambda: synthesize(chirps, np.array([100]), np.array([0.1])),
}
done = {name: work[name]() for name in sys.argv[1:]}
print([hashlib.sha256(np.array(done[name])).hexdigest() for name in work])
"""


def test_the_bits_do_not_depend_on_which_kernel_is_compiled_first(tmp_path):
    names, printed = ["fit", "describe", "synthesize"], set()
    for first in range(len(names)):
        command = [sys.executable, "-c", IN_ORDER, *names[first:], *names[:first]]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / str(first))}
        printed.add(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)
    assert len(printed) == 1
