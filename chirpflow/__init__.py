"""Turn recorded signals into a short list of Gaussian chirps."""

import ast
import inspect
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # the public names: editors read these lines, and so does `_PUBLIC`
    from chirpflow.engine.run import run as run
    from chirpflow.errors import ChirpflowError as ChirpflowError
    from chirpflow.errors import InputError as InputError
    from chirpflow.errors import RunError as RunError
    from chirpflow.errors import WorkflowError as WorkflowError
    from chirpflow.io.opening import open_signals as open_signals
    from chirpflow.plotting.plot import plot as plot
    from chirpflow.reporting.report import report as report
    from chirpflow.results.export import export as export
    from chirpflow.results.reconstruction import write_reconstruction as write_reconstruction
    from chirpflow.steps.attributes import attributes as attributes
    from chirpflow.steps.bandpass import bandpass as bandpass
    from chirpflow.steps.denoise import denoise as denoise
    from chirpflow.steps.detrend import detrend as detrend
    from chirpflow.steps.extrema import extrema as extrema
    from chirpflow.steps.fit import fit as fit
    from chirpflow.steps.fit_amplitude import fit_amplitude as fit_amplitude
    from chirpflow.steps.reconstruct import reconstruct as reconstruct
    from chirpflow.steps.spectrum import spectrum as spectrum
    from chirpflow.steps.taper import taper as taper
    from chirpflow.steps.whiten import whiten as whiten
    from chirpflow.steps.window import window as window

__version__ = "0.2.0"

# Each public name and its module. They load on first use, so that `chirpflow --help` imports no numerics.
_PUBLIC = {
    alias.name: str(node.module)
    for node in ast.walk(ast.parse(inspect.getsource(sys.modules[__name__])))
    if isinstance(node, ast.ImportFrom)
    for alias in node.names
    if alias.asname
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'chirpflow' has no attribute {name!r}")
    return getattr(import_module(_PUBLIC[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
