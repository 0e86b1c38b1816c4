"""A workflow, checked whole before any work: the plan of a run."""

import itertools
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from chirpflow.config.document import Document, quote
from chirpflow.config.overrides import SECTIONS, apply_config, apply_override
from chirpflow.config.sections import STANDARD_NAMES, Execution, InputSection, OutputSection
from chirpflow.config.steplist import check_order, check_sweep, spell_out_steps, step_options, sweep_name
from chirpflow.core.step import Footprint, Stage
from chirpflow.core.variables import VARIABLES
from chirpflow.errors import InputError
from chirpflow.io.encoding import plain
from chirpflow.io.examples import EXAMPLES
from chirpflow.io.location import absolute, is_url, locate
from chirpflow.messages import suggest
from chirpflow.steps import STEPS


@dataclass(frozen=True)
class StepCall:
    """A step and all of its options."""

    name: str
    options: dict[str, Any]

    @property
    def stage(self) -> Stage:
        return STEPS[self.name].stage

    @property
    def footprint(self) -> Footprint:
        return STEPS[self.name].footprint(self.options)


@dataclass(frozen=True)
class Plan:
    """A checked workflow with absolute paths. It can be pickled, and it prints without secrets."""

    input: InputSection
    steps: tuple[StepCall, ...]
    output: OutputSection
    execution: Execution
    sweep: dict[str, list[Any]]  # by `step.option`, or `steps.N.option` for a repeated step

    def apply(self, signals: xr.Dataset, start: int = 0, stop: int | None = None) -> xr.Dataset:
        """Put `signals` through the steps, or those from `start` up to `stop`."""
        for step in self.steps[start:stop]:
            signals = STEPS[step.name].function(signals, **step.options)
        return signals

    def settled(self, signals: xr.Dataset) -> tuple[xr.Dataset, "Plan"]:
        """The input as the steps need it laid out, and the plan with the options that it settles."""
        steps = list(self.steps)
        for number, step in enumerate(steps):
            if settle := STEPS[step.name].settle:
                signals, options = settle(signals, step.options)
                steps[number] = StepCall(step.name, options)
        return signals, replace(self, steps=tuple(steps))

    def combinations(self) -> list[tuple[dict[str, Any], "Plan"]]:
        """Each set of swept values and its plan, the last key varying fastest; one if nothing is swept."""
        found, names = [], [step.name for step in self.steps]
        for values in itertools.product(*self.sweep.values()):
            swept = dict(zip(self.sweep, values, strict=True))
            steps = tuple(
                StepCall(
                    step.name,
                    {k: swept.get(sweep_name(names, index, k), v) for k, v in step.options.items()},
                )
                for index, step in enumerate(self.steps)
            )
            found.append((swept, replace(self, steps=steps, sweep={})))
        return found

    def to_dict(self) -> dict[str, Any]:
        """The workflow with every default and no secret, in JSON's types. `load_plan` takes it back."""
        workflow = {
            "input": self.input.to_dict(),
            "steps": [{step.name: step.options} for step in self.steps],
            "output": self.output.to_dict(),
            "execution": self.execution.model_dump(),
        }
        return dict(plain({**workflow, "sweep": self.sweep} if self.sweep else workflow))


