"""A run from end to end.

1. `load_plan` checks the workflow, and `Source` opens its input without reading it.
2. `Run.prepare` puts a made-up trace through the steps to see what they store, chooses the partitions and
   makes the empty store.
3. `Run.work` gives dask a task for each missing partition. `Job` is that task: it reads the traces and their
   margin, applies the steps, and writes the chunks and a receipt.
4. `Run.finalize` makes sure that nothing is missing, and sums the receipts up.
"""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from chirpflow.config.plan import Plan, load_plan
from chirpflow.core.axis import LONGEST_INDEX
from chirpflow.engine import sweep
from chirpflow.engine.clusters import check_installed
from chirpflow.engine.source import Source, open_input
from chirpflow.engine.stages import Run, Task
from chirpflow.errors import InputError, RunError
from chirpflow.io.faults import describe_faults
from chirpflow.io.formats.netcdf import complex_type
from chirpflow.messages import counted, redact
from chirpflow.progress import reporting
from chirpflow.store.manifest import Manifest, Summary
from chirpflow.store.output import Result
from chirpflow.store.summary import describe

log = logging.getLogger(__name__)

_FAULTS_SHOWN = 5  # in the closing lines; `status` has more


def run(
    workflow: str | os.PathLike[str] | Mapping[str, Any],
    *,
    config: str | os.PathLike[str] | None = None,
    overrides: Sequence[str] = (),
    overwrite: bool = False,
    progress: bool = True,
) -> Any:
    """Run a workflow, or resume it, and open its result.

    It does what `chirpflow run` does. See docs/workflow.md for the workflow, and docs/running.md for the run.

    Parameters
    ----------
    workflow : path or dict
        A YAML file, or a dict with the same keys. A dict's paths count from the working folder.
    config : path, optional
        A file of `execution` keys, which replace the workflow's own.
    overrides : list of str
        Changes to the workflow as `--set` takes them, such as `["fit.max_chirps=10"]`.
    overwrite : bool
        Start afresh, in place of a chirpflow result that is at the output. Nothing else is ever replaced.
    progress : bool
        Show progress and the summary on standard error. Otherwise they go to the `chirpflow` logger.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        The stored result, opened lazily. A sweep gives a DataTree with one child for each combination.

    Raises
    ------
    WorkflowError
        If the workflow or its output cannot be used.
    InputError
        If the input cannot be used.
    RunError
        If the run is incomplete. Finished partitions are kept, and running again does the rest.

    Examples
    --------
    >>> import chirpflow
    >>> workflow = {
    ...     "input": {"example": "earthquake"},
    ...     "steps": ["detrend", {"fit": {"max_chirps": 10}}, "attributes"],
    ...     "output": {"path": "quake.zarr"},
    ... }
    >>> result = chirpflow.run(workflow, progress=False)
    >>> result.channel.values.tolist(), result.chirp_frequency.shape
    (['EHZ', 'EHN', 'EHE'], (3, 10))
    """
    plan = load_plan(workflow, config=config, overrides=overrides)
    with reporting(progress):
        runs = runs_of(plan)
        log.info(execute(plan, runs, overwrite=overwrite))
    if not plan.sweep:
        return _open(runs[0])
    return xr.DataTree.from_dict({sweep.label(each.swept): _open(each) for each in runs})


def runs_of(plan: Plan, *, dry: bool = False, opened: xr.Dataset | None = None) -> list[Run]:
    """The plan's run, or one for each combination of its sweep."""
    opened, runs = open_input(plan) if opened is None else opened, list[Run]()
    for swept, each in plan.combinations():
        each = sweep.placed(each, swept) if swept else each
        shared = next(filter(None, (other.source.for_plan(each) for other in runs)), None)
        runs.append(Run(shared or Source(each, opened), swept=swept, dry=dry))
    return runs


