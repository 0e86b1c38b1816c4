"""A step's signature is its one declaration: Python calls, YAML checks and the schema all read it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import wraps
from typing import Annotated, Any, TypeVar, cast, get_type_hints

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model

from chirpflow.errors import WorkflowError

_Function = TypeVar("_Function", bound=Callable[..., Any])

Variable = Annotated[str, Field(description="The variable that holds the signal.")]
Dim = Annotated[str, Field(description="The dimension along which the signal is sampled.")]


class Stage(IntEnum):
    """The order that steps keep. Only conditioning steps may be repeated."""

    CONDITION = 0
    SPECTRUM = 1
    EXTREMA = 2
    FIT = 3
    DESCRIBE = 4


@dataclass(frozen=True)
class Step:
    """A step as a workflow sees it."""

    function: Callable[..., Any]
    stage: Stage
    needs: str | None = None  # a step that must come earlier

    @property
    def options(self) -> type[BaseModel]:
        """The model of the function's keyword arguments."""
        return cast(Any, self.function).options


def checked(function: _Function) -> _Function:
    """Check the keyword-only arguments of each call against their annotations."""
    hints = get_type_hints(function, include_extras=True)
    fields: dict[str, Any] = {
        name: (hints[name], ... if parameter.default is parameter.empty else parameter.default)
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
