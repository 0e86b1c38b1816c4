"""How a result was made, and the way from it back to its input."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from chirpflow.config.plan import Plan, load_plan
from chirpflow.config.yamlfile import parse_yaml
from chirpflow.engine.audit import followed
from chirpflow.engine.source import Source, reopened
from chirpflow.errors import InputError, WorkflowError
from chirpflow.io.location import absolute
from chirpflow.store.output import Output, Result


class SignalGoneError(InputError):
    """The samples that were fitted are not to be had. The chirps can still be used."""

    cause = ""  # without the remedy, if it is the input that has gone or changed


@dataclass(frozen=True)
class Provenance:
    """A Dataset has only `attrs`, and a store that xarray wrote has no `ledger`."""

    name: str
    attrs: Mapping[str, Any]
    output: Output | None = None
    ledger: Result | None = None
    given: Plan | None = None  # the workflow that named the result; only that has the input's credentials
    input: str | os.PathLike[str] | None = None  # where the user says that the input is now

    @cached_property
    def workflow(self) -> dict[str, Any] | None:
        """The recorded workflow, with the paths that the result and its input have now."""
        if self.ledger and self.output:
            workflow = followed(self.output, self.ledger.manifest)
        elif isinstance(text := self.attrs.get("chirpflow_workflow"), str):
            try:
                workflow = parse_yaml(text, self.name)[0]
                workflow["input"]["path"], workflow["output"]["path"], workflow["steps"]
            except (WorkflowError, TypeError, KeyError):  # the attribute has been edited
                return None
        else:
            return None
        if self.input is not None:
            workflow["input"] |= {"path": absolute(os.fspath(self.input)), "example": None}
        elif self.given and self.given.input.storage_options:
            workflow["input"]["storage_options"] = self.given.input.storage_options
        return dict(workflow)

    @property
    def swept(self) -> dict[str, Any]:
        """Its values of a sweep's options."""
        return self.recorded("sweep")

    def recorded(self, name: str) -> dict[str, Any]:
        """The JSON in the root attribute `chirpflow_NAME`. Empty if that is absent, or has been spoilt."""
        with suppress(TypeError, ValueError):
            return dict(json.loads(self.attrs.get(f"chirpflow_{name}", "{}")))
        return {}

    @cached_property
    def plan(self) -> Plan:
        if not self.workflow:
            raise SignalGoneError(f"{self.name} holds no signal, and no record of where it was read from.")
        try:
            plan = load_plan(self.workflow)
        except WorkflowError as error:
            raise SignalGoneError(
                f"The workflow that {self.name} records cannot be followed. {error}"
            ) from None
        # A recorded URL has lost its password or token.
        if self.given and self.input is None and self.given.input.to_dict() == plan.input.to_dict():
            return replace(plan, input=self.given.input)
        return plan

    @cached_property
    def source(self) -> Source:
        """The input, opened as the run opened it."""
        plan = self.plan
        try:
            return reopened(plan)
        except InputError as error:
            raise self.gone(f"its input cannot be read. {error}") from None

    def gone(self, cause: str) -> SignalGoneError:
        error = SignalGoneError(
            f"The signal of {self.name} is gone: {cause.rstrip('.')}. If the recording is elsewhere now, "
            "give its path with --input (in Python, `input`). A run with `keep: [signal]` stores a copy."
        )
        error.cause = cause.rstrip(".")
        return error

    @property
    def inputs(self) -> list[str]:
        """The input's paths and patterns: as recorded, as found beside the result, and as the user gives."""
        found: list[str] = []
        for each in (Provenance(self.name, self.attrs), replace(self, input=None), self):
            named = (each.workflow or {}).get("input", {}).get("path") or []
            found += [named] if isinstance(named, str) else named
        return found
