"""The commands that show a result, or write it for other tools."""

from typing import Annotated, Any

from typer import Argument, Context, Option, Typer

import chirpflow
from chirpflow.cli.runs import Workers
from chirpflow.engine.resources import reuse_memory
from chirpflow.errors import WorkflowError
from chirpflow.messages import counted, redact

app = Typer()

Result = Annotated[str, Argument(metavar="STORE", help="A result, or the workflow that makes it.")]
Select = Annotated[
    list[str] | None,
    Option(
        metavar="LABEL=VALUE",
        help="Only these traces: cdp=101, cdp=101,105 or cdp=101..200. May be repeated.",
    ),
]
Input = Annotated[str | None, Option(metavar="PATH", help="Where the recording is now, if it has moved.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the file if it exists.")]
Replace = Annotated[bool, Option("--overwrite", help="Replace even a file that chirpflow did not make.")]
Start = Annotated[str | None, Option(metavar="TIME", help="Only chirps from this time: 1.5, 40ms or a date.")]
End = Annotated[str | None, Option(metavar="TIME", help="Only chirps up to this time.")]
MinFrequency = Annotated[
    str | None, Option(metavar="HZ", help="Only chirps from this frequency: 30 or 2MHz.")
]
MaxFrequency = Annotated[str | None, Option(metavar="HZ", help="Only chirps up to this frequency.")]
MinEnergy = Annotated[float | None, Option(metavar="E", help="Only chirps from this chirp_energy.")]
MaxEnergy = Annotated[float | None, Option(metavar="E", help="Only chirps up to this chirp_energy.")]


@app.command()
def plot(
    context: Context,
    result: Result,
    picture: Annotated[str, Argument(metavar="PICTURE", help="A .png, .svg or .pdf file.")],
    select: Select = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help="Draw from this time: 1.5, 40ms or a date.")
    ] = None,
    end: Annotated[str | None, Option(metavar="TIME", help="Draw up to this time.")] = None,
    input: Input = None,
    overwrite: Replace = False,
) -> None:
    """Draw a trace with its chirps, or a survey as sections."""
    chirpflow.plot(**_arguments(context))
    print(f"Wrote {redact(picture)}.")


@app.command()
def report(
    context: Context,
    result: Result,
    page: Annotated[str, Argument(metavar="PAGE.html", help="The page to write.")],
    input: Input = None,
    overwrite: Replace = False,
) -> None:
    """Write one HTML page on which to check a run."""
    chirpflow.report(**context.params)
    print(f"Wrote {redact(page)}.")


@app.command()
def export(
    context: Context,
    result: Result,
    table: Annotated[str, Argument(metavar="TABLE", help="A .csv or .parquet file.")],
    select: Select = None,
    start: Start = None,
    end: End = None,
    min_frequency: MinFrequency = None,
    max_frequency: MaxFrequency = None,
    min_energy: MinEnergy = None,
    max_energy: MaxEnergy = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a table with a row for each chirp."""
    rows = chirpflow.export(**_arguments(context))
    print(f"Wrote {counted(rows, 'chirp')} to {redact(table)}.")


@app.command()
def reconstruct(
    context: Context,
    result: Result,
    output: Annotated[str, Argument(metavar="OUTPUT", help="A .zarr, .nc, .mseed, .wav or .sgy to make.")],
    residual: Annotated[bool, Option("--residual", help="Write the signal less the chirps.")] = False,
    trend: Annotated[bool, Option("--trend", help="Add back what detrend removed.")] = False,
    select: Select = None,
    start: Start = None,
    end: End = None,
    min_frequency: MinFrequency = None,
    max_frequency: MaxFrequency = None,
    min_energy: MinEnergy = None,
    max_energy: MaxEnergy = None,
    input: Input = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
) -> None:
    """Write the sum of the chirps, or the residual, as a recording."""
    reuse_memory(2**24)  # new pages for each block of 8 MiB would cost more than its chirps
    chirpflow.write_reconstruction(**_arguments(context))
    print(f"Wrote {redact(output)}.")


def _arguments(context: Context) -> dict[str, Any]:
    """A command's parameters are named as those of its function. Only `select` differs in form."""
    labels: dict[str, str] = {}
    for item in context.params["select"] or ():
        name, equals, value = item.partition("=")
        if not equals:
            raise WorkflowError(f"--select {item}: write LABEL=VALUE, such as --select trace=0.")
        if name in labels:
            raise WorkflowError(f"--select names {name} twice. Write {name}={labels[name]},{value} for both.")
        labels[name] = value
    return context.params | {"select": labels}
