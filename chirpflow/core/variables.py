"""Every variable that the steps give, declared once."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from chirpflow.kernels.result import Status

# Labels that come with the traces, and that several folders know by name.
CARRIER = "carrier_frequency"
EXTENT = ("n_samples", "sample_interval")  # of each trace in a ragged archive
TIMING = ("time_origin", *EXTENT)
INSTRUMENT = ("network", "station", "location")
CODES = (*INSTRUMENT, "channel")


@dataclass(frozen=True)
class Declared:
    """One variable. It has the dims that label the traces, then its own `dims`."""

    name: str
    step: str | None  # the step that adds it
    dims: tuple[str, ...]
    units: str  # in terms of "signal", "time" and "distance", whose units come from the input
    meaning: str  # its `long_name`, by which it is told from a user's variable: never reword it
    dtype: str = "float64"
    large: bool = False  # as large as the input, so stored only on request
    always: bool = True  # whether its step adds it for every input

    def attrs(self, signal: str, time: str, distance: str = "1") -> dict[str, Any]:
        """The CF attributes, given the units of the signal, of its axis and of distances between traces."""
        attrs: dict[str, Any] = {
            "long_name": self.meaning,
            "units": _spell(self.units, signal, time, distance),
        }
        if self.name == "fit_status":
            attrs["flag_values"] = np.array(list(Status), self.dtype)
            attrs["flag_meanings"] = " ".join(status.name.lower() for status in Status)
        return attrs


def _spell(units: str, signal: str, time: str, distance: str = "1") -> str:
    """Put the actual units into a product of powers.

    >>> _spell("signal2 time", "m/s", "s"), _spell("Hz time-1", "", "s"), _spell("Hz time-1", "", "m")
    ('(m/s)2 s', 'Hz s-1', 'm-2')
    """
    if time != "s":
        units = units.replace("Hz time-1", "time-2").replace("Hz", "time-1")
    factors = []
    for factor in units.split():
        name = factor.rstrip("-123")
        power = factor[len(name) :]
        unit = {"signal": signal, "time": time, "distance": distance}.get(name, name)
        if unit not in ("", "1"):
            factors.append(unit if unit.isalpha() or factor == units else f"({unit})")
            factors[-1] += power
    return " ".join(factors) or "1"


_CHIRP = ("chirp",)
_EXTREMUM = ("extremum",)
_EVENT = ("repeat", "event")
_of_events = partial(Declared, step="events", dims=_EVENT, dtype="float32")
_of_cubes = partial(_of_events, always=False)
_of_some = partial(Declared, step="attributes", dims=_CHIRP, always=False)
_of_windows = partial(Declared, always=False)


def _along_y(name: str, units: str, meaning: str, dtype: str = "float64") -> Declared:
    return Declared(name, "events", (), units, meaning, dtype, always=False)


VARIABLES = {
    variable.name: variable
    for variable in (
        Declared("signal", None, ("time",), "signal", "signal, as it was fitted", large=True),
        Declared("time_origin", None, (), "time", "time of the trace's first sample"),
        Declared(
            "component", None, ("component",), "1", "last letter of the channel", "object", always=False
        ),
        Declared("trend", "detrend", ("degree",), "signal", "Legendre coefficients of the removed trend"),
        Declared("window", "window", (), "1", "number of the window", "int64"),
        Declared("own_start", "window", (), "time", "start of the window's own span, from its first sample"),
        Declared("own_stop", "window", (), "time", "end of the window's own span, from its first sample"),
        _of_windows("record", "window", (), "1", "number of the trace that the window was cut from", "int64"),
        _of_windows("record_samples", "window", (), "1", "samples in that trace", "int64"),
        _of_windows("first_sample", "window", (), "1", "sample of that trace that opens the window", "int64"),
        _of_windows("record_time", "window", ("record_time",), "time", "time axis of the record"),
        _of_windows("record_trend", "window", ("record_degree",), "signal", "trend removed from the record"),
        Declared("omega", "spectrum", ("omega",), "rad time-1", "angular frequency"),
        Declared("spectrum", "spectrum", ("omega",), "signal time", "Fourier transform", "complex128", True),
        Declared("extrema_omega", "extrema", _EXTREMUM, "rad time-1", "position of the amplitude's maximum"),
        Declared("extrema_value", "extrema", _EXTREMUM, "signal time", "amplitude at its maximum"),
        Declared("extrema_curvature", "extrema", _EXTREMUM, "signal time3", "curvature at the maximum"),
        Declared("chirp_alpha", "fit", _CHIRP, "signal time", "height of the Gaussian in the spectrum"),
        Declared("chirp_omega", "fit", _CHIRP, "rad time-1", "centre of the Gaussian in the spectrum"),
        Declared("chirp_sigma", "fit", _CHIRP, "rad2 time-2", "variance of the Gaussian in the spectrum"),
        Declared("chirp_gamma", "fit", _CHIRP, "rad", "spectral phase at the centre"),
        Declared("chirp_delay", "fit", _CHIRP, "time", "group delay from the trace's first sample"),
        Declared("chirp_kappa", "fit", _CHIRP, "time2", "curvature of the spectral phase"),
        Declared("chirp_level", "fit", _CHIRP, "1", "level of the hierarchy, 0 in unused slots", "int32"),
        Declared("n_chirps", "fit", (), "1", "number of chirps", "int32"),
        Declared("fit_snr", "fit", (), "dB", "energy of the signal over that of the residual"),
        Declared("fit_status", "fit", (), "1", "why the fit ended", "int8"),
        Declared("chirp_time", "attributes", _CHIRP, "time", "time of the envelope's peak"),
        Declared("chirp_frequency", "attributes", _CHIRP, "Hz", "frequency at the envelope's peak"),
        Declared("chirp_rate", "attributes", _CHIRP, "Hz time-1", "rate of change of the frequency"),
        Declared("chirp_duration", "attributes", _CHIRP, "time", "standard deviation of the envelope"),
        Declared("chirp_bandwidth", "attributes", _CHIRP, "Hz", "standard deviation of the spectrum"),
        Declared("chirp_amplitude", "attributes", _CHIRP, "signal", "height of the envelope"),
        Declared("chirp_phase", "attributes", _CHIRP, "rad", "phase of the cosine at the envelope's peak"),
        Declared("chirp_energy", "attributes", _CHIRP, "signal2 time", "energy of the chirp in the trace"),
        Declared("chirp_inside", "attributes", _CHIRP, "1", "centred within its trace", "bool"),
        _of_some("chirp_true_frequency", units="Hz", meaning="frequency with the carrier's added"),
        _of_some("chirp_length", units="time", meaning="length of the flat pulse"),
        _of_some("chirp_azimuth", units="degree", meaning="direction of the motion, clockwise from north"),
        _of_some("chirp_incidence", units="degree", meaning="angle of the motion from the vertical"),
        _of_some("chirp_ellipticity", units="1", meaning="minor axis of the motion over its major axis"),
        _of_windows("chirp_owned", "attributes", _CHIRP, "1", "centred in its window's own span", "bool"),
        Declared("event_amplitude", "events", _EVENT, "signal", "height of the event at its centre"),
        Declared("event_time", "events", _EVENT, "time", "time of the event's centre"),
        Declared(
            "event_energy", "events", _EVENT, "signal2 time", "energy of the event, over all its traces"
        ),
        _of_events("event_frequency", units="Hz", meaning="frequency at the event's centre"),
        _of_events("event_rate", units="Hz time-1", meaning="rate of change of the event's frequency"),
        _of_events("event_duration", units="time", meaning="standard deviation of the event in time"),
        _of_events("event_phase", units="rad", meaning="phase of the cosine at the event's centre"),
        _of_events(
            "event_centre", units="distance", meaning="distance from this trace to the event's centre"
        ),
        _of_events(
            "event_extent", units="distance", meaning="standard deviation of the event along the line"
        ),
        _of_events("event_dip", units="time distance-1", meaning="slope of the event's time at its centre"),
        _of_events("event_curvature", units="time distance-2", meaning="rate of change of the event's dip"),
        _of_events("event_drift", units="rad distance-1", meaning="turn of the event's phase along the line"),
        *(
            _of_cubes(f"event_{name}_{axis}", units=units, meaning=f"{meaning}, along {axis}")
            for name, units, meaning in (
                ("centre", "distance", "distance from this trace to the event's centre"),
                ("extent", "distance", "standard deviation of the event"),
                ("dip", "time distance-1", "slope of the event's time at its centre"),
                ("curvature", "time distance-2", "rate of change of the event's dip"),
                ("drift", "rad distance-1", "turn of the event's phase"),
            )
            for axis in "xy"
        ),
        _of_cubes("event_curvature_xy", units="time distance-2", meaning="change along y of the dip along x"),
        _of_cubes("event_skew", units="1", meaning="correlation of x and y over the event"),
        _of_cubes("event_azimuth", units="degree", meaning="direction down the dip, clockwise from north"),
        _along_y("tile_before_y", "1", "lines of this trace's tile that lie before it", "int32"),
        _along_y("tile_after_y", "1", "lines of this trace's tile that lie after it", "int32"),
        _along_y("trace_spacing_y", "distance", "distance between the lines of the cube"),
        Declared("n_events", "events", (), "1", "number of events that this trace holds", "int32"),
        Declared("tile_before", "events", (), "1", "traces of this trace's tile that lie before it", "int32"),
        Declared("tile_after", "events", (), "1", "traces of this trace's tile that lie after it", "int32"),
        Declared("trace_spacing", "events", (), "distance", "distance between the traces of this tile"),
        Declared("frequency", "bands", ("frequency",), "Hz", "frequency of the band"),
        Declared(
            "band_amplitude", "bands", ("time", "frequency"), "signal time", "band amplitude", "float32"
        ),
        Declared("peak_frequency", "bands", ("time",), "Hz", "frequency of the largest band", "float32"),
        Declared("peak_amplitude", "bands", ("time",), "signal time", "amplitude of that band", "float32"),
    )
}
"""By name. `time_origin`, `chirp_time` and `event_time` take the type and unit of the input's own axis, dates
included. `events` also adds `fit_snr` and `fit_status`.
"""
POLARISATION = ("chirp_azimuth", "chirp_incidence", "chirp_ellipticity")
_WITHOUT_ERROR = ("chirp_inside", "chirp_owned", "chirp_true_frequency")
VARIABLES |= {
    variable.name: variable
    for variable in (
        Declared("chirp_support", "uncertainty", _CHIRP, "1", "how surely the chirp would be found again"),
        *(
            replace(each, name=f"{name}_error", step="uncertainty", meaning=f"standard error of {name}")
            for name, each in VARIABLES.items()
            if each.step == "attributes" and name not in _WITHOUT_ERROR
        ),
    )
}

_RAGGED, _CUBE, _LINE = "Only for a ragged archive.", "Only in a cube.", "Only on a line."
_KEPT, _SHARED = "Stored only if `keep` names it.", "Only for shared components: see docs/components.md."
# What the reference adds to a variable's `meaning`. Unlike that, it is not stored, and may be reworded.
REMARKS = {
    "signal": f"These are the samples after conditioning. {_KEPT}",
    "time_origin": "The formula's t counts from it. It is a scalar unless the traces have their own.",
    "component": "Only after `shared: component` on an archive, where it is a dim of the traces.",
    "window": "It is also a dim of the traces.",
    "own_start": "It is -inf if the span is open, and NaN for a window with a gap.",
    "own_stop": "The end is not part of the span. It is inf if the span is open.",
    **dict.fromkeys(("record", "record_samples", "first_sample"), _RAGGED),
    "record_time": "Stored only if start + i * step does not give it exactly, and up to 4,194,304 values.",
    "record_trend": "It is the `trend` of a `detrend` before `window`.",
    "omega": "Stored with `spectrum`.",
    "spectrum": _KEPT,
    "extrema_curvature": "That is the second derivative of the amplitude spectrum.",
    "chirp_alpha": "It may be negative.",
    "chirp_level": "Levels count from 1.",
    "n_chirps": "They are in the first slots along `chirp`.",
    "fit_snr": "It is measured on the waveform. `events` makes it too.",
    "fit_status": "Its values are listed in docs/format.md. `events` makes it too.",
    **dict.fromkeys(("chirp_time", "event_time"), "It is a date if the axis has dates."),
    "chirp_bandwidth": "That is of this chirp's Gaussian alone.",
    "chirp_inside": "If it is false, only a flank of the chirp was seen, or a part of the pulse.",
    "chirp_true_frequency": "Only with a `carrier_frequency`.",
    "chirp_length": "Only for the method `pulses`.",
    **dict.fromkeys(POLARISATION, _SHARED),
    "chirp_owned": "Only after `window`.",
    "event_energy": "Those are the live traces of its tile.",
    "event_duration": "That is of its envelope.",
    **dict.fromkeys(("event_centre", "event_extent", "event_curvature", "event_drift"), _LINE),
    "event_dip": "In a cube it is the size of the steepest slope.",
    **{name: _CUBE for name, each in VARIABLES.items() if each.step == "events" and not each.always},
    "n_events": "It counts all repeats. The events may be in any of the trace's slots.",
    "frequency": "These are the `frequencies` that were asked for.",
    "band_amplitude": "It is the size of the fit at each time and each of those frequencies.",
    "peak_frequency": "It is sought among all frequencies, and is NaN where no chirp reaches.",
    "chirp_support": "It runs from 0 to 1: see docs/uncertainty.md.",
    "chirp_time_error": "It is in the axis's own unit, or in seconds for dates.",
    **{f"{name}_error": "Only where there is one." for name in ("chirp_length", *POLARISATION)},
}


def names_of(step: str) -> list[str]:
    """The variables that `step` adds for every input."""
    return [name for name, variable in VARIABLES.items() if variable.step == step and variable.always]


def is_made(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    """Whether a variable is one that a step made, and not one of the user's with such a name."""
    return name in VARIABLES and attrs.get("long_name") == VARIABLES[str(name)].meaning


def forms_of(names: Iterable[str]) -> list[tuple[str | None, str]]:
    """The own dim and the dtype of each variable, as `Traces.map` takes them."""
    return [(next(iter(VARIABLES[name].dims), None), VARIABLES[name].dtype) for name in names]
