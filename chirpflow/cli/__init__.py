"""The command line. Each command imports what it needs, so that `--help` loads no numerics."""

import logging
import os
import signal
import sys
import threading
from typing import Annotated, Any

import typer
from typer import Option

import chirpflow
from chirpflow.cli import runs, views
from chirpflow.engine.resources import tune_process
from chirpflow.errors import ChirpflowError, RunError
from chirpflow.progress import reporting

_CLOSING_SECONDS = 20

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.add_typer(runs.app)
app.add_typer(views.app)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"chirpflow {chirpflow.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Turn recorded signals into a short list of Gaussian chirps.

    To begin, run `chirpflow init`. Exit status: 0 done, 1 failed or incomplete, 2 bad input or workflow.
    """


class _Stopped(BaseException):
    """Not KeyboardInterrupt, which typer would answer itself."""


def _stop(number: int, frame: Any) -> None:
    # A second signal ends the process at once, which is safe too.
    signal.signal(number, signal.SIG_DFL)
    # If a library swallows the exception, or a cluster does not close, the process ends anyway.
    watchdog = threading.Timer(_CLOSING_SECONDS, os._exit, [1])
    watchdog.daemon = True
    watchdog.start()
    raise _Stopped(signal.Signals(number).name)


def main() -> None:
    """The `chirpflow` command."""
    tune_process()
    # Where the home folder cannot be written, as on many compute nodes, it says at length that it copes.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    try:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, _stop)
        with reporting():
            app(prog_name="chirpflow")
    except ChirpflowError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, RunError) else 2)
    except _Stopped as stopped:
        print(
            f"Stopped by {stopped}. A run keeps its finished partitions: run again to resume.",
            file=sys.stderr,
            flush=True,
        )
        # A thread inside a kernel cannot be interrupted, and nothing is gained by waiting for it.
        os._exit(1)
    finally:
        try:
            sys.stderr.flush()
        except OSError:  # Python would try again as it ends, and change the exit status to 120
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
