"""The manual, held against the code."""

import io
import re
import shlex
import subprocess
import sys
import types
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pytest
import segyio

import chirpflow
from chirpflow.cli import app
from chirpflow.config import steplist, yamlfile
from chirpflow.config.plan import load_plan
from chirpflow.core.step import Stage, Step
from chirpflow.io.examples import EXAMPLES
from chirpflow.io.formats import FORMATS, Format
from chirpflow.steps import STEPS
from tests.results.made import write_line

ROOT = Path(__file__).parents[1]
README, WORKFLOW, INPUTS, FILES = (
    (ROOT / name).read_text(encoding="utf-8")
    for name in ("README.md", "docs/workflow.md", "docs/inputs.md", "docs/files.md")
)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NUMBER = r"\d+(?:\.\d+)?"


def section(page, heading):
    return re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^#|\Z)", page, re.MULTILINE | re.DOTALL)[1]


def rows(text):
    """The first two cells of each table row that starts with code."""
    return {
        key: cell.strip(" `") for key, cell in re.findall(r"^\| `([^`]+)` \|([^|]*)\|", text, re.MULTILINE)
    }


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page, re.MULTILINE | re.DOTALL)


def parsed(text):
    return yamlfile.parse_yaml(text, "the manual")[0]


def test_the_manual_lists_every_example_format_and_limit():
    assert list(rows(section(INPUTS, "Examples"))) == ["example", *EXAMPLES]
    headings = {"MAT": "MATLAB", "raw": "Raw samples"}
    assert all(section(FILES, headings.get(name, name)) for name in FORMATS)
    assert f"{yamlfile.MAX_BYTES // 1024} KiB, {yamlfile.MAX_DEPTH} levels of nesting" in WORKFLOW
    assert f"{yamlfile.MAX_VALUES:,} values" in WORKFLOW
    assert f"up to {steplist.MAX_COMBINATIONS:,}" in WORKFLOW


def test_every_yaml_example_and_override_is_accepted_and_has_an_effect():
    whole, *parts = map(parsed, blocks(WORKFLOW + INPUTS + FILES, "yaml"))
    overrides = [shlex.split(row)[1] for row in rows(WORKFLOW) if row.startswith("--set")]
    assert parts
    assert overrides
    assert all(load_plan(whole | part) != load_plan(whole) for part in parts)
    assert all(load_plan(whole, overrides=[override]) != load_plan(whole) for override in overrides)


def follow(page):
    """Do what a page says, in its order. Printed numbers may be 10% off, and `...` stands for anything."""
    names = {}
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(text, names)
        if language == "yaml":
            named = re.match(r"# (\w+\.yaml)\n", text)
            with Path(named[1] if named else "line.yaml").open("a") as file:
                file.write(text)
        text = re.sub(r"^chirpflow", "$ chirpflow", text, flags=re.MULTILINE) if language == "sh" else text
        for line, shown in re.findall(r"^\$ ((?:chirpflow|sbatch) .*)\n((?:[^$].*\n)*)", text, re.MULTILINE):
            command, _, file = line.partition(" > ")
            program, *arguments = shlex.split(command)
            with redirect_stdout(io.StringIO()) as out:
                if program == "chirpflow":
                    app(arguments, standalone_mode=False)
                else:
                    subprocess.run([program, *arguments], check=True)
            printed = out.getvalue()
            if file:
                Path(file).write_text(printed)
            elif shown:
                pattern = re.sub(NUMBER, lambda _: "#", shown)
                pattern = re.escape(pattern).replace(r"\#", f"({NUMBER})").replace(r"\.\.\.", ".*?")
                assert (
                    found := re.fullmatch(pattern, printed.replace(str(Path.cwd()), "/data"), re.DOTALL)
                ), printed
                stated = [float(number) for number in re.findall(NUMBER, shown)]
                assert [float(number) for number in found.groups()] == pytest.approx(stated, rel=0.1)
    return names


@pytest.mark.usefixtures("in_tmp")
def test_the_readmes_workflow_commands_and_python_run_as_written():
    t = np.arange(200) - np.arange(80, 92)[:, None]
    samples = (np.exp(-(t**2) / 200) * np.cos(t)).astype("f4")
    segyio.tools.from_array("line.sgy", samples)
    names = follow(README)
    np.testing.assert_allclose(names["fitted"], samples[:10], atol=0.01)
    np.testing.assert_allclose(chirpflow.open_signals("denoised.sgy").signal, samples, atol=0.01)
    assert all(Path(name).stat().st_size for name in ("line.png", "line.html", "chirps.csv", "first.png"))


@pytest.mark.usefixtures("in_tmp")
def test_the_tutorial_goes_as_it_is_told():
    names = follow((ROOT / "docs/tutorial.md").read_text("utf-8"))
    assert names["strongest"].chirp_frequency > 1


@pytest.mark.usefixtures("in_tmp")
@pytest.mark.parametrize(
    ("page", "made"),
    [
        ("tables.md", ["chirps.parquet", "strong.csv", "low.csv"]),
        ("report.md", ["line.html"]),
        ("running.md", ["again.zarr", "line.zarr"]),
    ],
)
def test_the_examples_on_a_line_run(page, made):
    write_line("line.sgy")
    app(["fit", "line.sgy", "line.chirps.zarr", "--max-chirps", "4"], standalone_mode=False)
    # What running.md shows as printed is of a larger line, in the middle of its run.
    follow((ROOT / "docs" / page).read_text("utf-8").replace("$ ", ""))
    assert all(Path(name).exists() for name in made)


def test_the_example_of_events_removes_the_ground_roll():
    names = {}
    exec(blocks((ROOT / "docs/events.md").read_text("utf-8"), "python")[0], names)
    assert ((names["flat"] - names["reflector"]) ** 2).sum() < 0.05 * (names["reflector"] ** 2).sum()


def test_a_step_and_a_format_are_added_as_contributors_are_told(tmp_path, monkeypatch):
    module = types.ModuleType("added")
    monkeypatch.setitem(sys.modules, "added", module)
    for code in blocks((ROOT / "docs/contributing.md").read_text("utf-8"), "python"):
        exec(code, vars(module))
    monkeypatch.setitem(STEPS, "clip", Step(module.clip, Stage.CONDITION))
    monkeypatch.setitem(FORMATS, "toy", Format(module.is_toy, module.read_toy))
    samples = np.sin(np.arange(100, dtype="<f4"))
    (tmp_path / "a.toy").write_bytes(module.HEADER.pack(b"TOY1", 0.25) + samples.tobytes())
    workflow = {
        "input": {"path": str(tmp_path / "a.toy"), "start": 5},
        "steps": [{"clip": {"level": 0.5}}],
        "output": {"path": str(tmp_path / "a.zarr"), "keep": ["signal"]},
    }
    result = chirpflow.run(workflow, progress=False)
    np.testing.assert_array_equal(result.signal, samples[20:].clip(-0.5, 0.5))
    np.testing.assert_array_equal(result.time, np.arange(20, 100) / 4)


def test_the_readme_lists_every_page():
    assert {page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:]} == set(
        re.findall(r"\]\(docs/([^)#]*\.md)", README)
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]
