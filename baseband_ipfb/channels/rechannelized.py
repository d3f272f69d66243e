"""New channels as a signal. What they mean is settled here; an engine only computes them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..kernels.scratch import Scratch
from ..recording.description import Description
from ..runtime.runner import Runner
from ..runtime.threads import Footprint
from ..signals.losses import Detail, LossReport
from ..signals.signal import Gained, Series, Signal, Step
from ..signals.timestream import Timestream
from ..support.values import derived
from .corrections import Corrections
from .engines.choice import check_memory, engine_for
from .engines.engine import Resources
from .loss.staggered import losses_of
from .new_channels import NewChannels
from .plan import Plan
from .response import ChannelResponse
from .ripple import FrameRippleCorrection, shows_frame_ripple


class Rechannelized(Step, Signal):
    """The spectra of a recording in new ``channels``, with ``corrections``.

    Their times, losses, response and ``fill_value`` do not depend on the engine. Most engines
    never compute the timestream, which then only tells of metadata, gaps and concerns.

    Parameters
    ----------
    source : Timestream
        The inverted recording, whose ``fill_value`` the spectra take.
    flatten : bool
        Whether to scale the channels so that a white sky has a flat spectrum.
    memory : int, optional
        The bytes that the user allows. It brings a warning or a refusal, and changes no sample.
    """

    source: Timestream

    def __init__(
        self,
        source: Timestream,
        channels: NewChannels,
        corrections: Corrections,
        flatten: bool = False,
        memory: int | None = None,
    ) -> None:
        self.source = source.unfilled
        self.fill_value = source.fill_value
        self.plan = Plan(source.description, channels, corrections, flatten)
        self.response = ChannelResponse(self.plan)
        self.engine = engine_for(self.plan, self.source)
        self._losses = losses_of(self.source, self.plan)
        check_memory(self.engine, lambda: self.footprint, memory)

    @derived
    def description(self) -> Description:  # type: ignore[override]
        planned = self.plan.description
        flattened = self.plan.flatten or planned.processing.flattened
        processing = replace(planned.processing, flattened=flattened)
        return replace(planned, processing=processing)

    @derived
    def block(self) -> int:
        return self.engine.block

    @derived
    def footprint(self) -> Footprint:
        spectra = self.description
        found = self.engine.footprint
        gains = 4 * spectra.ninput * spectra.width * self.plan.flatten
        return found._replace(tables=found.tables + gains)

    @property
    def sources(self) -> Sequence[Series]:
        return self.engine.sources

    def source_range(self, start: int, stop: int) -> tuple[int, int]:
        return self.plan.source_range(start, stop)

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        spectra = out.reshape(len(out), self.description.ninput, -1)
        if (
            self.plan.flatten
        ):  # Making the gains takes memory that the engine is about to fill.
            self.response.flattening  # noqa: B018
        threads = run.allowance(self).threads
        resources = Resources(run, threads, scratch, run.cache(self).scratch)
        if inspected := self.engine.compute(resources, start, spectra):
            self.source.note_complete(run, *inspected)
        if self.plan.flatten:
            self.response.flatten(spectra)
        if self.fill_value:
            report = self.loss(run, start, start + len(out), Detail.CHANNEL)
            report.fill(spectra, self.fill_value)

    def tiles(self, run: Runner, start: int, stop: int) -> Iterator[np.ndarray]:
        streamed = None if self.fill_value else self.engine.tiles(run, start, stop)
        if streamed is None:
            yield from super().tiles(run, start, stop)
            return
        for tile in streamed:
            if self.plan.flatten:
                self.response.flatten(tile)
            yield tile

    def tiles_to_detect(self, run: Runner, start: int, stop: int) -> Iterator[Gained]:
        tiles = super().tiles_to_detect(run, start, stop)
        return self._ripple.corrected(tiles, start) if self._ripple else tiles

    @derived
    def _ripple(self) -> FrameRippleCorrection | None:
        shows = shows_frame_ripple(self.plan)
        return FrameRippleCorrection(self.plan) if shows else None

    def loss(self, run: Runner, start: int, stop: int, detail: Detail) -> LossReport:
        return self._losses.report(run, start, stop, detail)

    def origins(
        self, run: Runner, start: int, stop: int
    ) -> Iterator[tuple[Signal, int, int]]:
        if self.plan.sweep:  # Most of what lies between a sweep's ends does not matter.
            return iter([(self, start, stop)])
        return super().origins(run, start, stop)
