"""A zarr store, encoded as a result's is."""

import re
from pathlib import Path

import zarr

from chirpflow.io.labelled import arrays, root_attributes
from chirpflow.io.recording import Recording
from chirpflow.store import metadata
from chirpflow.store.folder import Folder
from chirpflow.store.manifest import NAME


def write_zarr(recording: Recording, path: Path) -> None:
    folder, listed = Folder(path), {}
    for name, array in arrays(recording, re.compile(NAME).match).items():
        dims, shape = list(array.sizes), list(array.sizes.values())
        listed[name] = metadata.array_documents(3, dims, shape, array.chunks, array.dtype, array.attributes)
        metadata.add_array(folder, name, listed[name])
        stored = zarr.open_array(folder.zarr_store(), path=name, mode="r+", zarr_format=3)
        for pieces in array.parts:
            for place, values in pieces:
                stored[place or ...] = values
    metadata.new_root(folder, root_attributes(recording), listed)
