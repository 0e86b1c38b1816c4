"""A netCDF-4 file, encoded as a result's is."""

from pathlib import Path

import numpy as np

from chirpflow.io.encoding import stored_dtype
from chirpflow.io.labelled import arrays, root_attributes
from chirpflow.io.recording import Recording
from chirpflow.store.netcdf import NETCDF_NAME, set_attributes, writing


def write_netcdf(recording: Recording, path: Path) -> None:
    contents = arrays(recording, NETCDF_NAME.fullmatch)
    with writing(path, "w") as root:
        set_attributes(root, root_attributes(recording))
        for dim, size in contents["signal"].sizes.items():
            root.createDimension(dim, size)
        for name, array in contents.items():
            dtype, dims = stored_dtype(array.dtype), tuple(array.sizes)
            # In chunks, so that the padding takes no room, and filled, so that it reads as NaN.
            padded = name == "signal" and recording.records.ragged
            root.set_fill_on() if padded or dtype.kind == "O" else root.set_fill_off()
            variable = root.createVariable(
                name,
                str if dtype.kind == "O" else dtype,
                dims,
                fill_value=dtype.type(np.nan) if dtype.kind == "f" and dims != (name,) else None,
                chunksizes=array.chunks if padded else None,
            )
            set_attributes(variable, array.attributes)
    for name, array in contents.items():
        for pieces in array.parts:
            # The library's lock is let go in between: the result or the input may be netCDF too.
            with writing(path, "a") as root:
                for place, values in pieces:
                    root[name][place or ...] = values
