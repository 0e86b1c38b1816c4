"""Which of many records a picture shows, and the label that it sets them along."""

import math
import shlex
import textwrap
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from chirpflow.core.cubes import holes_among
from chirpflow.core.lazy import Columns
from chirpflow.core.variables import CODES, TIMING
from chirpflow.plotting.canvas import plain
from chirpflow.plotting.excerpt import MOST_SAMPLES, Excerpt
from chirpflow.plotting.scales import Unit, label_text
from chirpflow.results.choice import Choice
from chirpflow.results.records import FittedRecords

# Up to this many traces are drawn as lines, and up to the second if they are recordings with names.
_HANDFUL, _NAMED_HANDFUL = 10, 24
_MOST_TRACES = 1200
_MOST_SAMPLES = 3 * MOST_SAMPLES  # of all the traces: a day of three channels at 100 Hz
# Traces are taken from the first this many slots for chirps, which is some 128 stored chunks of a variable.
_REACH_SLOTS = 2**24
_PLACES = ("position", "distance", "cdp", "crossline", "inline", "offset")


def survey(records: FittedRecords, choice: Choice) -> Excerpt:
    """As many of the records as one picture can show, with notes on what is left out."""
    fitted, notes = records.fitted, []
    sizes = {dim: size for dim, size in records.sizes.items() if size > 1}
    reach = max(_MOST_TRACES, _REACH_SLOTS // fitted.slots)
    numbers: Any = range(records.count)
    if len(sizes) <= 2 and sizes.get(shared := str(fitted.shared), math.inf) <= _HANDFUL:
        numbers = _by_group(records, shared)
    elif len(sizes) > 1 and records.count > _HANDFUL:
        numbers, note = _line_of_dims(records, sizes)
        notes.append(note)
    sought = is_sought(records, choice)
    excerpt = Excerpt.of(records, np.array(numbers if sought else numbers[:reach]), choice)
    total = excerpt.numbers.size if sought else len(numbers)
    excerpt = excerpt.only(slice(reach))
    if total > _HANDFUL and (line := _line_of_labels(records, excerpt.numbers)):
        excerpt, total = excerpt.only(line[0]), line[0].size
        notes.append(line[1])
    # A trace, or a window, is read whole however little of it is drawn.
    longest = max(1, fitted.lineage.samples if fitted.windowed else records.samples)
    most = min(_MOST_TRACES, max(_HANDFUL, _MOST_SAMPLES // longest))
    step, near = math.ceil(excerpt.numbers.size / most), excerpt.numbers.size
    excerpt = excerpt.only(slice(None, None, step))
    if step > 1 or total > reach:
        among = f"the first {near:,} of {total:,}" if total > reach else f"{near:,}"
        notes.append(f"Thinned: 1 in {step:,} of {among} traces. Choose a range with --select.")
    return excerpt.at_most(min(MOST_SAMPLES, _MOST_SAMPLES // excerpt.numbers.size)).noting(*notes)


def is_sought(records: FittedRecords, choice: Choice) -> bool:
    """Whether to look through all the records: in an archive, those of a span of dates may lie anywhere."""
    return bool(choice.given()) and records.fitted.origin.dtype.kind == "M"


def select_flags(excerpt: Excerpt) -> str:
    """The options that leave only the first record."""
    labels = excerpt.fitted.read(excerpt.rows["row"][:1], _keys(excerpt.records))
    return plain(" ".join("--select " + shlex.quote(f"{name}={v[0]!s}") for name, v in labels.items()), 200)


@dataclass(frozen=True)
class TraceAxis:
    """The label that a picture sets its records along."""

    name: str
    values: np.ndarray  # numbers that rise or fall throughout, or else text
    named: bool  # whether the traces are separate recordings, whose gains may differ

    @classmethod
    def of(cls, excerpt: Excerpt) -> "TraceAxis":
        fitted, labels = excerpt.fitted, _labels(excerpt)
        coordinates = [dim for dim in fitted.sizes if dim in fitted.ds.variables]
        ordered = {name: values for name, values in labels.items() if _in_order(values)}
        texts = {name: values for name, values in labels.items() if isinstance(values[0], str | bytes)}
        codes = {name: texts[name] for name in CODES if name in texts} or dict(list(texts.items())[:2])
        # A 2-D line is numbered 0 or 1, if at all. A line of a cube is read by the cube's own numbers.
        lines = excerpt.records.read_labels(excerpt.numbers[:1], {"inline", "crossline"} - set(labels))
        if len(lines) == 1 and str(next(iter(lines.values()))[0]) not in ("0", "1"):
            ordered = {name: ordered[name] for name in ("inline", "crossline") if name in ordered} or ordered
        for name in (*_PLACES, *coordinates, *([] if codes else _keys(excerpt.records))):
            if name in ordered:
                units = str(fitted.attrs(name).get("units", "")).removeprefix("1")
                return cls(Unit(plain(units, 20)).label(name), ordered[name], bool(codes))
        coordinates = [dim for dim in coordinates if dim != fitted.shared or "channel" not in codes]
        parts = codes | {n: v for n, v in labels.items() if n in (coordinates if codes else fitted.sizes)}
        if not parts:
            return cls("trace", excerpt.numbers, False)
        values = [".".join(map(label_text, own)) for own in zip(*parts.values(), strict=True)]
        dated = any(own.dtype.kind == "M" for own in parts.values())
        return cls(".".join(parts) + " (UTC)" * dated, np.array(values, object), bool(codes))

    @property
    def few(self) -> bool:
        return self.values.size <= (_NAMED_HANDFUL if self.named else _HANDFUL)

    @cached_property
    def even(self) -> tuple[float, float] | None:
        """Where the section begins and ends, if the label is even enough to be the axis itself."""
        if self.few or (values := self.values).dtype.kind == "O":
            return None
        even, step = np.linspace(float(values[0]), float(values[-1]), values.size, retstep=True)
        return (
            (even[0] - step / 2, even[-1] + step / 2) if abs(values - even).max() <= abs(step) / 2 else None
        )

    def mark(self, axis: Axis) -> None:
        values, name = self.values, plain(self.name, 50)
        if self.even:
            axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=values.dtype.kind != "f"))
        elif self.few:
            # There is little room beside the lines, so dates break in two.
            texts = [textwrap.fill(plain(label_text(value), 26), 10) for value in values]
            axis.set_ticks(range(values.size), texts, size=7.5)
            name = name if max(map(len, texts)) < 8 else ""
        else:
            ticks = np.linspace(0, values.size - 1, 11).round().astype(int)[1::2]
            axis.set_ticks(
                ticks, [textwrap.fill(plain(label_text(v), 26), 15) for v in values[ticks]], size=7
            )
        axis.set_label_text(name)


def _keys(records: FittedRecords) -> list[str]:
    """The labels that tell records apart: their dims, or `record` where the result has no dim for them."""
    return [
        dim if dim in records.fitted.sizes else "record" for dim, size in records.sizes.items() if size > 1
    ]


def _by_group(records: FittedRecords, shared: str) -> np.ndarray:
    """The records, with those that share their chirps together, and without absent components."""
    grid = np.arange(records.count).reshape(*records.sizes.values())
    numbers = np.moveaxis(grid, [*records.sizes].index(shared), -1).ravel()
    return numbers[~holes_among(records.labels, partial(records.read_labels, numbers), numbers.size)]


def _line_of_dims(records: FittedRecords, sizes: dict[str, int]) -> tuple[range, str]:
    """The middle line of a cube: along its last dim, or its longest if the last has only a handful."""
    along = list(sizes)[-1]
    along = along if sizes[along] > _HANDFUL else max(reversed(sizes), key=lambda dim: sizes[dim])
    places: list[Any] = [[0, 1] if dim == along else size // 2 for dim, size in sizes.items()]
    first, second = np.ravel_multi_index(places, tuple(sizes.values())).tolist()
    rows = records.windows(first, 0, records.samples)[0][:1]
    labels = records.fitted.read(rows, [dim for dim in sizes if dim != along])
    return range(first, first + (second - first) * sizes[along], second - first), _of_line(labels, 0)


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
    fitted, heads = excerpt.fitted, excerpt.heads
    names = [name for name in fitted.labels if name in excerpt.records.labels or name in fitted.sizes]
    labels = fitted.read(
        heads, [name for name in (*names, *_keys(excerpt.records)) if name not in (*TIMING, "window")]
    )
    return {name: values for name, values in labels.items() if (values != values[:1]).any()}


def _in_order(values: np.ndarray) -> bool:
    if values.dtype.kind not in "iuf":
        return False
    steps = np.diff(values.astype(np.float64))
    return bool((steps > 0).all() or (steps < 0).all())
