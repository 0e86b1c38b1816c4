"""SEG-Y with IEEE floats: under the source's own headers if it has them, and otherwise under new ones.

The bytes are laid out here, since segyio copies a header field by field and drops what it does not know.
"""

import logging
from pathlib import Path

import numpy as np

from chirpflow.io.formats.segy.built import BuiltHeaders
from chirpflow.io.formats.segy.copied import CopiedHeaders
from chirpflow.io.formats.segy.fields import FORMAT
from chirpflow.io.recording import OriginalsError, Recording

log = logging.getLogger(__name__)


def write_segy(recording: Recording, path: Path) -> None:
    recording.extent(FORMAT)
    # An archive keeps the text only if its files agree on it.
    if "segy_text_header" in recording.attrs or "field_record" in recording.records.labels:
        try:
            _write(recording, path, CopiedHeaders(recording))
            return
        except OriginalsError as error:  # even part of the way through, so the file is begun again
            log.warning(
                "The headers are not the source's, but built from the labels of %s: %s", recording.name, error
            )
    _write(recording, path, BuiltHeaders(recording))


def _write(recording: Recording, path: Path, headers: CopiedHeaders | BuiltHeaders) -> None:
    with path.open("wb") as file:
        file.write(headers.head)
        for block in recording.singles(FORMAT):
            samples = block.values.astype(f"{headers.order}f4").view(np.uint8)
            file.write(np.hstack([headers.of(block), samples]).data)
        file.write(headers.tail)
    headers.tell()
