"""Tell the traces that can be fitted from those that cannot."""

import numpy as np

from chirpflow.kernels.compiled import kernel
from chirpflow.kernels.result import Status

_USABLE = Status.NOT_COMPUTED.value
_EMPTY = Status.EMPTY_TRACE.value
_MISSING = Status.MISSING_SAMPLES.value


@kernel
def screen(trace: np.ndarray) -> int:
    """MISSING_SAMPLES for a NaN or inf, EMPTY_TRACE for a constant, and otherwise NOT_COMPUTED (0)."""
    missing = False
    varies = False
    for i in range(trace.size):
        missing |= not abs(trace[i]) < np.inf
        varies |= trace[i] != trace[0]
    if missing:
        return _MISSING
    return _USABLE if varies else _EMPTY
