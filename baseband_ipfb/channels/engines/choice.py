"""Which engine makes new channels, and whether there is memory for it."""

import warnings
from collections.abc import Callable

from ...runtime.threads import LIBRARIES, Footprint
from ...signals.timestream import Timestream
from ..plan import Plan
from .banks import SubBandBank, TimestreamBank
from .convolution import TimestreamConvolution
from .engine import Engine
from .sub_band_convolution import SubBandConvolution

#: Factors up to which a whole band is cut fastest from its timestream (measured).
SMALL_FACTOR = 64
#: The inverse changes over about φ of a recorded channel. From this many new channels per
#: tap in that width, it is constant over one to within the noise (measured).
NARROW_ENOUGH = 6


def engine_for(plan: Plan, timestream: Timestream) -> Engine:
    """Return the fastest engine that can carry out a plan.

    The choice depends on the options and the recording, and never on threads or memory.
    """
    channels = plan.channels
    strategy = channels.strategy
    small = channels.factor <= SMALL_FACTOR and channels.problem.band.complete
    if (plan.plain and small) or not strategy.by_sub_band:
        kind = TimestreamBank if plan.plain else TimestreamConvolution
        return kind(plan, timestream)
    narrow = channels.factor * strategy.levels.best_phi >= NARROW_ENOUGH * channels.ntap
    return SubBandBank(plan) if plan.plain and narrow else SubBandConvolution(plan)


def check_memory(
    engine: Engine, footprint: Callable[[], Footprint], memory: int | None
) -> None:
    """Refuse an engine if ``memory`` is less than is `required`, and warn if it is too little.

    ``footprint`` gives that of the whole signal. It is costly, so is called only if needed.
    """
    if not (memory or engine.required):
        return
    name = engine.plan.description.name
    sources = sum(each.footprint.least for each in engine.sources)
    needed = LIBRARIES + footprint().least + sources
    cost = f"these channels take {needed / 1e9:.3g} GB"
    if engine.required > (memory or 0):
        raise ValueError(
            f"{name}: {cost}, since this inverse makes them from the whole timestream. "
            "Allow that with memory=, open a narrower band=(low, high), or use the default "
            "inverse, which works by sub-band."
        )
    if memory and needed > memory:
        warnings.warn(
            f"{name}: {cost}, which is more than the "
            f"{memory / 1e9:.3g} GB of memory allowed. A narrower band=(low, high) needs less.",
            stacklevel=4,
        )
