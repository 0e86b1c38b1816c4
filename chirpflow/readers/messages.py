"""How an error names what a file does hold, or what is not installed."""

from collections.abc import Iterable
from difflib import get_close_matches

_LONGEST_LISTING = 40
EXTRAS = {"cluster": "dask-jobqueue>=0.9", "cloud": "s3fs>=2025.1", "das": "dascore>=0.1.24,<0.2"}


def listed(names: Iterable[str]) -> str:
    """Names for a message, as far as they fit."""
    every = list(names)
    more = f" and {len(every) - _LONGEST_LISTING} more" if len(every) > _LONGEST_LISTING else ""
    return ", ".join(every[:_LONGEST_LISTING]) + more or "nothing"


def nearest(name: str, names: Iterable[str]) -> str:
    """A sentence that suggests the one of `names` that was meant, if any is close."""
    return "".join(f" Did you mean {match!r}?" for match in get_close_matches(name, names, n=1))


def install(extra: str) -> str:
    """The remedy for a missing extra. It names the package, as chirpflow itself is on no index."""
    return f"install the `{extra}` extra: pip install '{EXTRAS[extra]}'"
