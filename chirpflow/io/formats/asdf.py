"""ASDF: seismic waveforms in an HDF5 file, each with its codes in its name."""

from functools import partial

import numpy as np

from chirpflow.io.contents import Block, Contents, Request
from chirpflow.io.formats.hdf5 import is_asdf_root, is_hdf5, opened
from chirpflow.io.formats.mseed import Codes
from chirpflow.io.location import Location


def is_asdf(location: Location, head: bytes) -> bool:
    """Whether the file says that it is ASDF, and has waveforms."""
    if not is_hdf5(location, head):
        return False
    with opened(location) as root:
        return is_asdf_root(root) and len(root.get("Waveforms", ())) > 0


def read_asdf(location: Location, request: Request) -> Contents:
    """Each waveform is a trace, by channel and then by time. `tag` tells raw ones from processed ones."""
    blocks = []
    with opened(location) as root:
        for station in root["Waveforms"].values():
            for name, array in station.items():
                if name == "StationXML" or not array.size:
                    continue
                codes, _, _, tag = name.split("__", 3)
                rate, start = float(array.attrs["sampling_rate"]), int(array.attrs["starttime"])
                if not (0 < rate < np.inf or request.sample_interval):
                    raise location.error(f"{name} has a rate of {rate:g} Hz. Set `sample_interval`.")
                timing = array.size, np.datetime64(start, "ns"), request.sample_interval or 1 / rate
                dtype, read = np.result_type(array.dtype, np.float32), partial(_read, location, array.name)
                labels = Codes(*codes.split("."))._asdict() | {"tag": tag}
                blocks.append(Block(location, 1, *timing, dtype, read, labels))
    return Contents({}, parts=blocks)


def _read(location: Location, name: str, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    with opened(location) as root:
        return np.asarray(root[name][start:stop])[None]
