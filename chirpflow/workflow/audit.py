"""Questions put to a result: how far is it, is it intact, and how was it made?"""

from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

import chirpflow
from chirpflow.errors import InputError, RunError
from chirpflow.readers.location import absolute
from chirpflow.workflow import metadata, summary, sweep
from chirpflow.workflow.checks import damaged
from chirpflow.workflow.encoding import digest
from chirpflow.workflow.job import Job
from chirpflow.workflow.layout import count, describe, ranges, select, spread
from chirpflow.workflow.manifest import Summary, input_differences
from chirpflow.workflow.output import Output, Result
from chirpflow.workflow.plan import Plan, dump_yaml, load_plan
from chirpflow.workflow.progress import counted, meter
from chirpflow.workflow.source import Source
from chirpflow.workflow.store import Store

_FAULTS_SHOWN = 10


def outputs_of(target: str) -> tuple[list[Output], Plan | None, bool]:
    """The results that a store, a sweep's folder or a workflow names; the workflow; and if it is a sweep."""
    if target.lower().endswith((".yaml", ".yml")):
        plan = load_plan(target)
        plans = [sweep.placed(each, swept) if swept else each for swept, each in plan.combinations()]
        return (
            [Output(each.output.path, each.output.storage_options) for each in plans],
            plan,
            bool(plan.sweep),
        )
    output = Output(path := absolute(target))
    folder = Output(sweep.folder_of(path))
    with output.blamed("cannot be read", InputError):
        if output.name == folder.name or not (
            output.folder.names() or (output.local and output.local.exists())
        ):
            names = {name.removesuffix(".partial") for name in folder.folder.names() if "=" in name}
            if names:
                return [Output(f"{sweep.folder_of(path)}/{name}") for name in sorted(names)], None, True
    return [output], None, False


def status(output: Output) -> dict[str, Any]:
    """In the types of JSON."""
    result = output.open()
    layout = result.manifest.layout
    with output.blamed("cannot be read"):
        done, finished = result.done(), result.summary()
    return {
        "path": output.name,
        "complete": finished is not None,
        "partitions": len(layout),
        "partitions_done": len(done),
        "missing": ranges([index for index in range(len(layout)) if index not in done], most=len(layout)),
        "traces": layout.traces,
        "traces_done": sum(count(layout.region(index)) for index in done),
        "created": result.manifest.created,
        "summary": finished and finished.model_dump(),
    }


def describe_status(found: dict[str, Any]) -> str:
    """What `status` gave, for people."""
    if found["complete"]:
        return f"{found['path']} is complete.\n{summary.describe(Summary(**found['summary']))}"
    missing = found["missing"].split(", ")
    rest = f"Missing: {', '.join(missing[:_FAULTS_SHOWN])}{', ...' * (len(missing) > _FAULTS_SHOWN)}"
    return (
        f"{found['path']} is incomplete: {found['partitions_done']:,} of "
        f"{counted(found['partitions'], 'partition')} done, "
        f"{found['traces_done']:,} of {counted(found['traces'], 'trace')} "
        f"({100 * found['traces_done'] // found['traces']}%).\n"
        + (rest if found["missing"] else "Only `chirpflow finalize` is left.")
    )


def recorded_workflow(target: str) -> str:
    """The YAML that a result was made from."""
    outputs, _, swept = outputs_of(target)
    if swept:
        raise InputError(f"{target} is a sweep. Name one of its results, such as {outputs[0].name}.")
    manifest = outputs[0].open().manifest
    if manifest.kind == "ingest":
        raise InputError(f"{outputs[0].name} has no workflow: it is a copy of {manifest.input['path']}.")
    return dump_yaml(manifest.workflow)


def verify(output: Output, *, refit: int = 0, repair: bool = False, plan: Plan | None = None) -> str:
    """Raises RunError unless the result is complete and every value is as it was written."""
    result = output.open()
    layout = result.manifest.layout
    with output.blamed("cannot be read"):
        done, finished = result.done(), result.summary()
        faults = [f"{name} is missing or altered" for name in damaged(result, None)]
        if isinstance(result, Store):
            faults += _metadata_faults(result)
        beyond_repair, bad = bool(faults) or not isinstance(result, Store), []
        with meter(sum(count(layout.region(index)) for index in done)) as advance:
            for index in sorted(done):
                if names := damaged(result, index):
                    bad.append(index)
                    faults.append(f"{layout.describe(index)}: missing or altered: {', '.join(names)}")
                advance(count(layout.region(index)))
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


def recorded_plan(output: Output, result: Result, given: Plan | None = None) -> Plan:
    """The result's own workflow, with the credentials of `given`, and its input found again after a move."""
    recorded, ingested = result.manifest.input, result.manifest.kind == "ingest"
    workflow = result.manifest.workflow
    plan = load_plan({**workflow, "steps": ["fit"]} if ingested else workflow)
    section = given.input if given else plan.input
    if not given and output.local and recorded["relative"]:
        beside = (output.local / recorded["relative"]).resolve()
        section = section.model_copy(update={"path": str(beside)}) if beside.exists() else section
    return replace(plan, input=section, steps=() if ingested else plan.steps)


def _metadata_faults(store: Store) -> list[str]:
    if not store.is_built():
        return []
    if not metadata.group_format(store.folder):
        return ["the metadata of the root is missing or altered"]
    layout, faults = store.manifest.layout, []
    for name, part in store.manifest.parts.items():
        shape = dict(zip(part.dims, metadata.array_sizes(store.folder, name).values(), strict=False))
        if any(
            shape.get(dim) != size
            for dim, size in zip(layout.dims, layout.shape, strict=True)
            if dim in part.dims
        ):
            faults.append(f"the metadata of {name} is missing or altered")
    return faults


def _refit(output: Output, result: Result, traces: int, given: Plan | None) -> str:
    manifest, layout = result.manifest, result.manifest.layout
    plan = recorded_plan(output, result, given)
    source = Source(plan)
    if changes := input_differences(manifest.input, source.describe()):
        raise RunError(f"{output.name} does not match {source.name}: {changes[0]}.")
    job, numbers, faults = Job(plan, manifest, None), spread(layout.traces, traces), []
    with threadpool_limits(1), output.blamed("cannot be read"):
        for region in map(layout.trace, numbers):
            again = job.compute(source.read(region), region)
            stored = {name: result.read(name, select(region, manifest.parts[name].dims)) for name in again}
            if names := [name for name in again if digest(again[name]) != digest(stored[name])]:
                faults.append(
                    f"{describe(region) or 'the trace'}: {', '.join(names[:3])}{', ...' * (len(names) > 3)}"
                )
    if faults:
        version = manifest.versions["chirpflow"]
        cause = "The input has changed, or this machine or its libraries round differently."
        if version != chirpflow.__version__:
            cause = f"The result is from chirpflow {version}, and this is {chirpflow.__version__}."
        heading = f"{output.name}: {len(faults):,} of {counted(len(numbers), 'refitted trace')} differ:"
        raise RunError("\n  ".join([heading, *faults[:_FAULTS_SHOWN]]) + f"\n{cause}")
    return f"{counted(len(numbers), 'trace')} refitted, with the same bits."
