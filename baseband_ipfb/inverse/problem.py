"""What is to be inverted: which inputs and channels of a recording, from which bank."""

from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np

from ..bank.pfb import PFB
from ..bank.window import resampled, unit_gain
from ..recording.description import Description
from ..recording.recording import Recording
from ..support.columns import Keys
from ..support.tables import Table, as_table
from ..support.values import Value, derived
from .bins import Band, with_neighbours

if TYPE_CHECKING:  # The solvers load Numba, which opening a file does not need.
    from ..solvers.block import Bank

#: Channels on either side of a band that are solved with it, for data of up to 4 bits and of
#: more. An end's effect falls by about 4φ in each channel, and is at most 1 over their number,
#: so these leave under 0.5% in the power at any channel's edge.
NEIGHBOURS, QUIET_NEIGHBOURS = 16, 64


class Problem(Value):
    """Some channels and inputs of a recording, and the bank that made them.

    Parameters
    ----------
    band : Band
        The channels that were asked for.
    inputs : int ndarray
        Flat indices of the inputs, in the shape that the output is to have.
    gain : array_like, path or None
        The user's table of digital gains, or None for that of the file.
    """

    #: Whether the band's ends will be thrown away, and are far enough out not to matter.
    skirted = False
    #: Whether the band already has all the neighbours that it is to be solved with.
    closed = False

    def __init__(
        self,
        recording: Recording,
        pfb: PFB,
        band: Band,
        inputs: np.ndarray,
        gain: Table | None,
    ) -> None:
        recorded = recording.description
        self.recording = replace(recording, screened=recorded.bps >= 16)
        self.pfb = pfb
        self.band = band
        self.inputs = inputs.ravel()
        self.input_shape = inputs.shape
        #: Solvers take two of `inputs` at a time.
        self.pairs = [slice(first, first + 2) for first in range(0, inputs.size, 2)]
        if gain is None:
            gain = 1 if recorded.backend.gain is None else recorded.backend.gain
        #: For all inputs and channels of the recording, ``(ninput, nchan)``.
        self.all_gains = self.per_channel("gain", gain)

    @property
    def labelled(self) -> Description:
        """The recording's description, with its bins and frequencies."""
        return self.band.located.labelled(self.recording.description)

    @derived
    def widened(self) -> Self:
        """The problem that is solved: the band, and the channels beside it in the recording."""
        if self.skirted or self.closed:
            return self
        recorded = self.recording.description
        bps = recorded.bps if recorded.bps < 16 else self.pfb.instrument.bps or 16
        count = NEIGHBOURS if bps <= 4 else QUIET_NEIGHBOURS
        band = with_neighbours(self.band, self.pfb, count)
        if band is self.band:
            return self
        # The faster Wiener filter takes what lies beyond for zeros, which quiet data feel.
        ends = np.ptp(band.bins) == np.ptp(self.band.bins) + 2 * count
        return self.changed(band=band, closed=True, skirted=bool(ends and bps <= 4))

    @property
    def shift(self) -> int:
        """What to add to a frequency in our timestream, in channels, to get that in `widened`'s."""
        return (self.band.centre or 0) - (self.widened.band.centre or 0)

    @derived
    def gain(self) -> np.ndarray:
        """The gains of all the recording's inputs, in the band's channels."""
        return self.all_gains[:, self.band.columns]

    @derived
    def inverse_gain_power(self) -> np.ndarray:
        """The factors that undo `gain` in a power; 0 for a dead channel."""
        live = self.gain != 0
        return np.divide(1, abs(self.gain) ** 2, np.zeros(live.shape), where=live)

    @property
    def raw_bytes(self) -> int:
        """The size of a spectrum on disk, with all its inputs and channels."""
        return self.recording.fetched_bytes(self.recording.description.width)

    @property
    def whole(self) -> bool:
        """Whether no absent channel matters."""
        contiguous = np.ptp(self.band.bins) + 1 == len(self.band.bins)
        return self.band.complete or bool(self.skirted and contiguous)

    @derived
    def bank(self) -> "Bank":
        """The bank that is just wide enough for the band."""
        from ..solvers.block import Bank

        band = self.band
        window = unit_gain(resampled(self.pfb.window, band.nfft))
        return Bank(window, band.real, (band.bins - (band.centre or 0)) % band.nfft)

    @derived
    def weight(self) -> np.ndarray:
        """The factor on each channel of `inputs`, as `~.solvers.block.Block` takes it."""
        window = self.pfb.window
        gain = self.gain[self.inputs]
        # The sign moves the frames, and any mixer's origin, to the window's centre.
        sign = 1 - 2 * (self.band.bins * (len(window) - 1) % 2)
        weight = sign / window.sum() / np.where(gain == 0, np.inf, gain)
        return np.ascontiguousarray(weight, np.complex64)

    def per_channel(self, name: str, value: Table) -> np.ndarray:
        """Return a table of the user's as ``(ninput, nchan)``, for the whole recording."""
        recorded = self.labelled
        labels = () if recorded.polarization is None else recorded.polarization
        rows = recorded.width, recorded.backend.bins, recorded.frequency
        keys = Keys(*rows, tuple(map(str, labels)), recorded.feeds)
        table = as_table(name, value, keys)
        shape = recorded.sample_shape
        flat = (recorded.ninput, recorded.width)
        # As text files have it, a column per input.
        if table.shape == flat[::-1] != flat:
            table = table.T
        if table.shape not in ((), shape[-1:], (1, shape[-1]), shape, flat):
            raise ValueError(
                f"{recorded.name}: {name} has shape {table.shape}; it needs one value per "
                f"recorded channel, with shape {shape[-1:]} or {shape}."
            )
        # A copy, since the user may go on to change the array.
        return np.broadcast_to(
            np.array(table.reshape(flat) if table.shape == shape else table), flat
        )
