"""From what a user names, a store or a Dataset, to the fit in it."""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

import xarray as xr

from chirpflow.config.plan import Plan
from chirpflow.core.chirps import as_fitted
from chirpflow.core.events import has_events
from chirpflow.core.lineage import Lineage
from chirpflow.core.slots import PLACING_NAMES
from chirpflow.core.variables import VARIABLES
from chirpflow.engine.audit import Target
from chirpflow.errors import ChirpflowError, InputError, RunError
from chirpflow.results.chirps import FittedChirps
from chirpflow.results.events import FittedEvents
from chirpflow.results.fitted import Fitted
from chirpflow.results.provenance import Provenance
from chirpflow.store.manifest import FORMAT
from chirpflow.store.netcdf import Published
from chirpflow.store.output import Output
from chirpflow.store.zarr import Store

log = logging.getLogger(__name__)

AnyPath: TypeAlias = str | os.PathLike[str]
AnyResult: TypeAlias = AnyPath | xr.Dataset


class NoFitError(InputError):
    """What was named is not there or holds no fit. It may be a recording."""


@contextmanager
def open_fits(
    result: AnyResult,
    *,
    select: Mapping[str, Any] | None = None,
    input: AnyPath | None = None,
    sweep: bool = True,
) -> Iterator[list[Fitted]]:
    """The result, or each one of a sweep that has been begun."""
    with ExitStack() as files:
        if isinstance(result, xr.Dataset):
            fits = [_fitted(result, Provenance("the Dataset", result.attrs, input=input))]
        elif isinstance(result, str | os.PathLike):
            target = Target.of(os.fspath(result))
            outputs = target.outputs
            if len(outputs) > 1 and not sweep:
                raise InputError(f"{result} is a sweep. Name one of its results, such as {outputs[0].name}.")
            if len(outputs) > 1 and 0 < len(begun := list(filter(Output.exists, outputs))) < len(outputs):
                log.warning(
                    "The sweep is unfinished: %d of its %d results are begun.", len(begun), len(outputs)
                )
                outputs = begun
            fits = [_stored(output, target.plan, input, files) for output in outputs]
        else:
            raise InputError(f"expected a result's path or an xarray Dataset, not {type(result).__name__}")
        yield [fitted.select(select) for fitted in fits]


@contextmanager
def open_fit(
    result: AnyResult, *, select: Mapping[str, Any] | None = None, input: AnyPath | None = None
) -> Iterator[Fitted]:
    """The result, which may not be a sweep."""
    with open_fits(result, select=select, input=input, sweep=False) as fits:
        yield fits[0]


def _stored(output: Output, given: Plan | None, input: AnyPath | None, files: ExitStack) -> Fitted:
    if not output.exists():
        raise NoFitError(f"{output.name} does not exist. `chirpflow run` makes it.")
    with output.failing_as("cannot be read", InputError):
        ledger = output.find("run")
    if isinstance(ledger, Store) and not ledger.is_built():
        raise RunError(f"{output.name} is barely begun. Run its workflow again to finish it.")
    try:
        ds = output.dataset(
            netcdf=isinstance(ledger, Published) or bool(output.netcdf and not ledger),
            consolidated=bool(ledger and not ledger.manifest.in_place),
            create_default_indexes=False,  # which are held in memory, and a result may be too large
            cache=False,
        )
    except ChirpflowError:
        raise
    except Exception:  # each library has its own errors for what is not its format
        cause = "is damaged: `chirpflow verify` says more" if ledger else "is not a chirpflow result"
        kind = InputError if ledger else NoFitError
        raise kind(f"{output.name} {cause}. `chirpflow fit INPUT OUTPUT` makes one.") from None
    files.enter_context(ds)
    return _fitted(ds, Provenance(output.name, ds.attrs, output, ledger, given, input))


