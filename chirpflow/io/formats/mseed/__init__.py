"""miniSEED 2 and 3, and full SEED."""

from typing import NamedTuple

import numpy as np

YEARS = (1900, 2100)  # by which readers tell the byte order
# The same in nanoseconds since 1970.
FIRST, LAST = (np.datetime64(str(year), "ns").item() for year in (YEARS[0], YEARS[1] + 1))


class Codes(NamedTuple):
    network: str
    station: str
    location: str
    channel: str

    def __str__(self) -> str:
        return ".".join(self)
