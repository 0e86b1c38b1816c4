"""A run's three stages: prepare the store, work through partitions, finalize. Each is safe to repeat."""

import logging
import re
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from chirpflow.config.yamlfile import dump_yaml
from chirpflow.core.layout import Layout, spread
from chirpflow.engine.changes import changed_files, changed_input, describe_input, differences
from chirpflow.engine.job import Job, batch_size
from chirpflow.engine.partitions import choose_partitions
from chirpflow.engine.source import Source
from chirpflow.engine.trial import make_template
from chirpflow.engine.workers import run_tasks
from chirpflow.errors import InputError, RunError, WorkflowError
from chirpflow.io.encoding import digest, encoded
from chirpflow.io.faults import fault_attributes
from chirpflow.io.formats.netcdf import NETCDF_NAME
from chirpflow.io.formats.zarr import ZARR_NAME
from chirpflow.messages import counted, now, ranges, redact
from chirpflow.progress import meter
from chirpflow.store import metadata
from chirpflow.store.manifest import ARITHMETIC, Kind, Manifest, Part, Summary, versions
from chirpflow.store.netcdf import publish
from chirpflow.store.output import Output, Result
from chirpflow.store.summary import fingerprint, provenance, summarize
from chirpflow.store.template import Template
from chirpflow.store.verify import damaged
from chirpflow.store.zarr import Store, SupersededError, claiming, manifest_key

log = logging.getLogger(__name__)

Task = tuple[int, int]  # this one, from 0, and how many there are
_FAILURES_SHOWN = 5


