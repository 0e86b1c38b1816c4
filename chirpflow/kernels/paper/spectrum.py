"""H(omega), the sum of f(t) exp(-j omega t) with t counted from the first sample (section 2.1)."""

from typing import NamedTuple

import numpy as np

# The FFT takes rows through vector registers in groups of at most this many, and any rows left over through
# other code. Whole groups, or always a single row, keep a trace's bits independent of its batch.
_GROUP = 8
# Samples transformed in one call: enough to hide its overhead, few enough to stay in the cache.
_BLOCK = 2**17
# The phase is differenced over this many frequencies.
FEWEST_BINS = 5


class Grid(NamedTuple):
    """The frequencies (first + i) * step, for i from 0, at which a spectrum is known."""

    first: float
    step: float


def transform(traces: np.ndarray, length: int, first: int, stop: int) -> np.ndarray:
    """Bins `first` to `stop` of the transform of each trace, padded with zeros to `length` samples.

    Complex traces have bins below zero too.
    """
    from scipy.fft import fft, rfft

    if np.iscomplexobj(traces):
        return np.array([fft(trace, length)[np.arange(first, stop)] for trace in traces])
    count, samples = traces.shape
    group = _GROUP if length * _GROUP <= _BLOCK else 1
    rows = group * max(1, _BLOCK // (length * group)) if group > 1 else 1
    spectra = np.empty((count, stop - first), np.complex128)
    padded = np.zeros((rows, length))
    for start in range(0, count, rows):
        block = traces[start : start + rows]
        used = len(block)
        padded[:used, :samples] = block
        spectra[start : start + used] = rfft(padded[: used + -used % group], workers=1)[:used, first:stop]
    return spectra
