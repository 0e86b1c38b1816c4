"""What helps to write a workflow: its JSON Schema, for editors, and a first file to start from."""

from typing import Any

from pydantic import BaseModel

from chirpflow.config.sections import Execution, InputSection, OutputSection
from chirpflow.steps import STEPS

_STARTER = """\
# Run this with `chirpflow run FILE`, and see the result with `chirpflow plot FILE fit.png`.
# Paths count from this file's folder.
input:
  example: earthquake     # for your own recordings, write `path: line.sgy` or the like instead

steps:
  - detrend: {degree: 1}  # remove the offset and the drift
  - fit:
      method: refined     # or the paper's pointwise or l2
      max_chirps: 32      # for each trace
      target_snr: 60      # stop early at this many dB
  - attributes            # each chirp's time, frequency, rate and duration

output:
  path: earthquake.chirps.zarr  # or .nc
  keep: [signal]                # store the detrended samples too
"""


def starter_workflow() -> str:
    """A commented workflow that runs as it is."""
    return _STARTER


def workflow_schema() -> dict[str, Any]:
    """The JSON Schema of a workflow. It cannot express the order of steps, which `load_plan` checks too."""
    steps = {name: _schema(step.options) for name, step in STEPS.items()}
    swept = {
        f"{name}.{option}": {
            "type": "array",
            "minItems": 1,
            "uniqueItems": True,
            "items": {"$ref": f"#/$defs/{name}/properties/{option}"},
        }
        for name, step in steps.items()
        for option in step["properties"]
        if option not in ("variable", "dim")
    }
    with_options = {
        "type": "object",
        "properties": {name: {"anyOf": [{"$ref": f"#/$defs/{name}"}, {"type": "null"}]} for name in steps},
        "additionalProperties": False,
        "minProperties": 1,
        "maxProperties": 1,
    }
    one_source = [
        {"required": [k], "properties": {k: {"not": {"type": "null"}}}} for k in ("path", "example")
    ]
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "chirpflow workflow",
        "type": "object",
        "required": ["input", "steps", "output"],
        "additionalProperties": False,
        "properties": {
            "input": {**_schema(InputSection), "oneOf": one_source},
            "steps": {
                "description": "The steps, in order: each a name, or a name with its options.",
                "type": "array",
                "minItems": 1,
                "items": {"anyOf": [{"enum": list(steps)}, with_options]},
            },
            "output": _schema(OutputSection),
            "execution": {**_schema(Execution), "type": ["object", "null"]},
            "sweep": {
                "description": "Values to try for step options. Each combination is run.",
                "type": ["object", "null"],
                "properties": swept,
                "patternProperties": {r"^steps\.\w+\.\w+$": {"type": "array", "minItems": 1}},
                "additionalProperties": False,
            },
        },
        "$defs": steps,
    }


def _schema(model: type[BaseModel]) -> dict[str, Any]:
    """The model's schema, with nested models in place and without pydantic's made-up titles."""
    schema = model.model_json_schema()
    nested = schema.pop("$defs", {})

    def tidy(node: Any) -> Any:
        if isinstance(node, list):
            return [tidy(item) for item in node]
        if not isinstance(node, dict):
            return node
        node = {**nested.get(node.get("$ref", "").rpartition("/")[2], {}), **node}
        return {k: tidy(v) for k, v in node.items() if not (k in ("$ref", "title") and isinstance(v, str))}

    return dict(tidy(schema))
