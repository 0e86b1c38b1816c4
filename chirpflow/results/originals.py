"""The way from a result's records back to the traces in their files, whose headers SEG-Y keeps."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from chirpflow.core.lazy import in_pieces, read_rows
from chirpflow.errors import InputError
from chirpflow.io.archive.listing import list_recordings
from chirpflow.io.formats import format_of
from chirpflow.io.location import Location
from chirpflow.io.recording import Block, OriginalsError
from chirpflow.results.provenance import SignalGoneError
from chirpflow.results.records import FittedRecords
from chirpflow.results.signals import Signals


@contextmanager
def _following() -> Iterator[None]:
    try:
        yield
    except SignalGoneError as error:
        if not error.cause:
            raise OriginalsError("the traces cannot be followed back to their file.") from None
        remedy = "If the recording is elsewhere now, give its path with --input."
        raise OriginalsError(f"{error.cause}. {remedy}") from None


class InputTraces:
    """The `Originals` of some records. `checked` says that their samples are read from the input anyway."""

    @_following()
    def __init__(self, records: FittedRecords, format: str, *, checked: bool) -> None:
        self._records, self._fitted, self._checked = records, records.fitted, checked
        self._signals = Signals(self._fitted, stored=False)
        self._source = self._fitted.provenance.source
        given = self._source.plan.input
        if not given.path or self._source.encoding["source_dims"] != {"trace": "trace", "time": "time"}:
            raise OriginalsError(f"the traces that were fitted are not those of {self._source.name}.")
        self.retimed = bool(given.sample_interval)
        listing = list_recordings(given.path, given.storage_options).keeping(set(self._source.recordings))
        self._files = dict(zip(listing.names.values(), listing.recordings, strict=True))
        self._format, self._known = format, set[str]()
        if len(self._files) == 1:
            self._file(*self._files)

    @_following()
    def places(self, numbers: np.ndarray) -> tuple[list[Location], np.ndarray]:
        """The file of each record, and its number there. The labels there must be those that were stored."""
        fitted, records, dataset = self._fitted, self._records, self._source.dataset
        rows = records.rows(numbers, 0, records.samples, 1)
        positions = fitted.positions(rows)
        labels = {
            str(name): v for name, v in dataset.coords.variables.items() if set(v.dims) <= set(positions)
        }
        try:
            found = read_rows(labels, positions)
        except InputError as error:
            raise fitted.provenance.gone(f"its input cannot be read. {error}") from None
        stored = fitted.read(rows, [name for name in found if name in fitted.labels and name != "file"])
        for name, was in stored.items():
            now = found[name]
            if name == "time_origin" and was.dtype.kind == now.dtype.kind == "f":
                same = np.abs(was - now - self._skipped()) <= 1e-6 * records.extent(0).interval
            else:
                same = (was == now) | ((was != was) & (now != now))
            if not same.all():
                where = fitted.describe(int(rows[~same][0]))
                raise fitted.provenance.gone(f"{self._source.name} has another {name} in {where} than it had")
        if len(self._files) == 1:
            known = positions | found
            traces = next(known[name] for name in ("trace_in_file", "trace", "record") if name in known)
            return [self._file(*self._files)] * numbers.size, traces
        traces = np.nan_to_num(found.get("trace_in_file", 0 * rows)).astype(np.int64)
        return list(map(self._file, found["file"].tolist())), traces

    def _file(self, name: str) -> Location:
        if name not in self._known:
            if name not in self._files:
                raise OriginalsError(f"{name} is not among the files of {self._source.name}.")
            if (found := format_of(self._files[name])) != self._format:
                raise OriginalsError(f"the input {self._files[name]} is {found}, and not {self._format}.")
            self._known.add(name)
        return self._files[name]

    def _skipped(self) -> float:
        """The seconds that a span left out, if the source's `time_origin` does not count them yet."""
        variables = self._source.dataset.variables
        began = variables["time_origin"].attrs.get("axis_start")
        return 0.0 if began is None or self._fitted.windowed else float(variables["time"][0]) - began

    @_following()
    def check(self, block: Block) -> None:
        if self._checked:
            return
        rows = self._records.rows(block.numbers, block.start, block.start + block.values.shape[1])
        for piece in in_pieces(rows, self._fitted.lineage.samples or self._records.samples):
            self._signals.read(piece)
