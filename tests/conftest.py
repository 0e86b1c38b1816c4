import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings, which are not part of the repository."""
    folder = os.environ.get("CHIRPFLOW_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CHIRPFLOW_TEST_DATA to the folder of real recordings")
    return Path(folder).resolve()


@pytest.fixture
def in_tmp(tmp_path, monkeypatch):
    """Work in the test's own folder."""
    monkeypatch.chdir(tmp_path)