def load_plan(
    source: str | os.PathLike[str] | Mapping[str, Any],
    *,
    config: str | os.PathLike[str] | None = None,
    overrides: Sequence[str] = (),
) -> Plan:
    """Check a YAML file or a dict, with `config` and then each KEY=VALUE of `overrides` laid over it.

    The input is not opened. A fault raises WorkflowError, which says where the value came from.
    """
    document = Document.of(source)
    if not isinstance(document.data, dict):
        found = "it is empty" if document.data is None else "this is not one"
        raise document.error((), f"a workflow is a mapping with `input`, `steps` and `output`, and {found}.")
    for key in document.data:
        if key not in SECTIONS:
            raise document.unknown((key,), "section", SECTIONS)
    spell_out_steps(document)
    if config is not None:
        apply_config(document, config)
    for override in [overrides] if isinstance(overrides, str) else overrides:
        apply_override(document, override)
    for key, example in (("input", "{path: line.sgy}"), ("steps", "[fit]"), ("output", "{path: out.zarr}")):
        if not document.get((key,)):
            raise document.error((key,), f"is missing or empty. Write, for example, `{key}: {example}`.")
        if key != "steps" and isinstance(document.get((key,)), str):
            raise document.error((key,), f"should be a mapping, such as `{key}: {example}`.")

    names = check_order(document)
    sweep = check_sweep(document)
    steps = tuple(StepCall(name, step_options(document, index)) for index, name in enumerate(names))
    signals = _input(document, steps)
    steps = tuple(
        StepCall(s.name, {k: STANDARD_NAMES.get(k, v) for k, v in s.options.items()}) for s in steps
    )
    execution = document.check(Execution, ("execution",))
    output = _output(document, steps)
    if output.path == signals.path and not output.storage_options:
        output = output.model_copy(update={"storage_options": signals.storage_options})
    return Plan(signals, steps, output, execution, sweep)


def _input(document: Document, steps: Sequence[StepCall]) -> InputSection:
    section = document.check(InputSection, ("input",))
    if (section.path is None) == (section.example is None):
        raise document.error(("input",), "give either `path` or `example`.")
    section = _with_example(document, section)
    # A step's own `variable` or `dim` can only mean the input's, since a run is cut along the other dims.
    for index, step in enumerate(steps):
        for key, standard in STANDARD_NAMES.items():
            named, chosen = step.options.get(key, standard), getattr(section, key)
            if named != standard and (section.example or chosen not in (None, named)):
                cause = f"is {named!r}, but the input's is {chosen or standard!r}. Set it under `input` only."
                raise document.error(("steps", index, step.name, key), cause)
            if named != standard:
                section = section.model_copy(update={key: named})
    if section.path is None:
        for key, value in section:
            if key != "example" and value not in (
                InputSection.model_fields[key].default,
                STANDARD_NAMES.get(key),
            ):
                raise document.error(("input", key), "goes with `path`, not with `example`.")
        return section

    folder = document.place(("input", "path")).folder
    paths = [
        absolute(path, folder) for path in ([section.path] if isinstance(section.path, str) else section.path)
    ]
    if not any(map(is_url, paths)):
        with suppress(InputError):  # reported when the input is opened
            paths = [locate(paths).path]  # what a pattern comes to is what a run must protect and record
    return section.model_copy(update={"path": paths[0] if len(paths) == 1 else paths})


def _with_example(document: Document, section: InputSection) -> InputSection:
    """The path `example:NAME` stands for that example, so that every command that takes a path takes one."""
    path = section.path[0] if isinstance(section.path, list) and len(section.path) == 1 else section.path
    if not isinstance(path, str) or not path.startswith("example:"):
        return section
    if os.path.exists(absolute(path, document.place(("input", "path")).folder)):  # noqa: PTH110 (never raises)
        return section
    if (name := path.removeprefix("example:")) not in EXAMPLES:
        cause = f"there is no example {quote(name)}. Choose from: {', '.join(EXAMPLES)}."
        raise document.error(("input",), cause)
    return section.model_copy(update={"path": None, "example": name})


def _output(document: Document, steps: Sequence[StepCall]) -> OutputSection:
    section = document.check(OutputSection, ("output",))
    present = {None, *(step.name for step in steps)}
    available = [variable for variable in VARIABLES.values() if variable.step in present]
    for index, name in enumerate(section.keep):
        if name not in (variable.name for variable in available):
            large = [variable.name for variable in available if variable.large]
            advice = f"Add the step {VARIABLES[name].step}." if name in VARIABLES else suggest(name, large)
            raise document.error(
                ("output", "keep", index), f"no step of this workflow makes {quote(name)}. {advice}"
            )
    path = absolute(section.path, document.place(("output", "path")).folder)
    return section.model_copy(update={"path": path, "keep": list(dict.fromkeys(section.keep))})
