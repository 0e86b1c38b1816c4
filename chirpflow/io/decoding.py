"""From a file's variables to a Dataset with `signal` along `time`, decoded and still unread."""

import re
import warnings
from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.coders import CFDatetimeCoder, CFTimedeltaCoder

from chirpflow.core.axis import JITTER, regular_axis, unevenness
from chirpflow.core.clock import seconds_per, unit_name
from chirpflow.core.lazy import Key, lazy_variable, values_at
from chirpflow.core.traces import is_ragged
from chirpflow.io.contents import (
    INGESTED,
    LEDGER,
    Contents,
    Request,
    choose_clock,
    choose_dim,
    choose_variable,
    coordinate_names,
    source_encoding,
)
from chirpflow.io.location import Location

_LIMITS = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset")
_SINCE = re.compile(" since ", re.IGNORECASE)
# The only units that xarray makes dates of, by their seconds. Any other is converted to the nearest.
_DATE_UNITS = {
    1e-9: "nanoseconds",
    1e-6: "microseconds",
    1e-3: "milliseconds",
    1.0: "seconds",
    60.0: "minutes",
    3600.0: "hours",
    86400.0: "days",
}
# pandas takes the unsigned offset in "since 2020-02-05 10:08:25 0:00" for the time of day.
_UTC_OFFSET = re.compile(r"(\d:\d\d(?::\d\d(?:\.\d*)?)?)(?:\s+|\s*([+-]))(\d\d?)(?::?(\d\d))?\s*$")
# Rounding, in sampling intervals. Below the first, times are left as the file has them. The others are the
# most that is put down to the stored type: well under the half interval that a lost sample makes.
_HARMLESS_JITTER = 0.005
_FLOAT_JITTER = 0.25
_INTEGER_JITTER = 0.125


def signals_of(location: Location, contents: Contents, request: Request) -> xr.Dataset:
    """Choose the variable and its time dimension, and give them their standard names."""
    variable, dim, sample_interval = request.variable, request.dim, request.sample_interval
    labels = coordinate_names(contents)
    name = choose_variable(location, contents, labels, variable, dim)
    stored = contents.variables[name]
    dim = choose_dim(location, name, stored, dim)
    samples = _samples(location, contents, name)

    coords = {}
    for label in labels:
        coordinate = contents.variables[label]
        is_text = coordinate.dtype == "S1" and bool(set(coordinate.dims[-1:]) - set(stored.dims))
        if label != name and set(coordinate.dims[: -1 if is_text else None]) <= set(stored.dims):
            coords[label] = _label(label, coordinate, is_text)
    clock = choose_clock(coords, dim)
    timing = {label: v for label, v in coords.items() if label == clock or dim not in v.dims}
    if sample_interval and is_ragged(xr.Coordinates(timing, indexes={}).to_dataset(), clock or dim):
        sample_interval = None  # it goes to each trace, and the axis still counts samples
    undated = next((label for label, v in coords.items() if v.encoding.get("respelled")), None)
    axis = coords.pop(clock, None)
    if axis is not None and axis.size != stored.sizes[dim] and not sample_interval:
        raise location.error(
            f"{clock!r} has {axis.size:,} times, and {name!r}, whose shape is {stored.shape}, has "
            f"{stored.sizes[dim]:,} samples along {dim!r}. Set `dim` to the right axis, such as `dim_0`, "
            "or set `sample_interval`."
        )
    time = _time_axis(location, axis, contents.variables.get(clock), stored.sizes[dim], sample_interval)
    if dim != "time" and "time" in stored.dims:
        coords.pop("time_origin", None)  # it describes the other axis

    # With `dim: range`, a radar file's own `time` has to make way.
    aside: dict[Hashable, str] = {"time": "trace_time", "signal": "source_signal"}
    names = {**aside, dim: "time"}
    view = partial(_view, location, dim=dim, names=names)
    signal = view(samples, np.result_type(samples.dtype, np.float32))
    signal.attrs.pop("coordinates", None)
    chunks = stored.encoding.get("preferred_chunks", {})
    signal.encoding = source_encoding(
        location,
        {names.get(d, d): d for d in stored.dims},
        source_variable=variable if variable and "/" in variable else name,
        source_dim=dim,
        preferred_chunks={names.get(d, d): size for d, size in chunks.items()},
        undated=undated,
    )
    renamed = {
        # Text from zarr 3 has NumPy's StringDType, which netCDF cannot store.
        aside.get(label, label): view(v, np.dtype(object) if v.dtype.kind == "T" else v.dtype)
        for label, v in coords.items()
    }
    # What a result says of its own run would be false of the next one.
    attrs = {k: v for k, v in contents.attrs.items() if k != "coordinates" and not k.startswith("chirpflow_")}
    return xr.Dataset({"signal": signal}, xr.Coordinates({**renamed, "time": time}, indexes={}), attrs)


