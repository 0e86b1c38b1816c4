"""The `time` coordinate of an input: free of the rounding that its storage added."""

from functools import partial

import numpy as np
import xarray as xr

from chirpflow.core.clock import seconds_per, unit_name
from chirpflow.core.lazy import lazy_variable, values_at
from chirpflow.core.spacing import LONGEST_INDEX, regular_axis
from chirpflow.io.location import Location

# Rounding, in sampling intervals. Below the first, times are left as the file has them. The others are the
# most that is put down to the stored type: well under the half interval that a lost sample makes.
_HARMLESS_JITTER = 0.005
_FLOAT_JITTER = 0.25
_INTEGER_JITTER = 0.125


def time_axis(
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
    for start in range(0, stored.size, LONGEST_INDEX):
        values = stored[start : start + LONGEST_INDEX].values.astype(
            stored.dtype.kind.replace("u", "i") + "8"
        )
        error = values - first - step * np.arange(start, start + values.size)
        if not np.all(np.abs(error) <= min(rounding, most * abs(step))):
            return False
    return True
