"""What a view may replace, and what an interrupted one leaves."""

import shutil
from pathlib import Path

import pytest

import chirpflow
from chirpflow import export, open_signals, write_reconstruction
from chirpflow.errors import WorkflowError
from chirpflow.io.recording import Recording
from chirpflow.results.drafts import drafting
from chirpflow.results.opening import open_fit
from tests.results.made import run, write_line

pytestmark = pytest.mark.usefixtures("in_tmp")


@pytest.fixture
def linked():
    """The result of a folder that holds only a link to its recording."""
    write_line("line.sgy")
    Path("in").mkdir()
    Path("in/link.sgy").symlink_to("../line.sgy")
    return run("in", "line.zarr")


def test_the_input_is_safe_by_any_of_its_names(linked):
    before = Path("line.sgy").read_bytes()
    shutil.copy("line.sgy", "copy.sgy")
    for name in ("line.sgy", "in/link.sgy", "copy.sgy"):
        with pytest.raises(WorkflowError, match="is the input"):
            write_reconstruction(linked, name, input="copy.sgy", overwrite=True)
    with pytest.raises(WorkflowError, match="is the input"):
        write_reconstruction(
            chirpflow.fit(open_signals("line.sgy"), max_chirps=1), "line.sgy", overwrite=True
        )
    assert Path("line.sgy").read_bytes() == before


@pytest.mark.parametrize("name", ["line.HD", "workflow.yaml", "old.csv"])
def test_a_link_is_followed_only_to_the_same_kind_of_file(results, name):
    Path(name).write_text("mine")
    Path("table.csv").symlink_to(name)
    if name == "old.csv":
        rows = export(results("line"), "table.csv", overwrite=True)
        assert len(Path(name).read_text().splitlines()) == rows + 1
    else:
        with pytest.raises(WorkflowError, match="is a link to"):
            export(results("line"), "table.csv", overwrite=True)
        assert Path(name).read_text() == "mine"


def test_a_place_that_cannot_be_written_is_the_users_fault(results):
    Path("array").mkdir()
    Path("array/.zarray").touch()
    Path("file").touch()
    causes = {"array/t.csv": "inside the store", "file/t.csv": "cannot be written", results("line"): "first"}
    for path, cause in causes.items():
        with pytest.raises(WorkflowError, match=cause):
            export(results("line"), path)


def test_a_recording_among_the_inputs_and_a_draft_that_a_kill_left_are_told(linked, caplog):
    Path("in/.line[1].png.0123abcd.partial").write_text("half")
    assert open_signals("in").sizes["trace"] == 12
    with (
        open_fit(linked) as fitted,
        drafting("in/line[1].png", [fitted], overwrite=False, data=False) as draft,
    ):
        draft.touch()
    assert "0123abcd.partial is the draft of another write" in caplog.text
    assert "lies among" not in caplog.text
    assert open_signals("in").sizes["trace"] == 12
    with open_fit(linked) as fitted, drafting("in/fit.sgy", [fitted], overwrite=False, data=True) as draft:
        draft.touch()
    assert "lies among the input's recordings" in caplog.text


@pytest.mark.parametrize("name", ["fit.zarr", "fit.nc", "fit.sgy", "fit.wav", "fit.mseed"])
def test_ctrl_c_leaves_the_old_output_and_no_draft(results, monkeypatch, name):
    def files():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    def interrupted(self, unfitted, blocks=Recording.blocks, **options):
        yield next(blocks(self, unfitted, **options))
        raise KeyboardInterrupt

    write_reconstruction(results("line"), name, select={"trace": 0})
    before = files()
    monkeypatch.setattr(Recording, "blocks", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_reconstruction(results("line"), name, overwrite=True)
    assert files() == before
