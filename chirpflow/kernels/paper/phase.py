"""The phase psi of H = A exp(-j psi) as a parabola about a chirp's centre (section 2.3)."""

import math

import numpy as np

from chirpflow.kernels.compiled import entry, kernel
from chirpflow.kernels.paper.extrema import is_usable, match_extremum, quartic
from chirpflow.kernels.paper.spectrum import FEWEST_BINS, Grid
from chirpflow.kernels.result import DELAY, GAMMA, KAPPA, OMEGA, PARAMETERS

# Below this fraction of the next bin, H(0) is what rounding left of a removed mean. Its phase then means
# nothing, and psi jumps there, so it is read from the bins above.
_NO_MEAN = 1e-3


def first_guesses(spectra: np.ndarray, grid: Grid, samples: int, extrema: np.ndarray) -> np.ndarray:
    """(trace, extremum, 6): the chirp with the value, curvature and phase of each extremum (section 3.1)."""
    chirps = np.full((*extrema.shape[:2], len(PARAMETERS)), np.nan)
    if spectra.shape[1] >= FEWEST_BINS:
        _guess_each(spectra, grid, samples, extrema, chirps)
    return chirps


@entry
def _guess_each(
    spectra: np.ndarray, grid: Grid, samples: int, extrema: np.ndarray, chirps: np.ndarray
) -> None:
    for row in range(extrema.shape[0]):
        used = 0
        for k in range(extrema.shape[1]):
            if is_usable(extrema[row, k], grid, spectra.shape[1]):
                match_extremum(extrema[row, k], chirps[row, used])
                read_phase(spectra[row], grid, samples, chirps[row, used])
                used += 1


@kernel
def read_phase(spectrum: np.ndarray, grid: Grid, samples: int, chirp: np.ndarray) -> None:
    """Set the gamma, delay and kappa of `chirp` to psi and its first two derivatives at its omega."""
    place = chirp[OMEGA] / grid.step - grid.first
    i, mirrored = int(place + 0.5), grid.first == 0
    if i < 3 and mirrored and abs(spectrum[0]) < _NO_MEAN * abs(spectrum[1]):
        i, mirrored = 3, False
    if i < 2 and not mirrored:
        i = 2
    if i > spectrum.size - 3:
        i = spectrum.size - 3
    # Less the turn that an arrival in the middle of the trace makes, no arrival turns by over pi in a bin.
    turn = grid.step * (samples - 1) / 2
    a, b, c = _psi(spectrum, i - 2), _psi(spectrum, i - 1), _psi(spectrum, i)
    d, e = _psi(spectrum, i + 1), _psi(spectrum, i + 2)
    down, up = wrap(c - b - turn), wrap(d - c - turn)
    five = (-down - wrap(b - a - turn), -down, 0.0, up, up + wrap(e - d - turn))
    value, slope, curvature = quartic(five, place - i)
    chirp[GAMMA] = wrap(c + value + turn * (place - i))
    chirp[DELAY] = (slope + turn) / grid.step
    chirp[KAPPA] = 0.0 if chirp[OMEGA] == 0 else curvature / (grid.step * grid.step)
    if chirp[OMEGA] == 0 and mirrored:
        chirp[GAMMA] = np.pi if spectrum[0].real < 0 else 0.0


@kernel
def _psi(spectrum: np.ndarray, i: int) -> float:
    """psi is odd, which gives it at negative bins."""
    angle = math.atan2(spectrum[abs(i)].imag, spectrum[abs(i)].real)
    return angle if i < 0 else -angle


@kernel
def wrap(angle: float) -> float:
    """The same angle in (-pi, pi]."""
    return angle + 2 * np.pi * np.floor(0.5 - angle / (2 * np.pi))
