"""The commands that show a result, or write it for other tools."""

from typing import Annotated, Any

from typer import Argument, Context, Option, Typer

import chirpflow
from chirpflow.cli.flags import Select, Workers
from chirpflow.cli.plans import as_labels
from chirpflow.engine.resources import reuse_memory
from chirpflow.messages import counted, redact

app = Typer()

Result = Annotated[str, Argument(metavar="STORE", help="A result, or the workflow that makes it.")]
Input = Annotated[str | None, Option(metavar="PATH", help="Where the recording is now, if it has moved.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the file if it exists.")]
Replace = Annotated[bool, Option("--overwrite", help="Replace even a file that chirpflow did not make.")]
Start = Annotated[
    str | None, Option(metavar="TIME", help="Only chirps or events from this time: 1.5, 40ms or a date.")
]
End = Annotated[str | None, Option(metavar="TIME", help="Only chirps or events up to this time.")]
MinFrequency = Annotated[str | None, Option(metavar="HZ", help="The lowest frequency to keep: 30 or 2MHz.")]
MaxFrequency = Annotated[str | None, Option(metavar="HZ", help="The highest frequency to keep.")]
MinEnergy = Annotated[float | None, Option(metavar="E", help="The least energy to keep.")]
MaxEnergy = Annotated[float | None, Option(metavar="E", help="The most energy to keep.")]
MinDip = Annotated[
    str | None,
    Option(metavar="DIP", help="Only events that dip at least this much, either way: 0.002 or 2ms/m."),
]
MaxDip = Annotated[str | None, Option(metavar="DIP", help="Only events that dip no more than this.")]
MinSupport = Annotated[
    float | None,
    Option(metavar="0..1", help="Only chirps from this support, such as 0.9. See `uncertainty`."),
]
MaxSupport = Annotated[float | None, Option(metavar="0..1", help="Only chirps up to this support.")]
Frequencies = Annotated[
    str | None,
    Option(
        metavar="HZ,HZ",
        help="The frequencies to map: 15,30,45 or 200MHz. By default, three that span the spectrum.",
    ),
]
Rgb = Annotated[bool, Option("--rgb", help="Draw three frequencies as red, green and blue.")]
Time = Annotated[
    str | None, Option("--time", metavar="TIME", help="Draw a cube's slice at this time: 1.5 or 40ms.")
]
Horizon = Annotated[
    str | None,
    Option(metavar="TABLE", help="Draw a cube's slice along a table of inline, crossline and time."),
]
Stft = Annotated[bool, Option("--stft", help="Draw a short-time Fourier transform of the signal beside it.")]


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
    min_dip: MinDip = None,
    max_dip: MaxDip = None,
    min_support: MinSupport = None,
    frequencies: Frequencies = None,
    rgb: Rgb = False,
    time: Time = None,
    horizon: Horizon = None,
    stft: Stft = False,
    input: Input = None,
    overwrite: Replace = False,
) -> None:
    """Draw a trace with its chirps, a section, or a cube's slice.

    With --frequencies, --rgb, --time, --horizon or --stft it draws the amplitude at single frequencies.
    """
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
    min_dip: MinDip = None,
    max_dip: MaxDip = None,
    min_support: MinSupport = None,
    max_support: MaxSupport = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a table with a row for each chirp or event."""
    from chirpflow.results.opening import open_fit

    rows = chirpflow.export(**_arguments(context))
    with open_fit(result) as fitted:
        print(f"Wrote {counted(rows, fitted.noun)} to {redact(table)}.")


@app.command()
def reconstruct(
    context: Context,
    result: Result,
    output: Annotated[
        str, Argument(metavar="OUTPUT", help="A .zarr, .nc, .csv, .sigmf, .wav, .mseed or .sgy to make.")
    ],
    residual: Annotated[bool, Option("--residual", help="Write the signal less the fit.")] = False,
    trend: Annotated[bool, Option("--trend", help="Add back what detrend removed.")] = False,
    fill: Annotated[bool, Option("--fill", help="Give dead traces the events of their neighbours.")] = False,
    select: Select = None,
    start: Start = None,
    end: End = None,
    min_frequency: MinFrequency = None,
    max_frequency: MaxFrequency = None,
    min_energy: MinEnergy = None,
    max_energy: MaxEnergy = None,
    min_dip: MinDip = None,
    max_dip: MaxDip = None,
    min_support: MinSupport = None,
    max_support: MaxSupport = None,
    input: Input = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
) -> None:
    """Write the fitted signal, or the residual, as a recording."""
    reuse_memory(2**24)  # new pages for each block of 8 MiB would cost more than its chirps
    chirpflow.write_reconstruction(**_arguments(context))
    print(f"Wrote {redact(output)}.")


@app.command()
def bands(
    context: Context,
    result: Annotated[
        str,
        Argument(metavar="RESULT", help="A result, its workflow, or a recording to find events in first."),
    ],
    output: Annotated[
        str, Argument(metavar="OUTPUT", help="A .zarr, .nc, .sgy, .png, .svg or .pdf to make.")
    ],
    frequencies: Frequencies = None,
    peak: Annotated[bool, Option("--peak", help="Add the peak frequency to SEG-Y or a picture.")] = False,
    rgb: Rgb = False,
    time: Time = None,
    horizon: Horizon = None,
    stft: Stft = False,
    select: Select = None,
    input: Input = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
) -> None:
    """Write or draw sections and slices at single frequencies.

    SEG-Y gets a file for each frequency: line.sgy stands for line_15Hz.sgy and so on.
    """
    reuse_memory(2**24)
    print(f"Wrote {', '.join(map(redact, chirpflow.write_bands(**_arguments(context))))}.")


def _arguments(context: Context) -> dict[str, Any]:
    """A command's parameters are named as those of its function. Only `select` differs in form."""
    return context.params | {"select": as_labels(context.params["select"])}