def _samples(location: Location, contents: Contents, name: str) -> xr.Variable:
    """Unpacked, with NaN for each sample that the file marks as missing in any way."""
    stored = contents.variables[name].copy(deep=False)
    stored.attrs = {**stored.encoding.get("sample_attrs", {}), **stored.attrs}
    for key in _PACKING:
        if np.asarray(stored.attrs.get(key)).dtype.kind in "iu":  # xarray would unpack to this type
            stored.attrs[key] = float(stored.attrs[key])
    samples = _decode(name, stored)
    if samples.dtype.kind == "c":
        raise location.error(
            f"{name!r} holds complex samples, and chirpflow fits real signals. "
            "Store the real part, or the real and imaginary parts as separate traces."
        )
    if samples.dtype.kind not in "iuf":
        raise location.error(
            f"{name!r} holds {samples.dtype} values, not numbers. Choose another `variable`."
        )
    for dim, size in samples.sizes.items():
        if size == 0:
            raise location.error(f"{name!r} has no samples: its dimension {dim!r} is empty.")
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


def _label(name: str, stored: xr.Variable, is_text: bool) -> xr.Variable:
    """A coordinate, as dates if it can be. With a calendar or epoch that datetime64 lacks, as numbers."""
    durations = CFTimedeltaCoder(decode_via_units=False)
    unit, *epoch = _SINCE.split(str(stored.attrs.get("units")), maxsplit=1)
    with suppress(ValueError, OverflowError):
        if not epoch:
            return _decode(name, stored, concat_characters=is_text, decode_timedelta=durations)
        if seconds := seconds_per(unit):
            nearest = min(_DATE_UNITS, key=lambda known: abs(np.log(known / seconds)))
            counts = (
                stored.copy(deep=False) if nearest == seconds else _rescaled(name, stored, seconds / nearest)
            )
            since = _UTC_OFFSET.sub(lambda m: f"{m[1]}{m[2] or '+'}{int(m[3]):02}:{m[4] or '00'}", epoch[0])
            counts.attrs["units"] = f"{_DATE_UNITS[nearest]} since {since}"
            dates = _decode(name, counts, decode_times=CFDatetimeCoder(use_cftime=False))
            dates.encoding["respelled"] = f"{unit.strip().lower().removesuffix('s')}s" != _DATE_UNITS[nearest]
            return dates
    return _decode(name, stored, concat_characters=is_text)


def _rescaled(name: str, stored: xr.Variable, ratio: float) -> xr.Variable:
    """Times in a unit that is `ratio` times theirs. Raises ValueError if they are too fine for dates."""
    numbers = _decode(name, stored)
    if ratio < 1 and numbers.ndim == 1:
        step = np.diff(numbers[:2].values.astype(float)) * ratio
        if np.any(np.abs(step - np.rint(step)) > 1e-9 * np.abs(step)) and np.all(JITTER * np.abs(step) < 1):
            raise ValueError("whole nanoseconds would make the times uneven")
    return lazy_variable(
        numbers.dims, numbers.shape, "f8", partial(_times, numbers, ratio), dict(numbers.attrs)
    )


def _times(numbers: xr.Variable, ratio: float, key: Key) -> np.ndarray:
    values = numbers[key].values.astype(float) * ratio
    return np.rint(values) if ratio < 1 else values


def _decode(name: str, stored: xr.Variable, **options: Any) -> xr.Variable:
    """Unpack and mask by CF's attributes. `options` are those of `decode_cf`."""
    key = f"/{name}"  # under the name of its dim it would be loaded as an index
    options = {"decode_times": False, "decode_timedelta": False, "concat_characters": False, **options}
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        return xr.decode_cf(xr.Dataset({key: stored}), decode_coords=False, **options).variables[key]


