"""Turn recorded signals into a short list of Gaussian chirps."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Each public name and its module. They load on first use, so that `chirpflow --help` imports no numerics.
_PUBLIC = {
    "ChirpflowError": "errors",
    "InputError": "errors",
    "RunError": "errors",
    "WorkflowError": "errors",
    "open_signals": "readers",
    "detrend": "steps.detrend",
    "bandpass": "steps.bandpass",
    "whiten": "steps.whiten",
    "taper": "steps.taper",
    "denoise": "steps.denoise",
    "window": "steps.window",
    "spectrum": "steps.spectrum",
    "extrema": "steps.extrema",
    "fit": "steps.fit",
    "attributes": "steps.attributes",
    "fit_amplitude": "steps.fit_amplitude",
    "reconstruct": "steps.reconstruct",
    "run": "workflow.run",
    "plot": "views.plot",
    "report": "views.report",
    "export": "views.export",
    "write_reconstruction": "views.reconstruction",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'chirpflow' has no attribute {name!r}")
    return getattr(import_module(f"chirpflow.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
