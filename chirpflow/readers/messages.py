"""How an error names what a file does hold."""

from collections.abc import Iterable
from difflib import get_close_matches

_LONGEST_LISTING = 40


def listed(names: Iterable[str]) -> str:
    """Names for a message, as far as they fit."""
    every = list(names)
    more = f" and {len(every) - _LONGEST_LISTING} more" if len(every) > _LONGEST_LISTING else ""
    return ", ".join(every[:_LONGEST_LISTING]) + more or "nothing"


def nearest(name: str, names: Iterable[str]) -> str:
    """A sentence that suggests the one of `names` that was meant, if any is close."""
    return "".join(f" Did you mean {match!r}?" for match in get_close_matches(name, names, n=1))
