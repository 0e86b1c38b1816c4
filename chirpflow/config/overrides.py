"""`--config` and `--set`, applied to a workflow's document before it is checked."""

import os
import re
from pathlib import Path
from typing import Any

from chirpflow.config.document import Document, Place
from chirpflow.config.steplist import option_keys, owner_of, spell_out_steps
from chirpflow.config.yamlfile import Keys, parse_yaml, plain_value
from chirpflow.errors import WorkflowError
from chirpflow.messages import suggest
from chirpflow.steps import STEPS

SECTIONS = ("input", "steps", "output", "execution", "sweep")
_NAMES = ("path", "variable", "dim")  # text, even if it looks like a number


def apply_config(document: Document, path: str | os.PathLike[str]) -> None:
    """Lay a file of `execution` keys over the workflow's own, key by key."""
    config = Document.of(path)
    if not isinstance(config.data, dict | None):
        raise config.error((), "should hold the keys of `execution`, such as `workers: 4`.")

    def lay(keys: Keys) -> None:
        for key, value in (config.get(keys) or {}).items():
            at = (*keys, key)
            if isinstance(value, dict) and isinstance(document.get(("execution", *at)), dict):
                lay(at)
                continue
            document.put(("execution", *at), value, config.place(at))
            inner = {known: place for known, place in config.places.items() if known[: len(at)] == at}
            document.places.update({("execution", *known): place for known, place in inner.items()})

    lay(())


def apply_override(document: Document, override: str) -> None:
    """Apply one KEY=VALUE."""
    name, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not re.fullmatch(r"[\w-]+(\.[\w-]+)*", name):
        shown = re.split(r"[^\w.-]", name)[0]
        raise WorkflowError(f"--set {shown}: write KEY=VALUE, such as --set fit.max_chirps=10.")
    # The value is left out of the place's name: it may be a secret.
    place = Place(f"--set {name}", Path.cwd())
    first, *rest = name.split(".")
    keys: Keys
    if first == "sweep" and rest:
        keys = ("sweep", ".".join(rest))
        _unsweep(document, option_keys(document, ".".join(rest), place))
    elif first in STEPS or (first == "steps" and rest):
        keys = option_keys(document, name, place)
        _unsweep(document, keys)  # or the sweep would overrule it in silence
    elif first in SECTIONS:
        keys = (first, *rest)
    else:
        advice = owner_of(first) or suggest(first, [*SECTIONS, *STEPS])
        raise WorkflowError(f"{place.name}: unknown section or step {first!r}. {advice}")
    value = _value(text, keys, place)
    document.put(keys, value, place)

    section = document.get(("input",))
    if keys == ("steps",):
        spell_out_steps(document)
    elif keys == ("input", "path") and value is not None:
        section.pop("example", None)
    elif keys == ("input", "example") and value is not None:
        document.data["input"] = {"example": value}


def _unsweep(document: Document, keys: Keys) -> None:
    sweep = document.get(("sweep",))
    for name in list(sweep) if isinstance(sweep, dict) else []:
        if option_keys(document, name, document.place(("sweep", name))) == keys:
            del sweep[name]


def _value(text: str, keys: Keys, place: Place) -> Any:
    """Lists, mappings and quoted text are YAML. Any other text is one word, so that *.sgy needs no quotes."""
    if not text:
        raise WorkflowError(f"{place.name}: the value is empty. For no value, write null.")
    if text[0] + text[-1] in ("[]", "{}", '""', "''"):
        return parse_yaml(text, place.name, numbered=False)[0]
    if keys == ("output", "keep") and plain_value(text) is not None:
        return [name.strip() for name in text.split(",")]
    is_text = keys[-1] in _NAMES or keys[:-1] == ("input", "select")  # a location code may be 00
    return text if is_text and text != "null" else plain_value(text)
