"""A workflow's raw data together with where each value came from, so that every error can say so."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from chirpflow.config.yamlfile import MAX_DEPTH, Keys, read_yaml
from chirpflow.errors import WorkflowError
from chirpflow.messages import nearest, redact, suggest

_Model = TypeVar("_Model", bound=BaseModel)

_LONGEST_QUOTE = 60
_SHOULD = re.compile(r"^(Value error, )?(\w+ )?should ")
_WANTED = {
    "model_type": "be a mapping of keys to values",
    "dict_type": "be a mapping of keys to values",
    "list_type": "be a list",
    "int_type": "be an integer",
    "float_type": "be a number",
    "string_type": "be text",
    "bool_type": "be true or false",
}


@dataclass(frozen=True)
class Place:
    """Where a value was written, and the folder that a path in it counts from."""

    name: str
    folder: Path


@dataclass
class Document:
    """Plain data. A value without a place of its own has its parent's."""

    data: Any
    places: dict[Keys, Place]

    @classmethod
    def of(cls, source: str | os.PathLike[str] | Mapping[str, Any]) -> "Document":
        """The document in a YAML file, or a copy of a dict."""
        if isinstance(source, Mapping):
            return cls(_plain(source, 0), {(): Place("workflow", Path.cwd())})
        if not isinstance(source, str | os.PathLike):
            raise WorkflowError(
                f"A workflow is a path to a YAML file or a dict, not {type(source).__name__}."
            )
        name = os.fspath(source)
        if "\n" in name:
            raise WorkflowError("A workflow is a path to a YAML file or a dict, not YAML text.")
        path = Path(os.path.expanduser(name))  # noqa: PTH111 (Path's raises on "~x")
        data, lines = read_yaml(path, redact(name))
        folder = path.absolute().parent
        places = {keys: Place(f"{name}, line {line}", folder) for keys, line in lines.items()}
        return cls(data, {**places, (): Place(name, folder)})

    def get(self, keys: Keys) -> Any:
        """The value, or None if there is none."""
        value = self.data
        for key in keys:
            if isinstance(value, list):
                value = value[key] if isinstance(key, int) and key < len(value) else None
            else:
                value = value.get(key) if isinstance(value, dict) else None
        return value

    def put(self, keys: Keys, value: Any, place: Place) -> None:
        """Set a value, making the mappings that lead to it."""
        parent = self.data
        for depth, key in enumerate(keys[:-1], start=1):
            if self.get(keys[:depth]) is None:
                parent[key] = {}
                self.places.setdefault(keys[:depth], place)
            parent = parent[key]
            if not isinstance(parent, list if isinstance(keys[depth], int) else dict):
                raise WorkflowError(f"{place.name}: {self.label(keys[:depth])} has no keys to set.")
        parent[keys[-1]] = value
        self.places = {known: at for known, at in self.places.items() if known[: len(keys)] != keys}
        self.places[keys] = place

    def place(self, keys: Keys) -> Place:
        return next(self.places[keys[:n]] for n in range(len(keys), -1, -1) if keys[:n] in self.places)

    @staticmethod
    def label(keys: Keys) -> str:
        """The name that `--set` would use."""
        names = [key for key in keys if isinstance(key, str)]
        return ".".join(names[1:] if names[:1] == ["steps"] and names[1:] else names)

    def error(self, keys: Keys, cause: str) -> WorkflowError:
        """An error that starts with the value's place and name."""
        place, label = self.place(keys).name, self.label(keys)
        parts = (place, "" if place == f"--set {label}" else label, cause)
        return WorkflowError(redact(": ".join(part for part in parts if part)))

    def unknown(self, keys: Keys, kind: str, valid: Iterable[str]) -> WorkflowError:
        """The error for a last key that is not among `valid`."""
        name = str(keys[-1])
        # `key:value` without a space reads as one key, and the value may be a secret.
        start, colon, _ = name.partition(":")
        advice = "Put a space after the colon." if colon else suggest(name, valid)
        within = f" in {self.label(keys[:-1])}" if kind == "key" else ""
        return WorkflowError(
            redact(f"{self.place(keys).name}: unknown {kind} {quote(start + colon)}{within}. {advice}")
        )

    def check(self, model: type[_Model], keys: Keys) -> _Model:
        """The section at `keys` as a `model`, or the error for its first fault."""
        values = self.get(keys)
        try:
            return model.model_validate({} if values is None else values)
        except ValidationError as error:
            faults = error.errors()
        # A misspelt key first: it is often the reason why another is missing.
        fault = min(faults, key=lambda fault: fault["type"] != "extra_forbidden")
        at = keys
        for key in fault["loc"]:  # besides keys, `loc` names the branches of unions
            parent = self.get(at)
            if (isinstance(parent, dict) and key in parent) or (
                isinstance(parent, list) and isinstance(key, int)
            ):
                at = (*at, key)
        value, fields = self.get(at), _fields_at(model, at[len(keys) : -1])
        if fault["type"] == "extra_forbidden":
            raise self.unknown(at, "key", fields)
        if fault["type"] == "missing":
            raise self.error(at, f"{fault['loc'][-1]!r} is missing.")
        same = [
            other
            for other in faults
            if other["input"] is fault["input"] and other["loc"][:1] == fault["loc"][:1]
        ]
        if isinstance(value, float) and value.is_integer() and any(f["type"] == "int_type" for f in same):
            self.put(at, int(value), self.place(at))  # 1e4 is a whole number
            return self.check(model, keys)
        if fault["type"] not in _WANTED and not _SHOULD.match(fault["msg"]):
            raise self.error(at, f"{fault['msg'].removeprefix('Value error, ').rstrip('.')}.")
        wanted = " or ".join(dict.fromkeys(_wanted(other) for other in same))
        if "storage_options" in at:
            raise self.error(at[: at.index("storage_options") + 1], f"should {wanted}.")
        advice = _advice(value, fault, fields.get(str(at[-1])))
        raise self.error(at, f"should {wanted}, not {quote(value)}.{advice}")


