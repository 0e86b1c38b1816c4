"""The command that draws one row of a result."""

import shlex
from contextlib import suppress

import numpy as np

from chirpflow.errors import InputError
from chirpflow.messages import redact
from chirpflow.results.fitted import Fitted

# To see that labels single a trace out they are all read, which is done for dims up to this size.
_CHECKED_LABELS = 2**22
_LONGEST_LABEL = 300


def plot_command(fitted: Fitted, row: int, picture: str) -> str | None:
    """What draws the row, if its labels tell it from all others."""
    if (wanted := _selection(fitted, row)) is None:
        return None
    provenance = fitted.provenance
    if not provenance.output:
        options = {"select": wanted, "input": provenance.input and str(provenance.input)}
        given = "".join(f", {name}={value!r}" for name, value in options.items() if value)
        return f"chirpflow.plot(result, {picture!r}{given})"
    words = ["chirpflow", "plot", redact(fitted.name), picture]
    for name, value in wanted.items():
        words += ["--select", f"{name}={value}"]
    if provenance.input is not None and provenance.workflow:
        words += ["--input", redact(provenance.workflow["input"]["path"])]
    return shlex.join(words)


def _selection(fitted: Fitted, row: int) -> dict[str, str] | None:
    """For each dim, its own label if no other position has that, and otherwise what else it takes."""
    table = fitted.read(np.array([row]), fitted.labels)
    wanted: dict[str, str] = {}
    for dim, size in fitted.sizes.items():
        if size == 1:
            continue
        others = [n for n in fitted.labels if n not in fitted.sizes and fitted.ds.variables[n].dims == (dim,)]
        own: dict[str, str] = {}
        left = size
        for name in (dim, *others):
            value = table[name][0]
            text = str(value / np.timedelta64(1, "s") if isinstance(value, np.timedelta64) else value)
            if (
                "=" in name
                or not (name + text).isprintable()
                or len(text) > _LONGEST_LABEL
                or redact(text) != text
            ):
                continue
            if name == dim and (dim not in fitted.ds.variables or size > _CHECKED_LABELS):
                own, left = {name: text}, 1
            else:
                with suppress(InputError):
                    places = fitted.select(own | {name: text}).places[dim]
                    if places.size < left and fitted.positions(np.array([row]))[dim][0] in places:
                        own[name], left = text, places.size
            if left == 1:
                break
        else:
            return None
        wanted |= own
    return wanted
