"""The weak signal that lies beside the events which stand out from the noise."""

import numpy as np


def wiener(
    signal: np.ndarray, pilot: np.ndarray, live: np.ndarray, variance: float, period: float
) -> np.ndarray | None:
    return None
