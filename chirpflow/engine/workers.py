"""Handing work to dask: a task for each partition, on this machine's threads or on a cluster."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from chirpflow.config.sections import Execution
from chirpflow.core.internals import core_count
from chirpflow.engine.clusters import on_cluster

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

# Tasks in one graph: its memory is then small, and so is the time that workers wait for its last task.
_GRAPH_TASKS = 4096


def worker_count(execution: Execution) -> int:
    """For a scheduler's address, where it is not known beforehand, this is a guess."""
    return execution.workers or (execution.jobqueue.cores if execution.batch else core_count())


def run_tasks(
    execution: Execution,
    job: Callable[[int], str | None],
    indices: Sequence[int],
    finished: Callable[[int, str | None], None],
) -> None:
    """Have dask call `job` with each index. `finished` is told of each as it ends, in this thread."""
    workers = min(worker_count(execution), len(indices))
    if execution.scheduler != "threads":
        on_cluster(execution, workers, job, indices, finished)
        return
    with threadpool_limits(1):
        for start in range(0, len(indices), _GRAPH_TASKS):
            _on_threads(job, indices[start : start + _GRAPH_TASKS], workers, finished)


def in_order(function: Callable[[_Item], _Value], items: Iterable[_Item], workers: int) -> Iterator[_Value]:
    """As `map`, on that many threads. While the caller uses one result of each, they work on the next."""
    waiting, ready = iter(items), list[_Value]()
    with ThreadPoolExecutor(1) as ahead:
        while some := list(itertools.islice(waiting, workers)):
            coming = ahead.submit(_on_threads, function, some, workers, lambda item, value: None)
            yield from ready
            ready = list(coming.result())
    yield from ready


def _on_threads(
    function: Callable[[_Item], _Value],
    items: Sequence[_Item],
    workers: int,
    finished: Callable[[_Item, _Value], None],
) -> Sequence[_Value]:
    import dask.threaded

    # dask begins with the key that sorts last, and neighbours share chunks of the input.
    named = {f"chirpflow-{len(items) - number:06}": item for number, item in enumerate(items)}
    graph = {key: (partial(function, item),) for key, item in named.items()}

    def after_task(key: str, value: _Value, *_: Any) -> None:
        finished(named[key], value)

    threads = ThreadPoolExecutor(workers, "chirpflow")
    try:
        return dask.threaded.get(
            graph, list(graph), pool=threads, callbacks=[(None, None, None, after_task, None)]
        )
    finally:
        threads.shutdown(wait=False)  # a thread inside a kernel cannot be interrupted
