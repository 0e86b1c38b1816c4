"""Values and attributes in the form that is stored. It depends on the type alone, so all partitions agree."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
# These told how the input file packed its values. The values are stored unpacked.
_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "coordinates", "dtype"}
_CF = "CF-1.11"  # not the input's, which may predate 64-bit integers and text
_NOT_A_TIME = np.iinfo(np.int64).min
_HASH_MODULUS = 2**128


def encode(values: np.ndarray, dtype: str) -> np.ndarray:
    """`values`, taken as `dtype`, in a type that both zarr and netCDF hold."""
    kind = np.dtype(dtype)
    if kind.kind in "OSUT":
        texts = [
            text.decode(errors="backslashreplace") if isinstance(text, bytes) else str(text)
            for text in values.flat
        ]
        return np.array(texts, object).reshape(values.shape)
    values = values.astype(kind.newbyteorder("="), copy=False)
    if kind.kind in "mM":
        return values.view(np.int64)
    if kind.kind == "b":
        return values.view(np.int8)
    return values.astype(np.float32) if values.dtype == np.float16 else values


def encoded(variable: xr.Variable) -> np.ndarray:
    return encode(variable.values, variable.dtype.str)


def stored_dtype(dtype: str) -> np.dtype:
    return encode(np.empty(0, dtype), dtype).dtype


def fill_value(dtype: str) -> Any:
    """What a variable holds where nothing has been written."""
    kind = np.dtype(dtype).kind
    return _NOT_A_TIME if kind in "mM" else np.nan if kind in "fc" else "" if kind in "OSUT" else 0


def encode_attributes(variable: xr.Variable) -> dict[str, Any]:
    """The variable's attributes, and those by which xarray undoes `encode`."""
    attributes = {name: value for name, value in plain(variable.attrs).items() if name not in _PACKING}
    if variable.dtype.kind == "M":
        unit = _UNITS[np.datetime_data(variable.dtype)[0]]
        attributes |= {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
    elif variable.dtype.kind == "m":
        attributes |= {"units": _UNITS[np.datetime_data(variable.dtype)[0]], "dtype": str(variable.dtype)}
    elif variable.dtype.kind == "b":
        attributes["dtype"] = "bool"
    return attributes


def plain(value: Any) -> Any:
    """`value` in the types of JSON."""
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype(str) if value.dtype.kind in "mM" else value).tolist()
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value if isinstance(value, str | int | float | None) else str(value)


def checksum(values: np.ndarray | list[np.ndarray]) -> str:
    """The `digest` of a variable's share of a partition, which may be a list of ragged traces."""
    return digest(*values) if isinstance(values, list) else digest(values)


def digest(*parts: Any) -> str:
    """A checksum of arrays that `encode` gave, and of anything that JSON holds."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray | np.generic) and part.dtype.kind not in "OUT":
            total.update(
                np.ascontiguousarray(part, part.dtype.newbyteorder("<")).reshape(-1).view(np.uint8).data
            )
        else:
            total.update(json.dumps(plain(part), sort_keys=True).encode())
    return total.hexdigest()[:32]


def add_digests(digests: Iterable[str]) -> str:
    return f"{sum(int(text, 16) for text in digests) % _HASH_MODULUS:032x}"


def add_checksums(parts: Iterable[Mapping[str, str]]) -> dict[str, str]:
    """The sum of those under each name."""
    every = list(parts)
    names = dict.fromkeys(name for part in every for name in part)
    return {name: add_digests(part[name] for part in every if name in part) for name in names}


def with_conventions(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Root attributes that name the version of CF which we write, and any other conventions of the input.

    >>> with_conventions({"Conventions": "CF-1.6, ACDD-1.3"})
    {'Conventions': 'CF-1.11, ACDD-1.3'}
    """
    given = attributes.get("Conventions") or ""
    text = ", ".join(map(str, given)) if isinstance(given, list) else str(given)
    others = re.sub(r"\bCF[-/ ]?\d[\d.]*[, ]*", "", text).strip(", ")
    return {**attributes, "Conventions": (", " if "," in text else " ").join(filter(None, [_CF, others]))}
