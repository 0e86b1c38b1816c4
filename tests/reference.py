"""Writes the reference pages and the JSON Schema from the code: `python -m tests.reference`."""
# ruff: noqa: E501 (the lines of Markdown)

import inspect
import json
import re
from pathlib import Path

import typer

from chirpflow.cli import app
from chirpflow.config.sections import STANDARD_NAMES, workflow_schema
from chirpflow.core.variables import REMARKS, VARIABLES
from chirpflow.steps import STEPS

ROOT = Path(__file__).parents[1]
SECTIONS = {
    "input": "InputSection",
    "output": "OutputSection",
    "execution": "Execution",
    "jobqueue": "Jobqueue",
}

COMMANDS = """# Commands

`chirpflow COMMAND --help` prints the same as this page. A TIME may have a unit, as in `40ms` or `2min`, and so may a
frequency, as in `200MHz`. The flags of `fit`, `events` and `ingest` set the [workflow keys](keys.md) of the same names,
where they are explained in full."""
KEYS = """# Workflow keys

These are all the keys of a workflow, with their defaults. [Workflow](../workflow.md) shows how to write one, and how to
`sweep` over the options of its steps."""
ORDER = """A step is a name, or a name with options. It calls the [Python function](python.md) of that name. Any step can be
left out. Those down to `window` come first, in any order, and all of those but `window` may be repeated. `spectrum` and
`extrema` follow, then one of `fit` and `events`, and then the steps that need it.

Every step but `bands` also takes `variable` and `dim`. A workflow has one signal, so these mean the same as under `input`.
Two that disagree are refused."""
MADE = """# Variables

These are all the variables that the steps make. [Format](../format.md) says how they are stored, and
[Method](../method.md) has the formula that turns the six parameters of a chirp into a waveform.

A variable has the dims of the input's traces (none, one or several), and then its own dims. The exceptions lie along one
dim: the coordinates `omega`, `window`, `record_time` and `frequency`, and those that place the tiles of events. Unused
slots hold NaN, or NaT for dates.

A unit is a product of powers, so `Hz time-1` is Hz per second on an axis of time. Three words stand for the input's units:

| word | unit |
|---|---|
| signal | That of the samples. |
| time | Seconds, if the axis has dates, timedeltas or a known unit of time. Otherwise the axis's own unit, with cycles per unit in place of Hz. |
| distance | Metres, or traces where their positions are not known. |"""
_AS_THE_AXIS = ("time_origin", "record_time", "chirp_time", "event_time")
_TYPES = {"string": "text", "boolean": "true or false", "object": "mapping"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def generated():
    """The text of each file, by its path."""
    schema = workflow_schema()
    mark = (
        "<!-- Generated from the code by `python -m tests.reference`. Change the code, and not this page. -->"
    )
    pages = {"commands": _commands(), "keys": _keys(schema["$defs"]), "variables": _variables()}
    return {"configs/workflow.schema.json": json.dumps(schema, indent=2) + "\n"} | {
        f"docs/reference/{name}.md": re.sub(r"docs/(\w+\.md)", _link, "\n\n".join([mark, *parts])) + "\n"
        for name, parts in pages.items()
    }


def _link(page):
    """A docstring names a page by its path, which becomes a link with the page's title."""
    return f"[{Path(page[1]).stem.capitalize()}](../{page[1]})"


def _table(headings, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [headings, ["---"] * len(headings), *rows])


def _summary(text):
    return text.partition("\n")[0]


def _commands():
    group = typer.main.get_command(app)
    yield COMMANDS
    listed = ((f"[`{name}`](#{name})", _summary(command.help)) for name, command in group.commands.items())
    yield _table(["command", "what it does"], listed)
    yield group.help.partition("\n\n")[2] + " `chirpflow --version` shows the version."
    for name, command in group.commands.items():
        arguments = [_spelt(each) for each in command.params if each.param_type_name == "argument"]
        flags = ["[FLAGS]"] * (len(arguments) < len(command.params))
        yield f"## {name}\n\n```text\n{' '.join(['chirpflow', name, *arguments, *flags])}\n```\n\n{command.help}"
        if command.params:
            yield _table(
                ["argument or flag", "meaning"], ((f"`{_spelt(p)}`", p.help) for p in command.params)
            )


def _spelt(parameter):
    if parameter.param_type_name == "argument":
        return parameter.metavar + "..." * (parameter.nargs < 0)
    return f"{', '.join(parameter.opts + parameter.secondary_opts)} {parameter.metavar or ''}".strip()


def _keys(models):
    yield KEYS
    for section, model in SECTIONS.items():
        yield from (
            f"## {section}",
            models[model]["description"],
            _options(models[model]["properties"], models[model]),
        )
        if section == "input":
            yield from _steps(models)


def _steps(models):
    yield f"## steps\n\n{ORDER}"
    needs = {name: " or ".join(f"`{other}`" for other in step.needs) for name, step in STEPS.items()}
    rows = ((f"[`{name}`](#{name})", models[name]["description"], needs[name]) for name in STEPS)
    yield _table(["step", "what it does", "needs before it"], rows)
    for name, step in STEPS.items():
        yield f"### {name}\n\n" + inspect.getdoc(step.function).partition("\n\nParameters\n")[0]
        own = [key for key in models[name]["properties"] if key not in STANDARD_NAMES]
        yield _options(own, models[name]) if own else "It has no options of its own."


def _options(keys, model):
    rows = []
    for key in keys:
        field = model["properties"][key]
        default = json.dumps({} if "$ref" in field else field.get("default")).strip('"')
        default = "required" if key in model.get("required", ()) else f"`{default}`"
        rows.append([f"`{key}`", default, _values(field), field["description"]])
    return _table(["key", "default", "values", "meaning"], rows)


def _values(field):
    """A JSON Schema's type in words."""
    if "anyOf" in field:
        return ", or ".join(_values(each) for each in field["anyOf"] if each.get("type") != "null")
    if "enum" in field:
        return ", ".join(f"`{value}`" for value in field["enum"])
    if (kind := field.get("type", "object")) == "array":
        items = {"string": "text", "number": "numbers"}[field["items"]["type"]]
        return f"list of {field['maxItems']} {items}" if "maxItems" in field else f"list of {items}"
    bounds = [f"{word} {field[key]:,}" for key, word in _BOUNDS.items() if key in field]
    return " ".join([_TYPES.get(kind, kind), " and ".join(bounds)]).strip()


def _variables():
    yield MADE
    for step in (None, *STEPS):
        if rows := [_variable(each) for each in VARIABLES.values() if each.step == step]:
            yield f"## {step or 'The input'}"
            yield _table(["variable", "own dims", "type", "unit", "meaning"], rows)


def _variable(declared):
    name, dims = declared.name, ", ".join(f"`{dim}`" for dim in declared.dims)
    dtype = "as fitted" if name == "signal" else declared.dtype.replace("object", "text")
    dtype, unit = ("the axis's", "the axis's") if name in _AS_THE_AXIS else (dtype, declared.units)
    meaning = re.sub(r"chirp_\w+", r"`\g<0>`", declared.meaning[0].upper() + declared.meaning[1:])
    return [f"`{name}`", dims, dtype, unit, f"{meaning}. {REMARKS.get(name, '')}".strip()]


if __name__ == "__main__":
    for path, text in generated().items():
        (ROOT / path).write_text(text, "utf-8")
