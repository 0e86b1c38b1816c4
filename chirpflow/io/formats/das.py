"""Distributed acoustic sensing, in the formats that DASCore knows."""

import io
import pickle
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.axis import regular_axis
from chirpflow.core.lazy import Key, lazy_variable, positions
from chirpflow.io.contents import Contents, Request
from chirpflow.io.formats.hdf5 import NO_DASCORE, is_hdf5, opened
from chirpflow.io.formats.netcdf import NETCDF_LOCK
from chirpflow.io.location import Location

_SIGNATURES = (b"TDSm", b"\x44\x33\x22\x11")  # Silixa's TDMS and Sintela's binary files
_ENDINGS = (".das", ".sor", ".bsl")  # Sentek's, an OTDR's and Febus's files, which have no signature
# DASCore gives a span of these a sample late, and fails if channels are chosen too.
_WHOLE_IN_TIME = ("FEBUS",)
# DASCore would try these on any file: the first runs what the file says, and the others are ours.
_NOT_DAS = ("PICKLE", "H5SIMPLE", "SEGY", "WAV")
# All that DASCore's own attributes need when PyTables unpickles them.
_HARMLESS = {
    "_codecs encode",
    "numpy dtype",
    "numpy ndarray",
    *(f"numpy.{core}.multiarray {name}" for core in ("core", "_core") for name in ("scalar", "_reconstruct")),
}
_ATTRIBUTES = ("data_type", "instrument_id", "network", "station", "tag", "gauge_length")


def is_das(location: Location, head: bytes) -> bool:
    """Whether DASCore knows the file. Without DASCore, an HDF5 file is left to be read by name."""
    if head.startswith(_SIGNATURES):
        return True
    if location.is_remote or not find_spec("dascore"):
        return False
    if is_hdf5(location, head):
        _refuse_code(location)
    elif not location.name.lower().endswith(_ENDINGS):
        return False
    return _format(location) is not None


def read_das(location: Location, request: Request) -> Contents:
    """`signal` along (distance, time). Several patches in one file make an archive."""
    if not find_spec("dascore"):
        raise location.error(f"it needs DASCore. {NO_DASCORE}")
    if location.is_remote:
        raise location.error("DAS files cannot be read by URL. Download the file first.")
    if (known := _format(location)) is None:
        raise location.error("it starts as a DAS file does, but DASCore cannot read it. It may be truncated.")
    with _dascore() as dascore, location.on_disk() as path:
        summaries = dascore.scan(path, file_format=known[0], file_version=known[1], progress=None)
        if not summaries:  # a scan keeps its cause to itself
            with location.failing_as(f"DASCore cannot read this {known[0]} file; it may be truncated"):
                dascore.read(path, *known)
    if not summaries:
        raise location.error(f"DASCore finds no samples in this {known[0]} file. It may be truncated.")
    patches = [_contents(location, known, number, summary) for number, summary in enumerate(summaries)]
    return patches[0] if len(patches) == 1 else Contents({}, parts=patches)


@contextmanager
def _dascore() -> Iterator[Any]:
    # PyTables is not thread-safe.
    with NETCDF_LOCK, warnings.catch_warnings(action="ignore"):
        import dascore

        yield dascore


def _format(location: Location) -> tuple[str, str] | None:
    with _dascore() as dascore, location.on_disk() as path:
        for name in sorted(set(dascore.io.FiberIO.manager.known_formats) - set(_NOT_DAS)):
            with suppress(dascore.exceptions.DASCoreError, ImportError):
                return tuple(dascore.get_format(path, file_format=name))
    return None


def _refuse_code(location: Location) -> None:
    """PyTables unpickles attributes as it opens a file, and a pickle can run anything."""
    import h5py

    def check(name: str, item: Any) -> None:
        for key in item.attrs:
            value = None
            with suppress(OSError, TypeError):  # a type that h5py lacks is not text
                value = item.attrs[key]
            if isinstance(value, str):
                value = value.encode(errors="surrogateescape")
            if isinstance(value, bytes) and ((key, value) == ("PSEUDOATOM", b"object") or _imports(value)):
                raise location.error(
                    f"the attribute {key!r} of /{name} holds pickled Python code, so DASCore is not let open "
                    "it. Set `variable` to read an array by name."
                )

    with opened(location) as root:
        check("", root)
        root.visititems(check)
        outside = root.visititems_links(
            lambda name, link: name if isinstance(link, h5py.ExternalLink) else None
        )
    if outside:
        raise location.error(
            f"/{outside} is a link to another file. Set `variable` to read an array by name."
        )


