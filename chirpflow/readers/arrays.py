"""Names for the dimensions of arrays that have none."""

from collections.abc import Mapping, Sequence

from chirpflow.readers.contents import Request
from chirpflow.readers.signals import CLOCK_NAMES


def unnamed_dims(shape: Sequence[int], dim: str | None) -> tuple[list[str], list[str]]:
    """The names, and any note. Time is last, unless `dim` is another of dim_0, dim_1, ..."""
    dims = [f"dim_{axis}" for axis in range(len(shape))]
    if not dims or dim not in (None, "time", *dims):
        return dims, []
    along = dims.index(dim) if dim in dims else len(dims) - 1
    if len(dims) == 2:
        dims[1 - along] = "trace"
    dims[along] = dim or "time"
    notes = []
    if dim is None and shape[-1] < max(shape):
        notes.append(
            f"The array's shape is {tuple(shape)}, and its last axis is taken as time. "
            f"If that is wrong, set `dim`, such as `dim: dim_{list(shape).index(max(shape))}`."
        )
    return dims, notes


def bundle_dims(
    shapes: Mapping[str, Sequence[int]], request: Request
) -> tuple[dict[str, list[str]], list[str]]:
    """The dims of arrays that are stored side by side, and the notes on those that may be the signal."""
    wanted = (request.variable or "signal").rpartition("/")[2]
    dims, notes = {}, []
    for name, shape in shapes.items():
        if len(shape) == 1 and name.lower() in CLOCK_NAMES and name != wanted:
            dims[name] = [request.dim or "time"]
            continue
        dims[name], doubts = unnamed_dims(shape, request.dim)
        if name == wanted or (request.variable is None and wanted not in shapes):
            notes += doubts
    return dims, notes
