"""New channels, cut into pieces that each come from one recorded channel."""

import numpy as np

from ...support.ranges import members
from ..new_channels import NewChannels

#: The factor from which each new channel is taken to lie in one recorded channel. Fewer than
#: 2% of them then hear two.
SINGLE_PIECE_FACTOR = 128
#: The fraction of a channel's power that its pieces may leave out.
LEFT_OUT = 1e-3
#: Offsets, in channels, between which a response counts as flat when dispersion draws it out.
FLANK_CUTS = np.array([-5, -4, -3, -2, 2, 3, 4, 5]) / 8
#: A line's power is unsure by this times the rise that it gives to a recorded channel. On an
#: edge it shows little, and yet the inverse finds it in whichever channel is left.
UNSURE = 2
SIDES = np.array([[-1], [1]])


class ChannelOverlaps:
    """New ``channels``, cut into pieces that each overlap one recorded channel.

    Adjacent new channels that must lose the same are of one *kind*, and have their pieces
    listed once. A channel that overlaps no recorded one shares the fate of the nearest.

    Parameters
    ----------
    dispersed : bool
        Whether each channel has its own delay, so that none are alike.
    smeared : bool
        Whether the delay differs within a channel too. Its flanks are then cut at `FLANK_CUTS`.

    Attributes
    ----------
    heads, counts : int ndarray, shape (nkind,)
        The first channel of each kind, and how many there are.
    kind, bin : int ndarray, shape (npiece,)
        Whose piece it is, and which of the band's channels it comes from.
    centre, edges : ndarray, shape (npiece,) and (2, npiece)
        Of its new channel, and its own, in the units of `.NewChannels`.
    width, power : ndarray, shape (npiece,)
        Its fraction in the width of its new channel, and in the power of a white sky.
    doubt : ndarray, shape (npiece,)
        By how much ``power`` may be wrong if there is a line in its recorded channel. A
        wide channel has less noise, so for that it is multiplied by the root of the width.
    divided, mixed : bool ndarray, shape (nkind,)
        Whether it has several pieces, and whether they come from several channels.
    """

    def __init__(self, channels: NewChannels, dispersed: bool, smeared: bool) -> None:
        factor = float(channels.factor)
        rising = channels.problem.band.rising
        places = channels.recorded[rising]
        reach = channels.reach_within(LEFT_OUT)
        heard = 0 if channels.whole and factor >= SINGLE_PIECE_FACTOR else reach
        nchan = len(channels.numbers)
        heads = np.arange(nchan) if dispersed else _heads(channels, places, heard)
        self.heads = heads
        self.counts = np.diff(heads, append=nchan)

        centres = channels.centres_of(heads)
        ends = centres + SIDES * heard / factor
        lo, hi = np.searchsorted(places, ends + SIDES / 2, "right")
        nearest = np.searchsorted((places[1:] + places[:-1]) / 2, centres)
        beyond = abs(places[nearest] - centres) - 0.5 >= (0.5 - 1e-6) / factor
        outside = beyond | (lo == hi)
        kind, near = members(*np.where(outside, [nearest, nearest + 1], [lo, hi]))
        # These are offsets from a new channel's centre, in its own widths.
        low, high = (places[near] - centres[kind] + SIDES / 2) * factor
        single = outside[kind] | (not heard)
        low[single] = -np.inf
        high[single] = np.inf
        cuts = np.r_[-reach, FLANK_CUTS[abs(FLANK_CUTS) < reach * smeared], reach]
        cuts = cuts.clip(low[:, None], high[:, None])
        whole, step = np.nonzero(np.diff(cuts) > 0)
        edges = np.array([cuts[whole, step], cuts[whole, step + 1]])

        self.kind = kind[whole]
        self.bin = rising[near[whole]]
        self.centre = centres[self.kind]
        self.edges = self.centre + edges / factor
        power = np.diff(channels.power_below(edges), axis=0)[0]
        self.power = _fractions(power, self.kind)
        self.width = _fractions(np.diff(edges.clip(-0.5, 0.5), axis=0)[0], self.kind)
        peak = channels.amplitude(np.clip(0, low, high)) ** 2
        doubt = UNSURE * peak * min(factor, 1) ** 0.5
        self.doubt = _fractions(power, whole) * doubt[whole].astype(np.float32)
        several = np.bincount(self.kind, None, len(heads)) > 1
        self.divided = several & (self.summed(self.width) > 0)
        self.mixed = self.divided & (np.bincount(kind, None, len(heads)) > 1)

    def of(self, kinds: np.ndarray, most: int) -> list[np.ndarray]:
        """Return the pieces of the chosen ``kinds``, as whole kinds, about ``most`` at a time."""
        some = np.flatnonzero(kinds[self.kind])
        own = self.kind[some]
        starts = np.unique(np.searchsorted(own, own[:: max(most, 1)]))
        return np.split(some, starts)[1:]

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Return each kind's sum of values that are given by piece."""
        return np.bincount(self.kind, values, len(self.heads))


def _heads(channels: NewChannels, places: np.ndarray, reach: float) -> np.ndarray:
    """Return the first channel of each kind: all that hear an old edge, and the next ones."""
    edges = np.append(places - 0.5, places + 0.5) - float(channels.origin)
    ends = np.ceil(edges * float(channels.factor) + SIDES * reach)
    lo, hi = np.searchsorted(channels.numbers, ends.astype(channels.numbers.dtype))
    heads = np.unique(np.append(0, members(lo, hi + 1)[1]))
    return heads[heads < len(channels.numbers)]


def _fractions(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return each value's fraction in the sum of its group."""
    return (values / np.bincount(groups, values)[groups].clip(1e-30)).astype(np.float32)
