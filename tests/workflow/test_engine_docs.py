"""The pages on the format, the commands and clusters list what the code has."""

import re
from pathlib import Path

from chirpflow.cli import app
from chirpflow.kernels.result import Status
from chirpflow.variables import VARIABLES
from chirpflow.workflow.execution import Jobqueue


def rows(page, heading):
    """The cells of the table whose first column has this heading."""
    text = (Path(__file__).parents[2] / "docs" / page).read_text()
    table = re.search(rf"^\| {heading} \|.*\n.*\n((?:\|.*\n)+)", text, re.MULTILINE)[1]
    return [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in table.splitlines()]


def test_the_format_lists_every_variable_as_it_is_declared():
    listed = {name: rest for name, *rest in rows("format.md", "variable")}
    assert list(listed) == list(VARIABLES)
    for name, variable in VARIABLES.items():
        step, dims, dtype, units, _ = listed[name]
        assert (step, dims) == (variable.step or "", " ".join(variable.dims))
        if name not in ("signal", "time_origin", "record_time", "chirp_time"):
            assert (dtype, units) == (variable.dtype, variable.units)


def test_the_format_lists_every_status():
    listed = [(int(value), name) for value, name, _ in rows("format.md", "value")]
    assert listed == [(status.value, status.name.lower()) for status in Status]


def test_every_command_and_jobqueue_key_is_listed():
    commands = {command.name or command.callback.__name__ for command in app.registered_commands}
    assert {row[0].split()[1] for row in rows("running.md", "command")} == commands
    assert [row[0] for row in rows("clusters.md", "key of `jobqueue`")] == list(Jobqueue.model_fields)
