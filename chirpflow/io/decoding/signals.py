"""From a file's variables to a Dataset with `signal` along `time`, decoded and still unread."""

import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.coders import CFDatetimeCoder, CFTimedeltaCoder

from chirpflow.core.axis import JITTER, regular_axis, unevenness
from chirpflow.core.clock import seconds_per, unit_name
from chirpflow.core.lazy import PIECE, Key, lazy_variable, values_at
from chirpflow.core.traces import is_ragged
from chirpflow.core.variables import CARRIER
from chirpflow.io.contents import Contents, Request, source_encoding
from chirpflow.io.decoding.choosing import choose_clock, coordinate_names
from chirpflow.io.decoding.samples import chosen_samples, decode
from chirpflow.io.decoding.stated import agreed_interval, is_carrier, stated_carrier, stated_interval
from chirpflow.io.location import Location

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
_FEWEST_TICKS = 10  # nanoseconds in a step of which one may be rounded away


def signals_of(location: Location, contents: Contents, request: Request, notes: list[str]) -> xr.Dataset:
    """Choose the variable and its time dimension, and give them their standard names."""
    variable, sample_interval = request.variable, request.sample_interval
    labels = coordinate_names(contents)
    name, dim, samples = chosen_samples(location, contents, labels, request, notes)
    stored = contents.variables[name]

    coords = {}
    for label in labels:
        coordinate = contents.variables[label]
        is_text = coordinate.dtype == "S1" and bool(set(coordinate.dims[-1:]) - set(stored.dims))
        if label != name and set(coordinate.dims[: -1 if is_text else None]) <= set(samples.dims):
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
    beside = {label: v for label, v in contents.variables.items() if label != name}
    named, is_complex = {**contents.attrs, **stored.attrs, **beside}, samples.dtype.kind == "c"
    if axis is None and not request.sample_interval:
        sample_interval = _stated_interval(location, named, is_complex or contents.states_rate, notes)
    if request.carrier_frequency is None:
        _add_carrier(location, coords, named, set(samples.dims) - {dim}, is_complex, notes)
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
        {names.get(d, d): d for d in samples.dims},
        source_variable=variable if variable and "/" in variable else name,
        source_dim=dim,
        preferred_chunks={names.get(d, d): size for d, size in chunks.items() if d in samples.dims},
        undated=undated,
        in_place=samples.dims == stored.dims and is_complex == (stored.dtype.kind in "cV"),
    )
    renamed = {
        # Text from zarr 3 has NumPy's StringDType, which netCDF cannot store.
        aside.get(label, label): view(v, np.dtype(object) if v.dtype.kind == "T" else v.dtype)
        for label, v in coords.items()
    }
    # What a result says of its own run would be false of the next one.
    attrs = {k: v for k, v in contents.attrs.items() if k != "coordinates" and not k.startswith("chirpflow_")}
    return xr.Dataset({"signal": signal}, xr.Coordinates({**renamed, "time": time}, indexes={}), attrs)


def _stated_interval(
    location: Location, named: Mapping[str, Any], is_trusted: bool, notes: list[str]
) -> float | None:
    """What a number such as `fs` gives. Real samples of most formats keep counting, as results rely on."""
    if not (stated := stated_interval(named)):
        return None
    name, seconds = next(iter(stated.items()))
    if not is_trusted:
        notes.append(
            f"Time counts samples. If `{name}` gives their rate, set `sample_interval` to {seconds!r}."
        )
        return None
    interval = agreed_interval(location, stated)
    notes.append(f"By `{name}`, its samples are {seconds:.9g} s apart.")
    return interval


def _add_carrier(
    location: Location,
    coords: dict[str, xr.Variable],
    named: Mapping[str, Any],
    dims: set[Hashable],
    is_complex: bool,
    notes: list[str],
) -> None:
    """Real samples beside an `fc` usually have their true frequencies, so for them it does not count."""
    own = {CARRIER: coords.pop(CARRIER)} if CARRIER in coords else {}
    known = {**named, **coords, **own} if is_complex else own
    if (found := stated_carrier(location, known, dims, notes)) is not None:
        coords[CARRIER] = found
    elif own:
        coords[f"source_{CARRIER}"] = own[CARRIER]
    elif not is_complex and (name := next(filter(is_carrier, named), None)):
        notes.append(
            f"Its samples are real, so `{name}` is not taken as their carrier. If it is, set `{CARRIER}`."
        )


def _label(name: str, stored: xr.Variable, is_text: bool) -> xr.Variable:
    """A coordinate, as dates if it can be. With a calendar or epoch that datetime64 lacks, as numbers."""
    durations = CFTimedeltaCoder(decode_via_units=False)
    unit, *epoch = _SINCE.split(str(stored.attrs.get("units")), maxsplit=1)
    with suppress(ValueError, OverflowError):
        if not epoch:
            return decode(name, stored, concat_characters=is_text, decode_timedelta=durations)
        if seconds := seconds_per(unit):
            nearest = min(_DATE_UNITS, key=lambda known: abs(np.log(known / seconds)))
            counts = (
                stored.copy(deep=False) if nearest == seconds else _rescaled(name, stored, seconds / nearest)
            )
            since = _UTC_OFFSET.sub(lambda m: f"{m[1]}{m[2] or '+'}{int(m[3]):02}:{m[4] or '00'}", epoch[0])
            counts.attrs["units"] = f"{_DATE_UNITS[nearest]} since {since}"
            dates = decode(name, counts, decode_times=CFDatetimeCoder(use_cftime=False))
            _check_resolution(decode(name, stored), seconds, dates)
            dates.encoding["respelled"] = f"{unit.strip().lower().removesuffix('s')}s" != _DATE_UNITS[nearest]
            return dates
    return decode(name, stored, concat_characters=is_text)


def _check_resolution(numbers: xr.Variable, seconds: float, dates: xr.Variable) -> None:
    """Raises ValueError if the whole nanoseconds of `dates` spoil times that count in that many seconds."""
    if numbers.ndim != 1 or numbers.size < 2 or numbers.dtype.kind != "f":
        return
    step = abs(float(numbers[-1]) - float(numbers[0])) / (numbers.size - 1) * seconds * 1e9
    is_fraction = 0 < step < _FEWEST_TICKS and abs(step - round(step)) > 1e-9 * step
    if is_fraction or (0 < JITTER * step < 1 and unevenness(dates[:PIECE])):
        raise ValueError("whole nanoseconds would make the times uneven")


def _rescaled(name: str, stored: xr.Variable, ratio: float) -> xr.Variable:
    """Times in a unit that is `ratio` times theirs. Raises ValueError if they are too fine for dates."""
    numbers = decode(name, stored)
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


def _view(
    location: Location, source: xr.Variable, dtype: np.dtype, *, dim: str, names: dict[Hashable, str]
) -> xr.Variable:
    """`source` with time last. xarray's own lazy transpose would build an index per sample."""
    order = sorted(source.dims, key=lambda d: d == dim)
    dims = [names.get(d, str(d)) for d in order]
    read = partial(_read, location, source, order)
    return lazy_variable(dims, [source.sizes[d] for d in order], dtype, read, dict(source.attrs))


def _read(location: Location, source: xr.Variable, order: Sequence[Hashable], key: Key) -> np.ndarray:
    with location.reading():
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