def _fitted(ds: xr.Dataset, provenance: Provenance) -> Fitted:
    name = provenance.name
    if (found := ds.attrs.get("chirpflow_format", FORMAT)) != FORMAT:
        raise InputError(f"{name} has format {found}, and this chirpflow knows {FORMAT}. Upgrade it.")
    kind = FittedEvents if has_events(ds) else FittedChirps
    step, noun, marker, slots = kind.step, kind.noun, kind.marker, set(kind.slot_dims)
    if marker not in ds.variables:
        raise NoFitError(f"{name} holds no chirps. The step `fit`, or `chirpflow fit`, makes them.")
    for needed in (needed for needed in kind.needs(ds) if needed not in ds.variables):
        raise InputError(f"{name} has lost the variable {needed!r}, which `{step}` made.")
    if not (lineage := Lineage.recorded(ds, step)):
        raise InputError(f"{name}: {marker!r} has lost its attributes `source_*`, which describe the fit.")
    for label in (label for label in lineage.labels if label not in ds.variables):
        raise InputError(f"{name} has lost the coordinate {label!r}, which its traces need.")
    in_place = _in_place(ds, provenance)
    ds = _beside_input(ds, provenance) if in_place else _standard(as_fitted(ds), lineage, marker)
    lineage = Lineage.recorded(ds, step) or lineage
    if not slots <= set(ds.dims) or slots & {*ds.variables["fit_status"].dims, *ds.variables["fit_snr"].dims}:
        dims = " and ".join(f"`{dim}`" for dim in kind.slot_dims)
        raise InputError(
            f"{name} is no longer as `{step}` made it: {dims} must {'each ' * (len(slots) > 1)}be a dim of "
            f"the {noun}s alone. To leave {noun}s out, set their `{marker}` to NaN."
        )
    # Those that place the events are no labels of the user's.
    ds = _without_namesakes(ds).reset_coords(
        [own for own in PLACING_NAMES if own in {*ds.coords} & {*kind.needs(ds)}]
    )
    if "window" in ds.coords and "window" not in ds.dims:
        ds = ds.expand_dims("window")
    sizes = {str(dim): size for dim, size in ds.variables[marker].sizes.items() if dim not in slots}
    if "window" in sizes:
        sizes["window"] = sizes.pop("window")
    if not all(sizes.values()):
        raise InputError(f"{name} holds no traces.")
    return kind(name, ds, provenance, lineage, ds, sizes, {})


def _without_namesakes(ds: xr.Dataset) -> xr.Dataset:
    """A label of the user's that is named as an attribute of the chirps gets the prefix `input_`."""
    for name in (name for name, declared in VARIABLES.items() if declared.step == "attributes"):
        if name in ds.dims or (name in ds.variables and "chirp" not in ds.variables[name].dims):
            free = f"input_{name}"
            while free in {*ds.variables, *ds.dims}:
                free = f"input_{free}"
            ds = ds.rename({name: free})
    return ds


def _in_place(ds: xr.Dataset, provenance: Provenance) -> bool:
    """Whether the chirps were added to their input's store, and this is all of it."""
    if provenance.ledger:
        return provenance.ledger.manifest.in_place
    workflow = provenance.workflow if "chirpflow_history" in ds.attrs else None
    if not workflow or workflow["input"]["path"] != workflow["output"]["path"]:
        return False
    try:
        source = provenance.source
    except InputError:
        return False
    names = source.encoding["source_dims"]
    return all(ds.sizes.get(names.get(dim, dim)) == size for dim, size in source.sizes.items())


def _beside_input(ds: xr.Dataset, provenance: Provenance) -> xr.Dataset:
    """The chirps with the labels that the run saw, since the reader may have renamed and converted them."""
    source = provenance.source
    names = {theirs: ours for ours, theirs in source.encoding["source_dims"].items()}
    ours = {}
    for name, declared in VARIABLES.items():
        stored = ds.variables.get(f"window_{name}", ds.variables.get(name))
        if stored is not None and (name == "time_origin" or declared.step):
            ours[name] = stored.to_base_variable()
            ours[name].dims = tuple(names.get(dim, dim) for dim in stored.dims)
    labels = {name: v for name, v in source.dataset.coords.variables.items() if name != "time_origin"}
    if "time_origin" in ours:
        labels["time_origin"] = ours.pop("time_origin")
    chirps = {name: variable for name, variable in ours.items() if name not in labels}
    try:
        return xr.Dataset(chirps, xr.Coordinates(labels, indexes={}), ds.attrs)
    except ValueError:
        raise InputError(
            f"{provenance.name}: its recording has changed shape since the chirps were added. Fit it again."
        ) from None


def _standard(ds: xr.Dataset, lineage: Lineage, marker: str) -> xr.Dataset:
    """With the samples in `signal` along `time`, whatever they were called in Python."""
    renamed = {
        own: usual for own, usual in ((lineage.variable, "signal"), (lineage.dim, "time")) if own != usual
    }
    if not renamed:
        return ds
    ds = ds.drop_dims([name for name in renamed.values() if name in ds.dims])
    ds = ds.drop_vars(list(renamed.values()), errors="ignore")
    ds = ds.rename({own: usual for own, usual in renamed.items() if own in {*ds.variables, *ds.dims}})
    return ds.assign({marker: ds[marker].assign_attrs(source_variable="signal", source_dim="time")})
