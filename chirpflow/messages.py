"""The words of messages: counts, sizes, lists and suggestions, and never a secret."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime, timedelta
from difflib import get_close_matches
from typing import Any

_HIDDEN = "***"

# A password may hold "/" or "@" unescaped, so `user:password` runs to the last "@". A port is no password.
_USER = re.compile(r"(?<=://)(?:[^\s/:@?]*:(?!:|\d+[/?])\S*|[^\s/?]+)@")
_QUERY = re.compile(r"(://[^\s?]*)\?(?=\S)[^\s'\"]*?(?=[:,.;)]?(?:[\s'\"]|$))")
_SECRET_KEY = re.compile(r"key|secret|token|pass|credential|auth|sig|cookie|connection|header", re.IGNORECASE)
# Blanking a shorter value wherever it occurs would garble ordinary words.
_SHORTEST_SECRET = 4
_LONGEST_LISTING = 40
EXTRAS = {"cluster": "dask-jobqueue>=0.9", "cloud": "s3fs>=2025.1", "das": "dascore>=0.1.24,<0.2"}
# Pictures, reports and reconstructed stores carry this in their metadata.
SIGNATURE = "made by chirpflow from its chirps"


def redact(text: object, *storage_options: Mapping[str, Any] | None) -> str:
    """`text` without the credentials and queries of its URLs, or the secrets among `storage_options`.

    >>> redact("cannot open https://me:hunter2@example.org/a.zarr?token=abc")
    'cannot open https://example.org/a.zarr'
    >>> redact("the key AKIA1234 is unknown", {"key": "AKIA1234"})
    'the key *** is unknown'
    """
    result = _QUERY.sub(r"\1", _USER.sub("", str(text)))
    for secret in sorted(_secrets(storage_options, False), key=len, reverse=True):
        result = result.replace(secret, _HIDDEN)
    return result


def _secrets(value: Any, is_secret: bool) -> Iterator[str]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _secrets(item, is_secret or bool(_SECRET_KEY.search(str(key))))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _secrets(item, is_secret)
    elif is_secret and not isinstance(value, bool | None) and len(str(value)) >= _SHORTEST_SECRET:
        yield str(value)


def text_of(value: object) -> str:
    """A label or an attribute as a plain str, though a file may hold it as bytes."""
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str.__str__(str(value))


def listed(names: Iterable[str]) -> str:
    """Names for a message, as far as they fit."""
    every = list(names)
    more = f" and {len(every) - _LONGEST_LISTING} more" if len(every) > _LONGEST_LISTING else ""
    return ", ".join(every[:_LONGEST_LISTING]) + more or "nothing"


def nearest(name: str, names: Iterable[str]) -> str:
    """A sentence that suggests the one of `names` that was meant, if any is close or has `name` in it.

    >>> nearest("CLOSE ", ["Open", "Close"]), nearest("snr", ["target_snr"]), nearest("x", ["max_chirps"])
    (" Did you mean 'Close'?", " Did you mean 'target_snr'?", '')
    """
    name, known = name.strip().lower(), {each.lower(): each for each in names}
    near = get_close_matches(name, known, n=1) or [each for each in known if len(name) > 2 and name in each]
    return f" Did you mean {known[near[0]]!r}?" if near else ""


def suggest(name: str, valid: Iterable[str]) -> str:
    """The nearest valid name if one is near, then all of them."""
    names = list(valid)
    return f"{nearest(name, names)} Choose from: {', '.join(names)}.".lstrip()


def install(extra: str) -> str:
    """The remedy for a missing extra. It names the package, as chirpflow itself is on no index."""
    return f"install the `{extra}` extra: pip install '{EXTRAS[extra]}'"


def counted(number: int, noun: str) -> str:
    """
    >>> counted(1, "trace"), counted(4096, "trace")
    ('1 trace', '4,096 traces')
    """
    return f"{number:,} {noun}{'s' * (number != 1)}"


def duration(seconds: float) -> str:
    """
    >>> duration(2.34), duration(4000)
    ('2.3 s', '1:06:40')
    """
    return f"{seconds:.1f} s" if seconds < 60 else str(timedelta(seconds=round(seconds)))


def size(amount: float) -> str:
    """
    >>> size(3 * 2**20)
    '3.0 MiB'
    """
    for unit in ("KiB", "MiB", "GiB", "TiB"):
        amount /= 1024
        if amount < 1024 or unit == "TiB":
            break
    return f"{amount:,.1f} {unit}"


def ranges(numbers: list[int], most: int = 8) -> str:
    """Sorted numbers in short.

    >>> ranges([0, 1, 2, 7])
    '0-2, 7'
    """
    runs = [[n for _, n in run] for _, run in itertools.groupby(enumerate(numbers), lambda at: at[1] - at[0])]
    texts = [f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs]
    return ", ".join(texts[:most] + ["..."] * (len(texts) > most))


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
