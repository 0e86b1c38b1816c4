"""A workflow's `input` and `output` sections."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import TYPE_CHECKING, Annotated, Any, Literal

import xarray as xr
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from chirpflow.readers import open_source
from chirpflow.readers.examples import EXAMPLES, open_example
from chirpflow.readers.segy import check_header_bytes
from chirpflow.readers.span import Span
from chirpflow.redaction import redact

if TYPE_CHECKING:
    _Example = str
else:
    _Example = Literal[tuple(EXAMPLES)]


def _keywords(options: dict[str, Any] | None) -> dict[str, Any] | None:
    # `{secret:abc}` is a single key, which fsspec would quote in its complaint.
    if not all(key.isidentifier() for key in options or {}):
        raise ValueError("should have plain names as keys, with a space after each colon")
    return options


def _header_bytes(places: dict[str, int] | None) -> dict[str, int] | None:
    check_header_bytes(places or {})
    return places


def _moment(value: Any) -> Any:
    return value.isoformat() if isinstance(value, date) else value


_Moment = Annotated[float | str | None, BeforeValidator(_moment)]
_Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00\n]*$")]
_StorageOptions = Annotated[
    dict[str, Any] | None,
    AfterValidator(_keywords),
    Field(description="Passed to fsspec for a URL. Never stored or shown."),
]


class _Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, hide_input_in_errors=True
    )

    def to_dict(self) -> dict[str, Any]:
        """Every key, less the secrets."""
        values = self.model_dump(exclude={"storage_options"})
        if path := values["path"]:
            values["path"] = redact(path) if isinstance(path, str) else [redact(item) for item in path]
        return values

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        yield from self.to_dict().items()


class Input(_Section):
    """The recordings to read: a path or an example."""

    path: _Text | Annotated[list[_Text], Field(min_length=1)] | None = Field(
        default=None, description="A file, store, folder, URL or glob, or a list of them."
    )
    example: _Example | None = Field(default=None, description="A built-in signal, in place of a path.")
    variable: _Text | None = Field(
        default=None, description="The array of samples, if several could be meant."
    )
    dim: _Text | None = Field(default=None, description="The dimension along which it is sampled.")
    sample_interval: float | None = Field(
        default=None, gt=0, description="Seconds between samples, in place of what the file says."
    )
    start: _Moment = Field(default=None, description="The first time to read: seconds, or a date.")
    end: _Moment = Field(default=None, description="The last time to read: seconds, or a date.")
    samples: int | None = Field(
        default=None, gt=0, description="How many samples to read, from `start` or up to `end`."
    )
    header_bytes: Annotated[dict[str, int] | None, AfterValidator(_header_bytes)] = Field(
        default=None,
        description="For SEG-Y, the first byte of each coordinate that is not in its usual place.",
    )
    storage_options: _StorageOptions = None

    @model_validator(mode="after")
    def _check_span(self) -> "Input":
        Span.of(self.start, self.end, self.samples)
        return self

    def open(self, exclude: Sequence[Any] = ()) -> xr.Dataset:
        """The signals, unread and without dask. A folder or glob passes over `exclude`."""
        if self.path is None:
            return open_example(str(self.example))
        return open_source(
            self.path,
            variable=self.variable,
            dim=self.dim,
            sample_interval=self.sample_interval,
            start=self.start,
            end=self.end,
            samples=self.samples,
            header_bytes=self.header_bytes,
            storage_options=self.storage_options,
            exclude=exclude,
        )


class Output(_Section):
    """Where the result goes."""

    path: _Text = Field(description="A .zarr store or URL, a .nc file, or the input store itself.")
    keep: list[str] = Field(default=[], description="Large variables to store as well, such as signal.")
    storage_options: _StorageOptions = None
