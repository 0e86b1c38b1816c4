"""The errors and the support of the chirps of a trace, or of the channels that share them."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from threadpoolctl import ThreadpoolController

from chirpflow.kernels.refined.fit import within
from chirpflow.kernels.result import ALPHA
from chirpflow.kernels.trust.errors import errors
from chirpflow.kernels.trust.noise import estimate
from chirpflow.kernels.trust.scatter import scatter
from chirpflow.kernels.trust.shapes import Shapes
from chirpflow.kernels.trust.support import Refit, above_noise, recurrence


def assess(
    traces: np.ndarray,
    chirps: np.ndarray,
    flat: bool,
    letters: np.ndarray | None,
    band: tuple[float, float] | None,
    refit: Refit,
    refits: int,
) -> np.ndarray:
    """(quantity, channel, chirp): the support, and then the `errors`, of chirps that are all in use."""
    peak, iq = np.abs(traces).max(), np.iscomplexobj(traces)
    traces, chirps = traces / peak, chirps / np.where(np.arange(6) == ALPHA, peak, 1)
    shapes = Shapes.of(chirps, traces.shape[1], iq, flat)
    noise = estimate(residual := traces - shapes.summed(), shapes)
    values = np.empty((9 if letters is None else 12, *chirps.shape[:2]))
    # Random signs would spread what lies outside the fit's band into it.
    values[0] = recurrence(traces, chirps, within(residual, band) if band else residual, refit, refits)
    with _BLAS.one_thread():
        for batch in scatter(shapes, noise):
            values[0][:, batch.chirps] *= above_noise(
                batch.strength / noise.doubt[batch.chirps], traces.shape[1] * (1 + iq)
            )
            for value, error in zip(
                values[1:], errors(shapes.take(batch.chirps), batch, letters), strict=True
            ):
                value[:, batch.chirps] = error
    values[6] *= peak
    with np.errstate(over="ignore"):
        values[8] *= peak * peak
    return values


class _Blas:
    """Its last bits depend on how many threads share a product. That is one setting for the whole process."""

    def __init__(self) -> None:
        self._controller, self._lock, self._limit = ThreadpoolController(), threading.Lock(), ExitStack()
        self._users = 0

    @contextmanager
    def one_thread(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit.enter_context(self._controller.limit(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.close()


_BLAS = _Blas()
