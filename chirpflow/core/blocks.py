"""Variables that are made a block of traces at a time, and only where they are needed."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr

from chirpflow.core.internals import in_memory
from chirpflow.core.layout import Region, sizes_of
from chirpflow.core.lazy import Cache, Key, held_like, lazy_variable, positions, values_at

# More than the blocks that a partition needs, so that none is made twice.
_KEPT_BLOCKS = 2**28


def in_blocks(
    make: Callable[[Region], np.ndarray],
    edges: Mapping[str, Sequence[int]],
    form: np.dtype,
    own: Sequence[str],
    model: xr.Variable,
) -> dict[str, xr.Variable]:
    """A variable for each field of `form`, of which `make` gives one block between `edges` at a time.

    Fields that are arrays lie along the dims `own`. The variables are in memory if `model` is. Otherwise a
    block is made only when it is needed, and once for all of them.
    """
    dims, shape = list(edges), [at[-1] for at in edges.values()]
    read = partial(_from_blocks, make, {dim: np.array(at) for dim, at in edges.items()}, form)
    fields = {name: (*dims, *own[: form[name].ndim]) for name in form.names or ()}
    if model.chunks is None and not in_memory(model):
        kept = partial(read, cache=Cache(_KEPT_BLOCKS))
        return {
            name: lazy_variable(
                its, (*shape, *form[name].shape), form[name].base, partial(_field, kept, name, len(dims))
            )
            for name, its in fields.items()
        }
    chunks = {dim: tuple(np.diff(at).tolist()) or (0,) for dim, at in edges.items()}
    whole = held_like(model, lazy_variable(dims, shape, form, read), chunks).data
    if model.chunks is not None and whole.size:  # zarr takes only even chunks
        whole = whole.rechunk([int(np.median(sizes[:-1] or sizes)) for sizes in chunks.values()])
    return {name: xr.Variable(its, whole[name]) for name, its in fields.items()}


def _from_blocks(
    make: Callable[[Region], np.ndarray],
    edges: Mapping[str, np.ndarray],
    form: np.dtype,
    key: Key,
    cache: Cache | None = None,
) -> np.ndarray:
    places = [positions(index, at[-1]) for index, at in zip(key, edges.values(), strict=True)]
    blocks = [
        np.searchsorted(at, wanted, "right") - 1 for at, wanted in zip(edges.values(), places, strict=True)
    ]
    values = np.empty(list(map(len, places)), form)
    for block in itertools.product(*map(np.unique, blocks)):
        region = {
            dim: slice(int(at[k]), int(at[k + 1])) for (dim, at), k in zip(edges.items(), block, strict=True)
        }
        made = cache.get(block, partial(make, region)) if cache else make(region)
        inside = [each == k for each, k in zip(blocks, block, strict=True)]
        within = (
            at[mask] - span.start for at, mask, span in zip(places, inside, region.values(), strict=True)
        )
        values[np.ix_(*inside)] = made.reshape(list(sizes_of(region).values()))[np.ix_(*within)]
    return values


def _field(read: Callable[[Key], np.ndarray], name: str, leading: int, key: Key) -> np.ndarray:
    values = read(key[:leading])[name]
    for axis, index in enumerate(key[leading:], leading):
        values = values[(slice(None),) * axis + (index,)]
    return values


def unread(variable: xr.Variable, kept: Cache) -> xr.Variable:
    """The same values as if they were still in a file, so that what is made of them is lazy.

    A step may keep its costly work in `encoding["kept"]`, for a neighbouring partition that needs it too.
    """
    read = partial(values_at, variable)
    return lazy_variable(variable.dims, variable.shape, variable.dtype, read, variable.attrs, {"kept": kept})
