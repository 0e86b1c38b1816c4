"""Times that are even, but were printed with too few digits to show it."""

import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from chirpflow.core.axis import rounded

_FEWEST_ROWS = 16
# A lost or doubled row looks like one carry of the last digit. Only carries that recur, evenly, are rounding.
_FEWEST_CARRIES = 3
_SECONDS = re.compile(r":\d\d:\d\d[.,](\d+)")


def last_digits(cells: Sequence[str], mark: str | None) -> np.ndarray:
    """What the last digit of each time stands for, allowing for zeros that were left off its end."""
    if ":" in cells[0]:
        return np.full(len(cells), 10.0 ** -max(len(m[1]) if (m := _SECONDS.search(c)) else 0 for c in cells))
    texts = (re.sub(rf"[^\deE+\-{mark or '.'}]", "", cell.replace("\N{MINUS SIGN}", "-")) for cell in cells)
    numbers = [Decimal(text.replace(",", ".")) for text in texts]
    finest = min(int(number.as_tuple().exponent) for number in numbers if number)
    digits = max(len(number.as_tuple().digits) for number in numbers)
    return 10.0 ** np.array([max(finest, n.adjusted() + 1 - digits) if n else finest for n in numbers])


def even_step(elapsed: np.ndarray, digit: np.ndarray) -> float | None:
    """The plainest step whose multiples round to these rising times, if no lost row explains them as well."""
    if elapsed.size < _FEWEST_ROWS or not elapsed[-1] > 0:
        return None
    elapsed = np.rint(elapsed / digit.min()) * digit.min()  # as printed, without a float's own rounding
    if _may_have_slipped(np.rint(np.diff(elapsed[digit == digit.max()]) / digit.max())):
        return None
    rows, reach = np.arange(elapsed.size), digit * (0.5 + 1e-6)

    def misfit(step: float) -> tuple[bool, bool]:
        """Whether no line of this slope passes within reach of every time, and whether it is too flat."""
        lows, highs = elapsed - reach - step * rows, elapsed + reach - step * rows
        return bool(lows.max() > highs.min()), bool(lows.argmax() > highs.argmin())

    low, high = (elapsed[-1] + digit.max() * np.array([-1, 1])) / rows[-1]
    for _ in range(50):
        step = (low + high) / 2
        low, high = (step, high) if misfit(step)[1] else (low, step)
    if step <= 0 or misfit(step)[0]:
        return None
    plain = (
        each for digits in range(1, 16) for each in (1 / rounded(1 / step, digits), rounded(step, digits))
    )
    return next((each for each in plain if not misfit(each)[0]), float(step))


def _may_have_slipped(steps: np.ndarray) -> bool:
    """Whether times that move by these many last digits may be exact, with rows lost, doubled or mixed."""
    if not steps.size or steps.min() > 1:  # a lost row would show
        return False
    if np.mean(steps) > 2 / 3:
        return bool(np.sum(steps != np.median(steps)) < _FEWEST_CARRIES)
    rows = np.diff(np.flatnonzero(np.r_[1, steps, 1]))  # with each time
    if rows.size < 2 + _FEWEST_CARRIES or np.all(rows == rows[0]):  # as several series in one column have
        return True
    return bool(0 < np.sum(rows[1:-1] != np.median(rows[1:-1])) < _FEWEST_CARRIES)
