"""What a run tells its user on standard error: a bar on a terminal, and plain lines anywhere else."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from chirpflow.messages import counted, duration

if TYPE_CHECKING:  # `--help` loads this module, and no numerics
    from chirpflow.core.layout import Layout

log = logging.getLogger(__name__)

_FIRST_LINE_SECONDS = 2.0
_LONGEST_SILENCE_SECONDS = 300.0
_QUIET_SECONDS = 3.0  # shorter work shows no progress


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time: the bar stands in for sys.stderr, to keep lines above itself.
        stream = sys.stderr
        if type(stream).__module__.startswith("ipykernel") and record.levelno < logging.WARNING:
            stream = sys.stdout  # a notebook shows standard error in red
        with suppress(OSError):  # a closed pipe or a full log is no reason to stop a run
            print(self.format(record), file=stream, flush=True)


@contextmanager
def reporting(enabled: bool = True) -> Iterator[None]:
    """Show chirpflow's messages and progress inside the block."""
    logger = logging.getLogger("chirpflow")
    if not enabled:
        yield
        return
    handler, level, propagate = _Handler(), logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(min(level or logging.INFO, logging.INFO))
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


@contextmanager
def meter(layout: "Layout", partitions: Iterable[int], unit: str = "") -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the number of each of `partitions` as it is finished."""
    # A trace that spans many partitions would show no progress until its end.
    own, weight = ("partition", lambda index: 1) if "time" in layout.dims else (layout.unit, layout.count)
    unit = unit or own
    total = sum(map(weight, partitions))
    if sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
        from rich import progress
        from rich.console import Console

        columns = (
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            f"{unit}s",
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
        )
        with progress.Progress(
            *columns, console=Console(stderr=True), refresh_per_second=2, speed_estimate_period=3600
        ) as bar:
            task = bar.add_task("", total=total)
            yield lambda index: bar.advance(task, weight(index))
        return

    start, done, due = time.monotonic(), 0, _FIRST_LINE_SECONDS

    def advance(index: int) -> None:
        nonlocal done, due
        done += weight(index)
        elapsed = time.monotonic() - start
        if elapsed >= due or done == total:
            due = min(2 * elapsed, elapsed + _LONGEST_SILENCE_SECONDS)
            left = f", about {duration(elapsed / done * (total - done))} left" if done < total else ""
            log.info(f"{done:,} of {counted(total, unit)} ({done / total:.0%}) in {duration(elapsed)}{left}")

    yield advance


def paced(layout: "Layout", unit: str = "") -> Iterator[int]:
    """The number of each piece of some work, with a run's account of progress if much is left to do."""
    start, advance, told = time.monotonic(), None, 0
    with ExitStack() as shown:
        for done in range(1, len(layout) + 1):
            yield done - 1
            left = (time.monotonic() - start) / done * (len(layout) - done)
            if not advance and done > 1 and left > _QUIET_SECONDS:
                advance = shown.enter_context(meter(layout, range(len(layout)), unit))
            while advance and told < done:
                advance(told)
                told += 1


@contextmanager
def muted(logger: logging.Logger) -> Iterator[None]:
    """In this thread only, since a run in another may have its own to say."""
    ours = threading.get_ident()

    def is_heard(_: logging.LogRecord) -> bool:
        return threading.get_ident() != ours

    logger.addFilter(is_heard)
    try:
        yield
    finally:
        logger.removeFilter(is_heard)
