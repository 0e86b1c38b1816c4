"""Turn recorded signals into a short list of Gaussian chirps."""

import inspect
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # for editors, which do not run `__getattr__`
    from chirpflow.engine.run import run as run
    from chirpflow.errors import ChirpflowError as ChirpflowError
    from chirpflow.errors import InputError as InputError
    from chirpflow.errors import RunError as RunError
    from chirpflow.errors import WorkflowError as WorkflowError
    from chirpflow.io.opening import open_signals as open_signals
    from chirpflow.plotting.bands import write_bands as write_bands
    from chirpflow.plotting.plot import plot as plot
    from chirpflow.reporting.report import report as report
    from chirpflow.results.export import export as export
    from chirpflow.results.reconstruction import write_reconstruction as write_reconstruction
    from chirpflow.steps.attributes import attributes as attributes
    from chirpflow.steps.bandpass import bandpass as bandpass
    from chirpflow.steps.bands import bands as bands
    from chirpflow.steps.denoise import denoise as denoise
    from chirpflow.steps.detrend import detrend as detrend
    from chirpflow.steps.events import events as events
    from chirpflow.steps.extrema import extrema as extrema
    from chirpflow.steps.fit import fit as fit
    from chirpflow.steps.fit_amplitude import fit_amplitude as fit_amplitude
    from chirpflow.steps.reconstruct import reconstruct as reconstruct
    from chirpflow.steps.spectrum import spectrum as spectrum
    from chirpflow.steps.taper import taper as taper
    from chirpflow.steps.uncertainty import uncertainty as uncertainty
    from chirpflow.steps.whiten import whiten as whiten
    from chirpflow.steps.window import window as window

__version__ = "0.3.0"

# Each public name and its module. They load on first use, so that `chirpflow --help` imports no numerics.
_PUBLIC = {
    "ChirpflowError": "errors",
    "InputError": "errors",
    "RunError": "errors",
    "WorkflowError": "errors",
    "open_signals": "io.opening",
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
    "uncertainty": "steps.uncertainty",
    "events": "steps.events",
    "bands": "steps.bands",
    "fit_amplitude": "steps.fit_amplitude",
    "reconstruct": "steps.reconstruct",
    "run": "engine.run",
    "plot": "plotting.plot",
    "report": "reporting.report",
    "export": "results.export",
    "write_reconstruction": "results.reconstruction",
    "write_bands": "plotting.bands",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'chirpflow' has no attribute {name!r}")
    found = getattr(import_module(f"chirpflow.{_PUBLIC[name]}"), name)
    if inspect.isfunction(found):
        # `help` would spell out every annotation in full. The docstring has the types in a few words.
        given = inspect.signature(found).parameters.values()
        bare = inspect.Signature([each.replace(annotation=each.empty) for each in given])
        found.__signature__ = bare  # type: ignore[attr-defined]
    return found


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
