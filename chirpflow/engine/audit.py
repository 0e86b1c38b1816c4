"""Questions put to a result: how far is it, is it intact, and how was it made?"""

import copy
import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

import chirpflow
from chirpflow.config.plan import Plan, load_plan
from chirpflow.config.yamlfile import dump_yaml
from chirpflow.core.layout import describe, spread
from chirpflow.engine import sweep
from chirpflow.engine.changes import input_differences
from chirpflow.engine.job import Job
from chirpflow.engine.source import reopened
from chirpflow.errors import InputError, RunError
from chirpflow.io.encoding import checksum
from chirpflow.io.faults import MOST_SHOWN, describe_faults
from chirpflow.io.location import absolute, local_path
from chirpflow.messages import counted, ranges
from chirpflow.progress import meter
from chirpflow.store import summary
from chirpflow.store.manifest import Manifest, Summary
from chirpflow.store.output import Output, Result
from chirpflow.store.verify import damaged, metadata_faults, stored_checksum
from chirpflow.store.zarr import DamagedError, Store

_FAULTS_SHOWN = 10


@dataclass(frozen=True)
class Target:
    """The results that a command's argument names: a store, a sweep's folder, or the workflow of either."""

    outputs: list[Output]
    plan: Plan | None = None
    sweep: Output | None = None

    @classmethod
    def of(cls, name: str) -> "Target":
        if name.lower().endswith((".yaml", ".yml")):
            plan = load_plan(name)
            places = [
                (sweep.placed(each, swept) if swept else each).output for swept, each in plan.combinations()
            ]
            outputs = [Output(place.path, place.storage_options) for place in places]
            return cls(outputs, plan, sweep.folder(plan) if plan.sweep else None)
        path = absolute(name)
        output, folder = Output(path), Output(sweep.folder_of(path))
        if (output.name == folder.name or not output.exists()) and folder.exists():
            names = sorted({name.removesuffix(".partial") for name in folder.folder.names() if "=" in name})
            if names:
                return cls([Output(f"{sweep.folder_of(path)}/{name}") for name in names], None, folder)
        return cls([output])


def status(name: str, *, as_json: bool) -> str:
    """How far each result is."""
    target = Target.of(name)
    found = [
        _status(output) if not target.sweep or output.exists() else {"path": output.name, "complete": False}
        for output in target.outputs
    ]
    if as_json:
        return json.dumps(found if target.sweep else found[0], indent=2)
    return "\n".join(map(_describe_status, found))


def _status(output: Output) -> dict[str, Any]:
    result = output.open()
    layout = result.manifest.layout
    with output.failing_as("cannot be read"):
        done, finished, faults = result.done(), result.summary(), result.faults()
    return {
        "path": output.name,
        "complete": finished is not None,
        "partitions": len(layout),
        "partitions_done": len(done),
        "missing": ranges([index for index in range(len(layout)) if index not in done], most=len(layout)),
        "traces": layout.traces,
        "unit": layout.unit,
        "fitted_with": result.manifest.noun,
        "traces_done": sum(layout.count(index) for index in done),
        "created": result.manifest.created,
        "summary": finished and finished.model_dump(exclude={"faults"}),
        "faults": faults,
    }


def _describe_status(found: dict[str, Any]) -> str:
    if not (faults := found.get("faults")):
        return _describe_progress(found)
    more = "\n--json lists them all." * (len(faults) > MOST_SHOWN)
    return f"{_describe_progress(found)}\n{describe_faults(faults)}{more}"


def _describe_progress(found: dict[str, Any]) -> str:
    if found["complete"]:
        figures = summary.describe(Summary(**found["summary"]), found["unit"], found["fitted_with"])
        return f"{found['path']} is complete.\n{figures}"
    if "partitions" not in found:
        return f"{found['path']} is not begun."
    missing = found["missing"].split(", ")
    rest = f"Missing: {', '.join(missing[:_FAULTS_SHOWN])}{', ...' * (len(missing) > _FAULTS_SHOWN)}"
    return (
        f"{found['path']} is incomplete: {found['partitions_done']:,} of "
        f"{counted(found['partitions'], 'partition')} done, "
        f"{found['traces_done']:,} of {counted(found['traces'], found['unit'])} "
        f"({100 * found['traces_done'] // found['traces']}%).\n"
        + (rest if found["missing"] else "Only `chirpflow finalize` is left. Running again does it too.")
    )


def recorded_workflow(name: str) -> str:
    """The YAML that a result was made from, with the paths that it and its input have now."""
    target = Target.of(name)
    output = target.outputs[0]
    if target.sweep:
        raise InputError(f"{name} is a sweep. Name one of its results, such as {output.name}.")
    manifest = output.open().manifest
    if manifest.kind == "ingest":
        raise InputError(f"{output.name} has no workflow: it is a copy of {manifest.input['path']}.")
    return dump_yaml(followed(output, manifest))


def followed(output: Output, manifest: Manifest) -> dict[str, Any]:
    """The recorded workflow. If the result has moved, its input is looked for at the same place beside it."""
    workflow = copy.deepcopy(manifest.workflow)
    if output.local and output.local != local_path(workflow["output"]["path"]):
        workflow["output"]["path"] = output.name
        if (
            manifest.input["relative"]
            and (beside := (output.local / manifest.input["relative"]).resolve()).exists()
        ):
            given, was = workflow["input"]["path"], manifest.input["path"]
            workflow["input"]["path"] = (
                _moved(given, was, beside) if manifest.input.get("folder") else str(beside)
            )
    return workflow