class _Rehearsal(pickle.Unpickler):
    """Stops where a pickle asks for code. `pickletools` gives up on some pickles that Python loads."""

    def find_class(self, module: str, name: str) -> Any:
        if f"{module} {name}" not in _HARMLESS:
            raise PermissionError
        return super().find_class(module, name)


def _imports(text: bytes) -> bool:
    """Whether unpickling `text`, in any way that PyTables tries, would reach for more than NumPy's values."""
    for encoding in ("ASCII", "latin1", "bytes") if text.endswith(b".") else ():
        with suppress(Exception), warnings.catch_warnings(action="ignore"):  # most text is no pickle
            try:
                _Rehearsal(io.BytesIO(text), encoding=encoding).load()
            except PermissionError:
                return True
    return False


def _contents(location: Location, known: tuple[str, str], number: int, summary: Any) -> Contents:
    dims = tuple(str(dim) for dim in summary.dim_tuple)
    coords = [summary.coords[dim] for dim in dims]
    even = all(c.step is not None and c.step == c.step and c.step > 0 * c.step for c in coords)
    whole = None if even else _Patch(location, known, number, dims, None, ()).load()
    variables, grid = {}, []
    for dim, coord in zip(dims, coords, strict=True):
        factor, unit = (1.0, "") if "time" in coord.dtype else _unit(coord.units)
        units = {"units": unit} if unit else {}
        if whole is not None:
            values = whole.coords.get_array(dim)
        else:
            size = round((coord.max - coord.min) / coord.step) + 1
            grid.append((coord.min, coord.step))
            if dim == "time" and isinstance(coord.step, np.timedelta64):
                variables[dim] = regular_axis(coord.min, coord.step / np.timedelta64(1, "ns"), size, {})
                continue
            values = coord.min + coord.step * np.arange(size)
        variables[dim] = xr.Variable(dim, values if factor == 1 else factor * values, units)
    shape = tuple(variables[dim].size for dim in dims)
    patch = _Patch(location, known, number, dims, tuple(grid) or None, shape)
    last = patch.read(tuple(slice(size - 1, size) for size in shape))  # shows a file that was cut
    factor, unit = _unit(summary.data_units)
    units = {"units": unit if factor == 1 else f"{factor:.15g} {unit}".strip()} if unit or factor != 1 else {}
    variables["signal"] = lazy_variable(dims, shape, last.dtype, patch.read, units)
    attrs = {
        name: value for name in _ATTRIBUTES if (value := getattr(summary, name, None)) and value == value
    }
    return Contents(variables, attrs)


def _unit(quantity: Any) -> tuple[float, str]:
    """The factor and the name of a unit such as 116 nm/s."""
    return (1.0, "") if quantity is None else (float(quantity.magnitude), f"{quantity.units:~}")


@dataclass(frozen=True)
class _Patch:
    location: Location
    format: tuple[str, str]
    number: int
    dims: tuple[str, ...]
    grid: tuple[tuple[Any, Any], ...] | None  # each dim's first value and step, if all are even
    shape: tuple[int, ...]

    def load(self) -> Any:
        return self._select({})[self.number].transpose(*self.dims)

    def read(self, key: Key) -> np.ndarray:
        wanted = [positions(index, size) for index, size in zip(key, self.shape, strict=True)]
        if self.grid:
            ranges, spans = {}, []
            for dim, (first, step), index, size in zip(self.dims, self.grid, wanted, self.shape, strict=True):
                if dim == "time" and self.format[0].upper() in _WHOLE_IN_TIME:
                    spans.append(range(size))
                    continue
                spans.append(span := range(int(index[0]), int(index[-1]) + 1))
                ranges[dim] = first + step * span[0] - step / 4, first + step * span[-1] + step / 4
            found = [patch.transpose(*self.dims).data for patch in self._select(ranges)]
            if [part.shape for part in found] == [tuple(map(len, spans))]:
                within = (index - span[0] for index, span in zip(wanted, spans, strict=True))
                return np.asarray(found[0])[np.ix_(*within)]
        values = np.asarray(self.load().data)
        if values.shape != self.shape:
            raise self.location.error(
                f"truncated: its header gives the shape {self.shape}, and it holds {values.shape}."
            )
        return values[np.ix_(*wanted)]

    def _select(self, ranges: dict[str, Any]) -> list[Any]:
        with _dascore() as dascore, self.location.on_disk() as path:
            return list(dascore.read(path, *self.format, **ranges))
