"""A result as the recordings that it stands for: its fit, its signal and their difference, on demand."""

from functools import cached_property

import numpy as np

from chirpflow.core.chirps import trends_of, waveforms
from chirpflow.core.lazy import Columns
from chirpflow.core.records import Records
from chirpflow.results.choice import Choice
from chirpflow.results.fitted import Fitted
from chirpflow.results.signals import Signals


class FittedRecords(Records):
    """Each function gives (record, sample), with NaN where nothing was fitted."""

    def __init__(
        self, fitted: Fitted, choice: Choice | None = None, *, trend: bool = False, fill: bool = False
    ) -> None:
        super().__init__(fitted.ds, fitted.lineage, fitted.sizes)
        self.fitted, self.choice = fitted, choice or Choice()
        self.mapper = fitted.mapper(self.choice, fill=fill)
        self._trends = list(trends_of(fitted.ds)) if trend else []

    @cached_property
    def signals(self) -> Signals:
        """Raises SignalGoneError."""
        return Signals(self.fitted)

    def fit(self, records: np.ndarray, start: int, stop: int) -> np.ndarray:
        """The chosen chirps, and the trend if it was asked for."""
        return self.join(self._fit, records, start, stop)

    def signal(self, records: np.ndarray, start: int, stop: int) -> np.ndarray:
        """The samples as they were fitted, with NaN for any that is missing. Raises SignalGoneError."""
        values = self.join(lambda asked: self.signals.read(asked["row"]), records, start, stop)
        return np.where(np.isinf(values), np.nan, values)

    def residual(self, records: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Those samples less the chosen chirps. Raises SignalGoneError."""
        return self.join(
            lambda asked: self.signals.read(asked["row"]) - self._fit(asked), records, start, stop
        )

    def _fit(self, asked: Columns) -> np.ndarray:
        asked = asked | (self.fitted.read(asked["row"], self._trends) if self._trends else {})

        def summed(chirps: Columns) -> np.ndarray:
            own = {name: values[chirps["at"]] for name, values in asked.items()}
            return waveforms(self.fitted.lineage, chirps | own, *self.fitted.lineage.extents(chirps))

        return self.mapper(summed, asked["row"])