def _moved(given: str | list[str], was: str, now: Path) -> str | list[str]:
    """The paths and patterns of an archive whose folder has moved."""
    if isinstance(given, list):
        return [str(_moved(path, was, now)) for path in given]
    return os.path.normpath(now / os.path.relpath(os.path.realpath(given), was))


def verify(name: str, *, refit: int, repair: bool) -> str:
    """Raises RunError unless every result is complete and every value is as it was written."""
    target, lines, sound = Target.of(name), [], True
    for output in target.outputs:
        try:
            if target.sweep and not output.exists():
                raise RunError(f"{output.name} is not begun.")
            lines.append(_verify(output, refit, repair, target.plan))
        except (RunError, DamagedError) as error:
            lines.append(str(error))
            sound = False
    if sound and target.sweep and not target.sweep.folder.read(sweep.TABLE):
        raise RunError(f"{target.sweep.name} is incomplete: it has no {sweep.TABLE}. Run the workflow again.")
    if not sound:
        raise RunError("\n".join(lines))
    return "\n".join(lines)


def _verify(output: Output, refit: int, repair: bool, plan: Plan | None) -> str:
    result = output.open()
    layout = result.manifest.layout
    with output.failing_as("cannot be read"):
        done, finished = result.done(), result.summary()
        faults = [f"{name} is missing or altered" for name in damaged(result, None)]
        if isinstance(result, Store):
            faults += metadata_faults(result)
        beyond_repair, bad = bool(faults) or not isinstance(result, Store), []
        with meter(layout, done) as advance:
            for index in sorted(done):
                if names := damaged(result, index):
                    bad.append(index)
                    faults.append(f"{layout.describe(index)}: missing or altered: {', '.join(names)}")
                advance(index)
    missing = [index for index in range(len(layout)) if index not in done]
    if repair and isinstance(result, Store):
        with output.writing(), result.writing(alone=True):
            for index in (*bad, *missing):
                result.forget(index)

    if faults:
        remedy = "Run the workflow again with --overwrite."
        if not beyond_repair:
            remedy = (
                "Run the workflow again to redo them."
                if repair
                else "`verify --repair` has the next run redo them."
            )
        more = [f"and {len(faults) - _FAULTS_SHOWN:,} more"] * (len(faults) > _FAULTS_SHOWN)
        raise RunError(
            "\n  ".join([f"{output.name} is damaged:", *faults[:_FAULTS_SHOWN], *more]) + f"\n{remedy}"
        )
    if missing:
        raise RunError(
            f"{output.name} is incomplete: {len(missing):,} of {counted(len(layout), 'partition')} missing "
            f"({ranges(missing)}). The rest are intact."
        )
    if not finished:
        raise RunError(
            f"{output.name} is incomplete: every partition is done, but `chirpflow finalize` is not."
        )
    text = f"{output.name} is complete and intact: {counted(len(layout), 'partition')} checked."
    return f"{text} {_refit(output, result, refit, plan)}" if refit else text


def _refit(output: Output, result: Result, traces: int, given: Plan | None) -> str:
    manifest, layout = result.manifest, result.manifest.layout
    workflow = followed(output, manifest)
    plan = load_plan({**workflow, "steps": workflow["steps"] or ["fit"]})
    # Only a workflow file has the input's credentials. What `ingest` made has no steps.
    plan = replace(plan, input=(given or plan).input, steps=plan.steps if workflow["steps"] else ())
    source = reopened(plan)
    if changes := input_differences(manifest.input, source.describe()):
        raise RunError(f"{output.name} does not match {source.name}: {changes[0]}.")
    # Of long traces that were stored whole, partitions are redone.
    unit, total = ("partition", len(layout)) if source.along_time else (layout.unit, layout.traces)
    job, numbers, faults = Job(plan, manifest, None, 1), spread(total, traces), []
    with threadpool_limits(1), output.failing_as("cannot be read"):
        for region in map(layout.region if source.along_time else layout.trace, numbers):
            again = job.compute(source, *source.read_for(region)[:2], region)
            lengths = [
                len(trace) for values in again.values() if isinstance(values, list) for trace in values
            ]
            stored = {name: stored_checksum(result, name, region, lengths) for name in again}
            if names := [name for name in again if checksum(again[name]) != stored[name]]:
                faults.append(
                    f"{describe(region) or 'the trace'}: {', '.join(names[:3])}{', ...' * (len(names) > 3)}"
                )
    if faults:
        version = manifest.versions["chirpflow"]
        cause = "The input has changed, or this machine or its libraries round differently."
        if version != chirpflow.__version__:
            cause = f"The result is from chirpflow {version}, and this is {chirpflow.__version__}."
        heading = f"{output.name}: {len(faults):,} of {counted(len(numbers), f'refitted {unit}')} differ:"
        raise RunError("\n  ".join([heading, *faults[:_FAULTS_SHOWN]]) + f"\n{cause}")
    return f"{counted(len(numbers), unit)} refitted, with the same bits."
