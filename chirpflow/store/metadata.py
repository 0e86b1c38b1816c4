"""Zarr's metadata files, written in an order that leaves a group readable wherever a kill falls.

zarr drafts them in memory. Letting zarr or xarray write them would replace the root's attributes and
consolidated metadata, which in the input's own store belong to the user.
"""

import json
from collections.abc import Collection, Mapping
from typing import Any, Literal

import zarr

from chirpflow.io.formats.zarr import create_array
from chirpflow.store.folder import Folder

Format = Literal[2, 3]
Documents = dict[str, Any]  # file name -> JSON

# In format 2 an array exists once it has .zarray, and xarray fails if its .zattrs is not there by then.
_FILES = (".zattrs", ".zarray", "zarr.json")


def group_format(folder: Folder) -> Format | None:
    """None if the folder is not a zarr group."""
    if (folder.read_json("zarr.json") or {}).get("node_type") == "group":
        return 3
    return 2 if folder.read(".zgroup") else None


def array_documents(*description: Any) -> Documents:
    """The metadata of the array that `create_array` makes of that description."""
    files: dict[str, Any] = {}
    create_array(zarr.storage.MemoryStore(files), *description)
    return {name: json.loads(files[name].to_bytes()) for name in _FILES if name in files}


def add_group(folder: Folder, key: str, zarr_format: Format) -> None:
    if zarr_format == 3:
        folder.create_json(f"{key}/zarr.json", {"zarr_format": 3, "node_type": "group", "attributes": {}})
    else:
        folder.create_json(f"{key}/.zgroup", {"zarr_format": 2})


def add_array(folder: Folder, key: str, documents: Documents) -> None:
    for name, document in documents.items():
        folder.write_json(f"{key}/{name}", document)


def remove_array(folder: Folder, key: str) -> None:
    """Remove an array, or whatever a killed run has left of one."""
    for name in reversed(_FILES):
        folder.remove(f"{key}/{name}")
    folder.remove(key)


def array_sizes(folder: Folder, key: str) -> dict[str, int]:
    """The size along each named dim; empty if this is no array."""
    return dict(zip(*_dims_and_shape(folder, key), strict=False))


def lacks_dims(folder: Folder, key: str) -> bool:
    """Whether this is an array with a dim that has no name, which keeps xarray from opening its group."""
    dims, shape = _dims_and_shape(folder, key)
    return len(dims) != len(shape) or not all(dims)


def _dims_and_shape(folder: Folder, key: str) -> tuple[list[str], list[int]]:
    if document := folder.read_json(f"{key}/zarr.json"):
        return document.get("dimension_names") or [], document.get("shape", [])
    document, attributes = (folder.read_json(f"{key}/{name}") or {} for name in (".zarray", ".zattrs"))
    # The netCDF library may name them in its own way only.
    paths = document.get("_NCZARR_ARRAY", {}).get("dimrefs", [])
    dims = attributes.get("_ARRAY_DIMENSIONS") or [path.rpartition("/")[2] for path in paths]
    return dims, document.get("shape", [])


def new_root(folder: Folder, attributes: Mapping[str, Any], arrays: Mapping[str, Documents]) -> None:
    listed = {name: documents["zarr.json"] for name, documents in arrays.items()}
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": attributes,
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": listed},
    }
    folder.write_json("zarr.json", root, sync=True)


def root_attributes(folder: Folder, zarr_format: Format) -> dict[str, Any]:
    if zarr_format == 3:
        return (folder.read_json("zarr.json") or {}).get("attributes") or {}
    return folder.read_json(".zattrs") or {}


def edit_root(
    folder: Folder,
    zarr_format: Format,
    attributes: Mapping[str, Any],
    add: Mapping[str, Documents] | None = None,
    remove: Collection[str] = (),
) -> None:
    """Set these attributes and, if the group has consolidated metadata, list or unlist these arrays."""
    attributes = {**root_attributes(folder, zarr_format), **attributes}
    if zarr_format == 3:
        name, root = "zarr.json", json.loads(folder.read("zarr.json") or b"")
        root["attributes"] = attributes
        listed = (root.get("consolidated_metadata") or {}).get("metadata", {})
        listed |= {key: documents["zarr.json"] for key, documents in (add or {}).items()}
    else:
        folder.write_json(".zattrs", attributes, sync=True)
        name, root = ".zmetadata", folder.read_json(".zmetadata")
        if not root:
            return
        listed = root["metadata"]
        listed[".zattrs"] = attributes
        for key, documents in (add or {}).items():
            listed |= {f"{key}/{file}": document for file, document in documents.items()}
    for key in [key for key in listed if key.partition("/")[0] in remove]:
        del listed[key]
    folder.write_json(name, root, sync=True)
