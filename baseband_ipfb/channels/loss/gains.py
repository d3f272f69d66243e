"""The gains with which the power of a partly missing channel stands for all of it.

Its power will be divided by the fraction of its width that was kept. That is right only if
the lost part was as strong as the rest, and interference or the channel's own response
make it otherwise. So each piece is also weighted by its power, and a gain makes up the
difference. That power is known only for whole recorded channels, which says too little of a
line. A value that hangs on one is *unfit*, and counts as lost. A long gap makes no value
unfit, since an error that lasts is no pulse.
"""

from typing import NamedTuple

import numpy as np

from .overlaps import ChannelOverlaps
from .recorded_levels import LocalPowers

#: A value is unfit if its power is in doubt by this fraction, which a search could notice.
DOUBTFUL = 0.12
#: It is also unfit if what is left is fainter than this, beside the whole, since leaks from
#: the lost part would then rule it.
LEAST_REMAINDER = 0.5
#: The doubt from a line that is kept, over that from one that is lost.
SURER = 0.25
#: Fractions within this of 1 differ from it by rounding.
ROUNDING = 1e-5


class LossAndGain(NamedTuple):
    """The losses and gains of some ``kinds`` of channel. Each is ``(nkind, npoint or 1)``."""

    kinds: np.ndarray
    #: The fractions that are missing or unfit, and the sum over kinds of those that are unfit.
    lost: np.ndarray
    unfit: np.ndarray | float
    #: Factors on the voltages.
    gains: np.ndarray


def loss_and_gain(
    pieces: ChannelOverlaps, some: np.ndarray, lost: np.ndarray, sky: LocalPowers | None
) -> LossAndGain:
    """Return the losses and gains of the channels that ``some`` pieces make up.

    ``lost``, ``(len(some), npoint or 1)``, is the fraction that each piece lacks. ``sky`` is
    the power in their recorded channels; without it, the sky is taken to be white.
    """
    from scipy.sparse import csr_array

    kinds, firsts, own = np.unique(pieces.kind[some], True, True)
    places = np.arange(len(some)), np.append(firsts, len(some))
    by_width, by_power, by_doubt = (
        csr_array((weights, *places), (len(kinds), len(some)))
        for weights in (pieces.width[some], pieces.power[some], pieces.doubt[some] ** 2)
    )
    fraction = missing = by_width @ lost
    missing[missing > 1 - ROUNDING] = 1
    kept = 1 - by_power @ lost
    unfit = 0.0
    if sky:
        known = (by_power @ np.isfinite(sky.power)).clip(ROUNDING)
        usual = (by_power @ np.nan_to_num(sky.power) / known)[own]
        usual[usual == 0] = np.nan
        excess, rough, brief = (
            np.nan_to_num(each).take(sky.cells, 1)
            for each in (sky.power / usual - 1, sky.rough / usual, sky.brief)
        )
        passing = brief * lost
        faint = by_power @ (excess * passing) > (1 - LEAST_REMAINDER) * kept
        kept = kept - by_power @ (excess * lost)
        # What all pieces lose alike is safe, whatever they hold.
        passing -= (by_power @ passing / (by_power @ brief).clip(ROUNDING))[own]
        doubt = by_doubt @ np.square(
            rough * brief * np.maximum(passing, -SURER * passing)
        )
        fraction = np.where(
            faint | (doubt > np.square(DOUBTFUL * kept)), np.float32(1), missing
        )
        unfit = (fraction - missing).sum(0)
    gains = 1 - fraction
    gains /= np.maximum(kept, ROUNDING, out=kept)
    return LossAndGain(kinds, fraction, unfit, np.sqrt(gains, out=gains))
