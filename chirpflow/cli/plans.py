"""From a command's workflow file or flags to a plan, with errors in the words that its user typed."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from chirpflow.cli.flags import INPUT
from chirpflow.errors import ChirpflowError, InputError, WorkflowError

_STEP_FLAGS = {
    "fit": (
        *("method", "max_chirps", "effort", "false_alarm", "max_duration", "shared"),
        *("levels", "tolerance", "target_snr"),
    ),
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
_INPUT_FLAGS = [flag for flag in INPUT if flag != "select"]  # whose labels go into the workflow itself
# The key of a workflow that each of the other flags of `fit`, `events` and `ingest` sets.
_KEYS = {
    "detrend": "detrend.degree",
    "window": "window.length",
    "overlap": "window.overlap",
    **{flag: f"input.{flag}" for flag in _INPUT_FLAGS},
    "workers": "execution.workers",
}
_DURATIONS = ("sample_interval", "window", "overlap", "max_duration")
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


def as_labels(items: Sequence[str] | None) -> dict[str, str]:
    """What --select names."""
    labels: dict[str, str] = {}
    for item in items or ():
        name, equals, value = item.partition("=")
        if not equals:
            raise WorkflowError(f"--select {item}: write LABEL=VALUE, such as --select trace=0.")
        if name in labels:
            raise WorkflowError(f"--select names {name} twice. Write {name}={labels[name]},{value} for both.")
        labels[name] = value
    return labels


def run_flags(flags: dict[str, Any], *steps: str) -> None:
    if flags["overlap"] is not None and flags["window"] is None:
        raise WorkflowError("--overlap goes with --window, which gives the windows' length.")
    first = [step for step in ("detrend", "window") if flags[step] is not None]
    flags = flags | {"target_snr": "null" if flags["target_snr"] in _NONE else flags["target_snr"]}
    with plan_of_flags(flags, [*first, *steps]) as (plan, opened):
        run_plan(plan, flags["dry_run"], flags["overwrite"], opened=opened)


@contextmanager
def plan_of_flags(flags: Mapping[str, Any], steps: list[str]) -> Iterator[tuple[Any, Any]]:
    """The plan, in which the flags are applied as --set is, and its open input.

    Errors in the block name the flags, as their user wrote no workflow.
    """
    output = {"path": flags["output"], "keep": flags.get("keep") or []}
    workflow: dict[str, Any] = {"input": {"path": flags["inputs"]}, "steps": steps, "output": output}
    workflow["input"]["select"] = as_labels(flags["select"]) or None
    keys = {flag: f"{step}.{flag}" for step in steps for flag in _STEP_FLAGS.get(step, ())} | _KEYS
    given = {flag: key for flag, key in keys.items() if flags.get(flag) is not None}
    overrides = [f"{key}={_without_unit(flag, flags[flag])}" for flag, key in given.items()]
    try:
        plan = plan_of(workflow, flags["config"], [*overrides, *(flags["overrides"] or ())])
        yield plan, _opened(plan, {flag: flags[flag] for flag in given if flag in _DURATIONS})
    except ChirpflowError as error:
        message = re.sub(r"^workflow: (input: )?", "", str(error)).replace("output.keep:", "--keep:")
        for flag, key in given.items():
            message = message.replace(f"--set {key}:", f"{_spelt(flag)}:")
        message = message.replace("the input's `dim", "`dim").replace("`iq: true`", "`iq`")
        message = message.replace("`strict: false`", "--no-strict")
        message = _INPUT_KEY.sub(lambda key: f"{_spelt(key[1])} {key[2] or ''}".strip(), message)
        if _is_other(output["path"], (".zarr", ".nc")):
            message += "\nThe last argument is the result to make: a .zarr store, or for a fit a .nc file."
        raise type(error)(message) from None


def _without_unit(flag: str, value: Any) -> Any:
    from chirpflow.core.clock import SECONDS
    from chirpflow.core.quantities import HERTZ, has_unit, in_unit

    units = SECONDS if flag in _DURATIONS else HERTZ if flag == "carrier_frequency" else None
    if not (units and has_unit(value)):
        return value
    try:
        return f"{in_unit(flag, value, units):.15g}"  # so that 0.4ns is 4e-10 to the last bit
    except InputError as error:
        raise WorkflowError(str(error).replace(f"`{flag}`", _spelt(flag))) from None


def _opened(plan: Any, durations: Mapping[str, Any]) -> Any:
    """The input. A duration with a unit has become seconds, which only an axis of time has."""
    from chirpflow.core.clock import Clock
    from chirpflow.core.quantities import has_unit
    from chirpflow.core.traces import is_ragged
    from chirpflow.engine.source import open_input

    opened = open_input(plan)
    unit = "s" if is_ragged(opened) else Clock.of(opened.variables["time"]).unit
    for flag, value in durations.items():
        if unit != "s" and has_unit(value):
            raise WorkflowError(
                f"{_spelt(flag)} {value}: the input's axis is not in time (its unit is {unit!r}). "
                "Give a plain number in that unit."
            )
    return opened


def _spelt(flag: str) -> str:
    return f"--{flag.replace('_', '-')}"


def run_plan(
    plan: Any, dry_run: bool, overwrite: bool, task: tuple[int, int] | None = None, opened: Any = None
) -> None:
    from chirpflow.engine import estimate
    from chirpflow.engine import run as engine

    runs = engine.runs_of(plan, dry=dry_run, opened=opened)
    if dry_run:
        print("\n\n".join(estimate.dry_run(each, overwrite) for each in runs))
    else:
        print(engine.execute(plan, runs, overwrite=overwrite, task=task))


def _is_other(name: str, endings: tuple[str, ...]) -> bool:
    """Whether it exists, and has an ending that is none of these."""
    return Path(name).suffix.lower() not in ("", *endings) and os.path.exists(name)  # noqa: PTH110 (never raises)
