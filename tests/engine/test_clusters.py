"""Real dask workers, on this machine and in SLURM jobs."""

import fcntl
import signal
import socket
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

import chirpflow
from chirpflow.config.plan import load_plan
from tests.engine.running import (
    FIT,
    Command,
    assert_same_bits,
    cli,
    load,
    records,
    run,
    save,
    signals,
    wait_until,
    workflow,
    written,
)

ROOT = Path(__file__).parents[2]


def archive(**execution):
    return written(workflow(save(signals(), "in.zarr"), "out.zarr", **execution), "w.yaml")


@contextmanager
def under_way(path):
    """A run that has finished some partitions, and cannot write its last until the block ends."""
    cli("prepare", path)
    (built,) = Path("out.zarr").glob("_chirpflow/run/*/built")
    with built.with_name("5.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        command = Command("run", path)
        command.until(lambda: records("out.zarr"))
        yield command


def waits_for_the_last(process):
    return any(file.path.endswith("/5.lock") for file in process.open_files())


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_local_processes_listen_on_loopback_and_survive_a_killed_worker(expected):
    with under_way(archive(scheduler="processes")) as command:
        parent = psutil.Process(command.process.pid)
        family = [parent, *parent.children(recursive=True)]
        listening = {
            each: [c.laddr.ip for c in each.net_connections() if c.status == "LISTEN"] for each in family
        }
        workers = [each for each in family[1:] if listening[each]]
        (writer,) = wait_until(lambda: [each for each in workers if waits_for_the_last(each)])
        writer.kill()
        assert len(records("out.zarr")) < 6
    assert len(workers) == 2
    assert {address for addresses in listening.values() for address in addresses} == {"127.0.0.1"}
    ended = command.wait()
    assert ended.status == 0, ended
    assert_same_bits(load("out.zarr"), expected)
    cli("verify", "out.zarr")


def test_workers_do_not_outlive_a_killed_run(expected):
    path = archive(scheduler="processes", workers=1)
    with under_way(path) as command:
        workers = [each for each in psutil.Process(command.process.pid).children() if each.net_connections()]
        command.process.kill()
        command.process.join()
    cli("run", path, "--set", "execution.scheduler=threads")
    assert_same_bits(load("out.zarr"), expected)

    def alive(worker):
        with suppress(psutil.NoSuchProcess):
            return worker.status() != psutil.STATUS_ZOMBIE

    assert workers
    wait_until(lambda: not any(map(alive, workers)))
    command.wait()


def test_ctrl_c_closes_the_workers_quietly():
    with under_way(archive(scheduler="processes", workers=1)) as command:
        parent = psutil.Process(command.process.pid)
        for process in (*parent.children(), parent):  # as a terminal does
            process.send_signal(signal.SIGINT)
    ended = command.wait()
    assert ended.status == 1
    assert "Stopped by SIGINT" in ended.err


def test_a_running_scheduler_is_used_and_left_running(expected, monkeypatch):
    import dask
    from distributed import Client, LocalCluster
    from threadpoolctl import threadpool_info

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")  # so that what dask sets is undone afterwards
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        dask.config.set({"distributed.nanny.pre-spawn-environ": {"OPENBLAS_NUM_THREADS": 2}}),
        LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        Client(cluster) as client,
    ):
        cli("run", archive(scheduler=cluster.scheduler_address, workers=None))
        assert_same_bits(load("out.zarr"), expected)
        (libraries,) = client.run(threadpool_info).values()
        assert {library["num_threads"] for library in libraries if library["user_api"] == "blas"} == {1}

        client.run(lambda: setattr(__import__("chirpflow"), "__version__", "99"))
        assert "A worker has chirpflow 99" in cli("run", "w.yaml", "--overwrite", status=1).err


def test_threads_keep_blas_to_one_thread_and_then_restore_it(monkeypatch):
    from threadpoolctl import threadpool_info, threadpool_limits

    from chirpflow.engine.job import Job

    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    chirpflow.fit(signals(1), **FIT)
    seen, compute = set(), Job.compute
    monkeypatch.setattr(Job, "compute", lambda *arguments: seen.update(threads()) or compute(*arguments))
    with threadpool_limits(2):
        before = threads()
        run(workflow(save(signals(4), "in.zarr"), "out.zarr"))
        assert (seen, threads()) == ({1}, before)


def test_an_address_where_nothing_listens_is_reported(monkeypatch):
    from chirpflow.engine import clusters

    monkeypatch.setattr(clusters, "_CONNECT_SECONDS", 0.2)
    with pytest.raises(chirpflow.RunError, match="No dask scheduler answers"):
        run(archive(scheduler=f"tcp://127.0.0.1:{free_port()}"))