def execute(plan: Plan, runs: list[Run], *, overwrite: bool = False, task: Task | None = None) -> str:
    """Prepare, work and, unless this is one task of an array, finalize. Returns the closing lines."""
    if not task:
        check_installed(plan.execution)
    results = _prepare(plan, runs, overwrite, task)
    failures, finished_before, summaries = [], True, []
    for number, (each, result) in enumerate(zip(runs, results, strict=True), 1):
        if plan.sweep:
            log.info("Combination %d of %d: %s", number, len(runs), sweep.label(each.swept))
        try:
            with each.output.writing():
                finished_before &= result.summary() is not None
            each.work(result, task)
            if not task:
                summaries.append(each.finalize(result))
        except RunError as error:
            failures.append(str(error))
    if failures:
        raise RunError("\n".join(failures))
    if task and not finished_before:
        return f"Task {task[0]}/{task[1]} is done. When all are, run `chirpflow finalize`."
    already = "Already complete: nothing to do.\n" * finished_before
    return already.strip() if task else already + _closing(plan, runs, results[0].manifest, summaries)


def prepare(plan: Plan, runs: list[Run], *, overwrite: bool = False) -> str:
    """Make the empty stores that the tasks of an array will fill."""
    lines = []
    for each, result in zip(runs, _prepare(plan, runs, overwrite, None), strict=True):
        with each.output.writing():
            partitions, done = len(result.manifest.layout), len(result.done())
        lines.append(f"{each.output.name} is ready: {counted(partitions, 'partition')}, {done:,} done.")
    return "\n".join(lines)


def _prepare(plan: Plan, runs: list[Run], overwrite: bool, task: Task | None) -> list[Result]:
    """A sweep is refused as a whole or begun as a whole, so that one that is killed shows what it lacks."""
    if plan.sweep:
        sweep.check_table(plan)
        for each in runs:
            each.check(overwrite)
        if overwrite:
            sweep.remove_table(plan)
    return [each.prepare(overwrite, task) for each in runs]


def finalize(plan: Plan, runs: list[Run]) -> str:
    """Finish what the tasks of an array have filled."""
    for each in runs:
        if not each.look():
            raise InputError(
                f"{each.output.name} does not exist. Run `chirpflow prepare` and the tasks first."
            )
    finished = [(result := each.prepare(), each.finalize(result)) for each in runs]
    return _closing(plan, runs, finished[0][0].manifest, [summary for _, summary in finished])


def ingest(plan: Plan, opened: xr.Dataset | None = None, *, overwrite: bool = False) -> str:
    """Copy the plan's input to a store: a run with no steps, which keeps the signal."""
    plan = replace(plan, steps=(), output=plan.output.model_copy(update={"keep": ["signal"]}))
    return execute(plan, [Run(Source(plan, opened), kind="ingest")], overwrite=overwrite)


def _closing(plan: Plan, runs: list[Run], manifest: Manifest, summaries: list[Summary]) -> str:
    faults = f"{describe_faults(summaries[0].faults, _FAULTS_SHOWN)}\n" if summaries[0].faults else ""
    if plan.sweep:
        return faults + sweep.write_table(plan, [each.swept for each in runs], summaries)
    figures = describe(summaries[0], manifest.layout.unit, manifest.noun)
    return f"{figures}\n{faults}Result: {runs[0].output.name}"


def _open(finished: Run) -> xr.Dataset:
    output, source = finished.output, finished.source
    # An index is held in memory, and one that the run did not load whole may be too large for that.
    indexes = not set(source.large) & set(source.sizes)
    indexes &= not (finished.in_place and source.opened.sizes["time"] > LONGEST_INDEX)
    try:
        result = output.dataset(
            netcdf=bool(output.netcdf),
            consolidated=not finished.in_place,  # the input's own store may have no such metadata
            chunks="auto" if output.netcdf else {},
            create_default_indexes=indexes,
        )
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        cause = redact(str(error), output.options)
        raise RunError(
            f"{output.name} cannot be opened: {cause}. `chirpflow verify` shows what is damaged."
        ) from None
    for variable in result.variables.values():
        variable.encoding.pop("shards", None)  # or xarray could not save it from its smaller chunks
        if (kind := complex_type(variable.dtype)) != variable.dtype:
            variable.data = variable.data.view(kind)
    return result
