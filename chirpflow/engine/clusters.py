"""dask's distributed scheduler, with workers in processes or batch jobs. It is loaded only if it is used."""

import itertools
import logging
import math
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack
from importlib.util import find_spec
from typing import Any

from chirpflow.config.sections import Execution
from chirpflow.core.internals import mark_failed
from chirpflow.engine.resources import THREAD_LIMITS
from chirpflow.errors import ChirpflowError, RunError, WorkflowError
from chirpflow.messages import install

log = logging.getLogger(__name__)

_GIGABYTES_A_CORE = 2
_CONNECT_SECONDS = 10
# Batch systems ask not to be polled often.
_POLL_SECONDS = 10
_LOST = "The connection to the dask scheduler was lost. Run again to resume."


def on_cluster(
    execution: Execution,
    workers: int,
    job: Callable[[int], str | None],
    indices: Iterable[int],
    finished: Callable[[int, str | None], None],
) -> None:
    """Only a few tasks are ever queued, so the scheduler's memory does not grow with the run."""
    import dask
    from distributed import Client, KilledWorker

    # A worker is silent while it loads its libraries, and sampling it costs time that the fit could use.
    quiet = {"distributed.admin.tick.limit": "1h", "distributed.worker.profile.enabled": False}
    with dask.config.set(quiet), ExitStack() as stack:
        cluster = _cluster(execution, workers, stack)
        try:
            client = stack.enter_context(
                Client(cluster or execution.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, TypeError) as error:
            raise RunError(f"No dask scheduler answers at {execution.scheduler}: {error}") from None
        executor, waiting, told = client.get_executor(pure=False), iter(indices), -math.inf
        running: dict[Future[str | None], int] = {}
        while True:
            room = 2 * workers if cluster else execution.workers or 2 * max(_cores(client), 1)
            for index in itertools.islice(waiting, max(room - len(running), 0)):
                running[executor.submit(job, index)] = index
            if not running:
                return
            if not (ended := wait(running, _POLL_SECONDS, FIRST_COMPLETED).done) and not _cores(client):
                if execution.batch and not _any_job_left(execution.scheduler, cluster):
                    raise RunError(
                        "Every batch job has ended, perhaps at its time limit: see their logs. "
                        "Run again to resume."
                    )
                if time.monotonic() - told > 30 * _POLL_SECONDS:
                    told = time.monotonic()
                    log.info("Waiting for workers.")
            for future in ended:
                if future.cancelled():
                    raise RunError(_LOST)
                cause: str | None
                try:
                    cause = future.result()
                except ChirpflowError:
                    raise
                except KilledWorker:
                    cause = "each worker that tried it died. If they ran out of memory, give them more."
                except Exception as error:  # as from a worker that lacks chirpflow
                    cause = f"{type(error).__name__}: {error}"
                finished(running.pop(future), cause)


def _cores(client: Any) -> int:
    try:
        return sum(client.nthreads().values())
    except OSError:
        raise RunError(_LOST) from None


def _cluster(execution: Execution, workers: int, stack: ExitStack) -> Any:
    """None for a scheduler that is running already."""
    if execution.scheduler == "processes":
        from distributed import LocalCluster

        folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        try:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                local_directory=folder,
                memory_limit=0,
                # Ctrl-C reaches the workers too, and each would print a traceback. We close them instead.
                preload=["import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"],
                env=dict.fromkeys(THREAD_LIMITS, "1"),
                silence_logs=logging.CRITICAL,
            )
        except RuntimeError as error:
            raise RunError(
                "The worker processes did not start. Each imports the main script, so a script must call "
                '`chirpflow.run` under `if __name__ == "__main__":`.'
            ) from error
        return stack.enter_context(cluster)
    if not execution.batch:
        return None
    if not shutil.which(command := "sbatch" if execution.scheduler == "slurm" else "qsub"):
        raise WorkflowError(f"scheduler: {execution.scheduler} needs `{command}`, which is not on the PATH.")
    cluster = stack.enter_context(jobqueue_cluster(execution))
    jobs = math.ceil(workers / execution.jobqueue.cores)

    async def submit() -> None:
        # `scale` would submit in the background, where a refusal is only logged.
        for _ in range(jobs):
            cluster.worker_spec.update(cluster.new_worker_spec())
        await cluster

    try:
        cluster.sync(submit)
    except (OSError, RuntimeError) as error:
        for job in cluster.workers.values():
            if not job.job_id:
                mark_failed(job)
        cause = str(error).rpartition("stderr:")[2].strip()
        raise WorkflowError(f"{execution.scheduler} did not take the job: {cause}") from None
    log.info("Submitted %d %s job(s) of %d core(s).", jobs, execution.scheduler, execution.jobqueue.cores)
    return cluster


def check_installed(execution: Execution) -> None:
    """Refuse a scheduler that cannot be started here, before a result is made or overwritten for it."""
    if execution.batch and not find_spec("dask_jobqueue"):
        raise WorkflowError(f"To use the scheduler {execution.scheduler}, {install('cluster')}")


def jobqueue_cluster(execution: Execution) -> Any:
    """A dask-jobqueue cluster that has not submitted anything yet."""
    import dask.config
    import dask_jobqueue

    options = execution.jobqueue.model_dump(exclude_none=True)
    configured = dask.config.get(f"jobqueue.{execution.scheduler}")
    options.setdefault("memory", configured.get("memory") or f"{_GIGABYTES_A_CORE * options['cores']}GB")
    limits = [f"export {name}=1" for name in THREAD_LIMITS]
    kind = dask_jobqueue.SLURMCluster if execution.scheduler == "slurm" else dask_jobqueue.PBSCluster
    scheduler = {
        **configured.get("scheduler-options", {}),
        "dashboard": False,
        "dashboard_address": "127.0.0.1:0",
    }
    try:
        return kind(
            **options,
            processes=options["cores"],
            job_name="chirpflow",
            job_script_prologue=[*(configured.get("job-script-prologue") or []), *limits],
            scheduler_options=scheduler,
            silence_logs=logging.CRITICAL,
        )
    except (OSError, RuntimeError, ValueError) as error:
        raise WorkflowError(f"execution.jobqueue: {error}") from None


def _any_job_left(scheduler: str, cluster: Any) -> bool:
    """True also when the batch system cannot be asked."""
    for job in cluster.workers.values():
        command = (
            ["squeue", "--noheader", "--jobs", job.job_id] if scheduler == "slurm" else ["qstat", job.job_id]
        )
        try:
            answer = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
        except (OSError, subprocess.TimeoutExpired):
            return True
        unknown = any(
            words in answer.stderr.lower() for words in ("invalid job id", "unknown job", "has finished")
        )
        if answer.stdout.strip() or (answer.returncode and not unknown):
            return True
    return False