@pytest.mark.parametrize("name", ["local", "processes", "slurm", "pbs", "scheduler"])
def test_each_profile_is_valid_with_its_commented_keys_too(name):
    text = (ROOT / f"configs/{name}.yaml").read_text()
    lines = [
        line.replace("# ", "", 1)
        if line.lstrip("# ").split(" ")[0].endswith(":") and line.lstrip().startswith("#")
        else line
        for line in text.splitlines()
    ]
    Path("all.yaml").write_text("\n".join(lines))
    plain, full = (
        load_plan(workflow("in.zarr", "out.zarr"), config=config).execution
        for config in (ROOT / f"configs/{name}.yaml", "all.yaml")
    )
    assert (
        plain.scheduler
        == full.scheduler
        == {"local": "threads", "scheduler": "tcp://127.0.0.1:8786"}.get(name, name)
    )
    assert plain != full


@pytest.mark.parametrize(
    ("name", "directives"),
    [
        ("pbs", ["#PBS -l select=1:ncpus=8:mem=", "#PBS -l walltime=04:00:00", "#PBS -q long", "#PBS -V"]),
        ("slurm", ["#SBATCH --cpus-per-task=8", "#SBATCH -t 04:00:00", "#SBATCH -p long"]),
    ],
)
def test_the_job_script_asks_for_what_the_profile_says(name, directives):
    from chirpflow.engine.clusters import jobqueue_cluster

    loopback = next(name for name, found in psutil.net_if_addrs().items() if found[0].address == "127.0.0.1")
    overrides = [f"execution.jobqueue.interface={loopback}", "execution.jobqueue.queue=long"]
    plan = load_plan(
        workflow("in.zarr", "out.zarr"), config=ROOT / f"configs/{name}.yaml", overrides=overrides
    )
    with jobqueue_cluster(plan.execution) as cluster:
        script = cluster.job_script()
    for text in [*directives, "--nthreads 1", "--nworkers 8", "export OPENBLAS_NUM_THREADS=1"]:
        assert text in script


@pytest.mark.parametrize(
    "jobqueue", [{"queue": "a\ntouch x"}, {"interface": "$(touch x)"}, {"python": "touch"}]
)
def test_a_workflow_cannot_put_a_command_in_a_job_script(jobqueue):
    with pytest.raises(chirpflow.WorkflowError, match="jobqueue"):
        load_plan(workflow("in.zarr", "out.zarr", jobqueue=jobqueue))


def test_a_machine_without_the_batch_system_says_so(monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "needs `qsub`" in cli("run", archive(scheduler="pbs"), status=2).err


def queued():
    return subprocess.run(
        ["squeue", "-h", "-o", "%A"], capture_output=True, text=True, check=True
    ).stdout.split()


JOBQUEUE = {"cores": 1, "memory": "1GB", "walltime": "00:05:00", "interface": "lo", "log_directory": "logs"}


@pytest.mark.slurm
@pytest.mark.usefixtures("slurm")
def test_the_batch_script_finishes_a_job_array_when_submitted_again(expected):
    path = archive()
    chunk = Path("in.zarr/signal/0.0")
    good = chunk.read_bytes()

    def submit():
        subprocess.run(
            ["sbatch", ROOT / "workflows/array.sbatch", path, "2"], check=True, capture_output=True
        )
        wait_until(lambda: not queued())
        return "".join(log.read_text() for log in Path.cwd().glob("slurm-*.out"))

    chunk.write_bytes(b"not a chunk, though long enough to have a header")
    assert "1 of 6 partitions missing (0)" in submit()
    chunk.write_bytes(good)
    logs = submit()
    assert "6 partitions, 5 done" in logs
    assert "median SNR" in logs
    assert_same_bits(load("out.zarr"), expected)
    cli("verify", "out.zarr")


@pytest.mark.slurm
@pytest.mark.usefixtures("slurm")
def test_dask_workers_run_in_slurm_jobs_and_one_may_be_cancelled(expected):
    with under_way(archive(scheduler="slurm", jobqueue=JOBQUEUE)) as command:
        first, _ = queued()
        subprocess.run(["scancel", "--signal=KILL", "--full", first], check=True)
    ended = command.wait()
    assert ended.status == 0, ended
    assert_same_bits(load("out.zarr"), expected)
    wait_until(lambda: not queued())


@pytest.mark.slurm
@pytest.mark.usefixtures("slurm")
def test_a_run_whose_jobs_are_refused_or_all_gone_says_so():
    path = archive(scheduler="slurm", workers=1, jobqueue=JOBQUEUE)
    assert (
        "invalid partition"
        in cli("run", path, "--set", "execution.jobqueue.queue=none", status=2).err.lower()
    )
    command = Command("run", path, "--set", "execution.jobqueue.job_extra_directives=[--hold]")
    subprocess.run(["scancel", *wait_until(queued)], check=True)
    ended = command.wait()
    assert ended.status == 1
    assert "Every batch job has ended" in ended.err
