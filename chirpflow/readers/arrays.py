"""Names for the dimensions of an array that has none."""

from collections.abc import Sequence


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
