"""The steps as a partition goes through them, and the traces beyond it that they need."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate

import xarray as xr

from chirpflow.config.plan import Plan
from chirpflow.core.blocks import unread
from chirpflow.core.layout import Layout, Region, within
from chirpflow.core.lazy import Cache
from chirpflow.core.step import Footprint, Stage
from chirpflow.core.traces import LONGEST_WHOLE, read_signal
from chirpflow.errors import WorkflowError


@dataclass(frozen=True)
class Chain:
    """A plan's steps from `start` up to `stop`, on traces of these `sizes`."""

    plan: Plan
    start: int
    stop: int
    sizes: Mapping[str, int]
    kept: Cache  # for the work that neighbouring regions share

    @property
    def footprints(self) -> list[Footprint]:
        own = (step.footprint for step in self.plan.steps[self.start : self.stop])
        return list(accumulate(own, lambda before, each: before.widened() if each.follows else each))

    @property
    def looks_across(self) -> bool:
        """Whether a trace's result depends on other traces."""
        return any(footprint.dims for footprint in self.footprints)

    def regions(self, region: Region) -> list[Region]:
        """What each step must be given, so that the last is right about `region`; and then that region."""
        regions = [region]
        for footprint in reversed(self.footprints):
            regions.insert(0, footprint.around(regions[0], self.sizes))
        return regions

    def reads(self, region: Region) -> Region:
        """The input that a region of the result depends on."""
        return self.regions(region)[0]

    def apply(self, signals: xr.Dataset, held: Region, region: Region) -> xr.Dataset:
        """A region of the result, from `signals`, which are the region `held` of the input."""
        for number, needed in enumerate(self.regions(region), self.start):
            if needed != held:  # a margin goes no further than the step that needs it
                signals, held = signals.isel(within(needed, held)), needed
            if number < self.stop and self.plan.steps[number].footprint.lazy:
                # Given samples in memory, the step would fit its margin too.
                signals = signals.assign(signal=unread(signals.signal.variable, self.kept))
            signals = self.plan.apply(signals, number, min(number + 1, self.stop))
        return signals

    def aligned(self, layout: Layout) -> Layout:
        """Regions of about the same size that cut through no block, which would be worked twice."""
        unit = tuple(
            math.lcm(*(size if dim in each.whole else each.block.get(dim, 1) for each in self.footprints))
            for dim, size in zip(layout.dims, layout.shape, strict=True)
        )
        if math.prod(unit) == 1:
            return layout
        blocks = Layout(layout.dims, layout.shape, tuple(map(min, unit, layout.shape)))
        return blocks.grouped(math.prod(layout.chunks) // math.prod(blocks.chunks))


def leading_steps(plan: Plan, signals: xr.Dataset) -> tuple[int, bool]:
    """How many steps are applied lazily to the whole input, and whether partitions then cut along time.

    These are the steps that need more of a trace than a partition holds.
    """
    for number, step in enumerate(plan.steps, 1):
        if step.footprint.makes:
            for other in (other for other in plan.steps[:number] if other.footprint.dims):
                raise WorkflowError(f"{other.name} works across traces. Move it after {step.name}.")
            return number, False
    if signals.sizes["time"] <= LONGEST_WHOLE:
        return 0, False
    if all(step.stage is Stage.CONDITION and not step.footprint.dims for step in plan.steps):
        return len(plan.steps), True
    read_signal(signals, "signal", "time", whole=True)  # refuses a long trace, and names it
    return 0, False
