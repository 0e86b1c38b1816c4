"""Seismic Unix: SEG-Y's traces with IEEE floats in either byte order, and no file headers."""

import numpy as np

from chirpflow.io.contents import Contents, Request
from chirpflow.io.formats.binary import GAP_BYTES
from chirpflow.io.formats.segy.fields import COORDINATES, IEEE_FLOAT, TRACE_HEADER_BYTES, FileHeader
from chirpflow.io.formats.segy.places import Structure, marks
from chirpflow.io.formats.segy.read import read_traces
from chirpflow.io.formats.segy.structure import settled
from chirpflow.io.location import Location

_SHARED_BYTES = 180  # of a trace header; Seismic Unix has fields of its own in the rest


def is_su(location: Location, head: bytes) -> bool:
    """Whether the file starts with a trace header, which leads to the next or to the end of the file."""
    return bytes(16) in head[:TRACE_HEADER_BYTES] and bool(_claims(location))


def read_su(location: Location, request: Request) -> Contents:
    """As SEG-Y, with only those coordinates that the two share or that `header_bytes` places."""
    structure = settled(location, [min(_claims(location), key=lambda claim: _wildness(location, claim))])
    names = [name for name, (byte, _) in COORDINATES.items() if byte <= _SHARED_BYTES]
    return read_traces(location, request, FileHeader.of(b""), structure, names)


def _claims(location: Location) -> list[Structure]:
    size, claims = location.info()["size"], []
    for order in "<>":
        count, interval = marks(location, 0, order)
        claim = Structure(order, IEEE_FLOAT, 0, size, count)
        if not claim.traces:
            continue
        following = marks(location, claim.trace_bytes, order)
        is_followed = following == (count, interval) or (
            interval and following[0] and following[1] == interval
        )
        # A constant would follow itself at any distance.
        is_header = marks(location, claim.trace_bytes - 4, order) != following
        if claim.trace_bytes == size or (is_followed and is_header):
            claims.append(claim)
    return claims


def _wildness(location: Location, claim: Structure) -> tuple[float, int]:
    """A count such as 1028 reads alike in both orders. The wrong one scatters the samples' exponents."""
    data = location.read(0, min(claim.end, max(GAP_BYTES, claim.trace_bytes)) // 4 * 4)
    words = np.frombuffer(data, f"{claim.order}u4")
    words = words[np.arange(words.size) % (claim.trace_bytes // 4) >= TRACE_HEADER_BYTES // 4]
    exponents = (words[words != 0] >> 23 & 0xFF).astype(int)
    is_tiny = exponents < 16  # as whole numbers are, once they are turned round
    spread = np.abs(np.diff(exponents)).mean() + 100 * is_tiny.mean() if exponents.size > 1 else 0
    return float(spread), marks(location, 0, claim.order)[1]
