"""The reference, held against the code."""

import doctest
import inspect
import re

import pytest
import typer

import chirpflow
from chirpflow.cli import app
from chirpflow.config.sections import workflow_schema
from chirpflow.core.step import descriptions
from chirpflow.core.variables import REMARKS, VARIABLES
from chirpflow.steps import STEPS
from tests.reference import ROOT, generated

FUNCTIONS = [name for name in chirpflow.__all__ if name.islower()]


def test_the_generated_files_are_current():
    for path, text in generated().items():
        assert (ROOT / path).read_text("utf-8") == text, "run: python -m tests.reference"


def test_the_api_page_lists_every_public_name():
    listed = re.findall(
        r"^::: chirpflow\.(\w+)", (ROOT / "docs/reference/python.md").read_text("utf-8"), re.M
    )
    assert sorted(listed) == sorted(chirpflow.__all__)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_explains_each_parameter_and_has_an_example(name):
    function = getattr(chirpflow, name)
    text = inspect.getdoc(function)
    assert list(descriptions(function)) == list(inspect.signature(function).parameters)
    assert "\nReturns\n-------\n" in text
    examples = doctest.DocTestParser().get_examples(text.partition("\nExamples\n--------\n")[2])
    assert any(f"chirpflow.{name}(" in example.source for example in examples)
    assert any(example.want for example in examples)
    assert all((ROOT / page).exists() for page in re.findall(r"docs/\w+\.md", text))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_site_can_tell_each_default(name):
    """It takes the first of a set of choices, and for several names on one line the default of the first."""
    function = getattr(chirpflow, name)
    parameters = inspect.signature(function).parameters
    for names, first in re.findall(r'^(\w[\w, ]*) : (?:\{"(\w+))?', inspect.getdoc(function), re.MULTILINE):
        defaults = [parameters[each].default for each in names.split(", ")]
        assert defaults == [first or defaults[0]] * len(defaults)


def test_help_shows_a_signature_without_annotations():
    assert str(inspect.signature(chirpflow.taper)) == "(ds, *, fraction=0.05, variable='signal', dim='time')"
    assert not [name for name in FUNCTIONS if ":" in str(inspect.signature(getattr(chirpflow, name)))]


def test_the_schema_has_an_options_description_from_the_docstring_in_the_words_of_yaml():
    models = workflow_schema()["$defs"]
    said = "Stop when the trace has this much more energy than the residual, in dB. `null` sets no target."
    assert models["fit"]["properties"]["target_snr"]["description"] == said
    assert models["Sweep"]["properties"]["fit.target_snr"]["description"] == said


@pytest.mark.parametrize("step", ["fit", "events"])
def test_a_flags_help_states_the_default_of_its_option(step):
    helps = {flag.name: flag.help for flag in typer.main.get_command(app).commands[step].params}
    for name, field in STEPS[step].options.model_fields.items():
        if field.default is not None and name not in ("variable", "dim"):
            default = field.default if isinstance(field.default, str) else f"{field.default:g}"
            assert f"By default {default}." in helps[name]


def test_each_remark_is_on_a_variable():
    assert set(REMARKS) <= set(VARIABLES)
