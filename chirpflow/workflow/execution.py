"""Where a workflow runs: its `execution` section, or a file in configs/. None of it changes a result."""

import re
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, field_validator

_SCHEDULERS = ("threads", "processes", "slurm", "pbs")
_ADDRESS = re.compile(r"((tcp|tls)://)?(\[[0-9A-Fa-f:.]+\]|[\w.-]+):\d{1,5}")

# These end up in a job script, and nothing in a workflow may run as code: no quotes, `$`, `;` or line breaks.
_Word = Annotated[str, Field(pattern=r"^[\w.,:=@%+/-]+$")]
_Words = Annotated[str, Field(pattern=r"^[\w.,:=@%+/ -]+$")]


class Jobqueue(BaseModel):
    """The batch jobs that dask-jobqueue submits. What is left out comes from dask's own configuration."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    cores: int = Field(default=1, ge=1, description="Cores that each job asks for. Each core is one worker.")
    memory: Annotated[str, Field(pattern=r"^\d+(\.\d+)? ?[KkMGT]i?B$")] | None = Field(
        default=None, description="Memory that each job asks for, such as 8GB. By default 2GB a core."
    )
    walltime: Annotated[str, Field(pattern=r"^(\d+-)?\d+(:\d\d){0,2}$")] | None = Field(
        default=None, description='Time limit of each job, in quotes, such as "04:00:00".'
    )
    queue: _Word | None = Field(default=None, description="The queue (in SLURM, the partition) to submit to.")
    account: _Word | None = Field(default=None, description="The account that the jobs are charged to.")
    interface: _Word | None = Field(
        default=None, description="The network interface between scheduler and workers, such as ib0."
    )
    log_directory: _Word | None = Field(default=None, description="The folder for the jobs' logs.")
    job_extra_directives: list[_Words] | None = Field(
        default=None, description="More #SBATCH or #PBS lines, such as --qos=long."
    )


class Execution(BaseModel):
    """Where and how a workflow runs. It never changes a result."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    scheduler: str = Field(
        default="threads",
        description="threads, processes, slurm, pbs, or a running dask scheduler's address (tcp://host:8786).",
        examples=[*_SCHEDULERS, "tcp://host:8786"],
    )
    workers: int | None = Field(
        default=None,
        ge=1,
        description="Partitions fitted at once, a core each. By default, all that this process may use; "
        "for slurm and pbs, one job's.",
    )
    partition_size: int | None = Field(
        default=None,
        ge=1,
        description="Most traces in a partition; chosen from the data's size when left out. "
        "A run that is resumed keeps the partitions that it began with.",
    )
    jobqueue: Jobqueue = Field(default=Jobqueue(), description="The batch jobs, for slurm and pbs.")

    @property
    def batch(self) -> bool:
        """Whether the workers run in batch jobs."""
        return self.scheduler in ("slurm", "pbs")

    @field_validator("scheduler")
    @classmethod
    def _known(cls, scheduler: str) -> str:
        if scheduler not in _SCHEDULERS and not _ADDRESS.fullmatch(scheduler):
            raise ValueError(f"should be {', '.join(_SCHEDULERS)} or an address such as tcp://host:8786")
        return scheduler
