"""YAML as plain data, with the line of each value. Only the parser is borrowed, so nothing is constructed."""

import io
import json
import re
from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any, TypeAlias

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.representer import SafeRepresenter

from chirpflow.errors import WorkflowError

Keys: TypeAlias = tuple[str | int, ...]  # the way from the top of a document to one value

# Far beyond any real workflow, and small enough that a wrong file is refused within a second or two.
MAX_BYTES = 256 * 1024
MAX_DEPTH = 20
MAX_VALUES = 10_000  # an alias counts as all that it stands for

_NO_TAGS = "YAML tags (!...) are not allowed: a workflow is data. Quote text that starts with !."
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
    builder = _Builder(name, numbered)
    try:
        return builder.document(text), builder.lines
    except WorkflowError:
        raise
    except MarkedYAMLError as error:
        line = (error.problem_mark or error.context_mark).line + 1
        if "tag" in str(error.problem):
            raise builder.error(line, _NO_TAGS) from None
        began = error.context_mark.line + 1 if error.context_mark else line
        context = f" ({error.context}, from line {began})" if began != line else ""
        remedy = "Check the indentation, brackets and quotes."
        raise builder.error(line, f"not valid YAML: {error.problem}{context}. {remedy}") from None
    except (YAMLError, AssertionError, ValueError, OverflowError):  # a bad %YAML directive or escape
        raise WorkflowError(f"{name}: not valid YAML 1.2.") from None


def plain_value(text: str) -> Any:
    """What an unquoted word means: null, true, false, a decimal number, or else itself."""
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


class _Builder:
    """Builds lists and dicts from the parser's events, within the limits."""

    def __init__(self, name: str, numbered: bool) -> None:
        self.name, self.numbered = name, numbered
        self.lines: dict[Keys, int] = {}
        self.anchors: dict[str, Any] = {}
        self.events: Iterator[Any] = iter(())
        self.count = 0

    def error(self, line: int, cause: str) -> WorkflowError:
        return WorkflowError(
            f"{self.name}, line {line}: {cause}" if self.numbered else f"{self.name}: {cause}"
        )

    def document(self, text: str) -> Any:
        lines = re.split(r"\r*\n|\r", text.removesuffix("\x1a"))
        tidy = "\n".join(self._tidy(line, number) for number, line in enumerate(lines, start=1))
        self.events = iter(YAML(typ="safe", pure=True).parse(tidy))
        data = None
        for event in self.events:
            if isinstance(event, events.NodeEvent):
                if data is None:
                    data = self._value(event, ())
                elif getattr(event, "value", None) != "":
                    raise self.error(event.start_mark.line + 1, "a second YAML document. Keep one a file.")
        return data

    def _tidy(self, line: str, number: int) -> str:
        content = line.lstrip(" \t\xa0\ufeff")
        if _CONTROL.search(line):
            raise self.error(number, "a control character: this is not YAML text. Is it the right file?")
        if not content or content.startswith("#"):
            return ""
        if line.startswith("```"):
            raise self.error(number, "a Markdown code fence, which is not YAML. Remove the ``` lines.")
        if "\t" in line[: -len(content)]:
            raise self.error(number, "indented with a tab, which YAML forbids. Use spaces.")
        # Elsewhere a tab, or the no-break space of text copied from a web page, only separates.
        return _QUOTED_OR_BLANK.sub(lambda match: match[1] or " ", line)

    def _value(self, event: Any, keys: Keys) -> Any:
        line = event.start_mark.line + 1
        self.lines.setdefault(keys, line)
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(line, "an alias with no finished anchor. Quote text that starts with *.")
            self._count(self.anchors[event.anchor], len(keys), line)
            return deepcopy(self.anchors[event.anchor])
        self._count(None, len(keys), line)
        self._refuse_tag(event)
        value: Any
        if isinstance(event, events.ScalarEvent):
            text = self._text(event)
            value = text if event.style else plain_value(text)
        elif isinstance(event, events.SequenceStartEvent):
            value = [self._value(item, (*keys, index)) for index, item in enumerate(self._children())]
        else:
            value = self._mapping(keys)
        if event.anchor:
            self.anchors[event.anchor] = value
        return value

    def _mapping(self, keys: Keys) -> dict[str, Any]:
        own: dict[str, Any] = {}
        for event in self._children():
            line = event.start_mark.line + 1
            if not isinstance(event, events.ScalarEvent):
                raise self.error(line, "a key must be a plain name.")
            self._refuse_tag(event)
            key = self._text(event)
            if key in own:
                first = self.lines[*keys, key]
                raise self.error(line, f"duplicate key {key!r}, first given on line {first}. Keep one.")
            self.lines[*keys, key] = line
            own[key] = self._value(next(self.events), (*keys, key))
        merged = own.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise self.error(self.lines[*keys, "<<"], "<< merges mappings only.")
            own = {**other, **own}
        return own

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), events.CollectionEndEvent):
            yield event

    def _text(self, event: Any) -> str:
        if "\ufffd" in event.value:
            raise self.error(event.start_mark.line + 1, "this text is not UTF-8. Save the file as UTF-8.")
        return str(event.value)

    def _refuse_tag(self, event: Any) -> None:
        if event.tag is not None:
            raise self.error(event.start_mark.line + 1, _NO_TAGS)

    def _count(self, value: Any, depth: int, line: int) -> None:
        self.count += 1
        if depth > MAX_DEPTH:
            raise self.error(line, f"nested more than {MAX_DEPTH} deep, the limit for YAML.")
        if self.count > MAX_VALUES:
            raise self.error(
                line, f"more than {MAX_VALUES:,} values with aliases expanded, the limit for YAML."
            )
        if isinstance(value, dict | list):
            for item in value.values() if isinstance(value, dict) else value:
                self._count(item, depth + 1, line)
