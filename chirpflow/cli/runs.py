"""The commands that make a result, and those that check one."""

import json
import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option, Typer

from chirpflow.cli.flags import AROUND_A_FIT, EXECUTION, INPUT, Config, DryRun, Overrides, Overwrite, taking
from chirpflow.cli.plans import as_list, plan_of, plan_of_flags, run_flags, run_plan
from chirpflow.errors import WorkflowError
from chirpflow.messages import counted

app = Typer()

STARTER = """\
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

Workflow = Annotated[str, Argument(metavar="WORKFLOW", help="A YAML workflow.")]
Inputs = Annotated[
    list[str],
    Argument(metavar="INPUT", help="Files, stores, folders, URLs or globs. Or built-in data: example:line."),
]
Result = Annotated[
    str, Argument(metavar="STORE", help="A result, a sweep's folder, or the workflow that makes it.")
]
Made = Annotated[str, Argument(metavar="OUTPUT", help="A .zarr store or a .nc file.")]


@app.command()
def run(
    workflow: Workflow,
    config: Config = None,
    overrides: Overrides = None,
    dry_run: DryRun = False,
    overwrite: Overwrite = False,
    task: Annotated[
        str | None, Option(metavar="I/N", help="In a job array of N tasks, do task I, from 0.")
    ] = None,
) -> None:
    """Run a workflow, or resume it."""
    share = None
    if task is not None:
        number, _, tasks = task.partition("/")
        if not (number.isdecimal() and tasks.isdecimal() and int(number) < int(tasks)):
            raise WorkflowError(f"--task {task}: write I/N with I from 0 to N - 1, such as --task 0/16.")
        if overwrite:
            raise WorkflowError(
                "With --overwrite, tasks would undo each other. Use `chirpflow prepare --overwrite`."
            )
        share = int(number), int(tasks)
    run_plan(plan_of(workflow, config, overrides), dry_run, overwrite, share)


@app.command()
@taking(**AROUND_A_FIT, **INPUT, **EXECUTION, dry_run=DryRun, overwrite=Overwrite)
def fit(
    context: Context,
    inputs: Inputs,
    output: Made,
    method: Annotated[
        str | None, Option(metavar="M", help="refined, pulses, pointwise or l2. By default refined.")
    ] = None,
    max_chirps: Annotated[
        int | None, Option(metavar="N", help="The most chirps in a trace. By default 32.")
    ] = None,
    target_snr: Annotated[
        str | None, Option(metavar="DB", help="Stop at this SNR, or none for no target. By default 60.")
    ] = None,
    effort: Annotated[
        str | None, Option(metavar="E", help="thorough, fast, or deep for weak sweeps. By default thorough.")
    ] = None,
    false_alarm: Annotated[
        float | None,
        Option(
            metavar="P", help="Stop at the noise. P is the chance that pure noise gets a chirp, such as 0.01."
        ),
    ] = None,
    max_duration: Annotated[str | None, Option(metavar="TIME", help="The longest chirp_duration.")] = None,
    shared: Annotated[
        str | None,
        Option(metavar="DIM", help="Fit the traces along DIM with the same chirps. For stations: component."),
    ] = None,
    uncertainty: Annotated[
        bool, Option("--uncertainty", help="Add each chirp's standard errors and support.")
    ] = False,
    levels: Annotated[int | None, Option(metavar="N", help="For pointwise and l2: the most levels.")] = None,
    tolerance: Annotated[
        float | None,
        Option(metavar="T", help="For pointwise and l2: stop at this relative residual. By default 1e-06."),
    ] = None,
    **_: Any,
) -> None:
    """Fit recordings without a YAML file.

    It runs the steps fit and attributes. --detrend, --window and --uncertainty add those steps.
    """
    run_flags(context.params, "fit", "attributes", *["uncertainty"] * uncertainty)


@app.command()
@taking(**AROUND_A_FIT, **INPUT, **EXECUTION, dry_run=DryRun, overwrite=Overwrite)
def events(
    context: Context,
    inputs: Inputs,
    output: Made,
    along: Annotated[
        str | None,
        Option(metavar="DIMS", help="The dim along a line, or the two of a cube: inline,crossline."),
    ] = None,
    per_trace: Annotated[
        float | None, Option(metavar="N", help="The most events for each trace, on average, in one repeat.")
    ] = None,
    repeats: Annotated[
        int | None, Option(metavar="N", help="The number of whole fits to take the mean of. By default 8.")
    ] = None,
    target_snr: Annotated[
        str | None, Option(metavar="DB", help="Stop at this SNR, or none for no target. By default 60.")
    ] = None,
    false_alarm: Annotated[
        float | None,
        Option(
            metavar="P",
            help="Stop at the noise. P is the chance that pure noise gets an event, such as 0.01.",
        ),
    ] = None,
    max_duration: Annotated[str | None, Option(metavar="TIME", help="The longest event_duration.")] = None,
    gather: Annotated[
        str | None,
        Option(metavar="LABELS", help="The labels that change from one line or shot to the next, or none."),
    ] = None,
    spacing: Annotated[
        str | None,
        Option(
            metavar="METRES",
            help="The distance between traces, as 25 or for a cube 25,12.5. "
            "Or the labels that hold their positions, or none to count in traces.",
        ),
    ] = None,
    azimuths: Annotated[
        str | None,
        Option(metavar="DEG,DEG", help="In a cube, the direction of each dim, clockwise from north."),
    ] = None,
    **_: Any,
) -> None:
    """Follow chirps across a line or a cube, without a YAML file.

    It runs the step events. --detrend and --window add those steps before it.
    """
    lists = {name: as_list(context.params[name]) for name in ("along", "gather", "spacing", "azimuths")}
    run_flags(context.params | lists, "events")


@app.command()
def init(
    file: Annotated[
        Path, Argument(metavar="[FILE]", help="The file to write. By default workflow.yaml.")
    ] = Path("workflow.yaml"),
) -> None:
    """Write a first workflow, which runs as it is. It never replaces a file."""
    try:
        with file.open("x", encoding="utf-8") as opened:
            opened.write(STARTER)
    except OSError as error:
        raise WorkflowError(f"{file} was not written: {error.strerror}. Give another name.") from None
    print(f"Wrote {file}. Run it with: chirpflow run {shlex.quote(str(file))}")


@app.command()
def check(workflow: Workflow, config: Config = None, overrides: Overrides = None) -> None:
    """Check a workflow and its input, without running it."""
    from chirpflow.engine.run import runs_of

    runs = runs_of(plan_of(workflow, config, overrides), dry=True)
    for each in runs:
        each.check_workflow()
    source, steps = runs[0].source, ", ".join(step.name for step in runs[0].plan.steps)
    sweep = f", in {counted(len(runs), 'combination')}" if runs[0].swept else ""
    traces = counted(runs[0].partitions()[0].traces, "trace")
    print(f"{workflow} is valid: {steps} on {traces} of {source.samples:,} samples{sweep}.")


@app.command()
def schema() -> None:
    """Print the JSON Schema of a workflow, for editors."""
    from chirpflow.config.sections import workflow_schema

    print(json.dumps(workflow_schema(), indent=2))


@app.command()
@taking(**INPUT, **EXECUTION, overwrite=Overwrite)
def ingest(
    context: Context,
    inputs: Inputs,
    output: Annotated[str, Argument(metavar="STORE", help="The .zarr store to make.")],
    **_: Any,
) -> None:
    """Copy recordings to one labelled zarr store."""
    from chirpflow.engine import run as engine

    with plan_of_flags(context.params, ["fit"]) as (plan, opened):
        print(engine.ingest(plan, opened, overwrite=context.params["overwrite"]))


@app.command()
def prepare(
    workflow: Workflow, config: Config = None, overrides: Overrides = None, overwrite: Overwrite = False
) -> None:
    """Make the empty store that the tasks of a job array fill."""
    from chirpflow.engine import run as engine

    plan = plan_of(workflow, config, overrides)
    print(engine.prepare(plan, engine.runs_of(plan), overwrite=overwrite))


@app.command()
def finalize(workflow: Workflow, config: Config = None, overrides: Overrides = None) -> None:
    """Finish a job array's result, or say what is missing."""
    from chirpflow.engine import run as engine

    plan = plan_of(workflow, config, overrides)
    print(engine.finalize(plan, engine.runs_of(plan)))


@app.command()
def status(store: Result, as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False) -> None:
    """Say how far a run is."""
    from chirpflow.engine import audit

    print(audit.status(store, as_json=as_json))


@app.command()
def verify(
    store: Result,
    refit: Annotated[int, Option(min=0, metavar="N", help="Also fit N traces again, and compare.")] = 0,
    repair: Annotated[bool, Option("--repair", help="Have the next run redo damaged partitions.")] = False,
) -> None:
    """Check that a result is complete and unaltered."""
    from chirpflow.engine import audit

    print(audit.verify(store, refit=refit, repair=repair))


@app.command("workflow")
def print_workflow(store: Annotated[str, Argument(metavar="STORE", help="A result.")]) -> None:
    """Print the workflow that made a result."""
    from chirpflow.engine import audit

    print(audit.recorded_workflow(store), end="")
