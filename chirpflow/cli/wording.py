"""Errors in the words of the command that was typed."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from chirpflow.errors import ChirpflowError

_INPUT_KEY = re.compile(r"`(variable|dim|sample_interval|start|end|samples)(?:: (\w+))?`")


@contextmanager
def as_flags(output: str) -> Iterator[None]:
    """For `fit` and `ingest`, whose user has written flags and no workflow."""
    try:
        yield
    except ChirpflowError as error:
        message = re.sub(r"^workflow: (input: )?", "", str(error)).replace("output.keep:", "--keep:")
        message = message.replace("the input's `dim", "`dim")
        message = _INPUT_KEY.sub(lambda key: f"--{key[1].replace('_', '-')} {key[2] or ''}".strip(), message)
        if _is_other(output, (".zarr", ".nc")):
            message += "\nThe last argument is the result to make: a .zarr store, or for `fit` a .nc file."
        raise type(error)(message) from None


def not_a_workflow(name: str) -> str:
    """A line to add to the error of a workflow that may be a recording or a result."""
    if _is_other(name, (".yaml", ".yml", ".json")):
        return "\nThis command takes a YAML workflow. For a recording, use `chirpflow fit INPUT OUTPUT`."
    return ""


def _is_other(name: str, endings: tuple[str, ...]) -> bool:
    """Whether it exists, and has an ending that is none of these."""
    return Path(name).suffix.lower() not in ("", *endings) and os.path.exists(name)  # noqa: PTH110 (never raises)
