"""YAML as plain data, with the line of each value. ruamel composes the nodes, and constructs nothing."""

import io
import json
import re
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.events import CollectionEndEvent, CollectionStartEvent, Event
from ruamel.yaml.nodes import Node, ScalarNode, SequenceNode
from ruamel.yaml.representer import SafeRepresenter

from chirpflow.errors import WorkflowError

Keys: TypeAlias = tuple[str | int, ...]  # the way from the top of a document to one value

# Far beyond any real workflow, and small enough that a wrong file is refused within a second or two.
MAX_BYTES = 256 * 1024
MAX_DEPTH = 20
MAX_VALUES = 10_000  # an alias counts as all that it stands for

_NO_TAGS = "YAML tags (!...) are not allowed: a workflow is data. Quote text that starts with !."
# ruamel's own complaints about these would quote them.
_REWORDED = {"tag": _NO_TAGS, "alias": "an alias with no anchor. Quote text that starts with *."}
_WORDS = {
    spell(word): value
    for word, value in {"": None, "~": None, "null": None, "true": True, "false": False}.items()
    for spell in (str.lower, str.title, str.upper)
}
_INTEGER = re.compile(r"[-+]?[0-9](_?[0-9]){0,99}")
_FLOAT = re.compile(r"[-+]?([0-9](_?[0-9])*(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)")
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ufffe\uffff]")
_QUOTED_OR_BLANK = re.compile(r"""(?<![^\s\[{,])("[^"]*"|'[^']*')|[\t\xa0]""")


def read_yaml(path: Path, name: str) -> tuple[Any, dict[Keys, int]]:
    """The file's data and the line of each value. Messages call the file `name`."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise WorkflowError(f"{name}: cannot be read: {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise WorkflowError(
            f"{name}: larger than {MAX_BYTES // 1024} KiB, the limit for YAML. Is it the right file?"
        )
    # JSON marks its encoding as YAML does. Bytes of a legacy code page are harmless in a comment.
    return parse_yaml(raw.decode(json.detect_encoding(raw), errors="replace"), name)


def parse_yaml(text: str, name: str, *, numbered: bool = True) -> tuple[Any, dict[Keys, int]]:
    """`read_yaml` for text. Messages quote no value, since it may be a secret."""
    lines: dict[Keys, int] = {}
    rows = re.split(r"\r*\n|\r", text.removesuffix("\x1a"))
    try:
        root = _compose("\n".join(_tidy(row, number) for number, row in enumerate(rows, start=1)))
        return root and _data(root, (), lines), lines
    except _Fault as fault:
        line, cause = fault.args
    except MarkedYAMLError as error:
        line = (error.problem_mark or error.context_mark).line + 1
        began = error.context_mark.line + 1 if error.context_mark else line
        context = f" ({error.context}, from line {began})" if began != line else ""
        cause = f"not valid YAML: {error.problem}{context}. Check the indentation, brackets and quotes."
        cause = next((own for word, own in _REWORDED.items() if word in str(error.problem)), cause)
    except (YAMLError, AssertionError, ValueError, OverflowError):  # a bad %YAML directive or escape
        raise WorkflowError(f"{name}: not valid YAML 1.2.") from None
    raise WorkflowError(f"{name}, line {line}: {cause}" if numbered else f"{name}: {cause}")


@lru_cache  # aliases may repeat a long word thousands of times
def plain_value(text: str) -> Any:
    """What an unquoted word means: null, true, false, a decimal number, or else itself.

    ruamel's resolver would also make dates, read 0x10 as a number, and leave .5e3 as text.
    """
    if text in _WORDS:
        return _WORDS[text]
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    return float(text.replace(".", "")) if _NOT_FINITE.fullmatch(text) else text


def dump_yaml(data: dict[str, Any]) -> str:
    """Plain data as YAML text that reads back the same, in its own order."""
    yaml = YAML(typ="safe", pure=True)
    yaml.Representer = _Representer
    yaml.default_flow_style = False
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.width = 4096
    yaml.indent(mapping=2, sequence=4, offset=2)
    text = io.StringIO()
    yaml.dump(json.loads(json.dumps(data)), text)  # through JSON: no tuples, and no anchors for repeats
    return text.getvalue()


class _Representer(SafeRepresenter):
    def text(self, text: str) -> Any:
        """In quotes, unless it would read back the same without."""
        plain = plain_value(text) == text and "\xa0" not in text
        return self.represent_scalar("tag:yaml.org,2002:str", text, style=None if plain else '"')


_Representer.add_representer(str, _Representer.text)


class _Fault(Exception):
    """Its arguments are a line's number and what is wrong there."""


