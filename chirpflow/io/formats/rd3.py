"""MALA's RD3 and RD7: bare samples, of 16 and 32 bits, which the .rad file beside them describes."""

import math
from functools import partial

import numpy as np

from chirpflow.core.lazy import lazy_variable
from chirpflow.core.spacing import regular_axis
from chirpflow.io.contents import Contents, Request
from chirpflow.io.formats.profiles import Header, beside, even_positions, rows_of
from chirpflow.io.location import Location


def is_rd3(location: Location, head: bytes) -> bool:
    """Whether a .rad file is beside it. Nothing in the samples shows the format."""
    return location.path.lower().endswith((".rd3", ".rd7")) or beside(location, "rad") is not None


def read_rd3(location: Location, request: Request) -> Contents:
    """`signal` along (trace, time), with `position` if a wheel triggered the traces."""
    if (sidecar := beside(location, "rad")) is None:
        raise location.error("this MALA profile needs its header, a .rad file of the same name, beside it.")
    header = Header.of(sidecar, ":")
    samples, listed = int(header.positive("SAMPLES", whole=True)), header.number("LAST TRACE")
    interval = request.sample_interval or 1e-6 / header.positive("FREQUENCY", "Set `sample_interval`.")
    name = location.path.lower()
    is_wide = name.endswith(".rd7") or (
        not name.endswith(".rd3") and location.info()["size"] == 4 * samples * (listed or 0)
    )
    notes: list[str] = []
    rows = rows_of(location, 0, samples * (4 if is_wide else 2), listed, notes)
    window = header.number("TIMEWINDOW")
    if (
        window
        and not request.sample_interval
        and not math.isclose(window, samples * interval * 1e9, rel_tol=0.02)
    ):
        notes.append(
            f"TIMEWINDOW is {window:g} ns, but SAMPLES and FREQUENCY, which are used, give "
            f"{samples * interval * 1e9:g} ns."
        )
    variables = {}
    if step := header.number("DISTANCE INTERVAL"):
        variables["position"] = even_positions(header.number("START POSITION") or 0.0, step, rows.count)
    labels = {"coordinates": " ".join(variables)}
    variables["time"] = regular_axis(np.float64(0), interval, samples, {"units": "s"})
    read = partial(rows.values, "<i4" if is_wide else "<i2")
    dtype = "f8" if is_wide else "f4"
    variables["signal"] = lazy_variable(["trace", "time"], [rows.count, samples], dtype, read, labels)
    return Contents(variables, {"radar_header": header.text}, notes=notes, sidecars=[sidecar.path])
