"""Coordinates that are stored as tie points with straight lines between, as in CF 8.3 and xdas's files."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.lazy import lazy_label
from chirpflow.io.contents import Contents

_MARKS = ("coordinate_interpolation", "coordinate_sampling")  # the second is xdas's own, and is not read


def interpolated(contents: Contents) -> Contents:
    """With a coordinate for each dimension that has tie points, and without the tie points."""
    stored, variables, notes = contents.variables, dict(contents.variables), list(contents.notes)
    for name, owner in stored.items():
        tied, sampled = (str(owner.attrs.pop(mark, "")) for mark in _MARKS)
        for dim, indices, values in _ties(tied, stored):
            if dim not in owner.dims or not {indices, values} <= stored.keys():
                continue
            at, points, size = stored[indices].values.astype(np.int64), stored[values], owner.sizes[dim]
            is_rising = at.shape == points.shape == (at.size,) and (np.diff(at) > 0).all()
            if is_rising and (at[0], at[-1]) == (0, size - 1) and dim not in stored.keys() - {values}:
                variables = {key: each for key, each in variables.items() if key not in (indices, values)}
                line: Any = partial(np.interp, xp=at, fp=points.values)
                variables[dim] = lazy_label(line, {dim: size}, "f8", points.attrs)
        if (tied or sampled) and (bare := [str(dim) for dim in owner.dims if dim not in variables]):
            notes.append(
                f"`{name}` has coordinates in a form that is not read, and none for {', '.join(bare)}. "
                "If time is among these, set `sample_interval`."
            )
    return replace(contents, variables=variables, notes=notes)


def _ties(text: str, variables: dict[str, xr.Variable]) -> Iterator[tuple[str, str, str]]:
    """The dimension, and the variables with the points' places and values."""
    yield from re.findall(r"(\w+): (\w+) (\w+)\b(?!:)", text)  # as xdas long wrote them
    for names, method in re.findall(r"((?:\w+: +)+)(\w+)", text):
        attrs = variables[method].attrs if method in variables else {}
        mapping = re.match(r"(\w+): +(\w+)", str(attrs.get("tie_point_mapping")))
        if mapping and attrs.get("interpolation_name") == "linear" and names.count(":") == 1:
            yield mapping[1], mapping[2], names.strip(": ")
