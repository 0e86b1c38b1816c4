"""Programs rely on these names. A line may be added to public_names.txt, and none may go or change."""

import inspect
import re
from pathlib import Path

import typer

import chirpflow
from chirpflow.cli import app
from chirpflow.config.overrides import SECTIONS
from chirpflow.config.sections import Execution, InputSection, Jobqueue, OutputSection
from chirpflow.core.variables import VARIABLES
from chirpflow.io.examples import EXAMPLES

HERE = Path(__file__).parent


def public_names():
    for name in chirpflow.__all__:
        found = getattr(chirpflow, name)
        if isinstance(found, type):
            yield f"error {name}: {' '.join(base.__name__ for base in found.__bases__)}"
            continue
        for place, argument in enumerate(inspect.signature(found).parameters.values()):
            position = "" if argument.kind is argument.KEYWORD_ONLY else f" at {place}"
            default = "" if argument.default is argument.empty else f" = {argument.default!r}"
            yield f"function {name}: {argument.name}{position}{default}"
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name}"
        yield from (f"command {name}: {flag}" for p in command.params for flag in p.opts if flag[0] == "-")
    yield from (f"yaml {section}" for section in SECTIONS)
    sections = {
        "input": InputSection,
        "output": OutputSection,
        "execution": Execution,
        "execution.jobqueue": Jobqueue,
    }
    yield from (f"yaml {name}.{key}" for name, model in sections.items() for key in model.model_fields)
    yield from (f"example {name}" for name in EXAMPLES)
    yield from (f"variable {name}" for name in VARIABLES)


def test_the_public_names_are_those_that_are_promised():
    promised, offered = set((HERE / "public_names.txt").read_text().splitlines()), set(public_names())
    assert not promised - offered, "these are promised"
    assert not offered - promised, "add these to public_names.txt, if they are to stay for ever"


def test_editors_are_shown_every_name():
    shown = re.findall(r"import (\w+) as \1", Path(chirpflow.__file__).read_text())
    assert sorted(shown) == sorted(chirpflow.__all__)
