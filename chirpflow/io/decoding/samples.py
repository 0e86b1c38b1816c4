"""The samples that a request comes to: unpacked, masked, real or complex, and still unread."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.lazy import Key, lazy_variable
from chirpflow.io.contents import INGESTED, LEDGER, Contents, Request
from chirpflow.io.decoding.choosing import choose_dim, choose_variable
from chirpflow.io.decoding.pairs import (
    PART_DIMS,
    from_arrays,
    from_dim,
    from_fields,
    is_complex,
    is_pair,
    part_names,
    passed_over,
)
from chirpflow.io.location import Location
from chirpflow.messages import listed

_LIMITS = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset")


def chosen_samples(
    location: Location, contents: Contents, labels: Sequence[str], request: Request, notes: list[str]
) -> tuple[str, str, xr.Variable]:
    """The name of the variable, its time dimension, and its samples."""
    variables, iq = contents.variables, request.iq
    parts = part_names(variables.keys() - set(labels)) if iq and request.variable is None else None
    name = parts[0] if parts else choose_variable(location, contents, labels, request.variable, request.dim)
    others = [each for each in contents.elsewhere if each != LEDGER]
    if others and request.variable is None and name != "signal":
        notes.append(f"`{name}` is read, as no `variable` is set. It also holds: {listed(others)}.")
    notes += passed_over(variables, name, request.variable)
    samples = _samples(location, contents, name, iq)
    if parts:
        imag = _samples(location, contents, parts[1], iq)
        if (imag.dims, imag.shape) != (samples.dims, samples.shape):
            raise location.error(f"{' and '.join(parts)} differ in shape, so they are not I and Q.")
        samples = from_arrays(samples, imag)
    elif samples.dtype.kind != "c" and iq is not False:
        samples = _paired(location, contents, name, samples, request, notes)
    return name, choose_dim(location, name, samples, request.dim), samples


def _paired(
    location: Location,
    contents: Contents,
    name: str,
    samples: xr.Variable,
    request: Request,
    notes: list[str],
) -> xr.Variable:
    """Complex, if `iq` or the name of a dim says that the parts lie along a dim of two."""
    twos = [str(dim) for dim, size in samples.sizes.items() if size == 2 and dim != (request.dim or "time")]
    named = [dim for dim in twos if dim in PART_DIMS]
    if not (named or request.iq):
        return samples
    if not twos:
        raise location.error(
            f"`iq` needs two channels or columns, and {name!r} has the shape {samples.shape}. Leave it out."
        )
    dim = (named or [dim for dim in twos if dim in ("channel", "iq")] or twos)[-1]
    if len(twos) > 1 and not named:
        notes.append(f"Several of its dimensions have a length of 2. I and Q are taken along `{dim}`.")
    if samples.dtype.kind == "u":
        notes.append("I and Q are unsigned, and are kept as they are. The step `detrend` centres them.")
    label = contents.variables.get(dim)
    texts = [] if label is None or label.shape != (2,) else label.values.astype(str).tolist()
    is_reversed = part_names(texts) == tuple(texts[::-1])
    return from_dim(samples, dim, (1, 0) if is_reversed else (0, 1))


def _samples(location: Location, contents: Contents, name: str, iq: bool | None) -> xr.Variable:
    """Unpacked, with NaN for each sample that the file marks as missing in any way."""
    stored = contents.variables[name].copy(deep=False)
    stored.attrs = {**stored.encoding.get("sample_attrs", {}), **stored.attrs}
    for dim, size in stored.sizes.items():
        if size == 0:
            raise location.error(f"{name!r} has no samples: its dimension {dim!r} is empty.")
    if is_complex(stored.dtype) or (iq and is_pair(stored.dtype)):
        return from_fields(stored)
    if is_pair(stored.dtype):
        raise location.error(
            f"{name!r} holds pairs, {stored.dtype.names}. If they are I and Q, set `iq: true`."
        )
    for key in _PACKING:
        if np.asarray(stored.attrs.get(key)).dtype.kind in "iu":  # xarray would unpack to this type
            stored.attrs[key] = float(stored.attrs[key])
    samples = decode(name, stored)
    if samples.dtype.kind not in "iuf":
        raise location.error(
            f"{name!r} holds {samples.dtype} values, not numbers. Choose another `variable`."
        )
    if not stored.attrs.keys() & _LIMITS or _is_copy(location, contents):
        return samples
    is_packed = stored.attrs.keys() & {*_PACKING, "_Unsigned"}  # and then the limits are false of the samples
    attrs = {key: value for key, value in samples.attrs.items() if not (is_packed and key in _LIMITS)}
    dtype = np.result_type(samples.dtype, np.float32)
    read = partial(_within, samples, *_valid_range(stored, dtype))
    return lazy_variable(samples.dims, samples.shape, dtype, read, attrs)


def _is_copy(location: Location, contents: Contents) -> bool:
    """Whether chirpflow stored these samples. Limits that came with them may be in a packing now undone."""
    is_result = "chirpflow_format" in contents.attrs and "chirpflow_history" not in contents.attrs
    return is_result or f"{LEDGER}done" in contents.elsewhere or location.holds(INGESTED)


def _valid_range(stored: xr.Variable, dtype: np.dtype) -> np.ndarray:
    """The least and the greatest valid sample, once unpacked to `dtype`. What is no limit is ignored."""
    attrs, is_integer = stored.attrs, stored.dtype.kind in "iu"
    scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
    pair = np.ravel(attrs.get("valid_range", ()))
    stated: Any = pair if pair.size == 2 else [attrs.get("valid_min"), attrs.get("valid_max")]
    limits = np.array([-np.inf, np.inf])
    for side, limit in enumerate(map(np.ravel, stated)):
        if limit.size != 1 or limit.dtype.kind not in "iuf":
            continue
        # CF has the limits packed, but floats beside packed integers can only mean unpacked values.
        if is_integer and limit.dtype.kind == "f" and attrs.keys() & _PACKING:
            limits[side if scale > 0 else 1 - side] = np.rint((limit.item() - float(offset)) / float(scale))
        elif is_integer and attrs.get("_Unsigned") == "true" and limit < 0:
            limits[side] = limit.item() + 256**stored.dtype.itemsize
        else:
            limits[side] = limit.item()
    with np.errstate(over="ignore"):  # by xarray's own steps, so that a sample on a limit stays there
        limits = (limits if is_integer else limits.astype(stored.dtype)).astype(dtype)
        if limits[0] > limits[1]:
            limits[:] = -np.inf, np.inf
        limits *= scale
        limits += offset
    return np.sort(limits)


def _within(samples: xr.Variable, low: np.floating, high: np.floating, key: Key) -> np.ndarray:
    values = samples[key].values
    return np.where((values < low) | (values > high), np.nan, values)


def decode(name: str, stored: xr.Variable, **options: Any) -> xr.Variable:
    """Unpack and mask by CF's attributes. `options` are those of `decode_cf`."""
    key = f"/{name}"  # under the name of its dim it would be loaded as an index
    options = {"decode_times": False, "decode_timedelta": False, "concat_characters": False, **options}
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        return xr.decode_cf(xr.Dataset({key: stored}), decode_coords=False, **options).variables[key]
