"""The forward filter bank as a stream."""

import numpy as np

from ..bank.pfb import PFB, as_pfb
from ..opening.foreign import ForeignStream
from ..signals.channelized import Channelized
from .attributes import OpeningOption
from .stream import Stream, as_stream


class ForwardPFB(Stream[Channelized]):
    """Channelize any timestream.

    The shape is ``(time, ..., channel)``, with ``nfft/2 + 1`` channels for real input
    and ``nfft``, in FFT order, for complex. There is a spectrum for each place where
    the whole window fits, stamped as the ``nfft`` samples at its centre. One whose
    window holds NaN, or another reader's invalid frames, is NaN.

    Parameters
    ----------
    ih : stream
        Ours, baseband's or baseband-tasks'.
    pfb : PFB or str
        Its frequency and sideband serve if the stream has none.
    workers : int, optional
        Number of threads.

    Examples
    --------
    >>> import baseband_ipfb as ipfb
    >>> spectra = ipfb.ForwardPFB(ipfb.InversePFB('aro.vdif'), ipfb.PFB(512, ntap=8))
    >>> spectra.read(10).shape
    (10, 2, 257)
    """

    pfb = OpeningOption[PFB]()

    def __init__(
        self, ih: Stream | ForeignStream, pfb: PFB | str, *, workers: int | None = None
    ) -> None:
        self.ih = as_stream(ih)
        given = self.ih.description
        self.pfb = as_pfb(pfb)
        if given.channelized:
            raise ValueError(
                f"{given.name}: it is channelized already. Invert it first."
            )
        if given.complex_data != self.pfb.complex_input:
            raise ValueError(
                f"{given.name}: its samples are {given.dtype}, but pfb is {self.pfb}. Use "
                f"complex_input={given.complex_data}."
            )
        nfft = self.pfb.nfft
        bins = np.arange(nfft // 2 + 1)
        if given.complex_data:
            bins = np.fft.ifftshift(np.arange(nfft) - nfft // 2)
        signal = Channelized(self.ih.signal, self.pfb, bins)
        super().__init__(signal, workers, self.ih.budget.memory, self.ih)
