"""A workflow's `input` and `output` sections."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal

import xarray as xr
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from chirpflow.readers import open_example, open_source
from chirpflow.readers.examples import EXAMPLES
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
    """The recording to read: a path or an example."""

    path: _Text | Annotated[list[_Text], Field(min_length=1)] | None = Field(
        default=None, description="A file, store or URL, or a glob or list that comes to one."
    )
    example: _Example | None = Field(default=None, description="A built-in signal, in place of a path.")
    variable: _Text | None = Field(
        default=None, description="The array of samples, if several could be meant."
    )
    dim: _Text | None = Field(default=None, description="The dimension along which it is sampled.")
    sample_interval: float | None = Field(
        default=None, gt=0, description="Seconds between samples, in place of what the file says."
    )
    storage_options: _StorageOptions = None

    def open(self) -> xr.Dataset:
        """The signals, unread and without dask."""
        if self.path is None:
            return open_example(str(self.example))
        return open_source(
            self.path,
            variable=self.variable,
            dim=self.dim,
            sample_interval=self.sample_interval,
            storage_options=self.storage_options,
        )


class Output(_Section):
    """Where the result goes."""

    path: _Text = Field(description="A .zarr store or URL, a .nc file, or the input store itself.")
    keep: list[str] = Field(default=[], description="Large variables to store as well, such as signal.")
    storage_options: _StorageOptions = None
