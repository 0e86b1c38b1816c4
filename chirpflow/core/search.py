"""The options of a search for chirps. A fit records them, so that `uncertainty` can search again."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from chirpflow.kernels.result import Fit


@dataclass(frozen=True)
class Search:
    method: str
    max_chirps: int
    target_snr: float | None = None
    effort: str = "thorough"
    false_alarm: float | None = None
    max_duration: float | None = None
    band: list[float] | None = None  # of `spectrum`

    def attrs(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    @classmethod
    def recorded(cls, attrs: Mapping[Any, Any]) -> "Search":
        names = [field.name for field in fields(cls) if field.name in attrs]
        return cls(**{name: np.asarray(attrs[name]).tolist() for name in names})

    def radians(self, interval: float) -> tuple[float, float] | None:
        """The band, in radians a sample."""
        return (
            tuple(np.clip(2 * np.pi * interval * np.array(self.band), -np.pi, np.pi)) if self.band else None
        )

    def fit(self, traces: np.ndarray, interval: float, channels: int, **more: Any) -> Fit:
        """The fit of rows of which that many in turn share their chirps, in samples."""
        from chirpflow.kernels.pulses import fit_pulses
        from chirpflow.kernels.refined.fit import fit_refined

        options = {
            name: getattr(self, name) for name in ("max_chirps", "target_snr", "effort", "false_alarm")
        }
        options["longest"] = (self.max_duration or math.inf) / interval
        if self.method == "pulses":
            return fit_pulses(traces, **options)
        options["band"] = self.radians(interval)
        return fit_refined(traces, groups=np.arange(len(traces)) // channels, **options | more)
