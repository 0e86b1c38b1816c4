import pytest

import chirpflow
from tests.engine.running import FIT, signals


@pytest.fixture(autouse=True)
def _everywhere(in_tmp):
    """Every test here works in its own folder."""


@pytest.fixture(scope="session")
def expected():
    """What a run of `workflow` on `signals` must give."""
    return chirpflow.fit(signals(), **FIT)
