"""Which of many records a picture shows, and the label that it sets them along."""

import math
import shlex
from dataclasses import dataclass

import numpy as np

from chirpflow.core.rows import Columns
from chirpflow.plotting.canvas import plain
from chirpflow.plotting.excerpt import MOST_SAMPLES, Excerpt, label_text
from chirpflow.plotting.scales import Unit
from chirpflow.results.choice import Choice
from chirpflow.results.records import FittedRecords

# Up to this many traces are drawn as lines, and up to the second if they are recordings with names.
_HANDFUL, _NAMED_HANDFUL = 10, 24
_MOST_TRACES = 1200
_MOST_SAMPLES = 3 * MOST_SAMPLES  # of all the traces: a day of three channels at 100 Hz
# Traces are taken from the first this many slots for chirps, which is some 128 stored chunks of a variable.
_REACH_SLOTS = 2**24
_PLACES = ("position", "distance", "cdp", "crossline", "inline", "offset")
_CODES = ("network", "station", "location", "channel")
_TIMING = ("time_origin", "n_samples", "sample_interval", "window")


@dataclass(frozen=True)
class Survey:
    excerpt: Excerpt
    name: str  # of the label
    values: np.ndarray  # numbers that rise or fall throughout, or else text
    example: str  # a --select that leaves one trace
    named: bool  # whether the traces are separate recordings, whose gains may differ

    @classmethod
    def of(cls, records: FittedRecords, choice: Choice) -> "Survey":
        fitted, notes = records.fitted, []
        sizes = {dim: size for dim, size in records.sizes.items() if size > 1}
        reach = max(_MOST_TRACES, _REACH_SLOTS // fitted.ds.sizes["chirp"])
        numbers = range(records.count)
        if len(sizes) > 1 and records.count > _HANDFUL:
            numbers, note = _line_of_dims(records, sizes)
            notes.append(note)
        # In an archive, the traces of a span of dates may lie anywhere.
        sought = choice.given() and fitted.chirps.origin.dtype.kind == "M"
        excerpt = Excerpt.of(records, np.array(numbers if sought else numbers[:reach]), choice)
        total = excerpt.numbers.size if sought else len(numbers)
        excerpt = excerpt.only(slice(reach))
        if total > _HANDFUL and (line := _line_of_labels(records, excerpt.numbers)):
            excerpt, total = excerpt.only(line[0]), line[0].size
            notes.append(line[1])
        # A trace, or a window, is read whole however little of it is drawn.
        longest = max(
            1, records.samples if records.ragged and not fitted.windowed else fitted.lineage.samples
        )
        most = min(_MOST_TRACES, max(_HANDFUL, _MOST_SAMPLES // longest))
        step, near = math.ceil(excerpt.numbers.size / most), excerpt.numbers.size
        excerpt = excerpt.only(slice(None, None, step))
        if step > 1 or total > reach:
            among = f"the first {near:,} of {total:,}" if total > reach else f"{near:,}"
            notes.append(f"Thinned: 1 in {step:,} of {among} traces. Choose a range with --select.")
        excerpt = excerpt.at_most(min(MOST_SAMPLES, _MOST_SAMPLES // excerpt.numbers.size))
        for note in notes:
            excerpt = excerpt.noting(note)
        return cls(excerpt, *_telling(excerpt), example_of(excerpt), bool(_codes(_labels(excerpt))))

    @property
    def few(self) -> bool:
        return self.values.size <= (_NAMED_HANDFUL if self.named else _HANDFUL)


def example_of(excerpt: Excerpt) -> str:
    """The options that leave only the first record."""
    fitted, rows = excerpt.fitted, excerpt.rows["row"][:1]
    dims = [dim for dim, size in fitted.sizes.items() if dim != "window" and size > 1]
    table = fitted.read(rows, ["record"] if fitted.windowed and excerpt.records.ragged else dims)
    return " ".join("--select " + shlex.quote(f"{name}={values[0]!s}") for name, values in table.items())


def _line_of_dims(records: FittedRecords, sizes: dict[str, int]) -> tuple[range, str]:
    """The middle line of a cube: along its last dim, or its longest if the last has only a handful."""
    along = list(sizes)[-1]
    along = along if sizes[along] > _HANDFUL else max(reversed(sizes), key=lambda dim: sizes[dim])
    middle = {dim: 0 if dim == along else size // 2 for dim, size in sizes.items()}
    first, second = (
        int(np.ravel_multi_index(tuple((middle | {along: at}).values()), tuple(sizes.values())))
        for at in (0, 1)
    )
    rows = records.windows(first, 0, records.samples)[0][:1]
    table = records.fitted.read(rows, [dim for dim in sizes if dim != along])
    return range(first, first + (second - first) * sizes[along], second - first), _of_line(table, 0)


def _line_of_labels(records: FittedRecords, numbers: np.ndarray) -> tuple[np.ndarray, str] | None:
    """The same where a cube's traces lie along one dim, as in SEG-Y: the line that is stored in one run."""
    labels = records.read_labels(numbers, ("inline", "crossline"))
    if len(labels) < 2 or not all(1 < np.unique(v).size <= v.size // 2 for v in labels.values()):
        return None
    name = min(labels, key=lambda name: np.count_nonzero(labels[name][1:] != labels[name][:-1]))
    values, middle = labels[name], numbers.size // 2
    line = np.flatnonzero(values == values[middle])
    return (line, _of_line({name: values}, middle)) if line.size > 1 else None


def _of_line(labels: Columns, at: int) -> str:
    where = ", ".join(f"{name} {label_text(values[at])}" for name, values in labels.items())
    how = " ".join(f"--select {name}=VALUE" for name in labels)
    return f"One line is drawn, at {where}. Choose another with {how}."


def _labels(excerpt: Excerpt) -> Columns:
    """The labels that differ among the records, those of their dims first."""
    fitted, rows = excerpt.fitted, excerpt.rows
    heads = rows["row"][np.unique(rows["at"], return_index=True)[1]]
    names = [name for name in fitted.labels if name in excerpt.records.labels or name in fitted.sizes]
    names += ["record"] * (fitted.windowed and excerpt.records.ragged)
    table = fitted.read(heads, [name for name in names if name not in _TIMING])
    return {name: values for name, values in table.items() if (values != values[:1]).any()}


def _codes(labels: Columns) -> Columns:
    """The text that names the records."""
    texts = {name: values for name, values in labels.items() if isinstance(values[0], str | bytes)}
    return {name: texts[name] for name in _CODES if name in texts} or dict(list(texts.items())[:2])


def _telling(excerpt: Excerpt) -> tuple[str, np.ndarray]:
    fitted, labels = excerpt.fitted, _labels(excerpt)
    own = [dim for dim in fitted.sizes if dim in fitted.ds.variables]
    ordered = {name: values for name, values in labels.items() if _in_order(values)}
    codes = _codes(labels)
    # A 2-D line is numbered 0 or 1, if at all. A line of a cube is read by the cube's own numbers.
    lines = excerpt.records.read_labels(excerpt.numbers[:1], {"inline", "crossline"} - set(labels))
    if len(lines) == 1 and str(next(iter(lines.values()))[0]) not in ("0", "1"):
        ordered = {name: ordered[name] for name in ("inline", "crossline") if name in ordered} or ordered
    for name in (*_PLACES, *own, *([] if codes else fitted.sizes), *([] if codes else ["record"])):
        if name in ordered:
            units = str(fitted.attrs(name).get("units", "")).removeprefix("1")
            return Unit(plain(units, 20)).label(name), ordered[name]
    dims = {name: values for name, values in labels.items() if name in fitted.sizes}
    named = codes | {name: v for name, v in dims.items() if name in own} if codes else dims
    if not named:
        return "trace", excerpt.numbers
    texts = [".".join(map(label_text, parts)) for parts in zip(*named.values(), strict=True)]
    dated = any(values.dtype.kind == "M" for values in named.values())
    return ".".join(named) + " (UTC)" * dated, np.array(texts, object)


def _in_order(values: np.ndarray) -> bool:
    if values.dtype.kind not in "iuf":
        return False
    steps = np.diff(values.astype(np.float64))
    return bool((steps > 0).all() or (steps < 0).all())
