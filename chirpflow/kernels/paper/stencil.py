"""A function between its samples: the quartic through five of them."""

from chirpflow.kernels.compiled import kernel

Five = tuple[float, float, float, float, float]


@kernel
def quartic(samples: Five, x: float) -> tuple[float, float, float]:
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
