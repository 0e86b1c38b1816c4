"""A finished run in figures, and the attributes that say how it was made."""

import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from chirpflow.core.layout import select
from chirpflow.io.encoding import add_digests, digest, with_conventions
from chirpflow.io.faults import merged_faults
from chirpflow.kernels.result import Status
from chirpflow.messages import counted
from chirpflow.store.manifest import FORMAT, Manifest, Summary
from chirpflow.store.zarr import Store

# The median comes from counts of the SNR in steps of this many dB, so that memory does not grow with the run.
_SNR_STEP = 0.01
_LARGEST_SNR = 1000.0


def summarize(store: Store) -> Summary:
    """Of a store whose partitions are all done and sound."""
    layout = store.manifest.layout
    statuses: Counter[int] = Counter()
    snrs: Counter[int] = Counter()
    chirps, shared, seconds, samples = 0, 0, 0.0, "0"
    met: dict[str, str] = {}
    for index, region in enumerate(layout):
        receipt = store.receipt(index)
        assert receipt
        statuses.update(receipt.statuses)
        chirps += receipt.chirps
        shared += receipt.shared_chirps
        seconds += receipt.seconds
        met |= receipt.faults
        samples = add_digests([samples, receipt.input["signal"]])
        if "fit_snr" in receipt.output:
            snr = store.read("fit_snr", select(region, store.manifest.parts["fit_snr"].dims))
            steps = snr[~np.isnan(snr)].clip(-_LARGEST_SNR, _LARGEST_SNR) / _SNR_STEP
            snrs.update(steps.round().astype(int).tolist())
    described = {key: store.manifest.input[key] for key in ("sizes", "dtype", "checksums", "attributes")}
    return Summary(
        traces=layout.traces,
        chirps=chirps,
        shared_chirps=shared,
        median_snr=_median(snrs),
        statuses={Status(code).name.lower(): statuses[code] for code in sorted(statuses)},
        cpu_seconds=round(seconds, 3),
        fingerprint=digest(described, samples),
        faults=merged_faults(store.input_faults(), met),
    )


def _median(counts: Counter[int]) -> float | None:
    if not counts:
        return None
    steps = sorted(counts)
    below = np.cumsum([counts[step] for step in steps])
    middle = np.searchsorted(below, [(below[-1] - 1) // 2, below[-1] // 2], side="right")
    return round(float(np.take(steps, middle).mean()) * _SNR_STEP, 3)


def describe(summary: Summary, unit: str, noun: str) -> str:
    """The closing lines of a run."""
    text = counted(summary.traces, unit)
    if summary.statuses:
        snr = "no SNR" if summary.median_snr is None else f"median SNR {summary.median_snr:.1f} dB"
        statuses = ", ".join(
            f"{number:,} {name.replace('_', ' ')}" for name, number in summary.statuses.items()
        )
        found = counted(summary.chirps, noun)
        if summary.shared_chirps:
            found = f"{counted(summary.shared_chirps, 'shared chirp')} ({summary.chirps:,} over all {unit}s)"
        text += f", {found}, {snr}\nStatus: {statuses}"
    return text


def provenance(
    manifest: Manifest, workflow: str, carried: Mapping[str, Any], swept: Mapping[str, Any]
) -> dict[str, Any]:
    """The root attributes of a new result. In the input's own store, only those that chirpflow owns."""
    steps = ", ".join(next(iter(step)) for step in manifest.workflow["steps"])
    action = f"{steps} on" if manifest.kind == "run" else "ingest"
    line = (
        f"{manifest.created}: chirpflow {manifest.versions['chirpflow']}: {action} {manifest.input['path']}"
    )
    earlier = carried.get("history") or []
    history = "\n".join([*map(str, earlier if isinstance(earlier, list) else [earlier]), line])
    attributes = (
        {"chirpflow_history": line}
        if manifest.in_place
        else with_conventions({**carried, "history": history})
    )
    if manifest.kind == "run":
        attributes |= {
            "chirpflow_format": FORMAT,
            "chirpflow_workflow": workflow,
            "chirpflow_versions": json.dumps(manifest.versions),
            **fingerprint(manifest, None),
            **({"chirpflow_sweep": json.dumps(swept)} if swept else {}),
        }
    return attributes


def fingerprint(manifest: Manifest, summary: Summary | None) -> dict[str, Any]:
    """The attribute that describes the input. The checksum is known once every sample has been read."""
    described = {key: manifest.input[key] for key in ("path", "variable", "sizes", "dtype")}
    text = json.dumps({**described, "fingerprint": summary and summary.fingerprint})
    return {"chirpflow_input": text} if manifest.kind == "run" else {}
