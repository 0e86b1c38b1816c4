"""A temporary copy of input chunks that many partitions share."""

import tempfile
import threading
import weakref

import numpy as np
import xarray as xr


class Band:
    """The traces of one row of input chunks, unpacked once into a temporary file.

    When a chunk spans many partitions, each of them would otherwise unpack all of it again. The file has no
    name, so even a killed process leaves nothing behind.
    """

    def __init__(self, signal: xr.Variable, time_slices: list[slice]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._pieces = []
        for times in time_slices:
            values = np.ascontiguousarray(signal[..., times].values)
            self._pieces.append((times, self._file.tell(), values.dtype, values.shape))
            try:
                self._file.write(values.data)
                self._file.flush()
            except OSError as error:
                raise OSError(
                    f"{error.strerror} in {tempfile.gettempdir()}; point TMPDIR elsewhere"
                ) from None
            del values
        self._lock = threading.Lock()

    def copy(self, index: tuple[slice, ...], into: np.ndarray) -> None:
        for times, offset, dtype, shape in self._pieces:
            with self._lock:  # memmap moves the file's position
                piece = np.memmap(self._file, dtype, "r", offset, shape)
            into[..., times] = piece[index]
