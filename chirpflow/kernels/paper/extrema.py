"""The positive maxima and negative minima of an amplitude, located between its samples (sections 2.3, 4.2).

A table of extrema has a row for each, strongest first, and NaN in unused rows.
"""

import numpy as np

from chirpflow.kernels.compiled import entry, kernel
from chirpflow.kernels.paper.spectrum import Grid
from chirpflow.kernels.result import ALPHA, OMEGA, SIGMA

POSITION, VALUE, CURVATURE = range(3)

# From the parabola's vertex, Newton's method reaches the quartic's to rounding in this many steps.
_NEWTON_STEPS = 4


def find_extrema(spectra: np.ndarray, grid: Grid, prominence: float, count: int) -> np.ndarray:
    """(trace, count, 3): the maxima of each amplitude that stand out by `prominence` times its peak."""
    tables = np.full((len(spectra), count, 3), np.nan)
    _find_each(spectra, grid, float(prominence), tables)
    return tables


@entry
def _find_each(spectra: np.ndarray, grid: Grid, prominence: float, tables: np.ndarray) -> None:
    amplitude = np.empty(spectra.shape[1])
    for row in range(spectra.shape[0]):
        peak = unit_amplitude(spectra[row], amplitude)
        if peak > 0:
            for k in range(locate(amplitude, grid, prominence, tables[row])):
                tables[row, k, VALUE] *= peak
                tables[row, k, CURVATURE] *= peak


@kernel
def unit_amplitude(spectrum: np.ndarray, amplitude: np.ndarray) -> float:
    """Fill `amplitude` with |spectrum| over its peak, and return the peak: 0 if it is empty or not finite."""
    scale = 0.0
    for i in range(spectrum.size):
        size = abs(spectrum[i].real) + abs(spectrum[i].imag)
        if not size < np.inf:
            return 0.0
        scale = size if size > scale else scale
    if scale == 0:
        return 0.0
    peak = 0.0
    for i in range(spectrum.size):
        real, imag = spectrum[i].real / scale, spectrum[i].imag / scale
        amplitude[i] = np.sqrt(real * real + imag * imag)
        peak = amplitude[i] if amplitude[i] > peak else peak
    for i in range(spectrum.size):
        amplitude[i] /= peak
    return peak * scale


@kernel
def locate(amplitude: np.ndarray, grid: Grid, least: float, table: np.ndarray) -> int:
    """Fill `table` with the strongest extrema of prominence `least` or more, and return their number.

    The amplitude is even, so zero frequency can be an extremum. The other ends of the grid cannot.
    """
    even = grid.first == 0
    found = 0
    for i in range(0 if even else 1, amplitude.size - 1):
        sign = 1.0 if amplitude[i] > 0 else -1.0
        height = sign * amplitude[i]
        if not (height > sign * amplitude[abs(i - 1)] and height >= sign * amplitude[i + 1]):
            continue
        if not (height > 0 and _is_prominent(amplitude, i, sign, least)):
            continue
        offset, value, curvature = _vertex(amplitude, i, even)
        # Insert by strength; the weakest falls off the end of a full table.
        k = found
        while k > 0 and abs(table[k - 1, VALUE]) < abs(value):
            if k < table.shape[0]:
                for column in range(3):
                    table[k, column] = table[k - 1, column]
            k -= 1
        if k < table.shape[0]:
            table[k, POSITION] = (grid.first + i + offset) * grid.step
            table[k, VALUE] = value
            table[k, CURVATURE] = curvature / (grid.step * grid.step)
            found += found < table.shape[0]
    return found


@kernel
def _is_prominent(amplitude: np.ndarray, peak: int, sign: float, least: float) -> bool:
    """Whether the amplitude falls by `least` on each side before it rises higher. Off the grid it is zero."""
    height = sign * amplitude[peak]
    for direction in range(-1, 2, 2):
        i = peak + direction
        while 0 <= i < amplitude.size and height - sign * amplitude[i] < least:
            if sign * amplitude[i] > height:
                return False
            i += direction
    return height >= least


@kernel
def _vertex(amplitude: np.ndarray, i: int, even: bool) -> tuple[float, float, float]:
    """Offset from sample `i`, value and curvature of the extremum there, in units of the grid's step."""
    before, here, after = amplitude[abs(i - 1)], amplitude[i], amplitude[i + 1]
    bend = (before - here) + (after - here)
    rough = (before - after) / (2 * bend) + 0.0
    if (even or i >= 2) and i + 2 < amplitude.size:
        five = (amplitude[abs(i - 2)], before, here, after, amplitude[i + 2])
        offset, value, curvature = rough, here, bend
        for _ in range(_NEWTON_STEPS):
            value, slope, curvature = quartic(five, offset)
            offset -= slope / curvature
        # On a coarse grid the quartic can swing; the parabola cannot.
        if abs(offset - rough) < 0.5 and curvature * bend > 0 and abs(value) >= abs(here):
            return offset, value, curvature
    return rough, here - bend * rough * rough / 2, bend


@kernel
def quartic(samples: tuple[float, ...], x: float) -> tuple[float, float, float]:
    """Value, slope and curvature at `x` of the quartic through `samples`, which lie at -2, -1, 0, 1 and 2."""
    a, b, c, d, e = samples
    first = (8 * (d - b) - (e - a)) / 12
    second = (16 * (d + b) - (e + a) - 30 * c) / 12
    third = (e - a) / 2 - (d - b)
    fourth = (e + a) - 4 * (d + b) + 6 * c
    return (
        c + x * (first + x * (second / 2 + x * (third / 6 + x * fourth / 24))),
        first + x * (second + x * (third / 2 + x * fourth / 6)),
        second + x * (third + x * fourth / 2),
    )


@kernel
def is_usable(extremum: np.ndarray, grid: Grid, bins: int) -> bool:
    """Whether a row of a table holds an extremum that lies on the grid and has a width."""
    place = extremum[POSITION] / grid.step - grid.first
    return 0 <= place <= bins - 1 and 0 < -extremum[VALUE] / extremum[CURVATURE] < np.inf


@kernel
def match_extremum(extremum: np.ndarray, gaussian: np.ndarray) -> None:
    """Give `gaussian` the extremum's position, value and curvature. At zero, its mirror image has half."""
    gaussian[ALPHA] = extremum[VALUE] / 2 if extremum[POSITION] == 0 else extremum[VALUE]
    gaussian[OMEGA] = extremum[POSITION]
    gaussian[SIGMA] = -extremum[VALUE] / extremum[CURVATURE]
