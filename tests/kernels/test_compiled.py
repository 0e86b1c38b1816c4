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
"""
CALLEE = """
from chirpflow.kernels.compiled import kernel

@kernel
def value():
    return {}
"""
PROGRAM = "import logging, caller; logging.basicConfig(level='INFO'); print(caller.answer())"


@pytest.fixture
def start(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(1))

    def start(cache="cache"):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache), "PYTHONDONTWRITEBYTECODE": "1"}
        pipe = subprocess.PIPE
        return subprocess.Popen(
            [sys.executable, "-c", PROGRAM],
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
    return int(output), "Compiling" in messages


def test_workers_share_a_cold_cache_and_an_edit_to_a_callee_is_noticed(start, tmp_path):
    assert [outcome(process)[0] for process in [start(), start(), start()]] == [1, 1, 1]
    assert outcome(start()) == (1, False)
    (tmp_path / "callee.py").write_text(CALLEE.format(2))
    assert outcome(start()) == (2, True)


def test_a_damaged_cache_is_mended(start, tmp_path):
    outcome(start())
    for file in (tmp_path / "cache").rglob("*.nb[ic]"):
        file.write_bytes(file.read_bytes()[:40])
    assert outcome(start()) == (1, True)
    assert outcome(start()) == (1, False)


def test_kernels_run_with_nowhere_to_cache_them(start):
    assert outcome(start(cache="caller.py/not a folder"))[0] == 1
