"""Sixteen complex FFTs at once, one in each lane. Compiled code cannot call SciPy's, and these are short."""

import numpy as np

from chirpflow.kernels.compiled import inlined, inner
from chirpflow.kernels.refined.lanes import WIDTH, Lanes, load, store
from chirpflow.kernels.refined.wave import times

Pair = tuple[Lanes, Lanes]


def tables(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The roots of unity and the bit-reversed order, for transforms of up to `size` points."""
    order = np.zeros(1, np.int64)
    while len(order) < size:
        order = np.concatenate([2 * order, 2 * order + 1])
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64), order


@inlined
def get(buffer: np.ndarray, point: int) -> Pair:
    return load(buffer, 2 * WIDTH * point), load(buffer, 2 * WIDTH * point + WIDTH)


@inlined
def put(buffer: np.ndarray, point: int, re: Lanes, im: Lanes) -> None:
    store(buffer, 2 * WIDTH * point, re)
    store(buffer, 2 * WIDTH * point + WIDTH, im)


@inlined
def butterfly(buffer: np.ndarray, point: int, stride: int, a: Pair, b: Pair, c: Pair, d: Pair) -> None:
    """Write the 4-point transform of a, b, c, d."""
    even_re, even_im, odd_re, odd_im = a[0] + c[0], a[1] + c[1], b[0] + d[0], b[1] + d[1]
    low_re, low_im, turned_re, turned_im = a[0] - c[0], a[1] - c[1], b[1] - d[1], d[0] - b[0]
    put(buffer, point, even_re + odd_re, even_im + odd_im)
    put(buffer, point + stride, low_re + turned_re, low_im + turned_im)
    put(buffer, point + 2 * stride, even_re - odd_re, even_im - odd_im)
    put(buffer, point + 3 * stride, low_re - turned_re, low_im - turned_im)


@inlined
def _turned(buffer: np.ndarray, point: int, root: complex) -> Pair:
    re, im = get(buffer, point)
    return times(re, im, root.real, root.imag)


@inner
def finish(buffer: np.ndarray, size: int, roots: np.ndarray) -> None:
    """Combine 4-point transforms, which lie in bit-reversed order, into one of `size` points."""
    done = 4
    while 4 * done <= size:
        skip = len(roots) // (4 * done)
        for first in range(0, size, 4 * done):
            for k in range(done):
                at = first + k
                b = _turned(buffer, at + 2 * done, roots[k * skip])
                c = _turned(buffer, at + done, roots[2 * k * skip])
                d = _turned(buffer, at + 3 * done, roots[3 * k * skip])
                butterfly(buffer, at, done, get(buffer, at), b, c, d)
        done *= 4
    if done < size:
        skip = len(roots) // size
        for k in range(done):
            re, im = get(buffer, k)
            other_re, other_im = _turned(buffer, k + done, roots[k * skip])
            put(buffer, k, re + other_re, im + other_im)
            put(buffer, k + done, re - other_re, im - other_im)
