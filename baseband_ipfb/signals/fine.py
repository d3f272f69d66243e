"""Each recorded channel, cut into a whole number of finer ones."""

import numpy as np

from ..bank.pfb import PFB
from .channelized import Channelized
from .new_channels import NewChannels
from .runner import Runner
from .timestream import Timestream


class Fine(Channelized):
    """The spectra of ``channels``, which are bins of one long bank."""

    source: Timestream

    def __init__(
        self, source: Timestream, channels: NewChannels, flatten: bool
    ) -> None:
        pfb = PFB(
            int(channels.factor) * source.frame, channels.ntap, taper=channels.taper
        )
        super().__init__(source, pfb, channels.numbers, channels.window_scale)
        self.channels, self.flatten = channels, flatten

    def finish(self, spectra: np.ndarray) -> None:
        if self.flatten:
            self.channels.flatten(spectra)

    def lost_by_channel(self, run: Runner, first: int, last: int) -> np.ndarray:
        return self.channels.lost(run, self.source, first, last)
