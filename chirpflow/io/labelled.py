"""A recording as named arrays with attributes, which is how both zarr and netCDF hold it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

import chirpflow
from chirpflow.core.layout import Layout
from chirpflow.core.lazy import chunks_of, unravel
from chirpflow.core.ragged import ragged_chunk
from chirpflow.errors import InputError
from chirpflow.io.encoding import encode, encode_attributes, plain, with_conventions
from chirpflow.io.recording import Block, Layers, Recording
from chirpflow.messages import now

# Places in an array, each with its values as they are stored.
Placed = list[tuple[tuple[Any, ...], np.ndarray]]


@dataclass(frozen=True)
class Array:
    sizes: dict[str, int]
    chunks: list[int]
    dtype: str
    attributes: dict[str, Any]
    parts: Iterator[Placed]  # each takes little memory
    padded: bool = False  # whether some of it is never written, and should take no room
    # Arrays that are worked out with this one, and so have no parts of their own. Its parts then give a
    # place to itself and to each of these in turn.
    followers: tuple[str, ...] = ()


def root_attributes(recording: Recording) -> dict[str, Any]:
    """Those of the input, and none that marks a result. `history` comes first, where it is looked for."""
    attrs = plain(recording.attrs)
    line = f"{now()} chirpflow {chirpflow.__version__}: {recording.description}"
    history = "\n".join(
        map(str, filter(None, [attrs.pop("history", None), attrs.get("chirpflow_history"), line]))
    )
    own = {
        name: v for name, v in attrs.items() if name != "coordinates" and not name.startswith("chirpflow_")
    }
    return with_conventions({"history": history, **own})


def arrays(recording: Recording, is_name: Callable[[str], object]) -> dict[str, Array]:
    """`signal` or the layers, and the coordinates, unread. `is_name` says what the format may call one."""
    records, coordinates = recording.records, recording.coords
    for name in (*coordinates, *records.sizes):
        if not is_name(name):
            raise InputError(f"{recording.name}: this format has no name such as {name!r}. Rename it.")
    sizes = {**records.sizes, "time": records.samples}
    chunks = records.block_shape() or list(chunks_of(sizes).values())
    if records.ragged:
        lengths = records.lengths(np.arange(records.count))
        chunks = [*(1 for _ in records.sizes), min(ragged_chunk(lengths), records.samples)]

    labels = " ".join(name for name, v in coordinates.items() if name not in (*sizes, *v.dims))
    labelled = {"coordinates": labels} if labels else {}
    layers = recording.layers or {"signal": Layers(0, {}, records.dtype.str, recording.signal_attrs)}
    found = {
        name: Array(sizes | own, [*chunks, *own.values()], dtype, attrs | labelled, iter(()), records.ragged)
        for name, (_, own, dtype, attrs) in layers.items()
    }
    parts = (
        [
            (place, values[..., layer.place].astype(layer.dtype, copy=False))
            for place, values in _placed(recording, block._replace(values=np.atleast_3d(block.values)))
            for layer in layers.values()
        ]
        for block in recording.blocks("NaN")
    )
    first, *followers = layers
    found[first] = replace(found[first], parts=parts, followers=tuple(followers))
    return {name: _array(variable) for name, variable in coordinates.items()} | found


def _array(variable: xr.Variable) -> Array:
    sizes = {str(dim): size for dim, size in variable.sizes.items()}
    chunks, variable = list(chunks_of(sizes).values()), variable.to_base_variable()
    places = (tuple(region.values()) for region in Layout(tuple(sizes), variable.shape, tuple(chunks)))
    dtype = "O" if variable.dtype.kind == "T" else variable.dtype.str
    parts = ([(place, encode(variable[place].values, dtype))] for place in places)
    return Array(sizes, chunks, dtype, encode_attributes(variable), parts)


def _placed(recording: Recording, block: Block) -> Placed:
    records, (numbers, start, values) = recording.records, block
    shape = tuple(records.sizes.values())
    if records.ragged:
        lines = (line[: n - start] for line, n in zip(values, records.lengths(numbers), strict=True))
        return [
            ((*map(int, np.unravel_index(number, shape)), slice(start, start + len(line))), line)
            for number, line in zip(numbers, lines, strict=True)
        ]
    stop = start + values.shape[1]
    if records.falling:
        start, stop, values = records.samples - stop, records.samples - start, values[:, ::-1]
    box = [slice(int(at[0]), int(at[1]) + 1) for at in unravel(numbers[[0, -1]], records.sizes).values()]
    return [
        (
            (*box, slice(start, stop)),
            values.reshape(*(side.stop - side.start for side in box), *values.shape[1:]),
        )
    ]
