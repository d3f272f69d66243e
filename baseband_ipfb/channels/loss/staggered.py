"""The losses of inputs whose delays differ, and which so meet a gap at different times."""

import numpy as np

from ...runtime.runner import Runner
from ...signals.losses import Detail, LossReport
from ...signals.timestream import Timestream
from ...support.values import Value
from ..plan import Plan
from .channel_loss import ChannelLoss

#: Inputs share one account if their delays agree to this fraction of a new or a recorded
#: spectrum, whichever is longer. Finer steps change a weight by under 10%, for one spectrum.
LAG_STEP = 0.25


class StaggeredLoss(Value):
    """A `ChannelLoss` for each group of inputs. ``groups`` has each input's, ``(ninput,)``.

    It gives no gains for the power of channels that are partly lost.
    """

    def __init__(self, source: Timestream, plan: Plan, groups: np.ndarray) -> None:
        _, firsts, self.groups = np.unique(
            groups, return_index=True, return_inverse=True
        )
        self.losses = [
            ChannelLoss(source, plan.changed(timing=plan.timing.of_input(n)))
            for n in firsts
        ]

    def report(self, run: Runner, start: int, stop: int, detail: Detail) -> LossReport:
        """Report on a range of new spectra, as `.Signal.loss` does."""
        asked = Detail.CHANNEL if detail is Detail.POWER else detail
        lost = np.zeros((stop - start, len(self.groups), 1), np.float32)
        for n, each in enumerate(self.losses):
            own = each.report(run, start, stop, asked).lost[:, self.groups == n]
            if own.shape[2] > lost.shape[2]:
                lost = lost.repeat(own.shape[2], 2)
            lost[:, self.groups == n] = own
        return LossReport(lost)


def losses_of(source: Timestream, plan: Plan) -> ChannelLoss | StaggeredLoss:
    """Return what reports the losses of a plan's spectra."""
    timing = plan.timing
    step = LAG_STEP * max(1, float(1 / plan.channels.factor))
    if timing.spread <= step / 2:
        return ChannelLoss(source, plan)
    middle = timing.spectra.length / 2
    lags = np.array(
        [timing.of_input(n).lag(middle) for n in range(timing.spectra.ninput)]
    )
    return StaggeredLoss(source, plan, np.rint((lags - lags[0]) / step))
