"""A workflow's `input`, `output` and `execution` sections, and the JSON Schema of the whole."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Annotated, Any, Literal

import xarray as xr
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, create_model, model_validator
from pydantic.json_schema import GenerateJsonSchema

from chirpflow.core.step import descriptions
from chirpflow.io.examples import EXAMPLES, open_example
from chirpflow.io.formats.raw import SampleType
from chirpflow.io.formats.segy.read import check_header_bytes
from chirpflow.io.opening import open_signals, open_source
from chirpflow.io.span import Span
from chirpflow.messages import redact
from chirpflow.steps import STEPS

# In a workflow, every step works on the input as the reader has named it.
STANDARD_NAMES = {"variable": "signal", "dim": "time"}

_SCHEDULERS = ("threads", "processes", "slurm", "pbs")
_ADDRESS = re.compile(r"((tcp|tls)://)?(\[[0-9A-Fa-f:.]+\]|[\w.-]+):\d{1,5}")
# These end up in a job script, and nothing in a workflow may run as code: no quotes, `$`, `;` or line breaks.
_Word = Annotated[str, Field(pattern=r"^[\w.,:=@%+/-]+$")]
_Words = Annotated[str, Field(pattern=r"^[\w.,:=@%+/ -]+$")]


def _keywords(options: dict[str, Any] | None) -> dict[str, Any] | None:
    # `{secret:abc}` is a single key, which fsspec would quote in its complaint.
    if not all(key.isidentifier() for key in options or {}):
        raise ValueError("should have plain names as keys, with a space after each colon")
    return options


def _header_bytes(places: dict[str, int] | None) -> dict[str, int] | None:
    check_header_bytes(places or {})
    return places


def _sample_type(name: str | None) -> str | None:
    if name is not None:
        SampleType.of(name)
    return name


def _scheduler(scheduler: str) -> str:
    if scheduler not in _SCHEDULERS and not _ADDRESS.fullmatch(scheduler):
        raise ValueError(f"should be {', '.join(_SCHEDULERS)} or an address such as tcp://host:8786")
    return scheduler


_Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00\n]*$")]
_Label = int | float | str
_StorageOptions = Annotated[dict[str, Any] | None, AfterValidator(_keywords)]
_OF_OPENING = descriptions(open_signals)


def _as_opened(parameter: str, default: Any = None, **rules: Any) -> Any:
    """A key that the docstring of `open_signals` explains."""
    return Field(default, description=_OF_OPENING.get(parameter), **rules)


class _Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, hide_input_in_errors=True
    )


class _PathSection(_Section):
    def to_dict(self) -> dict[str, Any]:
        """Every key, less the secrets."""
        values = self.model_dump(exclude={"storage_options"})
        if path := values["path"]:
            values["path"] = redact(path) if isinstance(path, str) else [redact(item) for item in path]
        return values

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        yield from self.to_dict().items()


class InputSection(_PathSection):
    """The recordings to read. Give `path` or `example`. The other keys go with `path`: see docs/inputs.md."""

    path: _Text | Annotated[list[_Text], Field(min_length=1)] | None = _as_opened("source")
    example: Literal[tuple(EXAMPLES)] | None = Field(  # type: ignore[valid-type]
        default=None, description="A built-in signal, in place of a path."
    )
    variable: _Text | None = _as_opened("variable")
    dim: _Text | None = _as_opened("dim")
    sample_interval: float | None = _as_opened("sample_interval", gt=0)
    start: float | str | None = _as_opened("start")
    end: float | str | None = _as_opened("end")
    samples: int | None = _as_opened("samples", gt=0)
    select: dict[str, _Label | list[_Label]] | None = _as_opened("select")
    join: bool = _as_opened("join", False)
    strict: bool | None = _as_opened("strict")
    header_bytes: Annotated[dict[str, int] | None, AfterValidator(_header_bytes)] = _as_opened("header_bytes")
    iq: bool | None = _as_opened("iq")
    sample_type: Annotated[str | None, AfterValidator(_sample_type)] = _as_opened("sample_type")
    carrier_frequency: float | None = _as_opened("carrier_frequency")
    storage_options: _StorageOptions = _as_opened("storage_options")

    @model_validator(mode="after")
    def _check_span(self) -> "InputSection":
        Span.of(self.start, self.end, self.samples)
        return self

    def open(self, exclude: Sequence[Any] = ()) -> xr.Dataset:
        """The signals, unread and without dask. A folder or glob passes over `exclude`."""
        if self.path is None:
            return open_example(str(self.example))
        options = {key: value for key, value in self if key not in ("path", "example")}
        return open_source(self.path, exclude=exclude, **options)


class OutputSection(_PathSection):
    """Where the result goes. See docs/format.md for what it holds."""

    path: _Text = Field(
        description="A .zarr store or URL, or a .nc file. If it is the input store, the variables are added."
    )
    keep: list[str] = Field(
        default=[],
        description="Large variables to store as well: `signal`, as it was fitted, and `spectrum`.",
    )
    storage_options: _StorageOptions = _as_opened("storage_options")


class Jobqueue(_Section):
    """The batch jobs, under `execution`. What is left out, but for `cores`, comes from dask's settings."""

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


