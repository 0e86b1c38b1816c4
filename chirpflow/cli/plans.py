"""From a command's workflow file or flags to a plan, with errors in the words that its user typed."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from chirpflow.errors import ChirpflowError, WorkflowError

_STEP_FLAGS = {
    "fit": ("method", "max_chirps", "effort", "false_alarm", "levels", "tolerance", "target_snr"),
    "events": (
        "along",
        "per_trace",
        "repeats",
        "target_snr",
        "false_alarm",
        "max_duration",
        "gather",
        "spacing",
        "azimuths",
    ),
}
_INPUT_FLAGS: tuple[str, ...] = ("variable", "dim", "sample_interval", "start", "end", "samples")
_INPUT_FLAGS += ("iq", "sample_type", "carrier_frequency")
# The key of a workflow that each of the other flags of `fit`, `events` and `ingest` sets.
_KEYS = {
    "detrend": "detrend.degree",
    "window": "window.length",
    "overlap": "window.overlap",
    **{flag: f"input.{flag}" for flag in _INPUT_FLAGS},
    "workers": "execution.workers",
}
_NONE = ("none", "None")
_INPUT_KEY = re.compile(rf"`({'|'.join(_INPUT_FLAGS)})(?:: (\w+))?`")


def plan_of(workflow: Any, config: str | None, overrides: Sequence[str] | None) -> Any:
    from chirpflow.config.plan import load_plan

    try:
        return load_plan(workflow, config=config, overrides=overrides or ())
    except WorkflowError as error:
        if isinstance(workflow, str) and _is_other(workflow, (".yaml", ".yml", ".json")):
            hint = "This command takes a YAML workflow. For a recording, use `chirpflow fit INPUT OUTPUT`."
            raise WorkflowError(f"{error}\n{hint}") from None
        raise


def as_list(text: str | None) -> str | None:
    """A flag that may name several labels, or none, as --set takes it."""
    return "[]" if text in _NONE else f"[{text}]" if text and "," in text and text[0] != "[" else text


def run_flags(flags: dict[str, Any], *steps: str) -> None:
    if flags["overlap"] is not None and flags["window"] is None:
        raise WorkflowError("--overlap goes with --window, which gives the windows' length.")
    first = [step for step in ("detrend", "window") if flags[step] is not None]
    flags = flags | {"target_snr": "null" if flags["target_snr"] in _NONE else flags["target_snr"]}
    with plan_of_flags(flags, [*first, *steps]) as plan:
        run_plan(plan, flags["dry_run"], flags["overwrite"])


@contextmanager
def plan_of_flags(flags: Mapping[str, Any], steps: list[str]) -> Iterator[Any]:
    """The flags are applied as --set is. Errors in the block name them, as their user wrote no workflow."""
    output = {"path": flags["output"], "keep": flags.get("keep") or []}
    workflow = {"input": {"path": flags["inputs"]}, "steps": steps, "output": output}
    keys = {flag: f"{step}.{flag}" for step in steps for flag in _STEP_FLAGS.get(step, ())} | _KEYS
    given = {flag: key for flag, key in keys.items() if flags.get(flag) is not None}
    overrides = [f"{key}={flags[flag]}" for flag, key in given.items()]
    try:
        yield plan_of(workflow, flags["config"], [*overrides, *(flags["overrides"] or ())])
    except ChirpflowError as error:
        message = re.sub(r"^workflow: (input: )?", "", str(error)).replace("output.keep:", "--keep:")
        for flag, key in given.items():
            message = message.replace(f"--set {key}:", f"--{flag.replace('_', '-')}:")
        message = message.replace("the input's `dim", "`dim").replace("`iq: true`", "`iq`")
        message = _INPUT_KEY.sub(lambda key: f"--{key[1].replace('_', '-')} {key[2] or ''}".strip(), message)
        if _is_other(output["path"], (".zarr", ".nc")):
            message += "\nThe last argument is the result to make: a .zarr store, or for a fit a .nc file."
        raise type(error)(message) from None


def run_plan(plan: Any, dry_run: bool, overwrite: bool, task: tuple[int, int] | None = None) -> None:
    from chirpflow.engine import estimate
    from chirpflow.engine import run as engine

    runs = engine.runs_of(plan, dry=dry_run)
    if dry_run:
        print("\n\n".join(estimate.dry_run(each, overwrite) for each in runs))
    else:
        print(engine.execute(plan, runs, overwrite=overwrite, task=task))


def _is_other(name: str, endings: tuple[str, ...]) -> bool:
    """Whether it exists, and has an ending that is none of these."""
    return Path(name).suffix.lower() not in ("", *endings) and os.path.exists(name)  # noqa: PTH110 (never raises)
