"""A step's declaration: its options in its signature and docstring, and what it touches in its footprint."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import wraps
from typing import Annotated, Any, TypeVar, cast, get_type_hints

import numpy as np
import xarray as xr
from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model

from chirpflow.core.layout import Region
from chirpflow.errors import WorkflowError

_Function = TypeVar("_Function", bound=Callable[..., Any])

Positive = Annotated[float, Field(gt=0)]
Chance = Annotated[float, Field(gt=0, lt=1)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]


class Stage(IntEnum):
    """The order that steps keep. Only conditioning steps may be repeated."""

    CONDITION = 0
    SPECTRUM = 1
    EXTREMA = 2
    FIT = 3
    DESCRIBE = 4


@dataclass(frozen=True)
class Footprint:
    """What a step must be given, to be right about some traces. By default, those traces alone.

    What it is given begins at a multiple of its block. So it places blocks from the first trace that it sees,
    and they lie where they would in the whole input.
    """

    whole: tuple[str, ...] = ()  # dims that it needs from end to end, as every step does the samples
    block: Mapping[str, int] = field(default_factory=dict)  # how many traces it works on as one
    margin: Mapping[str, int] = field(default_factory=dict)  # how far it looks beyond a block, either way
    makes: str | None = None  # a new dim of traces, which it cuts the samples into
    follows: bool = False  # it reads the result of the step before it, from the blocks beside its own too
    lazy: bool = False  # given unread samples, it works only the blocks whose results are then read

    @property
    def dims(self) -> set[str]:
        """Those along which a trace's result depends on others."""
        return {*self.whole, *self.block, *self.margin}

    def widened(self) -> "Footprint":
        """With all of the blocks beside a region, of which the last may be half as large again."""
        margin = {dim: max(self.margin.get(dim, 0), 3 * n // 2) for dim, n in self.block.items()}
        return replace(self, margin=margin)

    def around(self, region: Region, sizes: Mapping[str, int]) -> Region:
        """The traces that it needs, for those in `region`.

        >>> Footprint(block={"x": 4}, margin={"x": 1}).around({"x": slice(9, 13)}, {"x": 100})
        {'x': slice(4, 17, None)}
        """
        needed = {}
        for dim, span in region.items():
            block, margin = (
                sizes[dim] if dim in self.whole else self.block.get(dim, 1),
                self.margin.get(dim, 0),
            )
            # A last block of less than half the size may be worked with the one before it.
            start = (
                min(span.start, sizes[dim] - block // 2 if margin else span.start) // block * block - margin
            )
            stop = -(-span.stop // block) * block + margin
            needed[dim] = slice(max(start // block * block, 0), min(stop, sizes[dim]))
        return needed


@dataclass(frozen=True)
class Step:
    """A step as a workflow sees it. The variables that it makes are declared in `VARIABLES`."""

    function: Callable[..., Any]
    stage: Stage
    needs: tuple[str, ...] = ()  # steps of which one must come earlier
    footprint: Callable[[Mapping[str, Any]], Footprint] = lambda options: Footprint()
    # Lays the input out as the step needs it, and fills in the options that depend on it, for all partitions.
    settle: Callable[[xr.Dataset, Mapping[str, Any]], tuple[xr.Dataset, dict[str, Any]]] | None = None

    @property
    def options(self) -> type[BaseModel]:
        """The model of the function's keyword arguments."""
        return cast(Any, self.function).options


def descriptions(function: Callable[..., Any]) -> dict[str, str]:
    """What a numpydoc docstring says of each parameter, on one line and with YAML's `null` for `None`."""
    listed = (inspect.getdoc(function) or "").partition("\nParameters\n----------\n")[2].partition("\n\n")[0]
    return {
        name: " ".join(text.split()).replace("`None`", "`null`")
        for names, text in re.findall(r"^(\S.*?) : .*((?:\n .*)+)", listed, re.MULTILINE)
        for name in names.split(", ")
    }


def checked(function: _Function) -> _Function:
    """Check the keyword-only arguments of each call against their annotations.

    They become the model `options`, which has their descriptions from the docstring.
    """
    hints, said = get_type_hints(function, include_extras=True), descriptions(function)
    fields: dict[str, Any] = {
        name: (
            Annotated[hints[name], Field(description=said.get(name))],
            ... if parameter.default is parameter.empty else parameter.default,
        )
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    summary = (inspect.getdoc(function) or "").partition("\n")[0]
    config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)
    options = create_model(function.__name__, __config__=config, __doc__=summary, **fields)

    signature = inspect.signature(function)
    positional = len(signature.parameters) - len(fields)

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if len(args) > positional:
            example = ", ".join(f"{name}=..." for name in list(fields)[: len(args) - positional])
            raise TypeError(f"{function.__name__}() takes its options as keywords: {example}")
        given = {name: _plain(keywords.pop(name)) for name in fields if name in keywords}
        try:
            values = options(**given)
        except ValidationError as error:
            first = error.errors()[0]
            name = str(first["loc"][0])
            if first["type"] == "missing":
                raise WorkflowError(f"{function.__name__}: the option `{name}` is required") from None
            raise WorkflowError(f"{function.__name__}: {name}={given.get(name)!r}: {first['msg']}") from None
        return function(*args, **keywords, **dict(values))

    cast(Any, call).options = options
    return cast(_Function, call)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