def quote(value: Any) -> str:
    """A value as a message shows it. Collections are not shown: they may hold secrets."""
    if isinstance(value, dict | list):
        return "a mapping" if isinstance(value, dict) else f"a list of {len(value)}"
    if isinstance(value, bool | None):
        return {None: "null", True: "true", False: "false"}[value]
    text = repr(redact(value)) if isinstance(value, str) else repr(value)
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."


def _wanted(fault: Mapping[str, Any]) -> str:
    return (
        _WANTED.get(fault["type"])
        or _SHOULD.sub("", fault["msg"]).partition(" after validation")[0].partition(", not ")[0]
    )


def _advice(value: Any, fault: Mapping[str, Any], field: FieldInfo | None) -> str:
    if fault["type"] == "string_type" and isinstance(value, int | float):
        return " Put it in quotes."
    if not isinstance(value, str):
        return ""
    if value.lower() == "none":
        return " For no value, write null."
    if fault["type"] == "literal_error":
        return nearest(value, re.findall(r"'([^']*)'", fault["ctx"]["expected"]))
    if fault["type"] in ("int_type", "float_type") and re.fullmatch(r"[-+\d.,eE ]+", value):
        return " Write a number without quotes or separators, with a point for decimals."
    if fault["type"] == "float_type" and re.fullmatch(r"[-+\d.eE]+ ?[^\W\d]+", value):
        return " Leave the unit out: times are in seconds, and frequencies in Hz."
    return f" {field.description}" if field and fault["type"] == "string_pattern_mismatch" else ""


def _fields_at(model: Any, keys: Keys) -> dict[str, FieldInfo]:
    """Those of the innermost model on the way."""
    inner = model.model_fields[keys[0]].annotation if keys else None
    return _fields_at(inner, keys[1:]) if hasattr(inner, "model_fields") else model.model_fields


def _plain(value: Any, depth: int) -> Any:
    """A copy in the types that YAML gives."""
    if depth > MAX_DEPTH:
        raise WorkflowError(f"workflow: nested more than {MAX_DEPTH} deep.")
    if isinstance(value, Mapping):
        # These go to fsspec as they are, and may hold its objects.
        return {str(k): v if k == "storage_options" else _plain(v, depth + 1) for k, v in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item, depth + 1) for item in value]
    if isinstance(value, np.datetime64) and value.dtype == "M8[ns]":
        return str(value)  # `tolist` would give a bare count of nanoseconds
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, date):
        return value.isoformat()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
