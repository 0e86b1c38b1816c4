"""What every picture shares: its style, its text, its axes and its bytes."""

import textwrap
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import dates, style, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font

from chirpflow.messages import SIGNATURE, redact
from chirpflow.plotting.scales import TimeScale, Unit

# These three stay apart for readers who confuse red and green.
SIGNAL, FIT, RESIDUAL = "#1a1a1a", "#1f78d1", "#d55e00"
SHAPE = "#e69f00"  # of a single chirp's Gaussian, or a pulse's envelope
ABSENT = "#cfcfcf"
GONE = "The signal is gone"

# For each ending, the metadata that signs the file and leaves the date out of it.
FORMATS: dict[str, dict[str, Any]] = {
    ".png": {"Description": SIGNATURE},
    ".svg": {"Description": SIGNATURE, "Date": None},
    ".pdf": {"Subject": SIGNATURE, "CreationDate": None},
}
_DPI = 150
_WIDTH = 11.0  # inches
_LINE = 0.17  # of a note, in inches
_STYLE = {
    "figure.dpi": 120,
    "font.size": 8.5,
    "text.parse_math": False,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titlepad": 4,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-7, 10),
    "lines.linewidth": 0.8,
    "legend.frameon": False,
    "legend.handlelength": 1.4,
    "legend.columnspacing": 1.0,
    # Samples that share a pixel would cancel if they were averaged, and flatter a residual. Colours do not.
    "image.interpolation_stage": "rgba",
    "svg.hashsalt": SIGNATURE,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
}
_styling = threading.RLock()


@contextmanager
def styled() -> Iterator[None]:
    """matplotlib reads its settings both as a figure is built and as it is drawn. They are put back."""
    with _styling, style.context(_STYLE, after_reset=True):
        yield


class Picture(Figure):
    """A Figure that looks the same under any rcParams, and shows in a notebook without pyplot."""

    def draw(self, renderer: Any) -> None:
        with styled():
            super().draw(renderer)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with styled():
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        self.savefig(png := BytesIO(), format="png")
        return png.getvalue()


def new_picture(height: float, title: str, subtitle: str, notes: Sequence[str]) -> Picture:
    """A figure with its heading and notes, and margins that leave `height` inches for panels."""
    lines = [line for note in dict.fromkeys(notes) for line in textwrap.wrap(plain(note, 450), 165)]
    left, below, above = 0.075, 0.55 + _LINE * len(lines), 0.85
    whole = below + height + above
    figure = Picture(figsize=(_WIDTH, whole))
    figure.suptitle(plain(title, 110), x=left, y=1 - 0.12 / whole, ha="left", size=11, weight="bold")
    figure.text(left, 1 - 0.35 / whole, plain(subtitle, 140), va="top", size=9.5)
    figure.text(left, 0.08 / whole, "\n".join(lines), va="bottom", size=8, color="0.25", linespacing=1.4)
    # Constrained layout differs in its last digits from run to run, and so would the bytes of an SVG.
    figure.subplots_adjust(left=left, right=0.975, bottom=below / whole, top=1 - above / whole)
    return figure


def save(figure: Figure, path: Path, suffix: str) -> None:
    """In the format of that ending, whatever the path's own."""
    figure.savefig(path, format=suffix[1:], dpi=_DPI, metadata=FORMATS[suffix])


def plain(text: object, most: int = 60) -> str:
    r"""Any text, without secrets, with escapes for what cannot be drawn, and its middle cut if it is long.

    >>> print(plain("a\tb $x$ \N{CJK UNIFIED IDEOGRAPH-9707}"), plain("0123456789", 7))
    a\tb $x$ \u9707 012…789
    """
    shown = "".join(
        c if c.isprintable() and ord(c) in _glyphs() else ascii(c)[1:-1] for c in redact(str(text))
    )
    return shown if len(shown) <= most else f"{shown[: most // 2]}…{shown[-((most - 1) // 2) :]}"


@cache
def _glyphs() -> set[int]:
    folder = Path(mpl.get_data_path()) / "fonts" / "ttf"
    regular, bold = (FT2Font(str(folder / f"DejaVuSans{end}.ttf")).get_charmap() for end in ("", "-Bold"))
    return set(regular) & set(bold)


def mark_times(axis: Axis, scale: TimeScale) -> None:
    """Give an axis whose limits are set its ticks and its label."""
    axis.set_label_text(plain(scale.label, 70))
    if not scale.dated:
        return
    locator = dates.AutoDateLocator(UTC, minticks=3, maxticks=7)
    locator.intervald[dates.SECONDLY] = [1, 2, 5, 10, 15, 30]
    axis.set_major_locator(locator)
    if (days := np.ptp(axis.get_view_interval())) < 2:
        axis.set_major_formatter(dates.DateFormatter("%H:%M:%S" if days < 1 / 48 else "%H:%M", UTC))
    else:
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, UTC))


def mark_values(axis: Axis, quantity: str, unit: Unit) -> None:
    """Ticks in `unit`, for data that are left as they are."""
    axis.set_label_text(Unit(plain(unit.name, 24)).label(quantity))
    axis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda value, _: ticker.Formatter.fix_minus(f"{value / unit.size:.6g}"))


def column(figure: Figure, heights: dict[str, float], **grid: float) -> list[Axes]:
    """Named panels that lie one over another, and share their x axis. The name "." leaves a gap."""
    names: Any = [[name] for name in heights]
    panels = figure.subplot_mosaic(names, sharex=True, height_ratios=[*heights.values()], gridspec_kw=grid)
    return list(panels.values())


def legend_above(axes: Axes) -> None:
    """Beside the title, where it hides no data."""
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0, borderpad=0.2)


def say(axes: Axes, text: str) -> None:
    """Why a panel is empty."""
    axes.text(0.5, 0.5, text, ha="center", va="center", color="0.35", transform=axes.transAxes)
    axes.tick_params(left=False, labelleft=False)


def drawable(values: np.ndarray) -> np.ndarray:
    """Real samples as they are, and complex ones as their magnitude."""
    return np.abs(values) if np.iscomplexobj(values) else values


def peak(*arrays: np.ndarray | None, flat: float = 1.0) -> float:
    """The largest magnitude, or `flat` if there is none, so that it can divide or set an axis's limits."""
    held = (drawable(each) for each in arrays if each is not None)
    ends = (end.reduce(each, None, initial=0) for each in held for end in (np.fmin, np.fmax))
    return float(max(map(abs, ends), default=0)) or flat


def envelope(values: np.ndarray, cells: int = 1500) -> tuple[np.ndarray, np.ndarray]:
    """Sample numbers and values that draw as all of `values` would: the least and greatest of each cell."""
    if values.size <= 4 * cells:
        return np.arange(values.size), values
    edges = np.linspace(0, values.size, cells + 1).astype(np.int64)
    ends = np.stack([extreme.reduceat(values, edges[:-1]) for extreme in (np.fmin, np.fmax)], axis=1)
    return np.repeat((edges[:-1] + edges[1:] - 1) / 2, 2), ends.ravel()
