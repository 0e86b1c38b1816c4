"""The steps, one a file, and the table of those that a workflow can name."""

from collections.abc import Mapping
from typing import Any

from chirpflow.core.components import settle_shared
from chirpflow.core.neighbours import settle_neighbours
from chirpflow.core.step import Footprint, Stage, Step
from chirpflow.steps.attributes import attributes
from chirpflow.steps.bandpass import bandpass
from chirpflow.steps.bands import bands
from chirpflow.steps.denoise import denoise
from chirpflow.steps.detrend import detrend
from chirpflow.steps.events import events, events_footprint
from chirpflow.steps.extrema import extrema
from chirpflow.steps.fit import fit
from chirpflow.steps.spectrum import spectrum
from chirpflow.steps.taper import taper
from chirpflow.steps.uncertainty import uncertainty
from chirpflow.steps.whiten import whiten
from chirpflow.steps.window import window


def _following(options: Mapping[str, Any]) -> Footprint:
    return Footprint(follows=True)


STEPS = {
    "detrend": Step(detrend, Stage.CONDITION),
    "bandpass": Step(bandpass, Stage.CONDITION),
    "whiten": Step(whiten, Stage.CONDITION),
    "taper": Step(taper, Stage.CONDITION),
    "denoise": Step(denoise, Stage.CONDITION),
    "window": Step(window, Stage.CONDITION, footprint=lambda options: Footprint(makes="window")),
    "spectrum": Step(spectrum, Stage.SPECTRUM),
    "extrema": Step(extrema, Stage.EXTREMA, needs=("spectrum",)),
    "fit": Step(
        fit,
        Stage.FIT,
        footprint=lambda options: Footprint(whole=(options["shared"],) if options["shared"] else ()),
        settle=settle_shared,
    ),
    "attributes": Step(attributes, Stage.DESCRIBE, needs=("fit",), footprint=_following),
    "uncertainty": Step(uncertainty, Stage.DESCRIBE, needs=("fit",), footprint=_following),
    "events": Step(events, Stage.FIT, footprint=events_footprint, settle=settle_neighbours),
    "bands": Step(bands, Stage.DESCRIBE, needs=("events", "fit"), footprint=_following),
}