class Run:
    """One plan, from its open input to its output. Making it writes nothing."""

    def __init__(
        self,
        source: Source,
        *,
        kind: Kind = "run",
        swept: Mapping[str, Any] | None = None,
        dry: bool = False,
    ) -> None:
        self.kind, self.swept, self.dry = kind, swept or {}, dry
        self.source, self.plan = source, source.plan
        self.output = Output(self.plan.output.path, self.plan.output.storage_options)
        with self.output.failing_as("cannot be reached", WorkflowError):
            self.in_place = self.output.is_input(source.name, source.recordings, source.files())
        if self.in_place and kind == "ingest":
            raise WorkflowError(f"{self.output.name} is the input. Choose another store.")
        if self.in_place and self.source.encoding.get("in_place") is False:
            raise WorkflowError(
                f"{self.output.name} is the input, and only a part of it is read, so the result would not "
                "line up with its samples. Choose another output."
            )
        if self.in_place and (undated := self.source.encoding.get("undated")):
            raise WorkflowError(
                f"{self.output.name} is the input, and its `{undated}` has an epoch or a calendar that the "
                "chirps' times cannot share. Choose another output."
            )
        # The reader may have renamed the dims, and the input's store must keep its own names.
        self._dim_names = self.source.encoding["source_dims"] if self.in_place else {}

    @cached_property
    def template(self) -> Template:
        return make_template(self.source, in_place=self.in_place, lazy=self.dry)

    def partitions(self, tasks: int = 1) -> tuple[Layout, Layout]:
        """The partitions of a new store, and their pieces."""
        return choose_partitions(self.source, self.template, tasks)

    def look(self, overwrite: bool = False) -> Result | None:
        """The run that is at the output already. Raises if this one may not resume or replace it."""
        with self.output.failing_as("cannot be reached", WorkflowError):
            found = self.output.find(self.kind)
            self.output.check_replaceable(found, self.kind, in_place=self.in_place, overwrite=overwrite)
            if found and not overwrite:
                changes = differences(found.manifest, self.source)
                self._refuse_changes(*changes, *(changed_files(found, self.source) if changes else ()))
            elif self.in_place:
                self.output.check_room(self.template, self.source.sizes, self._dim_names)
            return found

    def check(self, overwrite: bool = False) -> Result | None:
        """As `look`, and make sure that the steps suit the input before anything is written or removed."""
        found = self.look(overwrite)
        if overwrite or not (found and found.summary()):
            self.check_workflow()
        if found and overwrite and not self.dry:
            self._try_reading()
        return found

    def check_workflow(self) -> None:
        """What holds whatever is at the output now."""
        if not (self.in_place or self.output.name.lower().endswith((".zarr", ".nc"))):
            raise WorkflowError(f"{self.output.name}: the output's name must end in .zarr or .nc.")
        for name in (*self.template.whole, *self.template.parts):
            if not re.match(ZARR_NAME, name) or (self.output.netcdf and not NETCDF_NAME.fullmatch(name)):
                raise InputError(
                    f"{self.source.name}: {self.output.name} cannot hold a coordinate named {name!r}. "
                    "Rename it."
                )

    def prepare(self, overwrite: bool = False, task: Task | None = None) -> Result:
        """Make the store, or find that the one there was made for this run and this input."""
        found = self.check(overwrite)
        if self.in_place and "signal" in self.plan.output.keep:
            log.warning("`keep: [signal]` is ignored: the store's own signal stays as it is.")
        with self.output.writing():
            if overwrite or not found or (isinstance(found, Store) and not found.is_built()):
                found = self._create(overwrite, task[1] if task else 1)
            self.output.tidy(self.kind)
            with suppress(SupersededError):  # the next write will meet it too
                mine = found.done() & set(_share(found.manifest.layout, task)) if task else found.done()
                self._refuse_changes(changed_input(found, self.source, self.source.stamp, mine, sample=True))
                if isinstance(found, Store) and not found.summary():
                    found.note_input_faults(self.source.faults)
        return found

    def work(self, result: Result, task: Task | None = None, only: Sequence[int] = ()) -> None:
        """Do the partitions that are missing, or an array task's share of them, or `only` some."""
        manifest, layout = result.manifest, result.manifest.layout
        share = only or _share(layout, task)
        with self.output.writing():
            done = result.done()
        if not (missing := [index for index in share if index not in done]):
            if task:
                log.info("Task %d/%d has nothing left to do.", *task)
            return
        for name in ARITHMETIC:
            if (was := manifest.versions[name]) != (new := versions()[name]):
                log.warning(
                    "This run began with %s %s and goes on with %s: last digits may differ.", name, was, new
                )
        execution = self.plan.execution
        if task and execution.scheduler != "processes":  # a task is a batch job already
            workers = execution.workers if execution.scheduler == "threads" else None
            execution = execution.model_copy(update={"scheduler": "threads", "workers": workers})
        traces = sum(layout.count(index) for index in missing)
        resuming = f"Resuming, {len(share) - len(missing):,} of {counted(len(share), 'partition')} done. "
        log.info(
            f"{resuming * (len(missing) < len(share))}To do: {counted(traces, layout.unit)} of "
            f"{self.source.extent}, "
            f"in {counted(len(missing), 'partition')}, on {execution.scheduler}."
        )
        job = Job(self.plan, manifest, self.source.stamp, batch_size(self.source, self.template), self.source)
        failures: dict[int, str] = {}

        def finished(index: int, cause: str | None) -> None:
            if cause:
                failures[index] = redact(cause, self.plan.input.storage_options, self.output.options)
                if len(failures) <= _FAILURES_SHOWN:
                    log.warning("%s failed; the rest go on.", layout.describe(index))
            advance(index)

        try:
            with meter(layout, missing) as advance:
                run_tasks(execution, job, missing, finished)
        except SupersededError:
            if not self._finished_by_another(manifest):
                raise
        finally:
            job.stopped = True
        if failures:
            failed = sorted(failures)
            lines = [f"  {layout.describe(index)}: {failures[index]}" for index in failed[:_FAILURES_SHOWN]]
            raise RunError(
                f"{self.output.name} is incomplete: {len(failed):,} of {counted(len(share), 'partition')} "
                f"failed ({ranges(failed)}).\n"
                + "\n".join(lines)
                + "\nThe others are kept. Mend the cause, and run again."
            )

    def finalize(self, result: Result) -> Summary:
        """Make sure that nothing is missing, record the input's fingerprint, and write the netCDF file."""
        with self.output.writing():
            try:
                return result.summary() or self._finalize(Store(self.output.folder, result.manifest))
            except SupersededError:
                if summary := self._finished_by_another(result.manifest):
                    return summary
                raise

    def _finalize(self, store: Store) -> Summary:
        layout = store.manifest.layout
        with store.writing():
            self._refuse_gaps(store)
        changed = changed_input(store, self.source, self.source.stamp_now(), range(len(layout)), sample=False)
        self._refuse_changes(changed)
        with store.writing(alone=True) as locked:
            if summary := store.summary():
                return summary
            # Without locks, a run that was overwritten may have got one last write in. A netCDF file cannot
            # be repaired. Otherwise it is enough that what the summary reads is sound.
            self._drop_damaged(store, ["fit_snr"] if locked and not self.output.netcdf else None)
            self._refuse_gaps(store)
            summary = summarize(store)
            attributes = fingerprint(store.manifest, summary) | self._fault_attributes(store, summary)
            if self.output.netcdf:
                self.look()
                publish(store, summary, attributes, self.output.netcdf)
                self.output.remove_stage(self.kind)
            else:
                store.finish(summary, attributes)
            return summary

    def _fault_attributes(self, store: Store, summary: Summary) -> dict[str, str]:
        """The input's own, and the damage that was met since it was opened. Mended files drop out."""
        had = store.attributes()
        if self.in_place or not (summary.faults or "input_faults" in had):
            return {}
        known = self.source.encoding.get("faults", {})
        met = {name: fault for name, fault in summary.faults.items() if fault != known.get(name)}
        emptied = {name: "" for name in ("input_faults", "input_notes") if name in had}
        return emptied | fault_attributes(self.source.opened.attrs, met)

    def _drop_damaged(self, store: Store, only: list[str] | None) -> None:
        """Have damaged partitions done again. What was written when the store was made cannot be."""
        lost = damaged(store, None) if metadata.group_format(store.folder) else ["the metadata of the root"]
        if lost:
            raise RunError(
                f"{self.output.name} is damaged: {lost[0]} is missing or altered. "
                "Start afresh with --overwrite."
            )
        for index in range(len(store.manifest.layout)):
            if damaged(store, index, only):
                store.forget(index)

    def _create(self, overwrite: bool, tasks: int) -> Result:
        folder, template = self.output.folder, self.template
        zarr_format = (self.in_place and metadata.group_format(folder)) or 3
        with claiming(folder, self.kind, zarr_format):
            found = self.look(overwrite)
            if overwrite or not found:
                manifest = self._manifest(found, zarr_format, tasks).model_dump(mode="json")
                if isinstance(found, Store):
                    folder.write_json(manifest_key(self.kind), manifest, sync=True)
                else:
                    folder.create_json(manifest_key(self.kind), manifest)
                found = self.look()  # where there are no locks, another run may have come first
            assert found
            if isinstance(found, Store) and not found.is_built():
                workflow = dump_yaml(found.manifest.workflow)
                attributes = provenance(found.manifest, workflow, template.attributes, self.swept)
                found.build(template, attributes, self._dim_names)
            return found

    def _manifest(self, old: Result | None, zarr_format: metadata.Format, tasks: int) -> Manifest:
        template, published = self.template, self.output.published(self.kind)
        layout, pieces = self.partitions(tasks)
        return Manifest(
            kind=self.kind,
            id=uuid.uuid4().hex,
            created=now(),
            versions=versions(),
            workflow=self.plan.to_dict(),
            input=describe_input(self.source),
            layout=layout,
            piece=None if pieces == layout else pieces.chunks,
            whole={name: digest(encoded(v)) for name, v in template.whole.items()},
            parts={
                name: Part(
                    dims=tuple(map(str, v.dims)),
                    dtype=v.dtype.str,
                    ragged=name == "signal" and bool(template.ragged_chunk),
                )
                for name, v in template.parts.items()
            },
            in_place=self.in_place,
            zarr_format=zarr_format,
            replaces=published.manifest.id if published else None,
            stale=sorted(old.owned()) if isinstance(old, Store) else [],
        )

    def _try_reading(self) -> None:
        """An input that is unreadable throughout must not cost the user a result."""
        layout, errors = Layout.cut(self.source.sizes, 1), []
        for number in spread(len(layout), 3):
            try:
                self.source.read(layout.region(number), once=True)
                return
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def _finished_by_another(self, manifest: Manifest) -> Summary | None:
        self.output.tidy(self.kind)
        found = self.output.find(self.kind)
        return found.summary() if found and found.manifest.id == manifest.id else None

    def _refuse_gaps(self, store: Store) -> None:
        total = len(store.manifest.layout)
        if missing := sorted(set(range(total)) - store.done()):
            raise RunError(
                f"{self.output.name} is incomplete: {len(missing):,} of {counted(total, 'partition')} "
                f"missing ({ranges(missing)}). Run the workflow or its tasks again to do them."
            )

    def _refuse_changes(self, *found: str | None) -> None:
        if changes := [change for change in found if change]:
            raise WorkflowError(
                f"{self.output.name} exists, and holds another run:\n  " + "\n  ".join(changes) + "\n"
                "Results are never mixed. Choose another output, or start afresh with --overwrite."
            )


def _share(layout: Layout, task: Task | None) -> range:
    """Neighbouring partitions go to one task, since they may share chunks of the input."""
    number, tasks = task or (0, 1)
    return range(len(layout) * number // tasks, len(layout) * (number + 1) // tasks)