class Execution(_Section):
    """Where and how a workflow runs. It never changes a result. See docs/clusters.md."""

    scheduler: Annotated[str, AfterValidator(_scheduler)] = Field(
        default="threads",
        description="`threads`, `processes`, `slurm`, `pbs`, or the address of a running dask scheduler, "
        "such as `tcp://host:8786`.",
        examples=[*_SCHEDULERS, "tcp://host:8786"],
    )
    workers: int | None = Field(
        default=None,
        ge=1,
        description="How many partitions are fitted at once, each on one core. By default, as many as this "
        "process has cores, or for `slurm` and `pbs` as many as one job has.",
    )
    partition_size: int | None = Field(
        default=None,
        ge=1,
        description="The most traces, or windows, in a partition. By default it follows the data's size. "
        "A run that is resumed keeps the partitions that it began with.",
    )
    jobqueue: Jobqueue = Field(default=Jobqueue(), description="The batch jobs, for `slurm` and `pbs`.")

    @property
    def batch(self) -> bool:
        """Whether the workers run in batch jobs."""
        return self.scheduler in ("slurm", "pbs")


def workflow_schema() -> dict[str, Any]:
    """The JSON Schema of a workflow. It cannot express the order of steps, which `load_plan` checks too."""
    calls = {name: (step.options | None, None) for name, step in STEPS.items()}
    step: Any = Literal[tuple(STEPS)] | _mapping("Step", calls, minProperties=1, maxProperties=1)
    tried: Any = partial(Field, default_factory=list, min_length=1, json_schema_extra={"uniqueItems": True})
    swept = {
        f"{name}.{option}": (list[field.rebuild_annotation()], tried(description=field.description))  # type: ignore[misc]
        for name in STEPS
        for option, field in STEPS[name].options.model_fields.items()
        if option not in STANDARD_NAMES
    }
    by_position = {r"^steps\.\w+\.\w+$": {"type": "array", "minItems": 1}}
    sweep = _mapping("Sweep", swept, patternProperties=by_position)
    one: Any = [{"required": [k], "properties": {k: {"not": {"type": "null"}}}} for k in ("path", "example")]
    sections = {
        "input": (InputSection, Field(json_schema_extra={"oneOf": one})),
        "steps": (list[step], Field(min_length=1, description="In order: each a name, or one with options.")),
        "output": (OutputSection, ...),
        "execution": (Execution | None, None),
        "sweep": (sweep | None, Field(None, description="Values to try for options, in every combination.")),
    }
    schema = _mapping("chirpflow workflow", sections).model_json_schema(schema_generator=_Untitled)
    return {"$schema": _Untitled.schema_dialect, **schema}


class _Untitled(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False  # it would only repeat the key


def _mapping(name: str, fields: dict[str, Any], **rules: Any) -> Any:
    """A model that has only these keys, and these further rules in its schema."""
    return create_model(name, __config__=ConfigDict(extra="forbid", json_schema_extra=rules), **fields)
