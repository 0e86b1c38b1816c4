import pytest

import chirpflow


@pytest.fixture(autouse=True)
def _as_a_user_would(request):
    """The example of a public function runs in an empty folder, with only the names that it imports."""
    if isinstance(request.node, pytest.DoctestItem) and request.node.name.split(".")[-1] in chirpflow.__all__:
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
        request.node.dtest.globs.clear()
