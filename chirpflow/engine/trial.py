"""What a run will store, found by putting one made-up trace through the steps."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.ragged import ragged_chunk
from chirpflow.core.step import Stage
from chirpflow.core.traces import read_signal
from chirpflow.core.variables import VARIABLES
from chirpflow.engine.source import Source
from chirpflow.errors import InputError, WorkflowError
from chirpflow.io.encoding import plain
from chirpflow.store.template import Template

_LARGE = {name for name, variable in VARIABLES.items() if variable.large}


def make_template(source: Source, *, in_place: bool, lazy: bool) -> Template:
    """Unless `lazy`, this also compiles the kernels, so that workers find them ready."""
    plan = source.plan
    if source.ragged and "spectrum" in plan.output.keep:
        raise WorkflowError(
            f"`keep: [spectrum]`: the traces of {source.name} differ in length or rate, so their spectra "
            "share no frequencies. Leave it out, or read only traces that are alike."
        )
    trace = made_up_trace(source)
    with source.naming():
        if source.ragged:
            _check_each_trace(source)
        try:
            result = plan.apply(trace.chunk() if lazy else trace, source.applied)
        except MemoryError as error:
            raise InputError(
                f"there is not enough memory to put one trace through the steps ({error}). "
                "Lower `pad` or `max_chirps`, or cut the trace with `window`."
            ) from None
    if "chirp_alpha" in result and (shared := result.chirp_alpha.attrs.get("shared")):
        result.chirp_alpha.attrs["shared_by"] = source.sizes[shared]  # the trial has only one of them
    unwanted = [name for name in _LARGE if name not in plan.output.keep or (in_place and name == "signal")]
    stored = result.drop_vars(unwanted, errors="ignore")
    if not stored.data_vars.keys() - {"own_start", "own_stop"}:
        raise WorkflowError(
            "These steps would store nothing. Add a `fit` step, or name what they make in `output.keep` "
            f"({' or '.join(sorted(_LARGE & set(result.data_vars)))})."
        )
    carried = set(source.dataset.coords)
    used = {dim for variable in stored.data_vars.values() for dim in variable.dims}
    whole, parts = {}, {}
    for name, variable in stored.variables.items():
        if name in carried:
            if in_place and not (source.windowed and {"window", "record_time"} & set(variable.dims)):
                continue
            if name in source.large or not variable.equals(trace.variables[name]):
                parts[str(name)] = variable
            else:
                whole[str(name)] = xr.Variable(variable.dims, source.dataset[name].values, variable.attrs)
        elif name in stored.data_vars or set(variable.dims) & set(source.sizes):
            parts[str(name)] = variable
        elif set(variable.dims) <= used:
            whole[str(name)] = variable.to_base_variable().compute()
    if "fit_status" in parts:  # written last: where it is not 0, the rest is there
        parts["fit_status"] = parts.pop("fit_status")
    coordinates = {
        str(name): c.dims for name, c in stored.coords.items() if name in {*whole, *parts, *carried}
    }
    if in_place and source.windowed:  # the record's own labels keep their names
        taken = {*source.opened.variables, *source.opened.dims} & {*whole, *parts}
        whole, parts, coordinates = (_prefixed(each, taken) for each in (whole, parts, coordinates))
    chunk = ragged_chunk(source.lengths) if source.lengths is not None and "signal" in parts else None
    working = result.nbytes * source.mean_samples // source.samples
    return Template(whole, parts, coordinates, plain(stored.attrs), working, chunk)


def _prefixed(named: dict[str, Any], taken: set[Hashable]) -> dict[str, Any]:
    return {f"window_{name}" if name in taken else name: value for name, value in named.items()}


def made_up_trace(source: Source) -> xr.Dataset:
    """The first trace's labels on a plain pulse, since its own samples may be unreadable or empty."""
    trace = source.dataset.isel(dict.fromkeys(source.sizes, slice(0, 1)))
    samples = trace.sizes["time"]
    time = np.arange(samples) - (trace["n_samples"].values.item() if source.ragged else samples) / 2
    pulse = np.exp(-((time / 8) ** 2)) * np.cos(time)
    signal = trace.signal.variable
    trace["signal"] = signal.copy(data=pulse.astype(signal.dtype).reshape(signal.shape))
    for name in trace.data_vars.keys() - {"signal"}:  # what the leading steps would work out from the samples
        made = trace.variables[name]
        trace[name] = made.copy(data=np.zeros(made.shape, made.dtype))
    return trace.load()


def _check_each_trace(source: Source) -> None:
    """Refuse now what some trace of a ragged archive would refuse later. No sample is read."""
    signals = source.dataset
    for number, step in enumerate(source.plan.steps[source.applied :], source.applied):
        if step.stage <= Stage.SPECTRUM and not step.footprint.dims:
            signals = source.plan.apply(signals, number, number + 1)
        elif step.stage is Stage.FIT:
            read_signal(signals, "signal", "time", whole=True)