def _view(
    location: Location, source: xr.Variable, dtype: np.dtype, *, dim: str, names: dict[Hashable, str]
) -> xr.Variable:
    """`source` with time last. xarray's own lazy transpose would build an index per sample."""
    order = sorted(source.dims, key=lambda d: d == dim)
    dims = [names.get(d, str(d)) for d in order]
    read = partial(_read, location, source, order)
    return lazy_variable(dims, [source.sizes[d] for d in order], dtype, read, dict(source.attrs))


def _read(location: Location, source: xr.Variable, order: Sequence[Hashable], key: Key) -> np.ndarray:
    with location.failing_as("part of it cannot be read; it may be damaged"):
        return source.isel(dict(zip(order, key, strict=True))).compute().transpose(*order).values


def _time_axis(
    location: Location,
    axis: xr.Variable | None,
    stored: xr.Variable | None,
    length: int,
    sample_interval: float | None,
) -> xr.Variable:
    """The coordinate, in the file's own direction. `stored` is `axis` before decoding."""
    if axis is None or stored is None or (axis.dtype.kind not in "iufmM" and sample_interval):
        units = "s" if sample_interval else "sample"
        return regular_axis(np.float64(0), sample_interval or 1.0, length, {"units": units})
    if axis.dtype.kind not in "iufmM":
        raise location.error(f"its {axis.dims[0]!r} labels are not numbers or dates. Set `sample_interval`.")

    first, last = axis[0].values.flat[0], axis[-1].values.flat[0]
    attrs = {name: value for name, value in axis.attrs.items() if name != "bounds"}
    if sample_interval:
        step = -sample_interval if last < first else sample_interval
        if axis.dtype.kind in "mM":
            return regular_axis(first, step * 1e9, length, attrs)
        unit = unit_name(str(attrs.setdefault("units", "s")))
        if unit.lower() in ("sample", "samples"):
            first, attrs["units"] = first * sample_interval, "s"
        return regular_axis(np.float64(first), step / (seconds_per(unit) or 1), length, attrs)

    # Once numbers have become dates, nothing shows how coarse they were.
    if axis.dtype.kind in "mM" and _is_coarse_but_regular(stored):
        step = (last - first) / np.timedelta64(1, "ns") / (length - 1)
        return regular_axis(first, step, length, attrs)
    known = {"interval": stored.encoding["interval"]} if "interval" in stored.encoding else None
    return lazy_variable(["time"], [length], axis.dtype, partial(values_at, axis), attrs, known)


def without_epochs(signals: xr.Dataset, notes: list[str]) -> xr.Dataset:
    """Give a plain unit to each coordinate whose "days since ..." could not become dates.

    Left in a result, such units would make xarray turn NaN into a date, or fail to open it.
    """
    plain = signals.copy()
    for name, coordinate in plain.coords.variables.items():
        units = str(coordinate.attrs.get("units", ""))
        if coordinate.dtype.kind in "iuf" and " since " in units:
            counted = units_and_calendar(coordinate)
            coordinate.attrs.pop("calendar", None)
            unit = unit_name(units)
            # In the singular, since xarray may take "days" for a timedelta.
            coordinate.attrs["units"] = unit.removesuffix("s") if seconds_per(unit[:-1]) else unit
            plain["signal"].encoding["undated"] = name
            notes.append(f"`{name}` is in {counted}, which cannot become dates. Its numbers are kept.")
    return plain


def units_and_calendar(times: xr.Variable) -> str:
    """All that gives numbers their meaning as times."""
    calendar = times.attrs.get("calendar")
    return f"{times.attrs.get('units', '1')}{f' ({calendar} calendar)' if calendar else ''}"


def _is_coarse_but_regular(stored: xr.Variable) -> bool:
    """Whether the values are rounded enough to matter, and evenly spaced to within that rounding."""
    if stored.size < 3 or stored.dtype.kind not in "iuf":
        return False
    first, last = stored[0].values.item(), stored[-1].values.item()
    step = (last - first) / (stored.size - 1)
    if stored.dtype.kind == "f":  # in the value, and in the line through the ends
        rounding, most = 2 * float(np.spacing(stored.dtype.type(max(abs(first), abs(last))))), _FLOAT_JITTER
    else:
        rounding, most = float(step % 1 != 0), _INTEGER_JITTER
    if not rounding > _HARMLESS_JITTER * abs(step) > 0:
        return False
    numbers = stored.copy(deep=False)
    numbers.attrs = {}  # so that the limit is in their own unit
    return unevenness(numbers, min(rounding, most * abs(step))) is None
