"""Which way new channels are made, and whether there is memory for it."""

import warnings

from ...signals.timestream import Timestream
from ..corrections import Corrections
from ..new_channels import NewChannels
from .banks import Fine, VeryFine
from .convolution import LARGEST, Convolved
from .sub_band_convolution import ConvolvedBands

Rechannelized = Fine | VeryFine | Convolved
#: Samples under the window of a bank on the timestream that are allowed in any memory.
LONGEST = 1 << 28
#: Factors up to which a whole band is cut fastest from its timestream.
SMALL = 64


def rechannelized(
    source: Timestream,
    channels: NewChannels,
    corrections: Corrections,
    flatten: bool,
    memory: int | None,
) -> Rechannelized:
    """Return the signal for these channels. The way does not depend on ``memory``, in bytes."""
    plain, given = channels.whole and not corrections, source.description
    signal: Rechannelized
    fast = plain and channels.factor <= SMALL and source.problem.band.complete
    if not fast and not source.fill_value and source.strategy.by_sub_band:
        # The inverse changes over about φ of a channel, and a new one must be far narrower.
        very = channels.factor * source.strategy.levels.phi >= 6 * channels.ntap
        if plain and very:
            signal = VeryFine(source, channels, flatten)
        else:
            signal = ConvolvedBands(source, channels, corrections, flatten)
        large = False
    elif plain:
        signal = Fine(source, channels, flatten)
        large = signal.ntap * signal.nfft > LONGEST
    else:
        signal = Convolved(source, channels, corrections, flatten)
        stretch = 2 * signal.overlap()[0] * signal.unit * signal.step
        large = stretch * given.sample_bytes > LARGEST
    needed = signal.footprint.block + signal.footprint.work if memory or large else 0
    cost = f"these channels take {needed / 1e9:.3g} GB"
    if large and needed > (memory or 0):
        raise ValueError(
            f"{given.name}: {cost}, since this inverse makes them from the whole timestream. "
            "Allow that with memory=, open a narrower band=(low, high), or use the default "
            "inverse, which works by sub-band."
        )
    if memory and needed > memory:
        warnings.warn(
            f"{given.name}: {cost}, which is more than the "
            f"{memory / 1e9:.3g} GB of memory allowed. A narrower band=(low, high) needs less.",
            stacklevel=3,
        )
    return signal
