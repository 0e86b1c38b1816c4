"""A workflow's `steps` and `sweep` sections: their form, their order and their options."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from chirpflow.config.document import Document, Place, quote
from chirpflow.config.sections import STANDARD_NAMES
from chirpflow.config.yamlfile import Keys
from chirpflow.core.step import Stage
from chirpflow.errors import WorkflowError
from chirpflow.messages import suggest
from chirpflow.steps import STEPS

MAX_COMBINATIONS = 1000  # each is a whole run, so more is surely a mistake


def spell_out_steps(document: Document) -> None:
    """Bring each step to the form {name: options}."""
    steps = document.get(("steps",))
    if steps is None:
        return
    if not isinstance(steps, list):
        raise document.error(("steps",), f"should be a list, not {quote(steps)}. Start each step with `- `.")
    for index, step in enumerate(steps):
        if isinstance(step, str):
            step = steps[index] = {step: None}
        if not isinstance(step, dict) or not step:
            raise document.error(
                ("steps", index), f"a step is a name or `name: {{options}}`, not {quote(step)}."
            )
        name, *others = step
        if name not in STEPS:
            raise document.unknown(("steps", index, name), "step", STEPS)
        if others:
            remedy = (
                "Start each step with `- `." if others[0] in STEPS else f"Indent it further than {name!r}."
            )
            raise document.error(("steps", index, others[0]), f"stands beside the step {name!r}. {remedy}")


def option_keys(document: Document, name: str, place: Place) -> Keys:
    """Where `fit.max_chirps`, `steps.fit.max_chirps` or `steps.3.max_chirps` is in the document."""
    step, _, option = name.removeprefix("steps.").partition(".")
    present = _names(document)
    found = [index for index, known in enumerate(present) if step in (known, str(index))]
    if not found:
        advice = (None if option else owner_of(step)) or suggest(step, dict.fromkeys(present))
        raise WorkflowError(f"{place.name}: the workflow has no step {step!r}. {advice}")
    if len(found) > 1:
        choices = " or ".join(f"steps.{index}.{option}" for index in found)
        raise WorkflowError(f"{place.name}: the workflow has {len(found)} {step} steps. Write {choices}.")
    step = present[found[0]]
    options = STEPS[step].options.model_fields
    if option not in options:
        cause = f"unknown key {option!r} in {step}." if option else f"name an option, as {step}.OPTION."
        raise WorkflowError(f"{place.name}: {cause} {suggest(option, options)}")
    return ("steps", found[0], step, option)


def owner_of(option: str) -> str | None:
    """A hint for an option given without its step."""
    owners = [name for name, step in STEPS.items() if option in step.options.model_fields]
    return f"Did you mean '{owners[0]}.{option}'?" if len(owners) == 1 else None


def check_order(document: Document) -> list[str]:
    """The steps' names, if they can run in this order."""
    names = _names(document)
    for index, name in enumerate(names):
        step, earlier, at = STEPS[name], names[:index], ("steps", index, name)
        if name in earlier and (step.stage is not Stage.CONDITION or name == "window"):
            raise document.error(at, "is given twice. To compare options, use `sweep`.")
        if later := [other for other in earlier if STEPS[other].stage > step.stage]:
            raise document.error(at, f"cannot come after {later[0]}. Move it before that step.")
        if step.stage is Stage.FIT and any(STEPS[other].stage is Stage.FIT for other in earlier):
            raise document.error(at, "would replace the fit before it. Keep one of fit and events.")
        if step.needs and not {*step.needs} & {*earlier}:
            late = {*step.needs} & {*names}
            remedy = "Move it after that step." if late else f"Add `- {step.needs[0]}` before it."
            raise document.error(at, f"needs the result of {' or '.join(step.needs)}. {remedy}")
    return names


def step_options(document: Document, index: int) -> dict[str, Any]:
    """One step's options, checked and with every default."""
    name = _names(document)[index]
    return dict(document.check(STEPS[name].options, ("steps", index, name)))


def check_sweep(document: Document) -> dict[str, list[Any]]:
    """The swept values, checked in every combination. The steps are left with the first one."""
    swept = _swept_options(document)
    given = {keys: document.get(("sweep", name)) for keys, name in swept.items()}
    count = math.prod(map(len, given.values()))
    if count > MAX_COMBINATIONS:
        raise document.error(
            ("sweep",), f"has {count:,} combinations, and the limit is {MAX_COMBINATIONS:,}."
        )
    choices = list(itertools.product(*(range(len(values)) for values in given.values())))
    for choice in [*choices, choices[0]]:
        for (keys, name), n in zip(swept.items(), choice, strict=True):
            document.put(keys, given[keys][n], document.place(("sweep", name, n)))
        for keys, n in zip(swept, choice, strict=True):
            try:
                given[keys][n] = step_options(document, int(keys[1]))[str(keys[3])]
            except WorkflowError as error:
                raise WorkflowError(
                    f"{error} This is combination {choices.index(choice) + 1} of the sweep."
                ) from None
    for keys, values in given.items():
        if repeats := [n for n, value in enumerate(values) if value in values[:n]]:
            raise document.error(
                ("sweep", swept[keys], repeats[0]), f"lists {quote(values[repeats[0]])} twice."
            )
    return {sweep_name(_names(document), int(keys[1]), str(keys[3])): v for keys, v in given.items()}


def sweep_name(steps: Sequence[str], index: int, option: str) -> str:
    """The shortest name that is not ambiguous."""
    return f"{steps[index]}.{option}" if steps.count(steps[index]) == 1 else f"steps.{index}.{option}"


def _swept_options(document: Document) -> dict[Keys, str]:
    section = document.get(("sweep",))
    if not isinstance(section, dict | None):
        raise document.error(("sweep",), "should be a mapping, such as `fit.max_chirps: [10, 20]`.")
    swept: dict[Keys, str] = {}
    for name, values in (section or {}).items():
        at = ("sweep", name)
        if isinstance(values, dict):
            raise document.error(
                at, f"write each option on its own, as `{name}.{next(iter(values), 'OPTION')}: [...]`."
            )
        keys = option_keys(document, name, document.place(at))
        if not isinstance(values, list) or not values:
            raise document.error(at, f"should be a list of values to try, not {quote(values)}.")
        if keys in swept:
            raise document.error(at, f"is the same option as {swept[keys]}. Keep one.")
        if keys[-1] in STANDARD_NAMES:
            raise document.error(at, "cannot be swept: a workflow has one input.")
        swept[keys] = name
    return swept


def _names(document: Document) -> list[str]:
    return [next(iter(step)) for step in document.get(("steps",)) or []]