def _tidy(line: str, number: int) -> str:
    content = line.lstrip(" \t\xa0\ufeff")
    if _CONTROL.search(line):
        raise _Fault(number, "a control character: this is not YAML text. Is it the right file?")
    if not content or content.startswith("#"):
        return ""
    if line.startswith("```"):
        raise _Fault(number, "a Markdown code fence, which is not YAML. Remove the ``` lines.")
    if "\t" in line[: -len(content)]:
        raise _Fault(number, "indented with a tab, which YAML forbids. Use spaces.")
    # Elsewhere a tab, or the no-break space of text copied from a web page, only separates.
    return _QUOTED_OR_BLANK.sub(lambda match: match[1] or " ", line)


def _compose(text: str) -> Node | None:
    """The one document that is not empty. Its events are checked first, as composing has no limits."""
    depth = 0
    for count, event in enumerate(YAML(typ="safe", pure=True).parse(text)):
        if getattr(event, "tag", None):
            raise _Fault(_line(event), _NO_TAGS)
        depth += isinstance(event, CollectionStartEvent) - isinstance(event, CollectionEndEvent)
        _check_size(event, depth - 1, count // 3)  # a value has at most a key, a start and an end
    yaml = YAML(typ="safe", pure=True)
    yaml.composer.warn_double_anchors = False
    documents = [node for node in yaml.compose_all(text) if node.value != "" or node.style]
    if documents[1:]:
        raise _Fault(_line(documents[1]), "a second YAML document. Keep one a file.")
    return documents[0] if documents else None


def _data(node: Node, keys: Keys, lines: dict[Keys, int]) -> Any:
    """A node's value, with each alias as a copy. ruamel's constructor lets a duplicate key pass beside <<."""
    lines.setdefault(keys, _line(node))
    _check_size(node, len(keys), len(lines))
    if isinstance(node, ScalarNode):
        return _text(node) if node.style else plain_value(_text(node))
    if isinstance(node, SequenceNode):
        return [_data(item, (*keys, index), lines) for index, item in enumerate(node.value)]
    own: dict[str, Any] = {}
    for key, value in node.value:
        at = (*keys, name := _text(key))
        if name in own:
            raise _Fault(_line(key), f"duplicate key {name!r}, first given on line {lines[at]}. Keep one.")
        lines[at] = _line(key)
        own[name] = _data(value, at, lines)
    merged = own.pop("<<", [])
    for other in merged if isinstance(merged, list) else [merged]:
        if not isinstance(other, dict):
            raise _Fault(lines[*keys, "<<"], "<< merges mappings only.")
        own = other | own
    return own


def _text(node: Node) -> str:
    if not isinstance(node, ScalarNode):
        raise _Fault(_line(node), "a key must be a plain name.")
    if "\ufffd" in node.value:
        raise _Fault(_line(node), "this text is not UTF-8. Save the file as UTF-8.")
    return str(node.value)


def _check_size(part: Node | Event, depth: int, count: int) -> None:
    if depth > MAX_DEPTH:
        raise _Fault(_line(part), f"nested more than {MAX_DEPTH} deep, the limit for YAML.")
    if count > MAX_VALUES:
        raise _Fault(
            _line(part), f"more than {MAX_VALUES:,} values with aliases expanded, the limit for YAML."
        )


def _line(part: Node | Event) -> int:
    return int(part.start_mark.line) + 1
