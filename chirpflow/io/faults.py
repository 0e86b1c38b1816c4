"""Faults of an archive's files: which errors are a file's own, and how thousands of them are told."""

import errno
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from traceback import walk_tb
from typing import Any, TypeAlias

from chirpflow.errors import InputError
from chirpflow.io.location import Location
from chirpflow.messages import counted

# For each bad file's name, the cause and what became of the file.
Faults: TypeAlias = dict[str, str]

MOST_SHOWN = 20  # lines in a message
MOST_STORED = 1000  # lines in an attribute, which is read whenever its store is opened
_LONGEST_CAUSE = 400
# The disk, the network or the process is at fault, and the file may read well another time.
_PASSING = {
    getattr(errno, name, None)
    for names in (
        "EIO ESTALE ENODEV ENXIO ENOSPC EDQUOT ENOLCK EBUSY EAGAIN EINTR EMFILE ENFILE ENOMEM",
        "ENOTCONN EHOSTDOWN EHOSTUNREACH ENETDOWN ENETUNREACH",
    )
    for name in names.split()
} - {None}
# An error that has come up through one of these is of fetching bytes, and not of what they hold.
_TRANSPORTS = (Location.__module__, "fsspec", "s3fs", "gcsfs", "adlfs")
# Advice for someone who meant to read the file, which a list of stray files is clearer without.
_ADVICE = re.compile(r"(?<=formats that chirpflow reads).*| Check the path\.")


def is_files_own(error: BaseException, location: Location, *, was_open: bool = False) -> bool:
    """Whether the file is at fault, and not the machine, the network or a missing library.

    A file that `was_open` and is now absent or forbidden has been taken away, and may come back.
    """
    for cause in _causes(error):
        if isinstance(cause, ConnectionError | TimeoutError | ImportError):
            return False
        if isinstance(cause, OSError) and cause.errno in _PASSING:
            return False
        if was_open and isinstance(cause, FileNotFoundError | PermissionError):
            return False
        if location.is_remote and not isinstance(cause, InputError):
            modules = (str(frame.f_globals.get("__name__")) for frame, _ in walk_tb(cause.__traceback__))
            if any(name.startswith(_TRANSPORTS) for name in modules):
                return False
    return True


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def cause_of(error: InputError, location: Location) -> str:
    """The error as a short sentence, without the file's name."""
    cause = _ADVICE.sub("", " ".join(str(error).removeprefix(f"{location}: ").split()))
    return printable(cause[:_LONGEST_CAUSE].rstrip(".") + ("..." if cause[_LONGEST_CAUSE:] else "."))


def printable(text: str) -> str:
    """Text that can be stored and shown on one line, whatever bytes a file's name has."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def merged_faults(opening: Mapping[str, str], reading: Mapping[str, str]) -> Faults:
    """Those that opening found and those that reading met. A file may have both."""
    return {
        name: " ".join(dict.fromkeys(each[name] for each in (opening, reading) if name in each))
        for name in {**opening, **reading}
    }


def condensed(said: Iterable[tuple[str, str]], most: int) -> list[str]:
    """A line for what is said of each name, or of each kind if there are more than `most`.

    >>> condensed([("a", "cut at 5."), ("b", "empty."), ("c", "cut at 71."), ("d", "cut at 8.")], 3)
    ['a: cut at 5.', 'c: cut at 71. (1 more file is like it.)', 'b: empty.']
    """
    lines = [(text, f"{name}: {text}" if name else text) for name, text in said]
    if len(lines) <= most:
        return [line for _, line in lines]
    kinds = defaultdict(list)
    for text, line in lines:
        kinds[re.sub(r"\d[\d,]*", "", text)].append(line)
    # Every kind gets a line before any gets a second, so that a rare one is not lost among common ones.
    kept, shown = list(kinds.values())[:most], []
    spare = most - len(kept)
    for own in kept:
        extra = min(spare // sum(len(each) > 1 for each in kept), len(own) - 1) if own[1:] else 0
        shown += own[: 1 + extra]
        if others := len(own) - 1 - extra:
            shown[-1] += f" ({others:,} more {'file is' if others == 1 else 'files are'} like it.)"
    rest = len(lines) - sum(map(len, kept))
    return shown + [f"And {rest:,} more."] * bool(rest)


def describe_faults(faults: Mapping[str, str], most: int = MOST_SHOWN) -> str:
    """A heading, and about that many lines."""
    heading = f"{counted(len(faults), 'file')} could not be read whole:"
    return "\n  ".join([heading, *condensed(faults.items(), most)])


def fault_attributes(earlier: Mapping[Any, Any], faults: Mapping[str, str]) -> dict[str, str]:
    """`input_faults` and `input_notes`, with these faults before what the `earlier` attributes hold."""
    texts = {
        name: "\n".join(filter(None, [*condensed(faults.items(), most), str(earlier.get(name, ""))]))
        for name, most in (("input_faults", MOST_STORED), ("input_notes", MOST_SHOWN))
    }
    return {name: text for name, text in texts.items() if text}
