"""Which traces of different files are one channel: those whose labels agree."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from chirpflow.core.variables import CODES
from chirpflow.io.contents import Block

# These count through a channel's files, as do any that hold dates.
_COUNTERS = {"file", "capture", "recording", "field_record"}
# Attributes by which formats name an instrument and what it measures.
_NAMING = (*CODES, "instrument_id", "tag", "data_type", "gauge_length")


class Channels:
    """The channels that have been seen, each with one copy of its labels for all of its files."""

    def __init__(self) -> None:
        self._labels: dict[bytes, tuple[bytes, dict[str, Any]]] = {}

    def of(
        self,
        block: Block,
        format: str,
        attrs: Mapping[Any, Any] | None,
        signal_attrs: Mapping[Any, Any] | None,
    ) -> tuple[bytes, Block]:
        """A key that the blocks of one channel share, and the block with the shared labels."""
        own = {
            name: label.compute() if isinstance(label, xr.Variable) else label
            for name, label in block.labels.items()
            if name not in _COUNTERS and not is_date(label)
        }
        named = [(attrs or {}).get(name) for name in _NAMING]
        if not isinstance(block.start, np.datetime64):  # or a recorder's log would pass for its sound
            named.append(format)
        digest = hashlib.sha256(repr([block.traces, (signal_attrs or {}).get("units"), named]).encode())
        delays = block.delays(np.arange(block.traces)) if block.delays else 0
        for name, label in sorted({**own, "": delays}.items()):
            values = np.asarray(label)
            is_text = values.dtype.kind not in "iufb"
            digest.update(name.encode(errors="replace"))
            digest.update(repr(values.tolist()).encode() if is_text else values.astype(float).tobytes())
        key, shared = self._labels.setdefault(digest.digest(), (digest.digest(), own))
        labels = shared if len(own) == len(block.labels) else {**block.labels, **shared}
        return key, replace(block, labels=labels)


def is_date(label: Any) -> bool:
    return getattr(getattr(label, "dtype", None), "kind", "") == "M"
