"""The events of a recording that has no result yet, in a store that lasts only as long as they are read."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.config.plan import load_plan
from chirpflow.core.layout import Layout
from chirpflow.engine.run import runs_of
from chirpflow.engine.source import Source
from chirpflow.errors import WorkflowError
from chirpflow.io.selection import choose_traces, labels_of
from chirpflow.messages import redact
from chirpflow.results.fitted import Fitted
from chirpflow.results.opening import AnyPath, AnyResult, NoFitError, open_fit

log = logging.getLogger(__name__)


@contextmanager
def open_or_fit(
    result: AnyResult,
    select: Mapping[str, Any] | None,
    input: AnyPath | None,
    workers: int | None,
    *,
    complete: bool,
    check: Callable[[Fitted], object],
) -> Iterator[Fitted]:
    """The selected traces of a result or of a recording. With `complete`, an unfinished run is refused.

    Before a recording is fitted, `check` is given its empty result, so that a mistake costs no wait.
    """
    with ExitStack() as stack:
        try:
            whole = stack.enter_context(open_fit(result, input=input))
        except NoFitError:
            if isinstance(result, xr.Dataset) or os.fspath(result).lower().endswith((".yaml", ".yml")):
                raise
            whole = None
        if whole:
            yield whole.select_complete(select) if complete else whole.select(select)
        elif input is not None:
            raise WorkflowError(f"--input goes with a result, and {redact(str(result))} holds no fit.")
        else:
            yield stack.enter_context(_fitted_now(str(result), select, workers, check))


@contextmanager
def _fitted_now(
    recording: str, select: Mapping[str, Any] | None, workers: int | None, check: Callable[[Fitted], object]
) -> Iterator[Fitted]:
    with TemporaryDirectory(prefix="chirpflow-") as folder:
        store, name = str(Path(folder, "events.zarr")), redact(recording)
        workflow = {"input": {"path": recording}, "steps": ["events"], "output": {"path": store}}
        (run,) = runs_of(load_plan(workflow | {"execution": {"workers": workers and int(workers)}}))
        places = choose_traces(name, labels_of(run.source.dataset), select) if select else {}
        ledger = run.prepare()
        with open_fit(store) as empty:
            check(replace(empty, name=name))
        log.info(
            "%s holds no fit, so its events are found first, and are not kept. To keep them or to set their "
            "options, run `chirpflow events INPUT OUTPUT` and name that result here.",
            name,
        )
        run.work(ledger, only=_needed(run.source, ledger.manifest.layout, places))
        with open_fit(store) as whole:
            yield replace(whole, name=name).take(places)


def _needed(source: Source, layout: Layout, places: Mapping[str, np.ndarray]) -> list[int]:
    """The partitions that look at any of these traces, and so may hold events that reach them."""

    def is_near(reads: Mapping[str, slice]) -> bool:
        return all(
            np.ptp(np.searchsorted(at, [reads[dim].start, reads[dim].stop])) for dim, at in places.items()
        )

    return [index for index, region in enumerate(layout) if is_near(source.chain.reads(region))]
