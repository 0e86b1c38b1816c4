"""Sixteen Fourier transforms at once, one in each lane. Compiled code cannot call SciPy's."""

import numpy as np

from chirpflow.kernels.compiled import inlined, inner
from chirpflow.kernels.refined.lanes import Pair, load_pair, store_pair, times


def fft_tables(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The roots of unity and the bit-reversed order, for transforms of up to `size` points."""
    order = np.zeros(1, np.int64)
    while len(order) < size:
        order = np.concatenate([2 * order, 2 * order + 1])
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64), order


@inlined
def butterfly(buffer: np.ndarray, point: int, stride: int, a: Pair, b: Pair, c: Pair, d: Pair) -> None:
    """Write the 4-point transform of a, b, c, d."""
    even_re, even_im, odd_re, odd_im = a[0] + c[0], a[1] + c[1], b[0] + d[0], b[1] + d[1]
    low_re, low_im, turned_re, turned_im = a[0] - c[0], a[1] - c[1], b[1] - d[1], d[0] - b[0]
    store_pair(buffer, point, even_re + odd_re, even_im + odd_im)
    store_pair(buffer, point + stride, low_re + turned_re, low_im + turned_im)
    store_pair(buffer, point + 2 * stride, even_re - odd_re, even_im - odd_im)
    store_pair(buffer, point + 3 * stride, low_re - turned_re, low_im - turned_im)


@inlined
def _twiddled(buffer: np.ndarray, point: int, twiddle: complex) -> Pair:
    re, im = load_pair(buffer, point)
    return times(re, im, twiddle.real, twiddle.imag)


@inner
def finish_fft(buffer: np.ndarray, size: int, twiddles: np.ndarray) -> None:
    """Combine 4-point transforms, which lie in bit-reversed order, into one of `size` points."""
    done = 4
    while 4 * done <= size:
        skip = len(twiddles) // (4 * done)
        for first in range(0, size, 4 * done):
            for k in range(done):
                at = first + k
                b = _twiddled(buffer, at + 2 * done, twiddles[k * skip])
                c = _twiddled(buffer, at + done, twiddles[2 * k * skip])
                d = _twiddled(buffer, at + 3 * done, twiddles[3 * k * skip])
                butterfly(buffer, at, done, load_pair(buffer, at), b, c, d)
        done *= 4
    if done < size:
        skip = len(twiddles) // size
        for k in range(done):
            re, im = load_pair(buffer, k)
            other_re, other_im = _twiddled(buffer, k + done, twiddles[k * skip])
            store_pair(buffer, k, re + other_re, im + other_im)
            store_pair(buffer, k + done, re - other_re, im - other_im)
