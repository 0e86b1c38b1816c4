"""The file that `plot` writes, and results that are not as they should be."""

import shutil
from pathlib import Path
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest

import chirpflow
from chirpflow import InputError, WorkflowError, plot
from chirpflow.cli import main
from chirpflow.config.plan import load_plan
from chirpflow.engine.run import execute, prepare, runs_of
from tests.plotting.drawn import fitted, image, line, panels, signals, words
from tests.results.made import WINDOW, line_samples, run, write_line

HOSTILE = "$\\frac{$ \x00\n\x1b[31m \N{CJK UNIFIED IDEOGRAPH-9707}<&" + "long " * 500


@pytest.mark.parametrize(("suffix", "magic"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("PDF", b"%PDF")])
def test_plotting_again_replaces_the_picture_with_the_same_bytes_under_any_style(
    results, tmp_path, suffix, magic
):
    picture = tmp_path / f"line.{suffix}"
    select = {"cdp": 101} if suffix == "svg" else None
    plot(results("line"), picture, select=select)
    first = picture.read_bytes()
    with mpl.rc_context({"text.usetex": True, "font.size": 30, "savefig.bbox": "tight"}):
        before = dict(mpl.rcParams.copy())
        plot(results("line"), picture, select=select)
        assert dict(mpl.rcParams.copy()) == before
    assert first.startswith(magic)
    assert picture.read_bytes() == first
    assert list(tmp_path.iterdir()) == [picture]


def test_the_command_writes_a_picture_and_a_notebook_shows_one(results, tmp_path, monkeypatch):
    picture = tmp_path / "z.png"
    monkeypatch.setattr(
        "sys.argv", ["chirpflow", "plot", str(results("line")), str(picture), "--end", "500ms"]
    )
    with pytest.raises(SystemExit) as ended:
        main()
    assert not ended.value.code
    assert picture.read_bytes().startswith(b"\x89PNG")
    figure = plot(results("record"))
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None


def test_the_manuals_survey_runs_as_written(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/plots.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    exec(page.split("```python")[1].split("```")[0], names := {})
    assert image(names["figure"], "residual").std() == pytest.approx(0.05, rel=0.1)
    assert (tmp_path / "section.png").exists()


def test_faults_are_refused_and_cost_no_file(results, tmp_path):
    with pytest.raises(WorkflowError, match=r"must end in one of \.png, \.svg, \.pdf"):
        plot("absent.zarr", "line.jpg")
    photo = tmp_path / "photo.png"
    photo.write_bytes(b"mine")
    with pytest.raises(WorkflowError, match="--overwrite"):
        plot(results("line"), photo)
    for fault in ({"start": "soon"}, {"start": 0.5, "end": 0.1}, {"end": -1}, {"select": {"cdp": 1}}):
        with pytest.raises(InputError):
            plot(results("line"), photo, overwrite=True, **fault)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"mine"]


def test_without_the_signal_the_chirps_are_drawn_and_both_picture_and_log_say_so(tmp_path, caplog):
    write_line(tmp_path / "line.sgy")
    store = run(tmp_path / "line.sgy", tmp_path / "line.zarr")
    moved = shutil.move(tmp_path / "line.sgy", tmp_path / "moved.sgy")
    one, section, few = (plot(store, select={"cdp": cdp}) for cdp in (101, "101..112", "101,102"))
    np.testing.assert_allclose(line(one, "signal", "fit")[1], line_samples()[0], atol=0.01)
    np.testing.assert_allclose(image(section, "fit"), line_samples().T, atol=0.01)
    assert not panels(section)["signal"].images
    for figure in (one, section, few):
        assert "The signal is gone or has changed" in words(figure)
        assert "stored SNR" in words(figure)
    assert [(each.levelname, "--input" in each.message) for each in caplog.records] == [("WARNING", True)] * 3
    np.testing.assert_array_equal(image(plot(store, input=moved), "signal"), line_samples().T)


def unfinished(source, store, *steps):
    workflow = {
        "input": {"path": source},
        "steps": [*steps, {"fit": {"max_chirps": 2}}],
        "output": {"path": store},
        "execution": {"workers": 1, "partition_size": 2},
    }
    plan = load_plan(workflow)
    prepare(plan, runs_of(plan))
    execute(plan, runs_of(plan), task=(0, 2))
    return store


@pytest.mark.parametrize(
    ("name", "steps"), [("line.sgy", []), ("record.zarr", [WINDOW]), ("archive", []), ("archive", [WINDOW])]
)
def test_an_unfinished_run_is_drawn_as_far_as_it_goes(results, tmp_path, name, steps):
    store = unfinished(results("line").with_name(name), tmp_path / "part.zarr", *steps)
    figure = plot(store)
    assert "The run is unfinished." in words(figure)
    if name == "line.sgy":
        done = np.isfinite(image(figure, "fit")).all(axis=0)
        assert done.sum() == 6
        np.testing.assert_allclose(image(figure, "fit")[:, done], line_samples()[done].T, atol=0.01)
        assert "not computed" in words(plot(store, select={"trace": done.argmin()}))


@pytest.mark.parametrize("size", [1e160, 1e-170])
@pytest.mark.parametrize(("count", "panel"), [(1, "chirps"), (2, "frequency"), (12, "frequency")])
def test_amplitudes_whose_squares_no_float_holds_are_drawn_as_any_others(size, count, panel):
    samples = line_samples()[:count].astype(float)
    usual, extreme = plot(fitted(samples)), plot(fitted(size * samples))
    extreme.draw_without_rendering()
    np.testing.assert_allclose(image(extreme, panel), image(usual, panel), atol=0.02)
    assert extreme.texts[1].get_text() == usual.texts[1].get_text()  # the chirps and the SNR
    if count == 1:
        strengths = (panels(each)["chirps"].collections[1].get_array() for each in (extreme, usual))
        np.testing.assert_allclose(*strengths, atol=0.1)


@pytest.mark.parametrize("count", [1, 3, 30])
def test_text_from_a_file_stays_text(tmp_path, count):
    names = np.array([f"{number}{HOSTILE}" for number in range(count)], object)
    ds = signals(np.tile(line_samples()[0], (count, 1)), units=HOSTILE, dims=(HOSTILE,), **{HOSTILE: names})
    ds.signal.attrs["units"] = ds.time.attrs["long_name"] = HOSTILE
    figure = plot(chirpflow.fit(ds, max_chirps=1), tmp_path / "text.svg")
    assert ElementTree.parse(tmp_path / "text.svg").getroot().tag.endswith("svg")
    assert "$\\frac{$ \\x00\\n" in words(figure)


def test_a_password_in_a_label_is_not_drawn():
    url = "https://me:hunter2@example.org/a.mseed"
    ds = signals(line_samples()[:2], units=url, station=("trace", [url, "B"])).assign_attrs(title=url)
    result = chirpflow.fit(ds, max_chirps=1)
    assert "hunter" not in words(plot(result)) + words(plot(result, select={"trace": 0}))
