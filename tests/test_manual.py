"""The manual, held against the code."""

import re
import shlex
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import segyio

import chirpflow
from chirpflow.readers.examples import EXAMPLES
from chirpflow.readers.table import FORMATS, Format
from chirpflow.steps.declaration import Stage, Step
from chirpflow.steps.table import STEPS
from chirpflow.workflow import steplist, yamlfile
from chirpflow.workflow.execution import Execution
from chirpflow.workflow.plan import load_plan
from chirpflow.workflow.sections import Input, Output

ROOT = Path(__file__).parents[1]
README, WORKFLOW, INPUTS = (
    (ROOT / name).read_text(encoding="utf-8") for name in ("README.md", "docs/workflow.md", "docs/inputs.md")
)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODELS = {"input": Input, "output": Output, "execution": Execution} | {n: s.options for n, s in STEPS.items()}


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


@pytest.mark.parametrize("name", MODELS)
def test_the_reference_lists_every_key_with_its_default(name):
    expected = {
        key: "required" if field.is_required() else None if key == "jobqueue" else field.default
        for key, field in MODELS[name].model_fields.items()
        if not (name in STEPS and key in steplist.STANDARD_NAMES)
    }
    assert {key: parsed(cell) for key, cell in rows(section(WORKFLOW, name)).items()} == expected


def test_the_manual_lists_every_step_example_format_and_limit():
    assert list(rows(section(WORKFLOW, "steps"))) == list(STEPS)
    assert list(rows(section(INPUTS, "Examples"))) == ["example", *EXAMPLES]
    assert all(section(INPUTS, name) for name in FORMATS)
    assert f"{yamlfile.MAX_BYTES // 1024} KiB, {yamlfile.MAX_DEPTH} levels of nesting" in WORKFLOW
    assert f"{yamlfile.MAX_VALUES:,} values" in WORKFLOW
    assert f"up to {steplist.MAX_COMBINATIONS:,}" in WORKFLOW


def test_every_yaml_example_and_override_is_accepted_and_has_an_effect():
    whole, *parts = map(parsed, blocks(WORKFLOW, "yaml") + blocks(INPUTS, "yaml"))
    overrides = [shlex.split(row)[1] for row in rows(WORKFLOW) if row.startswith("--set")]
    assert parts
    assert overrides
    assert all(load_plan(whole | part) != load_plan(whole) for part in parts)
    assert all(load_plan(whole, overrides=[override]) != load_plan(whole) for override in overrides)


def test_the_readmes_workflow_and_python_run_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    t = np.arange(200) - np.arange(80, 92)[:, None]
    segyio.tools.from_array("line.sgy", (np.exp(-(t**2) / 200) * np.cos(t)).astype("f4"))
    Path("line.yaml").write_text(blocks(README, "yaml")[0])
    assert chirpflow.run("line.yaml", progress=False).fit_snr.values.min() > 40
    names = {}
    exec(blocks(README, "python")[0], names)
    np.testing.assert_allclose(names["fitted"], names["signals"].signal[:10], atol=0.01)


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
    assert {page.name for page in PAGES[1:]} == set(
        re.findall(r"^\| \[.*\]\(docs/(.*)\)", README, re.MULTILINE)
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
