"""Keep credentials out of messages, logs and provenance."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

_HIDDEN = "***"

# A password may hold "/" or "@" unescaped, so `user:password` runs to the last "@". A port is no password.
_USER = re.compile(r"(?<=://)(?:[^\s/:@?]*:(?!:|\d+[/?])\S*|[^\s/?]+)@")
_QUERY = re.compile(r"(://[^\s?]*)\?(?=\S)[^\s'\"]*?(?=[:,.;)]?(?:[\s'\"]|$))")
_SECRET_KEY = re.compile(r"key|secret|token|pass|credential|auth|sig|cookie|connection|header", re.IGNORECASE)
# Blanking a shorter value wherever it occurs would garble ordinary words.
_SHORTEST_SECRET = 4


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
