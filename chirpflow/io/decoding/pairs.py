"""Complex samples, however their two parts are stored: as one number, as two fields, or along a dim."""

import re
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.lazy import Key, lazy_variable
from chirpflow.core.variables import VARIABLES
from chirpflow.messages import listed

_PARTS = (("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("i", "q"))
_WORD = re.compile(r"[^\W\d_]+|\d+")
# netCDF has no complex type, so its writers keep the parts along a dim with one of these names.
PART_DIMS = ("_pfnc_complex", "complex", "ri")


def part_names(names: Iterable[str]) -> tuple[str, str] | None:
    """The names of the real and the imaginary part, if both are among these.

    >>> part_names(["time", "Q", "I"])
    ('I', 'Q')
    >>> part_names(["echo_im (V)", "echo_re (V)"])
    ('echo_re (V)', 'echo_im (V)')
    """
    spelled = {tuple(_WORD.findall(name.lower())): name for name in names}
    found = [
        (name, spelled[other])
        for real, imag in _PARTS
        for words, name in spelled.items()
        if real in words and (other := tuple(imag if word == real else word for word in words)) in spelled
    ]
    bare = [pair for pair in found if pair[0].strip("_").isalpha()]
    return bare[0] if bare else found[0] if len(found) == 1 else None


def iq_hint(names: Iterable[str]) -> str:
    """More for the error that asks for `variable`, if two of the choices are named as parts."""
    parts = part_names(names)
    return f" To take {parts[0]} and {parts[1]} as one complex signal, set `iq: true`." if parts else ""


def is_pair(dtype: np.dtype) -> bool:
    """Whether each value is two numbers, which are named as parts or have one type."""
    names = dtype.names or ()
    is_numeric = len(names) == 2 and all(dtype[name].kind in "iuf" for name in names)
    return is_numeric and bool(part_names(names) or dtype[0] == dtype[1])


def is_complex(dtype: np.dtype) -> bool:
    """Whether it is a complex type, or a pair that is named as its parts are."""
    return dtype.kind == "c" or (is_pair(dtype) and part_names(dtype.names or ()) is not None)


def passed_over(arrays: Mapping[str, Any], name: str, wanted: str | None) -> list[str]:
    """A note, if a real array was taken for its name alone and complex ones lie beside it."""
    others = [each for each, array in arrays.items() if is_complex(array.dtype) and each not in VARIABLES]
    if wanted is not None or not others or is_complex(arrays[name].dtype):
        return []
    return [f"`{name}` is read, and is real. For complex samples, set `variable` to: {listed(others)}."]


def combined(real: Any, imag: Any) -> np.ndarray:
    """As complex64, if that holds every value of the parts' types."""
    values = np.empty(np.shape(real), np.result_type(real, imag, np.complex64))
    values.real, values.imag = real, imag
    return values


def _as_complex(values: np.ndarray) -> np.ndarray:
    names = values.dtype.names
    return combined(*(values[name] for name in part_names(names) or names)) if names else values


def from_fields(stored: xr.Variable) -> xr.Variable:
    """Complex numbers or pairs, unpacked and masked by CF's attributes, which xarray cannot do for them."""
    attrs = dict(stored.attrs)
    both = 1 + 1j if stored.dtype.names else 1  # what a plain number says of pairs, it says of each part
    fills = [np.ravel(attrs.pop(key)) for key in ("_FillValue", "missing_value") if key in attrs]
    missing = [_as_complex(fill) * (both if fill.dtype.kind in "iuf" else 1) for fill in fills]
    scale, offset = (np.asarray(attrs.pop(*each)).item() for each in (("scale_factor", 1), ("add_offset", 0)))
    dtype = _as_complex(np.empty(0, stored.dtype)).dtype
    dtype = np.dtype("c8" if dtype.itemsize == 8 and (scale, offset) == (1, 0) else "c16")
    read = partial(_unpacked, stored, dtype, missing, scale, offset * both)
    return lazy_variable(stored.dims, stored.shape, dtype, read, attrs)


def _unpacked(
    stored: xr.Variable, dtype: np.dtype, missing: list[np.ndarray], scale: float, offset: complex, key: Key
) -> np.ndarray:
    values = _as_complex(stored[key].values).astype(dtype, copy=False)
    for fill in missing:
        values = np.where(np.isin(values, fill), np.nan, values)
    return values if (scale, offset) == (1, 0) else values * scale + offset


def from_dim(parts: xr.Variable, dim: Hashable, order: tuple[int, int]) -> xr.Variable:
    """Real samples as complex ones. `order` has the places of I and of Q along `dim`."""
    sizes = {name: size for name, size in parts.sizes.items() if name != dim}
    read = partial(_along, parts, parts.dims.index(dim), order)
    dtype = np.result_type(parts.dtype, np.complex64)
    return lazy_variable(list(sizes), list(sizes.values()), dtype, read, dict(parts.attrs))


def _along(parts: xr.Variable, axis: int, order: tuple[int, int], key: Key) -> np.ndarray:
    values = parts[(*key[:axis], slice(None), *key[axis:])].values
    return combined(*(values.take(place, axis) for place in order))


def from_arrays(real: xr.Variable, imag: xr.Variable) -> xr.Variable:
    """Two arrays with the same dims as one complex array."""
    dtype = np.result_type(real.dtype, imag.dtype, np.complex64)
    return lazy_variable(real.dims, real.shape, dtype, partial(_both, real, imag))


def _both(real: xr.Variable, imag: xr.Variable, key: Key) -> np.ndarray:
    return combined(real[key].values, imag[key].values)
