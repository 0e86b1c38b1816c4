"""Filling the report's template, so that what comes from a user's files stays text and keeps no secret."""

import base64
import re
from collections.abc import Mapping, Sequence
from importlib.resources import files
from io import BytesIO
from typing import Any

import jinja2
from matplotlib.figure import Figure

import chirpflow
from chirpflow.messages import SIGNATURE, counted, redact

# In characters. A SEG-Y text header, with 3,200 and its line ends, is shown whole.
_LONGEST_TEXT = 4000
LONGEST_BLOCK = 20_000
# Controls, marks that turn the text's direction, and halves of a character.
_UNPRINTABLE = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def render(parts: Mapping[str, Any], storage_options: Sequence[Mapping[str, Any] | None]) -> str:
    """A Figure among the parts becomes a URL that holds its picture."""

    def text(value: Any) -> str:
        """Every value passes through this, and is then escaped."""
        if hasattr(value, "__html__"):  # what a macro made of such values
            return value
        if isinstance(value, Figure):
            value.savefig(png := BytesIO(), format="png")
            return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
        shown = redact(shortened(value, 2 * LONGEST_BLOCK), *storage_options)
        return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], shown)

    pages = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, finalize=text, trim_blocks=True, lstrip_blocks=True
    )
    pages.filters |= {"counted": counted, "number": "{:,}".format}
    template = pages.from_string((files("chirpflow.reporting") / "report.html").read_text(encoding="utf-8"))
    return template.render(parts, signature=SIGNATURE, version=chirpflow.__version__)


def shortened(value: Any, most: int = _LONGEST_TEXT) -> str:
    """As a plain str, so that nothing of a user's passes for markup."""
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else str.__str__(str(value))
    if len(text) <= most:
        return text
    # A URL that has lost its end no longer shows which part of it is a password.
    kept = re.sub(r"://\S*\Z", "://", text[:most])
    return f"{kept}… ({len(text) - len(kept):,} more characters)"
